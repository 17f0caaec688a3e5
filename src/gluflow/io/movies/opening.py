"""Opening a movie of any format, and describing how it is understood."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies.appearance import warn_of_appearance
from gluflow.io.movies.arrange import Arrangement, arrange, name_long_axes
from gluflow.io.movies.finding import find_movies
from gluflow.io.movies.formats import READERS, reader_of, why_unread
from gluflow.io.movies.stack import Field, Stack
from gluflow.io.movies.timing import Timing, plane_offsets_s, settle_timing
from gluflow.movie import Movie

Source = Path | str | Sequence[Path | str]

SLICES_NOTE = (
    "ImageJ stored the images as slices, which are read as time points. A z-stack would look the same."
)
MROI_WARNING = (
    "It is an mROI scan. Its fields are stacked in each frame, and are analysed as if they moved as one."
)
PIXEL_SIZE_TOLERANCE = 0.01


@dataclass(frozen=True)
class MovieInfo:
    """How a movie is understood, the settings included.

    `frames` counts one plane's, `height` is without flyback lines, and `width` without cropped columns.
    `plane_rate_hz` is how often a plane is imaged. `frame_rate_hz` is the same, except where a microscope
    records the rate at which it steps through the planes of a volume. `notes` say how the file was read
    and, unlike `warnings`, imply no fault. `plane_depths_um` and `plane_offsets_s` count from the first
    plane, and are None where unknown. `sources` tells where each fact came from: the file, a companion,
    the user or an assumption.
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
    plane_depths_um: tuple[float, ...] | None
    plane_offsets_s: tuple[float, ...] | None
    started: str | None
    stored_axes: str
    stored_shape: tuple[int, ...]
    files: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    sources: dict[str, str]


def open_movie(
    source: Source, acquisition: AcquisitionSettings | None = None, field: Field | None = None
) -> Movie:
    """Open one plane of a recording. Nothing stays open, so there is nothing to close.

    Parameters
    ----------
    source
        All of a recording's files, as `find_movies` lists them. One path will do for a folder of frames, and
        for any file but a single frame: further parts of the recording are then looked for.
    acquisition
        What the file does not say or says wrongly, which plane to read, and what to crop.
    field
        One of `list_fields`, to read in place of `acquisition.plane`. Cropping then applies to the field.

    Returns
    -------
    Movie
        (n_frames, n_channels, height, width) in the file's own pixel type, with y the scan line.
        No pixel is read until asked for.

    Raises
    ------
    TrialError
        The file is truncated or corrupt. Reading raises it too, for damage that only shows then.
    GluflowError
        The file is ambiguous, or the settings do not fit it.

    Examples
    --------
    >>> movie = open_movie("raw/trial_1.tif", AcquisitionSettings(channels=2, frame_rate_hz=30))
    >>> movie.read(0, 100).shape
    (100, 2, 512, 512)
    """
    acquisition = acquisition or AcquisitionSettings()
    arranged = arrange(_open_stack(source, acquisition.dataset), acquisition)
    if arranged.planes > 1 and acquisition.plane is None and field is None:
        raise GluflowError(_ask_for_plane(arranged))
    return _open_field(arranged, acquisition, field)[0]


def list_fields(source: Source, acquisition: AcquisitionSettings | None = None) -> list[Field]:
    """List the parts of a recording that are imaged on their own: its planes, or their mROI fields.

    Parameters
    ----------
    source, acquisition
        As for `open_movie`. If `acquisition.plane` is set, only that plane's fields are listed.

    Returns
    -------
    list of Field
        Plane by plane, in the order scanned. Flyback frames and fly-to lines belong to none.

    Examples
    --------
    >>> movies = [open_movie("raw/volume.tif", field=field) for field in list_fields("raw/volume.tif")]
    """
    acquisition = acquisition or AcquisitionSettings()
    arranged = arrange(_open_stack(source, acquisition.dataset), acquisition)
    _check_plane(arranged, acquisition.plane or 1)
    depths_um, offsets_s = _plane_depths_um(arranged), plane_offsets_s(arranged)
    planes = [acquisition.plane] if acquisition.plane else range(1, arranged.planes + 1)
    return [
        replace(
            field,
            depth_um=depths_um[plane - 1] if depths_um else None,
            offset_s=offsets_s[plane - 1] + (field.offset_s or 0) if offsets_s else None,
            pixel_size_um=acquisition.pixel_size_um or field.pixel_size_um,
        )
        for plane in planes
        if len(arranged.steps(plane - 1))
        for field in _fields_in(arranged, plane)
    ]


