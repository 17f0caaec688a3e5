"""The integration ROIs of a SLAP2 scan plan, which get traces as drawn ROIs do."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gluflow.pipeline.trial import Trial
from gluflow.rois.masks import Canvas
from gluflow.rois.roi import Pixels, Roi
from gluflow.steps.slap2_frames import open_former

Plans = dict[Path, list[tuple[float, np.ndarray]]]  # what `read_rois` returns, by `.meta` file


def has_planned_rois(trials: Sequence[Trial]) -> bool:
    """Whether any of the trials is a band scan."""
    return any("guides" in trial.details for trial in trials)


def read_plans(trials: Sequence[Trial]) -> Plans:
    """Read the ROIs of the band scans' plans, once for all their planes."""
    if not has_planned_rois(trials):
        return {}
    from gluflow.io.slap2.meta import read_rois

    return {meta: read_rois(meta) for meta in {_meta(trial) for trial in trials if "guides" in trial.details}}


def _meta(trial: Trial) -> Path:
    return next(Path(file) for file in trial.files if file.lower().endswith(".meta"))


def planned_rois(trial: Trial, canvas: Canvas, plans: Plans) -> list[Roi]:
    """Return the ROIs of the trial's plane, where the tissue usually lay. Labels count through the plan."""
    superpixels = open_former(trial).superpixels
    corner_px = np.rint(canvas.field_origin_px).astype(int)
    rois = []
    for number, (depth, points_px) in enumerate(plans[_meta(trial)], 1):
        if not np.isclose(depth, trial.details["depth"]):
            continue
        is_sampled = np.isin(points_px @ [superpixels.field_shape[1], 1], superpixels.pixels)
        if is_sampled.any():
            points_px = points_px[is_sampled] + corner_px
            first_px = points_px.min(axis=0)
            patch = np.zeros(np.ptp(points_px, axis=0) + 1, bool)
            patch[*(points_px - first_px).T] = True
            pixels = Pixels(patch, (int(first_px[0]), int(first_px[1])))
            rois.append(Roi(f"ROI {number}", "roi", "mask", pixels, pixels, canvas.shape))
    return rois
