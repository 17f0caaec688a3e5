"""Finding the recordings in folders, globs and lists, and telling what is passed over."""

import glob
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.io.movies.formats import READERS, reader_of, why_unread
from gluflow.io.movies.tiff_groups import MIN_FRAMES_BESIDE_MOVIES, group_tiffs
from gluflow.io.text import natural_key

MAX_FOLDER_DEPTH = 6  # of the search for movies
MIN_DATA_BYTES = 2**24  # a file of no known kind is mentioned from this size on
MAX_NAMED = 5  # files that one remark lists

# Files that gluflow or GIAnT wrote, which may lie beside the raw movies.
_OUTPUT = re.compile(
    r".*_(ALIGNMENTDATA|REGISTERED_(RAW|DOWNSAMPLED[^.]*))\.\w+"
    r"|(trial_table|annotations|experiment_summary|per_trial_summary)\.h5"
)
_RESULTS_MARKS = ("provenance.json", "trial_table.h5")
_SIDE_FILES = (".xml", ".ome", ".index", ".txt", ".csv", ".json")  # large, but never pixels
_PRAIRIE_VIEW_FOLDERS = ("References", "MIP")  # screenshots and projections within a recording's folder

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """One movie: the name that users know it by, and its files. Pass all of them to `open_movie`."""

    name: str
    files: tuple[Path, ...]
    is_sequence: bool = False  # of single images, joined by their names alone


@dataclass
class Found:
    """What a search came upon.

    `extras` can be opened but are no movies, such as snapshots; each comes with the words for what it is.
    `unread` are recordings that gluflow cannot read, and `others` any further files worth a mention.
    Both give the reason for each.
    """

    recordings: list[Recording] = field(default_factory=list)
    extras: dict[Recording, str] = field(default_factory=dict)
    unread: dict[Path, str] = field(default_factory=dict)
    others: dict[Path, str] = field(default_factory=dict)

    def add(self, other: "Found") -> None:
        """Take in another search's finds."""
        self.recordings += other.recordings
        self.extras |= other.extras
        self.unread |= other.unread
        self.others |= other.others

    @property
    def warnings(self) -> list[str]:
        """The recordings that the analysis will lack."""
        return _remarks(self.unread)

    @property
    def notes(self) -> list[str]:
        """What else was passed over."""
        return _remarks({extra.files[0]: kind for extra, kind in self.extras.items()} | self.others)

    def log_remarks(self) -> None:
        """Tell the user of all that was passed over."""
        for remark in (*self.warnings, *self.notes):
            log.warning("%s", remark)


def _remarks(reasons: dict[Path, str]) -> list[str]:
    """One sentence for all the files that share a reason."""
    paths = defaultdict(list)
    for path, reason in reasons.items():
        paths[reason].append(path)
    remarks = []
    for reason, alike in paths.items():
        more = f" and {len(alike) - MAX_NAMED} more" if len(alike) > MAX_NAMED else ""
        names = [str(path.relative_to(path.parent.parent)) for path in alike[:MAX_NAMED]]
        remarks.append(f"Passed over {', '.join(names)}{more}: {reason}.")
    return remarks


