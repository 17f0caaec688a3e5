"""CalTrack's own beats and transients, for `as_caltrack`: fixed smoothing, and no allowance for noise.

Positions are in samples. tests/cardiomyocyte/test_transients.py compares the results with CalTrack's.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gluflow.assays.cardiomyocyte import beats, transients
from gluflow.assays.cardiomyocyte.beats import FAST_HZ, Beats, Signal, prominences
from gluflow.assays.cardiomyocyte.transients import Transient
from gluflow.timecourses.baselines import moving_mean, polynomial_baseline
from gluflow.timecourses.kinetics import fall_after

RESTING_HEIGHT = 0.05  # samples below this share of a beat's amplitude show the bleaching
NEXT_RISE_PROMINENCE = 0.2  # of the last beat's own: a rise at the end of the trace that cuts it short

# Moving means above `FAST_HZ`, in samples at any such rate.
FAST_TRACE_WIDTH = 24
FAST_TRANSIENT_WIDTH = 4
FAST_TAIL_WIDTH = 10


def find_beats(signal: Signal, *, many: bool, keep_last: bool) -> Beats:
    """Cut a trace, thinned to about `FAST_HZ`, before each peak of its derivative. See `beats.find_beats`."""
    is_fast = signal.rate_hz > FAST_HZ
    step = int(signal.rate_hz / FAST_HZ + 0.5) if is_fast else 1
    if many:
        thinned = moving_mean(signal.y[::step], beats.MULTI_CELL_TRACE_WIDTH)
    else:
        thinned = moving_mean(signal.y, FAST_TRACE_WIDTH if is_fast else 1)[::step]
    slope_width = beats.MULTI_CELL_SLOPE_WIDTH if many else beats.SINGLE_CELL_SLOPE_WIDTH
    slope = moving_mean(np.diff(thinned), slope_width)
    # Between two exactly equal slopes, rounding decides in CalTrack. Here the later one wins.
    rises = len(slope) - 1 - _highest(slope[::-1])[::-1]
    peaks = _highest(thinned)

    lead = math.ceil(round(beats.LEAD_PERIODS * signal.period / step, 9))
    leads = np.minimum(lead, rises[:-1])  # a beat that would begin before the trace is moved as a whole
    bounds = step * np.column_stack([rises[:-1] - leads, rises[1:] - leads])
    if keep_last and len(bounds):
        bounds = np.vstack([bounds, _last_beat(signal.y, max(rises[-1] - lead, 0), lead)])
    return Beats(bounds, step * peaks, step * np.diff(peaks), len(rises), len(rises) - len(peaks) > 1)


def _highest(y: np.ndarray, share: float = 0.5) -> np.ndarray:
    """The peaks with at least this share of the greatest prominence."""
    positions, heights = prominences(y)
    return positions[heights >= share * heights.max(initial=0)]


def _last_beat(y: np.ndarray, first: int, lead: int) -> np.ndarray:
    """Its bounds, up to shortly before a second peak; none if it has not returned to where it began."""
    peaks = _highest(np.append(y[first:], y[first]), NEXT_RISE_PROMINENCE)
    if len(peaks) > 1 and peaks[1] > lead:
        return np.array([[first, first + peaks[1] - lead]])
    return np.array([[first, len(y) - 1]]) if y[-1] < y[first] else np.zeros((0, 2), int)


def joined_beats(signal: Signal, found: Beats) -> tuple[np.ndarray, np.ndarray]:
    """The beats end to end, with the samples that they share twice, and that trace's bleaching."""
    each = [Exact.unsmoothed(signal.y[max(first, 0) : last + 1], signal) for first, last in found.bounds]
    y = np.concatenate([beat.y for beat in each])
    resting = np.concatenate([beat.y < beat.baseline + RESTING_HEIGHT * beat.amplitude for beat in each])
    trend = polynomial_baseline(y, 2, resting & (y > 0))
    return y, trend - trend[0]


@dataclass(frozen=True)
class Exact(Transient):
    """A transient whose peak is its highest sample, noise and all."""

    @classmethod
    def of(cls, y: np.ndarray, signal: Signal, n_beats: int = 1) -> "Exact":
        """Find the baseline and the peak of `y`, smoothed a little if it is fast."""
        curve = moving_mean(y, FAST_TRANSIENT_WIDTH if signal.rate_hz > FAST_HZ else 1)
        return replace(cls.unsmoothed(curve, signal), y=y)

    @classmethod
    def unsmoothed(cls, y: np.ndarray, signal: Signal) -> "Exact":
        """The same without smoothing."""
        return cls(y, y, float(y[-signal.n_resting :].mean()), int(y.argmax()), signal)

    def events(self) -> tuple[bool, bool]:
        """Whether the decay has an early afterdepolarisation (EAD), and the tail a delayed one (DAD)."""
        decay = self._falling(to_end=False)
        tail = self._falling(to_end=True)[len(decay) :]
        ead = bool(np.any(prominences(decay)[1] >= transients.EAD_PROMINENCE * np.ptp(decay)))
        if len(tail) <= 3:
            return ead, False
        if self.signal.rate_hz > FAST_HZ:
            smooth = moving_mean(tail, FAST_TAIL_WIDTH)
            return ead, bool(
                np.any(smooth[prominences(smooth)[0]] > transients.FAST_DAD_HEIGHT * self.baseline)
            )
        return ead, bool(np.any(prominences(tail)[1] >= transients.DAD_PROMINENCE * tail.mean()))

    def _falling(self, to_end: bool) -> np.ndarray:
        """From the highest peak of the unsmoothed samples."""
        peaks, _ = prominences(self.y)
        decay = self.y[peaks[self.y[peaks].argmax()] if peaks.size else self.peak :]
        end = fall_after(decay, decay[-self.signal.n_resting :].mean(), 0)
        return decay if to_end or np.isnan(end) else decay[: int(end) + 4]
