"""One movie's ROIs, and their time profiles, areas, distances and kymographs. Traces are (frames, ROIs)."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.astrocyte import detection, dynamics
from gluflow.assays.astrocyte.detection import (
    Field,
    area_limits_px,
    at_half_height,
    choose_threshold,
    find_roi,
    numbered,
)
from gluflow.assays.astrocyte.settings import AstrocyteSettings
from gluflow.errors import plain
from gluflow.rois.masks import searchable, union
from gluflow.rois.means import mean_traces, project
from gluflow.rois.roi import Pixels, Roi, name_chosen, with_distinct_labels
from gluflow.timecourses.baselines import (
    Fit,
    delta_f_over_f,
    exponential_baseline,
    fit_each,
    line_baseline,
    noise_sds,
    resting_baseline,
)

MIN_SEGMENT_UM2 = 1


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


# One movie's somata, microdomains, reference and segments.


def find_rois(field: Field) -> list[Roi]:
    """The drawn ROIs, then the detected somata and microdomains. `kind` says what each is."""
    settings, roles = field.settings, ("roi", "soma", "territory", "reference")
    drawn = [replace(roi, kind=_kind(roi, settings)) for roi in field.drawn if roi.role in roles]
    rois, has_own = with_distinct_labels(drawn), any(roi.kind in ("roi", "microdomain") for roi in drawn)
    if settings.detect is False or (settings.detect is None and has_own):
        return rois
    allowed = searchable([roi for roi in field.drawn if roi.role != "soma"], field.shape)
    territories = [roi.mask & allowed for roi in rois if roi.kind == "territory"] or [allowed]
    large, domains = _detect(field, territories, [roi for roi in rois if roi.kind == "soma"])
    passing = _are_passing(field, large)
    for found, prefix, kind in (
        (compress(large, ~passing), settings.soma_prefix, "soma"),
        (compress(large, passing), settings.expanding_prefix, "expanding"),
        (domains, settings.microdomain_prefix, "microdomain"),
    ):
        rois += numbered(found, prefix, kind, field.shape, [roi.label for roi in rois])
    return rois


def _detect(
    field: Field, territories: list[np.ndarray], given: list[Roi]
) -> tuple[list[Pixels], list[Pixels]]:
    """The particles of a soma's size, beside the `given` somata, and the microdomains."""
    settings = field.settings
    levels = (
        field.threshold("soma", settings.soma_threshold),
        field.threshold("microdomain", settings.microdomain_threshold),
    )
    large, domains = detection.detect(field.image, levels, territories, given, settings, field.pixel_size_um)
    if settings.microdomain_threshold is None and (large or given):
        domains = _look_lower(field, territories, given + numbered(large, "", "soma", field.shape), domains)
    if any(each.count > field.seen.sum() / 4 for each in large):
        field.findings.append(
            "A soma covers over a quarter of the image. If it should not, raise astrocyte.soma_threshold."
        )
    if settings.outlines == "half_height":
        large = _at_half_height(field, large, territories)
    if settings.outlines == "half_height" or field.thresholds["microdomain"].source == "without somata":
        domains = _at_half_height(field, domains, territories)  # ImageJ has no such particles to match
    return large, domains


def _at_half_height(field: Field, found: list[Pixels], territories: list[np.ndarray]) -> list[Pixels]:
    allowed = np.any(territories, axis=0) & field.seen
    return detection.at_half_height(field.raw, found, mean_traces(field.raw, found), allowed)


def _kind(roi: Roi, settings: AstrocyteSettings) -> str:
    if roi.role != "roi":
        return roi.role
    wave = rf"(ES|wave|{re.escape(settings.expanding_prefix)})([\W_]*\d*)"
    if re.fullmatch(wave, roi.label, re.IGNORECASE):
        return "expanding"
    return "microdomain" if roi.label.casefold().startswith(settings.microdomain_prefix.casefold()) else "roi"


def _are_passing(field: Field, large: list[Pixels]) -> np.ndarray:
    """Which large particles are waves: they are dark at rest, in a movie whose somata are not."""
    if len(large) < 2:
        return np.zeros(len(large), bool)
    rest, peak = np.nanquantile(mean_traces(field.raw, large) - field.background[:, None], [0.3, 1], axis=0)
    visible = rest > 0.1 * peak
    return ~visible & (rest < 0.1 * rest.max()) & visible.any()


