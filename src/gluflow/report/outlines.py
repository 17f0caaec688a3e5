"""Shapes to draw over an image."""

from dataclasses import dataclass

import numpy as np

from gluflow.values.roi import Pixels


@dataclass(frozen=True)
class Outline:
    """A line through (n, 2) points (y, x), lifted at NaN. Whole numbers are pixel centres.

    `key` labels it and is what a click selects. `colour` is any CSS colour.
    """

    key: str
    points_px: np.ndarray
    colour: str = ""

    @classmethod
    def of_mask(
        cls, key: str, mask: np.ndarray, *, corner_px: tuple[int, int] = (0, 0), colour: str = ""
    ) -> "Outline":
        """Follow the pixel edges of a mask whose first pixel lies at `corner_px`."""
        inside = Pixels.from_mask(mask, corner_px)
        if not inside.patch.size:
            return cls(key, np.zeros((0, 2)), colour)
        points = np.vstack([_level_edges(inside.patch), _level_edges(inside.patch.T)[:, ::-1]])
        return cls(key, points + inside.corner_px - 0.5, colour)

    @classmethod
    def circle(cls, key: str, centre_px: np.ndarray, radius_px: float, *, colour: str = "") -> "Outline":
        """Ring a point."""
        angles = np.linspace(0, 2 * np.pi, 17)
        return cls(key, centre_px + radius_px * np.column_stack([np.sin(angles), np.cos(angles)]), colour)


def _level_edges(mask: np.ndarray) -> np.ndarray:
    """Return the start, the end and a NaN for each unbroken horizontal edge."""
    edges = np.diff(mask, axis=0, prepend=False, append=False)
    ends = np.argwhere(np.diff(edges, axis=1, prepend=False, append=False)).reshape(-1, 2, 2)
    return np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2)
