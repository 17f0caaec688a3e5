"""The test of whether a trace is higher after the stimuli's onsets than after random moments.

The random moments come from the same trace, so the test assumes nothing of the noise or of spontaneous
release, which is far from Gaussian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from gluflow.assays.glutamate.responses.amplitudes import LEAST_COVERAGE, ROUNDING_FRAMES, known_mean

MIN_MOMENTS, MOMENTS_PER_ONSET = 4000, 20  # many more than the onsets, so that they add little doubt
TILTS = np.geomspace(0.01, 50, 64)  # at which the saddlepoint is sought, per standard deviation
SEED = 0


class Windows(NamedTuple):
    """The stretches that are compared, in seconds from an onset."""

    start_s: float
    stop_s: float
    baseline_start_s: float
    baseline_stop_s: float  # the same as its start where there is no baseline


def window_means(
    values: np.ndarray, times_s: np.ndarray, period_s: float, starts_s: np.ndarray, stops_s: np.ndarray
) -> np.ndarray:
    """Return the mean of (traces, frames) `values` in each window; NaN if too few frames are left."""
    padding = ((0, 0), (1, 0))
    sums = np.pad(np.nancumsum(values, axis=1, dtype=float), padding)
    counts = np.pad(np.cumsum(np.isfinite(values), axis=1, dtype=np.int32), padding)
    first, stop = (
        np.searchsorted(times_s, at_s - ROUNDING_FRAMES * period_s) for at_s in (starts_s, stops_s)
    )
    n_frames = counts[:, stop] - counts[:, first]
    is_enough = n_frames >= np.maximum(1, LEAST_COVERAGE * (stops_s - starts_s) / period_s)
    return (sums[:, stop] - sums[:, first]) / np.where(is_enough, n_frames, np.nan)


def window_changes(
    values: np.ndarray, times_s: np.ndarray, period_s: float, onsets_s: np.ndarray, windows: Windows
) -> np.ndarray:
    """Return the (traces, onsets) mean of (traces, frames) `values` after each onset, less that before."""
    edges_s = np.add.outer(windows, onsets_s)
    after, before = window_means(values, times_s, period_s, edges_s[::2], edges_s[1::2]).swapaxes(0, 1)
    return after - before if windows.baseline_stop_s > windows.baseline_start_s else after


def random_moments_s(times_s: np.ndarray, period_s: float, n_onsets: int) -> np.ndarray:
    """Return moments from all over the recording. They are the same in every run."""
    rng, count = np.random.default_rng(SEED), max(MIN_MOMENTS, MOMENTS_PER_ONSET * n_onsets)
    frames = np.linspace(0, len(times_s), count, endpoint=False) + rng.random(count) * len(times_s) / count
    whole = frames.astype(int)
    return times_s[whole] + (frames - whole) * period_s


def locking_p_values(changes: np.ndarray, by_chance: np.ndarray, subsets: Sequence[np.ndarray]) -> np.ndarray:
    """Return the chance that random moments would give so high a mean change.

    A site that answers only one kind of stimulus shows best in the mean for that kind. So half of the
    test's size goes to the mean of all presentations, and the other half is shared by the `subsets`.

    Parameters
    ----------
    changes : (traces, presentations) ndarray
        From `window_changes`.
    by_chance : (traces, moments) ndarray
        The same at `random_moments_s`.
    subsets : sequence of index arrays
        The presentations of each kind, if there are kinds.

    Returns
    -------
    (traces,) ndarray
        NaN where nothing was measured.

    Notes
    -----
    The tail of the mean's distribution is the saddlepoint approximation r* (Barndorff-Nielsen 1986), which
    stands in for millions of random draws.
    """
    pool = np.hstack([by_chance, changes])
    centre = known_mean(pool)[:, None]
    spread = np.sqrt(known_mean((pool - centre) ** 2))[:, None] + 1e-30
    cumulants, variances = _tilted((pool - centre) / spread)
    scores = (changes - centre) / spread
    overall = _tail(scores, cumulants, variances)
    if not subsets:
        return overall
    best = np.fmin.reduce([_tail(scores[:, rows], cumulants, variances) for rows in subsets])
    return np.minimum(2 * np.fmin(overall, len(subsets) * best), 1)


def _tilted(pool: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's cumulant generating function and its second derivative, as (traces, TILTS)."""
    seen = np.isfinite(pool)
    top = np.max(pool, axis=1, where=seen, initial=0, keepdims=True)
    below = np.where(seen, pool - top, 0)  # so that no exponential overflows
    cumulants, variances = np.empty((2, len(pool), len(TILTS)))
    for index, tilt in enumerate(TILTS):
        weights = seen * np.exp(tilt * below)
        total = weights.sum(axis=1) + 1e-300
        cumulants[:, index] = tilt * top[:, 0] + np.log(total / np.maximum(seen.sum(axis=1), 1))
        weights *= below
        variances[:, index] = np.sum(weights * below, axis=1) / total - (weights.sum(axis=1) / total) ** 2
    return cumulants, variances


def _tail(scores: np.ndarray, cumulants: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the chance that as many draws from the pool have at least the mean of `scores`."""
    counts, means = np.isfinite(scores).sum(axis=1), known_mean(scores)
    exponents = np.nan_to_num(means)[:, None] * TILTS - cumulants
    at_saddle = np.arange(len(scores)), exponents.argmax(axis=1)
    root = np.sqrt(2 * counts * np.maximum(exponents[at_saddle], 0))
    width = TILTS[at_saddle[1]] * np.sqrt(counts * np.maximum(variances[at_saddle], 1e-30))
    with np.errstate(divide="ignore", invalid="ignore"):
        corrected = special.ndtr(-(root + np.log(width / root) / root))
    # Chernoff's bound always holds, and takes over where the pool has too few values left to tilt.
    tail = np.minimum(corrected, np.exp(-(root**2) / 2))
    return np.where(root > 1, tail, special.ndtr(-means * np.sqrt(counts)).clip(special.ndtr(-1)))
