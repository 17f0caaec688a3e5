"""Denoising: from least-squares traces to a baseline and the releases on it."""

from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.traces import drift
from gluflow.compiled import kernel, part

BASELINE_ROUNDS, BINS_PER_DECAY = 5, 2.0
# With this threshold, small releases that are missed about balance the noise that is taken for release.
THRESHOLD_SD = 2.9
# The baseline's expected change from one knot to the next, and with one SD of a shared course, over F0.
KNOT_SD, COURSE_SD = 0.05, 0.1

N_SIZES, SMALLEST_SD = 4, 2.5  # classes of release, from this many SD of the noise up to the largest
SIZE_CV = 0.35  # within a class
ROUNDS, DAMPING = 3, 0.65
IGNORED_SD = 0.5  # frames with less evidence than this release nothing
LEAST_SPIKE_SD = 0.02


# Splitting least-squares traces into a baseline, releases and noise.


class Basis(NamedTuple):
    """What a baseline is made of."""

    slow: np.ndarray  # (frames, knots) piecewise linear functions, times the brightness
    courses: np.ndarray  # (frames, courses) shared patterns; the last is the quick part of the brightness


class Denoised(NamedTuple):
    """All (sources, frames)."""

    baseline: np.ndarray
    curves: np.ndarray
    spikes: np.ndarray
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
    thresholded = deconvolve(changes, precision, gamma, THRESHOLD_SD, 1.0)
    spikes = expected_spikes(changes, precision, gamma, thresholded)
    return Denoised(baseline, decay_from(spikes, gamma), spikes, precision)


def _fit_baselines(
    amplitudes: np.ndarray, precision: np.ndarray, basis: Basis, resting: np.ndarray, gamma: float
) -> np.ndarray:
    """Fit baselines and releases in turn, each baseline to the moments in which its source rests.

    The first fit runs through the releases, and the later ones sink to the resting level. From below they
    would never rise, because small releases can fill any gap.
    """
    step = max(1, int(-1 / np.log(gamma) / BINS_PER_DECAY))
    starts = np.arange(0, amplitudes.shape[1], step)
    functions = np.hstack(basis).astype(np.float32)
    weights = np.add.reduceat(precision, starts, axis=1)
    levels = np.add.reduceat(amplitudes * precision, starts, axis=1) / np.maximum(weights, np.float32(1e-30))
    bin_lengths = np.diff(starts, append=len(functions)).astype(np.float32)
    design = np.add.reduceat(functions, starts) / bin_lengths[:, None]

    noise_sd = 1 / np.sqrt(np.maximum(weights.mean(axis=1), 1e-30))
    priors = _prior(basis) / np.maximum(resting, noise_sd)[:, None, None] ** 2
    curves = np.zeros_like(levels)
    for number in range(BASELINE_ROUNDS + 1):
        at_rest = weights / (1 + 2 * weights * curves**2)
        grams = drift.steadied(drift.grams(at_rest.T, design), 1e-6) + priors
        pulls = ((at_rest * (levels - curves)) @ design).astype(float)
        coefficients = np.linalg.solve(grams, pulls[..., None])[..., 0]
        coefficients = drift.bound_last(coefficients, grams, resting).astype(np.float32)
        if number < BASELINE_ROUNDS:
            spikes = deconvolve(levels - coefficients @ design.T, weights, gamma**step, THRESHOLD_SD, 1.0)
            curves = decay_from(spikes, gamma**step)
    return coefficients @ functions.T


def _prior(basis: Basis) -> np.ndarray:
    """Return the precision of the coefficients of a source whose F0 is one."""
    n_knots = basis.slow.shape[1]
    n_courses = basis.courses.shape[1]
    prior = np.diag(np.r_[np.zeros(n_knots), np.full(n_courses - 1, COURSE_SD**-2), 1.0])
    steps = np.diff(np.eye(n_knots), axis=0)
    prior[:n_knots, :n_knots] = steps.T @ steps / KNOT_SD**2
    return prior


