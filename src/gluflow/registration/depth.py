"""Motion in depth, from the plane of a reference stack that each registered frame is most like."""

import numpy as np
from scipy import fft, ndimage

from gluflow.errors import TrialError

LEAST_LIKENESS = 0.5


def place_stack(stack: np.ndarray, mean_image: np.ndarray, coverage: np.ndarray) -> np.ndarray:
    """Return (planes, y, x) on the mean image's canvas, from a stack wider by the distance to search.

    Raises `TrialError` if no plane resembles the mean image.
    """
    weights = np.where(np.isfinite(mean_image), coverage, 0).astype(float)
    weights /= weights.sum()
    image = np.nan_to_num(mean_image - np.nansum(weights * mean_image))
    size = [fft.next_fast_len(side, real=True) for side in stack.shape[1:]]
    rows, columns = np.array(stack.shape[1:]) - image.shape + 1
    of_weights, of_image = np.conj(fft.rfft2([weights, weights * image], size))
    best = np.full((1, 1), -np.inf)
    for plane in stack.astype(float):
        spectrum, squared = fft.rfft2([plane, plane**2], size)
        sums = fft.irfft2([spectrum * of_image, spectrum * of_weights, squared * of_weights], size)
        shared, mean, square = sums[:, :rows, :columns]
        variance = np.maximum(square - mean**2, 1e-6 * plane.var() + 1e-30)
        likeness = shared / np.sqrt(variance * np.sum(weights * image**2))
        best = likeness if likeness.max() > best.max() else best
    if not best.max() >= LEAST_LIKENESS:
        raise TrialError(f"no plane of the reference stack resembles it (correlation {best.max():.2f})")
    y, x = np.unravel_index(best.argmax(), best.shape)
    corner_px = np.array([_peak(best[:, x]), _peak(best[y])])
    moved = [ndimage.shift(plane, -corner_px, mode="nearest") for plane in stack]
    return np.array(moved)[:, : image.shape[0], : image.shape[1]]


def match_plane(planes: np.ndarray, frame: np.ndarray, weights: np.ndarray) -> float:
    """Return the fractional index of the plane, (planes, pixels), that correlates best with a frame.

    It is NaN for an empty frame, and for one most like an outermost plane, which may lie beyond the stack.
    """
    if not weights.sum() > 0:
        return np.nan
    weights = weights / weights.sum()
    # Not matrix products, whose last bits may depend on the number of threads.
    centred = planes - np.einsum("zp,p->z", planes, weights)[:, None]
    shared = np.einsum("zp,p->z", centred, weights * frame)
    likeness = shared / np.sqrt(np.einsum("zp,zp,p->z", centred, centred, weights) + 1e-30)
    return _peak(likeness) if 0 < likeness.argmax() < len(planes) - 1 else np.nan


def _peak(values: np.ndarray) -> float:
    best = int(values.argmax())
    if not 0 < best < len(values) - 1:
        return best
    before, top, after = values[best - 1 : best + 2]
    return float(best + (after - before) / (2 * (2 * top - before - after)))
