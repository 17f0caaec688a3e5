"""S3T's bleach corrections, and the features of folded responses under its column names.

Traces are (frames, traces). To fold a trace is to average its stimulus windows. Constants marked
"empirical" are checked on known responses by tests/synapse_plate/test_science.py.
"""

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

Columns = dict[str, np.ndarray]

AUTOMATIC = ("auto2expInt", "autoLinInt")  # the corrections that find the resting frames themselves
END_FRAMES = 3  # S3T: the frames at each end that count as rest
_BLOCK_FRAMES = 5  # S3T: the frames in each mean of autoPWLinFit
_REST_SD = 3  # S3T: a frame is at rest within this many noise SDs of the baseline
_MIN_RESTING_SHARE = 0.05  # S3T seeds its baseline on about this share of the frames
_MAX_EXTRAPOLATED = 0.125  # S3T: a line replaces a curve that would extrapolate more of the trace
_MAX_MISFIT_RATIO = 1.1  # empirical: a quadratic replaces exponentials that fit worse than it by this factor

_DECAY_FROM = 0.8  # S3T takes tau from the fall through this share of the peak...
_DECAY_TO = 0.1  # ...and the fall through this one
_MIN_DECAY_FRAMES = 5  # S3T gives no tau for fewer
_NOISE_FRAMES = 5  # the first frames of a folded response, whose SD is the column noiseSTD

# Bleach corrections.


def correct_bleaching(traces: np.ndarray, method: Bleaching, baseline_frames: int) -> np.ndarray:
    """Turn fluorescence into dF/F, by one of S3T's bleach corrections.

    Parameters
    ----------
    traces : (n_frames, n_traces) ndarray
        Fluorescence above the black level. For `global` and `loadPBProfile`, it must already have been
        multiplied by that correction's factors.
    method : str
        docs/synapse_plate.md gives each method's baseline and F0.
    baseline_frames : int
        How many frames are at rest at the start and, for `2expInt`, at the end.

    Returns
    -------
    dff : (n_frames, n_traces) ndarray
        NaN for a trace that lacks a sample, or whose F0 is not positive.
    """
    whole = np.isfinite(traces).all(axis=0)
    dff = np.full(traces.shape, np.nan)
    if whole.any():
        dff[:, whole] = _corrected(traces[:, whole], method, baseline_frames)
    return dff


def _corrected(traces: np.ndarray, method: Bleaching, baseline_frames: int) -> np.ndarray:
    if method == "autoPWLinFit":
        baseline = fit_each(traces, _descending_baseline)
        f0 = baseline
    elif method == "linInt":
        baseline = _line_through_ends(traces)
        f0 = traces[:END_FRAMES].mean(axis=0)
    elif method == "autoLinInt":
        baseline = fit_each(traces, lambda y: _fit_at_rest(y, line_baseline))
        f0 = baseline[0]
    elif method in ("2expInt", "auto2expInt"):
        baseline = _exponentials(traces, baseline_frames if method == "2expInt" else None)
        f0 = baseline[0]
    else:
        baseline = traces[:baseline_frames].mean(axis=0, keepdims=True)
        f0 = baseline[0]
    dff, _ = delta_f_over_f(traces, baseline, f0)
    return dff


def fold(dff: np.ndarray, windows: np.ndarray, method: Bleaching, *, ends_at_rest: bool = True) -> np.ndarray:
    """Average the windows, and bring the ends that are at rest to zero, unless the baseline was automatic."""
    mean = dff[windows].mean(axis=0)
    if not ends_at_rest:
        return mean - mean[:END_FRAMES].mean(axis=0)
    return mean if method in AUTOMATIC else mean - _line_through_ends(mean)


def _line_through_ends(traces: np.ndarray) -> np.ndarray:
    """The line through the means of the first three and the last three frames."""
    first = traces[:END_FRAMES].mean(axis=0)
    last = traces[-END_FRAMES:].mean(axis=0)
    # 0 in the middle of the first frames, and 1 in the middle of the last.
    along = (np.arange(len(traces)) - (END_FRAMES - 1) / 2) / (len(traces) - END_FRAMES)
    return first + np.multiply.outer(along, last - first)


