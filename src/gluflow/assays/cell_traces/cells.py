"""Spoilt frames and their substitutes, cell bodies by an active contour, and the user's edits of them.

"The app" is the Calcium Analysis App. Constants marked "empirical" are checked on simulated cells by
tests/cells/test_cell_traces.py.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.errors import TrialError
from gluflow.movie import Movie
from gluflow.rois.masks import union
from gluflow.rois.roi import Marks, Roi
from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, lighting, region_pixels
from gluflow.rois.touching import split_at_necks, split_by_activity
from gluflow.timecourses.baselines import noise_sd

# The app's limits for bad frames. Each next one is tried if the last marks too many frames.
MAX_BAD_SHARE = 0.1
BRIGHT_FACTORS = (1.5, 2.0, 3.0)  # of a frame's score over the usual one
EMPTY_SHARES = (0.1, 0.15, 0.25)  # of a frame's rows
_EMPTY_ROW_EXCESS = 0.05  # of an empty row's mean over its minimum

# Empirical: the share of a flash that is left one frame later. Calcium leaves more, unless it decays
# within a frame.
_LEFT_AFTER_FLASH = 0.4
_BLOCK_FRAMES = 100  # empirical: a row's usual value is its median over this many, which follows bleaching

ITERATIONS = 35  # of the active contour, as in the app
_WINDOW_PX = 11  # empirical: the neighbourhood whose levels move the contour
_CURVATURE = 0.3  # empirical: the pull towards a straight contour, relative to the local contrast
_DIMMEST = 0.08  # empirical: the least contrast of a seed, relative to the brightest cells'

# Frames spoilt by a flash or by empty scan lines, and their substitutes.


class Inspection(NamedTuple):
    """By frame. `intensity` is the mean of the column maxima, in percent of its median.

    `active` frames are as bright as a flash, but fade as calcium does. `overrun` says that too many frames
    looked bad for any of that kind to be marked.
    """

    intensity: np.ndarray
    bright: np.ndarray
    empty: np.ndarray
    active: np.ndarray
    overrun: bool


def inspect_frames(movie: Movie) -> Inspection:
    """Find the frames that a flash or empty scan lines have spoilt.

    Parameters
    ----------
    movie : Movie
        Of one channel.

    Returns
    -------
    Inspection

    Notes
    -----
    A signal that brightens much of the field and is gone within one frame is taken for a flash.
    """
    n_frames, _, height, _ = movie.shape
    score = np.empty(n_frames)
    row_minima = np.empty((n_frames, height), np.float32)
    row_means = np.empty((n_frames, height), np.float32)
    for start, chunk in movie.chunks():
        frames = chunk[:, 0]
        span = slice(start, start + len(chunk))
        column_maxima = np.nan_to_num(np.fmax.reduce(frames, axis=1))
        score[span] = column_maxima.mean(axis=1, dtype=float)
        row_minima[span] = frames.min(axis=2)
        row_means[span] = frames.mean(axis=2, dtype=np.float32)

    empty_share = _empty_rows(row_minima, row_means).mean(axis=1)
    empty, many_empty = _escalate(lambda limit: empty_share > limit, EMPTY_SHARES)
    all_missing = np.isnan(row_means).all(axis=1) & (score == 0)
    empty = empty | all_missing
    if empty.all():
        raise TrialError("none of its frames holds a number")

    # Against a running median, or bleaching would make flashes of the first frames.
    usual = ndimage.median_filter(score[~empty], max(51, n_frames // 5), mode="reflect")
    ratio = np.divide(score[~empty], usual, out=np.ones(len(usual)), where=usual > 0)
    flashes, many_bright = _escalate(lambda factor: _flashes(ratio - 1, factor - 1), BRIGHT_FACTORS)
    bright = np.zeros(n_frames, bool)
    bright[~empty] = flashes
    active = np.zeros(n_frames, bool)
    active[~empty] = (ratio > BRIGHT_FACTORS[0]) & ~flashes
    intensity = 100 * score / (np.median(score) or np.nan)
    return Inspection(intensity, bright, empty, active, many_empty or many_bright)


def _escalate(flag: Callable[[float], np.ndarray], limits: tuple[float, ...]) -> tuple[np.ndarray, bool]:
    """The flags under the first limit that marks few enough frames, and whether that took a higher one."""
    for limit in limits:
        if (flagged := flag(limit)).mean() <= MAX_BAD_SHARE:
            return flagged, limit != limits[0]
    return np.zeros_like(flagged), True


def _empty_rows(minima: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Which of (frames, rows) are flat, and usually are not."""
    excess = means - minima
    is_flat = excess <= _EMPTY_ROW_EXCESS * np.abs(minima)
    # On a large dark offset every row passes that test, so an empty one must also be unlike its usual self.
    is_darker = (means < _block_medians(minima)) & (excess < 0.5 * _block_medians(excess))
    is_far_flatter = excess < 0.2 * np.median(excess, axis=0)
    return is_flat & (is_darker | is_far_flatter)


