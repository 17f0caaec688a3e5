"""Baselines, bleaching and cross-correlation. Traces are (frames, ROIs)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gluflow.traces.baselines import delta_f_over_f, exponential_baseline, polynomial_baseline
from gluflow.traces.kinetics import fit_exponential
from gluflow.traces.resting import resting_baseline


class Normalised(NamedTuple):
    """Baselines and dF/F0 by kind, without the background. Rates are per frame, and negative for a decay."""

    fits: dict[str, np.ndarray]
    dff: dict[str, np.ndarray]
    average_fit: np.ndarray
    rate: float
    resting_rate: float


def normalise(traces: np.ndarray, background: float) -> Normalised:
    """Fit every kind of baseline. dF/F0 is NaN for an ROI whose baseline is anywhere zero or below."""
    free, frames = traces - background, np.arange(len(traces))

    def each(fit: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.array([fit(trace) for trace in free.T]).reshape(free.shape[::-1]).T

    average = fit_exponential(average_trace(free), offset=False)
    decay = np.exp(average.rates[0] * frames)[:, None]
    fits = {
        "linear": each(lambda trace: polynomial_baseline(trace, 1)),
        "exponential": each(exponential_baseline),
        "adapted": np.fmin.reduce(free / decay, axis=0) * decay,
        "resting": each(lambda trace: resting_baseline(trace, exponential_baseline)),
    }
    dff = {"background": delta_f_over_f(traces, background)[0]}
    dff |= {kind: delta_f_over_f(free, fit)[0] for kind, fit in fits.items()}
    resting = fit_exponential(average_trace(fits["resting"]), offset=False)
    return Normalised(fits, dff, average(frames), average.rates[0], resting.rates[0])


def average_trace(traces: np.ndarray) -> np.ndarray:
    """The unweighted mean of the traces that lack no frame."""
    whole = np.isfinite(traces).all(axis=0)
    return traces[:, whole].mean(axis=1) if whole.any() else np.full(len(traces), np.nan)


def correlate(traces: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """For each (source, target): the sum of source(t + lag)·target(t), and Pearson's r over those frames."""
    overlap = max(len(traces) - abs(lag), 0)
    if overlap < 2:
        return np.full((traces.shape[1],) * 2, np.nan), np.full((traces.shape[1],) * 2, np.nan)
    source, target = traces[max(lag, 0) :][:overlap], traces[max(-lag, 0) :][:overlap]
    sums = source.T @ target
    covariance = sums / overlap - np.outer(source.mean(axis=0), target.mean(axis=0))
    sd = [np.where((each := side.std(axis=0)) > 1e-9, each, np.nan) for side in (source, target)]
    return sums, np.clip(covariance / np.outer(*sd), -1, 1)


def best_lags(traces: np.ndarray, max_lag: int) -> tuple[np.ndarray, np.ndarray]:
    """For each (source, target): the lag with the highest r, positive if the source follows, and that r."""
    lags, best = np.zeros((traces.shape[1],) * 2), correlate(traces, 0)[1]
    for lag in range(1, max_lag + 1):
        later = correlate(traces, lag)[1]
        for signed, r in ((lag, later), (-lag, later.T)):
            better = r > best
            lags[better], best[better] = signed, r[better]
    return np.where(np.isnan(best), np.nan, lags), best
