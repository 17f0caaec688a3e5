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

# Far beyond any real file. They keep a corrupt count from exhausting memory.
MAX_ENTRIES = 4096
MAX_VALUE_BYTES = 2**28

# A file's first bytes: its byte order, and whether it is a BigTIFF.
_HEADERS = {b"II*\0": ("<", False), b"MM\0*": (">", False), b"II+\0": ("<", True), b"MM\0+": (">", True)}
# The field types of TIFF 6.0 and BigTIFF, as NumPy's type codes.
_TYPES = {
    1: "B",  # BYTE
    2: "B",  # ASCII
    3: "H",  # SHORT
    4: "I",  # LONG
    5: "I",  # RATIONAL
    6: "b",  # SBYTE
    7: "B",  # UNDEFINED
    8: "h",  # SSHORT
    9: "i",  # SLONG
    10: "i",  # SRATIONAL
    11: "f",  # FLOAT
    12: "d",  # DOUBLE
    13: "I",  # IFD
    16: "Q",  # LONG8
    17: "q",  # SLONG8
    18: "Q",  # IFD8
}
_FRACTIONS = (5, 10)  # each value is two numbers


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
    ARTIST = 315
    PREDICTOR = 317
    TILE_OFFSETS = 324
    TILE_BYTES = 325
    SAMPLE_FORMAT = 339
    METAMORPH_PLANES = 33629
    ZEISS_LSM = 34412
    MICRO_MANAGER = 51123


class Directory(NamedTuple):
    """One page's entries: each tag's type, count, value field and that field's place in the file."""

    at: int
    next_at: int
    entries: dict[int, tuple[int, int, bytes, int]]


class TiffFile:
    """An open TIFF. Reading past its end raises TrialError."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self.path = path
        self.descriptor = descriptor
        self.size = os.fstat(descriptor).st_size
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
        entries: dict[int, tuple[int, int, bytes, int]] = {}
        field_at = start + self._entry.size - self._offset.size  # an entry ends with its value field
        for tag, kind, count, field in self._entry.iter_unpack(data[:size]):
            entries.setdefault(tag, (kind, count, field, field_at))
            field_at += self._entry.size
        (next_at,) = self._offset.unpack_from(data, size)
        return Directory(at, next_at, entries)

    def walk(self) -> np.ndarray:
        """Every directory's offset, found without parsing their entries."""
        found: dict[int, None] = {}
        at = self.first_at
        while at:
            if at in found:
                raise damaged(self.path, "its pages form a loop")
            found[at] = None
            start, size = self._entry_span(at)
            (at,) = self._offset.unpack(self.read(start + size, self._offset.size))
        return np.fromiter(found, np.int64)

    def numbers(self, directory: Directory, tag: Tag) -> np.ndarray:
        """A tag's values; none if it is absent."""
        if tag not in directory.entries:
            return np.zeros(0, np.int64)
        dtype, count, at = self.locate(directory, tag)
        field, field_at = directory.entries[tag][2:]
        data = field if at == field_at else self.read(at, count * dtype.itemsize)
        return np.frombuffer(data, dtype, count)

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
        # Values that fit lie in the field itself. Otherwise it holds their offset.
        fits_in_field = count * dtype.itemsize <= len(field)
        at = field_at if fits_in_field else self._offset.unpack(field)[0]
        return dtype, count, at

    def _entry_span(self, at: int) -> tuple[int, int]:
        """Where a directory's entries begin, and how many bytes they take."""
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
