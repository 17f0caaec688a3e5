"""Opening a movie of any format, and describing how it is understood."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies.appearance import warn_of_appearance
from gluflow.io.movies.arrange import Arrangement, arrange
from gluflow.io.movies.finding import find_movies
from gluflow.io.movies.formats import READERS, reader_of, why_unread
from gluflow.io.movies.stack import Stack
from gluflow.io.movies.timing import Timing, plane_offsets_s, settle_timing
from gluflow.movie import Movie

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


def open_movie(source: Source, acquisition: AcquisitionSettings | None = None) -> Movie:
    """Open one plane of a recording. Nothing stays open, so there is nothing to close.

    Parameters
    ----------
    source
        All of a recording's files, as `find_movies` lists them. One path will do for a folder of frames, and
        for any file but a single frame: further parts of the recording are then looked for.
    acquisition
        What the file does not say or says wrongly, which plane to read, and what to crop.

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
    if arranged.planes > 1 and acquisition.plane is None:
        raise GluflowError(_ask_for_plane(arranged))
    return _open_plane(arranged, acquisition)[0]


def describe_movie(source: Source, acquisition: AcquisitionSettings | None = None) -> MovieInfo:
    """Describe a recording as `open_movie` sees it, without needing a plane to be chosen.

    Parameters
    ----------
    source, acquisition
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
    movie, timing = _open_plane(arranged, acquisition)
    stack = arranged.stack
    n_frames, n_channels, height, width = movie.shape
    warnings = [*stack.warnings, *timing.warnings]
    if arranged.is_unfinished:
        warnings.append("The last volume is unfinished, so some planes have fewer frames.")
    warnings += warn_of_appearance(movie, arranged, acquisition)
    takes_slices_for_time = stack.has_only_slices and not acquisition.axes and arranged.planes == 1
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
        notes=(*stack.notes, SLICES_NOTE) if takes_slices_for_time else stack.notes,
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
        axes = arranged.stack.axes.replace("T", "").replace("Z", "T")
        message += f" If they are really time points, set acquisition.axes to {axes}."
    return message


def _open_plane(arranged: Arrangement, acquisition: AcquisitionSettings) -> tuple[Movie, Timing]:
    stack = arranged.stack
    plane = (acquisition.plane or 1) - 1
    top = acquisition.flyback_lines
    cropped_px = acquisition.crop_left_px + acquisition.crop_right_px
    _check_settings(arranged, plane + 1, top, cropped_px)
    width = arranged.size("X") - cropped_px
    columns = slice(acquisition.crop_left_px, acquisition.crop_left_px + width)
    steps = arranged.steps(plane)
    timing = settle_timing(arranged, plane, acquisition.frame_rate_hz)
    movie = Movie(
        shape=(len(steps), arranged.channels, arranged.size("Y") - top, width),
        dtype=stack.array.dtype.newbyteorder("="),
        read=lambda start, stop: arranged.read(plane, top, columns, steps[start:stop]),
        frame_rate_hz=timing.rate_hz,
        pixel_size_um=acquisition.pixel_size_um or stack.pixel_size_um,
        frame_times_s=partial(arranged.read_times_s, plane, steps) if timing.stamps_hold else None,
        started=stack.started,
        trigger_times_s=stack.trigger_times_s,
    )
    return movie, timing


def _check_settings(arranged: Arrangement, plane: int, flyback_lines: int, cropped_px: int) -> None:
    path = arranged.stack.files[0]
    if plane > arranged.planes or not len(arranged.steps(plane - 1)):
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


def _plane_depths_um(arranged: Arrangement) -> tuple[float, ...] | None:
    depths_um = arranged.stack.depths_um
    if arranged.planes == 1:
        return (0.0,)
    if depths_um is None or len(depths_um) != arranged.planes:
        return None
    return tuple(float(depth - depths_um[0]) for depth in depths_um)


def _list_sources(arranged: Arrangement, given: AcquisitionSettings, timing: Timing) -> dict[str, str]:
    stack = arranged.stack
    recorded = f"companion {stack.companion.name}" if stack.companion else "file"
    layout = "user" if given.axes else "assumption" if stack.assumes_time else recorded
    channels = recorded if stack.cycle.channels or (arranged.size("C") > 1 and not given.axes) else layout
    sources = {
        "stored_axes": layout,
        "channels": "user" if given.channels else channels,
        "planes": "user" if given.planes else layout,
    }
    if timing.rate_hz:
        measured = f"{recorded}, by its time stamps" if timing.is_measured else recorded
        sources["frame_rate_hz"] = sources["plane_rate_hz"] = "user" if given.frame_rate_hz else measured
    if given.pixel_size_um or stack.pixel_size_um:
        sources["pixel_size_um"] = "user" if given.pixel_size_um else recorded
    return sources | ({"started": recorded} if stack.started else {})
