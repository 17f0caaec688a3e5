"""A trial's template, built from a sample of its frames."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError
from gluflow.frames import Block, Layout
from gluflow.registration.canvas import Canvas, fit_canvas, move_image
from gluflow.registration.kernels import frame_levels
from gluflow.registration.motion import Detector
from gluflow.registration.refine import Measurement, refine, settle
from gluflow.registration.sample import Placement
from gluflow.registration.template import fill_unseen, tracking_template
from gluflow.registration.track import Search, Tracker, Window, choose_window, spread_over_frames

SHORTEST_BIN_S, LONGEST_BIN_S = 0.008, 0.05
WANTED_CONTRAST = 30.0  # structure over noise in a bin of the coarse search
SEED_BINS = 3
WINDOW_PX = 160**2  # enough structure to match, at a cost that does not grow with the field
WIDEST_SEARCH_PX = 48


@dataclass(frozen=True)
class Reference:
    """What a sample tells of its trial."""

    tracker: Tracker | None  # None where the tissue is taken to be still
    mean_image: np.ndarray  # (channels, y, x)
    origin_px: np.ndarray  # of that image
    detector: Detector


def build_reference(
    sample: Block, field: Layout, rate_hz: float, channel: int | None, max_shift_px: float | None
) -> Reference:
    """Register a sample to its own mean, from coarse to fine. A largest shift of 0 leaves it as it is."""
    n_channels = sample.values.shape[1]
    if max_shift_px == 0:
        shifts_px = np.zeros((len(sample.values), 2))
        canvas = Canvas.of(field, shifts_px, *fit_canvas(field.mask.shape, shifts_px))
        tracker = None
        placement = Placement(canvas, shifts_px, np.ones(len(shifts_px), bool))
    else:
        light = sample.channel(channel)
        coarse = _register_coarsely(light, field, rate_hz, max_shift_px)
        tracker, placement, image = _register_finely(light, coarse, rate_hz)
    if tracker and n_channels == 1:
        images = image[None]
    else:
        images = np.stack([placement.sharp_mean(sample.channel(index))[0] for index in range(n_channels)])
    return Reference(tracker, images, placement.canvas.origin_px, placement.detector(sample, images))


def _register_finely(light: Block, tracker: Tracker, rate_hz: float) -> tuple[Tracker, Placement, np.ndarray]:
    """Also return the sample's mean image."""
    field = tracker.field
    origin_px = tracker.template.origin_px
    shape = tracker.template.image.shape
    found = tracker.track(light)
    for last in (False, True):
        good = _require_match(found)
        shifts_px = origin_px - tracker.template.places(field, settle(found, good)[0])
        placement = Placement(Canvas.of(field, shifts_px, origin_px, shape), shifts_px, good)
        image, counts = placement.sharp_mean(light)
        template = tracking_template(image, counts, placement.variance(light, image), origin_px, tracker.zero)
        tracker = replace(tracker, template=template)
        if not last:
            found = refine(light, field, template, shifts_px, tracker.smoothing_frames)
    return replace(tracker, searches=_searches(tracker, image, shifts_px[good], rate_hz)), placement, image


def _searches(
    tracker: Tracker, image: np.ndarray, shifts_px: np.ndarray, rate_hz: float
) -> tuple[Search, Search]:
    """Return a search fitted to the motion seen so far, and the full one for where that does not suffice."""
    full = tracker.searches[-1].window
    origin_px = tracker.template.origin_px
    reach_px = _reach_px(shifts_px, full)
    in_field = move_image(image, -origin_px, full.field.mask.shape, np.nan)
    # Frames that needed no more than the shortest bin have light to spare.
    spare = tracker.bin_frames <= np.ceil(SHORTEST_BIN_S * rate_hz)
    quick = choose_window(
        full.field, np.where(full.field.mask, in_field, np.nan), reach_px, WINDOW_PX / (2.5 if spare else 1)
    )
    return Search(quick, image - tracker.zero, origin_px), Search(full, image - tracker.zero, origin_px)


def _reach_px(shifts_px: np.ndarray, full: Window) -> np.ndarray:
    """Return how far a search must reach to cover these shifts, with room to spare."""
    return np.minimum(1.5 * np.abs(shifts_px).max(axis=0) + 4, full.reach * full.pool)


def _register_coarsely(light: Block, field: Layout, rate_hz: float, max_shift_px: float | None) -> Tracker:
    n_frames = len(light.values)
    mean_image = field.image(light.mean())
    size = np.array(field.mask.shape)
    reach_px = (
        np.minimum(size // 2, WIDEST_SEARCH_PX) if max_shift_px is None else np.minimum(size, max_shift_px)
    )
    window = choose_window(field, mean_image, reach_px, WINDOW_PX)
    zero = _darkest_level(mean_image)
    bin_frames, gain = _choose_binning(light, window, zero, rate_hz)
    pooled, counts = window.gather(light, zero, bin_frames, np.ones(n_frames))
    origin_px, shape = fit_canvas(field.mask.shape, np.outer([1, -1], window.reach * window.pool + 2))

    def average(shifts_px: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return Placement(Canvas.of(field, shifts_px, origin_px, shape), shifts_px, used).mean(light)

    image, samples = average(
        np.zeros((n_frames, 2)), _seed_bins(pooled, counts)[np.arange(n_frames) // bin_frames]
    )
    narrowed = window
    for _ in range(3):
        coarse_px = Search(narrowed, image - zero, origin_px).locate(pooled, counts, gain)
        centred_px = np.clip(coarse_px - np.rint(np.median(coarse_px, axis=0)), 1 - origin_px, origin_px - 1)
        image, samples = average(
            spread_over_frames(centred_px, bin_frames, n_frames), np.ones(n_frames, bool)
        )
        narrowed = replace(window, reach=np.ceil(_reach_px(centred_px, window) / window.pool).astype(int))
    _require_one_scene(light, window, move_image(image, -origin_px, field.mask.shape, np.nan), coarse_px)
    template = tracking_template(image, samples, np.zeros_like(image), origin_px, zero)
    searches = tuple(Search(each, image - zero, origin_px) for each in (narrowed, window))
    return Tracker(searches, template, bin_frames, zero, float(np.median(frame_levels(*light))), gain)


def _darkest_level(mean_image: np.ndarray) -> float:
    seen = np.isfinite(mean_image)
    smooth = ndimage.median_filter(np.where(seen, mean_image, np.inf), 3)[seen]
    return float(min(np.percentile(smooth, 2, method="lower"), np.percentile(mean_image[seen], 20)))


def _choose_binning(light: Block, window: Window, zero: float, rate_hz: float) -> tuple[int, float]:
    """Return how many frames give a clear match, and the noise variance per unit of light."""
    shortest = int(min(np.ceil(SHORTEST_BIN_S * rate_hz), len(light.values)))
    pooled, counts = window.gather(light, zero, shortest, np.ones(len(light.values)))
    shared, noise = _structure_and_noise(pooled, counts)
    cells = np.count_nonzero(counts.any(axis=0))
    if noise.sum() <= 0 or shared.sum() / noise.sum() * np.sqrt(cells * len(pooled)) < 6:
        raise TrialError(
            "its frames show no structure to register on; if the shutter was open and nothing moves, "
            "set registration.max_shift_px to 0"
        )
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
