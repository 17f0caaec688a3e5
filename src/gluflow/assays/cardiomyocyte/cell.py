"""From one trace to its beats, its average transient and its status."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gluflow.assays.cardiomyocyte.beats import (
    BASELINE_PERIODS,
    FAST_HZ,
    Beats,
    Signal,
    Transient,
    find_beats,
    paced_beats,
    smoothing_width,
)
from gluflow.assays.cardiomyocyte.heart_cell import TIMES, Beat, Cell, Values
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings
from gluflow.errors import TrialError
from gluflow.timecourses.baselines import moving_mean, polynomial_baseline

RESTING_HEIGHT = 0.05  # CalTrack: samples below this share of a beat's amplitude show the bleaching

# These limits are empirical; tests/cardiomyocyte/test_transients.py checks the statuses that they give.
MIN_SAMPLES = 8
MAX_DARK_FRAMES = 3  # at the start of a trace
MAX_GAP_SAMPLES = 3  # that are bridged; or 20 ms, if that is more
MIN_BEAT_LENGTH = 0.6  # of the median beat: a shorter one would cut the decay off the average
MIN_AVERAGE_SNR = 6  # the average transient's height, in SDs of its smoothed noise


@dataclass(frozen=True)
class Protocol:
    """How a trace was recorded.

    Attributes
    ----------
    settings : CardiomyocyteSettings
    rate_hz : float
        Samples per second.
    many : bool
        Follow CalTrack's multi-cell analysis, rather than its single-cell one.
    curve : (a, b, c), optional
        Fura-2's calibration, [Ca] = -a + b·ratio^c.
    stimulus_frame : float, optional
        The first stimulus, counted from 1 after the discarded frames. Beats are then cut at the stimuli.
    """

    settings: CardiomyocyteSettings
    rate_hz: float
    many: bool = False
    curve: tuple[float, ...] | None = None
    stimulus_frame: float | None = None

    def segment(self, y: np.ndarray) -> tuple[Signal, Beats]:
        """Find a trace's beats, from its stimuli or else its rises."""
        signal = Signal.of(y, self.rate_hz, self.settings.pacing_hz or np.nan)
        if self.stimulus_frame is not None:
            return signal, paced_beats(signal, self.stimulus_frame, many=self.many)
        keep_last = not (self.many or self.settings.individual_beats or self.rate_hz > FAST_HZ)
        return signal, find_beats(signal, many=self.many, keep_last=keep_last)


def analyse_cell(name: str, raw: np.ndarray, protocol: Protocol) -> Cell:
    """Find one cell's beats, average them and measure the average.

    Parameters
    ----------
    name : str
    raw : (n_frames,) ndarray
        Fluorescence, or Fura-2's ratio, over the whole recording. Missing samples are NaN.
    protocol : Protocol

    Returns
    -------
    Cell
        A trace that cannot be analysed raises nothing: the cell's `status` and `reason` say what is wrong.

    Notes
    -----
    A beat runs from one rise to the next, so a trace needs two rises. The baseline is the end of each beat,
    which is too high if pacing is so fast that the transient has not decayed; a note then says so.
    """
    settings = protocol.settings
    cell = Cell(name, raw, trace=raw[settings.discard_frames : settings.last_frame or None])
    try:
        cell = _prepared(cell, protocol)
        signal, found = protocol.segment(cell.trace)
        if settings.bleach_correction and len(found.bounds):
            bleach = _bleaching(signal, found)
            cell = replace(cell, trace=cell.trace - bleach, bleach=bleach)
            signal, found = protocol.segment(cell.trace)
        return _judged(cell, signal, found, protocol)
    except TrialError as error:
        return replace(cell, status="failed", reason=str(error))
    except (ArithmeticError, IndexError, ValueError) as error:  # one odd trace must not cost the others
        return replace(cell, status="failed", reason=f"met an unexpected error: {error!r}")


def _prepared(cell: Cell, protocol: Protocol) -> Cell:
    """Calibrate, and bridge dark first frames and brief gaps."""
    y = cell.trace.astype(float)
    notes = []
    known = np.flatnonzero(np.isfinite(y))
    if len(known) < MIN_SAMPLES:
        raise TrialError(f"has only {len(known)} samples in the frames to analyse")
    y = y[: known[-1] + 1]

    # A first frame is dark if it lies further below the others than their whole range.
    later = y[known][MAX_DARK_FRAMES:]
    dark = np.flatnonzero(y[:MAX_DARK_FRAMES] < later.min() - np.ptp(later))
    if dark.size:
        y[dark] = np.nan
        notes.append("begins with a dark frame, which was replaced by the next")

    if protocol.curve:
        a, b, c = protocol.curve
        ratio = np.where(y >= 0, y, np.nan)
        y = b * ratio**c - a

    known = np.flatnonzero(np.isfinite(y))
    gaps = np.diff(known, prepend=-1, append=len(y)) - 1
    if gaps.max() > max(MAX_GAP_SAMPLES, protocol.rate_hz / 50):
        raise TrialError(f"lacks {gaps.max()} samples in a row, too many to bridge")
    if gaps.sum() > len(dark):
        notes.append(f"lacks {gaps.sum() - len(dark)} of its samples, which were interpolated")
    y = np.interp(np.arange(len(y)), known, y[known])
    if np.ptp(y) <= 1e-12 * np.abs(y).max():
        raise TrialError("is flat: it has no beat")
    return replace(cell, trace=y, notes=tuple(notes))


