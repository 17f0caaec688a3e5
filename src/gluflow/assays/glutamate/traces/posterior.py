"""The expected release in every frame, given the whole trace and how often its source releases how much.

A threshold must call every doubtful bump either a release or noise. The expectation weighs it by its odds,
and so lies closer to the truth. It is found by expectation propagation (Minka 2001) around a Kalman smoother.
"""

import numpy as np

from gluflow.compiled import kernel, part

N_SIZES, SMALLEST_SD = 4, 2.5  # classes of release, from this many SD of the noise up to the largest
SIZE_CV = 0.35  # within a class
ROUNDS, DAMPING = 3, 0.65
IGNORED_SD = 0.5  # frames with less evidence than this release nothing
LEAST_JUMP_SD = 0.02


def expected_jumps(traces: np.ndarray, precision: np.ndarray, gamma: float, first: np.ndarray) -> np.ndarray:
    """Return the expected jumps of traces that only jump up, and decay by `gamma` per frame.

    Parameters
    ----------
    traces : (traces, frames) ndarray
        Without their baselines.
    precision : (traces, frames) ndarray
        One over each value's noise variance, 0 where it is missing.
    gamma : float
        The share of a transient that is left after one frame.
    first : (traces, frames) ndarray
        A first guess at the jumps, from which their sizes and rates are learnt.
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
    jumps = np.zeros(traces.shape, np.float32)
    for k, scale in enumerate(scales):
        _propagate(traces[k] * scale, precision[k] / scale**2, gamma, sizes[k], rates[k], jumps[k])
    return np.where(jumps > LEAST_JUMP_SD, jumps / scales, 0)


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
    # The normal distribution that stands in for each frame's jump.
    means, variances = np.full(n, np.sum(rates * sizes)), np.full(n, np.sum(rates * sizes**2))
    later, classes, counts = np.empty((n, 2)), np.empty((N_SIZES, 3)), np.empty(N_SIZES)
    for _ in range(ROUNDS):
        information = pull = 0.0
        for t in range(n - 1, -1, -1):
            information, pull = information + precision[t], pull + precision[t] * trace[t]
            later[t, 0], later[t, 1] = information, pull
            passed = gamma / (1 + information * variances[t])
            pull, information = passed * (pull - information * means[t]), passed * gamma * information
        level, doubt, quiet = 0.0, 1.0, max(1 - rates.sum(), 0.05)
        counts[:] = 0.1
        for t in range(n):
            level, doubt = gamma * level, gamma * gamma * doubt
            passed = 1 / (1 + later[t, 0] * doubt)
            information, pull = later[t, 0] * passed, (later[t, 1] - later[t, 0] * level) * passed
            mean = variance = 0.0
            if pull > 0 and pull * pull > IGNORED_SD**2 * information:
                mean, variance = _moments(information, pull, sizes, rates, quiet, classes, counts)
            out[t] = mean
            # Matching the variance too would make the rounds swing where a decay spans many frames.
            means[t] += DAMPING * (mean - variance * (pull - information * mean) - means[t])
            variances[t] += DAMPING * (variance - variances[t])
            level, doubt = level + means[t], doubt + variances[t]
            passed = 1 / (1 + doubt * precision[t])
            level, doubt = (level + doubt * precision[t] * trace[t]) * passed, doubt * passed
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
    """Return the mean and variance of one jump given its evidence, and add each class's odds to `counts`."""
    best = 0.0
    for j in range(N_SIZES):
        prior = 1 / (SIZE_CV * sizes[j]) ** 2
        variance, drive = 1 / (prior + information), pull + prior * sizes[j]
        classes[j, 0], classes[j, 1] = variance * drive, variance
        classes[j, 2] = 0.5 * (variance * drive**2 - 1 / SIZE_CV**2)
        best = max(best, classes[j, 2])
    total, mean, square = quiet * np.exp(-min(best, 60.0)) if best else quiet, 0.0, 0.0
    for j in range(N_SIZES):
        odds = (
            rates[j]
            * np.sqrt(classes[j, 1])
            / (SIZE_CV * sizes[j])
            * np.exp(max(classes[j, 2] - best, -60.0))
        )
        classes[j, 2], total = odds, total + odds
        mean, square = mean + odds * classes[j, 0], square + odds * (classes[j, 1] + classes[j, 0] ** 2)
    for j in range(N_SIZES):
        counts[j] += classes[j, 2] / total
    return mean / total, max(square / total - (mean / total) ** 2, 0.0)
