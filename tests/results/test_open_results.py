import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gluflow
from gluflow.errors import GluflowError
from gluflow.io.giant.axes import Axes
from gluflow.io.giant.hdf5 import PatchWriter, View, create_array, get_vector, put_fields

from .staged import DISCARDED, EVENT_DFF


def test_moved_results_open_in_natural_orientation(finished, tmp_path):
    with gluflow.open_results(shutil.copytree(finished.folder, tmp_path / "moved")) as results:
        path = results.path()
        np.testing.assert_allclose(path.coords_px[:3], finished.centres_px[:3], atol=1e-5)
        np.testing.assert_array_equal(path.mean_image, finished.mean_image)
        np.testing.assert_array_equal(path.profiles[2], finished.profile(2))
        np.testing.assert_array_equal(path.per_trial["profiles"][2, 1], finished.profile(1))
        np.testing.assert_array_equal(path.df_ls[:, :, path.trials[2].frames], finished.traces(2)["dF_ls"])
        np.testing.assert_array_equal(path.motion(2).shifts_px, finished.shifts_px(2))
        assert path.trials[2].alignment_file.is_relative_to(tmp_path)
        assert [trial.failure for trial in path.trials] == ["", "The file is cut off.", ""]
        assert (path.frame_rate_hz, path.n_frames, path.roi_labels, path.roi_f.shape) == (
            200,
            580,
            [],
            (0, 2, 580),
        )


def test_dff_recovers_the_events(finished):
    with gluflow.open_results(finished.folder / "source_extraction/experiment_summary.h5") as results:
        dff = results.path().dff(denoised=True)
        np.testing.assert_allclose(dff[range(4), [40, 47, 54, 61]], EVENT_DFF, rtol=1e-5)
        assert np.isnan(dff[:, DISCARDED]).all() and not results.path().low_baseline().any()
        np.testing.assert_allclose(
            results.path().dff(1, slice(40, 50), channel=2, denoised=True), dff[1, 40:50], rtol=1e-5
        )


def write_giant(folder, *, row_major, slap2, group):
    """Write what the manual lists: 2 sources, 2 channels, 5 rows, 7 columns and 600 frames."""
    profiles = np.zeros((2, 1, 5, 7), "f4")
    profiles[1, 0, 1, 6] = 1
    f0 = np.full((2, 2, 600), 50.0)
    f0[0, 1, 10:13] = [0.01, 0, -3]
    summary = {
        "params/activityChannel": [[2.0]],
        "params/analyzeHz": [[200.0]],
        "params/microscope": np.array([["SLAP2" if slap2 else "bergamo"]], object),
        f"{group}/sources/spatial/profiles": profiles,
        f"{group}/sources/spatial/coords": [[0.0, 0, 0], [0, 1, 6]],
        f"{group}/sources/temporal/dF_ls": f0 * 0 + [[5], [25]],
        f"{group}/sources/temporal/F0": f0,
        f"{group}/visualizations/mean_im": profiles,
        f"{group}/frame_info/trial_num_frames": [[0], [600]],
        f"{group}/frame_info/offlineYshifts": np.ones((600, 1)),
        f"{group}/frame_info/offlineXshifts": np.zeros((600, 1)),
        f"{group}/slap2/Z": [[12.5]],
    }
    table = {
        "savedr": np.array([["Z:\\gone"]], object),
        "filename": np.array([["day\\a.tif", "day\\b.tif"]], object),
        "motion_correction/fn_adata": np.array([["", "b_ALIGNMENTDATA.h5"]], object),
    }
    for name, fields in {
        "source_extraction/experiment_summary.h5": summary,
        "trial_table.h5": table,
        "motion_correction/b_ALIGNMENTDATA.h5": {"frametime": [[0.0025]], "meanIM": profiles[:, 0]},
    }.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with h5py.File(folder / name, "w") as file:
            if row_major is not None:
                file["row_major"] = [[row_major]]
            for key, value in fields.items():
                file[key] = np.asarray(value) if row_major else np.asarray(value).T


@pytest.mark.parametrize("slap2", [False, True])
@pytest.mark.parametrize(("row_major", "group"), [(None, "DMD1"), (0, "Path1"), (1, "Path1")])
def test_giants_own_files(tmp_path, row_major, slap2, group):
    write_giant(tmp_path, row_major=row_major, slap2=slap2, group=group)
    y, x = (1, 6) if slap2 else (6, 1)
    with gluflow.open_results(str(tmp_path)) as results:
        path = results.path(1)
        assert path.coords_px[1].tolist() == [y, x]
        assert path.profiles[1, y, x] == path.mean_image[1, y, x] == path.motion(1).mean_image[1, y, x] == 1
        assert (path.frame_rate_hz, path.z_depths.tolist()) == (200 if slap2 else 400, [12.5])
        assert [(trial.name, bool(trial.failure)) for trial in path.trials] == [("a", True), ("b", False)]
        assert path.shifts_px[0].tolist() == [1, 0]
        assert np.argwhere(path.low_baseline()).tolist() == [[0, 10], [0, 11], [0, 12]]
        np.testing.assert_array_equal(path.dff(0, slice(9, 14)), [0.5, np.nan, np.nan, np.nan, 0.5])


