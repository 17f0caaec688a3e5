"""Datasets with the types and shapes that MATLAB gives them, and views that read and write them by slice."""

import errno
import itertools
import json
import math
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.files import atomic_path
from gluflow.io.giant.axes import RASTER, Axes

Fields = Mapping[str, Any]
"""Values by name, which may hold slashes. A nested mapping becomes a group."""

FORMAT_VERSION = 1
"""Raised only when an older gluflow would misread the files."""

TILE_PX = 64  # the largest side of a compressed tile of a footprint
SPARSE_ROW_SPACING = 8  # rows this far apart are read one by one, rather than with all that lie between

# Errors that are the file's own (h5py gives None for bad content). Any other may pass, and must fail the job.
_FILE_FAULTS = (None, errno.ENOENT, errno.EACCES, errno.EISDIR)


@dataclass(frozen=True)
class Image:
    """Marks a field whose last two axes are (y, x)."""

    array: np.ndarray


@contextmanager
def create_file(path: Path, *, row_major: bool = False) -> Iterator[h5py.File]:
    """Yield a new file, which appears at `path` once it is whole. Axes are reversed unless `row_major`."""
    # Many cluster file systems cannot lock, and nobody else knows the temporary name.
    with atomic_path(path) as partial, h5py.File(partial, "w", locking=False) as file:
        file["row_major"] = np.full((1, 1), row_major, np.uint8)
        yield file


def open_file(path: Path) -> h5py.File:
    """Open a file for reading."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if error.errno not in _FILE_FAULTS:
            raise
        raise GluflowError(
            f"{path} cannot be read as HDF5. Check that it exists, is readable and was copied whole."
        ) from error


def put_fields(group: h5py.Group, fields: Fields, axes: Axes = RASTER) -> None:
    """Write natural values as MATLAB would. None and empty values are left out, as are empty groups.

    A vector is a row of the manual (1 x n); pass `column(vector)` for n x 1. Python numbers become float64,
    booleans int8 and text UTF-8. NumPy numbers keep their type.
    """
    for name, value in fields.items():
        if isinstance(value, Mapping):
            put_fields(group, {f"{name}/{key}": item for key, item in value.items()}, axes)
        elif value is not None:
            is_image = isinstance(value, Image)
            array = _with_matlab_type(value.array if is_image else value)
            if array.size:
                group[name] = np.ascontiguousarray(axes.store(array, image=is_image))


def column(vector: Any) -> np.ndarray:
    """Return a vector as the manual's n x 1."""
    return _with_matlab_type(vector).reshape(-1, 1)


