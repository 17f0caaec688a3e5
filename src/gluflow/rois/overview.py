"""Quick images of a movie, to draw ROIs on."""

import numpy as np
from scipy import ndimage

from gluflow.values.movie import Movie

MAX_SAMPLES = 2**25
_STRETCHES = 8


def overview_images(movie: Movie, channel: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The (channels, y, x) mean, and a (y, x) activity image, of stretches spread over a movie.

    Activity is the skewness of the blurred frames. It is high where a pixel brightens now and then, and near
    zero where it flickers evenly with noise or motion.
    """
    n_frames, n_channels, height, width = movie.shape
    length = max(8, MAX_SAMPLES // (_STRETCHES * n_channels * height * width))
    if n_frames <= length * _STRETCHES:
        starts = np.arange(0, n_frames, length)
    else:
        starts = np.linspace(0, n_frames - length, _STRETCHES).astype(int)
    total, count = np.zeros(movie.shape[1:]), np.zeros(movie.shape[1:])
    moments = np.zeros((4, height, width))
    centre = None
    for start in starts.tolist():
        frames = movie.read(start, min(start + length, n_frames)).astype(np.float32)
        seen = np.isfinite(frames)
        frames[~seen] = 0
        total += frames.sum(axis=0, dtype=float)
        count += seen.sum(axis=0)
        centre = (total / np.maximum(count, 1))[channel].astype(np.float32) if centre is None else centre
        moments += _sum_powers(frames[:, channel] - centre, seen[:, channel])
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, square, cube = moments[1:] / moments[0]
        third = cube - 3 * mean * square + 2 * mean**3
        activity = np.maximum(third, 0) / (square - mean**2) ** 1.5
        return total / count, np.where(moments[0] >= moments[0].max() / 2, activity, np.nan)


def _sum_powers(changes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    blurred = ndimage.gaussian_filter(changes * seen, (0, 1, 1), truncate=2) * seen
    squares = blurred * blurred
    return np.array([each.sum(axis=0, dtype=float) for each in (seen, blurred, squares, squares * blurred)])
