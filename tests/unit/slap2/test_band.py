"""Band scans: integration ROIs alone, with and without a reference stack."""

import json
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import gluflow
from gluflow.assays.glutamate.simulate.slap2 import Rig, score_run, write_experiment
from gluflow.assays.glutamate.simulate.slap2_files import DMD_SHAPE
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.slap2.trials import find_trials
from gluflow.config.root import Settings
from gluflow.frames import Block, Frames, Layout
from gluflow.io.store import load_value
from gluflow.registration.motion import BandMotion, Detector, Registration
from gluflow.registration.superpixels import as_mixing, match_resting_image, pair_weights

from ...wiring import Setup, run_step

SCENE = Scene(
    height=40, width=72, rate_hz=300, trials=1, frames=2400, dendrites=2, synapses=8, spacing_px=6,
    photons=12, motion_px=3,
)  # fmt: skip
RIG = Rig(paths=(1,), integration_share=1, reference=True)


def findings(results):
    return [each["message"] for each in json.loads((results / "verdict.json").read_text())["findings"]]


@pytest.fixture(scope="module")
def two_planes(tmp_path_factory, run_stages):
    folder = tmp_path_factory.mktemp("band")
    answers = write_experiment(folder / "raw", SCENE, replace(RIG, planes=2))[1]
    run_stages(folder / "raw", folder / "out")
    return folder / "out", answers


@pytest.mark.parametrize("plane", [0, 1])
def test_motion_and_synapses_are_recovered_in_every_plane(two_planes, plane):
    figures = score_run(*two_planes, plane)
    assert figures["motion_px"] < 0.3 and figures["f1"] >= 0.9 and figures["position_px"] < 0.5
    assert figures["amplitude"] == pytest.approx(1, abs=0.15)


def test_depth_is_followed_and_the_plans_rois_have_traces(two_planes):
    results, answers = two_planes
    with h5py.File(results / "motion_correction/E1T1DMD1Z2_ALIGNMENTDATA.h5") as file:
        true_um = answers.depth_um(file["DSframes"][:, 0].astype(int) - 1)
        assert file["logLikelihoodDS"].shape == file["brightnessDS"].shape == (1, len(true_um))
        assert np.median(file["brightnessDS"]) == pytest.approx(1, abs=0.05)
        assert np.sqrt(np.mean((file["motionDSz"][:, 0] - true_um) ** 2)) < 0.5 * true_um.std()
    with gluflow.open_results(results) as opened:
        assert [(*path.z_depths, *path.roi_labels) for path in opened.paths.values()] == [
            (40, "ROI 1"),
            (45, "ROI 2"),
        ]
    assert findings(results) == []


def test_the_summary_by_dmd_puts_each_synapse_in_its_plane_of_the_whole_dmd(two_planes):
    results, answers = two_planes
    with h5py.File(results / "exports/band_summary.h5") as file:
        group = file["Path1"]
        assert file["row_major"][()] == 1 and group["Z_depths"][:, 0].tolist() == [40, 45]
        assert group["visualizations/mean_im"].shape == (1, 2, *DMD_SHAPE)
        assert group["user_rois/mask"][()].any(axis=(2, 3)).tolist() == [[True, False], [False, True]]
        lines = group["frame_info/frame_line_idxs"][:, 0] - 1
        shifts_px = np.hstack([group[f"frame_info/offline{axis}shifts"] for axis in "YX"])
        for source, (plane, *place_px) in enumerate(group["sources/spatial/coords"]):
            truth = answers.at(lines, plane=int(plane))
            on_dmd_px = place_px + shifts_px.mean(axis=0)
            errors_px = np.linalg.norm(truth.centres_px + truth.shifts_px.mean(axis=0) - on_dmd_px, axis=1)
            trace = np.nan_to_num(group["sources/temporal/dF_denoised"][source, 0])
            assert errors_px[np.corrcoef(trace, truth.df)[0, 1:].argmax()] < 1.5
            profile = group["sources/spatial/profiles"][source]
            assert ndimage.center_of_mass(profile) == pytest.approx((plane, *place_px), abs=0.01)
        assert source >= 2 * SCENE.synapses - 2


