"""What is in each well: `plateLayout_<name>` tables, and `MetaData.csv`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.synapse_plate.conditions import is_control, names_compounds, names_doses
from gluflow.assays.synapse_plate.formats.plates import ROWS, SHAPES, escape, movie_key, unescape
from gluflow.errors import GluflowError
from gluflow.io.files import files_like
from gluflow.io.tables.grids import read_beside_notes
from gluflow.io.tables.read import Grid, Row, Table, read_table
from gluflow.io.text import read_text

LAYOUT = r"platelayout_(.+)\.(csv|tsv|txt|xlsx|xls|ods)"
SMALL, LARGE = SHAPES.values()

_WITH_UNIT = re.compile(r"(?i)[0-9][0-9.,e+-]*\s*([pnuµμm]?(M|g/[mu]?L|mol/L)|%)")


def read_layouts(folder: Path) -> dict[str, np.ndarray]:
    """Each layout of a folder, by its name as S3T spells it."""
    layouts: dict[str, np.ndarray] = {}
    for path in files_like(folder, LAYOUT):
        if (name := escape(path.stem[len("plateLayout_") :])) in layouts:
            raise GluflowError(f"{path} is a second layout of {name}. Keep one.")
        layouts[name] = read_layout(path)
    return layouts


def read_layout(path: Path) -> np.ndarray:
    """Read a plate's layout.

    Parameters
    ----------
    path : Path
        A table of all wells from A1; or, with row letters and column numbers, of any wells in any order.

    Returns
    -------
    (8, 12) or (16, 24) ndarray
        Numbers, with NaN for none and 0 for a word such as `vehicle`; or names, with None for none.
    """
    return read_beside_notes(path, _layout_of)


def _layout_of(grid: Grid) -> np.ndarray:
    rows, columns = _bare_cells(grid) or _labelled_cells(grid) or _unlabelled_cells(grid)
    shape = SMALL if max(rows) < SMALL[0] and max(columns) < SMALL[1] else LARGE
    cells = {(y, x): (row, column) for y, row in rows.items() for x, column in columns.items()}
    texts = [grid.text(*cell) for cell in cells.values() if grid.is_text[cell]]
    n_numbers = sum(np.isfinite(grid.numbers[cell]) for cell in cells.values())
    n_names = sum(not is_control(text) and not _WITH_UNIT.fullmatch(text) for text in texts)
    name = unescape(grid.path.stem[len("plateLayout_") :])
    only_controls = bool(texts) and not n_numbers and all(map(is_control, texts))
    has_names = n_names > n_numbers or only_controls or (n_names > 0 and names_compounds(name))
    values = np.full(shape, None if has_names else np.nan)
    for well, cell in cells.items():
        if not has_names:
            values[well] = 0 if is_control(grid.text(*cell)) else grid.number(*cell)
        elif grid.is_text[cell] or np.isfinite(grid.numbers[cell]):
            values[well] = grid.text(*cell)
    return values


Cells = tuple[dict[int, int], dict[int, int]]
"""The table's row for each row of the plate that it has, and likewise its columns."""


def _bare_cells(grid: Grid) -> Cells | None:
    """Separators alone may mark out a whole plate, so that empty edge wells keep their places."""
    lines = read_text(grid.path).strip("\n").split("\n") if grid.delimiter else []
    widths = [line.count(grid.delimiter) + 1 for line in lines]
    for height, width in SHAPES.values():
        if widths == [width] * height and len(grid.rows) <= height and not _letters(grid)[0]:
            is_title = grid.is_text[0].any() and np.isfinite(grid.numbers).any() and not any(grid.rows[0][1:])
            return None if is_title else (_in_turn(range(len(grid.rows))), _in_turn(range(len(grid.rows[0]))))
    return None


def _in_turn(indices: Any) -> dict[int, int]:
    return dict(enumerate(indices))


def _letters(grid: Grid) -> tuple[dict[int, int], int]:
    """The rows that the first column with row letters labels, and that column."""
    for column in range(min(len(grid.rows[0]), 3)):
        texts = [grid.text(row, column).upper() for row in range(len(grid.rows))]
        lettered = [
            (ROWS.index(text), row) for row, text in enumerate(texts) if len(text) == 1 and text in ROWS
        ]
        is_first = not any(any(grid.rows[row][:column]) for _, row in lettered[1:])
        has_heading = len(lettered) == 1 and lettered[0][1] > 0
        if is_first and (len(dict(lettered)) > len(lettered) / 2 > 0.5 or has_heading):
            if len(dict(lettered)) < len(lettered):
                raise GluflowError(f"{grid.source} has a row letter twice. Keep one plate in each file.")
            return dict(lettered), column
    return {}, 0


def _column_numbers(grid: Grid, row: int, first: int) -> dict[int, int]:
    """The columns that a row labels from `first` on, if it holds only different column numbers."""
    filled = [column for column in range(first, len(grid.rows[row])) if grid.rows[row][column] != ""]
    numbers = grid.numbers[row, filled]
    is_heading = np.isin(numbers, range(1, LARGE[1] + 1)).all() and len(set(numbers)) == len(filled)
    return (
        {int(number) - 1: column for number, column in zip(numbers, filled, strict=True)}
        if is_heading
        else {}
    )


