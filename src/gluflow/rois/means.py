"""Means over regions, and projections and medians over time, in memory that does not grow with the movie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gluflow.compiled import compiled
from gluflow.frames import Layout
from gluflow.movie import Movie
from gluflow.rois.roi import Pixels

_MAX_COUNTS = 2**26
_STRETCH = 256  # pixels whose bins stay in the cache


# Means over regions and projections over time, each in one pass through a movie.


class Projections(NamedTuple):
    """Images over the `n_frames` in which a pixel is finite; NaN without any. `sd` is the sample SD."""

    mean: np.ndarray
    sd: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    n_frames: np.ndarray


def mean_traces(movie: Movie, regions: Sequence[Pixels]) -> np.ndarray:
    """The (frames, regions) float64 means of a one-channel movie. The regions may overlap.

    A mean is NaN in a frame that lacks any of its pixels: that of the others would be another signal.
    """
    runs = np.vstack([np.zeros((0, 4), np.int64), *(_runs(each, n) for n, each in enumerate(regions))])
    if (runs[:, :2] < 0).any() or (runs[:, 0] >= movie.shape[2]).any() or (runs[:, 2] > movie.shape[3]).any():
        raise ValueError("a region lies outside the movie")
    sums = np.zeros((movie.shape[0], len(regions)))
    for start, frames in movie.chunks() if len(runs) else ():
        _add_runs(native(frames[:, 0]), runs, sums[start : start + len(frames)])
    sums[np.isinf(sums)] = np.nan
    return sums / np.array([each.count or np.nan for each in regions])


def project(movie: Movie) -> Projections:
    """Each pixel's mean, SD and extremes, in a one-channel movie."""
    shape = movie.shape[2:]
    totals = np.zeros((5, shape[0] * shape[1]))
    totals[3], totals[4] = np.inf, -np.inf
    # Sums are taken about the first frame, so that a large offset costs the SD no digits.
    origin = np.nan_to_num(movie.read(0, 1)[0, 0].astype(float).ravel(), posinf=0, neginf=0)
    for _, frames in movie.chunks():
        _add_moments(native(frames[:, 0]).reshape(len(frames), -1), origin, totals)
    count, total, squares, least, most = totals.reshape(5, *shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        sd = np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
        mean = origin.reshape(shape) + total / count
    least[count == 0] = most[count == 0] = np.nan
    return Projections(mean, sd, least, most, count.astype(np.int64))


def native(frames: np.ndarray) -> np.ndarray:
    """Frames as compiled kernels take them: contiguous, read-only, and of as few types as keep the values."""
    dtype = frames.dtype.newbyteorder("=")
    if dtype not in (np.uint8, np.uint16, np.int16):
        dtype = np.result_type(dtype, np.float32)
    frames = np.ascontiguousarray(frames, dtype).view()
    frames.flags.writeable = False
    return frames


def _runs(pixels: Pixels, number: int) -> np.ndarray:
    """Each unbroken stretch of a row: its y, first x, end x and region."""
    y, x, length, _ = Layout(pixels.patch).runs.T
    x = x + pixels.corner_px[1]
    return np.column_stack([y + pixels.corner_px[0], x, x + length, np.full(len(y), number)])


@compiled(fastmath={"reassoc"})
def _add_runs(frames: np.ndarray, runs: np.ndarray, sums: np.ndarray) -> None:
    for t in range(len(frames)):
        for run in range(len(runs)):
            values = frames[t, runs[run, 0], runs[run, 1] : runs[run, 2]]
            total = 0.0
            for x in range(len(values)):
                total += values[x]
            sums[t, runs[run, 3]] += total


@compiled()
def _add_moments(frames: np.ndarray, origin: np.ndarray, totals: np.ndarray) -> None:
    for start in range(0, frames.shape[1], 1024):  # a stretch whose totals stay in the cache
        part = slice(start, start + 1024)
        count, total, squares = totals[0][part], totals[1][part], totals[2][part]
        least, most, zero = totals[3][part], totals[4][part], origin[part]
        for t in range(len(frames)):
            values = frames[t][part]
            for i in range(len(values)):
                value = np.float64(values[i])
                seen = value - value == 0
                change = value - zero[i] if seen else 0.0
                count[i] += 1.0 if seen else 0.0
                total[i] += change
                squares[i] += change * change
                least[i] = value if seen & (value < least[i]) else least[i]
                most[i] = value if seen & (value > most[i]) else most[i]


# Each pixel's median over time, in memory that does not grow with the movie.


def median_image(movie: Movie, projections: Projections) -> np.ndarray:
    """The median of a one-channel movie: exact for integers, and within SD / 30,000 for other values.

    A median lies within one SD of the mean. Each pass counts that window's values into bins, and keeps the
    bin that holds the middle one. One or two passes usually do.
    """
    whole, count = movie.dtype.kind != "f", projections.n_frames.ravel()
    sd = np.nan_to_num(projections.sd.ravel()) * 1.001
    low, span = np.nan_to_num(projections.mean.ravel()) - sd, 2 * sd
    if whole:
        low, span = np.floor(low), span + 2
    enough = 1 if whole else span / 60_000
    n_bins = int(np.clip(_MAX_COUNTS // count.size, 16, 256))
    while True:
        width = np.ceil(span / n_bins) if whole else span / n_bins
        counts = np.zeros((count.size, n_bins + 2), np.min_scalar_type(movie.shape[0]))
        above = np.full(count.size, np.inf)
        for _, frames in movie.chunks():
            _count(native(frames).reshape(len(frames), -1), low, np.maximum(width, 1e-200), counts, above)
        lower, upper = _middle_bins(counts, count)
        if (width <= enough).all():
            centre = low + (0 if whole else width / 2)
            second = np.where(upper < n_bins, centre + upper * width, above)
            median = np.where(count > 0, (centre + lower * width + second) / 2, np.nan)
            return median.reshape(movie.shape[2:])
        low, span = low + lower * width, width


@compiled(error_model="numpy")
def _count(
    frames: np.ndarray, low: np.ndarray, width: np.ndarray, counts: np.ndarray, above: np.ndarray
) -> None:
    """The first bin counts the values below the window. `above` keeps the least one beyond it."""
    n_bins, places = counts.shape[1] - 2, np.empty(_STRETCH, np.uint32)
    for start in range(0, frames.shape[1], _STRETCH):
        part = slice(start, start + _STRETCH)
        bins, zero, step, least = counts[part], low[part], width[part], above[part]
        for t in range(len(frames)):
            values = frames[t][part]
            for i in range(len(values)):  # apart from the counting, so that it is vectorised
                value = np.float64(values[i])
                place = (value - zero[i]) / step[i] if value - value == 0 else np.inf
                places[i] = np.int32(min(max(place, -1.0), n_bins) + 1)
                least[i] = value if (place >= n_bins) & (place < np.inf) & (value < least[i]) else least[i]
            for i in range(len(values)):
                bins[i, places[i]] += 1


@compiled()
def _middle_bins(counts: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The bins of the two middle values, from 0; one past the last for a value beyond the window."""
    bins = np.zeros((2, len(count)), np.int64)
    for pixel in range(len(count)):
        total = np.int64(counts[pixel, 0])
        for place in range(1, counts.shape[1] - 1):
            total += counts[pixel, place]
            bins[0, pixel] += total <= (count[pixel] - 1) // 2
            bins[1, pixel] += total <= count[pixel] // 2
    return bins
