"""Users' ROIs in the assays whose movies each show a field of their own."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.formats.annotations import annotation_files, read_annotations
from gluflow.formats.annotations.names import is_generic, movie_in
from gluflow.rois.placement import Canvas, Placed, combine, find_surface, place
from gluflow.settings.root import Settings
from gluflow.stages.shared.canvases import raw_canvas, registered_canvas
from gluflow.stages.shared.roi_files import read_search_mask
from gluflow.values.motion import Registration
from gluflow.values.roi import Role, Sheet
from gluflow.values.trial import Trial

MARK_ROLES: tuple[Role, ...] = ("reference", "stimulus", "erase", "split")


def attach_annotations(settings: Settings, trials: Sequence[Trial]) -> tuple[list[Trial], list[str]]:
    """Read every ROI file while planning, and list each movie's in `details["annotations"]`.

    Returns the trials, and warnings of files that belong to no movie.
    """
    raw = {file for trial in trials for file in trial.files}
    files = [
        file.absolute() for file in annotation_files(settings.annotations) if str(file.absolute()) not in raw
    ]
    names = sorted({name for trial in trials for name in (trial.name, trial.id)})
    is_folder = bool(settings.annotations) and Path(settings.annotations or "").expanduser().is_dir()
    owners = {file: _find_owners(file, names, by_name=is_folder) for file in files}
    by_movie = is_folder and any("" not in found for found in owners.values())
    read_search_mask(settings)
    warnings = []
    for file, found in owners.items():
        if by_movie and found == {""} and not _is_for_all(file, Path(settings.annotations or "")):
            found.clear()
            warnings.append(f"{file} is named after no movie, unlike the files beside it, and is left out.")
        warnings += [
            f"{file} has ROIs for {name!r}, which is not in this run."
            for name in sorted(found - {"", *names})
        ]
    attached = []
    for trial in trials:
        own = [str(file) for file, found in owners.items() if found & {"", trial.name, trial.id}]
        attached.append(replace(trial, details=trial.details | {"annotations": own}) if files else trial)
    return attached, warnings


def movie_canvas(trial: Trial, settings: Settings, registration: Registration | None = None) -> Canvas:
    """The raw frame without flyback lines or, with `registration`, the trial's registered canvas."""
    return registered_canvas(trial, settings, registration) if registration else raw_canvas(trial, settings)


def rois_for_movie(trial: Trial, settings: Settings, registration: Registration | None = None) -> Placed:
    """Place the ROIs of one movie on its `movie_canvas`, with those that all movies share."""
    if settings.annotations and "annotations" not in trial.details:
        if Path(settings.annotations).expanduser().is_dir():
            raise ValueError("a folder's files are shared out by attach_annotations, while planning")
        (trial,), _ = attach_annotations(settings, [trial])
    sheets = [
        sheet
        for file in trial.details.get("annotations", ())
        for sheet in read_annotations(Path(file), movies=[trial.name, trial.id])
        if _is_for(sheet, trial)
    ]
    canvas = movie_canvas(trial, settings, registration)
    return combine(
        place(sheet, find_surface(sheet, canvas, settings.rois.drawn_on), canvas.shape, MARK_ROLES)
        for sheet in (*sheets, *read_search_mask(settings))
    )


def _is_for(sheet: Sheet, trial: Trial) -> bool:
    return bool(sheet.drawings) and (not sheet.own or sheet.trial in (trial.id, trial.name))


def _find_owners(file: Path, names: list[str], *, by_name: bool) -> set[str]:
    """The movies that a file has ROIs for; "" stands for all."""
    sheets = [sheet for sheet in read_annotations(file) if sheet.drawings]
    named = (movie_in(file.stem, names) or movie_in(file.parent.name, names)) if by_name else ""
    return {sheet.trial if sheet.own else named for sheet in sheets}


def _is_for_all(file: Path, folder: Path) -> bool:
    inside = file.relative_to(folder.expanduser().absolute())
    return file.suffix.lower() == ".json" or all(map(is_generic, (*inside.parts[:-1], file.stem)))
