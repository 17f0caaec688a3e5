"""ImageJ's Smooth, Default threshold and Analyze Particles, pixel for pixel."""

import numpy as np
from scipy import ndimage

from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, region_pixels
from gluflow.values.roi import Pixels


def smooth(image: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The 3 by 3 mean, rounded if the movie's `dtype` is an integer. NaN spreads to its neighbours."""
    mean = ndimage.correlate(image.astype(float), np.ones((3, 3)), mode="nearest") / 9
    return mean if dtype.kind == "f" else np.floor(mean + 0.5)


def default_threshold(image: np.ndarray, dtype: np.dtype, floor: float = -np.inf) -> float:
    """The lowest foreground value by "Default dark", a variant of IsoData (Ridler and Calvard, 1978).

    The search runs upwards from `floor`. An image of one value has no foreground: the result is infinite.
    """
    values = image[np.isfinite(image)]
    if not values.size or values.min() == values.max():
        return np.inf
    low, high = (0, 255) if dtype == np.uint8 else (values.min(), values.max())
    scale = 1 if dtype == np.uint8 else 255 / (high - low) if dtype.kind == "f" else 256 / (high - low + 1)
    counts = np.bincount(np.minimum((values - low) * scale + 0.5, 255).astype(int), minlength=256)
    level = low + (_split(counts, (floor - low) * scale) + 1) * (high - low) / 255
    return float(max(floor, level if dtype.kind == "f" else np.floor(level + 0.5)))


def _split(counts: np.ndarray, start: float) -> int:
    """The last bin of the background."""
    runner_up, tallest = np.argsort(counts, kind="stable")[-2:]
    if counts[tallest] > 2 * counts[runner_up] > 0:
        counts[tallest] = int(1.5 * counts[runner_up])
    counts[[0, 255]] = 0
    occupied = np.flatnonzero(counts)
    if len(occupied) < 2:
        return 128
    below, weight = np.cumsum(counts), np.cumsum(counts * np.arange(256))
    k = int(np.clip(start, occupied[0], occupied[-1] - 1))
    while True:
        middle = (weight[k] / below[k] + (weight[-1] - weight[k]) / (below[-1] - below[k])) / 2
        if not (k + 2 <= middle and k + 2 < occupied[-1]):
            return int(middle + 0.5)
        k += 1


def particles(mask: np.ndarray, area_px: tuple[float, float]) -> list[Pixels]:
    """The regions whose area without holes is within the limits, each with its holes filled."""
    labels = filter_by_area(label_regions(mask), *area_px)
    return [Pixels(fill_holes(each.patch), each.corner_px) for each in region_pixels(labels)]
