import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gluflow.assays.synapse_plate.formats import layouts, plates, results
from gluflow.assays.synapse_plate.formats.analysis_file import parse_selection, read_analysis_file
from gluflow.assays.synapse_plate.formats.plates import parse_reply, read_barcode
from gluflow.errors import GluflowError
from gluflow.io.tables.write import write_xlsx


@pytest.mark.parametrize(
    ("text", "frames"),
    [
        ("(1:end)", range(1, 101)),
        ("(:)", range(1, 101)),
        ("(1:floor(0.75*33))", range(1, 25)),
        ("([1:98])", range(1, 99)),
        ("1:24.75", range(1, 25)),
        ("[1:3 7, end-1:END]", [1, 2, 3, 7, 99, 100]),
        ("10+(1:2:5)", [11, 13, 15]),
        ("round(2.5):min(end, 2^2)", [3, 4]),
        ("end:-1:end/2+49", [100, 99]),
        ("-2^2+5:1e1/5", [1, 2]),
    ],
)
def test_selections(text, frames):
    assert (parse_selection(text, 100) + 1).tolist() == list(frames)


@pytest.mark.parametrize(
    "text",
    [
        "0:5",
        "1:101",
        "5:1",
        "1.5:4",
        "1:1e300",
        "1:0:5",
        "1:0/0",
        "(1:5",
        "[1:5",
        "1:n",
        "disp(1)",
        "floor(1,2)",
        "(" * 99,
    ],
)
def test_bad_selections(text):
    with pytest.raises((SyntaxError, ValueError)):
        parse_selection(text, 100)


@given(st.lists(st.sampled_from([*"()[]:,+-*/^ .1209e", "end", "floor(", "max("]), max_size=12).map("".join))
def test_any_selection_is_frames_or_a_refusal(text):
    with contextlib.suppress(SyntaxError, ValueError):
        assert set(parse_selection(text, 50)) <= set(range(50))


ANALYSIS = """<Name>Frequency (Hz)</Name>
<Val>0.2500000000000000</Val>
<info>Not <b>XML</b> & never was</info>
<Name>Delay Time (ms)</Name>
<Val>6000.002070</Val>
<Name>Pulse count</Name><Val>3</Val>
<Name>Pulse count</Name><Val>9</Val>
<Name>Reuse Mask</Name><Val>1</Val>
<Name>Photo Bleaching</Name><Val>Autolinint</Val>
Camera Exposure Time (s) - 0.04000
"""


@pytest.mark.parametrize(
    "saved",
    [
        ANALYSIS.encode(),
        ANALYSIS.replace("\n", "\r\n").encode("utf-16"),
        ANALYSIS.replace("\n", "\r").encode("utf-8-sig"),
        ANALYSIS.replace("0.", "0,").encode(),
        ANALYSIS.upper().replace("<VAL>", "<VAL> ").encode(),
        f"<?xml version='1.0'?><All>µ<!-- <Name>Skip Movie</Name><Val>1</Val> -->{ANALYSIS}</All>".encode(
            "cp1252"
        ),
    ],
    ids=range(6),
)
def test_analysis_file_as_people_save_it(tmp_path, saved):
    (path := tmp_path / "a_Analysis.xml").write_bytes(saved)
    timing = {"stimulus_hz": 0.25, "delay_ms": 6000.00207, "pulses": 3, "frame_rate_hz": 25}
    assert read_analysis_file(path) == timing | {"reuse_mask": True, "bleaching": "autoLinInt"}


