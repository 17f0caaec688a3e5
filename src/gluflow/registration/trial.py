"""The first pass over a trial, which finds every frame's shift."""

import dataclasses
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gluflow.errors import TrialError
from gluflow.frames import Frames
from gluflow.parallel import ordered_map, spans
from gluflow.registration import artefacts, quality
from gluflow.registration.artefacts import find_margins, find_stuck
from gluflow.registration.bootstrap import Reference, build_reference
from gluflow.registration.canvas import Canvas, fit_canvas
from gluflow.registration.kernels import frame_levels
from gluflow.registration.motion import Excluded, MotionField, Pickup
from gluflow.registration.motion_field import follow_field
from gluflow.registration.pickup import clear_block, measure_pickup
from gluflow.registration.refine import Measurement, settle, settle_online
from gluflow.registration.sample import draw_sample, ordinary_frames
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.track import Tracker
from gluflow.registration.warp import Pieces

SMALLEST_FIELD_PX = 5


@dataclass(frozen=True)
class Tracked:
    """A trial whose shifts are known, and with them its canvas."""

    frames: Frames  # corrected for the three faults below
    pickup: Pickup
    hot_pixels: np.ndarray
    bidirectional_px: float
    saturated_share: float
    raw_mean_image: np.ndarray
    reference: Reference
    shifts_px: np.ndarray
    precision_px: float
    brightness: np.ndarray
    excluded: np.ndarray
    canvas: Canvas
    motion_field: MotionField = dataclasses.field(default_factory=MotionField)


class _Path(NamedTuple):
    shifts_px: np.ndarray
    precision_px: float
    brightness: np.ndarray
    excluded: np.ndarray


def track_trial(
    frames: Frames, settings: RegistrationSettings, allowed: np.ndarray, threads: int = 1
) -> Tracked:
    """Find the microscope's faults, a template, and every frame's motion against it.

    Parameters
    ----------
    frames : Frames
        One trial. A sample is read several times, and all of it once, or twice if it has a motion field.
    settings : RegistrationSettings
        The channel, the largest shift, and which corrections are allowed.
    allowed : (frames,) ndarray of bool
        The frames that the user has not excluded.
    threads : int
        How many to use. The result does not depend on it.

    Returns
    -------
    Tracked
        Its shifts are (y, x) displacements of the tissue, not corrections.

    Raises
    ------
    TrialError
        If the trial cannot be registered, with the reason.
    """
    quality.require_frames(allowed)
    if min(frames.layout.mask.shape) < SMALLEST_FIELD_PX:
        raise TrialError(f"its frames are under {SMALLEST_FIELD_PX} pixels across")
    field = frames.layout
    channel = settings.channel - 1 if settings.channel else None

    sample = draw_sample(frames, allowed)
    stuck = find_stuck(sample, field)
    sample = artefacts.drop_pixels(sample, field, stuck)
    pickup = measure_pickup(sample, field) if settings.remove_pickup else Pickup()
    cleared = clear_block(sample, pickup)
    ordinary = ordinary_frames(cleared, channel)
    saturated = artefacts.saturated_share(sample.take(ordinary))  # clearing would blur the ceiling
    sample = cleared.take(ordinary)
    del cleared

    raw_mean_image = field.image(sample.mean())
    hot_pixels = np.vstack([stuck, artefacts.find_hot_pixels(sample, field)])
    if settings.max_shift_px != 0:
        light = raw_mean_image.sum(axis=0)
        hot_pixels = np.unique(
            np.vstack([hot_pixels, artefacts.find_blanked(light), find_margins(light, field)]), axis=0
        )
    sample = artefacts.drop_pixels(sample, field, hot_pixels)

    offset_px = settings.bidirectional_px
    if offset_px is None or not field.mask.all():
        offset_px = artefacts.estimate_bidirectional(sample.channel(channel), field)
    sample = artefacts.align_lines(sample, field, offset_px)
    frames = artefacts.correct_frames(frames, pickup, hot_pixels, offset_px)
    reference = build_reference(sample, field, frames.rate_hz, channel, settings.max_shift_px)
    del sample

    if reference.tracker:
        path = _follow(frames, reference.tracker, settings, allowed, threads)
    else:
        path = _stay(frames, reference, channel, allowed)
    shifts_px, precision_px, brightness, excluded = path
    canvas = Canvas.of(field, shifts_px, *fit_canvas(field.mask.shape, shifts_px))
    tracked = Tracked(
        frames, pickup, hot_pixels, offset_px, saturated, raw_mean_image, reference,
        shifts_px, precision_px, brightness, excluded, canvas,
    )  # fmt: skip
    return tracked if settings.nonrigid is False else _with_field(tracked, settings, threads)


