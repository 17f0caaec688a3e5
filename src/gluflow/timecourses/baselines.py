"""Baselines of one trace, and dF/F. `use` marks the samples to fit; NaN samples are never fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gluflow.timecourses.kinetics import fit_double_exponential, fit_exponential

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a trace and the samples to use, the baseline at every sample."""

_NORMAL_MAD = 0.6745  # the median absolute value of a standard normal variable

# Empirical; tests/cells/test_cell_traces.py checks that resting fits are free of activity and noise.
_REST_WINDOW = 9  # samples in the running mean that tells rest from activity
_REST_LIMIT_SD = 2.5  # how far that mean may lie above the baseline, in its own noise SDs
_MIN_RESTING_SHARE = 0.15  # of the samples; a fit to fewer would follow a dip
_MAX_REFITS = 12
_STIFFNESS_SHARE = 0.002  # of the weight of one line's samples, in `slow_baseline`
_SETTLED_SHARE = 0.002  # refitting stops once fewer of the samples change sides
_MIN_LASTING_RISE = 0.1  # of the first level
_LASTING_SHARE = 0.15  # of the samples: a rise lasts if it holds through this many at the end
_MAX_ONSET_SHARE = 0.4  # of the samples: a rise that takes longer from 20 to 80% may be drift


def polynomial_baseline(y: np.ndarray, degree: int, use: np.ndarray | None = None) -> np.ndarray:
    """The least-squares polynomial at every sample; of a lower degree if there are too few, NaN if none."""
    x = np.linspace(-1, 1, len(y))
    known = np.isfinite(_only(y, use))
    if not known.any():
        return np.full(len(y), np.nan)
    n_terms = min(degree + 1, int(known.sum()))
    terms = np.vander(x, n_terms)
    coefficients, *_ = np.linalg.lstsq(terms[known], np.asarray(y, float)[known])
    return terms @ coefficients


def line_baseline(y: np.ndarray, use: np.ndarray) -> np.ndarray:
    """The least-squares line at every sample."""
    return polynomial_baseline(y, 1, use)


def slow_baseline(y: np.ndarray, use: np.ndarray, spacing: float) -> np.ndarray:
    """The least-squares chain of straight lines whose joints lie about `spacing` samples apart.

    It runs straight across a stretch without samples to use. It is NaN if there are none at all.
    """
    from scipy.linalg import solveh_banded

    known = np.flatnonzero(np.isfinite(_only(y, use)))
    if not len(known):
        return np.full(len(y), np.nan)
    n_joints = max(1, round(len(y) / spacing)) + 1
    places = np.linspace(0, n_joints - 1, len(y), endpoint=False)
    before, share = np.divmod(places[known], 1)

    def at_joints(to_earlier: np.ndarray, to_later: np.ndarray) -> np.ndarray:
        joints = before.astype(int)
        return np.bincount(joints, to_earlier, n_joints) + np.bincount(joints + 1, to_later, n_joints)

    # A small cost on each line's rise decides the joints that no sample does.
    stiffness = _STIFFNESS_SHARE * len(y) / (n_joints - 1)
    diagonal = at_joints((1 - share) ** 2, share**2) + stiffness * np.r_[1, np.full(n_joints - 2, 2), 1]
    beside = at_joints(0 * share, share * (1 - share)) - stiffness
    levels = solveh_banded([beside, diagonal], at_joints((1 - share) * y[known], share * y[known]))
    return np.interp(places, np.arange(n_joints), levels)


def exponential_baseline(
    y: np.ndarray, use: np.ndarray | None = None, *, double: bool = False, offset: bool = False
) -> np.ndarray:
    """The least-squares a·exp(b·x) at every sample, with a second term and a constant if asked for.

    Where the samples are too few or all alike, it is their mean.
    """
    fit = fit_double_exponential if double else fit_exponential
    curve = fit(_only(y, use), offset=offset)
    if not np.isfinite(curve.offset):
        return polynomial_baseline(y, 0, use)
    return curve(np.arange(len(y)))


