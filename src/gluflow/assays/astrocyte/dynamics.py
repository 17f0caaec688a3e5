"""What happens inside a large ROI: rectangular segments, sub-ROIs and expanding signals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gluflow.assays.astrocyte.imagej import particles
from gluflow.rois.means import cut
from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, region_pixels
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels

GROUP_FRAMES = 3


@dataclass(frozen=True)
class Wave:
    """An expanding signal to follow, and what is found: rows of frame, pixel count and sum, by particle."""

    label: str
    region: Pixels
    frames: slice
    threshold: float
    keep_outlines: bool = False
    rows: list[tuple[int, int, float]] = field(default_factory=list)
    outlines: list[Pixels] = field(default_factory=list)


class Expansion(NamedTuple):
    """One rise of a wave's area. Frames count from 0, and rates are per frame, in the area's units."""

    first: int
    last: int
    peak: int
    area_rate: float
    radius_rate: float


def crop(frames: np.ndarray, region: Pixels) -> np.ndarray:
    """The region's box in the last two axes."""
    (top, left), (height, width) = region.corner_px, region.patch.shape
    return frames[..., top : top + height, left : left + width]


def rectangular_segments(
    parent: Pixels, foreground: np.ndarray, height_px: float, least_px: float
) -> list[Pixels]:
    """The foreground's particles in each strip of an ROI, from its top."""
    strip = (np.arange(len(parent.patch)) / height_px + 1e-9).astype(int)[:, None]
    mask = parent.patch & crop(foreground, parent)
    return [
        each.moved(np.array(parent.corner_px))
        for number in np.unique(strip)
        for each in particles(mask & (strip == number), (least_px, np.inf))
    ]


def combine_groups(frames: np.ndarray, how: str) -> np.ndarray:
    """The "mean" or "sd" of each three frames, of which there must be a multiple."""
    groups = frames.reshape(-1, GROUP_FRAMES, *frames.shape[1:]).astype(np.float32, copy=False)
    return groups.mean(axis=1) if how == "mean" else groups.std(axis=1, ddof=1)


def grouped(movie: Movie, how: str) -> Movie:
    """A movie of `combine_groups`. Frames left over at the end are dropped."""
    return replace(
        movie,
        shape=(movie.shape[0] // GROUP_FRAMES, *movie.shape[1:]),
        dtype=np.dtype(np.float32),
        read=lambda start, stop: combine_groups(movie.read(start * GROUP_FRAMES, stop * GROUP_FRAMES), how),
    )


def sub_rois(
    movie: Movie, parents: Sequence[Pixels], how: str, threshold: float, least_px: float, max_share: float
) -> list[list[Pixels]]:
    """Each ROI's parts that light up alone in some three frames. Of two that overlap, the earlier stays."""
    found: list[list[Pixels]] = [[] for _ in parents]
    taken = np.zeros((len(parents), *movie.shape[2:]), bool)
    step = GROUP_FRAMES * max(1, movie.chunk_frames // GROUP_FRAMES)
    end = movie.shape[0] // GROUP_FRAMES * GROUP_FRAMES
    for start in range(0, end if parents else 0, step):
        frames = movie.read(start, min(start + step, end))[:, 0]
        for parent, kept, used in zip(parents, found, taken, strict=True):
            most_px = max_share * parent.count
            masks = (combine_groups(crop(frames, parent), how) >= threshold) & parent.patch
            for pixels in _outlines(_label_frames(masks, (least_px, most_px)), parent):
                if pixels.count <= most_px and not used[pixels.indices].any():
                    used[pixels.indices] = True
                    kept.append(pixels)
    return found


def follow_waves(movie: Movie, waves: Sequence[Wave], area_px: tuple[float, float]) -> None:
    """Threshold every unsmoothed frame of each wave, and add its particles to the wave."""
    first = min((wave.frames.start for wave in waves), default=0)
    last = max((wave.frames.stop for wave in waves), default=0)
    for start, frames in cut(movie, slice(first, last)).chunks():
        for wave in waves:
            _follow(wave, crop(frames[:, 0], wave.region), np.arange(len(frames)) + first + start, area_px)


def _follow(wave: Wave, values: np.ndarray, index: np.ndarray, area_px: tuple[float, float]) -> None:
    masks = (values >= wave.threshold) & wave.region.patch
    lit = (index >= wave.frames.start) & (index < wave.frames.stop) & (masks.sum(axis=(1, 2)) >= area_px[0])
    labels = _label_frames(masks[lit], area_px)
    owner = labels[inside := labels > 0] - 1
    frame_of = np.zeros(labels.max(initial=0), int)
    frame_of[owner] = np.repeat(index[lit], inside.sum(axis=(1, 2)))
    sums = np.bincount(owner, values[lit][inside[:, :-1]])
    wave.rows.extend(zip(frame_of.tolist(), np.bincount(owner).tolist(), sums.tolist(), strict=True))
    if wave.keep_outlines:
        wave.outlines.extend(_outlines(labels, wave.region))


def _label_frames(masks: np.ndarray, area_px: tuple[float, float]) -> np.ndarray:
    """The filled particles of all frames at once. An empty last row parts each frame from the next."""
    padded = np.pad(masks, ((0, 0), (0, 1), (0, 0)))
    if not padded.any():
        return padded.astype(np.int32)
    labels = filter_by_area(label_regions(padded.reshape(-1, masks.shape[2])), *area_px)
    return (label_regions(fill_holes(labels)) if labels.any() else labels).reshape(padded.shape)


def _outlines(labels: np.ndarray, region: Pixels) -> Iterator[Pixels]:
    (top, left), (_, height, width) = region.corner_px, labels.shape
    for each in region_pixels(labels.reshape(-1, width)) if labels.any() else ():
        yield Pixels(each.patch, (top + each.corner_px[0] % height, left + each.corner_px[1]))


def find_expansions(area: np.ndarray) -> list[Expansion]:
    """Fit a line to the area, and to the radius of a disc of that area, over each rise.

    A rise runs from 10% of the whole range to 90% of its own peak. One that stays under half the range is
    left out, as is one of fewer than three frames, which has no rate to speak of.
    """
    frames = np.flatnonzero(np.isfinite(area))
    if len(frames) < 3:
        return []
    known = area[frames]
    rise, found = known - known.min(), []
    edges = np.flatnonzero(np.diff(rise > 0.1 * rise.max(), prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        peak = start + int(np.argmax(rise[start:stop]))
        last = start + int(np.argmax(rise[start:stop] >= 0.9 * rise[peak]))
        if rise[peak] >= 0.5 * rise.max() and last - start >= 2:
            x, y = frames[start : last + 1], known[start : last + 1]
            rates = np.polyfit(x - x[0], np.column_stack([y, np.sqrt(y / np.pi)]), 1)[0]
            found.append(Expansion(int(x[0]), int(x[-1]), int(frames[peak]), *rates.tolist()))
    return found
