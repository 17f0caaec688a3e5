"""One movie's somata, microdomains, reference and segments."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import ndimage

from gluflow.assays.astrocyte import detection, dynamics
from gluflow.assays.astrocyte.detection import area_limits_px, choose_threshold, find_roi, numbered
from gluflow.assays.astrocyte.field import Field
from gluflow.rois.labels import with_distinct_labels
from gluflow.rois.masks import searchable, union
from gluflow.rois.means import mean_traces, project
from gluflow.settings.astrocyte import AstrocyteSettings
from gluflow.values.roi import Pixels, Roi
from gluflow.values.wording import plain

MIN_SEGMENT_UM2 = 1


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
