"""Following the tissue through consecutive frames, from a coarse search to a fraction of a pixel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from gluflow.errors import TrialError
from gluflow.frames import Block, Layout
from gluflow.registration.canvas import move_image
from gluflow.registration.filters import Pooling, blur, bridge_gaps
from gluflow.registration.kernels import frame_levels
from gluflow.registration.refine import LARGEST_STEP_PX, Measurement, measure, refine
from gluflow.registration.template import Template

JUMP_NATS = 15.0  # evidence needed to leave the path of the neighbouring bins

MOST_DIRECT_SHIFTS = 450  # up to about this many, one matrix product is faster than Fourier transforms
HAZY, BRIGHT = 0.2, 1.15


# A search over all shifts, to within a pixel, on frames pooled in space and time.


@dataclass(frozen=True)
class Window:
    """The part of the field that is searched, as a grid of cells of `pool` pixels a side."""

    field: Layout
    corner_px: np.ndarray
    shape: tuple[int, int]
    pool: int
    reach: np.ndarray  # (2,) cells

    @cached_property
    def _pooling(self) -> Pooling:
        (top, left) = self.corner_px
        (height, width) = np.multiply(self.shape, self.pool)
        return Pooling(self.field, self.pool, (slice(top, top + height), slice(left, left + width)))

    def gather(
        self, block: Block, zero: float, bin_frames: int, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (bins, y, x) light above `zero`, and its samples, in one image or one a bin."""
        (values, weights), pool = block, self._pooling
        light = pool(values, bin_frames, scales, weights)
        if len(weights) == 1:
            counts = pool(weights)
            frames = np.add.reduceat(scales, np.arange(0, len(scales), bin_frames))
            light -= (zero * frames[:, None]).astype(np.float32) * counts
        else:
            counts = pool(weights, bin_frames, scales)
            light -= np.float32(zero) * counts
            usual = counts.mean(axis=0, keepdims=True)
            if np.all(counts >= 0.4 * usual):  # bins sampled nearly alike can share one image of counts
                light = light * (usual / np.maximum(counts, 1e-9))
                counts = usual
        return pool.cells.image(light, 0), pool.cells.image(counts, 0)


