"""The features of folded responses, under S3T's column names."""

from typing import NamedTuple

import numpy as np

from gluflow.assays.synapse_plate.bleaching import END_FRAMES
from gluflow.assays.synapse_plate.record import WELL_COLUMNS
from gluflow.rois.segment import measure_regions
from gluflow.traces.kinetics import fall_after, fit_exponential, rise_before

Columns = dict[str, np.ndarray]

_MIN_DECAY_FRAMES = 5
_NOISE_FRAMES = 5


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