def _excess_noise(amplitudes: np.ndarray, precision: np.ndarray, gamma: float) -> np.ndarray:
    """Return each trace's noise variance over what `precision` says, from its steps with releases clipped."""
    both = precision[:, 1:] * precision[:, :-1]
    weight = both / np.maximum(precision[:, :-1] + np.float32(gamma**2) * precision[:, 1:], np.float32(1e-30))
    steps = amplitudes[:, 1:] - np.float32(gamma) * amplitudes[:, :-1]
    count = np.sum(weight > 0, axis=1)
    # Under the mean image a resting trace lies below zero, and so do its steps.
    usual = np.median(steps[:, :: 1 + steps.shape[1] // 1000], axis=1, keepdims=True) if steps.size else 0
    squares = (steps - usual) ** 2 * weight
    excess = np.full(len(amplitudes), np.inf, np.float32)
    for _ in range(5):
        clipped = np.minimum(squares, 10 * excess[:, None]).sum(axis=1)
        excess = (clipped / np.maximum(count, 1)).astype(np.float32)
    return np.where((count >= 10) & (excess > 0), excess, np.float32(1))


# Non-negative deconvolution by pooling (OASIS: Friedrich, Zhou and Paninski 2017), with weights.


@kernel
def deconvolve(
    traces: np.ndarray, precision: np.ndarray, gamma: float, threshold: float, refit: float
) -> np.ndarray:
    """Return the spikes of the best fit to (traces, frames) that only jumps up and decays by `gamma` a frame.

    `precision` is one over each value's noise variance, 0 where it is missing. A lone spike is kept if it
    exceeds `threshold` standard deviations. That penalty shrinks the spikes; `refit` is the share given back.
    """
    n = traces.shape[1]
    spikes = np.zeros(traces.shape, np.float32)
    starts = np.empty(n + 1, np.int64)
    pools = np.empty((n, 5))  # fit, penalty, weight, decay over the pool, height
    for k in range(len(traces)):
        typical = 0.0
        for t in range(n):
            typical += precision[k, t] / n
        if typical <= 0:
            continue
        penalty = threshold * (1 - gamma) * np.sqrt(typical / (1 - gamma**2))
        count = 0
        for t in range(n):
            weight = precision[k, t] + 1e-6 * typical
            fit = precision[k, t] * traces[k, t] * 1.0
            cost = penalty
            fall = gamma
            start = t
            cost += penalty * gamma / (1 - gamma) if t == n - 1 else 0.0
            while count and fit - cost < weight * pools[count - 1, 3] * pools[count - 1, 4]:
                count -= 1
                decay, start = pools[count, 3], starts[count]
                fit = pools[count, 0] + decay * fit
                cost = pools[count, 1] + decay * cost
                weight = pools[count, 2] + decay * decay * weight
                fall = decay * fall
            # Too small a number to matter would only slow the arithmetic down.
            fall = fall if fall > 1e-12 else 0.0
            for column, value in enumerate((fit, cost, weight, fall, (fit - cost) / weight)):
                pools[count, column] = value
            starts[count] = start
            count += 1
        level = 0.0
        for pool in range(count):
            if pools[pool, 4] > 0:
                height = max(level, pools[pool, 4] + refit * pools[pool, 1] / pools[pool, 2])
                spikes[k, starts[pool]] = height - level
                level = height
            level *= pools[pool, 3]
    return spikes


@kernel
def decay_from(spikes: np.ndarray, gamma: float) -> np.ndarray:
    """Return the (traces, frames) curves that these spikes make."""
    curves = np.empty_like(spikes)
    for k in range(len(spikes)):
        level = 0.0
        for t in range(spikes.shape[1]):
            level = (level * gamma if level > 1e-20 else 0.0) + spikes[k, t]
            curves[k, t] = level
    return curves


# The expected release in every frame, given the whole trace and how often its source releases how much.
#
# A threshold must call every doubtful bump either a release or noise. The expectation weighs it by its odds,
# and so lies closer to the truth. It is found by expectation propagation (Minka 2001) around a Kalman
# smoother.


def expected_spikes(traces: np.ndarray, precision: np.ndarray, gamma: float, first: np.ndarray) -> np.ndarray:
    """Return the expected spikes of traces that only jump up, and decay by `gamma` per frame.

    Parameters
    ----------
    traces : (traces, frames) ndarray
        Without their baselines.
    precision : (traces, frames) ndarray
        One over each value's noise variance, 0 where it is missing.
    gamma : float
        The share of a transient that is left after one frame.
    first : (traces, frames) ndarray
        A first guess at the spikes, from which their sizes and rates are learnt.
    """
    scales = np.sqrt(np.maximum(precision.mean(axis=1), 1e-30) / (1 - gamma**2))
    scales = scales.astype(np.float32)[:, None]
    found = first * scales
    largest = np.maximum(found.max(axis=1, initial=0), 3 * SMALLEST_SD)
    sizes = np.geomspace(SMALLEST_SD, 0.8 * largest.astype(float), N_SIZES).T.copy()
    sources, frames = np.nonzero(found > 0)
    borders = np.sqrt(sizes[:, 1:] * sizes[:, :-1])
    classes = np.sum(found[sources, frames, None] > borders[sources], axis=1)
    counts = np.bincount(N_SIZES * sources + classes, minlength=sizes.size).reshape(sizes.shape)
    rates = (counts + 0.1) / (traces.shape[1] + 1)
    spikes = np.zeros(traces.shape, np.float32)
    for k, scale in enumerate(scales):
        _propagate(traces[k] * scale, precision[k] / scale**2, gamma, sizes[k], rates[k], spikes[k])
    return np.where(spikes > LEAST_SPIKE_SD, spikes / scales, 0)


@kernel
def _propagate(
    trace: np.ndarray,
    precision: np.ndarray,
    gamma: float,
    sizes: np.ndarray,
    rates: np.ndarray,
    out: np.ndarray,
) -> None:
    n = len(trace)
    # The normal distribution that stands in for each frame's spike.
    means = np.full(n, np.sum(rates * sizes))
    variances = np.full(n, np.sum(rates * sizes**2))
    later = np.empty((n, 2))
    classes = np.empty((N_SIZES, 3))
    counts = np.empty(N_SIZES)
    for _ in range(ROUNDS):
        information = pull = 0.0
        for t in range(n - 1, -1, -1):
            information = information + precision[t]
            pull = pull + precision[t] * trace[t]
            later[t, 0], later[t, 1] = information, pull
            passed = gamma / (1 + information * variances[t])
            pull = passed * (pull - information * means[t])
            information = passed * gamma * information
        level, doubt, quiet = 0.0, 1.0, max(1 - rates.sum(), 0.05)
        counts[:] = 0.1
        for t in range(n):
            level, doubt = gamma * level, gamma * gamma * doubt
            passed = 1 / (1 + later[t, 0] * doubt)
            information = later[t, 0] * passed
            pull = (later[t, 1] - later[t, 0] * level) * passed
            mean = variance = 0.0
            if pull > 0 and pull * pull > IGNORED_SD**2 * information:
                mean, variance = _moments(information, pull, sizes, rates, quiet, classes, counts)
            out[t] = mean
            # Matching the variance too would make the rounds swing where a decay spans many frames.
            means[t] += DAMPING * (mean - variance * (pull - information * mean) - means[t])
            variances[t] += DAMPING * (variance - variances[t])
            level, doubt = level + means[t], doubt + variances[t]
            passed = 1 / (1 + doubt * precision[t])
            level = (level + doubt * precision[t] * trace[t]) * passed
            doubt = doubt * passed
        rates[:] = counts / (n + 1)


@part
def _moments(
    information: float,
    pull: float,
    sizes: np.ndarray,
    rates: np.ndarray,
    quiet: float,
    classes: np.ndarray,
    counts: np.ndarray,
) -> tuple[float, float]:
    """Return the mean and variance of one spike given its evidence, and add each class's odds to `counts`."""
    best = 0.0
    for j in range(N_SIZES):
        prior = 1 / (SIZE_CV * sizes[j]) ** 2
        variance = 1 / (prior + information)
        drive = pull + prior * sizes[j]
        classes[j, 0], classes[j, 1] = variance * drive, variance
        classes[j, 2] = 0.5 * (variance * drive**2 - 1 / SIZE_CV**2)
        best = max(best, classes[j, 2])
    total = quiet * np.exp(-min(best, 60.0)) if best else quiet
    mean = 0.0
    square = 0.0
    for j in range(N_SIZES):
        odds = (
            rates[j]
            * np.sqrt(classes[j, 1])
            / (SIZE_CV * sizes[j])
            * np.exp(max(classes[j, 2] - best, -60.0))
        )
        classes[j, 2], total = odds, total + odds
        mean = mean + odds * classes[j, 0]
        square = square + odds * (classes[j, 1] + classes[j, 0] ** 2)
    for j in range(N_SIZES):
        counts[j] += classes[j, 2] / total
    return mean / total, max(square / total - (mean / total) ** 2, 0.0)
