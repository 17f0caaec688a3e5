"""Band scans: integration ROIs alone, with and without a reference stack."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gluflow
from gluflow.assays.glutamate.simulate.slap2 import Rig, score_run, write_experiment
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.slap2.trials import find_trials
from gluflow.config.root import Settings
from gluflow.frames import Layout
from gluflow.io.store import load_value
from gluflow.registration.motion import Registration
from gluflow.registration.superpixels import as_mixing, pair_weights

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
        assert np.sqrt(np.mean((file["motionDSz"][:, 0] - true_um) ** 2)) < 0.5 * true_um.std()
    with gluflow.open_results(results) as opened:
        assert [(*path.z_depths, *path.roi_labels) for path in opened.paths.values()] == [
            (40, "ROI 1"),
            (45, "ROI 2"),
        ]
    assert findings(results) == []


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
