"""Means over regions, and projections and medians over time, in memory that does not grow with the movie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gluflow.compiled import compiled
from gluflow.frames import Layout
from gluflow.movie import Movie
from gluflow.rois.roi import Pixels

_MAX_COUNTS = 2**26  # bounds the memory of all pixels' histograms
_MEDIAN_STEPS = 60_000  # into which a window of 2 SD is finally cut, for a movie of floats

# Kernels work on this many pixels at a time, so that what they update stays in the processor's cache.
_MOMENTS_BLOCK_PX = 1024
_HISTOGRAM_BLOCK_PX = 256


class Projections(NamedTuple):
    """Images over the `n_frames` in which a pixel is finite; NaN without any. `sd` is the sample SD."""

    mean: np.ndarray
    sd: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    n_frames: np.ndarray


def mean_traces(movie: Movie, regions: Sequence[Pixels]) -> np.ndarray:
    """Average each region in each frame, in one pass through the movie.

    Parameters
    ----------
    movie : Movie
        Of one channel.
    regions : sequence of Pixels
        They may overlap, and must lie within the frame.

    Returns
    -------
    (n_frames, n_regions) float64 ndarray
        NaN in a frame that lacks any of a region's pixels, because the mean of the others would be another
        signal; and throughout for an empty region.
    """
    n_frames, _, height, width = movie.shape
    runs_by_region = [_runs(pixels, number) for number, pixels in enumerate(regions)]
    runs = np.vstack([np.zeros((0, 4), np.int64), *runs_by_region])
    y, x_start, x_stop, _ = runs.T
    if np.any((y < 0) | (y >= height) | (x_start < 0) | (x_stop > width)):  # the kernel checks no bounds
        raise ValueError("a region lies outside the movie")
    sums = np.zeros((n_frames, len(regions)))
    if len(runs):
        for start, frames in movie.chunks():
            _add_runs(native(frames[:, 0]), runs, sums[start : start + len(frames)])
    sums[np.isinf(sums)] = np.nan
    return sums / np.array([pixels.count or np.nan for pixels in regions])


def project(movie: Movie) -> Projections:
    """Each pixel's mean, SD and extremes, in a one-channel movie."""
    shape = movie.shape[2:]
    totals = np.zeros((5, shape[0] * shape[1]))  # count, sum, sum of squares, minimum, maximum
    totals[3] = np.inf
    totals[4] = -np.inf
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
    """Add (frames, pixels) to the totals of `project`. The inner loop has no branch, so it is vectorised."""
    for start in range(0, frames.shape[1], _MOMENTS_BLOCK_PX):
        part = slice(start, start + _MOMENTS_BLOCK_PX)
        count, total, squares = totals[0][part], totals[1][part], totals[2][part]
        least, most, zero = totals[3][part], totals[4][part], origin[part]
        for t in range(len(frames)):
            values = frames[t][part]
            for i in range(len(values)):
                value = np.float64(values[i])
                seen = value - value == 0  # false for NaN and infinity
                change = value - zero[i] if seen else 0.0
                count[i] += 1.0 if seen else 0.0
                total[i] += change
                squares[i] += change * change
                least[i] = value if seen & (value < least[i]) else least[i]
                most[i] = value if seen & (value > most[i]) else most[i]


def median_image(movie: Movie, projections: Projections) -> np.ndarray:
    """Find each pixel's median over time, without holding the movie in memory.

    A median lies within one SD of the mean. Each pass makes a histogram of that window, and narrows the
    window to the bin that holds the middle value. One or two passes usually do.

    Parameters
    ----------
    movie : Movie
        Of one channel.
    projections : Projections
        Of the same movie.

    Returns
    -------
    (y, x) ndarray
        Exact for integers, and within SD / 30,000 for other values. NaN for a pixel that is never finite.
    """
    is_integer = movie.dtype.kind != "f"
    n_values = projections.n_frames.ravel()
    sd = np.nan_to_num(projections.sd.ravel()) * 1.001  # a margin for rounding
    low = np.nan_to_num(projections.mean.ravel()) - sd
    span = 2 * sd
    if is_integer:
        low = np.floor(low)
        span = span + 2
    final_width = 1 if is_integer else span / _MEDIAN_STEPS
    n_bins = int(np.clip(_MAX_COUNTS // n_values.size, 16, 256))
    while True:
        width = np.ceil(span / n_bins) if is_integer else span / n_bins
        counts = np.zeros((n_values.size, n_bins + 2), np.min_scalar_type(movie.shape[0]))
        least_above = np.full(n_values.size, np.inf)
        for _, frames in movie.chunks():
            values = native(frames).reshape(len(frames), -1)
            _count(values, low, np.maximum(width, 1e-200), counts, least_above)
        lower_bin, upper_bin = _middle_bins(counts, n_values)
        if (width <= final_width).all():
            break
        low = low + lower_bin * width
        span = width

    # The window follows the lower of the two middle values, so the upper may lie beyond it.
    first_centre = low + (0 if is_integer else width / 2)
    lower = first_centre + lower_bin * width
    upper = np.where(upper_bin < n_bins, first_centre + upper_bin * width, least_above)
    median = np.where(n_values > 0, (lower + upper) / 2, np.nan)
    return median.reshape(movie.shape[2:])


@compiled(error_model="numpy")
def _count(
    frames: np.ndarray, low: np.ndarray, width: np.ndarray, counts: np.ndarray, above: np.ndarray
) -> None:
    """Add (frames, pixels) to each pixel's histogram, whose outer bins take the values beyond the window.

    `above` keeps each pixel's least value above the window.
    """
    n_bins = counts.shape[1] - 2
    places = np.empty(_HISTOGRAM_BLOCK_PX, np.uint32)
    for start in range(0, frames.shape[1], _HISTOGRAM_BLOCK_PX):
        part = slice(start, start + _HISTOGRAM_BLOCK_PX)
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
