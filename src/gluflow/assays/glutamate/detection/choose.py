"""From all the trials' evidence to the accepted sources."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.glutamate.detection.archive import MOST_BINS, Archive, Box, widen, within
from gluflow.assays.glutamate.detection.fit_tests import SourceTests, judge_sources
from gluflow.assays.glutamate.detection.mixture import Mixture
from gluflow.assays.glutamate.detection.null import expected_false_peaks
from gluflow.assays.glutamate.detection.pruning import KEEP_SCORE
from gluflow.assays.glutamate.detection.search import Found, null_spread, search_region
from gluflow.assays.glutamate.detection.shapes import Footprints
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.sources import FitTests, Indicator, Sources
from gluflow.parallel import nested_map
from gluflow.timecourses.indicator import fit_decay, fit_rise, matched_taps, sudden_drops

FIRST_GUESS = Indicator(decay_s=0.035, rise_s=0.0, width_px=1.4)
ESTIMATED = ("decay_s", "rise_s", "width_px")
WIDER_GUESS_PX = 4.0  # tried where the first guess shows nothing
WIDTH_RANGE_PX = (0.6, 12.0)
FEWEST_BINS = 16  # shorter evidence is not searched
PARALLEL_BYTES = 200_000_000  # regions are searched side by side while they take no more than this
# A pilot search on this much of the evidence learns the indicator for the real one.
PILOT_PIXELS = 6000
PILOT_BINS = 6000
PILOT_ROUNDS = 4
# The decay is fitted to the best sources, in bins of which it spans about five.
KINETICS_BINS = 20_000
KINETICS_SOURCES = 40
KINETICS_DECAY_BINS = 5
CLEAR_SCORE = 5.0  # which noise does not reach
FIRST_CROWDING = 0.3  # see `matched_taps`
MOST_CROWDING = 10.0
# The SD expected of each shape parameter; positions are free.
SHAPE_PRIOR_SD = np.array([1e3, 1e3, 0.1, 0.08, 0.08])
PILOT_PRIOR_SD = np.array([1e3, 1e3, 0.3, 0.08, 0.08])


@dataclass(frozen=True)
class Search:
    """What to look for, and how thoroughly."""

    indicator: Indicator
    crowding: float  # see `matched_taps`
    prior_sd: np.ndarray
    rounds: int
    halo_px: int = 0
    tested: bool = False  # whether the fit is tested too


@dataclass(frozen=True)
class Survey:
    """The candidates of several regions, on the canvas."""

    footprints: Footprints
    scores: np.ndarray
    signals: np.ndarray  # each trace's covariance between neighbouring bins, which noise has no part in
    activity_image: np.ndarray
    null_spread: float
    noise_ratio: float  # see `FitTests`
    tests: SourceTests  # empty unless they were asked for

    @property
    def clear(self) -> np.ndarray:
        """Which candidates are beyond doubt, and so may inform the indicator's estimate."""
        return self.scores / self.null_spread > CLEAR_SCORE


class _Part(NamedTuple):
    """One region's share of a `Survey`."""

    footprints: Footprints
    scores: np.ndarray
    signals: np.ndarray
    residual: np.ndarray  # (probes, 3) scores of what is left: up, flipped and variance
    tests: np.ndarray  # (candidates, 4) as in `SourceTests`


