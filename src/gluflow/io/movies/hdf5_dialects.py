"""What NWB and Femtonics' MESc say of the movies in their HDF5 files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gluflow.errors import TrialError
from gluflow.io.movies.stack import (
    UNNAMED,
    Cycle,
    Stack,
    Stamps,
    choose_series,
    date_of,
    evenly_spaced,
    line_scan,
    microns_of,
    number_of,
    positive,
    rate_of,
    seconds_of,
)
from gluflow.io.text import natural_key

_PHOTON_SERIES = ("TwoPhotonSeries", "OnePhotonSeries")
_DEPTH_ROLE = 3  # of MESc's ZAxisGeomRole; its third axis is otherwise time


def _text(value: Any) -> str:
    """MESc stores text as an array of character codes."""
    if isinstance(value, np.ndarray) and value.dtype == np.uint8:
        return value.tobytes().decode(errors="replace").strip("\0")
    if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return "".join(chr(code) for code in value.ravel().tolist() if code > 0)
    if isinstance(value, np.ndarray):
        return "".join(map(_text, value.ravel()))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


# NWB


def is_nwb_series(data: h5py.Dataset) -> bool:
    """Whether a dataset holds the frames of an NWB image series."""
    kind = _text(data.parent.attrs.get("neurodata_type"))
    return data.name.endswith("/data") and kind in (*_PHOTON_SERIES, "ImageSeries")


def is_photon_series(data: h5py.Dataset) -> bool:
    """Whether a dataset holds a microscope's frames, rather than masks or a video of the animal."""
    return is_nwb_series(data) and _text(data.parent.attrs["neurodata_type"]) in _PHOTON_SERIES


def complete_nwb(stack: Stack, data: h5py.Dataset) -> Stack:
    """Add a series' axes, times and scales. By the standard it is (time, x, y, z).

    Its `dimension` is no guide to the order: converters fill that in either way round.
    """
    series = data.parent
    axes = "TXYZ" if is_photon_series(data) else "TXY"
    axes = axes[: data.ndim].ljust(data.ndim, UNNAMED)

    times_s = np.asarray(series.get("timestamps", []), float)
    has_stamps = times_s.shape == data.shape[:1]
    start = series.get("starting_time")
    began_s = times_s[0] if has_stamps else number_of(start[()]) if start is not None else 0
    zero = data.file.get("timestamps_reference_time", data.file.get("session_start_time"))
    started = None if zero is None else date_of(_text(zero[()]))

    spacing = series.get("imaging_plane/grid_spacing")
    steps_um = (
        []
        if spacing is None
        else [microns_of(step, _text(spacing.attrs.get("unit", "m"))) for step in spacing]
    )
    return replace(
        stack,
        format="NWB",
        axes=axes,
        frame_rate_hz=None if start is None else positive(start.attrs.get("rate")),
        pixel_size_um=steps_um[0] if steps_um else None,
        depths_um=evenly_spaced(data.shape[-1], steps_um[2]) if len(steps_um) > 2 else None,
        stamps=Stamps.along_time(times_s, axes) if has_stamps else None,
        started=_after(started, began_s),
    )


def _after(zero: datetime | None, seconds: float) -> datetime | None:
    try:
        return zero + timedelta(seconds=seconds) if zero else None
    except (ValueError, OverflowError):
        return None


# Femtonics


@dataclass(frozen=True)
class _Channels:
    """A unit's channels as one (time, channel, y, x) array, converted as MESc shows them."""

    stored: list[Any]
    scales: list[float]
    offsets: list[float]
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        n_frames, height, width = self.stored[0].shape
        return n_frames, len(self.stored), height, width

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        channels = list(zip(self.stored, self.scales, self.offsets, strict=True))[index[1]]
        within = (index[0], *index[2:])
        return np.stack(
            [data[within].astype(self.dtype) * scale + offset for data, scale, offset in channels], axis=1
        )


