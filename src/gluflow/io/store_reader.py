"""Reading the Zarr 3 zip files that `io.store` writes, whose chunks are plain bytes.

Zarr itself takes milliseconds an array, and puts all threads' reads through one event loop.
"""

import itertools
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np


@contextmanager
def open_store(path: Path) -> Iterator["Store"]:
    """Yield a file's groups and arrays."""
    with zipfile.ZipFile(path) as archive:
        yield Store(archive)


class Store:
    """Groups and arrays, by their names joined with `/`."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive, self._members = archive, set(archive.namelist())

    def __contains__(self, name: str) -> bool:
        return f"{name}/zarr.json" in self._members

    def __getitem__(self, name: str) -> "StoredArray":
        return StoredArray(self, name, self._metadata(name))

    def attributes(self, name: str) -> dict[str, Any]:
        """Return a group's attributes."""
        return self._metadata(name)["attributes"]

    def chunk(self, name: str, numbers: tuple[int, ...]) -> bytes | None:
        """Return a chunk of an array; None if it was left out for being all zero."""
        member = "/".join([name, "c", *map(str, numbers)])
        return self._archive.read(member) if member in self._members else None

    def _metadata(self, name: str) -> dict[str, Any]:
        return json.loads(self._archive.read(f"{name}/zarr.json"))


class StoredArray:
    """An array that is read by slices without a step; `array[()]` reads it all."""

    def __init__(self, store: Store, name: str, metadata: dict[str, Any]) -> None:
        (codec, *others), self._store, self._name = metadata["codecs"], store, name
        if others or codec["name"] != "bytes" or metadata["fill_value"]:
            raise ValueError(f"the array {name} is not stored as plain bytes")
        self.shape, self.dtype = tuple(metadata["shape"]), np.dtype(metadata["data_type"])
        self.chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self._stored_type = self.dtype.newbyteorder(codec.get("configuration", {}).get("endian", "little"))

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        given = index if isinstance(index, tuple) else (index,)
        wanted = [range(size)[part] for size, part in zip(self.shape, given, strict=False)]
        wanted += map(range, self.shape[len(given) :])
        array = np.empty([len(part) for part in wanted], self.dtype)
        for pieces in itertools.product(*map(_pieces, wanted, self.chunks)):
            numbers, taken, placed = (tuple(piece[column] for piece in pieces) for column in range(3))
            data = self._store.chunk(self._name, numbers)
            array[placed] = np.frombuffer(data, self._stored_type).reshape(self.chunks)[taken] if data else 0
        return array


def _pieces(wanted: range, chunk: int) -> Iterator[tuple[Any, ...]]:
    """Yield, along one axis, each chunk's number, the part of it that is wanted, and where that goes."""
    for number in range(wanted.start // chunk, -(-wanted.stop // chunk)) if wanted else ():
        first, end = max(wanted.start, number * chunk), min(wanted.stop, (number + 1) * chunk)
        taken = slice(first - number * chunk, end - number * chunk)
        yield number, taken, slice(first - wanted.start, end - wanted.start)
