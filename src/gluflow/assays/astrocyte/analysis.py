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
    lasting_rise,
    line_baseline,
    moving_mean,
    noise_sd,
    noise_sds,
    resting_baseline,
)

MIN_SEGMENT_UM2 = 1  # smaller pieces of a rectangular segment are dropped

# Empirical; tests/cells/test_astrocyte.py checks them on simulated astrocytes.
RESTING_QUANTILE = 0.3  # of a large particle's trace
MAX_WAVE_REST = 0.1  # a wave rests under this share of its own peak, and of the brightest soma's rest
SOMA_MARGIN_PX = 3  # left out with a soma, when the threshold is taken without the somata
MAX_AREA_BIAS = 0.1  # between the areas at the threshold and at half height, before a warning
MIN_ACTIVE_SD = 5  # of the noise, by which an active microdomain rises
MIN_ACTIVE_DFF = 0.1  # likewise; less is left by corrected motion
MIN_ACTIVE_FRAMES = 10  # a shorter movie cannot show that an ROI is never active
MAX_DRIFT_DFF = 0.1  # under a constant baseline, before a warning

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


# Somata, microdomains, the reference and segments.


def find_rois(field: Field) -> list[Roi]:
    """Collect a movie's drawn ROIs, and detect its somata, waves and microdomains.

    Parameters
    ----------
    field : Field
        Gains the thresholds that were used, and any warnings.

    Returns
    -------
    list of Roi
        The drawn ones first. `kind` says what each is.

    Notes
    -----
    By default nothing is detected if the user drew plain ROIs or microdomains. Detection cuts the maximum
    projection, so neighbours that touch there become one ROI even if they are active at different times.
    """
    settings = field.settings
    measured_roles = ("roi", "soma", "territory", "reference")
    drawn = [replace(roi, kind=_kind(roi, settings)) for roi in field.drawn if roi.role in measured_roles]
    rois = with_distinct_labels(drawn)
    has_plain_rois = any(roi.kind in ("roi", "microdomain") for roi in drawn)
    should_detect = not has_plain_rois if settings.detect is None else settings.detect
    if not should_detect:
        return rois

    allowed = searchable([roi for roi in field.drawn if roi.role != "soma"], field.shape)
    territories = [roi.mask & allowed for roi in rois if roi.kind == "territory"] or [allowed]
    drawn_somata = [roi for roi in rois if roi.kind == "soma"]
    large, domains = _detect(field, territories, drawn_somata)
    is_wave = _are_waves(field, large)
    for found, prefix, kind in (
        (compress(large, ~is_wave), settings.soma_prefix, "soma"),
        (compress(large, is_wave), settings.expanding_prefix, "expanding"),
        (domains, settings.microdomain_prefix, "microdomain"),
    ):
        rois += numbered(found, prefix, kind, field.shape, taken=[roi.label for roi in rois])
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
        somata = given + numbered(large, "", "soma", field.shape)
        domains = _retry_without_somata(field, territories, somata, domains)
    if settings.active_only:
        n_bright, domains = len(domains), _active(field, domains)
        if len(domains) < n_bright:
            field.notes.append(
                f"{n_bright - len(domains)} bright spot(s) are never active, and are no microdomains. "
                "astrocyte.active_only: false keeps them."
            )
    if any(each.count > field.seen.sum() / 4 for each in large):
        field.findings.append(
            "A soma covers over a quarter of the image. If it should not, raise astrocyte.soma_threshold."
        )
    if settings.outlines == "half_height":
        large = _at_half_height(field, large, territories)
    if settings.outlines == "half_height" or field.thresholds["microdomain"].source in (
        "without somata",
        "rise",
    ):
        domains = _at_half_height(field, domains, territories)  # ImageJ has no such particles to match
    return large, domains


def _at_half_height(field: Field, found: list[Pixels], territories: list[np.ndarray]) -> list[Pixels]:
    allowed = np.any(territories, axis=0) & field.seen
    return detection.at_half_height(field.raw, found, mean_traces(field.raw, found), allowed)


def _active(field: Field, domains: list[Pixels]) -> list[Pixels]:
    """Those that ever rise above their resting level. A maximum projection also shows what is only bright."""
    if field.raw.shape[0] < MIN_ACTIVE_FRAMES:
        return domains
    traces = mean_traces(field.raw, domains) - field.background[:, None]
    return [each for each, y in zip(domains, traces[~field.flashes].T, strict=True) if _is_active(y)]


