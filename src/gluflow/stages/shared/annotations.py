"""Import users' ROIs onto each imaging path's common canvas, as `annotations/annotations.h5`."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.annotations import annotation_files, read_annotations
from gluflow.formats.giant.annotations import PathRois, read_sheets, read_warnings, write_annotations
from gluflow.formats.store import load_value
from gluflow.rois.masks import MASKING_ROLES, rasterize
from gluflow.rois.placement import Canvas, Placed, combine, find_surface, place
from gluflow.settings.root import Settings
from gluflow.stages import paths
from gluflow.stages.job import Job
from gluflow.stages.shared.canvases import is_slap2, registered_canvas
from gluflow.values.motion import Alignment, Failure, Registration
from gluflow.values.roi import Roi, Sheet
from gluflow.values.trial import Trial

ANNOTATIONS = "annotations/annotations.h5"

log = logging.getLogger(__name__)


def run(job: Job) -> None:
    """Place every path's ROIs. The file is written even if there are none."""
    # The other assays' movies have no common canvas: each job places its own ROIs.
    sheets = read_all(job.settings, job.trials) if job.settings.assay == "glutamate" else []
    entries, warnings = {}, []
    for number in sorted({trial.path for trial in job.trials}):
        own = [sheet for sheet in sheets if (sheet.path or 1) == number and sheet.drawings]
        entries[number], problems = _import_path(job, number, own)
        warnings += problems
    for warning in warnings:
        log.warning(warning)
    slap2, folder = any(map(is_slap2, job.trials)), job.results.absolute() / "motion_correction"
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


def read_all(settings: Settings, trials: Sequence[Trial]) -> list[Sheet]:
    """Read every annotation and check it against the trials. Planning calls this, to fail early."""
    sheets, names = _read_sheets(settings, trials), [trial.name for trial in trials]
    if settings.rois.trial and not any(settings.rois.trial in (trial.name, trial.id) for trial in trials):
        raise GluflowError(
            f"rois.trial is {settings.rois.trial!r}, but the trials are {', '.join(names[:10])}."
        )
    numbers = {trial.path for trial in trials}
    for sheet in sheets:
        if sheet.drawings and sheet.path is None and numbers != {1}:
            raise GluflowError(f"Which imaging path is {sheet.source} for? Put Path1 or Path2 in its name.")
        if sheet.drawings and (sheet.path or 1) not in numbers:
            raise GluflowError(
                f"{sheet.source} has ROIs for imaging path {sheet.path}, which was not recorded."
            )
    return sheets


def search_key(trials: Sequence[Trial], settings: Settings) -> str | None:
    """A digest of the ROIs that mask these trials' search, and of their placing; None if there are none."""
    facts = []
    for sheet in _read_sheets(settings, trials):
        if (sheet.path or 1) not in {trial.path for trial in trials}:
            continue
        backdrop = None if sheet.backdrop is None else sheet.backdrop.tobytes()
        where = (sheet.path, sheet.trial, sheet.shape, sheet.field_origin_px, sheet.registered, backdrop)
        for each in (each for each in sheet.drawings if each.role in MASKING_ROLES):
            pixels = rasterize(each.pixels or each.geometry)
            inside = (pixels.corner_px, pixels.patch.shape, np.packbits(pixels.patch).tobytes())
            facts.append(hashlib.sha256(repr((where, each.role == "search", inside)).encode()).hexdigest())
    placing = settings.rois.model_dump_json(exclude={"search_mask"})
    return hashlib.sha256(repr((sorted(facts), placing)).encode()).hexdigest() if facts else None


def read_search_mask(settings: Settings, *, slap2: bool = False) -> list[Sheet]:
    """Read `rois.search_mask`, whatever its ROIs are called."""
    sheets = [
        replace(sheet, drawings=tuple(replace(each, role="search") for each in sheet.drawings))
        for file in annotation_files(settings.rois.search_mask)
        for sheet in read_annotations(file, slap2=slap2)
    ]
    if settings.rois.search_mask and not any(sheet.drawings for sheet in sheets):
        raise GluflowError(f"The search mask {settings.rois.search_mask} is empty. Mark where to search.")
    return sheets


def usable_trials(job: Job, alignment: Alignment) -> list[Trial]:
    """The trials on a path's common canvas."""
    usable = {
        name for name, failure in zip(alignment.trial_ids, alignment.failures, strict=True) if not failure
    }
    return [trial for trial in job.trials if trial.id in usable]


def load_canvas(job: Job, trial: Trial, alignment: Alignment) -> Canvas:
    """The common canvas as a usable trial sees it."""
    registration = load_value(job.results / paths.REGISTRATION.format(trial=trial.id), Registration)
    assert not isinstance(registration, Failure)
    return registered_canvas(trial, job.settings, registration, alignment)


def _read_sheets(settings: Settings, trials: Sequence[Trial]) -> list[Sheet]:
    names, slap2 = [trial.name for trial in trials], any(map(is_slap2, trials))
    sheets = [
        sheet
        for file in annotation_files(settings.annotations)
        for sheet in read_annotations(file, slap2=slap2, movies=names)
    ]
    return sheets + read_search_mask(settings, slap2=slap2)


def _import_path(job: Job, number: int, sheets: list[Sheet]) -> tuple[PathRois, list[str]]:
    if not sheets:
        return PathRois(), []
    alignment = load_value(job.results / paths.ALIGNMENT.format(path=number), Alignment)
    if isinstance(alignment, Failure) or not (usable := usable_trials(job, alignment)):
        return PathRois(), [f"The ROIs of imaging path {number} are left out: it has no usable trial."]
    canvas_of = cache(lambda index: load_canvas(job, usable[index], alignment))
    parts = []
    for sheet in sheets:
        index, doubts = _choose_trial(sheet, usable, job.settings)
        canvas = canvas_of(index)
        surface = find_surface(sheet, canvas, job.settings.rois.drawn_on)
        parts += [Placed(warnings=doubts), place(sheet, surface, canvas.shape)]
    placed = combine(parts)
    wants_search = any(each.role == "search" for sheet in sheets for each in sheet.drawings)
    if wants_search and not placed.with_role("search"):
        raise GluflowError(f"The search mask covers no pixel. {' '.join(placed.warnings[:3])}")
    return PathRois(placed.rois, usable[0].name, canvas_of(0).field_origin_px), list(placed.warnings)


def _choose_trial(sheet: Sheet, usable: list[Trial], settings: Settings) -> tuple[int, tuple[str, ...]]:
    """The trial that a sheet was drawn on, and a warning if another has to stand in."""
    records_trial = sheet.field_origin_px is not None or sheet.registered
    wanted = (sheet.trial or settings.rois.trial) if records_trial else (settings.rois.trial or sheet.trial)
    for index, trial in enumerate(usable):
        if not wanted or wanted in (trial.name, trial.id):
            return index, ()
    if sheet.backdrop is not None:
        return 0, ()
    warning = (
        f"{sheet.source} was drawn on {wanted!r}, which is not a usable trial here. "
        f"It was placed as if drawn on {usable[0].name!r}: check it in annotate.html."
    )
    return 0, (warning,)