def choose_sources(archive: Archive, settings: ExtractionSettings, threads: int = 1) -> Sources:
    """Estimate the indicator on a part of the data, search all of it, and keep what noise cannot explain.

    Parameters
    ----------
    archive : Archive
        The evidence of all usable trials of one imaging path.
    settings : ExtractionSettings
        The false discovery rate, and whatever is known of the indicator.
    threads : int
        How many to use. The result does not depend on it.

    Returns
    -------
    Sources
        In reading order, from the top left; there may be none.
    """
    indicator, crowding = _pilot(archive, settings, threads)
    for _ in range(2):  # again, if the whole field shows another indicator than the pilot's part of it
        guess = indicator
        merged = for_indicator(archive, guess, MOST_BINS)
        search = Search(guess, crowding, SHAPE_PRIOR_SD, rounds=5, halo_px=halo_for(guess), tested=True)
        found = survey(merged, merged.cores(search.halo_px), search, threads)
        measured = _measure(found, archive, guess, KINETICS_BINS, threads)
        indicator = _indicator(measured, settings)
        if _alike(indicator, guess):
            break
    # At the rim, which moves in and out of view, the null is less certain.
    view = ndimage.map_coordinates(archive.grid.view, found.footprints.centres_px.T, order=1, mode="nearest")
    scores = found.scores / found.null_spread * np.minimum(1, 0.6 + view / 2)
    threshold = accept_above(scores, archive.searched.sum(), guess.width_px, settings.false_discovery_rate)
    order = np.flatnonzero(scores >= threshold)
    order = order[np.lexsort(found.footprints.centres_px[order, ::-1].T)]
    footprints = found.footprints.take(order)
    tests = {name: values[order] for name, values in found.tests._asdict().items()}
    tests |= {"decay_s": measured.get("decay_s", 0.0), "sudden_drops": measured.get("sudden_drops", 0.0)}
    return Sources(
        peaks_px=footprints.centres_px,
        corners_px=footprints.corners_px,
        footprints=footprints.normalised(archive.searched.shape),
        scores=scores[order],
        threshold=threshold,
        activity_image=found.activity_image / np.float32(found.null_spread),
        indicator=indicator,
        estimated=sorted(name for name in ESTIMATED if name in measured and getattr(settings, name) is None),
        crowding=crowding,
        null_spread=found.null_spread,
        tests=FitTests(**tests, noise_ratio=found.noise_ratio),
    )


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


def survey(archive: Archive, cores: list[Box], plan: Search, threads: int) -> Survey:
    """Search some boxes of the canvas, each with a margin, and join their candidates."""
    indicator = plan.indicator
    taps = matched_taps(indicator.decay_s, indicator.rise_s, archive.bin_hz, plan.crowding)
    image = np.full(archive.searched.shape, np.nan, np.float32)
    cores = [core for core in cores if archive.searched[core].any()] if archive.n_bins >= FEWEST_BINS else []
    fitting = PARALLEL_BYTES // (1 + archive.largest_bytes(cores, plan.halo_px))

    def search(core: Box, own_threads: int) -> _Part:
        region = archive.load(widen(core, plan.halo_px), own_threads)
        found = search_region(region, taps, indicator.width_px, plan.prior_sd, plan.rounds)
        image[core] = region.cut(found.activity_image, core)
        return _own_part(found, region.corner_px, core, plan)

    no_footprints = Footprints.seeded(np.zeros((0, 2)), indicator.width_px)
    plain_noise = np.array([[0.0, 0.0, 1.0]])
    empty = _Part(no_footprints, np.zeros(0), np.zeros(0), plain_noise, np.zeros((0, 4)))
    parts = [empty, *nested_map(search, cores, threads, fitting)]
    up, flipped, variance = np.concatenate([part.residual for part in parts]).T
    return Survey(
        footprints=Footprints.joined([part.footprints for part in parts]),
        scores=np.concatenate([part.scores for part in parts]),
        signals=np.concatenate([part.signals for part in parts]),
        activity_image=image,
        null_spread=null_spread(up, flipped),
        noise_ratio=float(np.median(variance)),
        tests=SourceTests(*np.concatenate([part.tests for part in parts]).T),
    )


def _own_part(found: Found, corner_px: np.ndarray, core: Box, plan: Search) -> _Part:
    """Keep the candidates that lie in the core. Those in its margin belong to a neighbouring region."""
    footprints = found.footprints.moved(corner_px)
    own = within(footprints.centres_px, core)
    traces = found.mixture.traces[own] if found.mixture else np.zeros((0, 2))
    signals = np.mean(traces[:, 1:] * traces[:, :-1], axis=1)
    residual = np.column_stack([found.left.up, found.left.flipped, found.left.variance])
    tests = np.zeros((0, 4))
    if plan.tested:
        tests = np.transpose(judge_sources(found, plan.indicator.width_px))[own]
    return _Part(footprints.take(own), found.scores[own], signals, residual, tests)


