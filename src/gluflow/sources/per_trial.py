"""What a single trial shows of the sources: its own activity image, peaks and footprints."""

from typing import NamedTuple

import numpy as np

from gluflow.sources.archive import Archive, widen, within
from gluflow.sources.choose import FEWEST_BINS, for_indicator, halo_for, paint_patches
from gluflow.sources.indicator import matched_taps
from gluflow.sources.null import Null
from gluflow.sources.search import Probes, calibrate, find_peaks
from gluflow.sources.shapes import Mixture, shapes_of
from gluflow.values.sources import Sources

# How far a trial's footprint is expected to differ from the experiment's: position, width and stretch.
LEEWAY = np.array([0.5, 0.5, 0.1, 0.08, 0.08])
FIT_STEPS = 2
MOST_BINS = 8000


class TrialView(NamedTuple):
    """See `TrialActivity`."""

    activity_image: np.ndarray
    peaks_px: np.ndarray
    profiles: np.ndarray


def view_trial(archive: Archive, sources: Sources, threads: int = 1) -> TrialView:
    """Refit the footprints to one trial's evidence. A source that was quiet keeps nearly its usual shape."""
    indicator, width_px = sources.indicator, sources.indicator.width_px
    archive, halo_px = for_indicator(archive, indicator, MOST_BINS), halo_for(indicator)
    taps = matched_taps(indicator.decay_s, indicator.rise_s, archive.bin_hz, sources.crowding)
    image, usual = np.full(archive.searched.shape, np.nan, np.float32), shapes_of(sources)
    fitted = usual.copy()
    for core in archive.cores(halo_px) if archive.n_bins >= FEWEST_BINS else []:
        box = widen(core, halo_px)
        region, near = archive.load(box, threads), np.flatnonzero(within(usual, box))
        offset = np.r_[region.corner_px, 0, 0, 0]
        shapes = usual[near] - offset
        null, probes = (
            calibrate(region, Null(taps), width_px, shapes),
            Probes(region, region.searched, width_px),
        )
        image[core] = region.cut(probes.image(probes.score(null).up), core)
        for _ in range(FIT_STEPS if len(near) else 0):
            shapes = Mixture(region, shapes, width_px).improved_shapes(null, usual[near] - offset, LEEWAY)
        own = within(usual[near], core)
        fitted[near[own]] = shapes[own] + offset
    profiles = paint_patches(fitted, sources.corners_px, sources.footprints.shape[1], image.shape)
    return TrialView(image, find_peaks(image, sources.threshold, 1.5 * width_px).astype(float), profiles)