def test_choices_of_s3ts_own_tool(tmp_path):
    typed = {"Analysis Type": "Spontanious", "Cell Body Type": "cell Body", "Fast Load": 1}
    (path := tmp_path / "a.xml").write_text(
        "".join(f"<Name>{k}</Name><Val>{v}</Val>" for k, v in typed.items())
    )
    assert read_analysis_file(path) == {"cell_bodies": True, "fast_load": True}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<Val>3</Val>", "<Val>three</Val>", "'Pulse count' is 'three', which is not a number"),
        ("<Val>3</Val>", "<Val>-3</Val>", "greater than"),
        ("<Val>3</Val>", "<Val>NaN</Val>", "Pulse count"),
        ("<Val>3</Val>", "<Val>3", "lacks"),
        ("<Val>3</Val>", "", "lacks"),
        ("6000.002070", "6,000", "could mean"),
        ("Autolinint", "spline", "none of linInt"),
        ("0.04000", "0", "Exposure"),
        (ANALYSIS, "", "no setting"),
    ],
    ids=range(9),
)
def test_broken_analysis_file_names_itself_and_the_cause(tmp_path, old, new, cause):
    (path := tmp_path / "a_Analysis.xml").write_text(ANALYSIS.replace(old, new))
    with pytest.raises(GluflowError, match=f"a_Analysis.xml.*{cause}"):
        read_analysis_file(path)


def test_commands_and_misspelt_keys_get_a_warning(tmp_path, caplog):
    more = (
        "<Name>Matlab Pre-Commands</Name><Val>if a<b, x=1; end</Val><Name>Eigenvalue Numbr</Name><Val>3</Val>"
    )
    (path := tmp_path / "a_Analysis.xml").write_text(ANALYSIS + more)
    assert "singular_vector" not in read_analysis_file(path)
    assert "never run" in caplog.text
    assert "'Eigenvalue Number' meant" in caplog.text


LAYOUT = np.pad(np.arange(60).reshape(6, 10) / 4, 1, constant_values=np.nan)


def layout_text(delimiter=",", missing="NaN", labelled=False, values=LAYOUT):
    rows = [[missing if np.isnan(value) else str(value) for value in row] for row in values]
    if labelled:
        rows = [
            ["", *map(str, range(1, 13))],
            *([letter, *row] for letter, row in zip("ABCDEFGH", rows, strict=False)),
        ]
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        layout_text(),
        layout_text(";").replace(".", ","),
        layout_text("\t", missing=""),
        layout_text(missing=""),
        layout_text(missing="", labelled=True),
        "Doses in µM\n\n" + layout_text(labelled=True) + "\n,,\n",
        "Doses\n" + layout_text().replace("\n", "\n\n"),
    ],
    ids=range(7),
)
def test_layouts_as_people_save_them(tmp_path, text):
    (tmp_path / "PLATELAYOUT_5-HT.csv").write_text(text, encoding="utf-16")
    np.testing.assert_array_equal(layouts.read_layouts(tmp_path)["ID_5_MIN_HT"], LAYOUT)


def test_layout_in_a_workbook(tmp_path):
    rows = [[None, *range(1, 13)], *([letter, *row] for letter, row in zip("ABCDEFGH", LAYOUT, strict=True))]
    write_xlsx(path := tmp_path / "plateLayout_a.xlsx", {"a": rows, "Protocol": [["Plated on day", 3]]})
    np.testing.assert_array_equal(layouts.read_layout(path), LAYOUT)


@given(st.sampled_from([(8, 12), (16, 24)]), st.booleans(), st.randoms(use_true_random=False))
def test_labelled_wells_keep_their_places_in_any_order(tmp_path_factory, shape, has_names, random):
    rows, columns = ([*random.sample(range(n - 1), random.randint(1, n - 1)), n - 1] for n in shape)
    expected = np.full(shape, None if has_names else np.nan)
    lines = [",".join(["", *(str(column + 1) for column in columns)])]
    for row in rows:
        expected[row, columns] = [f"drug {row}-{x}" if has_names else 100 * row + x + 0.5 for x in columns]
        lines.append(",".join([plates.ROWS[row], *map(str, expected[row, columns])]))
    (path := tmp_path_factory.getbasetemp() / "plateLayout_a.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(layouts.read_layout(path), expected)


@pytest.mark.parametrize(
    ("line", "n_rows", "expected"),
    [
        (["DMSO"] * 6 + ["APV"] * 6, 8, ["DMSO"] * 6 + ["APV"] * 6),
        (["A"] * 6 + ["B"] * 5 + ["NaN"], 8, ["A"] * 6 + ["B"] * 5 + [None]),
        (["Vehicle", *map(str, range(1, 24))], 16, list(range(24))),
    ],
)
@pytest.mark.parametrize("title", ["", "Plate 3\n"])
def test_whole_layouts_of_names_and_of_384_wells(tmp_path, title, line, n_rows, expected):
    (path := tmp_path / "plateLayout_a.csv").write_text(title + (",".join(line) + "\n") * n_rows)
    assert layouts.read_layout(path).tolist() == [expected] * n_rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (layout_text(values=LAYOUT.T), "12 rows and 8 columns"),
        (layout_text(values=LAYOUT[1:-1, 1:-1]), "6 rows and 10 columns"),
        (layout_text(labelled=True).replace("C", "B"), "row letter twice"),
        ("Doses\n" + layout_text(values=LAYOUT[:7]), "7 rows"),
        (layout_text().replace("2.5", "2.5 uM", 1), "row 3, column B"),
    ],
    ids=range(5),
)
def test_wrong_layout_names_itself_and_the_cause(tmp_path, text, cause):
    (path := tmp_path / "plateLayout_a.csv").write_text(text)
    with pytest.raises(GluflowError, match=f"plateLayout_a.csv.*{cause}"):
        layouts.read_layout(path)


