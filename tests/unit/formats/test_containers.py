import os

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_array_equal

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import describe_movie, open_movie, write
from gluflow.io.movies.write import movie_writer


@pytest.mark.parametrize("options", [{}, {"dtype": ">i2"}, {"compression": "gzip"}], ids=str)
@pytest.mark.parametrize("axes", ["TZCYX", "TZYXC", "YXCZT"])
@pytest.mark.parametrize("userblock", [0, 512])
def test_hdf5_in_any_order(tmp_path, noise, read_all, axes, options, userblock):
    movie = noise(6, 3, 2, 8, 9)
    with h5py.File(tmp_path / "m.h5", "w", userblock_size=userblock) as file:
        file.create_dataset("a/b", data=movie.transpose(["TZCYX".index(axis) for axis in axes]), **options)
        file["mean"] = np.ones((8, 9))
    assert_array_equal(
        read_all(tmp_path / "m.h5", axes=axes, plane=2, flyback_lines=1), movie[:, 1, :, 1:], strict=True
    )


def test_hdf5_ambiguity_is_refused(tmp_path, noise, read_all):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["green"], file["both"] = noise(6, 8, 9), noise(6, 2, 8, 9)
    with pytest.raises(GluflowError, match=r"acquisition\.dataset to one of: /both .*/green"):
        open_movie(tmp_path / "m.h5")
    with pytest.raises(GluflowError, match=r"acquisition\.axes"):
        read_all(tmp_path / "m.h5", dataset="both")
    assert_array_equal(read_all(tmp_path / "m.h5", dataset="/green")[:, 0], noise(6, 8, 9))


def test_hdf5_cut_short_or_never_filled(tmp_path, noise):
    with h5py.File(tmp_path / "cut.h5", "w") as cut, h5py.File(tmp_path / "holes.h5", "w") as holes:
        cut["data"] = noise(6, 8, 9)
        holes.create_dataset("data", (6, 8, 9), "i2", chunks=(1, 8, 9))[:4] = 1
    os.truncate(tmp_path / "cut.h5", (tmp_path / "cut.h5").stat().st_size - 9)
    for name, message in (("cut.h5", "truncated"), ("holes.h5", "4 of the 6")):
        with pytest.raises(TrialError, match=message):
            open_movie(tmp_path / name)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_its_finest_level_and_scales(tmp_path, noise, read_all, version):
    movie, path = noise(6, 2, 1, 8, 10), tmp_path / "m.ome.zarr"
    units = {"t": "millisecond", "y": "micrometer", "x": "micrometer"}
    levels = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [50, 1, 1, 0.5, 0.5]}]}
        for n in (0, 1)
    ]
    ome = {
        "multiscales": [
            {"axes": [{"name": axis, "unit": units.get(axis)} for axis in "tczyx"], "datasets": levels}
        ]
    }
    group = zarr.create_group(path, zarr_format=version, attributes=ome if version == 2 else {"ome": ome})
    group.create_array("0", data=movie, chunks=(2, 1, 1, 8, 10))
    group.create_array("1", data=movie[..., ::2, ::2])
    assert_array_equal(read_all(path), movie[:, :, 0])
    info = describe_movie(path)
    assert (info.frame_rate_hz, info.pixel_size_um, info.warnings) == (20, 0.5, ())
    chunk = path / "0" / group["0"].metadata.encode_chunk_key((2, 0, 0, 0, 0))
    chunk.write_bytes(chunk.read_bytes()[:30])
    with pytest.raises(TrialError, match="chunk"):
        read_all(path)
    chunk.unlink()
    with pytest.raises(TrialError, match="last frames"):
        open_movie(path)


@pytest.mark.parametrize("ending", ["tif", "h5", "zarr"])
@pytest.mark.parametrize("shape", [(7, 2, 5, 6), (1, 1, 5, 3), (3, 1, 5, 6)])
def test_written_movies_open_in_other_readers(tmp_path, noise, read_all, monkeypatch, ending, shape):
    monkeypatch.setattr(write, "_ZARR_CHUNK_BYTES", 800)
    movie, path = noise(*shape, dtype="float32"), tmp_path / f"m.{ending}"
    movie[0, 0, 0] = np.nan
    for _ in range(2):
        with movie_writer(path, shape, 12.5) as append:
            append(movie[:2])
            append(movie[2:].astype(float))
    if ending == "h5":
        with h5py.File(path) as file:
            assert_array_equal(file["data"], movie.reshape(-1, *shape[2:]), strict=True)
    elif ending == "tif":
        with tifffile.TiffFile(path) as tiff:
            assert tiff.is_bigtiff
            assert_array_equal([page.asarray() for page in tiff.pages], movie.reshape(-1, *shape[2:]))
    else:
        assert_array_equal(zarr.open(path)[...], movie, strict=True)
    assert_array_equal(read_all(path), movie)
    assert open_movie(path).frame_rate_hz == 12.5


@pytest.mark.parametrize("ending", ["tif", "h5", "zarr"])
def test_an_unfinished_movie_leaves_no_file(tmp_path, ending):
    with (
        pytest.raises(ValueError, match="2 of its 3"),
        movie_writer(tmp_path / f"m.{ending}", (3, 1, 5, 6), 1) as append,
    ):
        append(np.ones((2, 1, 5, 6)))
    assert not list(tmp_path.iterdir())
