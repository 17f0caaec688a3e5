"""Which TIFFs of a folder belong together, and recordings that are saved as one file a frame."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import bruker, ndtiff, ome_tiff, scanimage
from gluflow.io.movies.arrange import MAX_CHANNELS
from gluflow.io.movies.stack import Stack, Stamps, number_of
from gluflow.io.movies.tiff_file import Tag, open_tiff
from gluflow.io.movies.tiff_pages import TiffPages, TiffParts, read_page

# What a number means, by the word before it. Any other number that varies counts frames.
_MEANINGS = {
    "C": re.compile(r"(?<![a-z])(c|w|ch|chan|channel)[ _-]?$"),
    "Z": re.compile(r"(?<![a-z])(z|plane)[ _-]?$"),
    "recording": re.compile(r"(?<![a-z])(trial|run|rec|movie|well|pos|position|s|cycle|cell|fov)[ _-]?$"),
}
_STILL_NAME = re.compile(r"(?i)(?<![a-z])(preview|mask|reference)[\W_0-9]*$")
_ONE_MOMENT = "channels or planes of one moment, not a movie"
_IMAGEJ_CHANNELS = re.compile(r"ImageJ=.*\nimages=([0-9]{1,9})\nchannels=\1\n")

MIN_FRAMES_BESIDE_MOVIES = 10  # fewer numbered images beside a movie are taken for snapshots
USUAL_SIZE_RANGE = (0.5, 1.5)  # of a compressed frame's file, over the median; empirical

Groups = list[tuple[Path, ...]]
Kind = Literal["movie", "image", "damaged"]


# Recordings saved as one file per frame, ordered by the numbers in the files' names


def split_name(path: Path) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The words of a file's stem, and the numbers between them. ThorImage's ChanA counts as channel 1."""
    stem = re.sub(r"Chan([A-D])", lambda match: f"chan{'ABCD'.index(match[1]) + 1}", path.stem)
    pieces = re.split("([0-9]+)", stem.lower())
    return tuple(pieces[::2]), tuple(map(int, pieces[1::2]))