def as_struct(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return plain settings as fields; lists, which may hold anything, become JSON text."""
    struct: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            struct[name] = as_struct(value)
        elif isinstance(value, list | tuple):
            struct[name] = json.dumps(value) if value else None
        else:
            struct[name] = value
    return struct


def _with_matlab_type(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind in "UO":
        # A file name may hold bytes that are not UTF-8, and a label a zero, which HDF5 cannot store.
        texts = [
            str(text).replace("\0", "").encode(errors="backslashreplace").decode() for text in array.ravel()
        ]
        return np.array(texts, h5py.string_dtype()).reshape(array.shape)
    if array.dtype == bool:
        return array.astype(np.int8)
    return array if isinstance(value, np.ndarray | np.generic) else array.astype(float)


def file_axes(file: h5py.File, *, swapped: bool) -> Axes:
    """Return the conventions of an open file; `swapped` says that it holds raster data."""
    return Axes(swapped, row_major=bool(get_scalar(file, "row_major", 0)))


def get_scalar(group: h5py.Group, name: str, default: Any = None) -> Any:
    """Return a single number or text."""
    values = get_vector(group, name)
    return values.tolist()[0] if values.size else default


def get_vector(group: h5py.Group, name: str) -> np.ndarray:
    """Return a row or a column as a flat array, with text decoded; empty if there is none."""
    return np.ravel(get_array(group[name])) if isinstance(group.get(name), h5py.Dataset) else np.zeros(0)


def get_array(dataset: h5py.Dataset) -> np.ndarray:
    """Return a dataset as stored, with text decoded."""
    if dataset.shape is None:
        return np.zeros(0)
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr("utf-8", "replace")[()], object)
    return np.asarray(dataset[()])


def get_struct(group: h5py.Group, axes: Axes) -> dict[str, Any]:
    """Return a small group as nested dictionaries, with single values unwrapped."""
    struct: dict[str, Any] = {}
    for name, item in group.items():
        if isinstance(item, h5py.Group):
            struct[name] = get_struct(item, axes)
        else:
            array = axes.load(get_array(item))
            struct[name] = array.item() if array.size == 1 else array
    return struct


def path_groups(file: h5py.Group) -> dict[int, h5py.Group]:
    """Return each imaging path's group by its number. Older files call them `DMD<n>`."""
    groups = {}
    for name in file:
        if match := re.fullmatch(r"(?:Path|DMD)(\d+)", name):
            groups[int(match[1])] = file[name]
    return dict(sorted(groups.items()))


# Reading and writing by slice


class View:
    """An array in an HDF5 file that reads only what is indexed. `view[:]` or `np.asarray(view)` reads it all.

    An index is a number, a slice, a list or a boolean vector. Unlike in NumPy, each acts on its own axis
    alone: `view[[0, 1], :, [5, 6]]` has two sources and two frames. Reading after the results were closed
    raises `ValueError`.

    Parameters
    ----------
    dataset
        The stored array.
    axes
        The conventions of its file.
    image
        Whether its last two axes are (y, x).
    planar
        Whether to hide GIAnT's axis of planes (`fastz`), which must have length one.

    Attributes
    ----------
    shape : tuple of int
        In the order in which it is indexed, whatever the order in the file.
    dtype : numpy.dtype
    ndim : int

    Examples
    --------
    >>> n_sources, n_channels, n_frames = path.df_ls.shape  # reads nothing
    >>> two_traces = path.df_ls[[3, 7], 0]  # an ndarray
    """

    def __init__(
        self, dataset: h5py.Dataset, axes: Axes, *, image: bool = False, planar: bool = False
    ) -> None:
        self._dataset = dataset
        self._planar = planar
        self._order = axes.order(dataset.ndim, image=image)
        shape = [dataset.shape[axis] for axis in np.argsort(self._order)]
        if planar:
            if len(shape) < 3 or shape[-3] != 1:
                raise GluflowError(
                    f"{dataset.name} of {dataset.file.filename} is not a single plane. Read it with h5py."
                )
            del shape[-3]
        self.shape = tuple(shape)
        self.dtype = dataset.dtype
        self.ndim = len(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<stored array {self.shape} of {self.dtype}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read the box that encloses the index, then pick from it in memory."""
        require_open(self._dataset)
        indices = self._one_index_per_axis(index)
        spans, picks = zip(*map(_span, indices, self.shape), strict=True)

        row_span, rows = spans[0], picks[0]
        if np.ndim(rows) and 0 < SPARSE_ROW_SPACING * len(rows) < row_span.stop - row_span.start:
            return np.stack([self[row_span.start + row, *indices[1:]] for row in rows])

        array = self._dataset[self._stored(spans)].transpose(np.argsort(self._order))
        if self._planar:
            array = array[..., 0, :, :]
        for axis in reversed(range(self.ndim)):  # from the last, because picking one number drops an axis
            if picks[axis] is not None:
                array = array.take(picks[axis], axis)
        return array

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        """Write a block, given by whole numbers and slices."""
        indices = self._one_index_per_axis(index)
        spans = [_span(item, size)[0] for item, size in zip(indices, self.shape, strict=True)]
        block = np.reshape(values, [span.stop - span.start for span in self._with_plane(spans)])
        self._dataset[self._stored(spans)] = np.ascontiguousarray(block.transpose(self._order), self.dtype)

    def _one_index_per_axis(self, index: Any) -> list[Any]:
        """Replace an ellipsis, written or implied at the end, by whole slices."""
        items = list(index) if isinstance(index, tuple) else [index]
        ellipsis_at = next((place for place, item in enumerate(items) if item is Ellipsis), len(items))
        before = items[:ellipsis_at]
        after = items[ellipsis_at + 1 :]
        n_given = len(before) + len(after)
        if n_given > self.ndim:
            raise IndexError(f"{n_given} indices for an array of shape {self.shape}")
        return before + [slice(None)] * (self.ndim - n_given) + after

    def _with_plane(self, spans: Any) -> list[slice]:
        return [*spans[:-2], slice(0, 1), *spans[-2:]] if self._planar else list(spans)

    def _stored(self, spans: Any) -> tuple[slice, ...]:
        spans = self._with_plane(spans)
        return tuple(spans[axis] for axis in self._order)


def require_open(item: h5py.Group | h5py.Dataset) -> None:
    """Refuse a closed file, whose groups h5py shows as empty."""
    if not item.id.valid:
        raise ValueError("The results are closed. Read what you need, as in `array[:]`, before closing them.")


def _span(index: Any, size: int) -> tuple[slice, Any]:
    """Return the slice to read, and what to take from it afterwards."""
    if isinstance(index, slice) and (index.step or 1) > 0:
        start, stop, step = index.indices(size)
        return slice(start, max(start, stop), step), None
    if isinstance(index, int | np.integer):
        place = range(size)[index]
        return slice(place, place + 1), 0
    wanted = np.arange(size)[index]
    if wanted.ndim != 1:
        raise IndexError("Each index must be a number, a slice or a vector.")
    first = int(wanted.min()) if wanted.size else 0
    return slice(first, int(wanted.max(initial=-1)) + 1), wanted - first


def create_array(
    group: h5py.Group,
    name: str,
    axes: Axes,
    shape: tuple[int, ...],
    dtype: Any,
    *,
    chunks: tuple[int, ...] | None = None,
    image: bool = False,
    planar: bool = False,
    **options: Any,
) -> View:
    """Create an empty array. `shape` and the largest `chunks` are natural; the rest is h5py's."""

    def stored(sizes: tuple[int, ...]) -> tuple[int, ...]:
        return axes.stored((*sizes[:-2], 1, *sizes[-2:]) if planar else sizes, image=image)

    if chunks:  # equal parts, because a chunk that overhangs the array is stored whole
        options["chunks"] = stored(tuple(map(_equal_part, shape, chunks)))
    return View(group.create_dataset(name, stored(shape), dtype, **options), axes, image=image, planar=planar)


def _equal_part(size: int, most: int) -> int:
    """Return the length of the fewest equal parts of `size` that are no longer than `most`."""
    return math.ceil(size / math.ceil(size / most))


class PatchWriter:
    """Writes images that are zero outside a small patch, as compressed tiles; empty tiles are not stored."""

    def __init__(self, group: h5py.Group, name: str, axes: Axes, shape: tuple[int, ...], dtype: Any) -> None:
        self._axes = axes
        self._canvas = shape[-2:]
        self._dtype = dtype
        self._tile = [_equal_part(size, TILE_PX) for size in self._canvas]
        chunks = (*[1] * (len(shape) - 2), *self._tile)
        create_array(group, name, axes, shape, dtype, chunks=chunks, image=True, planar=True, compression=1)
        self._dataset = group[name].id
        self._order = axes.order(len(shape) + 1, image=True)

    def put(self, index: tuple[int, ...], patch: np.ndarray, corner_px: Any) -> None:
        """Write one image, whose patch begins at the (y, x) `corner_px`. What overhangs is dropped."""
        top, left = map(int, corner_px)
        tile_height, tile_width = self._tile
        for y, x in self._tiles((top, left), patch.shape):
            patch_rows = slice(max(0, y - top), y + tile_height - top)
            patch_columns = slice(max(0, x - left), x + tile_width - left)
            overlap = patch[patch_rows, patch_columns]

            row, column = max(0, top - y), max(0, left - x)
            tile = np.zeros(self._tile, self._dtype)
            tile[row : row + overlap.shape[0], column : column + overlap.shape[1]] = overlap
            self._write((*index, 0, y, x), self._compressed(tile))

    def put_missing(self, indices: list[tuple[int, ...]]) -> None:
        """Fill whole images with NaN."""
        data = self._compressed(np.full(self._tile, np.nan, self._dtype))
        for index, (y, x) in itertools.product(indices, self._tiles((0, 0), self._canvas)):
            self._write((*index, 0, y, x), data)

    def _tiles(self, corner: tuple[int, int], size: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the (y, x) corner of every tile that a box touches."""
        edges = [
            range(max(0, first) // tile * tile, min(first + length, canvas), tile)
            for first, length, tile, canvas in zip(corner, size, self._tile, self._canvas, strict=True)
        ]
        return list(itertools.product(*edges))

    def _compressed(self, tile: np.ndarray) -> bytes:
        return zlib.compress(self._axes.store(tile, image=True).tobytes(), 1)

    def _write(self, first: tuple[int, ...], data: bytes) -> None:
        self._dataset.write_direct_chunk([first[axis] for axis in self._order], data)
