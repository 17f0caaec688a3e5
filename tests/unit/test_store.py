import zipfile
from dataclasses import make_dataclass

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from gluflow.assays.glutamate.sources import Indicator, Sources
from gluflow.frames import Layout
from gluflow.io.files import atomic_path
from gluflow.io.store import create_store, load_value, open_store, save_value
from gluflow.movie import Movie
from gluflow.registration.motion import Detector, Failure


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


@given(st.data(), st.sampled_from(["i1", "?", "f4", "f8", "i8"]), npst.array_shapes(min_side=0, max_side=7))
def test_slices_are_read_as_zarr_wrote_them(tmp_path_factory, data, dtype, shape):
    file, array = tmp_path_factory.mktemp("store") / "a.zarr.zip", data.draw(npst.arrays(dtype, shape))
    chunks = tuple(data.draw(st.integers(1, 5)) for _ in shape)
    with zarr.storage.ZipStore(file, mode="w") as zipped:
        zarr.create_group(zipped).create_array("inner/array", data=array, chunks=chunks, compressors=None)
    edge = st.none() | st.integers(-8, 8)
    index = tuple(slice(data.draw(edge), data.draw(edge)) for _ in shape[: data.draw(st.integers(0, 3))])
    with open_store(file) as store:
        np.testing.assert_array_equal(store["inner/array"][index], array[index], strict=True)


@given(st.data(), st.sampled_from(["i1", "?", "f2", ">f4", "i8"]), npst.array_shapes(min_dims=0, min_side=0))
def test_zarr_reads_what_we_write(tmp_path_factory, data, dtype, shape):
    file, array = tmp_path_factory.mktemp("store") / "a.zarr.zip", data.draw(npst.arrays(dtype, shape)).T
    with create_store(file) as store:
        store.put_group("inner", {"note": 1})
        store.put_array("inner/array", array, [data.draw(st.integers(1, 4)) for _ in shape])
    with zarr.storage.ZipStore(file) as zipped:
        group = zarr.open_group(zipped, mode="r")["inner"]
        np.testing.assert_array_equal(group["array"][...], array)
        assert group.attrs["note"] == 1


def test_a_damaged_chunk_is_noticed(tmp_path):
    with create_store(file := tmp_path / "a.zarr.zip") as store:
        store.put_array("array", np.frombuffer(b"abcdefgh", "u1"))
    file.write_bytes(file.read_bytes().replace(b"abcdefgh", b"abcdefgX"))
    with open_store(file) as store, pytest.raises(zipfile.BadZipFile):
        store["array"][()]