def _look_lower(
    field: Field, territories: list[np.ndarray], somata: list[Roi], found: list[Pixels]
) -> list[Pixels]:
    """A bright soma lifts the Default threshold, which then shrinks or loses microdomains.

    Take that of the rest of the image if it parts them cleanly from their ground, and else suggest it.
    """
    outside = ~ndimage.binary_dilation(union(somata, field.shape), iterations=3)
    level = choose_threshold(np.where(outside, field.maximum, np.nan), field.stack.dtype).used
    _, lower = detection.detect(
        field.image, (np.inf, level), territories, somata, field.settings, field.pixel_size_um
    )
    gains = len(lower) >= len(found) and sum(p.count for p in lower) > 1.05 * sum(p.count for p in found)
    if taken := gains and detection.clears_the_ground(field.image[outside], level):
        field.thresholds["microdomain"] = replace(
            field.thresholds["microdomain"], used=level, source="without somata"
        )
    if len(lower) > 1.1 * len(found) + 1:
        outcome = "It was used." if taken else "If those are real, set astrocyte.microdomain_threshold to it."
        field.findings.append(
            f"Without the somata the Default threshold is {plain(level, 6)}, which gives {len(lower)} "
            f"microdomains instead of {len(found)}. {outcome}"
        )
    return lower if taken else found


def find_reference(field: Field, rois: Sequence[Roi]) -> Roi | None:
    """The ROI named in the settings, or else a drawn reference, a drawn soma or the brightest one."""
    if field.settings.reference:
        return find_roi(rois, field.settings.reference, "reference", field.name)
    labels, somata = {roi.label for roi in field.drawn}, [roi for roi in rois if roi.kind == "soma"]
    candidates = (
        [roi for roi in rois if roi.kind == "reference"][:1]
        or [roi for roi in somata if roi.label in labels]
        or somata
    )
    # A wave can be larger than a soma, but lasts too briefly to be brighter on average.
    return max(
        candidates, key=lambda roi: np.nan_to_num(field.mean_image[roi.pixels.indices]).mean(), default=None
    )


def find_segments(field: Field, rois: Sequence[Roi]) -> list[tuple[Roi, Roi]]:
    """Each rectangular segment and sub-ROI, with the ROI that it lies in."""
    settings, size_um = field.settings, field.pixel_size_um
    parents = [roi for roi in rois if roi.kind == "soma"]
    if settings.segment is not None:
        parents = [find_roi(rois, label, "segment", field.name) for label in dict.fromkeys(settings.segment)]
    if not parents:
        return []
    foreground = field.image >= field.threshold("rectangular segments", settings.soma_threshold)
    height_px = settings.segment_height_um / size_um
    least_px, _ = area_limits_px(MIN_SEGMENT_UM2, None, size_um)
    found = []
    for parent, own in zip(parents, _sub_rois(field, parents), strict=True):
        strips = dynamics.rectangular_segments(parent.pixels, foreground, height_px, least_px)
        found += [(roi, parent) for roi in numbered(strips, f"{parent.label}_Seg", "rectangle", field.shape)]
        found += [(roi, parent) for roi in numbered(own, f"{parent.label}_Sub", "sub_roi", field.shape)]
    return found


def _sub_rois(field: Field, parents: Sequence[Roi]) -> list[list[Pixels]]:
    settings, how, given = field.settings, field.settings.sub_roi_projection, field.settings.sub_roi_threshold
    if how == "sd" and field.raw.shape[0] >= dynamics.GROUP_FRAMES:
        groups = dynamics.grouped(field.stack, how)
        level = field.threshold("sub-ROIs", given, project(groups).maximum, groups.dtype)
    else:
        level = field.threshold("sub-ROIs", settings.soma_threshold if given is None else given)
    least_px = area_limits_px(settings.sub_roi_min_area_um2, None, field.pixel_size_um)[0]
    regions = [roi.pixels for roi in parents]
    return dynamics.sub_rois(field.stack, regions, how, level, least_px, settings.sub_roi_max_share)


# Time profiles, areas, distances and kymographs. Traces are (frames, ROIs).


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
