"""The scale of each stored trace: its noise, and the least baseline that dF can be divided by."""

from typing import Any, NamedTuple

import numpy as np

LEAST_SHARE_OF_RMS = 0.2  # a baseline below this share of dF's RMS would give dF/F an RMS above five
LEAST_SHARE_OF_MEDIAN = 0.05
RUNS, RUN_FRAMES, BLOCK_TRACES = 16, 256, 256


class Levels(NamedTuple):
    """Each is (sources, channels), in counts."""

    least_baseline: np.ndarray
    noise: np.ndarray


def measure_levels(measured: Any, fitted: Any, baselines: Any, kept_frames: np.ndarray) -> Levels:
    """Sample (sources, channels, frames) arrays in evenly spread runs, so that the cost is bounded."""
    starts = kept_frames[:: max(RUN_FRAMES, -(-len(kept_frames) // RUNS))] if len(kept_frames) else [0]
    runs = [slice(start, start + RUN_FRAMES) for start in starts]
    levels = Levels(*np.zeros((2, *baselines.shape[:2])))
    for first in range(0, len(baselines), BLOCK_TRACES):
        block = slice(first, first + BLOCK_TRACES)
        change, fit, f0 = (
            np.concatenate([traces[block, :, run] for run in runs], axis=-1)
            for traces in (measured, fitted, baselines)
        )
        typical = np.ma.median(np.ma.masked_invalid(f0[..., ::16]), axis=-1).filled(0).clip(0)
        levels.least_baseline[block] = np.fmax(
            LEAST_SHARE_OF_RMS * _rms(change), LEAST_SHARE_OF_MEDIAN * typical
        )
        levels.noise[block] = _rms(change - fit)
    return levels


def _rms(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(values**2, axis=-1) / np.isfinite(values).sum(axis=-1))
