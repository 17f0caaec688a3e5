"""The third test of the fit: releases of known size, added to a sample of the recording's own frames.

They are then sought and measured as real ones are, by the same code. Only registration is not repeated.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse, spatial

from gluflow.assays.glutamate.detection.archive import Archive, Segment
from gluflow.assays.glutamate.detection.choose import SHAPE_PRIOR_SD, Search, for_indicator, halo_for, survey
from gluflow.assays.glutamate.detection.evidence import gather_evidence
from gluflow.assays.glutamate.detection.region import disk
from gluflow.assays.glutamate.detection.search import near
from gluflow.assays.glutamate.detection.shapes import Footprints
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.sources import Planted, Sources
from gluflow.assays.glutamate.traces.extract import Extractor
from gluflow.frames import Block, Layout
from gluflow.registration.placed import PlacedTrial, noise_variance, resting_light
from gluflow.timecourses.indicator import response

SAMPLE_SHARE, SAMPLE_RANGE_S, FEWEST_SAMPLE_FRAMES = 0.05, (5.0, 15.0), 200
SIZE_RANGE_SD = (2.0, 18.0)  # of one release over the noise, at a typical site
LEAST_LARGEST_DFF = 1.5  # so that the sizes reach those of real releases in a bright recording too
N_SIZES, SITES_PER_SIZE = 6, 3
APART_WIDTHS = (5.0, 3.5)  # from other sources: what is sought, and what will do in a crowded field
RELEASE_HZ, MOST_DUTY = 2.0, 0.15  # half of the releases come at all sites at once, as after a stimulus
MATCH_WIDTHS = 1.5


def plant_releases(
    trials: Iterable[PlacedTrial],
    archive: Archive,
    sources: Sources,
    settings: ExtractionSettings,
    threads: int,
) -> Planted:
    """Add synapses to the first seconds of a recording, and report what became of them.

    Parameters
    ----------
    trials : iterable of PlacedTrial
        The usable trials, in order. Only as many are opened as the sample needs.
    archive : Archive
        The recording's evidence, for its grid and its length.
    sources : Sources
        What was found in it. The added synapses have the same indicator, and must reach the same threshold.
    settings : ExtractionSettings
        As for the real search.
    threads : int
        How many to use.
    """
    sample = _draw_sample(trials, archive)
    channel = settings.activity_channel - 1
    if not sample:
        return Planted()
    rng = np.random.default_rng(0)
    width_px = sources.indicator.width_px
    # F0 is the Gaussian that best fits the resting light, and its peak is twice this mean.
    light = ndimage.gaussian_filter(resting_light(sample[0].alignment, channel), width_px)
    sites_px = _choose_sites(archive, sources, light, rng)
    if not len(sites_px):
        return Planted()
    peak_f0 = 2 * light[*sites_px.T]
    noise_dff = _noise_dff(sample[0], sources, sites_px, peak_f0, channel) * np.sqrt(
        max(sources.tests.noise_ratio, 1)
    )
    largest_dff = max(SIZE_RANGE_SD[1] * noise_dff, LEAST_LARGEST_DFF)
    sizes_dff = np.geomspace(largest_dff, SIZE_RANGE_SD[0] * noise_dff, min(N_SIZES, len(sites_px)))
    dff = np.resize(sizes_dff, len(sites_px))
    peaks = [(dff * peak_f0)[:, None] * _draw_courses(trial, sources, len(dff), rng) for trial in sample]
    sample = [
        _with_light(*each, sites_px, width_px, channel, rng) for each in zip(sample, peaks, strict=True)
    ]

    found, footprints = _seek(sample, archive, sources, sites_px, settings, threads)
    recovered = np.full(len(dff), np.nan)
    if found.any():
        true_df = 2 * np.pi * width_px**2 * np.hstack(peaks)[found]
        recovered[found] = _slopes(_measure(sample, sources, footprints, settings, threads), true_df)
    return Planted(
        dff, found, recovered, sum(trial.frames.n_frames / trial.frames.rate_hz for trial in sample)
    )


def _draw_sample(trials: Iterable[PlacedTrial], archive: Archive) -> list[PlacedTrial]:
    duration_s = np.clip(SAMPLE_SHARE * archive.n_bins / archive.bin_hz, *SAMPLE_RANGE_S)
    wanted = max(round(duration_s * archive.grid.rate_hz), FEWEST_SAMPLE_FRAMES)
    sample = []
    for trial in trials:
        sample.append(
            trial.excerpt(wanted if trial.frames.n_frames > 1.3 * wanted else trial.frames.n_frames)
        )
        wanted -= sample[-1].frames.n_frames
        if wanted < 0.3 * sample[0].frames.n_frames:
            break
    return sample


def _choose_sites(
    archive: Archive, sources: Sources, light: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return free places that are about as bright as the sources, or else as the brighter tissue."""
    allowed = archive.searched & ~archive.barred & (archive.grid.view > 0.8)
    if not allowed.any():
        return np.zeros((0, 2), int)
    at_sources = ndimage.map_coordinates(light, sources.peaks_px.T, order=1, mode="nearest")
    usual = np.median(at_sources) if len(at_sources) else np.percentile(light[allowed], 90)
    places_px = np.argwhere(allowed)
    unlike = np.abs(np.log(np.maximum(light[allowed], 1e-9) / max(usual, 1e-9)))
    places_px = places_px[np.argsort(unlike + rng.uniform(0, 0.3, len(unlike)))[: np.sum(unlike < 1)]]
    sites_px = np.zeros((0, 2), int)
    for apart_px in sources.indicator.width_px * np.array(APART_WIDTHS):
        taken = near(np.vstack([sources.peaks_px, sites_px]), allowed.shape, apart_px)
        free_px = places_px[~taken[*places_px.T]]
        while len(free_px) and len(sites_px) < SITES_PER_SIZE * N_SIZES:
            sites_px = np.vstack([sites_px, free_px[0]])
            free_px = free_px[np.hypot(*(free_px - free_px[0]).T) > apart_px]
    return sites_px


