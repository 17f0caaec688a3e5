"""One edited movie, from its summary images to its cells' traces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gluflow.assays.cell_traces.cells import edit_cells, segment_cells
from gluflow.assays.cell_traces.signals import Normalised, best_lags, biased_baselines, correlate, normalise
from gluflow.errors import TrialError
from gluflow.rois.labels import name_chosen, name_some, with_distinct_labels
from gluflow.rois.masks import searchable, union
from gluflow.rois.means import mean_traces, project
from gluflow.rois.median import median_image
from gluflow.settings.cell_traces import CellTracesSettings
from gluflow.traces.baselines import noise_sds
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
    images = _summary_images(movie, frame)
    seen = np.isfinite(images["mean"])
    found, notes = _segmented(images, drawn, settings)
    rois, scraps = edit_cells(found, drawn, settings.min_size_px)
    rois = with_distinct_labels(rois)
    first = movie.read(0, min(FIRST_FRAMES, movie.shape[0]))[:, 0, seen]
    limits = tuple(np.quantile(first.astype(float), [0.5, 0.99]))
    background, doubts = _background(images["mean"], drawn, settings.background, limits[0])
    means = mean_traces(movie, [Pixels.from_mask(seen), *(roi.pixels for roi in rois)])
    traces, stimulus = means[:, 1:], [roi for roi in drawn if roi.role == "stimulus"]
    normalised = normalise(traces, background, at_rest=settings.fit_at_rest)
    findings = [
        *notes,
        *doubts,
        *_roi_findings(rois, traces, scraps),
        *_baseline_findings(rois, traces, normalised),
    ]
    return Cells(images, limits, background, rois, stimulus, traces, means[:, 0], normalised, findings)


def _summary_images(movie: Movie, frame: int | None) -> dict[str, np.ndarray]:
    projections = project(movie)
    if not (seen := projections.n_frames == movie.shape[0]).any():
        raise TrialError("no pixel holds a number in every frame")
    images = {"mean": projections.mean, "median": median_image(movie, projections), "sd": projections.sd}
    if frame is not None:
        images["frame"] = movie.read(frame, frame + 1)[0, 0].astype(float)
    return {name: np.where(seen, image, np.nan) for name, image in images.items()}


def _segmented(
    images: dict[str, np.ndarray], drawn: Sequence[Roi], settings: CellTracesSettings
) -> tuple[np.ndarray, list[str]]:
    """The cells' mask, and a note if it is not of the usual image."""
    shape, name = images["mean"].shape, "frame" if "frame" in images else settings.image
    if any(roi.role in ("roi", "soma") for roi in drawn):
        return np.zeros(shape, bool), []
    allowed = searchable([roi for roi in drawn if roi.role == "search"], shape)
    found = segment_cells(images.get(name, images["mean"]), settings) & allowed
    if found.any() or name != "auto" or settings.limits:
        return found, []
    found = segment_cells(images["sd"], settings) & allowed
    return found, ["The mean image shows no cell, so the SD image was segmented."] if found.any() else []


def _background(
    mean_image: np.ndarray, drawn: Sequence[Roi], given: float | None, c_min: float
) -> tuple[float, list[str]]:
    """The background, and a note if a drawn one cannot be used."""
    if given is not None:
        return given, []
    region = union((roi for roi in drawn if roi.role == "background"), mean_image.shape)
    values = mean_image[region & np.isfinite(mean_image)]
    if values.size:
        return float(np.quantile(values, 0.98, method="hazen")), []
    note = "The drawn background leaves the field of view, so the median of the first frames is used."
    return float(c_min), [note] if region.any() else []


def unusable_baselines(normalised: Normalised) -> list[str]:
    """For each ROI, the baselines that give it no dF/F0."""
    lacking = np.array([np.isnan(dff).all(axis=0) for dff in normalised.dff.values()])
    return [" ".join(np.array(list(normalised.dff))[own]) for own in lacking.T]


def _roi_findings(rois: list[Roi], traces: np.ndarray, scraps: int) -> Iterator[str]:
    if not rois:
        yield "No ROI was found. Try a lower cell_traces.min_size_px, give limits, or draw ROIs."
    if scraps:
        yield f"The edits left {scraps} piece(s) under cell_traces.min_size_px, which were dropped."
    if (missing := np.isnan(traces).any(axis=0)).any():
        names = name_chosen(rois, missing)
        yield f"ROI {names}: some pixels leave the field of view, and those frames are NaN."
    if strips := [roi.label for roi in rois if _is_strip(roi)]:
        yield (
            f"ROI {name_some(strips)}: as tall as the image, like the beam's flyback. If so, set "
            "cell_traces.crop_left_px or crop_right_px."
        )


def _is_strip(roi: Roi) -> bool:
    height, width = roi.pixels.patch.shape
    return height > max(4 * width, 0.9 * roi.shape[0])


def _baseline_findings(rois: list[Roi], traces: np.ndarray, normalised: Normalised) -> Iterator[str]:
    unusable = unusable_baselines(normalised)
    if kinds := ", ".join(dict.fromkeys(" ".join(unusable).split())):
        names = name_chosen(rois, np.array(unusable) != "")
        yield (
            f"ROI {names}: a baseline ({kinds}) is at or below zero, so that dF/F0 is NaN. "
            "Check the background, or set cell_traces.background to the detector's offset."
        )
    lowest = normalised.fits["resting"].min(axis=0)
    if (faint := (lowest > 0) & (lowest < noise_sds(traces))).any():
        yield (
            f"ROI {name_chosen(rois, faint)}: the baseline is barely above the background, so the scale of "
            "dF/F0 is unreliable. Use the background baseline."
        )
    if biases := ", ".join(f"{kind} {bias:+.0%}" for kind, bias in biased_baselines(normalised).items()):
        yield (
            f"Peak dF/F0 depends on the baseline: {biases} against the resting one. Look at the fits, "
            "and see cell_traces.fit_at_rest."
        )
    resting = normalised.resting_rate
    if abs(normalised.rate - resting) > max(0.1 * abs(resting), 0.02 / len(traces)):
        yield (
            "Activity distorts the bleaching rate: it differs by over 10% from that of the resting frames. "
            "Use the resting rate, or set cell_traces.fit_at_rest."
        )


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
