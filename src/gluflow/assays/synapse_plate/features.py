"""S3T's bleach corrections, and the features of folded responses under its column names."""

from functools import partial
from typing import NamedTuple

import numpy as np

from gluflow.assays.synapse_plate.record import WELL_COLUMNS
from gluflow.assays.synapse_plate.settings import Bleaching
from gluflow.rois.segment import measure_regions
from gluflow.timecourses.baselines import (
    Fit,
    delta_f_over_f,
    exponential_baseline,
    fit_each,
    line_baseline,
    moving_mean,
    noise_sd,
    polynomial_baseline,
    refit,
)
from gluflow.timecourses.kinetics import fall_after, fit_exponential, rise_before

END_FRAMES = 3
AUTOMATIC = ("auto2expInt", "autoLinInt")
_BLOCK = 5
_MAX_EXTRAPOLATED = 0.125


Columns = dict[str, np.ndarray]

_MIN_DECAY_FRAMES = 5
_NOISE_FRAMES = 5


# S3T's bleach corrections. Traces are (frames, traces).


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


# The features of folded responses, under S3T's column names.


class Features(NamedTuple):
    """One value a response. `frame` counts from 1, times from the first frame, `t0_s` from the peak."""

    peak: np.ndarray
    frame: np.ndarray
    up_s: np.ndarray
    down_s: np.ndarray
    tau_s: np.ndarray
    t0_s: np.ndarray
    area: np.ndarray
    negative_area: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """1 where a feature could not be measured."""
        return np.isnan(self).any(axis=0).astype(int)


def measure(responses: np.ndarray, rate_hz: float, noise: np.ndarray | None = None) -> Features:
    """Measure (frames, responses). What a response does not show is NaN.

    Given each one's `noise` SD, a decay that is exponential to within it is fitted.
    """
    rows = [
        _measure_one(y, rate_hz, sd) if np.isfinite(y).all() else [np.nan] * 8
        for y, sd in zip(responses.T, np.zeros(responses.shape[1]) if noise is None else noise, strict=True)
    ]
    return Features(*np.array(rows, float).reshape(-1, 8).T)


def _measure_one(y: np.ndarray, rate_hz: float, noise: float) -> list[float]:
    top = int(np.argmax(y))
    times = np.full(4, np.nan)
    if y[top] > 0:
        up, down = (cross(y, y[top] / 2, top, farthest=True) for cross in (rise_before, fall_after))
        times = np.array([up, down, *_decay(y[top:], noise)]) / rate_hz
    return [y[top], top + 1, *times, y[y > 0].sum(), y[y < 0].sum()]


def _decay(y: np.ndarray, noise: float) -> tuple[float, float]:
    """The time constant and start of the exponential through the last fall to 80% and the next to 10%."""
    high = 0.8 * y[0]
    t_high = fall_after(y, high, 0, farthest=True)
    if len(y) < _MIN_DECAY_FRAMES or np.isnan(t_high):
        return np.nan, np.nan
    before = int(np.ceil(t_high)) - 1
    low = max(0.1 * y[0], y[before:].min())
    if low >= high:
        return np.nan, np.nan
    t_low = fall_after(y, low, before)
    tau = (t_low - t_high) / np.log(high / low)
    if noise > 0 and len(y) - before >= 2 * _MIN_DECAY_FRAMES:
        # Two noisy points scatter far more than a fit does. It stands in only if it ends at zero and
        # meets both points to within the noise, so it never changes what tau means.
        fit = fit_exponential(y[before:], np.arange(before, len(y)))
        misses = np.abs([*(fit(np.array([t_high, t_low])) - [high, low]), fit.offset])
        tau = fit.tau if fit.tau > 0 and (misses < 3 * noise).all() else tau
    return tau, t_high + tau * np.log(0.8)


