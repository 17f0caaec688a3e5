"""A registered trial on the common canvas, read as what remains after its resting image."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from gluflow.registration.align import place_trial
from gluflow.registration.canvas import Canvas
from gluflow.registration.template import Template, fill_unseen, resting_template
from gluflow.registration.trial import slow_brightness
from gluflow.values.frames import Block, Frames
from gluflow.values.motion import Alignment, Registration


class PlacedTrial:
    """Raw frames, their shifts on the common canvas, and the image that each is expected to show."""

    def __init__(
        self, frames: Frames, registration: Registration, alignment: Alignment, trial_id: str
    ) -> None:
        self.frames, self.alignment, self.excluded = frames, alignment, registration.excluded
        offset_px, shape = alignment.offsets_px[alignment.trial_ids.index(trial_id)], alignment.coverage.shape
        self.shifts_px = registration.shifts_px + offset_px
        self.canvas = Canvas.of(frames.layout, self.shifts_px, alignment.origin_px, shape)
        self.mean_image, self.coverage = place_trial(registration, offset_px, alignment.origin_px, shape)
        trend = slow_brightness(registration.brightness, self.excluded, frames.rate_hz)
        self.trend = trend / trend.mean()

    @cached_property
    def templates(self) -> list[Template]:
        """Each channel's light above the detector's offset."""
        pairs = zip(self.mean_image, self.alignment.detector.offset, strict=True)
        return [resting_template(image, self.alignment.origin_px, offset) for image, offset in pairs]

    def relative_light(self, channel: int) -> np.ndarray:
        """Return each frame's resting brightness over that of all the trials' mean image."""
        own, common = self.templates[channel].image, resting_light(self.alignment, channel)
        return self.trend * np.sum(own * self.coverage) / max(np.sum(common * self.coverage), 1e-20)

    def relative_noise(self, channel: int) -> np.ndarray:
        """Return each frame's noise variance over `noise_variance`. It falls as the indicator bleaches."""
        detector, light = self.alignment.detector, resting_light(self.alignment, channel)
        shot = detector.gain[channel] * np.percentile(light[self.coverage > 0], 90)
        read = max(detector.read_variance[channel], 1e-20)
        return np.clip((shot * self.relative_light(channel) + read) / (shot + read), 0.05, 20)

    def subtract_rest(self, block: Block, span: slice, channel: int) -> None:
        """Turn one channel's (frames, pixels) values into residuals, in place."""
        self.templates[channel].subtract(
            block.values, self.frames.layout, self.shifts_px[span], self.trend[span]
        )

    def bin_residuals(self, block: Block, span: slice, bin_frames: int) -> np.ndarray:
        """Return the sums and sample counts, (2, bins, covered pixels), of the frames not excluded."""
        bins = np.arange(len(block.values)) // bin_frames
        binned = self.canvas.empty_bins(bins[-1] + 1)
        self.canvas.add(binned, block, self.shifts_px[span], np.where(self.excluded[span], -1, bins))
        return binned

    def read_residuals(self, span: slice, channel: int) -> Block:
        """Read one channel's residuals."""
        block = self.frames.read(span.start, span.stop).channel(channel)
        self.subtract_rest(block, span, channel)
        return block


def resting_light(alignment: Alignment, channel: int) -> np.ndarray:
    """Return the mean image above the detector's offset, a little smoothed and without NaN."""
    image = ndimage.gaussian_filter(fill_unseen(alignment.mean_image[channel]), 0.5)
    return np.maximum(image - np.float32(alignment.detector.offset[channel]), 0)


def noise_variance(alignment: Alignment, channel: int) -> np.ndarray:
    """Return the variance of one sample at each canvas pixel."""
    light, detector = resting_light(alignment, channel), alignment.detector
    variance = detector.gain[channel] * light + max(detector.read_variance[channel], 0)
    # A floor keeps the darkest pixels, whose variance is least certain, from weighing too much.
    return np.maximum(variance, 0.1 * np.mean(variance[alignment.coverage > 0]) + 1e-12).astype(np.float32)
