"""Footprints: an elliptical Gaussian as the seed, and whatever else a source's events show of its shape.

A shape is five numbers: y, x, the log of the width, and two that stretch it along the axes and the diagonals.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.glutamate.sources import Sources

REACH_WIDTHS = 5.0
LEAST_SHARE_OF_PEAK = 0.003
# A departure from the seed counts once its local power is this many times that of the noise.
LEAST_POWER = 2.5
SMOOTH_WIDTHS = 0.6  # separates the broad departures, which fewer events can show, from the fine ones


class Footprints(NamedTuple):
    """Square patches of light, and the Gaussians that are most like them."""

    shapes: np.ndarray  # (sources, 5)
    anchors_px: np.ndarray  # (sources, 2) the whole pixel in the middle of each patch
    patches: np.ndarray  # (sources, side, side), about one at the peak

    @classmethod
    def seeded(cls, centres_px: np.ndarray, width_px: float) -> "Footprints":
        """Return round Gaussians of one width."""
        shapes = round_shapes(centres_px, width_px)
        anchors_px = np.rint(centres_px).astype(np.int64)
        reach = int(np.ceil(REACH_WIDTHS * width_px))
        return cls(shapes, anchors_px, paint(shapes, anchors_px, 2 * reach + 1))

    @classmethod
    def of(cls, sources: Sources) -> "Footprints":
        """Return the accepted sources' footprints."""
        patches = sources.footprints / sources.footprints.max(axis=(1, 2), keepdims=True)
        shapes = round_shapes(sources.peaks_px, sources.indicator.width_px)
        return cls(shapes, sources.corners_px + patches.shape[1] // 2, patches)

    @classmethod
    def joined(cls, parts: list["Footprints"]) -> "Footprints":
        """Return several lists as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def centres_px(self) -> np.ndarray:
        """The (y, x) of the Gaussians."""
        return self.shapes[:, :2]

    @property
    def side(self) -> int:
        """The size of a patch, in pixels."""
        return self.patches.shape[1]

    @property
    def corners_px(self) -> np.ndarray:
        """The first pixel of each patch."""
        return self.anchors_px - self.side // 2

    def padded(self, side: int) -> "Footprints":
        """Return the same footprints on larger patches."""
        margin = (side - self.side) // 2
        return self._replace(patches=np.pad(self.patches, [(0, 0), (margin, margin), (margin, margin)]))

    def take(self, which: np.ndarray) -> "Footprints":
        """Return some of the footprints."""
        return Footprints(*(part[which] for part in self))

    def moved(self, by_px: np.ndarray) -> "Footprints":
        """Return the footprints a whole number of pixels away."""
        return Footprints(self.shapes + np.r_[by_px, 0, 0, 0], self.anchors_px + by_px, self.patches)

    def normalised(self, canvas_shape: tuple[int, ...]) -> np.ndarray:
        """Return patches that sum to one within the canvas."""
        points_px = self.anchors_px[:, None] + patch_offsets(self.side)
        inside = np.all((points_px >= 0) & (points_px < canvas_shape), axis=2).reshape(self.patches.shape)
        patches = self.patches * inside
        return (patches / np.maximum(patches.sum(axis=(1, 2), keepdims=True), 1e-20)).astype(np.float32)


def round_shapes(centres_px: np.ndarray, width_px: float) -> np.ndarray:
    """Return round shapes of one width."""
    return np.column_stack([centres_px, np.tile([np.log(width_px), 0, 0], (len(centres_px), 1))])


def widened(shapes: np.ndarray, factor: float) -> np.ndarray:
    """Return the shapes, so many times as wide."""
    return shapes + np.array([0, 0, np.log(factor), 0, 0])


def patch_offsets(side: int) -> np.ndarray:
    """Return the (side * side, 2) places of a patch's pixels, from its middle."""
    return np.argwhere(np.ones((side, side))) - side // 2


def evaluate(shapes: np.ndarray, points_px: np.ndarray) -> np.ndarray:
    """Return unit-height footprints of (..., 5) shapes at (..., points, 2) positions."""
    y, x, log_width, along, across = np.moveaxis(shapes[..., None], -2, 0)
    down, right = points_px[..., 0] - y, points_px[..., 1] - x
    mean = np.sqrt(1 + along**2 + across**2)
    squared = (mean + along) * down**2 + (mean - along) * right**2 + 2 * across * down * right
    return np.exp(-0.5 * np.minimum(squared * np.exp(-2 * log_width), 80))


def shape_slopes(shapes: np.ndarray, points_px: np.ndarray) -> np.ndarray:
    """Return the (sources, 5, points) derivatives of `evaluate` by each number of the shapes."""
    y, x, log_width, along, across = shapes.T[..., None]
    down, right = points_px[..., 0] - y, points_px[..., 1] - x
    mean = np.sqrt(1 + along**2 + across**2)
    radius_squared = down**2 + right**2
    by_y = (mean + along) * down + across * right
    by_x = (mean - along) * right + across * down
    by_along = -(along / mean * radius_squared + down**2 - right**2) / 2
    by_across = -(across / mean * radius_squared / 2 + down * right)
    factors = np.stack([by_y, by_x, by_y * down + by_x * right, by_along, by_across], axis=1)
    return factors * (evaluate(shapes, points_px) * np.exp(-2 * log_width))[:, None]


def paint(shapes: np.ndarray, anchors_px: np.ndarray, side: int) -> np.ndarray:
    """Return the shapes as (sources, side, side) patches."""
    return evaluate(shapes, anchors_px[:, None] + patch_offsets(side)).reshape(-1, side, side)


def supported(departures: np.ndarray, noise: np.ndarray, width_px: float) -> np.ndarray:
    """Keep of (sources, side, side) images what stands out from their even `noise`, an SD for each.

    This is a Wiener filter that adapts to the local power (Lee 1980), in a broad and a fine band. It leaves
    nothing where the events show nothing, which keeps a footprint compact.
    """

    def blurred(images: np.ndarray, sd_px: float) -> np.ndarray:
        return ndimage.gaussian_filter(images, sd_px, mode="constant", truncate=3, axes=(1, 2))

    smooth_px = max(SMOOTH_WIDTHS * width_px, 0.7)
    broad = blurred(departures, smooth_px)
    kept = np.zeros_like(departures)
    for band, share in ((broad, 1 / (4 * np.pi * smooth_px**2)), (departures - broad, 1)):
        floor = LEAST_POWER * share * noise[:, None, None] ** 2
        kept += band * np.maximum(0, 1 - floor / np.maximum(blurred(band**2, 1.5 * smooth_px), 1e-30))
    return kept


def trimmed(patches: np.ndarray) -> np.ndarray:
    """Return patches without negative or negligible light."""
    return np.where(patches > LEAST_SHARE_OF_PEAK * patches.max(axis=(1, 2), keepdims=True), patches, 0)


def distances(centres_px: np.ndarray) -> np.ndarray:
    """Return the distances between centres, infinite on the diagonal."""
    apart = np.hypot(*(np.subtract.outer(along, along) for along in centres_px.T))
    np.fill_diagonal(apart, np.inf)
    return apart
