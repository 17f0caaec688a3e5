"""Stimulus frames and calibrations, as people type them."""

import pytest

from gluflow.assays.cardiomyocyte.formats.inputs import match_stimuli, read_calibration, read_stimuli
from gluflow.errors import GluflowError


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
