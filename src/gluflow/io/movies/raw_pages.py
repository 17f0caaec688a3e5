"""Pages that lie back to back in a file without any header."""

import math
from pathlib import Path

import numpy as np

from gluflow.io.movies.stack import PagedArray, damaged
from gluflow.io.movies.tiff_file import read_into

SAMPLE = np.dtype("<u2")  # of both ThorImage and Scanbox


def open_raw(path: Path, frame_shape: tuple[int, ...], page_ndim: int) -> PagedArray:
    """Open as many frames as the file holds. Their last `page_ndim` axes are read together."""
    frame_bytes = math.prod(frame_shape) * SAMPLE.itemsize
    n_frames, spare_bytes = divmod(path.stat().st_size, frame_bytes)
    if spare_bytes:
        raise damaged(path, f"it ends within frame {n_frames + 1}, if frames have the shape {frame_shape}")
    page_shape = frame_shape[-page_ndim:]

    def read(numbers: np.ndarray) -> np.ndarray:
        pages = np.empty((len(numbers), *page_shape), SAMPLE)
        starts = np.flatnonzero(np.diff(numbers, prepend=-2) != 1).tolist()
        with path.open("rb", buffering=0) as file:
            for start, stop in zip(starts, [*starts[1:], len(numbers)], strict=False):
                read_into(path, file.fileno(), pages[start:stop], int(numbers[start]) * pages[0].nbytes)
        return pages

    return PagedArray.of_images((n_frames, *frame_shape), page_ndim, SAMPLE, read)
