"""Registration of a band scan: a plane that is read only by superpixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gluflow.errors import TrialError
from gluflow.frames import Block, Frames, Layout
from gluflow.parallel import spans
from gluflow.registration import artefacts, quality
from gluflow.registration.average import average_trial
from gluflow.registration.bootstrap import Reference
from gluflow.registration.canvas import Canvas, fit_canvas, move_image
from gluflow.registration.detector import MOST_SAMPLES, estimate_detector
from gluflow.registration.filters import blur
from gluflow.registration.kernels import frame_levels
from gluflow.registration.motion import BandMotion, Detector, Excluded, Pickup, Registration
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.stack_tracking import Guide, StackPath, track_in_stack
from gluflow.registration.superpixels import (
    by_superpixel,
    fit_resting_image,
    in_usual_focus,
    modelled,
    share_in_view,
    with_resting_detail,
)
from gluflow.registration.template import fill_unseen, resting_template
from gluflow.registration.trial import Tracked

SAMPLE_RUNS, SHORTEST_RUN = 8, 16  # of consecutive frames, from which the detector is estimated
FOCUS_PERCENTILES = (1, 99)  # of the depths, between which the change of focus is modelled
SWAY_MARGIN_PX, SWAY_ROUNDS = 7, 3
SWAY_LIKENESS = 0.5  # the first image is blurred by the very motion that is sought
MOST_UNREST_LEFT = 0.7  # by a sway that is kept; fitted to noise or to release, it removes far less
UNREST_VALUES = 4_000_000
LEAST_ZERO_SHARE = 0.01  # of the samples, for zero to count as the level without a photon


class BandStack(NamedTuple):
    """A reference stack, as one imaged plane needs it."""

    guides: Sequence[Guide]  # the planes whose superpixels show the motion
    own: np.ndarray  # (planes, channels, y, x) around this plane's field, as in `Guide`; 0 for other channels
    expected_plane: int  # that is in focus without motion
    step_um: float  # the tissue's displacement when the next plane is in focus


def register_band(
    frames: Frames,
    stack: BandStack | str,
    settings: RegistrationSettings,
    allowed: np.ndarray,
    threads: int = 1,
) -> Registration:
    """Find a band scan's motion, its resting image at full resolution, and its detector.

    Parameters
    ----------
    frames : Frames
        One plane of one trial.
    stack : BandStack or str
        The reference stack, or why there is none ("" if no correction is wanted).
    settings : RegistrationSettings
    allowed : (frames,) ndarray of bool
        The frames that the user has not excluded.
    threads : int
        How many to use. The result does not depend on it.

    Returns
    -------
    Registration
        Without a stack that fits, every shift is zero, and `band.uncorrected` says why.

    Raises
    ------
    TrialError
        If it has no usable frame.
    """
    quality.require_frames(allowed)
    path = StackPath(np.zeros((frames.n_frames, 2)), np.zeros(0), 0.0, np.zeros(frames.n_frames, bool))
    if isinstance(stack, BandStack):
        try:
            path = track_in_stack(stack.guides, allowed, threads)
        except TrialError as error:
            stack = str(error)
    raw_mean, brightness, blank = _survey(frames, allowed)
    excluded = Excluded.USER * ~allowed + Excluded.BLANK * blank + Excluded.LOST * (path.lost & ~blank)
    used = excluded == 0
    quality.require_matched(excluded, used)

    if isinstance(stack, BandStack):
        shifts_px = path.shifts_px
        canvas = _canvas(frames.layout, shifts_px)
        guess, band = _from_stack(stack, path, canvas, raw_mean, used)
    else:
        shifts_px, wide = _find_sway(frames, raw_mean, used, SWAY_ROUNDS if stack else 0, threads)
        canvas = _canvas(frames.layout, shifts_px)
        guess = move_image(wide, canvas.origin_px - SWAY_MARGIN_PX, canvas.covered.mask.shape, np.nan)
        band = BandMotion(uncorrected=stack, sway_px=shifts_px if shifts_px.any() else np.zeros((0, 2)))
    field, origin_px = frames.layout, canvas.origin_px
    focused = in_usual_focus(frames, shifts_px, origin_px, band)
    image = fit_resting_image(focused, shifts_px, used, origin_px, guess)
    templates = [resting_template(each, origin_px, 0) for each in image]
    detailed = with_resting_detail(
        focused, lambda span, channel: templates[channel].model(field, shifts_px[span])
    )
    detector, saturated = _measure_detector(frames, focused, image, shifts_px, origin_px, used)
    tracked = Tracked(
        detailed, Pickup(), np.zeros((0, 2), int), 0.0, saturated, field.image(raw_mean),
        Reference(None, image, origin_px, detector), shifts_px, path.precision_px, brightness,
        excluded.astype(np.uint8), canvas,
    )  # fmt: skip
    in_view = share_in_view(field, origin_px - shifts_px[used], image.shape[1:])
    averaged = average_trial(tracked, settings, threads=threads)
    return replace(averaged, shifts_px=path.shifts_px, band=band, in_view=in_view)


def _canvas(field: Layout, shifts_px: np.ndarray) -> Canvas:
    return Canvas.of(field, shifts_px, *fit_canvas(field.mask.shape, shifts_px))


def _survey(frames: Frames, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (channels, pixels) mean, each frame's relative brightness, and which frames are blank."""
    sums = np.zeros((frames.n_channels, frames.layout.n_pixels))
    counts = np.zeros(frames.layout.n_pixels)
    levels, samples = [], []
    for span in spans(frames.n_frames, frames.chunk_frames):
        block = frames.read(span.start, span.stop)
        weights = block.weights * allowed[span, None]
        sums += np.einsum("tcp,tp->cp", block.values, weights)
        counts += weights.sum(axis=0)
        levels.append(frame_levels(*block.channel(None)))
        samples.append(block.weights.sum(axis=1))
    level, sampled = np.concatenate(levels), np.concatenate(samples) > 0
    if not np.any(sampled & allowed):
        raise TrialError("none of its frames has a sample")
    usual = level[sampled & allowed].mean()
    brightness = level / usual if usual > 0 else np.ones(len(level))
    return sums / np.where(counts > 0, counts, np.nan), brightness, ~sampled | _shuttered(brightness, sampled)


