"""What a single trial shows of the sources: its own activity image, peaks and footprints."""

from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.detection.archive import Archive, widen, within
from gluflow.assays.glutamate.detection.choose import FEWEST_BINS, for_indicator, halo_for
from gluflow.assays.glutamate.detection.mixture import EventImages, Mixture
from gluflow.assays.glutamate.detection.null import Null
from gluflow.assays.glutamate.detection.search import Probes, calibrate, find_peaks
from gluflow.assays.glutamate.detection.shapes import Footprints
from gluflow.assays.glutamate.sources import Sources
from gluflow.timecourses.indicator import matched_taps

# How far a trial's footprint is expected to differ from the experiment's: position, width and stretch.
SHAPE_PRIOR_SD = np.array([0.5, 0.5, 0.1, 0.08, 0.08])
MOST_BINS = 8000


class TrialView(NamedTuple):
    """See `TrialActivity`."""

    activity_image: np.ndarray
    peaks_px: np.ndarray
    profiles: np.ndarray


def view_trial(archive: Archive, sources: Sources, threads: int = 1) -> TrialView:
    """Refit the footprints to one trial's evidence. A source that was quiet keeps nearly its usual shape."""
    indicator = sources.indicator
    width_px = sources.indicator.width_px
    archive = for_indicator(archive, indicator, MOST_BINS)
    halo_px = halo_for(indicator)
    taps = matched_taps(indicator.decay_s, indicator.rise_s, archive.bin_hz, sources.crowding)
    image = np.full(archive.searched.shape, np.nan, np.float32)
    usual = Footprints.of(sources)
    patches = usual.patches.copy()
    for core in archive.cores(halo_px) if archive.n_bins >= FEWEST_BINS else []:
        box = widen(core, halo_px)
        region = archive.load(box, threads)
        near = np.flatnonzero(within(usual.centres_px, box))
        seeds = usual.take(near).moved(-region.corner_px)
        null = calibrate(region, Null(taps), width_px, seeds.centres_px)
        probes = Probes(region, region.searched, width_px)
        image[core] = region.cut(probes.image(probes.score(null).up), core)
        if len(near):
            events = EventImages(Mixture(region, seeds), null, seeds.anchors_px)
            own = within(usual.centres_px[near], core)
            patches[near[own]] = events.refit_from(seeds, width_px, SHAPE_PRIOR_SD).patches[own]
    profiles = usual._replace(patches=patches).normalised(image.shape)
    return TrialView(image, find_peaks(image, sources.threshold, 1.5 * width_px).astype(float), profiles)