def _block_medians(values: np.ndarray) -> np.ndarray:
    blocks = np.array_split(values, max(1, len(values) // _BLOCK_FRAMES))
    return np.vstack([np.broadcast_to(np.median(block, axis=0), block.shape) for block in blocks])


def _flashes(excess: np.ndarray, limit: float) -> np.ndarray:
    """The frames above the limit that end abruptly, or lead up to such a frame."""
    high = excess > limit
    flash = np.zeros(len(excess), bool)
    for t in np.flatnonzero(high)[::-1]:
        if t == len(excess) - 1:
            # The last frame's end cannot be seen, so only a brief rise counts.
            flash[t] = not high[-4:].all()
            continue
        ends_abruptly = excess[t + 1] < _LEFT_AFTER_FLASH * excess[t]
        is_like_next = excess[t] > _LEFT_AFTER_FLASH * excess[t + 1]
        is_first_high = t == 0 or not high[t - 1]
        flash[t] = ends_abruptly or (flash[t + 1] and (is_like_next or is_first_high))
    return flash


def substitute(movie: Movie, bad: np.ndarray) -> Movie:
    """Interpolate each bad frame between the good ones around it; at the ends, copy the nearest."""
    good = np.flatnonzero(~bad)

    def read(start: int, stop: int) -> np.ndarray:
        frames = movie.read(start, stop)
        neighbours: dict[int, np.ndarray] = {}  # each is read once for a whole run of bad frames
        if bad[start:stop].any():
            frames = frames.copy()
        for t in start + np.flatnonzero(bad[start:stop]):
            place = int(np.searchsorted(good, t))
            before = int(good[max(place - 1, 0)])
            after = int(good[min(place, len(good) - 1)])
            for index in {before, after} - neighbours.keys():
                neighbours[index] = movie.read(index, index + 1)[0].astype(np.float64)
            change = neighbours[after] - neighbours[before]
            frame = neighbours[before] + change * (t - before) / max(after - before, 1)
            frames[t - start] = frame if movie.dtype.kind == "f" else np.rint(frame)
        return frames

    return replace(movie, read=read)


# Cell bodies by an active contour, and the user's edits of them.


def segment_cells(image: np.ndarray, settings: CellTracesSettings) -> np.ndarray:
    """Find cell bodies in an image.

    Parameters
    ----------
    image : (y, x) ndarray
        NaN where the movie lacks a pixel.
    settings : CellTracesSettings
        Gives `limits`, `smoothing` and `min_size_px`.

    Returns
    -------
    (y, x) bool ndarray

    Notes
    -----
    Cells that touch become one region. `part_cells` parts them, or the user's `split` line.
    """
    seen = np.isfinite(image)
    if not seen.all():
        nearest_seen = ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True)
        image = image[tuple(nearest_seen)]
    if settings.limits:
        image = np.clip(image, *settings.limits)
        seeds = image > np.mean(settings.limits)
    else:
        seeds = _seeds(image)
    mask = _active_contour(image, fill_holes(seeds))
    mask = fill_holes(mask) & seen
    mask = filter_by_area(label_regions(mask), settings.min_size_px) > 0
    for min_neighbours in settings.smoothing:
        with_itself = ndimage.correlate(mask.astype(np.uint8), np.ones((3, 3)), mode="constant")
        mask &= with_itself > min_neighbours
    return filter_by_area(label_regions(mask), settings.min_size_px) > 0


def _seeds(image: np.ndarray) -> np.ndarray:
    """Pixels that stand out from the noise and from the background's own texture, on uneven lighting too."""
    smooth = ndimage.uniform_filter(ndimage.median_filter(image, 3), 3)
    smooth -= lighting(smooth, 2)  # an opening alone would leave the lighting's summit standing
    wider_than_cells_px = max(41, min(image.shape) // 3)
    background = ndimage.grey_opening(smooth, wider_than_cells_px)
    height = smooth - ndimage.uniform_filter(background, wider_than_cells_px // 2)

    # The two low quantiles lie in the background as long as cells cover under 60% of the image.
    low, middle, top = np.quantile(height, [0.1, 0.4, 0.999])
    contrast = top - middle
    texture = min(4 * (middle - low), contrast / 2)
    noise = np.nan_to_num(noise_sd(image.ravel()[::2]))
    rounding = 1e-9 * np.abs(image).max()
    return height > middle + max(_DIMMEST * contrast, texture, 1.5 * noise, rounding)


def _active_contour(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Move each contour to half-way between the levels just inside and just outside it.

    This is a localised region-based active contour (Lankton and Tannenbaum, 2008) on whole pixels, with a
    pull towards straightness. Bright and dim cells alike end at their own edges.
    """
    image = image - np.median(image)
    window_mean = ndimage.uniform_filter(image, _WINDOW_PX)
    earlier = mask
    for _ in range(ITERATIONS):
        neighbours_inside = ndimage.uniform_filter(mask.astype(float), 3)
        edge = (neighbours_inside > 0.01) & (neighbours_inside < 0.99)

        # The mean levels inside and outside the mask, in the window round each edge pixel.
        share_inside = ndimage.uniform_filter(mask.astype(float), _WINDOW_PX)[edge]
        from_inside = ndimage.uniform_filter(image * mask, _WINDOW_PX)[edge]
        inside = from_inside / share_inside
        outside = (window_mean[edge] - from_inside) / (1 - share_inside)

        above_midway = image[edge] - (inside + outside) / 2
        straightening = _CURVATURE * (inside - outside) * (2 * neighbours_inside[edge] - 1)
        force = above_midway + straightening
        moved = mask.copy()
        moved[edge] = (force > 0) & (inside > outside)
        if (moved == earlier).all():  # settled, or flipping between two states
            break
        earlier, mask = mask, moved
    return mask


def part_cells(
    movie: Movie, mask: np.ndarray, mean_image: np.ndarray, settings: CellTracesSettings
) -> tuple[np.ndarray, int]:
    """Cut a line between cells that touch. Return the mask, and how many regions it has gained."""
    if not (settings.part_touching and mask.any()):
        return mask, 0
    light = mean_image - np.nanquantile(mean_image, 0.1)
    labels = split_by_activity(movie, split_at_necks(mask, settings.min_size_px), light, settings.min_size_px)
    # Of two neighbours only one gives up its edge, which is enough to disconnect them.
    parted = (labels > 0) & (ndimage.maximum_filter(labels, 3) == labels)
    parted_labels = filter_by_area(label_regions(parted), settings.min_size_px)
    return parted_labels > 0, max(0, int(parted_labels.max() - label_regions(mask).max()))


def edit_cells(found: np.ndarray, drawn: Sequence[Roi], min_size_px: int) -> tuple[list[Roi], int]:
    """Apply the drawings to a segmentation. Return the ROIs, and how many scraps were too small to keep.

    Plain ROIs keep their own pixels and order. Otherwise added areas merge with what they touch, and ROIs
    are numbered from left to right. An erasing point removes the whole ROI under it.
    """
    shape = (found.shape[0], found.shape[1])
    cuts = [roi for roi in drawn if roi.role in ("erase", "split", "exclusion")]
    erased = union(cuts, shape)
    erasing_points = union(filter(_is_erasing_point, cuts), shape)
    added = union((roi for roi in drawn if roi.role == "add"), shape)

    rois = []
    for roi in drawn:
        if roi.role in ("roi", "soma") and not erasing_points[roi.pixels.indices].any():
            rois += _pieces(roi, erased)

    labels = label_regions(found | added)
    removed = np.isin(labels, labels[erasing_points]) | erased
    regions = region_pixels(label_regions((labels > 0) & ~removed, by="column"))
    kept = [pixels for pixels in regions if pixels.count >= min_size_px or added[pixels.indices].any()]
    for number, pixels in enumerate(kept, len(rois) + 1):
        rois.append(Roi(str(number), "roi", "mask", pixels, pixels, shape))
    return rois, len(regions) - len(kept)


def _is_erasing_point(roi: Roi) -> bool:
    return roi.role == "erase" and isinstance(roi.geometry, Marks) and not roi.geometry.joined


def _pieces(roi: Roi, erased: np.ndarray) -> list[Roi]:
    """What erasing leaves of a drawn ROI. Several pieces are numbered."""
    if not erased[roi.pixels.indices].any():
        return [roi]
    pieces = region_pixels(label_regions(roi.mask & ~erased, by="column"))
    return [
        replace(roi, label=f"{roi.label}_{n}" if len(pieces) > 1 else roi.label, geometry=each, pixels=each)
        for n, each in enumerate(pieces, 1)
    ]
