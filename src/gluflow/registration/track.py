"""Following the tissue through consecutive frames."""

from dataclasses import dataclass

import numpy as np

from gluflow.registration.coarse import Search
from gluflow.registration.refine import LARGEST_STEP_PX, Measurement, refine
from gluflow.registration.smooth import bridge_gaps
from gluflow.registration.template import Template
from gluflow.values.frames import Block

HAZY = 0.2


@dataclass(frozen=True)
class Tracker:
    """All that is needed to find the shifts of any stretch of a trial, independently of the others."""

    searches: tuple[Search, ...]  # a quick one first, and then one over all shifts
    template: Template
    bin_frames: int  # pooled for the coarse search
    zero: float  # the level that the search takes for darkness
    usual_level: float
    gain: float

    def track(self, block: Block) -> Measurement:
        """Search coarsely, then measure every frame; values are (frames, pixels)."""
        scales = damp_flashes(block.levels(), self.usual_level, self.zero)
        for search in self.searches:
            window = search.window
            coarse_px = search.locate(*window.gather(block, self.zero, self.bin_frames, scales), self.gain)
            start_px = spread_over_frames(coarse_px, self.bin_frames, len(block.values))
            found = refine(block, window.field, self.template, start_px, 0.4 * (self.bin_frames - 1))
            inside = np.all(np.abs(coarse_px) < 0.75 * window.reach * window.pool)
            if (
                inside
                and found.plausible().all()
                and np.abs(found.shifts_px - start_px).max() < LARGEST_STEP_PX
            ):
                break
        self._retry_hazy(block, found)
        return found

    def _retry_hazy(self, block: Block, found: Measurement) -> None:
        """Start poor matches again from their neighbours' path: a flash nearby may have led them astray."""
        clear = found.plausible() & (found.haze < HAZY)
        hazy = np.flatnonzero(~clear)
        if clear.any() and len(hazy):
            start_px = bridge_gaps(found.shifts_px, clear)[hazy]
            again = refine(block.take(hazy), self.searches[0].window.field, self.template, start_px, 0)
            found.put(hazy, again, again.haze < found.haze[hazy] - 0.05)


def damp_flashes(levels: np.ndarray, usual_level: float, zero: float) -> np.ndarray:
    """Return frame weights that keep a flash from outshining the other frames of its bin."""
    usual = max(usual_level - zero, 1e-20)
    return (1.3 * usual / np.maximum(levels - zero, 1.3 * usual)) ** 3


def spread_over_frames(binned: np.ndarray, bin_frames: int, n_frames: int) -> np.ndarray:
    """Interpolate (bins, columns) values from the bins' centres to every frame."""
    starts = np.arange(0, n_frames, bin_frames)
    centres = (starts + np.minimum(starts + bin_frames, n_frames) - 1) / 2
    spread = np.empty((n_frames, binned.shape[1]))
    for column, values in enumerate(binned.T):
        spread[:, column] = np.interp(np.arange(n_frames), centres, values)
    return spread
