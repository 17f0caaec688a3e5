"""Zarr and OME-Zarr movies. The zarr library reads them; we find the movie and check that it is whole."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from gluflow.io.movies.stack import (
    Stack,
    axis_letters,
    choose_array,
    damaged,
    evenly_spaced,
    find_axes,
    find_rate,
    microns_of,
    positive,
    rate_of,
)

_BAD_METADATA = (ValueError, KeyError, TypeError, IndexError, FileNotFoundError)
_BLOSC_HEADER_BYTES = 16  # its last four give the chunk's length


@dataclass(frozen=True)
class _Array:
    path: Path
    stored: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        try:
            return self.stored[index]
        except (ValueError, RuntimeError, EOFError) as error:
            raise damaged(self.path, f"a chunk cannot be decoded ({error})") from error


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open the named array, or the only movie. Of a pyramid, that is the finest level."""
    path = files[0]
    try:
        root = zarr.open(path, mode="r")
        arrays, pyramids = _list_arrays(root)
        name = choose_array(path, {name: array.shape for name, array in arrays.items()}, dataset or None)
        stored = arrays[name]
        attributes = {**root.attrs, **stored.attrs}
        if names := getattr(stored.metadata, "dimension_names", None):
            attributes["axes"] = names
        axes = find_axes(attributes, stored.ndim)
        steps: dict[str, tuple[float, str]] = {}
        if name in pyramids:
            axes, steps = _read_pyramid(pyramids[name], stored.ndim)
    except _BAD_METADATA as error:
        raise damaged(path, f"its Zarr metadata cannot be read ({error!r})") from error
    # The format demands a scale for every axis, and writers put 1 where they know none.
    known = {axis: step for axis, step in steps.items() if step[0] != 1}
    has_default = any(axis not in known and steps[axis][1] for axis in steps if axis in "TX")
    rate_hz = rate_of(*known["T"]) if "T" in known else None
    size_um = microns_of(*known["X"]) if "X" in known else None
    spacing_um = microns_of(*known["Z"]) if "Z" in known else None
    return Stack(
        "OME-Zarr" if name in pyramids else "Zarr",
        (path,),
        _Array(path, stored, stored.shape, np.dtype(stored.dtype)),
        axes,
        frame_rate_hz=rate_hz or find_rate(attributes),
        pixel_size_um=size_um or positive(attributes.get("pixel_size_um")),
        warnings=_check_chunks(path / name, stored),
        notes=("A scale of exactly 1 is the format's default, and counts as unknown.",)
        if has_default
        else (),
        depths_um=evenly_spaced(stored.shape[axes.find("Z")], spacing_um),
    )


def _list_arrays(node: Any) -> tuple[dict[str, Any], dict[str, dict]]:
    """Every array by its path, and the OME description of those that are a pyramid's finest level."""
    if isinstance(node, zarr.Array):
        return {node.path: node}, {}
    if scales := node.attrs.get("ome", node.attrs).get("multiscales"):
        finest = node[scales[0]["datasets"][0]["path"]]
        return {finest.path: finest}, {finest.path: scales[0]}
    arrays: dict[str, Any] = {}
    pyramids: dict[str, dict] = {}
    for _, child in sorted(node.members(), key=lambda member: member[0]):
        more_arrays, more_pyramids = _list_arrays(child)
        arrays |= more_arrays
        pyramids |= more_pyramids
    return arrays, pyramids


def _read_pyramid(pyramid: dict, ndim: int) -> tuple[str, dict[str, tuple[float, str]]]:
    """The axes of an OME pyramid's finest level, and each one's step and unit."""
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", "tczyx")]
    letters = axis_letters([axis["name"] for axis in axes], ndim)
    scale = np.ones(ndim)
    for level in (pyramid["datasets"][0], pyramid):
        for step in level.get("coordinateTransformations", ()):
            scale *= step.get("scale", 1)
    steps = {
        letter: (float(size), axis.get("unit") or "")
        for letter, size, axis in zip(letters, scale, axes, strict=False)
    }
    return letters, steps


def _check_chunks(folder: Path, stored: Any) -> tuple[str, ...]:
    """Zarr leaves out chunks that are all zero, so an unfinished copy looks like dark frames."""
    file_shape = stored.shards or stored.chunks
    grid = [math.ceil(size / part) for size, part in zip(stored.shape, file_shape, strict=True)]
    is_blosc = not stored.shards and "blosc" in repr(stored.compressors[-1:]).lower()
    present = np.zeros(grid, bool)
    for place in np.ndindex(*grid):
        chunk = folder / stored.metadata.encode_chunk_key(place)
        present[place] = chunk.exists()
        if is_blosc and present[place]:
            _check_blosc(chunk)
    if present.size and (not present.any() or (present[0] & ~present[-1]).any()):
        raise damaged(folder, "the chunks of its last frames are absent")
    message = f"{(~present).sum()} chunks are absent and read as {stored.fill_value}. Was it copied whole?"
    return () if present.all() else (message,)


def _check_blosc(chunk: Path) -> None:
    """Blosc trusts the length in a chunk's header, and would read on past a truncated one."""
    with chunk.open("rb") as file:
        head = file.read(_BLOSC_HEADER_BYTES)
    if len(head) < _BLOSC_HEADER_BYTES or int.from_bytes(head[-4:], "little") > chunk.stat().st_size:
        raise damaged(chunk, "this chunk is shorter than its header says")
