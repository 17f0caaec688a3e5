"""One trial's traces, a stretch at a time so that memory does not grow with its length."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.sources import Sources
from gluflow.assays.glutamate.traces import drift
from gluflow.assays.glutamate.traces.demix import (
    Demixer,
    Places,
    Readings,
    TileIndex,
    bent_like,
    footprint_matrix,
    phases_of,
    read_frames,
    superpixel_information,
)
from gluflow.assays.glutamate.traces.denoise import Basis, Denoised, denoise
from gluflow.assays.glutamate.traces.nuisance import TILE_PX, Nuisance, Tiles, fit_nuisance, from_tiles
from gluflow.frames import Block
from gluflow.lanes import LANES
from gluflow.parallel import nested_map, ordered_map, spans
from gluflow.registration.filters import Pooling
from gluflow.registration.placed import PlacedTrial, noise_variance
from gluflow.registration.track import spread_over_frames

STRETCH_VALUES = 1_500_000  # sources times frames that are fitted at once, which bounds the memory
PARALLEL_VALUES = 4 * STRETCH_VALUES  # stretches are fitted side by side while they hold no more than this
STRETCH_WINDOWS = (6, 16)  # the shortest and the longest stretch, in baseline windows
FEWEST_STRETCH_FRAMES = 16
GROUP_VALUES = 150_000  # and that one thread denoises at once, which then stay in the processor's cache
TILES_PER_SOURCE = 2  # a bin of a tile takes about half the memory that a frame of a source does
LEAST_F0_SHARE = 0.3  # of a source's usual F0; a fit that dips further has overshot a loss of focus


class Stretch(NamedTuple):
    """Traces of consecutive frames."""

    traces: np.ndarray  # (TRACE_NAMES, sources, channels, frames)
    global_f: np.ndarray  # (channels, frames)
    snr_parts: np.ndarray  # (4, sources): frames, sums of the denoised trace and its square, precision


class _Sums(NamedTuple):
    projected: np.ndarray  # (2, sources, frames)
    tiles: np.ndarray  # (2, bins, tiles) residuals and samples
    brightness: np.ndarray  # (frames,) of the field, over what was expected


@dataclass(frozen=True)
class _Channel:
    """What extraction needs to know of one channel."""

    index: int
    demixer: Demixer
    resting: np.ndarray  # (sources,) F0 in the trial's mean image
    total_light: float  # of the field at rest
    tiles: Tiles  # with the sources taken out
    of_brightness: np.ndarray  # (sources,) amplitude that a change in brightness of one gives
    of_background: sparse.csr_array  # (sources, tiles of the whole canvas) likewise
    gamma: float


class Extractor:
    """Demixes, flattens and denoises the traces of a trial's sources.

    Parameters
    ----------
    trial : PlacedTrial
        The raw frames with their motion. They are read once, in `stretches`.
    sources : Sources
        The footprints on the common canvas, and the indicator.
    settings : ExtractionSettings
        The baseline window and the channels' roles.

    Examples
    --------
    >>> stretches = Extractor(trial, sources, settings).stretches(threads=2)
    >>> df_ls, df_denoised, events, f0 = np.concatenate([each.traces for each in stretches], axis=3)
    """

    def __init__(self, trial: PlacedTrial, sources: Sources, settings: ExtractionSettings) -> None:
        sources = sources if trial.bend_px is None else bent_like(trial, sources)
        self.trial = trial
        self.sources = sources
        self.settings = settings
        self.window_frames = settings.baseline_window_s * trial.frames.rate_hz
        self.bin_frames = drift.bin_frames(trial.frames.rate_hz)
        covered = trial.canvas.covered
        self.footprints = footprint_matrix(sources, covered.mask.shape)
        pooling = Pooling(covered, TILE_PX)
        pixels_px = np.argwhere(covered.mask)
        self.cells = pooling.cells
        self.tile_index = TileIndex(TILE_PX, pooling.strip_index)
        tile_of = self.cells.index[*(pixels_px.T // TILE_PX)]
        coverage = trial.coverage[covered.mask]
        shares = coverage / np.maximum(np.bincount(tile_of, coverage), 1e-9)[tile_of]
        # (tiles, canvas pixels) weights that give the mean of a tile's samples
        self.tile_means = sparse.csr_array(
            (shares.astype(np.float32), (tile_of, covered.flat)), (self.cells.n_pixels, covered.mask.size)
        )
        # The footprints as the registered frames show them.
        self.shown = self.footprints if trial.mixing is None else self.footprints @ trial.mixing.T
        self.in_tiles = self.tile_means @ self.shown.T
        self.channels = [self._prepare(index) for index in range(trial.frames.n_channels)]

    @property
    def stretch_frames(self) -> int:
        """The length of every stretch but the last."""
        shortest, longest = self.window_frames * np.array(STRETCH_WINDOWS)
        return max(
            FEWEST_STRETCH_FRAMES, int(np.clip(STRETCH_VALUES / self._frame_values, shortest, longest))
        )

    @property
    def _frame_values(self) -> float:
        n_tiles, n_sources = self.in_tiles.shape
        return max(n_sources, n_tiles / TILES_PER_SOURCE / self.bin_frames, 1)

    def stretches(self, threads: int = 1) -> Iterator[Stretch]:
        """Yield the whole trial in order. Each stretch is fitted with margins, so that they join smoothly."""
        starts = range(0, self.trial.frames.n_frames, self.stretch_frames)
        fitting = PARALLEL_VALUES / (self.stretch_frames * self._frame_values)
        return nested_map(self._stretch, starts, threads, fitting)

    def _stretch(self, start: int, threads: int) -> Stretch:
        frames, margin = self.trial.frames, round(self.window_frames / 2)
        stop = min(start + self.stretch_frames, frames.n_frames)
        first = max(0, min(start - margin, stop - 6 * margin))  # a short last stretch reaches further back
        span = slice(first, min(frames.n_frames, stop + margin))
        own = slice(start - first, stop - first)
        parts = spans(span.stop - first, frames.chunk_frames, self.bin_frames)
        chunks = [slice(first + part.start, first + part.stop) for part in parts]
        by_channel = zip(*ordered_map(self._sum_chunk, chunks, threads), strict=True)
        fits = [self._fit(*each, span, own, threads) for each in zip(self.channels, by_channel, strict=True)]
        return Stretch(
            np.stack([fit.traces for fit in fits], axis=2),
            np.stack([fit.global_f for fit in fits]),
            fits[self.settings.activity_channel - 1].snr_parts,
        )

    def snr(self, parts: np.ndarray) -> np.ndarray:
        """Return GIAnT's SNR, the denoised trace's SD over the noise of a mean across one decay."""
        count, total, squares, precision = parts / np.where(parts[0] > 0, parts[0], np.nan)
        decay_frames = self.sources.indicator.decay_s * self.trial.frames.rate_hz
        return count * np.sqrt(np.maximum(squares - total**2, 0) * precision * max(decay_frames, 1))

    def _prepare(self, index: int) -> _Channel:
        trial, alignment = self.trial, self.trial.alignment
        variance = trial.smeared(trial.own_image(noise_variance(alignment, index)))
        demixer = Demixer(self.sources, variance, trial.coverage, trial.mixing)
        light = trial.templates[index].image
        common = trial.resting_lights[index]
        seen = (trial.coverage > 0).ravel()
        resting = (
            self.shown @ (light.ravel() * seen) / np.maximum((self.shown * self.footprints) @ seen, 1e-20)
        )
        # Every trial is scaled to the same pixels, whichever of them it happened to see.
        usual = alignment.coverage > 0.5 * np.median(alignment.coverage[alignment.coverage > 0])
        is_activity = index == self.settings.activity_channel - 1
        decay_s = self.sources.indicator.decay_s if is_activity else self.settings.second_decay_s
        gamma = float(np.exp(-1 / (decay_s * trial.frames.rate_hz)))
        of_brightness = demixer.read(sparse.csr_array(light.reshape(-1, 1))).toarray()[:, 0]
        of_background = demixer.read(from_tiles(np.argwhere(np.ones(light.shape)), self.cells.mask.shape))
        tile_light = self.tile_means @ trial.smeared(light).ravel()
        tiles = Tiles(
            self.cells,
            tile_light,
            tile_light - self.in_tiles @ of_brightness,
            1 - self.in_tiles @ of_background.sum(axis=1),
            np.maximum(self.tile_means @ variance.ravel(), variance.min()),
            independent=trial.mixing is None,
        )
        total_light = trial.relative_light(index) * common[usual].sum()
        return _Channel(index, demixer, resting, total_light, tiles, of_brightness, of_background, gamma)

    def _sum_chunk(self, span: slice) -> list[_Sums]:
        block = self.trial.frames.read(span.start, span.stop)
        return [self._sum_channel(channel, block.channel(channel.index), span) for channel in self.channels]

    def _sum_channel(self, channel: _Channel, block: Block, span: slice) -> _Sums:
        trial = self.trial
        model = self.trial.model(span, channel.index)
        kept = self.trial.excluded[span] == 0
        frames_px = trial.templates[channel.index].places(trial.frames.layout, trial.shifts_px[span])
        corners = np.rint(frames_px).astype(np.int64)
        beyond_px = (frames_px - corners)[:, None] - trial.displacements(self.sources.peaks_px, span)
        whole_px = np.rint(beyond_px).astype(np.int64)
        places = Places(corners, whole_px @ [-trial.coverage.shape[1], -1], phases_of(beyond_px - whole_px))
        n_tiles, n_sources = self.in_tiles.shape
        readings = Readings(
            np.empty((2, n_sources, len(kept)), np.float32),
            np.empty((2, -(-len(kept) // self.bin_frames), n_tiles), np.float32),
            np.zeros((2, len(kept))),
        )
        filters = channel.demixer.filters
        read_frames(*block, model, kept, places, filters, self.bin_frames, self.tile_index, readings)
        projected, tiles, (change, resting) = readings
        if (field := trial.frames.layout).owners is not None:
            width = trial.coverage.shape[1]
            superpixel_information(
                block.weights, field.index, field.owners, places, filters, width, projected[1]
            )
        return _Sums(projected, tiles, 1 + change / np.where(resting > 0, resting, np.nan))

    def _fit(
        self, channel: _Channel, chunks: tuple[_Sums, ...], span: slice, own: slice, threads: int
    ) -> Stretch:
        """Fit the frames of `span`, and return those of `own`, which is `span` without its margins."""
        kept = self.trial.excluded[span] == 0
        relative_f = np.concatenate([chunk.brightness for chunk in chunks]) * self.trial.trend[span]
        global_f = np.where(kept, relative_f * channel.total_light, np.nan)
        if not len(channel.resting):
            no_traces = np.zeros((4, 0, own.stop - own.start), np.float32)
            return Stretch(no_traces, global_f[own], np.zeros((4, 0)))

        sums, information = np.concatenate([chunk.projected for chunk in chunks], axis=2)
        amplitudes, precision = channel.demixer.solve(sums, information * kept)
        nuisance = self._nuisance(channel, chunks, amplitudes, kept)
        brightness = self.trial.trend[span] + self._subtract(nuisance, channel, amplitudes)
        precision /= self.trial.relative_noise(channel.index, brightness)

        slow = drift.hat_basis(len(kept), self.window_frames)
        courses = spread_over_frames(nuisance.courses, self.bin_frames, len(kept))
        basis = Basis(slow * brightness[:, None], courses * brightness[:, None])

        def fit_group(group: slice) -> tuple[np.ndarray, np.ndarray]:
            resting = channel.resting[group]
            fit = denoise(amplitudes[group], precision[group], basis, resting, channel.gamma)
            f0 = self._floored(resting[:, None] * brightness + fit.baseline)
            traces = _traces(amplitudes[group], fit, f0, kept, channel.gamma)
            return traces[..., own], _snr_parts(fit, own)

        groups = spans(len(amplitudes), GROUP_VALUES // len(kept), LANES)
        traces, snr_parts = zip(*ordered_map(fit_group, groups, threads), strict=True)
        return Stretch(np.concatenate(traces, axis=1), global_f[own], np.hstack(snr_parts))

    def _subtract(self, nuisance: Nuisance, channel: _Channel, amplitudes: np.ndarray) -> np.ndarray:
        """Take brightness and background out of `amplitudes`, and return the change in brightness."""
        n_frames = amplitudes.shape[1]
        change = spread_over_frames(nuisance.brightness[:, None], self.bin_frames, n_frames)[:, 0]
        amplitudes -= np.outer(channel.of_brightness, change.astype(np.float32))
        if nuisance.background.size:
            background = channel.of_background @ nuisance.background.T
            amplitudes -= spread_over_frames(background.T, self.bin_frames, n_frames).T
        return change

    def _floored(self, f0: np.ndarray) -> np.ndarray:
        usual_f0 = np.median(f0[:, :: self.bin_frames], axis=1)
        return np.maximum(f0, LEAST_F0_SHARE * usual_f0[:, None])

    def _nuisance(
        self, channel: _Channel, chunks: tuple[_Sums, ...], amplitudes: np.ndarray, kept: np.ndarray
    ) -> Nuisance:
        """Measure it in what the sources leave of the tiles, so that their release plays no part."""
        sums, samples = np.concatenate([chunk.tiles for chunk in chunks], axis=1)
        starts = np.arange(0, len(kept), self.bin_frames)
        frames = np.maximum(np.add.reduceat(kept.astype(np.float32), starts), 1)
        of_sources = samples * (self.in_tiles @ (np.add.reduceat(amplitudes, starts, axis=1) / frames)).T
        sums -= of_sources
        bin_hz = self.trial.frames.rate_hz / self.bin_frames
        return fit_nuisance(sums, samples, channel.tiles, bin_hz, self.settings.baseline_window_s, of_sources)


def _traces(
    amplitudes: np.ndarray, fit: Denoised, f0: np.ndarray, kept: np.ndarray, gamma: float
) -> np.ndarray:
    """Return the (TRACE_NAMES, sources, frames) traces, NaN where the data say nothing."""
    sampled = fit.precision > 0
    # A frame or two without samples is bridged by the decay; a longer absence is missing.
    decay_frames = int(1 / (1 - gamma))
    known = kept & ndimage.maximum_filter1d(sampled, 2 * decay_frames + 1)
    df_ls = np.where(sampled, amplitudes - fit.baseline, np.nan)
    df_denoised = np.where(known, fit.curves, np.nan)
    # A spike of height s in an AR(1) trace has the area s / (1 - gamma).
    events = np.where(known, fit.spikes / (1 - gamma), np.nan)
    f0 = np.where(sampled.any(axis=1, keepdims=True), f0, np.nan)
    return np.stack([df_ls, df_denoised, events, f0], dtype=np.float32)


def _snr_parts(fit: Denoised, own: slice) -> np.ndarray:
    sampled = fit.precision[:, own] > 0
    curves = sampled * fit.curves[:, own]
    terms = [sampled, curves, curves**2, fit.precision[:, own]]
    return np.array([term.sum(axis=1, dtype=float) for term in terms])
