"""Splitting least-squares traces into a baseline, releases and noise."""

from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.traces import drift
from gluflow.assays.glutamate.traces.deconvolve import decay_from, deconvolve
from gluflow.assays.glutamate.traces.posterior import expected_jumps

BASELINE_ROUNDS, BINS_PER_DECAY = 5, 2.0
# With this threshold, small releases that are missed about balance the noise that is taken for release.
THRESHOLD_SD = 2.9
# The baseline's expected change from one knot to the next, and with one SD of a shared course, over F0.
KNOT_SD, COURSE_SD = 0.05, 0.1


class Basis(NamedTuple):
    """What a baseline is made of."""

    slow: np.ndarray  # (frames, knots) piecewise linear functions, times the brightness
    courses: np.ndarray  # (frames, courses) shared patterns; the last is the quick part of the brightness


class Denoised(NamedTuple):
    """All (sources, frames)."""

    baseline: np.ndarray
    curves: np.ndarray
    jumps: np.ndarray
    precision: np.ndarray  # as measured


def denoise(
    amplitudes: np.ndarray, precision: np.ndarray, basis: Basis, resting: np.ndarray, gamma: float
) -> Denoised:
    """Fit baselines, and releases that rise at once and decay exponentially.

    Parameters
    ----------
    amplitudes : (sources, frames) ndarray
        Least-squares traces, in counts.
    precision : (sources, frames) ndarray
        One over their expected noise variance, 0 where a value is missing.
    basis : Basis
        The functions of which a baseline is made.
    resting : (sources,) ndarray
        Each source's mean light, in counts, which says how far its baseline can be expected to move.
    gamma : float
        The share of a transient that is left after one frame.
    """
    precision = precision / _excess_noise(amplitudes, precision, gamma)[:, None]
    baseline = _fit_baselines(amplitudes, precision, basis, resting, gamma)
    changes = amplitudes - baseline
    jumps = expected_jumps(
        changes, precision, gamma, deconvolve(changes, precision, gamma, THRESHOLD_SD, 1.0)
    )
    return Denoised(baseline, decay_from(jumps, gamma), jumps, precision)


def _fit_baselines(
    amplitudes: np.ndarray, precision: np.ndarray, basis: Basis, resting: np.ndarray, gamma: float
) -> np.ndarray:
    """Fit baselines and releases in turn, each baseline to the moments in which its source rests.

    The first fit runs through the releases, and the later ones sink to the resting level. From below they
    would never rise, because small releases can fill any gap.
    """
    step = max(1, int(-1 / np.log(gamma) / BINS_PER_DECAY))
    starts, functions = np.arange(0, amplitudes.shape[1], step), np.hstack(basis).astype(np.float32)
    weights = np.add.reduceat(precision, starts, axis=1)
    levels = np.add.reduceat(amplitudes * precision, starts, axis=1) / np.maximum(weights, np.float32(1e-30))
    design = np.add.reduceat(functions, starts) / np.diff(starts, append=len(functions))[:, None].astype("f4")
    scale = np.maximum(resting, 1 / np.sqrt(np.maximum(weights.mean(axis=1), 1e-30)))
    priors, curves = _prior(basis) / scale[:, None, None] ** 2, np.zeros_like(levels)
    for number in range(BASELINE_ROUNDS + 1):
        at_rest = weights / (1 + 2 * weights * curves**2)
        grams = drift.steadied(drift.grams(at_rest.T, design), 1e-6) + priors
        pulls = ((at_rest * (levels - curves)) @ design).astype(float)
        coefficients = np.linalg.solve(grams, pulls[..., None])[..., 0]
        coefficients = drift.bound_last(coefficients, grams, resting).astype(np.float32)
        if number < BASELINE_ROUNDS:
            jumps = deconvolve(levels - coefficients @ design.T, weights, gamma**step, THRESHOLD_SD, 1.0)
            curves = decay_from(jumps, gamma**step)
    return coefficients @ functions.T


def _prior(basis: Basis) -> np.ndarray:
    """Return the precision of the coefficients of a source whose F0 is one."""
    n_knots, n_courses = basis.slow.shape[1], basis.courses.shape[1]
    prior = np.diag(np.r_[np.zeros(n_knots), np.full(n_courses - 1, COURSE_SD**-2), 1.0])
    steps = np.diff(np.eye(n_knots), axis=0)
    prior[:n_knots, :n_knots] = steps.T @ steps / KNOT_SD**2
    return prior


def _excess_noise(amplitudes: np.ndarray, precision: np.ndarray, gamma: float) -> np.ndarray:
    """Return each trace's noise variance over what `precision` says, from its steps with releases clipped."""
    both = precision[:, 1:] * precision[:, :-1]
    weight = both / np.maximum(precision[:, :-1] + np.float32(gamma**2) * precision[:, 1:], np.float32(1e-30))
    steps, count = amplitudes[:, 1:] - np.float32(gamma) * amplitudes[:, :-1], np.sum(weight > 0, axis=1)
    # Under the mean image a resting trace lies below zero, and so do its steps.
    usual = np.median(steps[:, :: 1 + steps.shape[1] // 1000], axis=1, keepdims=True) if steps.size else 0
    squares, excess = (steps - usual) ** 2 * weight, np.full(len(amplitudes), np.inf, np.float32)
    for _ in range(5):
        clipped = np.minimum(squares, 10 * excess[:, None]).sum(axis=1)
        excess = (clipped / np.maximum(count, 1)).astype(np.float32)
    return np.where((count >= 10) & (excess > 0), excess, np.float32(1))
