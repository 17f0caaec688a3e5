"""A CZI file's time stamps, which pylibCZIrw does not read. The offsets are those of Zeiss's ZISRAW."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gluflow.io.movies.stack import Stamps, blaming

_SEGMENT_HEADER_BYTES = 32
_FIXED_PART_BYTES = 256  # of an attachment, of their directory, and at least of an image's block
_FILE_HEADER = struct.Struct("<84xq12xq")  # where the directories of images and of attachments lie
_ATTACHMENT_ENTRY = struct.Struct("<12xq28x80s")  # its place and name
_IMAGE_DIRECTORY = struct.Struct("<32xi124x")  # how many entries follow
_IMAGE_ENTRY = struct.Struct("<6xq14xi")  # its block's place, and how many dimensions follow
_DIMENSION = struct.Struct("<4si12x")  # its letter and index
_BLOCK_HEADER = struct.Struct("<32xi40xi")  # the length of its XML, and how many dimensions precede that
_ACQUISITION_TIME = re.compile(rb"<AcquisitionTime>([0-9T:.-]{19,})")


def read_stamps(path: Path, n_frames: int, axes: str) -> Stamps | None:
    """One stamp for each time point: from the file's list of them, or else from the images' own metadata."""
    if "T" not in axes:
        return None
    with path.open("rb") as file:
        images_at, attachments_at = _unpack(file, _FILE_HEADER, 0)
        times_s = _read_list(file, attachments_at) if attachments_at else np.zeros(0)
        if len(times_s) == n_frames and np.ptp(times_s) > 0:
            return Stamps.along_time(times_s, axes)
        blocks_at: dict[int, int] = {}
        for frame, block_at in _list_images(file, images_at):
            blocks_at.setdefault(frame, block_at)

    def read(places: np.ndarray) -> np.ndarray:
        with blaming(path), path.open("rb") as file:
            dates = np.array([_read_date(file, place) for place in places.tolist()], "datetime64[us]")
        return (dates - dates[0]) / np.timedelta64(1, "s")

    keys = Stamps.along_time(np.array([blocks_at[frame] for frame in sorted(blocks_at)]), axes).keys
    return Stamps(keys, read) if len(blocks_at) == n_frames else None


def _unpack(file: BinaryIO, layout: struct.Struct, at: int | None = None) -> tuple:
    if at is not None:
        file.seek(at)
    return layout.unpack(file.read(layout.size))


def _read_list(file: BinaryIO, directory_at: int) -> np.ndarray:
    """The attachment TimeStamps: its size, a count, and seconds."""
    (n_entries,) = _unpack(file, struct.Struct("<32xi252x"), directory_at)
    for _ in range(n_entries):
        at, name = _unpack(file, _ATTACHMENT_ENTRY)
        if name.rstrip(b"\0") == b"TimeStamps":
            (count,) = _unpack(file, struct.Struct("<4xi"), at + _SEGMENT_HEADER_BYTES + _FIXED_PART_BYTES)
            return np.frombuffer(file.read(8 * max(0, count)), "<f8")
    return np.zeros(0)


def _list_images(file: BinaryIO, directory_at: int) -> Iterator[tuple[int, int]]:
    """Each image's time point, and the place of its block."""
    (n_entries,) = _unpack(file, _IMAGE_DIRECTORY, directory_at)
    for _ in range(n_entries):
        block_at, n_dimensions = _unpack(file, _IMAGE_ENTRY)
        indices = dict(_DIMENSION.iter_unpack(file.read(n_dimensions * _DIMENSION.size)))
        yield indices.get(b"T\0\0\0", 0), block_at


def _read_date(file: BinaryIO, block_at: int) -> str:
    xml_bytes, n_dimensions = _unpack(file, _BLOCK_HEADER, block_at)
    entry_end = _BLOCK_HEADER.size + n_dimensions * _DIMENSION.size
    file.seek(block_at + max(entry_end, _SEGMENT_HEADER_BYTES + _FIXED_PART_BYTES))
    date = _ACQUISITION_TIME.search(file.read(max(0, xml_bytes)))
    return date[1].decode() if date else "NaT"