def _bleaching(signal: Signal, found: Beats) -> np.ndarray:
    """Fit a quadratic to the resting samples of all beats, and return its change since the first sample."""
    resting = np.zeros(len(signal.y), bool)
    for first, last in found.bounds:
        beat = Beat(first, last)
        transient = Transient.of(beat.of(signal.y), signal)
        resting_in_beat = beat.of(resting)  # a view
        resting_in_beat |= transient.curve <= transient.baseline + RESTING_HEIGHT * transient.amplitude
    degree = 2 if len(found.bounds) > 1 else 1
    trend = polynomial_baseline(signal.y, degree, resting)
    # A quadratic extrapolates badly, so it is held constant far from the beats.
    start = found.bounds[0, 0] - int(signal.period)
    end = found.bounds[-1, 1] + 2 * int(signal.period)
    trend = trend[np.clip(np.arange(len(trend)), start, end)]
    return trend - trend[0]


def _judged(cell: Cell, signal: Signal, found: Beats, protocol: Protocol) -> Cell:
    """Set aside a cell that is noisy or has extra beats, and measure any other."""
    if found.is_noisy and (found.n_rises or signal.is_smoothed):
        counts = f"{found.n_rises} steep rises for {len(found.peaks)} peaks"
        detail = counts if found.n_rises - len(found.peaks) > 1 else "no peak stands clear of the noise"
        return replace(cell, status="noisy", reason=f"is too noisy to find beats in: {detail}")
    if not len(found.bounds):
        if protocol.stimulus_frame is not None:
            raise TrialError("has no whole pacing period after its first stimulus")
        if found.n_rises:
            raise TrialError("has a single beat; a beat is measured from one rise to the next")
        raise TrialError("has no beat")
    shortest = signal.period * (1 - protocol.settings.extra_beat_tolerance_percent / 100)
    shortest -= 0.5  # the timing's own error, in samples
    if np.any(found.intervals < shortest):
        return _with_extra_beats(cell, signal, found, shortest, protocol)
    return _regular(cell, signal, found, protocol)


def _regular(cell: Cell, signal: Signal, found: Beats, protocol: Protocol) -> Cell:
    """Measure a cell that keeps the rhythm."""
    beats = [Beat(first, last) for first, last in found.bounds.tolist()]
    transients = [Transient.of(beat.of(signal.y), signal) for beat in beats]
    if protocol.settings.individual_beats:
        beats = list(map(_inspected, beats, transients))
    beats = _leave_out_short(beats, MIN_BEAT_LENGTH * np.median(np.diff(found.bounds)))

    n_samples = sum(len(transient.y) for transient in transients)
    rhythm = {
        "BR": len(beats) * signal.rate_hz / n_samples,
        "Signal_to_Noise_Ratio": _signal_to_noise(transients),
        **_intervals(found, signal),
    }
    cell = replace(cell, beats=tuple(beats), values=rhythm)
    cell = _averaged(cell, signal, protocol)
    if not cell.kept:
        return replace(cell, status="irregular", reason="has an EAD or DAD in every beat")
    if _is_lost_in_noise(cell, signal):
        return Cell(cell.name, cell.raw, "noisy", "has no transient above its noise", trace=cell.trace)

    cell = replace(cell, notes=(*cell.notes, *_warnings(cell, signal, found, transients)))
    if missing := [name for name in (*TIMES, "tau") if np.isnan(cell.values[name])]:
        cause = "its decay is no falling exponential" if missing == ["tau"] else "it misses its baseline"
        return replace(cell, status="incomplete", reason=f"has no {', '.join(missing)}: {cause}")
    return cell


def _leave_out_short(beats: list[Beat], min_length: float) -> list[Beat]:
    marked = []
    for beat in beats:
        is_short = beat.last - beat.first < min_length
        marked.append(replace(beat, left_out="short") if is_short and not beat.left_out else beat)
    return marked


def _is_lost_in_noise(cell: Cell, signal: Signal) -> bool:
    """Whether noise alone could have made the average transient."""
    width = smoothing_width(signal.period)
    smooth = moving_mean(cell.average, width)[width:-width]  # the ends average fewer samples
    height = smooth.max(initial=-np.inf) - cell.values["Baseline"]
    limit = MIN_AVERAGE_SNR * signal.noise / math.sqrt(len(cell.kept) * width)
    return min(height, cell.values["CaAmplitude"]) <= limit


