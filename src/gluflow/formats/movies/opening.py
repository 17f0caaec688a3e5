"""Opening a movie of any format."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.formats.movies.arrange import Arrangement, arrange
from gluflow.formats.movies.find import READERS, find_movies, reader_of
from gluflow.formats.movies.stack import Stack
from gluflow.settings.acquisition import AcquisitionSettings
from gluflow.values.movie import Movie

Source = Path | str | Sequence[Path | str]

SLICES_NOTE = (
    "ImageJ stored the images as slices, which are read as time points. A z-stack would look the same."
)


@dataclass(frozen=True)
class MovieInfo:
    """How a movie is understood, the settings included.

    `frames` counts one plane's, `height` is without flyback lines, and `width` without cropped columns.
    `plane_rate_hz` is how often a plane is imaged. `frame_rate_hz` is the same, except where a microscope
    records the rate at which it steps through the planes of a volume. `notes` say how the file was read
    and, unlike `warnings`, imply no fault.
    """

    format: str
    frames: int
    channels: int
    planes: int
    height: int
    width: int
    dtype: str
    frame_rate_hz: float | None
    plane_rate_hz: float | None
    pixel_size_um: float | None
    stored_axes: str
    stored_shape: tuple[int, ...]
    files: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]


def open_movie(source: Source, acquisition: AcquisitionSettings | None = None) -> Movie:
    """Open one plane of a recording. Nothing stays open, so there is nothing to close.

    Parameters
    ----------
    source
        All of a recording's files, as `find_movies` lists them. One path will do for a folder of frames, and
        for any file but a single frame: further parts of the recording are then looked for.

    Raises
    ------
    TrialError
        The file is truncated or corrupt. Reading raises it too, for damage that only shows then.
    GluflowError
        The file is ambiguous, or the settings do not fit it.
    """
    acquisition = acquisition or AcquisitionSettings()
    arranged = arrange(_open_stack(source, acquisition.dataset), acquisition)
    if arranged.planes > 1 and acquisition.plane is None:
        raise GluflowError(_ask_for_plane(arranged))
    info = _describe(arranged, acquisition)
    columns = slice(acquisition.crop_left_px, acquisition.crop_left_px + info.width)
    return Movie(
        (info.frames, info.channels, info.height, info.width),
        arranged.stack.array.dtype.newbyteorder("="),
        partial(arranged.read, (acquisition.plane or 1) - 1, acquisition.flyback_lines, columns),
        info.plane_rate_hz,
        info.pixel_size_um,
    )


def describe_movie(source: Source, acquisition: AcquisitionSettings | None = None) -> MovieInfo:
    """Describe a recording as `open_movie` sees it, without needing a plane to be chosen."""
    acquisition = acquisition or AcquisitionSettings()
    return _describe(arrange(_open_stack(source, acquisition.dataset), acquisition), acquisition)


def _open_stack(source: Source, dataset: str | None) -> Stack:
    files = tuple(map(Path, [source] if isinstance(source, str | Path) else source))
    if not files[0].exists():
        raise GluflowError(f"{files[0]} does not exist. Check the path.")
    if files[0].is_dir() and reader_of(files[0]) is None:
        files = _only_recording(files[0])
    reader = reader_of(files[0])
    if reader is None:
        raise GluflowError(f"{files[0]} is not a known kind of movie. Those end in {', '.join(READERS)}.")
    try:
        return importlib.import_module(f"gluflow.formats.movies.{reader}").open_stack(files, dataset)
    except PermissionError as error:
        raise GluflowError(f"{error.filename or files[0]} may not be read. Check its permissions.") from error


def _only_recording(folder: Path) -> tuple[Path, ...]:
    recordings = find_movies(folder)
    if len(recordings) > 1:
        names = ", ".join(recording.name for recording in recordings[:5])
        raise GluflowError(f"{folder} holds {len(recordings)} recordings ({names}, …). Name one of them.")
    return recordings[0].files


def _ask_for_plane(arranged: Arrangement) -> str:
    message = (
        f"{arranged.stack.files[0]} has {arranged.planes} planes. Choose one with acquisition.plane (from 1)."
    )
    if arranged.size("T") == 1:
        axes = arranged.stack.axes.replace("T", "").replace("Z", "T")
        message += f" If they are really time points, set acquisition.axes to {axes}."
    return message


def _describe(arranged: Arrangement, acquisition: AcquisitionSettings) -> MovieInfo:
    stack, plane = arranged.stack, acquisition.plane or 1
    cropped_px = acquisition.crop_left_px + acquisition.crop_right_px
    _check_settings(arranged, plane, acquisition.flyback_lines, cropped_px)
    rate_hz = acquisition.frame_rate_hz or arranged.frame_rate_hz
    assumes_time = stack.has_only_slices and not acquisition.axes and arranged.planes == 1
    return MovieInfo(
        format=stack.format,
        frames=arranged.count_frames(plane - 1),
        channels=arranged.channels,
        planes=arranged.planes,
        height=arranged.size("Y") - acquisition.flyback_lines,
        width=arranged.size("X") - cropped_px,
        dtype=stack.array.dtype.name,
        frame_rate_hz=acquisition.frame_rate_hz or stack.scan_rate_hz or rate_hz,
        plane_rate_hz=rate_hz,
        pixel_size_um=acquisition.pixel_size_um or stack.pixel_size_um,
        stored_axes=stack.axes,
        stored_shape=tuple(map(int, stack.array.shape)),
        files=tuple(map(str, stack.files)),
        warnings=(*stack.warnings, *_warn(arranged, acquisition.frame_rate_hz)),
        notes=(SLICES_NOTE,) if assumes_time else (),
    )


def _check_settings(arranged: Arrangement, plane: int, flyback_lines: int, cropped_px: int) -> None:
    path = arranged.stack.files[0]
    if plane > arranged.planes or not arranged.count_frames(plane - 1):
        raise GluflowError(
            f"{path} has no frame of plane {plane} (of {arranged.planes}). Lower acquisition.plane."
        )
    if flyback_lines >= arranged.size("Y"):
        raise GluflowError(
            f"{path} has only {arranged.size('Y')} scan lines. Lower acquisition.flyback_lines."
        )
    if cropped_px >= arranged.size("X"):
        raise GluflowError(
            f"{path} has only {arranged.size('X')} columns. Lower acquisition.crop_left_px or crop_right_px."
        )


def _warn(arranged: Arrangement, given_hz: float | None) -> list[str]:
    warnings = []
    if arranged.size("T") % arranged.period:
        warnings.append("The last volume is unfinished, so some planes have one frame fewer.")
    if given_hz and arranged.frame_rate_hz and abs(given_hz / arranged.frame_rate_hz - 1) > 0.01:
        warnings.append(
            f"The file records {arranged.frame_rate_hz:g} Hz, but the {given_hz:g} Hz that you gave is used."
        )
    return warnings
