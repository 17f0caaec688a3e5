"""A trial boiled down for the search: binned residuals of the pixels that hold indicator, one byte each."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.glutamate.detection.kernels import NOISE_BITS, Bins, quantise, subtract_nuisance
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.traces import drift
from gluflow.assays.glutamate.traces.nuisance import (
    TILE_PX,
    Nuisance,
    Tiles,
    among_tiles,
    fit_nuisance,
    from_tiles,
)
from gluflow.frames import Layout
from gluflow.parallel import nested_map, ordered_map, spans
from gluflow.registration.filters import Pooling
from gluflow.registration.motion import Alignment
from gluflow.registration.placed import PlacedTrial, noise_variance, resting_light

SEGMENT_VALUES = 12_000_000  # pixels times bins that are held at once
PARALLEL_VALUES = 4 * SEGMENT_VALUES  # segments are made side by side while they hold no more than this
SEGMENT_BINS = (256, 2048)  # the shortest and the longest segment
PART_VALUES = 1_500_000  # that one thread regresses at once
STEPS_PER_NOISE = 8.0  # stored units in one SD of the noise, unless bright events would then be clipped
FRINGE_PX = 3  # kept around the lit pixels, for the skirts of footprints
ABSORBED_LAGS = 256
STRAIN_COURSES, BINS_PER_COURSE = 4, 50  # so that they take at most 2% of a release's variance by chance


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
        """Bins per second."""
        return self.rate_hz / self.bin_frames


class Flattened(NamedTuple):
    """A segment of evidence."""

    values: np.ndarray  # (pixels, bins) int8
    absorbed: np.ndarray  # (ABSORBED_LAGS,) what its baseline took from the autocovariance of unit noise
    background: np.ndarray  # (rows, columns, bins) counts removed from each tile; without rows if none


def plan_grid(alignment: Alignment, rate_hz: float, settings: ExtractionSettings) -> Grid:
    """Choose the pixels to keep, and a scale at which one byte holds both their noise and their events."""
    channel = settings.activity_channel - 1
    coverage = alignment.coverage
    light = resting_light(alignment, channel)
    view = alignment.in_view * (coverage > 0) if alignment.in_view.size else coverage
    full = np.percentile(view[view > 0], 75)
    seen = view > 0.25 * full
    smooth = ndimage.gaussian_filter(light, 1.0)
    background, bright = np.percentile(smooth[seen], [10, 99])
    lit = seen & (smooth >= min(2.5 * background, 0.08 * bright))
    stored = (ndimage.distance_transform_edt(~lit) <= FRINGE_PX) & (view > 0.05 * full)
    bin_frames = choose_bin_frames(rate_hz, settings)
    samples = bin_frames * coverage[stored]
    precision = np.sqrt(samples / noise_variance(alignment, channel)[stored])
    steps = np.clip(50 / max(np.percentile(precision * light[stored], 99), 1e-9), 1.5, STEPS_PER_NOISE)
    return Grid(
        Layout(stored),
        lit,
        view / full,
        light[stored],
        steps * precision,
        samples,
        float(steps),
        bin_frames,
        rate_hz,
    )


def choose_bin_frames(rate_hz: float, settings: ExtractionSettings) -> int:
    """Return how many frames to pool where single frames are finer than release."""
    if settings.decay_s is None:
        return drift.bin_frames(rate_hz)
    return max(1, round(rate_hz * settings.decay_s / 2.5))


def gather_evidence(
    trial: PlacedTrial, grid: Grid, settings: ExtractionSettings, threads: int = 1
) -> Iterator[Flattened]:
    """Return the trial in segments, without its baseline and its excluded frames.

    Parameters
    ----------
    trial : PlacedTrial
        The raw frames with their motion. They are read once.
    grid : Grid
        The pixels and bins to keep, from `plan_grid`.
    settings : ExtractionSettings
        The activity channel and the baseline window.
    threads : int
        How many to use. The result does not depend on it.

    Returns
    -------
    iterator of Flattened
        What the resting image, the brightness, the background and each pixel's baseline leave.
    """
    gatherer = _Gatherer(trial, grid, settings)
    segments = spans(trial.frames.n_frames, gatherer.most_bins * grid.bin_frames, grid.bin_frames)
    fitting = PARALLEL_VALUES / (gatherer.most_bins * grid.stored.n_pixels)
    return nested_map(gatherer.flatten, segments, threads, fitting)


class _Gatherer:
    """What all the segments of a trial share. Threads can share it too."""

    def __init__(self, trial: PlacedTrial, grid: Grid, settings: ExtractionSettings) -> None:
        self.trial, self.grid, self.window_s = trial, grid, settings.baseline_window_s
        self.channel = settings.activity_channel - 1
        self.most_bins = int(np.clip(SEGMENT_VALUES // grid.stored.n_pixels, *SEGMENT_BINS))
        self.pooling = Pooling(grid.stored, TILE_PX)
        self.light = trial.smeared(trial.common_light(self.channel))[grid.stored.mask]
        variance = noise_variance(trial.alignment, self.channel)[grid.stored.mask]
        totals = self.pooling(np.array([self.light, variance, np.ones_like(variance)]) * grid.samples)
        light, variance, flat = totals / totals[2]
        self.tiles = Tiles(self.pooling.cells, light, light, flat, variance, trial.mixing is None)
        self._buffers = threading.local()  # reused, because fresh memory is slow

    def flatten(self, segment: slice, threads: int) -> Flattened:
        """Return the evidence of some frames."""
        trial, grid = self.trial, self.grid
        sums, counts = self._bin(segment, threads)
        samples = self.pooling(counts)
        exposure = samples.sum(axis=1) / grid.samples.sum()
        nuisance = fit_nuisance(self.pooling(sums), samples, self.tiles, grid.bin_hz, self.window_s)
        self._subtract(nuisance, sums, counts)

        slow = drift.hat_basis(len(sums), self.window_s * grid.bin_hz)
        strain = _strain_courses(trial, segment, grid.bin_frames)
        basis = np.column_stack([slow, strain, nuisance.courses]).astype(np.float32)
        brightness = trial.trend[segment][:: grid.bin_frames] + nuisance.brightness
        bins = Bins(sums, counts, basis, trial.relative_noise(self.channel, brightness))
        kept = np.flatnonzero(exposure > 0.3 * np.median(exposure[exposure > 0]) if exposure.any() else [])
        background = nuisance.background.T.reshape(-1, self.tiles.cells.mask.shape[1], len(sums))
        return Flattened(
            _flatten(bins, kept, exposure, grid, segment.start, threads),
            drift.absorbed_covariance(basis[kept], exposure[kept], ABSORBED_LAGS),
            background[..., kept],
        )

    def _bin(self, segment: slice, threads: int) -> np.ndarray:
        """Return the (2, bins, pixels) sums and sample counts."""
        stored, bin_frames = self.grid.stored, self.grid.bin_frames
        if not hasattr(self._buffers, "bins"):
            self._buffers.bins = np.empty((2, self.most_bins, stored.n_pixels), np.float32)
        bins, n_frames = self._buffers.bins, segment.stop - segment.start

        def fill(chunk: slice) -> None:
            span = slice(segment.start + chunk.start, segment.start + chunk.stop)
            self.trial.bin_residuals(
                span, self.channel, bin_frames, stored, bins[:, chunk.start // bin_frames :]
            )

        list(ordered_map(fill, spans(n_frames, self.trial.frames.chunk_frames, bin_frames), threads))
        return bins[:, : -(-n_frames // bin_frames)]

    def _subtract(self, nuisance: Nuisance, sums: np.ndarray, counts: np.ndarray) -> None:
        """The background is spread over the pixels along x here, and along y in the compiled loop."""
        n_rows, n_columns = self.tiles.cells.mask.shape
        runs, x = self.grid.stored.runs, np.arange(self.grid.stored.mask.shape[1])
        along_x = from_tiles(np.column_stack([0 * x, x]), (1, n_columns)).toarray().T
        by_rows = (nuisance.background.reshape(-1, n_columns) @ along_x).reshape(len(sums), -1, len(x))
        brightness = nuisance.brightness.astype(np.float32)
        subtract_nuisance(
            sums, counts, brightness, self.light, runs, by_rows, among_tiles(runs[:, 0], n_rows)
        )


def _strain_courses(trial: PlacedTrial, segment: slice, bin_frames: int) -> np.ndarray:
    """Return the (bins, courses) strongest time courses of the motion field; none if the motion is rigid.

    What a field leaves over follows them, and so does tissue that brightens as it is squeezed.
    """
    starts = np.arange(0, segment.stop - segment.start, bin_frames)
    courses = trial.warper.motion.courses[segment, :STRAIN_COURSES]
    if trial.mixing is not None:
        courses = _shift_powers(trial.shifts_px[segment])
    courses = courses[:, : len(starts) // BINS_PER_COURSE]
    if not courses.size:
        return np.zeros((len(starts), 0))
    binned = np.add.reduceat(courses - courses.mean(axis=0), starts)
    return binned / binned.std(axis=0).clip(1e-20)


def _shift_powers(shifts_px: np.ndarray) -> np.ndarray:
    """Superpixels resolve the resting image poorly along y, and what it misses follows the shifts."""
    if not np.ptp(shifts_px, axis=0).all():
        return np.zeros((len(shifts_px), 0))
    y, x = np.tanh((shifts_px - shifts_px.mean(axis=0)) / (3 * shifts_px.std(axis=0))).T
    return np.column_stack([y, y**2, x, y * x, y**3, x**2, y**2 * x, y**4])


def _flatten(
    bins: Bins, kept: np.ndarray, exposure: np.ndarray, grid: Grid, seed: int, threads: int
) -> np.ndarray:
    """Regress every pixel on the basis, and keep what is left of the bins that were well sampled."""
    noise = grid.steps * np.random.default_rng(seed).standard_normal(2**NOISE_BITS // 2)
    noise = np.rint(np.r_[noise, -noise]).astype(np.int8)
    scales = (grid.response / np.sqrt(grid.samples)).astype(np.float32)
    evidence = np.empty((len(scales), len(kept)), np.int8)
    basis = bins.basis.astype(float)

    def fill(part: slice) -> None:
        loadings = drift.fit_pixels(
            bins.sums[:, part], bins.counts[:, part], basis, exposure, grid.light[part]
        )
        quantise(bins, kept, part.start, loadings, scales[part], noise, evidence[part])

    list(ordered_map(fill, spans(len(scales), PART_VALUES // len(exposure)), threads))
    return evidence
