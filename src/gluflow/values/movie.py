"""A lazily read movie."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import dask.array

CHUNK_SAMPLES = 2**23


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
