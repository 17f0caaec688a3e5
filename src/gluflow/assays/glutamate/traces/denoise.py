"""Denoising: from least-squares traces to a baseline and the releases on it."""

from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.traces import drift
from gluflow.compiled import kernel, part
from gluflow.lanes import LANES, Lanes, line, maximum, repeat, sqrt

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
LEAST_EXPONENT = -32.0  # smaller odds change nothing, and vanishingly small numbers slow the arithmetic down
# The rows of what the compiled loop keeps for each frame, and for each class of release.
MEAN, VARIANCE, INFORMATION, PULL = range(4)
ODDS, COUNT = 2, 3
ALL = (0, LANES)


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
    grams_of = drift.gram_maker(design)
    curves = np.zeros_like(levels)
    for number in range(BASELINE_ROUNDS + 1):
        at_rest = weights / (1 + 2 * weights * curves**2)
        pulls = (at_rest * (levels - curves)) @ design
        coefficients = drift.solve_bounded(grams_of(at_rest) + priors, pulls, resting, 1e-6).astype(
            np.float32
        )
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
    spikes = np.empty(traces.shape, np.float32)
    for first_row in range(0, len(traces), LANES):
        rows = slice(first_row, first_row + LANES)
        arrays = (traces[rows] * scales[rows], precision[rows] / scales[rows] ** 2, sizes[rows], rates[rows])
        spikes[rows] = _propagate(*(np.ascontiguousarray(each.T, np.float32) for each in arrays), gamma).T
    return np.where(spikes > LEAST_SPIKE_SD, spikes / scales, 0)


@kernel
def _propagate(
    traces: np.ndarray, precision: np.ndarray, sizes: np.ndarray, rates: np.ndarray, gamma: float
) -> np.ndarray:
    """Work on one trace in each lane. The arrays are (frames, traces), or (classes, traces)."""
    n_frames, every = len(traces), (0, traces.shape[1])
    spikes = np.empty(traces.shape, np.float32)
    # For each frame: the normal distribution that stands in for its spike, and what later frames say.
    state = np.empty((n_frames, 4, LANES), np.float32)
    classes = np.empty((N_SIZES, 4, LANES), np.float32)
    mean = variance = repeat(0)
    for j in range(N_SIZES):
        size, rate = line(sizes, j, 0)[every], line(rates, j, 0)[every]
        mean, variance = mean + rate * size, variance + rate * size * size
    for t in range(n_frames):
        line(state, t, MEAN, 0)[ALL], line(state, t, VARIANCE, 0)[ALL] = mean, variance

    for _ in range(ROUNDS):
        _look_ahead(traces, precision, gamma, state)
        level, doubt, quiet = repeat(0), repeat(1), repeat(1)
        for j in range(N_SIZES):
            quiet -= line(rates, j, 0)[every]
            line(classes, j, COUNT, 0)[ALL] = 0.1
        for t in range(n_frames):
            means, variances = line(state, t, MEAN, 0), line(state, t, VARIANCE, 0)
            later_information, later_pull = line(state, t, INFORMATION, 0)[ALL], line(state, t, PULL, 0)[ALL]
            level, doubt = gamma * level, gamma * gamma * doubt
            passed = 1 / (1 + later_information * doubt)
            information, pull = later_information * passed, (later_pull - later_information * level) * passed
            mean, variance = _moments(information, pull, sizes, rates, maximum(quiet, 0.05), classes)
            line(spikes, t, 0)[every] = mean
            # Matching the variance too would make the rounds swing where a decay spans many frames.
            means[ALL] += DAMPING * (mean - variance * (pull - information * mean) - means[ALL])
            variances[ALL] += DAMPING * (variance - variances[ALL])
            level, doubt = level + means[ALL], doubt + variances[ALL]
            trust = doubt * line(precision, t, 0)[every]
            level, doubt = (level + trust * line(traces, t, 0)[every]) / (1 + trust), doubt / (1 + trust)
        for j in range(N_SIZES):
            line(rates, j, 0)[every] = line(classes, j, COUNT, 0)[ALL] / (n_frames + 1)
    return spikes


@part
def _look_ahead(traces: np.ndarray, precision: np.ndarray, gamma: float, state: np.ndarray) -> None:
    """Gather, from the last frame back, what each frame and all later ones say of its level."""
    every = (0, traces.shape[1])
    information = pull = repeat(0)
    for t in range(len(traces) - 1, -1, -1):
        own = line(precision, t, 0)[every]
        information, pull = information + own, pull + own * line(traces, t, 0)[every]
        line(state, t, INFORMATION, 0)[ALL], line(state, t, PULL, 0)[ALL] = information, pull
        passed = gamma / (1 + information * line(state, t, VARIANCE, 0)[ALL])
        pull = passed * (pull - information * line(state, t, MEAN, 0)[ALL])
        information = passed * gamma * information


@part
def _moments(
    information: Lanes, pull: Lanes, sizes: np.ndarray, rates: np.ndarray, quiet: Lanes, classes: np.ndarray
) -> tuple[Lanes, Lanes]:
    """Return the mean and variance of one spike given its evidence, and count each class by its odds."""
    every = (0, sizes.shape[1])
    best = repeat(0)
    for j in range(N_SIZES):
        size = maximum(line(sizes, j, 0)[every], SMALLEST_SD / 2)  # an unused lane holds zero
        prior = 1 / (SIZE_CV**2 * size * size)
        variance, drive = 1 / (prior + information), pull + prior * size
        log_odds = 0.5 * (variance * drive * drive - 1 / SIZE_CV**2)
        line(classes, j, MEAN, 0)[ALL], line(classes, j, VARIANCE, 0)[ALL] = variance * drive, variance
        line(classes, j, ODDS, 0)[ALL] = log_odds
        best = maximum(best, log_odds)
    total, mean = quiet * _exp(0 - best), repeat(0)
    for j in range(N_SIZES):
        size, odds = maximum(line(sizes, j, 0)[every], SMALLEST_SD / 2), line(classes, j, ODDS, 0)
        narrowing = sqrt(line(classes, j, VARIANCE, 0)[ALL]) / (SIZE_CV * size)
        odds[ALL] = line(rates, j, 0)[every] * narrowing * _exp(odds[ALL] - best)
        total, mean = total + odds[ALL], mean + odds[ALL] * line(classes, j, MEAN, 0)[ALL]
    is_heard = (pull > 0) * (pull * pull > IGNORED_SD**2 * information)
    share = is_heard / total
    mean *= share
    # Summed as departures from the mean, because a large spike's square would drown its variance in float32.
    variance = share * quiet * _exp(0 - best) * mean * mean
    for j in range(N_SIZES):
        chance, departure = share * line(classes, j, ODDS, 0)[ALL], line(classes, j, MEAN, 0)[ALL] - mean
        variance += chance * (line(classes, j, VARIANCE, 0)[ALL] + departure * departure)
        line(classes, j, COUNT, 0)[ALL] += chance
    return mean, variance


@part
def _exp(x: Lanes) -> Lanes:
    """Return exp(x) for x of up to zero, to four digits, as a short series raised to the 32nd power."""
    x = maximum(x, LEAST_EXPONENT) / 32
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    for _ in range(5):
        power *= power
    return power
