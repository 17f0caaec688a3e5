"""What every format's reader returns, and what several readers share."""

import errno
import importlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError, TrialError

UNNAMED = "?"  # an axis whose meaning the file does not give

# Seconds, and µm, in each unit as files spell it.
_SECONDS = {
    **dict.fromkeys(("us", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
}
_MICRONS = {
    **dict.fromkeys(("nm", "nanometer"), 1e-3),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1),
    **dict.fromkeys(("mm", "millimeter"), 1e3),
}

# Attributes of HDF5 and Zarr arrays, and the words in them.
_AXIS_ATTRIBUTES = ("axes", "DIMENSION_LABELS", "_ARRAY_DIMENSIONS", "dims", "dimension_names")
_RATE_ATTRIBUTES = ("frame_rate_hz", "frame_rate", "framerate", "fps")
_AXIS_LETTERS = {
    **dict.fromkeys(("t", "time", "frame", "frames"), "T"),
    **dict.fromkeys(("z", "plane", "planes", "depth"), "Z"),
    **dict.fromkeys(("c", "channel", "channels"), "C"),
    **dict.fromkeys(("y", "row", "rows", "height"), "Y"),
    **dict.fromkeys(("x", "column", "columns", "col", "cols", "width"), "X"),
}


@dataclass(frozen=True)
class Cycle:
    """What takes turns along the time axis, channels fastest. None where the file does not say."""

    channels: int | None = None
    planes: int | None = None
    flyback_planes: int = 0


@dataclass(frozen=True)
class Stack:
    """A stored movie.

    Attributes
    ----------
    array
        Has `shape` and `dtype`, and gives a NumPy array for a tuple of slices, from any thread.
    axes
        For each axis, one of the letters TZCYX, or `UNNAMED`.
    frame_rate_hz
        Of one plane, as the file's own `axes` and `cycle` have it.
    scan_rate_hz
        Of consecutive frames, whichever plane they show. Only some microscopes record it.
    doubt
        Why the file's own account of its axes cannot be used, or "".
    has_only_slices
        ImageJ stored several slices and no frames, as it does for time and for depth alike.
    times_s
        Reads the images' time stamps, from the first image's. They have as many axes as `array`,
        of length one where the time does not change.
    started, trigger_times_s
        As in `Movie`.
    """

    format: str
    files: tuple[Path, ...]
    array: Any
    axes: str
    cycle: Cycle = Cycle()
    frame_rate_hz: float | None = None
    scan_rate_hz: float | None = None
    pixel_size_um: float | None = None
    warnings: tuple[str, ...] = ()
    doubt: str = ""
    has_only_slices: bool = False
    times_s: Callable[[], np.ndarray] | None = None
    started: datetime | None = None
    trigger_times_s: Callable[[], dict[str, np.ndarray]] | None = None


@dataclass(frozen=True)
class PagedArray:
    """An array stored as numbered pages. `table` holds the page at each index of the leading axes."""

    table: np.ndarray
    page_shape: tuple[int, ...]
    dtype: np.dtype
    read_pages: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of_images(
        cls, shape: Sequence[int], page_ndim: int, dtype: np.dtype, read: Callable[[np.ndarray], Any]
    ) -> "PagedArray":
        """Number the pages of `shape` in row-major order."""
        leading = tuple(shape[:-page_ndim])
        table = np.arange(math.prod(leading)).reshape(leading)
        return cls(table, tuple(shape[-page_ndim:]), dtype, read)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes, then a page's."""
        return self.table.shape + self.page_shape

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        of_table, within_page = index[: self.table.ndim], index[self.table.ndim :]
        wanted = np.asarray(self.table[of_table])
        pages = self.read_pages(wanted.ravel()).reshape(wanted.shape + self.page_shape)
        return pages[(slice(None),) * wanted.ndim + within_page]


def damaged(path: Path, how: str) -> TrialError:
    """The error for a truncated or corrupt file."""
    return TrialError(f"{path} is truncated or corrupt: {how}. Copy it again from the microscope.")


def choose_series(path: Path, names: Sequence[str], dataset: str | None) -> int:
    """Pick one of a file's movies by name, or by number from 1."""
    if not names:
        raise TrialError(f"{path} holds no image. Leave it out of the input.")
    if dataset is None and len(names) == 1:
        return 0
    if dataset is not None and names.count(dataset) == 1:
        return names.index(dataset)
    if dataset is not None and dataset.isdecimal() and 1 <= int(dataset) <= len(names):
        return int(dataset) - 1
    listed = ", ".join(f"{number} {name!r}" for number, name in enumerate(names[:20], 1))
    problem = f"holds {len(names)} series" if dataset is None else f"has no single series {dataset!r}"
    raise GluflowError(f"{path} {problem}. Set acquisition.dataset to a number or name of: {listed}.")


def positive(value: Any) -> float | None:
    """A header's value as a positive finite number, or None."""
    try:
        number = float(np.asarray(value).item())
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def rate_of(interval: Any, unit: str = "s") -> float | None:
    """The rate in Hz of a frame interval; None unless both it and its unit make sense."""
    seconds = _converted(interval, unit, _SECONDS)
    return 1 / seconds if seconds else None


def steady_rate(frames: np.ndarray, times: np.ndarray, unit: str = "s") -> float | None:
    """The mean rate of frames with time stamps; None if it would misplace any by over a frame and 1%."""
    if len(frames) < 2:
        return None
    duration = times[-1] - times[0]
    interval = duration / (frames[-1] - frames[0])
    errors = np.abs(times - times[0] - interval * (frames - frames[0]))
    tolerance = max(interval, duration / 100)
    return rate_of(interval, unit) if np.all(errors <= tolerance) else None


def microns_of(length: Any, unit: str = "um") -> float | None:
    """A length in µm; None unless both it and its unit make sense."""
    return _converted(length, unit, _MICRONS)


def _converted(value: Any, unit: str, factors: dict[str, float]) -> float | None:
    unit = unit.casefold().replace("\\u00b5", "u").replace("μ", "u")  # ImageJ writes µ as an escape
    factor = factors.get(unit) or factors.get(unit.removesuffix("s"))
    number = positive(value)
    return number * factor if factor and number else None


# HDF5 and Zarr: trees of arrays with attributes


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
        has_separators = re.search("[ ,]", words[0])
        words = re.findall("[a-z]+" if has_separators else ".", words[0])
    if len(words) != ndim:
        return UNNAMED * ndim
    return "".join(_AXIS_LETTERS.get(word, UNNAMED) for word in words)


def find_axes(attributes: Mapping[str, Any], ndim: int) -> str:
    """The axes that an array's attributes name."""
    for name in _AXIS_ATTRIBUTES:
        if name in attributes:
            return axis_letters(attributes[name], ndim)
    return UNNAMED * ndim


def find_rate(attributes: Mapping[str, Any]) -> float | None:
    """The frame rate that attributes record."""
    for name in _RATE_ATTRIBUTES:
        if rate_hz := positive(attributes.get(name)):
            return rate_hz
    return None


def _text(name: Any) -> str:
    return (name.decode(errors="replace") if isinstance(name, bytes) else str(name)).lower()


# Readers that are installed on request


def import_extra(module: str, extra: str, path: Path) -> Any:
    """Import the library that reads `path`, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise GluflowError(
            f"Reading {path} needs the extra {extra!r} ({error}). Run: pip install 'gluflow[{extra}]'"
        ) from error


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report a library's exception as a fault of the file, unless it comes from the system."""
    try:
        yield
    except (GluflowError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # EINVAL: a wild offset
            raise
        raise TrialError(
            f"{path} cannot be read ({type(error).__name__}: {error}). "
            "If it is not truncated or corrupt, export it as OME-TIFF."
        ) from error
