"""A trial's template, built from a sample of its frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError
from gluflow.registration.canvas import Canvas, fit_canvas, move_image
from gluflow.registration.coarse import Search, Window, choose_window
from gluflow.registration.detector import MOST_SAMPLES, estimate_detector
from gluflow.registration.refine import Measurement, refine, settle
from gluflow.registration.template import fill_unseen, resting_template, tracking_template
from gluflow.registration.track import Tracker, spread_over_frames
from gluflow.values.frames import Block, Frames, Layout
from gluflow.values.motion import Detector

SAMPLE_STRETCHES = 8
SAMPLE_VALUES = 12_000_000
SHORTEST_BIN_S, LONGEST_BIN_S = 0.008, 0.05
WANTED_CONTRAST = 30.0  # structure over noise in a bin of the coarse search
SEED_BINS = 3
WINDOW_PX = 160**2  # enough structure to match, at a cost that does not grow with the field
WIDEST_SEARCH_PX = 48


@dataclass(frozen=True)
class Reference:
    """What a sample tells of its trial."""

    tracker: Tracker
    mean_image: np.ndarray  # (channels, y, x), placed as the tracker's template
    detector: Detector


def draw_sample(frames: Frames, allowed: np.ndarray) -> Block:
    """Join stretches of allowed frames from all through the trial."""
    candidates = np.flatnonzero(allowed)
    wanted = max(48, min(2400, SAMPLE_VALUES // (frames.n_channels * frames.layout.n_pixels)))
    blocks = []
    for part in np.array_split(candidates, min(len(candidates), SAMPLE_STRETCHES)):
        chosen = part[max(0, len(part) - wanted // SAMPLE_STRETCHES) // 2 :][: wanted // SAMPLE_STRETCHES]
        for stretch in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1):
            blocks.append(frames.read(int(stretch[0]), int(stretch[-1]) + 1))
    return _join(blocks)


def drop_odd_frames(sample: Block, channel: int | None) -> Block:
    """Keep the frames of ordinary brightness: neither shuttered nor lit by a flash."""
    light = sample.channel(channel)
    levels = light.levels()
    low, usual, high = np.percentile(levels, [50, 65, 80], method="lower")
    mean = light.take(np.flatnonzero((levels >= low) & (levels <= high))).mean()
    if not np.isfinite(mean).any():
        raise TrialError("it holds no samples")
    ordinary = np.abs(levels - usual) <= 0.5 * abs(usual - np.nanpercentile(mean, 2)) + 2 * (high - low)
    return sample if ordinary.all() else sample.take(np.flatnonzero(ordinary))


def build_reference(
    sample: Block, field: Layout, rate_hz: float, channel: int | None, max_shift_px: float | None
) -> Reference:
    """Register a sample to its own mean, again and again, from coarse to fine."""
    light = sample.channel(channel)
    tracker, shifts_px = _register_coarsely(light, field, rate_hz, max_shift_px)
    origin_px, shape = tracker.template.origin_px, tracker.template.table.shape[-2:]
    found = tracker.track(light)
    for round_number in range(2):
        if round_number:
            found = refine(light, field, tracker.template, shifts_px, tracker.smoothing_frames)
        good = _require_match(found)
        shifts_px = origin_px - tracker.template.places(field, settle(found, good)[0])
        canvas = Canvas.of(field, shifts_px, origin_px, shape)
        image, counts, variance = _sharp_mean(light, canvas, shifts_px, good)
        template = tracking_template(image, counts, variance, origin_px, tracker.zero)
        tracker = replace(tracker, template=template)
    tracker = replace(tracker, searches=_searches(tracker, image, shifts_px[good], rate_hz))
    channels = [sample.channel(index) for index in range(sample.values.shape[1])]
    images = np.stack(
        [_sharp_mean(c, canvas, shifts_px, good)[0] for c in channels] if channels[1:] else [image]
    )
    fits = [
        _measure_detector(b, field, i, origin_px, shifts_px, good)
        for b, i in zip(channels, images, strict=True)
    ]
    return Reference(tracker, images, Detector(*np.transpose(fits)))


def _searches(
    tracker: Tracker, image: np.ndarray, shifts_px: np.ndarray, rate_hz: float
) -> tuple[Search, Search]:
    """Return a search fitted to the motion seen so far, and the full one for where that does not suffice."""
    full, origin_px = tracker.searches[-1].window, tracker.template.origin_px
    reach_px = np.minimum(1.5 * np.abs(shifts_px).max(axis=0) + 4, full.reach * full.pool)
    in_field = move_image(image, -origin_px, full.field.mask.shape, np.nan)
    # Frames that needed no more than the shortest bin have light to spare.
    spare = tracker.bin_frames <= np.ceil(SHORTEST_BIN_S * rate_hz)
    quick = choose_window(
        full.field, np.where(full.field.mask, in_field, np.nan), reach_px, WINDOW_PX / (2.5 if spare else 1)
    )
    return Search(quick, image - tracker.zero, origin_px), Search(full, image - tracker.zero, origin_px)


def _register_coarsely(
    light: Block, field: Layout, rate_hz: float, max_shift_px: float | None
) -> tuple[Tracker, np.ndarray]:
    n_frames, mean_image = len(light.values), field.image(light.mean())
    seen = np.isfinite(mean_image)
    zero = float(
        np.percentile(ndimage.median_filter(np.where(seen, mean_image, np.inf), 3)[seen], 2, method="lower")
    )
    zero = min(zero, float(np.percentile(mean_image[seen], 20)))
    size = np.array(field.mask.shape)
    reach_px = (
        np.minimum(size // 2, WIDEST_SEARCH_PX) if max_shift_px is None else np.minimum(size, max_shift_px)
    )
    window = choose_window(field, mean_image, reach_px, WINDOW_PX)
    bin_frames, gain = _choose_binning(light, window, zero, rate_hz)
    pooled, counts = window.gather(light, zero, bin_frames, np.ones(n_frames))
    origin_px, shape = fit_canvas(field.mask.shape, np.outer([1, -1], window.reach * window.pool + 2))

    shifts_px, used = np.zeros((n_frames, 2)), _seed_bins(pooled, counts)[np.arange(n_frames) // bin_frames]
    for _ in range(3):
        image, samples = _mean(light, Canvas.of(field, shifts_px, origin_px, shape), shifts_px, used)
        search = Search(window, image - zero, origin_px)
        coarse_px = search.locate(pooled, counts, gain)
        centred_px = np.clip(coarse_px - np.rint(np.median(coarse_px, axis=0)), 1 - origin_px, origin_px - 1)
        shifts_px, used = spread_over_frames(centred_px, bin_frames, n_frames), np.ones(n_frames, bool)
    image, samples = _mean(light, Canvas.of(field, shifts_px, origin_px, shape), shifts_px, used)
    _require_one_scene(light, window, move_image(image, -origin_px, field.mask.shape, np.nan), coarse_px)
    template = tracking_template(image, samples, np.zeros_like(image), origin_px, zero)
    usual_level = float(np.median(light.levels()))
    return Tracker(
        (Search(window, image - zero, origin_px),), template, bin_frames, zero, usual_level, gain
    ), shifts_px


def _choose_binning(light: Block, window: Window, zero: float, rate_hz: float) -> tuple[int, float]:
    """Return how many frames give a clear match, and the noise variance per unit of light."""
    shortest = int(min(np.ceil(SHORTEST_BIN_S * rate_hz), len(light.values)))
    pooled, counts = window.gather(light, zero, shortest, np.ones(len(light.values)))
    shared, noise = _structure_and_noise(pooled, counts)
    cells = np.count_nonzero(counts.any(axis=0))
    if noise.sum() <= 0 or shared.sum() / noise.sum() * np.sqrt(cells * len(pooled)) < 6:
        raise TrialError("its frames show no structure to register on; was the shutter closed?")
    needed = shortest * WANTED_CONTRAST**2 / (cells * shared.sum() / noise.sum())
    bin_frames = int(np.clip(round(needed), shortest, max(shortest, LONGEST_BIN_S * rate_hz)))
    return min(bin_frames, len(light.values)), float(noise.sum() / max(abs(pooled.sum()), 1e-20))


def _structure_and_noise(pooled: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split each bin's contrast in two: neighbouring lines share the structure but not the noise."""
    level = pooled.sum(axis=(1, 2), keepdims=True) / np.maximum(counts.sum(axis=(1, 2), keepdims=True), 1e-9)
    contrast = pooled - level * counts
    shared = np.einsum("tyx,tyx->t", contrast[:, 1:], contrast[:, :-1], dtype=float)
    return shared, np.einsum("tyx,tyx->t", contrast, contrast, dtype=float) - shared


