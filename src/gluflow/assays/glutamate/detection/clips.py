"""A short movie of each source's largest events, averaged, by which the eye can judge it.

An average of the moments at which a spot was brightest shows a spot even in pure noise. So the even rows of
the image choose the moments that the odd rows show, and the other way round: noise then shows nothing.
"""

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.detection.archive import Archive, widen, within
from gluflow.assays.glutamate.detection.choose import FEWEST_BINS, for_indicator, halo_for
from gluflow.assays.glutamate.detection.mixture import Mixture
from gluflow.assays.glutamate.detection.shapes import Footprints, patch_offsets
from gluflow.assays.glutamate.sources import Clips, Sources
from gluflow.timecourses.indicator import matched_taps

MOST_BINS = 20_000  # that are looked through
N_EVENTS = 12
LAGS = np.arange(-3, 7)  # in bins, of which a decay spans about two
REACH_WIDTHS = 4.0


def event_clips(archive: Archive, sources: Sources, threads: int = 1) -> Clips:
    """Average the evidence around each source's largest events. A source outside the fit stays NaN."""
    indicator = sources.indicator
    archive = for_indicator(archive, indicator, MOST_BINS)
    side = 2 * int(np.ceil(REACH_WIDTHS * indicator.width_px)) + 1
    frames = np.full((len(sources.scores), len(LAGS), side, side), np.nan, np.float16)
    in_fit = np.flatnonzero(sources.in_fit)
    footprints = Footprints.of(sources).take(in_fit)
    taps = matched_taps(indicator.decay_s, indicator.rise_s, archive.bin_hz, sources.crowding)
    for core in archive.cores(halo_for(indicator)) if archive.n_bins >= FEWEST_BINS else []:
        box = widen(core, halo_for(indicator))
        near = np.flatnonzero(within(footprints.centres_px, box))
        own = within(footprints.centres_px[near], core)
        if own.any():
            region = archive.load(box, threads)
            mixture = Mixture(region, footprints.take(near).moved(-region.corner_px))
            frames[in_fit[near[own]]] = _average(mixture, np.flatnonzero(own), taps, side)
    return Clips(frames, LAGS / archive.bin_hz)


def _average(mixture: Mixture, chosen: np.ndarray, taps: np.ndarray, side: int) -> np.ndarray:
    """Return (sources, lags, side, side) means, in SDs of their noise."""
    region = mixture.region
    parities = np.argwhere(region.layout.mask)[:, 0] % 2
    anchors_px = np.rint(mixture.footprints.centres_px[chosen]).astype(np.int64)
    patches = region.layout.around(anchors_px, patch_offsets(side))
    clips = np.full((len(chosen), len(LAGS), side * side), np.nan, np.float32)
    origin = int(taps.argmax()) - len(taps) // 2  # so that lag 0 is an event's peak
    for parity in (0, 1):
        # Unmixed anew, because the filters of all rows cancel the neighbours only as a whole.
        half = sparse.csr_array(mixture.matched * (parities == parity).astype(np.float32))
        half.eliminate_zeros()
        unmixing = np.linalg.inv((half @ half.T).toarray() + 1e-3 * np.eye(half.shape[0]))[chosen]
        traces = sparse.csr_array(np.where(np.abs(unmixing) > 2e-3, unmixing, 0)) @ region.traces(half)
        for clip, trace, pixels in zip(clips, traces, patches, strict=True):
            bins = _largest_events(ndimage.correlate1d(trace, taps, mode="constant", origin=origin))
            is_shown = (pixels >= 0) & (parities[pixels] != parity)
            shown = pixels[is_shown]
            sums = region.values[shown[:, None, None], bins[:, None] + LAGS].sum(axis=1)
            clip[:, is_shown] = sums.T * region.whiten[shown] / np.sqrt(max(len(bins), 1))
    return clips.reshape(len(chosen), len(LAGS), side, side)


def _largest_events(trace: np.ndarray) -> np.ndarray:
    peaks = np.flatnonzero(trace == ndimage.maximum_filter1d(trace, len(LAGS)))
    peaks = peaks[(peaks + LAGS[0] >= 0) & (peaks + LAGS[-1] < len(trace))]
    return peaks[np.argsort(-trace[peaks], kind="stable")[:N_EVENTS]]
