"""A lazily read movie, its parts, and quick images of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import dask.array

CHUNK_SAMPLES = 2**23  # pixel values read at once: 32 MiB as float32

_OVERVIEW_RUNS = 16  # of consecutive frames, spread over the movie
_BLUR_GAIN = 16  # the sum of the blur's weights, [1, 2, 1] along y times [1, 2, 1] along x


@dataclass(frozen=True)
class Movie:
    """One plane of a recording, read only when asked.

    Attributes
    ----------
    shape
        (n_frames, n_channels, height, width), where the height counts scan lines.
    dtype
        The file's own pixel type. Values are never rescaled.
    read
        `read(start, stop)` returns those frames, from 0, as a 4-D array that may be read-only.
    frame_rate_hz, pixel_size_um
        None where neither the file nor the settings give them.
    frame_times_s
        `frame_times_s()` reads each frame's time from the file's own stamps, so dropped frames leave gaps.
        Zero is the recording's first frame, of whichever plane, and stays so in a part of the movie.
        None where the file has no stamps.
    started
        The date and time of that zero by the microscope's clock, without a time zone; or None.
    trigger_times_s
        `trigger_times_s()` reads the times of the triggers that came, by name and from the same zero.
        None where the format records none.

    Examples
    --------
    >>> first_frame = movie.read(0, 1)[0, 0]
    >>> mean_image = movie.data.mean(axis=0).compute()
    """

    shape: tuple[int, int, int, int]
    dtype: np.dtype
    read: Callable[[int, int], np.ndarray]
    frame_rate_hz: float | None = None
    pixel_size_um: float | None = None
    frame_times_s: Callable[[], np.ndarray] | None = None
    started: datetime | None = None
    trigger_times_s: Callable[[], dict[str, np.ndarray]] | None = None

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


# Parts of a movie. Each is a movie of its own that is read as lazily; indices count from 0.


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
        frame_times_s=_times_of(movie, slice(first, last)),
    )


def select_frames(movie: Movie, frames: np.ndarray) -> Movie:
    """Any frames, in the order given."""

    def read(start: int, stop: int) -> np.ndarray:
        wanted = frames[start:stop]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1)
        pieces = [movie.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    shape = (len(frames), *movie.shape[1:])
    return replace(movie, shape=shape, read=read, frame_times_s=_times_of(movie, frames))


def _times_of(movie: Movie, frames: slice | np.ndarray) -> Callable[[], np.ndarray] | None:
    read_times = movie.frame_times_s
    return None if read_times is None else lambda: read_times()[frames]


# Quick images to draw ROIs on


def overview_images(movie: Movie, max_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a mean image and an activity image, from runs of frames spread over a movie.

    Parameters
    ----------
    movie
        The movie to sample.
    max_samples
        About how many pixel values to read. A long movie gives at least 16 frames.

    Returns
    -------
    mean, activity : (n_channels, height, width) ndarray
        In counts. Activity is the blurred frames' third central moment over their variance. It is high
        where a pixel brightens now and then, while shot noise gives one low level at any brightness.
        It is NaN where a pixel was seen less than half as often as the best.
    """
    n_frames, *frame_shape = movie.shape
    run_frames = max(1, max_samples // (_OVERVIEW_RUNS * int(np.prod(frame_shape))))
    if n_frames <= run_frames * _OVERVIEW_RUNS:
        starts = np.arange(0, n_frames, run_frames)
    else:
        starts = np.linspace(0, n_frames - run_frames, _OVERVIEW_RUNS).astype(int)

    sums = np.zeros((6, *frame_shape))
    centre = None
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in starts.tolist():
            frames = movie.read(start, min(start + run_frames, n_frames)).astype(np.float32)
            if centre is None:  # subtracted first, so that the powers keep their precision
                seen = np.isfinite(frames)
                centre = np.nan_to_num(np.sum(frames, axis=0, where=seen) / seen.sum(axis=0))
            frames -= centre
            sums += _sum_powers(frames)

        n_seen, total, n_blurred = sums[:3]
        mean, mean_square, mean_cube = sums[3:] / n_blurred
        third_moment = mean_cube - 3 * mean * mean_square + 2 * mean**3
        variance = mean_square - mean**2
        activity = np.maximum(third_moment / variance / _BLUR_GAIN, 0)
        is_covered = n_blurred >= n_blurred.max() / 2
        return centre + total / n_seen, np.where(is_covered, activity, np.nan)


def _sum_powers(frames: np.ndarray) -> np.ndarray:
    """Sum over time: the count and value of finite pixels; then, blurred, their count and powers 1 to 3."""
    padded = np.pad(frames, ((0, 0), (0, 0), (1, 1), (1, 1)), mode="edge")
    blurred_in_y = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    blurred = blurred_in_y[..., :-2] + 2 * blurred_in_y[..., 1:-1] + blurred_in_y[..., 2:]
    seen = np.isfinite(frames)
    seen_blurred = np.isfinite(blurred)
    frames[~seen] = 0
    blurred[~seen_blurred] = 0
    squares = blurred * blurred
    terms = (seen, frames, seen_blurred, blurred, squares, squares * blurred)
    return np.array([term.sum(axis=0) for term in terms])
