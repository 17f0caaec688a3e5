"""Intermediate results: a dataclass and any long arrays, as one zipped Zarr 3 file.

One file rather than a folder, so that it can be renamed into place and is light on cluster file systems.

The zarr library opens these files, but we write and read them ourselves, which is easy since their chunks are
plain bytes. The library takes milliseconds per array, and puts all threads' work through one event loop. On
the benchmarks' `standard` scene it would take two CPU seconds, in a whole run of about ten.
"""

import dataclasses
import itertools
import json
import math
import os
import struct
import typing
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import imagecodecs
import numpy as np

from gluflow.io.files import atomic_path
from gluflow.registration.motion import Failure

Value = TypeVar("Value")
# It stands before each member, and ends with the lengths of the name and the extras.
ZIP_HEADER = struct.Struct("<26xHH")


# Writing


@contextmanager
def create_store(path: Path) -> Iterator["StoreWriter"]:
    """Yield an empty store, which appears at `path` once it is whole."""
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        store = StoreWriter(archive)
        store.put_group("", {})
        yield store


class StoreWriter:
    """Writes groups and arrays, by their names joined with `/`. A zip file cannot replace what it holds."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._chunks: dict[str, tuple[int, ...]] = {}

    def put_group(self, name: str, attributes: dict[str, Any]) -> None:
        """Add a group."""
        self._put_metadata(name, {"node_type": "group", "attributes": attributes})

    def put_array(self, name: str, values: np.ndarray, chunks: Sequence[int] = ()) -> None:
        """Add a whole array of numbers, by default as one chunk."""
        self.declare_array(name, values.shape, values.dtype, chunks or values.shape)
        self.put_block(name, (0,) * values.ndim, values)

    def declare_array(self, name: str, shape: Sequence[int], dtype: Any, chunks: Sequence[int]) -> None:
        """Add an array that `put_block` is to fill."""
        self._chunks[name] = tuple(max(1, int(length)) for length in chunks)
        metadata = {
            "node_type": "array",
            "shape": list(map(int, shape)),
            "data_type": np.dtype(dtype).name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._chunks[name]}},
            "chunk_key_encoding": {"name": "default"},
            "fill_value": np.zeros((), dtype).item(),
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        }
        self._put_metadata(name, metadata)

    def put_block(self, name: str, corner: Sequence[int], values: np.ndarray) -> None:
        """Write whole chunks, from a chunk's corner on. Those at the array's edges may be cut off."""
        chunks = self._chunks[name]
        ranges = [range(start, start + length) for start, length in zip(corner, values.shape, strict=True)]
        for overlaps in itertools.product(*map(_overlaps, ranges, chunks)):
            chunk = np.asarray(values[tuple(overlap.in_result for overlap in overlaps)])
            if chunk.shape != chunks:
                chunk = np.pad(chunk, [(0, missing) for missing in np.subtract(chunks, chunk.shape)])
            member = _chunk_name(name, [overlap.chunk_number for overlap in overlaps])
            stored = np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<"))
            self._archive.writestr(member, stored.reshape(-1).view(np.uint8).data)

    def _put_metadata(self, name: str, metadata: dict[str, Any]) -> None:
        self._archive.writestr(f"{name}/zarr.json".lstrip("/"), json.dumps({"zarr_format": 3, **metadata}))


def _chunk_name(array: str, numbers: Sequence[int]) -> str:
    return "/".join([array, "c", *map(str, numbers)])


def put_value(store: StoreWriter, value: Any, name: str = "value") -> None:
    """Store a dataclass whose fields are arrays, plain JSON or further such dataclasses."""
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    arrays = {key: item for key, item in fields.items() if isinstance(item, np.ndarray)}
    nested = {key: item for key, item in fields.items() if dataclasses.is_dataclass(item)}
    plain = {key: _to_json(item) for key, item in fields.items() if key not in arrays | nested}
    store.put_group(name, {"type": type(value).__name__, "fields": plain})
    for key, array in arrays.items():
        store.put_array(f"{name}/{key}", array)
    for key, item in nested.items():
        put_value(store, item, f"{name}/{key}")


def save_value(path: Path, value: Any) -> None:
    """Write a file that holds one dataclass."""
    with create_store(path) as store:
        put_value(store, value)


def _to_json(item: Any) -> Any:
    return item.item() if isinstance(item, np.generic) else item


# Reading


def load_value(path: Path, kind: type[Value]) -> Value | Failure:
    """Read a stored dataclass, or the failure stored in its place.

    Parameters
    ----------
    path
        A file written by `save_value`, or by `put_value` under the default name.
    kind
        The dataclass to expect. A field that is newer than the file keeps its default.

    Returns
    -------
    `kind` or Failure

    Examples
    --------
    >>> save_value(path, registration)
    >>> loaded = load_value(path, Registration)
    """
    with open_store(path) as store:
        if store.attributes("value")["type"] == Failure.__name__:
            return _get_value(store, "value", Failure)
        return _get_value(store, "value", kind)


def load_named(path: Path, name: str, kind: type[Value]) -> Value:
    """Read a dataclass that `put_value` stored under a name of its own."""
    with open_store(path) as store:
        return _get_value(store, name, kind)


def _get_value(store: "Store", name: str, kind: type[Value]) -> Value:
    fields = store.attributes(name)["fields"]
    for key, hint in typing.get_type_hints(kind).items():
        member = f"{name}/{key}"
        if key not in fields and member in store:
            is_nested = isinstance(hint, type) and dataclasses.is_dataclass(hint)
            fields[key] = _get_value(store, member, hint) if is_nested else store[member][()]
    return kind(**fields)


@contextmanager
def open_store(path: Path) -> Iterator["Store"]:
    """Yield a file's groups and arrays."""
    with zipfile.ZipFile(path) as archive:
        yield Store(archive)


