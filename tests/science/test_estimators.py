"""The model's estimators, each on made-up values whose answer is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, signal

from gluflow.assays.glutamate.detection.shapes import evaluate, shape_slopes, supported
from gluflow.assays.glutamate.report.fit import smallest_found
from gluflow.assays.glutamate.traces.background import fit_background, supported_widths
from gluflow.assays.glutamate.traces.denoise import THRESHOLD_SD, decay_from, deconvolve, expected_spikes
from gluflow.assays.glutamate.traces.drift import solve_bounded
from gluflow.assays.glutamate.traces.nuisance import TILE_PX, from_tiles
from gluflow.frames import Layout
from gluflow.timecourses.indicator import fit_decay, fit_rise

seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=12)
NOTHING_ABSORBED = np.zeros(3)


def decaying(releases, decay_bins):
    return signal.lfilter([1], [1, -np.exp(-1 / decay_bins)], releases)


def with_noise(curves, rng):
    traces = curves + rng.normal(size=curves.shape)
    return (traces - traces.mean(axis=1, keepdims=True)).astype("f4")


@few
@given(seeds, st.floats(2, 10), st.floats(6, 30))
def test_clustered_release_does_not_lengthen_the_decay(seed, decay_bins, size_sd):
    rng, in_block = np.random.default_rng(seed), np.arange(3000) % 400 < 130
    for rate in (0.03, 0.09 * in_block):
        traces = with_noise(decaying(size_sd * rng.poisson(rate, (12, 3000)), decay_bins), rng)
        assert fit_decay(traces, NOTHING_ABSORBED) == pytest.approx(decay_bins, rel=0.15)


@pytest.mark.parametrize("decay_bins", [0.1, 300])
def test_a_decay_beyond_what_the_bins_can_show_is_no_estimate(decay_bins):
    rng = np.random.default_rng(0)
    traces = with_noise(decaying(50 * rng.poisson(0.005, (12, 6000)), decay_bins), rng)
    assert fit_decay(traces, NOTHING_ABSORBED) is None


@few
@given(seeds, st.floats(6, 12), st.sampled_from([0, 0.15, 0.3]))
def test_a_rise_is_measured_and_told_from_none(seed, decay_bins, share):
    rng, fine = np.random.default_rng(seed), 4  # releases fall anywhere within a bin
    releases = 15 * rng.poisson(0.02 / fine, (20, 4000 * fine))
    curves = decaying(releases, fine * decay_bins)
    if share:
        curves -= decaying(releases, fine * decay_bins * share / (1 + share))
    traces = with_noise(curves.reshape(20, -1, fine).mean(axis=2), rng)
    assert fit_rise(traces, decay_bins) == pytest.approx(share * decay_bins, rel=0.35)


def deconvolved(releases, decay_bins, rng):
    """Return the thresholded and the expected spikes of these releases in unit noise."""
    traces = (decaying(releases, decay_bins) + rng.normal(size=releases.shape)).astype("f4")
    precision, gamma = np.ones_like(traces), float(np.exp(-1 / decay_bins))
    first = deconvolve(traces, precision, gamma, THRESHOLD_SD, 1.0)
    return first, expected_spikes(traces, precision, gamma, first)


@few
@given(seeds, st.floats(2, 12), st.floats(3, 5))
def test_expected_spikes_are_closer_to_the_truth_than_thresholded_ones(seed, decay_bins, size_sd):
    rng, gamma = np.random.default_rng(seed), float(np.exp(-1 / decay_bins))
    sizes = rng.gamma(9, size_sd * np.sqrt(1 - gamma**2) / 9, (6, 4000))
    releases = sizes * (rng.random(sizes.shape) < 0.1 / decay_bins)
    thresholded, expected = (
        np.mean((decay_from(spikes, gamma) - decaying(releases, decay_bins)) ** 2)
        for spikes in deconvolved(releases, decay_bins, rng)
    )
    assert expected < thresholded


@few
@given(seeds, st.floats(1, 12))
def test_expected_spikes_are_exact_far_above_the_noise(seed, decay_bins):
    rng = np.random.default_rng(seed)
    releases = rng.uniform(200, 600, (3, 1000)) * (rng.random((3, 1000)) < 0.02)
    np.testing.assert_allclose(deconvolved(releases, decay_bins, rng)[1], releases, atol=6)


@given(seeds, st.floats(0.01, 3))
def test_bounding_the_last_coefficient_solves_the_constrained_fit(seed, limit):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(30, 4)) + 1, 5 * rng.normal(size=30)
    free, limits = np.linalg.lstsq(design, target)[0], np.r_[np.full(3, np.inf), limit]
    expected = optimize.lsq_linear(design, target, (-limits, limits), method="bvls").x
    normal = design.T @ design
    np.testing.assert_allclose(
        solve_bounded(normal[None], [normal @ free], limits[-1:], 0)[0], expected, atol=1e-5
    )


@given(seeds, st.floats(1, 3))
def test_a_footprint_keeps_a_clear_lobe_and_none_of_the_noise(seed, width_px):
    noise, (y, x) = np.random.default_rng(seed).normal(size=(8, 31, 31)), np.ogrid[:31, :31]
    lobe = 20 * np.exp(-((y - 12) ** 2 + (x - 18) ** 2) / (2 * width_px**2))
    assert np.std(supported(noise, np.ones(8), width_px)) < 0.1
    error = supported(lobe + noise, np.ones(8), width_px) - lobe
    assert np.std(error) < 0.5  # keeping everything leaves 1, and keeping nothing more


def background_of(excess):
    cells, values = Layout(np.ones(excess.shape[1:], bool)), excess.reshape(len(excess), -1).astype("f4")
    known = (values, np.ones_like(values), np.ones(cells.n_pixels, "f4"), cells)
    widths_tiles = supported_widths(*known)
    return fit_background(*known, widths_tiles), widths_tiles


@few
@given(seeds)
def test_a_wide_background_is_recovered_below_the_noise_of_a_tile(seed):
    rng, (y, x) = np.random.default_rng(seed), np.ogrid[:12, :16]
    patches = [
        np.exp(-((y - row) ** 2 + (x - column) ** 2) / 18) for row, column in rng.uniform(1, 11, (5, 2))
    ]
    background = np.tensordot(decaying(rng.normal(size=(5, 300)), 8).T, patches, 1)
    fitted, _ = background_of(background + rng.normal(size=background.shape))
    assert np.std(fitted - background) < 0.5 < 0.5 * np.std(background)


@few
@given(seeds)
def test_release_within_one_tile_is_no_background(seed):
    rng = np.random.default_rng(seed)
    excess = rng.normal(size=(300, 12, 16))
    excess[:, 5, 7] += decaying(10 * rng.poisson(0.05, 300), 3)
    fitted, widths_tiles = background_of(excess)
    assert not widths_tiles and not fitted.any()


@given(seeds, st.integers(1, 6), st.integers(1, 6))
def test_tiles_interpolate_a_plane_exactly_and_hold_it_at_the_rim(seed, rows, columns):
    slopes = np.random.default_rng(seed).normal(size=2)
    centres_px = TILE_PX * np.argwhere(np.ones((rows, columns))) + (TILE_PX - 1) / 2
    pixels_px = np.argwhere(np.ones((TILE_PX * rows, TILE_PX * columns)))
    expected = 3 + np.clip(pixels_px, centres_px[0], centres_px[-1]) @ slopes
    np.testing.assert_allclose(
        from_tiles(pixels_px, (rows, columns)) @ (3 + centres_px @ slopes), expected, atol=1e-4
    )


@given(seeds, st.integers(0, 5))
def test_the_smallest_found_size_is_where_the_missed_ones_end(seed, first):
    steps = np.geomspace(0.1, 3.2, 6)
    sizes = np.random.default_rng(seed).permutation(np.repeat(steps, 3))
    found = sizes >= steps[first]
    assert smallest_found(sizes, found) == steps[first]
    found[np.random.default_rng(seed).integers(len(found))] ^= True  # one fluke changes nothing
    assert smallest_found(sizes, found) == steps[first]
    assert np.isnan(smallest_found(sizes, np.zeros_like(found)))


@given(st.integers(0, 2**16))
def test_shape_slopes_are_the_derivatives_of_a_footprint(seed):
    rng = np.random.default_rng(seed)
    shapes, points_px = rng.normal(0, 0.4, (3, 5)), rng.normal(0, 2, (3, 20, 2))
    nudges = 1e-6 * np.eye(5)
    ahead, behind = (evaluate(shapes[:, None] + step, points_px[:, None]) for step in (nudges, -nudges))
    np.testing.assert_allclose(shape_slopes(shapes, points_px), (ahead - behind) / 2e-6, atol=1e-6)