def resting_curve(y: np.ndarray) -> np.ndarray:
    """The double exponential through the frames that are at rest."""
    return _fit_at_rest(y, _double_exponential)


def _descending_baseline(y: np.ndarray) -> np.ndarray:
    """Join the means of five frames that are at rest into a line that never rises."""
    from scipy.optimize import isotonic_regression

    starts = np.arange(0, len(y), _BLOCK_FRAMES)
    counts = np.diff(starts, append=len(y))
    means = np.add.reduceat(y, starts) / counts
    middles = starts + (counts - 1) / 2
    # Record lows alone would follow the noise down, so means within the noise of their line count too.
    is_record_low = means <= np.minimum.accumulate(means)
    line_of_lows = np.interp(middles, middles[is_record_low], means[is_record_low])
    resting = means <= line_of_lows + _REST_SD * noise_sd(y) / np.sqrt(counts)
    levels = isotonic_regression(means[resting], weights=counts[resting], increasing=False).x
    return np.interp(np.arange(len(y)), middles[resting], levels)


def _exponentials(traces: np.ndarray, n_end: int | None) -> np.ndarray:
    """Fit a double exponential through `n_end` frames at each end or, with None, the resting frames.

    Its shape comes from the traces' mean, because one noisy synapse could not pin it down.
    """
    mean = traces.mean(axis=1)
    constant = np.ones(len(traces))
    if n_end is None:
        slope = np.linspace(0, 1, len(traces))
        terms = np.column_stack([constant, slope, _unit_range(resting_curve(mean))])
        return fit_each(traces, lambda y: _fit_at_rest(y, partial(_fit_terms, terms)))
    ends = np.ones(len(mean), bool)
    ends[n_end:-n_end] = False
    curve = exponential_baseline(mean, ends, double=True, offset=True)
    terms = np.column_stack([constant, _unit_range(curve)])
    return _fit_terms(terms, traces, ends)


def _unit_range(curve: np.ndarray) -> np.ndarray:
    return (curve - curve[0]) / (np.ptp(curve) or 1)


def _fit_terms(terms: np.ndarray, y: np.ndarray, use: np.ndarray) -> np.ndarray:
    return terms @ np.linalg.lstsq(terms[use], y[use], rcond=1e-6)[0]


def _double_exponential(y: np.ndarray, use: np.ndarray) -> np.ndarray:
    """Fit the frames in `use`, with S3T's line and quadratic as fallbacks."""
    n_spanned = np.ptp(np.flatnonzero(use)) + 1
    if n_spanned < (1 - _MAX_EXTRAPOLATED) * len(y):
        return line_baseline(y, use)
    exponential = exponential_baseline(y, use, double=True, offset=True)
    quadratic = polynomial_baseline(y, 2, use)
    exponential_misfit = np.sum((y - exponential)[use] ** 2)
    quadratic_misfit = np.sum((y - quadratic)[use] ** 2)
    return exponential if exponential_misfit <= _MAX_MISFIT_RATIO * quadratic_misfit else quadratic


def _fit_at_rest(y: np.ndarray, fit: Fit) -> np.ndarray:
    """Refit to the frames that lie within the noise of the last fit, both alone and in a moving mean."""
    limit = _REST_SD * noise_sd(y) + 1e-9 * np.abs(y).max()  # above rounding, in a trace without noise
    limit_of_mean = limit / np.sqrt(_BLOCK_FRAMES)
    # Bleaching never rises, so all before the first rise is rest, however far above an early fit.
    smooth = moving_mean(y, _BLOCK_FRAMES)
    has_risen = smooth - np.minimum.accumulate(smooth) > 2 * limit_of_mean
    before_first_rise = np.arange(len(y)) < np.argmax(has_risen) - _BLOCK_FRAMES

    def rests(excess: np.ndarray) -> np.ndarray:
        within_noise = (excess <= limit) & (moving_mean(excess, _BLOCK_FRAMES) <= limit_of_mean)
        return before_first_rise | within_noise

    return refit(y, fit, rests, least=max(_MIN_RESTING_SHARE * len(y), _BLOCK_FRAMES), rounds=19)


# The features of folded responses.


