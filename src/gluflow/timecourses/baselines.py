"""Baselines of one trace, and dF/F. `use` marks the samples to fit; NaN samples are never fitted."""

from collections.abc import Callable

import numpy as np

from gluflow.timecourses.kinetics import fit_double_exponential, fit_exponential

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a trace and the samples to use, the baseline at every sample."""

_WINDOW = 9
_LIMIT_SD = 2.5


def polynomial_baseline(y: np.ndarray, degree: int, use: np.ndarray | None = None) -> np.ndarray:
    """The least-squares polynomial at every sample; of a lower degree if there are too few, NaN if none."""
    x = np.linspace(-1, 1, len(y))
    known = np.isfinite(_only(y, use))
    if not known.any():
        return np.full(len(y), np.nan)
    terms = np.vander(x, min(degree + 1, int(known.sum())))
    return terms @ np.linalg.lstsq(terms[known], np.asarray(y, float)[known])[0]


def line_baseline(y: np.ndarray, use: np.ndarray) -> np.ndarray:
    """The least-squares line at every sample."""
    return polynomial_baseline(y, 1, use)


def exponential_baseline(
    y: np.ndarray, use: np.ndarray | None = None, *, double: bool = False, offset: bool = False
) -> np.ndarray:
    """The least-squares a·exp(b·x) at every sample, with a second term and a constant if asked for.

    Where the samples are too few or all alike, it is their mean.
    """
    fit = (fit_double_exponential if double else fit_exponential)(_only(y, use), offset=offset)
    return fit(np.arange(len(y))) if np.isfinite(fit.offset) else polynomial_baseline(y, 0, use)


def fit_each(traces: np.ndarray, fit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The baselines of (frames, traces), of which there may be none."""
    return np.array([fit(y) for y in traces.T]).reshape(traces.shape[::-1]).T


def delta_f_over_f(
    f: np.ndarray, baseline: np.ndarray | float, f0: np.ndarray | float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return (f − baseline) / f0, with time on the first axis, and which traces are unusable.

    `f0` defaults to the baseline. A trace whose `f0` is anywhere zero, negative or NaN is flagged and
    all NaN: near such a point the ratio is huge or has the wrong sign.
    """
    divisor = np.broadcast_to(baseline if f0 is None else f0, np.shape(f))
    unusable = ~np.all(divisor > 0, axis=0)
    return (np.asarray(f, float) - baseline) / np.where(unusable, np.nan, divisor), unusable


def noise_sd(y: np.ndarray) -> float:
    """The SD of white noise on a trace, from the median second difference, which slow signals barely move."""
    bends = np.abs(np.diff(np.asarray(y, float), 2))
    bends = bends[np.isfinite(bends)]
    return float(np.median(bends) / (0.6745 * np.sqrt(6))) if bends.size else np.nan


def noise_sds(traces: np.ndarray) -> np.ndarray:
    """The `noise_sd` of each of (frames, traces)."""
    return np.array([noise_sd(y) for y in traces.T])


def moving_mean(y: np.ndarray, width: int | np.ndarray) -> np.ndarray:
    """A centred mean that shrinks at the ends, of a trace without NaN.

    `width` may differ from sample to sample. An even one takes its extra sample from before.
    """
    if np.all(width <= 1):
        return y
    sums, index = np.concatenate([[0], (y - y[0]).cumsum(dtype=float)]), np.arange(len(y))
    first, last = np.maximum(index - width // 2, 0), np.minimum(index + (width + 1) // 2, len(y))
    return y[0] + (sums[last] - sums[first]) / (last - first)


def _only(y: np.ndarray, use: np.ndarray | None) -> np.ndarray:
    return y if use is None else np.where(use, y, np.nan)


# The baseline of a trace with transients, fitted to the samples in which it rests.


def resting_baseline(y: np.ndarray, fit: Fit) -> np.ndarray:
    """Refit `fit` without the stretches that stand above it by more than noise explains.

    Unlike a minimum or a low percentile, this does not sink as the noise grows. It rises if the trace never
    returns to rest. Stretches are judged by their running mean, so that the tails of transients go too.
    """
    known = np.isfinite(y)
    if known.sum() <= _WINDOW:
        return fit(y, known)
    limit = _LIMIT_SD * noise_sd(y[known]) / np.sqrt(_WINDOW)

    def rests(excess: np.ndarray) -> np.ndarray:
        return known & (moving_mean(np.nan_to_num(excess), _WINDOW) <= limit)

    return refit(y, fit, rests, least=max(3, 0.15 * known.sum()), rounds=12, settled=0.002)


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
        use, baseline = quiet, fit(y, quiet)
    return baseline
