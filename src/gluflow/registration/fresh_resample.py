"""Bilinear resampling of sparse frames whose pixels differ in freshness, as in GIAnT."""

from dataclasses import dataclass

import numba
import numpy as np

from gluflow.compiled import compiled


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
