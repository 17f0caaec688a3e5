"""Cut a calcium trace into beats.

Positions and durations are in samples. Constants marked "CalTrack" are that tool's own. Those marked
"empirical" are ours; tests/cardiomyocyte/test_transients.py checks the result on known transients.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.signal import find_peaks

from gluflow.assays.cardiomyocyte.rhythm import Rhythm, trace_rhythm
from gluflow.timecourses.baselines import moving_mean, noise_sd
from gluflow.timecourses.kinetics import crossings, rise_before

FAST_HZ = 100  # CalTrack smooths recordings that are faster than this
CLEAN_SNR = 20  # empirical: a trace with this amplitude over noise SD needs no smoothing
MIN_SNR = 8  # empirical: smoothed noise alone seldom has a peak of this many SDs
SHORT_PERIOD = 20  # empirical: with fewer samples in a period, the beats themselves pass for noise
BASELINE_PERIODS = 0.2  # CalTrack: the end of a beat over which its baseline is averaged
LEAD_PERIODS = 0.1  # CalTrack: a beat starts this long before its steepest rise

# CalTrack's moving means, in samples at `FAST_HZ` or below.
MULTI_CELL_TRACE_WIDTH = 5
MULTI_CELL_SLOPE_WIDTH = 10
SINGLE_CELL_SLOPE_WIDTH = 8
FAST_SINGLE_CELL_TRACE_WIDTH = 2.4  # per `FAST_HZ`: CalTrack's 24 samples, if taken at 1 kHz

MAX_STRAY_SAMPLES = 1.5  # empirical: a rise that is timed further off than this is moved
MIN_FIRST_HEIGHT = 0.75  # empirical: a first rise under this share of the usual height was cut off
MIN_LAST_LENGTH = 0.9  # empirical: a last beat under this share of the usual length is incomplete


@dataclass(frozen=True)
class Signal:
    """A trace without gaps, and the scales on which it is analysed.

    Attributes
    ----------
    y : (n_samples,) ndarray
    rate_hz : float
        Samples per second.
    period : float
        The pacing period, in samples.
    noise : float
        The noise SD of one sample, in the units of `y`.
    amplitude : float
        The prominence of a usual beat, in the units of `y`.
    """

    y: np.ndarray
    rate_hz: float
    period: float
    noise: float
    amplitude: float

    @classmethod
    def of(cls, y: np.ndarray, rate_hz: float, pacing_hz: float) -> "Signal":
        """Estimate the noise and the size of a usual beat."""
        period = round(rate_hz / pacing_hz, 9)
        width = smoothing_width(period)
        noise = noise_sd(y)
        if rate_hz > FAST_HZ:
            block = min(width, int(rate_hz / 20))  # at most 50 ms
            noise = max(noise, _slow_noise(y, round(period), block))
        if period < SHORT_PERIOD:
            noise = min(noise, _noise_between_beats(y, period))
        _, heights = prominences(moving_mean(y, width))
        n_stimuli = len(y) / period
        amplitude = _usual_prominence(heights, n_stimuli, noise / math.sqrt(width))
        return cls(y, rate_hz, period, noise, amplitude)

    @property
    def n_resting(self) -> int:
        """The number of samples at a beat's end whose mean is its baseline."""
        return math.ceil(round(BASELINE_PERIODS * self.period, 9)) + 1

    @property
    def is_smoothed(self) -> bool:
        """Whether it is too fast or too noisy to be measured sample by sample."""
        return self.rate_hz > FAST_HZ or self.noise * CLEAN_SNR > self.amplitude