def test_mistakes_are_named(finished, tmp_path):
    (tmp_path / "notes.h5").write_text("not HDF5")
    newer = shutil.copy(finished.folder / "source_extraction/experiment_summary.h5", tmp_path / "newer.h5")
    with h5py.File(newer, "r+") as file:
        file["params/gluflow/format_version"][0, 0] = 2
    for location, message in {
        tmp_path / "absent": "does not exist",
        tmp_path: "holds no source_extraction",
        tmp_path / "notes.h5": "cannot be read as HDF5",
        finished.folder / "motion_correction/p1t1_ALIGNMENTDATA.h5": "not an experiment summary",
        newer: "newer gluflow",
    }.items():
        with pytest.raises(GluflowError, match=message):
            gluflow.open_results(location)
    with gluflow.open_results(finished.folder) as results:
        traces = results.path().df_ls
        with pytest.raises(GluflowError, match="no channel 0"):
            results.path().dff(channel=0)
        with pytest.raises(GluflowError, match=r"paths \[1\]"):
            results.path(2)
    with pytest.raises(ValueError, match="closed"):
        traces[0]


def test_importing_the_package_loads_no_library():
    code = "import sys, gluflow; print({'numpy', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


ANY_AXES = st.builds(Axes, st.booleans(), st.booleans())
ANY_INDEX = st.integers(-3, 2) | st.slices(3) | st.lists(st.integers(-3, 2), min_size=1, max_size=4)


def memory_file():
    return h5py.File("memory", "w", driver="core", backing_store=False)


def test_labels_that_hdf5_cannot_hold_are_made_storable():
    with memory_file() as file:
        put_fields(file, {"labels": ["a\0b", "c\udcb5"]})
        assert get_vector(file, "labels").tolist() == ["ab", "c\\udcb5"]


@given(ANY_AXES, st.lists(ANY_INDEX, min_size=1, max_size=3))
def test_view_indexes_like_the_array(axes, index):
    expected = np.arange(60.0).reshape(3, 4, 5)
    with memory_file() as file:
        view = create_array(file, "a", axes, expected.shape, float, image=True, planar=True)
        view[:] = expected
        np.testing.assert_array_equal(axes.load(file["a"], image=True)[:, 0], expected)
        for axis, item in reversed(list(enumerate(index))):
            expected = expected[(slice(None),) * axis + (item,)]
        np.testing.assert_array_equal(view[tuple(index)], expected, strict=True)


@pytest.mark.parametrize("swapped", [False, True])
def test_movie_pages_lie_as_stored_images_do(swapped):
    image, axes = np.arange(6).reshape(2, 3), Axes(swapped)
    np.testing.assert_array_equal(axes.to_pages(image[None])[0], axes.store(image, image=True))


def test_view_reads_scattered_rows_in_the_order_given():
    expected = np.arange(200.0).reshape(100, 2)
    with memory_file() as file:
        file["a"] = expected.T
        np.testing.assert_array_equal(View(file["a"], Axes(True))[[99, 3, 3], 1], expected[[99, 3, 3], 1])


@given(ANY_AXES, st.integers(-20, 80), st.integers(-100, 140))
def test_patch_lands_at_its_corner(axes, top, left):
    patch, padded = np.arange(1.0, 1801).reshape(20, 90), np.zeros((300, 400))
    padded[top + 100 : top + 120, left + 100 : left + 190] = patch
    with memory_file() as file:
        PatchWriter(file, "a", axes, (2, 71, 131), "f4").put((1,), patch, (top, left))
        view = View(file["a"], axes, image=True, planar=True)
        np.testing.assert_array_equal(view[:], [np.zeros((71, 131)), padded[100:171, 100:231]])


@pytest.mark.parametrize(
    "name", ["snr", "mean_image", "discarded", "shifts_px", "global_f", "f0", "per_trial"]
)
def test_closed_results_do_not_pass_for_empty_ones(finished, name):
    with gluflow.open_results(finished.folder) as results:
        path = results.path()
    with pytest.raises(ValueError, match="results are closed"):
        getattr(path, name)
