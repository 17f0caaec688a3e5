"""From all the trials' evidence to the accepted sources."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gluflow.parallel import ordered_map
from gluflow.settings.extraction import ExtractionSettings
from gluflow.sources.archive import MOST_BINS, Archive, Box, widen, within
from gluflow.sources.indicator import MOST_LAGS, autocovariance, fit_kinetics, matched_taps
from gluflow.sources.null import expected_false_peaks
from gluflow.sources.search import KEEP_SCORE, search_region
from gluflow.sources.shapes import REACH_WIDTHS, Mixture, evaluate
from gluflow.values.sources import Indicator, Sources

FIRST_GUESS = Indicator(decay_s=0.035, rise_s=0.0, width_px=1.4)
FEWEST_BINS = 16
ABREAST_BYTES = 200_000_000  # regions are searched side by side while they take no more than this
PILOT_PIXELS, PILOT_BINS = 6000, 6000
KINETICS_BINS, KINETICS_DECAY_BINS = 20_000, 10
CLEAR_SCORE = 5.0
FIRST_CROWDING, MOST_CROWDING = 0.3, 10.0
# The spread expected of each shape parameter; positions are free.
LEEWAY, PILOT_LEEWAY = np.array([1e3, 1e3, 0.1, 0.08, 0.08]), np.array([1e3, 1e3, 0.3, 0.08, 0.08])


@dataclass(frozen=True)
class _Search:
    """What to look for, and how thoroughly."""

    indicator: Indicator
    crowding: float
    leeway: np.ndarray
    rounds: int
    halo_px: int = 0


@dataclass(frozen=True)
class _Survey:
    """The candidates of several regions, on the canvas."""

    shapes: np.ndarray
    scores: np.ndarray
    covariances: np.ndarray
    archive: Archive  # as it was read
    activity_image: np.ndarray
    null_spread: float

    @property
    def clear(self) -> np.ndarray:
        """Which candidates are beyond doubt, and so may inform the indicator's estimate."""
        return self.scores / self.null_spread > CLEAR_SCORE


def choose_sources(archive: Archive, settings: ExtractionSettings, threads: int = 1) -> Sources:
    """Estimate the indicator on a part of the data, search all of it, and keep what noise cannot explain."""
    indicator, crowding = _pilot(archive, settings, threads)
    merged, halo_px = for_indicator(archive, indicator, MOST_BINS), halo_for(indicator)
    search = _Search(indicator, crowding, LEEWAY, rounds=5, halo_px=halo_px)
    survey = _survey(merged, merged.cores(halo_px), search, threads)
    # At the rim, which moves in and out of view, the null is less certain.
    view = ndimage.map_coordinates(archive.grid.view, survey.shapes[:, :2].T, order=1, mode="nearest")
    scores = survey.scores / survey.null_spread * np.minimum(1, 0.6 + view / 2)
    threshold = accept_above(
        scores, archive.searched.sum(), indicator.width_px, settings.false_discovery_rate
    )
    order = np.flatnonzero(scores >= threshold)
    order = order[np.lexsort(survey.shapes[order, 1::-1].T)]
    corners_px, footprints = draw_footprints(survey.shapes[order], indicator.width_px, archive.searched.shape)
    detail = _in_finer_bins(survey, archive, indicator, threads)
    indicator, estimated = _estimate(survey, detail, indicator, settings)
    return Sources(
        survey.shapes[order, :2], corners_px, footprints, scores[order], threshold,
        survey.activity_image / np.float32(survey.null_spread), indicator, estimated, crowding,
    )  # fmt: skip


def accept_above(scores: np.ndarray, area_px: float, width_px: float, false_discovery_rate: float) -> float:
    """Return the lowest threshold at which noise would supply no more than this share of the sources.

    This is Benjamini and Hochberg's (1995) procedure, on peaks.
    """
    thresholds = np.arange(KEEP_SCORE, 10, 0.01)
    passed = np.maximum(1, np.sum(scores >= thresholds[:, None], axis=1))
    safe = expected_false_peaks(thresholds, area_px, width_px) <= false_discovery_rate * passed
    return float(thresholds[safe.argmax()] if safe.any() else thresholds[-1])


def for_indicator(archive: Archive, indicator: Indicator, most_bins: int, decay_bins: float = 2.2) -> Archive:
    """Merge bins while a decay still spans `decay_bins`, and thin the evidence out to about `most_bins`."""
    archive = replace(archive, merged=max(1, int(indicator.decay_s * archive.grid.bin_hz / decay_bins)))
    return replace(archive, segments=archive.thinned(most_bins))


def halo_for(indicator: Indicator) -> int:
    """Return the margin that a region needs, so that sources at its edge are seen with their neighbours."""
    return int(np.ceil(7 * indicator.width_px))


