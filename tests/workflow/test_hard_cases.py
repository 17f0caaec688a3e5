"""Whole analyses of input that is awkward, damaged or scant."""

import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import roifile
import tifffile
from scipy import ndimage

from gluflow import open_results
from gluflow.assays.glutamate.simulate.raster import locate_truth, score_sources, simulate_trials
from gluflow.assays.glutamate.simulate.slap2 import Rig, write_experiment
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.cli.describe import describe
from gluflow.errors import GluflowError
from gluflow.pipeline.status import survey
from gluflow.report.page import read_verdict

RATE = {"acquisition.frame_rate_hz": 100}
SCENE = Scene(
    height=24, width=48, rate_hz=100, trials=2, frames=500, dendrites=2, synapses=6, photons=12, motion_px=1
)


def write_box(path, top, left, height, width):
    edges = {"top": top, "left": left, "bottom": top + height, "right": left + width}
    path.parent.mkdir(exist_ok=True)
    roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, name=path.stem, **edges).tofile(path)
    return str(path)


def write_trials(folder, movies):
    folder.mkdir()
    for number, movie in enumerate(movies, 1):
        tifffile.imwrite(
            folder / f"t{number}.tif", movie.reshape(-1, *movie.shape[2:]), photometric="minisblack"
        )
    return folder


def record(scene):
    trials, truth = simulate_trials(scene, seed=1)
    return [np.concatenate(list(blocks)) for blocks in trials], truth


def findings(out):
    return " ".join(f"{each.subject} {each.message}" for each in read_verdict(out / "report.html").findings)


def test_a_given_detector_is_the_one_used_and_the_one_recorded(run_stages, tiny_raw, tiny_results, tmp_path):
    out = shutil.copytree(tiny_results, tmp_path / "out")
    with open_results(tiny_results) as before:
        offset, f0 = before.path().details["detector_offset"] - 50, before.path().f0[:].mean()
    run_stages(tiny_raw, out, RATE | {"extraction": {"detector_offset": offset, "detector_gain": 77}})
    with open_results(out) as after:
        assert after.path().details["detector_offset"] == pytest.approx(offset)
        assert after.params["photonScale"] == after.path().details["detector_gain"] == 77
        assert after.path().f0[:].mean() > f0 + 50


def test_rois_land_on_the_next_trial_with_a_warning_when_the_first_has_failed(run_stages, tmp_path):
    movies, _ = record(SCENE)
    raw, out = write_trials(tmp_path / "raw", [np.zeros_like(movies[0]), movies[1]]), tmp_path / "out"
    run_stages(raw, out, RATE | {"annotations": write_box(tmp_path / "shaft.roi", 6, 10, 12, 20)})
    assert "counts as drawn on 't1'" in findings(out)
    with open_results(out) as results:
        path = results.path()
        light = (movies[1][:, 0, 6:18, 10:30].mean() - path.details["detector_offset"]) * 240
        assert path.roi_f.shape == (1, 1, 500)
        assert np.nanmean(path.roi_f[0]) == pytest.approx(light, rel=0.1)


def test_when_every_trial_fails_the_files_are_valid_and_the_run_has_failed(run_stages, tmp_path):
    raw, out = write_trials(tmp_path / "raw", np.zeros((2, 50, 1, 24, 48), "i2")), tmp_path / "out"
    asked = {"annotations": write_box(tmp_path / "soma.roi", 6, 10, 5, 5), "export.registered_movie": "tif"}
    run_stages(raw, out, RATE | asked | {"export.nwb": True})
    assert survey(out)[0].problem == "No trial could be used."
    assert read_verdict(out / "report.html").level == "failed"
    with open_results(out) as results:
        assert results.path().dff().shape == (0, 0) and all(each.failure for each in results.path().trials)


@pytest.mark.parametrize("role", ["exclusion", "search"])
def test_an_roi_over_the_whole_field(run_stages, tiny_raw, tiny_results, tmp_path, role):
    out = shutil.copytree(tiny_results, tmp_path / "out")
    run_stages(tiny_raw, out, RATE | {"annotations": write_box(tmp_path / f"{role}.roi", -20, -20, 64, 88)})
    with open_results(out) as results, open_results(tiny_results) as plain:
        path = results.path()
        assert ("Nothing was searched" in findings(out)) == (role == "exclusion")
        if role == "search":
            np.testing.assert_array_equal(path.coords_px, plain.path().coords_px)
        else:
            assert path.n_sources == 0
            assert np.nanmean(path.roi_f[0]) == pytest.approx(np.nanmean(path.global_f), rel=0.25)


