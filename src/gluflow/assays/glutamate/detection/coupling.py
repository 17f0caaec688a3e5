"""Noise that neighbouring pixels share, as after an amplifier's tail or the interpolation of a movie.

How much they share depends on their brightness, so each pair is measured. Release is shared too, but adds
little to a filter's noise as long as only the nearest pairs count.
"""

import numpy as np
from scipy import sparse

from gluflow.assays.glutamate.detection.kernels import shared_noise
from gluflow.frames import Layout

# Amplifiers reach along the scan line, and interpolation a little way in all directions.
OFFSETS_PX = [(0, right) for right in range(1, 6)] + [(y, x) for y in (1, 2) for x in range(-2, 3)]
PROBED_PAIRS = 300
LEAST_CORRELATION = 0.03


def measure_coupling(layout: Layout, values: np.ndarray, whiten: np.ndarray) -> sparse.csr_array:
    """Return the (pixels, pixels) correlations at those offsets where most pairs have one; else zeros."""

    def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return shared_noise(values, first, second) * whiten[first] * whiten[second]

    coupling = sparse.csr_array((layout.n_pixels, layout.n_pixels), dtype=np.float32)
    for offset_px in OFFSETS_PX:
        neighbours = layout.neighbours(*offset_px)
        first = np.flatnonzero(neighbours >= 0)
        probed = first[:: 1 + len(first) // PROBED_PAIRS].copy()  # or the kernel would be compiled twice
        if len(probed) and _mostly_one_way(correlations(probed, neighbours[probed])):
            second = neighbours[first]
            coupling += sparse.csr_array((correlations(first, second), (first, second)), coupling.shape)
    return coupling + coupling.T


def _mostly_one_way(correlations: np.ndarray) -> bool:
    low, high = np.quantile(correlations, [0.25, 0.75])
    return bool(low > LEAST_CORRELATION or high < -LEAST_CORRELATION)
