"""The rows of an xlsx sheet that hold nothing but numbers, scanned straight from its XML.

A sheet is a run of `<row r="7"><c r="B7" s="1" t="n"><v>0.93</v></c>…</row>`, where `r` is the address,
`s` the style (number format) and `t` the type. Any of the three may be left out.

python-calamine reads every other sheet, but is too slow for long recordings. With it, a whole run on the Fura
workbook of benchmarks/cardiomyocyte.py takes 28 CPU seconds and 1.1 GB, against 16 seconds and 0.6 GB.
This module stands apart from `long_sheets` so that text tables do not need numba.
"""

from typing import IO

import numba
import numpy as np
import pydantic_core

from gluflow.compiled import compiled
from gluflow.io.tables.grids import MAX_CELLS

_BLOCK_BYTES = 2**22  # of XML, scanned at once
_MIN_CELL_BYTES = len("<v>0</v>")
_NOT_A_NUMBER = -1  # in place of a cell's style

# Compiled code compares bytes as numbers.
_OPEN, _CLOSE, _SPACE, _EQUALS, _SLASH, _COMMA, _EXCLAMATION = b"<> =/,!"
_C, _I, _N, _R, _S, _T, _V = b"cinrstv"
_ZERO, _CAPITAL_A = b"0A"


def read_number_rows(xml: IO[bytes], first_row: int, width: int) -> np.ndarray:
    """Read the rest of a sheet as (rows, width) numbers, with NaN for blanks.

    `xml` must stand at the start of `first_row`, which counts from 0.

    Raises
    ------
    ValueError
        At a cell that is no number, or is not formatted as its column is in the first row: it may be a date.
    """
    column_styles = np.full(width, _NOT_A_NUMBER)
    last_row = first_row - 1
    blocks = []
    unfinished = b""
    while block := xml.read(_BLOCK_BYTES):
        rows, closing_tag, unfinished = (unfinished + block).rpartition(b"</row>")
        whole_rows = np.frombuffer(rows + closing_tag, np.uint8)
        places, digits, last_row = _scan(whole_rows, column_styles, last_row, first_row)
        # A JSON parser is the quickest exact way from decimal text to floats.
        values = pydantic_core.from_json(b"[%b]" % digits[:-1].tobytes())
        blocks.append((places, np.array(values, float)))
    if (last_row + 1) * width > MAX_CELLS or not unfinished.lstrip().startswith((b"</sheetData>", b"<row")):
        raise ValueError("not a sheet of plain rows")

    numbers = np.full((last_row + 1 - first_row, width), np.nan)
    for places, values in blocks:
        numbers.ravel()[places] = values
    return numbers


@compiled(boundscheck=True)
def _scan(
    xml: np.ndarray, column_styles: np.ndarray, row: int, first_row: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each value's place in the flattened table, their comma-separated digits, and the last row.

    `row` is the one before these. `column_styles` is filled in from the first row.
    """
    places = np.empty(len(xml) // _MIN_CELL_BYTES, np.int64)
    digits = np.empty(len(xml), np.uint8)
    at = n_values = n_digits = column = style = 0
    while at < len(xml) - 3:
        at += 1
        if xml[at - 1] != _OPEN or xml[at] == _SLASH:  # not an opening tag
            continue
        tag = xml[at]
        after = xml[at + 1]
        if tag == _R:  # <row>
            at, row, _, _ = _attributes(xml, at, row + 1, 0)
            column = -1
        elif tag == _C and after in (_SPACE, _CLOSE, _SLASH):  # <c>, a cell
            at, _, column, style = _attributes(xml, at, row, column + 1)
        elif tag == _V and after == _CLOSE and xml[at + 2] != _OPEN:  # <v>, a value that is not empty
            if row == first_row:
                column_styles[column] = style
            if style < 0 or column_styles[column] != style or row < first_row:
                raise ValueError("not a plain number")
            at += 2
            while xml[at] != _OPEN:
                digits[n_digits] = xml[at]
                n_digits += 1
                at += 1
            digits[n_digits] = _COMMA
            n_digits += 1
            places[n_values] = (row - first_row) * len(column_styles) + column
            n_values += 1
        elif tag in (_I, _EXCLAMATION) or (tag == _V and after == _SPACE and xml[at + 2] != _SLASH):
            raise ValueError("not a plain number")  # inline text, a comment, or a value with attributes
    return places[:n_values].copy(), digits[:n_digits], row


@numba.njit(boundscheck=True, inline="always")
def _attributes(xml: np.ndarray, at: int, row: int, column: int) -> tuple[int, int, int, int]:
    """Return where a tag ends, its row and column (those given, if it has no address), and its style."""
    style = 0
    is_number = True
    while xml[at] != _CLOSE:
        if xml[at] == _EQUALS and xml[at - 2] <= _SPACE:  # an attribute whose name is one letter
            name = xml[at - 1]
            quote = xml[at + 1]
            at += 2
            if name == _T and xml[at] != _N:
                is_number = False
            letters = number = 0  # "AB12" gives 28 and 12
            while xml[at] != quote:
                if xml[at] >= _CAPITAL_A:
                    letters = 26 * letters + xml[at] - _CAPITAL_A + 1
                else:
                    number = 10 * number + xml[at] - _ZERO
                at += 1
            if name == _R:
                row = number - 1
                column = letters - 1
            elif name == _S:
                style = number
        at += 1
    return at, row, column, style if is_number else _NOT_A_NUMBER
