"""Which pixels of a movie belong to which heart cell."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from gluflow.movie import Movie
from gluflow.rois import segment
from gluflow.rois.segment import lighting
from gluflow.rois.touching import split_at_necks

SINGLE_MIN_PX = 500  # CalTrack's smallest single cell
MULTI_MIN_PX = 46  # CalTrack's smallest cell among many
MARGIN_PX = 10  # CalTrack's margin round a single cell, which moves as it contracts
MAX_SAMPLES = 2**24  # bounds the memory of the frames from which a single cell's threshold is taken

# The outlines of many cells are empirical; tests/cardiomyocyte/test_assay.py runs them on simulated fields.
SEAM_DEPTH = 0.75  # a pixel under this share of the height on both sides of it parts two cells
MAX_SURROUND = 0.6  # of a cell's height, just outside it; a glow is about as bright outside as inside
MIN_SINGLE_SHARE = 0.7  # of the bright area, that a single cell makes up
MIN_CONTRAST_SD = 4  # of the rest of the image; the brighter half of noise or of a slope reaches 3.5
MIN_SECOND_SHARE = 0.2  # of the largest object's area: a smaller one beside a single cell is debris


def bright_objects(movie: Movie, allowed: np.ndarray, min_area_px: int) -> np.ndarray:
    """Label the objects of which CalTrack makes a single cell's mask: the pixels that are mostly bright.

    Parameters
    ----------
    movie : Movie
        Of one channel.
    allowed : (y, x) bool ndarray
        Where the cell may lie.
    min_area_px : int
        Smaller objects are dropped.

    Returns
    -------
    labels : (y, x) int ndarray
        All 0 if no object is large enough.
    """
    n_frames = movie.shape[0]
    n_sampled = min(n_frames, max(16, MAX_SAMPLES // allowed.size))
    sampled = np.linspace(0, n_frames - 1, n_sampled).astype(int).tolist()
    frames = np.stack([movie.read(index, index + 1)[0, 0] for index in sampled])
    threshold = _otsu(frames[allowed & np.isfinite(frames)])
    share_bright = (frames > threshold).mean(axis=0) * allowed
    objects = segment.label_regions(share_bright > _otsu(share_bright))
    mask = segment.filter_by_area(objects, min_area_px) > 0
    bridged = mask | ndimage.binary_closing(mask, np.ones((2, 2)))
    return segment.label_regions(segment.fill_holes(bridged) & allowed)


def with_margin(mask: np.ndarray) -> np.ndarray:
    """Grow a single cell's mask as CalTrack does."""
    return ndimage.distance_transform_edt(~mask) <= MARGIN_PX if mask.any() else mask


def many_cells(mean: np.ndarray, allowed: np.ndarray, min_area_px: int, min_elongation: float) -> np.ndarray:
    """Label the cells of a mean image that lie clear of its edge.

    Each is outlined at half its own height above the local background, so that dim cells are found beside
    bright ones.

    Parameters
    ----------
    mean : (y, x) ndarray
    allowed : (y, x) bool ndarray
        Where cells may lie.
    min_area_px : int
    min_elongation : float
        The least ratio of a cell's length to its width.

    Returns
    -------
    labels : (y, x) int ndarray
        0 outside the cells, which are numbered from 1.

    Notes
    -----
    Cells that touch with neither a dark seam nor a narrow neck between them count as one.
    """
    height, floor = _height_above_background(mean, allowed)
    inside = (height > floor) & (height > ndimage.maximum_filter(height, 5) / 2)
    inside &= height > SEAM_DEPTH * ndimage.grey_closing(height, 5)
    inside = segment.fill_holes(inside)  # before the opening, or a dark nucleus would part its cell
    inside = ndimage.binary_opening(inside)
    labels = split_at_necks(inside & allowed)
    labels = segment.filter_by_area(segment.clear_border(labels), min_area_px)
    if not labels.any():
        return labels

    regions = segment.measure_regions(labels)
    is_long = regions.major_axis_px >= min_elongation * regions.minor_axis_px
    rings = ndimage.maximum_filter(labels, 7) * (labels == 0)
    numbers = np.arange(labels.max()) + 1
    inner = ndimage.median(height[labels > 0], labels[labels > 0], numbers)
    outer = ndimage.median(height[rings > 0], rings[rings > 0], numbers)
    return segment.keep_regions(labels, is_long & (outer < MAX_SURROUND * inner))


def joined(labels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Add those regions of `others` that lie clear of `labels`."""
    touched = np.unique(others[ndimage.binary_dilation(labels > 0, iterations=2)])
    added = segment.keep_regions(others, ~np.isin(np.arange(others.max()) + 1, touched))
    return np.where(added > 0, added + labels.max(), labels)


def stand_out(labels: np.ndarray, mean: np.ndarray) -> bool:
    """Whether the regions are brighter than the rest by more than noise or uneven light would make them."""
    inside, outside = mean[labels > 0], mean[labels == 0]
    return bool(
        inside.size
        and outside.size
        and np.median(inside) > np.median(outside) + MIN_CONTRAST_SD * outside.std()
    )


def count_large(labels: np.ndarray, min_area_px: int) -> int:
    """How many regions are large enough to be a second cell beside a single one."""
    areas = np.bincount(labels.ravel())[1:]
    return int(np.sum(areas >= max(min_area_px / 2, MIN_SECOND_SHARE * areas.max(initial=0))))


def _height_above_background(mean: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the smoothed image less its background, and the least height that a cell can have."""
    smooth = ndimage.gaussian_filter(mean, 1)
    flattened = smooth - lighting(smooth, 4)
    wider_than_cells_px = max(41, max(mean.shape) // 4)
    height = flattened - ndimage.grey_opening(flattened, wider_than_cells_px)
    background = height[height <= _otsu(height[allowed])]
    height -= np.median(background)

    capped = np.minimum(height, np.quantile(height, 0.995))  # so that bright debris cannot set the scale
    noise_sd = 1.5 * np.median(np.abs(mean - smooth))  # a normal SD is about 1.5 median deviations
    rounding = 1e-6 * np.abs(mean).max()
    return height, max(0.2 * _otsu(capped[allowed]), 3 * noise_sd, rounding)


def shows_one_cell(mean: np.ndarray, labels: np.ndarray, min_area_px: int) -> bool:
    """Whether one large object is most of what is bright, with at most a speck of `labels` beside it."""
    smooth = ndimage.gaussian_filter(mean, 2)
    objects = segment.label_regions(segment.fill_holes(smooth > _otsu(smooth)))
    areas = np.bincount(objects.ravel(), minlength=2)[1:]
    largest = objects == areas.argmax() + 1
    others = set(np.unique(labels)) - set(np.unique(labels[largest])) - {0}
    dominates = areas.max() >= max(min_area_px, MIN_SINGLE_SHARE * areas.sum())
    return bool(dominates and len(others) < 2 and count_large(labels, min_area_px) < 2)


def _otsu(values: np.ndarray) -> float:
    return float(threshold_otsu(values.ravel())) if values.size else np.inf
