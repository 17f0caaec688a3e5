"""A trial boiled down for the search: binned residuals of the pixels that hold indicator, one byte each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.parallel import ordered_map, spans
from gluflow.registration.placed import PlacedTrial, noise_variance, resting_light
from gluflow.registration.pooling import Pooling
from gluflow.settings.extraction import ExtractionSettings
from gluflow.sources.kernels import NOISE_BITS, Bins, quantise
from gluflow.traces import drift
from gluflow.values.frames import Layout
from gluflow.values.motion import Alignment

SEGMENT_VALUES = 12_000_000
PART_VALUES = 1_500_000
SEGMENT_BINS = (256, 2048)
STEPS_PER_NOISE = 8.0
FRINGE_PX = 3
ABSORBED_LAGS = 1024


@dataclass(frozen=True)
class Grid:
    """The pixels and bins that every trial's evidence shares."""

    stored: Layout
    lit: np.ndarray  # (y, x): where a synapse can be
    view: np.ndarray  # (y, x): how often it is sampled, where 1 is usual
    light: np.ndarray  # (pixels,) counts at rest
    response: np.ndarray  # (pixels,) stored units for a change of one count
    samples: np.ndarray  # (pixels,) in a bin, on average
    steps: float  # stored units in a standard deviation of the noise
    bin_frames: int
    rate_hz: float

    @property
    def bin_hz(self) -> float:
        """Bins a second."""
        return self.rate_hz / self.bin_frames


class Flattened(NamedTuple):
    """A segment of evidence."""

    values: np.ndarray  # (pixels, bins) int8
    absorbed: np.ndarray  # (ABSORBED_LAGS,) what its baseline took from the autocovariance of unit noise


def plan_grid(alignment: Alignment, rate_hz: float, settings: ExtractionSettings) -> Grid:
    """Choose the pixels to keep, and a scale at which one byte holds both their noise and their events."""
    channel, coverage = settings.activity_channel - 1, alignment.coverage
    light, full = resting_light(alignment, channel), np.percentile(coverage[coverage > 0], 75)
    seen = coverage > 0.25 * full
    smooth = ndimage.gaussian_filter(light, 1.0)
    background, bright = np.percentile(smooth[seen], [10, 99])
    lit = seen & (smooth >= min(2.5 * background, 0.08 * bright))
    stored = (ndimage.distance_transform_edt(~lit) <= FRINGE_PX) & (coverage > 0.05 * full)
    bin_frames = choose_bin_frames(rate_hz, settings)
    samples = bin_frames * coverage[stored]
    precision = np.sqrt(samples / noise_variance(alignment, channel)[stored])
    steps = np.clip(50 / max(np.percentile(precision * light[stored], 99), 1e-9), 1.5, STEPS_PER_NOISE)
    return Grid(
        Layout(stored),
        lit,
        coverage / full,
        light[stored],
        steps * precision,
        samples,
        float(steps),
        bin_frames,
        rate_hz,
    )


def choose_bin_frames(rate_hz: float, settings: ExtractionSettings) -> int:
    """Return how many frames to pool where single frames are finer than release."""
    return (
        drift.bin_frames(rate_hz)
        if settings.decay_s is None
        else max(1, round(rate_hz * settings.decay_s / 2.5))
    )


def gather_evidence(
    trial: PlacedTrial, grid: Grid, settings: ExtractionSettings, threads: int = 1
) -> Iterator[Flattened]:
    """Yield the trial in segments, without its baseline and its excluded frames."""
    channel, tiles = settings.activity_channel - 1, Pooling(grid.stored, drift.TILE_PX)
    most_bins = int(np.clip(SEGMENT_VALUES // grid.stored.n_pixels, *SEGMENT_BINS))
    buffer = np.empty((2, most_bins, grid.stored.n_pixels), np.float32)
    noise = trial.relative_noise(channel).astype(np.float32)
    for segment in spans(trial.frames.n_frames, most_bins * grid.bin_frames, grid.bin_frames):
        sums, counts = _bin_segment(trial, segment, channel, grid, buffer, threads)
        exposure = counts @ np.ones(counts.shape[1], np.float32) / grid.samples.sum()
        basis = _disturbances(tiles(sums), exposure, grid.bin_hz, settings.baseline_window_s)
        bins = Bins(sums, counts, basis.astype(np.float32), noise[segment][:: grid.bin_frames].copy())
        yield _flatten(bins, exposure, grid, segment.start, threads)


def _bin_segment(
    trial: PlacedTrial, segment: slice, channel: int, grid: Grid, buffer: np.ndarray, threads: int
) -> np.ndarray:
    def fill(chunk: slice) -> None:
        span = slice(segment.start + chunk.start, segment.start + chunk.stop)
        trial.bin_residuals(
            span, channel, grid.bin_frames, grid.stored, buffer[:, chunk.start // grid.bin_frames :]
        )

    n_frames = segment.stop - segment.start
    list(ordered_map(fill, spans(n_frames, trial.frames.chunk_frames, grid.bin_frames), threads))
    return buffer[:, : -(-n_frames // grid.bin_frames)]


def _disturbances(tiles: np.ndarray, exposure: np.ndarray, bin_hz: float, window_s: float) -> np.ndarray:
    """Return (bins, functions) that describe slow drift and the field's shared fluctuations."""
    basis = drift.hat_basis(len(tiles), window_s * bin_hz)
    tiles = drift.remove_fit(tiles, basis, exposure)
    patterns = drift.shared_patterns(tiles, bin_hz)
    patterns = patterns[:, ~drift.looks_like_release(tiles, patterns)]
    return np.column_stack([basis, drift.as_regressors(tiles, patterns, exposure)])


def _flatten(bins: Bins, exposure: np.ndarray, grid: Grid, seed: int, threads: int) -> Flattened:
    """Regress every pixel on the basis, and keep what is left of the bins that were well sampled."""
    noise = grid.steps * np.random.default_rng(seed).standard_normal(2**NOISE_BITS // 2)
    noise = np.rint(np.r_[noise, -noise]).astype(np.int8)
    scales = (grid.response / np.sqrt(grid.samples)).astype(np.float32)
    kept = np.flatnonzero(exposure > 0.3 * np.median(exposure[exposure > 0]) if exposure.any() else [])
    evidence, basis = np.empty((len(scales), len(kept)), np.int8), bins.basis.astype(float)

    def fill(part: slice) -> None:
        loadings = drift.fit_pixels(bins.sums[:, part], bins.counts[:, part], basis, exposure)
        quantise(bins, kept, part.start, loadings, scales[part], noise, evidence[part])

    list(ordered_map(fill, spans(len(scales), PART_VALUES // len(exposure)), threads))
    return Flattened(evidence, drift.absorbed_covariance(bins.basis[kept], exposure[kept], ABSORBED_LAGS))