def _noise_dff(
    trial: PlacedTrial, sources: Sources, sites_px: np.ndarray, peak_f0: np.ndarray, channel: int
) -> float:
    """Return the dF/F of a release that equals the noise of its own measurement, at a typical site."""
    indicator = sources.indicator
    rate_hz = trial.frames.rate_hz
    precision = trial.alignment.coverage / noise_variance(trial.alignment, channel)
    in_space = np.pi * indicator.width_px**2 * ndimage.gaussian_filter(precision, indicator.width_px / 2**0.5)
    in_time = np.sum(_transient(sources, rate_hz) ** 2)
    return float(np.median(1 / np.maximum(peak_f0 * np.sqrt(in_space[*sites_px.T] * in_time), 1e-20)))


def _transient(sources: Sources, rate_hz: float) -> np.ndarray:
    decay_s = sources.indicator.decay_s
    rise_s = sources.indicator.rise_s
    shape = response(decay_s, rise_s, rate_hz, int(5 * (decay_s + rise_s) * rate_hz) + 2)
    return shape / shape.max()


def _draw_courses(trial: PlacedTrial, sources: Sources, n_sites: int, rng: np.random.Generator) -> np.ndarray:
    """Return (sites, frames) transients that peak at one."""
    n_frames = trial.frames.n_frames
    rate_hz = trial.frames.rate_hz
    share = min(RELEASE_HZ / rate_hz, MOST_DUTY / max(sources.indicator.decay_s * rate_hz, 2))
    releases = np.zeros((n_sites, n_frames))
    count = max(1, round(share * n_frames / 2))
    releases[:, rng.integers(n_frames, size=count)] = 1
    releases[np.arange(n_sites)[:, None], rng.integers(n_frames, size=(n_sites, count))] = 1
    transient = _transient(sources, rate_hz)
    return np.array([np.convolve(row, transient)[:n_frames] for row in releases])


