"""The ROI files that the settings name, read and checked. Planning uses this too, to fail early."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.annotations import annotation_files, read_annotations
from gluflow.io.annotations.names import is_named_after_dmd
from gluflow.pipeline.trial import Trial
from gluflow.rois.masks import MASKING_ROLES, rasterize
from gluflow.rois.roi import Sheet


def read_all(settings: Settings, trials: Sequence[Trial]) -> list[Sheet]:
    """Read every annotation and check it against the trials."""
    sheets, names = read_sheets(settings, trials), [trial.name for trial in trials]
    if settings.rois.trial and not any(settings.rois.trial in (trial.name, trial.id) for trial in trials):
        raise GluflowError(
            f"rois.trial is {settings.rois.trial!r}, but the trials are {', '.join(names[:10])}."
        )
    numbers = {trial.path for trial in trials}
    has_planes = trials[0].is_slap2 and "place" in trials[0].details
    for sheet in sheets:
        if sheet.drawings and sheet.path is None and numbers != {1}:
            raise GluflowError(
                f"Which imaging path is {sheet.source} for? Put it in the name, as in Path1 or Path2."
            )
        if sheet.drawings and has_planes and is_named_after_dmd(Path(sheet.source)):
            raise GluflowError(
                f"{sheet.source} is named after a DMD, but each plane is an imaging path of its own. "
                "Name the path, as in Path3. annotate.html shows their numbers."
            )
        if sheet.drawings and (sheet.path or 1) not in numbers:
            raise GluflowError(
                f"{sheet.source} has ROIs for imaging path {sheet.path}, which was not recorded."
            )
    return sheets


def search_key(trials: Sequence[Trial], settings: Settings) -> str | None:
    """A digest of the ROIs that mask these trials' search, and of their placing; None if there are none."""
    facts = []
    for sheet in read_sheets(settings, trials):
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


def read_sheets(settings: Settings, trials: Sequence[Trial]) -> list[Sheet]:
    """Read the annotations and the search mask, of every imaging path."""
    names, slap2 = [trial.name for trial in trials], trials[0].is_slap2
    sheets = [
        sheet
        for file in annotation_files(settings.annotations)
        for sheet in read_annotations(file, slap2=slap2, movies=names)
    ]
    sheets += read_search_mask(settings, slap2=slap2)
    if "place" in trials[0].details:
        return sheets
    # Without planes or fields there are two paths at most, so "path3" in a name means something else.
    return [replace(sheet, path=None) if (sheet.path or 1) > 2 else sheet for sheet in sheets]
