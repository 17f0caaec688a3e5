"""Following the tissue through consecutive frames."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gluflow.frames import Block, Layout
from gluflow.registration.coarse import Search
from gluflow.registration.kernels import frame_levels
from gluflow.registration.refine import LARGEST_STEP_PX, Measurement, measure, refine
from gluflow.registration.smooth import bridge_gaps
from gluflow.registration.template import Template

HAZY, BRIGHT = 0.2, 1.15


@dataclass(frozen=True)
class Tracker:
    """All that is needed to find the shifts of any stretch of a trial, independently of the others."""

    searches: tuple[Search, ...]  # a quick one first, and then one over all shifts
    template: Template
    bin_frames: int  # pooled for the coarse search
    zero: float  # the level that the search takes for darkness
    usual_level: float
    gain: float

    @property
    def field(self) -> Layout:
        """The pixels of a frame."""
        return self.searches[0].window.field

    @property
    def reach_px(self) -> float:
        """The largest shift that the first search covers."""
        window = self.searches[0].window
        return float(window.reach.max() * window.pool)

    @property
    def smoothing_frames(self) -> float:
        """How much to smooth the guesses between two steps: about as much as the bins do."""
        return 0.4 * (self.bin_frames - 1)

    def track(self, block: Block) -> Measurement:
        """Search coarsely, then measure every frame; values are (frames, pixels)."""
        scales = damp_flashes(frame_levels(*block), self.usual_level, self.zero)
        for search in self.searches:
            window = search.window
            coarse_px = search.locate(*window.gather(block, self.zero, self.bin_frames, scales), self.gain)
            start_px = spread_over_frames(coarse_px, self.bin_frames, len(block.values))
            found = refine(block, window.field, self.template, start_px, self.smoothing_frames)
            inside = np.all(np.abs(coarse_px) < 0.75 * window.reach * window.pool)
            if (
                inside
                and found.plausible().all()
                and np.abs(found.shifts_px - start_px).max() < LARGEST_STEP_PX
            ):
                break
        self._recall_bright(block, found)
        self._retry_doubtful(block, found)
        return found

    def _recall_bright(self, block: Block, found: Measurement) -> None:
        """Judge bright frames that leapt where their neighbours are: a spot of light attracts a synapse."""
        ordinary = found.plausible() & (found.brightness < BRIGHT * np.median(found.brightness))
        if 2 < ordinary.sum() < len(ordinary):
            steps_px = np.abs(np.diff(found.shifts_px, axis=0)).max(axis=1)
            leaps = steps_px > max(2.0, 3 * np.percentile(steps_px, 75))
            # Release brightens frames too, but their path stays unbroken.
            stretches = ndimage.label(~ordinary)[0]
            broken = np.isin(stretches, np.r_[stretches[1:][leaps], stretches[:-1][leaps]])
            frames = np.flatnonzero(broken & ~ordinary)
            path_px = bridge_gaps(found.shifts_px, ordinary)[frames]
            found.put(frames, measure(block.take(frames), self.field, self.template, path_px))

    def _retry_doubtful(self, block: Block, found: Measurement) -> None:
        """Start again from the surrounding path near poor matches, which may have led their bin astray."""
        doubtful = ndimage.maximum_filter1d(~found.plausible() | (found.haze > HAZY), 2 * self.bin_frames + 1)
        frames = np.flatnonzero(doubtful & (found.brightness < BRIGHT * np.median(found.brightness)))
        if len(frames) and not doubtful.all():
            start_px = bridge_gaps(found.shifts_px, ~doubtful)[frames]
            again = refine(block.take(frames), self.field, self.template, start_px, 0)
            found.put(frames, again, again.haze < found.haze[frames])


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
