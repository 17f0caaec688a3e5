"""Which recordings there are in folders, globs and lists of files."""

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.formats.movies.tiff_groups import group_tiffs
from gluflow.formats.text import natural_key

READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".stk"), "tiff"),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nwb"), "hdf5"),
    ".zarr": "zarr_store",
    **dict.fromkeys((".czi", ".nd2", ".lif", ".vsi"), "vendors"),
    **dict.fromkeys((".avi", ".m4v", ".mp4", ".mov"), "video"),
}
MAX_FOLDER_DEPTH = 6

_OUTPUT = re.compile(
    r".*_(ALIGNMENTDATA|REGISTERED_(RAW|DOWNSAMPLED[^.]*))\.\w+"
    r"|(trial_table|annotations|experiment_summary|per_trial_summary)\.h5"
)
_RESULTS_MARKS = ("provenance.json", "trial_table.h5")

log = logging.getLogger(__name__)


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
    """List the recordings in folders, globs or files, each source's in natural order.

    Subfolders are searched only where a folder has no movie of its own. Hidden files, gluflow's outputs and
    still images beside movies are passed over, unless named one by one. A damaged movie is listed.
    """
    sources = [sources] if isinstance(sources, str | Path) else list(sources)
    found: dict[Path, Recording] = {}
    named: list[Path] = []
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
    matches = _wanted(map(Path, glob.iglob(str(pattern), recursive=True)))  # noqa: PTH207 - it is absolute
    n_fixed = next(index for index, part in enumerate(pattern.parts) if glob.has_magic(part))
    entered = {parent for match in matches for parent in match.parents if len(parent.parts) > n_fixed}
    barred = set(filter(_holds_results, entered))
    return [match for match in matches if barred.isdisjoint(match.parents)]


def _wanted(paths: Iterable[Path]) -> list[Path]:
    kept = [path for path in paths if not path.name.startswith(".") and not _OUTPUT.fullmatch(path.name)]
    return sorted(
        kept, key=lambda path: [natural_key(part) for part in (*path.parent.parts, path.stem, path.suffix)]
    )


def _search_folder(folder: Path, depth: int) -> list[Recording]:
    try:
        entries = _wanted(folder.iterdir())
    except PermissionError as error:
        raise GluflowError(f"{folder} may not be read. Check its permissions.") from error
    if recordings := _group([entry for entry in entries if reader_of(entry)]):
        return recordings
    subfolders = [entry for entry in entries if depth and entry.is_dir() and not _holds_results(entry)]
    return [recording for subfolder in subfolders for recording in _search_folder(subfolder, depth - 1)]


def _holds_results(folder: Path) -> bool:
    return folder.name == "__MACOSX" or any((folder / mark).exists() for mark in _RESULTS_MARKS)


def _group(paths: Sequence[Path], *, keep_all: bool = False) -> list[Recording]:
    """Join the files that make one recording, keeping their order."""
    tiffs, groups = defaultdict(list), []
    for path in paths:
        if reader_of(path) == "tiff":
            tiffs[path.parent].append(path)
        elif keep_all or _holds_movie(path):
            groups.append(Recording(_stem(path), (path,)))
    beside_movies = {recording.files[0].parent for recording in groups}
    for folder, files in tiffs.items():
        groups += _name_tiffs(files, keep_all=keep_all, beside_movies=folder in beside_movies)
    places = {path: place for place, path in enumerate(paths)}
    return sorted(
        groups, key=lambda recording: min(places.get(file, len(places)) for file in recording.files)
    )


def _holds_movie(path: Path) -> bool:
    if reader_of(path) != "hdf5":
        return True
    from gluflow.formats.movies.hdf5 import holds_movie

    if not (holds := holds_movie(path)):
        log.warning("%s holds no movie and is left out.", path)
    return holds


def _name_tiffs(files: list[Path], *, keep_all: bool, beside_movies: bool) -> Iterator[Recording]:
    movies, sequences, stills = group_tiffs(files, beside_movies=beside_movies)
    for group in movies:
        yield Recording(_stem(group[0]), group)
    for group in sequences:
        shared = re.sub(r"[\W_]*[0-9]+[^0-9]*$", "", _stem(group[0]))  # without the frame's number
        yield Recording(group[0].parent.name if len(sequences) == 1 or not shared else shared, group)
    for path in stills:
        if keep_all or not (movies or sequences or beside_movies):
            yield Recording(_stem(path), (path,))
        else:
            log.warning("%s is a single image, not a movie, and is left out.", path)


def _stem(path: Path) -> str:
    stem = path.stem if path.suffix.lower() in READERS else path.name
    return re.sub(r"(?i)\.ome$", "", stem)
