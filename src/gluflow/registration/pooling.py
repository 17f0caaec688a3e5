"""Sums over square cells of pixels."""

import numpy as np

from gluflow.compiled import kernel
from gluflow.frames import Layout


class Pooling:
    """Adds up a layout's pixels within cells. The cells that hold any pixels make a layout too."""

    def __init__(
        self, layout: Layout, side_px: int, box: tuple[slice, slice] = (slice(None), slice(None))
    ) -> None:
        """Lay the cells over a box of the layout, from its corner."""
        inside, places = Layout(layout.mask[box]), layout.index[box]
        y, x, length, _ = inside.runs.T
        # Rows are added first, which vectorises, and then the columns of that much smaller image.
        self.rows = rows = Layout(
            np.logical_or.reduceat(inside.mask, np.arange(0, len(inside.mask), side_px))
        )
        self._runs = np.column_stack([places[y, x], rows.index[y // side_px, x], length])
        self.cells = Layout(
            np.logical_or.reduceat(rows.mask, np.arange(0, rows.mask.shape[1], side_px), axis=1)
        )
        row, column = np.nonzero(rows.mask)
        self.cell_of = self.cells.index[row, column // side_px].astype(np.uint32)
        self._equal = np.ones((1, layout.n_pixels), np.float32)

    def __call__(
        self,
        values: np.ndarray,
        bin_frames: int = 1,
        scales: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return (bins, cells) sums of weighted (frames, pixels) values, each frame times its scale."""
        scales = np.ones(len(values)) if scales is None else scales.astype(np.float64)
        weights = self._equal if weights is None else weights
        return _pool(values, weights, scales, bin_frames, self._runs, self.cell_of, self.cells.n_pixels)


@kernel
def _pool(
    values: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    bin_frames: int,
    runs: np.ndarray,
    cell_of: np.ndarray,
    n_cells: int,
) -> np.ndarray:
    pooled = np.zeros((-(-len(values) // bin_frames), n_cells), np.float32)
    rows = np.zeros(len(cell_of), np.float32)
    for t in range(len(values)):
        scale, frame_weights = np.float32(scales[t]), weights[t % len(weights)]
        for run in range(len(runs)):
            value, weight, total = (
                values[t, runs[run, 0] :],
                frame_weights[runs[run, 0] :],
                rows[runs[run, 1] :],
            )
            for i in range(runs[run, 2]):
                total[i] += scale * weight[i] * np.float32(value[i])
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            cells = pooled[t // bin_frames]
            for i in range(len(rows)):
                cells[cell_of[i]] += rows[i]
            rows[:] = 0
    return pooled
