"""Finding the recordings in folders, globs and lists, and opening a movie of any format."""

import glob
import importlib
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies.arrange import Arrangement, arrange
from gluflow.io.movies.stack import Stack
from gluflow.io.movies.tiff import group_tiffs
from gluflow.io.text import natural_key
from gluflow.movie import Movie

# The module of this package that reads each extension. It is imported only when needed.
READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".stk"), "tiff"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nwb"), "hdf5"),
    ".zarr": "zarr_store",
    **dict.fromkeys((".czi", ".nd2", ".lif", ".vsi"), "vendors"),
    **dict.fromkeys((".avi", ".m4v", ".mp4", ".mov"), "video"),
}
MAX_FOLDER_DEPTH = 6  # of the search for movies
RATE_TOLERANCE = 0.01  # a given frame rate that differs from the file's by a larger fraction is warned of

# Files that gluflow or GIAnT wrote, which may lie beside the raw movies.
_OUTPUT = re.compile(
    r".*_(ALIGNMENTDATA|REGISTERED_(RAW|DOWNSAMPLED[^.]*))\.\w+"
    r"|(trial_table|annotations|experiment_summary|per_trial_summary)\.h5"
)
_RESULTS_MARKS = ("provenance.json", "trial_table.h5")

log = logging.getLogger(__name__)


Source = Path | str | Sequence[Path | str]

SLICES_NOTE = (
    "ImageJ stored the images as slices, which are read as time points. A z-stack would look the same."
)


# Finding recordings


@dataclass(frozen=True)
class Recording:
    """One movie: the name that users know it by, and its files. Pass all of them to `open_movie`."""

    name: str
    files: tuple[Path, ...]


def reader_of(path: Path) -> str | None:
    """The module that reads a file or Zarr folder; None if it is no movie."""
    if not path.is_dir():
        return READERS.get(path.suffix.lower())
    is_zarr = any((path / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))
    return "zarr_store" if is_zarr else None


def find_movies(sources: Path | str | Iterable[Path | str]) -> list[Recording]:
    """List the recordings in folders, globs or files.

    Subfolders are searched only where a folder has no movie of its own. Hidden files, gluflow's outputs and
    still images beside movies are passed over, unless named one by one. A damaged movie is listed.

    Parameters
    ----------
    sources
        One or several folders, files or patterns such as `raw/*.tif`.

    Returns
    -------
    list of Recording
        In the order of the sources, and within each in natural order (2 before 10). The parts of a split
        recording, or a folder of single frames, make one.

    Raises
    ------
    GluflowError
        A source does not exist or holds no movie.

    Examples
    --------
    >>> [recording.name for recording in find_movies("raw")]
    ['trial_1', 'trial_2', 'trial_10']
    """
    sources = [sources] if isinstance(sources, str | Path) else list(sources)
    found: dict[Path, Recording] = {}
    named: list[Path] = []  # files listed in a row, which may be the parts of one recording
    for source in sources:
        path = Path(os.path.abspath(Path(source).expanduser()))  # noqa: PTH100 - links keep their names
        if path.is_file() or (path.is_dir() and reader_of(path)):
            named.append(path)
            continue
        recordings = [*_group(named, keep_all=True), *_search(path)]
        found |= {recording.files[0]: recording for recording in recordings}
        named = []
    found |= {recording.files[0]: recording for recording in _group(named, keep_all=True)}
    return list(found.values())


def _search(path: Path) -> list[Recording]:
    if path.is_dir():
        recordings = _search_folder(path, MAX_FOLDER_DEPTH)
    elif glob.has_magic(str(path)):
        matches = expand_glob(path)
        recordings = _group([match for match in matches if reader_of(match)])
        if not recordings:
            recordings = [found for match in matches if match.is_dir() for found in _search_folder(match, 1)]
    else:
        raise GluflowError(f"{path} does not exist. Check the path.")
    if not recordings:
        raise GluflowError(f"There is no movie in {path}. Movies end in {', '.join(READERS)}.")
    return recordings


def expand_glob(pattern: Path) -> list[Path]:
    """A glob's matches, except those in a results folder that a wildcard led into."""
    matches = _sorted_inputs(map(Path, glob.iglob(str(pattern), recursive=True)))  # noqa: PTH207 - it is absolute
    n_fixed = next(index for index, part in enumerate(pattern.parts) if glob.has_magic(part))
    entered = {parent for match in matches for parent in match.parents if len(parent.parts) > n_fixed}
    results_folders = set(filter(_holds_results, entered))
    return [match for match in matches if results_folders.isdisjoint(match.parents)]


def _sorted_inputs(paths: Iterable[Path]) -> list[Path]:
    """Drop hidden files and our own outputs, and sort the rest in natural order."""

    def order(path: Path) -> list:
        return [natural_key(part) for part in (*path.parent.parts, path.stem, path.suffix)]

    kept = [path for path in paths if not path.name.startswith(".") and not _OUTPUT.fullmatch(path.name)]
    return sorted(kept, key=order)


