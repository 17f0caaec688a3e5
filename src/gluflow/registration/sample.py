"""A sample of a trial's frames, small enough to go over many times, and what is measured on it."""

import numpy as np

from gluflow.errors import TrialError
from gluflow.frames import Block, Frames
from gluflow.registration.canvas import Canvas
from gluflow.registration.detector import MOST_SAMPLES, estimate_detector
from gluflow.registration.kernels import Model, frame_levels, subtract_model
from gluflow.registration.motion import Detector
from gluflow.registration.template import Template, binned_residuals, blank_template, resting_template
from gluflow.registration.warp import Warp

SAMPLE_STRETCHES = 8
SAMPLE_VALUES = 12_000_000


def draw_sample(frames: Frames, allowed: np.ndarray) -> Block:
    """Join stretches of allowed frames from all through the trial."""
    candidates = np.flatnonzero(allowed)
    wanted = max(48, min(2400, SAMPLE_VALUES // (frames.n_channels * frames.layout.n_pixels)))
    blocks = []
    for part in np.array_split(candidates, min(len(candidates), SAMPLE_STRETCHES)):
        chosen = part[max(0, len(part) - wanted // SAMPLE_STRETCHES) // 2 :][: wanted // SAMPLE_STRETCHES]
        for stretch in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1):
            blocks.append(frames.read(int(stretch[0]), int(stretch[-1]) + 1))
    return join_blocks(blocks)


def ordinary_frames(sample: Block, channel: int | None) -> np.ndarray | slice:
    """Return the frames of ordinary brightness: neither shuttered nor lit by a flash."""
    light = sample.channel(channel)
    levels = frame_levels(*light)
    low, usual, high = np.percentile(levels, [50, 65, 80], method="lower")
    mean = light.take(np.flatnonzero((levels >= low) & (levels <= high))).mean()
    if not np.isfinite(mean).any():
        raise TrialError("it holds no samples")
    ordinary = np.abs(levels - usual) <= 0.5 * abs(usual - np.nanpercentile(mean, 2)) + 2 * (high - low)
    return slice(None) if ordinary.all() else np.flatnonzero(ordinary)


class Placement:
    """Where a sample's frames lie on a canvas, and which of them count."""

    def __init__(
        self, canvas: Canvas, shifts_px: np.ndarray, used: np.ndarray, warp: Warp | None = None
    ) -> None:
        self.canvas = canvas
        self.shifts_px = shifts_px
        self.used = used
        self.warp = warp
        self._blank = blank_template(canvas.covered.mask.shape, canvas.origin_px)

    def mean(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return one channel's mean image, from frames moved by whole pixels, and its sample counts."""
        return self._image(self._sums(block, self._blank))

    def sharp_mean(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """As `mean`, whose blur is undone by adding the mean residual at the exact shifts."""
        image, counts = self.mean(block)
        return image + self._image(self._sums(block, self._resting(image)))[0], counts

    def variance(self, block: Block, image: np.ndarray) -> np.ndarray:
        """Return the variance of one channel around its mean image."""
        return self._image(self._sums(block, self._resting(image), squared=True))[0]

    def detector(self, sample: Block, images: np.ndarray) -> Detector:
        """Measure every channel's detector, given its mean image."""
        field, fits = self.canvas.field, []
        frames = np.flatnonzero(self.used)[:: 1 + self.used.sum() * field.n_pixels // MOST_SAMPLES]
        for channel, image in enumerate(images):
            light = sample.take(frames).channel(channel)
            residual = self._residual(light, self._resting(image), frames)
            fits.append(estimate_detector(residual, light.values - residual.values, field))
        return Detector(*np.transpose(fits))

    def _resting(self, image: np.ndarray) -> Template:
        return resting_template(image, self.canvas.origin_px, 0)

    def _residual(self, block: Block, template: Template, frames: np.ndarray | slice) -> Block:
        return Block(subtract_model(block.values, self._model(template, frames)), block.weights)

    def _model(self, template: Template, frames: np.ndarray | slice) -> Model:
        warp = self.warp and Warp(self.warp.runs, self.warp.middle_px[frames], self.warp.per_px[frames])
        return template.model(self.canvas.field, self.shifts_px[frames], warp=warp)

    def _sums(self, block: Block, template: Template, *, squared: bool = False) -> np.ndarray:
        model, wanted = self._model(template, slice(None)), self.canvas.covered.flat
        return binned_residuals(block, model, self.used, len(self.used), wanted, squared=squared)[:, 0]

    def _image(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, counts = self.canvas.covered.image(sums, 0)
        return total / np.where(counts > 0, counts, np.nan), counts


def join_blocks(blocks: list[Block]) -> Block:
    """Return the frames of several blocks as one."""
    values = np.concatenate([block.values for block in blocks])
    if all(len(block.weights) == 1 and np.array_equal(block.weights, blocks[0].weights) for block in blocks):
        return Block(values, blocks[0].weights)
    shapes = [(len(block.values), values.shape[2]) for block in blocks]
    return Block(
        values, np.concatenate([np.broadcast_to(b.weights, s) for b, s in zip(blocks, shapes, strict=True)])
    )
