"""Faults of the microscope that stay put while the tissue moves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from gluflow.assays.glutamate.detection.region import measure_coupling
from gluflow.assays.glutamate.simulate.raster import spoil
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.traces.position import PositionShares
from gluflow.frames import Frames, Layout
from gluflow.movie import Movie
from gluflow.registration.artefacts import find_blanked
from gluflow.registration.pickup import clear_block, measure_pickup

SCENE = Scene(height=32, width=72, rate_hz=200, trials=2, frames=2500, dendrites=2, synapses=10, photons=2)
SCENE = replace(SCENE, motion_px=2)
SHORT = replace(SCENE, trials=1, frames=300)


def whole(movie):
    frames = Frames.of_movie(Movie.from_array(movie), SCENE.rate_hz)
    return frames.read(0, len(movie)), frames.layout


@pytest.mark.parametrize("fault", ["hum", "stripes", "blanked", "interpolated"])
def test_a_fault_hides_no_synapse_and_makes_none(lab, fault):
    figures = lab.analyse(*lab.record(replace(SCENE, fault=fault), seed=4), SCENE.rate_hz).figures
    assert figures["f1"] == 1 and figures["motion_px"] < 0.25
    silent = lab.analyse(*lab.record(replace(SCENE, fault=fault, event_hz=0), seed=4), SCENE.rate_hz)
    assert silent.figures["found"] == 0


@pytest.mark.parametrize("faults", [["hum"], ["stripes"], ["hum", "drift", "stripes"]], ids=str)
def test_pickup_is_removed_from_the_channel_that_has_it(lab, faults):
    (clean,), _ = lab.record(replace(SHORT, channels=2, offset=-300), seed=1)
    movie = clean.copy()
    for fault in faults:
        movie[:, 1:] = spoil(movie[:, 1:], fault, 0, SCENE.rate_hz, SCENE.gain)
    block, field = whole(movie)
    left = clear_block(block, measure_pickup(block, field)).values.reshape(clean.shape) - clean
    assert np.std(movie - clean, axis=(0, 2, 3))[1] > 10
    assert not left[:, 0].any() and left[:, 1].std() < 1.2


def test_hum_is_followed_past_columns_and_frames_that_were_not_sampled(lab):
    (clean,), _ = lab.record(replace(SHORT, offset=500), seed=1)
    movie = spoil(clean, "hum", 0, SCENE.rate_hz, SCENE.gain).astype(np.float32)
    movie[..., :9] = np.nan
    pickup = measure_pickup(*whole(movie))
    left = clear_block(whole(movie)[0], pickup).values.reshape(clean.shape) - clean
    assert left[..., 9:].std() < 1.2
    assert np.isfinite(clear_block(whole(np.nan * movie[:3])[0], pickup).values).all()


@pytest.mark.parametrize("changes", [{}, {"photons": 0.2}, {"photons": 30}, {"smear": 0.4}, {"event_dff": 5}])
def test_a_recording_without_pickup_is_left_alone(lab, changes):
    (movie,), _ = lab.record(replace(SHORT, **changes), seed=2)
    assert not measure_pickup(*whole(movie)).stripes.size


def test_a_cameras_uneven_changing_background_is_light_not_pickup():
    y, x = np.ogrid[:40, :64]
    cell = 400 * (np.hypot(y - 20, x - 30) < 8) * (np.arange(200) % 50 < 10)[:, None, None]
    light = 100 + x / 2 + y + 30 * np.sin(np.arange(200) / 20)[:, None, None] + cell
    movie = np.random.default_rng(0).normal(light, 3)[:, None].astype(np.uint16)
    assert not measure_pickup(*whole(movie)).stripes.size


@pytest.mark.parametrize("width_px", [1.0, 1.5, 3.0])
def test_blanked_columns_are_told_from_a_still_dendrite_that_ends(width_px):
    dendrite = np.zeros((20, 80))
    dendrite[10, 8:] = 100
    image = 5 + ndimage.gaussian_filter(dendrite, 1.15 * width_px, mode="nearest")
    assert not len(find_blanked(image))
    image[:, -5:] = 3
    assert np.unique(find_blanked(image)[:, 1]).tolist() == [75, 76, 77, 78, 79]


def test_a_faint_step_at_a_dark_edge_is_no_blanking():
    image = np.tile(np.interp(np.arange(80), [2, 3, 14, 34], [0, 4, 4, 100]), (20, 1))
    assert not len(find_blanked(image))


def test_the_noise_that_neighbours_share_is_measured():
    white = 12 * np.random.default_rng(0).standard_normal((6, 21, 4000))
    layout, whiten = Layout(np.ones((6, 20), bool)), np.full(120, 1 / 12, np.float32)

    def coupling(noise):
        return measure_coupling(layout, np.rint(noise).astype(np.int8).reshape(120, -1), whiten).toarray()

    assert not coupling(white[:, 1:]).any()
    beside = np.kron(np.eye(6), np.eye(20, k=1) + np.eye(20, k=-1))
    np.testing.assert_allclose(coupling(0.8 * white[:, 1:] + 0.6 * white[:, :-1]), 0.48 * beside, atol=0.1)


def test_the_share_of_a_trace_that_position_explains():
    rng, time_s = np.random.default_rng(0), np.arange(20_000) / 100
    shifts_px = 5 * np.column_stack([np.sin(time_s * 1.7), np.cos(time_s * 2.9)])
    step, noise = np.sign(shifts_px[:, 1] + 1), rng.standard_normal(len(time_s))
    traces = np.array([step, step / step.std() + noise, noise, 0 * noise]) + 7
    traces[:, 500:900] = np.nan
    shares = PositionShares(shifts_px, 100, len(traces))
    for frames in (slice(0, 777), slice(777, None)):
        shares.add(frames, traces[:, frames])
    np.testing.assert_allclose(shares.result(), [1, 0.5, 0, 0], atol=0.03)
