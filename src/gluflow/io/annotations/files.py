"""Finding and reading ROI files of any format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.annotations.names import (
    MAX_ROIS,
    movie_in,
    path_of_file,
    role_of_file,
    role_of_label,
    without_movie,
)
from gluflow.io.text import natural_key, require_file
from gluflow.rois.roi import Drawing, Ellipse, Marks, Outline, Sheet

ENDINGS = (".json", ".roi", ".zip", ".h5", ".hdf5", ".tif", ".tiff", ".png", ".npy")
MAX_FILE_BYTES = 2**32
MAX_REACH_PX = 2**13  # a coordinate beyond this is taken for damage, since its mask would be huge


def annotation_files(*sources: Path | str | None) -> list[Path]:
    """List the ROI files that the user named.

    Parameters
    ----------
    *sources
        Files, or folders, whose own subfolders are searched too. None is skipped.

    Returns
    -------
    list of pathlib.Path
        In the order of the sources, and within a folder in natural order.

    Raises
    ------
    GluflowError
        A source does not exist, or a folder holds no ROI file.

    Examples
    --------
    >>> [file.name for file in annotation_files("rois")]
    ['background.roi', 'RoiSet.zip']
    """
    return [file for source in sources if source for file in _list(Path(source).expanduser())]


def read_annotations(path: Path, *, slap2: bool = False, movies: Sequence[str] = ()) -> list[Sheet]:
    """Read a file of ROIs in any format.

    Parameters
    ----------
    path
        ImageJ's `.roi` or `.zip`, a label image, annotate.html's JSON or GIAnT's `annotations.h5`.
    slap2
        Whether an `annotations.h5` has GIAnT's axes for SLAP2, rather than those for raster data.
    movies
        The movies' names. A file or folder that is named after one was drawn on it.

    Returns
    -------
    list of Sheet
        The drawings on each image that was drawn on. Coordinates are (y, x) in pixels, with pixel centres
        at whole numbers.

    Raises
    ------
    GluflowError
        The file is damaged, or is no ROI file.

    Examples
    --------
    >>> (sheet,) = read_annotations(Path("mouse1_background.zip"), movies=["mouse1", "mouse2"])
    >>> sheet.trial, sheet.drawings[0].role
    ('mouse1', 'background')
    """
    require_file(path, MAX_FILE_BYTES)
    sheets = _read(path, slap2)
    for sheet in sheets:
        _check(sheet)
    if path.suffix.lower() in (".json", ".h5", ".hdf5"):  # these record role, movie and imaging path
        return sheets
    return [_complete_from_name(sheet, path, movies) for sheet in sheets]


def _complete_from_name(sheet: Sheet, path: Path, movies: Sequence[str]) -> Sheet:
    """Take the movie, the imaging path and the role of plain ROIs from the name of the file or its folder."""
    movie = movie_in(path.stem, movies) or movie_in(path.parent.name, movies)
    imaging_path = path_of_file(path.stem) or path_of_file(path.parent.name)
    role = role_of_file(without_movie(path.stem, movie))
    drawings = tuple(replace(each, role=role) if each.role == "roi" else each for each in sheet.drawings)
    if role == "soma":
        drawings = _labelled_as_somata(drawings)
    return replace(sheet, drawings=drawings, trial=movie, path=imaging_path)


def _labelled_as_somata(drawings: tuple[Drawing, ...]) -> tuple[Drawing, ...]:
    """Programs written for GIAnT know a soma only by its label, and some want exactly "soma"."""
    somata = [each for each in drawings if each.role == "soma"]

    def labelled(drawing: Drawing) -> Drawing:
        if drawing.role != "soma" or role_of_label(drawing.label) == "soma":
            return drawing
        return replace(drawing, label="soma" if len(somata) == 1 else f"soma {drawing.label}")

    return tuple(map(labelled, drawings))


def _list(source: Path) -> list[Path]:
    if source.is_file():
        return [source]
    if not source.is_dir():
        raise GluflowError(f"The annotations {source} do not exist. Check the path.")
    found = [
        path
        for path in (*source.glob("*"), *source.glob("*/*"))
        if path.suffix.lower() in ENDINGS
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(source).parts)
        and not path.name.endswith("_ALIGNMENTDATA.h5")
        and path.is_file()
    ]
    if not found:
        raise GluflowError(f"{source} holds no ROI file. Those end in {', '.join(ENDINGS)}.")
    return sorted(found, key=lambda path: natural_key(str(path)))


def _read(path: Path, slap2: bool) -> list[Sheet]:
    """Each reader's library is loaded only for its own files."""
    extension = path.suffix.lower()
    if extension in (".roi", ".zip"):
        from gluflow.io.annotations.imagej import read_imagej

        return [read_imagej(path)]
    if extension in (".h5", ".hdf5"):
        from gluflow.io.annotations.giant import read_sheets

        return read_sheets(path, slap2=slap2)
    if extension == ".json":
        from gluflow.io.annotations.drawn import read_drawn

        return read_drawn(path)
    if extension in ENDINGS:
        from gluflow.io.annotations.label_images import read_label_image

        return [read_label_image(path)]
    raise GluflowError(f"{path} is not a known kind of ROI file. Those end in {', '.join(ENDINGS)}.")


def _check(sheet: Sheet) -> None:
    if len(sheet.drawings) > MAX_ROIS:
        raise GluflowError(f"{sheet.source} holds more than {MAX_ROIS:,} ROIs. Is it the right file?")
    for drawing in sheet.drawings:
        if not (np.abs(_numbers_of(drawing)) <= MAX_REACH_PX).all():
            raise GluflowError(
                f"ROI {drawing.label!r} in {sheet.source} has impossible coordinates (the limit is 8,192)."
            )


def _numbers_of(drawing: Drawing) -> np.ndarray:
    geometry = drawing.geometry
    if isinstance(geometry, Outline):
        return np.vstack([np.zeros((0, 2)), *geometry.rings])
    if isinstance(geometry, Ellipse):
        return np.array([*geometry.center_px, *geometry.semi_axes_px, geometry.angle_deg])
    return geometry.vertices_px if isinstance(geometry, Marks) else np.zeros(0)
