"""The search of one region: seed at peaks of evidence, fit, prune, and look again in what is left."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gluflow.assays.glutamate.detection.mixture import EventImages, Mixture
from gluflow.assays.glutamate.detection.null import Null, Scores
from gluflow.assays.glutamate.detection.pruning import KEEP_SCORE, Witnesses, call_witnesses, prune
from gluflow.assays.glutamate.detection.region import Region, disk
from gluflow.assays.glutamate.detection.shapes import Footprints, evaluate, round_shapes

SEED_SCORE = 2.6
MOST_SEEDS = 500  # in a round, which bounds time and memory where the model fits poorly
FIT_STEPS = (2, 1, 1, 0, 0, 0, 0, 0)  # before each pruning
CALIBRATION_PROBES = 800
NORMAL_95 = 1.645  # that quantile of a unit normal distribution
PROBE_SPACING_WIDTHS = 0.8


@dataclass(frozen=True)
class Found:
    """Candidate sources, with what the same search says of noise."""

    footprints: Footprints
    scores: np.ndarray
    mixture: Mixture | None  # None where there is no candidate
    null: Null
    activity_image: np.ndarray
    left: Scores  # of the probes, on what the candidates leave
    probes: "Probes"


class Probes:
    """A round filter at each of many pixels. Wide ones are set further apart, so they cost no more."""

    def __init__(self, region: Region, where: np.ndarray, width_px: float) -> None:
        self.region, self.searched = region, where
        self.stride = max(1, int(PROBE_SPACING_WIDTHS * width_px))
        self.where = np.zeros_like(where)
        self.where[:: self.stride, :: self.stride] = where[:: self.stride, :: self.stride]
        offsets_px = disk(2.5 * width_px)
        footprint = evaluate(round_shapes(np.zeros((1, 2)), width_px), offsets_px)
        self.filters = region.filters(region.layout.around(np.argwhere(self.where), offsets_px), footprint)

    def score(self, null: Null, mixture: Mixture | None = None, only: np.ndarray | None = None) -> Scores:
        """Score the probes, or only some, on what the mixture leaves unexplained."""
        filters = self.filters if only is None else self.filters[only]
        return null.score(self.region, filters, mixture.explained(filters) if mixture else None)

    def points(self, values: np.ndarray) -> np.ndarray:
        """Return an image with one value at each probe, NaN elsewhere."""
        image = np.full(self.where.shape, np.nan, np.float32)
        image[self.where] = values
        return image

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return the same with the pixels between the probes filled in."""
        if self.stride == 1:
            return self.points(values)
        total, weight = (
            ndimage.gaussian_filter(np.nan_to_num(self.points(each)), self.stride / 2)
            for each in (values, np.ones(len(values)))
        )
        return np.where(self.searched, total / np.maximum(weight, np.float32(1e-9)), np.float32(np.nan))


