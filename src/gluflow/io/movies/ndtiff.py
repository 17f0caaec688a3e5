"""Micro-Manager's and Pycro-Manager's NDTiff: pages in any order, which NDTiff.index places on named axes."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies.stack import (
    UNNAMED,
    PagedArray,
    Stack,
    Stamps,
    blaming,
    choose_series,
    damaged,
    date_of,
    number_of,
    positive,
)
from gluflow.io.movies.tiff_file import TiffFile, open_tiff, read_into

INDEX_NAME = "NDTiff.index"
NAME_MARK = "NDTiffStack"  # in the name of each of a data set's TIFFs

_MAGIC = 483729  # follows the TIFF header
_AXIS_LETTERS = {"time": "T", "z": "Z", "channel": "C"}
_PLACES = ("position", "row", "column")  # axes that tell fields of view apart
_PIXEL_TYPES = {0: "u1", **dict.fromkeys((1, 3, 4, 5, 6), "<u2")}  # 2 is colour


class _Entry(NamedTuple):
    """One image of the index, as tifffile lists it."""

    axes: dict[str, int | str]
    name: str
    pixels_at: int
    width: int
    height: int
    pixel_type: int
    compression: int
    tags_at: int
    tags_bytes: int
    tags_compression: int


@dataclass(frozen=True)
class _Images:
    folder: Path
    entries: list[_Entry]

    def read(self, numbers: np.ndarray) -> np.ndarray:
        first = self.entries[0]
        pages = np.empty((len(numbers), first.height, first.width), _PIXEL_TYPES[first.pixel_type])
        for row, file, entry in self._visit(numbers):
            read_into(file.path, file.descriptor, pages[row], entry.pixels_at)
        return pages

    def read_tag(self, numbers: np.ndarray, name: str) -> np.ndarray:
        """One number from each image's metadata, or NaN."""
        values = np.empty(len(numbers))
        for row, file, entry in self._visit(numbers):
            with blaming(file.path):
                values[row] = number_of(json.loads(file.read(entry.tags_at, entry.tags_bytes)).get(name))
        return values

    def _visit(self, numbers: np.ndarray) -> Iterator[tuple[int, TiffFile, _Entry]]:
        entries = [self.entries[number] for number in numbers.tolist()]
        for name in {entry.name for entry in entries}:
            with open_tiff(self.folder / name) as file:
                yield from ((row, file, entry) for row, entry in enumerate(entries) if entry.name == name)


def is_ndtiff(file: TiffFile) -> bool:
    """Whether a TIFF belongs to an NDTiff data set."""
    return int.from_bytes(file.read(8, 4), "little" if file.order == "<" else "big") == _MAGIC


def open_ndtiff(file: TiffFile, dataset: str | None) -> Stack:
    """Open the data set that a file is part of. `dataset` chooses among stage positions."""
    index = file.path.with_name(INDEX_NAME)
    entries = _read_index(index)
    files, warnings = _check_files(index, entries)
    places = [
        " ".join(f"{name} {entry.axes[name]}" for name in _PLACES if name in entry.axes) for entry in entries
    ]
    names = list(dict.fromkeys(places))
    chosen = names[choose_series(file.path, names, dataset)]
    entries = [entry for entry, place in zip(entries, places, strict=True) if place == chosen]

    table, axes = _tabulate(index, entries)
    if axes[0] == "T" and len(table) > 1 and (table[-1] < 0).any():
        table = table[:-1]
        warnings.append("The last time point is unfinished, and is left out.")
    if (table < 0).any():
        raise TrialError(f"{index} lacks some channels or planes at some time points. Export one as TIFF.")
    images = _Images(index.parent, entries)
    first = entries[0]
    in_depth = table[tuple(slice(None) if axis == "Z" else slice(1) for axis in axes)].ravel()
    depths_um = images.read_tag(in_depth, "ZPosition_um_Intended")
    return Stack(
        "NDTiff",
        (*files, index),
        PagedArray(table, (first.height, first.width), np.dtype(_PIXEL_TYPES[first.pixel_type]), images.read),
        axes + "YX",
        pixel_size_um=positive(images.read_tag(in_depth[:1], "PixelSizeUm")),
        warnings=tuple(warnings),
        companion=index,
        own_facts=("rate", "pixel_size", "started"),
        depths_um=depths_um.tolist() if np.isfinite(depths_um).all() else None,
        stamps=Stamps(table[..., None, None], lambda keys: images.read_tag(keys, "ElapsedTime-ms") / 1000),
        started=date_of(str(_read_summary(file).get("DateAndTime")), "%Y/%m/%d %H:%M:%S"),
    )