def _whole_frame(arranged: Arrangement, plane: int) -> Field:
    return Field(plane, 0, arranged.size("Y"), arranged.size("X"), pixel_size_um=arranged.stack.pixel_size_um)


def _fields_in(arranged: Arrangement, plane: int) -> list[Field]:
    """A plane's fields, with offsets from the start of its frame."""
    stack = arranged.stack
    if not stack.fields:
        return [_whole_frame(arranged, plane)]
    # Planes that only the user knows of all show the fields of the file's first.
    recorded = plane if arranged.planes == stack.cycle.planes else 1
    return [replace(field, plane=plane) for field in stack.fields if field.plane == recorded]


def describe_movie(
    source: Source, acquisition: AcquisitionSettings | None = None, field: Field | None = None
) -> MovieInfo:
    """Describe a recording as `open_movie` sees it, without needing a plane to be chosen.

    Parameters
    ----------
    source, acquisition, field
        As for `open_movie`, whose errors this raises too.

    Returns
    -------
    MovieInfo
        Its sizes, rates in Hz, pixel size in µm, stored layout and any warnings. A few frames are
        read, to see whether they bear the layout out.

    Examples
    --------
    >>> info = describe_movie("raw/volume.tif")
    >>> info.planes, info.plane_rate_hz
    (3, 10.0)
    """
    acquisition = acquisition or AcquisitionSettings()
    arranged = arrange(_open_stack(source, acquisition.dataset), acquisition)
    movie, timing = _open_field(arranged, acquisition, field)
    stack = arranged.stack
    n_frames, n_channels, height, width = movie.shape
    warnings = [*stack.warnings, *timing.warnings]
    if arranged.is_unfinished:
        warnings.append("The last volume is unfinished, so some planes have fewer frames.")
    if field is None and len(_fields_in(arranged, acquisition.plane or 1)) > 1:
        warnings.append(MROI_WARNING)
    warnings += warn_of_appearance(movie, arranged, acquisition)
    steps_through_planes = arranged.cycled_planes > 1 and not acquisition.frame_rate_hz
    return MovieInfo(
        format=stack.format,
        frames=n_frames,
        channels=n_channels,
        planes=arranged.planes,
        height=height,
        width=width,
        dtype=movie.dtype.name,
        frame_rate_hz=(stack.scan_rate_hz if steps_through_planes else None) or timing.rate_hz,
        plane_rate_hz=timing.rate_hz,
        pixel_size_um=movie.pixel_size_um,
        plane_depths_um=_plane_depths_um(arranged),
        plane_offsets_s=plane_offsets_s(arranged),
        started=stack.started.isoformat(" ") if stack.started else None,
        stored_axes=stack.axes,
        stored_shape=tuple(map(int, stack.array.shape)),
        files=tuple(map(str, stack.files)),
        warnings=tuple(warnings),
        notes=_list_notes(arranged, acquisition),
        sources=_list_sources(arranged, acquisition, timing),
    )


def _open_stack(source: Source, dataset: str | None) -> Stack:
    files = tuple(map(Path, [source] if isinstance(source, str | Path) else source))
    if not files[0].exists():
        raise GluflowError(f"{files[0]} does not exist. Check the path.")
    if files[0].is_dir() and reader_of(files[0]) is None:
        files = _only_recording(files[0])
    reader = reader_of(files[0])
    if reader is None and (reason := why_unread(files[0])):
        raise GluflowError(f"{files[0]} cannot be read: {reason}.")
    if reader is None:
        raise GluflowError(f"{files[0]} is not a known kind of movie. Those end in {', '.join(READERS)}.")
    try:
        return importlib.import_module(f"gluflow.io.movies.{reader}").open_stack(files, dataset)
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
        axes = name_long_axes(arranged.stack).replace("Z", "T")
        message += f" If they are really time points, set acquisition.axes to {axes}."
    return message


