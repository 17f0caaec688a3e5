"""TIFF movies: telling the dialects apart, the plain ones, and which files of a folder belong together."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.io.movies import ome_tiff, scanimage
from gluflow.io.movies.stack import UNNAMED, Cycle, PagedArray, Stack, damaged, microns_of, positive, rate_of
from gluflow.io.movies.tiff_file import Tag, TiffFile, open_tiff
from gluflow.io.movies.tiff_pages import TiffPages, TiffParts, read_page

# What a number means, by the word before it. Any other number that varies counts frames.
_MEANINGS = {
    "C": re.compile(r"(?<![a-z])(c|w|ch|chan|channel)[ _-]?$"),
    "Z": re.compile(r"(?<![a-z])(z|plane)[ _-]?$"),
    "recording": re.compile(r"(?<![a-z])(trial|run|rec|movie|well|pos|position|s|cycle|cell|fov)[ _-]?$"),
}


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
    if model.count > 1 or len({split_name(path)[0] for path in files}) > 1:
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
    array = TiffParts(files, model).array(table, np.zeros_like(table))
    return replace(
        first,
        format="TIFF frames",
        files=files,
        array=array,
        axes="".join(axes) + model.kind.axes,
        warnings=(),
        doubt="",
        frame_rate_hz=first.frame_rate_hz if list(axes) == ["T"] else None,
    )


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
        if parts.pages(part).count > 1:
            raise TrialError(f"{files[part]} holds several images, unlike the files around it. Move it away.")


# Opening a TIFF: plain, ImageJ's, MetaMorph's and tifffile's


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open the recording that begins with the first file."""
    with open_tiff(files[0]) as file:
        description = file.text(file.directory(file.first_at), Tag.DESCRIPTION)
        if ome_tiff.is_ome(description):
            return ome_tiff.open_ome(file, description, dataset)
        pages = TiffPages(file)
        if header := scanimage.read_header(file, pages.first.directory):
            return scanimage.open_scanimage(file, pages, header, files)
        if len(files) > 1:
            return open_sequence(files, _open_single(file, pages, description))
        return _open_single(file, pages, description)


def _open_single(file: TiffFile, pages: TiffPages, description: str) -> Stack:
    if description.startswith("ImageJ="):
        fields = dict(re.findall(r"(?m)^(\w+)=(.*?)\r?$", description))
        return _open_imagej(file, pages, fields)
    if shaped := _read_shaped(description):
        return _open_shaped(pages, shaped)
    entries = pages.first.directory.entries
    if Tag.ZEISS_LSM in entries:
        raise GluflowError(f"{pages.path} is a Zeiss LSM file. Export it as OME-TIFF.")
    if Tag.METAMORPH_PLANES in entries and pages.count == 1:
        count = entries[Tag.METAMORPH_PLANES][1]
        if count > 1 and not pages.extend(count):
            raise TrialError(f"{pages.path} is a compressed or truncated MetaMorph stack. Export it as TIFF.")
    return _stack("TIFF", pages, {"T": pages.count})


def _stack(name: str, pages: TiffPages, leading: dict[str, int]) -> Stack:
    shape = (*leading.values(), *pages.kind.shape)
    array = PagedArray.of_images(shape, len(pages.kind.shape), pages.dtype, pages.read)
    return Stack(name, (pages.path,), array, "".join(leading) + pages.kind.axes)


def _open_imagej(file: TiffFile, pages: TiffPages, fields: dict[str, str]) -> Stack:
    claimed = _count_field(fields, "images")
    if pages.count == 1 and claimed > 1:
        pages.extend(claimed)
    sizes = {
        "T": _count_field(fields, "frames"),
        "Z": _count_field(fields, "slices"),
        "C": _count_field(fields, "channels"),
    }
    if "C" in pages.kind.axes:  # colour pages cannot also cycle through channels: zeros fit no page count
        sizes = {"T": sizes["T"], "Z": sizes["Z"]} if sizes["C"] == 1 else {"T": 0, "Z": 0}
    long_axes = {axis: size for axis, size in sizes.items() if size != 1}
    # Slices with channels or a depth calibration keep an axis of their own, which `arrange` interprets.
    if set(long_axes) <= {"T"} or (set(long_axes) == {"Z"} and "spacing" not in fields):
        stack = _stack("ImageJ TIFF", pages, {"T": pages.count})
    elif math.prod(long_axes.values()) == pages.count:
        stack = _stack("ImageJ hyperstack", pages, long_axes)
    else:
        doubt = f"its header describes {math.prod(long_axes.values())} images, but it holds {pages.count}"
        stack = replace(_stack("ImageJ hyperstack", pages, {"T": pages.count}), doubt=doubt)
    miscounted = "images" in fields and claimed != pages.count
    warning = f"The header claims {claimed} images, but the file holds {pages.count}."
    return replace(
        stack,
        # `fps` is only the speed of playback.
        frame_rate_hz=None if stack.doubt else rate_of(fields.get("finterval"), fields.get("tunit", "s")),
        pixel_size_um=_imagej_pixel_size(file, pages, fields.get("unit", "")),
        warnings=(warning,) if miscounted else (),
        has_only_slices="Z" in long_axes and "T" not in long_axes and pages.count > 1,
    )


