"""Traces of drawn ROIs, which follow the tissue as it moves."""

from collections.abc import Iterator, Sequence

import numpy as np

from gluflow.frames import Layout
from gluflow.parallel import spans
from gluflow.registration.placed import PlacedTrial
from gluflow.registration.template import fill_unseen
from gluflow.rois.roi import RoiTraces

PATTERN_VALUES, PATTERN_BINS = 20_000_000, 600
RANK = 3
LEAST_VIEW = 0.1  # of an ROI's light, below which a frame gives no value


def measure_rois(trial: PlacedTrial, pixels: Sequence[tuple[np.ndarray, np.ndarray]]) -> RoiTraces:
    """Return GIAnT's two traces for ROIs given as (y, x) indices on the canvas.

    `f` sums the ROI; pixels out of view are taken to change like the rest. `f_svd` averages it, keeping
    only the most uniform of its leading components.
    """
    traces = np.full((2, len(pixels), trial.frames.n_channels, trial.frames.n_frames), np.nan, np.float32)
    wanted = _pixels_seen(trial, pixels)
    places = [wanted.index[roi][wanted.mask[roi]] for roi in pixels]
    for channel in range(trial.frames.n_channels if pixels else 0):
        rest = trial.common_light(channel)[wanted.mask]
        wholes = _whole_light(trial, pixels, channel)
        patterns = _patterns(trial, wanted, places, channel)
        for span, (sums, counts) in _residuals(trial, wanted, channel, 1):
            for index, (own, pattern) in enumerate(zip(places, patterns, strict=True)):
                if len(own):
                    parts = (sums.take(own, axis=1), counts.take(own, axis=1), rest[own], trial.trend[span])
                    traces[:, index, channel, span] = _measure(
                        *parts, pattern, wholes[index], len(pixels[index][0])
                    )
    return RoiTraces(*traces)


def _pixels_seen(trial: PlacedTrial, pixels: Sequence[tuple[np.ndarray, np.ndarray]]) -> Layout:
    inside = np.zeros_like(trial.canvas.covered.mask)
    for roi in pixels:
        inside[roi] = True
    return Layout(inside & (trial.canvas.covered.mask if trial.bend_px is None else trial.common[1] > 0))


def _measure(
    sums: np.ndarray,
    counts: np.ndarray,
    rest: np.ndarray,
    trend: np.ndarray,
    pattern: np.ndarray,
    whole: float,
    n_pixels: int,
) -> np.ndarray:
    seen = counts > 0
    # The floor keeps the ratio sound for an ROI on the background, which has next to no light.
    shares = np.maximum(rest, 0) + 0.05 * np.abs(rest).mean() + 1e-12
    view = seen @ shares / shares.sum() * len(rest) / n_pixels
    change = (sums / np.maximum(counts, 1e-9)).sum(axis=1) / np.maximum(view, 1e-9)
    score = sums @ pattern / np.maximum(counts @ pattern**2, 1e-20)
    traces = np.array([whole * trend + change, whole / n_pixels * trend + score * pattern.mean()])
    return np.where(view > LEAST_VIEW, traces, np.nan)


def _whole_light(
    trial: PlacedTrial, pixels: Sequence[tuple[np.ndarray, np.ndarray]], channel: int
) -> list[float]:
    """Return each ROI's light at rest; other trials supply the pixels that this one never saw."""
    own, common = trial.common[0][channel], fill_unseen(trial.alignment.mean_image[channel])
    light = np.where(np.isfinite(own), own, common) - trial.alignment.detector.offset[channel]
    return [float(light[roi].sum()) for roi in pixels]


def _patterns(trial: PlacedTrial, wanted: Layout, places: list[np.ndarray], channel: int) -> list[np.ndarray]:
    n_bins = int(np.clip(PATTERN_VALUES // max(1, sum(map(len, places))), 16, PATTERN_BINS))
    bin_frames = -(-trial.frames.n_frames // n_bins)
    movies = [np.zeros((-(-trial.frames.n_frames // bin_frames), len(own)), np.float32) for own in places]
    step = next(
        size for size in range(min(bin_frames, trial.frames.chunk_frames), 0, -1) if bin_frames % size == 0
    )
    for span, (sums, _) in _residuals(trial, wanted, channel, step):
        bins = np.arange(span.start, span.stop, step) // bin_frames
        for movie, own in zip(movies, places, strict=True):
            np.add.at(movie, bins, sums.take(own, axis=1))
    return [_uniform_component(movie) for movie in movies]


def _uniform_component(movie: np.ndarray) -> np.ndarray:
    if not movie.size:
        return np.zeros(0)
    movie = (movie - movie.mean(axis=0)).astype(float)
    components = np.linalg.eigh(movie @ movie.T)[1][:, -RANK:].T @ movie
    # Scaled by its singular value, a component's mean is large if it is both strong and uniform.
    best = components[np.abs(components.mean(axis=1)).argmax()]
    return best / np.linalg.norm(best) if best.any() else np.ones(len(best))


def _residuals(
    trial: PlacedTrial, wanted: Layout, channel: int, bin_frames: int
) -> Iterator[tuple[slice, np.ndarray]]:
    for span in spans(trial.frames.n_frames, trial.frames.chunk_frames, bin_frames):
        yield span, trial.bin_residuals(span, channel, bin_frames, wanted)
