"""Where a trace's beats begin and end."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from gluflow.traces.baselines import moving_mean, noise_sd
from gluflow.traces.kinetics import crossings, rise_before

FAST_HZ = 100  # CalTrack treats faster recordings differently
CLEAN_SNR = 20  # amplitude over noise at which a trace needs no smoothing
MIN_SNR = 8  # what smoothed noise alone seldom reaches


@dataclass(frozen=True)
class Signal:
    """A trace without gaps. `period` is the pacing period in samples, and `noise` a sample's SD."""

    y: np.ndarray
    rate_hz: float
    period: float
    noise: float
    amplitude: float

    @classmethod
    def of(cls, y: np.ndarray, rate_hz: float, pacing_hz: float) -> "Signal":
        """Estimate the noise and the size of a usual beat."""
        period = round(rate_hz / pacing_hz, 9)
        noise, width = noise_sd(y), max(1, int(period / 20))
        if rate_hz > FAST_HZ:
            noise = max(noise, _slow_noise(y, round(period), min(width, int(rate_hz / 20))))
        heights = prominences(moving_mean(y, width))[1]
        return cls(y, rate_hz, period, noise, _usual(heights, len(y) / period, noise / math.sqrt(width)))

    @property
    def is_smoothed(self) -> bool:
        """Whether it is too fast or too noisy to be measured sample by sample."""
        return self.rate_hz > FAST_HZ or self.noise * CLEAN_SNR > self.amplitude


@dataclass(frozen=True)
class Beats:
    """The (n, 2) first and last sample of each beat. The first beat may begin before the trace.

    `peaks` are the trace's prominent maxima, `intervals` the samples between their rises,
    and `n_rises` counts the steep rises, the last one included.
    """

    bounds: np.ndarray
    peaks: np.ndarray
    intervals: np.ndarray
    n_rises: int
    is_noisy: bool = False


