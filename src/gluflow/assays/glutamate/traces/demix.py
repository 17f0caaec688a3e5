"""Every source's amplitude in every frame, by shot-noise-weighted least squares on the raw samples.

The footprints move with the tissue, so the frames are never resampled.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.sources import Sources
from gluflow.assays.glutamate.traces.kernels import Filters
from gluflow.registration.canvas import interpolation_taps
from gluflow.registration.placed import PlacedTrial

PHASES = 4  # positions within a pixel, on each axis
LEAST_WEIGHT = 0.003  # of a filter's peak; its tails beyond that are not read
LEAST_VIEW = 0.1  # of a source's usual information, below which a frame says nothing about it


def footprint_matrix(sources: Sources, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the footprints as (sources, all canvas pixels)."""
    source, y, x = np.nonzero(sources.footprints)
    pixels = np.ravel_multi_index(
        (y + sources.corners_px[source, 0], x + sources.corners_px[source, 1]), shape
    )
    parts = (sources.footprints[source, y, x], (source, pixels))
    return sparse.csr_array(parts, shape=(len(sources.footprints), int(np.prod(shape))))


def bent_like(trial: PlacedTrial, sources: Sources) -> Sources:
    """Return the sources as a trial shows them that is turned or deformed against the others."""
    side, shape = sources.footprints.shape[1], trial.coverage.shape
    peaks_px, offsets_px = trial.own_points(sources.peaks_px), np.argwhere(np.ones((side, side)))
    corners_px = sources.corners_px + np.rint(peaks_px - sources.peaks_px).astype(np.int64)
    footprints = np.zeros_like(sources.footprints)
    for k, footprint in enumerate(sources.footprints):
        own_px = corners_px[k] + offsets_px
        near_px = own_px - (peaks_px[k] - sources.peaks_px[k])
        common_px = near_px - (trial.own_points(near_px) - own_px)
        bent = ndimage.map_coordinates(footprint, (common_px - sources.corners_px[k]).T, mode="grid-constant")
        bent = np.where(bent > LEAST_WEIGHT * footprint.max(), bent, 0)
        inside = np.all((own_px >= 0) & (own_px < shape), axis=1)
        footprints[k] = (inside * bent / max(bent.sum(), 1e-20)).reshape(side, side)
    return replace(sources, peaks_px=peaks_px, corners_px=corners_px, footprints=footprints)


class Demixer:
    """The least-squares solution for one channel of one trial."""

    def __init__(self, sources: Sources, variance: np.ndarray, coverage: np.ndarray) -> None:
        """Prepare for samples of this `variance`, of which a frame has `coverage` on average."""
        self.filters = _weighted_filters(sources, variance)
        footprints = footprint_matrix(sources, variance.shape)
        self._weighted = sparse.csr_array(footprints * (coverage / variance).ravel())
        gram = (self._weighted @ footprints.T).toarray().astype(float)
        self.usual = np.maximum(gram.diagonal(), 1e-30)
        overlap = gram / np.sqrt(np.outer(self.usual, self.usual))
        np.fill_diagonal(overlap, 1 + 1e-4)
        unmixing = np.linalg.inv(overlap)
        self.unmixing = sparse.csr_array(np.where(np.abs(unmixing) > 1e-3, unmixing, 0).astype(np.float32))

    def read(self, images: sparse.csr_array) -> sparse.csr_array:
        """Return the (sources, images) amplitudes that (canvas pixels, images) give in a usual frame."""
        scale = sparse.diags_array((self.usual > 1e-30) / np.sqrt(self.usual))
        return sparse.csr_array(scale @ self.unmixing @ scale @ (self._weighted @ images), dtype=np.float32)

    def solve(self, sums: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (sources, frames) amplitudes and their precision, both 0 where a source was out of view."""
        seen = (information > LEAST_VIEW * self.usual[:, None]) & (self.usual[:, None] > 1e-30)
        scale = seen / np.sqrt(np.maximum(information, np.float32(1e-30)))
        inflation = self.unmixing.diagonal()[:, None]  # of the noise, by telling neighbours apart
        return scale * (self.unmixing @ (scale * sums)), seen * information / inflation


def phases_of(fractions_px: np.ndarray) -> np.ndarray:
    """Return which filters suit frames that lie this far, up to half a pixel, beyond a whole pixel."""
    return np.clip((fractions_px + 0.5) * PHASES, 0, PHASES - 1).astype(np.int64)


def _weighted_filters(sources: Sources, variance: np.ndarray) -> Filters:
    side = sources.footprints.shape[1]
    points_px = sources.corners_px[:, None, None] + np.moveaxis(np.indices((side, side)), 0, 2)
    places = np.ravel_multi_index(tuple(np.moveaxis(points_px, 3, 0)), variance.shape, mode="clip")
    filters = _at_phases(sources.footprints / variance.ravel()[places])
    strongest = np.abs(filters).max(axis=(0, 1))
    read = strongest > LEAST_WEIGHT * strongest.max(axis=(1, 2), keepdims=True)
    read &= np.all((points_px >= 0) & (points_px < variance.shape), axis=3)
    table = np.stack([filters, filters * _at_phases(sources.footprints)], axis=2)[..., read]
    # Unsigned, which spares the compiled loop its checks for negative indices.
    starts = np.r_[0, np.cumsum(read.sum(axis=(1, 2)))].astype(np.uint64)
    return Filters(starts, places[read].astype(np.uint32), np.ascontiguousarray(table))


def _at_phases(patches: np.ndarray) -> np.ndarray:
    """Return (PHASES, PHASES, sources, side, side) patches, as pixels that far ahead see them."""
    side = patches.shape[1]
    fractions = (np.arange(PHASES) + 0.5) / PHASES - 0.5
    moves = np.stack(
        [ndimage.correlate1d(np.eye(side), interpolation_taps(f), 0, mode="constant") for f in fractions]
    )
    moved = moves[:, None, None] @ patches @ moves.swapaxes(1, 2)[None, :, None]
    return moved.astype(np.float32)
