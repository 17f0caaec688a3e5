"""Tables of millions of numbers, read without making a Python object of each cell.

The top rows go through `grids`, which knows how people save headings. The rows below are read in bulk if
they are plain numbers throughout; at any doubt `grids` reads the whole file, so the result is the same.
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

HEAD_ROWS = 128
MIN_BYTES = 2**21
_HEAD_BYTES = 2**23
# Ends a shortened sheet with the name of its file in the archive, which tells whose head it is.
_TAIL = '<row><c t="inlineStr"><is><t>{}</t></is></c></row></sheetData></worksheet>'


@dataclass(frozen=True, kw_only=True)
class _LongGrid(Grid):
    """`rows` are only the head, below which no cell is text."""

    whole: tuple[np.ndarray, np.ndarray]

    @property
    def numbers(self) -> np.ndarray:
        return self.whole[0]

    @property
    def is_text(self) -> np.ndarray:
        return self.whole[1]


def read_long_sheets(path: Path) -> list[Grid]:
    """As `read_sheets`, but below `HEAD_ROWS` a number may be found only in `numbers`, not in `rows`."""
    require_file(path, MAX_TEXT_BYTES)
    if path.stat().st_size >= MIN_BYTES:
        doubts = (GluflowError, ValueError, IndexError, OSError, zipfile.BadZipFile, zlib.error)
        with contextlib.suppress(*doubts), tempfile.TemporaryDirectory() as folder:
            return (_workbook if zipfile.is_zipfile(path) else _delimited)(path, Path(folder, "head"))
    return read_sheets(path)


def _joined(path: Path, head: Grid, body: np.ndarray) -> Grid:
    """The body begins with the head's last row, on which both readers must agree."""
    width = len(head.rows[0])
    agree = np.array_equal(head.numbers[-1], body[0, :width], equal_nan=True) and not head.is_text[-1].any()
    if not agree or np.isinf(body).any() or np.isfinite(body[:, width:]).any() or body.size > MAX_CELLS:
        raise ValueError("not plain numbers")
    end = np.flatnonzero(np.isfinite(body).any(axis=1))[-1] + 1
    numbers = np.concatenate([head.numbers, body[1:end, :width]])
    whole = numbers, np.pad(head.is_text, [(0, end - 1), (0, 0)])
    return _LongGrid(path, head.sheet, head.rows, head.delimiter, whole=whole)


def _delimited(path: Path, scratch: Path) -> list[Grid]:
    *lines, rest = read_text(path).split("\n", HEAD_ROWS)
    scratch.write_text("\n".join(lines), encoding="utf-8")
    (head,) = read_sheets(scratch)
    mark, gap = head.decimal_mark, head.delimiter
    text = f"\n{lines[-1]}\n{rest}".rstrip("\n") + "\n"
    if not mark or mark == gap or text.encode().translate(None, f"0123456789eE+-nNaA\n{mark}{gap}".encode()):
        raise ValueError("not plain numbers")
    for left, right in ((gap, gap), (gap, gap), ("\n", gap), (gap, "\n")):
        text = text.replace(left + right, f"{left}nan{right}")
    if "\n\n" in text:
        raise ValueError("an empty row")
    return [_joined(path, head, np.loadtxt(io.StringIO(text.replace(mark, ".")), delimiter=gap, ndmin=2))]


def _workbook(path: Path, scratch: Path) -> list[Grid]:
    from gluflow.io.tables.sheet_xml import read_number_rows

    with zipfile.ZipFile(path) as book:
        if sum(entry.file_size for entry in book.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError("too large")
        starts, grids = _write_heads(book, scratch), []
        for grid in read_sheets(scratch):
            if (name := grid.text(-1, 0)) not in starts:
                grids.append(replace(grid, path=path))
                continue
            with book.open(name) as sheet:
                sheet.read(starts[name])
                body = read_number_rows(sheet, len(grid.rows) - 2, len(grid.rows[0]))
            grids.append(_joined(path, replace(grid, rows=grid.rows[:-1]), body))
    return grids


def _write_heads(book: zipfile.ZipFile, scratch: Path) -> dict[str, int]:
    """Copy a workbook with its long sheets cut short. Return where the last kept row of each begins."""
    starts = {}
    with zipfile.ZipFile(scratch, "w") as copy:
        for name in book.namelist():
            with book.open(name) as member:
                top = member.read(_HEAD_BYTES)
                ends = [match.end() for match in islice(re.finditer(b"</row>", top), HEAD_ROWS + 1)]
                if re.fullmatch(r"xl/worksheets/\w+\.xml", name) and len(ends) > HEAD_ROWS:
                    starts[name] = ends[-3]
                    copy.writestr(name, top[: ends[-2]] + _TAIL.format(name).encode())
                else:
                    copy.writestr(name, top + member.read())
    return starts
