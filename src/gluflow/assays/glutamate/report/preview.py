"""A short movie through the whole experiment, on the common canvas."""

from collections.abc import Callable

import numpy as np

from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.movie import Movie
from gluflow.report import parts
from gluflow.report.packing import known_mean, shrink

MAX_FRAMES, MAX_FRAME_PIXELS, PIXEL_BUDGET = 120, 70_000, 1_600_000
AVERAGED_S, MAX_READ_PIXELS = 0.3, 2**23


def preview_movie(
    path: ImagingPath, open_trial: Callable[[int], Movie], corners_px: np.ndarray, share: float
) -> list[parts.Part]:
    """Return the movie, within its `share` of the page.

    `open_trial` gives a trial's binned movie, and `corners_px` where each lies on the common canvas.
    """
    canvas = path.mean_image.shape[1:]
    count = min(MAX_FRAMES, int(share * PIXEL_BUDGET / min(MAX_FRAME_PIXELS, canvas[0] * canvas[1])))
    moments = np.arange(max(count, 1)) * path.n_frames // max(count, 1)
    frames, captions = [], []
    for index, trial in enumerate(path.trials):
        within = moments[(moments >= trial.frames.start) & (moments < trial.frames.stop)] - trial.frames.start
        if not len(within):
            continue
        movie, corner_px = open_trial(index), corners_px[index]
        n_frames = trial.frames.stop - trial.frames.start
        bin_s = n_frames / path.details["trial_rates_hz"][index] / movie.shape[0]
        for first in np.unique(within * movie.shape[0] // n_frames).tolist():
            image = _averaged(movie, first, round(AVERAGED_S / bin_s), path.activity_channel - 1)
            frames.append(shrink(_placed(image, corner_px, canvas), MAX_FRAME_PIXELS)[0])
            captions.append(f"{trial.name}, {first * bin_s:.1f} s")
    title = f"Registered movie: {len(frames)} moments, each a mean over up to {AVERAGED_S} s"
    return [parts.movie(np.stack(frames), captions, title)]


def _averaged(movie: Movie, first: int, n_bins: int, channel: int) -> np.ndarray:
    n_bins = max(1, min(n_bins, MAX_READ_PIXELS // int(np.prod(movie.shape[1:]))))
    return known_mean(movie.read(first, min(first + n_bins, movie.shape[0]))[:, channel], axis=0)


def _placed(image: np.ndarray, corner_px: np.ndarray, canvas: tuple[int, ...]) -> np.ndarray:
    top, left = np.rint(corner_px).astype(int)
    placed = np.full(canvas, np.nan, np.float32)
    target, source = placed[max(0, top) :, max(0, left) :], image[max(0, -top) :, max(0, -left) :]
    height, width = np.minimum(target.shape, source.shape)
    target[:height, :width] = source[:height, :width]
    return placed