def _with_field(tracked: Tracked, settings: RegistrationSettings, threads: int) -> Tracked:
    """Add any motion within frames. Only a raster scan's lines are known to follow one another in time."""
    frames, reference = tracked.frames, tracked.reference
    if not reference.tracker or frames.read_online_px or not frames.layout.mask.all():
        return tracked
    channel = settings.channel - 1 if settings.channel else None
    path = (tracked.shifts_px, tracked.brightness, tracked.excluded == 0)
    found = follow_field(
        frames, channel, reference.tracker.template, path, forced=bool(settings.nonrigid), threads=threads
    )
    if found is None:
        return tracked
    shifts_px, motion, lost, placement, sample = found
    tracked = replace(tracked, excluded=tracked.excluded | (lost * Excluded.LOST).astype(np.uint8))
    images = np.stack([placement.sharp_mean(sample.channel(index))[0] for index in range(frames.n_channels)])
    reference = replace(reference, mean_image=images, detector=placement.detector(sample, images))
    reach_px = Pieces(frames.layout, motion.degrees).extremes(shifts_px, motion.modes, motion.courses)
    canvas = Canvas.whole(frames.layout, *fit_canvas(frames.layout.mask.shape, reach_px))
    return replace(tracked, reference=reference, shifts_px=shifts_px, canvas=canvas, motion_field=motion)


def _follow(
    frames: Frames, tracker: Tracker, settings: RegistrationSettings, allowed: np.ndarray, threads: int
) -> _Path:
    channel = settings.channel - 1 if settings.channel else None

    def track(span: slice) -> Measurement:
        return tracker.track(frames.read(span.start, span.stop).channel(channel))

    chunks = spans(frames.n_frames, max(2 * frames.chunk_frames, 8 * tracker.bin_frames))
    found = Measurement.empty(frames.n_frames)
    for span, part in zip(chunks, ordered_map(track, chunks, threads), strict=True):
        found.put(np.arange(span.start, span.stop), part)
    excluded = quality.flag_frames(found, allowed, flashes=settings.exclude_flashes)
    good = (excluded == 0) & found.plausible()
    quality.require_matched(excluded, good)
    online_px = frames.read_online_px() if frames.read_online_px else np.zeros(0)
    shifts_px, precision_px = (
        settle_online(found, good, online_px) if online_px.any() else settle(found, good)
    )
    quality.require_precise(precision_px)
    return _Path(shifts_px, precision_px, found.brightness, excluded)


def _stay(frames: Frames, reference: Reference, channel: int | None, allowed: np.ndarray) -> _Path:
    """Without structure to judge by, only shuttered frames are recognised."""
    chosen = slice(None) if channel is None else slice(channel, channel + 1)
    blocks = (frames.read(span.start, span.stop) for span in spans(frames.n_frames, frames.chunk_frames))
    levels = np.concatenate([frame_levels(*block.channel(channel)) for block in blocks])
    zero = reference.detector.offset[chosen].sum()
    usual = np.nanmean(reference.mean_image[chosen].sum(axis=0))
    brightness = (levels - zero) / (usual - zero) if usual > zero else np.ones(len(levels))
    excluded = (Excluded.USER * ~allowed + Excluded.BLANK * (brightness < quality.BLANK_SHARE)).astype(
        np.uint8
    )
    quality.require_matched(excluded, excluded == 0)
    return _Path(np.zeros((len(levels), 2)), 0.0, brightness, excluded)
