"""Frames as the glutamate science sees them: only the pixels that were sampled, with weights."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gluflow.movie import Movie

if TYPE_CHECKING:
    from scipy import sparse

CHUNK_SAMPLES = 3_000_000  # pixel values worked on at once: few enough to stay in the processor's cache
MIN_CHUNK_FRAMES = 8
KEPT_TYPES = (np.dtype(np.int16), np.dtype(np.uint16))  # the usual ones, spared a conversion in every pass


@dataclass(frozen=True)
class Layout:
    """Which pixels of an image are held. They are listed in row-major order."""

    mask: np.ndarray
    # In a band scan, the superpixel of each listed pixel, counted from 0. All its members show one sample.
    owners: np.ndarray | None = None

    @cached_property
    def runs(self) -> np.ndarray:
        """(runs, 4): the y, first x, length and place in the list of each run of held pixels in a row."""
        edges = np.diff(self.mask.astype(np.int8), axis=1, prepend=0, append=0)
        y, first_x = np.nonzero(edges == 1)
        _, stop_x = np.nonzero(edges == -1)
        lengths = stop_x - first_x
        places = np.cumsum(lengths) - lengths
        return np.column_stack([y, first_x, lengths, places]).astype(np.int64)

    @cached_property
    def n_pixels(self) -> int:
        """How many pixels a frame holds."""
        return int(self.mask.sum())

    def image(self, pixels: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Spread lists of pixels, along the last axis, into images."""
        if self.n_pixels == self.mask.size:
            return pixels.astype(np.float32).reshape(*pixels.shape[:-1], *self.mask.shape)
        images = np.full((*pixels.shape[:-1], *self.mask.shape), fill, np.float32)
        images[..., self.mask] = pixels
        return images

    @cached_property
    def index(self) -> np.ndarray:
        """Each pixel's place in the list, or -1."""
        return np.where(self.mask, np.cumsum(self.mask).reshape(self.mask.shape) - 1, -1)

    @cached_property
    def flat(self) -> np.ndarray:
        """Each listed pixel's place in the flattened image."""
        return np.flatnonzero(self.mask).astype(np.uint32)

    @cached_property
    def member_means(self) -> "sparse.csr_array":
        """The (superpixels, pixels) weights that average each superpixel's members."""
        from scipy import sparse

        owners = np.arange(self.n_pixels) if self.owners is None else self.owners
        shares = (1 / np.bincount(owners)[owners]).astype(np.float32)
        return sparse.csr_array((shares, (owners, np.arange(self.n_pixels))))

    def as_sampled(self, values: np.ndarray) -> np.ndarray:
        """Return (frames, pixels) light as the superpixels show it: the mean of each, on all its members."""
        return values if self.owners is None else (self.member_means @ values.T)[self.owners].T

    def around(self, centres_px: np.ndarray, offsets_px: np.ndarray) -> np.ndarray:
        """Return the (centres, offsets) places in the list of the pixels around whole centres, or -1."""
        reach = int(np.abs(offsets_px).max())
        margin = 2 * reach + 1
        index = np.pad(self.index, margin, constant_values=-1)
        # A centre that lies further out than this has no pixel around it either.
        nearer_px = np.clip(centres_px, -reach - 1, np.array(self.mask.shape) + reach) + margin
        strides = np.array([index.shape[1], 1])
        return index.take((nearer_px @ strides)[:, None] + offsets_px @ strides)

    def neighbours(self, down: int, right: int) -> np.ndarray:
        """Return the place in the list of each pixel's neighbour at this offset, or -1."""
        reach, (height, width) = max(abs(down), abs(right)), self.mask.shape
        moved = np.pad(self.index, reach, constant_values=-1)[reach + down :, reach + right :]
        return moved[:height, :width][self.mask]


def consecutive_runs(places: np.ndarray) -> np.ndarray:
    """Return (runs, 2): the first of each run of places that follow one another, and the run's length."""
    firsts = np.flatnonzero(np.diff(places.astype(np.int64), prepend=-2) != 1)
    return np.column_stack([places[firsts], np.diff(firsts, append=len(places))])


class Block(NamedTuple):
    """Consecutive frames.

    `values` is (frames, channels, pixels), finite, in float32 or one of `KEPT_TYPES`, and not to be changed.
    `weights` is (frames, pixels), float32: how many samples each value averages, 0 where there is none.
    A single row of weights, as a raster scan has, holds for every frame.
    """

    values: np.ndarray
    weights: np.ndarray

    def take(self, frames: np.ndarray | slice) -> "Block":
        """Return some of the frames."""
        weights = self.weights if len(self.weights) == 1 else self.weights[frames]
        return Block(self.values[frames], weights)

    def channel(self, index: int | None) -> "Block":
        """Return one channel, or the sum of all, with values as (frames, pixels). It may share memory."""
        if index is None and self.values.shape[1] > 1:
            return Block(self.values.sum(axis=1, dtype=np.float32), self.weights)
        return Block(np.ascontiguousarray(self.values[:, index or 0]), self.weights)

    def mean(self) -> np.ndarray:
        """Return the weighted mean over frames, NaN where nothing was sampled."""
        if len(self.weights) == 1:
            return np.where(self.weights[0] > 0, self.values.mean(axis=0, dtype=np.float32), np.nan)
        weighted_sum = np.einsum("t...p,tp->...p", self.values, self.weights)
        total_weight = self.weights.sum(axis=0)
        return weighted_sum / np.where(total_weight > 0, total_weight, np.nan)


@dataclass(frozen=True)
class Frames:
    """A trial, read by `read(start, stop)`. No sample is in two frames, so their noise is independent."""

    layout: Layout
    n_frames: int
    n_channels: int
    rate_hz: float
    read: Callable[[int, int], Block]
    read_online_px: Callable[[], np.ndarray] | None = None  # (frames, 2) by which the microscope followed

    @classmethod
    def of_movie(cls, movie: Movie, rate_hz: float) -> "Frames":
        """View a raster movie, in which a pixel that is not a finite number counts as not sampled."""
        n_frames, n_channels, height, width = movie.shape
        equal_weights = np.ones((1, height * width), np.float32)
        dtype = movie.dtype if movie.dtype in KEPT_TYPES else np.float32

        def read(start: int, stop: int) -> Block:
            # Writable, because the kernels would be compiled again for a read-only array.
            images = np.require(movie.read(start, stop), dtype, ["C", "W"])
            values = images.reshape(stop - start, n_channels, -1)
            if movie.dtype.kind != "f":
                return Block(values, equal_weights)
            finite = np.isfinite(values)
            if finite.all():
                return Block(values, equal_weights)
            weights = np.asarray(finite.all(axis=1), np.float32)
            return Block(np.where(finite, values, np.float32(0)), weights)

        return cls(Layout(np.ones((height, width), bool)), n_frames, n_channels, rate_hz, read)

    @property
    def chunk_frames(self) -> int:
        """How many frames to work on at once."""
        return max(MIN_CHUNK_FRAMES, CHUNK_SAMPLES // (self.n_channels * self.layout.n_pixels))