class Features(NamedTuple):
    """One value per response."""

    peak: np.ndarray  # dF/F
    frame: np.ndarray  # of the peak, from 1
    up_s: np.ndarray  # from the first frame to the rise through half the peak
    down_s: np.ndarray  # and to the fall through it
    tau_s: np.ndarray
    t0_s: np.ndarray  # from the peak to where the decay's exponential has the peak's height
    area: np.ndarray  # the sum of the positive samples; as in S3T, not multiplied by the frame time
    negative_area: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """1 where a feature could not be measured."""
        return np.isnan(self).any(axis=0).astype(int)


def measure(responses: np.ndarray, rate_hz: float, noise: np.ndarray | None = None) -> Features:
    """Measure folded responses.

    Parameters
    ----------
    responses : (n_frames, n_responses) ndarray
        dF/F.
    rate_hz : float
        Frames per second.
    noise : (n_responses,) ndarray, optional
        Their noise SDs. With these, tau comes from a fit wherever the decay is exponential within the noise.

    Returns
    -------
    Features
        NaN for what a response does not show, such as the tau of one that never falls.
    """
    if noise is None:
        noise = np.zeros(responses.shape[1])
    table = np.full((responses.shape[1], len(Features._fields)), np.nan)
    for row, response, sd in zip(table, responses.T, noise, strict=True):
        if np.isfinite(response).all():
            row[:] = _measure_one(response, rate_hz, sd)
    return Features(*table.T)


def _measure_one(y: np.ndarray, rate_hz: float, noise: float) -> list[float]:
    """The values of `Features`, in its order."""
    peak = int(np.argmax(y))
    times_s = np.full(4, np.nan)
    if y[peak] > 0:
        up = rise_before(y, y[peak] / 2, peak, farthest=True)
        down = fall_after(y, y[peak] / 2, peak, farthest=True)
        tau, t0 = _decay(y[peak:], noise)
        times_s = np.array([up, down, tau, t0]) / rate_hz
    return [y[peak], peak + 1, *times_s, y[y > 0].sum(), y[y < 0].sum()]


def _decay(y: np.ndarray, noise: float) -> tuple[float, float]:
    """The time constant and start of the exponential through the last fall to 80% and the next to 10%."""
    high = _DECAY_FROM * y[0]
    t_high = fall_after(y, high, 0, farthest=True)
    if len(y) < _MIN_DECAY_FRAMES or np.isnan(t_high):
        return np.nan, np.nan
    before = int(np.ceil(t_high)) - 1
    low = max(_DECAY_TO * y[0], y[before:].min())
    if low >= high:
        return np.nan, np.nan
    t_low = fall_after(y, low, before)
    tau = (t_low - t_high) / np.log(high / low)
    if noise > 0 and len(y) - before >= 2 * _MIN_DECAY_FRAMES:
        # Two noisy points scatter far more than a fit does. It stands in only if it ends at zero and
        # meets both points to within the noise, so it never changes what tau means.
        fit = fit_exponential(y[before:], np.arange(before, len(y)))
        errors_at_points = fit(np.array([t_high, t_low])) - [high, low]
        errors = np.abs([*errors_at_points, fit.offset])
        if fit.tau > 0 and (errors < 3 * noise).all():
            tau = fit.tau
    return tau, t_high + tau * np.log(_DECAY_FROM)


def well_columns(
    averages: np.ndarray, noise: np.ndarray, responds: np.ndarray, dff: np.ndarray, rate_hz: float
) -> dict[str, float]:
    """A well's row of `AllWells.txt`.

    `averages` holds the folded synapse, pixel and size-weighted averages, and `dff` each synapse's whole
    trace. An average that `responds` does not mark is noise, and gets no times.
    """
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
    y, x = regions.centroid_px.T + 1
    top, left, bottom, right = regions.box_px.T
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
    found = measure(folded, rate_hz)
    noise = folded[:_NOISE_FRAMES].std(axis=0, ddof=1)
    f0 = raw[:END_FRAMES].mean(axis=0)
    f_max = raw.max(axis=0)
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
        "rawBaseFluor": f0,
        "rawMaxFluor": f_max,
        "rawDFluor": f_max - f0,
        "rawDFF": (f_max - f0) / np.where(f0 > 0, f0, np.nan),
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
