"""Movies written in a stream, as GIAnT's BigTIFF or HDF5, or as Zarr."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gluflow.errors import GluflowError
from gluflow.io.files import atomic_path
from gluflow.movie import Movie

Append = Callable[[np.ndarray], None]
Shape = tuple[int, int, int, int]

_ZARR_CHUNK_BYTES = 2**24


@contextmanager
def movie_writer(
    path: Path, shape: Shape, frame_rate_hz: float | None, dtype: DTypeLike = np.float32
) -> Iterator[Append]:
    """Write a movie a few frames at a time. It appears at `path` once all of its frames are in.

    Parameters
    ----------
    path
        Its extension picks the format. TIFF and HDF5 (`/data`) hold uncompressed (pages, y, x) with channels
        interleaved. Zarr holds `shape`.
    shape
        (n_frames, n_channels, height, width) of the whole movie.
    frame_rate_hz
        Recorded in the file, if known.
    dtype
        The stored pixel type.

    Yields
    ------
    append : callable
        Takes the next (frames, n_channels, height, width) array.

    Examples
    --------
    >>> with movie_writer(Path("copy.h5"), movie.shape, movie.frame_rate_hz) as append:
    ...     for _, frames in movie.chunks():
    ...         append(frames)
    """
    writers = {".tif": _tiff, ".tiff": _tiff, ".h5": _hdf5, ".hdf5": _hdf5, ".zarr": _zarr}
    if path.suffix.lower() not in writers:
        raise GluflowError(f"Movies cannot be written as {path.name}. Use one of {', '.join(writers)}.")
    shape = (int(shape[0]), int(shape[1]), int(shape[2]), int(shape[3]))
    metadata = {"software": "gluflow", "channels": shape[1], "frame_rate_hz": float(frame_rate_hz or 0)}
    written = 0
    with writers[path.suffix.lower()](path, shape, np.dtype(dtype), metadata) as write:

        def append(frames: np.ndarray) -> None:
            nonlocal written
            if frames.shape[1:] != shape[1:] or written + len(frames) > shape[0]:
                raise ValueError(f"{frames.shape} does not fit a movie of {shape} after frame {written}")
            if len(frames):
                write(written, np.ascontiguousarray(frames, dtype))
            written += len(frames)

        yield append
        if written != shape[0]:
            raise ValueError(f"{path} was given {written} of its {shape[0]} frames")


def save_movie(path: Path, movie: Movie) -> None:
    """Write a whole movie in its own pixel type."""
    with movie_writer(path, movie.shape, movie.frame_rate_hz, movie.dtype) as append:
        for _, frames in movie.chunks():
            append(frames)


@contextmanager
def _tiff(path: Path, shape: Shape, dtype: np.dtype, metadata: dict[str, Any]) -> Iterator[Callable]:
    import tifffile

    with atomic_path(path) as partial:
        # tifffile lays out the directories round an empty stretch, which is then filled.
        place: Any = tifffile.imwrite(
            partial,
            shape=(shape[0] * shape[1], *shape[2:]),
            dtype=dtype,
            bigtiff=True,
            photometric="minisblack",
            metadata={"axes": "TYX", **metadata},
            returnoffset=True,
        )
        with partial.open("r+b") as file:
            file.seek(place[0])
            yield lambda _, frames: file.write(frames.data)


@contextmanager
def _hdf5(path: Path, shape: Shape, dtype: np.dtype, metadata: dict[str, Any]) -> Iterator[Callable]:
    import h5py

    with atomic_path(path) as partial, h5py.File(partial, "w", locking=False) as file:
        data = file.create_dataset("data", (shape[0] * shape[1], *shape[2:]), dtype)
        data.attrs.update({"axes": "TYX", **metadata})

        def write(start: int, frames: np.ndarray) -> None:
            data[start * shape[1] : (start + len(frames)) * shape[1]] = frames.reshape(-1, *shape[2:])

        yield write


@contextmanager
def _zarr(path: Path, shape: Shape, dtype: np.dtype, metadata: dict[str, Any]) -> Iterator[Callable]:
    import zarr

    frame_bytes = int(np.prod(shape[1:])) * dtype.itemsize
    chunk_frames = min(shape[0], max(1, _ZARR_CHUNK_BYTES // frame_bytes))
    pending = np.empty((chunk_frames, *shape[1:]), dtype)
    with _atomic_folder(path) as partial:
        array = zarr.create_array(
            partial,
            shape=shape,
            dtype=dtype,
            chunks=pending.shape,
            fill_value=np.nan if dtype.kind == "f" else 0,
            dimension_names=("t", "c", "y", "x"),
            attributes=metadata,
            config={"write_empty_chunks": True},
        )

        def write(start: int, frames: np.ndarray) -> None:
            for number, frame in enumerate(frames, start):  # gathered, so that each chunk is written once
                place = number % chunk_frames
                pending[place] = frame
                if place == chunk_frames - 1 or number == shape[0] - 1:
                    array[number - place : number + 1] = pending[: place + 1]

        yield write


@contextmanager
def _atomic_folder(path: Path) -> Iterator[Path]:
    with atomic_path(path) as partial:
        try:
            yield partial
            if path.is_dir():
                shutil.rmtree(path)
        except BaseException:
            shutil.rmtree(partial, ignore_errors=True)
            raise
