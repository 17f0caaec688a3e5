"""From one trace to its beats, its average transient and its status."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gluflow.assays.cardiomyocyte import caltrack
from gluflow.assays.cardiomyocyte.beats import (
    FAST_HZ,
    Beats,
    Signal,
    find_beats,
    paced_beats,
    smoothing_width,
)
from gluflow.assays.cardiomyocyte.heart_cell import TIMES, Beat, Cell, Values, to_calcium
from gluflow.assays.cardiomyocyte.rhythm import allowed_stray, judge_rhythm
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings
from gluflow.assays.cardiomyocyte.transients import Transient
from gluflow.errors import TrialError
from gluflow.timecourses.baselines import moving_mean, noise_sd, polynomial_baseline

# These limits are empirical; tests/cardiomyocyte/test_transients.py checks the statuses that they give.
MIN_SAMPLES = 8
MAX_DARK_FRAMES = 3  # at the start of a trace
MAX_GAP_SAMPLES = 3  # that are bridged; or 20 ms, if that is more
DROPOUT_SDS = 8  # of the noise, by which a sample must lie below its neighbours
MAX_TOP_SHARE = 0.5  # CD10 over CD50; a rounded transient has up to 0.4
MIN_BEAT_LENGTH = 0.6  # of the median beat: a shorter one would cut the decay off the average
MIN_AVERAGE_SNR = 6  # the average transient's height, in SDs of its smoothed noise

_TOO_NOISY_FOR_BEATS = (
    "is too noisy for CalTrack's test of single beats, and was measured as with individual_beats: false"
)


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
    curve : tuple of float, optional
        Fura-2's calibration, as `to_calcium` takes it.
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
        found = find_beats(signal, many=self.many, keep_last=keep_last)
        if self.settings.as_caltrack:  # the rhythm is ours all the same, as it only gives warnings
            found = replace(
                caltrack.find_beats(signal, many=self.many, keep_last=keep_last), rhythm=found.rhythm
            )
        return signal, found

    def transient(self, y: np.ndarray, signal: Signal, n_beats: int = 1) -> Transient:
        """Find the landmarks of one beat, or of the mean of several."""
        return (caltrack.Exact if self.settings.as_caltrack else Transient).of(y, signal, n_beats)

    @property
    def tolerance(self) -> float:
        """The share of the pacing period by which a beat may be early or late."""
        return self.settings.extra_beat_tolerance_percent / 100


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
            y, bleach = cell.trace, _bleaching(signal, found)
            if settings.as_caltrack and not found.is_noisy and not _has_extra_beats(signal, found, protocol):
                y, bleach = caltrack.joined_beats(signal, found)
                protocol = replace(protocol, stimulus_frame=protocol.stimulus_frame and 1)
            cell = replace(cell, trace=y - bleach, bleach=bleach)
            signal, found = protocol.segment(cell.trace)
        return _judged(cell, signal, found, protocol)
    except TrialError as error:
        return replace(cell, status="failed", reason=str(error))
    except (ArithmeticError, IndexError, ValueError) as error:  # one odd trace must not cost the others
        return replace(cell, status="failed", reason=f"met an unexpected error: {error!r}")


def _prepared(cell: Cell, protocol: Protocol) -> Cell:
    """Calibrate, and bridge dark first frames, dropouts and brief gaps."""
    y = cell.trace.astype(float)
    known = np.flatnonzero(np.isfinite(y))
    if len(known) < MIN_SAMPLES:
        raise TrialError(f"has only {len(known)} samples in the frames to analyse")
    y = y[: known[-1] + 1]
    faults = {"missing": ~np.isfinite(y)}
    if not protocol.settings.as_caltrack:
        period = protocol.rate_hz / (protocol.settings.pacing_hz or np.nan)
        faults["in a dark frame"] = _dark_frames(_bridged(y), period) & ~faults["missing"]
        y[faults["in a dark frame"]] = np.nan
    if protocol.curve:
        calcium = to_calcium(y, protocol.curve)
        faults["beyond the calibration"] = np.isfinite(y) & np.isnan(calcium)
        y = calcium

    causes = " and ".join(f"{fault.sum()} {words}" for words, fault in faults.items() if fault.any())
    gaps = np.diff(np.flatnonzero(np.isfinite(y)), prepend=-1, append=len(y)) - 1
    if gaps.max() > max(MAX_GAP_SAMPLES, protocol.rate_hz / 50):
        raise TrialError(f"lacks {gaps.max()} samples in a row, too many to bridge ({causes})")
    y = _bridged(y)
    if np.ptp(y) <= 1e-12 * np.abs(y).max():
        raise TrialError("is flat: it has no beat")
    return replace(cell, trace=y, notes=(f"has interpolated samples: {causes}",) if causes else ())


def _bridged(y: np.ndarray) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(y))
    return np.interp(np.arange(len(y)), known, y[known])


def _dark_frames(y: np.ndarray, period: float) -> np.ndarray:
    """The first or last frames if they lie far below all others, and dropouts of one or two samples."""
    closed = ndimage.grey_closing(y, 3)
    inner = closed[MAX_DARK_FRAMES:-1]
    noise = DROPOUT_SDS * noise_sd(y)
    # A dropout is deeper than the fall that each beat makes in one sample.
    falls = np.sort(-np.diff(y))[::-1]
    usual_fall = falls[min(max(2, int(len(y) / period / 2)), len(falls) - 1)]
    is_dropout = closed - y > max(noise, 2 * usual_fall, 0.2 * np.ptp(inner))
    is_dropout[0] = False  # a trace may begin at the foot of a rise
    return is_dropout | (y < inner.min() - max(noise, 2 * usual_fall, 0.3 * np.ptp(inner)))


def _bleaching(signal: Signal, found: Beats) -> np.ndarray:
    """Fit a quadratic to the resting samples of all beats, and return its change since the first sample."""
    resting = np.zeros(len(signal.y), bool)
    for first, last in found.bounds:
        beat = Beat(first, last)
        transient = Transient.of(beat.of(signal.y), signal)
        resting_in_beat = beat.of(resting)  # a view
        resting_in_beat |= (
            transient.curve <= transient.baseline + caltrack.RESTING_HEIGHT * transient.amplitude
        )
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
        reason = f"is too noisy to find beats in: {counts}"
        is_silent = found.n_rises - len(found.peaks) <= 1 or signal.amplitude < MIN_AVERAGE_SNR * signal.noise
        return replace(cell, status="noisy", reason=_why_no_beats(signal) if is_silent else reason)
    if not len(found.bounds):
        if protocol.stimulus_frame is not None:
            raise TrialError("has no whole pacing period after its first stimulus")
        if found.n_rises:
            raise TrialError("has a single beat; a beat is measured from one rise to the next")
        raise TrialError("has no beat")
    if _has_extra_beats(signal, found, protocol):
        return _with_extra_beats(cell, signal, found, protocol)
    return _regular(cell, signal, found, protocol)


def _why_no_beats(signal: Signal) -> str:
    low, middle, high = np.quantile(signal.y, [0.02, 0.5, 0.98])
    if middle - low > max(2 * (high - middle), MIN_AVERAGE_SNR * signal.noise):
        return "falls where it should rise, as if it were upside down"
    return "shows no beat above its noise: the cell is dead or unpaced, or the trace too noisy"


def _shortest_interval(signal: Signal, protocol: Protocol) -> float:
    if protocol.settings.as_caltrack:
        return signal.period * (1 - protocol.tolerance)
    return signal.period - allowed_stray(signal.period, protocol.tolerance)


def _has_extra_beats(signal: Signal, found: Beats, protocol: Protocol) -> bool:
    return bool(np.any(found.intervals < _shortest_interval(signal, protocol)))


def _regular(cell: Cell, signal: Signal, found: Beats, protocol: Protocol) -> Cell:
    """Measure a cell without early beats."""
    beats = [Beat(first, last) for first, last in found.bounds.tolist()]
    transients = [protocol.transient(beat.of(signal.y), signal) for beat in beats]
    if protocol.settings.individual_beats:
        inspected = list(map(_inspected, beats, transients))
        if protocol.settings.as_caltrack and _is_noise_taken_for_events(inspected, signal):
            cell = replace(cell, notes=(*cell.notes, _TOO_NOISY_FOR_BEATS))
        else:
            beats = inspected
    if protocol.settings.as_caltrack:
        transients = [caltrack.Exact.unsmoothed(each.y, signal) for each in transients]
    else:
        beats = _leave_out_short(beats, MIN_BEAT_LENGTH * np.median(np.diff(found.bounds)))
        if protocol.stimulus_frame is not None:
            beats = _leave_out_missed(beats, found.rhythm.times)

    values, notes = judge_rhythm(found.rhythm, len(signal.y), signal.period, protocol.tolerance)
    values |= {
        "BR": len(beats) * signal.rate_hz / sum(len(transient.y) for transient in transients),
        "Signal_to_Noise_Ratio": _signal_to_noise(
            transients, 0 if protocol.settings.as_caltrack else -np.inf
        ),
        **_intervals(found, signal),
    }
    prepared = cell
    cell = replace(cell, beats=tuple(beats), values=values, notes=(*cell.notes, *notes))
    cell = _averaged(cell, signal, protocol)
    if not cell.kept:
        return replace(cell, status="irregular", reason="has an EAD or DAD in every beat")
    if _is_lost_in_noise(cell, signal):
        return replace(prepared, status="noisy", reason=_why_no_beats(signal))

    cell = replace(cell, notes=(*cell.notes, *_warnings(cell, signal, transients)))
    if missing := [name for name in (*TIMES, "tau") if np.isnan(cell.values[name])]:
        cause = "its decay is no falling exponential" if missing == ["tau"] else "it misses its baseline"
        return replace(cell, status="incomplete", reason=f"has no {', '.join(missing)}: {cause}")
    return cell


def _is_noise_taken_for_events(beats: list[Beat], signal: Signal) -> bool:
    """Whether every beat is left out, although most show no EAD or DAD above the noise."""
    if not all(beat.left_out for beat in beats):
        return False
    n_real = sum(any(Transient.of(beat.of(signal.y), signal).events()) for beat in beats)
    return n_real < len(beats) / 2


def _leave_out_missed(beats: list[Beat], rises: np.ndarray) -> list[Beat]:
    """Of beats that were cut at the stimuli, those after the first rise that hold none."""
    marked = []
    for beat in beats:
        n_before, n_by_end = np.searchsorted(rises, [beat.first - 1, beat.last - 1])
        is_missed = 0 < n_before == n_by_end
        marked.append(Beat(beat.first, beat.last, left_out="missed") if is_missed else beat)
    return marked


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


def _with_extra_beats(cell: Cell, signal: Signal, found: Beats, protocol: Protocol) -> Cell:
    """Set the cell aside, and measure what is left without the early beats and those that they cut short."""
    cut_short = np.diff(found.bounds)[:, 0] < _shortest_interval(signal, protocol)
    early = np.r_[False, cut_short[:-1]]
    beats = []
    for (first, last), is_disturbed in zip(found.bounds.tolist(), cut_short | early, strict=True):
        beat = Beat(first, last)
        transient = protocol.transient(beat.of(signal.y), signal)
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
    as_caltrack = protocol.settings.as_caltrack and cell.status != "extra_beats"
    length = min(beat.last - beat.first + 1 for beat in (cell.beats if as_caltrack else cell.kept))
    places = np.add.outer([beat.first for beat in cell.kept], np.arange(length))
    average = signal.y[np.maximum(places, 0)].mean(axis=0)
    transient = protocol.transient(average, signal, len(cell.kept))
    farthest = protocol.settings.crossings == "farthest" or (as_caltrack and not protocol.many)
    values = transient.measure(fit_to_end=not protocol.many, farthest=farthest)
    peak = {"peak_ms": (transient.peak + 1) * 1000 / signal.rate_hz}
    return replace(cell, average=average, values=cell.values | values | peak)


def _intervals(found: Beats, signal: Signal) -> Values:
    periods = np.diff(found.peaks) * 1000 / signal.rate_hz
    return {"BBdistance": float(periods.mean()) if periods.size else np.nan, "NPeriod": len(periods)}


def _signal_to_noise(transients: list[Transient], floor: float) -> float:
    """CalTrack's ratio: the mean within transients, over the SD between them of the samples above `floor`."""
    y = np.concatenate([transient.y for transient in transients])
    within = np.concatenate([transient.curve > transient.level() for transient in transients])
    between = y[~within & (y > floor)]
    sd = between.std(ddof=1) if len(between) > 1 else 0
    return float(y[within].mean() / sd) if sd and within.any() else np.nan


