"""Every source's amplitude in every frame, by shot-noise-weighted least squares on the raw samples.

The footprints move with the tissue, so the frames are never resampled.
"""

import numpy as np
from scipy import ndimage, sparse

from gluflow.compiled import kernel, part
from gluflow.registration.canvas import Canvas, interpolation_taps
from gluflow.values.frames import Block
from gluflow.values.sources import Sources

PHASES = 4  # positions within a pixel, on each axis
LANES = 8  # patch rows are padded to a multiple of this, for the processor's vectors
LEAST_VIEW = 0.1  # of a source's usual information, below which a frame says nothing about it


def footprint_matrix(sources: Sources, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the footprints as (sources, all canvas pixels)."""
    source, y, x = np.nonzero(sources.footprints)
    pixels = np.ravel_multi_index(
        (y + sources.corners_px[source, 0], x + sources.corners_px[source, 1]), shape
    )
    parts = (sources.footprints[source, y, x], (source, pixels))
    return sparse.csr_array(parts, shape=(len(sources.footprints), int(np.prod(shape))))


class Demixer:
    """The least-squares solution for one channel of one trial."""

    def __init__(self, sources: Sources, canvas: Canvas, variance: np.ndarray, coverage: np.ndarray) -> None:
        """Prepare for samples of this `variance`, of which a frame has `coverage` on average."""
        self.canvas, self.corners_px, side = canvas, sources.corners_px, sources.footprints.shape[1]
        y, x = (
            np.clip(self.corners_px[:, [axis]] + np.arange(side), 0, variance.shape[axis] - 1)
            for axis in (0, 1)
        )
        filters = _at_phases(sources.footprints / variance[y[:, :, None], x[:, None]])
        self.table = np.stack([filters, filters * _at_phases(sources.footprints)], axis=3)

        footprints = footprint_matrix(sources, variance.shape)
        gram = (footprints * (coverage / variance).ravel() @ footprints.T).toarray().astype(float)
        self.usual = np.maximum(gram.diagonal(), 1e-30)
        overlap = gram / np.sqrt(np.outer(self.usual, self.usual))
        np.fill_diagonal(overlap, 1 + 1e-4)
        unmixing = np.linalg.inv(overlap)
        self.unmixing = sparse.csr_array(np.where(np.abs(unmixing) > 1e-3, unmixing, 0).astype(np.float32))

    def project(self, residuals: Block, shifts_px: np.ndarray) -> np.ndarray:
        """Return the weighted sum under each footprint, and its information: (2, sources, frames)."""
        places = self.canvas.origin_px - shifts_px
        corners = np.rint(places).astype(np.int64)
        phases = np.clip((places - corners + 0.5) * PHASES, 0, PHASES - 1).astype(np.int64)
        margin = self.table.shape[-1]
        shape = tuple(side + 2 * margin for side in self.canvas.covered.mask.shape)
        scratch = np.zeros((2, *shape), np.float32)
        return _project(
            *residuals,
            self.canvas.field.runs,
            corners + margin,
            phases,
            self.corners_px + margin,
            self.table,
            scratch,
        )

    def solve(self, sums: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (sources, frames) amplitudes and their precision, both 0 where a source was out of view."""
        seen = (information > LEAST_VIEW * self.usual[:, None]) & (self.usual[:, None] > 1e-30)
        scale = seen / np.sqrt(np.maximum(information, np.float32(1e-30)))
        inflation = self.unmixing.diagonal()[:, None]  # of the noise, by telling neighbours apart
        return scale * (self.unmixing @ (scale * sums)), seen * information / inflation


def _at_phases(patches: np.ndarray) -> np.ndarray:
    """Return (PHASES, PHASES, sources, side, padded side) patches, as pixels that far ahead see them."""
    side = patches.shape[1]
    fractions = (np.arange(PHASES) + 0.5) / PHASES - 0.5
    moves = np.stack(
        [ndimage.correlate1d(np.eye(side), interpolation_taps(f), 0, mode="constant") for f in fractions]
    )
    moved = moves[:, None, None] @ patches @ moves.swapaxes(1, 2)[None, :, None]
    return np.pad(moved, [(0, 0)] * 4 + [(0, -side % LANES)]).astype(np.float32)


@kernel
def _project(
    values: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    corners: np.ndarray,
    phases: np.ndarray,
    patch_corners: np.ndarray,
    table: np.ndarray,
    scratch: np.ndarray,
) -> np.ndarray:
    projected = np.empty((2, len(patch_corners), len(values)), np.float32)
    for t in range(len(values)):
        _paste(
            values[t], weights[t % len(weights)], runs, corners[t, 0], corners[t, 1], scratch, np.float32(1)
        )
        for k in range(len(patch_corners)):
            filters = table[phases[t, 0], phases[t, 1], k]
            top, left = patch_corners[k, 0], patch_corners[k, 1]
            total = information = np.float32(0)
            for row in range(table.shape[4]):
                light, samples = scratch[0, top + row, left:], scratch[1, top + row, left:]
                for i in range(table.shape[5]):
                    total += filters[0, row, i] * light[i]
                    information += filters[1, row, i] * samples[i]
            projected[0, k, t], projected[1, k, t] = total, information
        if t + 1 < len(values) and (corners[t + 1, 0] != corners[t, 0] or corners[t + 1, 1] != corners[t, 1]):
            _paste(values[t], weights[0], runs, corners[t, 0], corners[t, 1], scratch, np.float32(0))
    return projected


@part
def _paste(
    frame: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    top: int,
    left: int,
    into: np.ndarray,
    scale: np.float32,
) -> None:
    for run in range(len(runs)):
        y, x, first = top + runs[run, 0], left + runs[run, 1], runs[run, 3]
        value, weight = frame[first:], weights[first:]
        light, samples = into[0, y, x:], into[1, y, x:]
        for i in range(runs[run, 2]):
            light[i], samples[i] = scale * weight[i] * value[i], scale * weight[i]