def fit_each(traces: np.ndarray, fit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The baselines of (frames, traces), of which there may be none."""
    n_frames, n_traces = traces.shape
    baselines = np.array([fit(y) for y in traces.T])
    return baselines.reshape(n_traces, n_frames).T


def delta_f_over_f(
    f: np.ndarray, baseline: np.ndarray | float, f0: np.ndarray | float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Compute (f − baseline) / f0.

    Parameters
    ----------
    f : (n_frames, ...) ndarray
        Fluorescence.
    baseline : ndarray or float
        In the same units; it is broadcast against `f`.
    f0 : ndarray or float, optional
        The divisor, if that is not the baseline.

    Returns
    -------
    dff : (n_frames, ...) ndarray
    unusable : (...) bool ndarray
        The traces whose `f0` is anywhere zero, negative or NaN. Near such a point the ratio is huge or has
        the wrong sign, so all of their `dff` is NaN.
    """
    divisor = np.broadcast_to(baseline if f0 is None else f0, np.shape(f))
    unusable = ~np.all(divisor > 0, axis=0)
    change = np.asarray(f, float) - baseline
    return change / np.where(unusable, np.nan, divisor), unusable


def noise_sd(y: np.ndarray) -> float:
    """Estimate the SD of a trace's noise from its second differences, which slow signals barely move.

    The noise must be white: this understates noise that has been filtered. Without three known samples in
    a row, the result is NaN.
    """
    second_differences = np.abs(np.diff(np.asarray(y, float), 2))
    known = second_differences[np.isfinite(second_differences)]
    if not known.size:
        return np.nan
    # The weights 1, -2 and 1 multiply the variance by 6.
    return float(np.median(known) / (_NORMAL_MAD * np.sqrt(6)))


def noise_sds(traces: np.ndarray) -> np.ndarray:
    """The `noise_sd` of each of (frames, traces)."""
    return np.array([noise_sd(y) for y in traces.T])


def moving_mean(y: np.ndarray, width: int | np.ndarray) -> np.ndarray:
    """A centred mean that shrinks at the ends, of a trace without NaN.

    `width` may differ from sample to sample. An even one takes its extra sample from before.
    """
    if np.all(width <= 1):
        return y
    # Sums are taken about the first sample, so that a large offset costs no digits.
    sums = np.concatenate([[0], (y - y[0]).cumsum(dtype=float)])
    index = np.arange(len(y))
    start = np.maximum(index - width // 2, 0)
    stop = np.minimum(index + (width + 1) // 2, len(y))
    return y[0] + (sums[stop] - sums[start]) / (stop - start)


def _only(y: np.ndarray, use: np.ndarray | None) -> np.ndarray:
    return y if use is None else np.where(use, y, np.nan)


def resting_baseline(y: np.ndarray, fit: Fit) -> np.ndarray:
    """Fit a baseline to the samples in which a trace rests.

    The fit is repeated without the stretches that stand above it by more than noise explains. They are
    judged by their running mean, so that the tails of transients go too.

    Parameters
    ----------
    y : (n_samples,) ndarray
        Missing samples are NaN.
    fit : callable
        The baseline's shape, such as `line_baseline` or `exponential_baseline`.

    Returns
    -------
    baseline : (n_samples,) ndarray

    Notes
    -----
    Unlike a minimum or a low percentile, this does not sink as the noise grows. It is too high if the trace
    never returns to rest.
    """
    known = np.isfinite(y)
    if known.sum() <= _REST_WINDOW:
        return fit(y, known)
    limit = _REST_LIMIT_SD * noise_sd(y[known]) / np.sqrt(_REST_WINDOW)

    def rests(excess: np.ndarray) -> np.ndarray:
        return known & (moving_mean(np.nan_to_num(excess), _REST_WINDOW) <= limit)

    least = max(3, _MIN_RESTING_SHARE * known.sum())
    return refit(y, fit, rests, least=least, rounds=_MAX_REFITS, settled=_SETTLED_SHARE)


class Lasting(NamedTuple):
    """A rise that outlasts a trace: how many samples rest before it, their level, and whether it is slow."""

    n_resting: int
    level: float
    is_gradual: bool


def lasting_rise(y: np.ndarray) -> Lasting | None:
    """Find a rise from which a trace never returns, as after a drug. A fitted baseline would follow it.

    Parameters
    ----------
    y : (n_samples,) ndarray
        Fluorescence without the background. Missing samples are NaN.

    Returns
    -------
    Lasting or None
        None if the trace comes back to within a tenth of its first level towards its end.
    """
    places = np.flatnonzero(np.isfinite(y))
    if len(places) < 2 * _REST_WINDOW:
        return None
    known = y[places]
    n_first = max(5, len(known) // 50)
    first = np.median(known[:n_first])
    # The lowest level that is still to come ignores transients.
    floor = np.minimum.accumulate(moving_mean(known, _REST_WINDOW)[::-1])[::-1]
    rise = floor[int((1 - _LASTING_SHARE) * len(known))] - first
    if first <= 0 or rise <= max(_MIN_LASTING_RISE * first, 2 * noise_sd(known)):
        return None
    onset, full = np.searchsorted(floor, first + np.array([0.2, 0.8]) * rise)
    before = known[: max(n_first, onset - _REST_WINDOW // 2)]
    level = resting_baseline(before, lambda part, use: polynomial_baseline(part, 0, use))[0]
    return Lasting(
        int(places[len(before) - 1]) + 1, float(level), full - onset > _MAX_ONSET_SHARE * len(known)
    )


def refit(
    y: np.ndarray,
    fit: Fit,
    rests: Callable[[np.ndarray], np.ndarray],
    *,
    least: float,
    rounds: int,
    settled: float = 0,
) -> np.ndarray:
    """Fit all samples, and then up to `rounds` times those that `rests(y - baseline)` marks.

    It stops once less than the share `settled` of the marks change, or under `least` samples are left:
    with fewer, the fit would follow a dip.
    """
    use = np.isfinite(y)
    baseline = fit(y, use)
    for _ in range(rounds):
        quiet = rests(y - baseline)
        changed = np.mean(quiet != use)
        if quiet.sum() < least or not changed or changed < settled:
            break
        use = quiet
        baseline = fit(y, use)
    return baseline
