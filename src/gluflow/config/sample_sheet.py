"""Sample sheets: one row a file, folder or pattern, with its experiment and that experiment's settings."""

import difflib
import logging
import math
from collections import Counter
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.parsing import absolute, parse_yaml, suggest, tidy
from gluflow.config.root import DEFAULT_ASSAY, Settings, foreign_sections
from gluflow.errors import GluflowError
from gluflow.io.tables.grids import SUFFIXES
from gluflow.io.tables.read import Row, Table, column_key, read_table

MAX_SHEET_BYTES = 2**21  # a larger table holds traces, and is slow to read
MISSPELLING_LIKENESS = 0.85  # difflib's ratio from which a heading counts as a mistyped setting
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
    # A file's name has a letter that a number such as 1e-3 lacks.
    return any(letter.isalpha() for letter in first.text("file").lower().replace("e", ""))


def read_sample_sheet(path: Path, assay: str) -> dict[str, dict[str, Any]]:
    """Read a table that lists recordings.

    Parameters
    ----------
    path
        A text table or workbook with a `file` column, and perhaps `experiment` and columns of settings.
        In the glutamate assay any other column is a label, and goes into `export.labels`.
    assay
        The assay whose settings the columns may name.

    Returns
    -------
    dict
        Each experiment's nested settings, with its `data` in the sheet's order. A lone one is named "".

    Examples
    --------
    >>> read_sample_sheet(Path("/lab/samples.csv"), "glutamate")
    {'mouse1': {'acquisition': {'frame_rate_hz': 30.0}, 'data': ['/lab/raw/a.tif']}}
    """
    table = _read(path, assay)
    columns, labels = _sort_columns(table, assay)
    groups: dict[str, list[Row]] = {}
    for row in table.rows:
        for column in ("file", "experiment"):
            if column in table.headers and not row.text(column):
                raise GluflowError(f"{row.where} names no {column}. Fill it in, or delete the row.")
        experiment = " ".join(row.text("experiment").split())
        groups.setdefault(experiment, []).append(row)
    if not groups:
        raise GluflowError(f"{path} lists no files. Add a row for each movie, folder or pattern.")
    return {name: _experiment(rows, columns, labels, path) for name, rows in groups.items()}


def _headings(assay: str) -> dict[str, str]:
    """Map each heading to its setting: the dotted name, or its last part where no other setting has that."""
    foreign = foreign_sections(assay)
    names = [name for name in schema.leaves(Settings) if name.split(".")[0] not in foreign]
    last_parts = {name: name.rpartition(".")[2] for name in names}
    counts = Counter(last_parts.values())
    # A single word, such as `trial`, `channel` or `frame`, is more likely a note than one of our settings.
    short = {last: name for name, last in last_parts.items() if "_" in last and counts[last] == 1}
    # So is `duration_s` or `interval_s`: the stimuli's settings need their full names.
    short = {last: name for last, name in short.items() if not name.startswith("stimuli.")}
    return short | {"channels": "acquisition.channels"} | {name: name for name in names}


def _read(path: Path, assay: str) -> Table:
    aliases = _headings(assay) | dict.fromkeys(_FILE_HEADINGS, "file")
    aliases |= dict.fromkeys(("experiment name", "experiment id"), "experiment")
    return read_table(path, required=["file"], optional=["experiment"], aliases=aliases)


def _sort_columns(table: Table, assay: str) -> tuple[list[str], list[str]]:
    """Return the columns of settings, and those of labels."""
    known = set(_headings(assay).values())
    others = [name for name in table.columns if name not in {*known, "file", "experiment"}]
    notes = [table.headers[name] for name in others]
    for heading in notes:
        if meant := _mistyped_setting(column_key(heading), assay):
            raise GluflowError(
                f"{table.source}: the column {heading!r} is no setting. Did you mean `{meant}`? "
                f"If it is only a note, call it 'note {heading}'."
            )
    has_labels = assay == DEFAULT_ASSAY
    if notes and not has_labels:
        log.warning("%s: these columns are no settings, and are ignored: %s", table.source, ", ".join(notes))
    return [name for name in table.columns if name in known], others if has_labels else []


def _mistyped_setting(key: str, assay: str) -> str | None:
    """The setting that a column's key seems to be meant for, if any."""
    headings = {column_key(heading): name for heading, name in _headings(assay).items()}
    headings["experiment"] = "experiment"
    close = difflib.get_close_matches(key, headings, n=1, cutoff=MISSPELLING_LIKENESS)
    if close and not key.startswith(("note", "experimenter")):
        return headings[close[0]]
    lacks_unit = "_" in key and any(known.startswith(key + "_") for known in headings)
    return suggest(key) if lacks_unit else None


def _experiment(rows: list[Row], columns: list[str], labels: list[str], path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for column in columns:
        for row in rows:
            value = _cell(row, column) if row.text(column) else None
            if value is not None and values.setdefault(column, value) != value:
                raise GluflowError(
                    f"{row.where}: `{column}` is {value!r}, but {values[column]!r} in an earlier row. "
                    "An experiment has one value; name different experiments in an `experiment` column."
                )
    data = [absolute(row.text("file"), path.parent) for row in rows]
    if labels:
        pairs = zip(data, rows, strict=True)
        values["export.labels"] = {file: {name: row.text(name) for name in labels} for file, row in pairs}
    return tidy(values, path.parent, str(path)) | {"data": data}


def _cell(row: Row, column: str) -> Any:
    """Read a cell as the type that its setting has."""
    hint = schema.leaves(Settings)[column].annotation
    kinds = set(schema.alternatives(hint)) - {type(None)}
    if kinds <= {int, float}:
        number = row.number(column)
        return None if math.isnan(number) else number
    text = row.text(column)
    is_collection = text.startswith(("[", "{")) and kinds != {str}
    return parse_yaml(text, row.where) if is_collection else text
