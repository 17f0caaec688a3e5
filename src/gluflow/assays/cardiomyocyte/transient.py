"""The parameters of one transient, and the events that make a beat irregular."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gluflow.assays.cardiomyocyte.beats import FAST_HZ, Signal, prominences
from gluflow.traces.baselines import moving_mean
from gluflow.traces.kinetics import fall_after, fit_exponential, rise_before
from gluflow.values.heart_cell import Values

RAISED = 0.03  # of the amplitude: the level at which a transient begins and ends
TIMING_SNR = 200  # smoothing aims at this amplitude over noise
EVENT_SDS = 6.5  # the prominence that a bump needs, in SDs of the smoothed noise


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