def group_frames(files: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Split single images whose names share their words into recordings."""
    fields = _name_fields(files)["recording"]
    groups = defaultdict(list)
    for path in files:
        numbers = split_name(path)[1]
        groups[tuple(numbers[field] for field in fields)].append(path)
    return [tuple(group) for group in groups.values()]


def open_sequence(files: tuple[Path, ...], first: Stack) -> Stack:
    """Join single images. `first` is the first of them, opened on its own."""
    with open_tiff(files[0]) as file:
        model = TiffPages(file)
    n_channels = first.array.shape[first.axes.index("C")] if "C" in first.axes else 1
    if model.count not in (1, n_channels) or len({split_name(path)[0] for path in files}) > 1:
        raise GluflowError(f"{files[0]} and the files listed with it are not one recording. List them apart.")
    fields = _name_fields(files)
    if fields.pop("recording") or any(len(found) > 1 for found in fields.values()):
        raise GluflowError(
            f"The images from {files[0]} to {files[-1].name} differ in several numbers, and it is not clear "
            "which counts the frames. Select one recording with a glob, or give each a folder."
        )
    numbers = np.array([split_name(path)[1] for path in files], object)
    axes = {axis: found[0] for axis, found in fields.items() if found}
    table = _tabulate(files, numbers[:, list(axes.values())])
    _check_sizes(files, model)
    names = "".join(axes)
    pages = np.zeros_like(table)
    if model.count > 1:  # each file holds the channels of its frame
        table, pages = np.broadcast_arrays(table[..., None], np.arange(model.count))
        names += "C"
    array = TiffParts(files, model).array(table, pages)
    keys = table.reshape(table.shape + (1,) * len(model.kind.shape))
    return replace(
        first,
        format="TIFF frames",
        files=files,
        array=array,
        axes=names + model.kind.axes,
        warnings=(),
        doubt="",
        frame_rate_hz=first.frame_rate_hz if list(axes) == ["T"] else None,
        assumes_time=True,
        companion=None,
        stamps=Stamps(keys, lambda parts: np.array([_read_time_s(files[part]) for part in parts.tolist()])),
    )


def _read_time_s(path: Path) -> float:
    """A single frame's stamp, from Micro-Manager's tag or its OME-XML; else NaN."""
    with open_tiff(path) as file:
        directory = file.directory(file.first_at)
        description = file.text(directory, Tag.DESCRIPTION)
        elapsed = re.search(r'"ElapsedTime-ms" *: *"?([0-9.Ee+-]+)', file.text(directory, Tag.MICRO_MANAGER))
    if elapsed:
        return number_of(elapsed[1]) / 1000
    return ome_tiff.read_own_time_s(path, description) if ome_tiff.is_ome(description) else np.nan


def _name_fields(files: Sequence[Path]) -> dict[str, list[int]]:
    """Which of the numbers that vary mean time, plane, channel and recording."""
    words = split_name(files[0])[0]
    columns = zip(*(split_name(path)[1] for path in files), strict=True)
    varying = [field for field, column in enumerate(columns) if len(set(column)) > 1]
    fields: dict[str, list[int]] = {"T": [], "Z": [], "C": [], "recording": []}
    for field in varying:
        meaning = next((name for name, word in _MEANINGS.items() if word.search(words[field])), "T")
        fields[meaning].append(field)
    if not fields["T"] and fields["recording"]:  # movie_1.tif, movie_2.tif: single images are no movies
        fields["T"].append(fields["recording"].pop())
    return fields


def _tabulate(files: tuple[Path, ...], numbers: np.ndarray) -> np.ndarray:
    """Lay the files' indices out along the axes, given their (files, axes) numbers. Refuse any hole."""
    if not numbers.shape[1]:
        raise GluflowError(f"{files[0]} and {files[1].name} have the same number. Rename or remove one.")
    distinct, places = zip(*(np.unique(column, return_inverse=True) for column in numbers.T), strict=True)
    table = np.full([len(values) for values in distinct], -1)
    table[places] = np.arange(len(files))
    if table.size != len(files) or (table < 0).any():
        raise TrialError(f"The frames in {files[0].parent} are missing or repeated in a channel or plane.")

    frame_numbers = distinct[0]
    steps = np.diff(frame_numbers)
    if (steps != steps.min()).any():
        raise TrialError(
            f"The frames in {files[0].parent} have a gap after number {frame_numbers[np.argmax(steps)]}. "
            "Copy the missing files, or renumber them if none is missing."
        )
    return table


def _check_sizes(files: tuple[Path, ...], model: TiffPages) -> None:
    """Open only the files whose size is unusual: those are the truncated ones, or whole movies."""
    sizes = np.array([path.stat().st_size for path in files])
    parts = TiffParts(files, model)
    smallest, largest = USUAL_SIZE_RANGE
    if model.first.is_plain:
        smallest = 1  # uncompressed frames have no reason to be shorter
    median = np.median(sizes)
    is_unusual = (sizes < median * smallest) | (sizes > median * largest)
    for part in np.flatnonzero(is_unusual).tolist():
        if parts.pages(part).count != model.count:
            raise TrialError(
                f"{files[part]} holds more or fewer images than the files around it. Move it away."
            )


# Which files of a folder belong together


class TiffGroups(NamedTuple):
    """A folder's movies, its sequences of single frames, and what is neither, with the words for it."""

    movies: Groups
    sequences: Groups
    extras: dict[tuple[Path, ...], str]


def group_tiffs(files: Sequence[Path], *, beside_movies: bool) -> TiffGroups:
    """Sort one folder's files."""
    series, files = bruker.group_series(files)
    extras = {group: kind for group, kind in series.items() if kind}
    movies = [group for group, kind in series.items() if not kind]
    if indexed := tuple(path for path in files if ndtiff.NAME_MARK in path.name):
        movies.append(indexed)
    sets, snapshots, kinds = _probe_all([path for path in files if path not in indexed])
    movies += sets
    extras |= dict.fromkeys(snapshots, _ONE_MOMENT)
    families = defaultdict(list)
    for path in kinds:
        families[split_name(path)[0]].append(path)
    images: Groups = []
    for family in families.values():
        found = [kinds[path] for path in family]
        # One cut-short trial among movies stays a trial, and one damaged frame stays in its sequence.
        if found.count("image") > len(family) / 2 and "movie" not in found:
            images += group_frames(family)
        else:
            movies += _join_parts(family)

    min_frames = MIN_FRAMES_BESIDE_MOVIES if movies or beside_movies else 2
    sequences = []
    for group in images:
        if len(group) < min_frames or _STILL_NAME.search(group[0].stem):
            extras |= {(path,): "a single image, not a movie" for path in group}
        elif not _name_fields(group)["T"] and len({split_name(path)[1] for path in group}) == len(group):
            extras[group] = _ONE_MOMENT
        else:
            sequences.append(group)
    return TiffGroups(movies, sequences, extras)


def _probe_all(files: Sequence[Path]) -> tuple[Groups, Groups, dict[Path, Kind]]:
    """Find the OME sets, which list their own files: movies, then snapshots. And every other file's kind."""
    sets: Groups = []
    moments: Groups = []  # sets that are the channels of one frame
    kinds: dict[Path, Kind] = {}
    claimed: set[Path] = set()
    for path in files:
        if path not in claimed:
            kinds[path], members, is_one_frame = _probe(path)
            if len(members) > 1 and path in members:
                others = [member for member in members if member != path and member.exists()]
                (moments if is_one_frame else sets).append((path, *others))
                claimed.update(members)
    kinds = {path: kind for path, kind in kinds.items() if path not in claimed}
    if len(moments) < MIN_FRAMES_BESIDE_MOVIES:
        return sets, moments, kinds
    return sets, [], kinds | {path: "image" for moment in moments for path in moment}


def _probe(path: Path) -> tuple[Kind, tuple[Path, ...], bool]:
    """Tell from its first page what a file is, the files of its OME set, and if they are one frame."""
    members: tuple[Path, ...] = ()
    is_one_frame = False
    try:
        with open_tiff(path) as file:
            page = read_page(file, file.first_at)
            description = file.text(page.directory, Tag.DESCRIPTION)
            is_scanimage = not page.directory.next_at and scanimage.read_header(file, page.directory)
        if ome_tiff.is_ome(description) and not ome_tiff.absent_companion(path, description):
            members, is_one_frame = ome_tiff.list_files(path, description)
    except (TrialError, PermissionError, FileNotFoundError):
        return "damaged", (), False
    channels = _IMAGEJ_CHANNELS.match(description)
    if is_one_frame or (channels and int(channels[1]) <= MAX_CHANNELS):
        return "image", members, is_one_frame
    # A lone directory may stand for a whole stack.
    says_stack = "\nimages=" in description or '"truncated": true' in description
    says_stack |= Tag.METAMORPH_PLANES in page.directory.entries
    has_room = file.size >= page.offsets[0] + 2 * sum(page.sizes)
    is_movie = page.directory.next_at or (says_stack and has_room) or is_scanimage
    if is_movie or _is_short_movie(description, page.kind.axes):
        return "movie", members, is_one_frame
    return "image", members, is_one_frame


def _is_short_movie(description: str, page_axes: str) -> bool:
    """Whether tifffile has stored three or four frames as the colours of one page."""
    return page_axes == "CYX" and description.startswith('{"shape"')


def _join_parts(files: list[Path]) -> Groups:
    """Join the numbered parts of ScanImage acquisitions. Any other file stays alone."""
    acquisitions = defaultdict(list)
    for path in files:
        named = scanimage.PART_NAME.fullmatch(path.name)
        acquisitions[named[1] if named else path.name].append(path)
    groups: Groups = []
    for candidates in acquisitions.values():
        groups += scanimage.group_parts(candidates) if len(candidates) > 1 else [tuple(candidates)]
    return groups
