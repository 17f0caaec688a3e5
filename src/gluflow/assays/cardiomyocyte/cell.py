"""From one trace to its beats, its average transient and its status."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gluflow.assays.cardiomyocyte.beats import FAST_HZ, Beats, Signal, Transient, find_beats, paced_beats
from gluflow.assays.cardiomyocyte.heart_cell import TIMES, Beat, Cell, Values
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings
from gluflow.errors import TrialError
from gluflow.timecourses.baselines import moving_mean, polynomial_baseline

MIN_SAMPLES = 8
SHORT = 0.6  # of the median beat: a shorter one would cut the decay off the average


@dataclass(frozen=True)
class Protocol:
    """How a trace was recorded. `curve` is Fura-2's a, b and c; `stimulus_frame` counts from 1, cropped."""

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
    """Analyse one trace. Whatever is wrong with it becomes the cell's status and reason."""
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
    y, notes = cell.trace.astype(float), []
    if np.isfinite(y).sum() < MIN_SAMPLES:
        raise TrialError(f"has only {np.isfinite(y).sum()} samples in the frames to analyse")
    y = y[: np.flatnonzero(np.isfinite(y))[-1] + 1]
    lit = y[np.isfinite(y)][3:]
    if (dark := np.flatnonzero(y[:3] < lit.min() - np.ptp(lit))).size:
        y[dark] = np.nan
        notes.append("begins with a dark frame, which was replaced by the next")
    if protocol.curve:
        a, b, c = protocol.curve
        y = b * np.where(y >= 0, y, np.nan) ** c - a
    known = np.flatnonzero(np.isfinite(y))
    gaps = np.diff(known, prepend=-1, append=len(y)) - 1
    if gaps.max() > max(3, protocol.rate_hz / 50):
        raise TrialError(f"lacks {gaps.max()} samples in a row, too many to bridge")
    if gaps.sum() > len(dark):
        notes.append(f"lacks {gaps.sum() - len(dark)} of its samples, which were interpolated")
    y = np.interp(np.arange(len(y)), known, y[known])
    if np.ptp(y) <= 1e-12 * np.abs(y).max():
        raise TrialError("is flat: it has no beat")
    return replace(cell, trace=y, notes=tuple(notes))


def _bleaching(signal: Signal, found: Beats) -> np.ndarray:
    """A quadratic through the lowest 5% of each beat's height, as a change since the first sample."""
    resting = np.zeros(len(signal.y), bool)
    for beat in (Beat(*bounds) for bounds in found.bounds):
        shape = Transient.of(beat.of(signal.y), signal)
        beat.of(resting)[:] |= shape.curve <= shape.baseline + 0.05 * shape.amplitude
    trend = polynomial_baseline(signal.y, 2 if len(found.bounds) > 1 else 1, resting)
    # Far from any beat a quadratic says nothing.
    span = found.bounds[0, 0] - int(signal.period), found.bounds[-1, 1] + 2 * int(signal.period)
    trend = trend[np.clip(np.arange(len(trend)), *span)]
    return trend - trend[0]


def _judged(cell: Cell, signal: Signal, found: Beats, protocol: Protocol) -> Cell:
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
    if np.any(found.intervals < shortest - 0.5):  # half a sample is the timing's own error
        return _with_extra_beats(cell, signal, found, shortest - 0.5, protocol)
    return _regular(cell, signal, found, protocol)


def _regular(cell: Cell, signal: Signal, found: Beats, protocol: Protocol) -> Cell:
    beats = [Beat(*bounds) for bounds in found.bounds.tolist()]
    shapes = [Transient.of(beat.of(signal.y), signal) for beat in beats]
    if protocol.settings.individual_beats:
        beats = list(map(_inspected, beats, shapes))
    least = SHORT * np.median(np.diff(found.bounds))
    beats = [replace(b, left_out=b.left_out or "short") if b.last - b.first < least else b for b in beats]
    rate = len(beats) * signal.rate_hz / sum(len(shape.y) for shape in shapes)
    rhythm = {"BR": rate, "Signal_to_Noise_Ratio": _signal_to_noise(shapes)} | _intervals(found, signal)
    cell = _averaged(replace(cell, beats=tuple(beats), values=rhythm), signal, protocol)
    if not cell.kept:
        return replace(cell, status="irregular", reason="has an EAD or DAD in every beat")
    width = max(1, int(signal.period / 20))
    height = moving_mean(cell.average, width)[width:-width].max(initial=-np.inf) - cell.values["Baseline"]
    if min(height, cell.values["CaAmplitude"]) <= 6 * signal.noise / math.sqrt(len(cell.kept) * width):
        return Cell(cell.name, cell.raw, "noisy", "has no transient above its noise", trace=cell.trace)
    cell = replace(cell, notes=(*cell.notes, *_doubts(cell, signal, found, shapes)))
    if missing := [name for name in (*TIMES, "tau") if np.isnan(cell.values[name])]:
        cause = "its decay is no falling exponential" if missing == ["tau"] else "it misses its baseline"
        return replace(cell, status="incomplete", reason=f"has no {', '.join(missing)}: {cause}")
    return cell