def _labelled_cells(grid: Grid) -> Cells | None:
    """With row letters and column numbers, wells may be left out or come in any order."""
    rows, at = _letters(grid)
    if not rows:
        return None
    above = [row for row in range(min(rows.values())) if any(cell != "" for cell in grid.rows[row][at + 1 :])]
    columns = _column_numbers(grid, above[-1], at + 1) if above else {}
    others = [row for row in range(len(grid.rows)) if row > min(rows.values()) and row not in rows.values()]
    for row in others:
        if np.isfinite(grid.numbers[row]).sum() > 2:
            raise GluflowError(f"{grid.source}, row {row + 1} has values but no row letter. Add it.")
    if columns:
        return rows, columns
    width = len(grid.rows[0]) - at - 1
    if width not in (SMALL[1], LARGE[1]):
        raise GluflowError(f"{grid.source} has {width} columns of wells. Write their numbers above them.")
    return rows, _in_turn(range(at + 1, at + 1 + width))


def _unlabelled_cells(grid: Grid) -> Cells:
    """Without row letters the table must hold the whole plate, perhaps under a title and column numbers."""
    filled = np.array(grid.rows, object) != ""
    are_controls = np.array([list(map(is_control, row)) for row in grid.rows])
    wells = filled & (~grid.is_text | are_controls)
    if filled.sum() > 2 * wells.sum() or not np.isfinite(grid.numbers).any():
        wells = filled & (filled.sum(axis=1, keepdims=True) > 1)  # a title fills one cell
    rows = np.flatnonzero(wells.any(axis=1)).tolist()
    used = np.flatnonzero(wells.any(axis=0)).tolist()
    columns = _in_turn(range(used[0], used[-1] + 1) if used else ())
    if (len(rows) - 1, len(columns)) in SHAPES.values():
        numbered = _column_numbers(grid, rows[0], used[0])
        if numbered.keys() == columns.keys():
            rows, columns = rows[1:], numbered
    if (len(rows), len(columns)) not in SHAPES.values():
        raise GluflowError(
            f"{grid.source} has {len(rows)} rows and {len(columns)} columns of wells, but a plate has 8 and "
            "12, or 16 and 24. Add row letters and column numbers, or write NaN for each empty well."
        )
    return _in_turn(rows), columns


def read_metadata(folder: Path) -> dict[str, dict[str, Any]]:
    """The rows of `MetaData.csv` by `movie_key`. `Well` is (row, column) from 0, an index, or None."""
    records: dict[str, dict[str, Any]] = {}
    for path in files_like(folder, r"metadata\.(csv|xlsx)")[:1]:
        table = read_table(path, required=["MovieFilename"], optional=["Well", "logicalWellIndex"])
        table = replace(table, rows=[row for row in table.rows if row.text("MovieFilename")])  # not of units
        _refuse_mixed_units(table)
        columns = {
            escape(heading): _column_values(table, name)
            for name, heading in table.headers.items()
            if name not in ("MovieFilename", "Well", "logicalWellIndex")
        }
        for index, row in enumerate(table.rows):
            if (key := movie_key(row.text("MovieFilename"))) in records:
                raise GluflowError(f"{row.where} names {row.text('MovieFilename')!r} again. Keep one row.")
            records[key] = {name: values[index] for name, values in columns.items()} | {"Well": _well(row)}
    return records


def _refuse_mixed_units(table: Table) -> None:
    """Doses of one compound in nM and in µM would be fitted as if they were in one unit."""
    compound = next((name for name, heading in table.headers.items() if names_compounds(heading)), "")
    for name in (name for name in table.headers if re.fullmatch(r"((dose|conc[a-z]*)_)?units?", name)):
        units: dict[str, str] = {}
        for row in table.rows:
            unit = re.sub("[µμ]", "u", row.text(name))
            if re.fullmatch("[pnum]?M", unit) and units.setdefault(row.text(compound), unit) != unit:
                raise GluflowError(
                    f"{row.where}: the unit changes to {unit}. Give a compound's doses in one unit."
                )


def _column_values(table: Table, name: str) -> list[Any]:
    """A column as numbers if it can be, but as text if a leading zero shows that it holds identifiers."""
    texts = [row.text(name) for row in table.rows]
    if any(re.match("0[0-9]", text) for text in texts):
        return texts
    heading = table.headers[name]
    has_doses = names_doses(heading) or (
        any(text[:1].isdigit() for text in texts) and not names_compounds(heading)
    )
    try:
        return [0.0 if has_doses and is_control(row.text(name)) else row.number(name) for row in table.rows]
    except GluflowError:
        if name in ("dose", "concentration"):
            raise
        return texts


def _well(row: Row) -> tuple[int, int] | int | None:
    text = row.text("Well") or row.text("logicalWellIndex")
    if match := re.fullmatch(r"([A-P])[ _-]?0*([1-9]|1[0-9]|2[0-4])", text.upper()):
        return ROWS.index(match[1]), int(match[2]) - 1
    if not row.text("Well") and row.number("logicalWellIndex") in range(1, max(SHAPES) + 1):
        return int(row.number("logicalWellIndex"))
    if text:
        raise GluflowError(f"{row.where}: {text!r} is no well from A1 to P24. Correct it.")
    return None