def well_columns(
    averages: np.ndarray, noise: np.ndarray, responds: np.ndarray, dff: np.ndarray, rate_hz: float
) -> dict[str, float]:
    """From the folded synapse, pixel and size-weighted averages, and the whole traces. Noise has no times."""
    found = measure(averages, rate_hz, noise)
    for times in (found.up_s, found.down_s, found.tau_s, found.t0_s):
        times[~responds] = np.nan
    synapse, pixel, weighted = (Features(*values) for values in np.transpose(found))
    values = {
        "peakAmp": synapse.peak,
        "mstdSR": dff.std(axis=1, ddof=1).max() if dff.shape[1] > 1 else np.nan,
        "miASR": synapse.frame,
        "sizeWeightedMASR": weighted.peak,
        "swmiASR": weighted.frame,
        "fps": rate_hz,
        "UpHalfTime": synapse.up_s,
        "downHalfTime": synapse.down_s,
        "tau1": synapse.tau_s,
        "ampSS": synapse.peak,
        "nSynapses": dff.shape[1],
        "AUC": synapse.area,
        "nAUC": synapse.negative_area,
        "tau1PA": pixel.tau_s,
        "ampPA": pixel.peak,
        "t0PA": pixel.t0_s,
        "error": synapse.error,
    }
    return {name: float(values[name]) for name in WELL_COLUMNS}


def place_columns(labels: np.ndarray) -> Columns:
    """Number, size and place. Pixels count from 1 as in MATLAB, and x is the column."""
    regions = measure_regions(labels)
    (y, x), (top, left, bottom, right) = regions.centroid_px.T + 1, regions.box_px.T
    return {
        "synapseNbr": np.arange(len(x)) + 1,
        "synapseSize": regions.area_px,
        "xCentPos": x,
        "yCentPos": y,
        "bboxUx": left + 1,
        "bboxUy": top + 1,
        "bboxDx": right,
        "bboxDy": bottom,
    }


def synapse_columns(folded: np.ndarray, raw: np.ndarray, places: Columns, rate_hz: float) -> Columns:
    """The table `_synapses.txt`, from the folded dF/F and the folded fluorescence."""
    found, noise = measure(folded, rate_hz), folded[:_NOISE_FRAMES].std(axis=0, ddof=1)
    base, most = raw[:END_FRAMES].mean(axis=0), raw.max(axis=0)
    return {
        "maxSyn": found.peak,
        "miSyn": found.frame,
        "synapseSize": places["synapseSize"],
        "noiseSTD": noise,
        "aboveThreshold": 1 * (found.peak > 2 * noise),
        "UpHalfTime": found.up_s,
        "downHalfTime": found.down_s,
        "tau1": found.tau_s,
        "ampSS": found.peak,
        "error": found.error,
        "xCentPos": places["xCentPos"],
        "yCentPos": places["yCentPos"],
        **places,
        "AUC": found.area,
        "nAUC": found.negative_area,
        "rawBaseFluor": base,
        "rawMaxFluor": most,
        "rawDFluor": most - base,
        "rawDFF": (most - base) / np.where(base > 0, base, np.nan),
    }


def partial_columns(
    folded: np.ndarray, partials: np.ndarray, places: Columns, rate_hz: float, noise_frames: int
) -> Columns:
    """The table `_PPsynapses.txt`: a numbered column for each feature and partial window."""
    pulses = [measure(folded[frames], rate_hz) for frames in partials]
    noise = folded[:noise_frames].std(axis=0, ddof=1)

    def numbered(**features: str) -> Columns:
        return {
            f"{name}{number}": getattr(pulse, feature)
            for name, feature in features.items()
            for number, pulse in enumerate(pulses, 1)
        }

    return {
        "synapseNbr": places["synapseNbr"],
        **numbered(synapseAmplitude="peak", synapseMaxFrame="frame"),
        "synapseSize": places["synapseSize"],
        **{f"noiseSTD{number + 1}": noise for number in range(len(pulses))},
        **{f"aboveThreshold{number}": 1 * (pulse.peak > 2 * noise) for number, pulse in enumerate(pulses, 1)},
        **numbered(UpHalfTime="up_s", downHalfTime="down_s", tau_="tau_s", ampSS_="peak", error_="error"),
        **places,
        **numbered(AUC_="area", nAUC_="negative_area"),
    }
