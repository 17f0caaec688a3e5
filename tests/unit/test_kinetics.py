import numpy as np
import pytest
from scipy.optimize import curve_fit

from gluflow.timecourses import baselines, kinetics


def test_crossings_are_interpolated_and_chosen_by_distance():
    y = np.array([0, 2, 0, 4, 8, 4, 0, 2, 0.0])
    assert kinetics.rise_before(y, 1, 4) == 2.25
    assert kinetics.rise_before(y, 1, 4, farthest=True) == 0.5
    assert kinetics.fall_after(y, 1, 4) == 5.75
    assert kinetics.fall_after(y, 1, 4, farthest=True) == 7.5
    assert kinetics.fall_after(y, 4, 4) == 5
    assert np.isnan(kinetics.fall_after(y, -1, 4))


@pytest.mark.parametrize("seed", range(12))
def test_exponential_fit_is_the_least_squares_one(seed):
    rng = np.random.default_rng(seed)
    x = np.arange(rng.integers(20, 3000))
    scale, rate = 10 ** rng.uniform(-3, 7), rng.choice([-20, -5, -1, 2]) / len(x)
    y = scale * (np.exp(rate * x) + 3 + rng.normal(0, 0.01, len(x)))
    best, _ = curve_fit(lambda x, a, b, c: a * np.exp(b * x) + c, x, y / scale, (1, rate, 3))
    fit = kinetics.fit_exponential(y)
    np.testing.assert_allclose([fit.amplitudes[0] / scale, fit.rates[0], fit.offset / scale], best, rtol=1e-3)
    assert np.isnan(fit.tau) == (rate > 0)


def test_double_exponential_bridges_a_gap():
    x = np.arange(600)
    y = 30 * np.exp(-x / 25) + 100 * np.exp(-x / 400) + 500
    np.testing.assert_allclose(kinetics.fit_double_exponential(y).rates, [-1 / 25, -1 / 400], rtol=1e-4)
    use = (x < 100) | (x > 500)
    found = baselines.exponential_baseline(y + 50 * ~use, use, double=True, offset=True)
    np.testing.assert_allclose(found, y, rtol=1e-4)


def test_baselines_of_degenerate_traces():
    assert np.isnan(kinetics.fit_exponential(np.ones(9)).tau)
    np.testing.assert_allclose(baselines.exponential_baseline(np.full(9, 2.0)), 2)
    np.testing.assert_allclose(baselines.exponential_baseline(np.zeros(9), double=True), 0)
    np.testing.assert_allclose(baselines.polynomial_baseline(np.array([1, np.nan, 3]), 2), [1, 2, 3])


def test_a_baseline_that_touches_zero_is_flagged():
    ratio, unusable = baselines.delta_f_over_f(np.full((2, 2), 3.0), np.array([[2, 1], [1, 0]]))
    np.testing.assert_array_equal(ratio, [[0.5, np.nan], [2, np.nan]])
    assert unusable.tolist() == [False, True]


def test_noise_and_moving_mean():
    y = np.sin(np.arange(9000) / 50) + np.random.default_rng(0).normal(0, 0.1, 9000)
    assert baselines.noise_sd(y) == pytest.approx(0.1, rel=0.05)
    np.testing.assert_allclose(baselines.moving_mean(np.arange(5.0), 4), [0.5, 1, 1.5, 2.5, 3])
