"""What the plate's tables and pages keep of a well, in a module that planning can import."""

from dataclasses import dataclass, field

import numpy as np

WELL_COLUMNS = (
    *("peakAmp", "mstdSR", "miASR", "sizeWeightedMASR", "swmiASR", "fps", "UpHalfTime", "downHalfTime"),
    *("tau1", "ampSS", "nSynapses", "AUC", "nAUC", "tau1PA", "ampPA", "t0PA", "error"),
)
PLACE_COLUMNS = ("AndorWellNumber", "logicalWellIndex", "PRow", "PCol", "FileNumber")


@dataclass(frozen=True)
class StoredWell:
    """One analysis of one well. Traces are (frames, traces)."""

    summary: np.ndarray  # in the order of WELL_COLUMNS
    table: np.ndarray  # (synapses, names)
    names: list[str]
    partial_names: list[str]  # those of `_PPsynapses.txt`
    labels: np.ndarray
    mean_image: np.ndarray
    averages: np.ndarray  # of synapses, of pixels, and of synapses by size
    folded_averages: np.ndarray
    responds: np.ndarray  # whether each folded average stands out of its noise
    folded: np.ndarray
    window_starts: np.ndarray
    preview_images: np.ndarray  # (k, y, x), binned; times the courses, they give the low-rank movie
    preview_courses: np.ndarray
    warnings: list[str]
    notes: list[str] = field(default_factory=list)  # worth knowing, but no reason to doubt a number

    def columns(self, names: list[str]) -> np.ndarray:
        """Return (synapses, names), with NaN for a partial window that this well does not have."""
        padded = np.pad(self.table, ((0, 0), (0, 1)), constant_values=np.nan)
        return padded[:, [self.names.index(name) if name in self.names else -1 for name in names]]