class Store:
    """Groups and arrays, by their names joined with `/`."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._members = set(archive.namelist())

    def __contains__(self, name: str) -> bool:
        return f"{name}/zarr.json" in self._members

    def __getitem__(self, name: str) -> "StoredArray":
        return StoredArray(self, name, self._metadata(name))

    def attributes(self, name: str) -> dict[str, Any]:
        """Return a group's attributes."""
        return self._metadata(name)["attributes"]

    def chunk(self, name: str, numbers: tuple[int, ...]) -> bytes | None:
        """Return a chunk of an array; None if it was left out for being all zero."""
        member = _chunk_name(name, numbers)
        if member not in self._members:
            return None
        # zipfile's own reading and checksum are several times slower, and the search reads much.
        entry, descriptor = self._archive.getinfo(member), self._archive.fp.fileno()  # type: ignore[union-attr]
        header = os.pread(descriptor, ZIP_HEADER.size, entry.header_offset)
        start = entry.header_offset + ZIP_HEADER.size + sum(ZIP_HEADER.unpack(header))
        data = os.pread(descriptor, entry.file_size, start)
        if imagecodecs.deflate_crc32(data) != entry.CRC:
            raise zipfile.BadZipFile(f"{self._archive.filename} is damaged in {member}")
        return data

    def _metadata(self, name: str) -> dict[str, Any]:
        return json.loads(self._archive.read(f"{name}/zarr.json"))


class StoredArray:
    """An array that is read by slices without a step; `array[()]` reads it all."""

    def __init__(self, store: Store, name: str, metadata: dict[str, Any]) -> None:
        codec, *further_codecs = metadata["codecs"]
        if further_codecs or codec["name"] != "bytes" or metadata["fill_value"]:
            raise ValueError(f"the array {name} is not stored as plain bytes")
        self._store = store
        self._name = name
        self.shape = tuple(metadata["shape"])
        self.dtype = np.dtype(metadata["data_type"])
        self.chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        endian = codec.get("configuration", {}).get("endian", "little")
        self._stored_type = self.dtype.newbyteorder(endian)

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        slices = index if isinstance(index, tuple) else (index,)
        slices += (slice(None),) * (len(self.shape) - len(slices))
        wanted = [range(size)[part] for size, part in zip(self.shape, slices, strict=False)]
        array = np.empty([len(part) for part in wanted], self.dtype)
        for overlaps in itertools.product(*map(_overlaps, wanted, self.chunks)):
            numbers = tuple(overlap.chunk_number for overlap in overlaps)
            in_chunk = tuple(overlap.in_chunk for overlap in overlaps)
            in_result = tuple(overlap.in_result for overlap in overlaps)
            if data := self._store.chunk(self._name, numbers):
                array[in_result] = np.frombuffer(data, self._stored_type).reshape(self.chunks)[in_chunk]
            else:
                array[in_result] = 0
        return array


class _Overlap(NamedTuple):
    """Along one axis, the part of a chunk that is wanted, and where it goes."""

    chunk_number: int
    in_chunk: slice
    in_result: slice


def _overlaps(wanted: range, chunk_length: int) -> Iterator[_Overlap]:
    if not wanted:
        return
    for number in range(wanted.start // chunk_length, math.ceil(wanted.stop / chunk_length)):
        chunk_start = number * chunk_length
        start = max(wanted.start, chunk_start)
        stop = min(wanted.stop, chunk_start + chunk_length)
        in_chunk = slice(start - chunk_start, stop - chunk_start)
        in_result = slice(start - wanted.start, stop - wanted.start)
        yield _Overlap(number, in_chunk, in_result)
