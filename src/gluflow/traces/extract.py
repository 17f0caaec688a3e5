"""One trial's traces, a stretch at a time so that memory does not grow with its length."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.parallel import ordered_map, spans
from gluflow.registration.placed import PlacedTrial, noise_variance, resting_light
from gluflow.registration.pooling import Pooling
from gluflow.registration.track import spread_over_frames
from gluflow.settings.extraction import ExtractionSettings
from gluflow.traces import drift
from gluflow.traces.demix import Demixer, footprint_matrix, phases_of
from gluflow.traces.denoise import denoise
from gluflow.traces.kernels import Readings, Tiles, read_frames
from gluflow.values.frames import Block
from gluflow.values.sources import Sources

STRETCH_VALUES, STRETCH_WINDOWS = 1_500_000, (6, 16)
LEAST_OUTSIDE = 0.15  # of a shared fluctuation's variance that must lie beside the sources


class Stretch(NamedTuple):
    """Traces of consecutive frames."""

    traces: np.ndarray  # (TRACE_NAMES, sources, channels, frames)
    global_f: np.ndarray  # (channels, frames)
    snr_parts: np.ndarray  # (4, sources): frames, sums of the denoised trace and its square, precision


class _Sums(NamedTuple):
    projected: np.ndarray  # (2, sources, frames)
    tiles: np.ndarray  # (bins, tiles) of residuals
    samples: np.ndarray  # (bins,)
    brightness: np.ndarray  # (frames,) of the field, over what was expected


@dataclass(frozen=True)
class _Channel:
    """What extraction needs to know of one channel."""

    index: int
    demixer: Demixer
    resting: np.ndarray  # (sources,) F0 in the trial's mean image
    total_light: np.ndarray  # (frames,) at rest
    noise: np.ndarray  # (frames,) relative variance
    carry: float


def trace_chunk_frames(n_sources: int, rate_hz: float, settings: ExtractionSettings) -> int:
    """Return the length of every stretch but the last."""
    shortest, longest = settings.baseline_window_s * rate_hz * np.array(STRETCH_WINDOWS)
    return max(16, int(np.clip(STRETCH_VALUES / max(n_sources, 1), shortest, longest)))


class Extractor:
    """Demixes, flattens and denoises the traces of a trial's sources."""

    def __init__(self, trial: PlacedTrial, sources: Sources, settings: ExtractionSettings) -> None:
        self.trial, self.sources, self.settings = trial, sources, settings
        self.window_frames = settings.baseline_window_s * trial.frames.rate_hz
        self.bin_frames = drift.bin_frames(trial.frames.rate_hz)
        covered = trial.canvas.covered
        self.footprints = footprint_matrix(sources, covered.mask.shape)
        pooling = Pooling(covered, drift.TILE_PX)
        self.tiles = Tiles(drift.TILE_PX, pooling.rows.index, pooling.cell_of)
        tile_of = pooling.cells.index[tuple(np.argwhere(covered.mask).T // drift.TILE_PX)]
        members = (trial.coverage[covered.mask], (np.flatnonzero(covered.mask), tile_of))
        self.in_tiles = self.footprints @ sparse.csr_array(
            members, (covered.mask.size, pooling.cells.n_pixels)
        )
        self.channels = [self._prepare(index) for index in range(trial.frames.n_channels)]

    def stretches(self, threads: int = 1) -> Iterator[Stretch]:
        """Yield the whole trial in order. Each stretch is fitted with margins, so that they join smoothly."""
        frames = self.trial.frames
        step = trace_chunk_frames(len(self.sources.scores), frames.rate_hz, self.settings)
        for start in range(0, frames.n_frames, step):
            stop, margin = min(start + step, frames.n_frames), round(self.window_frames / 2)
            first = max(0, min(start - margin, stop - 6 * margin))
            span, own = slice(first, min(frames.n_frames, stop + margin)), slice(start - first, stop - first)
            parts = spans(span.stop - first, frames.chunk_frames, self.bin_frames)
            chunks = [slice(first + part.start, first + part.stop) for part in parts]
            by_channel = zip(*ordered_map(self._sum_chunk, chunks, threads), strict=True)
            fits = [
                self._fit(channel, sums, span, own)
                for channel, sums in zip(self.channels, by_channel, strict=True)
            ]
            yield Stretch(
                np.stack([fit.traces for fit in fits], axis=2),
                np.stack([fit.global_f for fit in fits]),
                fits[self.settings.activity_channel - 1].snr_parts,
            )

    def snr(self, parts: np.ndarray) -> np.ndarray:
        """Return GIAnT's SNR, the denoised trace's spread over the noise of a mean across one decay."""
        count, total, squares, precision = parts / np.where(parts[0] > 0, parts[0], np.nan)
        decay_frames = self.sources.indicator.decay_s * self.trial.frames.rate_hz
        return count * np.sqrt(np.maximum(squares - total**2, 0) * precision * max(decay_frames, 1))

    def _prepare(self, index: int) -> _Channel:
        trial, alignment = self.trial, self.trial.alignment
        demixer = Demixer(self.sources, noise_variance(alignment, index), trial.coverage)
        light, common = trial.templates[index].image, resting_light(alignment, index)
        seen = (trial.coverage > 0).ravel()
        resting = (
            self.footprints @ (light.ravel() * seen) / np.maximum(self.footprints.power(2) @ seen, 1e-20)
        )
        # Every trial is scaled to the same pixels, whichever of them it happened to see.
        usual = alignment.coverage > 0.5 * np.median(alignment.coverage[alignment.coverage > 0])
        is_activity = index == self.settings.activity_channel - 1
        decay_s = self.sources.indicator.decay_s if is_activity else self.settings.second_decay_s
        carry = float(np.exp(-1 / (decay_s * trial.frames.rate_hz)))
        return _Channel(
            index,
            demixer,
            resting,
            trial.relative_light(index) * common[usual].sum(),
            trial.relative_noise(index),
            carry,
        )

    def _sum_chunk(self, span: slice) -> list[_Sums]:
        block = self.trial.frames.read(span.start, span.stop)
        return [self._sum_channel(channel, block.channel(channel.index), span) for channel in self.channels]

    def _sum_channel(self, channel: _Channel, block: Block, span: slice) -> _Sums:
        trial, model, kept = self.trial, self.trial.model(span, channel.index), self.trial.excluded[span] == 0
        phases = phases_of(trial.alignment.origin_px - trial.shifts_px[span] - model.corners)
        n_sources, n_tiles = self.in_tiles.shape
        readings = Readings(
            np.empty((2, n_sources, len(kept)), np.float32),
            np.zeros((-(-len(kept) // self.bin_frames), n_tiles), np.float32),
            np.zeros((3, len(kept))),
        )
        read_frames(
            *block, model, kept, phases, channel.demixer.filters, self.bin_frames, self.tiles, readings
        )
        projected, tiles, (change, resting, samples) = readings
        samples = np.add.reduceat(kept * samples, np.arange(0, len(kept), self.bin_frames))
        return _Sums(projected, tiles, samples, 1 + change / np.where(resting > 0, resting, np.nan))

    def _fit(self, channel: _Channel, chunks: tuple[_Sums, ...], span: slice, own: slice) -> Stretch:
        kept = self.trial.excluded[span] == 0
        global_f = np.where(
            kept, np.concatenate([chunk.brightness for chunk in chunks]) * channel.total_light[span], np.nan
        )
        if not len(channel.resting):
            return Stretch(
                np.zeros((4, 0, own.stop - own.start), np.float32), global_f[own], np.zeros((4, 0))
            )
        sums, information = np.concatenate([chunk.projected for chunk in chunks], axis=2)
        amplitudes, precision = channel.demixer.solve(sums, information * kept)
        basis = np.column_stack(
            [drift.hat_basis(len(kept), self.window_frames), self._shared(chunks, amplitudes)]
        )
        fit = denoise(amplitudes, precision / channel.noise[span].astype(np.float32), basis, channel.carry)

        seen = precision > 0
        # A frame or two without samples is bridged by the decay; a longer absence is missing.
        known = kept & ndimage.maximum_filter1d(seen, 2 * int(1 / (1 - channel.carry)) + 1)
        resting = channel.resting[:, None] * self.trial.trend[span] + fit.baseline
        traces = np.stack(
            [amplitudes - fit.baseline, fit.curves, fit.jumps / (1 - channel.carry), resting],
            dtype=np.float32,
        )
        traces[0, ~seen] = traces[1:3, ~known] = traces[3, ~seen.any(axis=1)] = np.nan
        parts = [seen, seen * fit.curves, seen * fit.curves**2, fit.precision]
        return Stretch(
            traces[..., own],
            global_f[own],
            np.array([part[:, own].sum(axis=1, dtype=float) for part in parts]),
        )

    def _shared(self, chunks: tuple[_Sums, ...], amplitudes: np.ndarray) -> np.ndarray:
        """Return (frames, courses) fluctuations of the light beside the sources, free of their release."""
        sums, samples = np.concatenate([c.tiles for c in chunks]), np.concatenate([c.samples for c in chunks])
        exposure = samples / max(samples.mean(), 1e-9)
        binned = np.add.reduceat(amplitudes, np.arange(0, amplitudes.shape[1], self.bin_frames), axis=1)
        basis = drift.hat_basis(len(sums), self.window_frames / self.bin_frames)
        whole, beside = (
            drift.remove_fit(part, basis, exposure) for part in (sums, sums - (self.in_tiles.T @ binned).T)
        )
        # With the sources taken out, even a local pattern is no synapse of ours.
        patterns = drift.shared_patterns(beside, self.trial.frames.rate_hz / self.bin_frames, least_tiles=0)
        # What a footprint's imperfect shape leaves of strong release is not to be blown up again.
        patterns = patterns[
            :, (beside @ patterns).var(axis=0) > LEAST_OUTSIDE * (whole @ patterns).var(axis=0)
        ]
        courses = drift.as_regressors(beside, patterns, exposure)
        return spread_over_frames(courses, self.bin_frames, amplitudes.shape[1])
