"""Workbooks of millions of numbers, formatted a block at a time rather than a cell at a time."""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.atomic import atomic_path
from gluflow.formats.workbook import MAX_SHEET_COLUMNS, MAX_SHEET_ROWS, Rows, write_xlsx

Sheet = tuple[Sequence[Sequence], Sequence[np.ndarray]]
"""Header rows, and the columns of numbers below them, which may differ in length."""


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
                    member.writelines(_filled(content, *parts[name], path) if name in parts else [content])


def _filled(xml: bytes, header: Sequence, columns: Sequence[np.ndarray], path: Path) -> Iterator[bytes]:
    from xlsxwriter.utility import xl_rowcol_to_cell

    table = np.full((max(map(len, columns), default=0), len(columns)), np.nan)
    for place, column in enumerate(columns):
        table[: len(column), place] = np.where(np.isfinite(column), column, np.nan)
    height, width = len(header) + len(table), max([1, len(columns), *map(len, header)])
    if height > MAX_SHEET_ROWS or width > MAX_SHEET_COLUMNS:
        raise GluflowError(f"{path.name} needs more rows or columns than Excel has. Analyse fewer frames.")
    span = f'<dimension ref="A1:{xl_rowcol_to_cell(max(height, 1) - 1, width - 1)}"/>'.encode()
    xml = re.sub(rb"<dimension [^>]*>", span, xml).replace(b"<sheetData/>", b"<sheetData></sheetData>")
    before, end, after = xml.partition(b"</sheetData>")
    yield before
    row = b'<row r="%d">' + b"<c><v>%.14g</v></c>" * len(columns) + b"</row>"
    numbered = np.column_stack([np.arange(len(header), height) + 1, table])
    for block in np.array_split(numbered, 1 + table.size // 100_000):
        yield (row * len(block) % tuple(block.ravel().tolist())).replace(b"<c><v>nan</v></c>", b"<c/>")
    yield end + after
