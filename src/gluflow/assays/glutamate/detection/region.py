"""A part of the canvas with all its evidence in memory, and the noise that its pixels share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.detection.kernels import (
    Rows,
    apply_filters,
    pixel_noise,
    rows_on_patches,
    shared_noise,
)
from gluflow.frames import Layout
from gluflow.parallel import Result, ordered_map, spans
from gluflow.registration.filters import correlate
from gluflow.registration.template import DERIVATIVE, fill_unseen

# Amplifiers reach along the scan line, and interpolation a little way in all directions.
OFFSETS_PX = [(0, right) for right in range(1, 6)] + [(y, x) for y in (1, 2) for x in range(-2, 3)]
PROBED_PAIRS = 300
LEAST_CORRELATION = 0.03

PART_VALUES = 500_000
PEERS, PEER_BINS = 101, 100  # how many pixels are compared, and for how many bins their mean counts


# Noise that neighbouring pixels share, as after an amplifier's tail or the interpolation of a movie.
#
# How much they share depends on their brightness, so each pair is measured. Release is shared too, but adds
# little to a filter's noise as long as only the nearest pairs count.


def measure_coupling(layout: Layout, values: np.ndarray, whiten: np.ndarray) -> sparse.csr_array:
    """Return the (pixels, pixels) correlations at those offsets where most pairs have one; else zeros."""

    def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return shared_noise(values, first, second) * whiten[first] * whiten[second]

    coupling = sparse.csr_array((layout.n_pixels, layout.n_pixels), dtype=np.float32)
    for offset_px in OFFSETS_PX:
        neighbours = layout.neighbours(*offset_px)
        first = np.flatnonzero(neighbours >= 0)
        probed = first[:: 1 + len(first) // PROBED_PAIRS].copy()  # or the kernel would be compiled twice
        if len(probed) and _mostly_one_way(correlations(probed, neighbours[probed])):
            second = neighbours[first]
            coupling += sparse.csr_array((correlations(first, second), (first, second)), coupling.shape)
    return coupling + coupling.T


def superpixel_coupling(mixing: sparse.csr_array, values: np.ndarray, whiten: np.ndarray) -> sparse.csr_array:
    """Return the (pixels, pixels) correlations of the pixels that share a superpixel in some frames."""
    pairs = sparse.triu(mixing, 1, format="coo")
    often = pairs.data > LEAST_CORRELATION * mixing.diagonal()[pairs.row]
    first, second = pairs.row[often].astype(np.int64), pairs.col[often].astype(np.int64)
    correlations = shared_noise(values, first, second) * whiten[first] * whiten[second]
    coupling = sparse.csr_array((correlations, (first, second)), mixing.shape)
    return coupling + coupling.T


def _mostly_one_way(correlations: np.ndarray) -> bool:
    low, high = np.quantile(correlations, [0.25, 0.75])
    return bool(low > LEAST_CORRELATION or high < -LEAST_CORRELATION)


# A part of the canvas with all its evidence in memory, and the spatial filters that read it.


@dataclass(frozen=True)
class Region:
    """Evidence for the pixels of a layout. Filters weigh the pixels after each is scaled to unit noise."""

    layout: Layout
    corner_px: np.ndarray  # of the layout on the canvas
    searched: np.ndarray  # (y, x): where a source may lie
    values: np.ndarray  # (pixels, bins) int8
    whiten: np.ndarray  # (pixels,) from stored units to unit noise
    response: np.ndarray  # (pixels,) units of noise for a change of one count
    light: np.ndarray  # (pixels,) at rest, in units of noise
    skew: np.ndarray  # (pixels,) of the noise
    coupling: sparse.csr_array  # (pixels, pixels) correlation of the noise of different pixels
    background: np.ndarray | None = None  # (rows, columns, bins) counts removed from the tiles, if any
    threads: int = 1  # that may read it at once
    mixing: sparse.csr_array | None = None  # (pixels, pixels) by which superpixels smear a pattern, if any

    @classmethod
    def of(
        cls,
        layout: Layout,
        corner_px: np.ndarray,
        searched: np.ndarray,
        values: np.ndarray,
        response: np.ndarray,
        light: np.ndarray,
        mixing: sparse.csr_array | None = None,
    ) -> "Region":
        """Measure each pixel's noise; `response` is in stored units and `light` in counts."""
        # A member of a superpixel is stored with only its share of the noise variance.
        share = np.float64(1) if mixing is None else np.maximum(mixing.diagonal(), 1e-3)
        scales = np.array([share, share**1.5]).reshape(2, -1)
        variance, third = scales * _steadied(pixel_noise(values) / scales, light, values.shape[1])
        # A saturated or unseen pixel has next to no noise, and nothing to tell.
        is_noisy = variance > 0.05 * share * np.median(variance / share)
        whiten = np.where(is_noisy, 1 / np.sqrt(np.maximum(variance, 1e-3)), 0)
        whiten, response = whiten.astype(np.float32), response * whiten
        skew = third * whiten**3
        if mixing is None:
            coupling = measure_coupling(layout, values, whiten)
        else:
            coupling = superpixel_coupling(mixing, values, whiten)
            skew *= (1 + coupling.sum(axis=1)) ** 2  # n copies of a sample add n³ of its third moments, not n
        noise = (skew, coupling)
        return cls(
            layout, corner_px, searched, values, whiten, response, light * response, *noise, mixing=mixing
        )

    @property
    def n_bins(self) -> int:
        """The length of the evidence."""
        return self.values.shape[1]

    @cached_property
    def pixel_table(self) -> np.ndarray:
        """The rows `whiten`, `skew` and `light`, as the compiled loops take them."""
        return np.array([self.whiten, self.skew, self.light], np.float32)

    @cached_property
    def slopes(self) -> list[np.ndarray]:
        """How each pixel changes, in units of its noise, if the tissue moves by a pixel down or right."""
        counts = np.where(self.response > 0, self.light / np.maximum(self.response, 1e-20), np.nan)
        image = fill_unseen(self.layout.image(counts))
        return [correlate(image, DERIVATIVE, axis)[self.layout.mask] * self.response for axis in (0, 1)]

    def cut(self, image: np.ndarray, box: tuple[slice, slice]) -> np.ndarray:
        """Return the part of an image of this region that lies in a box of the canvas."""
        rows, columns = (
            slice(side.start - at, side.stop - at) for side, at in zip(box, self.corner_px, strict=True)
        )
        return image[rows, columns]

    def filters(self, pixels: np.ndarray, footprints: np.ndarray) -> sparse.csr_array:
        """Return the matched filters, of unit length, for footprints given on these pixels."""
        if self.mixing is not None:
            smeared = sparse.csr_array(self._smear(pixels, footprints) * self.response, dtype=np.float32)
            lengths = np.sqrt(smeared.power(2).sum(axis=1)).clip(1e-20)
            smeared.data /= np.repeat(lengths, np.diff(smeared.indptr))
            smeared.data[smeared.data < 1e-3] = 0
            smeared.eliminate_zeros()
            return smeared
        weights = np.where(pixels >= 0, footprints * self.response[pixels], 0)
        weights /= np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-20)
        kept = weights > 1e-3
        starts = np.r_[0, np.cumsum(kept.sum(axis=1))]
        parts = (weights[kept].astype(np.float32), pixels[kept].astype(np.int32), starts.astype(np.int32))
        return sparse.csr_array(parts, shape=(len(pixels), self.layout.n_pixels))

    def smeared(self, pixels: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """Return (patches, ..., points) patterns on (patches, points) `pixels`, as superpixels show them."""
        if self.mixing is None:
            return patterns
        rows = np.arange(patterns.size // pixels.shape[1]).reshape(len(pixels), -1)
        smeared = self._smear(np.repeat(pixels, rows.shape[1], axis=0), patterns.reshape(rows.size, -1))
        return rows_on_patches(as_rows(smeared), self.layout.n_pixels, rows, pixels).reshape(patterns.shape)

    def _smear(self, pixels: np.ndarray, patterns: np.ndarray) -> sparse.csr_array:
        assert self.mixing is not None
        inside = pixels >= 0
        values = np.broadcast_to(patterns, pixels.shape)[inside].astype(np.float32)
        parts = (values, pixels[inside], np.r_[0, np.cumsum(inside.sum(axis=1))])
        return sparse.csr_array(parts, shape=(len(pixels), self.layout.n_pixels)) @ self.mixing.T

    def traces(self, filters: sparse.csr_array) -> np.ndarray:
        """Return the filters' (filters, bins) outputs."""
        rows = as_rows(filters)
        traces = np.zeros((filters.shape[0], self.n_bins), np.float32)
        self.in_parts(
            lambda span: apply_filters(self.values, self.whiten, some_rows(rows, span), traces[span]),
            len(traces),
        )
        return traces

    def in_parts(self, work: Callable[[slice], Result], n_traces: int) -> list[Result]:
        """Share work on this many traces among the threads."""
        return list(ordered_map(work, spans(n_traces, 1 + PART_VALUES // self.n_bins), self.threads))


def _steadied(moments: np.ndarray, light: np.ndarray, n_bins: int) -> np.ndarray:
    """Pull each pixel's noise moments towards those of equally bright pixels, as far as its bins are few."""
    order = np.argsort(light, kind="stable")
    usual = np.empty_like(moments)
    usual[:, order] = ndimage.uniform_filter1d(moments[:, order], PEERS, axis=1)
    noisy = moments[0] > 0.05 * usual[0]  # the others are saturated or unseen, and stay so
    return moments + noisy * PEER_BINS / (PEER_BINS + n_bins) * (usual - moments)


def as_rows(matrix: sparse.csr_array) -> Rows:
    """Return a sparse matrix as the compiled loops take it."""
    parts = ((matrix.indptr, np.int32), (matrix.indices, np.int32), (matrix.data, np.float32))
    starts, columns, values = (part.astype(kind, copy=False) for part, kind in parts)
    return starts, columns, values


def some_rows(rows: Rows, span: slice) -> Rows:
    """Return a range of a sparse matrix's rows."""
    return rows[0][span.start : span.stop + 1], rows[1], rows[2]


def disk(radius_px: float) -> np.ndarray:
    """Return the (y, x) offsets within a radius."""
    offsets = np.argwhere(np.ones((2 * int(radius_px) + 1,) * 2)) - int(radius_px)
    return offsets[np.sum(offsets**2, axis=1) <= radius_px**2]
