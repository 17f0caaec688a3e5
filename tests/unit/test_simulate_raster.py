from dataclasses import replace

import numpy as np
import pytest

from gluflow.assays.glutamate.simulate.raster import match_centres, simulate_trials
from gluflow.assays.glutamate.simulate.slap2 import Rig, write_experiment
from gluflow.assays.glutamate.simulate.tissue import (
    Scene,
    detect,
    draw_glow,
    draw_pattern,
    draw_releases,
    grow_tissue,
    render,
    render_glow,
    summed_response,
)

SMALL = Scene(height=32, width=64, trials=1, frames=50, synapses=5)
STEADY = replace(SMALL, rate_hz=100, photons=200, event_hz=0, motion_px=0, depth_px=0, bleach_s=np.inf)


def test_a_seed_fixes_the_recording():
    first, again, other = (next(simulate_trials(SMALL, seed)[0][0]) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_release_adds_its_stated_light_where_the_tissue_moved():
    tissue = grow_tissue(SMALL, np.random.default_rng(0))
    dff = np.zeros((2, 5))
    dff[1, 2] = 1
    resting, lit = render(tissue, dff, np.tile([0, 0.5, -0.25], (2, 1)), (32, 64))
    added = lit - resting
    assert SMALL.gain * added.sum() == pytest.approx(summed_response(SMALL, tissue)[2], rel=0.01)
    centroid = (np.indices(added.shape) * added).sum(axis=(1, 2)) / added.sum()
    np.testing.assert_allclose(centroid, tissue.centres_px[2, 1:] + [0.5, -0.25], atol=0.02)


def test_counts_average_gain_times_photons_above_the_offset():
    scene = Scene(gain=50, offset=-200, photons=0)
    counts = detect(np.full((200, 500), 2.0), scene, np.random.default_rng(0))
    assert counts.mean() == pytest.approx(-100, abs=1)


def test_a_synapse_is_matched_once():
    found, true = match_centres(np.array([[0, 0.2], [0, 0.9], [9, 9]]), np.array([[0, 0], [5, 5]]), 2)
    assert (found.tolist(), true.tolist()) == ([0], [0])


def brightness(scene):
    """Each trial's mean counts in each frame."""
    return [np.concatenate(list(trial)).mean(axis=(1, 2, 3)) for trial in simulate_trials(scene, 0)[0]]


def footprint(scene, synapse=2):
    """The tissue, its resting light and that of one release, on a canvas centred on the synapse."""
    tissue = grow_tissue(scene, np.random.default_rng(0))
    dff = np.zeros((2, scene.synapses))
    dff[1, synapse] = 1
    centred_px = np.r_[0, 45 - tissue.centres_px[synapse, 1:]]
    resting, lit = render(tissue, dff, np.tile(centred_px, (2, 1)), (91, 91))
    return tissue, resting, lit - resting


def glow_of(scene, moves_px):
    rng = np.random.default_rng(0)
    return render_glow(scene, draw_glow(scene, draw_pattern(scene, rng), rng), slice(None), moves_px)


def test_further_physics_leaves_motion_and_releases_as_they_are():
    scene = replace(SMALL, trials=2, frames=600)
    changed = replace(scene, glow=0.3, neuropil_dff=0.1, fading=0.2, flicker=0.05, halo=0.2, lobed=True)
    plain, rich = simulate_trials(scene, 4)[1], simulate_trials(changed, 4)[1]
    assert plain.dff.shape == plain.df.shape
    assert np.array_equal(plain.shifts_px, rich.shifts_px) and np.array_equal(plain.dff, rich.dff)


def test_fading_follows_its_time_constant_and_starts_anew_in_each_trial():
    scene = replace(STEADY, trials=2, frames=300, fading=0.4, fading_s=0.5)
    first, second = brightness(scene)
    for trial in (first, second):
        np.testing.assert_allclose(trial[[0, 50, 299]] / first[0], [1, 0.6 + 0.4 / np.e, 0.6], atol=0.03)
    active = replace(scene, event_hz=20)
    faded, whole = (
        simulate_trials(each, 0)[1].df.sum(axis=0) for each in (active, replace(active, fading=0))
    )
    assert faded[350] / whole[350] == pytest.approx(0.6 + 0.4 / np.e)


def test_flicker_has_its_rms_and_no_memory():
    (trace,) = brightness(replace(STEADY, frames=1000, flicker=0.05))
    assert trace.std() / trace.mean() == pytest.approx(0.05, rel=0.1)
    assert abs(np.corrcoef(trace[1:], trace[:-1])[0, 1]) < 0.1


def test_the_glow_is_uneven_has_its_share_and_moves_with_the_tissue():
    scene = replace(STEADY, height=400, width=400, frames=2, glow=0.25)
    still, moved = glow_of(scene, np.array([[0, 0, 0], [5, 3, -7]]))
    assert np.median(still) == pytest.approx(50, rel=0.1)
    assert np.log(still).std() == pytest.approx(0.3, rel=0.15)
    np.testing.assert_allclose(moved[3:, :-7], still[:-3, 7:], rtol=1e-4)
    added = brightness(replace(STEADY, glow=0.25))[0] - brightness(STEADY)[0]
    assert added.mean() == pytest.approx(50 * STEADY.gain, rel=0.4)


def test_neuropil_is_local_bursts_of_the_stated_size_and_decay():
    scene = replace(STEADY, height=48, width=96, frames=6000, glow=1, neuropil_dff=0.1)
    light = glow_of(scene, np.zeros((scene.frames, 3)))[:, ::4, ::4]
    dff = light / light.mean(axis=0) - 1
    assert dff.std() == pytest.approx(0.1, rel=0.1)
    assert np.mean(dff[20:] * dff[:-20]) / np.mean(dff[5:] * dff[:-5]) == pytest.approx(1 / np.e, abs=0.07)
    assert np.mean(np.diff(dff, axis=0) ** 3) > 0  # rises are steeper than falls
    # Far apart, only the shared fifth is left. Patches 16 px, or two SDs, apart overlap by 1/e.
    for lag, expected in ((16, 0.2), (4, 0.2 + 0.8 / np.e)):
        assert np.mean(dff[..., lag:] * dff[..., :-lag]) / dff.var() == pytest.approx(expected, abs=0.07)
    variances = np.linalg.svd(dff.reshape(len(dff), -1), compute_uv=False) ** 2
    assert variances[:6].sum() < 0.7 * variances.sum()


def releases_under(stimuli, frames):
    scene = replace(STEADY, frames=frames, stimuli=stimuli, event_dff=1)
    rng = np.random.default_rng(0)
    tissue = grow_tissue(scene, rng)
    return tissue.drives, draw_releases(scene, tissue, rng)


def test_trains_release_binomially_at_their_pulses_only():
    drives, releases = releases_under("trains", 60_000)
    folded = releases.reshape(-1, 150, 5)
    assert np.flatnonzero(folded.any(axis=(0, 2))).tolist() == list(range(40, 90, 5))
    pulses, probability = folded[:, 40:90:5], 0.5 * drives
    np.testing.assert_allclose(pulses.mean(axis=(0, 1)), 3 * probability, atol=0.06)
    np.testing.assert_allclose((pulses == 0).mean(axis=(0, 1)), (1 - probability) ** 3, atol=0.03)


def test_blocks_drive_each_synapse_at_its_own_rate():
    drives, releases = releases_under("blocks", 60_000)
    off, on = releases.reshape(-1, 2, 200, 5).swapaxes(0, 1)
    assert not off.any()
    np.testing.assert_allclose(100 * on.mean(axis=(0, 1)), 15 * drives, atol=0.7)


def test_a_halo_keeps_the_peak_and_lights_only_tissue():
    (_, resting, plain), (_, _, haloed) = footprint(SMALL), footprint(replace(SMALL, halo=0.3))
    assert haloed[45, 45] == pytest.approx(plain[45, 45], rel=1e-3)
    far = np.hypot(*(np.indices(plain.shape) - 45)) > 6
    assert haloed[far].sum() > 0.05 * haloed.sum() > 50 * plain[far].sum()
    assert np.all((haloed - 0.7 * plain) <= resting + 1e-6)


def test_a_lobe_draws_the_footprint_towards_the_shaft():
    scene = replace(SMALL, dendrites=1)
    tissue, _, plain = footprint(scene)
    lobe = footprint(replace(scene, lobed=True))[2] - plain
    offsets_px = tissue.centres_px[5:, 1:] - tissue.centres_px[2, 1:]
    to_shaft_px = offsets_px[np.linalg.norm(offsets_px, axis=1).argmin()]
    centroid_px = (np.indices(lobe.shape) * lobe).sum(axis=(1, 2)) / lobe.sum() - 45
    assert lobe.sum() > 0.2 * plain.sum() and centroid_px @ to_shaft_px > 0


@pytest.mark.parametrize("shape", [{"halo": 0.3}, {"lobed": True}, {"halo": 0.3, "lobed": True}])
def test_the_truth_counts_the_whole_footprint(shape):
    scene = replace(SMALL, **shape)
    tissue, _, added = footprint(scene)
    assert scene.gain * added.sum() == pytest.approx(summed_response(scene, tissue)[2], rel=0.01)


def test_a_shaft_dims_against_its_spines():
    usual, thin = (grow_tissue(replace(SMALL, shaft=each), np.random.default_rng(0)) for each in (1, 0.2))
    ratios = thin.resting / usual.resting
    np.testing.assert_allclose(ratios[5:] / ratios[0], 0.2)


def test_what_cannot_be_simulated_is_refused(tmp_path):
    with pytest.raises(ValueError, match="trains or blocks"):
        simulate_trials(replace(SMALL, stimuli="pulses"), 0)
    with pytest.raises(ValueError, match="raster scans simulate halo"):
        write_experiment(tmp_path, replace(SMALL, halo=0.1), Rig())
