"""Tables of millions of numbers, read without making a Python object of each cell.

The top rows go through `grids`, which knows how people save headings. The rows below are read in bulk if
they are plain numbers throughout; at any doubt `grids` reads the whole file, so the result is the same.
For 100 traces of 35,000 samples as CSV, this takes 1.0 CPU seconds against 3.5, in a whole run of about 15.
`sheet_xml` gives the figures for workbooks.
"""

import contextlib
import io
import re
import tempfile
import zipfile
import zlib
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.tables.grids import MAX_CELLS, MAX_UNPACKED_BYTES, Grid, read_sheets
from gluflow.io.text import MAX_TEXT_BYTES, read_text, require_file

HEAD_ROWS = 128  # more than any titles and headings take
MIN_BYTES = 2**21  # a smaller file is read quickly enough cell by cell
_HEAD_BYTES = 2**23  # of a sheet's XML, within which its head must end
# Ends a shortened sheet with the name of its file in the archive, which tells whose head it is.
_TAIL = '<row><c t="inlineStr"><is><t>{}</t></is></c></row></sheetData></worksheet>'


@dataclass(frozen=True, kw_only=True)
class _LongGrid(Grid):
    """`rows` are only the head, below which no cell is text."""

    all_numbers: np.ndarray
    all_is_text: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        return self.all_numbers

    @property
    def is_text(self) -> np.ndarray:
        return self.all_is_text


def read_long_sheets(path: Path) -> list[Grid]:
    """Read a table that may hold millions of numbers.

    Parameters
    ----------
    path
        A workbook or a text table.

    Returns
    -------
    list of Grid
        As from `read_sheets`, but below `HEAD_ROWS` a number may be found only in `numbers`, not in `rows`.

    Examples
    --------
    >>> [grid.numbers.shape for grid in read_long_sheets(Path("fura.xlsx"))]
    [(35002, 400)]
    """
    require_file(path, MAX_TEXT_BYTES)
    if path.stat().st_size >= MIN_BYTES:
        doubts = (GluflowError, ValueError, IndexError, OSError, zipfile.BadZipFile, zlib.error)
        with contextlib.suppress(*doubts), tempfile.TemporaryDirectory() as folder:
            read = _workbook if zipfile.is_zipfile(path) else _delimited
            return read(path, Path(folder, "head"))
    return read_sheets(path)


def _joined(path: Path, head: Grid, body: np.ndarray) -> Grid:
    """Join the two parts. The body begins with the head's last row, on which both readers must agree."""
    width = len(head.rows[0])
    agree = np.array_equal(head.numbers[-1], body[0, :width], equal_nan=True) and not head.is_text[-1].any()
    overflows = np.isfinite(body[:, width:]).any()
    if not agree or overflows or np.isinf(body).any() or body.size > MAX_CELLS:
        raise ValueError("not plain numbers")
    last_filled = np.flatnonzero(np.isfinite(body).any(axis=1))[-1]
    further_rows = body[1 : last_filled + 1, :width]
    numbers = np.concatenate([head.numbers, further_rows])
    is_text = np.pad(head.is_text, [(0, len(further_rows)), (0, 0)])
    return _LongGrid(path, head.sheet, head.rows, head.delimiter, all_numbers=numbers, all_is_text=is_text)


def _delimited(path: Path, scratch: Path) -> list[Grid]:
    *head_lines, rest = read_text(path).split("\n", HEAD_ROWS)
    scratch.write_text("\n".join(head_lines), encoding="utf-8")
    (head,) = read_sheets(scratch)
    mark = head.decimal_mark
    delimiter = head.delimiter

    text = f"\n{head_lines[-1]}\n{rest}".rstrip("\n") + "\n"
    other_characters = text.encode().translate(None, f"0123456789eE+-nNaA\n{mark}{delimiter}".encode())
    if not mark or mark == delimiter or other_characters:
        raise ValueError("not plain numbers")
    # NumPy refuses empty cells. Those within a row need two passes, since neighbours share a delimiter.
    for left, right in ((delimiter, delimiter), (delimiter, delimiter), ("\n", delimiter), (delimiter, "\n")):
        text = text.replace(left + right, f"{left}nan{right}")
    if "\n\n" in text:
        raise ValueError("an empty row")
    body = np.loadtxt(io.StringIO(text.replace(mark, ".")), delimiter=delimiter, ndmin=2)
    return [_joined(path, head, body)]


def _workbook(path: Path, scratch: Path) -> list[Grid]:
    from gluflow.io.tables.sheet_xml import read_number_rows

    with zipfile.ZipFile(path) as book:
        if sum(entry.file_size for entry in book.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError("too large")
        starts = _write_heads(book, scratch)
        grids = []
        for grid in read_sheets(scratch):
            name = grid.text(-1, 0)  # from `_TAIL`, if the sheet was cut short
            if name not in starts:
                grids.append(replace(grid, path=path))
                continue
            head = replace(grid, rows=grid.rows[:-1])
            with book.open(name) as sheet:
                sheet.read(starts[name])
                body = read_number_rows(sheet, first_row=len(head.rows) - 1, width=len(head.rows[0]))
            grids.append(_joined(path, head, body))
    return grids


def _write_heads(book: zipfile.ZipFile, scratch: Path) -> dict[str, int]:
    """Copy a workbook with its long sheets cut short. Return where the last kept row of each begins."""
    starts = {}
    with zipfile.ZipFile(scratch, "w") as copy:
        for name in book.namelist():
            with book.open(name) as member:
                top = member.read(_HEAD_BYTES)
                row_ends = [match.end() for match in islice(re.finditer(b"</row>", top), HEAD_ROWS + 1)]
                if re.fullmatch(r"xl/worksheets/\w+\.xml", name) and len(row_ends) > HEAD_ROWS:
                    starts[name] = row_ends[HEAD_ROWS - 2]
                    copy.writestr(name, top[: row_ends[HEAD_ROWS - 1]] + _TAIL.format(name).encode())
                else:
                    copy.writestr(name, top + member.read())
    return starts
