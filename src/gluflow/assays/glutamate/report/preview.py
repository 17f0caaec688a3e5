"""A short movie through the whole experiment, before and after registration."""

import math
from collections.abc import Callable

import numpy as np

from gluflow.assays.glutamate.sources import RawMoments
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.movie import Movie
from gluflow.registration.placed import PlacedTrial
from gluflow.report import parts
from gluflow.report.packing import known_mean, shrink

MAX_FRAMES, MAX_FRAME_PIXELS, PIXEL_BUDGET = 100, 50_000, 1_200_000
AVERAGED_S, MAX_READ_PIXELS = 0.15, 2**23


def raw_moments(trial: PlacedTrial, channel: int) -> RawMoments:
    """Average evenly spaced runs of a trial's frames. They lie where the field usually does on the canvas."""
    frames, canvas = trial.frames, trial.coverage.shape
    n_usable = sum(not failure for failure in trial.alignment.failures)
    length = int(np.clip(AVERAGED_S * frames.rate_hz, 1, 1 + MAX_READ_PIXELS // frames.layout.n_pixels))
    count = min(math.ceil(_n_moments(canvas, 1) / n_usable), math.ceil(frames.n_frames / length))
    firsts = np.arange(count) * frames.n_frames // count
    spans = np.column_stack([firsts, np.minimum(firsts + length, frames.n_frames)])
    corner_px = trial.alignment.origin_px - np.median(trial.shifts_px, axis=0)
    means = (frames.layout.image(frames.read(*span).channel(channel).mean()) for span in spans.tolist())
    return RawMoments(spans, np.array([_shown(mean, corner_px, canvas) for mean in means]))


def preview_movie(
    path: ImagingPath,
    open_trial: Callable[[int], tuple[RawMoments, Movie]],
    corners_px: np.ndarray,
    share: float,
) -> parts.Part:
    """Return the two movies, within their `share` of the page.

    `open_trial` gives a trial's raw moments and its binned movie, and `corners_px` where each binned movie
    lies on the common canvas.
    """
    canvas, channel = path.mean_image.shape[1:], path.activity_channel - 1
    usable = [index for index, trial in enumerate(path.trials) if not trial.failure]
    count = _n_moments(canvas, share)
    raw, registered, captions = [], [], []
    for index in usable[:: math.ceil(len(usable) / count)]:
        trial, (moments, movie) = path.trials[index], open_trial(index)
        frames_per_bin = (trial.frames.stop - trial.frames.start) / movie.shape[0]
        step = math.ceil(len(moments.spans) / math.ceil(count / len(usable)))
        for span, image in zip(moments.spans[::step], moments.images[::step], strict=True):
            first, stop = np.rint(span / frames_per_bin).astype(int).tolist()
            first = min(first, movie.shape[0] - 1)
            mean = known_mean(movie.read(first, max(stop, first + 1))[:, channel], axis=0)
            raw.append(image)
            registered.append(_shown(mean, corners_px[index], canvas))
            captions.append(f"{trial.name}, {path.trial_times_s[trial.frames.start + span[0]]:.1f} s")
    title = f"Raw and registered: {len(raw)} moments, each a mean over about {AVERAGED_S} s"
    return parts.movie({"Raw": np.stack(raw), "Registered": np.stack(registered)}, captions, title)


def _n_moments(canvas: tuple[int, ...], share: float) -> int:
    return int(np.clip(share * PIXEL_BUDGET / min(MAX_FRAME_PIXELS, math.prod(canvas)), 2, MAX_FRAMES))


def _shown(image: np.ndarray, corner_px: np.ndarray, canvas: tuple[int, ...]) -> np.ndarray:
    """Return an image on the common canvas, averaged in squares if that is large."""
    top, left = np.rint(corner_px).astype(int)
    placed = np.full(canvas, np.nan, np.float32)
    target, source = placed[max(0, top) :, max(0, left) :], image[max(0, -top) :, max(0, -left) :]
    height, width = np.minimum(target.shape, source.shape)
    target[:height, :width] = source[:height, :width]
    return shrink(placed, MAX_FRAME_PIXELS)[0]