def test_the_look_up_table_holds_each_superpixels_light_at_each_shift(two_planes):
    results, _ = two_planes
    (stack_file,) = results.parent.glob("raw/*REFERENCE*")
    stack = tifffile.imread(stack_file, key=slice(None)).clip(0)
    with h5py.File(results / "motion_correction/bandRegLookupTable.h5") as file:
        group = file["Path1"]
        pixels, owners = group["sparseMaskInds"][()].astype(int) - 1
        keys, stack_planes = group["allSuperPixelIDs"][0], group["fastZ2RefZ"][0].astype(int) - 1
        assert np.all(np.diff(keys) > 0) and keys.min() >= 100 * np.prod(DMD_SHAPE)
        assert np.diff(stack_planes) == 10  # 5 µm, in steps of 0.5
        for index in (0, len(keys) // 2, len(keys) - 1):
            y, x, plane = np.unravel_index(pixels[owners == index], (*DMD_SHAPE, 2), order="F")
            assert set(plane) == {keys[index] % 100 - 1}
            cube = group["likelihood_means"][index, 0].T
            zero = [int(each[0, 0]) for each in (file["yPre"], file["xPre"], group["zPre"])]
            photons = stack[stack_planes[plane] + 1, y + 3, x - 2].mean() / 100
            assert cube[*np.add(zero, [3, -2, 1])] == pytest.approx(photons, rel=1e-4)


def test_the_match_with_the_resting_image_follows_the_photons_and_the_shifts():
    rng = np.random.default_rng(0)
    field = Layout(np.ones((8, 6), bool), np.arange(48) // 12 * 6 + np.arange(48) % 6)
    image = ndimage.gaussian_filter(rng.random((12, 10)), 1) ** 4 * 2000
    shifts_px = np.tile([[1.0, 0]], (40, 1))
    photons = field.as_sampled(image[1:9, 2:8].reshape(1, -1)) * np.repeat([1, 2], 20)[:, None]
    block = Block((7 + 3 * photons[:, None]).astype(np.float32), np.full((40, 48), 0.5, np.float32))
    frames = Frames(field, 40, 1, 100, lambda start, stop: block.take(slice(start, stop)))
    detector = Detector(np.array([7.0]), np.array([3.0]), np.zeros(1))

    def match(shifts_px):
        found = SimpleNamespace(shifts_px=shifts_px, origin_px=np.array([2, 2]), band=BandMotion())
        found.detector, found.mean_image = detector, 7 + 3 * image[None]
        return match_resting_image(frames, found, np.array([[0, 5], [30, 40]]))

    brightness, log_likelihood = match(shifts_px)
    assert brightness[:, 0] == pytest.approx([1, 2], rel=1e-3)
    in_window = 5 * field.member_means @ photons[0]
    assert log_likelihood[0] == pytest.approx(np.sum(in_window * np.log(in_window) - in_window), rel=1e-4)
    assert np.all(match(0 * shifts_px)[1] < log_likelihood)


def test_silence_gives_no_source(tmp_path, run_stages):
    answers = write_experiment(tmp_path / "raw", replace(SCENE, event_hz=0), RIG, seed=1)[1]
    run_stages(tmp_path / "raw", tmp_path / "out")
    assert score_run(tmp_path / "out", answers)["found"] == 0


def test_without_a_stack_no_motion_is_reported_and_the_verdict_says_so(tmp_path, run_stages):
    scene = replace(SCENE, motion_px=1.5, depth_px=0)  # nothing allows for depth here
    write_experiment(tmp_path / "raw", scene, replace(RIG, reference=False))
    run_stages(tmp_path / "raw", tmp_path / "out")
    with gluflow.open_results(tmp_path / "out") as results:
        assert not results.path().shifts_px.any() and abs(results.path().n_sources - SCENE.synapses) <= 1
    assert findings(tmp_path / "out")[0].startswith("Motion is not corrected")


def test_the_stack_of_another_field_is_not_followed(tmp_path):
    for seed in (0, 1):
        write_experiment(tmp_path / str(seed), replace(SCENE, frames=300), RIG, seed)
    (other,) = tmp_path.glob("1/*REFERENCE*")
    other.replace(tmp_path / "0" / other.name)
    job = run_step("register", Setup(tmp_path, Settings(), tuple(find_trials(tmp_path / "0", Settings()))))
    registration = load_value(job.outputs["registration"], Registration)
    assert "stack" in registration.band.uncorrected and not registration.shifts_px.any()


@given(st.integers(0, 999))
def test_mixing_is_the_mean_of_what_the_moved_superpixels_show(seed):
    rng = np.random.default_rng(seed)
    field = Layout(np.ones((4, 3), bool), np.unique(rng.integers(0, 5, 12), return_inverse=True)[1])
    image, corners_px = rng.random((7, 6)), rng.integers(0, 4, (5, 2))
    totals, weights = np.zeros((2, 7, 6))
    for top, left in corners_px:
        window = np.s_[top : top + 4, left : left + 3]
        for owner in np.unique(field.owners):
            members = (field.owners == owner).reshape(4, 3)
            totals[window] += members * image[window][members].mean() / members.sum()
            weights[window] += members / members.sum()
    mixed = as_mixing(pair_weights(field, corners_px, image.shape)) @ image.ravel()
    np.testing.assert_allclose(mixed, (totals / np.maximum(weights, 1e-9)).ravel(), atol=1e-5)
