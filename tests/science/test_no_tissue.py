"""Pixels without tissue, fine interference, and trials that cannot be registered."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gluflow.assays.glutamate.report.trials import digest_trial
from gluflow.assays.glutamate.simulate.raster import score_motion, spoil
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.errors import TrialError
from gluflow.frames import Frames, Layout
from gluflow.io.store import load_value, save_value
from gluflow.movie import Movie
from gluflow.registration.artefacts import corrected_as, find_margins, find_stuck
from gluflow.registration.motion import Registration
from gluflow.registration.pickup import measure_interference

SCENE = Scene(height=32, width=72, rate_hz=200, trials=1, frames=400, dendrites=2, synapses=10, photons=3)
SCENE = replace(SCENE, motion_px=2)
Y, X = np.indices((SCENE.height, SCENE.width))
FIELD = Layout(np.ones(Y.shape, bool))
OUTSIDE_ELLIPSE = np.hypot((Y - 15.5) / 16, (X - 35.5) / 36) > 1


def frames_of(movie):
    return Frames.of_movie(Movie.from_array(movie), SCENE.rate_hz)


def whole(movie):
    return frames_of(movie).read(0, len(movie))


def marked(pixels):
    mask = np.zeros(Y.shape, bool)
    mask[tuple(pixels.T)] = True
    return mask


def random_phases():
    return np.random.default_rng(0).random((SCENE.frames, 1, 1))


@pytest.mark.parametrize(
    ("where", "value"),
    [(X < 8, 32767), (OUTSIDE_ELLIPSE, 0), (Y > 28, -5), ((X == 40) & (Y > 9), 0)],
    ids=["saturated columns", "round scan", "padded lines", "part of a column"],
)
def test_pixels_without_noise_are_left_out(lab, where, value):
    (movie,), truth = lab.record(replace(SCENE, offset=500), seed=1)
    found = lab.register(np.where(where, np.int16(value), movie), SCENE.rate_hz)
    np.testing.assert_array_equal(marked(found.hot_pixels), where)
    assert score_motion(truth, found.shifts_px) < 0.25 and found.saturated_share == 0
    assert found.detector.offset[0] == pytest.approx(500, abs=0.1 * SCENE.gain)


def test_hum_is_followed_past_dead_lines_and_columns(lab):
    (clean,), _ = lab.record(replace(SCENE, offset=500, photons=2), seed=1)
    dead = (X < 6) | (Y < 2)
    movie = np.where(dead, np.int16(0), spoil(clean, "hum", 0, SCENE.rate_hz, SCENE.gain))
    cleared = corrected_as(lab.register(movie, SCENE.rate_hz), frames_of(movie)).read(0, len(movie))
    assert (cleared.values.reshape(clean.shape) - clean)[..., ~dead].std() < 1.5


@pytest.mark.parametrize(("peak", "background"), [(0.3, 0), (3, 0.001), (3000, 0), (30_000, 50)])
@pytest.mark.parametrize("n_frames", [30, 1000])
def test_counted_photons_and_saturated_tissue_are_kept(peak, background, n_frames):
    light = background + peak * np.exp(-((Y - 12) ** 2 + (X - 30) ** 2) / 8)
    counts = np.random.default_rng(0).poisson(light, (n_frames, 1, *Y.shape))
    assert not len(find_stuck(whole(np.minimum(counts, 4095).astype(np.uint16)), FIELD))


def test_noise_below_one_grey_level_leaves_no_dead_pixels():
    rng = np.random.default_rng(0)
    movie = np.rint(rng.normal(rng.uniform(10, 20, Y.shape), 0.2, (300, 1, *Y.shape)))
    assert not len(find_stuck(whole(movie.astype(np.uint16)), FIELD))


@pytest.mark.parametrize("end", [slice(None), slice(None, None, -1)], ids=["top", "bottom"])
def test_flyback_lines_are_left_out_and_reported(lab, end):
    (movie,), _ = lab.record(replace(SCENE, fault="flyback"), seed=1)
    found = lab.register(movie[:, :, end], SCENE.rate_hz)
    np.testing.assert_array_equal(marked(found.hot_pixels)[end], Y < 2)
    digest = digest_trial(found, 0, 1)
    assert (digest.lines_left_out, digest.columns_left_out) == (2, 0)


@pytest.mark.parametrize("width_px", [0.8, 1.4, 3.0])
@pytest.mark.parametrize("row", [1, 2.5, 4])
def test_a_still_dendrite_along_the_edge_is_no_margin(width_px, row):
    assert not len(find_margins(5 + 100 * np.exp(-0.5 * ((Y - row) / width_px) ** 2), FIELD))


def test_tissue_beyond_one_faulty_column_is_kept():
    image = 100 * ndimage.gaussian_filter(np.random.default_rng(0).exponential(size=Y.shape), 2)
    image[:, 9] += 100
    np.testing.assert_array_equal(marked(find_margins(image, FIELD)), X == 9)


@pytest.mark.parametrize(
    "cycles",
    [X / 7 + Y / 11, X / 2.3, np.where(Y % 2, 143 - X, X) / 5.3 + 0.37 * (Y // 2)],
    ids=["slanted", "upright", "bidirectional"],
)
def test_a_grating_is_removed_from_its_channel_and_reported(lab, tmp_path, cycles):
    (clean,), _ = lab.record(replace(SCENE, channels=2), seed=1)
    movie = clean.astype(np.float32)
    movie[:, 1] += SCENE.gain * np.sin(2 * np.pi * (cycles + random_phases()))
    save_value(tmp_path / "trial.zip", lab.register(movie, SCENE.rate_hz))
    found = load_value(tmp_path / "trial.zip", Registration)
    left = corrected_as(found, frames_of(movie)).read(0, len(movie)).values.reshape(clean.shape) - clean
    assert not left[:, 0].any() and left[:, 1].std() < 0.08 * SCENE.gain
    assert digest_trial(found, 1, 1).interference == pytest.approx(SCENE.gain / np.sqrt(2), rel=0.05)


@pytest.mark.parametrize(
    ("where", "cycles"),
    [
        (True, 0.1 * random_phases()),
        (True, np.sin(np.arange(SCENE.frames) / 10)[:, None, None]),
        (np.abs(Y - 16) < 7, random_phases()),
    ],
    ids=["trembling", "sliding", "leaping within a cell"],
)
def test_striated_tissue_is_not_interference(where, cycles):
    light = 5 + where * (100 + 50 * np.sin(2 * np.pi * (X / 6 + cycles)))
    movie = np.random.default_rng(0).poisson(light)[:, None].astype(np.uint16)
    assert not measure_interference(whole(movie), FIELD).channels.size


def test_drifting_bars_fail_with_a_reason(lab):
    t, y, x = np.ogrid[:256, :48, :96]
    bars = 1300 + 1200 * np.sin(2 * np.pi * (x / 32 + y / 64) + t * np.pi / 4)
    with pytest.raises(TrialError, match=r"drifting pattern|resemble"):
        lab.register(bars[:, None].astype(np.int16), 100)
