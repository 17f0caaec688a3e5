"""S3T's bleach corrections. Traces are (frames, traces)."""

from functools import partial

import numpy as np

from gluflow.settings.synapse_plate import Bleaching
from gluflow.traces.baselines import (
    delta_f_over_f,
    exponential_baseline,
    fit_each,
    line_baseline,
    moving_mean,
    noise_sd,
    polynomial_baseline,
)
from gluflow.traces.resting import Fit, refit

END_FRAMES = 3
AUTOMATIC = ("auto2expInt", "autoLinInt")
_BLOCK = 5
_MAX_EXTRAPOLATED = 0.125


def correct_bleaching(traces: np.ndarray, method: Bleaching, baseline_frames: int) -> np.ndarray:
    """Return dF/F, all NaN for a trace whose F0 is not positive.

    For `global` and `loadPBProfile` the traces must already be multiplied by their factors.
    """
    if not traces.size or not np.isfinite(traces).all():
        return np.full(traces.shape, np.nan)
    if method == "autoPWLinFit":
        return delta_f_over_f(traces, fit_each(traces, _descending_baseline))[0]
    if method == "linInt":
        return delta_f_over_f(traces, _line_through_ends(traces), traces[:END_FRAMES].mean(axis=0))[0]
    if method == "autoLinInt":
        baseline = fit_each(traces, lambda y: _fit_at_rest(y, line_baseline))
    elif method in ("2expInt", "auto2expInt"):
        baseline = _exponentials(traces, baseline_frames if method == "2expInt" else None)
    else:
        baseline = traces[:baseline_frames].mean(axis=0, keepdims=True)
    return delta_f_over_f(traces, baseline, baseline[0])[0]


def fold(dff: np.ndarray, windows: np.ndarray, method: Bleaching) -> np.ndarray:
    """Average the windows, and bring both ends to zero unless the baseline was found automatically."""
    mean = dff[windows].mean(axis=0)
    return mean if method in AUTOMATIC else mean - _line_through_ends(mean)


def _line_through_ends(traces: np.ndarray) -> np.ndarray:
    """The line through the means of the first three and the last three frames."""
    first, last = traces[:END_FRAMES].mean(axis=0), traces[-END_FRAMES:].mean(axis=0)
    along = (np.arange(len(traces)) - (END_FRAMES - 1) / 2) / (len(traces) - END_FRAMES)
    return first + np.multiply.outer(along, last - first)


def resting_curve(y: np.ndarray) -> np.ndarray:
    """The double exponential through the frames that are at rest."""
    return _fit_at_rest(y, _double_exponential)


def _descending_baseline(y: np.ndarray) -> np.ndarray:
    """Join the means of five frames that are at rest into a line that never rises."""
    from scipy.optimize import isotonic_regression

    starts = np.arange(0, len(y), _BLOCK)
    counts = np.diff(starts, append=len(y))
    means, middles = np.add.reduceat(y, starts) / counts, starts + (counts - 1) / 2
    # Record lows alone would follow the noise down, so means within the noise of their line count too.
    lows = means <= np.minimum.accumulate(means)
    rest = means <= np.interp(middles, middles[lows], means[lows]) + 3 * noise_sd(y) / np.sqrt(counts)
    levels = isotonic_regression(means[rest], weights=counts[rest], increasing=False).x
    return np.interp(np.arange(len(y)), middles[rest], levels)


def _exponentials(traces: np.ndarray, n_end: int | None) -> np.ndarray:
    """The traces' mean gives the double exponential's shape, which one noisy synapse could not pin down."""
    mean, t = traces.mean(axis=1), np.linspace(0, 1, len(traces))
    if n_end is None:
        terms = np.column_stack([t**0, t, _standard(resting_curve(mean))])
        return fit_each(traces, lambda y: _fit_at_rest(y, partial(_fit_terms, terms)))
    ends = np.ones(len(mean), bool)
    ends[n_end:-n_end] = False
    shape = _standard(exponential_baseline(mean, ends, double=True, offset=True))
    return _fit_terms(np.column_stack([t**0, shape]), traces, ends)


def _standard(curve: np.ndarray) -> np.ndarray:
    return (curve - curve[0]) / (np.ptp(curve) or 1)


def _fit_terms(terms: np.ndarray, y: np.ndarray, use: np.ndarray) -> np.ndarray:
    return terms @ np.linalg.lstsq(terms[use], y[use], rcond=1e-6)[0]


def _double_exponential(y: np.ndarray, use: np.ndarray) -> np.ndarray:
    if np.ptp(np.flatnonzero(use)) + 1 < (1 - _MAX_EXTRAPOLATED) * len(y):
        return line_baseline(y, use)
    curves = exponential_baseline(y, use, double=True, offset=True), polynomial_baseline(y, 2, use)
    misfits = [np.sum((y - curve)[use] ** 2) for curve in curves]
    return curves[0] if misfits[0] <= 1.1 * misfits[1] else curves[1]


def _fit_at_rest(y: np.ndarray, fit: Fit) -> np.ndarray:
    """Refit to the frames that lie less than three noise SDs above the last fit, alone and in fives."""
    limit = 3 * noise_sd(y) + 1e-9 * np.abs(y).max()
    # Bleaching never rises, so all before the first rise is rest, however far above an early fit.
    smooth = moving_mean(y, _BLOCK)
    risen = smooth - np.minimum.accumulate(smooth) > 2 * limit / np.sqrt(_BLOCK)
    lead = np.arange(len(y)) < np.argmax(risen) - _BLOCK

    def rests(excess: np.ndarray) -> np.ndarray:
        return lead | ((excess <= limit) & (moving_mean(excess, _BLOCK) <= limit / np.sqrt(_BLOCK)))

    return refit(y, fit, rests, least=max(0.05 * len(y), _BLOCK), rounds=19)
