"""The rate at which a plane was really imaged: the user's word first, then the stamps, then the header."""

from dataclasses import dataclass, replace

import numpy as np

from gluflow.io.movies.arrange import Arrangement

RATE_TOLERANCE = 0.01  # two rates that differ by a larger fraction disagree
GAP_INTERVALS = 1.75  # a dropped frame makes 2; a coarse computer clock makes up to 1.5
MAX_GAP_SHARE = 0.1  # long intervals that come more often are the recording's rhythm, not gaps

# One dropped frame puts one of five evenly spread stamps at least half a frame off the line through the ends.
_SAMPLED_STAMPS = 5
_SAMPLE_TOLERANCE_FRAMES = 0.25
_ROUNDED_S = 0.001  # many programs stamp in whole milliseconds
_MAX_WINDOW_FRAMES = 8  # over which uneven intervals are averaged


@dataclass(frozen=True)
class Timing:
    """A plane's rate. `is_measured` says that the stamps gave it, and `stamps_hold` that they can be used."""

    rate_hz: float | None = None
    is_measured: bool = False
    stamps_hold: bool = False
    warnings: tuple[str, ...] = ()


def settle_timing(arranged: Arrangement, plane: int, given_hz: float | None) -> Timing:
    """Choose a plane's rate, and report whatever disagrees with it.

    Parameters
    ----------
    arranged
        The recording. Only a few of its stamps are read, unless those are uneven or unlike the header.
    plane
        From 0.
    given_hz
        The user's setting. If it overrules the stamps, they no longer hold.
    """
    stated_hz = arranged.stated_rate_hz
    timing = _read_timing(arranged, plane)
    if plane and not timing.rate_hz:  # some files stamp only their first plane
        timing = replace(_read_timing(arranged, 0), stamps_hold=False)
    recorded_hz = timing.rate_hz or stated_hz
    if arranged.stack.may_be_playback and recorded_hz:
        return _settle_playback(timing, recorded_hz, given_hz)
    if given_hz and recorded_hz and _disagree(given_hz, recorded_hz):
        warning = f"The file records {recorded_hz:g} Hz, but the {given_hz:g} Hz that you gave is used."
        return Timing(given_hz, warnings=(*timing.warnings, warning))
    if not given_hz and stated_hz and recorded_hz and _disagree(stated_hz, recorded_hz):
        warning = (
            f"The header says {stated_hz:g} Hz but the time stamps {recorded_hz:g} Hz, which is used. "
            f"To confirm it, set acquisition.frame_rate_hz to {recorded_hz:g}."
        )
        return replace(timing, warnings=(*timing.warnings, warning))
    return replace(timing, rate_hz=given_hz or recorded_hz)


def _settle_playback(timing: Timing, shown_hz: float, given_hz: float | None) -> Timing:
    """A video's own rate is no evidence against the user's."""
    if given_hz:
        return Timing(given_hz) if _disagree(given_hz, shown_hz) else replace(timing, rate_hz=given_hz)
    warning = f"A video's rate ({shown_hz:g} Hz) may be that of playback. Set acquisition.frame_rate_hz."
    return replace(timing, warnings=(*timing.warnings, warning))


def _disagree(rate_hz: float, other_hz: float) -> bool:
    return abs(rate_hz / other_hz - 1) > RATE_TOLERANCE


def _read_timing(arranged: Arrangement, plane: int) -> Timing:
    steps = arranged.steps(plane)
    stated_hz = arranged.stated_rate_hz
    if len(steps) < 2:
        return Timing()
    sampled = np.unique(np.linspace(0, len(steps) - 1, _SAMPLED_STAMPS).astype(int))
    times_s = arranged.read_times_s(plane, steps[sampled])
    timing = _measure(sampled, times_s)
    if len(steps) > arranged.cycle.repeats > 1:
        warning = (
            f"Each plane is imaged in bursts of {arranged.cycle.repeats} frames, so its frames are not "
            "evenly spaced. Rise and decay times assume that they are."
        )
        return Timing(stated_hz, stamps_hold=timing.stamps_hold, warnings=(warning,))
    is_even = timing.stamps_hold and _misplacement(sampled, times_s) < _SAMPLE_TOLERANCE_FRAMES
    is_as_stated = not (stated_hz and timing.rate_hz and _disagree(stated_hz, timing.rate_hz))
    if np.isfinite(times_s).any() and not (is_even and is_as_stated):
        timing = _measure(np.arange(len(steps)), arranged.read_times_s(plane, steps))
    if stated_hz and timing.rate_hz and not _disagree(stated_hz, timing.rate_hz):
        # The header's rate is free of the stamps' jitter. It stands if it keeps within half a frame of them.
        drift_frames = abs(stated_hz / timing.rate_hz - 1) * len(steps)
        return replace(timing, rate_hz=stated_hz, is_measured=False) if drift_frames < 0.5 else timing
    return timing


