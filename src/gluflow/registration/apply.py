"""Resampling frames for the registered movie. Traces never come from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numba
import numpy as np

from gluflow.compiled import compiled, kernel
from gluflow.frames import Frames
from gluflow.parallel import spans
from gluflow.registration.motion import Registration
from gluflow.registration.warp import Warper

# Registered frames at the full rate, for those who want a movie. Traces never come from these.


def register_frames(frames: Frames, registration: Registration, start: int, stop: int) -> np.ndarray:
    """Return (frames, channels, y, x) on the trial's canvas, interpolated bilinearly and NaN where unseen."""
    values, weights = frames.read(start, stop)
    places = (registration.origin_px - registration.shifts_px[start:stop])[:, None]
    runs = frames.layout.runs
    if warp := Warper(frames.layout, registration.motion_field)(slice(start, stop)):
        places, runs = places - warp.middle_px.swapaxes(1, 2), warp.runs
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
            at = min(run, places.shape[1] - 1)
            first = runs[run, 3]
            length = runs[run, 2]
            place_y = places[t, at, 0] + runs[run, 0]
            place_x = places[t, at, 1] + runs[run, 1]
            top, left = int(np.floor(place_y)), int(np.floor(place_x))
            if top < 0 or left < 0 or top + 1 >= sums.shape[2] or left + length >= sums.shape[3]:
                continue
            for y, x in ((top, left), (top, left + 1), (top + 1, left), (top + 1, left + 1)):
                share = np.float32((1 - abs(y - place_y)) * (1 - abs(x - place_x)))
                weight = weights[t % len(weights), first:]
                counts = sums[t, -1, y, x:]
                for i in range(length):
                    counts[i] += share * weight[i]
                for channel in range(values.shape[1]):
                    value = values[t, channel, first:]
                    total = sums[t, channel, y, x:]
                    for i in range(length):
                        total[i] += share * weight[i] * value[i]


# Bilinear resampling of sparse frames whose pixels differ in freshness, as in GIAnT.


@dataclass(frozen=True)
class Resampler:
    """The points that lie among sampled pixels. Moved by whole pixels, they serve every shift."""

    points_px: np.ndarray  # (points, 2) the field pixel above and left of each
    neighbours: np.ndarray  # (points, 4) places in a frame's list, or -1

    @classmethod
    def of(cls, mask: np.ndarray) -> "Resampler":
        """Prepare for frames that list the pixels of `mask` in row-major order."""
        index = np.pad(np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1), 1, constant_values=-1)
        around = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], axis=2)
        near = around.max(axis=2) >= 0
        return cls(np.argwhere(near) - 1, around[near].astype(np.int32))

    def sorted_by(self, keys: np.ndarray) -> "Resampler":
        """Return the same points in another order."""
        order = np.argsort(keys)
        return Resampler(self.points_px[order], self.neighbours[order])

    def resample(
        self, values: np.ndarray, freshness: np.ndarray, shifts_px: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (frames, channels, points) and the variance factors (frames, points); NaN where unseen.

        A point lies on the canvas at `points_px + origin_px - floor(shift)`.
        """
        moved = np.empty((*values.shape[:2], len(self.points_px)), np.float32)
        factors = np.empty((len(values), len(self.points_px)), np.float32)
        _resample(values, freshness, self.neighbours, shifts_px - np.floor(shifts_px), moved, factors)
        return moved, factors


@compiled(error_model="numpy")
def _resample(
    values: np.ndarray,
    freshness: np.ndarray,
    neighbours: np.ndarray,
    fractions: np.ndarray,
    moved: np.ndarray,
    factors: np.ndarray,
) -> None:
    padded = np.zeros(values.shape[2] + 1, np.float32)  # place -1 is its last entry, which stays 0
    for t in range(len(values)):
        down, right = fractions[t]
        shares = np.outer(np.array([1 - down, down]), np.array([1 - right, right])).ravel().astype(np.float32)
        padded[:-1] = freshness[t]
        factor = factors[t]
        _blend(padded, neighbours, shares, factor)
        for point in range(len(factor)):
            factor[point] = np.float32(1) / factor[point] if factor[point] > 1e-30 else np.nan
        for channel in range(values.shape[1]):
            np.multiply(freshness[t], values[t, channel], padded[:-1])
            _blend(padded, neighbours, shares, moved[t, channel])
            np.multiply(moved[t, channel], factor, moved[t, channel])


@numba.njit
def _blend(pixels: np.ndarray, neighbours: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d = shares[0], shares[1], shares[2], shares[3]
    for point in range(len(out)):
        upper = a * pixels[neighbours[point, 0]] + b * pixels[neighbours[point, 1]]
        out[point] = upper + c * pixels[neighbours[point, 2]] + d * pixels[neighbours[point, 3]]
