"""Users' ROIs in the assays whose movies each show a field of their own."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.config.root import Settings
from gluflow.io.annotations import annotation_files, read_annotations
from gluflow.io.annotations.names import is_generic, movie_in
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Registration
from gluflow.rois.masks import Canvas, Placed, combine, find_surface, place
from gluflow.rois.roi import Role, Sheet
from gluflow.steps.canvases import raw_canvas, registered_canvas
from gluflow.steps.roi_files import read_search_mask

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
    folder = Path(settings.annotations or "").expanduser().absolute()
    is_folder = bool(settings.annotations) and folder.is_dir()
    owners = {file: _find_owners(file, names, by_name=is_folder) for file in files}
    read_search_mask(settings)
    left_out, warnings = _check_unnamed(owners, folder) if is_folder else ([], [])
    owners = {file: found for file, found in owners.items() if file not in left_out}
    warnings += [
        f"{file} has ROIs for {name!r}, which is not in this run."
        for file, found in owners.items()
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


def _check_unnamed(owners: dict[Path, set[str]], folder: Path) -> tuple[list[Path], list[str]]:
    """Of the files named after no movie, return those to leave out, and warnings."""
    unnamed = [file for file, found in owners.items() if found == {""} and not _is_for_all(file, folder)]
    if any("" not in found for found in owners.values()):
        return unnamed, [
            f"{file} is named after no movie, unlike the files beside it, and is left out."
            for file in unnamed
        ]
    # Loose .roi files are single ROIs. Several whole sets were more likely drawn on different movies.
    sets = sorted({file.relative_to(folder).parts[0] for file in unnamed})
    sets = [name for name in sets if not name.lower().endswith(".roi")]
    if len(sets) < 2:
        return [], []
    return [], [
        f"No ROI set in {folder} is named after a movie, so all {len(sets)} ({', '.join(sets[:3])}) are "
        "measured in every movie. If each belongs to one, put that movie's whole name in its own."
    ]


def _is_for_all(file: Path, folder: Path) -> bool:
    inside = file.relative_to(folder)
    return file.suffix.lower() == ".json" or all(map(is_generic, (*inside.parts[:-1], file.stem)))
