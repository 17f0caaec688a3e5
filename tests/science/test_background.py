"""Light that changes without being release: neuropil, fading, flicker and lost focus."""

from dataclasses import replace

import numpy as np
import pytest

from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.frames import Frames
from gluflow.io.giant.imaging_path import measure_levels
from gluflow.movie import Movie
from gluflow.registration.pickup import measure_pickup

SCENE = Scene(height=40, width=72, rate_hz=100, trials=2, frames=1000, dendrites=2, synapses=10, photons=10)
SCENE = replace(SCENE, motion_px=1.5, decay_s=0.04, spacing_px=4)
NEUROPIL = replace(SCENE, glow=0.5, neuropil_dff=0.15)
FADING = replace(SCENE, fading=0.35, fading_s=0.7, trials=4, frames=500)
FLICKER = replace(SCENE, flicker=0.08)
SCENES = {"neuropil": NEUROPIL, "fading": FADING, "flicker": FLICKER}


@pytest.mark.parametrize("name", SCENES)
def test_synapses_are_recovered_under_changing_light(lab, name):
    result = lab.study(SCENES[name])
    assert result.figures["f1"] >= 0.94
    assert result.figures["amplitude"] == pytest.approx(1, abs=0.1)
    assert result.figures["recovered"] > 0.8
    assert result.sources.indicator.width_px == pytest.approx(np.median(result.truth.widths_px), rel=0.15)
    assert 0.8 < result.sources.indicator.decay_s / SCENE.decay_s < 1.25


@pytest.mark.parametrize("name", SCENES)
def test_changing_light_alone_makes_no_source(lab, name):
    assert lab.study(replace(SCENES[name], event_hz=0)).figures["found"] == 0


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_movement_in_depth_alone_makes_no_source(lab, seed):
    scene = replace(SCENE, event_hz=0, depth_px=1.2, photons=20, trials=1)
    assert lab.study(scene, seed).figures["found"] == 0


def test_twenty_frames_of_photomultiplier_noise_make_no_source(lab):
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:128, :128]
    photons = rng.poisson(2.5 * np.exp(np.sin(y / 5 + np.cos(x / 9)) * np.cos(x / 6)), (20, 1, 128, 128))
    movie = rng.gamma(2 * photons, 150).astype(np.uint16)
    assert not len(lab.analyse([movie], None, 10).sources.peaks_px)


def test_thin_dim_dendrites_lose_no_dff_to_a_low_baseline(lab):
    result = lab.study(replace(SCENE, shaft=0.2, photons=2, depth_px=1.0))
    df_ls, denoised, _, f0 = result.traces
    levels = measure_levels(df_ls, denoised, f0, np.flatnonzero(result.excluded == 0))
    assert result.figures["f1"] >= 0.8
    assert np.all(f0 > levels.least_baseline[..., None])


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_glow_of_a_bright_moving_scene_is_light_not_pickup(lab, seed):
    (movie,), _ = lab.record(replace(SCENE, photons=60, glow=0.3, motion_px=3, trials=1, frames=300), seed)
    frames = Frames.of_movie(Movie.from_array(movie), SCENE.rate_hz)
    assert not measure_pickup(frames.read(0, len(movie)), frames.layout).stripes.size
