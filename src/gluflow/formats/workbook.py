"""Tables for spreadsheets, as xlsx or delimited text. Text stays text: `=1+1` is never a formula."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pydantic_core

from gluflow.errors import GluflowError
from gluflow.formats.atomic import atomic_path

Rows = Iterable[Sequence[Any]]
"""Rows of text, numbers, booleans and None. A header is simply the first row."""

MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_COLUMNS = 16_384
MAX_SHEET_NAME = 31
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def rows_of(columns: Mapping[str, Any]) -> Iterator[Sequence[Any]]:
    """Yield the header and rows of equally long named columns, such as a dictionary or a DataFrame."""
    yield list(columns)
    yield from zip(*(columns[name] for name in columns), strict=True)


def write_csv(path: Path, rows: Rows, *, delimiter: str = ",", missing: str = "") -> None:
    """Write UTF-8 text with numbers at full precision, and `missing` for None and NaN.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with (
        atomic_path(path) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        for row in rows:
            cells = row.tolist() if isinstance(row, np.ndarray) and row.dtype == float else row
            if len(cells) > 1 and set(map(type, cells)) <= {int, float}:
                file.write(_number_line(cells, delimiter, missing))
            else:
                writer.writerow([_csv_cell(cell, missing) for cell in cells])


def _number_line(cells: Sequence[float], delimiter: str, missing: str) -> str:
    """Format plain numbers with their shortest exact digits, several times faster than `str` does."""
    line = pydantic_core.to_json(list(cells), inf_nan_mode="constants").decode()[1:-1]
    return line.replace(",", delimiter).replace("Infinity", "inf").replace("NaN", missing) + "\n"


def _csv_cell(cell: Any, missing: str) -> Any:
    if isinstance(cell, str):
        cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # a bare return would start a new row
        return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
    return missing if cell is None or cell != cell else str(cell)


def write_xlsx(path: Path, sheets: Mapping[str, Rows]) -> None:
    """Write one sheet for each name, with its first row in bold. None and NaN leave a cell empty.

    Names are shortened and cleaned as Excel demands. The same rows always give the same bytes.
    """
    with _new_workbook(path) as book:
        bold = book.add_format({"bold": True})
        for name, rows in zip(_sheet_names(sheets), sheets.values(), strict=True):
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                if index >= MAX_SHEET_ROWS or len(row) > MAX_SHEET_COLUMNS:
                    raise GluflowError(
                        f"Sheet {name!r} of {path.name} needs more than Excel's {MAX_SHEET_ROWS:,} rows or "
                        f"{MAX_SHEET_COLUMNS:,} columns. Analyse fewer frames or traces at a time."
                    )
                _write_row(sheet, index, row, None if index else bold)


@contextmanager
def _new_workbook(path: Path) -> Iterator[Any]:
    import xlsxwriter

    with atomic_path(path) as partial, xlsxwriter.Workbook(partial, {"constant_memory": True}) as book:
        book.set_properties({"created": datetime(2000, 1, 1)})
        yield book


def _write_row(sheet: Any, index: int, row: Sequence[Any], style: Any) -> None:
    for place, cell in enumerate(row.tolist() if isinstance(row, np.ndarray) else row):
        if isinstance(cell, str):
            _write_text(sheet, index, place, cell.encode(errors="backslashreplace").decode(), style)
        elif isinstance(cell, bool | np.bool_):
            sheet.write_boolean(index, place, bool(cell), style)
        elif cell is not None and math.isfinite(cell):
            sheet.write_number(index, place, float(cell), style)
        elif cell is not None and math.isinf(cell):
            sheet.write_string(index, place, str(cell), style)


def _write_text(sheet: Any, index: int, place: int, text: str, style: Any) -> None:
    if text.startswith("<r>") and text.endswith("</r>"):
        text += " "  # XlsxWriter would copy it into the sheet as markup
    sheet.write_string(index, place, text, style)


def _sheet_names(wanted: Iterable[str]) -> list[str]:
    names: list[str] = []
    for name in wanted:
        stem = re.sub(r"[\[\]:*?/\\\x00-\x1f]", "_", name)[:MAX_SHEET_NAME].strip("'") or "Sheet"
        name, copy = stem, 1
        while name.lower() in map(str.lower, names):
            copy += 1
            name = f"{stem[: MAX_SHEET_NAME - len(str(copy)) - 1]}~{copy}"
        names.append(name)
    return names
