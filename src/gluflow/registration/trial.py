"""Registration of one trial: a pass to find the shifts, and a pass to average the frames."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError
from gluflow.parallel import ordered_map, spans
from gluflow.registration import artefacts, quality
from gluflow.registration.bootstrap import Reference, build_reference
from gluflow.registration.canvas import Canvas, fit_canvas, move_image
from gluflow.registration.kernels import paint_means
from gluflow.registration.pooling import Pooling
from gluflow.registration.refine import Measurement, settle, settle_online
from gluflow.registration.sample import draw_sample, drop_odd_frames
from gluflow.registration.smooth import bridge_gaps
from gluflow.registration.template import Template, resting_template
from gluflow.registration.track import Tracker
from gluflow.settings.registration import RegistrationSettings
from gluflow.values.frames import Block, Frames
from gluflow.values.motion import Excluded, Registration

SMALLEST_FIELD_PX = 5


@dataclass(frozen=True)
class Tracked:
    """A trial whose shifts are known, and with them its canvas."""

    frames: Frames  # corrected for the two faults below
    hot_pixels: np.ndarray
    bidirectional_px: float
    saturated_share: float
    raw_mean_image: np.ndarray
    reference: Reference
    shifts_px: np.ndarray
    precision_px: float
    brightness: np.ndarray
    excluded: np.ndarray
    canvas: Canvas


class _Path(NamedTuple):
    shifts_px: np.ndarray
    precision_px: float
    brightness: np.ndarray
    excluded: np.ndarray


def track_trial(
    frames: Frames, settings: RegistrationSettings, allowed: np.ndarray, threads: int = 1
) -> Tracked:
    """Find every frame's shift, using the `allowed` frames. Raises `TrialError` if that cannot be done."""
    if not allowed.any():
        raise TrialError("it has no frames" if not len(allowed) else "all of its frames are excluded")
    if min(frames.layout.mask.shape) < SMALLEST_FIELD_PX:
        raise TrialError(f"its frames are under {SMALLEST_FIELD_PX} pixels across")
    field, channel = frames.layout, settings.channel - 1 if settings.channel else None
    sample = drop_odd_frames(draw_sample(frames, allowed), channel)
    raw_mean_image, saturated = field.image(sample.mean()), artefacts.saturated_share(sample)
    hot_pixels, offset_px = artefacts.find_hot_pixels(sample, field), settings.bidirectional_px
    sample = artefacts.correct_block(sample, field, hot_pixels, 0)
    if offset_px is None or not field.mask.all():
        offset_px = artefacts.estimate_bidirectional(sample.channel(channel), field)
    sample = artefacts.correct_block(sample, field, hot_pixels, offset_px)
    frames = artefacts.correct_frames(frames, hot_pixels, offset_px)
    reference = build_reference(sample, field, frames.rate_hz, channel, settings.max_shift_px)
    del sample

    if reference.tracker:
        path = _follow(frames, reference.tracker, settings, allowed, threads)
    else:
        path = _stay(frames, reference, channel, allowed)
    shifts_px, precision_px, brightness, excluded = path
    canvas = Canvas.of(field, shifts_px, *fit_canvas(field.mask.shape, shifts_px))
    return Tracked(
        frames, hot_pixels, offset_px, saturated, raw_mean_image, reference,
        shifts_px, precision_px, brightness, excluded, canvas,
    )  # fmt: skip


def _follow(
    frames: Frames, tracker: Tracker, settings: RegistrationSettings, allowed: np.ndarray, threads: int
) -> _Path:
    channel = settings.channel - 1 if settings.channel else None

    def track(span: slice) -> Measurement:
        return tracker.track(frames.read(span.start, span.stop).channel(channel))

    chunks = spans(frames.n_frames, max(frames.chunk_frames, 8 * tracker.bin_frames))
    found = Measurement(*map(np.concatenate, zip(*ordered_map(track, chunks, threads), strict=True)))
    excluded = quality.flag_frames(found, allowed, flashes=settings.exclude_flashes)
    good = (excluded == 0) & found.plausible()
    quality.require_matched(excluded, good)
    online_px = frames.read_online_px() if frames.read_online_px else np.zeros(0)
    shifts_px, precision_px = (
        settle_online(found, good, online_px) if online_px.any() else settle(found, good)
    )
    quality.require_precise(precision_px)
    return _Path(shifts_px, precision_px, found.brightness, excluded)


def _stay(frames: Frames, reference: Reference, channel: int | None, allowed: np.ndarray) -> _Path:
    """Without structure to judge by, only shuttered frames are recognised."""
    chosen, chunks = (
        slice(None) if channel is None else slice(channel, channel + 1),
        spans(frames.n_frames, frames.chunk_frames),
    )
    levels = np.concatenate([frames.read(span.start, span.stop).channel(channel).levels() for span in chunks])
    zero, usual = (
        reference.detector.offset[chosen].sum(),
        np.nanmean(reference.mean_image[chosen].sum(axis=0)),
    )
    brightness = (levels - zero) / (usual - zero) if usual > zero else np.ones(len(levels))
    excluded = (Excluded.USER * ~allowed + Excluded.BLANK * (brightness < quality.BLANK_SHARE)).astype(
        np.uint8
    )
    quality.require_matched(excluded, excluded == 0)
    return _Path(np.zeros((len(levels), 2)), 0.0, brightness, excluded)


