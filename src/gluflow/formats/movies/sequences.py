"""Recordings saved as one TIFF file a frame, ordered by the numbers in the files' names."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError, TrialError
from gluflow.formats.movies.stack import Stack
from gluflow.formats.movies.tiff_file import open_tiff
from gluflow.formats.movies.tiff_pages import TiffPages
from gluflow.formats.movies.tiff_parts import TiffParts

# What a number means, by the word before it. Any other number that varies counts frames.
_MEANINGS = {
    "C": re.compile(r"(?<![a-z])(c|w|ch|chan|channel)[ _-]?$"),
    "Z": re.compile(r"(?<![a-z])(z|plane)[ _-]?$"),
    "recording": re.compile(r"(?<![a-z])(trial|run|rec|movie|well|pos|position|s|cycle|cell|fov)[ _-]?$"),
}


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
    """Each file's place along the axes, of which none may be empty."""
    levels = [np.unique(column, return_inverse=True) for column in numbers.T]
    if not levels:
        raise GluflowError(f"{files[0]} and {files[1].name} have the same number. Rename or remove one.")
    table = np.full([len(values) for values, _ in levels], -1)
    table[tuple(places for _, places in levels)] = np.arange(len(files))
    steps = np.diff(levels[0][0])
    if table.size != len(files) or (table < 0).any():
        raise TrialError(f"The frames in {files[0].parent} are missing or repeated in a channel or plane.")
    if (steps != steps.min()).any():
        raise TrialError(
            f"The frames in {files[0].parent} have a gap after number {levels[0][0][np.argmax(steps)]}. "
            "Copy the missing files, or renumber them if none is missing."
        )
    return table


def _check_sizes(files: tuple[Path, ...], model: TiffPages) -> None:
    """Open only the files whose size is unusual: those are the truncated ones, or whole movies."""
    sizes = np.array([path.stat().st_size for path in files])
    parts = TiffParts(files, model)
    slack = 0 if model.first.is_plain else 0.5
    usual = np.median(sizes)
    for part in np.flatnonzero((sizes < usual * (1 - slack)) | (sizes > usual * 1.5)).tolist():
        if parts.pages(part).count > 1:
            raise TrialError(f"{files[part]} holds several images, unlike the files around it. Move it away.")