def find_movies(sources: Path | str | Iterable[Path | str]) -> list[Recording]:
    """List the recordings in folders, globs or files.

    Subfolders are searched only where a folder has no movie of its own. Hidden files and gluflow's
    outputs are passed over. So are still images, references and formats that are not read, which is logged,
    unless they are named one by one. A damaged movie is listed.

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
    found = search_movies(sources)
    found.log_remarks()
    return found.recordings


def search_movies(sources: Path | str | Iterable[Path | str]) -> Found:
    """Search as `find_movies` does, but return what is passed over rather than log it."""
    sources = [sources] if isinstance(sources, str | Path) else list(sources)
    found = Found()
    named: list[Path] = []  # files listed in a row, which may be the parts of one recording
    for source in sources:
        path = Path(os.path.abspath(Path(source).expanduser()))  # noqa: PTH100 - links keep their names
        if path.is_file() or (path.is_dir() and reader_of(path)):
            named.append(path)
            continue
        found.add(_group(named, keep_all=True))
        found.add(_search(path))
        named = []
    found.add(_group(named, keep_all=True))
    found.recordings = list({recording.files[0]: recording for recording in found.recordings}.values())
    entered = {folder for recording in found.recordings for folder in recording.files[0].parents}
    found.others = {path: reason for path, reason in found.others.items() if path not in entered}
    return found


def _search(path: Path) -> Found:
    if path.is_dir():
        found = _search_folder(path, MAX_FOLDER_DEPTH)
    elif glob.has_magic(str(path)):
        matches = expand_glob(path)
        found = _search_entries(matches, [match for match in matches if _is_subfolder(match)], 2)
    else:
        raise GluflowError(f"{path} does not exist. Check the path.")
    if not found.recordings and not found.unread:  # then the stills are what the user meant
        found.recordings, found.extras = list(found.extras), {}
    if not found.recordings:
        reasons = " ".join(found.warnings or [*found.notes, f"Movies end in {', '.join(READERS)}."])
        raise GluflowError(f"There is no movie in {path} that can be read. {reasons}")
    return found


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

    return sorted(filter(_is_input, paths), key=order)


def _is_input(path: Path) -> bool:
    return not path.name.startswith(".") and not _OUTPUT.fullmatch(path.name)


def _search_folder(folder: Path, depth: int) -> Found:
    try:
        entries = _sorted_inputs(folder.iterdir())
    except PermissionError as error:
        raise GluflowError(f"{folder} may not be read. Check its permissions.") from error
    return _search_entries(entries, list(filter(_is_subfolder, entries)) if depth else [], depth)


def _search_entries(entries: list[Path], subfolders: list[Path], depth: int) -> Found:
    found = _group(entries)
    if any(not _may_be_snapshots(recording) for recording in found.recordings):
        reason = "it holds movies, but so does the folder around it. To analyse them, name it as well"
        found.others |= {folder: reason for folder in subfolders if _has_movie_files(folder, depth)}
        return found
    below = Found()
    for subfolder in subfolders:
        below.add(_search_folder(subfolder, depth - 1))
    if below.recordings:
        found.extras |= dict.fromkeys(found.recordings, "too few single images to be a movie")
        found.recordings = []
    found.add(below)
    return found


def _may_be_snapshots(recording: Recording) -> bool:
    return recording.is_sequence and len(recording.files) < MIN_FRAMES_BESIDE_MOVIES


def _is_subfolder(path: Path) -> bool:
    return path.is_dir() and not (reader_of(path) or _holds_results(path) or _holds_references(path))


def _holds_references(path: Path) -> bool:
    return path.name in _PRAIRIE_VIEW_FOLDERS and any(path.parent.glob("*.xml"))


def _has_movie_files(folder: Path, depth: int) -> bool:
    """Whether names alone suggest a movie, in a folder or below it."""
    try:
        entries = [entry for entry in folder.iterdir() if _is_input(entry)]
        below = (
            _has_movie_files(entry, depth - 1) for entry in entries if depth > 1 and _is_subfolder(entry)
        )
        return any(map(reader_of, entries)) or any(below)
    except PermissionError:
        return False


def _holds_results(folder: Path) -> bool:
    try:
        return folder.name == "__MACOSX" or any((folder / mark).exists() for mark in _RESULTS_MARKS)
    except PermissionError:
        return False


def _group(paths: Sequence[Path], *, keep_all: bool = False) -> Found:
    """Join the files that make one recording, keeping their order. `keep_all` passes nothing over."""
    tiffs_by_folder = defaultdict(list)
    found = Found()
    unknown = []
    for path in paths:
        reader = reader_of(path)
        if reader == "tiff":
            tiffs_by_folder[path.parent].append(path)
        elif keep_all or (reader and _holds_movie(path)):
            found.recordings.append(Recording(_stem(path), (path,)))
        elif reader:
            found.others[path] = "it holds no movie"
        elif path.is_file():
            unknown.append(path)
        elif _holds_references(path):
            found.others[path] = "Prairie View's reference images, not movies"
    folders_with_movies = {recording.files[0].parent for recording in found.recordings}
    for folder, files in tiffs_by_folder.items():
        found.add(_name_tiffs(files, beside_movies=folder in folders_with_movies))
    if keep_all:
        found.recordings, found.extras = [*found.recordings, *found.extras], {}
    found.add(_explain(unknown, found.recordings))

    places = {path: place for place, path in enumerate(paths)}

    def first_place(recording: Recording) -> int:
        return min(places.get(file, len(places)) for file in recording.files)

    found.recordings.sort(key=first_place)
    return found


def _holds_movie(path: Path) -> bool:
    if reader_of(path) != "hdf5":
        return True
    from gluflow.io.movies.hdf5 import holds_movie

    return holds_movie(path)


def _explain(paths: list[Path], recordings: list[Recording]) -> Found:
    """Say why files that no reader takes are left out, if they look like data."""
    found = Found()
    converted = {recording.files[0].parent / recording.name for recording in recordings}
    ripped = {recording.files[0].parent for recording in recordings if "_Cycle" in recording.name}
    for path in paths:
        reason = why_unread(path)
        is_converted = {path, path.with_suffix("")} & converted or (
            "RAWDATA" in path.name and path.parent in ripped
        )
        if reason and is_converted:
            found.others[path] = "the converted copy beside it is read"
        elif reason:
            found.unread[path] = reason
        elif path.suffix.lower() == ".raw":
            found.others[path] = "a mask or other side file of ThorImage"
        elif path.suffix.lower() not in _SIDE_FILES and path.stat().st_size >= MIN_DATA_BYTES:
            found.others[path] = "not a known kind of movie. If it is one, save it as TIFF or HDF5"
    return found


def _name_tiffs(files: list[Path], *, beside_movies: bool) -> Found:
    groups = group_tiffs(files, beside_movies=beside_movies)
    found = Found([Recording(_stem(group[0]), group) for group in groups.movies])
    for group in groups.sequences:
        shared = re.sub(r"[\W_]*[0-9]+[^0-9]*$", "", _stem(group[0]))  # without the frame's number
        name = shared if shared and len(groups.sequences) > 1 else group[0].parent.name
        found.recordings.append(Recording(name, group, is_sequence=True))
    found.extras = {Recording(_stem(group[0]), group): kind for group, kind in groups.extras.items()}
    return found


def _stem(path: Path) -> str:
    stem = path.stem if path.suffix.lower() in READERS else path.name
    return re.sub(r"(?i)\.ome$", "", stem)
