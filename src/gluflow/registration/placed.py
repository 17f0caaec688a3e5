"""A registered trial on the common canvas, read as what remains after its resting image."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from gluflow.frames import Frames, Layout
from gluflow.registration.align import displacement_of, place_trial, straightened
from gluflow.registration.average import slow_brightness
from gluflow.registration.between_trials import inverted, resample
from gluflow.registration.canvas import Canvas
from gluflow.registration.filters import blur
from gluflow.registration.kernels import Model
from gluflow.registration.motion import Alignment, Registration
from gluflow.registration.superpixels import as_mixing, pair_weights, with_resting_detail
from gluflow.registration.template import Template, binned_residuals, fill_unseen, resting_template
from gluflow.registration.warp import Warper


class PlacedTrial:
    """Raw frames, their shifts on the common canvas, and the image that each is expected to show.

    A trial lies on the canvas by its offset alone. Where it is also turned or deformed against the others,
    its own images differ from the common ones by `bend_px`, and the methods below lead from one to the other.
    """

    def __init__(
        self, frames: Frames, registration: Registration, alignment: Alignment, trial_id: str
    ) -> None:
        self.frames = frames
        self.alignment = alignment
        self.excluded = registration.excluded
        index = alignment.trial_ids.index(trial_id)
        shape = alignment.coverage.shape
        offset_px = alignment.offsets_px[index]
        self.bend_px = displacement_of(alignment, index)
        self.reported_px = registration.shifts_px + offset_px
        sway_px = registration.band.sway_px
        self.shifts_px = self.reported_px + sway_px if len(sway_px) else self.reported_px
        self.warper = Warper(frames.layout, registration.motion_field)
        self.canvas = (
            Canvas.whole(frames.layout, alignment.origin_px, shape)
            if self.warper.pieces
            else Canvas.of(frames.layout, self.shifts_px, alignment.origin_px, shape)
        )
        self.mean_image, self.coverage = place_trial(registration, offset_px, alignment.origin_px, shape)
        trend = slow_brightness(registration.brightness, self.excluded, frames.rate_hz)
        self.trend = trend / trend.mean()
        self._own_pixels: tuple[Layout, np.ndarray] | None = None  # the last that were asked for
        if frames.layout.owners is not None:
            self.frames = with_resting_detail(frames, self.model)

    @cached_property
    def pairs(self) -> sparse.csr_array | None:
        """The canvas's `pair_weights`, or None without superpixels."""
        if self.frames.layout.owners is None:
            return None
        places_px = self.alignment.origin_px - self.shifts_px[self.excluded == 0]
        return pair_weights(self.frames.layout, places_px, self.coverage.shape)

    @cached_property
    def mixing(self) -> sparse.csr_array | None:
        """The matrix by which superpixels smear a flattened image of the canvas, or None without any."""
        return None if self.pairs is None else as_mixing(self.pairs)

    def smeared(self, image: np.ndarray) -> np.ndarray:
        """Return an image without NaN as the registered frames show it on average."""
        if self.mixing is None:
            return image
        seen = np.diff(self.mixing.indptr).reshape(image.shape) > 0
        return np.where(seen, (self.mixing @ image.ravel()).reshape(image.shape), image)

    @cached_property
    def templates(self) -> list[Template]:
        """Each channel's light above the detector's offset."""
        pairs = zip(self.mean_image, self.alignment.detector.offset, strict=True)
        return [resting_template(image, self.alignment.origin_px, offset) for image, offset in pairs]

    @cached_property
    def common(self) -> tuple[np.ndarray, np.ndarray]:
        """The trial's mean image and coverage, as they lie in the common images."""
        return straightened(self.mean_image, self.coverage, self.bend_px)

    def common_light(self, channel: int) -> np.ndarray:
        """Return the trial's own resting light, as it lies in the common images."""
        light = self.templates[channel].image
        return light if self.bend_px is None else resample(light, self.bend_px, order=1)

    def own_image(self, common: np.ndarray) -> np.ndarray:
        """Return a common (y, x) image without NaN as this trial would show it."""
        if self.bend_px is None:
            return common
        return resample(common, self._unbend_px, order=1, fill=float(np.median(common)))

    @cached_property
    def _unbend_px(self) -> np.ndarray:
        assert self.bend_px is not None
        return inverted(self.bend_px)

    def own_points(self, common_px: np.ndarray) -> np.ndarray:
        """Return where this trial shows the tissue at (points, 2) places of the common images."""
        if self.bend_px is None:
            return common_px
        steps_px = [
            ndimage.map_coordinates(each, common_px.T, order=1, mode="nearest") for each in self.bend_px
        ]
        return common_px + np.transpose(steps_px)

    def own_pixels(self, wanted: Layout) -> np.ndarray:
        """Return the nearest of this trial's pixels, in the flattened canvas, to each wanted common one."""
        if self.bend_px is None:
            return wanted.flat
        known = self._own_pixels
        if known is None or known[0] is not wanted:
            known = self._own_pixels = wanted, _nearest_pixels(wanted, self.bend_px)
        return known[1]

    def showing(self, frames: Frames) -> "PlacedTrial":
        """Return the same trial with other frames of the same shape."""
        other = copy(self)
        other.frames = frames
        return other

    def excerpt(self, n_frames: int) -> "PlacedTrial":
        """Return the first frames of the trial."""
        part = self.showing(replace(self.frames, n_frames=n_frames))
        part.shifts_px = self.shifts_px[:n_frames]
        part.excluded = self.excluded[:n_frames]
        part.trend = self.trend[:n_frames]
        return part

    def in_field(self, points_px: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return where each point of the canvas lies in the field, in its own one of the `frames`."""
        rigid_px = (self.own_points(points_px) - self.alignment.origin_px + self.shifts_px[frames])[:, None]
        return (rigid_px + self.warper.at(rigid_px, frames))[:, 0]

    def displacements(self, points_px: np.ndarray, span: slice) -> np.ndarray:
        """Return the (frames, points, 2) motion of points beyond the shifts; one for all if rigid."""
        points_px = points_px if self.warper.pieces and len(points_px) else np.zeros((1, 2))
        return self.warper.at(points_px - self.alignment.origin_px + self.shifts_px[span, None], span)

    @cached_property
    def resting_lights(self) -> list[np.ndarray]:
        """Each channel's `resting_light`, which is common to all the trials."""
        return [resting_light(self.alignment, channel) for channel in range(len(self.mean_image))]

    def relative_light(self, channel: int) -> float:
        """Return the trial's mean brightness over that of all the trials' mean image."""
        own = self.templates[channel].image
        common = self.own_image(self.resting_lights[channel])
        return float(np.sum(own * self.coverage) / max(np.sum(common * self.coverage), 1e-20))

    def relative_noise(self, channel: int, brightness: np.ndarray) -> np.ndarray:
        """Return the noise variance over `noise_variance`, at each `brightness` over the trial's mean."""
        detector = self.alignment.detector
        light = self.resting_lights[channel]
        shot = detector.gain[channel] * np.percentile(light[self.coverage > 0], 90)
        read = max(detector.read_variance[channel], 1e-20)
        variance = shot * self.relative_light(channel) * brightness + read
        return np.clip(variance / (shot + read), 0.05, 20).astype(np.float32)

    def model(self, span: slice, channel: int) -> Model:
        """Return what one channel of some frames shows at rest."""
        return self.templates[channel].model(
            self.frames.layout, self.shifts_px[span], self.trend[span], self.warper(span)
        )

    def bin_residuals(
        self, span: slice, channel: int, bin_frames: int, wanted: Layout, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Read the sums and sample counts, (2, bins, wanted common pixels), of the frames not excluded."""
        block = self.frames.read(span.start, span.stop).channel(channel)
        return binned_residuals(
            block,
            self.model(span, channel),
            self.excluded[span] == 0,
            bin_frames,
            self.own_pixels(wanted),
            out,
        )


def _nearest_pixels(wanted: Layout, bend_px: np.ndarray) -> np.ndarray:
    nearest_px = np.rint(np.argwhere(wanted.mask) + bend_px[:, wanted.mask].T).astype(int)
    inside = np.all((nearest_px >= 0) & (nearest_px < wanted.mask.shape), axis=1)
    nearest, firsts = np.unique(inside * (nearest_px @ [wanted.mask.shape[1], 1]), return_index=True)
    # A sample that counted twice would pass for shared light, so the second taker gets the canvas's
    # first pixel instead, which lies in the margin and is never sampled.
    own = np.zeros(wanted.n_pixels, np.uint32)
    own[firsts] = nearest
    return own


def resting_light(alignment: Alignment, channel: int) -> np.ndarray:
    """Return the mean image above the detector's offset, a little smoothed and without NaN."""
    image = blur(fill_unseen(alignment.mean_image[channel]), 0.5)
    return np.maximum(image - np.float32(alignment.detector.offset[channel]), 0)


def noise_variance(alignment: Alignment, channel: int) -> np.ndarray:
    """Return the variance of one sample at each canvas pixel."""
    light = resting_light(alignment, channel)
    detector = alignment.detector
    variance = detector.gain[channel] * light + max(detector.read_variance[channel], 0)
    # A floor keeps the darkest pixels, whose variance is least certain, from weighing too much.
    return np.maximum(variance, 0.1 * np.mean(variance[alignment.coverage > 0]) + 1e-12).astype(np.float32)
