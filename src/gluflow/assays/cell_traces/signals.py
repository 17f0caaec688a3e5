"""Baselines, bleaching and cross-correlation. Traces are (frames, ROIs)."""

from typing import NamedTuple

import numpy as np

from gluflow.traces.baselines import (
    delta_f_over_f,
    exponential_baseline,
    fit_each,
    line_baseline,
    noise_sds,
    polynomial_baseline,
)
from gluflow.traces.kinetics import fit_exponential
from gluflow.traces.resting import Fit, resting_baseline


class Normalised(NamedTuple):
    """Baselines and dF/F0 by kind, without the background. Rates are per frame, and negative for a decay."""

    fits: dict[str, np.ndarray]
    dff: dict[str, np.ndarray]
    average_fit: np.ndarray
    rate: float
    resting_rate: float


def normalise(traces: np.ndarray, background: float, *, at_rest: bool = False) -> Normalised:
    """Fit every kind of baseline. dF/F0 is NaN for an ROI whose baseline is anywhere zero or below.

    The app fits to all frames, activity included, and lays the adapted baseline under the deepest dip of
    the noise. `at_rest` fits the same shapes to the frames in which an ROI rests.
    """
    free, frames = traces - background, np.arange(len(traces))

    def each(fit: Fit, *, at_rest: bool) -> np.ndarray:
        return fit_each(free, lambda y: resting_baseline(y, fit) if at_rest else fit(y, np.isfinite(y)))

    def scaled(y: np.ndarray, use: np.ndarray) -> np.ndarray:
        return decay * (polynomial_baseline(y / decay, 0, use) if at_rest else np.fmin.reduce(y / decay))

    rest = each(exponential_baseline, at_rest=True)
    resting = fit_exponential(average_trace(rest), offset=False)
    average = resting if at_rest else fit_exponential(average_trace(free), offset=False)
    decay = np.exp(np.maximum(average.rates[0] * frames, -100))  # never zero, to divide by
    fits = {
        "linear": each(line_baseline, at_rest=at_rest),
        "exponential": rest if at_rest else each(exponential_baseline, at_rest=False),
        "adapted": each(scaled, at_rest=at_rest),
        "resting": rest,
    }
    dff = {"background": delta_f_over_f(traces, background)[0]}
    dff |= {kind: delta_f_over_f(free, fit)[0] for kind, fit in fits.items()}
    return Normalised(fits, dff, average(frames), average.rates[0], resting.rates[0])


def biased_baselines(normalised: Normalised) -> dict[str, float]:
    """The baselines that put the typical ROI's peak dF/F0 over 5% from what its resting level gives."""
    peaks = {kind: np.fmax.reduce(normalised.dff[kind], axis=0) for kind in normalised.fits}
    active = peaks["resting"] > 6 * noise_sds(normalised.dff["resting"]) + 1e-6
    ratios = {kind: (each[active] / peaks["resting"][active]) for kind, each in peaks.items()}
    biases = {kind: np.nanmedian(each) - 1 for kind, each in ratios.items() if np.isfinite(each).any()}
    return {kind: float(bias) for kind, bias in biases.items() if abs(bias) > 0.05}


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
