"""Short separable filters in float32, several times faster than SciPy's on the images of registration."""

from typing import Literal

import numpy as np

from gluflow.compiled import kernel


def correlate(
    image: np.ndarray, taps: np.ndarray, axis: int, beyond: Literal["edge", "symmetric"] = "edge"
) -> np.ndarray:
    """Apply an odd number of taps along one axis of a (y, x) image; `beyond` is a mode of `np.pad`."""
    margins = [(0, 0), (0, 0)]
    margins[axis] = (len(taps) // 2, len(taps) // 2)
    padded = np.pad(np.ascontiguousarray(image, np.float32), margins, beyond)
    return _correlate(padded, taps.astype(np.float32), 1 - axis, axis)


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """Smooth a (y, x) image with a Gaussian, as `scipy.ndimage.gaussian_filter` does."""
    reach = int(4 * width_px + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_px) ** 2)
    for axis in (0, 1):
        image = correlate(image, taps / taps.sum(), axis, "symmetric")
    return image


@kernel
def _correlate(padded: np.ndarray, taps: np.ndarray, down: int, right: int) -> np.ndarray:
    margin = len(taps) - 1
    image = np.zeros((padded.shape[0] - down * margin, padded.shape[1] - right * margin), np.float32)
    for y in range(len(image)):
        line = image[y]
        for j in range(len(taps)):
            tap, source = taps[j], padded[y + down * j, right * j :]
            for i in range(len(line)):
                line[i] += tap * source[i]
    return image
