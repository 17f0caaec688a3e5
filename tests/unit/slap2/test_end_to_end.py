"""Simulated experiments through every stage, read back as a program written for GIAnT would."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from scipy.ndimage import map_coordinates

import gluflow
from gluflow.assays.glutamate.simulate.raster import score_motion
from gluflow.assays.glutamate.simulate.slap2 import Rig, score_run, true_lines, write_experiment
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.slap2 import trials as slap2_trials
from gluflow.config.root import Settings
from gluflow.io.slap2.frames import FrameFormer
from gluflow.io.slap2.recording import open_recording
from gluflow.io.slap2.superpixels import find_superpixels
from gluflow.registration.trial import track_trial
from gluflow.steps.outcomes import open_binned_movie
from gluflow.steps.slap2_frames import frame_grid, open_frames

from ...wiring import Setup, job_of

SCENE = Scene(
    height=40, width=72, rate_hz=260, trials=2, frames=1300, dendrites=2, synapses=8, spacing_px=5, photons=4,
    motion_px=2, channels=2,
)  # fmt: skip
SUMMARY = "source_extraction/experiment_summary.h5"


@pytest.fixture(scope="module")
def triggered(tmp_path_factory, run_stages):
    folder = tmp_path_factory.mktemp("triggered")
    answers = write_experiment(folder / "raw", SCENE, Rig(stuck_trial=1, reference=True, online=True))
    run_stages(folder / "raw", folder / "out", {"slap2": {"reference_stack": True}})
    return folder / "out", answers


@pytest.fixture(scope="module")
def alignment(triggered):
    with h5py.File(triggered[0] / "motion_correction/E1T1DMD2_ALIGNMENTDATA.h5") as file:
        yield file


@pytest.mark.parametrize("path", [1, 2])
def test_motion_and_synapses_are_recovered(triggered, path):
    figures = score_run(triggered[0], triggered[1][path])
    assert figures["motion_px"] <= 0.15 and figures["f1"] >= 0.9
    assert figures["amplitude"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("trial", [1, 2])
def test_crop_puts_the_sources_on_the_dmd(triggered, trial):
    results, answers = triggered[0], triggered[1][2]
    with h5py.File(results / f"motion_correction/E1T{trial}DMD2_ALIGNMENTDATA.h5") as file:
        crop = np.array([file["slap2/cropRow"][0, 0], file["slap2/cropCol"][0, 0]])
    with h5py.File(results / SUMMARY) as summary:
        frames = {name: dataset[0] for name, dataset in summary["Path2/frame_info"].items()}
        coords_px = summary["Path2/sources/spatial/coords"][1:].T
    truth = answers.at(true_lines(results, answers, frames), 52)
    shifts_px = np.column_stack([frames["offlineYshifts"], frames["offlineXshifts"]])
    own = np.repeat([1, 2], frames["trial_num_frames"]) == trial
    found_px = crop - 1 + coords_px + shifts_px[own].mean(axis=0)
    true_px = truth.centres_px + truth.shifts_px[own].mean(axis=0)
    assert np.median(np.linalg.norm(found_px[:, None] - true_px, axis=2).min(axis=1)) < 0.3


def test_trial_table(triggered):
    with h5py.File(triggered[0] / "trial_table.h5") as table:
        assert [name[-20:-4] for name in table["filename"].asstr()[1]] == [
            "DMD1-TRIAL000001",
            "DMD2-TRIAL000002",
        ]
        assert table["slap2_info/first_line"][:].tolist() == [[1, 1], [1298 * 40 + 1, 1]]
        assert (
            table["motion_correction/fn_reg_ds"].asstr()[1, 0] == "E1T2DMD1_REGISTERED_DOWNSAMPLED-80Hz.tif"
        )
        began = table["slap2_info/trial_start_time_inferred"][:, 0]
        np.testing.assert_allclose((began - 739677.5) * 86400, [0, 7], atol=1e-3)
        stack = table["slap2_info/ref_stack/Path2"]
        np.testing.assert_array_equal(
            stack["IM"][9], tifffile.imread(*triggered[0].parent.glob("raw/*2_C*"), key=9)
        )
        assert (stack["channels"][:, 0].tolist(), stack["Zs"][4, 0]) == ([1, 2], 40)
        assert stack["dmdPixel2SampleTransform"][2].tolist() == [-160, -100, 1]


def test_online_shifts_and_depth(triggered, alignment):
    answers = triggered[1][2]
    lines = alignment["DSframes"][:, 0].astype(int) - 1
    np.testing.assert_array_equal(lines, np.ceil(np.arange(len(lines)) / 80 / 9.63e-5))
    np.testing.assert_array_equal(
        alignment["slap2/onlineMotionXshift"][0], answers.courses[0].logged_px[lines, 1]
    )
    assert np.sqrt(np.mean((alignment["motionDSz"][:, 0] - answers.depth_um(lines)) ** 2)) < 0.12
    with h5py.File(triggered[0] / SUMMARY) as summary:
        frames = summary["Path2/frame_info"]
        lines = frames["frame_line_idxs"][0, : frames["trial_num_frames"][0, 0]] - 1
        np.testing.assert_array_equal(
            frames["onlineYshifts"][0, : len(lines)], answers.courses[0].logged_px[lines, 0]
        )
        assert np.corrcoef(frames["offlineZshifts"][0, : len(lines)], answers.depth_um(lines))[0, 1] > 0.9
        assert summary["Path2/Z_depths"][:].tolist() == [[40]]


def test_movie_shows_the_dmd_pixels_that_its_view_names(triggered, alignment, form_image):
    results, frame = triggered[0], 123
    recording = open_recording(*results.parent.glob("raw/*DMD2-TRIAL000001.dat"))
    former = FrameFormer(recording, find_superpixels(recording, 0, "raster"), (1,))
    (image,), freshness = form_image(former, int(alignment["DSframes"][frame, 0]) - 1, 130)
    rows = alignment["slap2/viewR"][:] + alignment["slap2/trimRows"][0] + alignment["motionDSr"][frame] - 2
    columns = alignment["slap2/viewC"][:] + alignment["slap2/trimCols"][0] + alignment["motionDSc"][frame] - 2
    light, weight = (
        map_coordinates(a, [rows, columns], order=1) for a in (np.nan_to_num(image) * freshness, freshness)
    )
    weight[weight == 0] = np.nan
    page = tifffile.imread(
        results / "motion_correction/E1T1DMD2_REGISTERED_DOWNSAMPLED-80Hz.tif", key=2 * frame + 1
    )
    np.testing.assert_allclose(page, light / weight, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(alignment["slap2/varFacDS"][frame], 1 / weight, rtol=1e-4)
    trial = slap2_trials.find_trials(results.parent / "raw", Settings())[2]
    np.testing.assert_array_equal(
        open_binned_movie(job_of("report", Setup(results, Settings(), (trial,))), trial).read(
            frame, frame + 1
        )[0, 1],
        page.T,
    )
    assert alignment["meanIM"].shape == (*page.shape, 2)


def test_continuous_recording_with_a_missing_chunk_and_a_late_light(tmp_path, run_stages, monkeypatch):
    monkeypatch.setattr(slap2_trials, "PART_LINES", 40_000)
    rig = Rig(paths=(2,), chunk_cycles=200, red_delay_s=0.5, header_bytes=32, newer_meta=True)
    answers = write_experiment(tmp_path / "raw", replace(SCENE, trials=1, frames=2600), rig)[2]
    next(tmp_path.glob("raw/*-CYCLE-001000.dat")).unlink()
    run_stages(tmp_path / "raw", tmp_path / "out", {"slap2": {"revolt": True}})
    with (
        h5py.File(tmp_path / "out" / SUMMARY) as summary,
        h5py.File(tmp_path / "out/trial_table.h5") as table,
    ):
        frames = {name: dataset[0] for name, dataset in summary["Path2/frame_info"].items()}
        assert summary["Path2/global/F"].shape == (frames["trial_num_frames"].sum(), 1)
        assert table["motion_correction/first_line_original"][0, 0] == 1
        assert table["slap2_info/first_line"][0, 0] == pytest.approx(0.5 / 9.63e-5, abs=20)
    lines = frames["frame_line_idxs"]
    assert len(frames["trial_num_frames"]) == 3 and set(np.diff(lines)) == {51, 52}
    in_gap = (lines > 1000 * 43) & (lines <= 1200 * 43)
    assert frames["discard_frames"][in_gap][1:-1].all() and frames["discard_frames"][~in_gap].mean() < 0.05
    assert np.isnan(frames["onlineXshifts"]).tolist() == in_gap.tolist()
    figures = score_run(tmp_path / "out", answers)
    assert figures["f1"] >= 0.9 and figures["amplitude"] == pytest.approx(1, abs=0.15)
    with gluflow.open_results(tmp_path / "out") as results:
        assert results.is_slap2
        # A frame that the gap cuts down to a few dark lines must not upset the brightness of the others.
        global_f = results.path(2).global_f[0, ~results.path(2).discarded]
        assert global_f == pytest.approx(np.median(global_f), rel=0.4)
        times_s = results.path(2).experiment_times_s
    assert times_s - times_s[0] == pytest.approx((lines - lines[0]) * 9.63e-5, abs=2e-4)
    assert times_s[0] == pytest.approx(0.5, abs=0.01)


def test_integration_rois_are_imaged_but_spoil_neither_gain_nor_sources(tmp_path, run_stages):
    scene = replace(SCENE, trials=1, channels=1, event_hz=0)
    answers = write_experiment(tmp_path / "raw", scene, Rig(paths=(1,), integration_share=0.6))[1]
    run_stages(tmp_path / "raw", tmp_path / "out", {"slap2": {"integration_rois": True}})
    assert score_run(tmp_path / "out", answers)["found"] <= 1
    with h5py.File(tmp_path / "out" / SUMMARY) as summary:
        assert np.isfinite(summary["Path1/visualizations/mean_im"][-15]).any()
        # Pulse heights of gamma shape 4 add a quarter to the variance.
        assert summary["params/photonScale"][0, 0] == pytest.approx(1.25 * scene.gain, rel=0.05)


def test_steps_of_the_online_correction_do_not_cost_precision(tmp_path):
    scene = replace(SCENE, trials=1, channels=1, photons=1)
    answers = write_experiment(tmp_path, scene, Rig(paths=(1,), online=True))[1]
    (trial,) = slap2_trials.find_trials(tmp_path, Settings())
    frames, truth = open_frames(trial, Settings()), answers.at(frame_grid(trial).centres(), 52)

    def error_px(read_online_px):
        followed = replace(frames, read_online_px=read_online_px)
        tracked = track_trial(followed, Settings().registration, np.ones(frames.n_frames, bool))
        return score_motion(truth, tracked.shifts_px)

    assert (
        error_px(frames.read_online_px) == error_px(lambda: -frames.read_online_px()) < 0.8 * error_px(None)
    )
