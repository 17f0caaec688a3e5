"""HDF5 movies."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import hdf5_dialects
from gluflow.io.movies.stack import (
    Cycle,
    Stack,
    choose_array,
    damaged,
    find_axes,
    find_rate,
    list_movies,
    positive,
)
from gluflow.io.movies.tiff_file import read_into


@dataclass(frozen=True)
class _Dataset:
    """A dataset that is reopened for each read. `offset` is where it begins, if it is one plain stretch."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int | None

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        start, stop, step = index[0].indices(self.shape[0])
        # Plain reads escape h5py's lock, which lets one thread in at a time.
        if self.offset is None or step != 1 or index[0] == slice(None):
            with open_hdf5(self.path) as file:
                return file[self.name][index]
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        at = self.offset + start * math.prod(self.shape[1:]) * self.dtype.itemsize
        with self.path.open("rb", buffering=0) as raw:
            read_into(self.path, raw.fileno(), block, at)
        return block[(slice(None), *index[1:])]


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open the named dataset, or the only one that can be a movie."""
    path = files[0]
    with open_hdf5(path) as file:
        if hdf5_dialects.list_units(file):
            return hdf5_dialects.open_mesc(
                path, file, dataset, lambda data: _open_array(path, data, data.name)
            )
        if dataset and isinstance(file.get(dataset), h5py.Dataset):
            name = dataset
        else:
            name = choose_array(path, _list_shapes(file), dataset)
        data = file[name]
        attributes = {**_attributes(file), **_attributes(data.parent), **_attributes(data)}
        is_ours = str(attributes.get("software")) == "gluflow"
        stack = Stack(
            "HDF5",
            (path,),
            _open_array(path, data, name),
            find_axes(_attributes(data), data.ndim),
            Cycle(channels=int(attributes["channels"])) if is_ours else Cycle(),
            frame_rate_hz=find_rate(attributes) or _nwb_rate(data.parent),
            pixel_size_um=_pixel_size(attributes),
        )
        return hdf5_dialects.complete_nwb(stack, data) if hdf5_dialects.is_nwb_series(data) else stack


def _open_array(path: Path, data: h5py.Dataset, name: str) -> _Dataset:
    _check_stored(path, data)
    # The bytes can be read directly if they are of NumPy's type, and not linked from another file.
    is_plain = data.id.get_type() == h5py.h5t.py_create(data.dtype) and Path(data.file.filename) == path
    return _Dataset(path, name, data.shape, data.dtype, data.id.get_offset() if is_plain else None)


def holds_movie(path: Path) -> bool:
    """Whether a file should count as a recording. A damaged one does, so that it is reported."""
    try:
        with open_hdf5(path) as file:
            return bool(hdf5_dialects.list_units(file) or list_movies(_list_shapes(file)))
    except (TrialError, PermissionError):
        return True


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield an open file. Damage that shows while it is open raises TrialError."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        # HDF5 passes on the system's error number for a passing fault, and has none for a bad file.
        if getattr(error, "errno", None) or "errno" in str(error):
            raise
        raise damaged(path, str(error)) from error


def _list_shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "iuf":
            shapes[name] = item.shape

    file.visititems(note)
    series = {name: shape for name, shape in shapes.items() if name.endswith("/data")}
    return {
        name: shape for name, shape in series.items() if hdf5_dialects.is_photon_series(file[name])
    } or shapes


def _attributes(item: Any) -> dict[str, Any]:
    readable = {}
    for name in item.attrs:
        try:
            readable[name] = item.attrs[name]
        except (OSError, TypeError):  # a type that NumPy lacks
            continue
    return readable


def _check_stored(path: Path, data: h5py.Dataset) -> None:
    """HDF5 fills in zeros for whatever was never written."""
    if not data.shape or not data.size:
        raise TrialError(f"{path} has no frames in {data.name}. Was the recording aborted?")
    if data.is_virtual:
        for name in {source.file_name for source in data.virtual_sources()} - {"."}:
            if not (path.parent / name).exists():
                raise TrialError(f"{path} takes frames from {name}, which is missing. Copy it too.")
    elif data.chunks:
        _check_filters(path, data)
        needed = math.prod(
            math.ceil(size / chunk) for size, chunk in zip(data.shape, data.chunks, strict=True)
        )
        if (stored := data.id.get_num_chunks()) < needed:
            raise damaged(path, f"only {stored} of the {needed} chunks of {data.name} were written")
    elif not data.id.get_storage_size():
        raise damaged(path, f"{data.name} was never written")


def _check_filters(path: Path, data: h5py.Dataset) -> None:
    properties = data.id.get_create_plist()
    codes = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, codes)):
        try:
            importlib.import_module("hdf5plugin")  # which registers its filters
        except ImportError:
            raise GluflowError(f"{path} is compressed with a plug-in. Run: pip install hdf5plugin") from None


def _nwb_rate(series: h5py.Group) -> float | None:
    return positive(series["starting_time"].attrs.get("rate")) if "starting_time" in series else None


def _pixel_size(attributes: dict[str, Any]) -> float | None:
    """Ours, or the (z, y, x) of Fiji's HDF5 plug-in, which writes ones for an uncalibrated image."""
    sizes_um = np.ravel(attributes.get("pixel_size_um", attributes.get("element_size_um", [])))
    return positive(sizes_um[-1]) if sizes_um.size and sizes_um.tolist() != [1, 1, 1] else None
