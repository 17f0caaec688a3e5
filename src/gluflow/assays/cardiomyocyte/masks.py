"""Which pixels of a movie belong to which heart cell."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from gluflow.movie import Movie
from gluflow.rois import segment
from gluflow.rois.segment import lighting

SINGLE_MIN_PX, MULTI_MIN_PX = 500, 46
MARGIN_PX = 10  # round a single cell, which moves as it contracts
MAX_SAMPLES = 2**24  # from which a single cell's threshold is taken


def single_cell(movie: Movie, allowed: np.ndarray, min_area_px: int) -> np.ndarray:
    """CalTrack's mask: the pixels that are mostly bright, closed, filled and grown."""
    count = min(movie.shape[0], max(16, MAX_SAMPLES // allowed.size))
    places = np.linspace(0, movie.shape[0] - 1, count).astype(int).tolist()
    frames = np.stack([movie.read(place, place + 1)[0, 0] for place in places])
    often = (frames > _otsu(frames[allowed & np.isfinite(frames)])).mean(axis=0) * allowed
    mask = segment.filter_by_area(segment.label_regions(often > _otsu(often)), min_area_px) > 0
    if not mask.any():
        return mask
    mask = segment.fill_holes(mask | ndimage.binary_closing(mask, np.ones((2, 2))))
    return allowed & (ndimage.distance_transform_edt(~mask) <= MARGIN_PX)


def many_cells(mean: np.ndarray, allowed: np.ndarray, min_area_px: int, min_elongation: float) -> np.ndarray:
    """Label the cells of a mean image that lie clear of its edge.

    Each is outlined at half its own height above the local background, so that dim cells are found beside
    bright ones. Dark seams and narrow necks part neighbours.
    """
    smooth = ndimage.gaussian_filter(mean, 1)
    level = smooth - lighting(smooth, 4)
    height = level - ndimage.grey_opening(level, max(41, max(mean.shape) // 4))
    dark = height[height <= _otsu(height[allowed])]
    height -= np.median(dark)
    grain = 1.5 * np.median(np.abs(mean - smooth))
    floor = max(0.2 * _otsu(np.minimum(height, np.quantile(height, 0.995))[allowed]), 3 * grain)
    floor = max(floor, 1e-6 * np.abs(mean).max())  # above rounding, in an image without noise
    inside = (height > floor) & (height > ndimage.maximum_filter(height, 5) / 2)
    inside &= height > 0.75 * ndimage.grey_closing(height, 5)
    inside = ndimage.binary_opening(segment.fill_holes(inside))  # filled first, or a nucleus parts its cell
    labels = _split_at_necks(inside & allowed)
    labels = segment.filter_by_area(segment.clear_border(labels), min_area_px)
    if not labels.any():
        return labels
    regions = segment.measure_regions(labels)
    rings, numbers = ndimage.maximum_filter(labels, 7) * (labels == 0), np.arange(labels.max()) + 1
    inner, outer = (ndimage.median(height[each > 0], each[each > 0], numbers) for each in (labels, rings))
    is_long = regions.major_axis_px >= min_elongation * regions.minor_axis_px
    return segment.keep_regions(labels, is_long & (outer < 0.6 * inner))  # a glow is as bright just outside


def shows_one_cell(mean: np.ndarray, labels: np.ndarray, min_area_px: int) -> bool:
    """Whether one large object makes up most of what is bright, with at most one of `labels` beside it."""
    smooth = ndimage.gaussian_filter(mean, 2)
    objects = segment.label_regions(segment.fill_holes(smooth > _otsu(smooth)))
    areas = np.bincount(objects.ravel(), minlength=2)[1:]
    others = set(np.unique(labels)) - set(np.unique(labels[objects == areas.argmax() + 1])) - {0}
    return bool(areas.max() >= max(min_area_px, 0.7 * areas.sum()) and len(others) < 2)


def _otsu(values: np.ndarray) -> float:
    return float(threshold_otsu(values.ravel())) if values.size else np.inf


def _split_at_necks(mask: np.ndarray) -> np.ndarray:
    """Part each object where it narrows to under two thirds of the width on both sides."""
    from skimage.morphology import local_maxima, reconstruction
    from skimage.segmentation import watershed

    labels = segment.label_regions(mask)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        inside = np.pad(labels[box] == number, 1)
        width = np.log(ndimage.distance_transform_edt(inside) + 1)
        cores = segment.label_regions(local_maxima(reconstruction(width - np.log(1.5), width)))
        if cores.max() > 1:
            pieces = watershed(-width, cores, mask=inside, connectivity=2)[1:-1, 1:-1]
            labels[box][pieces > 1] = pieces[pieces > 1] + labels.max() - 1
    return labels