def _is_active(trace: np.ndarray) -> bool:
    y = trace[np.isfinite(trace)]
    if len(y) < MIN_ACTIVE_FRAMES or lasting_rise(y):
        return True
    rest = resting_baseline(y, exponential_baseline)
    for width in (1, 5):  # for brief events, and for faint slow ones
        limit = np.maximum(MIN_ACTIVE_SD * noise_sd(y) / np.sqrt(width), MIN_ACTIVE_DFF * rest)
        if (moving_mean(y - rest, width) > limit)[width // 2 : len(y) - width // 2].any():
            return True
    return False


def _kind(roi: Roi, settings: AstrocyteSettings) -> str:
    """A drawn ROI's role or, if it is a plain one, what its label says that it is."""
    if roi.role != "roi":
        return roi.role
    wave = rf"(ES|wave|{re.escape(settings.expanding_prefix)})([\W_]*\d*)"
    if re.fullmatch(wave, roi.label, re.IGNORECASE):
        return "expanding"
    return "microdomain" if roi.label.casefold().startswith(settings.microdomain_prefix.casefold()) else "roi"


def _are_waves(field: Field, large: list[Pixels]) -> np.ndarray:
    """Which large particles are waves: they are dark at rest, in a movie whose somata are not."""
    if len(large) < 2:
        return np.zeros(len(large), bool)
    traces = mean_traces(field.raw, large) - field.background[:, None]
    rest, peak = np.nanquantile(traces, [RESTING_QUANTILE, 1], axis=0)
    visible_at_rest = rest > MAX_WAVE_REST * peak
    darker_than_others = rest < MAX_WAVE_REST * rest.max()
    return ~visible_at_rest & darker_than_others & visible_at_rest.any()


def _retry_without_somata(
    field: Field, territories: list[np.ndarray], somata: list[Roi], found: list[Pixels]
) -> list[Pixels]:
    """Detect microdomains again, at the threshold of the image outside the somata.

    A bright soma lifts the Default threshold, which then shrinks or loses microdomains. The lower threshold
    is used if it parts them cleanly from the background, and otherwise only suggested.
    Among bright processes no threshold does, but one of the maximum's rise above the mean may.
    """
    outside = ~ndimage.binary_dilation(union(somata, field.shape), iterations=SOMA_MARGIN_PX)
    level = choose_threshold(np.where(outside, field.maximum, np.nan), field.stack.dtype).used
    _, retried = detection.detect(
        field.image, (np.inf, level), territories, somata, field.settings, field.pixel_size_um
    )
    old_area_px = sum(pixels.count for pixels in found)
    new_area_px = sum(pixels.count for pixels in retried)
    finds_more = len(retried) >= len(found) and new_area_px > 1.05 * old_area_px
    is_used = finds_more and detection.clears_background(field.image[outside], level)
    if is_used:
        before = field.thresholds["microdomain"]
        field.thresholds["microdomain"] = replace(before, used=level, source="without somata")
    elif risen := _by_rise(field, territories, somata, outside, max(found, retried, key=len)):
        return risen
    if len(retried) > 1.1 * len(found) + 1:
        outcome = (
            "It was used." if is_used else "If those are real, set astrocyte.microdomain_threshold to it."
        )
        (field.notes if is_used else field.findings).append(
            f"Without the somata the Default threshold is {plain(level, 6)}, which gives {len(retried)} "
            f"microdomains instead of {len(found)}. {outcome}"
        )
    return retried if is_used else found


def _by_rise(
    field: Field, territories: list[np.ndarray], somata: list[Roi], outside: np.ndarray, found: list[Pixels]
) -> list[Pixels]:
    """The microdomains of the maximum less the mean, if more of them are active than of those `found`."""
    mean = field.mean_image - (np.nanmean(field.background) if field.subtracted else 0)
    rise = np.where(outside, field.maximum - mean, np.nan)
    image = detection.smooth(rise, np.dtype(float))
    level = detection.default_threshold(image, np.dtype(float), floor=detection.clear_level(image))
    settings = field.settings.model_copy(update={"upper_threshold": None})
    _, risen = detection.detect(image, (np.inf, level), territories, somata, settings, field.pixel_size_um)
    if len(_active(field, risen)) <= 1.1 * len(_active(field, found)) + 1:
        return []
    field.thresholds["microdomain"] = replace(field.thresholds["microdomain"], used=level, source="rise")
    field.notes.append("Bright tissue hides microdomains, so they were sought in the maximum less the mean.")
    return risen


def find_reference(field: Field, rois: Sequence[Roi]) -> Roi | None:
    """The ROI named in the settings, or else a drawn reference, a drawn soma or the brightest one."""
    if field.settings.reference:
        return find_roi(rois, field.settings.reference, "reference", field.name)
    if references := [roi for roi in rois if roi.kind == "reference"]:
        return references[0]
    somata = [roi for roi in rois if roi.kind == "soma"]
    drawn_labels = {roi.label for roi in field.drawn}
    drawn_somata = [roi for roi in somata if roi.label in drawn_labels]

    def brightness(roi: Roi) -> float:
        return np.nan_to_num(field.mean_image[roi.pixels.indices]).mean()

    # A wave can be larger than a soma, but lasts too briefly to be brighter on average.
    return max(drawn_somata or somata, key=brightness, default=None)


def find_segments(field: Field, rois: Sequence[Roi]) -> list[tuple[Roi, Roi]]:
    """Each rectangular segment and sub-ROI, with the ROI that it lies in."""
    settings = field.settings
    size_um = field.pixel_size_um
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
    settings = field.settings
    how = settings.sub_roi_projection
    given = settings.sub_roi_threshold
    if how == "sd" and field.raw.shape[0] >= dynamics.GROUP_FRAMES:
        groups = dynamics.grouped(field.stack, how)
        level = field.threshold("sub-ROIs", given, project(groups).maximum, groups.dtype)
    else:
        level = field.threshold("sub-ROIs", settings.soma_threshold if given is None else given)
    least_px = area_limits_px(settings.sub_roi_min_area_um2, None, field.pixel_size_um)[0]
    regions = [roi.pixels for roi in parents]
    return dynamics.sub_rois(field.stack, regions, how, level, least_px, settings.sub_roi_max_share)


# Time profiles, areas, distances and kymographs.


class Profiles(NamedTuple):
    """The ROIs' traces, each (frames, ROIs). All but `raw` are without the background."""

    raw: np.ndarray
    intensity: np.ndarray
    f0: np.ndarray
    dff: np.ndarray
    shown: np.ndarray  # what the kymographs show
    flags: np.ndarray  # for each ROI, a key of `FLAGS` or ""


def measure_profiles(field: Field, rois: Sequence[Roi]) -> Profiles:
    """Measure every ROI's mean fluorescence, and its dF/F against its own resting level.

    Parameters
    ----------
    field : Field
        Gains a warning for each kind of flag.
    rois : sequence of Roi

    Returns
    -------
    Profiles
        A frame that lacks any pixel of an ROI is NaN, as is all dF/F of an ROI whose F0 is not positive.

    Notes
    -----
    F0 is fitted to the frames in which an ROI rests, so it is too high for one that never does.
    """
    raw = mean_traces(field.raw, [roi.pixels for roi in rois])
    intensity = raw - field.background[:, None]
    fit = _FITS[field.settings.baseline]
    f0 = fit_each(intensity, lambda trace: resting_baseline(trace, fit))
    rises = [lasting_rise(trace) for trace in intensity.T]
    if field.settings.baseline == "constant":
        f0[:] = [rise.level if rise else level for rise, level in zip(rises, f0[0], strict=True)]
    dff, unusable = delta_f_over_f(intensity, f0)
    missing = np.array([not field.seen[roi.pixels.indices].all() for roi in rois], bool)
    faint = f0.min(axis=0) < noise_sds(intensity)
    flags = np.select([missing, unusable, faint], list(FLAGS), "")
    # A wave is expected to be dark at rest, so that is flagged in the table without a warning.
    deserves_warning = np.array([roi.kind != "expanding" for roi in rois], bool) | missing
    for flag, meaning in FLAGS.items():
        flagged = deserves_warning & (flags == flag)
        if flagged.any():
            field.findings.append(f"{name_chosen(rois, flagged)}: {meaning}.")
    is_step = np.array([bool(rise and not rise.is_gradual) for rise in rises], bool)
    drift = _drift(dff[:, (flags == "") & ~is_step]) if field.settings.baseline == "constant" else 0
    if abs(drift) > MAX_DRIFT_DFF:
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
    fifth = len(dff) // 5
    first, last = np.quantile([dff[:fifth], dff[-fifth:]], 0.25, axis=1)
    return float(np.median(last - first))


def _maxima(field: Field, rois: Sequence[Roi]) -> np.ndarray:
    maxima = np.empty((field.raw.shape[0], len(rois)))
    indices = [roi.pixels.indices for roi in rois]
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
    """The areas of somata and microdomains at half their own height; warns if the threshold's differ."""
    areas_px = np.full(len(rois), np.nan)
    chosen = [index for index, roi in enumerate(rois) if roi.kind in ("soma", "microdomain")]
    if not chosen:
        return areas_px
    outlined = [rois[index].pixels for index in chosen]
    redrawn = outlined
    if field.settings.outlines != "half_height":
        redrawn = at_half_height(field.raw, outlined, traces[:, chosen], field.seen)
    areas_px[chosen] = [pixels.count for pixels in redrawn]
    ratios = [pixels.count for pixels in outlined] / areas_px[chosen]
    bias = np.median(ratios) - 1
    if abs(bias) > MAX_AREA_BIAS:
        field.findings.append(
            f"The typical ROI's area differs by {bias:+.0%} from that at half its own height. "
            "To compare sizes, use half_height_area_um2, or set astrocyte.outlines to half_height."
        )
    return areas_px


def kymograph_rows(table: dict[str, list]) -> dict[str, list[int]]:
    """Each kymograph's ROIs from the top: by distance, by y and then x, and the segments as listed."""
    apart = ("territory", "reference", "rectangle", "sub_roi")
    rows = [n for n, kind in enumerate(table["kind"]) if kind not in apart]
    with_distance = [n for n in rows if table["reference"][n]]
    orders = {
        "distance": sorted(with_distance, key=lambda n: table["distance_um"][n]),
        "xy": sorted(rows, key=lambda n: (table["y"][n], table["x"][n])),
        "segments": [n for n, kind in enumerate(table["kind"]) if kind == "rectangle"],
        "sub_rois": [n for n, kind in enumerate(table["kind"]) if kind == "sub_roi"],
    }
    return {name: order for name, order in orders.items() if order}
