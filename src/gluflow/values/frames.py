"""Frames as the glutamate science sees them: only the pixels that were sampled, with weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Layout:
    """Which pixels of a field are sampled. A frame lists them in row-major order."""

    mask: np.ndarray

    @cached_property
    def runs(self) -> np.ndarray:
        """Each unbroken stretch of a row: its y, first x, length and place in the frame's list."""
        edges = np.diff(self.mask.astype(np.int8), axis=1, prepend=0, append=0)
        y, first_x = np.nonzero(edges == 1)
        length = np.nonzero(edges == -1)[1] - first_x
        return np.column_stack([y, first_x, length, np.cumsum(length) - length]).astype(np.int64)

    @cached_property
    def n_pixels(self) -> int:
        """How many pixels a frame holds."""
        return int(self.mask.sum())


class Block(NamedTuple):
    """Consecutive frames.

    `values` is (frames, channels, pixels), float32 and finite. `weights` is (frames, pixels), float32:
    how many samples each value averages, 0 where there is none. None means one each, as in a raster scan.
    """

    values: np.ndarray
    weights: np.ndarray | None


@dataclass(frozen=True)
class Frames:
    """A trial, read by `read(start, stop)`. No sample is in two frames, so their noise is independent."""

    layout: Layout
    n_frames: int
    n_channels: int
    rate_hz: float
    read: Callable[[int, int], Block]
