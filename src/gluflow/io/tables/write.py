"""Writing tables, however long, as xlsx or delimited text. Text stays text: `=1+1` is never a formula."""

import csv
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pydantic_core

from gluflow.errors import GluflowError
from gluflow.io.files import atomic_path

Rows = Iterable[Sequence[Any]]
"""Rows of text, numbers, booleans and None. A header is simply the first row."""

Sheet = tuple[Sequence[Sequence], Sequence[np.ndarray]]
"""Header rows, and the columns of numbers below them, which may differ in length."""

# Excel's limits.
MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_COLUMNS = 16_384
MAX_SHEET_NAME = 31

_CELLS_AT_ONCE = 100_000  # of a workbook, formatted in one go
_LARGEST = 2**62  # a scaled number must fit a 64-bit integer
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # how text begins that a spreadsheet would run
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


def pool_csv(path: Path, tables: Mapping[str, Path]) -> None:
    """Join our CSV tables under all their columns, after a column `experiment` that holds their names.

    Without tables, a file that this function wrote earlier is removed.
    """
    if not tables:
        if path.is_file() and _header(path)[:1] == ["experiment"]:
            path.unlink()
        return
    columns = list(dict.fromkeys(column for table in tables.values() for column in _header(table)))

    def rows() -> Iterator[list[str]]:
        yield ["experiment", *columns]
        for name, table in tables.items():
            with table.open(encoding="utf-8", newline="") as file:
                yield from (
                    [name, *(row.get(column, "") for column in columns)] for row in csv.DictReader(file)
                )

    write_csv(path, rows())


def _header(path: Path) -> list[str]:
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        return next(csv.reader(file), [])


def _number_line(cells: Sequence[float], delimiter: str, missing: str) -> str:
    """Format plain numbers with their shortest exact digits, several times faster than `str` does."""
    line = pydantic_core.to_json(list(cells), inf_nan_mode="constants").decode()[1:-1]
    return line.replace(",", delimiter).replace("Infinity", "inf").replace("NaN", missing) + "\n"


def _csv_cell(cell: Any, missing: str) -> Any:
    if isinstance(cell, str):
        cell = cell.replace("\r\n", "\n").replace("\r", "\n")  # a bare return would start a new row
        return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
    is_missing = cell is None or cell != cell  # only NaN differs from itself
    return missing if is_missing else str(cell)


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


# Workbooks of millions of numbers, formatted a block at a time


def write_columns(path: Path, sheets: Mapping[str, Sheet]) -> None:
    """Have `write_xlsx` write the headers, and add the numbers to its sheets, to 14 digits."""
    headers: dict[str, Rows] = {name: header for name, (header, _) in sheets.items()}
    parts = {f"xl/worksheets/sheet{number}.xml": sheet for number, sheet in enumerate(sheets.values(), 1)}
    with atomic_path(path) as partial:
        write_xlsx(partial, headers)
        with zipfile.ZipFile(partial) as source:
            members = {name: source.read(name) for name in source.namelist()}
        with zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
            for name, content in members.items():
                with book.open(name, "w") as member:  # whose date is always the same
                    pieces = _filled(content, *parts[name], path) if name in parts else [content]
                    member.writelines(pieces)


