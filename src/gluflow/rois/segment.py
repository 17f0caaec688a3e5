"""Regions of a binary image, and the uneven illumination under them.

A label image is 0 outside the regions, and numbers them from 1 without gaps.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.rois.roi import Pixels

DARKEST_SHARE = 0.05  # empirical: the pixels that serve as the background if none is drawn


class Regions(NamedTuple):
    """One row a region. `box_px` is top, left, bottom and right; the last two are beyond the region.

    The axes are the full lengths of the ellipse with the same second moments, as in MATLAB's regionprops.
    """

    area_px: np.ndarray
    centroid_px: np.ndarray
    box_px: np.ndarray
    major_axis_px: np.ndarray
    minor_axis_px: np.ndarray


def label_regions(mask: np.ndarray, *, by: Literal["row", "column"] = "row") -> np.ndarray:
    """Number the 8-connected regions by their first pixel: row by row as ImageJ, or by column as MATLAB."""
    if by == "column":
        return np.ascontiguousarray(label_regions(mask.T).T)
    return ndimage.label(mask, np.ones((3, 3)))[0]


def keep_regions(labels: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Renumber the regions for which `keep` (one entry a region) is true, and clear the others."""
    new_numbers = np.concatenate([[0], np.cumsum(keep) * keep]).astype(np.int32)
    return new_numbers[labels]


def filter_by_area(labels: np.ndarray, min_px: float = 0, max_px: float = np.inf) -> np.ndarray:
    """Keep the regions whose pixel count lies within the limits, both included."""
    area_px = np.bincount(labels.ravel())[1:]
    return keep_regions(labels, (area_px >= min_px) & (area_px <= max_px))


def clear_border(labels: np.ndarray) -> np.ndarray:
    """Drop the regions that touch the image's edge."""
    edge = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    return keep_regions(labels, ~np.isin(np.arange(1, labels.max() + 1), edge))


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """Add the background that has no 4-connected way to the image's edge."""
    # A frame of background joins all that reaches the edge into one region.
    framed = np.pad(mask == 0, 1, constant_values=True)
    regions, _ = ndimage.label(framed)
    outside = regions[0, 0]
    return regions[1:-1, 1:-1] != outside


def region_pixels(labels: np.ndarray) -> list[Pixels]:
    """Each region as a patch; an empty one for a number that is not used."""
    regions = []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if box is None:
            regions.append(Pixels(np.zeros((0, 0), bool)))
        else:
            rows, columns = box
            regions.append(Pixels(labels[box] == number, (rows.start, columns.start)))
    return regions


def measure_regions(labels: np.ndarray) -> Regions:
    """The size, place and shape of every region."""
    y, x = np.nonzero(labels)
    owner = labels[y, x].astype(np.intp) - 1
    area_px = np.bincount(owner)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values) / area_px

    centroid_px = np.column_stack([mean(y), mean(x)])
    dy = y - centroid_px[owner, 0]
    dx = x - centroid_px[owner, 1]
    # A pixel is a unit square, whose own variance is 1/12.
    variance_y = mean(dy * dy) + 1 / 12
    variance_x = mean(dx * dx) + 1 / 12
    covariance = mean(dy * dx)
    # The variances along the two axes have this sum and difference. An ellipse's axis is 4 SDs long.
    total = variance_x + variance_y
    difference = np.hypot(variance_x - variance_y, 2 * covariance)
    boxes = [(rows.start, cols.start, rows.stop, cols.stop) for rows, cols in ndimage.find_objects(labels)]
    return Regions(
        area_px,
        centroid_px,
        np.array(boxes, int).reshape(-1, 4),
        major_axis_px=np.sqrt(8 * (total + difference)),
        minor_axis_px=np.sqrt(8 * (total - difference)),
    )


def darkest_region(mean_image: np.ndarray) -> np.ndarray:
    """The pixels whose surroundings are darkest. Choosing them by their own value would bias them low."""
    # Padding, which never varies, is no background, unless the image is free of noise.
    varies = ndimage.maximum_filter(mean_image, 3) > ndimage.minimum_filter(mean_image, 3)
    without_padding = np.where(varies, mean_image, np.nan)
    image = without_padding if np.isfinite(without_padding).mean() > 0.5 else mean_image
    ring = np.ones((5, 5))
    ring[2, 2] = 0
    around = ndimage.correlate(image, ring, mode="mirror")
    around[np.isnan(mean_image)] = np.nan
    known = around[np.isfinite(around)]
    if not known.size:
        return np.isfinite(mean_image)
    return around <= np.quantile(known, DARKEST_SHARE)


def lighting(image: np.ndarray, degree: int) -> np.ndarray:
    """Estimate uneven illumination, as a polynomial surface through the pixels that do not stand out.

    Parameters
    ----------
    image : (y, x) ndarray
        Without NaN.
    degree : int
        The polynomial's total degree.

    Returns
    -------
    (y, x) ndarray

    Notes
    -----
    The darkest 30% of the pixels are always fitted, so the surface is too high if cells cover more than 70%.
    """
    height, width = image.shape
    powers_of_y = np.vander(np.linspace(-1, 1, height), degree + 1, increasing=True)
    powers_of_x = np.vander(np.linspace(-1, 1, width), degree + 1, increasing=True)
    y_power, x_power = np.nonzero(np.add.outer(range(degree + 1), range(degree + 1)) <= degree)

    step = 1 + max(image.shape) // 64  # a smooth surface needs only a coarse grid
    terms = powers_of_y[::step, None, y_power] * powers_of_x[None, ::step, x_power]
    terms = terms.reshape(-1, len(y_power))
    values = image[::step, ::step].ravel()
    use = np.ones(len(values), bool)
    for _ in range(10):
        weights = np.linalg.lstsq(terms[use], values[use])[0]
        residual = values - terms @ weights
        limit = max(np.quantile(residual, 0.3), 2 * np.median(np.abs(residual[use])))
        use = residual <= limit
    return (powers_of_y[:, y_power] * weights) @ powers_of_x[:, x_power].T
