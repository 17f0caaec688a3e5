"""Smoothing and pooling: of images in space, and of shifts in time."""

from typing import Literal

import numpy as np
from scipy import fft, linalg, ndimage

from gluflow.compiled import kernel, part
from gluflow.frames import Layout
from gluflow.lanes import LANES, Line, line, repeat
from gluflow.parallel import spans

THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])
JUDGING_WINDOW = 80  # measurements over which rival smoothers are compared
CALMNESS = 4.0 ** np.arange(-3, 4)
SHORTEST_SPECTRUM, LONGEST_SPECTRUM = 32, 50_000  # longer paths go in overlapping parts, to bound memory
OVERLAP = 2000


# Short separable filters in float32, several times faster than SciPy's on the images of registration.


def correlate(
    image: np.ndarray, taps: np.ndarray, axis: int, beyond: Literal["edge", "symmetric", "constant"] = "edge"
) -> np.ndarray:
    """Apply taps, centred as SciPy does, along one axis of an image; `beyond` is a mode of `np.pad`."""
    margins = [(0, 0), (0, 0)]
    margins[axis] = (len(taps) // 2, len(taps) // 2)
    padded = np.pad(np.ascontiguousarray(image, np.float32), margins, beyond)
    filtered = np.empty(image.shape, np.float32)
    _correlate(padded, taps.astype(np.float32), 1 if axis else padded.shape[1], filtered)
    return filtered


def match_in_time(traces: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Filter (traces, bins) as `scipy.ndimage.correlate1d` does, with zeros beyond the ends."""
    return correlate(traces, taps, 1, "constant")


def blur(image: np.ndarray, width_px: float) -> np.ndarray:
    """Smooth a (y, x) image with a Gaussian, as `scipy.ndimage.gaussian_filter` does."""
    reach = int(4 * width_px + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_px) ** 2)
    for axis in (0, 1):
        image = correlate(image, taps / taps.sum(), axis, "symmetric")
    return image


@kernel
def _correlate(padded: np.ndarray, taps: np.ndarray, stride: int, filtered: np.ndarray) -> None:
    width = filtered.shape[1]
    for y in range(len(filtered)):
        source, target = line(padded, y, 0), line(filtered, y, 0)
        for start in range(0, width, LANES):
            total = repeat(0)
            for j in range(len(taps)):
                total += taps[j] * source[start + j * stride, width + j * stride]
            target[start, width] = total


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
        by_rows = np.logical_or.reduceat(inside.mask, np.arange(0, len(inside.mask), side_px))
        self.cells = Layout(np.logical_or.reduceat(by_rows, np.arange(0, by_rows.shape[1], side_px), axis=1))
        # Each cell's rows are added first, into a strip that has `side_px` columns for every cell.
        self.side_px = side_px
        self.strip_index = Layout(np.repeat(self.cells.mask, side_px, axis=1)).index
        self._runs = np.column_stack([places[y, x], self.strip_index[y // side_px, x], length])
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
        pooled = np.empty((-(-len(values) // bin_frames), self.cells.n_pixels), np.float32)
        _pool(values, weights, scales, bin_frames, self._runs, self.side_px, pooled)
        return pooled


@kernel
def _pool(
    values: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    bin_frames: int,
    runs: np.ndarray,
    side_px: int,
    pooled: np.ndarray,
) -> None:
    strip = np.zeros(pooled.shape[1] * side_px, np.float32)
    for t in range(len(values)):
        for run in range(len(runs)):
            first, length = runs[run, 0], runs[run, 2]
            value, weight = line(values, t, first), line(weights, min(t, len(weights) - 1), first)
            total, scale = line(strip, runs[run, 1]), repeat(scales[t])
            for start in range(0, length, LANES):
                here = (start, length)
                total[here] += scale * weight[here] * value[here]
        if t + 1 == len(values) or (t + 1) % bin_frames == 0:
            empty_strip(line(strip, 0), side_px, line(pooled, t // bin_frames, 0), pooled.shape[1])


@part
def empty_strip(strip: Line, side_px: int, cells: Line, n_cells: int) -> None:
    """Move the sum of each cell's columns from a `Pooling`'s strip into `cells`."""
    length = n_cells * side_px
    for start in range(0, length, LANES):  # every column gets the sum of a cell that would begin there
        total = repeat(0)
        for ahead in range(side_px):
            total += strip[start + ahead, length]
        strip[start, length] = total
    for cell in range(n_cells):
        cells[cell] = strip[cell * side_px]
    for start in range(0, length, LANES):
        strip[start, length] = 0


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
