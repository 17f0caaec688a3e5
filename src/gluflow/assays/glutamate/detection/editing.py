"""Sources that the user adds or merges. Each is a further source, which is then fitted with the others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gluflow.assays.glutamate.curation import Edit, describe_place, merge_groups, source_at, source_of
from gluflow.assays.glutamate.detection.archive import MOST_BINS, Archive, widen, within
from gluflow.assays.glutamate.detection.choose import FEWEST_BINS, SHAPE_PRIOR_SD, for_indicator, halo_for
from gluflow.assays.glutamate.detection.mixture import EventImages, Mixture
from gluflow.assays.glutamate.detection.null import Null
from gluflow.assays.glutamate.detection.search import calibrate
from gluflow.assays.glutamate.detection.shapes import (
    Footprints,
    distances,
    paint,
    patch_offsets,
    round_shapes,
)
from gluflow.assays.glutamate.sources import SOURCE_TESTS, Edited, Sources, centroids
from gluflow.timecourses.indicator import matched_taps

MAX_MERGE_WIDTHS = 10.0  # sources that lie further apart are not parts of one synapse
CLICK_SD_WIDTHS = 0.5  # how well a click is expected to hit a synapse
REFIT_ROUNDS = 3  # each moves a footprint by a third of its width at most
LEAST_COVERAGE_SHARE = 0.1  # of the usual, for a place to count as imaged


def edit_sources(archive: Archive, found: Sources, edits: Sequence[Edit], coverage: np.ndarray) -> Sources:
    """Append a source for each merge and each addition, so that the found ones keep their numbers.

    Parameters
    ----------
    archive : Archive
        The evidence, to which the new footprints are fitted.
    found : Sources
    edits : sequence of Edit
        Those of this imaging path, on its canvas. Rejections change no fit, and are passed over.
    coverage : (y, x) ndarray
        How often each pixel was sampled.

    Returns
    -------
    Sources
        Its `edited` says where each source came from, and which edits could not be made.
    """
    if all(edit.action == "reject" for edit in edits):
        return found
    archive = for_indicator(archive, found.indicator, MOST_BINS)
    groups, refused = _match_merges(found, edits)
    sources = replace(found, edited=Edited.none(len(found.scores)))
    for members in groups:
        sources = _with_merge(archive, sources, members)
    # In a fixed order, because each addition is fitted beside the earlier ones.
    for place in sorted(tuple(edit.place_px) for edit in edits if edit.action == "add"):
        place_px = np.array(place)
        if reason := _why_not_add(sources, place_px, coverage):
            refused.append(f"No synapse was added at {describe_place(place_px)}: {reason}.")
        else:
            sources = _with_addition(archive, sources, place_px)
    return replace(sources, edited=replace(sources.edited, refused=refused))


def _match_merges(found: Sources, edits: Sequence[Edit]) -> tuple[list[list[int]], list[str]]:
    """Return the sources of each merge that can be made, and why the others cannot."""
    coords_px, width_px = centroids(found.footprints, found.corners_px), found.indicator.width_px
    groups: list[list[int]] = []
    refused = []
    for rows in merge_groups(edits):
        matches = [source_of(row, coords_px, width_px) for row in rows]
        members = sorted({match for match in matches if match is not None})
        if None in matches:
            reason = f"no source was found at {rows[matches.index(None)].subject}"
        elif len(members) < 2:
            reason = "they are one source now"
        elif any(set(members) & set(group) for group in groups):
            reason = "one of them is in another merge"
        elif np.ma.masked_invalid(distances(coords_px[members])).max() > MAX_MERGE_WIDTHS * width_px:
            reason = f"they lie over {MAX_MERGE_WIDTHS * width_px:.0f} px apart"
        else:
            groups.append(members)
            continue
        refused.append(
            f"The sources at {' and '.join(row.subject for row in rows)} were not merged: {reason}."
        )
    return sorted(groups), refused


def _why_not_add(sources: Sources, place_px: np.ndarray, coverage: np.ndarray) -> str:
    y, x = np.rint(place_px).astype(int)
    is_on_canvas = 0 <= y < coverage.shape[0] and 0 <= x < coverage.shape[1]
    if not is_on_canvas or coverage[y, x] < LEAST_COVERAGE_SHARE * np.median(coverage[coverage > 0]):
        return "that place was not imaged"
    there = source_at(place_px, centroids(sources.footprints, sources.corners_px), sources.indicator.width_px)
    return "" if there is None else "the search found a source there already"


def _with_merge(archive: Archive, sources: Sources, members: list[int]) -> Sources:
    """Add the members' footprints up, each weighted by the size of its releases."""
    parts = Footprints.of(sources).take(np.array(members))
    heights = _heights(archive, sources, members)
    centre_px = np.average(parts.centres_px, axis=0, weights=heights)
    anchor_px = np.rint(centre_px).astype(np.int64)
    side = parts.side + 2 * int(np.abs(parts.anchors_px - anchor_px).max())
    patch = np.zeros((side, side))
    for height, own, corner_px in zip(heights, parts.patches, parts.corners_px, strict=True):
        top, left = corner_px - (anchor_px - side // 2)
        patch[top : top + parts.side, left : left + parts.side] += height * own
    # The patches of all sources share one size, which grows only as far as this one's light needs.
    reach = np.abs(patch_offsets(side)[patch.ravel() > 0.01 * patch.max()]).max()
    margin = side // 2 - max(int(reach), parts.side // 2)
    patch = patch[margin : side - margin, margin : side - margin]

    merged_into = sources.edited.merged_into.copy()
    merged_into[members] = len(merged_into) + 1
    sources = replace(sources, edited=replace(sources.edited, merged_into=merged_into))
    merged = Footprints(
        round_shapes(centre_px[None], sources.indicator.width_px), anchor_px[None], patch[None]
    )
    return _appended(sources, merged, sources.scores[members].max(), np.full(2, np.nan))


def _heights(archive: Archive, sources: Sources, members: list[int]) -> np.ndarray:
    """Return the SD of each member's signal, in counts at the peak of its footprint."""
    in_fit = np.flatnonzero(sources.in_fit)
    fit = _fit_around(archive, sources, Footprints.of(sources).take(in_fit), sources.peaks_px[members])
    if fit is None:
        return np.ones(len(members))
    near, mixture, null = fit
    rows = np.searchsorted(in_fit[near], members)
    variances = np.maximum(mixture.signals(null)[1].diagonal(), 0.01 * null.variance)[rows]
    own, region = mixture.footprints.take(rows), mixture.region
    pixels = region.layout.around(own.anchors_px, patch_offsets(own.side))
    responses = np.where(pixels >= 0, region.response[pixels], 0) * own.patches.reshape(pixels.shape)
    return np.sqrt(variances) / np.linalg.norm(responses, axis=1).clip(1e-9)


def _with_addition(archive: Archive, sources: Sources, place_px: np.ndarray) -> Sources:
    """Start from a round footprint at the place, and refit it as far as its events show where it lies."""
    width_px = sources.indicator.width_px
    others = Footprints.of(sources).take(sources.in_fit)
    shapes, anchors_px = round_shapes(place_px[None], width_px), np.rint(place_px[None]).astype(np.int64)
    added = Footprints(shapes, anchors_px, paint(shapes, anchors_px, others.side))
    prior_sd = np.r_[[CLICK_SD_WIDTHS * width_px] * 2, SHAPE_PRIOR_SD[2:]]
    fit = _fit_around(archive, sources, Footprints.joined([others, added]), place_px[None])
    if fit is not None:
        _, mixture, null = fit
        region, neighbours = mixture.region, mixture.footprints.take(np.arange(len(mixture.traces) - 1))
        for _ in range(REFIT_ROUNDS):
            refitted = EventImages(mixture, null).refit(width_px, prior_sd).take(np.array([-1]))
            centre_px = refitted.centres_px[0] + region.corner_px
            if source_at(centre_px, others.centres_px, width_px) is not None:
                break  # it is being drawn to a neighbour's light
            added = refitted.moved(region.corner_px)
            mixture = Mixture(region, Footprints.joined([neighbours, refitted]))
    score = sources.activity_image[*anchors_px[0]]
    return _appended(sources, added, score, place_px)


def _fit_around(
    archive: Archive, sources: Sources, footprints: Footprints, points_px: np.ndarray
) -> tuple[np.ndarray, Mixture, Null] | None:
    """Demix the footprints near some points, and say which those are. None where there is no evidence."""
    pixels = np.rint(points_px).astype(int).clip(0, np.array(archive.searched.shape) - 1)
    if archive.n_bins < FEWEST_BINS or not archive.searched[*pixels.T].all():
        return None
    indicator = sources.indicator
    (top, left), (bottom, right) = pixels.min(axis=0), pixels.max(axis=0) + 1
    box = widen((slice(top, bottom), slice(left, right)), 2 * halo_for(indicator))
    region = archive.load(box)
    near = np.flatnonzero(within(footprints.centres_px, box))
    seeds = footprints.take(near).moved(-region.corner_px)
    taps = matched_taps(indicator.decay_s, indicator.rise_s, archive.bin_hz, sources.crowding)
    return near, Mixture(region, seeds), calibrate(region, Null(taps), indicator.width_px, seeds.centres_px)


def _appended(sources: Sources, new: Footprints, score: float, added_px: np.ndarray) -> Sources:
    margin = (new.side - sources.footprints.shape[1]) // 2
    earlier = np.pad(sources.footprints, [(0, 0), (margin, margin), (margin, margin)])
    untested: dict[str, Any] = {
        name: np.append(getattr(sources.tests, name), np.nan) for name in SOURCE_TESTS
    }
    edited = sources.edited
    return replace(
        sources,
        peaks_px=np.vstack([sources.peaks_px, new.centres_px]),
        corners_px=np.vstack([sources.corners_px - margin, new.corners_px]),
        footprints=np.concatenate([earlier, new.normalised(sources.activity_image.shape)]),
        scores=np.append(sources.scores, score),
        tests=replace(sources.tests, **untested),
        edited=Edited(np.append(edited.merged_into, 0), np.vstack([edited.added_px, added_px])),
    )