def _measure(frames: np.ndarray, times_s: np.ndarray) -> Timing:
    """Find the rate of frames from their stamps, of which some may be NaN."""
    is_known = np.isfinite(times_s)
    frames, times_s = frames[is_known], times_s[is_known]
    intervals_s = np.diff(times_s) / np.diff(frames)
    if not intervals_s.any():
        return Timing()
    if (intervals_s < 0).any():
        frame = frames[np.argmax(intervals_s < 0)] + 1
        return Timing(warnings=(f"The time stamps run backwards after frame {frame}, and are not used.",))

    warning = ""
    is_gap = _find_gaps(intervals_s, times_s)
    interval_s = np.average(intervals_s[~is_gap], weights=np.diff(frames)[~is_gap])
    if is_gap.any():
        lost_s = np.sum(intervals_s[is_gap] - interval_s)
        warning = (
            f"The time stamps show {is_gap.sum()} gap(s) of {lost_s:.3g} s in all, the first after frame "
            f"{frames[np.argmax(is_gap)] + 1}. Frames were dropped, or the recording paused."
        )
    elif _misplacement(frames, times_s) > max(1, RATE_TOLERANCE * (frames[-1] - frames[0])):
        window = np.ones(np.clip(len(frames) // (2 * _MAX_WINDOW_FRAMES), 1, _MAX_WINDOW_FRAMES))
        interval_s = np.median(np.convolve(intervals_s, window / len(window), "valid")) or interval_s
        warning = (
            f"The frames lie unevenly, {intervals_s.min():.3g} to {intervals_s.max():.3g} s apart. "
            "Rise and decay times assume that they are even."
        )
    rate_hz = float(f"{1 / interval_s:.9g}")  # without the last digits' rounding error
    return Timing(rate_hz, True, bool(is_known.all()), (warning,) if warning else ())


def _find_gaps(intervals_s: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """Mark rare long intervals. A stamp that was merely late is followed by a short one, and is no gap."""
    typical_s = np.median(intervals_s)
    ticks = times_s / _ROUNDED_S
    rounding_s = _ROUNDED_S if np.allclose(ticks, np.round(ticks), rtol=0, atol=1e-3) else 0
    is_gap = intervals_s > max(GAP_INTERVALS * typical_s, typical_s + 1.5 * rounding_s)
    catches_up = np.append(intervals_s[1:] <= typical_s / 2, False)
    is_gap &= ~catches_up
    is_rare = is_gap.sum() <= max(1, MAX_GAP_SHARE * len(is_gap))
    return is_gap & is_rare & (typical_s > 0)


def _misplacement(frames: np.ndarray, times_s: np.ndarray) -> float:
    """By how many frames, at most, a steady rate from the first stamp to the last is off."""
    interval_s = (times_s[-1] - times_s[0]) / (frames[-1] - frames[0])
    return float(np.abs((times_s - times_s[0]) / interval_s - (frames - frames[0])).max())


def plane_offsets_s(arranged: Arrangement) -> tuple[float, ...] | None:
    """How long after a volume's first plane each plane is imaged; None if the file does not tell."""
    planes = range(arranged.planes)
    if len(planes) == 1:
        return (0.0,)
    # A fast scan keeps its frame clock, which holds even where the first volume lacks a frame.
    scan_rate_hz = arranged.stack.scan_rate_hz
    if scan_rate_hz and arranged.cycled_planes > 1 and arranged.stated_rate_hz != scan_rate_hz:
        return tuple(plane * arranged.cycle.repeats / scan_rate_hz for plane in planes)
    times_s = np.concatenate([arranged.read_times_s(plane, arranged.steps(plane)[:1]) for plane in planes])
    is_known = np.isfinite(times_s).all() and len(np.unique(times_s)) == len(planes)
    return tuple((times_s - times_s[0]).tolist()) if is_known else None
