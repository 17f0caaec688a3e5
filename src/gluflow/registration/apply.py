"""Registered frames at the full rate, for those who want a movie. Traces never come from these."""

from collections.abc import Iterator

import numpy as np

from gluflow.compiled import kernel
from gluflow.parallel import spans
from gluflow.values.frames import Frames
from gluflow.values.motion import Registration


def register_frames(frames: Frames, registration: Registration, start: int, stop: int) -> np.ndarray:
    """Return (frames, channels, y, x) on the trial's canvas, interpolated bilinearly and NaN where unseen."""
    values, weights = frames.read(start, stop)
    places = registration.origin_px - registration.shifts_px[start:stop]
    sums = np.zeros((len(values), frames.n_channels + 1, *registration.coverage.shape), np.float32)
    _spread(values, weights, frames.layout.runs, places, sums)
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
    for t in range(len(values)):
        top, left = int(np.floor(places[t, 0])), int(np.floor(places[t, 1]))
        for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
            share = np.float32((1 - abs(top + down - places[t, 0])) * (1 - abs(left + right - places[t, 1])))
            for run in range(len(runs)):
                y, x, first = top + down + runs[run, 0], left + right + runs[run, 1], runs[run, 3]
                weight, counts = weights[t % len(weights), first:], sums[t, -1, y, x:]
                for i in range(runs[run, 2]):
                    counts[i] += share * weight[i]
                for channel in range(values.shape[1]):
                    value, total = values[t, channel, first:], sums[t, channel, y, x:]
                    for i in range(runs[run, 2]):
                        total[i] += share * weight[i] * value[i]
