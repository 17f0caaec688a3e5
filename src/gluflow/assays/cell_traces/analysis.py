"""One edited movie, from its summary images to its cells' traces."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gluflow.assays.cell_traces.cells import edit_cells, segment_cells
from gluflow.assays.cell_traces.signals import Normalised, best_lags, correlate, normalise
from gluflow.errors import TrialError
from gluflow.rois.labels import name_some, with_distinct_labels
from gluflow.rois.masks import union
from gluflow.rois.means import mean_traces, project
from gluflow.rois.median import median_image
from gluflow.settings.cell_traces import CellTracesSettings
from gluflow.traces.baselines import noise_sd
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels, Roi

FIRST_FRAMES = 5


@dataclass(frozen=True)
class Cells:
    """What a movie shows. `images` are NaN where any frame lacks the pixel; `limits` are cMin, cMax."""

    images: dict[str, np.ndarray]
    limits: tuple[float, float]
    background: float
    rois: list[Roi]
    stimulus: list[Roi]
    traces: np.ndarray  # (frames, ROIs), raw
    field_trace: np.ndarray
    normalised: Normalised
    findings: list[str]


def analyse(
    movie: Movie, drawn: Sequence[Roi], settings: CellTracesSettings, frame: int | None = None
) -> Cells:
    """Segment, unless plain ROIs are drawn, and measure. `frame`, from 0, replaces the image to segment."""
    projections = project(movie)
    seen, shape = projections.count == movie.shape[0], movie.shape[2:]
    if not seen.any():
        raise TrialError("no pixel holds a number in every frame")
    images = {"mean": projections.mean, "median": median_image(movie, projections), "sd": projections.sd}
    if frame is not None:
        images["frame"] = movie.read(frame, frame + 1)[0, 0].astype(float)
    images = {name: np.where(seen, image, np.nan) for name, image in images.items()}
    found = np.zeros(shape, bool)
    if not any(roi.role in ("roi", "soma") for roi in drawn):
        found = segment_cells(images.get("frame", images[settings.image]), settings)
        if search := [roi for roi in drawn if roi.role == "search"]:
            found &= union(search, shape)
    rois, scraps = edit_cells(found, drawn, settings.min_size_px)
    rois = with_distinct_labels(rois)
    c_min, c_max = np.quantile(
        movie.read(0, min(FIRST_FRAMES, movie.shape[0]))[:, 0, seen].astype(float), [0.5, 0.99]
    )
    background = _background(images["mean"], drawn, settings, c_min)
    traces = mean_traces(movie, [Pixels.from_mask(seen), *(roi.pixels for roi in rois)])
    normalised = normalise(traces[:, 1:], background)
    findings = _findings(rois, traces[:, 1:], normalised, scraps)
    stimulus = [roi for roi in drawn if roi.role == "stimulus"]
    return Cells(
        images, (c_min, c_max), background, rois, stimulus, traces[:, 1:], traces[:, 0], normalised, findings
    )


def _background(
    mean_image: np.ndarray, drawn: Sequence[Roi], settings: CellTracesSettings, c_min: float
) -> float:
    if settings.background is not None:
        return settings.background
    values = mean_image[
        union((roi for roi in drawn if roi.role == "background"), (mean_image.shape[0], mean_image.shape[1]))
    ]
    values = values[np.isfinite(values)]
    return float(np.quantile(values, 0.98, method="hazen") if values.size else c_min)


def unusable_baselines(normalised: Normalised) -> list[str]:
    """For each ROI, the baselines that give it no dF/F0."""
    lacking = np.array([np.isnan(dff).all(axis=0) for dff in normalised.dff.values()])
    return [" ".join(np.array(list(normalised.dff))[own]) for own in lacking.T]


def _findings(rois: list[Roi], traces: np.ndarray, normalised: Normalised, scraps: int) -> list[str]:
    missing = np.isnan(traces).any(axis=0)
    unusable = unusable_baselines(normalised)
    kinds = ", ".join(dict.fromkeys(" ".join(unusable).split()))
    strips = np.array(
        [len(roi.pixels.patch) > max(0.9 * roi.shape[0], 4 * roi.pixels.patch.shape[1]) for roi in rois], bool
    )
    rate, resting = normalised.rate, normalised.resting_rate
    rest = normalised.fits["resting"]
    faint = (rest.min(axis=0) > 0) & (rest.min(axis=0) < list(map(noise_sd, traces.T)))
    sunk = (normalised.fits["adapted"][0] > 0) & (
        (normalised.fits["adapted"] < 0.9 * rest).mean(axis=0) > 0.5
    )
    checks = {
        "No ROI was found. Try cell_traces.image: sd, a lower min_size_px or limits, or draw ROIs.": not rois,
        f"The edits left {scraps} piece(s) under cell_traces.min_size_px, which were dropped.": scraps,
        f"ROI {name_some(rois, missing)}: some pixels leave the field of view, and "
        "those frames are NaN.": missing.any(),
        f"ROI {name_some(rois, np.array(unusable) != '')}: a baseline ({kinds}) is at or below zero, so that "
        "dF/F0 is NaN. Check the background, or set cell_traces.background to the detector's offset.": kinds,
        f"ROI {name_some(rois, strips)}: as tall as the image, like the beam's flyback. If so, set "
        "cell_traces.crop_left_px or crop_right_px.": strips.any(),
        f"ROI {name_some(rois, sunk)}: the adapted baseline, which follows the lowest "
        "sample, lies over 10% below the resting level and inflates dF/F0. "
        "Prefer the resting baseline.": sunk.any(),
        f"ROI {name_some(rois, faint)}: the baseline is barely above the background, so the scale of dF/F0 "
        "is unreliable. Use the background baseline.": faint.any(),
        "Activity distorts the bleaching rate: it differs by over 10% from that of the resting frames. "
        "Prefer the resting rate and baseline.": abs(rate - resting)
        > max(0.1 * abs(resting), 0.02 / len(traces)),
    }
    return [message for message, applies in checks.items() if applies]


def roi_table(cells: Cells, size_um: float, left_px: int) -> dict[str, list]:
    """One row an ROI, in the order of the traces' columns. `x` counts the cropped columns too."""
    centroids = np.array([roi.centroid_px for roi in cells.rois]).reshape(-1, 2)
    distances = [np.hypot(*(centroids - site.centroid_px).T) for site in cells.stimulus]
    distance_px = np.min(distances, axis=0) if distances else np.full(len(centroids), np.nan)
    return {
        "label": [roi.label for roi in cells.rois],
        "column": list(range(1, len(centroids) + 1)),
        "area_px": [roi.pixels.count for roi in cells.rois],
        "area_um2": [roi.pixels.count * size_um**2 for roi in cells.rois],
        "y": centroids[:, 0].tolist(),
        "x": (centroids[:, 1] + left_px).tolist(),
        "distance_px": distance_px.tolist(),
        "distance_um": (distance_px * size_um).tolist(),
        "first_f": cells.traces[0].tolist(),
        "last_f": cells.traces[-1].tolist(),
        "baselines_not_positive": unusable_baselines(cells.normalised),
    }


def correlations(cells: Cells, settings: CellTracesSettings) -> dict[str, np.ndarray]:
    """(source, target) matrices of the chosen dF/F0, by the name of their column in the table."""
    dff, lag, matrices = cells.normalised.dff[settings.baseline], settings.lag_frames, {}
    for name, shift in (("minus_lag", -lag), ("no_lag", 0), ("plus_lag", lag)):
        matrices[f"sum_{name}"], matrices[f"r_{name}"] = correlate(dff, shift)
    matrices["best_lag_frames"], matrices["best_r"] = best_lags(
        dff, min(settings.max_lag_frames, len(dff) // 4)
    )
    return matrices
