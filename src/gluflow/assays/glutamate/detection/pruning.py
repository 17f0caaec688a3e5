"""Which candidates to drop, and the two kinds of evidence that decide it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, spatial

from gluflow.assays.glutamate.detection.mixture import EventImages, Mixture
from gluflow.assays.glutamate.detection.null import Explained, Null
from gluflow.assays.glutamate.detection.region import Region
from gluflow.assays.glutamate.detection.shapes import distances, evaluate, widened
from gluflow.assays.glutamate.traces.nuisance import TILE_PX
from gluflow.registration.filters import match_in_time

MOST_WITNESSES, MOST_VALUES = 900, 8_000_000
BRIGHT_QUANTILE = 0.4

ECHO_WIDTHS = 2.6  # within which a brighter source's events may show in a trace
CLEAR_SD = 2.0  # above which a bin of a trace is taken for release
JITTER_PX = 0.5  # from whole-pixel moves of the evidence, errors of registration and changes of focus

KEEP_SCORE = 3.0  # below any threshold that the false discovery rate can set
# The limits below are empirical; the `crowded`, `trains` and `halo` benchmarks guard them.
CLOSEST_WIDTHS = 1.0
SATELLITE_WIDTHS, SATELLITE_SHARE = 1.5, 0.3
TWIN_WIDTHS = 2.2
# Two halves of one synapse are less alike the closer they are, since every jitter moves light between them.
TWIN_CORRELATIONS = ((CLOSEST_WIDTHS, 1.6, TWIN_WIDTHS), (0.0, 0.45, 0.85))
VALLEY_SHARE, VALLEY_WIDTHS = 0.7, 2.5
RIVAL_WIDTHS = 2.5
MOST_BACKGROUND, MOST_UNREST = 0.6, 0.2  # during its events, over the size of those
WITNESS_WIDTHS = 15.0
MOST_DARKENING, DARK_SD = 0.3, 3.5  # over its own light, beyond what noise gives
# A nuisance must explain this many times as much of an image's chi-squared as a synapse does, and then some:
# a lone spine that releases looks much like one that comes into focus.
LEAST_RATIO, LEAST_ADVANTAGE = 1.35, 4.0


# Places on the brighter tissue that show when light goes missing.
#
# Release only adds light, so their darkening measures what movement and lost focus have left in the evidence.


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
    traces = region.traces(probes[bright])
    squares = (light[bright] ** 2).astype(np.float32)
    darkness = traces - _quantile(traces, 0.5)
    np.square(np.minimum(darkness, 0, out=darkness), out=darkness)
    unrest = ndimage.uniform_filter1d(2 * squares @ darkness / max(squares @ squares, 1e-20), 3)
    low, usual = np.quantile(unrest, [0.16, 0.5])
    unrest = np.sqrt(np.maximum(unrest - usual - 2 * (usual - low), 0), dtype=np.float32)
    matched = above_rest(match_in_time(traces, taps))
    return Witnesses(places_px[bright], matched, probes[bright] @ region.response, unrest)


def above_rest(traces: np.ndarray) -> np.ndarray:
    """Return traces less a level that even a pausing synapse seldom falls below."""
    return traces - _quantile(traces, 0.1)


def _quantile(traces: np.ndarray, share: float) -> np.ndarray:
    thinned = traces[:, :: 1 + traces.shape[1] // 400]
    rank = round(share * (thinned.shape[1] - 1))
    return np.sort(thinned, axis=1)[:, rank : rank + 1]  # vectorised, and so faster than `np.quantile`


# A candidate's own evidence of release: what its brighter neighbours cannot account for.


def own_scores(mixture: Mixture, signals: np.ndarray, null: Null) -> np.ndarray:
    """Score each trace without the echo of its brighter neighbours, and discount its noisier bins.

    `signals` is the traces' covariance less that of their noise.
    """
    region, shapes = mixture.region, mixture.footprints.shapes
    noise = null.variance * mixture.noise_covariance.diagonal()
    brighter = signals.diagonal() / noise > (signals.diagonal() / noise)[:, None]
    apart_widths = distances(shapes[:, :2]) / np.exp(shapes[:, 2])
    echoes = np.clip(signals / np.maximum(signals.diagonal(), noise), 0, 1)
    own = _sparse(np.eye(len(shapes)) - brighter * (apart_widths < ECHO_WIDTHS) * echoes)
    added = _from_neighbours(mixture, noise, brighter, apart_widths)
    traces = own @ mixture.traces / np.sqrt(1 + added / noise[:, None].astype(np.float32))
    filters = own @ mixture.filters
    itself = Explained(-sparse.eye_array(len(traces), format="csr"), filters, traces)
    return null.score(region, sparse.csr_array(filters.shape), itself).up


def _from_neighbours(
    mixture: Mixture, noise: np.ndarray, brighter: np.ndarray, apart_widths: np.ndarray
) -> np.ndarray:
    """Return the (sources, bins) variance that the releases of brighter sources add.

    Their light brings shot noise, and never lies exactly where it is expected.
    """
    clear = np.maximum(mixture.traces - CLEAR_SD * np.sqrt(noise, dtype=np.float32)[:, None], 0)
    levels = np.minimum(np.maximum(mixture.traces, 0), 3 * clear)
    dff = mixture.matched / np.maximum(mixture.region.light, 0.5)
    shot = (mixture.filters.power(2) @ dff.T).toarray()
    apart_px = np.maximum(distances(mixture.footprints.centres_px), 1)
    leak = JITTER_PX / apart_px * np.exp(-np.minimum(apart_widths**2 / 12, 40))
    return _sparse(brighter * shot) @ levels + _sparse(brighter * leak**2) @ levels**2


def _sparse(matrix: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(np.where(np.abs(matrix) > 1e-4, matrix, 0).astype(np.float32))


# Which candidates to drop: weak ones, parts of another source, and changes that are no release.


def prune(
    mixture: Mixture, null: Null, witnesses: Witnesses, width_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the candidates' scores, and which to drop. Of rivals, only the weakest goes at a time."""
    region = mixture.region
    centres_px = mixture.footprints.centres_px
    nearest_px = np.rint(centres_px).astype(int).clip(0, np.array(region.searched.shape) - 1)
    strayed = ~ndimage.binary_dilation(region.searched)[*nearest_px.T]
    apart_widths = distances(centres_px) / width_px
    matched, signals = mixture.signals(null)
    scores = own_scores(mixture, signals, null)
    events = EventImages(mixture, null)

    doubtful = (scores < KEEP_SCORE) | strayed
    doubtful |= _parts_of_others(signals, events, width_px)
    doubtful |= _darken_their_patch(events, width_px)
    doubtful |= _darken_others(mixture, matched, witnesses, width_px)
    doubtful |= _explained_by_nuisance(events, mixture)
    doubtful |= _follow_nuisance(mixture, matched, nearest_px, null, witnesses.unrest, width_px)

    ranks = np.argsort(np.argsort(scores, kind="stable"))
    has_weaker_rival = np.any((apart_widths < RIVAL_WIDTHS) & (ranks < ranks[:, None]) & doubtful, axis=1)
    return scores, doubtful & ~has_weaker_rival


