"""The resting image, prepared so that it can be compared with a frame at any fraction of a pixel."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from gluflow.frames import Block, Layout, consecutive_runs
from gluflow.registration.filters import blur, correlate
from gluflow.registration.kernels import LIGHT, Model, bin_residuals, place_pieces
from gluflow.registration.warp import Warp

# Polynomial interpolation half a pixel ahead, and the matching derivative.
HALF_STEP = np.array([0, 3, -25, 150, 150, -25, 3]) / 256
DERIVATIVE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
DARK_SHARE = 0.4
RELIABLE_SHARE = 0.08
RINGS = 24


@dataclass(frozen=True)
class Template:
    """An image of the light above `zero`, and filters derived from it, at four half-pixel phases."""

    table: np.ndarray
    origin_px: np.ndarray
    zero: float
    mean_light: float = 0.0

    @property
    def image(self) -> np.ndarray:
        """The light above `zero`, with unseen pixels filled in."""
        return self.table[0, 0, LIGHT]

    def places(self, field: Layout, shifts_px: np.ndarray) -> np.ndarray:
        """Return where each frame's first pixel lies on the template, kept within it."""
        room = np.array(self.table.shape[-2:]) - field.mask.shape
        return np.clip(self.origin_px - shifts_px, 0, room)

    def model(
        self, field: Layout, shifts_px: np.ndarray, scales: np.ndarray | None = None, warp: Warp | None = None
    ) -> Model:
        """Return what frames at these shifts, and of this relative brightness, are expected to show."""
        scales = np.ones(len(shifts_px)) if scales is None else scales
        zero = np.float32(self.zero)
        if warp is not None:
            places = (self.origin_px - shifts_px).astype(np.float32)
            halves, corners, shares = place_pieces(
                places, scales.astype(np.float32), *warp, *self.table.shape[-2:]
            )
            return Model(warp.runs, self.table, halves, corners, shares, zero)
        places = self.places(field, shifts_px)[:, None]
        halves = np.rint(2 * places).astype(np.int32)
        corners = np.rint(places).astype(np.int32)
        shares = np.dstack([np.ones((len(places), 1)), places - halves / 2, 0 * places]).astype(np.float32)
        shares *= scales[:, None, None]
        return Model(field.runs, self.table, halves, corners, shares, zero)