def _with_extra_beats(cell: Cell, signal: Signal, found: Beats, shortest: float, protocol: Protocol) -> Cell:
    """Set the cell aside, and measure what is left without the early beats and those that they cut short."""
    cut_short = np.diff(found.bounds)[:, 0] < shortest
    early = np.r_[False, cut_short[:-1]]
    beats = []
    for (first, last), is_disturbed in zip(found.bounds.tolist(), cut_short | early, strict=True):
        beat = Beat(first, last)
        transient = Transient.of(beat.of(signal.y), signal)
        beat = replace(beat, left_out="extra beat") if is_disturbed else _inspected(beat, transient)
        if not beat.left_out and transient.is_misshapen():
            beat = replace(beat, left_out="shape")
        beats.append(beat)
    ms_per_sample = 1000 / signal.rate_hz
    interval_ms = found.intervals.min() * ms_per_sample
    period_ms = signal.period * ms_per_sample
    reason = f"has beats {interval_ms:.0f} ms apart, with pacing every {period_ms:.0f} ms"
    values = {f"{name}_eb": value for name, value in _intervals(found, signal).items()}
    cell = replace(cell, status="extra_beats", reason=reason, beats=tuple(beats), values=values)
    return _averaged(cell, signal, protocol)


def _inspected(beat: Beat, transient: Transient) -> Beat:
    """Leave out a beat with an afterdepolarisation, and measure any other."""
    ead, dad = transient.events()
    if ead or dad:
        events = [name for name, occurs in (("EAD", ead), ("DAD", dad)) if occurs]
        return replace(beat, ead=ead, dad=dad, left_out=" and ".join(events))
    values = transient.measure()
    # Times count from the beat's start, even if that was before the recording began.
    missed_ms = max(-beat.first, 0) * 1000 / transient.signal.rate_hz
    values["t0"] += missed_ms
    values["tend"] += missed_ms
    return replace(beat, ead=ead, dad=dad, values=values)


def _averaged(cell: Cell, signal: Signal, protocol: Protocol) -> Cell:
    """Average the kept beats over the length of the shortest, and measure the result."""
    if not cell.kept:
        return cell
    length = min(beat.last - beat.first + 1 for beat in cell.kept)
    places = np.add.outer([beat.first for beat in cell.kept], np.arange(length))
    average = signal.y[np.maximum(places, 0)].mean(axis=0)
    transient = Transient.of(average, signal, len(cell.kept))
    values = transient.measure(
        fit_to_end=not protocol.many, farthest=protocol.settings.crossings == "farthest"
    )
    peak = {"peak_ms": (transient.peak + 1) * 1000 / signal.rate_hz}
    return replace(cell, average=average, values=cell.values | values | peak)


def _intervals(found: Beats, signal: Signal) -> Values:
    periods = np.diff(found.peaks) * 1000 / signal.rate_hz
    return {"BBdistance": float(periods.mean()) if periods.size else np.nan, "NPeriod": len(periods)}


def _signal_to_noise(transients: list[Transient]) -> float:
    """CalTrack's ratio: the mean of the samples within transients, over the SD of those between them."""
    y = np.concatenate([transient.y for transient in transients])
    within = np.concatenate([transient.curve > transient.level() for transient in transients])
    between = y[~within]
    sd = between.std(ddof=1) if len(between) > 1 else 0
    return float(y[within].mean() / sd) if sd and within.any() else np.nan


def _warnings(cell: Cell, signal: Signal, found: Beats, transients: list[Transient]) -> Iterator[str]:
    """Reasons to distrust numbers that could be computed. The limits are empirical, and change no number."""
    values = cell.values
    stimuli = len(signal.y) / signal.period
    baselines = [
        each.baseline for each, beat in zip(transients, cell.beats, strict=True) if not beat.left_out
    ]
    drift = abs(baselines[-1] - baselines[0]) / values["CaAmplitude"]
    n_resting = math.ceil(BASELINE_PERIODS * signal.period) + 1
    earlier, later = np.array_split(cell.average[-n_resting:], 2)
    fall = (earlier.mean() - later.mean()) / values["CaAmplitude"]
    if fall > 0.1:
        yield "is still falling where its baseline is taken"
    if values["fit_rsquare"] < 0.9:
        yield f"fits an exponential poorly (R² {values['fit_rsquare']:.2f})"
    if found.n_rises < 0.9 * stimuli - 1.5:
        yield f"rises {found.n_rises} times in {stimuli:.0f} pacing periods"
    if drift > 0.5:
        yield f"has a baseline that drifts by {drift:.0%} of the amplitude; see bleach_correction"
    if values["Baseline"] <= 0:
        yield "has a baseline at or below zero, and so no Fmax_F0"
    if values["tau"] > 2 * values["Toff"]:
        yield "decays almost in a straight line, so tau is poorly defined"
    if values["Ton"] > 1.5 * values["Toff"]:
        yield "rises more slowly than it falls; is it upside down?"
