"""The second pass over a trial, which averages the registered frames and censors those that lack light."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from gluflow.parallel import ordered_map, spans
from gluflow.registration import quality
from gluflow.registration.canvas import move_image
from gluflow.registration.filters import Pooling, bridge_gaps
from gluflow.registration.kernels import paint_means
from gluflow.registration.motion import Excluded, Registration
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.template import Template, binned_residuals, resting_template
from gluflow.registration.trial import Tracked
from gluflow.registration.warp import Warper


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
    total = np.zeros((2, frames.n_channels, covered.n_pixels))
    errors = []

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
        pickup=tracked.pickup,
        motion_field=tracked.motion_field,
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
        self.tracked = tracked
        self.bin_frames = settings.bin_frames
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
        self.warper = Warper(canvas.field, tracked.motion_field)
        self.tiles = Pooling(canvas.covered, quality.TILE_PX)
        self.trend = slow_brightness(tracked.brightness, tracked.excluded, tracked.frames.rate_hz)

    def residuals(self, span: slice) -> np.ndarray:
        """Return sums and sample counts: (2, channels, bins, pixels)."""
        tracked = self.tracked
        block = tracked.frames.read(span.start, span.stop)
        shifts_px = tracked.shifts_px[span]
        used, warp = tracked.excluded[span] == 0, self.warper(span)
        n_bins = -(-len(shifts_px) // self.bin_frames)
        covered = tracked.canvas.covered
        binned = np.empty((2, len(self.templates), n_bins, covered.n_pixels), np.float32)
        for channel, template in enumerate(self.templates):
            model = template.model(tracked.frames.layout, shifts_px, warp=warp)
            binned_residuals(
                block.channel(channel), model, used, self.bin_frames, covered.flat, binned[:, channel]
            )
        return binned

    def images(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return (bins, channels, y, x) raw counts, NaN where nothing was seen."""
        covered = self.tracked.canvas.covered
        images = np.full((sums.shape[1], len(sums), *covered.mask.shape), np.nan, np.float32)
        paint_means(sums, counts, self.resting, covered.runs, images)
        return images

    def errors(self, sums: np.ndarray, counts: np.ndarray, span: slice) -> np.ndarray:
        """Return each bin's `recNegErr`."""
        residual = np.sum([self.tiles(channel) for channel in sums[self.channels]], axis=0)
        expected = self.tiles(counts[0], weights=self.light[None])
        samples = self.tiles(counts[0])
        seen = samples > 0.3 * np.percentile(samples.max(axis=0), 90)
        samples = np.maximum(samples, 1e-9)
        trend = self.trend[span][:: self.bin_frames, None].astype(np.float32)
        return quality.negative_error((residual + expected) / samples, trend * expected / samples, seen)