def draw_footprints(
    shapes: np.ndarray, width_px: float, canvas_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners and the square patches, each summing to one, of shapes of about this width."""
    reach = int(np.ceil(REACH_WIDTHS * 1.1 * width_px))
    corners_px = np.rint(shapes[:, :2]).astype(np.int64) - reach
    return corners_px, paint_patches(shapes, corners_px, 2 * reach + 1, canvas_shape)


def paint_patches(
    shapes: np.ndarray, corners_px: np.ndarray, side: int, canvas_shape: tuple[int, ...]
) -> np.ndarray:
    """Return (sources, side, side) footprints that sum to one within the canvas."""
    points_px = corners_px[:, None] + np.argwhere(np.ones((side, side)))
    patches = evaluate(shapes, points_px) * np.all((points_px >= 0) & (points_px < canvas_shape), axis=2)
    patches[patches < 0.002] = 0
    return (patches / patches.sum(axis=1, keepdims=True)).reshape(-1, side, side).astype(np.float32)


def _pilot(archive: Archive, settings: ExtractionSettings, threads: int) -> tuple[Indicator, float]:
    """Search the brightest part until the indicator that it shows is about the one that was looked for."""
    given = {name: getattr(settings, name) for name in ("decay_s", "rise_s", "width_px")}
    indicator = replace(FIRST_GUESS, **{name: value for name, value in given.items() if value is not None})
    crowding = FIRST_CROWDING
    for _ in range(3):
        guess, pilot = indicator, for_indicator(archive, indicator, PILOT_BINS)
        search = _Search(guess, crowding, PILOT_LEEWAY, rounds=2)
        survey = _survey(pilot, [pilot.brightest_box(PILOT_PIXELS)], search, threads)
        indicator, _ = _estimate(survey, survey, guess, settings)
        if survey.clear.any():
            # Suited to the fainter synapses, for which the filter matters most.
            faint = max(np.quantile(survey.covariances[survey.clear, 1], 0.25), 0)
            crowding = float(min(faint * max(indicator.decay_s * pilot.bin_hz, 1), MOST_CROWDING))
        change = np.abs(np.log([indicator.decay_s / guess.decay_s, indicator.width_px / guess.width_px]))
        if np.all(change < [0.5, 0.2]):
            break
    return indicator, crowding


def _survey(archive: Archive, cores: list[Box], plan: _Search, threads: int) -> _Survey:
    indicator = plan.indicator
    taps = matched_taps(indicator.decay_s, indicator.rise_s, archive.bin_hz, plan.crowding)
    image = np.full(archive.searched.shape, np.nan, np.float32)
    cores = [core for core in cores if archive.searched[core].any()] if archive.n_bins >= FEWEST_BINS else []
    fitting = ABREAST_BYTES // (1 + archive.largest_bytes(cores, plan.halo_px))
    abreast = max(1, min(threads, len(cores), fitting))

    def search(core: Box) -> tuple[np.ndarray, ...]:
        region = archive.load(widen(core, plan.halo_px), threads // abreast)
        found = search_region(region, taps, indicator.width_px, plan.leeway, plan.rounds)
        shapes = found.shapes + np.r_[region.corner_px, 0, 0, 0]
        own, image[core] = within(shapes, core), region.cut(found.activity_image, core)
        return shapes[own], found.scores[own], autocovariance(found.traces[own]), found.noise.T

    nothing = (np.zeros((0, 5)), np.zeros(0), np.zeros((0, 1 + MOST_LAGS)), np.zeros((1, 2)))
    parts = zip(nothing, *ordered_map(search, cores, abreast), strict=True)
    shapes, scores, covariances, noise = map(np.concatenate, parts)
    # Noise beyond the model widens both tails; missed sources widen only one, and lost focus the other.
    spread = max(1.0, np.quantile(noise, 0.95, axis=0).min() / 1.645)
    return _Survey(shapes, scores, covariances, archive, image, spread)


def _in_finer_bins(survey: _Survey, archive: Archive, indicator: Indicator, threads: int) -> _Survey:
    """Read the brightest part's candidates again: the bins that suit the search would hide a rise."""
    finer = for_indicator(archive, indicator, KINETICS_BINS, KINETICS_DECAY_BINS)
    if finer.bin_hz <= survey.archive.bin_hz or not survey.clear.any():
        return survey
    box = finer.brightest_box(PILOT_PIXELS)
    inside = within(survey.shapes, box)
    if (inside & survey.clear).sum() < min(5, survey.clear.sum()):
        return survey
    region, shapes = finer.load(box, threads), survey.shapes[inside]
    traces = Mixture(region, shapes - np.r_[region.corner_px, 0, 0, 0], indicator.width_px).traces
    return replace(
        survey,
        shapes=shapes,
        scores=survey.scores[inside],
        covariances=autocovariance(traces),
        archive=finer,
    )


def _estimate(
    survey: _Survey, detail: _Survey, guess: Indicator, settings: ExtractionSettings
) -> tuple[Indicator, list[str]]:
    """Return the clear sources' width, with the kinetics of those in `detail`, and which were measured."""
    clear = survey.clear
    if not clear.any():
        return guess, []
    measured = {"width_px": float(np.clip(np.exp(np.median(survey.shapes[clear, 2])), 0.6, 6))}
    covariances, archive = detail.covariances[detail.clear], detail.archive
    kinetics = fit_kinetics(covariances, archive.absorbed(), archive.bin_hz, settings)
    if kinetics:
        measured |= {"decay_s": kinetics[0], "rise_s": kinetics[1]}
    measured = {name: value for name, value in measured.items() if getattr(settings, name) is None}
    return replace(guess, **measured), sorted(measured)