def _read_index(index: Path) -> list[_Entry]:
    import tifffile

    if not index.is_file():
        raise TrialError(f"{index} is missing, but tells the images' order. Copy the whole recording.")
    entries = [_Entry(*entry) for entry in tifffile.read_ndtiff_index(index)]
    if not entries or not all(
        isinstance(entry.axes, dict) and Path(entry.name).name == entry.name for entry in entries
    ):
        raise damaged(index, "it lists no images")
    kinds = {(entry.height, entry.width, entry.pixel_type, entry.compression) for entry in entries}
    if len(kinds) > 1 or entries[0].compression or entries[0].pixel_type not in _PIXEL_TYPES:
        raise TrialError(f"{index} lists images in colour or of different kinds. Export one kind as TIFF.")
    return entries


def _check_files(index: Path, entries: list[_Entry]) -> tuple[list[Path], list[str]]:
    """Check that the index and the files end together."""
    last_entries = {entry.name: entry for entry in entries}
    has_unlisted = any(path.name not in last_entries for path in index.parent.glob(f"[!.]*{NAME_MARK}*.tif"))
    for name, entry in last_entries.items():
        path = index.with_name(name)
        if not path.is_file():
            raise TrialError(f"{path} is missing, but {index.name} lists it. Copy the whole recording.")
        spare_bytes = path.stat().st_size - entry.tags_at - entry.tags_bytes
        if spare_bytes < 0:
            raise damaged(path, "it ends before its last image")
        has_unlisted |= spare_bytes > entry.tags_at - entry.pixels_at
    warning = (
        f"The files go on past the last image in {index.name}. Was the recording or the copy interrupted?"
    )
    return [index.with_name(name) for name in last_entries], [warning] if has_unlisted else []


def _tabulate(index: Path, entries: list[_Entry]) -> tuple[np.ndarray, str]:
    """Lay the entries' numbers out along their axes, with -1 where none is. Of two, the later counts."""
    named = {name for entry in entries for name in entry.axes} - set(_PLACES)
    names = [*(name for name in _AXIS_LETTERS if name in named), *sorted(named - set(_AXIS_LETTERS))] or [
        "time"
    ]
    places = []
    for name in names:
        values = [entry.axes.get(name, 0) for entry in entries]
        distinct = list(dict.fromkeys(values))  # channels that have names keep the order of acquisition
        if all(isinstance(value, int) for value in distinct):
            distinct.sort()
        ranks = {value: rank for rank, value in enumerate(distinct)}
        places.append([ranks[value] for value in values])
    shape = [max(ranks) + 1 for ranks in places]
    if math.prod(shape) > 2 * len(entries):
        raise TrialError(f"{index} lacks most combinations of its axes. Export one series as TIFF.")
    table = np.full(shape, -1)
    table[tuple(places)] = np.arange(len(entries))
    return table, "".join(_AXIS_LETTERS.get(name, UNNAMED) for name in names)


def _read_summary(file: TiffFile) -> dict[str, Any]:
    """The settings follow the magic number, the version (two numbers from 3 on), a mark and a length."""
    words = np.frombuffer(file.read(8, 20), file.order + "u4").tolist()
    length_word = 4 if words[1] >= 3 else 3
    try:
        return dict(json.loads(file.read(12 + 4 * length_word, words[length_word])))
    except (ValueError, TypeError, TrialError):
        return {}