def _count_field(fields: dict[str, str], name: str) -> int:
    return int(positive(fields.get(name)) or 1)


def _imagej_pixel_size(file: TiffFile, pages: TiffPages, unit: str) -> float | None:
    per_unit = file.numbers(pages.first.directory, Tag.X_RESOLUTION).tolist()
    return microns_of(per_unit[1] / per_unit[0], unit) if len(per_unit) == 2 and per_unit[0] else None


def _read_shaped(description: str) -> dict[str, Any] | None:
    """The JSON in which tifffile records an array's shape."""
    if not description.startswith("{") or '"shape"' not in description:
        return None
    try:
        fields = json.loads(description)
    except (ValueError, RecursionError):
        return None
    shape = fields.get("shape")
    is_shape = isinstance(shape, list) and all(type(size) is int and size > 0 for size in shape)
    return fields if is_shape else None


def _open_shaped(pages: TiffPages, fields: dict[str, Any]) -> Stack:
    shape = tuple(fields["shape"])
    page_size = math.prod(pages.kind.shape)
    count = math.prod(shape) // page_size
    if pages.count == 1 and count > 1 and fields.get("truncated") and not pages.extend(count):
        raise damaged(pages.path, f"it holds 1 of its {count} images")
    # How many of the last axes make up a page; 0 if no number of them does.
    page_ndim = next((n for n in range(2, len(shape) + 1) if math.prod(shape[-n:]) == page_size), 0)
    if count != pages.count or not page_ndim:
        return _open_appended(pages, shape, count)
    axes = str(fields.get("axes", "")).upper().replace("S", "C")
    if len(axes) != len(shape):
        # Colours are told from the frames of a short movie by coming last.
        known = pages.kind.axes.replace("CYX", "YX") if shape[-page_ndim:] == pages.kind.shape else ""
        axes = known.rjust(len(shape), UNNAMED)
    is_ours = fields.get("software") == "gluflow"
    return Stack(
        "TIFF",
        (pages.path,),
        PagedArray.of_images(shape, page_ndim, pages.dtype, pages.read),
        re.sub("[^TZCYX]", UNNAMED, axes),
        Cycle(channels=int(positive(fields.get("channels")) or 1)) if is_ours else Cycle(),
        frame_rate_hz=positive(fields.get("frame_rate_hz")),
        pixel_size_um=positive(fields.get("pixel_size_um")),
    )


def _open_appended(pages: TiffPages, shape: tuple[int, ...], count: int) -> Stack:
    """The recorded shape is that of the first piece written, or of the file that this one was cut from."""
    stack = _stack("TIFF", pages, {"T": pages.count})
    has_further_axis = sum(size > 1 for size in shape) > 3
    may_be_channels = 1 < count <= 4 and count < pages.count  # each piece could be one frame's channels
    if has_further_axis or may_be_channels:
        return replace(stack, doubt=f"its header gives the shape {shape}, but it holds {pages.count} pages")
    if count > pages.count:
        warning = f"The header claims {count} images, but the file holds {pages.count}."
        return replace(stack, warnings=(warning,))
    return stack


# Which files of a folder belong together


def group_tiffs(files: Sequence[Path], *, beside_movies: bool) -> tuple[Groups, Groups, list[Path]]:
    """Sort one folder's files into movies, sequences of single frames, and still images."""
    movies, kinds = _probe_all(files)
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
    sequences = [group for group in images if len(group) >= min_frames]
    stills = [path for group in images if len(group) < min_frames for path in group]
    return movies, sequences, stills


def _probe_all(files: Sequence[Path]) -> tuple[Groups, dict[Path, Kind]]:
    """Find the OME sets, which list their own files, and the kind of every other file."""
    sets: Groups = []
    kinds: dict[Path, Kind] = {}
    claimed: set[Path] = set()
    for path in files:
        if path not in claimed:
            kinds[path], members = _probe(path)
            if len(members) > 1 and path in members:
                others = [member for member in members if member != path and member.exists()]
                sets.append((path, *others))
                claimed.update(members)
    return sets, {path: kind for path, kind in kinds.items() if path not in claimed}


def _probe(path: Path) -> tuple[Kind, tuple[Path, ...]]:
    """Tell from its first page what a file is, and which files its OME header lists."""
    try:
        with open_tiff(path) as file:
            page = read_page(file, file.first_at)
            description = file.text(page.directory, Tag.DESCRIPTION)
            is_scanimage = not page.directory.next_at and scanimage.read_header(file, page.directory)
        members = ome_tiff.list_files(path, description) if ome_tiff.is_ome(description) else ()
    except (TrialError, PermissionError, FileNotFoundError):
        return "damaged", ()
    # A lone directory may stand for a whole stack.
    says_stack = "\nimages=" in description or '"truncated": true' in description
    says_stack |= Tag.METAMORPH_PLANES in page.directory.entries
    has_room = file.size >= page.offsets[0] + 2 * sum(page.sizes)
    is_movie = page.directory.next_at or (says_stack and has_room) or is_scanimage
    if is_movie or _is_short_movie(description, page.kind.axes):
        return "movie", members
    return "image", members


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
