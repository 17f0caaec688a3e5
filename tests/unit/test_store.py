from dataclasses import make_dataclass

import numpy as np
import pytest

from gluflow.formats.atomic import atomic_path
from gluflow.formats.store import load_value, save_value
from gluflow.values.frames import Layout
from gluflow.values.motion import Detector, Failure
from gluflow.values.movie import Movie
from gluflow.values.sources import Indicator, Sources


def test_nested_value_with_empty_arrays_survives(tmp_path):
    image = np.array([[1.5, np.nan]], "f4")
    none = np.zeros((0, 2))
    sources = Sources(
        none, none, np.zeros((0, 5, 5)), np.zeros(0), np.float32(4), image, Indicator(1, 0, 2), []
    )
    save_value(tmp_path / "s.zarr.zip", sources)
    loaded = load_value(tmp_path / "s.zarr.zip", Sources)
    assert (loaded.threshold, loaded.indicator, loaded.footprints.shape) == (4, Indicator(1, 0, 2), (0, 5, 5))
    np.testing.assert_array_equal(loaded.activity_image, image)


def test_failure_stands_in_for_a_value(tmp_path):
    save_value(tmp_path / "s.zarr.zip", Failure("cut off"))
    assert load_value(tmp_path / "s.zarr.zip", Sources) == Failure("cut off")


def test_a_value_stored_before_a_field_existed_gets_its_default(tmp_path):
    older = make_dataclass("Detector", ["offset", "gain", "read_variance"])
    save_value(tmp_path / "d.zarr.zip", older(np.array([3.0]), np.ones(1), np.ones(1)))
    loaded = load_value(tmp_path / "d.zarr.zip", Detector)
    assert (loaded.offset.tolist(), loaded.offset_doubt.tolist()) == ([3.0], [])


def test_interrupted_write_keeps_the_old_file(tmp_path):
    target = tmp_path / "a.txt"
    target.write_text("old")
    with pytest.raises(OSError, match="full"), atomic_path(target) as partial:
        partial.write_text("new")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_layout_lists_runs_in_row_major_order():
    mask = np.array([[1, 1, 0, 1], [0, 0, 0, 0], [0, 1, 1, 1]], bool)
    assert Layout(mask).runs.tolist() == [[0, 0, 2, 0], [0, 3, 1, 2], [2, 1, 3, 3]]


def test_movie_is_also_a_dask_array():
    frames = np.arange(120, dtype="i2").reshape(5, 2, 3, 4)
    np.testing.assert_array_equal(Movie.from_array(frames).data[1:4, 1].compute(), frames[1:4, 1])
