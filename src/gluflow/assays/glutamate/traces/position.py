"""How far a trace follows the tissue's position, as when that slides over something fixed in the field."""

import numpy as np
from scipy import sparse

CELL_PX, MOST_CELLS_A_SIDE = 2.0, 24
TURN_S = 2.0


class PositionShares:
    """The share of each trace's variance that its mean at each position explains.

    Those means are taken in two interleaved halves of the recording, and only what both agree on counts.
    """

    def __init__(self, shifts_px: np.ndarray, rate_hz: float, n_traces: int) -> None:
        from_corner_px = np.nan_to_num(shifts_px - np.nanmin(shifts_px, axis=0, initial=0))
        side_px = np.maximum(CELL_PX, from_corner_px.max(axis=0, initial=0) / MOST_CELLS_A_SIDE)
        row, column = (from_corner_px // side_px).astype(int).T
        cells, cell = np.unique(row * (MOST_CELLS_A_SIDE + 1) + column, return_inverse=True)
        self._groups = 2 * cell + (np.arange(len(cell)) / rate_hz // TURN_S % 2).astype(int)
        self._sums, self._counts = np.zeros((2, 2 * len(cells), n_traces))
        self._squares = np.zeros(n_traces)

    def add(self, frames: slice, traces: np.ndarray) -> None:
        """Take in (traces, frames) values, NaN where missing."""
        seen, groups = np.isfinite(traces.T), self._groups[frames]
        values = np.where(seen, traces.T, 0)
        ones = np.ones(len(groups), np.float32)
        members = sparse.csr_array((ones, (groups, np.arange(len(groups)))), (len(self._sums), len(groups)))
        self._sums += members @ values
        self._counts += members @ seen.astype(np.float32)
        self._squares += np.einsum("tk,tk->k", values, values, dtype=float)

    def result(self) -> np.ndarray:
        """Return the shares, from 0 to 1; 0 for a flat trace."""
        counts, n_seen = self._counts, self._counts.sum(axis=0)
        mean = self._sums.sum(axis=0) / np.maximum(n_seen, 1)
        means = (self._sums - counts * mean) / np.maximum(counts, 1)
        agreed = np.sum(means[::2] * means[1::2] * (counts[::2] + counts[1::2]), axis=0)
        return np.clip(agreed / np.maximum(self._squares - n_seen * mean**2, 1e-20), 0, 1)