def _search_folder(folder: Path, depth: int) -> list[Recording]:
    try:
        entries = _sorted_inputs(folder.iterdir())
    except PermissionError as error:
        raise GluflowError(f"{folder} may not be read. Check its permissions.") from error
    if recordings := _group([entry for entry in entries if reader_of(entry)]):
        return recordings
    subfolders = [entry for entry in entries if depth and entry.is_dir() and not _holds_results(entry)]
    return [recording for subfolder in subfolders for recording in _search_folder(subfolder, depth - 1)]


def _holds_results(folder: Path) -> bool:
    return folder.name == "__MACOSX" or any((folder / mark).exists() for mark in _RESULTS_MARKS)


def _group(paths: Sequence[Path], *, keep_all: bool = False) -> list[Recording]:
    """Join the files that make one recording, keeping their order. `keep_all` keeps still images too."""
    tiffs_by_folder = defaultdict(list)
    recordings = []
    for path in paths:
        if reader_of(path) == "tiff":
            tiffs_by_folder[path.parent].append(path)
        elif keep_all or _holds_movie(path):
            recordings.append(Recording(_stem(path), (path,)))
    folders_with_movies = {recording.files[0].parent for recording in recordings}
    for folder, files in tiffs_by_folder.items():
        recordings += _name_tiffs(files, keep_all=keep_all, beside_movies=folder in folders_with_movies)

    places = {path: place for place, path in enumerate(paths)}

    def first_place(recording: Recording) -> int:
        return min(places.get(file, len(places)) for file in recording.files)

    return sorted(recordings, key=first_place)


def _holds_movie(path: Path) -> bool:
    if reader_of(path) != "hdf5":
        return True
    from gluflow.io.movies.hdf5 import holds_movie

    if holds_movie(path):
        return True
    log.warning("%s holds no movie and is left out.", path)
    return False


def _name_tiffs(files: list[Path], *, keep_all: bool, beside_movies: bool) -> Iterator[Recording]:
    movies, sequences, stills = group_tiffs(files, beside_movies=beside_movies)
    for group in movies:
        yield Recording(_stem(group[0]), group)
    for group in sequences:
        shared = re.sub(r"[\W_]*[0-9]+[^0-9]*$", "", _stem(group[0]))  # without the frame's number
        name = shared if shared and len(sequences) > 1 else group[0].parent.name
        yield Recording(name, group)
    for path in stills:
        if keep_all or not (movies or sequences or beside_movies):
            yield Recording(_stem(path), (path,))
        else:
            log.warning("%s is a single image, not a movie, and is left out.", path)


def _stem(path: Path) -> str:
    stem = path.stem if path.suffix.lower() in READERS else path.name
    return re.sub(r"(?i)\.ome$", "", stem)


# Opening a recording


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
    info = _describe(arranged, acquisition)
    columns = slice(acquisition.crop_left_px, acquisition.crop_left_px + info.width)
    plane_index = (acquisition.plane or 1) - 1
    return Movie(
        shape=(info.frames, info.channels, info.height, info.width),
        dtype=arranged.stack.array.dtype.newbyteorder("="),
        read=partial(arranged.read, plane_index, acquisition.flyback_lines, columns),
        frame_rate_hz=info.plane_rate_hz,
        pixel_size_um=info.pixel_size_um,
        frame_times_s=partial(arranged.frame_times_s, plane_index) if arranged.stack.times_s else None,
        started=arranged.stack.started,
        trigger_times_s=arranged.stack.trigger_times_s,
    )


def describe_movie(source: Source, acquisition: AcquisitionSettings | None = None) -> MovieInfo:
    """Describe a recording as `open_movie` sees it, without needing a plane to be chosen.

    Parameters
    ----------
    source, acquisition
        As for `open_movie`, whose errors this raises too.

    Returns
    -------
    MovieInfo
        Its sizes, rates in Hz, pixel size in µm, stored layout and any warnings.

    Examples
    --------
    >>> info = describe_movie("raw/volume.tif")
    >>> info.planes, info.plane_rate_hz
    (3, 10.0)
    """
    acquisition = acquisition or AcquisitionSettings()
    arranged = arrange(_open_stack(source, acquisition.dataset), acquisition)
    return _describe(arranged, acquisition)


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


def _describe(arranged: Arrangement, acquisition: AcquisitionSettings) -> MovieInfo:
    stack = arranged.stack
    plane = acquisition.plane or 1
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
    if given_hz and arranged.frame_rate_hz and abs(given_hz / arranged.frame_rate_hz - 1) > RATE_TOLERANCE:
        warnings.append(
            f"The file records {arranged.frame_rate_hz:g} Hz, but the {given_hz:g} Hz that you gave is used."
        )
    return warnings
