"""Time profiles, areas, distances and kymographs. Traces are (frames, ROIs)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gluflow.assays.astrocyte.detection import at_half_height
from gluflow.assays.astrocyte.field import Field
from gluflow.rois.labels import name_chosen
from gluflow.rois.means import mean_traces
from gluflow.traces.baselines import delta_f_over_f, exponential_baseline, fit_each, line_baseline, noise_sds
from gluflow.traces.resting import Fit, resting_baseline
from gluflow.values.roi import Roi

MAX_AREA_BIAS = 0.1
_FITS: dict[str, Fit] = {
    "constant": lambda y, use: np.full(len(y), y[use].mean() if use.any() else np.nan),
    "linear": line_baseline,
    "exponential": exponential_baseline,
}
FLAGS = {
    "missing pixels": "some pixels leave the field of view, and those frames are empty",
    "baseline at or below zero": "the baseline is at or below zero without the background, so there is "
    "no dF/F. Draw a darker background, or set astrocyte.background to the detector's offset",
    "baseline within noise of zero": "the baseline is barely above the background, so the scale of dF/F is "
    "unreliable. Use the intensity, or set astrocyte.background to the detector's offset",
}


class Profiles(NamedTuple):
    """All but `raw` are without the background. Kymographs show `shown`; `flags` are keys of FLAGS."""

    raw: np.ndarray
    intensity: np.ndarray
    f0: np.ndarray
    dff: np.ndarray
    shown: np.ndarray
    flags: np.ndarray


def measure_profiles(field: Field, rois: Sequence[Roi]) -> Profiles:
    """Every ROI's mean, and its dF/F against its own resting level."""
    raw = mean_traces(field.raw, [roi.pixels for roi in rois])
    intensity = raw - field.background[:, None]
    fit = _FITS[field.settings.baseline]
    f0 = fit_each(intensity, lambda trace: resting_baseline(trace, fit))
    dff, unusable = delta_f_over_f(intensity, f0)
    missing = np.array([not field.seen[roi.pixels.indices].all() for roi in rois], bool)
    flags = np.select([missing, unusable, f0.min(axis=0) < noise_sds(intensity)], list(FLAGS), "")
    # A wave is expected to be dark at rest. Its flag in the table will do.
    told = np.array([roi.kind != "expanding" for roi in rois], bool) | missing
    for flag, meaning in FLAGS.items():
        if (flagged := told & (flags == flag)).any():
            field.findings.append(f"{name_chosen(rois, flagged)}: {meaning}.")
    if field.settings.baseline == "constant" and abs(drift := _drift(dff[:, flags == ""])) > 0.1:
        field.findings.append(
            f"Resting dF/F drifts by {drift:+.2f} through the movie. Set astrocyte.baseline to exponential."
        )
    shown = intensity if field.settings.kymograph_value == "mean" else _maxima(field, rois)
    return Profiles(raw, intensity, f0, dff, shown[: field.settings.kymograph_frames], flags)


def _drift(dff: np.ndarray) -> float:
    """The typical ROI's change from the first to the last fifth of the movie, in its quieter frames."""
    dff = dff[np.isfinite(dff).all(axis=1)]
    if len(dff) < 20 or not dff.size:
        return 0
    first, last = np.quantile([dff[: len(dff) // 5], dff[-(len(dff) // 5) :]], 0.25, axis=1)
    return float(np.median(last - first))


def _maxima(field: Field, rois: Sequence[Roi]) -> np.ndarray:
    maxima, indices = np.empty((field.raw.shape[0], len(rois))), [roi.pixels.indices for roi in rois]
    for start, frames in field.raw.chunks():
        for column, (y, x) in enumerate(indices):
            maxima[start : start + len(frames), column] = frames[:, 0, y, x].max(axis=1)
    return maxima - field.background[:, None]


def roi_table(
    field: Field, rois: Sequence[Roi], reference: Roi | None, profiles: Profiles
) -> dict[str, list]:
    """One row an ROI. `y` and `x` are its centroid in pixels."""
    size_um = field.pixel_size_um
    centroids = np.array([roi.centroid_px for roi in rois]).reshape(-1, 2)
    offsets = centroids - (reference.centroid_px if reference else np.nan)
    return {
        "label": [roi.label for roi in rois],
        "kind": [roi.kind for roi in rois],
        "area_um2": [roi.pixels.count * size_um**2 for roi in rois],
        "distance_um": (np.hypot(*offsets.T) * size_um).tolist(),
        "y": centroids[:, 0].tolist(),
        "x": centroids[:, 1].tolist(),
        "area_px": [roi.pixels.count for roi in rois],
        "half_height_area_um2": (_half_height_px(field, rois, profiles.raw) * size_um**2).tolist(),
        "reference": [reference.label if reference else ""] * len(rois),
        "f0": profiles.f0.mean(axis=0).tolist(),
        "peak_dff": np.fmax.reduce(profiles.dff, axis=0).tolist(),
        "flag": profiles.flags.tolist(),
    }


def _half_height_px(field: Field, rois: Sequence[Roi], traces: np.ndarray) -> np.ndarray:
    """The areas of somata and microdomains that the shared threshold does not bias, and a word if it does."""
    chosen = [n for n, roi in enumerate(rois) if roi.kind in ("soma", "microdomain")]
    found = [rois[n].pixels for n in chosen]
    is_done = field.settings.outlines == "half_height"
    redrawn = found if is_done else at_half_height(field.raw, found, traces[:, chosen], field.seen)
    areas = np.full(len(rois), np.nan)
    areas[chosen] = [each.count for each in redrawn]
    if chosen and abs(bias := np.median([each.count for each in found] / areas[chosen]) - 1) > MAX_AREA_BIAS:
        field.findings.append(
            f"The typical ROI's area differs by {bias:+.0%} from that at half its own height. "
            "To compare sizes, use half_height_area_um2, or set astrocyte.outlines to half_height."
        )
    return areas


def kymograph_rows(table: dict[str, list]) -> dict[str, list[int]]:
    """Each kymograph's ROIs from the top: by distance, by y and then x, and the segments as listed."""
    apart = ("territory", "reference", "rectangle", "sub_roi")
    rows = [n for n, kind in enumerate(table["kind"]) if kind not in apart]
    orders = {
        "distance": sorted((n for n in rows if table["reference"][n]), key=table["distance_um"].__getitem__),
        "xy": sorted(rows, key=lambda n: (table["y"][n], table["x"][n])),
        "segments": [n for n, kind in enumerate(table["kind"]) if kind == "rectangle"],
        "sub_rois": [n for n, kind in enumerate(table["kind"]) if kind == "sub_roi"],
    }
    return {name: order for name, order in orders.items() if order}