def list_units(file: h5py.File) -> list[h5py.Group]:
    """The measurement units of a MESc file that hold images; none for any other file."""
    sessions = [file[name] for name in file if name.startswith("MSession_")]
    units = [session[name] for session in sessions for name in session if name.startswith("MUnit_")]
    return sorted((unit for unit in units if "Channel_0" in unit), key=lambda unit: natural_key(unit.name))


def open_mesc(
    path: Path, file: h5py.File, dataset: str | None, open_array: Callable[[h5py.Dataset], Any]
) -> Stack:
    """Open the chosen unit, or the only time series."""
    units = list_units(file)
    movies = [unit for unit in units if unit["Channel_0"].shape[0] > 1 and not _is_z_stack(unit)]
    names = [unit.name.strip("/") for unit in units]
    if dataset is None and len(movies) == 1:
        unit = movies[0]
    else:
        # A channel's path names its unit too.
        wanted = dataset and "/".join(dataset.strip("/").split("/")[:2])
        unit = units[choose_series(path, names, wanted)]
    if "time" in (_axis_kind(unit, "X"), _axis_kind(unit, "Y")):
        raise line_scan(path)
    channels = sorted((name for name in unit if name.startswith("Channel_")), key=natural_key)
    if any(unit[name].ndim != 3 or unit[name].shape != unit["Channel_0"].shape for name in channels):
        raise TrialError(f"{path} has no plain frames in {unit.name}. Export it as TIFF from MESc.")

    scales, offsets = (
        [number_of(unit.attrs.get(f"{name}_Conversion_ConversionLinear{term}")) for name in channels]
        for term in ("Scale", "Offset")
    )
    if not np.isfinite([scales, offsets]).all():
        raise TrialError(
            f"{path} does not say whether its samples count up or down. Export it as TIFF from MESc."
        )
    is_stack = _is_z_stack(unit)
    n_planes = _count_layers(unit)
    step = unit.attrs.get("ZAxisConversionConversionLinearScale")
    width = unit.attrs.get("XAxisConversionConversionLinearScale")
    note = f"{unit.name} is its only time series. Its {len(units) - 1} other unit(s) are passed over."
    return Stack(
        "Femtonics MESc",
        (path,),
        _Channels([open_array(unit[name]) for name in channels], scales, offsets),
        "ZCYX" if is_stack else "TCYX",
        Cycle(channels=1, planes=n_planes),
        # Of a volume, the file does not tell whether the step is that of a frame or of all planes.
        frame_rate_hz=None if is_stack or n_planes > 1 else rate_of(step, _unit_name(unit, "Z") or "ms"),
        pixel_size_um=microns_of(width, _unit_name(unit, "X") or "um") or positive(width),
        notes=(note,) if dataset is None and len(units) > 1 else (),
        depths_um=evenly_spaced(unit["Channel_0"].shape[0], number_of(step)) if is_stack else None,
        started=_after(datetime(1970, 1, 1), _posix_time_s(unit)),
    )


def _count_layers(unit: h5py.Group) -> int:
    """The planes that take turns in a volume scan."""
    n_layers = positive(unit.attrs.get("Slices")) or 1
    return int(n_layers) if 1 < n_layers < unit["Channel_0"].shape[0] else 1


def _is_z_stack(unit: h5py.Group) -> bool:
    return _axis_kind(unit, "Z") == "space" and _count_layers(unit) == 1


def _unit_name(unit: h5py.Group, axis: str) -> str:
    return _text(unit.attrs.get(f"{axis}AxisConversionUnitName", "")).strip()


def _axis_kind(unit: h5py.Group, axis: str) -> str:
    """Whether an axis is "time" or "space"; "" if the file does not say."""
    name = _unit_name(unit, axis)
    if seconds_of(1, name):
        return "time"
    is_depth = number_of(unit.attrs.get(f"{axis}AxisGeomRole")) == _DEPTH_ROLE
    return "space" if is_depth or microns_of(1, name) else ""


def _posix_time_s(unit: h5py.Group) -> float:
    nanoseconds = number_of(unit.attrs.get("MeasurementDateNanoSecs", 0))
    return number_of(unit.attrs.get("MeasurementDatePosix")) + nanoseconds / 1e9
