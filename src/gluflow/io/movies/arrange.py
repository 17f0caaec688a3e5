"""From a file's axes to (time, channel, y, x), refusing whatever would need a guess."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies.stack import UNNAMED, Cycle, PagedArray, Stack, line_scan

MAX_CHANNELS = 16  # more are probably time points under a wrong name
MAX_FRAME_PIXELS = 2**28  # 1 GiB as float32
_MAX_COLOURS = 4  # RGBA; an unnamed last axis this short may be colours rather than columns


@dataclass(frozen=True)
class Arrangement:
    """A stack with named axes, and the channels and planes that take turns along its time axis."""

    stack: Stack
    cycled_channels: int
    cycled_planes: int
    cycle: Cycle  # the stack's own, unless the settings give other planes
    stated_rate_hz: float | None  # of one plane, by the header

    def size(self, axis: str) -> int:
        """The stored length of an axis; 1 if there is none."""
        return _size(self.stack, axis)

    @property
    def channels(self) -> int:
        """How many channels there are."""
        return self.size("C") * self.cycled_channels

    @property
    def planes(self) -> int:
        """How many planes there are."""
        return self.size("Z") * self.cycled_planes

    @cached_property
    def _plane_of_frame(self) -> np.ndarray:
        """The plane that each stored frame shows. Flyback frames count on past the last."""
        cycle = self.cycle
        positions = np.arange(self.size("T") // self.cycled_channels)
        if cycle.positions is not None:
            positions = cycle.positions
        return positions % (self.cycled_planes * cycle.repeats + cycle.flyback_planes) // cycle.repeats

    def steps(self, plane: int) -> np.ndarray:
        """Where on the stored time axis the frames of a plane (from 0) begin."""
        if self.cycled_planes == 1:
            return np.arange(0, self.size("T"), self.cycled_channels)
        return np.flatnonzero(self._plane_of_frame == plane) * self.cycled_channels

    @property
    def is_unfinished(self) -> bool:
        """Whether the recording ends before its last volume's planes are all there."""
        return self.cycled_planes > 1 and self._plane_of_frame[-1] < self.cycled_planes - 1

    def read(self, plane: int, lines: slice, columns: slice, steps: np.ndarray) -> np.ndarray:
        """Read some lines and columns of the frames of one plane."""
        dtype = self.stack.array.dtype.newbyteorder("=")
        if not len(steps):
            return np.empty((0, self.channels, self.size("Y"), self.size("X")), dtype)[..., lines, columns]
        strides = np.diff(steps)
        stride = int(strides.min()) if len(strides) else self.cycled_channels
        runs = np.split(steps, np.flatnonzero(strides != stride) + 1)
        pieces = [self._read_run(plane, lines, run, stride) for run in runs]
        frames = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        return np.ascontiguousarray(frames[..., columns], dtype)

    def _read_run(self, plane: int, lines: slice, steps: np.ndarray, stride: int) -> np.ndarray:
        first, end = int(steps[0]), int(steps[-1]) + self.cycled_channels
        if stride == self.cycled_channels:  # no other plane lies between these frames
            pages = self._slice(slice(first, end), plane, lines)
            return pages.reshape(len(steps), self.channels, *pages.shape[2:])
        channels = [slice(first + channel, end, stride) for channel in range(self.cycled_channels)]
        return np.concatenate([self._slice(channel, plane, lines) for channel in channels], axis=1)

    def read_times_s(self, plane: int, steps: np.ndarray) -> np.ndarray:
        """Read the stamps of a plane's frames, from that of the recording's first image. NaN without any."""
        stamps = self.stack.stamps
        if stamps is None:
            return np.full(len(steps), np.nan)
        keys = np.broadcast_to(stamps.keys, self.stack.array.shape)
        wanted: dict[str, Any] = {"T": steps, "Z": plane % self.size("Z")}
        chosen = keys[tuple(wanted.get(axis, 0) for axis in self.stack.axes)]
        times_s = stamps.read(np.append(stamps.keys.flat[0], chosen))
        return times_s[1:] - times_s[0]

    def _slice(self, time: slice, plane: int, lines: slice) -> np.ndarray:
        """Read steps of the stored time axis as (time, channel, y, x)."""
        axes = self.stack.axes
        wanted = {"T": time, "Y": lines}
        if self.size("Z") > 1:
            wanted["Z"] = slice(plane, plane + 1)
        index = tuple(wanted.get(axis, slice(None)) for axis in axes)
        block = np.asarray(self.stack.array[index])

        # Every axis but these four now has length one.
        kept = [axes.index(axis) for axis in "TCYX" if axis in axes]
        dropped = [place for place in range(len(axes)) if place not in kept]
        shape = [block.shape[axes.index(axis)] if axis in axes else 1 for axis in "TCYX"]
        return block.transpose(dropped + kept).reshape(shape)


