"""GIAnT's axis conventions. No other module knows them.

Two things separate a stored array from the natural one, whose images end in (y, x) with y the scan line:

- MATLAB stores every shape reversed, unless the file's `row_major` is 1.
- For raster data the manual's "rows" and `y_loc` run along x. For SLAP2 they run along y.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Axes:
    """The conventions of one file. Apart from images, natural arrays have the sizes that the manual lists."""

    swapped: bool
    row_major: bool = False

    def order(self, ndim: int, *, image: bool = False) -> list[int]:
        """Return the natural axis that each stored axis shows."""
        order = list(range(ndim))
        if image and self.swapped:
            order[-2:] = reversed(order[-2:])
        return order if self.row_major else order[::-1]

    def stored(self, items: tuple, *, image: bool = False) -> tuple:
        """Reorder a natural shape or index, which has one item an axis."""
        return tuple(items[axis] for axis in self.order(len(items), image=image))

    def store(self, array: Any, *, image: bool = False) -> np.ndarray:
        """Return a natural array as stored. A vector counts as one row; an `image` ends in (y, x)."""
        array = np.atleast_2d(array)
        return array.transpose(self.order(array.ndim, image=image))

    def load(self, stored: Any, ndim: int = 2, *, image: bool = False) -> np.ndarray:
        """Return a stored array in natural order, with the trailing axes of one that MATLAB drops."""
        stored = np.asarray(stored)
        stored = stored.reshape(self.padded(stored.shape, ndim))
        return stored.transpose(np.argsort(self.order(stored.ndim, image=image)))

    def padded(self, shape: tuple[int, ...], ndim: int) -> tuple[int, ...]:
        """Return a stored shape with its dropped axes put back."""
        missing = (1,) * (ndim - len(shape))
        return shape + missing if self.row_major else missing + shape

    def to_pages(self, frames: np.ndarray) -> np.ndarray:
        """Return (..., y, x) frames as a registered movie's pages, which lie as h5py shows an image."""
        return frames if self.swapped else frames.swapaxes(-2, -1)

    def swap_pairs(self, pairs: Any) -> np.ndarray:
        """Turn (..., 2) points (y, x) into [y_loc, x_loc], or back: the step is its own inverse."""
        pairs = np.asarray(pairs, float)
        return pairs[..., ::-1] if self.swapped else pairs

    def swap_map(self, affine: np.ndarray, displacement_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Restate a (2, 3) matrix on [y, x, 1], and (2, y, x) steps, in the manual's rows and columns."""
        if not self.swapped:
            return affine, displacement_px
        return affine[::-1, [1, 0, 2]], displacement_px[::-1]

    def to_locations(self, points_px: np.ndarray) -> np.ndarray:
        """Turn (..., 2) points (y, x) into (..., 3) [z_loc, y_loc, x_loc]. A missing point is all NaN."""
        plane = np.where(np.isnan(points_px[..., :1]), np.nan, 0.0)
        return np.concatenate([plane, self.swap_pairs(points_px)], axis=-1)

    def to_points(self, locations: np.ndarray) -> np.ndarray:
        """Turn (..., 3) [z_loc, y_loc, x_loc] into (..., 2) points (y, x)."""
        return self.swap_pairs(locations[..., -2:])


RASTER = Axes(swapped=True)
SLAP2 = Axes(swapped=False)
