"""Spoilt frames and their substitutes, cell bodies by an active contour, and the user's edits of them."""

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
from gluflow.timecourses.baselines import noise_sd

MAX_BAD_SHARE = 0.1
BRIGHT_FACTORS = (1.5, 2.0, 3.0)
EMPTY_SHARES = (0.1, 0.15, 0.25)
_LEFT_AFTER_FLASH = 0.4  # of its excess, one frame later; calcium leaves more unless it decays within a frame
_BLOCK_FRAMES = 100


ITERATIONS = 35
_WINDOW_PX = 11
_DIMMEST = 0.08  # of the brightest cells' contrast
_CURVATURE = 0.3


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
    """Look for bad frames in a one-channel movie."""
    score = np.empty(movie.shape[0])
    least, mean = np.empty((2, movie.shape[0], movie.shape[2]), np.float32)
    for start, chunk in movie.chunks():
        frames, span = chunk[:, 0], slice(start, start + len(chunk))
        score[span] = np.nan_to_num(np.fmax.reduce(frames, axis=1)).mean(axis=1, dtype=float)
        least[span], mean[span] = frames.min(axis=2), frames.mean(axis=2, dtype=np.float32)
    share = _empty_rows(least, mean).mean(axis=1)
    empty, many_empty = _escalate(lambda limit: share > limit, EMPTY_SHARES)
    empty = empty | (np.isnan(mean).all(axis=1) & (score == 0))
    if empty.all():
        raise TrialError("none of its frames holds a number")
    # Against a running median, or bleaching would make flashes of the first frames.
    usual = ndimage.median_filter(score[~empty], max(51, len(score) // 5), mode="reflect")
    ratio = np.divide(score[~empty], usual, out=np.ones(len(usual)), where=usual > 0)
    bright, active = np.zeros((2, len(score)), bool)
    bright[~empty], many_bright = _escalate(lambda factor: _flashes(ratio - 1, factor - 1), BRIGHT_FACTORS)
    active[~empty] = ratio > BRIGHT_FACTORS[0]
    intensity = 100 * score / (np.median(score) or np.nan)
    return Inspection(intensity, bright, empty, active & ~bright, many_empty or many_bright)


def _escalate(flag: Callable[[float], np.ndarray], limits: tuple[float, ...]) -> tuple[np.ndarray, bool]:
    """The flags under the first limit that marks few enough frames, and whether that took a higher one."""
    for limit in limits:
        if (flagged := flag(limit)).mean() <= MAX_BAD_SHARE:
            return flagged, limit != limits[0]
    return np.zeros_like(flagged), True


def _empty_rows(least: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Rows whose mean is within 5% of their minimum, unless they always are, as on a large dark offset."""
    spread = mean - least
    darker = (mean < _usual(least)) & (spread < 0.5 * _usual(spread))
    return (spread <= 0.05 * np.abs(least)) & (darker | (spread < 0.2 * np.median(spread, axis=0)))


def _usual(values: np.ndarray) -> np.ndarray:
    blocks = np.array_split(values, max(1, len(values) // _BLOCK_FRAMES))
    return np.vstack([np.broadcast_to(np.median(block, axis=0), block.shape) for block in blocks])


def _flashes(excess: np.ndarray, limit: float) -> np.ndarray:
    """The frames above the limit that end abruptly, or lead up to such a frame."""
    high, flash = excess > limit, np.zeros(len(excess), bool)
    for t in np.flatnonzero(high)[::-1]:
        if t == len(excess) - 1:
            flash[t] = not high[-4:].all()
        else:
            leads = excess[t] > _LEFT_AFTER_FLASH * excess[t + 1] or t == 0 or not high[t - 1]
            flash[t] = excess[t + 1] < _LEFT_AFTER_FLASH * excess[t] or (flash[t + 1] and leads)
    return flash


def substitute(movie: Movie, bad: np.ndarray) -> Movie:
    """Interpolate each bad frame between the good ones around it; at the ends, copy the nearest."""
    good = np.flatnonzero(~bad)

    def read(start: int, stop: int) -> np.ndarray:
        frames = movie.read(start, stop)
        ends: dict[int, np.ndarray] = {}
        if bad[start:stop].any():
            frames = frames.copy()
        for t in start + np.flatnonzero(bad[start:stop]):
            place = int(np.searchsorted(good, t))
            before, after = int(good[max(place - 1, 0)]), int(good[min(place, len(good) - 1)])
            ends |= {n: movie.read(n, n + 1)[0].astype(np.float64) for n in {before, after} - ends.keys()}
            frame = ends[before] + (ends[after] - ends[before]) * (t - before) / max(after - before, 1)
            frames[t - start] = frame if movie.dtype.kind == "f" else np.rint(frame)
        return frames

    return replace(movie, read=read)


# Cell bodies by an active contour, and the user's edits to them.


def segment_cells(image: np.ndarray, settings: CellTracesSettings) -> np.ndarray:
    """Seed, let the contour settle, fill holes, drop small regions, smooth, and drop small ones again."""
    seen = np.isfinite(image)
    if not seen.all():
        image = image[
            tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))
        ]
    if settings.limits:
        image = np.clip(image, *settings.limits)
    seeds = image > np.mean(settings.limits) if settings.limits else _seeds(image)
    mask = fill_holes(_settle(image, fill_holes(seeds))) & seen
    mask = filter_by_area(label_regions(mask), settings.min_size_px) > 0
    for least in settings.smoothing:
        mask &= ndimage.correlate(mask.astype(np.uint8), np.ones((3, 3)), mode="constant") > least
    return filter_by_area(label_regions(mask), settings.min_size_px) > 0


def _seeds(image: np.ndarray) -> np.ndarray:
    """Pixels that stand out from the noise and from the background's own texture, on uneven lighting too."""
    clean = ndimage.uniform_filter(ndimage.median_filter(image, 3), 3)
    clean -= lighting(clean, 2)  # an opening alone would leave its summit standing
    side = max(41, min(image.shape) // 3)
    raised = clean - ndimage.uniform_filter(ndimage.grey_opening(clean, side), side // 2)
    low, middle, top = np.quantile(raised, [0.1, 0.4, 0.999])
    texture = min(4 * (middle - low), (top - middle) / 2)
    noise = np.nan_to_num(noise_sd(image.ravel()[::2]))
    return raised > middle + max(_DIMMEST * (top - middle), texture, 1.5 * noise, 1e-9 * np.abs(image).max())


def _settle(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Move each contour to half-way between the levels just inside and just outside it.

    This is a localised region-based active contour (Lankton and Tannenbaum, 2008) on whole pixels, with a
    pull towards straightness. Bright and dim cells alike end at their own edges.
    """
    image = image - np.median(image)
    local = ndimage.uniform_filter(image, _WINDOW_PX)
    earlier = mask
    for _ in range(ITERATIONS):
        share = ndimage.uniform_filter(mask.astype(float), _WINDOW_PX)
        total = ndimage.uniform_filter(image * mask, _WINDOW_PX)
        around = ndimage.uniform_filter(mask.astype(float), 3)
        edge = (around > 0.01) & (around < 0.99)
        inside, outside = total[edge] / share[edge], (local - total)[edge] / (1 - share[edge])
        force = (
            image[edge] - (inside + outside) / 2 + _CURVATURE * (inside - outside) * (2 * around[edge] - 1)
        )
        moved = mask.copy()
        moved[edge] = (force > 0) & (inside > outside)
        if (moved == earlier).all():
            break
        earlier, mask = mask, moved
    return mask


def edit_cells(found: np.ndarray, drawn: Sequence[Roi], min_size_px: int) -> tuple[list[Roi], int]:
    """Apply the drawings to a segmentation. Return the ROIs, and how many scraps were too small to keep.

    Plain ROIs keep their own pixels and order. Otherwise added areas merge with what they touch, and ROIs
    are numbered from left to right. An erasing point removes the whole ROI under it.
    """
    shape = (found.shape[0], found.shape[1])
    cuts = [roi for roi in drawn if roi.role in ("erase", "split", "exclusion")]
    erased, hit = union(cuts, shape), union(filter(_is_erasing_point, cuts), shape)
    added = union((roi for roi in drawn if roi.role == "add"), shape)
    plain = [roi for roi in drawn if roi.role in ("roi", "soma") and not hit[roi.pixels.indices].any()]
    rois = [piece for roi in plain for piece in _pieces(roi, erased)]
    whole = label_regions(found | added)
    left = region_pixels(label_regions((whole > 0) & ~np.isin(whole, whole[hit]) & ~erased, by="column"))
    kept = [each for each in left if each.count >= min_size_px or added[each.indices].any()]
    rois += [Roi(str(n), "roi", "mask", each, each, shape) for n, each in enumerate(kept, len(rois) + 1)]
    return rois, len(left) - len(kept)


def _is_erasing_point(roi: Roi) -> bool:
    return roi.role == "erase" and isinstance(roi.geometry, Marks) and not roi.geometry.joined


def _pieces(roi: Roi, erased: np.ndarray) -> list[Roi]:
    if not erased[roi.pixels.indices].any():
        return [roi]
    pieces = region_pixels(label_regions(roi.mask & ~erased, by="column"))
    return [
        replace(roi, label=f"{roi.label}_{n}" if pieces[1:] else roi.label, geometry=each, pixels=each)
        for n, each in enumerate(pieces, 1)
    ]
