"""Import users' ROIs onto each imaging path's common canvas, as `annotations/annotations.h5`."""

import logging
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.annotations.giant import PathRois, read_sheets, read_warnings, write_annotations
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Failure
from gluflow.rois.masks import Canvas, Placed, combine, find_surface, place
from gluflow.rois.roi import Roi, Sheet
from gluflow.steps.canvases import registered_canvas
from gluflow.steps.outcomes import load_alignment, load_registration, trials_by_path
from gluflow.steps.registered_files import FOLDER
from gluflow.steps.roi_files import read_all

ANNOTATIONS = "annotations/annotations.h5"

log = logging.getLogger(__name__)


def run(job: Job) -> None:
    """Place every path's ROIs. The file is written even if there are none."""
    # The other assays' movies have no common canvas: each job places its own ROIs.
    sheets = read_all(job.settings, job.trials) if job.settings.assay == "glutamate" else []
    entries, warnings = {}, []
    for number in trials_by_path(job):
        own = [sheet for sheet in sheets if (sheet.path or 1) == number and sheet.drawings]
        entries[number], problems = _import_path(job, number, own)
        warnings += problems
    for warning in warnings:
        log.warning(warning)
    slap2, folder = job.trials[0].is_slap2, job.results.absolute() / FOLDER
    write_annotations(job.results / ANNOTATIONS, entries, slap2=slap2, folder=folder, warnings=warnings)


def load_rois(results: Path, path: int = 1) -> list[Roi]:
    """An imaging path's ROIs on its common canvas; none without annotations."""
    file = results / ANNOTATIONS
    return [
        Roi(each.label, each.role, each.kind, each.geometry, each.pixels, sheet.shape)
        for sheet in (read_sheets(file) if file.exists() else [])
        for each in sheet.drawings
        if sheet.path == path and sheet.shape and each.pixels
    ]


def load_warnings(results: Path) -> list[str]:
    """What the import left out or had to assume, in whole sentences."""
    return read_warnings(results / ANNOTATIONS) if (results / ANNOTATIONS).exists() else []


def measured(rois: Sequence[Roi]) -> list[Roi]:
    """The ROIs that get traces: all but the search mask."""
    return [roi for roi in rois if roi.role != "search"]


def usable_trials(job: Job, alignment: Alignment) -> list[Trial]:
    """The trials on a path's common canvas."""
    usable = {
        name for name, failure in zip(alignment.trial_ids, alignment.failures, strict=True) if not failure
    }
    return [trial for trial in job.trials if trial.id in usable]


def load_canvas(job: Job, trial: Trial, alignment: Alignment) -> Canvas:
    """The common canvas as a usable trial sees it."""
    registration = load_registration(job.results, trial)
    assert not isinstance(registration, Failure)
    return registered_canvas(trial, job.settings, registration, alignment)


def _import_path(job: Job, number: int, sheets: list[Sheet]) -> tuple[PathRois, list[str]]:
    if not sheets:
        return PathRois(), []
    alignment = load_alignment(job.results, number)
    if isinstance(alignment, Failure) or not (usable := usable_trials(job, alignment)):
        return PathRois(), [f"The ROIs of imaging path {number} are left out: it has no usable trial."]
    canvas_of = cache(lambda index: load_canvas(job, usable[index], alignment))
    first, parts = trials_by_path(job)[number][0], []
    for sheet in sheets:
        wanted = _drawn_on(sheet, job.settings) or first.name
        index = next((index for index, trial in enumerate(usable) if wanted in (trial.name, trial.id)), None)
        canvas = canvas_of(index or 0)
        surface = find_surface(sheet, canvas, job.settings.rois.drawn_on)
        if index is None and surface.name not in ("summary", "matched"):  # those need no trial
            parts.append(Placed(warnings=(_stand_in_warning(sheet, wanted, usable[0]),)))
        parts.append(place(sheet, surface, canvas.shape))
    placed = combine(parts)
    wants_search = any(each.role == "search" for sheet in sheets for each in sheet.drawings)
    if wants_search and not placed.with_role("search"):
        raise GluflowError(f"The search mask covers no pixel. {' '.join(placed.warnings[:3])}")
    return PathRois(placed.rois, usable[0].name, canvas_of(0).field_origin_px), list(placed.warnings)


def _drawn_on(sheet: Sheet, settings: Settings) -> str | None:
    """The trial that a sheet was drawn on, if its file or the settings say."""
    records_trial = sheet.field_origin_px is not None or sheet.registered
    return (sheet.trial or settings.rois.trial) if records_trial else (settings.rois.trial or sheet.trial)


def _stand_in_warning(sheet: Sheet, wanted: str, stand_in: Trial) -> str:
    return (
        f"{sheet.source} counts as drawn on {wanted!r}, which is not a usable trial here. It was placed as "
        f"if drawn on {stand_in.name!r}: check it in annotate.html, and name the right trial in rois.trial."
    )