def _require_one_scene(light: Block, window: Window, image: np.ndarray, coarse_px: np.ndarray) -> None:
    """Refuse unrelated frames, which leap to wherever they happen to fit, and average to little."""
    if len(coarse_px) > 4 and np.median(np.abs(np.diff(coarse_px, axis=0)).max(axis=1)) > 3:
        template = Block(fill_unseen(image)[window.field.mask][None], light.weights.mean(axis=0)[None])
        own, kept = (
            np.median(_structure_and_noise(*window.gather(block, 0, 1, np.ones(len(block.values))))[0])
            for block in (light, template)
        )
        if kept < 0.5 * own:
            raise TrialError("its frames do not show one and the same tissue")


def _seed_bins(pooled: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the few consecutive bins that are most like the whole: sharp, and at the usual position."""
    count = min(SEED_BINS, max(1, len(pooled) // 20))
    images = ndimage.uniform_filter1d(pooled - pooled.mean() / counts.mean() * counts, count, axis=0)
    images = images.reshape(len(images), -1)
    likeness = images @ images.mean(axis=0) / np.maximum(np.linalg.norm(images, axis=1), 1e-20)
    return np.abs(np.arange(len(pooled)) - likeness.argmax()) <= count // 2


def _require_match(found: Measurement) -> np.ndarray:
    good = found.plausible()
    if good.mean() < 0.4:
        raise TrialError(f"only {good.mean():.0%} of its frames resemble one another")
    return good


def _mean(
    block: Block, canvas: Canvas, shifts_px: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    total = canvas.empty_bins(1)
    canvas.add(total, block, shifts_px, np.where(used, 0, -1))
    sums, counts = canvas.covered.image(total[:, 0], 0)
    return sums / np.where(counts > 0, counts, np.nan), counts


def _sharp_mean(
    block: Block, canvas: Canvas, shifts_px: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean image, its sample counts and its variance.

    Frames are averaged at whole pixels; adding the mean residual at the exact shifts undoes that blur.
    """
    image, counts = _mean(block, canvas, shifts_px, used)
    residual = block.values.copy()
    resting_template(image, canvas.origin_px, 0).subtract(
        residual, canvas.field, shifts_px, np.ones(len(used))
    )
    image += _mean(Block(residual, block.weights), canvas, shifts_px, used)[0]
    squares = Block(np.square(residual, out=residual), block.weights)
    return image, counts, _mean(squares, canvas, shifts_px, used)[0]


def _measure_detector(
    block: Block,
    field: Layout,
    image: np.ndarray,
    origin_px: np.ndarray,
    shifts_px: np.ndarray,
    used: np.ndarray,
) -> tuple[float, ...]:
    frames = np.flatnonzero(used)[:: 1 + used.sum() * field.n_pixels // MOST_SAMPLES]
    some = block.take(frames)
    residual = some.values.copy()
    resting_template(image, origin_px, 0).subtract(residual, field, shifts_px[frames], np.ones(len(frames)))
    return estimate_detector(Block(residual, some.weights), some.values - residual, field)


def _join(blocks: list[Block]) -> Block:
    values = np.concatenate([block.values for block in blocks])
    if all(len(block.weights) == 1 and np.array_equal(block.weights, blocks[0].weights) for block in blocks):
        return Block(values, blocks[0].weights)
    shapes = [(len(block.values), values.shape[2]) for block in blocks]
    return Block(
        values, np.concatenate([np.broadcast_to(b.weights, s) for b, s in zip(blocks, shapes, strict=True)])
    )
