"""The cells of a delimited text file or a workbook, before any row is taken for a header."""

import csv
import datetime
import io
import math
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.text import MAX_TEXT_BYTES, find_decimal_mark, parse_number, read_text, require_file

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
SUFFIXES = (".csv", ".tsv", ".txt", *WORKBOOK_SUFFIXES)
NOTES = re.compile(r"(?i)note|read ?me|info|comment|protocol|meta")  # the name of a sheet without data
MAX_CELLS = 50_000_000  # 400 MB as float64
MAX_UNPACKED_BYTES = 2**31

# The delimiter is judged by the start of a file.
SAMPLE_CHARACTERS = 2**20
SAMPLE_LINES = 200
COMMA_HANDICAP = 0.8  # commas must split clearly more rows to win, as they may be decimal marks

Cell = str | float
Content = TypeVar("Content")

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how a zip file begins, and an old .xls
_PADDING = " \t\n\r\u00a0\u202f\u3000\u200b\ufeff"  # spaces, visible or not
_SPACED_NUMBERS = re.compile(r"(?i)([-+.e0-9]+ +|nan +)+\S+")
_COMMA_NUMBER = re.compile(r"(?i)[-+−]?[0-9]+(,[0-9]+)?(e[-+]?[0-9]+)?")


@dataclass(frozen=True)
class Grid:
    """One sheet. `rows[r][c]` counts from cell A1, empty rows included, and all rows are equally long.

    A cell is trimmed text ("" when empty), or a float where a workbook stores a number.
    """

    path: Path
    sheet: str
    rows: list[list[Cell]]
    delimiter: str = ""

    @property
    def source(self) -> str:
        """The file and sheet, for messages."""
        return f"{self.path}, sheet {self.sheet!r}" if self.sheet else str(self.path)

    @cached_property
    def decimal_mark(self) -> str | None:
        """What this sheet's numbers use, or None if they do not show it."""
        texts = (cell for row in self.rows for cell in row if isinstance(cell, str))
        return find_decimal_mark(texts, "," if self.delimiter == ";" else None)

    def where(self, row: int, column: int) -> str:
        """Name a cell as its owner sees it."""
        return f"{self.source}, row {row + 1}, column {_column_letters(column)}"

    def text(self, row: int, column: int) -> str:
        """A cell as text; a stored 7.0 gives "7"."""
        cell = self.rows[row][column]
        return cell if isinstance(cell, str) else f"{cell:.15g}"

    def number(self, row: int, column: int) -> float:
        """A cell as a number: NaN if it is empty, `NaN` or `NA`, and an error for any other text."""
        try:
            return self._parse(self.rows[row][column])
        except ValueError as error:
            raise GluflowError(
                f"{self.where(row, column)}: {self.text(row, column)!r} {error}. "
                "Write a plain number, without unit or thousands separator."
            ) from None

    @cached_property
    def numbers(self) -> np.ndarray:
        """Every cell as (rows, columns) float64, NaN where it is missing or `is_text`."""
        return self._parsed[0]

    @cached_property
    def is_text(self) -> np.ndarray:
        """Which cells hold something other than a number. `number` raises the error for such a cell."""
        return self._parsed[1]

    def block(self) -> np.ndarray:
        """The numbers without the titles, headers, row labels, empty margins and empty rows."""
        is_number = np.isfinite(self.numbers)
        rows = np.flatnonzero(is_number.any(axis=1))
        columns = np.flatnonzero(is_number.any(axis=0))
        if not rows.size:
            raise GluflowError(f"{self.source} holds no numbers. Is it the right file?")
        box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if self.is_text[box].any():
            row, column = np.argwhere(self.is_text[box])[0]
            self.number(row + rows[0], column + columns[0])  # raises the error that names the cell
        # In a single column an empty row is a missing value; in a wider table it is only spacing.
        kept = [len(columns) == 1 or any(cell != "" for cell in row) for row in self.rows[box[0]]]
        return self.numbers[box][kept]

    @cached_property
    def _parsed(self) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.full((len(self.rows), len(self.rows[0]) if self.rows else 0), np.nan)
        is_text = np.zeros(numbers.shape, bool)
        for index, row in enumerate(self.rows):
            try:
                numbers[index] = self._parse_quickly(row)
            except ValueError:
                for column, cell in enumerate(row):
                    try:
                        numbers[index, column] = self._parse(cell)
                    except ValueError:
                        is_text[index, column] = True
        is_text |= np.isinf(numbers)
        return np.where(is_text, np.nan, numbers), is_text

    def _parse_quickly(self, row: list[Any]) -> list[float]:
        """Read a row of plain numbers; anything else raises ValueError."""
        if not self.delimiter:
            return [cell if type(cell) is float else self._parse(cell) for cell in row]
        joined = "\t".join(row)
        other = {".": ",", ",": "."}.get(self.decimal_mark or "")
        if not other or other in joined or re.search(r"[^0-9.,eE+\t-]", joined):
            raise ValueError
        return [float(cell.replace(",", ".")) if cell else math.nan for cell in row]

    def _parse(self, cell: Cell) -> float:
        if not isinstance(cell, str):
            return cell
        return parse_number(cell, self.decimal_mark) if cell else math.nan


