"""Each pixel's median over time, in memory that does not grow with the movie."""

import numpy as np

from gluflow.compiled import compiled
from gluflow.rois.means import Projections, native
from gluflow.values.movie import Movie

_MAX_COUNTS = 2**26
_STRETCH = 256  # pixels whose bins stay in the cache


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