def _warnings(cell: Cell, signal: Signal, transients: list[Transient]) -> Iterator[str]:
    """Reasons to distrust numbers that could be computed. The limits are empirical, and change no number."""
    values = cell.values
    baselines = [
        each.baseline for each, beat in zip(transients, cell.beats, strict=True) if not beat.left_out
    ]
    drift = abs(baselines[-1] - baselines[0]) / values["CaAmplitude"]
    earlier, later = np.array_split(cell.average[-signal.n_resting :], 2)
    fall = (earlier.mean() - later.mean()) / values["CaAmplitude"]
    if fall > 0.1:
        yield "is still falling where its baseline is taken"
    if values["fit_rsquare"] < 0.9:
        yield f"fits an exponential poorly (R² {values['fit_rsquare']:.2f})"
    if values["CD10"] > MAX_TOP_SHARE * values["CD50"]:
        yield "has a flat top, as if the detector or the dye were saturated"
    if drift > 0.5:
        yield f"has a baseline that drifts by {drift:.0%} of the amplitude; see bleach_correction"
    if values["Baseline"] <= 0:
        yield "has a baseline at or below zero, and so no Fmax_F0"
    if values["tau"] > 2 * values["Toff"]:
        yield "decays almost in a straight line, so tau is poorly defined"
    if values["Ton"] > 1.5 * values["Toff"]:
        yield "rises more slowly than it falls, as if it were upside down"
