"""Measure one beat's calcium transient, by CalTrack's definitions.

Units and the marks on constants are as in `beats`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gluflow.assays.cardiomyocyte.beats import FAST_HZ, Signal, prominences
from gluflow.assays.cardiomyocyte.heart_cell import Values
from gluflow.timecourses.baselines import moving_mean
from gluflow.timecourses.kinetics import fall_after, fit_exponential, rise_before

RAISED = 0.03  # CalTrack: a transient begins and ends this share of its amplitude above the baseline
TIMING_SNR = 200  # empirical: the amplitude over noise SD at which smoothing of a transient aims

# CalTrack's tests of a beat's shape.
EAD_PROMINENCE = 0.2  # of the height from the raised baseline to the peak
DAD_PROMINENCE = 0.03  # of the baseline
FAST_DAD_HEIGHT = 1.1  # times the baseline, above `FAST_HZ`
MIN_DECAY_R_SQUARED = 0.8
MAX_TAIL_HEIGHT = 1.05  # times the baseline
EVENT_SDS = 6.5  # empirical: the prominence that a bump also needs, in SDs of the smoothed noise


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
        """Find the baseline and the peak of `y`, the mean of `n_beats` beats of `signal`."""
        baseline = float(y[-signal.n_resting :].mean())
        curve = y
        if signal.is_smoothed:
            curve = _denoised(y, baseline, signal, noise=signal.noise / math.sqrt(n_beats))
        return cls(y, curve, baseline, int(curve.argmax()), signal)

    @property
    def amplitude(self) -> float:
        """The peak above the baseline."""
        return float(self.curve[self.peak] - self.baseline)

    def level(self, share: float = 0) -> float:
        """The height that lies `share` of the way from the raised baseline to the peak."""
        return self.baseline + self.amplitude * (RAISED + (1 - RAISED) * share)

    def measure(self, *, fit_to_end: bool = False, farthest: bool = False) -> Values:
        """Measure CalTrack's parameters.

        Parameters
        ----------
        fit_to_end : bool
            Fit tau up to the last sample, rather than to just past the return to the baseline.
        farthest : bool
            Time the 10, 50 and 90% levels by the crossings farthest from the peak, not the nearest.

        Returns
        -------
        dict
            Values by CalTrack's names. Times are in ms, and the first sample lies one frame after time 0.
            A time whose level is never crossed is NaN.
        """
        peak = self.peak
        start = rise_before(self.curve, self.level(), peak)
        end = fall_after(self.curve, self.level(), peak)
        samples = {
            "t0": start + 1,
            "tend": end + 1,
            "CD": end - start,
            "Ton": peak - start,
            "Toff": end - peak,
        }
        for percent in (10, 50, 90):
            level = self.level(percent / 100)
            up = rise_before(self.curve, level, peak, farthest=farthest)
            down = fall_after(self.curve, level, peak, farthest=farthest)
            if percent == 10:  # CalTrack keeps only this pair within the transient
                up = max(up, start)
                down = min(down, end)
            # On the way down, CalTrack names a level by how much has been lost.
            samples[f"T{percent}on"] = up - start
            samples[f"T{100 - percent}off"] = down - peak
            samples[f"CD{100 - percent}"] = down - up
        ms_per_sample = 1000 / self.signal.rate_hz
        times_ms = {name: count * ms_per_sample for name, count in samples.items()}
        peak_over_baseline = 1 + self.amplitude / self.baseline if self.baseline > 0 else np.nan
        sizes = {"Baseline": self.baseline, "Fmax_F0": peak_over_baseline, "CaAmplitude": self.amplitude}
        return sizes | times_ms | self._decay(fit_to_end)

    def events(self) -> tuple[bool, bool]:
        """Whether the decay has an early afterdepolarisation (EAD), and the tail a delayed one (DAD)."""
        decay = slice(self.peak, self._end)
        tail = slice(self._end, None)
        ead = self._has_bump(decay, prominence=EAD_PROMINENCE * (1 - RAISED) * self.amplitude)
        if self.signal.rate_hz > FAST_HZ:
            return ead, self._has_bump(tail, height=FAST_DAD_HEIGHT * self.baseline)
        return ead, self._has_bump(tail, prominence=DAD_PROMINENCE * self.baseline)

    def is_misshapen(self) -> bool:
        """Whether the decay is far from exponential, or the tail has a peak."""
        fit = fit_exponential(self.curve[self.peak : self._fit_end])
        is_exponential = fit.r_squared >= MIN_DECAY_R_SQUARED  # false for the NaN of a failed fit
        tail = slice(self._end, None)
        return not is_exponential or self._has_bump(tail, height=MAX_TAIL_HEIGHT * self.baseline)

    @cached_property
    def _end(self) -> int:
        end = fall_after(self.curve, self.level(), self.peak)
        return int(end) + 1 if np.isfinite(end) else len(self.y)

    @property
    def _fit_end(self) -> int:
        """CalTrack fits the decay up to three samples past its first return to the baseline."""
        end = fall_after(self.curve, self.baseline, self.peak)
        return int(end) + 4 if np.isfinite(end) else len(self.y)

    def _falling(self, to_end: bool) -> np.ndarray:
        return self.y[self.peak : None if to_end else self._fit_end]

    def _decay(self, to_end: bool) -> Values:
        decay = self._falling(to_end)
        fit = fit_exponential(decay)
        is_resolved = 0.1 < fit.tau < 10 * len(decay)  # neither within a sample nor far beyond the data
        if len(decay) < 4 or not (is_resolved and fit.amplitudes[0] > 0):
            return {"tau": np.nan, "fit_rsquare": fit.r_squared}
        amplitude = fit.amplitudes[0] * math.exp(1 / fit.tau)  # CalTrack numbers the peak as frame 1
        tau_ms = 1000 * fit.tau / self.signal.rate_hz
        return {"tau": tau_ms, "fit_a": amplitude, "fit_c": fit.offset, "fit_rsquare": fit.r_squared}

    def _has_bump(self, part: slice, *, prominence: float = 0, height: float = -np.inf) -> bool:
        """Whether `part` has a peak that stands out of the noise and exceeds CalTrack's limits."""
        width = max(1, round(min(self.signal.period / 20, self.signal.rate_hz / 10)))  # at most 100 ms
        # Smoothing delays the beat's own peak, which must not pass for a second one.
        start = max(part.start, self.peak + width // 2)
        smooth = moving_mean(self.y, width)[start : part.stop]
        floor = max(EVENT_SDS * self.signal.noise / math.sqrt(width), 0.01 * self.amplitude)

        # Most beats never rise again by that much, which is quicker to see than their peaks are.
        largest_rise = np.max(smooth - np.minimum.accumulate(smooth), initial=0)
        if largest_rise <= floor:
            return False
        positions, sizes = prominences(smooth)
        above_noise = sizes > floor
        if not above_noise.any():
            return False
        if self.signal.is_smoothed:
            return bool(np.any(above_noise & (sizes > prominence) & (smooth[positions] > height)))
        unsmoothed = self.y[part]
        positions, sizes = prominences(unsmoothed)
        return bool(np.any((sizes > prominence) & (unsmoothed[positions] > height)))


def _denoised(y: np.ndarray, baseline: float, signal: Signal, noise: float) -> np.ndarray:
    """Average no more samples than the noise demands: few on the rise and peak, more as the decay slows."""
    rough = moving_mean(y, 1 + 2 * int(signal.period / 100))
    peak = int(rough.argmax())
    half_height = (rough[peak] + baseline) / 2
    half_rise_length = np.fmax(0, peak - rise_before(rough, half_height, peak))
    since_peak = np.maximum(np.arange(len(y)) - peak, 0)

    # Both are half-widths of the moving mean. The limits that keep the shape are empirical.
    needed = ((TIMING_SNR * noise / signal.amplitude) ** 2 - 1) / 2 if signal.amplitude else 0
    allowed = np.minimum(half_rise_length / 4 + since_peak / 6, signal.period / 12)
    half_widths = (np.minimum(max(needed, 0), allowed) + 0.5).astype(int)
    widths = 1 + 2 * half_widths
    smooth = moving_mean(y, widths)
    # Adding the smoothed residual (Tukey's twicing) restores the height of the peak.
    return smooth + moving_mean(y - smooth, widths)
