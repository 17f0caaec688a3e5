"""A registered trial on the common canvas, read as what remains after its resting image."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from gluflow.registration.align import place_trial
from gluflow.registration.average import slow_brightness
from gluflow.registration.canvas import Canvas
from gluflow.registration.filters import blur
from gluflow.registration.kernels import Model
from gluflow.registration.template import Template, binned_residuals, fill_unseen, resting_template
from gluflow.values.frames import Frames, Layout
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

    def showing(self, frames: Frames) -> "PlacedTrial":
        """Return the same trial with other frames of the same shape."""
        other = copy(self)
        other.frames = frames
        return other

    def excerpt(self, n_frames: int) -> "PlacedTrial":
        """Return the first frames of the trial."""
        part = self.showing(replace(self.frames, n_frames=n_frames))
        part.shifts_px, part.excluded = self.shifts_px[:n_frames], self.excluded[:n_frames]
        part.trend = self.trend[:n_frames]
        return part

    def in_field(self, points_px: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return where each point of the canvas lies in the field, in its own one of the `frames`."""
        return points_px - self.alignment.origin_px + self.shifts_px[frames]

    def relative_light(self, channel: int) -> float:
        """Return the trial's mean brightness over that of all the trials' mean image."""
        own, common = self.templates[channel].image, resting_light(self.alignment, channel)
        return float(np.sum(own * self.coverage) / max(np.sum(common * self.coverage), 1e-20))

    def relative_noise(self, channel: int, brightness: np.ndarray) -> np.ndarray:
        """Return the noise variance over `noise_variance`, at each `brightness` over the trial's mean."""
        detector, light = self.alignment.detector, resting_light(self.alignment, channel)
        shot = detector.gain[channel] * np.percentile(light[self.coverage > 0], 90)
        read = max(detector.read_variance[channel], 1e-20)
        variance = shot * self.relative_light(channel) * brightness + read
        return np.clip(variance / (shot + read), 0.05, 20).astype(np.float32)

    def model(self, span: slice, channel: int) -> Model:
        """Return what one channel of some frames shows at rest."""
        return self.templates[channel].model(self.frames.layout, self.shifts_px[span], self.trend[span])

    def bin_residuals(
        self, span: slice, channel: int, bin_frames: int, wanted: Layout, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Read the sums and sample counts, (2, bins, wanted canvas pixels), of the frames not excluded."""
        block = self.frames.read(span.start, span.stop).channel(channel)
        return binned_residuals(
            block, self.model(span, channel), self.excluded[span] == 0, bin_frames, wanted, out
        )


def resting_light(alignment: Alignment, channel: int) -> np.ndarray:
    """Return the mean image above the detector's offset, a little smoothed and without NaN."""
    image = blur(fill_unseen(alignment.mean_image[channel]), 0.5)
    return np.maximum(image - np.float32(alignment.detector.offset[channel]), 0)


def noise_variance(alignment: Alignment, channel: int) -> np.ndarray:
    """Return the variance of one sample at each canvas pixel."""
    light, detector = resting_light(alignment, channel), alignment.detector
    variance = detector.gain[channel] * light + max(detector.read_variance[channel], 0)
    # A floor keeps the darkest pixels, whose variance is least certain, from weighing too much.
    return np.maximum(variance, 0.1 * np.mean(variance[alignment.coverage > 0]) + 1e-12).astype(np.float32)