def read_sheets(path: Path | str) -> list[Grid]:
    """Read the bare cells of a workbook or a text table.

    Parameters
    ----------
    path
        An xlsx, xls or ods workbook, or delimited text. The content decides which, not the extension.

    Returns
    -------
    list of Grid
        Every visible sheet that is not empty. A text file has one.

    Raises
    ------
    GluflowError
        The file is missing, empty, damaged or too large.

    Examples
    --------
    >>> {grid.sheet: grid.block().shape for grid in read_sheets("traces.xlsx")}
    {'WT': (35000, 100), 'KO': (35000, 80)}
    """
    path = Path(path)
    require_file(path, MAX_TEXT_BYTES)
    with path.open("rb") as file:
        is_workbook = file.read(4) in _WORKBOOK_MARKS
    sheets = _read_workbook(path) if is_workbook else [_read_delimited(path)]
    grids = [grid for grid in sheets if grid.rows]
    if not grids:
        raise GluflowError(f"{path} is empty. Fill it in, or check that it was saved.")
    return grids


def read_grid(path: Path | str) -> Grid:
    """Read the bare cells of a file that has a single sheet.

    Parameters
    ----------
    path
        As for `read_sheets`.

    Returns
    -------
    Grid

    Examples
    --------
    >>> read_grid("calibration.csv").block()  # the numbers, without titles and headings
    array([[0.1, 0.5],
           [1. , 2.1]])
    """
    grids = read_sheets(path)
    if len(grids) > 1:
        names = ", ".join(repr(grid.sheet) for grid in grids)
        raise GluflowError(f"{path} has the sheets {names}. Keep only the one that is meant.")
    return grids[0]


def read_beside_notes(path: Path, parse: Callable[[Grid], Content]) -> Content:
    """Parse the one sheet that `parse` accepts. Sheets of notes, which it refuses, may lie beside it."""
    grids = read_sheets(path)
    grids = [grid for grid in grids if not NOTES.search(grid.sheet)] or grids
    found, errors = {}, []
    for grid in grids:
        try:
            found[grid.sheet] = parse(grid)
        except GluflowError as error:
            errors.append((np.isfinite(grid.numbers).sum(), error))
    if len(found) > 1:
        raise GluflowError(
            f"{path} has the sheets {', '.join(map(repr, found))}. Keep only the one that is meant."
        )
    if not found:
        raise max(errors, key=lambda each: each[0])[1]  # that of the sheet with the most numbers
    return found.popitem()[1]


