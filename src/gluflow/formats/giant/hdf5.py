"""Datasets with the types and shapes that MATLAB gives them."""

import errno
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.atomic import atomic_path
from gluflow.formats.giant.axes import RASTER, Axes

Fields = Mapping[str, Any]
"""Values by name, which may hold slashes. A nested mapping becomes a group."""


@dataclass(frozen=True)
class Image:
    """Marks a field whose last two axes are (y, x)."""

    array: np.ndarray


@contextmanager
def create_file(path: Path) -> Iterator[h5py.File]:
    """Yield a new file with reversed axes, which appears at `path` once it is whole."""
    # Many cluster file systems cannot lock, and nobody else knows the temporary name.
    with atomic_path(path) as partial, h5py.File(partial, "w", locking=False) as file:
        file["row_major"] = np.zeros((1, 1), np.uint8)
        yield file


def open_file(path: Path) -> h5py.File:
    """Open a file for reading."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if error.errno not in (
            None,
            errno.ENOENT,
            errno.EACCES,
            errno.EISDIR,
        ):  # a passing fault, not the file's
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
            array = _typed(value.array if is_image else value)
            if array.size:
                group[name] = np.ascontiguousarray(axes.store(array, image=is_image))


def column(vector: Any) -> np.ndarray:
    """Return a vector as the manual's n x 1."""
    return _typed(vector).reshape(-1, 1)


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


def _typed(value: Any) -> np.ndarray:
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
    matches = (re.fullmatch(r"(?:Path|DMD)(\d+)", name) for name in file)
    return dict(sorted((int(match[1]), file[match[0]]) for match in matches if match))
