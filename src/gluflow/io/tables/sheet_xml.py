"""The rows of an xlsx sheet that hold nothing but numbers, scanned straight from its XML."""

from typing import IO

import numba
import numpy as np
import pydantic_core

from gluflow.compiled import compiled
from gluflow.io.tables.grids import MAX_CELLS

_BLOCK_BYTES = 2**22
_OPEN, _CLOSE, _SPACE, _EQUALS, _SLASH, _COMMA, _NOTE = b"<> =/,!"
_C, _I, _N, _R, _S, _T, _V = b"cinrstv"


def read_number_rows(xml: IO[bytes], first_row: int, width: int) -> np.ndarray:
    """The (rows, width) cells from where `xml` stands, at the start of `first_row`, with NaN for blanks.

    Raises
    ------
    ValueError
        At a cell that is no number, or is not formatted as its column is in the first row: it may be a date.
    """
    styles, row, blocks, rest = np.full(width, -1), first_row - 1, [], b""
    while block := xml.read(_BLOCK_BYTES):
        rows, end, rest = (rest + block).rpartition(b"</row>")
        places, digits, row = _scan(np.frombuffer(rows + end, np.uint8), styles, row, first_row)
        blocks.append((places, np.array(pydantic_core.from_json(b"[%b]" % digits[:-1].tobytes()), float)))
    if (row + 1) * width > MAX_CELLS or not rest.lstrip().startswith((b"</sheetData>", b"<row")):
        raise ValueError("not a sheet of plain rows")
    numbers = np.full((row + 1 - first_row, width), np.nan)
    for places, values in blocks:
        numbers.ravel()[places] = values
    return numbers


@compiled(boundscheck=True)
def _scan(
    xml: np.ndarray, styles: np.ndarray, row: int, first_row: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Each value's place in the table, their digits with a comma after each, and the last row."""
    places, digits = np.empty(len(xml) // 8, np.int64), np.empty(len(xml), np.uint8)
    at = count = length = column = style = 0
    while at < len(xml) - 3:
        at += 1
        if xml[at - 1] != _OPEN or xml[at] == _SLASH:
            continue
        tag, after = xml[at], xml[at + 1]
        if tag == _R:
            at, row, _, _ = _attributes(xml, at, row + 1, 0)
            column = -1
        elif tag == _C and after in (_SPACE, _CLOSE, _SLASH):
            at, _, column, style = _attributes(xml, at, row, column + 1)
        elif tag == _V and after == _CLOSE and xml[at + 2] != _OPEN:
            if row == first_row:
                styles[column] = style
            if style < 0 or styles[column] != style or row < first_row:
                raise ValueError("not a plain number")
            at += 2
            while xml[at] != _OPEN:
                digits[length], length, at = xml[at], length + 1, at + 1
            digits[length], length = _COMMA, length + 1
            places[count], count = (row - first_row) * len(styles) + column, count + 1
        elif tag in (_I, _NOTE) or (tag == _V and after == _SPACE and xml[at + 2] != _SLASH):
            raise ValueError("not a plain number")
    return places[:count].copy(), digits[:length], row


@numba.njit(boundscheck=True, inline="always")
def _attributes(xml: np.ndarray, at: int, row: int, column: int) -> tuple[int, int, int, int]:
    """Where a tag ends; its row and column, if it gives them; and its style, or -1 unless it is a number."""
    style, is_number = 0, True
    while xml[at] != _CLOSE:
        if xml[at] == _EQUALS and xml[at - 2] <= _SPACE:
            name, quote, letters, number = xml[at - 1], xml[at + 1], 0, 0
            at += 2
            is_number &= name != _T or xml[at] == _N
            while xml[at] != quote:
                if xml[at] > 64:  # A is 65, and 0 is 48
                    letters = 26 * letters + xml[at] - 64
                else:
                    number = 10 * number + xml[at] - 48
                at += 1
            if name == _R:
                row, column = number - 1, letters - 1
            elif name == _S:
                style = number
        at += 1
    return at, row, column, style if is_number else -1