def prominences(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every maximum and its prominence. Of equal maxima only the first is prominent."""
    if len(y) < 3:
        return np.zeros(0, int), np.zeros(0)
    places, found = find_peaks(y - y[0] - np.linspace(0, 1e-7 * np.ptp(y), len(y)), prominence=0)
    return places, found["prominences"]


def find_beats(signal: Signal, *, many: bool, keep_last: bool) -> Beats:
    """Cut a trace a little before each peak of its smoothed derivative."""
    width, lag = _widths(signal, many)
    smooth, noise = moving_mean(signal.y, width), signal.noise / math.sqrt(width)
    expected = len(smooth) / signal.period
    peaks, height = _prominent(smooth, expected, noise)
    halves = np.array([_half_rise(smooth, *pair) for pair in zip([0, *peaks], peaks, strict=False)])
    if signal.is_smoothed and len(peaks):  # a slow rise shows in noise only over its whole length
        lag = max(lag, round(min(np.median(peaks - halves), signal.period / 4)))
    rises, _ = _prominent(moving_mean(np.diff(smooth), lag) * lag, expected, 1.5 * noise)
    is_noisy = len(rises) - len(peaks) > 1 or height < MIN_SNR * noise
    if signal.is_smoothed:
        timed = _half_heights(smooth, rises, peaks, halves)
    else:
        timed = _aligned(smooth, rises, signal)
    bounds = np.zeros((0, 2), int)
    if len(timed) > 1:
        bounds = _bounds(signal.y, timed - _lead(smooth, timed, signal.period), keep_last)
    return Beats(bounds, peaks, np.diff(halves), len(rises if is_noisy else timed), is_noisy)


def paced_beats(signal: Signal, first_frame: float, *, many: bool) -> Beats:
    """Cut a trace at each stimulus, the first of which is at `first_frame`, counted from 1."""
    times = first_frame - 1 + signal.period * np.arange(len(signal.y) / signal.period + 1)
    edges = np.floor(times + 0.5).astype(int)
    edges = edges[edges < len(signal.y)]
    found = find_beats(signal, many=many, keep_last=False)
    return Beats(np.column_stack([edges[:-1], edges[1:]]), found.peaks, np.zeros(0), found.n_rises)


def _slow_noise(y: np.ndarray, period: int, block: int) -> float:
    """The white noise that would leave as much in means over `block` samples as this trace's noise does.

    Amplifiers filter their noise, so neighbouring samples understate it. Beats cancel a period apart.
    """
    series = [y, (y[period:] - y[:-period]) / math.sqrt(2)]
    means = [each[: len(each) // block * block].reshape(-1, block).mean(axis=1) for each in series]
    return min((noise_sd(each) for each in means if len(each) > 20), default=0) * math.sqrt(block)


def _widths(signal: Signal, many: bool) -> tuple[int, int]:
    """How many samples to average in the trace, and in its derivative: CalTrack's, if they suit the trace."""
    scale = max(1, signal.rate_hz / FAST_HZ)
    usual = 5 * scale if many else 1 if scale == 1 else 2.4 * scale
    needed = (CLEAN_SNR * signal.noise / signal.amplitude) ** 2 if signal.amplitude else 1
    width = max(min(usual, signal.period / 10), min(math.ceil(needed), signal.period / 5))
    lag = min(max((10 if many else 8) * scale, width), signal.period / 4)
    return max(1, round(width)), max(1, round(lag))


def _usual(heights: np.ndarray, expected: float, noise: float) -> float:
    """The upper quartile of the expected beats' prominences, so that one giant does not hide the rest."""
    clear = np.sort(heights[heights >= min(1.5 * MIN_SNR * noise, heights.max(initial=0))])[::-1]
    rank = math.ceil(expected / 4) - 1
    return float(clear[rank if rank < len(clear) else 0]) if clear.size else 0.0


def _prominent(y: np.ndarray, expected: float, noise: float) -> tuple[np.ndarray, float]:
    places, heights = prominences(y)
    usual = _usual(heights, expected, noise)
    return places[heights >= usual / 2], usual


def _half_rise(y: np.ndarray, first: int, last: int, near: int | None = None) -> float:
    """Where a stretch rises through half its height, nearest to `near` or else to its end."""
    near = last if near is None else near
    level = (y[first : near + 1].min() + y[near : last + 1].max()) / 2
    found = first + crossings(y[first : last + 1], level, rising=True)
    return float(found[np.abs(found - near).argmin()]) if found.size else near


def _aligned(y: np.ndarray, rises: np.ndarray, signal: Signal) -> np.ndarray:
    """Keep the derivative's peaks, save where they stray along a straight rise and would blur the average."""
    reach = math.ceil(signal.period / 3)
    halves = np.array([_half_rise(y, max(rise - reach, 0), rise + reach, rise) for rise in rises])
    wanted = halves + (np.median(rises - halves) if len(rises) else 0)
    return np.unique(np.where(np.abs(wanted - rises) > 1.5, np.rint(wanted), rises).astype(int))


def _half_heights(y: np.ndarray, rises: np.ndarray, peaks: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Time each peak's rise at half its height, which noise moves far less than a derivative's peak.

    A first rise that the recording cut into is dropped. The derivative tells of one after the last peak.
    """
    if not len(peaks):
        return peaks
    heights = y[peaks] - np.minimum.reduceat(y[: peaks[-1]], np.r_[0, peaks[:-1]])
    is_cut = heights[0] < 0.75 * np.median(heights[:4])
    due = halves[-1] + 0.9 * np.median(np.diff(halves)) if len(halves) > 1 else peaks[-1]
    timed = np.r_[halves[int(is_cut) :], rises[rises > max(due, peaks[-1])][:1]]
    return np.floor(timed + 0.501).astype(int)  # so that equal beats round alike


def _lead(y: np.ndarray, rises: np.ndarray, period: float) -> int:
    """A tenth of the period, or more where that would cut the foot off a slow rise."""
    reach = math.ceil(period / 2)
    mean = y[np.clip(rises[:, None] + np.arange(-reach, reach), 0, len(y) - 1)].mean(axis=0)
    trough, peak = int(mean[: reach + 1].argmin()), reach + int(mean[reach:].argmax())
    foot = rise_before(mean, 0.9 * mean[trough] + 0.1 * mean[peak], peak)
    needed = min(np.nan_to_num(1.6 * (reach - foot) + 1), reach - trough)
    return math.ceil(round(max(0.1 * period, needed), 9))


def _bounds(y: np.ndarray, starts: np.ndarray, keep_last: bool) -> np.ndarray:
    """The last beat counts only if it is about as long as the others and returns to where it began."""
    usual = int(np.median(np.diff(starts)))
    end = min(starts[-1] + usual, len(y) - 1)
    if keep_last and end - starts[-1] >= 0.9 * usual and y[end] <= y[starts[-1]]:
        starts = np.append(starts, end)
    bounds = np.column_stack([starts[:-1], starts[1:]])
    return bounds[bounds[:, 1] > 0]
