"""The search of one region: seed at peaks of evidence, fit, prune, and look again in what is left."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gluflow.sources.null import Null, Scores
from gluflow.sources.region import Region, disk
from gluflow.sources.shapes import Mixture, distances, evaluate, round_shapes

SEED_SCORE = 2.6
KEEP_SCORE = 3.0  # below any threshold that the false discovery rate can set
FIT_STEPS = 3
CLOSEST_WIDTHS = 1.0
SATELLITE_WIDTHS, SATELLITE_SHARE = 1.35, 0.3
TWIN_WIDTHS, TWIN_CORRELATION = 2.2, 0.85
CALIBRATION_PROBES = 800


@dataclass(frozen=True)
class Found:
    """Candidate sources, with what the same search says of noise."""

    shapes: np.ndarray
    scores: np.ndarray
    traces: np.ndarray
    activity_image: np.ndarray
    noise: np.ndarray  # (2, searched pixels) scores of what the sources leave, as it is and sign-flipped


class Probes:
    """A round filter at each of many pixels."""

    def __init__(self, region: Region, where: np.ndarray, width_px: float) -> None:
        self.region, self.where = region, where
        offsets_px = disk(2.5 * width_px)
        footprint = evaluate(round_shapes(np.zeros((1, 2)), width_px), offsets_px)
        self.filters = region.filters(region.patch_pixels(np.argwhere(where), offsets_px), footprint)

    def score(self, null: Null, mixture: Mixture | None = None, only: np.ndarray | None = None) -> Scores:
        """Score the probes, or only some, on what the mixture leaves unexplained."""
        filters = self.filters if only is None else self.filters[only]
        return null.score(self.region, filters, mixture.explained(filters) if mixture else None)

    def image(self, scores: np.ndarray) -> np.ndarray:
        """Spread one value a probe into an image, NaN elsewhere."""
        image = np.full(self.where.shape, np.nan, np.float32)
        image[self.where] = scores
        return image


def calibrate(region: Region, null: Null, width_px: float, shapes: np.ndarray | None = None) -> Null:
    """Fit the null to evenly spread probes, away from any known sources."""
    quiet = region.layout.mask.copy()
    if shapes is not None and len(shapes):
        far = quiet & ~_near(shapes, quiet.shape, 2.5 * width_px)
        quiet = far if far.sum() > 0.15 * quiet.sum() else quiet
    quiet &= region.layout.index % (1 + quiet.sum() // CALIBRATION_PROBES) == 0
    if not quiet.any():
        return null
    return null.calibrated(Probes(region, quiet, width_px).score(null), region.n_bins)


def search_region(
    region: Region, taps: np.ndarray, width_px: float, leeway: np.ndarray, rounds: int
) -> Found:
    """Find the candidates of a region, whose shapes may differ by `leeway` from a round one of `width_px`."""
    null, probes = calibrate(region, Null(taps), width_px), Probes(region, region.searched, width_px)
    up, flipped, *_ = probes.score(null)
    activity_image, tried = probes.image(up), np.zeros(region.searched.shape, bool)
    shapes, scores, traces = np.zeros((0, 5)), np.zeros(0), np.zeros((0, region.n_bins), np.float32)
    for number in range(rounds):
        seeds_px = find_peaks(
            np.where(tried, np.nan, probes.image(up)), KEEP_SCORE if number else SEED_SCORE, 2.2 * width_px
        )
        if not len(seeds_px):
            break
        tried |= _near(seeds_px, tried.shape, 1.0)
        before, shapes = shapes, np.vstack([shapes, round_shapes(seeds_px, width_px)])
        null = calibrate(region, null, width_px, shapes) if number == 0 else null
        mixture, scores = _fit_and_prune(region, shapes, null, width_px, leeway)
        if mixture is None:
            return Found(shapes[:0], scores, traces[:0], activity_image, np.array([up, flipped]))
        shapes, traces = mixture.shapes, mixture.traces
        if len(shapes) <= len(before) and not len(_moved(before, shapes)):
            break
        changed = np.flatnonzero(_near(_moved(before, shapes), tried.shape, 3.5 * width_px)[region.searched])
        if len(changed):
            up[changed], flipped[changed], *_ = probes.score(null, mixture, changed)
        # Too near a source, a probe's remainder is only the error of that source's shape.
        up[_near(shapes, tried.shape, 0.7 * width_px)[region.searched]] = 0
    return Found(shapes, scores, traces, activity_image, np.array([up, flipped]))


def find_peaks(image: np.ndarray, least: float, apart_px: float) -> np.ndarray:
    """Return the pixels that reach `least` and are the highest within `apart_px`."""
    tie_breaker = 1e-9 * np.arange(image.size).reshape(image.shape)
    image = np.where(np.isnan(image), -np.inf, image - tie_breaker)
    peaks_px = np.argwhere((image >= least) & (image == ndimage.maximum_filter(image, 3)))
    around = np.clip(peaks_px[:, None] + disk(apart_px), 0, np.array(image.shape) - 1)
    highest = image[around[..., 0], around[..., 1]].max(axis=1, initial=-np.inf)
    return peaks_px[image[*peaks_px.T] >= highest]


def _fit_and_prune(
    region: Region, shapes: np.ndarray, null: Null, width_px: float, leeway: np.ndarray
) -> tuple[Mixture | None, np.ndarray]:
    for steps in (FIT_STEPS, 1, 0, 0, 0, 0, 0, 0):
        mixture = Mixture(region, shapes, width_px)
        for _ in range(steps):
            shapes = mixture.improved_shapes(null, round_shapes(shapes[:, :2], width_px), leeway)
            mixture = Mixture(region, shapes, width_px)
        scores = mixture.scores(null)
        doomed = _doomed(mixture, scores)
        if not doomed.any():
            break
        shapes = shapes[~doomed]
        if not len(shapes):
            return None, scores[:0]
    return mixture, scores


def _doomed(mixture: Mixture, scores: np.ndarray) -> np.ndarray:
    """Mark weak sources and duplicates; of several that weaken one another, only the weakest."""
    region, apart = mixture.region, distances(mixture.shapes) / mixture.width_px
    centres_px = np.rint(mixture.shapes[:, :2]).astype(int).clip(0, np.array(region.searched.shape) - 1)
    strayed = ~ndimage.binary_dilation(region.searched)[*centres_px.T]
    ranks = np.argsort(np.argsort(scores, kind="stable"))
    weaker = ranks[:, None] < ranks
    twins = apart < CLOSEST_WIDTHS
    for i, j in np.argwhere((apart < TWIN_WIDTHS) & weaker):
        twins[i, j] |= _are_one(mixture.traces[[i, j]], apart[i, j], scores[i])
    doubtful = (scores < KEEP_SCORE) | np.any(twins & weaker, axis=1) | strayed
    return doubtful & ~np.any((apart < 2.5) & weaker.T & doubtful, axis=1)


def _are_one(pair: np.ndarray, apart_widths: float, weaker_score: float) -> bool:
    """Whether the first of two traces is only a part of the second's synapse, which is not quite Gaussian."""
    # Across neighbouring bins the signal is shared and the noise is not.
    (own, ahead), (behind, other) = pair[:, 1:] @ pair[:, :-1].T
    if apart_widths < SATELLITE_WIDTHS and own < SATELLITE_SHARE * other:
        return True
    alike = (ahead + behind) / 2 > TWIN_CORRELATION * np.sqrt(abs(own * other))
    return bool(alike and weaker_score > 2 * KEEP_SCORE)


def _moved(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the shapes of either list that the other lacks."""
    same = np.abs(before[:, None] - after).max(axis=2) < 0.1
    return np.vstack([before[~same.any(axis=1)], after[~same.any(axis=0)]])


def _near(centres_px: np.ndarray, shape: tuple[int, ...], radius_px: float) -> np.ndarray:
    points_px = np.rint(centres_px[:, None, :2]).astype(int) + disk(radius_px + 1)
    points_px = points_px[np.linalg.norm(points_px - centres_px[:, None, :2], axis=2) <= radius_px]
    mask = np.zeros(shape, bool)
    mask[*np.clip(points_px, 0, np.array(shape) - 1).T] = True
    return mask