def test_andor_counts_from_the_bottom_left(tmp_path, caplog):
    (tmp_path / "NS_1.txt").write_text("Well 3\n---\nRepeat - Well \n Well 1\n XY 1-\n Well 12\n Well 85\n")
    wells = plates.andor_wells(tmp_path, ["NS_1_e0000.tif", "NS_1_e0002.tif", "NS_1_e0003.tif"])
    assert {name[-5]: plates.well_name(index) for name, index in wells.items()} == {"0": "H1", "2": "A1"}
    assert "NS_1_e0003.tif is none of them" in caplog.text
    (tmp_path / "NS_2.txt").write_text("Well 1\n Well 12\n")
    assert plates.andor_wells(tmp_path, ["NS_2_e0000.tif"]) == {"NS_2_e0000.tif": 96}
    with pytest.raises(GluflowError, match="different wells"):
        plates.andor_wells(tmp_path, ["NS_21_e0000.tif"])


def test_andor_header_never_shifts_the_wells(tmp_path):
    movies = ["NS_7_e0000.tif", "NS_7_e0001.tif"]
    (tmp_path / "NS_1.txt").write_text("Repeat - Well \n Well 85\n Well 86\n")
    assert list(plates.andor_wells(tmp_path, movies).values()) == [1, 2]
    (tmp_path / "NS_1.txt").write_text("Well 85\nWell 86\n")
    with pytest.raises(GluflowError, match="put 'Well 2' above"):
        plates.andor_wells(tmp_path, movies)


def test_names_barcodes_and_replies(tmp_path):
    assert plates.escape("4-AP (0.5%)") == "ID_4_MIN_AP____OB_0_PNT_5_PCT__CB_"
    assert plates.unescape("ID_4_MIN_AP___x") == "4-AP x"
    (tmp_path / "Barcode.txt").write_text("0014 was plate 9\n")
    assert read_barcode(tmp_path) == "0014"
    for reply in ("<html>", "[]", "[" * 100_000, f"[{','.join(['{}'] * 96)}]"):
        with pytest.raises(GluflowError, match=r"reply\.json"):
            parse_reply(reply, "reply.json")


@pytest.mark.parametrize("count", [0, 1, 300])
def test_masks_use_s3ts_encoding(tmp_path, count):
    labels = np.zeros((40, 30), np.int32)
    labels.flat[: 2 * count] = np.repeat(np.arange(1, count + 1), 2)
    results.write_mask(path := tmp_path / "a.png", labels)
    np.testing.assert_array_equal(Image.open(path), (65536 - labels) % 65536)
    np.testing.assert_array_equal(results.read_mask(path, (40, 30)), labels)
    with pytest.raises(GluflowError, match=r"a\.png has"):
        results.read_mask(path, (30, 40))


def test_metadata_with_a_row_of_units(tmp_path):
    (tmp_path / "MetaData.csv").write_text("MovieFilename,dose\n,uM\na.tif,DMSO\nb.tif,0.5\n")
    assert {key: row["dose"] for key, row in layouts.read_metadata(tmp_path).items()} == {"a": 0, "b": 0.5}