def _column_letters(column: int) -> str:
    return (_column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _rectangle(path: Path, rows: list[list[Any]]) -> list[list[Cell]]:
    """Drop empty rows and columns at the far ends, and pad short rows."""
    while rows and all(cell == "" for cell in rows[-1]):
        rows.pop()
    width = 0
    for row in rows:
        for end in range(len(row), width, -1):  # only cells beyond the width so far can raise it
            if row[end - 1] != "":
                width = end
                break
    _check_cells(path, len(rows) * width)
    return [row if len(row) == width else row[:width] + [""] * (width - len(row)) for row in rows]


def _check_cells(path: Path, count: int) -> None:
    if count > MAX_CELLS:
        raise GluflowError(f"{path} spans more than {MAX_CELLS:,} cells. Split it, or clear stray cells.")


def _read_delimited(path: Path) -> Grid:
    text = read_text(path)
    if text.startswith("```"):  # pasted with its Markdown fence
        text = re.sub("(?m)^```.*", "", text)
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE):  # Excel's first line
        delimiter = declared[1]
        text = text[declared.end() :]
    else:
        delimiter = _find_delimiter(text[:SAMPLE_CHARACTERS])
    reader = _split(text, delimiter)
    try:
        rows = [[cell.strip(_PADDING) for cell in row] for row in reader]
    except csv.Error as error:
        raise GluflowError(
            f"{path}, line {reader.line_num}: {error}. Look for a quotation mark that is not closed."
        ) from error
    if text.count('"') % 2 and rows and any("\n" in cell for cell in rows[-1]):
        raise GluflowError(f"{path}, row {len(rows)}: a quotation mark is never closed. Close or remove it.")
    return Grid(path, "", _rectangle(path, rows), delimiter)


def _split(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(sample: str) -> str:
    """The delimiter that splits the most rows. A single column gets one that splits none."""
    scores: dict[str, float] = {delimiter: _rows_split(sample, delimiter) for delimiter in "\t;|,"}
    scores[","] *= COMMA_HANDICAP
    best = max(scores, key=lambda delimiter: scores[delimiter])
    lines = [line.strip() for line in sample.split("\n", SAMPLE_LINES)[:SAMPLE_LINES] if line.strip()]
    if lines and best not in lines[0] and _has_even_columns(lines):
        return ","  # the other sign lies within the cells of one column
    if best == "," and _is_one_column(lines):
        return ";"
    if scores[best]:
        return best
    return " " if lines and all(map(_SPACED_NUMBERS.fullmatch, lines)) else "\t"


def _rows_split(sample: str, delimiter: str) -> int:
    try:
        return sum(len(row) > 1 for row in islice(_split(sample, delimiter), SAMPLE_LINES))
    except csv.Error:
        return 0


def _has_even_columns(lines: list[str]) -> bool:
    """Whether commas split every line into as many cells, and into more than a title or a decimal would."""
    try:
        counts = {
            len(row) for row in _split("\n".join(lines[: max(2, len(lines) - 1)]), ",")
        }  # the last may be cut
    except csv.Error:
        return False
    return len(counts) == 1 and counts.pop() > 2


def _is_one_column(lines: list[str]) -> bool:
    """Whether a single heading stands over numbers with decimal commas."""
    heading, *body = lines
    return "," not in heading and all(map(_COMMA_NUMBER.fullmatch, body))


def _read_workbook(path: Path) -> list[Grid]:
    import python_calamine as calamine

    try:
        _check_unpacked_size(path)
        with path.open("rb") as file:  # by content, as the extension may be wrong
            book = calamine.CalamineWorkbook.from_filelike(file)
        return [
            _read_sheet(path, book.get_sheet_by_name(sheet.name))
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible
            and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        ]
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise GluflowError(
            f"{path} is not a readable workbook ({error}). Save it again as .xlsx, without a password."
        ) from error


def _check_unpacked_size(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise GluflowError(f"{path} unpacks to more than 2 GiB. Split it into several workbooks.")


def _read_sheet(path: Path, sheet: Any) -> Grid:
    if sheet.end is None:
        return Grid(path, sheet.name, [])
    _check_cells(path, (sheet.end[0] + 1) * (sheet.end[1] + 1))
    rows = sheet.to_python(skip_empty_area=False)
    for row in rows:
        row[:] = [cell if type(cell) is float or cell == "" else _plain_cell(cell) for cell in row]
    return Grid(path, sheet.name, _rectangle(path, rows))


def _plain_cell(cell: Any) -> Cell:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int):
        return float(cell)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell).strip(_PADDING)
