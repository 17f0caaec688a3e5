"""The bulk reader gives what the ordinary one does, or leaves the file to it."""

import datetime

import numpy as np
import openpyxl
import pytest

from gluflow.io.tables import long_sheets, sheet_xml
from gluflow.io.tables.read import read_sheets
from gluflow.io.tables.write import write_columns


@pytest.fixture(autouse=True)
def everything_is_long(monkeypatch):
    monkeypatch.setattr(long_sheets, "MIN_BYTES", 0)
    monkeypatch.setattr(sheet_xml, "_BLOCK_BYTES", 5000)


def table():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(300, 30)) * 10.0 ** rng.integers(-9, 9, 30)).tolist()
    for frame, row in enumerate(rows):
        row[0], row[4], row[5] = frame, None, None
        row[28:] = [None, None] if frame > 200 else row[28:]
    rows[150][0] = None
    return [["Mouse 3", *[None] * 29], [f"c{n}" for n in range(30)], *rows]


def read_in_bulk(path):
    """Whether it was, once the two readers are seen to agree."""
    ours = long_sheets.read_long_sheets(path)
    for grid, theirs in zip(ours, read_sheets(path), strict=True):
        np.testing.assert_array_equal(grid.numbers, theirs.numbers)
        np.testing.assert_array_equal(grid.is_text, theirs.is_text)
        assert (grid.source, grid.rows[:100]) == (theirs.source, theirs.rows[:100])
    return len(ours[-1].rows) < len(ours[-1].numbers)


@pytest.mark.parametrize("odd", [1, None, "=1+1", "oops", "1.5", True, datetime.date(2020, 5, 1)])
def test_workbooks(tmp_path, odd):
    book, rows = openpyxl.Workbook(), table()
    book.active.append(["notes"])
    sheet, rows[250][2], rows[260] = book.create_sheet("WT"), odd, []
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert read_in_bulk(tmp_path / "t.xlsx") == (odd is not True and odd in (1, None, "=1+1"))


def test_cells_without_addresses(tmp_path):
    write_columns(tmp_path / "t.xlsx", {"a": ([["x"]], list(np.array(table()[2:], float).T))})
    assert read_in_bulk(tmp_path / "t.xlsx")


@pytest.mark.parametrize(("gap", "mark"), [",.", ";,", "\t."])
@pytest.mark.parametrize("odd", ["1", "", "NaN", "oops", "1e999", "1,5.2", "1\n\n2", "-"])
def test_text(tmp_path, gap, mark, odd):
    rows = [["" if cell is None else str(cell).replace(".", mark) for cell in row] for row in table()]
    rows[250][2] = odd
    (tmp_path / "t.csv").write_text("".join(gap.join(row) + "\r\n" for row in rows), encoding="utf-16")
    assert read_in_bulk(tmp_path / "t.csv") == (odd in ("1", "", "NaN"))
