"""Sample sheets: one row a file, folder or pattern, with its experiment and that experiment's settings."""

import difflib
import logging
import math
from collections import Counter
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.parsing import absolute, parse_yaml, suggest, tidy
from gluflow.config.root import Settings, foreign_sections
from gluflow.errors import GluflowError
from gluflow.io.tables.grids import SUFFIXES
from gluflow.io.tables.read import Row, Table, column_key, read_table

MAX_SHEET_BYTES = 2**21  # a larger table holds traces, and is slow to read
_FILE_HEADINGS = ("files", "file name", "file path", "path", "folder", "movie", "data")

log = logging.getLogger(__name__)


def is_sample_sheet(path: Path, assay: str) -> bool:
    """Whether a table lists recordings. For an assay that reads traces, it may be a recording itself."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return False
    if assay != "cardiomyocyte":
        return True
    if path.stat().st_size > MAX_SHEET_BYTES:
        return False
    try:
        first = _read(path, assay).rows[0]
    except (GluflowError, IndexError):
        return False
    return any(letter.isalpha() for letter in first.text("file").lower().replace("e", ""))


def read_sample_sheet(path: Path, assay: str) -> dict[str, dict[str, Any]]:
    """Each experiment's tidy settings, with its `data` in the sheet's order. A lone one is named ""."""
    table = _read(path, assay)
    columns = _setting_columns(table, assay)
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        if not row.text("file") or ("experiment" in table.headers and not row.text("experiment")):
            missing = "experiment" if row.text("file") else "file"
            raise GluflowError(f"{row.where} names no {missing}. Fill it in, or delete the row.")
        groups.setdefault(" ".join(row.text("experiment").split()), []).append(row)
    if not groups:
        raise GluflowError(f"{path} lists no files. Add a row for each movie, folder or pattern.")
    return {name: _experiment(rows, columns, path) for name, rows in groups.items()}


def _headings(assay: str) -> dict[str, str]:
    """Each setting by its dotted name, and by its last part where no other setting shares that."""
    names = [name for name in schema.leaves(Settings) if name.split(".")[0] not in foreign_sections(assay)]
    short = Counter(name.rpartition(".")[2] for name in names)
    # A sheet's `trial`, `channel` or `frame` is more likely a note than one of our settings.
    plain = {name.rpartition(".")[2]: name for name in names if "_" in name.rpartition(".")[2]}
    unique = {leaf: name for leaf, name in plain.items() if short[leaf] == 1}
    return unique | {"channels": "acquisition.channels"} | {name: name for name in names}


def _read(path: Path, assay: str) -> Table:
    aliases = _headings(assay) | dict.fromkeys(_FILE_HEADINGS, "file")
    aliases |= dict.fromkeys(("experiment name", "experiment id"), "experiment")
    return read_table(path, required=["file"], optional=["experiment"], aliases=aliases)


def _setting_columns(table: Table, assay: str) -> list[str]:
    known = set(_headings(assay).values())
    notes = [table.headers[name] for name in table.columns if name not in {*known, "file", "experiment"}]
    for heading in notes:
        if meant := _nearly(column_key(heading), assay):
            raise GluflowError(
                f"{table.source}: the column {heading!r} is no setting. Did you mean `{meant}`? "
                f"If it is only a note, call it 'note {heading}'."
            )
    if notes:
        log.warning("%s: these columns are no settings, and are ignored: %s", table.source, ", ".join(notes))
    return [name for name in table.columns if name in known]


def _nearly(key: str, assay: str) -> str | None:
    headings = {column_key(heading): name for heading, name in _headings(assay).items()}
    headings["experiment"] = "experiment"
    close = difflib.get_close_matches(key, headings, n=1, cutoff=0.85)
    if close and not key.startswith(("note", "experimenter")):
        return headings[close[0]]
    return suggest(key) if any(known.startswith(key + "_") for known in headings if "_" in key) else None


def _experiment(rows: list[Row], columns: list[str], path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for column in columns:
        for row in (row for row in rows if row.text(column)):
            value = _cell(row, column)
            if value is not None and values.setdefault(column, value) != value:
                raise GluflowError(
                    f"{row.where}: `{column}` is {value!r}, but {values[column]!r} in an earlier row. "
                    "An experiment has one value; name different experiments in an `experiment` column."
                )
    data = [absolute(row.text("file"), path.parent) for row in rows]
    return tidy(values, path.parent, str(path)) | {"data": data}


def _cell(row: Row, column: str) -> Any:
    kinds = set(schema.alternatives(schema.leaves(Settings)[column].annotation)) - {type(None)}
    if kinds <= {int, float}:
        return None if math.isnan(number := row.number(column)) else number
    text = row.text(column)
    return parse_yaml(text, row.where) if text.startswith(("[", "{")) and kinds != {str} else text
