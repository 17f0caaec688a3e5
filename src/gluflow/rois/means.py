"""Means over regions and projections over time, each in one pass through a movie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gluflow.compiled import compiled
from gluflow.values.frames import Layout
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels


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
