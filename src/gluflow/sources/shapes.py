"""Footprints as elliptical Gaussians, and their fit to event-triggered images.

A shape is five numbers: y, x, the log of the width, and two that stretch it along the axes and the diagonals.
"""

import numpy as np
from scipy import sparse

from gluflow.sources.kernels import trigger_patches
from gluflow.sources.null import Explained, Null
from gluflow.sources.region import Region, disk
from gluflow.values.sources import Sources

REACH_WIDTHS = 3.6
NEIGHBOURS = 5
LEAK = 0.15  # how much of a neighbour may show in a source's image, through correlated release
LARGEST_STEP = np.array([0.5, 0.5, 0.15, 0.15, 0.15])


def round_shapes(centres_px: np.ndarray, width_px: float) -> np.ndarray:
    """Return round shapes of one width."""
    return np.column_stack([centres_px, np.tile([np.log(width_px), 0, 0], (len(centres_px), 1))])


def shapes_of(sources: Sources) -> np.ndarray:
    """Return the shapes that have the sources' centres and second moments."""
    side = sources.footprints.shape[1]
    offsets_px = (sources.corners_px - sources.peaks_px)[:, None] + np.argwhere(np.ones((side, side)))
    moments = np.einsum("kp,kpi,kpj->kij", sources.footprints.reshape(-1, side**2), offsets_px, offsets_px)
    area = np.sqrt(np.linalg.det(moments))
    along, across = (moments[:, 1, 1] - moments[:, 0, 0]) / 2 / area, -moments[:, 0, 1] / area
    return np.column_stack([sources.peaks_px, np.log(area) / 2, along, across])


def evaluate(shapes: np.ndarray, points_px: np.ndarray) -> np.ndarray:
    """Return unit-height footprints of (..., 5) shapes at (..., points, 2) positions."""
    y, x, log_width, along, across = np.moveaxis(shapes[..., None], -2, 0)
    down, right = points_px[..., 0] - y, points_px[..., 1] - x
    mean = np.sqrt(1 + along**2 + across**2)
    squared = (mean + along) * down**2 + (mean - along) * right**2 + 2 * across * down * right
    return np.exp(-0.5 * squared * np.exp(-2 * log_width))


class Mixture:
    """Sources in a region, and the filters that read each one free of the others."""

    def __init__(self, region: Region, shapes: np.ndarray, width_px: float) -> None:
        self.region, self.shapes, self.width_px = region, shapes, width_px
        centres_px, offsets_px = np.rint(shapes[:, :2]).astype(int), disk(REACH_WIDTHS * width_px + 0.5)
        self.points_px = centres_px[:, None] + offsets_px
        self.pixels = region.patch_pixels(centres_px, offsets_px)
        self.matched = region.filters(self.pixels, evaluate(shapes, self.points_px))
        unmixing = np.linalg.inv((self.matched @ self.matched.T).toarray() + 1e-3 * np.eye(len(shapes)))
        self.unmixing = sparse.csr_array(np.where(np.abs(unmixing) > 2e-3, unmixing, 0).astype(np.float32))
        self.filters = self.unmixing @ self.matched
        self.filters.sort_indices()
        self.traces = self.unmixing @ region.traces(self.matched)

    def scores(self, null: Null) -> np.ndarray:
        """Return each source's evidence of release, beyond what the others account for."""
        count = len(self.shapes)
        itself = Explained(-sparse.eye_array(count, format="csr"), self.filters, self.traces)
        return null.score(self.region, sparse.csr_array(self.filters.shape), itself).up

    def explained(self, filters: sparse.csr_array) -> Explained:
        """Return what these sources account for of what other filters read."""
        shares = filters @ self.matched.T
        shares.data[np.abs(shares.data) < 0.003] = 0
        shares.eliminate_zeros()
        return Explained(shares, self.filters, self.traces)

    def improved_shapes(self, null: Null, usual: np.ndarray, leeway: np.ndarray) -> np.ndarray:
        """Take a Gauss-Newton step for all shapes, which are expected within `leeway` of the `usual` ones."""
        images, noise = self._triggered_images(null)
        response = np.where(self.pixels >= 0, self.region.response[self.pixels], 0)
        own = evaluate(self.shapes, self.points_px) * response
        size = np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-20)
        nudged = (
            evaluate(self.shapes[:, None] + 1e-3 * np.eye(5), self.points_px[:, None]) * response[:, None]
        )
        others = evaluate(self.shapes[self._neighbours()], self.points_px[:, None]) * response[:, None]
        design = (
            np.concatenate([(nudged - own[:, None]) / 1e-3, others, own[:, None]], axis=1) / size[:, None]
        )

        height = np.maximum(np.sum(images * own / size, axis=1), noise)
        # No footprint is exactly Gaussian, which bounds the precision of even the brightest.
        weight = 1 / ((noise / height) ** 2 + 0.01**2)
        precision = np.r_[1 / leeway**2, np.full(others.shape[1], LEAK**-2), 1e-6]
        damping = np.diag(np.r_[1.0, 1.0, np.zeros(len(precision) - 2)])
        normal = weight[:, None, None] * design @ design.swapaxes(1, 2) + np.diag(precision) + damping
        pull = weight[:, None] * np.einsum("kjp,kp->kj", design, images / height[:, None] - own / size)
        pull[:, :5] += precision[:5] * (usual - self.shapes)
        step = np.linalg.solve(normal, pull[..., None])[:, :5, 0]
        return self.shapes + np.clip(step, -LARGEST_STEP, LARGEST_STEP)

    def _triggered_images(self, null: Null) -> tuple[np.ndarray, np.ndarray]:
        """Return each source's image during its events, and the noise in each pixel of it."""
        region, shared = self.region, self.filters @ self.region.coupling
        variances = self.unmixing.diagonal() + (shared * self.filters).sum(axis=1)
        scales = 1 / np.sqrt(null.variance * np.maximum(variances, 0.1))

        def trigger(span: slice) -> tuple[np.ndarray, np.ndarray]:
            return trigger_patches(
                region.values, self.pixels[span], self.traces[span], null.taps, scales[span]
            )

        parts, moments = zip(*region.in_parts(trigger, len(scales)), strict=True)
        patches, (square, slope, curvature) = np.vstack(parts), np.hstack(moments)
        places = np.repeat(np.arange(len(scales)), self.pixels.shape[1]), np.maximum(self.pixels, 0).ravel()
        own, spread = (
            filters[places].reshape(self.pixels.shape) * scales[:, None] for filters in (self.filters, shared)
        )
        # Noise that triggered the average shows in it as an image of the filter (Stein's lemma).
        echo = null.variance * slope[:, None] * (own + spread)
        echo += null.skew * np.sum(null.taps**3) * curvature[:, None] / 2 * own**2 * region.skew[self.pixels]
        images = np.where(self.pixels >= 0, patches * region.whiten[self.pixels] - echo, 0)
        return images, np.sqrt(np.maximum(square, 1e-6) * null.dependence[0] / region.n_bins)

    def _neighbours(self) -> np.ndarray:
        return np.argsort(distances(self.shapes), axis=1, kind="stable")[
            :, : min(NEIGHBOURS, len(self.shapes) - 1)
        ]


def distances(shapes: np.ndarray) -> np.ndarray:
    """Return the distances between centres, infinite on the diagonal."""
    apart = np.linalg.norm(shapes[:, None, :2] - shapes[:, :2], axis=2)
    np.fill_diagonal(apart, np.inf)
    return apart