def _with_light(
    trial: PlacedTrial,
    peaks: np.ndarray,
    sites_px: np.ndarray,
    width_px: float,
    channel: int,
    rng: np.random.Generator,
) -> PlacedTrial:
    """Add Gaussians of (sites, frames) `peaks`, which move with the tissue and bring their own shot noise."""
    frames = trial.frames
    gain = trial.alignment.detector.gain[channel]
    site, frame = np.nonzero(peaks)
    centres_px = trial.in_field(sites_px[site], frame)
    nearest_px, offsets_px = np.rint(centres_px).astype(int), disk(3.3 * width_px + 0.5)
    fractions_px = (centres_px - nearest_px).astype(np.float32)
    squares = sum(
        (offsets_px[:, axis].astype(np.float32) - fractions_px[:, axis, None]) ** 2 for axis in (0, 1)
    )
    counts = peaks[site, frame, None] * np.exp(squares * np.float32(-0.5 / width_px**2))
    pixels = frames.layout.around(nearest_px, offsets_px)
    places = np.broadcast_to(frame[:, None], pixels.shape)[pixels >= 0], pixels[pixels >= 0]
    added = sparse.csr_array((counts[pixels >= 0], places), (frames.n_frames, frames.layout.n_pixels))
    added, noise = _as_sampled(added, frames.layout, gain, rng)

    def read(start: int, stop: int) -> Block:
        values, weights = frames.read(start, stop)
        part, values = added[start:stop].tocoo(), values.copy()
        samples = np.maximum(weights[part.row % len(weights), part.col], 1e-3)
        shot = noise[added.indptr[start] : added.indptr[stop]] / np.sqrt(samples)
        lit = values[part.row, channel, part.col] + part.data + shot
        if values.dtype.kind != "f":
            lit = np.clip(np.rint(lit), np.iinfo(values.dtype).min, np.iinfo(values.dtype).max)
        values[part.row, channel, part.col] = lit
        return Block(values, weights)

    return trial.showing(replace(frames, read=read))


def _as_sampled(
    added: sparse.csr_array, field: Layout, gain: float, rng: np.random.Generator
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return (frames, pixels) light as the samples show it, and its shot noise at a weight of one."""
    if field.owners is None:
        return added, rng.standard_normal(added.nnz) * np.sqrt(gain * added.data)
    light = sparse.csr_array(added @ field.member_means.T)
    noise = light.copy()
    # A member's weight is only its share of the superpixel's samples.
    sizes = np.bincount(field.owners)[light.indices]
    noise.data = rng.standard_normal(light.nnz) * np.sqrt(gain * light.data / sizes)
    return light[:, field.owners], noise[:, field.owners].data


def _seek(
    sample: list[PlacedTrial],
    archive: Archive,
    sources: Sources,
    sites_px: np.ndarray,
    settings: ExtractionSettings,
    threads: int,
) -> tuple[np.ndarray, Footprints]:
    """Search around the sites. Return which were found, and the footprints of those."""
    indicator = sources.indicator
    held = [part for trial in sample for part in gather_evidence(trial, archive.grid, settings, threads)]
    searched = archive.searched & near(sites_px, archive.searched.shape, 2 * indicator.width_px)
    archive = replace(archive, segments=[Segment.of(part) for part in held], searched=searched)
    archive = for_indicator(archive, indicator, archive.n_bins)
    search = Search(indicator, sources.crowding, SHAPE_PRIOR_SD, rounds=1, halo_px=halo_for(indicator))
    candidates = survey(archive, archive.cores(search.halo_px), search, threads)
    accepted = candidates.footprints.take(candidates.scores / sources.null_spread >= sources.threshold)
    apart_px, nearest = spatial.KDTree(accepted.centres_px).query(sites_px)
    found = apart_px < MATCH_WIDTHS * indicator.width_px
    return found, accepted.take(nearest[found])


def _measure(
    sample: list[PlacedTrial], sources: Sources, added: Footprints, settings: ExtractionSettings, threads: int
) -> np.ndarray:
    """Return the (added, frames) `dF_ls` of new footprints, extracted together with the real ones."""
    side = max(added.side, sources.footprints.shape[1])
    both = Footprints.joined([added.padded(side), Footprints.of(sources).padded(side)])
    patches = both.normalised(sources.activity_image.shape)
    sources = replace(sources, peaks_px=both.centres_px, corners_px=both.corners_px, footprints=patches)
    stretches = (part for trial in sample for part in Extractor(trial, sources, settings).stretches(threads))
    return np.hstack(
        [part.traces[0, : len(added.shapes), settings.activity_channel - 1] for part in stretches]
    )


def _slopes(measured: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return each row's least-squares slope through zero, so that a baseline that rose counts as a loss."""
    seen = np.isfinite(measured)
    return np.sum(np.where(seen, measured, 0) * true, axis=1) / np.maximum(
        np.sum(seen * true**2, axis=1), 1e-20
    )
