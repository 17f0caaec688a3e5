"""Sources in a region: their demixed traces, their images during their events, and their refit to those."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from gluflow.assays.glutamate.detection.kernels import rows_on_patches, trigger_patches
from gluflow.assays.glutamate.detection.null import Explained, Null
from gluflow.assays.glutamate.detection.region import Region, as_rows
from gluflow.assays.glutamate.detection.shapes import (
    Footprints,
    distances,
    evaluate,
    patch_offsets,
    round_shapes,
    shape_slopes,
    supported,
    trimmed,
    widened,
)
from gluflow.registration.filters import match_in_time

NEIGHBOURS = 6
FREE_SD = (12.0, 20.0)  # between these sizes of its event image, a footprint is gradually set free
LEAK_SD = 0.15  # how much of a neighbour is expected in a source's image, through correlated release
SHAPE_ERROR = 0.01  # no footprint is exactly Gaussian, which bounds the precision of even the brightest
LARGEST_STEP = np.array([0.35, 0.35, 0.2, 0.15, 0.15])  # the first two in widths
WIDTH_RANGE = (0.4, 2.5)  # of one source, over the typical width


class Mixture:
    """The filters that read each of a region's sources free of the others, and what they read."""

    def __init__(self, region: Region, footprints: Footprints) -> None:
        self.region = region
        self.footprints = footprints
        self.first_bin = 0  # of the traces, among those of the region
        count = len(footprints.shapes)
        pixels = region.layout.around(footprints.anchors_px, patch_offsets(footprints.side))
        self.matched = region.filters(pixels, footprints.patches.reshape(pixels.shape))
        unmixing = np.linalg.inv((self.matched @ self.matched.T).toarray() + 1e-3 * np.eye(count))
        self.unmixing = sparse.csr_array(np.where(np.abs(unmixing) > 2e-3, unmixing, 0).astype(np.float32))
        self.filters = self.unmixing @ self.matched
        self.filters.sort_indices()
        self.traces = self.unmixing @ region.traces(self.matched)

    @cached_property
    def noise_covariance(self) -> np.ndarray:
        """The (sources, sources) covariance of the traces' noise, before a `Null` is calibrated."""
        return (self.unmixing + self.filters @ self.region.coupling @ self.filters.T).toarray()

    def during(self, bins: slice) -> "Mixture":
        """Return the mixture for a stretch of the region's bins, to make `EventImages` of."""
        part = copy(self)
        part.first_bin = bins.start
        part.traces = self.traces[:, bins].copy()
        return part

    def signals(self, null: Null) -> tuple[np.ndarray, np.ndarray]:
        """Return the traces matched in time, and their covariance less that of their noise."""
        matched = match_in_time(self.traces, null.taps)
        return matched, matched @ matched.T / matched.shape[1] - null.variance * self.noise_covariance

    def explained(self, filters: sparse.csr_array) -> Explained:
        """Return what these sources account for of what other filters read."""
        shares = filters @ self.matched.T
        shares.data[np.abs(shares.data) < 0.003] = 0
        shares.eliminate_zeros()
        return Explained(shares, self.filters, self.traces)


