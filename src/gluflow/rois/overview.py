"""Quick images of a movie, to draw ROIs on."""

import numpy as np

from gluflow.values.movie import Movie

_STRETCHES = 16


def overview_images(movie: Movie, max_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the activity, each (channels, y, x), of stretches spread over a movie.

    Activity is the blurred frames' third central moment over their variance. It is high where a pixel
    brightens now and then, while shot noise gives one low level at any brightness.
    At least 16 frames are read.
    """
    n_frames, *frame_shape = movie.shape
    length = max(1, max_samples // (_STRETCHES * int(np.prod(frame_shape))))
    if n_frames <= length * _STRETCHES:
        starts = np.arange(0, n_frames, length)
    else:
        starts = np.linspace(0, n_frames - length, _STRETCHES).astype(int)
    sums, centre = np.zeros((6, *frame_shape)), None
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in starts.tolist():
            frames = movie.read(start, min(start + length, n_frames)).astype(np.float32)
            if centre is None:  # taken out first, so that the powers keep their precision
                seen = np.isfinite(frames)
                centre = np.nan_to_num(np.sum(frames, axis=0, where=seen) / seen.sum(axis=0))
            frames -= centre
            sums += _sum_powers(frames)
        mean, square, cube = sums[3:] / sums[2]
        activity = (cube - 3 * mean * square + 2 * mean**3) / (square - mean**2) / 16
        is_covered = sums[2] >= sums[2].max() / 2
        return centre + sums[1] / sums[0], np.where(is_covered, np.maximum(activity, 0), np.nan)


def _sum_powers(frames: np.ndarray) -> np.ndarray:
    """The count and the sum of the frames' finite values; then those, and two more powers, once blurred."""
    padded = np.pad(frames, ((0, 0), (0, 0), (1, 1), (1, 1)), mode="edge")
    rows = padded[..., :-2, :] + 2 * padded[..., 1:-1, :] + padded[..., 2:, :]
    blurred = rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]
    seen, whole = np.isfinite(frames), np.isfinite(blurred)
    frames[~seen], blurred[~whole] = 0, 0
    squares = blurred * blurred
    return np.array([each.sum(axis=0) for each in (seen, frames, whole, blurred, squares, squares * blurred)])
