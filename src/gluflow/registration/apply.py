"""Registered frames at the full rate, for those who want a movie. Traces never come from these."""

from collections.abc import Iterator

import numpy as np

from gluflow.compiled import kernel
from gluflow.frames import Frames
from gluflow.parallel import spans
from gluflow.registration.motion import Registration
from gluflow.registration.warp import Warper


def register_frames(frames: Frames, registration: Registration, start: int, stop: int) -> np.ndarray:
    """Return (frames, channels, y, x) on the trial's canvas, interpolated bilinearly and NaN where unseen."""
    values, weights = frames.read(start, stop)
    places, runs = (registration.origin_px - registration.shifts_px[start:stop])[:, None], frames.layout.runs
    if warp := Warper(frames.layout, registration.motion_field)(slice(start, stop)):
        places, runs = places - warp.middle_px, warp.runs
    sums = np.zeros((len(values), frames.n_channels + 1, *registration.coverage.shape), np.float32)
    _spread(values, weights, runs, places, sums)
    # A pixel that is mostly extrapolated, at the rim, counts as unseen.
    least = 0.49 * weights[weights > 0].min(initial=1)
    return sums[:, :-1] / np.where(sums[:, -1:] > least, sums[:, -1:], np.float32(np.nan))


def registered_chunks(frames: Frames, registration: Registration) -> Iterator[np.ndarray]:
    """Yield the whole trial, a few frames at a time."""
    most = max(1, frames.chunk_frames * frames.layout.n_pixels // registration.coverage.size)
    for span in spans(frames.n_frames, most):
        yield register_frames(frames, registration, span.start, span.stop)


@kernel
def _spread(
    values: np.ndarray, weights: np.ndarray, runs: np.ndarray, places: np.ndarray, sums: np.ndarray
) -> None:
    """Add each run's samples to the four pixels around their place; the last plane counts them."""
    for t in range(len(values)):
        for run in range(len(runs)):
            at, first, length = min(run, places.shape[1] - 1), runs[run, 3], runs[run, 2]
            place_y, place_x = places[t, at, 0] + runs[run, 0], places[t, at, 1] + runs[run, 1]
            top, left = int(np.floor(place_y)), int(np.floor(place_x))
            if top < 0 or left < 0 or top + 1 >= sums.shape[2] or left + length >= sums.shape[3]:
                continue
            for y, x in ((top, left), (top, left + 1), (top + 1, left), (top + 1, left + 1)):
                share = np.float32((1 - abs(y - place_y)) * (1 - abs(x - place_x)))
                weight, counts = weights[t % len(weights), first:], sums[t, -1, y, x:]
                for i in range(length):
                    counts[i] += share * weight[i]
                for channel in range(values.shape[1]):
                    value, total = values[t, channel, first:], sums[t, channel, y, x:]
                    for i in range(length):
                        total[i] += share * weight[i] * value[i]