def _parts_of_others(shared: np.ndarray, events: EventImages, width_px: float) -> np.ndarray:
    """Mark candidates that share their events with a stronger one, and are no separate peak beside it.

    `shared` is the covariance of the traces, less that of their noise.
    """
    power = np.maximum(shared.diagonal(), 1e-9)
    ranks = np.argsort(np.argsort(power, kind="stable"))
    weaker = ranks[:, None] < ranks
    apart_widths = distances(events.footprints.centres_px) / width_px
    parts = apart_widths < CLOSEST_WIDTHS
    parts |= (apart_widths < SATELLITE_WIDTHS) & (power[:, None] < SATELLITE_SHARE * power)
    alike = shared > np.interp(apart_widths, *TWIN_CORRELATIONS) * np.sqrt(np.outer(power, power))
    first, second = np.nonzero(alike & weaker)
    are_twins = apart_widths[first, second] < TWIN_WIDTHS
    parts[first, second] |= are_twins | ~_valleys(events, first, second, width_px)
    return np.any(parts & weaker, axis=1)


def _valleys(events: EventImages, first: np.ndarray, second: np.ndarray, width_px: float) -> np.ndarray:
    """Whether dF/F, during the events of each `first` source, dips on the way to the `second`."""
    centres_px = events.footprints.centres_px
    towards_px = centres_px[second] - centres_px[first]
    share = np.minimum(0.5, VALLEY_WIDTHS * width_px / np.linalg.norm(towards_px, axis=1, keepdims=True))

    def dff_at(places_px: np.ndarray) -> np.ndarray:
        squares = np.sum((events.points_px[first] - places_px[:, None]) ** 2, axis=2)
        weights = np.exp(-np.minimum(2 * squares / width_px**2, 40)) * events.light[first]
        light = np.sum(weights * events.light[first], axis=1)
        return np.sum(weights * events.images[first], axis=1) / np.maximum(light, 1e-20)

    return dff_at(centres_px[first] + share * towards_px) < VALLEY_SHARE * dff_at(centres_px[first])


