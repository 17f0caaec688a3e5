import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, signal

from gluflow.assays.glutamate.detection.archive import Archive, Segment
from gluflow.assays.glutamate.detection.choose import accept_above
from gluflow.assays.glutamate.detection.null import Null
from gluflow.assays.glutamate.detection.region import Region
from gluflow.assays.glutamate.detection.search import Probes
from gluflow.assays.glutamate.traces import drift
from gluflow.assays.glutamate.traces.denoise import decay_from, deconvolve
from gluflow.frames import Layout
from gluflow.parallel import ordered_map, spans
from gluflow.registration.filters import Pooling, smooth_adaptively, smooth_path
from gluflow.timecourses.indicator import fit_decay, matched_taps

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.floats(0.3, 0.97), st.floats(0, 3))
def test_deconvolution_solves_its_penalised_least_squares_exactly(seed, gamma, threshold):
    rng = np.random.default_rng(seed)
    trace = signal.lfilter([1], [1, -gamma], 5 * (rng.random(40) < 0.1)) + rng.normal(size=40)
    precision = rng.uniform(0.3, 2, 40)
    design = np.sqrt(precision)[:, None] * linalg.toeplitz(gamma ** np.arange(40), np.zeros(40))
    penalty = threshold * np.sqrt(precision.mean() / (1 - gamma**2))
    target = np.sqrt(precision) * trace - penalty * np.linalg.solve(design.T, np.ones(40))
    jumps = deconvolve(trace[None].astype("f4"), precision[None].astype("f4"), gamma, threshold, 0.0)
    np.testing.assert_allclose(jumps[0], optimize.nnls(design, target)[0], atol=2e-3)
    np.testing.assert_allclose(
        decay_from(jumps, gamma)[0], signal.lfilter([1], [1, -gamma], jumps[0]), atol=1e-3
    )


@given(seeds, st.integers(1, 6), st.integers(1, 4))
def test_pooling_equals_sums_over_blocks(seed, side, bin_frames):
    rng = np.random.default_rng(seed)
    layout = Layout(rng.random((3 * side, 4 * side)) < 0.7)
    values = rng.normal(size=(2 * bin_frames, layout.n_pixels)).astype("f4")
    pooling = Pooling(layout, side)
    expected = layout.image(values, 0).reshape(2, bin_frames, 3, side, 4, side).sum(axis=(1, 3, 5))
    np.testing.assert_allclose(pooling.cells.image(pooling(values, bin_frames), 0), expected, atol=1e-4)


@given(st.integers(1, 500), st.integers(1, 60), st.integers(1, 9))
def test_spans_cover_everything_once_and_start_at_multiples(total, most, multiple):
    parts = list(ordered_map(lambda span: list(range(total))[span], spans(total, most, multiple), threads=2))
    assert [index for part in parts for index in part] == list(range(total))
    assert all(part[0] % multiple == 0 and len(part) <= max(most, multiple) for part in parts)


@given(seeds, st.floats(0.1, 8))
def test_smoothing_keeps_a_parabola(seed, scale_frames):
    path = np.polyval(np.random.default_rng(seed).normal(size=3), np.linspace(-1, 1, 50))
    np.testing.assert_allclose(smooth_path(path, np.ones(50), scale_frames), path, atol=1e-6)


def test_adaptive_smoothing_calms_rest_and_keeps_a_jerk():
    path = 4 / (1 + np.exp(np.clip(1000 - np.arange(2000), -50, 50)))
    smoothed, _ = smooth_adaptively(path + np.random.default_rng(0).normal(0, 0.2, 2000), np.ones(2000), 0.04)
    assert np.std((smoothed - path)[:800]) < 0.06
    assert np.abs(smoothed - path)[990:1010].max() < 0.5


def test_a_long_path_is_smoothed_in_parts_without_a_seam():
    path = 3 * np.sin(np.arange(120_000) / 40)
    noisy = path + np.random.default_rng(0).normal(0, 0.2, len(path))
    errors = smooth_adaptively(noisy, np.ones(len(path)), 0.04)[0] - path
    assert np.abs(errors[1000:-1000]).max() < 0.15


@pytest.mark.parametrize("merged", [1, 3])
def test_a_decay_is_measured_in_traces_that_have_lost_their_baseline(merged):
    rng, basis = np.random.default_rng(0), drift.hat_basis(150, 400)
    release = signal.lfilter([1], [1, -np.exp(-1 / 120)], rng.poisson(0.004, (40, 90_000)))
    traces = release.reshape(-1, 150, 10).mean(axis=2) + rng.normal(size=(2400, 150))
    flat = drift.remove_fit(traces.T, basis, np.ones(150)).T.reshape(40, -1, merged).sum(axis=2) / merged**0.5
    segment = Segment(150, None, drift.absorbed_covariance(basis, np.ones(150), 1024))
    absorbed = Archive(None, [segment], None, None, merged).absorbed()
    corrected_s, plain_s = (fit_decay(flat, known) * merged / 100 for known in (absorbed, 0 * absorbed))
    assert corrected_s == pytest.approx(0.12, rel=0.08)
    assert plain_s < 0.1


@pytest.mark.parametrize("photons", [1.0, 50.0])
def test_scores_of_pure_shot_noise_are_standard_normal(photons):
    counts = np.random.default_rng(0).poisson(photons, (64 * 64, 1500))
    values = np.rint(8 * (counts - photons) / np.sqrt(photons)).astype(np.int8)
    everywhere, ones = np.ones((64, 64), bool), np.ones(64 * 64)
    region = Region.of(Layout(everywhere), np.zeros(2), everywhere, values, ones, 0 * ones)
    scores = Probes(region, everywhere, 1.3).score(Null(matched_taps(0.03, 0, 80))).up
    assert abs(scores.mean()) < 0.25
    assert scores.std() == pytest.approx(1, abs=0.12)


def test_the_threshold_falls_with_true_sources_and_rises_with_the_area():
    alone = accept_above(np.zeros(0), 3000, 1.4, 0.02)
    assert 4.4 < alone < 4.9
    assert accept_above(np.full(50, 9.0), 3000, 1.4, 0.02) < alone - 0.7
    assert accept_above(np.zeros(0), 300_000, 1.4, 0.02) > alone + 0.7