@dataclass(frozen=True)
class Beats:
    """The beats of one trace.

    Attributes
    ----------
    bounds : (n_beats, 2) ndarray
        Each beat's first and last sample. The first beat may begin before the trace, at a negative index.
    peaks : (n_peaks,) ndarray
        The trace's prominent maxima.
    intervals : ndarray
        The samples from each peak's rise to the next one's. Empty if the beats were cut at stimuli.
    n_rises : int
        The number of steep rises, the last one included.
    is_noisy : bool
        Whether noise makes the beats unreliable.
    rhythm : Rhythm
    """

    bounds: np.ndarray
    peaks: np.ndarray
    intervals: np.ndarray
    n_rises: int
    is_noisy: bool = False
    rhythm: Rhythm = field(default_factory=Rhythm)


def smoothing_width(period: float) -> int:
    """A twentieth of the pacing period: a moving mean that lowers the noise and keeps a beat's peak."""
    return max(1, int(period / 20))


def prominences(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the position and the prominence of every maximum."""
    if len(y) < 3:
        return np.zeros(0, int), np.zeros(0)
    # A slight downward tilt breaks ties, so that only the first of equal maxima is prominent.
    tilt = np.linspace(0, 1e-7 * np.ptp(y), len(y))
    positions, properties = find_peaks(y - y[0] - tilt, prominence=0)
    return positions, properties["prominences"]


def find_beats(signal: Signal, *, many: bool, keep_last: bool) -> Beats:
    """Cut a trace a little before each peak of its smoothed derivative.

    Parameters
    ----------
    signal : Signal
    many : bool
        Smooth as CalTrack's multi-cell analysis does, rather than its single-cell one.
    keep_last : bool
        Keep the beat after the last rise, if it is complete.

    Returns
    -------
    Beats
        Without bounds if the trace rises fewer than two times.
    """
    trace_width, slope_width = _smoothing_widths(signal, many)
    smooth = moving_mean(signal.y, trace_width)
    noise = signal.noise / math.sqrt(trace_width)
    n_stimuli = len(smooth) / signal.period

    peaks, usual_height = _prominent_peaks(smooth, n_stimuli, noise)
    peak_to_peak = zip([0, *peaks], peaks, strict=False)
    half_rises = np.array([_half_rise(smooth, first, last) for first, last in peak_to_peak])

    if signal.is_smoothed and len(peaks):
        # In noise, a slow rise shows only in a difference over its whole length.
        rise_length = min(np.median(peaks - half_rises), signal.period / 4)
        slope_width = max(slope_width, round(rise_length))
    increase = moving_mean(np.diff(smooth), slope_width) * slope_width
    # A difference of two samples has about 1.5 times the noise of one.
    rises, _ = _prominent_peaks(increase, n_stimuli, 1.5 * noise)

    has_spurious_rises = len(rises) - len(peaks) > 1  # CalTrack's test
    is_noisy = has_spurious_rises or usual_height < MIN_SNR * noise

    if signal.is_smoothed:
        onsets = _onsets_at_half_height(smooth, rises, peaks, half_rises)
    else:
        onsets = _onsets_at_steepest(smooth, rises, signal)
    whole_rises = half_rises[1:] if _began_before_recording(smooth, peaks) else half_rises
    rhythm = Rhythm() if is_noisy else trace_rhythm(signal.y, whole_rises, signal.period, signal.noise)
    intervals = np.diff(half_rises)
    if rhythm.weak.size and onsets.size:
        onsets = _with_weak(onsets, half_rises, rhythm.weak, signal.period)
        peaks = _with_weak(peaks, half_rises, rhythm.weak, signal.period)
    bounds = np.zeros((0, 2), int)
    if len(onsets) > 1:
        starts = onsets - _lead(smooth, onsets, signal.period)
        bounds = _bounds(signal.y, starts, keep_last)
    n_rises = len(rises if is_noisy else onsets)
    return Beats(bounds, peaks, intervals, n_rises, is_noisy, rhythm)


def _with_weak(marks: np.ndarray, strong: np.ndarray, weak: np.ndarray, period: float) -> np.ndarray:
    """Add a mark to each weak beat that lacks one, where the strong beats have theirs."""
    offsets = marks[:, None] - strong
    delay = np.median(offsets[np.arange(len(marks)), np.abs(offsets).argmin(axis=1)])
    new = np.rint(weak + delay).astype(int)
    is_lacking = np.abs(new[:, None] - marks).min(axis=1) > period / 2
    return np.union1d(marks, new[is_lacking])


def paced_beats(signal: Signal, first_frame: float, *, many: bool) -> Beats:
    """Cut a trace at each stimulus, the first of which is at `first_frame`, counted from 1."""
    times = first_frame - 1 + signal.period * np.arange(len(signal.y) / signal.period + 1)
    edges = np.floor(times + 0.5).astype(int)
    edges = edges[edges < len(signal.y)]
    found = find_beats(signal, many=many, keep_last=False)
    bounds = np.column_stack([edges[:-1], edges[1:]])
    return Beats(bounds, found.peaks, np.zeros(0), found.n_rises, rhythm=found.rhythm)


def _slow_noise(y: np.ndarray, period: int, block: int) -> float:
    """Estimate the noise from means of `block` samples, as the SD of white noise that would match them.

    Amplifiers filter their noise, so neighbouring samples understate it.
    """
    without_beats = (y[period:] - y[:-period]) / math.sqrt(2)  # beats cancel a period apart
    estimates = []
    for series in (y, without_beats):
        n_blocks = len(series) // block
        if n_blocks > 20:
            means = series[: n_blocks * block].reshape(-1, block).mean(axis=1)
            estimates.append(noise_sd(means))
    return min(estimates, default=0) * math.sqrt(block)


def _noise_between_beats(y: np.ndarray, period: float) -> float:
    """The noise SD from the differences of beats that are sampled alike, two or more periods apart."""
    lags = period * np.arange(2, 13, 2)  # even, so that alternans cancels too
    lag = round(lags[np.abs(lags - np.rint(lags)).round(2).argmin()])
    return noise_sd(y[lag:] - y[:-lag]) / math.sqrt(2) if len(y) > lag + 20 else np.inf


def _smoothing_widths(signal: Signal, many: bool) -> tuple[int, int]:
    """How many samples to average in the trace, and in its derivative: CalTrack's, if they suit the trace."""
    oversampling = max(1, signal.rate_hz / FAST_HZ)
    if many:
        trace_width = MULTI_CELL_TRACE_WIDTH * oversampling
        slope_width = MULTI_CELL_SLOPE_WIDTH * oversampling
    else:
        trace_width = 1 if oversampling == 1 else FAST_SINGLE_CELL_TRACE_WIDTH * oversampling
        slope_width = SINGLE_CELL_SLOPE_WIDTH * oversampling

    # Noise may ask for a wider mean, and fast pacing for a narrower one.
    width_for_noise = (CLEAN_SNR * signal.noise / signal.amplitude) ** 2 if signal.amplitude else 1
    width_for_noise = min(math.ceil(width_for_noise), signal.period / 5)
    trace_width = max(min(trace_width, signal.period / 10), width_for_noise)
    slope_width = min(max(slope_width, trace_width), signal.period / 4)
    return max(1, round(trace_width)), max(1, round(slope_width))


def _usual_prominence(heights: np.ndarray, n_stimuli: float, noise: float) -> float:
    """The upper quartile of the expected beats' prominences, so that one giant does not hide the rest."""
    least = min(1.5 * MIN_SNR * noise, heights.max(initial=0))
    descending = np.sort(heights[heights >= least])[::-1]
    if not descending.size:
        return 0.0
    rank = math.ceil(n_stimuli / 4) - 1
    return float(descending[rank if rank < len(descending) else 0])


def _prominent_peaks(y: np.ndarray, n_stimuli: float, noise: float) -> tuple[np.ndarray, float]:
    """Return the peaks with at least half the usual prominence, and that usual prominence."""
    positions, heights = prominences(y)
    usual = _usual_prominence(heights, n_stimuli, noise)
    return positions[heights >= usual / 2], usual


def _half_rise(y: np.ndarray, first: int, last: int, near: int | None = None) -> float:
    """Where a stretch rises through half its height, nearest to `near` or else to its end."""
    near = last if near is None else near
    trough = y[first : near + 1].min()
    crest = y[near : last + 1].max()
    found = first + crossings(y[first : last + 1], (trough + crest) / 2, rising=True)
    return float(found[np.abs(found - near).argmin()]) if found.size else near


def _onsets_at_steepest(y: np.ndarray, rises: np.ndarray, signal: Signal) -> np.ndarray:
    """Time each beat by its derivative's peak, as CalTrack does.

    On a straight rise that peak can lie anywhere, which would blur the average. Such a stray is moved to
    the usual distance from its half height.
    """
    reach = math.ceil(signal.period / 3)
    half_rises = np.array([_half_rise(y, max(rise - reach, 0), rise + reach, rise) for rise in rises])
    usual_delay = np.median(rises - half_rises) if len(rises) else 0
    expected = half_rises + usual_delay
    strays = np.abs(expected - rises) > MAX_STRAY_SAMPLES
    onsets = np.where(strays, np.rint(expected), rises)
    return np.unique(onsets.astype(int))


def _onsets_at_half_height(
    y: np.ndarray, rises: np.ndarray, peaks: np.ndarray, half_rises: np.ndarray
) -> np.ndarray:
    """Time each beat at half its height, which noise moves far less than a derivative's peak."""
    if not len(peaks):
        return peaks
    onsets = half_rises[1:] if _began_before_recording(y, peaks) else half_rises

    # If the recording ends during a rise, only the derivative shows it.
    earliest = peaks[-1]
    if len(half_rises) > 1:
        next_due = half_rises[-1] + MIN_LAST_LENGTH * np.median(np.diff(half_rises))
        earliest = max(next_due, earliest)
    onsets = np.r_[onsets, rises[rises > earliest][:1]]
    return np.floor(onsets + 0.501).astype(int)  # just over a half, so that equal beats round alike


def _began_before_recording(y: np.ndarray, peaks: np.ndarray) -> bool:
    """Whether the first peak's rise is cut off."""
    if not len(peaks):
        return False
    heights = y[peaks] - np.minimum.reduceat(y[: peaks[-1]], np.r_[0, peaks[:-1]])
    return bool(heights[0] < MIN_FIRST_HEIGHT * np.median(heights[:4]))


def _lead(y: np.ndarray, onsets: np.ndarray, period: float) -> int:
    """How long before its onset a beat starts: as in CalTrack, or longer to keep a slow rise's foot."""
    reach = math.ceil(period / 2)
    around_onsets = np.clip(onsets[:, None] + np.arange(-reach, reach), 0, len(y) - 1)
    mean = y[around_onsets].mean(axis=0)  # its onset is at the index `reach`
    trough = int(mean[: reach + 1].argmin())
    peak = reach + int(mean[reach:].argmax())
    tenth_of_height = 0.9 * mean[trough] + 0.1 * mean[peak]
    foot = rise_before(mean, tenth_of_height, peak)
    # The rise begins somewhat before it reaches a tenth of its height, but not before the trough.
    needed = min(np.nan_to_num(1.6 * (reach - foot) + 1), reach - trough)
    return math.ceil(round(max(LEAD_PERIODS * period, needed), 9))


def _bounds(y: np.ndarray, starts: np.ndarray, keep_last: bool) -> np.ndarray:
    """The last beat counts only if it is about as long as the others and returns to where it began."""
    usual = int(np.median(np.diff(starts)))
    end = min(starts[-1] + usual, len(y) - 1)
    if keep_last and end - starts[-1] >= MIN_LAST_LENGTH * usual and y[end] <= y[starts[-1]]:
        starts = np.append(starts, end)
    bounds = np.column_stack([starts[:-1], starts[1:]])
    return bounds[bounds[:, 1] > 0]