def arrange(stack: Stack, acquisition: AcquisitionSettings) -> Arrangement:
    """Settle what each axis means, from the settings and then the file."""
    _check_pixels(stack)
    if acquisition.axes:
        stack = _rename_axes(stack, acquisition.axes)
    elif stack.doubt:
        raise GluflowError(
            f"{stack.files[0]}: {stack.doubt}. If the file is whole, set acquisition.axes to TYX, "
            "and acquisition.channels and acquisition.planes to what its pages cycle through."
        )
    else:
        axes = _complete_axes(stack, acquisition)
        stack = replace(
            stack, axes=axes, assumes_time=stack.assumes_time or "T" in set(axes) - set(stack.axes)
        )
        if stack.has_only_slices and not _asks_for_slice(stack, acquisition):
            stack = replace(stack, axes=stack.axes.replace("Z", "T"), assumes_time=True)
    channels = _cycled_channels(stack, acquisition.channels)
    planes = _cycled_planes(stack, acquisition.planes)
    cycle = stack.cycle
    as_recorded = planes == (cycle.planes or 1)
    if not as_recorded:  # the user's planes begin with the file's first frame
        cycle = Cycle(positions=None if cycle.positions is None else cycle.positions - cycle.positions[0])
    # A file that did not know of its channels or planes may have timed its pages, or its frames.
    rate_hz = stack.frame_rate_hz if as_recorded and channels == (stack.cycle.channels or 1) else None
    if rate_hz is None and stack.scan_rate_hz:
        rate_hz = stack.scan_rate_hz * cycle.repeats / (planes * cycle.repeats + cycle.flyback_planes)
    arranged = Arrangement(stack, channels, planes, cycle, rate_hz)
    _check_sizes(arranged)
    return arranged


def _size(stack: Stack, axis: str) -> int:
    return int(stack.array.shape[stack.axes.index(axis)]) if axis in stack.axes else 1


def _asks_for_slice(stack: Stack, acquisition: AcquisitionSettings) -> bool:
    """Whether the settings take each slice for a plane."""
    if acquisition.planes:
        return acquisition.planes == _size(stack, "Z")
    return acquisition.plane is not None


def _check_pixels(stack: Stack) -> None:
    if stack.array.dtype.kind not in "biuf":
        raise TrialError(f"{stack.files[0]} holds {stack.array.dtype} values. Save it with real numbers.")
    if 0 in stack.array.shape:
        raise TrialError(f"{stack.files[0]} holds no frames. Was the recording aborted?")


def _rename_axes(stack: Stack, axes: str) -> Stack:
    """Apply the user's axes, which may leave out those of length one."""
    array = stack.array
    long_axes = [index for index, size in enumerate(array.shape) if size > 1]
    if len(axes) == len(array.shape):
        named = axes
    elif len(axes) == len(long_axes):
        letters = dict(zip(long_axes, axes, strict=True))
        named = "".join(letters.get(index, UNNAMED) for index in range(len(array.shape)))
    elif axes == "TYX" and isinstance(array, PagedArray) and len(array.page_shape) == 2:
        array = replace(array, table=array.table.ravel())  # every page becomes a time point
        named = axes
    else:
        raise GluflowError(
            f"{stack.files[0]} has the shape {array.shape}, which acquisition.axes={axes} does not fit. "
            "Give one letter for each axis."
        )

    def keeps_meaning(index: int) -> bool:
        return stack.axes[index] == UNNAMED or (stack.axes[index] == "T") == (named[index] == "T")

    # The file's frame rate holds only if time is still the axis that the file took it for.
    same_time = array is stack.array and all(map(keeps_meaning, long_axes))
    rate_hz = stack.frame_rate_hz if same_time else None
    stamps = stack.stamps if array is stack.array else None
    return replace(stack, array=array, axes=named, frame_rate_hz=rate_hz, stamps=stamps)


