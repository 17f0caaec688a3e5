"""Regions of a binary image, and the uneven light on which cells lie. A label image is 0 outside them."""

from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.rois.roi import Pixels

# Regions of a binary image. A label image is 0 outside them and numbers them from 1 without gaps.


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
    return np.concatenate([[0], np.cumsum(keep) * keep]).astype(np.int32)[labels]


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
    background = ndimage.label(np.pad(mask == 0, 1, constant_values=True))[0]
    return background[1:-1, 1:-1] != background[0, 0]


def region_pixels(labels: np.ndarray) -> list[Pixels]:
    """Each region as a patch; an empty one for a number that is not used."""
    return [
        Pixels(labels[box] == number, (box[0].start, box[1].start)) if box else Pixels(np.zeros((0, 0), bool))
        for number, box in enumerate(ndimage.find_objects(labels), 1)
    ]


def measure_regions(labels: np.ndarray) -> Regions:
    """The size, place and shape of every region."""
    y, x = np.nonzero(labels)
    owner = labels[y, x].astype(np.intp) - 1
    area_px = np.bincount(owner)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values) / area_px

    centroid_px = np.column_stack([mean(y), mean(x)])
    dy, dx = y - centroid_px[owner, 0], x - centroid_px[owner, 1]
    yy, xx, yx = mean(dy * dy) + 1 / 12, mean(dx * dx) + 1 / 12, mean(dy * dx)  # a pixel is a unit square
    spread = np.hypot(xx - yy, 2 * yx)
    boxes = [(rows.start, cols.start, rows.stop, cols.stop) for rows, cols in ndimage.find_objects(labels)]
    return Regions(
        area_px,
        centroid_px,
        np.array(boxes, int).reshape(-1, 4),
        np.sqrt(8 * (xx + yy + spread)),
        np.sqrt(8 * (xx + yy - spread)),
    )


# The uneven light on which cells lie.


def lighting(image: np.ndarray, degree: int) -> np.ndarray:
    """A polynomial surface through the pixels that do not stand out from it."""
    step = 1 + max(image.shape) // 64
    y, x = (np.vander(np.linspace(-1, 1, size), degree + 1, increasing=True) for size in image.shape)
    i, j = np.nonzero(np.add.outer(range(degree + 1), range(degree + 1)) <= degree)
    terms = (y[::step, None, i] * x[None, ::step, j]).reshape(-1, len(i))
    values = image[::step, ::step].ravel()
    use = np.ones(len(values), bool)
    for _ in range(10):
        weights = np.linalg.lstsq(terms[use], values[use])[0]
        rest = values - terms @ weights
        use = rest <= max(np.quantile(rest, 0.3), 2 * np.median(np.abs(rest[use])))
    return (y[:, i] * weights) @ x[:, j].T
