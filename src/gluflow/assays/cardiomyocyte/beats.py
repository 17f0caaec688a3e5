"""Where a trace's beats begin and end, and the parameters and events of each transient."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import find_peaks

from gluflow.assays.cardiomyocyte.heart_cell import Values
from gluflow.timecourses.baselines import moving_mean, noise_sd
from gluflow.timecourses.kinetics import crossings, fall_after, fit_exponential, rise_before

FAST_HZ = 100  # CalTrack treats faster recordings differently
CLEAN_SNR = 20  # amplitude over noise at which a trace needs no smoothing
MIN_SNR = 8  # what smoothed noise alone seldom reaches


RAISED = 0.03  # of the amplitude: the level at which a transient begins and ends
TIMING_SNR = 200  # smoothing aims at this amplitude over noise
EVENT_SDS = 6.5  # the prominence that a bump needs, in SDs of the smoothed noise


# Where a trace's beats begin and end.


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


# The parameters of one transient, and the events that make a beat irregular.


@dataclass(frozen=True)
class Transient:
    """One beat or an average. Landmarks are read from `curve`, which is `y` unless noise needs smoothing."""

    y: np.ndarray
    curve: np.ndarray
    baseline: float
    peak: int
    signal: Signal

    @classmethod
    def of(cls, y: np.ndarray, signal: Signal, n_beats: int = 1) -> "Transient":
        """Find the baseline and the peak of the mean of `n_beats` beats of `signal`."""
        baseline = float(y[-(math.ceil(round(0.2 * signal.period, 9)) + 1) :].mean())
        curve = _denoised(y, baseline, signal, signal.noise / math.sqrt(n_beats)) if signal.is_smoothed else y
        return cls(y, curve, baseline, int(curve.argmax()), signal)

    @property
    def amplitude(self) -> float:
        """The peak above the baseline."""
        return float(self.curve[self.peak] - self.baseline)

    def level(self, share: float = 0) -> float:
        """The height that lies `share` of the way from the raised baseline to the peak."""
        return self.baseline + self.amplitude * (RAISED + (1 - RAISED) * share)

    def measure(self, *, fit_to_end: bool = False, farthest: bool = False) -> Values:
        """CalTrack's parameters. The first sample lies one frame after time 0."""
        ms, peak = 1000 / self.signal.rate_hz, self.peak
        start, end = rise_before(self.curve, self.level(), peak), fall_after(self.curve, self.level(), peak)
        times = {"t0": start + 1, "tend": end + 1, "CD": end - start, "Ton": peak - start, "Toff": end - peak}
        for percent in (10, 50, 90):
            up = rise_before(self.curve, self.level(percent / 100), peak, farthest=farthest)
            down = fall_after(self.curve, self.level(percent / 100), peak, farthest=farthest)
            if percent == 10:
                up, down = max(up, start), min(down, end)
            times[f"T{percent}on"], times[f"T{100 - percent}off"] = up - start, down - peak
            times[f"CD{100 - percent}"] = down - up
        ratio = 1 + self.amplitude / self.baseline if self.baseline > 0 else np.nan
        sizes = {"Baseline": self.baseline, "Fmax_F0": ratio, "CaAmplitude": self.amplitude}
        return sizes | {name: time * ms for name, time in times.items()} | self._decay(fit_to_end)

    def events(self) -> tuple[bool, bool]:
        """Whether the decay has an early afterdepolarisation (EAD), and the tail a delayed one (DAD)."""
        decay, tail = slice(self.peak, self._end), slice(self._end, None)
        ead = self._has_bump(decay, prominence=0.2 * (1 - RAISED) * self.amplitude)
        if self.signal.rate_hz > FAST_HZ:
            return ead, self._has_bump(tail, height=1.1 * self.baseline)
        return ead, self._has_bump(tail, prominence=0.03 * self.baseline)

    def is_misshapen(self) -> bool:
        """Whether an exponential explains under 80% of the decay, or the tail peaks 5% above the baseline."""
        fit = fit_exponential(self.curve[self.peak : self._fit_end])
        return not fit.r_squared >= 0.8 or self._has_bump(slice(self._end, None), height=1.05 * self.baseline)

    @cached_property
    def _end(self) -> int:
        end = fall_after(self.curve, self.level(), self.peak)
        return int(end) + 1 if np.isfinite(end) else len(self.y)

    @property
    def _fit_end(self) -> int:
        end = fall_after(self.curve, self.baseline, self.peak)
        return int(end) + 4 if np.isfinite(end) else len(self.y)

    def _decay(self, to_end: bool) -> Values:
        decay = self.y[self.peak : None if to_end else self._fit_end]
        fit = fit_exponential(decay)
        if len(decay) < 4 or not (0.1 < fit.tau < 10 * len(decay) and fit.amplitudes[0] > 0):
            return {"tau": np.nan, "fit_rsquare": fit.r_squared}
        size = fit.amplitudes[0] * math.exp(1 / fit.tau)  # CalTrack numbers the peak as frame 1
        tau = 1000 * fit.tau / self.signal.rate_hz
        return {"tau": tau, "fit_a": size, "fit_c": fit.offset, "fit_rsquare": fit.r_squared}

    def _has_bump(self, part: slice, *, prominence: float = 0, height: float = -np.inf) -> bool:
        """CalTrack's test, which noise alone would pass, and then a test against the noise."""
        width = max(1, round(min(self.signal.period / 20, self.signal.rate_hz / 10)))
        # Smoothing delays the beat's own peak, which must not pass for a second one.
        smooth = moving_mean(self.y, width)[max(part.start, self.peak + width // 2) : part.stop]
        floor = max(EVENT_SDS * self.signal.noise / math.sqrt(width), 0.01 * self.amplitude)
        if np.max(smooth - np.minimum.accumulate(smooth), initial=0) <= floor:  # most beats, and quick
            return False
        places, sizes = prominences(smooth)
        if not np.any(clear := sizes > floor):
            return False
        if self.signal.is_smoothed:
            return bool(np.any(clear & (sizes > prominence) & (smooth[places] > height)))
        places, sizes = prominences(self.y[part])
        return bool(np.any((sizes > prominence) & (self.y[part][places] > height)))


def _denoised(y: np.ndarray, baseline: float, signal: Signal, noise: float) -> np.ndarray:
    """Average no more samples than the noise demands: few on the rise and peak, more as the decay slows."""
    rough = moving_mean(y, 1 + 2 * int(signal.period / 100))
    peak = int(rough.argmax())
    needed = ((TIMING_SNR * noise / signal.amplitude) ** 2 - 1) / 2 if signal.amplitude else 0
    rise = np.fmax(0, peak - rise_before(rough, (rough[peak] + baseline) / 2, peak))
    index = np.arange(len(y))
    allowed = np.minimum(rise / 4 + np.maximum(index - peak, 0) / 6, signal.period / 12)
    widths = 1 + 2 * (np.minimum(max(needed, 0), allowed) + 0.5).astype(int)
    smooth = moving_mean(y, widths)
    return smooth + moving_mean(y - smooth, widths)  # Tukey's twicing gives the peak back
