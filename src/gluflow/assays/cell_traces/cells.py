"""Cell bodies by an active contour, and the user's edits to them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from gluflow.rois.lighting import lighting
from gluflow.rois.masks import union
from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, region_pixels
from gluflow.settings.cell_traces import CellTracesSettings
from gluflow.traces.baselines import noise_sd
from gluflow.values.roi import Marks, Roi

ITERATIONS = 35
_WINDOW_PX = 11
_DIMMEST = 0.08  # of the brightest cells' contrast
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
    clean -= lighting(clean, 2)  # an opening alone would leave its summit standing
    side = max(41, min(image.shape) // 3)
    raised = clean - ndimage.uniform_filter(ndimage.grey_opening(clean, side), side // 2)
    low, middle, top = np.quantile(raised, [0.1, 0.4, 0.999])
    texture = min(4 * (middle - low), (top - middle) / 2)
    noise = np.nan_to_num(noise_sd(image.ravel()[::2]))
    return raised > middle + max(_DIMMEST * (top - middle), texture, 1.5 * noise, 1e-9 * np.abs(image).max())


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
    erased, hit = union(cuts, shape), union(filter(_is_erasing_point, cuts), shape)
    added = union((roi for roi in drawn if roi.role == "add"), shape)
    plain = [roi for roi in drawn if roi.role in ("roi", "soma") and not hit[roi.pixels.indices].any()]
    rois = [piece for roi in plain for piece in _pieces(roi, erased)]
    whole = label_regions(found | added)
    left = region_pixels(label_regions((whole > 0) & ~np.isin(whole, whole[hit]) & ~erased, by="column"))
    kept = [each for each in left if each.count >= min_size_px or added[each.indices].any()]
    rois += [Roi(str(n), "roi", "mask", each, each, shape) for n, each in enumerate(kept, len(rois) + 1)]
    return rois, len(left) - len(kept)


def _is_erasing_point(roi: Roi) -> bool:
    return roi.role == "erase" and isinstance(roi.geometry, Marks) and not roi.geometry.joined


def _pieces(roi: Roi, erased: np.ndarray) -> list[Roi]:
    if not erased[roi.pixels.indices].any():
        return [roi]
    pieces = region_pixels(label_regions(roi.mask & ~erased, by="column"))
    return [
        replace(roi, label=f"{roi.label}_{n}" if pieces[1:] else roi.label, geometry=each, pixels=each)
        for n, each in enumerate(pieces, 1)
    ]
