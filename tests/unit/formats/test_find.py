import os

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import find_movies, open_movie


def put(folder, names, pixels=None):
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        tifffile.imwrite(folder / name, np.ones((5, 6, 7), "u1") if pixels is None else pixels[index])


def names_in(*sources):
    return [recording.name for recording in find_movies(sources)]


def test_natural_order_without_clutter(tmp_path, caplog):
    put(
        tmp_path,
        ["t10.tif", "T2.TIFF", "t1.tif", "._t1.tif", "t1_REGISTERED_DOWNSAMPLED-8x.tif", "old/t3.tif"],
    )
    put(tmp_path, ["AVG.tif"], np.ones((1, 6, 7), "u1"))
    (tmp_path / "t4.tif").touch()
    with h5py.File(tmp_path / "sync.h5", "w") as file:
        file["volts"] = np.ones(9)
    assert names_in(tmp_path) == ["t1", "T2", "t4", "t10"]
    assert "AVG.tif" in caplog.text
    assert "sync.h5" in caplog.text


def test_globs_and_lists_keep_their_order(tmp_path):
    put(tmp_path, ["a [1]/x2.tif", "a [1]/x10.tif", "b/y1.tif", "b/z.tif", "results/r.tif"])
    (tmp_path / "results/provenance.json").touch()
    assert names_in(tmp_path) == ["x2", "x10", "y1", "z"]
    assert names_in(tmp_path / "b/z.tif", tmp_path / "b/y1.tif", tmp_path / "a [1]") == [
        "z",
        "y1",
        "x2",
        "x10",
    ]
    assert names_in(f"{tmp_path}/**/[xyr]*.tif") == ["x2", "x10", "y1"]


@pytest.mark.parametrize("source", ["", "nowhere", "*.tif"])
def test_nothing_found_is_an_error(tmp_path, source):
    with pytest.raises(GluflowError, match=r"no movie|does not exist"):
        find_movies(tmp_path / source)


def test_folders_of_frames(tmp_path, noise, read_all):
    movie = noise(12, 2, 6, 7)
    put(tmp_path, [f"one/{t}.tif" for t in range(12)], movie[:, 0])
    put(
        tmp_path,
        [f"two/m7_Chan{c}_{t + 1:03d}.tif" for t in range(12) for c in "AB"],
        movie.reshape(-1, 6, 7),
    )
    one, two = find_movies(tmp_path)
    assert (one.name, two.name) == ("one", "two")
    assert_array_equal(read_all(one.files), movie[:, :1])
    assert_array_equal(read_all(tmp_path / "two"), movie)


def test_frames_of_several_trials_in_one_folder(tmp_path, noise, read_all):
    movies = noise(2, 5, 6, 7)
    put(tmp_path, [f"trial{n + 1}_{t}.tif" for n in range(2) for t in range(5)], movies.reshape(-1, 6, 7))
    assert names_in(tmp_path) == ["trial1", "trial2"]
    assert_array_equal(read_all(find_movies(tmp_path)[1].files)[:, 0], movies[1])


def test_unclear_numbering_is_refused(tmp_path, noise):
    put(tmp_path, [f"m_{a}_{b}.tif" for a in range(2) for b in range(3)], noise(6, 6, 7))
    with pytest.raises(GluflowError, match="not clear which counts the frames"):
        open_movie(tmp_path)


def test_a_missing_or_cut_frame_fails_the_recording(tmp_path, noise):
    put(tmp_path, [f"f{t}.tif" for t in range(6)], noise(6, 6, 7))
    os.truncate(tmp_path / "f3.tif", 260)
    with pytest.raises(TrialError, match=r"f3\.tif is truncated"):
        open_movie(tmp_path)
    (tmp_path / "f3.tif").unlink()
    with pytest.raises(TrialError, match="gap after number 2"):
        open_movie(tmp_path)
