"""The structure of a TIFF file, read one directory at a time.

tifffile builds an object for each page, which takes seconds for a long recording. It is left to decode
compressed pixels.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gluflow.io.movies.stack import damaged

MAX_ENTRIES = 4096
MAX_VALUE_BYTES = 2**28

_HEADERS = {b"II*\0": ("<", False), b"MM\0*": (">", False), b"II+\0": ("<", True), b"MM\0+": (">", True)}
_TYPES = {1: "B", 2: "B", 3: "H", 4: "I", 5: "I", 6: "b", 7: "B", 8: "h", 9: "i", 10: "i", 11: "f", 12: "d"}
_TYPES |= {13: "I", 16: "Q", 17: "q", 18: "Q"}
_FRACTIONS = (5, 10)


class Tag(IntEnum):
    """The TIFF tags that are read."""

    SUBFILE_TYPE = 254
    WIDTH = 256
    HEIGHT = 257
    BITS = 258
    COMPRESSION = 259
    FILL_ORDER = 266
    DESCRIPTION = 270
    STRIP_OFFSETS = 273
    SAMPLES = 277
    STRIP_BYTES = 279
    X_RESOLUTION = 282
    PLANAR = 284
    SOFTWARE = 305
    PREDICTOR = 317
    TILE_OFFSETS = 324
    TILE_BYTES = 325
    SAMPLE_FORMAT = 339
    METAMORPH_PLANES = 33629
    ZEISS_LSM = 34412


class Directory(NamedTuple):
    """One page's entries: each tag's type, count, value field and that field's place in the file."""

    at: int
    next_at: int
    entries: dict[int, tuple[int, int, bytes, int]]


class TiffFile:
    """An open TIFF. Reading past its end raises TrialError."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path, self.descriptor, self.size = path, descriptor, os.fstat(descriptor).st_size
        head = os.pread(descriptor, 16, 0)
        if len(head) < 16 or head[:4] not in _HEADERS:
            raise damaged(path, "it does not begin like a TIFF" if head else "it is empty")
        self.order, big = _HEADERS[head[:4]]
        self._count = struct.Struct(self.order + ("Q" if big else "H"))
        self._offset = struct.Struct(self.order + ("Q" if big else "I"))
        self._entry = struct.Struct(self.order + ("HHQ8s" if big else "HHI4s"))
        (self.first_at,) = self._offset.unpack_from(head, self._offset.size)

    def read(self, at: int, size: int) -> bytes:
        """Read exactly `size` bytes."""
        data = os.pread(self.descriptor, size, at) if 0 < at <= self.size - size else b""
        if len(data) < size:
            raise damaged(self.path, f"it ends at byte {self.size:,} but refers to byte {at + size:,}")
        return data

    def directory(self, at: int) -> Directory:
        """Parse the directory at a byte offset."""
        start, size = self._entry_span(at)
        data = self.read(start, size + self._offset.size)
        fields = range(start + self._entry.size - self._offset.size, start + size, self._entry.size)
        entries: dict[int, tuple[int, int, bytes, int]] = {}
        for (tag, kind, count, field), field_at in zip(
            self._entry.iter_unpack(data[:size]), fields, strict=True
        ):
            entries.setdefault(tag, (kind, count, field, field_at))
        return Directory(at, self._offset.unpack_from(data, size)[0], entries)

    def walk(self) -> np.ndarray:
        """Every directory's offset, found without parsing their entries."""
        found: dict[int, None] = {}
        at = self.first_at
        while at:
            if at in found:
                raise damaged(self.path, "its pages form a loop")
            found[at] = None
            (at,) = self._offset.unpack(self.read(sum(self._entry_span(at)), self._offset.size))
        return np.fromiter(found, np.int64)

    def numbers(self, directory: Directory, tag: Tag) -> np.ndarray:
        """A tag's values; none if it is absent."""
        if tag not in directory.entries:
            return np.zeros(0, np.int64)
        dtype, count, at = self.locate(directory, tag)
        field, field_at = directory.entries[tag][2:]
        return np.frombuffer(field if at == field_at else self.read(at, count * dtype.itemsize), dtype, count)

    def number(self, directory: Directory, tag: Tag, default: int) -> int:
        """A tag's first value."""
        values = self.numbers(directory, tag)
        return int(values[0]) if values.size else default

    def text(self, directory: Directory, tag: Tag) -> str:
        """A tag's text, up to its first zero byte."""
        return self.numbers(directory, tag).tobytes().partition(b"\0")[0].decode(errors="replace")

    def locate(self, directory: Directory, tag: Tag) -> tuple[np.dtype, int, int]:
        """The type, count and byte offset of a tag's values."""
        kind, count, field, field_at = directory.entries[tag]
        dtype = np.dtype(self.order + _TYPES.get(kind, "B"))
        count *= 2 if kind in _FRACTIONS else 1
        if kind not in _TYPES or count * dtype.itemsize > MAX_VALUE_BYTES:
            raise damaged(self.path, f"its {tag.name.lower()} tag makes no sense")
        return (
            dtype,
            count,
            field_at if count * dtype.itemsize <= len(field) else self._offset.unpack(field)[0],
        )

    def _entry_span(self, at: int) -> tuple[int, int]:
        (count,) = self._count.unpack(self.read(at, self._count.size))
        if not 0 < count <= MAX_ENTRIES:
            raise damaged(self.path, f"there is no page at byte {at:,}")
        return at + self._count.size, count * self._entry.size


@contextmanager
def open_tiff(path: Path) -> Iterator[TiffFile]:
    """Yield an open file."""
    with path.open("rb", buffering=0) as file:
        yield TiffFile(path, file.fileno())


def read_into(path: Path, descriptor: int, target: np.ndarray, at: int) -> None:
    """Fill a contiguous array from a byte offset, without moving the file's position."""
    view = target.reshape(-1).view(np.uint8).data
    while len(view):
        count = os.preadv(descriptor, [view], at)
        if not count:
            raise damaged(path, f"it ends before byte {at + len(view):,}")
        view, at = view[count:], at + count
