"""Places on the brighter tissue that show when light goes missing.

Release only adds light, so their darkening measures what movement and lost focus have left in the evidence.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.detection.region import Region

MOST_WITNESSES, MOST_VALUES = 900, 8_000_000
BRIGHT_QUANTILE = 0.4


class Witnesses(NamedTuple):
    """Traces are in units of their noise."""

    places_px: np.ndarray  # (witnesses, 2)
    matched: np.ndarray  # (witnesses, bins) traces matched in time, above their rest
    response: np.ndarray  # (witnesses,) what one count adds to those
    unrest: np.ndarray  # (bins,) RMS dF/F by which all of them are darker than noise allows


def call_witnesses(
    region: Region, probes: sparse.csr_array, places_px: np.ndarray, taps: np.ndarray
) -> Witnesses:
    """Read an even choice of the brighter probes, which lie at `places_px`."""
    light = probes @ region.light
    bright = np.flatnonzero(light > max(np.quantile(light, BRIGHT_QUANTILE), 0) * 0.999 if len(light) else [])
    bright = bright[:: 1 + len(bright) // min(MOST_WITNESSES, 1 + MOST_VALUES // region.n_bins)]
    traces, squares = region.traces(probes[bright]), (light[bright] ** 2).astype(np.float32)
    darkness = 2 * np.minimum(traces - _quantile(traces, 0.5), 0) ** 2
    unrest = ndimage.uniform_filter1d(squares @ darkness / max(squares @ squares, 1e-20), 3)
    low, usual = np.quantile(unrest, [0.16, 0.5])
    unrest = np.sqrt(np.maximum(unrest - usual - 2 * (usual - low), 0), dtype=np.float32)
    matched = above_rest(ndimage.correlate1d(traces, taps, mode="constant"))
    return Witnesses(places_px[bright], matched, probes[bright] @ region.response, unrest)


def above_rest(traces: np.ndarray) -> np.ndarray:
    """Return traces less a level that even a pausing synapse seldom falls below."""
    return traces - _quantile(traces, 0.1)


def _quantile(traces: np.ndarray, share: float) -> np.ndarray:
    return np.quantile(traces[:, :: 1 + traces.shape[1] // 400], share, axis=1, keepdims=True).astype(
        np.float32
    )
