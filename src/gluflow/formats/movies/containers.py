"""What HDF5 and Zarr have in common: a tree of arrays with attributes."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.movies.stack import UNNAMED, positive

_AXIS_ATTRIBUTES = ("axes", "DIMENSION_LABELS", "_ARRAY_DIMENSIONS", "dims", "dimension_names")
_RATE_ATTRIBUTES = ("frame_rate_hz", "frame_rate", "framerate", "fps")
_AXIS_WORDS = {
    "T": ("t", "time", "frame", "frames"),
    "Z": ("z", "plane", "planes", "depth"),
    "C": ("c", "channel", "channels"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "column", "columns", "col", "cols", "width"),
}


def choose_array(path: Path, shapes: Mapping[str, tuple[int, ...]], dataset: str | None) -> str:
    """Pick the named array, or the only one that can be a movie."""
    if dataset is not None and dataset.strip("/") in shapes:
        return dataset.strip("/")
    movies = list_movies(shapes) or [name for name, shape in shapes.items() if len(shape) >= 2]
    if dataset is None and len(movies) == 1:
        return movies[0]
    if not movies:
        raise GluflowError(f"{path} holds no array that can be a movie. Leave it out of the input.")
    listed = ", ".join(f"/{name} {shapes[name]}" for name in movies[:20])
    problem = "holds several arrays" if dataset is None else f"has no array {dataset!r}"
    raise GluflowError(f"{path} {problem}. Set acquisition.dataset to one of: {listed}.")


def list_movies(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """The arrays with at least three axes longer than one."""
    return [name for name, shape in shapes.items() if sum(size != 1 for size in shape) >= 3]


def axis_letters(names: Any, ndim: int) -> str:
    """Turn "tyx", or a list of names, into one letter an axis."""
    words = [_text(name) for name in np.ravel(np.asarray(names, object))]
    if len(words) == 1:
        words = re.findall("[a-z]+" if re.search("[ ,]", words[0]) else ".", words[0])
    if len(words) != ndim:
        return UNNAMED * ndim
    return "".join(next((a for a, known in _AXIS_WORDS.items() if word in known), UNNAMED) for word in words)


def find_axes(attributes: Mapping[str, Any], ndim: int) -> str:
    """The axes that an array's attributes name."""
    return axis_letters(next((attributes[name] for name in _AXIS_ATTRIBUTES if name in attributes), ""), ndim)


def find_rate(attributes: Mapping[str, Any]) -> float | None:
    """The frame rate that attributes record."""
    return next(filter(None, (positive(attributes.get(name)) for name in _RATE_ATTRIBUTES)), None)


def _text(name: Any) -> str:
    return (name.decode(errors="replace") if isinstance(name, bytes) else str(name)).lower()
