"""Motion in x, y and z of a band scan, which has no image of its own, against a reference stack.

As in GIAnT, every superpixel's expected light is tabulated at every whole shift, and the frames are looked
up in that table. Shifts below a pixel then come from Newton steps on the interpolated table.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.errors import TrialError
from gluflow.frames import Frames
from gluflow.parallel import ordered_map, spans
from gluflow.registration import quality
from gluflow.registration.filters import smooth_adaptively, smooth_path
from gluflow.registration.refine import Measurement, noise_of, settle, settle_online
from gluflow.registration.superpixels import by_superpixel, placed_means

MOST_SUPERPIXELS = 1500  # that are followed; more would add time, but hardly any precision
N_PROBES, PROBE_S = 24, 0.1  # stretches that are sought in the whole table
MARGINS = np.array([3, 7, 7])  # planes and pixels around the probes, within which all frames are sought
LOOKUP_S, LINEARISING_S = 0.012, 0.006  # SDs of the smoothing before a look-up, and before a Newton step
NEWTON_STEPS = 3
LARGEST_STEP = 3.0
CHUNK_VALUES = 1_000_000
# The correlation of a typical probe with the stack at its best shift, allowing for shot noise. Empirical:
# stacks of other simulated dendrites stay below it, and blurred or unevenly bright true ones above.
LEAST_LIKENESS = 0.8
LEAST_AGREEMENT = 0.2  # between a probe's halves that is allowed for
FEWEST_SUPERPIXELS = 20  # with fewer, some shift of any stack would resemble them
MOST_LOST_SHARE = 0.002  # of the frames at the edge of the smaller table, before the whole one is used


class Guide(NamedTuple):
    """An imaged plane, and the part of the stack that it may show."""

    frames: Frames
    stack: np.ndarray  # (planes, y, x) wider than the field by the same margin on every side
    channels: list[int]  # of the frames, from 0, whose sum the stack shows


class StackPath(NamedTuple):
    """The tissue's displacement in every frame."""

    shifts_px: np.ndarray  # (frames, 2) from where the stack shows it
    planes: np.ndarray  # (frames,) the fractional plane of the guides' stacks that is in focus
    precision_px: float
    lost: np.ndarray  # (frames,) bool: beyond the stack, or the search


def track_in_stack(
    guides: Sequence[Guide], allowed: np.ndarray, threads: int = 1, least_likeness: float = LEAST_LIKENESS
) -> StackPath:
    """Follow planes that move together.

    Parameters
    ----------
    guides : sequence of Guide
        Their frames are simultaneous, and their stacks have equally many planes and equal margins.
    allowed : (frames,) ndarray of bool
        The frames that the user has not excluded.
    threads : int
        How many to use. The result does not depend on it.
    least_likeness : float
        The correlation that the stack must reach.

    Raises
    ------
    TrialError
        If the stack does not resemble the superpixels, or they are too few or too dim to follow.
    """
    scan = _Scan(guides)
    if scan.n_superpixels < FEWEST_SUPERPIXELS:
        raise TrialError(f"its {scan.n_superpixels} superpixels are too few to follow")
    probed = _probe(scan, allowed, least_likeness)
    for low, high in ((probed.min(axis=0) - MARGINS, probed.max(axis=0) + MARGINS + 1), (0, scan.shape)):
        low, high = np.maximum(low, np.zeros(3, int)), np.minimum(high, scan.shape)
        found, depth, at_edge = _follow(scan, _Table(scan, low, high), threads)
        if at_edge[allowed].mean() <= MOST_LOST_SHARE:
            break
    good = allowed & ~at_edge & found.plausible()
    if good.sum() < 0.5 * np.sum(allowed & (found.samples > 0)):
        raise TrialError("the tissue mostly lies beyond the reference stack, or the range searched")
    read_online_px = guides[0].frames.read_online_px
    online_px = read_online_px() if read_online_px else np.zeros(0)
    shifts_px, precision_px = (
        settle_online(found, good, online_px) if online_px.any() else settle(found, good)
    )
    quality.require_precise(precision_px)
    measured, disagreement, information = depth.T
    weights = good * information / max(information[good].mean(), 1e-30)
    planes, _ = smooth_adaptively(measured, weights, noise_of(disagreement[good], weights[good]))
    return StackPath(shifts_px, planes.clip(0, scan.shape[0] - 1), precision_px, at_edge)