class EventImages:
    """Each source's image during its events, on a patch around it. Pixels are in units of their noise."""

    def __init__(self, mixture: Mixture, null: Null, anchors_px: np.ndarray | None = None) -> None:
        """Centre the patches on `anchors_px`, or else on the sources."""
        self.region = region = mixture.region
        self.footprints = mixture.footprints
        self.anchors_px = (
            np.rint(self.footprints.centres_px).astype(np.int64) if anchors_px is None else anchors_px
        )
        offsets_px = patch_offsets(self.footprints.side)
        self.points_px = self.anchors_px[:, None] + offsets_px
        in_disc = np.hypot(*offsets_px.T) <= self.footprints.side / 2
        self.pixels = np.where(in_disc, region.layout.around(self.anchors_px, offsets_px), -1)
        self.response, self.light = (self.at_pixels(each) for each in (region.response, region.light))
        self.images, self.noise = self._trigger(mixture, null)
        order = np.argsort(distances(self.footprints.centres_px), axis=1, kind="stable")
        self.neighbours = order[:, : min(NEIGHBOURS, len(order) - 1)]
        self.others = self._rows(mixture.matched, self.neighbours)  # (sources, neighbours, pixels)

    def at_pixels(self, values: np.ndarray) -> np.ndarray:
        """Return one value for each of the region's pixels on the patches, zero outside the region."""
        return np.where(self.pixels >= 0, values[self.pixels], 0)

    def shown(self, patterns: np.ndarray) -> np.ndarray:
        """Return (sources, ..., pixels) patterns of light as the evidence shows them."""
        return self.region.smeared(self.pixels, patterns)

    def refit(self, width_px: float, prior_sd: np.ndarray) -> Footprints:
        """Improve the Gaussians, which are expected within `prior_sd` of a round one, and free them."""
        shapes = self.footprints.shapes
        seeds = evaluate(shapes, self.points_px)
        step, leaks = self._step(seeds, round_shapes(shapes[:, :2], width_px) - shapes, prior_sd)
        largest = LARGEST_STEP * [width_px, width_px, 1, 1, 1]
        shapes = shapes + np.clip(step, -largest, largest)
        shapes[:, 2] = np.clip(shapes[:, 2], *np.log(width_px * np.array(WIDTH_RANGE)))
        return Footprints(
            shapes, self.anchors_px, self._freed(evaluate(shapes, self.points_px), leaks, width_px)
        )

    def refit_from(self, usual: Footprints, width_px: float, prior_sd: np.ndarray) -> Footprints:
        """Refit known footprints, on the same patches. They stay as they are unless the events differ."""
        seeds = usual.patches.reshape(self.pixels.shape)
        step, leaks = self._step(seeds, np.zeros_like(usual.shapes), prior_sd)
        seeds = seeds + evaluate(usual.shapes + step, self.points_px) - evaluate(usual.shapes, self.points_px)
        return usual._replace(patches=self._freed(seeds, leaks, width_px))

    def offsets(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each image lies from its footprint, as (y, x), and its size over its noise."""
        seeds = evaluate(self.footprints.shapes, self.points_px)
        step, _ = self._step(
            seeds, np.zeros_like(self.footprints.shapes), np.array([1e3, 1e3, 0.1, 0.1, 0.1])
        )
        own = self.shown(seeds) * self.response
        size = np.sum(self.images * own, axis=1) / np.linalg.norm(own, axis=1).clip(1e-20)
        return step[:, :2], size / self.noise

    def _step(self, seeds: np.ndarray, to_usual: np.ndarray, prior_sd: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return a Gauss-Newton step of the shapes, and how much of each neighbour shows in the images."""
        shapes, own = self.footprints.shapes, self.shown(seeds) * self.response
        size = np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-20)
        slopes = self.shown(shape_slopes(shapes, self.points_px)) * (self.response / size)[:, None]
        design = np.concatenate([slopes, self.others, (own / size)[:, None]], axis=1)

        height = np.maximum(np.sum(self.images * own / size, axis=1), self.noise)
        weight = 1 / ((self.noise / height) ** 2 + SHAPE_ERROR**2)
        precision = np.r_[1 / prior_sd**2, np.full(self.others.shape[1], LEAK_SD**-2), 1e-6]
        damping = np.r_[1.0, 1.0, np.zeros(len(precision) - 2)]
        normal = weight[:, None, None] * design @ design.swapaxes(1, 2) + np.diag(precision + damping)
        pull = weight[:, None] * np.einsum("kjp,kp->kj", design, self.images / height[:, None] - own / size)
        pull[:, :5] += precision[:5] * to_usual
        solution = np.linalg.solve(normal, pull[..., None])[..., 0]
        return solution[:, :5], solution[:, 5:-1] * height[:, None]

    def _freed(self, seeds: np.ndarray, leaks: np.ndarray, width_px: float) -> np.ndarray:
        """Return patches of the seeds, plus what the images show beyond them and the neighbours."""
        if self.region.mixing is not None:  # superpixels do not resolve more than the Gaussian
            return trimmed(seeds.reshape(self.footprints.patches.shape))
        images = self.images - np.einsum("kj,kjp->kp", leaks, self.others)
        own = seeds * self.response
        size = np.maximum(np.linalg.norm(own, axis=1), 1e-20)
        height = np.maximum(np.sum(images * own, axis=1) / size, self.noise)
        # Light between sources that release together goes to the one whose skirt is the brighter there.
        skirts = widened(self.footprints.shapes, 2)
        mine = height[:, None] * evaluate(skirts, self.points_px)
        theirs = np.einsum(
            "kj,kjp->kp", leaks.clip(0), evaluate(skirts[self.neighbours], self.points_px[:, None])
        )
        scale = size / height
        departures = (images * scale[:, None] - own) * mine / (mine + theirs)
        shape = self.footprints.patches.shape
        kept = supported(departures.reshape(shape), self.noise * scale, width_px).reshape(seeds.shape)
        kept *= np.interp(height / self.noise, FREE_SD, (0, 1))[:, None]
        usable = self.response > 0.2 * self.response.mean(axis=1, keepdims=True)
        return trimmed((seeds + usable * kept / np.where(usable, self.response, 1)).reshape(shape))

    def _trigger(self, mixture: Mixture, null: Null) -> tuple[np.ndarray, np.ndarray]:
        """Return the images, and the noise in each pixel of them."""
        region = mixture.region
        variances = mixture.noise_covariance.diagonal()
        scales = 1 / np.sqrt(null.variance * np.maximum(variances, 0.1))

        def trigger(span: slice) -> tuple[np.ndarray, np.ndarray]:
            pixels, traces = self.pixels[span], mixture.traces[span]
            return trigger_patches(region.values, mixture.first_bin, pixels, traces, null.taps, scales[span])

        parts, moments = zip(*region.in_parts(trigger, len(scales)), strict=True)
        patches = np.vstack(parts)
        (square, slope, curvature) = np.hstack(moments)
        own, spread = (
            self._rows(filters, np.arange(len(scales))[:, None])[:, 0] * scales[:, None]
            for filters in (mixture.filters, mixture.filters @ region.coupling)
        )
        # Noise that triggered the average shows in it as an image of the filter (Stein's lemma).
        echo = null.variance * slope[:, None] * (own + spread)
        echo += null.skew * np.sum(null.taps**3) * curvature[:, None] / 2 * own**2 * region.skew[self.pixels]
        images = np.where(self.pixels >= 0, patches * region.whiten[self.pixels] - echo, 0)
        coupled = np.maximum(null.variance * variances / mixture.unmixing.diagonal(), 1)
        n_bins = mixture.traces.shape[1]
        return images, np.sqrt(coupled * np.maximum(square, 1e-6) * null.dependence[0] / n_bins)

    def _rows(self, matrix: sparse.csr_array, which: np.ndarray) -> np.ndarray:
        """Return (sources, n) chosen rows of a (sources, region's pixels) matrix, on each source's patch."""
        return rows_on_patches(as_rows(matrix), matrix.shape[1], np.ascontiguousarray(which), self.pixels)
