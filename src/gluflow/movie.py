"""A lazily read movie, its parts, and quick images of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import dask.array


CHUNK_SAMPLES = 2**23


_STRETCHES = 16


# A lazily read movie.


@dataclass(frozen=True)
class Movie:
    """One plane of a recording as (time, channel, y, x), where y counts scan lines.

    `read(start, stop)` returns those frames in the file's own pixel type, never rescaled.
    The array may be read-only.
    """

    shape: tuple[int, int, int, int]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]
    frame_rate_hz: float | None = None
    pixel_size_um: float | None = None

    @classmethod
    def from_array(cls, frames: np.ndarray, frame_rate_hz: float | None = None) -> "Movie":
        """Wrap a (time, channel, y, x) array."""
        n_frames, n_channels, height, width = frames.shape
        shape = (n_frames, n_channels, height, width)
        return cls(shape, frames.dtype, lambda start, stop: frames[start:stop], frame_rate_hz)

    @property
    def chunk_frames(self) -> int:
        """How many frames to hold in memory at once."""
        return max(1, CHUNK_SAMPLES // int(np.prod(self.shape[1:])))

    def chunks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each chunk's first frame index and its frames."""
        for start in range(0, self.shape[0], self.chunk_frames):
            yield start, self.read(start, min(start + self.chunk_frames, self.shape[0]))

    @property
    def data(self) -> "dask.array.Array":
        """The whole movie as a dask array."""
        import dask.array  # half a second that jobs reading by chunk need not pay

        chunks = dask.array.core.normalize_chunks((self.chunk_frames, -1, -1, -1), self.shape)
        return dask.array.map_blocks(
            lambda block_info: self.read(*block_info[None]["array-location"][0]),
            chunks=chunks,
            meta=np.empty((0, 0, 0, 0), self.dtype),
        )


# Parts of a movie, each a movie of its own that is read as lazily. Indices count from 0.


def one_channel(movie: Movie, channel: int) -> Movie:
    """Every frame of one channel."""
    return replace(
        movie,
        shape=(movie.shape[0], 1, *movie.shape[2:]),
        read=lambda start, stop: movie.read(start, stop)[:, channel : channel + 1],
    )


def cut(movie: Movie, frames: slice) -> Movie:
    """A stretch of consecutive frames."""
    first, last, _ = frames.indices(movie.shape[0])
    return replace(
        movie,
        shape=(max(last - first, 0), *movie.shape[1:]),
        read=lambda start, stop: movie.read(first + start, first + stop),
    )


def select_frames(movie: Movie, frames: np.ndarray) -> Movie:
    """Any frames, in the order given."""

    def read(start: int, stop: int) -> np.ndarray:
        wanted = frames[start:stop]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        pieces = [movie.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    return replace(movie, shape=(len(frames), *movie.shape[1:]), read=read)


# Quick images of a movie, to draw ROIs on.


def overview_images(movie: Movie, max_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the activity, each (channels, y, x), of stretches spread over a movie.

    Activity is the blurred frames' third central moment over their variance. It is high where a pixel
    brightens now and then, while shot noise gives one low level at any brightness.
    At least 16 frames are read.
    """
    n_frames, *frame_shape = movie.shape
    length = max(1, max_samples // (_STRETCHES * int(np.prod(frame_shape))))
    if n_frames <= length * _STRETCHES:
        starts = np.arange(0, n_frames, length)
    else:
        starts = np.linspace(0, n_frames - length, _STRETCHES).astype(int)
    sums, centre = np.zeros((6, *frame_shape)), None
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in starts.tolist():
            frames = movie.read(start, min(start + length, n_frames)).astype(np.float32)
            if centre is None:  # taken out first, so that the powers keep their precision
                seen = np.isfinite(frames)
                centre = np.nan_to_num(np.sum(frames, axis=0, where=seen) / seen.sum(axis=0))
            frames -= centre
            sums += _sum_powers(frames)
        mean, square, cube = sums[3:] / sums[2]
        activity = (cube - 3 * mean * square + 2 * mean**3) / (square - mean**2) / 16
        is_covered = sums[2] >= sums[2].max() / 2
        return centre + sums[1] / sums[0], np.where(is_covered, np.maximum(activity, 0), np.nan)


def _sum_powers(frames: np.ndarray) -> np.ndarray:
    """The count and the sum of the frames' finite values; then those, and two more powers, once blurred."""
    padded = np.pad(frames, ((0, 0), (0, 0), (1, 1), (1, 1)), mode="edge")
    rows = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    blurred = rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]
    seen, whole = np.isfinite(frames), np.isfinite(blurred)
    frames[~seen], blurred[~whole] = 0, 0
    squares = blurred * blurred
    return np.array([each.sum(axis=0) for each in (seen, frames, whole, blurred, squares, squares * blurred)])
