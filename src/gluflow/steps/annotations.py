"""Import users' ROIs onto each imaging path's common canvas, as `annotations/annotations.h5`."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.annotations.giant import PathRois, read_sheets, write_annotations
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Failure
from gluflow.rois.masks import Canvas, Placed, combine, find_surface, place
from gluflow.rois.roi import Drawing, Ellipse, Marks, Roi, Sheet
from gluflow.steps.canvases import registered_canvas
from gluflow.steps.outcomes import FOLDER, load_alignment, load_registration, trials_by_path
from gluflow.steps.planned_rois import Plans, has_planned_rois, planned_rois, read_plans
from gluflow.steps.roi_files import read_all

# A point is measured in a disc about as large as a spine or bouton.
POINT_RADIUS_UM = 0.6
MIN_POINT_RADIUS_PX = 1.5
POINT_RADIUS_PX = 3.0  # where the pixel size is unknown

log = logging.getLogger(__name__)


def import_annotations(job: Job) -> None:
    """Place every imaging path's ROIs. The file is written even if there are none."""
    sheets = read_all(job.settings, job.trials)
    plans = read_plans(job.trials)
    entries, warnings = {}, []
    for number, trials in trials_by_path(job).items():
        own = replace(job, trials=tuple(trials))
        drawn, problems = place_rois(own, sheets)
        entries[number] = _with_planned_rois(own, drawn, plans) if has_planned_rois(trials) else drawn
        warnings += problems
    for warning in warnings:
        log.warning(warning)
    slap2, folder = job.trials[0].is_slap2, job.results.absolute() / FOLDER
    write_annotations(job.outputs["annotations"], entries, slap2=slap2, folder=folder, warnings=warnings)


def _with_planned_rois(job: Job, drawn: PathRois, plans: Plans) -> PathRois:
    """Add the scan plan's ROIs, but for those that came back in a file saved from annotate.html."""
    alignment = load_alignment(job)
    if isinstance(alignment, Failure) or not (usable := usable_trials(job, alignment)):
        return drawn
    canvas = load_canvas(job, usable[0], alignment)
    taken = {roi.label for roi in drawn.rois}
    planned = [roi for roi in planned_rois(usable[0], canvas, plans) if roi.label not in taken]
    return PathRois([*drawn.rois, *planned], usable[0].name, canvas.field_origin_px)


def load_rois(file: Path, path: int = 1) -> list[Roi]:
    """Read an imaging path's ROIs, on its common canvas, from our annotations.h5."""
    return [
        Roi(each.label, each.role, each.kind, each.geometry, each.pixels, sheet.shape)
        for sheet in read_sheets(file, only=path)
        for each in sheet.drawings
        if sheet.shape and each.pixels
    ]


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
    registration = load_registration(job, trial)
    assert not isinstance(registration, Failure)
    return registered_canvas(trial, job.settings, registration, alignment)


def place_rois(job: Job, sheets: Sequence[Sheet]) -> tuple[PathRois, list[str]]:
    """Place the sheets of the job's imaging path on its common canvas. Return the ROIs, and any warnings."""
    sheets = [sheet for sheet in sheets if (sheet.path or 1) == job.path and sheet.drawings]
    if not sheets:
        return PathRois(), []
    alignment = load_alignment(job)
    if isinstance(alignment, Failure) or not (usable := usable_trials(job, alignment)):
        return PathRois(), [f"The ROIs of imaging path {job.path} are left out: it has no usable trial."]
    canvas_of = cache(lambda index: load_canvas(job, usable[index], alignment))
    first, parts = job.trials[0], []
    for sheet in sheets:
        wanted = _drawn_on(sheet, job.settings) or first.name
        index = next((index for index, trial in enumerate(usable) if wanted in (trial.name, trial.id)), None)
        canvas = canvas_of(index or 0)
        surface = find_surface(sheet, canvas, job.settings.rois.drawn_on)
        if index is None and surface.name not in ("summary", "matched"):  # those need no trial
            parts.append(Placed(warnings=(_stand_in_warning(sheet, wanted, usable[0]),)))
        parts.append(place(_points_as_discs(sheet, first.pixel_size_um), surface, canvas.shape))
    placed = combine(parts)
    wants_search = any(each.role == "search" for sheet in sheets for each in sheet.drawings)
    if wants_search and not placed.with_role("search"):
        raise GluflowError(f"The search mask covers no pixel. {' '.join(placed.warnings[:3])}")
    return PathRois(placed.rois, usable[0].name, canvas_of(0).field_origin_px), list(placed.warnings)


def _points_as_discs(sheet: Sheet, pixel_size_um: float | None) -> Sheet:
    """Let each point stand for a synapse. The points of one selection are numbered."""
    radius_px = (
        max(POINT_RADIUS_UM / pixel_size_um, MIN_POINT_RADIUS_PX) if pixel_size_um else POINT_RADIUS_PX
    )
    drawings = []
    for drawing in sheet.drawings:
        marks = drawing.geometry
        if drawing.role != "roi" or not isinstance(marks, Marks) or marks.joined:
            drawings.append(drawing)
            continue
        for number, centre_px in enumerate(marks.vertices_px, 1):
            label = f"{drawing.label} {number}" if len(marks.vertices_px) > 1 else drawing.label
            drawings.append(Drawing(label, "roi", "circle", Ellipse(centre_px, (radius_px, radius_px))))
    return replace(sheet, drawings=tuple(drawings))


def _drawn_on(sheet: Sheet, settings: Settings) -> str | None:
    """The trial that a sheet was drawn on, if its file or the settings say."""
    records_trial = sheet.field_origin_px is not None or sheet.registered
    return (sheet.trial or settings.rois.trial) if records_trial else (settings.rois.trial or sheet.trial)


def _stand_in_warning(sheet: Sheet, wanted: str, stand_in: Trial) -> str:
    return (
        f"{sheet.source} counts as drawn on {wanted!r}, which is not a usable trial here. It was placed as "
        f"if drawn on {stand_in.name!r}: check it in annotate.html, and name the right trial in rois.trial."
    )
