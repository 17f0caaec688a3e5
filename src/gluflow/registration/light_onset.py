"""Finding where a light comes on, from a few looks at a long recording."""

from collections.abc import Callable

import numpy as np

PROBES = 33
MIN_RISE = 10.0  # in standard deviations of the scatter between probes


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