def _filled(xml: bytes, header: Sequence, columns: Sequence[np.ndarray], path: Path) -> Iterator[bytes]:
    """Yield, piece by piece, a sheet's XML with the numbers added below its header."""
    from xlsxwriter.utility import xl_rowcol_to_cell

    table = np.full((max(map(len, columns), default=0), len(columns)), np.nan)
    for place, column in enumerate(columns):
        table[: len(column), place] = np.where(np.isfinite(column), column, np.nan)
    height = len(header) + len(table)
    width = max([1, len(columns), *map(len, header)])
    if height > MAX_SHEET_ROWS or width > MAX_SHEET_COLUMNS:
        raise GluflowError(f"{path.name} needs more rows or columns than Excel has. Analyse fewer frames.")

    last_cell = xl_rowcol_to_cell(max(height, 1) - 1, width - 1)
    xml = re.sub(rb"<dimension [^>]*>", f'<dimension ref="A1:{last_cell}"/>'.encode(), xml)
    xml = xml.replace(b"<sheetData/>", b"<sheetData></sheetData>")
    before, closing_tag, after = xml.partition(b"</sheetData>")
    yield before
    row_template = b'<row r="%d">' + b"<c><v>%.14g</v></c>" * len(columns) + b"</row>"
    row_numbers = np.arange(len(header), height) + 1
    numbered = np.column_stack([row_numbers, table])
    for block in np.array_split(numbered, 1 + table.size // _CELLS_AT_ONCE):
        rows = (row_template * len(block)) % tuple(block.ravel().tolist())
        yield rows.replace(b"<c><v>nan</v></c>", b"<c/>")
    yield closing_tag + after


# CSV files of millions of numbers, formatted a column at a time


def write_numbers(path: Path, decimals: Mapping[str, int], blocks: Iterable[Sequence[Any]]) -> None:
    """Write a long CSV table of rounded numbers. What is not finite leaves its cell empty.

    Parameters
    ----------
    path
        The file to write.
    decimals
        Each column's heading, and how many decimals it keeps.
    blocks
        Each has one array per column. They are broadcast together, and the rows follow in C order.
        In place of an array, a text stands in every row of the block.

    Notes
    -----
    The digits are computed with NumPy. For the 900,000 rows of the `standard` benchmark scene's dff.csv,
    that takes 0.12 CPU seconds, against 1.6 with `%` formatting and 2.9 with pandas, in a whole run of
    about 16.

    Examples
    --------
    >>> write_numbers(Path("dff.csv"), {"trial": 0, "dff": 2}, [[1, np.array([0.123, np.nan])]])
    >>> Path("dff.csv").read_text().splitlines()
    ['trial,dff', '1,0.12', '1,']
    """
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(",".join(decimals).encode() + b"\n")
        for block in blocks:
            columns = [_characters(*column) for column in zip(block, decimals.values(), strict=True)]
            file.write(_join_rows(columns))


def _join_rows(columns: list[np.ndarray]) -> bytes:
    """Put the columns' characters side by side, and drop their padding."""
    columns[-1][..., -1] = ord("\n")  # in place of the last comma
    # Viewed as one item each, a cell's characters are copied and broadcast together.
    cells = [column.view(f"V{column.shape[-1]}")[..., 0] for column in columns]
    row_type = [(str(place), column.dtype) for place, column in enumerate(cells)]
    rows = np.empty(np.broadcast_shapes(*(column.shape for column in cells)), row_type)
    for place, column in enumerate(cells):
        rows[str(place)] = column
    return rows.tobytes().translate(None, b"\0")


def _characters(values: Any, decimals: int) -> np.ndarray:
    """Return each value's characters and a comma along a new last axis. Zero bytes pad them to one length."""
    if isinstance(values, str):
        text = _csv_cell(values, "")
        cell = '"' + text.replace('"', '""') + '"' if re.search('[",\n]', text) else text
        return np.array([list(f"{cell},".encode(errors="backslashreplace"))], np.uint8)
    scaled = np.rint(np.atleast_1d(values) * 10.0**decimals)
    known = np.abs(scaled) < _LARGEST  # False for NaN
    magnitudes = np.where(known, np.abs(scaled), 0)
    largest = int(magnitudes.max(initial=0))
    n_digits = max(len(str(largest)), decimals + 1)

    # From the right. Multiplying a character by False turns it into padding.
    characters = [np.full(magnitudes.shape, ord(","), np.uint8)]
    remaining = magnitudes.astype(np.min_scalar_type(largest))  # narrow integers divide faster
    for place in range(n_digits):
        if decimals and place == decimals:
            characters.append(known * np.uint8(ord(".")))
        higher = remaining // 10
        digit = (remaining - higher * 10).astype(np.uint8)
        is_shown = known if place <= decimals else remaining > 0  # no leading zeros
        characters.append((digit + np.uint8(ord("0"))) * is_shown)
        remaining = higher
    is_negative = known & (scaled < 0)
    if is_negative.any():
        characters.append(is_negative * np.uint8(ord("-")))
    return np.stack(characters[::-1], axis=-1)
