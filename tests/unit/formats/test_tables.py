import csv
import math

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from gluflow.errors import GluflowError
from gluflow.io.tables.read import read_grid, read_sheets, read_table
from gluflow.io.text import decode_text, read_text

EXPECTED = [("007", 0.25), ("Müller, µ", 1234.5)]
TYPED = [
    'name,pixel_size_um\n007,0.25\n"Müller, µ",1234.5\n',
    "Name;Pixel size (µm)\r\n007;0,25\r\nMüller, µ;1.234,5\r\n;\r\n",
    "My cells, day 2\r\r NAME \tPixelSize um\t\r007\t 0,25\r\t\rMüller, µ\t1 234,5",
    "sep=|\nname|pixel_size_um\n007|2.5E-1\nname|pixel_size_um\nMüller, µ|1234.5\n\x1a",
    ',Title,\n,name,pixel_size_um\n,007, .25\n, "Müller, µ","1,234.5"\n',
]


def pairs_of(path):
    table = read_table(path, required=["name"], optional=["pixel_size_um"])
    return [(row.text("name"), row.number("pixel_size_um")) for row in table.rows]


def typed(folder, text):
    (folder / "t.csv").write_text(text)
    return folder / "t.csv"


@pytest.mark.parametrize("text", TYPED)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_tables_as_saved_read_like_clean_ones(tmp_path, caplog, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert pairs_of(tmp_path / "t.csv") == EXPECTED
    assert ("Western Windows" in caplog.text) == (encoding == "cp1252")


def test_workbook_with_notes_hidden_sheet_and_padded_number(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx") as book:
        book.add_worksheet("Notes").write(0, 0, "Nothing here")
        sheet = book.add_worksheet("Cells")
        sheet.write(0, 0, "Title")
        sheet.write_row(2, 1, ["Name ", "Pixel size [µm]"])
        sheet.write_row(3, 1, [7, 0.25], book.add_format({"num_format": "000"}))
        sheet.write_row(5, 1, ["Müller, µ", "1234,5"])
        old = book.add_worksheet("Old")
        old.write_column(0, 0, ["name", "x"])
        old.hide()
    assert pairs_of(tmp_path / "t.xlsx") == EXPECTED
    assert [grid.sheet for grid in read_sheets(tmp_path / "t.xlsx")] == ["Notes", "Cells"]
    assert read_sheets(tmp_path / "t.xlsx")[1].where(3, 2).endswith("sheet 'Cells', row 4, column C")
    with pytest.raises(GluflowError, match="'Notes', 'Cells'"):
        read_grid(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nmae,pixel_size_um\na,1\n", "Is 'nmae' meant"),
        ("name,Name\na,b\n", "column B.*repeats"),
        ("name,pixel_size_um\na,0,25\n", "row 2 has more cells"),
        ("name,pixel_size_um\na,3 um\n", "row 2, column B: '3 um' is not a number"),
        ("name\tpixel_size_um\na\t1,234\n", "could mean 1234 or 1.234"),
        ("name;pixel_size_um\na;0,5\nb;0.5\nc;1.234\n", "could mean"),
        ('name,pixel_size_um\n"a,1\nb,2\n', "never closed"),
        ("\n , \n", "empty"),
        ("\x89PNG\0\0\0\rIHDR", "not a text file"),
        ("PK\x03\x04 cut short", "not a readable workbook"),
    ],
)
def test_what_cannot_be_known_is_named(tmp_path, text, message):
    with pytest.raises(GluflowError, match=message):
        pairs_of(typed(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("```csv\n1,2.5\n,\nNaN,4\n```\n", [[1, 2.5], [math.nan, 4]]),
        ("Plate 1\n;1st;2nd\nA;1;2,5\nB;;4\n", [[1, 2.5], [math.nan, 4]]),
        ("1  2.5\n nan 4\n", [[1, 2.5], [math.nan, 4]]),
        ("ratio\n1,5\n2\n−1,250\n", [[1.5], [2], [-1.25]]),
    ],
)
def test_grids_without_a_header(tmp_path, text, expected):
    np.testing.assert_array_equal(read_grid(typed(tmp_path, text)).block(), expected)


def test_text_among_numbers_is_marked(tmp_path):
    grid = read_grid(typed(tmp_path, "1,2,3\n4,oops,inf\n7,8,1e999\n"))
    assert np.argwhere(grid.is_text).tolist() == [[1, 1], [1, 2], [2, 2]]
    with pytest.raises(GluflowError, match="row 2, column B"):
        grid.block()


@given(
    st.lists(
        st.tuples(st.text('ab ,;"\n=é0', min_size=1).map("<{}>".format), st.floats(-1e9, 1e9)),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(",;\t"),
)
def test_whatever_csv_writes_comes_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.mktemp("t") / "t.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows([("name", "pixel_size_um"), *rows])
    assert pairs_of(path) == rows


@given(st.binary(max_size=40))
def test_any_bytes_give_text_or_a_message(data):
    try:
        assert not set(decode_text(data, "f")) & {"\r", "\0"}
    except GluflowError as error:
        assert str(error).startswith("f is")


def test_a_stray_byte_spoils_no_other_letter():
    assert decode_text("Söbé 5 ".encode() + b"\xb5m", "f") == "Söbé 5 µm"


def test_size_limit(tmp_path):
    with pytest.raises(GluflowError, match="limit"):
        read_text(typed(tmp_path, "x" * 11), max_bytes=10)


def test_a_semicolon_in_every_row_of_a_comma_table_is_text(tmp_path):
    (tmp_path / "a.csv").write_text("path,source,condition\n" + "1,2,control; drug\n" * 30)
    rows = read_table(tmp_path / "a.csv", required=["source"]).rows
    assert {(row.number("source"), row.text("condition")) for row in rows} == {(2, "control; drug")}
