"""Traces of drawn ROIs, which follow the tissue as it moves."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gluflow.frames import Layout
from gluflow.parallel import spans
from gluflow.registration.placed import PlacedTrial
from gluflow.registration.template import fill_unseen
from gluflow.rois.roi import RoiTraces

Indices = tuple[np.ndarray, np.ndarray]
"""The y and the x of an ROI's pixels, on the canvas."""

RANK = 3  # GIAnT chooses the pattern of `Fsvd` among this many components

# Patterns are learnt from a movie that is binned in time, to bound the memory and the size of the SVD.
MAX_PATTERN_VALUES = 20_000_000  # over all ROIs
MAX_PATTERN_BINS = 600
MIN_PATTERN_BINS = 16

MIN_SHARE_IN_VIEW = 0.1  # empirical: a frame that shows less of an ROI's fluorescence gives no value


def measure_rois(trial: PlacedTrial, pixels: Sequence[Indices]) -> RoiTraces:
    """Measure GIAnT's two traces of each drawn ROI.

    Parameters
    ----------
    trial : PlacedTrial
    pixels : sequence of (y, x) index arrays
        Each ROI's pixels on the canvas.

    Returns
    -------
    RoiTraces
        Each is (n_rois, n_channels, n_frames), in counts above the detector's offset. `f` is the ROI's sum.
        `f_svd` is its mean, keeping only the most uniform of its leading components. Both are NaN in an
        excluded frame, and in one that shows under a tenth of the ROI's fluorescence.

    Notes
    -----
    Pixels out of view are taken to change like the rest, so `f` is biased while the active part of an ROI,
    or only that part, is out of view.
    """
    n_channels = trial.frames.n_channels
    traces = np.full((2, len(pixels), n_channels, trial.frames.n_frames), np.nan, np.float32)
    if not pixels:
        return RoiTraces(*traces)
    wanted = _pixels_seen(trial, pixels)
    # Each ROI's pixels that this trial saw, as positions in the list of wanted pixels.
    columns_by_roi = [wanted.index[roi][wanted.mask[roi]] for roi in pixels]
    for channel in range(n_channels):
        resting = trial.common_light(channel)[wanted.mask]
        resting_sums = _resting_sums(trial, pixels, channel)
        patterns = _patterns(trial, wanted, columns_by_roi, channel)
        for span, (sums, counts) in _residuals(trial, wanted, channel, bin_frames=1):
            for index, columns in enumerate(columns_by_roi):
                if not len(columns):
                    continue
                traces[:, index, channel, span] = _measure(
                    sums=sums.take(columns, axis=1),
                    counts=counts.take(columns, axis=1),
                    resting=resting[columns],
                    trend=trial.trend[span],
                    pattern=patterns[index],
                    resting_sum=resting_sums[index],
                    n_pixels=len(pixels[index][0]),
                )
    return RoiTraces(*traces)


def _pixels_seen(trial: PlacedTrial, pixels: Sequence[Indices]) -> Layout:
    """The pixels of all ROIs that this trial ever shows."""
    inside = np.zeros_like(trial.canvas.covered.mask)
    for roi in pixels:
        inside[roi] = True
    covered = trial.canvas.covered.mask if trial.bend_px is None else trial.common[1] > 0
    return Layout(inside & covered)


def _measure(
    *,
    sums: np.ndarray,
    counts: np.ndarray,
    resting: np.ndarray,
    trend: np.ndarray,
    pattern: np.ndarray,
    resting_sum: float,
    n_pixels: int,
) -> np.ndarray:
    """Return one ROI's `f` and `f_svd`, from the (frames, pixels) sums and counts of its residuals.

    `resting` and `pattern` cover the pixels that the trial saw; `resting_sum` and `n_pixels` the whole ROI.
    """
    seen = counts > 0
    # The floor keeps the ratio sound for an ROI on the background, which has next to no fluorescence.
    weights = np.maximum(resting, 0) + 0.05 * np.abs(resting).mean() + 1e-12
    share_in_view = seen @ weights / weights.sum() * len(resting) / n_pixels
    change_in_view = (sums / np.maximum(counts, 1e-9)).sum(axis=1)
    f = resting_sum * trend + change_in_view / np.maximum(share_in_view, 1e-9)

    amplitude = sums @ pattern / np.maximum(counts @ pattern**2, 1e-20)  # of the pattern, by least squares
    f_svd = resting_sum / n_pixels * trend + amplitude * pattern.mean()
    return np.where(share_in_view > MIN_SHARE_IN_VIEW, np.array([f, f_svd]), np.nan)


def _resting_sums(trial: PlacedTrial, pixels: Sequence[Indices], channel: int) -> list[float]:
    """Each ROI's summed fluorescence at rest. Other trials supply the pixels that this one never saw."""
    of_trial = trial.common[0][channel]
    of_experiment = fill_unseen(trial.alignment.mean_image[channel])
    mean_image = np.where(np.isfinite(of_trial), of_trial, of_experiment)
    fluorescence = mean_image - trial.alignment.detector.offset[channel]
    return [float(fluorescence[roi].sum()) for roi in pixels]


def _patterns(
    trial: PlacedTrial, wanted: Layout, columns_by_roi: list[np.ndarray], channel: int
) -> list[np.ndarray]:
    """Each ROI's spatial pattern for `f_svd`, from its residuals binned in time."""
    n_frames = trial.frames.n_frames
    n_pixels = max(1, sum(map(len, columns_by_roi)))
    max_bins = int(np.clip(MAX_PATTERN_VALUES // n_pixels, MIN_PATTERN_BINS, MAX_PATTERN_BINS))
    bin_frames = math.ceil(n_frames / max_bins)
    n_bins = math.ceil(n_frames / bin_frames)
    movies = [np.zeros((n_bins, len(columns)), np.float32) for columns in columns_by_roi]

    # A bin may be longer than a chunk. It is then read in equal parts that fit.
    longest = min(bin_frames, trial.frames.chunk_frames)
    part_frames = max(size for size in range(1, longest + 1) if bin_frames % size == 0)
    for span, (sums, _) in _residuals(trial, wanted, channel, part_frames):
        bins = np.arange(span.start, span.stop, part_frames) // bin_frames
        for movie, columns in zip(movies, columns_by_roi, strict=True):
            np.add.at(movie, bins, sums.take(columns, axis=1))
    return [_uniform_component(movie) for movie in movies]


def _uniform_component(movie: np.ndarray) -> np.ndarray:
    """Choose a leading principal component of (bins, pixels), and return its image at unit length."""
    if not movie.size:
        return np.zeros(0)
    movie = (movie - movie.mean(axis=0)).astype(float)
    if movie.shape[1] < len(movie):  # the smaller of the two Gram matrices gives the same components
        variances, images = np.linalg.eigh(movie.T @ movie)  # the strongest last
        components = (images * np.sqrt(np.maximum(variances, 0)))[:, -RANK:].T
    else:
        components = np.linalg.eigh(movie @ movie.T)[1][:, -RANK:].T @ movie
    # Scaled by its singular value, a component's mean is large if it is both strong and uniform.
    best = components[np.abs(components.mean(axis=1)).argmax()]
    return best / np.linalg.norm(best) if best.any() else np.ones(len(best))


def _residuals(
    trial: PlacedTrial, wanted: Layout, channel: int, bin_frames: int
) -> Iterator[tuple[slice, np.ndarray]]:
    for span in spans(trial.frames.n_frames, trial.frames.chunk_frames, bin_frames):
        yield span, trial.bin_residuals(span, channel, bin_frames, wanted)
