import numpy as np
import pytest

from gluflow.simulate.raster import simulate_trials
from gluflow.simulate.score import match_centres
from gluflow.simulate.tissue import Scene, detect, grow_tissue, render, summed_response

SMALL = Scene(height=32, width=64, trials=1, frames=50, synapses=5)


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
