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
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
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
    """What takes turns along the time axis, channels fastest. None where the file does not say.

    A volume is `repeats` frames of each plane in turn, then the flyback frames. `positions` counts the
    scanned frames from 0 for each stored one, and so skips those that were dropped.
    """

    channels: int | None = None
    planes: int | None = None
    flyback_planes: int = 0
    repeats: int = 1
    positions: np.ndarray | None = None


@dataclass(frozen=True)
class Stamps:
    """The images' time stamps, of which only those asked for are read.

    `keys` has as many axes as the stack, of length one where the time does not change. `read` turns a
    vector of keys into seconds from any zero, or NaN.
    """

    keys: np.ndarray
    read: Callable[[np.ndarray], np.ndarray] = np.asarray

    @classmethod
    def along_time(cls, times_s: np.ndarray, axes: str) -> "Stamps":
        """One stamp for each step of the time axis."""
        return cls(np.reshape(times_s, [-1 if axis == "T" else 1 for axis in axes]))


@dataclass(frozen=True)
class Field:
    """A part of a recording that is imaged on its own: a plane, or one mROI field of a plane.

    Attributes
    ----------
    plane
        From 1, as `acquisition.plane` counts.
    top, height, width
        Its first scan line in the saved frame, from 0, and its size before any cropping.
    depth_um
        From the first plane.
    offset_s
        How long after the start of a volume its first line is scanned.
    centre_um, rotation_deg
        Its (y, x) from the optical axis, and its turn about that point. Only mROI scans record them.
    """

    plane: int
    top: int
    height: int
    width: int
    depth_um: float | None = None
    offset_s: float | None = None
    centre_um: tuple[float, float] | None = None
    rotation_deg: float = 0.0
    pixel_size_um: float | None = None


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
        Of one plane, as the header states it for the file's own `axes` and `cycle`.
    scan_rate_hz
        Of consecutive frames, whichever plane they show. Only some microscopes record it.
    doubt
        Why the file's own account of its axes cannot be used, or "".
    has_only_slices
        ImageJ stored several slices and no frames, as it does for time and for depth alike.
    assumes_time
        The file does not say that its pages are time points.
    may_be_playback
        Its stamps may say how fast to show the frames, not how fast they were taken.
    companion
        The file beside the pixels from which their layout and scales were read.
    own_facts
        Those of "layout", "rate", "pixel_size" and "started" that did not come from the companion.
    fields
        Of an mROI scan, with offsets from the start of their frame. Empty if each frame is one field.
    depths_um
        Of each plane, from any zero.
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
    assumes_time: bool = False
    may_be_playback: bool = False
    notes: tuple[str, ...] = ()
    companion: Path | None = None
    own_facts: tuple[str, ...] = ()
    fields: tuple[Field, ...] = ()
    depths_um: Sequence[float] | None = None
    stamps: Stamps | None = None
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


def line_scan(path: Path) -> GluflowError:
    """The error for one line that was scanned again and again."""
    return GluflowError(f"{path} is a line scan, not a movie. Leave it out of the input.")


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
    number = number_of(value)
    return number if 0 < number < math.inf else None


def number_of(value: Any) -> float:
    """A header's value as a number, or NaN."""
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        return math.nan


def date_of(text: str | None, layout: str | None = None) -> datetime | None:
    """A header's date, by a `strptime` layout or else ISO 8601, without its time zone."""
    try:
        date = datetime.strptime(text or "", layout) if layout else datetime.fromisoformat(text or "")
    except ValueError:
        return None
    return date.replace(tzinfo=None)


def evenly_spaced(count: int, step: float | None) -> list[float] | None:
    """The depths of planes that lie a step apart, if that is known."""
    return [index * step for index in range(count)] if step and math.isfinite(step) else None


def seconds_of(interval: Any, unit: str) -> float | None:
    """A duration in seconds; None unless both it and its unit make sense."""
    return _converted(interval, unit, _SECONDS)


def rate_of(interval: Any, unit: str = "s") -> float | None:
    """The rate in Hz of a frame interval; None unless both it and its unit make sense."""
    seconds = seconds_of(interval, unit)
    return 1 / seconds if seconds else None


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
