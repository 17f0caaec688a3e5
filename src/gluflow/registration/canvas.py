"""The canvas on which moved frames are gathered."""

from dataclasses import dataclass

import numpy as np

from gluflow.frames import Layout
from gluflow.registration.filters import correlate
from gluflow.registration.kernels import mark_runs


@dataclass(frozen=True)
class Canvas:
    """Only the pixels that some frame covers are stored, as a list in row-major order."""

    field: Layout
    origin_px: np.ndarray
    covered: Layout

    @classmethod
    def whole(cls, field: Layout, origin_px: np.ndarray, shape: tuple[int, ...]) -> "Canvas":
        """Return a canvas of which every pixel is stored, as warped frames need."""
        return cls(field, origin_px, Layout(np.ones(shape, bool)))

    @classmethod
    def of(
        cls, field: Layout, shifts_px: np.ndarray, origin_px: np.ndarray, shape: tuple[int, ...]
    ) -> "Canvas":
        """Return the canvas of this shape and origin, as covered by the field at these shifts."""
        corners = np.rint(origin_px - shifts_px).astype(np.int64)
        if corners.min() < 0 or np.any(corners.max(axis=0) + field.mask.shape > np.array(shape)):
            raise ValueError("A frame lies beyond the canvas.")
        places = np.unique(np.ravel_multi_index(tuple(corners.T), shape))
        covered = np.zeros(shape, bool)
        mark_runs(field.runs, np.column_stack(np.unravel_index(places, shape)), covered)
        return cls(field, origin_px, Layout(covered))


def fit_canvas(field_shape: tuple[int, ...], shifts_px: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
    """Return the origin and shape of a canvas that holds the field at every shift, and at rest."""
    origin_px = np.maximum(0, np.ceil(shifts_px.max(axis=0))).astype(np.int64) + 1
    height, width = origin_px + field_shape + np.maximum(0, np.ceil(-shifts_px.min(axis=0))).astype(int) + 1
    return origin_px, (int(height), int(width))


def move_image(image: np.ndarray, by_px: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """Copy the last two axes of `image` onto a new `shape`, with its first pixel at whole pixels `by_px`."""
    moved = np.full((*image.shape[:-2], *shape), fill, image.dtype)
    low = np.maximum(by_px, 0)
    high = np.maximum(low, np.minimum(by_px + image.shape[-2:], shape))
    (top, left), (bottom, right) = low - by_px, high - by_px
    moved[..., low[0] : high[0], low[1] : high[1]] = image[..., top:bottom, left:right]
    return moved


def interpolation_taps(fraction: float) -> np.ndarray:
    """Return the weights of the seven nearest pixels that give the value `fraction` of a pixel ahead."""
    nodes = np.arange(-3, 4)
    return np.array([np.prod([(fraction - b) / (a - b) for b in nodes if b != a]) for a in nodes])


def slide_image(image: np.ndarray, by_px: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Like `move_image` at any fraction of a pixel, for a (y, x) image without NaN; beyond it lies NaN."""
    whole_px = np.rint(by_px).astype(int)
    for axis, fraction in enumerate(whole_px - by_px):
        image = correlate(image, interpolation_taps(fraction), axis)
    return move_image(image, whole_px, shape, np.nan)
