"""What happens inside a large ROI: rectangular segments, sub-ROIs, and particles frame by frame."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gluflow.assays.astrocyte.imagej import particles
from gluflow.rois.segment import fill_holes, filter_by_area, label_regions, region_pixels
from gluflow.values.movie import Movie
from gluflow.values.roi import Pixels

GROUP_FRAMES = 3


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
            for pixels in outlines_in(label_frames(masks, (least_px, most_px)), parent):
                if pixels.count <= most_px and not used[pixels.indices].any():
                    used[pixels.indices] = True
                    kept.append(pixels)
    return found


def label_frames(masks: np.ndarray, area_px: tuple[float, float]) -> np.ndarray:
    """The filled particles of all frames at once. An empty last row parts each frame from the next."""
    padded = np.pad(masks, ((0, 0), (0, 1), (0, 0)))
    if not padded.any():
        return padded.astype(np.int32)
    labels = filter_by_area(label_regions(padded.reshape(-1, masks.shape[2])), *area_px)
    return (label_regions(fill_holes(labels)) if labels.any() else labels).reshape(padded.shape)


def outlines_in(labels: np.ndarray, region: Pixels) -> Iterator[Pixels]:
    """The particles of `label_frames` on a region's box, in order, each in its place on the image."""
    (top, left), (_, height, width) = region.corner_px, labels.shape
    for each in region_pixels(labels.reshape(-1, width)) if labels.any() else ():
        yield Pixels(each.patch, (top + each.corner_px[0] % height, left + each.corner_px[1]))
