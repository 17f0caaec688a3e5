"""Which TIFF files of a folder belong together."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from gluflow.errors import TrialError
from gluflow.formats.movies import ome_tiff, scanimage, sequences
from gluflow.formats.movies.tiff_file import Tag, open_tiff
from gluflow.formats.movies.tiff_pages import read_page

MIN_FRAMES_BESIDE_MOVIES = 10

Groups = list[tuple[Path, ...]]
Kind = Literal["movie", "image", "damaged"]


def group_tiffs(files: Sequence[Path], *, beside_movies: bool) -> tuple[Groups, Groups, list[Path]]:
    """Sort one folder's files into movies, sequences of single frames, and still images."""
    movies, kinds = _probe_all(files)
    families = defaultdict(list)
    for path in kinds:
        families[sequences.split_name(path)[0]].append(path)
    images: Groups = []
    for family in families.values():
        found = [kinds[path] for path in family]
        # One cut-short trial among movies stays a trial, and one damaged frame stays in its sequence.
        if found.count("image") > len(family) / 2 and "movie" not in found:
            images += sequences.group_frames(family)
        else:
            movies += _join_parts(family)
    least = MIN_FRAMES_BESIDE_MOVIES if movies or beside_movies else 2
    stills = [path for group in images if len(group) < least for path in group]
    return movies, [group for group in images if len(group) >= least], stills


def _probe_all(files: Sequence[Path]) -> tuple[Groups, dict[Path, Kind]]:
    """Find the OME sets, which list their own files, and the kind of every other file."""
    sets: Groups = []
    kinds: dict[Path, Kind] = {}
    claimed: set[Path] = set()
    for path in files:
        if path not in claimed:
            kinds[path], members = _probe(path)
            if len(members) > 1 and path in members:
                sets.append((path, *(member for member in members if member != path and member.exists())))
                claimed.update(members)
    return sets, {path: kind for path, kind in kinds.items() if path not in claimed}


def _probe(path: Path) -> tuple[Kind, tuple[Path, ...]]:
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
    return "movie" if is_movie or _is_short_movie(description, page.kind.axes) else "image", members


def _is_short_movie(description: str, page_axes: str) -> bool:
    """Whether tifffile has stored three or four frames as the colours of one page."""
    return page_axes == "CYX" and description.startswith('{"shape"')


def _join_parts(files: list[Path]) -> Groups:
    acquisitions = defaultdict(list)
    for path in files:
        named = scanimage.PART_NAME.fullmatch(path.name)
        acquisitions[named[1] if named else path.name].append(path)
    return [
        group
        for candidates in acquisitions.values()
        for group in (scanimage.group_parts(candidates) if len(candidates) > 1 else [tuple(candidates)])
    ]
