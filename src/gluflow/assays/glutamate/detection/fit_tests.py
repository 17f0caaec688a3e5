"""Two tests of the fit that need no knowledge of what went wrong: the residual, and halves of the data."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from gluflow.assays.glutamate.detection.mixture import EventImages, Mixture
from gluflow.assays.glutamate.detection.null import Null
from gluflow.assays.glutamate.detection.search import Found
from gluflow.assays.glutamate.detection.shapes import distances
from gluflow.registration.filters import match_in_time

AROUND_WIDTHS = 2.5  # within which the residual counts against a source
LEAST_IMAGE_SD = 10.0  # of the event image in each half, for a source's two places to be compared
# A source takes over from a neighbour if it is nearly silent in the half where that one is the more active.
TAKEOVER_WIDTHS, SILENT_SHARE, ACTIVE_SHARE, LEAST_SIGNAL = 4.0, 0.12, 0.6, 0.5


class SourceTests(NamedTuple):
    """Each is (sources,). Variances are of traces that are matched in time."""

    misfit: np.ndarray  # variance beyond shot noise that is left around it, over that of its signal
    reliability: np.ndarray  # share of its trace's variance that even and odd lines share, less the misfit
    agreement: np.ndarray  # share of its signal that even and odd lines share
    drift_widths: np.ndarray  # between its places in the first and the second half; NaN if it is too faint


def judge_sources(found: Found, width_px: float) -> SourceTests:
    """Test every candidate of a region's search."""
    mixture, null = found.mixture, found.null
    if mixture is None:
        return SourceTests(*np.zeros((4, 0)))
    matched, signals = mixture.signals(null)
    noise = null.variance * mixture.noise_covariance.diagonal()
    total = np.mean(matched**2, axis=1)
    signal = np.maximum(signals.diagonal(), 0.05 * noise)
    left = _left_around(found, width_px) * noise / null.variance
    shared = _shared_by_lines(mixture, null)
    return SourceTests(
        misfit=left / signal,
        reliability=np.clip((np.minimum(shared, signal) - left) / np.maximum(total, 1e-20), 0, 1),
        agreement=shared / signal,
        drift_widths=_drift_widths(mixture, null, (matched**2 - noise[:, None]) / noise[:, None], width_px),
    )


def _left_around(found: Found, width_px: float) -> np.ndarray:
    """Return the residual's mean variance beyond shot noise around each source, in units of that noise."""
    probes = spatial.KDTree(np.argwhere(found.probes.where))
    around = probes.query_ball_point(found.footprints.centres_px, AROUND_WIDTHS * width_px)
    return np.array([max(found.left.variance[each].mean() - 1, 0) if each else 0 for each in around])


def _shared_by_lines(mixture: Mixture, null: Null) -> np.ndarray:
    """Return the variance that each source's traces from the even and the odd rows have in common."""
    region = mixture.region
    axis = 0 if region.mixing is None else 1  # superpixels run across the rows, so columns stand in for them
    even = sparse.csr_array(
        mixture.filters * (np.argwhere(region.layout.mask)[:, axis] % 2 == 0).astype("f4")
    )
    even.eliminate_zeros()
    traces = region.traces(even)
    halves = [match_in_time(each, null.taps) for each in (traces, mixture.traces - traces)]
    noise = (even @ region.coupling * (mixture.filters - even)).sum(axis=1)
    share = np.clip((even * mixture.matched).sum(axis=1), 0.1, 0.9)  # of a release, that the even rows read
    return (np.mean(halves[0] * halves[1], axis=1) - noise) / (share * (1 - share))


def _drift_widths(mixture: Mixture, null: Null, power: np.ndarray, width_px: float) -> np.ndarray:
    """Return how far each source lies in the second half of the recording from where it lay in the first."""
    middle = mixture.region.n_bins // 2
    halves = (slice(0, middle), slice(middle, None))
    places_px = []
    clear = np.ones(len(power), bool)
    for half in halves:
        offsets_px, size_sd = EventImages(mixture.during(half), null).offsets()
        places_px.append(offsets_px)
        clear = clear & (size_sd > LEAST_IMAGE_SD)
    drift_widths = np.where(clear, np.linalg.norm(places_px[1] - places_px[0], axis=1) / width_px, np.nan)

    first, second = (np.maximum(power[:, half].mean(axis=1), 0) for half in halves)
    early = np.where(first + second > 2 * LEAST_SIGNAL, first / np.maximum(first + second, 1e-9), np.nan)
    takes_over = (early[:, None] < SILENT_SHARE) & (early > ACTIVE_SHARE)
    takes_over |= (early[:, None] > 1 - SILENT_SHARE) & (early < 1 - ACTIVE_SHARE)
    apart_widths = distances(mixture.footprints.centres_px) / width_px
    jump_widths = np.where(takes_over, apart_widths, np.inf).min(axis=1)
    return np.where(jump_widths < TAKEOVER_WIDTHS, jump_widths, drift_widths)