def binned_residuals(
    block: Block,
    model: Model,
    used: np.ndarray,
    bin_frames: int,
    wanted: np.ndarray,
    out: np.ndarray | None = None,
    *,
    squared: bool = False,
) -> np.ndarray:
    """Return the used frames' summed residuals, or their squares, and samples: (2, bins, wanted pixels).

    `wanted` lists places in the flattened canvas. Samples move by whole pixels only, which keeps their noise
    independent and blurs half as much as bilinear interpolation does.
    """
    if out is None:
        out = np.empty((2, -(-len(used) // bin_frames), len(wanted)), np.float32)
    bin_residuals(*block, model, used, bin_frames, consecutive_runs(wanted), squared, out[0], out[1])
    return out


def blank_template(shape: tuple[int, ...], origin_px: np.ndarray) -> Template:
    """Return a template without light, whose residuals are the frames themselves."""
    return Template(np.zeros((2, 2, 3, *shape), np.float32), origin_px, 0.0)


def resting_template(image: np.ndarray, origin_px: np.ndarray, zero: float) -> Template:
    """Prepare a mean image, NaN where unseen, for subtraction from frames."""
    light = fill_unseen(image) - np.float32(zero)
    return Template(_phases([light, *_slopes(light)]), origin_px, float(zero))


def tracking_template(
    image: np.ndarray, counts: np.ndarray, variance: np.ndarray, origin_px: np.ndarray, zero: float
) -> Template:
    """Prepare a mean of `counts` samples a pixel for measuring shifts. `zero` is about the darkest level."""
    # Rarely seen pixels are noisy, and those at the rim have no slope.
    reliable = counts > RELIABLE_SHARE * np.percentile(counts[counts > 0], 90)
    known = ndimage.minimum_filter(reliable, 3).astype(np.float32)
    light = denoise(fill_unseen(np.where(reliable, image, np.nan))) - np.float32(zero)
    if not known.any():
        known = reliable.astype(np.float32)
    smooth = blur(light, 0.7)
    dark = ((counts > 0) & (smooth <= np.quantile(smooth[known > 0], DARK_SHARE))).astype(np.float32)
    spread = _variance_in_light(np.maximum(smooth, 0), blur(fill_unseen(variance), 1.0), known > 0)
    slopes = _slopes(light)
    filters = [known * slope / spread for slope in slopes]
    table = _phases([light, *slopes, *filters], (known, dark))
    return Template(table, origin_px, float(zero), float(light[known > 0].mean()))


def fill_unseen(image: np.ndarray) -> np.ndarray:
    """Continue an image smoothly into its NaN pixels for a few pixels, and with its median beyond."""
    seen = np.isfinite(image)
    if seen.all():
        return image.astype(np.float32)
    level = np.median(image[seen]) if seen.any() else 0.0
    centred = np.where(seen, image - level, 0).astype(np.float32)
    nearby = blur(centred, 1.0) / (blur(seen, 1.0) + 1e-3)
    return (np.where(seen, centred, nearby) + level).astype(np.float32)


def denoise(image: np.ndarray) -> np.ndarray:
    """Remove the fine detail that noise dominates, which would make every step towards a shift too short."""
    spectrum = fft.dctn(image, norm="ortho")
    frequency = np.hypot(
        *np.meshgrid(*(np.arange(side) / side for side in image.shape), indexing="ij", sparse=True)
    )
    rings = (np.minimum(frequency, 1) * RINGS).astype(int).ravel()
    counts = np.bincount(rings, minlength=RINGS + 1)
    power = np.bincount(rings, spectrum.ravel() ** 2, RINGS + 1) / np.maximum(counts, 1)
    # Optics pass little beyond the sampling limit, so the last ring is taken for noise.
    passed = np.where(counts > 0, np.clip(1 - 1.5 * power[-1] / np.maximum(power, 1e-30), 0, 1), 1)
    passed[:3] = 1
    gain = np.interp(frequency * RINGS, np.arange(RINGS + 1) + 0.5, np.minimum.accumulate(passed))
    return fft.idctn(spectrum * gain.astype(np.float32), norm="ortho")


def _variance_in_light(light: np.ndarray, measured: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the variance in units of light: that of shot noise, or more where activity adds to it."""
    floor = 0.02 * np.percentile(light[known], 99) + 1e-20
    dim = light[known] <= np.percentile(light[known], 20)
    bright = light[known] >= np.percentile(light[known], 70)
    base = np.median(measured[known][dim])
    gain = np.median((measured[known][bright] - base) / (light[known][bright] + floor))
    if not gain > 0.02 * base / (light[known].max() + floor):
        return light + floor if base <= 0 else np.maximum(measured, base) / base * floor
    return np.maximum(light + max(floor, base / gain), measured / gain)


def _slopes(light: np.ndarray) -> list[np.ndarray]:
    return [correlate(light, DERIVATIVE, axis) for axis in (0, 1)]


def _phases(planes: list[np.ndarray], masks: tuple[np.ndarray, ...] = ()) -> np.ndarray:
    """Return the table of these planes, and of masks that are the same at every phase."""
    table = np.empty((2, 2, len(planes) + len(masks), *planes[0].shape), np.float32)
    for index, plane in enumerate(planes):
        for phase, image in enumerate((plane, correlate(plane, HALF_STEP, 0))):
            table[phase, 0, index] = image
            table[phase, 1, index] = correlate(image, HALF_STEP, 1)
    for index, mask in enumerate(masks, len(planes)):
        table[:, :, index] = mask
    return table