def _pilot(archive: Archive, settings: ExtractionSettings, threads: int) -> tuple[Indicator, float]:
    """Search the brightest part until the indicator that it shows is about the one that was looked for."""
    first = _indicator({}, settings)
    indicator, crowding, settled = first, FIRST_CROWDING, first
    for number in range(PILOT_ROUNDS):
        guess = indicator
        pilot = for_indicator(archive, guess, PILOT_BINS)
        search = Search(guess, crowding, PILOT_PRIOR_SD, rounds=2)
        found = survey(pilot, [pilot.brightest_box(_pilot_pixels(guess))], search, threads)
        if not found.clear.any():
            if number or settings.width_px:
                break
            indicator = replace(first, width_px=WIDER_GUESS_PX)
            continue
        settled = indicator = _indicator(_measure(found, archive, guess, PILOT_BINS, threads), settings)
        # Suited to the fainter synapses, for which the filter matters most.
        faint = max(np.quantile(found.signals[found.clear], 0.25), 0)
        crowding = float(min(faint * max(indicator.decay_s * pilot.bin_hz, 1), MOST_CROWDING))
        if _alike(indicator, guess):
            break
    return settled, crowding


def _pilot_pixels(indicator: Indicator) -> int:
    return int(PILOT_PIXELS * np.clip(indicator.width_px / 2, 1, 2) ** 2)


def _alike(one: Indicator, other: Indicator) -> bool:
    """Whether a search for one is nearly as good for the other."""
    return abs(np.log(one.decay_s / other.decay_s)) < 0.5 and abs(np.log(one.width_px / other.width_px)) < 0.2


def _indicator(measured: dict[str, float], settings: ExtractionSettings) -> Indicator:
    """Return the given values, else the measured ones, else the first guess."""
    known = {
        name: measured.get(name) if getattr(settings, name) is None else getattr(settings, name)
        for name in ESTIMATED
    }
    return replace(FIRST_GUESS, **{name: value for name, value in known.items() if value is not None})


def _measure(
    found: Survey, archive: Archive, guess: Indicator, most_bins: int, threads: int
) -> dict[str, float]:
    """Return the fields of the indicator that the clear sources show. An estimate at its limit is none."""
    if not found.clear.any():
        return {}
    width_px = float(np.exp(np.median(found.footprints.shapes[found.clear, 2])))
    measured = {"width_px": width_px} if WIDTH_RANGE_PX[0] < width_px < WIDTH_RANGE_PX[1] else {}
    finely_binned = for_indicator(archive, guess, most_bins, KINETICS_DECAY_BINS)
    return measured | _kinetics(found, finely_binned, guess, threads)


def _kinetics(found: Survey, archive: Archive, guess: Indicator, threads: int) -> dict[str, float]:
    """Read the part with the most clear sources again, in bins that are fine enough to show a fall."""
    centres_px = found.footprints.centres_px
    box = archive.brightest_box(_pilot_pixels(guess), centres_px[found.clear])
    inside = within(centres_px, box)
    if not (inside & found.clear).any():
        return {}
    region = archive.load(widen(box, halo_for(guess) // 2), threads)
    mixture = Mixture(region, found.footprints.take(inside).moved(-region.corner_px))
    n_best = min(found.clear[inside].sum(), KINETICS_SOURCES)
    best = np.argsort(-found.scores[inside], kind="stable")[:n_best]
    traces = mixture.traces[best] / np.sqrt(mixture.noise_covariance.diagonal()[best, None], dtype=np.float32)
    decay_bins = fit_decay(traces, archive.absorbed())
    drops = {"sudden_drops": sudden_drops(traces, decay_bins or guess.decay_s * archive.bin_hz)}
    if not decay_bins:
        return drops
    if rise_bins := fit_rise(traces, decay_bins):
        decay_bins = fit_decay(traces, archive.absorbed(), rise_bins) or decay_bins
    return drops | {"decay_s": decay_bins / archive.bin_hz, "rise_s": rise_bins / archive.bin_hz}