@pytest.mark.parametrize("lengths", [(1,), (2, 3), (10, 7), (500, 1, 2, 10)], ids=str)
def test_trials_of_a_few_frames(run_stages, tmp_path, lengths):
    movies, _ = record(replace(SCENE, trials=len(lengths), frames=max(*lengths, 50), photons=60, channels=2))
    raw = write_trials(tmp_path / "raw", [movie[:n] for movie, n in zip(movies, lengths, strict=True)])
    asked = {"acquisition.channels": 2, "annotations": write_box(tmp_path / "shaft.roi", 6, 10, 12, 20)}
    run_stages(raw, tmp_path / "out", RATE | asked)
    with open_results(tmp_path / "out") as results:
        path = results.path()
        assert [each.frames.stop - each.frames.start for each in path.trials] == list(lengths)
        assert np.isfinite(path.global_f[:, ~path.discarded]).all()
        assert np.isfinite(path.roi_f[0][:, ~path.discarded]).all()
        assert (path.n_sources > 0) == (max(lengths) > 10)


@pytest.mark.parametrize(("dtype", "scale"), [("f4", 1e-5), ("f8", 1e3), ("u1", 0.05)])
def test_any_pixel_type_gives_traces_in_its_own_units(run_stages, tmp_path, dtype, scale):
    (movie,), truth = record(replace(SCENE, trials=1, frames=1000, channels=2))
    movie = scale * movie[:, ::-1]  # glutamate in the second channel
    raw = write_trials(
        tmp_path / "raw", [(movie.round().clip(0, 255) if dtype == "u1" else movie).astype(dtype)]
    )
    run_stages(raw, tmp_path / "out", RATE | {"acquisition.channels": 2, "extraction.activity_channel": 2})
    with open_results(tmp_path / "out") as results:
        path = results.path()
        true_px = locate_truth(truth, path.shifts_px, path.details["origin_px"][0])
        figures = score_sources(truth, true_px, path.coords_px, path.df_ls[:, 1], path.df_denoised[:, 1])
        assert figures["f1"] >= 0.9 and figures["amplitude"] == pytest.approx(scale, rel=0.1)
        assert np.nanmean(path.global_f[1]) == pytest.approx(movie[:, 1].mean(axis=0).sum(), rel=0.1)


def test_two_channels_read_as_one_are_noticed(run_stages, tiny_results, tmp_path):
    (movie,), _ = record(replace(SCENE, trials=1, frames=200, channels=2))
    raw = write_trials(tmp_path / "raw", [(movie * np.array([1, 0.7])[:, None, None]).astype("i2")])
    run_stages(raw, tmp_path / "out", RATE)
    assert "acquisition.channels" in findings(tmp_path / "out")
    assert "acquisition.channels" not in findings(tiny_results)


def test_an_exclusion_beyond_the_trials_end_is_refused(run_stages, tiny_raw, tmp_path):
    frames = [{"first": 600, "last": 620, "trial": "trial_002"}]
    with pytest.raises(GluflowError, match="trial_002 has 500"):
        run_stages(tiny_raw, tmp_path, RATE | {"registration": {"exclude_frames": frames}})


def test_slap2_with_rois_drawn_on_its_transposed_registered_movie(run_stages, tmp_path, caplog):
    scene = replace(SCENE, height=40, width=72, rate_hz=260, trials=1, frames=800, photons=4, channels=2)
    write_experiment(tmp_path / "raw", scene, Rig())
    assert [each["imaging_path"] for each in describe(tmp_path / "raw")["recordings"]] == [1, 2]
    data, out = tmp_path / "raw/*.dat", tmp_path / "out"
    run_stages(data, out, RATE | {"stop_after": "registration"})
    assert "frame_rate_hz` is set, but has no effect on SLAP2" in caplog.text
    with h5py.File(out / "motion_correction/E1T1DMD2_ALIGNMENTDATA.h5") as file:
        page = np.nan_to_num(file["meanIM"][..., 0])  # which lies as the movie's pages do
    row, column = map(
        int, np.unravel_index(ndimage.minimum_filter(page, 7, mode="constant").argmax(), page.shape)
    )
    write_box(tmp_path / "rois/soma_Path2.roi", row - 1, column - 2, 3, 5)
    run_stages(data, out, RATE | {"annotations": str(tmp_path / "rois")})
    with open_results(out) as results:
        path = results.path(2)
        assert (results.path(1).roi_labels, path.roi_labels) == ([], ["soma_Path2"])
        assert np.argwhere(path.roi_masks[0]).mean(axis=0).tolist() == [column, row]
        light = page[row - 1 : row + 2, column - 2 : column + 3] - path.details["detector_offset"][0, 0]
        assert np.nanmean(path.roi_f[0, 0]) == pytest.approx(light.sum(), rel=0.05)
        assert np.isnan(path.activity_image[column, row])