def choose_window(field: Layout, mean_image: np.ndarray, reach_px: np.ndarray, area_px: float) -> Window:
    """Return the window with the most structure; `mean_image` is NaN where nothing is sampled."""
    size = np.array(field.mask.shape)
    pool = 2 if size.min() >= 32 else 1
    # The window grows where little of it is sampled, and so that a shifted copy still overlaps it.
    area = area_px / max(field.mask.mean(), 0.2)
    height = min(size[0], max(np.sqrt(area), area / size[1], 3 * reach_px[0]))
    sides = np.array([height, min(size[1], max(area / height, 3 * reach_px[1]))]).astype(int) // pool * pool
    light = np.nan_to_num(mean_image - np.nanmedian(mean_image))
    structure = np.abs(ndimage.uniform_filter(light, 3) - ndimage.uniform_filter(light, 9))
    total = np.pad(structure, ((1, 0), (1, 0))).cumsum(0, dtype=float).cumsum(1)
    total = total[sides[0] :] - total[: -sides[0]]
    total = total[:, sides[1] :] - total[:, : -sides[1]]
    corner_px = np.array(np.unravel_index(total.argmax(), total.shape))
    shape = (int(sides[0] // pool), int(sides[1] // pool))
    return Window(field, corner_px, shape, pool, np.ceil(reach_px / pool).astype(int))


class Search:
    """The Poisson likelihood of pooled frames at every shift of a template, whatever their brightness."""

    def __init__(self, window: Window, light: np.ndarray, origin_px: np.ndarray) -> None:
        """Prepare a template's `light`, above zero and NaN where unknown."""
        self.window = window
        size = np.array(window.shape) + 2 * window.reach
        first_px = origin_px + window.corner_px - window.reach * window.pool
        seen = move_image(light, -first_px, tuple(size * window.pool), np.nan)
        known = blur(np.isfinite(seen), 0.7)
        # Unknown tissue is expected to be of average brightness.
        level = np.nanmean(seen)
        if not level > 0:
            raise TrialError("its frames average to an image without tissue, as a drifting pattern does")
        filled = level + blur(np.nan_to_num(seen - level), 0.7) / (known + 0.02)
        cells = filled.reshape(size[0], window.pool, size[1], window.pool).mean(axis=(1, 3))
        self.floor = np.float32(0.15 * level)
        expected = (np.maximum(cells, 0) + self.floor) / level
        self.expected, self.log_expected = (
            _correlator(each, window) for each in (expected, np.log(expected))
        )
        self.level = level

    def locate(self, light: np.ndarray, counts: np.ndarray, gain: float | None) -> np.ndarray:
        """Return each bin's shift in pixels. Given the `gain`, bins are taken to be consecutive."""
        exposure = (
            np.maximum(light.sum(axis=(1, 2)), 0) / np.maximum(counts.sum(axis=(1, 2)), 1e-9) / self.level
        )
        light = light + (self.floor * exposure[:, None, None] * counts).astype(np.float32)
        visible = np.log(np.maximum(self.expected(counts), 1e-9))
        visible -= visible.mean(axis=(1, 2), keepdims=True)
        scores = self.log_expected(light) - light.sum(axis=(1, 2), keepdims=True) * visible
        peaks = _argmax(scores)
        if gain is not None:
            _prefer_neighbours(scores, peaks, JUMP_NATS * gain)
        return (self.window.reach - _interpolate(scores, peaks)) * self.window.pool


def _correlator(template: np.ndarray, window: Window) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that correlates (bins, y, x) images with a larger template, at every shift."""
    rows, columns = 2 * window.reach + 1
    if rows * columns <= MOST_DIRECT_SHIFTS:
        shifted = sliding_window_view(template.astype(np.float32), window.shape).reshape(rows * columns, -1)
        return lambda images: (images.reshape(len(images), -1) @ shifted.T).reshape(-1, rows, columns)
    size = [fft.next_fast_len(side, real=True) for side in template.shape]
    spectrum = fft.rfft2(template, size)

    def by_fft(images: np.ndarray) -> np.ndarray:
        # Axis by axis, so that padding is not transformed and unwanted shifts are not computed.
        product = fft.fft(fft.rfft(images, size[1]), size[0], axis=1, overwrite_x=True)
        np.conjugate(product, out=product)
        product *= spectrum
        return fft.irfft(fft.ifft(product, axis=1, overwrite_x=True)[:, :rows], size[1])[..., :columns]

    return by_fft


def _argmax(scores: np.ndarray) -> np.ndarray:
    return np.column_stack(np.unravel_index(scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:]))


def _prefer_neighbours(scores: np.ndarray, peaks: np.ndarray, penalty: float) -> None:
    usual = ndimage.median_filter(peaks, (7, 1), mode="mirror")
    odd = np.flatnonzero(np.abs(peaks - usual).max(axis=1) > 2)
    if len(odd):
        distance = np.abs(np.indices(scores.shape[1:]) - usual[odd, :, None, None]).max(axis=1)
        peaks[odd] = _argmax(scores[odd] - penalty * np.clip((distance - 1) / 2, 0, 1))


def _interpolate(scores: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    bins = np.arange(len(scores))
    last = np.array(scores.shape[1:]) - 1
    refined = peaks.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, centre, after = (scores[bins, *np.clip(peaks + k * step, 0, last).T] for k in (-1, 0, 1))
        offset = (after - before) / np.maximum(2 * (2 * centre - before - after), 1e-20)
        refined[:, axis] += np.clip(offset, -0.5, 0.5)
    return np.clip(refined, 0, last)


# Following the tissue through consecutive frames.


@dataclass(frozen=True)
class Tracker:
    """All that is needed to find the shifts of any stretch of a trial, independently of the others."""

    searches: tuple[Search, ...]  # a quick one first, and then one over all shifts
    template: Template
    bin_frames: int  # pooled for the coarse search
    zero: float  # the level that the search takes for darkness
    usual_level: float
    gain: float

    @property
    def field(self) -> Layout:
        """The pixels of a frame."""
        return self.searches[0].window.field

    @property
    def reach_px(self) -> float:
        """The largest shift that the first search covers."""
        window = self.searches[0].window
        return float(window.reach.max() * window.pool)

    @property
    def smoothing_frames(self) -> float:
        """How much to smooth the guesses between two steps: about as much as the bins do."""
        return 0.4 * (self.bin_frames - 1)

    def track(self, block: Block) -> Measurement:
        """Search coarsely, then measure every frame; values are (frames, pixels)."""
        scales = damp_flashes(frame_levels(*block), self.usual_level, self.zero)
        for search in self.searches:
            window = search.window
            coarse_px = search.locate(*window.gather(block, self.zero, self.bin_frames, scales), self.gain)
            start_px = spread_over_frames(coarse_px, self.bin_frames, len(block.values))
            found = refine(block, window.field, self.template, start_px, self.smoothing_frames)
            inside = np.all(np.abs(coarse_px) < 0.75 * window.reach * window.pool)
            if (
                inside
                and found.plausible().all()
                and np.abs(found.shifts_px - start_px).max() < LARGEST_STEP_PX
            ):
                break
        self._recall_bright(block, found)
        self._retry_doubtful(block, found)
        return found

    def _recall_bright(self, block: Block, found: Measurement) -> None:
        """Judge bright frames that leapt where their neighbours are: a spot of light attracts a synapse."""
        ordinary = found.plausible() & (found.brightness < BRIGHT * np.median(found.brightness))
        if 2 < ordinary.sum() < len(ordinary):
            steps_px = np.abs(np.diff(found.shifts_px, axis=0)).max(axis=1)
            leaps = steps_px > max(2.0, 3 * np.percentile(steps_px, 75))
            # Release brightens frames too, but their path stays unbroken.
            stretches = ndimage.label(~ordinary)[0]
            broken = np.isin(stretches, np.r_[stretches[1:][leaps], stretches[:-1][leaps]])
            frames = np.flatnonzero(broken & ~ordinary)
            path_px = bridge_gaps(found.shifts_px, ordinary)[frames]
            found.put(frames, measure(block.take(frames), self.field, self.template, path_px))

    def _retry_doubtful(self, block: Block, found: Measurement) -> None:
        """Start again from the surrounding path near poor matches, which may have led their bin astray."""
        doubtful = ndimage.maximum_filter1d(~found.plausible() | (found.haze > HAZY), 2 * self.bin_frames + 1)
        frames = np.flatnonzero(doubtful & (found.brightness < BRIGHT * np.median(found.brightness)))
        if len(frames) and not doubtful.all():
            start_px = bridge_gaps(found.shifts_px, ~doubtful)[frames]
            again = refine(block.take(frames), self.field, self.template, start_px, 0)
            found.put(frames, again, again.haze < found.haze[frames])


def damp_flashes(levels: np.ndarray, usual_level: float, zero: float) -> np.ndarray:
    """Return frame weights that keep a flash from outshining the other frames of its bin."""
    usual = max(usual_level - zero, 1e-20)
    return (1.3 * usual / np.maximum(levels - zero, 1.3 * usual)) ** 3


def spread_over_frames(binned: np.ndarray, bin_frames: int, n_frames: int) -> np.ndarray:
    """Interpolate (bins, columns) values from the bins' centres to every frame."""
    starts = np.arange(0, n_frames, bin_frames)
    centres = (starts + np.minimum(starts + bin_frames, n_frames) - 1) / 2
    spread = np.empty((n_frames, binned.shape[1]))
    for column, values in enumerate(binned.T):
        spread[:, column] = np.interp(np.arange(n_frames), centres, values)
    return spread