def calibrate(region: Region, null: Null, width_px: float, centres_px: np.ndarray | None = None) -> Null:
    """Fit the null to evenly spread probes, away from any known sources."""
    quiet = region.layout.mask.copy()
    if centres_px is not None and len(centres_px):
        far = quiet & ~near(centres_px, quiet.shape, 2.5 * width_px)
        quiet = far if far.sum() > 0.15 * quiet.sum() else quiet
    stride = max(1, int(PROBE_SPACING_WIDTHS * width_px))
    quiet &= region.layout.index % (1 + quiet.sum() // (stride**2 * CALIBRATION_PROBES)) == 0
    probes = Probes(region, quiet, width_px)
    return null.calibrated(probes.score(null), region.n_bins) if probes.where.any() else null


def search_region(
    region: Region, taps: np.ndarray, width_px: float, prior_sd: np.ndarray, rounds: int
) -> Found:
    """Find a region's candidates, whose shapes may differ by `prior_sd` from a round one of `width_px`."""
    null = calibrate(region, Null(taps), width_px)
    probes = Probes(region, region.searched, width_px)
    left = probes.score(null)
    witnesses = call_witnesses(region, probes.filters, np.argwhere(probes.where), taps)
    activity_image, flipped = probes.image(left.up), left.flipped.copy()
    tried = np.zeros(region.searched.shape, bool)
    footprints = Footprints.seeded(np.zeros((0, 2)), width_px)
    scores = np.zeros(0)
    mixture = None
    for number in range(rounds):
        # Too near a source, a probe's remainder is only the error of that source's shape.
        barred = tried | near(footprints.centres_px, tried.shape, 0.7 * width_px)
        least = KEEP_SCORE * null_spread(left.up, left.flipped) if number else SEED_SCORE
        seeds_px = _seeds(probes, left, barred, least, width_px)
        if not len(seeds_px):
            break
        tried |= near(seeds_px, tried.shape, max(1.0, 0.7 * width_px))
        before = footprints.shapes
        footprints = Footprints.joined([footprints, Footprints.seeded(seeds_px, width_px)])
        null = calibrate(region, null, width_px, footprints.centres_px) if number == 0 else null
        mixture, scores = _fit_and_prune(region, footprints, null, witnesses, width_px, prior_sd)
        footprints = mixture.footprints if mixture else footprints.take(np.zeros(0, int))
        moved_px = _moved(before, footprints.shapes)[:, :2]
        changed = np.flatnonzero(near(moved_px, tried.shape, 3.5 * width_px)[probes.where])
        if not len(changed):
            break
        for values, new in zip(left, probes.score(null, mixture, changed), strict=True):
            values[changed] = new
    if region.mixing is not None:
        # A release falls on superpixels differently each time. What its footprint then leaves is no noise.
        left = left._replace(flipped=np.minimum(left.flipped, flipped))
    return Found(footprints, scores, mixture, null, activity_image, left, probes)


def null_spread(up: np.ndarray, flipped: np.ndarray) -> float:
    """Return by how much the scores of a residual are wider than the null's, but at least 1.

    Noise beyond the model widens both tails; missed sources widen only one, and lost focus the other.
    """
    return max(1.0, float(np.quantile([up, flipped], 0.95, axis=1).min()) / NORMAL_95) if len(up) else 1.0


def find_peaks(image: np.ndarray, least: float, apart_px: float) -> np.ndarray:
    """Return the pixels that reach `least` and are the highest within `apart_px`."""
    tie_breaker = 1e-9 * np.arange(image.size).reshape(image.shape)
    image = np.where(np.isnan(image), -np.inf, image - tie_breaker)
    peaks_px = np.argwhere((image >= least) & (image == ndimage.maximum_filter(image, 3)))
    around = np.clip(peaks_px[:, None] + disk(apart_px), 0, np.array(image.shape) - 1)
    highest = image[around[..., 0], around[..., 1]].max(axis=1, initial=-np.inf)
    return peaks_px[image[*peaks_px.T] >= highest]


def near(centres_px: np.ndarray, shape: tuple[int, ...], radius_px: float) -> np.ndarray:
    """Mark the pixels within a radius of any centre."""
    points_px = np.rint(centres_px[:, None]).astype(int) + disk(radius_px + 1)
    points_px = points_px[np.linalg.norm(points_px - centres_px[:, None], axis=2) <= radius_px]
    mask = np.zeros(shape, bool)
    mask[*np.clip(points_px, 0, np.array(shape) - 1).T] = True
    return mask


def _seeds(probes: Probes, left: Scores, barred: np.ndarray, least: float, width_px: float) -> np.ndarray:
    # Scores level off where release is far above the noise, so its size decides where the peak lies.
    strength = np.where(left.up >= least, left.up * np.sqrt(np.maximum(left.variance, 1)), np.nan)
    image = np.where(barred, np.nan, probes.points(strength))
    peaks_px = find_peaks(image, least, 2.2 * width_px)
    return peaks_px[np.sort(np.argsort(-image[*peaks_px.T], kind="stable")[:MOST_SEEDS])]


def _fit_and_prune(
    region: Region,
    footprints: Footprints,
    null: Null,
    witnesses: Witnesses,
    width_px: float,
    prior_sd: np.ndarray,
) -> tuple[Mixture | None, np.ndarray]:
    for steps in FIT_STEPS:
        mixture = Mixture(region, footprints)
        for _ in range(steps):
            mixture = Mixture(region, EventImages(mixture, null).refit(width_px, prior_sd))
        scores, dropped = prune(mixture, null, witnesses, width_px)
        if dropped.all():
            return None, scores[:0]
        if not dropped.any():
            break
        footprints = mixture.footprints.take(~dropped)
    return mixture, scores


def _moved(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the shapes of either list that the other lacks."""
    same = np.abs(before[:, None] - after).max(axis=2) < 0.1
    return np.vstack([before[~same.any(axis=1)], after[~same.any(axis=0)]])
