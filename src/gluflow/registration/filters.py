"""Smoothing and pooling: of images in space, and of shifts in time."""

from typing import Literal

import numpy as np
from scipy import fft, linalg, ndimage

from gluflow.compiled import kernel
from gluflow.frames import Layout
from gluflow.parallel import spans

THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])
JUDGING_WINDOW = 80  # measurements over which rival smoothers are compared
CALMNESS = 4.0 ** np.arange(-3, 4)
SHORTEST_SPECTRUM, LONGEST_SPECTRUM = 32, 50_000  # longer paths go in overlapping parts, to bound memory
OVERLAP = 2000


# Short separable filters in float32, several times faster than SciPy's on the images of registration.


def correlate(
    image: np.ndarray, taps: np.ndarray, axis: int, beyond: Literal["edge", "symmetric"] = "edge"
) -> np.ndarray:
    """Apply an odd number of taps along one axis of a (y, x) image; `beyond` is a mode of `np.pad`."""
    margins = [(0, 0), (0, 0)]
    margins[axis] = (len(taps) // 2, len(taps) // 2)
    padded = np.pad(np.ascontiguousarray(image, np.float32), margins, beyond)
    return _correlate(padded, taps.astype(np.float32), 1 - axis, axis)


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """Smooth a (y, x) image with a Gaussian, as `scipy.ndimage.gaussian_filter` does."""
    reach = int(4 * width_px + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_px) ** 2)
    for axis in (0, 1):
        image = correlate(image, taps / taps.sum(), axis, "symmetric")
    return image


@kernel
def _correlate(padded: np.ndarray, taps: np.ndarray, down: int, right: int) -> np.ndarray:
    margin = len(taps) - 1
    image = np.zeros((padded.shape[0] - down * margin, padded.shape[1] - right * margin), np.float32)
    for y in range(len(image)):
        line = image[y]
        for j in range(len(taps)):
            tap, source = taps[j], padded[y + down * j, right * j :]
            for i in range(len(line)):
                line[i] += tap * source[i]
    return image


# Sums over square cells of pixels.


class Pooling:
    """Adds up a layout's pixels within cells. The cells that hold any pixels make a layout too."""

    def __init__(
        self, layout: Layout, side_px: int, box: tuple[slice, slice] = (slice(None), slice(None))
    ) -> None:
        """Lay the cells over a box of the layout, from its corner."""
        inside = Layout(layout.mask[box])
        places = layout.index[box]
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
        scale = np.float32(scales[t])
        frame_weights = weights[t % len(weights)]
        for run in range(len(runs)):
            value = values[t, runs[run, 0] :]
            weight = frame_weights[runs[run, 0] :]
            total = rows[runs[run, 1] :]
            for i in range(runs[run, 2]):
                total[i] += scale * weight[i] * np.float32(value[i])
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            cells = pooled[t // bin_frames]
            for i in range(len(rows)):
                cells[cell_of[i]] += rows[i]
            rows[:] = 0
    return pooled


# Smoothing of noisy shift measurements over time.


def smooth_path(measured: np.ndarray, weights: np.ndarray, scale_frames: float) -> np.ndarray:
    """Smooth along the first axis, penalising third differences (Whittaker 1923; Eilers 2003).

    Weights are about 1; a frame of weight 0 is interpolated between its neighbours.
    """
    n = len(measured)
    filled = bridge_gaps(measured, weights > 0)
    if n < 2 * len(THIRD_DIFFERENCE) or scale_frames == 0:
        return filled
    bands = np.zeros((4, n))
    for lag in range(4):
        products = THIRD_DIFFERENCE[: 4 - lag] * THIRD_DIFFERENCE[lag:]
        bands[lag, : n - lag] = scale_frames**6 * np.convolve(np.ones(n - 3), products)
    # A faint pull towards the straight bridge keeps long gaps from swinging.
    weights = np.maximum(weights, 0.01)
    bands[0] += weights
    return linalg.solveh_banded(bands, (weights * filled.T).T, lower=True, check_finite=False)


def smooth_adaptively(measured: np.ndarray, weights: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    """Smooth one axis as much as is best at each moment: little in a jerk, much at rest.

    The motion's own spectrum gives Wiener filters for calmer and wilder moments. They are averaged with
    exponential weights on their local error, which Stein's formula estimates from the `variance` of a
    measurement of weight 1. Returns the path and the variance of its error.
    """
    filled = bridge_gaps(measured, weights > 0)
    if variance <= 0 or len(measured) < SHORTEST_SPECTRUM:
        return filled, variance
    path, errors = np.empty(len(filled)), []
    for own in spans(len(filled), LONGEST_SPECTRUM):
        wider = slice(max(0, own.start - OVERLAP), own.stop + OVERLAP)
        part, error = _blend_filters(filled[wider], weights[wider], variance)
        path[own] = part[own.start - wider.start : own.stop - wider.start]
        errors.append(error)
    return path, float(np.mean(errors))


def _blend_filters(filled: np.ndarray, weights: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    levelled = filled
    for _ in range(2):
        # Unequal weights enter as unequal pulls away from a first path.
        spectrum = fft.dct(levelled, norm="ortho")
        power = _signal_to_noise(spectrum, variance)
        path = fft.idct(spectrum * power / (power + 1), norm="ortho")
        levelled = path + np.minimum(weights, 2) * (filled - path)
    spectrum = fft.dct(levelled, norm="ortho")
    gains = power / (power + CALMNESS[:, None])
    paths = fft.idct(spectrum * gains, norm="ortho")
    risk = _blur((levelled - paths) ** 2 / variance + 2 * gains.mean(axis=1, keepdims=True), JUDGING_WINDOW)
    votes = np.exp(JUDGING_WINDOW / 4 * (risk.min(axis=0) - risk))
    return (votes * paths).sum(axis=0) / votes.sum(axis=0), variance * float(np.mean(power / (power + 1)))


def bridge_gaps(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Replace the entries that are not good, along the first axis, by linear interpolation."""
    if good.all() or not good.any():
        return values
    frames = np.arange(len(values))
    return np.apply_along_axis(lambda column: np.interp(frames, frames[good], column[good]), 0, values)


def _signal_to_noise(spectrum: np.ndarray, variance: float) -> np.ndarray:
    """Estimate it finely where there is signal, to keep the heartbeat's line, and broadly elsewhere."""
    power = spectrum**2 / variance
    width = int(np.clip(np.sqrt(len(spectrum)) / 3, 3, 61))
    broad = ndimage.uniform_filter1d(power, 8 * width) - 1
    return np.maximum(np.where(broad > 0.5, _blur(power, width) - 1, broad - 0.2), 0)


def _blur(values: np.ndarray, width: int) -> np.ndarray:
    return ndimage.uniform_filter1d(ndimage.uniform_filter1d(values, width), width)