def _open_field(
    arranged: Arrangement, acquisition: AcquisitionSettings, field: Field | None
) -> tuple[Movie, Timing]:
    stack = arranged.stack
    field = field or _whole_frame(arranged, acquisition.plane or 1)
    _check_plane(arranged, field.plane)
    lines, columns = _crop(arranged, field, acquisition)
    plane = field.plane - 1
    steps = arranged.steps(plane)
    timing = settle_timing(arranged, plane, acquisition.frame_rate_hz)
    delay_s = next((each.offset_s for each in _fields_in(arranged, field.plane) if each.top == field.top), 0)

    def read_times_s() -> np.ndarray:
        return arranged.read_times_s(plane, steps) + (delay_s or 0)

    movie = Movie(
        shape=(len(steps), arranged.channels, lines.stop - lines.start, columns.stop - columns.start),
        dtype=stack.array.dtype.newbyteorder("="),
        read=lambda start, stop: arranged.read(plane, lines, columns, steps[start:stop]),
        frame_rate_hz=timing.rate_hz,
        pixel_size_um=acquisition.pixel_size_um or field.pixel_size_um,
        frame_times_s=read_times_s if timing.stamps_hold else None,
        started=stack.started,
        trigger_times_s=stack.trigger_times_s,
    )
    return movie, timing


def _check_plane(arranged: Arrangement, plane: int) -> None:
    if plane > arranged.planes or not len(arranged.steps(plane - 1)):
        raise GluflowError(
            f"{arranged.stack.files[0]} has no frame of plane {plane} (of {arranged.planes}). "
            "Lower acquisition.plane."
        )


def _crop(arranged: Arrangement, field: Field, acquisition: AcquisitionSettings) -> tuple[slice, slice]:
    """The lines and columns of the saved frame that are kept."""
    path = arranged.stack.files[0]
    if field.top + field.height > arranged.size("Y") or field.width > arranged.size("X"):
        raise GluflowError(f"{path} has other fields than the other trials. Analyse it on its own.")
    if acquisition.flyback_lines >= field.height:
        raise GluflowError(f"{path} has only {field.height} scan lines. Lower acquisition.flyback_lines.")
    if acquisition.crop_left_px + acquisition.crop_right_px >= field.width:
        raise GluflowError(
            f"{path} has only {field.width} columns. Lower acquisition.crop_left_px or crop_right_px."
        )
    lines = slice(field.top + acquisition.flyback_lines, field.top + field.height)
    return lines, slice(acquisition.crop_left_px, field.width - acquisition.crop_right_px)


def _plane_depths_um(arranged: Arrangement) -> tuple[float, ...] | None:
    depths_um = arranged.stack.depths_um
    if arranged.planes == 1:
        return (0.0,)
    if depths_um is None or len(depths_um) != arranged.planes:
        return None
    return tuple(float(depth - depths_um[0]) for depth in depths_um)


def _list_notes(arranged: Arrangement, given: AcquisitionSettings) -> tuple[str, ...]:
    stack = arranged.stack
    notes = list(stack.notes)
    if stack.has_only_slices and not given.axes and arranged.planes == 1:
        notes.append(SLICES_NOTE)
    if stack.format == "NWB" and not given.axes:
        axes = name_long_axes(stack).replace("XY", "YX")
        notes.append(
            f"NWB stores x before y. If the scan lines run down the image, set acquisition.axes to {axes}."
        )
    given_um, recorded_um = given.pixel_size_um, stack.pixel_size_um
    if given_um and recorded_um and abs(given_um / recorded_um - 1) > PIXEL_SIZE_TOLERANCE:
        notes.append(
            f"The file records pixels of {recorded_um:g} µm, but the {given_um:g} µm that you gave is used."
        )
    return tuple(notes)


def _list_sources(arranged: Arrangement, given: AcquisitionSettings, timing: Timing) -> dict[str, str]:
    stack = arranged.stack

    def recorded(fact: str) -> str:
        return (
            f"companion {stack.companion.name}" if stack.companion and fact not in stack.own_facts else "file"
        )

    stored = recorded("layout")
    layout = "user" if given.axes else "assumption" if stack.assumes_time else stored
    has_channels = stack.cycle.channels or (arranged.size("C") > 1 and not given.axes)
    sources = {
        "frames": "user" if given.channels or given.planes else layout,
        "channels": "user" if given.channels else stored if has_channels else layout,
        "planes": "user" if given.planes else layout,
        "height": "user" if given.flyback_lines else stored,
        "width": "user" if given.crop_left_px or given.crop_right_px else stored,
        "stored_axes": layout,
    }
    if timing.rate_hz:
        rate = recorded("rate") + (", by its time stamps" if timing.is_measured else "")
        sources["frame_rate_hz"] = sources["plane_rate_hz"] = "user" if given.frame_rate_hz else rate
    if given.pixel_size_um or stack.pixel_size_um:
        sources["pixel_size_um"] = "user" if given.pixel_size_um else recorded("pixel_size")
    return sources | ({"started": recorded("started")} if stack.started else {})