class _Scan:
    """The followed superpixels of all guides. A cell is a plane of the stack and a corner on it."""

    def __init__(self, guides: Sequence[Guide]) -> None:
        self.guides = guides
        self.frames = guides[0].frames
        counts = [guide.frames.layout.member_means.shape[0] for guide in guides]
        self._followed = slice(None, None, -(-sum(counts) // MOST_SUPERPIXELS))
        self.n_superpixels = sum(len(range(count)[self._followed]) for count in counts)
        room = np.array(guides[0].stack.shape[1:]) - self.frames.layout.mask.shape
        self.margin_px = room // 2
        self.shape = np.array([len(guides[0].stack), *(room + 1)])

    def read(self, span: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the (frames, superpixels) mean light and numbers of samples."""
        lights, counts = [], []
        for frames, _, channels in self.guides:
            values, samples = by_superpixel(frames.read(span.start, span.stop), frames.layout)
            lights.append(values[:, channels, self._followed].sum(axis=1))
            counts.append(samples[:, self._followed])
        return np.hstack(lights), np.hstack(counts)

    def expected(self, planes: slice, corners_px: np.ndarray) -> np.ndarray:
        """Return the stack's (planes, corners, superpixels) light."""
        parts = []
        for frames, stack, _ in self.guides:
            images = stack[planes].reshape(len(stack[planes]), -1)
            light = placed_means(frames.layout, corners_px, stack.shape[1:]) @ images.T
            parts.append(light.T.reshape(len(images), len(corners_px), -1)[..., self._followed])
        return np.concatenate(parts, axis=2)


class _Table:
    """Every superpixel's expected light in a box of cells."""

    def __init__(self, scan: _Scan, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.shape = low, high - low
        corners_px = np.argwhere(np.ones(self.shape[1:])) + low[1:]
        self.light = scan.expected(slice(low[0], high[0]), corners_px).reshape(-1, scan.n_superpixels)

    def at(self, cells: np.ndarray) -> np.ndarray:
        """Interpolate the light at (frames, 3) places in the box, with Catmull and Rom's cubic."""
        whole = np.floor(cells).astype(int)
        rest = (cells - whole)[..., None]
        taps = np.concatenate([rest**power for power in range(4)], axis=2) @ _CUBIC
        weights = np.einsum("ta,tb,tc->tabc", *np.moveaxis(taps, 1, 0)).astype(np.float32)
        columns = self._rows(whole[:, None] + _NEIGHBOURS)
        parts = (weights.ravel(), columns.ravel(), len(_NEIGHBOURS) * np.arange(len(cells) + 1))
        return sparse.csr_array(parts, shape=(len(cells), len(self.light))) @ self.light

    def slopes(self, cells: np.ndarray) -> list[np.ndarray]:
        """Return the light's change along each axis, at the nearest cells."""
        nearest = np.rint(cells).astype(int)
        return [
            (self.light[self._rows(nearest + step)] - self.light[self._rows(nearest - step)]) / 2
            for step in np.eye(3, dtype=int)
        ]

    def _rows(self, cells: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), tuple(self.shape), mode="clip")


_NEIGHBOURS = np.array(list(product(range(-1, 3), repeat=3)))
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


def _probe(scan: _Scan, allowed: np.ndarray, least_likeness: float) -> np.ndarray:
    """Return the (probes, 3) cells of the whole table that short stretches of the trial are most like."""
    length = max(2, round(PROBE_S * scan.frames.rate_hz))
    starts = np.flatnonzero(allowed)[np.linspace(0, allowed.sum() - 1, N_PROBES, endpoint=False).astype(int)]
    blocks = [scan.read(slice(start, start + length)) for start in np.unique(starts)]
    blocks = [(light, counts) for light, counts in blocks if counts.any()]
    if not blocks:
        raise TrialError("it has no samples to follow")
    lights, weights = _pooled(blocks, slice(None))
    # Shot noise limits how well anything can resemble a probe. Its two halves show by how much.
    even, odd = (_pooled(blocks, slice(half, None, 2))[0] for half in (0, 1))
    agreement = np.clip(np.median(np.sum(even * odd, axis=1)), LEAST_AGREEMENT, 1)
    ceiling = np.sqrt(2 * agreement / (1 + agreement))
    likeness = np.empty((*scan.shape, len(lights)), np.float32)
    for row in range(scan.shape[1]):  # one at a time, to bound the memory
        corners_px = np.column_stack([np.full(scan.shape[2], row), np.arange(scan.shape[2])])
        likeness[:, row] = _standardised(scan.expected(slice(None), corners_px), weights) @ lights.T
    likeness = likeness.reshape(-1, len(lights))
    best = likeness.max(axis=0) / ceiling
    if not np.median(best) >= least_likeness:
        raise TrialError(f"the reference stack does not resemble it (correlation {np.median(best):.2f})")
    cells = np.column_stack(np.unravel_index(likeness.argmax(axis=0), tuple(scan.shape)))
    return cells[best >= least_likeness]


def _pooled(blocks: list[tuple[np.ndarray, np.ndarray]], frames: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the standardised mean of some frames of each block, and the superpixels' weights."""
    sums = np.array([np.sum(light[frames] * counts[frames], axis=0) for light, counts in blocks])
    lights, weights = _filled(sums, np.array([counts[frames].sum(axis=0) for _, counts in blocks]))
    return _standardised(lights, weights), weights


def _filled(sums: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean light, which is a superpixel's usual where it has no sample, and its weight."""
    usual = sums.sum(axis=0) / np.maximum(samples.sum(axis=0), 1e-9)
    lights = np.where(samples > 0, sums / np.maximum(samples, 1e-9), usual)
    return lights, (samples.mean(axis=0) / _shot_variance(usual)).astype(np.float32)


def _shot_variance(light: np.ndarray) -> np.ndarray:
    """In arbitrary units. The floor keeps the darkest superpixels from weighing too much."""
    above = light - min(0.0, float(light.min()))
    return above + np.float32(0.2 * above.mean() + 1e-9)


def _standardised(lights: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Scale (..., superpixels) so that their products are weighted correlations."""
    centred = (lights - (lights @ weights / max(weights.sum(), 1e-30))[..., None]) * np.sqrt(weights)
    return (centred / np.maximum(np.linalg.norm(centred, axis=-1, keepdims=True), 1e-20)).astype(np.float32)


def _follow(scan: _Scan, table: _Table, threads: int) -> tuple[Measurement, np.ndarray, np.ndarray]:
    """Measure every frame.

    Returns the shifts; each frame's plane, its disagreement and its information; and which lie at the edge.
    """
    rate_hz = scan.frames.rate_hz

    def measure(span: slice) -> tuple[np.ndarray, ...]:
        light, counts = scan.read(span)
        cells = _look_up(table, light, counts, rate_hz)
        for _ in range(NEWTON_STEPS):
            steps, disagreement, information, scale = _newton_step(table, cells, light, counts, rate_hz)
            measured = cells + steps
            weights = 1.0 * (scale > quality.BLANK_SHARE * np.median(scale))
            cells = smooth_path(measured, weights, LINEARISING_S * rate_hz).clip(0, table.shape - 1)
        at_edge = np.any(((cells < 0.3) | (cells > table.shape - 1.3)) & (table.shape > 2), axis=1)
        return measured + table.low, disagreement, information, scale, at_edge, counts.sum(axis=1)

    chunks = spans(scan.frames.n_frames, max(CHUNK_VALUES // scan.n_superpixels, 1))
    cells, disagreement, information, scale, at_edge, samples = map(
        np.concatenate, zip(*ordered_map(measure, chunks, threads), strict=True)
    )
    brightness = scale / max(np.median(scale[samples > 0]), 1e-30)
    nothing = np.zeros(len(cells))
    in_plane = information[:, [1, 1, 2], [1, 2, 2]]
    found = Measurement(
        scan.margin_px - cells[:, 1:], disagreement[:, 1:], in_plane, brightness, nothing, brightness,
        nothing, samples,
    )  # fmt: skip
    return found, np.column_stack([cells[:, 0], disagreement[:, 0], information[:, 0, 0]]), at_edge


def _look_up(table: _Table, light: np.ndarray, counts: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the (frames, 3) cells that the frames are most like."""
    step = max(1, int(LOOKUP_S * rate_hz))
    sums, samples = (
        ndimage.gaussian_filter1d(each, LOOKUP_S * rate_hz, axis=0)[::step]
        for each in (light * counts, counts)
    )
    lights, weights = _filled(sums, samples)
    lights = _standardised(lights, weights)
    parts = spans(len(table.light), max(1, CHUNK_VALUES // len(weights)))
    best, rows = np.full(len(lights), -np.inf), np.zeros(len(lights), int)
    for part in parts:
        likeness = lights @ _standardised(table.light[part], weights).T
        rows = np.where(likeness.max(axis=1) > best, part.start + likeness.argmax(axis=1), rows)
        best = np.maximum(best, likeness.max(axis=1))
    frames = np.arange(len(light))
    axes = np.unravel_index(rows, tuple(table.shape))
    return np.column_stack([np.interp(frames, frames[::step], ndimage.median_filter(a, 3)) for a in axes])


def _newton_step(
    table: _Table, cells: np.ndarray, light: np.ndarray, counts: np.ndarray, rate_hz: float
) -> tuple[np.ndarray, ...]:
    """Fit each frame's step, brightness and offset.

    Returns the steps, their disagreement between even and odd superpixels, their (3, 3) information, and
    the brightness.
    """
    expected = table.at(cells)
    weights = counts / _shot_variance(expected)
    design = np.stack([*table.slopes(cells), expected, np.ones_like(expected)], axis=1)
    left = light - np.einsum("tj,tjs->ts", _fit(design[:, 3:], light, weights)[0], design[:, 3:])
    # Superpixels with release, or that differ from the stack, count for less.
    slow = ndimage.gaussian_filter1d(left * np.sqrt(weights), 2 * LOOKUP_S * rate_hz, axis=0)
    excess = np.mean(slow**2, axis=0)
    weights = weights / np.maximum(excess / max(np.median(excess), 1e-30), 1)

    fitted, inverse = _fit(design, light, weights)
    left = light - np.einsum("tj,tjs->ts", fitted, design)
    signs = np.resize(np.array([1, -1], np.float32), light.shape[1])
    apart = (inverse @ (design @ (weights * left * signs)[..., None]))[:, :3, 0]
    scale = fitted[:, 3]
    divisor = np.maximum(scale, max(quality.BLANK_SHARE * np.median(scale), 1e-20))[:, None]
    information = np.linalg.inv(inverse[:, :3, :3]) * divisor[..., None]
    return (fitted[:, :3] / divisor).clip(-LARGEST_STEP, LARGEST_STEP), apart / divisor, information, scale


def _fit(design: np.ndarray, light: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each frame's least-squares coefficients, and the inverse of its normal matrix."""
    weighted = design * weights[:, None]
    normal = (weighted @ design.swapaxes(1, 2)).astype(float)
    ridge = 1e-5 * np.diagonal(normal, axis1=1, axis2=2).mean(axis=0) + 1e-12
    inverse = np.linalg.inv(normal + np.diag(ridge))
    return (inverse @ (weighted @ light[..., None]))[..., 0].astype(np.float32), inverse
