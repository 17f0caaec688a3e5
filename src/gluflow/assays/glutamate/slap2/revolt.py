"""Where a reVolt trial begins: when the red light comes on in channel 2."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gluflow.io.slap2.frames import FrameFormer, Windows
from gluflow.io.slap2.recording import Recording
from gluflow.io.slap2.superpixels import find_superpixels

SETTLING_LINES = 1000

PROBES = 33
MIN_RISE = 10.0  # in standard deviations of the scatter between probes


# Where a reVolt trial begins: when the red light comes on in channel 2.


def find_delay(recording: Recording, start: int, stop: int) -> int | None:
    """Return the lines from `start` to the light's onset in the first half of the trial, if there is one."""
    superpixels = find_superpixels(recording, int(recording.plan.line_planes.max()), "combined")
    brightness = partial(_brightness, FrameFormer(recording, superpixels, channels=(1,)))
    first = start + min(SETTLING_LINES, (stop - start) // 20)
    onset = find_onset(brightness, first, (start + stop) // 2, recording.cycle_lines)
    return None if onset is None else round(onset) - start


def _brightness(former: FrameFormer, lines: np.ndarray) -> np.ndarray:
    """Return the mean of the whole cycle round each line, so that every probe sees the same pixels."""
    cycle_lines = former.recording.cycle_lines
    starts = lines - cycle_lines // 2
    values, counts = former.form(Windows(starts, starts + cycle_lines, lines))
    with np.errstate(invalid="ignore"):
        return (values[:, 0] * counts).sum(axis=1, dtype=float) / counts.sum(axis=1, dtype=float)


# Finding where a light comes on, from a few looks at a long recording.


def find_onset(
    brightness: Callable[[np.ndarray], np.ndarray], start: int, stop: int, step: int
) -> float | None:
    """Return the time at which brightness first passes half of its rise, or None if it never clearly rises.

    `brightness(times)` is the mean over `step` units round each time, and NaN where nothing was recorded.
    """
    times, levels = _probe(brightness, start, stop, step)
    if len(times) < 4:
        return None
    dark, lit = levels[0], np.sort(levels)[-2]
    scatter = 1.05 * np.median(np.abs(np.diff(levels)))
    half = (dark + lit) / 2
    if lit - dark <= MIN_RISE * scatter or np.diff(levels).max() < (lit - dark) / 4:
        return None
    while True:
        above = np.flatnonzero(levels > half)
        if not len(above) or above[0] == 0:
            return float(times[0 if len(above) else -1])
        pair = slice(above[0] - 1, above[0] + 1)
        before, after = times[pair]
        closer = _probe(brightness, before, after, step)
        if len(closer[0]) <= 2:
            return float(np.interp(half, levels[pair], times[pair]))
        times, levels = closer


def _probe(
    brightness: Callable[[np.ndarray], np.ndarray], start: int, stop: int, step: int
) -> tuple[np.ndarray, np.ndarray]:
    times = np.linspace(start, stop, np.clip(4 * (stop - start) // step + 1, 2, PROBES)).round().astype(int)
    levels = brightness(times)
    return times[np.isfinite(levels)], levels[np.isfinite(levels)]
