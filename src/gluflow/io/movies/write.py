"""Movies written in a stream, as GIAnT's BigTIFF or HDF5, as Zarr or OME-Zarr, or for ImageJ."""

import math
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
from gluflow.parallel import spans

Append = Callable[[np.ndarray], None]
Shape = tuple[int, int, int, int]

_ZARR_CHUNK_BYTES = 2**24
_MAX_LISTED_BYTES = 3 * 2**30  # of pixels, which leaves room for the pages' directories below 4 GiB


@contextmanager
def movie_writer(
    path: Path,
    shape: Shape,
    frame_rate_hz: float | None,
    dtype: DTypeLike = np.float32,
    pixel_size_um: float | None = None,
) -> Iterator[Append]:
    """Write a movie a few frames at a time. It appears at `path` once all of its frames are in.

    Parameters
    ----------
    path
        Its extension picks the format. TIFF and HDF5 (`/data`) hold uncompressed (pages, y, x) with channels
        interleaved. Zarr holds `shape`, and is OME-Zarr 0.5 if its name ends in `.ome.zarr`.
    shape
        (n_frames, n_channels, height, width) of the whole movie.
    frame_rate_hz
        Recorded in the file, if known.
    dtype
        The stored pixel type.
    pixel_size_um
        Recorded in OME-Zarr, if known.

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
    if path.name.lower().endswith(".ome.zarr"):
        metadata["ome"] = _ome_attributes(frame_rate_hz, pixel_size_um)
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
    with movie_writer(path, movie.shape, movie.frame_rate_hz, movie.dtype, movie.pixel_size_um) as append:
        for _, frames in movie.chunks():
            append(frames)


def save_imagej(path: Path, movie: Movie) -> None:
    """Write a movie as an ImageJ hyperstack, with its channels, frame interval and pixel size."""
    parts = spans(movie.shape[0], max(1, movie.chunk_frames // 8))  # which stay in the processor's cache
    pages = (page for part in parts for frame in movie.read(part.start, part.stop) for page in frame)
    timing = {"finterval": 1 / movie.frame_rate_hz, "fps": movie.frame_rate_hz} if movie.frame_rate_hz else {}
    _write_imagej(path, pages, movie.shape, movie.dtype, movie.pixel_size_um, timing)


def save_image(path: Path, image: np.ndarray, pixel_size_um: float | None) -> None:
    """Write a (y, x) or (channels, y, x) image for ImageJ, as uint16 or float32."""
    image = image if image.dtype == np.uint16 else image.astype(np.float32)
    _write_imagej(path, image, image.shape, image.dtype, pixel_size_um, {})


def _write_imagej(
    path: Path, data: Any, shape: tuple[int, ...], dtype: np.dtype, size_um: float | None, metadata: dict
) -> None:
    import tifffile

    metadata = {"axes": "TCYX"[-len(shape) :], **metadata} | ({"unit": "um"} if size_um else {})
    with atomic_path(path) as partial:
        tifffile.imwrite(
            partial,
            data,
            shape=shape,
            dtype=dtype,
            imagej=True,
            resolution=(1 / size_um, 1 / size_um) if size_um else None,
            metadata=metadata,
            # ImageJ reads no BigTIFF. Its own large files list only the first page, and so do ours.
            truncate=math.prod(shape) * dtype.itemsize > _MAX_LISTED_BYTES,
        )


def _ome_attributes(frame_rate_hz: float | None, pixel_size_um: float | None) -> dict[str, Any]:
    time = {"name": "t", "type": "time"} | ({"unit": "second"} if frame_rate_hz else {})
    space = [
        {"name": name, "type": "space"} | ({"unit": "micrometer"} if pixel_size_um else {}) for name in "yx"
    ]
    scale = [1 / (frame_rate_hz or 1), 1.0, pixel_size_um or 1.0, pixel_size_um or 1.0]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    axes = [time, {"name": "c", "type": "channel"}, *space]
    return {"version": "0.5", "multiscales": [{"name": "movie", "axes": axes, "datasets": [level]}]}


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
        is_ome = "ome" in metadata
        if is_ome:
            zarr.create_group(partial, attributes={"ome": metadata.pop("ome")})
        array = zarr.create_array(
            partial / "0" if is_ome else partial,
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
