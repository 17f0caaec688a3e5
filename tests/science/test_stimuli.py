"""Release that stimuli drive, of which the analysis is not told."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from gluflow.assays.glutamate.simulate.raster import match_centres
from gluflow.assays.glutamate.simulate.tissue import Scene

SCENE = Scene(height=32, width=64, rate_hz=100, dendrites=2, synapses=10, photons=10, spacing_px=4)
SCENE = replace(SCENE, motion_px=1, depth_px=0.2, decay_s=0.05, event_hz=0.3)
SCENES = {
    "trains": replace(SCENE, stimuli="trains", trials=8, frames=150),
    "blocks": replace(SCENE, stimuli="blocks", trials=1, frames=2000),
}


@pytest.fixture(scope="module", params=SCENES)
def driven(lab, request):
    return lab.study(SCENES[request.param])


def test_driven_synapses_are_found_at_their_size(driven):
    assert driven.figures["f1"] >= 0.94
    assert driven.figures["amplitude"] == pytest.approx(1, abs=0.1)


def test_stimuli_do_not_lengthen_the_decay(driven):
    assert "decay_s" in driven.sources.estimated
    assert 0.8 < driven.sources.indicator.decay_s / SCENE.decay_s < 1.25


def test_traces_rest_at_zero_between_stimuli(driven):
    df_ls, _, _, f0 = driven.traces[:, driven.found, 0]
    resting = driven.truth.dff[driven.true] < 0.01
    assert abs(np.nanmean((df_ls / f0)[resting])) < 0.05


def test_both_of_two_pulses_keep_their_size_when_nearly_all_synapses_answer(lab):
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:24, :64]
    centres_px = np.column_stack([np.resize([9, 15], 8), np.linspace(8, 56, 8)])
    spines = np.array(
        [np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * 1.4**2)) for row, column in centres_px]
    )
    first, releases = np.arange(50, 2000, 100), np.zeros((8, 2000))
    for pulses in (first, first + 5):
        releases[:, pulses] = rng.random((8, len(pulses))) < 0.9
    dff = signal.lfilter([1], [1, -np.exp(-1 / 3)], releases)
    photons = 0.3 + 6 * np.exp(-((y - 12) ** 2) / 5) + 10 * np.tensordot(1 + dff.T, spines, 1)
    result = lab.analyse([(50 * rng.poisson(photons[:, None])).astype(np.int16)], None, 100)

    found_px = result.sources.peaks_px - result.trials[0].alignment.origin_px
    found, true = match_centres(found_px, centres_px, 1)
    assert len(found) == len(found_px) == 8
    true_df = 50 * 10 * spines.sum(axis=(1, 2))[true, None] * dff[true]
    for pulses in (first, first + 5):
        measured = result.traces[0, found, 0][:, pulses]
        assert np.nanmean(measured) == pytest.approx(true_df[:, pulses].mean(), rel=0.1)


def test_short_trials_do_not_shorten_a_slow_decay(lab):
    scene = replace(SCENE, trials=12, frames=150, decay_s=0.12, event_hz=2.5, photons=3)
    assert 0.8 < lab.study(scene).sources.indicator.decay_s / scene.decay_s < 1.25