def _complete_axes(stack: Stack, acquisition: AcquisitionSettings) -> str:
    """Name the unnamed axes where only one reading is left."""
    axes = list(stack.axes)
    shape = stack.array.shape
    unnamed = [index for index, axis in enumerate(axes) if axis == UNNAMED and shape[index] > 1]
    if "X" in axes and "Y" not in axes and not unnamed:
        raise line_scan(stack.files[0])
    for letter, size in (("C", acquisition.channels), ("Z", acquisition.planes)):
        fitting = [index for index in unnamed if shape[index] == size]
        has_spare_axis = len(unnamed) > len(set("TYX") - set(axes))
        if letter not in axes and len(fitting) == 1 and has_spare_axis:
            axes[fitting[0]] = letter
            unnamed.remove(fitting[0])
    for letter in "XYT":  # from the last axis backwards
        if letter not in axes and unnamed:
            index = unnamed.pop()
            axes[index] = letter
            if letter == "X" and shape[index] <= _MAX_COLOURS:
                raise _ambiguous(stack)
    named = [axis for axis in axes if axis != UNNAMED]
    if unnamed or len(set(named)) < len(named) or not {"Y", "X"} <= set(named):
        raise _ambiguous(stack)
    return "".join(axes)


def _ambiguous(stack: Stack) -> GluflowError:
    examples = {3: "TYX or YXT", 4: "TCYX, TZYX or TYXC", 5: "TZCYX or TZYXC"}
    return GluflowError(
        f"{stack.files[0]} has the shape {stack.array.shape} and does not say what every axis is. "
        f"Set acquisition.axes, for example to {examples.get(len(stack.array.shape), 'TCYX')}."
    )


def _cycled_channels(stack: Stack, given: int | None) -> int:
    recorded = _size(stack, "C") if _size(stack, "C") > 1 else stack.cycle.channels
    if given and recorded and given != recorded:
        raise GluflowError(
            f"{stack.files[0]} says it has {recorded} channel(s), but acquisition.channels is {given}. "
            "Remove the setting, which is for files that do not say."
        )
    return 1 if _size(stack, "C") > 1 else given or recorded or 1


def _cycled_planes(stack: Stack, given: int | None) -> int:
    if _size(stack, "Z") == 1:
        return given or stack.cycle.planes or 1
    if given not in (None, _size(stack, "Z")):
        raise GluflowError(
            f"{stack.files[0]} has an axis of {_size(stack, 'Z')} planes, but acquisition.planes is {given}. "
            "Remove the setting, or rename the axis with acquisition.axes."
        )
    return 1


def _check_sizes(arranged: Arrangement) -> None:
    path, pages = arranged.stack.files[0], arranged.size("T")
    if arranged.size("Y") == 1 < pages:
        raise line_scan(path)
    if pages % arranged.cycled_channels:
        raise TrialError(
            f"{path} has {pages} pages, which {arranged.cycled_channels} channels cannot share equally. "
            "Check acquisition.channels, or whether the file is truncated."
        )
    if arranged.channels > MAX_CHANNELS:
        axes = name_long_axes(arranged.stack).translate(str.maketrans("CT", "TC"))
        raise GluflowError(
            f"{path} says it has {arranged.channels} channels; the limit is {MAX_CHANNELS}. "
            f"If they are time points, set acquisition.axes to {axes}."
        )
    if math.prod(map(arranged.size, "YX")) > MAX_FRAME_PIXELS:
        raise TrialError(f"{path} has frames of more than {MAX_FRAME_PIXELS:,} pixels. Crop it.")


def name_long_axes(stack: Stack) -> str:
    """The letters of the axes that are longer than one, as `acquisition.axes` takes them."""
    return "".join(axis for axis, size in zip(stack.axes, stack.array.shape, strict=True) if size > 1)