def average_trial(
    tracked: Tracked,
    settings: RegistrationSettings,
    take_bins: Callable[[np.ndarray], None] | None = None,
    threads: int = 1,
) -> Registration:
    """Average the registered frames, and censor those that lack light.

    `take_bins` is handed the binned movie in order, as (bins, channels, y, x).
    """
    frames, covered = tracked.frames, tracked.canvas.covered
    binner = _Binner(tracked, settings)
    total, errors = np.zeros((2, frames.n_channels, covered.n_pixels)), []

    def work(span: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        sums, counts = binner.residuals(span)
        movie = binner.images(sums, counts) if take_bins else None
        return np.array([sums.sum(axis=1), counts.sum(axis=1)]), binner.errors(sums, counts, span), movie

    chunks = spans(frames.n_frames, frames.chunk_frames, settings.bin_frames)
    for part, part_errors, movie in ordered_map(work, chunks, threads):
        total += part
        errors.append(part_errors)
        if take_bins and movie is not None:
            take_bins(movie)

    rec_neg_err = np.concatenate(errors)
    censored = quality.censor_bins(
        rec_neg_err, frames.rate_hz / settings.bin_frames, settings.censor_threshold
    )
    moved = np.repeat(censored, settings.bin_frames)[: frames.n_frames]
    return Registration(
        rate_hz=frames.rate_hz,
        shifts_px=tracked.shifts_px,
        excluded=tracked.excluded | (moved * Excluded.MOTION).astype(np.uint8),
        brightness=tracked.brightness,
        origin_px=tracked.canvas.origin_px,
        mean_image=binner.images(*total[:, :, None].astype(np.float32))[0],
        coverage=covered.image(total[1, 0] / np.count_nonzero(tracked.excluded == 0), 0),
        raw_mean_image=tracked.raw_mean_image,
        bin_frames=settings.bin_frames,
        rec_neg_err=rec_neg_err,
        detector=tracked.reference.detector,
        bidirectional_px=tracked.bidirectional_px,
        hot_pixels=tracked.hot_pixels,
        saturated_share=tracked.saturated_share,
        precision_px=tracked.precision_px,
        search_px=tracked.reference.tracker.reach_px if tracked.reference.tracker else 0.0,
    )


def slow_brightness(brightness: np.ndarray, excluded: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the trend of the field's brightness, such as bleaching."""
    width = int(np.clip(quality.TREND_S * rate_hz, 1, len(brightness)))
    return ndimage.uniform_filter1d(bridge_gaps(brightness, excluded == 0), width)


class _Binner:
    """Bins of registered frames: the template, plus the residuals moved by whole pixels.

    The template's slope thus supplies the fraction of a pixel, and the noise is never interpolated.
    """

    def __init__(self, tracked: Tracked, settings: RegistrationSettings) -> None:
        self.tracked, self.bin_frames = tracked, settings.bin_frames
        canvas, reference = tracked.canvas, tracked.reference
        by_px = canvas.origin_px - reference.origin_px
        images = move_image(reference.mean_image, by_px, canvas.covered.mask.shape, np.nan)
        self.templates: list[Template] = [resting_template(image, canvas.origin_px, 0) for image in images]
        self.resting = np.stack([template.image[canvas.covered.mask] for template in self.templates])
        self.channels = (
            slice(None) if settings.channel is None else slice(settings.channel - 1, settings.channel)
        )
        self.light = (self.resting - reference.detector.offset[:, None])[self.channels].sum(
            axis=0, dtype=np.float32
        )
        self.tiles = Pooling(canvas.covered, quality.TILE_PX)
        self.trend = slow_brightness(tracked.brightness, tracked.excluded, tracked.frames.rate_hz)

    def residuals(self, span: slice) -> np.ndarray:
        """Return sums and sample counts: (2, channels, bins, pixels)."""
        tracked = self.tracked
        block, shifts_px = tracked.frames.read(span.start, span.stop), tracked.shifts_px[span]
        bins = np.arange(len(shifts_px)) // self.bin_frames
        binned = np.zeros((2, len(self.templates), bins[-1] + 1, tracked.canvas.covered.n_pixels), np.float32)
        for channel, template in enumerate(self.templates):
            light: Block = block.channel(channel)
            template.subtract(light.values, tracked.frames.layout, shifts_px, np.ones(len(bins)))
            tracked.canvas.add(
                binned[:, channel], light, shifts_px, np.where(tracked.excluded[span], -1, bins)
            )
        return binned

    def images(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return (bins, channels, y, x) raw counts, NaN where nothing was seen."""
        covered = self.tracked.canvas.covered
        images = np.empty((sums.shape[1], len(sums), *covered.mask.shape), np.float32)
        paint_means(sums, counts, self.resting, covered.runs, images)
        return images

    def errors(self, sums: np.ndarray, counts: np.ndarray, span: slice) -> np.ndarray:
        """Return each bin's `recNegErr`."""
        residual = np.sum([self.tiles(channel) for channel in sums[self.channels]], axis=0)
        expected, samples = self.tiles(counts[0] * self.light), self.tiles(counts[0])
        seen = samples > 0.3 * np.percentile(samples, 90)
        samples = np.maximum(samples, 1e-9)
        trend = self.trend[span][:: self.bin_frames, None]
        return quality.negative_error((residual + expected) / samples, trend * expected / samples, seen)