def _with_extra_beats(cell: Cell, signal: Signal, found: Beats, shortest: float, protocol: Protocol) -> Cell:
    """Set the cell aside, and measure what is left without the early beats and those that they cut short."""
    cut_short = np.diff(found.bounds)[:, 0] < shortest
    beats = []
    for bounds, early in zip(found.bounds.tolist(), cut_short | np.r_[False, cut_short[:-1]], strict=True):
        beat = Beat(*bounds)
        shape = Transient.of(beat.of(signal.y), signal)
        beat = replace(beat, left_out="extra beat") if early else _inspected(beat, shape)
        beats.append(replace(beat, left_out="shape") if not beat.left_out and shape.is_misshapen() else beat)
    ms = 1000 / signal.rate_hz
    reason = (
        f"has beats {found.intervals.min() * ms:.0f} ms apart, with pacing every {signal.period * ms:.0f} ms"
    )
    values = {f"{name}_eb": value for name, value in _intervals(found, signal).items()}
    cell = replace(cell, status="extra_beats", reason=reason, beats=tuple(beats), values=values)
    return _averaged(cell, signal, protocol)


def _inspected(beat: Beat, shape: Transient) -> Beat:
    ead, dad = shape.events()
    if ead or dad:
        return replace(beat, ead=ead, dad=dad, left_out=" and ".join(["EAD"] * ead + ["DAD"] * dad))
    values = shape.measure()
    late = max(-beat.first, 0) * 1000 / shape.signal.rate_hz  # so that all beats share one clock
    return replace(beat, ead=ead, dad=dad, values=values | {n: values[n] + late for n in ("t0", "tend")})


def _averaged(cell: Cell, signal: Signal, protocol: Protocol) -> Cell:
    """Average the kept beats over the length of the shortest, and measure the result."""
    if not cell.kept:
        return cell
    length = min(beat.last - beat.first + 1 for beat in cell.kept)
    places = np.add.outer([beat.first for beat in cell.kept], np.arange(length))
    average = signal.y[np.maximum(places, 0)].mean(axis=0)
    shape = Transient.of(average, signal, len(cell.kept))
    values = shape.measure(fit_to_end=not protocol.many, farthest=protocol.settings.crossings == "farthest")
    peak = {"peak_ms": (shape.peak + 1) * 1000 / signal.rate_hz}
    return replace(cell, average=average, values=cell.values | values | peak)


def _intervals(found: Beats, signal: Signal) -> Values:
    periods = np.diff(found.peaks) * 1000 / signal.rate_hz
    return {"BBdistance": float(periods.mean()) if periods.size else np.nan, "NPeriod": len(periods)}


def _signal_to_noise(shapes: list[Transient]) -> float:
    y = np.concatenate([shape.y for shape in shapes])
    above = np.concatenate([shape.curve > shape.level() for shape in shapes])
    spread = y[~above].std(ddof=1) if (~above).sum() > 1 else 0
    return float(y[above].mean() / spread) if spread and above.any() else np.nan


def _doubts(cell: Cell, signal: Signal, found: Beats, shapes: list[Transient]) -> Iterator[str]:
    """What should make a reader look twice at numbers that could be computed."""
    values, stimuli = cell.values, len(signal.y) / signal.period
    rests = [shape.baseline for shape, beat in zip(shapes, cell.beats, strict=True) if not beat.left_out]
    drift = abs(rests[-1] - rests[0]) / values["CaAmplitude"]
    earlier, later = np.array_split(cell.average[-(math.ceil(0.2 * signal.period) + 1) :], 2)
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
