"""Cell bodies by an active contour, and the user's edits to them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gluflow.rois.masks import union
from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, region_pixels
from gluflow.settings.cell_traces import CellTracesSettings
from gluflow.traces.baselines import noise_sd
from gluflow.values.roi import Marks, Pixels, Roi

ITERATIONS = 35
_WINDOW_PX = 11
_DIMMEST = 0.15  # of the brightest cells' contrast
_CURVATURE = 0.3


def segment_cells(image: np.ndarray, settings: CellTracesSettings) -> np.ndarray:
    """Seed, let the contour settle, fill holes, drop small regions, smooth, and drop small ones again."""
    seen = np.isfinite(image)
    if not seen.all():
        image = image[
            tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))
        ]
    if settings.limits:
        image = np.clip(image, *settings.limits)
    seeds = image > np.mean(settings.limits) if settings.limits else _seeds(image)
    mask = fill_holes(_settle(image, fill_holes(seeds))) & seen
    mask = filter_by_area(label_regions(mask), settings.min_size_px) > 0
    for least in settings.smoothing:
        mask &= ndimage.correlate(mask.astype(np.uint8), np.ones((3, 3)), mode="constant") > least
    return filter_by_area(label_regions(mask), settings.min_size_px) > 0


def _seeds(image: np.ndarray) -> np.ndarray:
    """Pixels that stand out from the noise and from the background's own texture, on uneven lighting too."""
    clean = ndimage.uniform_filter(ndimage.median_filter(image, 3), 3)
    clean -= _vignette(clean)
    side = max(41, min(image.shape) // 3)
    raised = clean - ndimage.uniform_filter(ndimage.grey_opening(clean, side), side // 2)
    low, middle, top = np.quantile(raised, [0.1, 0.4, 0.999])
    texture = min(4 * (middle - low), (top - middle) / 2)
    noise = np.nan_to_num(noise_sd(image.ravel()[::2]))
    return raised > middle + max(_DIMMEST * (top - middle), texture, 1.5 * noise, 1e-9 * np.abs(image).max())


def _vignette(image: np.ndarray) -> np.ndarray:
    """The quadratic surface through the darker pixels. An opening alone would leave its summit standing."""
    y, x = np.indices(image.shape) / max(image.shape)
    terms = np.stack([np.ones(image.shape), y, x, y * y, y * x, x * x], axis=-1)
    step = 1 + min(image.shape) // 64
    some, values = terms[::step, ::step].reshape(-1, 6), image[::step, ::step].ravel()
    use = np.ones(len(values), bool)
    for _ in range(4):
        weights = np.linalg.lstsq(some[use], values[use])[0]
        use = (rest := values - some @ weights) <= np.quantile(rest, 0.7)
    return terms @ weights


def _settle(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Move each contour to half-way between the levels just inside and just outside it.

    This is a localised region-based active contour (Lankton and Tannenbaum, 2008) on whole pixels, with a
    pull towards straightness. Bright and dim cells alike end at their own edges.
    """
    image = image - np.median(image)
    local = ndimage.uniform_filter(image, _WINDOW_PX)
    earlier = mask
    for _ in range(ITERATIONS):
        share = ndimage.uniform_filter(mask.astype(float), _WINDOW_PX)
        total = ndimage.uniform_filter(image * mask, _WINDOW_PX)
        around = ndimage.uniform_filter(mask.astype(float), 3)
        edge = (around > 0.01) & (around < 0.99)
        inside, outside = total[edge] / share[edge], (local - total)[edge] / (1 - share[edge])
        force = (
            image[edge] - (inside + outside) / 2 + _CURVATURE * (inside - outside) * (2 * around[edge] - 1)
        )
        moved = mask.copy()
        moved[edge] = (force > 0) & (inside > outside)
        if (moved == earlier).all():
            break
        earlier, mask = mask, moved
    return mask


def edit_cells(found: np.ndarray, drawn: Sequence[Roi], min_size_px: int) -> tuple[list[Roi], int]:
    """Apply the drawings to a segmentation. Return the ROIs, and how many scraps were too small to keep.

    Plain ROIs keep their own pixels and order. Otherwise added areas merge with what they touch, and ROIs
    are numbered from left to right. An erasing point removes the whole ROI under it.
    """
    shape = (found.shape[0], found.shape[1])
    cuts = [roi for roi in drawn if roi.role in ("erase", "split", "exclusion")]
    points = [
        roi
        for roi in cuts
        if roi.role == "erase" and isinstance(roi.geometry, Marks) and not roi.geometry.joined
    ]
    erased, hit = union(cuts, shape), union(points, shape)
    added = union((roi for roi in drawn if roi.role == "add"), shape)
    plain = [roi for roi in drawn if roi.role in ("roi", "soma")]
    rois, scraps = [], 0
    for roi in plain:
        if not erased[roi.pixels.indices].any():
            rois.append(roi)
        elif not hit[roi.pixels.indices].any():
            pieces = region_pixels(label_regions(roi.mask & ~erased, by="column"))
            labels = [f"{roi.label}_{n}" for n in range(1, len(pieces) + 1)] if pieces[1:] else [roi.label]
            rois += [
                replace(roi, label=label, geometry=each, pixels=each)
                for label, each in zip(labels, pieces, strict=False)
            ]
    whole = label_regions(found | added)
    kept: list[Pixels] = []
    for each in region_pixels(
        label_regions((whole > 0) & ~np.isin(whole, whole[hit]) & ~erased, by="column")
    ):
        if each.count >= min_size_px or added[each.indices].any():
            kept.append(each)
        else:
            scraps += 1
    return rois + [
        Roi(str(n), "roi", "mask", each, each, shape) for n, each in enumerate(kept, len(rois) + 1)
    ], scraps
