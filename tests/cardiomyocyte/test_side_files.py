"""Stimulus frames and calibrations, as people type them."""

import numpy as np
import pytest

from gluflow.assays.cardiomyocyte.formats.side_files import match_stimuli, read_calibration, read_stimuli
from gluflow.assays.cardiomyocyte.heart_cell import to_calcium
from gluflow.errors import GluflowError
from gluflow.io.tables.write import write_xlsx


@pytest.fixture
def frames(tmp_path):
    def frames(text, names):
        (tmp_path / "T0.csv").write_text(text, encoding="utf-8")
        return match_stimuli(read_stimuli(tmp_path / "T0.csv"), names, "T0.csv", "movies")

    return frames


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1,11\n2,7\n3,16", ["2", "5", "7"]),
        ("1,11,50\n1,7,51\n1,16,52", ["a", "b", "c"]),
        ("frame,cell\n11,1\n7,2\n16,3", ["a", "b", "c"]),
        ("T0,movie\n16,c.tif\n11,a.tif\n7,b.tif", ["a", "b", "c"]),
        ("group,movie,frame\nWT,c,16\nWT,a,11\nKO,b,7", ["a", "b", "c"]),
        ("movie,frame\n1,11\n10,16\n2,7", ["1", "2", "10"]),
        ("movie,frame\nc,16\na,11\ne\u0301,7", ["a", "\u00e9", "c"]),
    ],
)
def test_each_movie_gets_its_own_frame(frames, text, names):
    assert frames(text, names) == [11, 7, 16]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cell,frame\n1,\n2,\n3,", "headed 'cell'"),
        ("cell,T0 (ms)\n1,220\n2,140\n3,320", "headed 't0_ms'"),
        ("cell,frame\na,12\nb,1.250\nc,9", "could be frame 1250 or 1.25"),
        ("cell,T0 (seconds)\na,1\nb,2\nc,3", "headed 't0_seconds'"),
        ("cell,T0\n,s\na,1\nb,2\nc,3", "headed 't0_s'"),
        ("cell,T0\na,1.2\nb,2.4\nc,3", "may be a time"),
        ("cell,frame\n2,7\n1,11\n3,16", "do not match"),
        ("cell,frame\na,11\nb,7\nc,NaN", "such as 'c'"),
    ],
)
def test_doubtful_stimuli_are_refused(frames, text, message):
    with pytest.raises(GluflowError, match=message):
        frames(text, ["a", "b", "c"])


@pytest.mark.parametrize(("unit", "scale"), [("nM", 1000), ("µM", 1), ("mM", 0.001)])
def test_calibration_points_become_micromolar(tmp_path, unit, scale):
    rows = "".join(f"{calcium * scale},{ratio}\n" for calcium, ratio in ((1, 1), (2, 1.5), (4, 2)))
    (tmp_path / "points.csv").write_text(f"[Ca] ({unit}),ratio\n{rows}", encoding="utf-8")
    assert read_calibration(tmp_path / "points.csv")[:, 0] == pytest.approx([1, 2, 4])


@pytest.mark.parametrize(
    ("head", "scale"),
    [
        ("[Ca] (nmol/L),ratio", 1e3),
        ("Ca (nM) free,ratio (340/380 nm)", 1e3),
        ("nM Ca,ratio", 1e3),
        ("[Ca] (M),ratio", 1e-6),
        ("Ca [mol/l],ratio", 1e-6),
        ("Ca micromolar,ratio", 1),
        ("Ca,ratio\nnM,", 1e3),
        ("In 10 mM EGTA\nCa,ratio", 1),
    ],
)
def test_units_of_calibration_points(tmp_path, head, scale):
    rows = "".join(f"{calcium * scale},{ratio}\n" for calcium, ratio in ((1, 1), (2, 1.5), (4, 2)))
    (tmp_path / "points.csv").write_text(f"{head}\n{rows}")
    assert read_calibration(tmp_path / "points.csv")[:, 0] == pytest.approx([1, 2, 4])


@pytest.mark.parametrize(
    ("text", "calcium"),
    [
        ("Kd,Rmin,Rmax\n0.224,0.6,6.6", 0.224 / 2),
        ("Rmax,Sf2/Sb2,Kd (nM),Rmin\n6.6,5,224,0.6", 5 * 0.224 / 2),
        ("name,value,unit\nKd,224,nM\nR_min,0.6,\nR max,6.6,\nbeta,5,", 5 * 0.224 / 2),
        ("c,2\nb,1.5\na,0.5", 1.5 * 2.6**2 - 0.5),
    ],
)
def test_curves_are_read_by_their_names(tmp_path, text, calcium):
    (tmp_path / "curve.csv").write_text(text)
    assert to_calcium(np.array(2.6), tuple(read_calibration(tmp_path / "curve.csv"))) == pytest.approx(
        calcium
    )


@pytest.mark.parametrize("text", ["Kd,Rmin,Rmax\n224,0.6,6.6", "Ca,ratio\n100,1\n300,2\n900,3"])
def test_concentrations_that_are_hardly_micromolar_need_their_unit(tmp_path, text):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(GluflowError, match="gives no unit"):
        read_calibration(tmp_path / "curve.csv")


def test_a_row_of_units_and_a_sheet_of_notes(tmp_path):
    table = [["cell", "T0"], [None, "frames"], ["a", 11], ["b", 7]]
    write_xlsx(tmp_path / "T0.xlsx", {"Notes": [["Bath", 37]], "T0": table})
    assert read_stimuli(tmp_path / "T0.xlsx") == [("a", 11), ("b", 7)]