def _follow_nuisance(
    mixture: Mixture, matched: np.ndarray, at_px: np.ndarray, null: Null, unrest: np.ndarray, width_px: float
) -> np.ndarray:
    """Mark candidates whose events come with unrest, or with a burst of background, of nearly their size."""
    region = mixture.region
    events = np.maximum(matched, 0) * matched * matched
    events -= events.mean(axis=1, keepdims=True)
    size = np.sum(events * matched, axis=1)
    restless = ndimage.correlate1d(unrest, null.taps, mode="constant")
    doubtful = events @ restless * (mixture.filters @ region.light) > MOST_UNREST * size
    if region.background is not None:
        tiles = (at_px + region.corner_px % TILE_PX) // TILE_PX
        removed = match_in_time(region.background[*tiles.T], null.taps)
        # The wider a candidate is beside the others, the more likely it is a patch of that background.
        most = MOST_BACKGROUND * np.minimum(width_px / np.exp(mixture.footprints.shapes[:, 2]), 1) ** 2
        doubtful |= np.sum(events * removed, axis=1) * (mixture.filters @ region.response) > most * size
    return doubtful


def _darken_their_patch(events: EventImages, width_px: float) -> np.ndarray:
    """Mark candidates whose events darken something beside them, as movement does and release does not."""
    gram = events.others @ events.others.swapaxes(1, 2) + 0.1 * np.eye(events.others.shape[1])
    leaks = np.linalg.solve(gram, events.others @ events.images[..., None]).swapaxes(1, 2)
    # A neighbour that merely pauses also looks dark, so neighbours are judged apart, against their rest.
    images = events.images - (np.minimum(leaks, 0) @ events.others)[:, 0]

    def around(patches: np.ndarray) -> np.ndarray:
        patches = patches.reshape(events.footprints.patches.shape)
        return ndimage.gaussian_filter(patches, width_px, mode="constant", truncate=2.5, axes=(1, 2))

    # In counts, because light that moves onto dark pixels stands much further out of their noise.
    smooth = around(images)
    response = np.maximum(around(events.response), 1e-20)
    noise = DARK_SD * events.noise[:, None, None] / (2 * np.sqrt(np.pi) * width_px)
    middle = smooth.shape[1] // 2
    own = smooth[:, middle, middle] / response[:, middle, middle]
    return np.max((-smooth - noise) / response, axis=(1, 2)) > MOST_DARKENING * own


def _darken_others(
    mixture: Mixture, matched: np.ndarray, witnesses: Witnesses, width_px: float
) -> np.ndarray:
    """Mark candidates during whose largest events a neighbour or a witness falls below its rest."""
    heights = matched / np.abs(matched).max(axis=1, keepdims=True).clip(1e-20)
    weights = heights * heights * (heights > 0.01)  # vanishingly small numbers slow the arithmetic down
    weights *= weights * weights
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    centres_px = mixture.footprints.centres_px
    response = mixture.matched @ mixture.region.response
    own = np.sum(weights * matched, axis=1) / np.maximum(response, 1e-20)
    doubtful = np.zeros(len(matched), bool)
    for places_px, traces, per_count in ((centres_px, above_rest(matched), response), witnesses[:3]):
        near = spatial.distance.cdist(centres_px, places_px) < WITNESS_WIDTHS * width_px
        least = np.maximum(MOST_DARKENING * np.outer(own, per_count), DARK_SD / 2)
        doubtful |= np.any(near & (weights @ traces.T < -least), axis=1)
    return doubtful


def _explained_by_nuisance(events: EventImages, mixture: Mixture) -> np.ndarray:
    """Mark images that are more like a change of focus, background or position than like a synapse.

    The first of these is also how the halo of a distant synapse looks.
    """
    region, shapes = mixture.region, events.footprints.shapes
    ramps = np.moveaxis(events.points_px - events.anchors_px[:, None], 2, 0)
    nuisances = [events.light, events.response, *(events.at_pixels(slope) for slope in region.slopes)]
    nuisances += [*(ramps * events.light), *(ramps * events.response)]
    seed = events.shown(evaluate(shapes, events.points_px))
    synapse = [seed * events.response, seed * events.light, *(ramps * seed * events.response)]
    synapse += [events.shown(evaluate(widened(shapes, 1.7), events.points_px)) * events.light]
    by_neighbours = _explained(events, [0 * seed])
    by_nuisance, by_synapse = (_explained(events, each) - by_neighbours for each in (nuisances, synapse))
    return by_nuisance - len(nuisances) > LEAST_RATIO * (by_synapse - len(synapse)) + LEAST_ADVANTAGE


def _explained(events: EventImages, patterns: list[np.ndarray]) -> np.ndarray:
    """Return by how much these patterns, with the neighbours, lower each image's chi-squared."""
    design = np.concatenate([np.stack(patterns, axis=1), events.others], axis=1)
    design /= np.maximum(np.linalg.norm(design, axis=2, keepdims=True), 1e-20)
    # A neighbour of which a patch holds only the edge would otherwise be free to explain anything there.
    design[:, len(patterns) :] = events.others
    pull = np.einsum("kjp,kp->kj", design, events.images)
    normal = design @ design.swapaxes(1, 2) + 1e-3 * np.eye(design.shape[1])
    return np.sum(pull * np.linalg.solve(normal, pull[..., None])[..., 0], axis=1) / events.noise**2