def _shuttered(brightness: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Mark the dark frames, unless the superpixels are so few that shot noise makes frames as dark."""
    noise = np.median(np.abs(np.diff(brightness[sampled]))) if sampled.sum() > 1 else 0.0
    return (brightness < quality.BLANK_SHARE) & (noise < (1 - quality.BLANK_SHARE) / 5)


def _from_stack(
    stack: BandStack, path: StackPath, canvas: Canvas, raw_mean: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, BandMotion]:
    """Return the stack on the canvas at the usual depth, in the trial's counts, and its change with depth."""
    field, origin_px = canvas.field, canvas.origin_px
    margin_px = (np.array(stack.own.shape[2:]) - field.mask.shape) // 2
    volume = move_image(stack.own, origin_px - margin_px, canvas.covered.mask.shape, 0)
    low, high = np.percentile(path.planes[used], FOCUS_PERCENTILES)
    near = np.arange(max(0, round(low) - 1), min(len(volume), round(high) + 2))
    powers = np.vander(near - np.median(path.planes), 3, increasing=True)[:, : len(near)]
    terms = np.zeros((3, *volume.shape[1:]), np.float32)
    terms[: powers.shape[1]] = np.tensordot(np.linalg.pinv(powers), volume[near], 1)

    sample_px = path.shifts_px[used][:: 1 + used.sum() // 200]
    for channel, measured in enumerate(raw_mean):
        model = resting_template(terms[0, channel], origin_px, 0).model(field, sample_px)
        expected = field.as_sampled(modelled(model, field)).mean(axis=0)
        seen = np.isfinite(measured)
        design = np.column_stack([expected, np.ones(len(expected))])
        gain, offset = np.linalg.lstsq(design[seen], measured[seen])[0]
        terms[:, channel] *= max(gain, 0)
        terms[0, channel] += offset if gain > 0 else measured[seen].mean()
    return terms[0], BandMotion(path.planes - stack.expected_plane, terms[1:], stack.step_um)


def _find_sway(
    frames: Frames, raw_mean: np.ndarray, used: np.ndarray, rounds: int, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the mean image and sharpen it, by turns, for as long as that explains the frames far better.

    Returns the shifts, which are zero if it never does, and the image with a margin.
    """
    field, origin_px = frames.layout, np.full(2, SWAY_MARGIN_PX)
    still = move_image(field.image(raw_mean), origin_px, tuple(2 * origin_px + field.mask.shape), np.nan)
    best = np.zeros((frames.n_frames, 2)), still
    most_unrest = MOST_UNREST_LEFT * _unrest(frames, *best, used)
    image = np.stack([blur(fill_unseen(each), 1.0) for each in still])
    for _ in range(rounds):
        guide = Guide(frames, image.sum(axis=0)[None], list(range(len(image))))
        try:
            shifts_px = track_in_stack([guide], used, threads, SWAY_LIKENESS).shifts_px
        except TrialError:
            break
        shifts_px = (shifts_px - np.median(shifts_px[used], axis=0)).clip(1 - origin_px, origin_px - 1)
        image = fit_resting_image(frames, shifts_px, used, origin_px, image)
        unrest = _unrest(frames, shifts_px, image, used)
        if not 0 < unrest < most_unrest:
            break
        best, most_unrest = (shifts_px, image), unrest
    return best


def _unrest(frames: Frames, shifts_px: np.ndarray, image: np.ndarray, used: np.ndarray) -> float:
    """Return how far frames depart from the moved image, apart from shot noise and overall brightness."""
    field, start = frames.layout, int(used.argmax())
    span = slice(start, min(start + max(UNREST_VALUES // field.n_pixels, 2), frames.n_frames))
    values, samples = by_superpixel(frames.read(span.start, span.stop), field)
    model = resting_template(image.sum(axis=0), np.full(2, SWAY_MARGIN_PX), 0).model(field, shifts_px[span])
    expected, light = (field.member_means @ modelled(model, field).T).T, values.sum(axis=1)
    usual = np.maximum(light.mean(axis=0), 0)
    weights = samples * used[span, None] / (usual + 0.2 * usual.mean() + 1e-9)
    brightness = np.sum(weights * light * expected, axis=1) / np.sum(weights * expected**2, axis=1).clip(
        1e-20
    )
    left = (light - brightness[:, None] * expected) * np.sqrt(weights)
    return float(np.sum(left[1:] * left[:-1]))


def _measure_detector(
    raw: Frames,
    frames: Frames,
    image: np.ndarray,
    shifts_px: np.ndarray,
    origin_px: np.ndarray,
    used: np.ndarray,
) -> tuple[Detector, float]:
    """Return the detector, and the share of saturated samples. `frames` are the `raw` ones, `in_usual_focus`.

    Neighbouring pixels share their noise here, so a superpixel's neighbours in time stand in for them.
    """
    field = frames.layout
    length = max(SHORTEST_RUN, MOST_SAMPLES // (SAMPLE_RUNS * field.member_means.shape[0]))
    runs = [run for run in spans(frames.n_frames, length) if used[run].any()]
    runs = runs[:: -(-len(runs) // SAMPLE_RUNS)]
    chosen = np.r_[tuple(runs)]
    measured, samples = _read_runs(raw, runs)
    values, _ = _read_runs(frames, runs)
    samples *= used[chosen, None]
    in_time = Layout(np.ones(samples.shape, bool))
    estimates = []
    for channel, resting in enumerate(image):
        model = resting_template(resting, origin_px, 0).model(field, shifts_px[chosen])
        left = values[:, channel] - (field.member_means @ modelled(model, field).T).T
        residual = Block(left.reshape(1, -1), samples.reshape(1, -1))
        estimate = estimate_detector(residual, (measured[:, channel] - left).reshape(1, -1), in_time)
        estimates.append(_with_known_zero(estimate, measured[:, channel][samples > 0]))
    return Detector(*np.transpose(estimates)), artefacts.saturated_share(Block(measured, samples))


def _read_runs(frames: Frames, runs: list[slice]) -> Block:
    blocks = [by_superpixel(frames.read(run.start, run.stop), frames.layout) for run in runs]
    return Block(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def _with_known_zero(estimate: tuple[float, ...], values: np.ndarray) -> tuple[float, ...]:
    """ROIs may hold no dark tissue, but samples that are often zero, and never less, fix the offset."""
    offset, gain, read_variance, _ = estimate
    if values.min() < 0 or np.mean(values == 0) < LEAST_ZERO_SHARE:
        return estimate
    return 0.0, gain, max(0.0, read_variance - gain * offset), 0.0
