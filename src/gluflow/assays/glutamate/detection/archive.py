"""Evidence on disk, read region by region so that memory does not grow with the recording."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage, sparse

from gluflow.assays.glutamate.detection.evidence import Flattened, Grid
from gluflow.assays.glutamate.detection.kernels import merge_bins
from gluflow.assays.glutamate.detection.region import Region
from gluflow.assays.glutamate.traces.nuisance import TILE_PX
from gluflow.frames import Layout
from gluflow.parallel import ordered_map, spans

# Regions grow with the evidence, or a large field would be read over and over for the sake of its halos.
REGION_SHARE = 1 / 8
REGION_BYTES = (120_000_000, 600_000_000)
SMALLEST_CORE_PX = 24
LARGEST_CORE_PX = 320
MOST_BINS = 150_000  # that are searched: about half an hour

Box = tuple[slice, slice]


@dataclass(frozen=True)
class Segment:
    """A stored stretch of evidence; `read(pixels)` returns a range of its pixels as (pixels, bins)."""

    n_bins: int
    read: Callable[[slice], np.ndarray]
    absorbed: np.ndarray  # see `Flattened`
    read_background: Callable[[Box], np.ndarray] | None = None  # of a box of tiles; None if none was removed

    @classmethod
    def of(cls, held: Flattened) -> "Segment":
        """Return a segment that is held in memory."""
        read_background = held.background.__getitem__ if held.background.size else None
        return cls(held.values.shape[1], held.values.__getitem__, held.absorbed, read_background)


@dataclass(frozen=True)
class Archive:
    """Segments of evidence, read with `merged` bins as one. Sources may lie where `searched`."""

    grid: Grid
    segments: list[Segment]
    searched: np.ndarray
    barred: np.ndarray  # (y, x) pixels whose light must not count
    merged: int = 1
    mixing: sparse.csr_array | None = None  # of the flattened canvas by superpixels, if there are any

    @property
    def n_bins(self) -> int:
        """The length of all the evidence."""
        return sum(segment.n_bins // self.merged for segment in self.segments)

    @property
    def bin_hz(self) -> float:
        """Bins per second, as they are read."""
        return self.grid.bin_hz / self.merged

    @property
    def region_bytes(self) -> float:
        """The most evidence to hold in one region."""
        return float(np.clip(REGION_SHARE * self.grid.stored.n_pixels * self.n_bins, *REGION_BYTES))

    def absorbed(self) -> np.ndarray:
        """Return what the baselines took from the autocovariance of unit noise, in the bins that are read."""
        lengths = [segment.n_bins for segment in self.segments]
        mean = np.average([segment.absorbed for segment in self.segments], axis=0, weights=lengths)
        overlaps = 1 - np.abs(np.arange(1 - self.merged, self.merged)) / self.merged
        return ndimage.correlate1d(mean, overlaps, mode="mirror")[:: self.merged]

    def thinned(self, most_bins: int) -> list[Segment]:
        """Return evenly spread segments that hold about `most_bins` at most."""
        count = int(np.ceil(len(self.segments) * min(1, most_bins / max(self.n_bins, 1))))
        chosen = np.linspace(0, len(self.segments) - 1, count).round().astype(int)
        return [self.segments[index] for index in chosen]

    def cores(self, halo_px: int) -> list[Box]:
        """Cut the canvas into as few boxes as fit in memory with their halo, leaving out empty ones."""
        shape, side = self.searched.shape, LARGEST_CORE_PX
        while True:
            boxes = list(product(spans(shape[0], side), spans(shape[1], side)))
            boxes = [box for box in boxes if self.searched[box].any()]
            if self.largest_bytes(boxes, halo_px) <= self.region_bytes or side <= SMALLEST_CORE_PX:
                return boxes
            side = int(0.85 * side)

    def largest_bytes(self, cores: list[Box], halo_px: int) -> int:
        """Return the size of the largest of these regions."""
        pixels = (self.grid.stored.mask[widen(core, halo_px)].sum() for core in cores)
        return int(max(pixels, default=0)) * self.n_bins

    def brightest_box(self, most_pixels: int, points_px: np.ndarray | None = None) -> Box:
        """Return the box of about this many stored pixels with the most searched light, or of the points."""
        shape, stored = self.searched.shape, self.grid.stored
        if stored.n_pixels <= most_pixels:
            return slice(0, shape[0]), slice(0, shape[1])
        side = int(np.sqrt(most_pixels * min(stored.mask.size / stored.n_pixels, 6)))
        light = np.sqrt(stored.image(self.grid.light, 0)) * self.searched
        if points_px is not None:
            light = light / (light.sum() + 1)  # which then only breaks ties
            light[*np.clip(np.rint(points_px).astype(int), 0, np.array(shape) - 1).T] += 1
        y, x = np.unravel_index(ndimage.uniform_filter(light, side, mode="constant").argmax(), shape)
        return widen((slice(int(y), int(y)), slice(int(x), int(x))), side // 2)

    def load(self, box: Box, threads: int = 1) -> Region:
        """Read all the evidence within a box, for as many threads to work on."""
        grid = self.grid
        layout = Layout(grid.stored.mask[box] & ~self.barred[box])
        pixels = grid.stored.index[box][layout.mask]
        values = np.empty((len(pixels), self.n_bins), np.int8)
        ends = np.cumsum([segment.n_bins // self.merged for segment in self.segments])

        def fill(index: int) -> None:
            part = self.segments[index].read(slice(int(pixels[0]), int(pixels[-1]) + 1))
            part = part if len(part) == len(pixels) else part[pixels - pixels[0]]
            part = part if self.merged == 1 else merge_bins(part, self.merged)
            values[:, ends[index] - part.shape[1] : ends[index]] = part

        list(ordered_map(fill, range(len(ends)), threads))
        corner_px = np.array([box[0].start, box[1].start])
        response = grid.response[pixels] * np.sqrt(self.merged)
        light, mixing = grid.light[pixels], None
        if self.mixing is not None:
            on_canvas = grid.stored.flat[pixels].astype(np.int64)
            mixing = self.mixing[on_canvas][:, on_canvas]
            light = mixing @ light / np.maximum(mixing.sum(axis=1), 1e-6)
        region = Region.of(layout, corner_px, self.searched[box], values, response, light, mixing)
        return replace(region, background=self._background(box, ends), threads=threads)

    def _background(self, box: Box, ends: np.ndarray) -> np.ndarray | None:
        """Return the background that was removed from the tiles which the box touches."""
        rows, columns = (slice(side.start // TILE_PX, -(-side.stop // TILE_PX)) for side in box)
        background = None
        for segment, end in zip(self.segments, ends, strict=True):
            if segment.read_background and (n_bins := segment.n_bins // self.merged):
                part = segment.read_background((rows, columns))[..., : n_bins * self.merged]
                if background is None:
                    background = np.zeros((*part.shape[:2], self.n_bins), np.float32)
                background[..., end - n_bins : end] = part.reshape(*part.shape[:2], n_bins, -1).mean(axis=3)
        return background


def widen(box: Box, by_px: int) -> Box:
    """Return a box with a margin; slicing cuts it off at the far edges."""
    rows, columns = (slice(max(0, side.start - by_px), side.stop + by_px) for side in box)
    return rows, columns


def within(points_px: np.ndarray, box: Box) -> np.ndarray:
    """Mark the (y, x, ...) points whose nearest pixel lies in the box."""
    nearest = np.rint(points_px[:, :2])
    return np.all((nearest >= [side.start for side in box]) & (nearest < [side.stop for side in box]), axis=1)
