"""How a cell follows its pacing: missed stimuli, loss of capture and alternans. Times are in samples.

Constants marked "empirical" are checked by tests/cardiomyocyte/test_rhythm.py.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from gluflow.assays.cardiomyocyte.heart_cell import ALTERNANS, LOSS_OF_CAPTURE, MISSED, Values
from gluflow.timecourses.baselines import moving_mean

# Empirical.
MIN_WEAK_HEIGHT = 0.1  # of the usual beat: a smaller rise at a stimulus is no beat
WEAK_SDS = 4  # of the noise, by which such a rise must stand out
MIN_ALTERNANS = 0.05  # the share by which small beats fall short of large ones
ALTERNANS_SIGNIFICANCE = 0.001
MIN_ALTERNANS_BEATS = 5
EPISODE_BEATS = 10  # alternans that comes and goes is sought in stretches of this many beats
FEW_SAMPLES = 12  # in a period: with fewer, most crests fall between two samples
MAX_IN_PHASE = 0.25  # how well the samples' timing alternates from beat to beat, from 0 to 1
AREA_ERROR = 0.6  # of the fall in one sample: how far the sampled area of a beat can be off
RATE_SHARE_OF_TOLERANCE = 0.3  # the usual interval may stray far less than a single one
MAX_RUNDOWN = 0.25  # of the height, between the first and the last third of the beats


@dataclass(frozen=True)
class Rhythm:
    """When a cell beats, and how strongly.

    Attributes
    ----------
    times, heights : (n_beats,) ndarray
        When each beat rises through half its height, and that height above the trough before it.
        Where sampling would distort the heights, areas take their place.
    weak : ndarray
        Those of `times` at which a stimulus gave a beat too small to be found by its prominence.
    sampling_error : float
        The share by which equal beats can alternate because they fall differently between the samples.
    """

    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    heights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    weak: np.ndarray = field(default_factory=lambda: np.zeros(0))
    sampling_error: float = 0.0


def trace_rhythm(y: np.ndarray, strong: np.ndarray, period: float, noise: float) -> Rhythm:
    """Measure the `strong` beats, and seek weak ones where a stimulus fell without one.

    Parameters
    ----------
    y : (n_samples,) ndarray
    strong : ndarray
        The times at which the prominent beats rise through half their height.
    period : float
        Of the pacing.
    noise : float
        The noise SD of one sample.

    Returns
    -------
    Rhythm
    """
    if len(strong) < 2:
        return Rhythm()
    width = max(1, round(period / 6))
    smooth = moving_mean(y, width)

    def at(times: np.ndarray) -> np.ndarray:
        return np.interp(times, np.arange(len(y)), smooth)

    # All beats are read at the mean beat's trough and crest. Their own extremes would favour the noise.
    delays = np.linspace(0, period / 2, 25)
    before = at(strong[:, None] - delays).mean(axis=0)
    after = at(strong[:, None] + delays).mean(axis=0)
    to_trough = delays[np.argmax(before <= before.min() + 0.03 * (after.max() - before.min()))]
    to_crest = delays[after.argmax()]

    def heights(times: np.ndarray) -> np.ndarray:
        return at(times + to_crest) - at(times - to_trough)

    usual = np.median(heights(strong))
    if usual <= 0:
        return Rhythm()
    after_last = np.arange(strong[-1] + period, len(y) - 1 - to_crest, period)
    due = np.r_[_stimuli_between(strong, period), after_last]
    weak = due[_stand_out(heights(due), usual, noise * math.sqrt(2 / width))]
    times = np.sort(np.r_[strong, weak])
    # With a period of n + 1/2 samples, every second crest falls between two samples. Areas feel that less.
    in_phase = abs(np.exp(2j * np.pi * (period + 0.5) * np.arange(EPISODE_BEATS)).mean())
    if in_phase < MAX_IN_PHASE and period >= FEW_SAMPLES:
        return Rhythm(times, heights(times), weak)
    lead = max(to_trough, width + 1)
    areas = at(times[:, None] + np.linspace(-lead, period / 2, 50)).mean(axis=1) - at(times - lead)
    steepest_fall = np.quantile(-np.diff(y), 1 - 0.5 / period) / np.ptp(y)
    return Rhythm(times, areas, weak, float(AREA_ERROR * steepest_fall * in_phase))


def _stimuli_between(times: np.ndarray, period: float) -> np.ndarray:
    """The stimuli within gaps of a whole number of periods."""
    due: list[float] = []
    for start, gap in zip(times, np.diff(times), strict=False):
        count = round(gap / period)
        if count > 1 and abs(gap - count * period) <= 0.1 * period + 1:
            due += [start + gap * step / count for step in range(1, count)]
    return np.array(due)


def _stand_out(heights: np.ndarray, usual: float, noise: float) -> np.ndarray:
    """Which rises are beats: each by itself or, if they are alike, all of them together."""
    least = MIN_WEAK_HEIGHT * usual
    are_alike = len(heights) > 2 and heights.min() > heights.mean() - WEAK_SDS * noise
    if are_alike and heights.mean() > max(least, WEAK_SDS * noise / math.sqrt(len(heights))):
        return np.ones(len(heights), bool)
    return heights > np.clip(WEAK_SDS * noise, least, usual / 2)


def judge_rhythm(rhythm: Rhythm, n_samples: int, period: float, tolerance: float) -> tuple[Values, list[str]]:
    """Measure how a cell follows its pacing, and say where it does not.

    Parameters
    ----------
    rhythm : Rhythm
    n_samples : int
        The length of the trace.
    period : float
        Of the pacing.
    tolerance : float
        The share of a period by which a beat may be late.

    Returns
    -------
    values : dict
        `missed_beats`, `capture_percent` and `alternans_ratio`.
    notes : list of str

    Notes
    -----
    Pacing is taken to last from the first beat to the end of the trace.
    """
    intervals = np.diff(rhythm.times)
    if not intervals.size:
        return {}, []
    slack = allowed_stray(period, tolerance)
    n_periods = np.where(intervals <= period + slack, 1, np.rint(intervals / period))
    in_step = np.abs(intervals - n_periods * period) <= slack
    usual = intervals[in_step].sum() / n_periods[in_step].sum() if in_step.any() else period
    if abs(usual - period) > RATE_SHARE_OF_TOLERANCE * tolerance * period + 1.5 / max(in_step.sum(), 1):
        in_step[:] = False
    # A rise that the trace's end cuts short is not found, so the last half period does not count.
    n_after_last = max(0, int((n_samples - rhythm.times[-1] - slack) / period - 0.5))
    n_stimuli = 1 + int(n_periods.sum()) + n_after_last
    n_missed = n_stimuli - len(rhythm.times)
    capture = (in_step.sum() + in_step[0]) / n_stimuli

    notes = []
    if not in_step.all():
        notes.append(
            f"shows {LOSS_OF_CAPTURE}: {np.sum(~in_step)} of {len(intervals)} intervals are out of step, and "
            f"their median is {np.median(intervals) / period:.2f} pacing periods (or a rate is set wrongly)"
        )
    elif n_missed:
        cause = f", a {LOSS_OF_CAPTURE} (or the pacing was slower, or ended)" if capture < 0.7 else ""
        notes.append(f"has {MISSED}: {n_missed} of {n_stimuli} stimuli{cause}")
    runs = np.split(rhythm.heights, np.flatnonzero((n_periods > 1) | ~in_step) + 1)
    ratio, is_there = _alternans(runs, MIN_ALTERNANS + rhythm.sampling_error)
    if is_there:
        notes.append(
            f"shows {ALTERNANS}: every second beat is {ratio:.0%} smaller, and the average mixes both"
        )
    notes += _rundown(rhythm.heights)
    return {"missed_beats": n_missed, "capture_percent": 100 * capture, "alternans_ratio": ratio}, notes


def allowed_stray(period: float, tolerance: float) -> float:
    """How far an interval may differ from the period: timing errs by half a sample, and one may be lost."""
    return max(tolerance * period + 0.5, 1.5)


def _alternans(runs: list[np.ndarray], least: float) -> tuple[float, bool]:
    """One less the ratio of small to large beats where they alternate most surely, and whether they do."""
    runs = sorted((run for run in runs if len(run) >= MIN_ALTERNANS_BEATS), key=len, reverse=True)
    starts = [(run, at) for run in runs for at in range(0, len(run) - EPISODE_BEATS + 1, 2)]
    stretches = [*runs, *(run[at : at + EPISODE_BEATS] for run, at in starts)]
    fits = [_alternation(heights) for heights in stretches]
    # Many episodes give chance many tries, and the whole run only one.
    tries = [len(runs)] * len(runs) + [len(starts)] * len(starts)
    sure = [(p, ratio) for (p, ratio), n in zip(fits, tries, strict=True) if p * n < ALTERNANS_SIGNIFICANCE]
    if large := [(p, ratio) for p, ratio in sure if ratio > least]:
        return min(large)[1], True
    return (fits[0][1] if fits else np.nan), False


def _alternation(heights: np.ndarray) -> tuple[float, float]:
    """Fit a line and an alternation to the heights. Return its p-value by a t test, and its ratio."""
    numbers = np.arange(len(heights))
    terms = np.column_stack([np.ones(len(heights)), numbers - numbers.mean(), (-1.0) ** numbers])
    inverse = np.linalg.inv(terms.T @ terms)
    weights = inverse @ (heights @ terms)
    mean, swing = weights[0], abs(weights[2])
    freedom = len(heights) - 3
    error = math.sqrt(np.sum((heights - terms @ weights) ** 2) / freedom * inverse[2, 2])
    p = 2 * special.stdtr(freedom, -swing / max(error, 1e-9 * abs(mean), 1e-300))
    return float(p), float(2 * swing / (mean + swing)) if mean > 0 else np.nan


def _rundown(heights: np.ndarray) -> Iterator[str]:
    count = 2 * (len(heights) // 6)  # even, so that alternans cancels
    if count:
        first, last = heights[:count], heights[-count:]
        change = np.median(last) / np.median(first) - 1 if np.median(first) > 0 else 0
        if abs(change) > MAX_RUNDOWN and (first.min() > last.max() or last.min() > first.max()):
            yield f"has beats whose height changes by {change:+.0%}, as in rundown or bleaching"
