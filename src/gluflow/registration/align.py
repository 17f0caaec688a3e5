"""The offsets between trials, and their common canvas."""

from collections.abc import Callable
from dataclasses import astuple
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from gluflow.errors import TrialError
from gluflow.registration.canvas import move_image, slide_image
from gluflow.registration.filters import blur
from gluflow.registration.template import fill_unseen
from gluflow.settings.registration import RegistrationSettings
from gluflow.values.motion import Alignment, Detector, Excluded, Failure, Registration

ANCHOR_CANDIDATES = 5
LEAST_OVERLAP = 0.4
BACKGROUND_PX = 25


class _Picture(NamedTuple):
    """A mean image without its slow background, where it is reliable."""

    detail: np.ndarray
    known: np.ndarray
    origin_px: np.ndarray


def align_trials(
    trial_ids: list[str], load: Callable[[str], Registration | Failure], settings: RegistrationSettings
) -> Alignment:
    """Place every trial against the most typical one. Trials are loaded one at a time, to bound memory."""
    anchor = _choose_anchor(trial_ids, load, settings.channel)
    offsets_px, correlations = np.full((len(trial_ids), 2), np.nan), np.full(len(trial_ids), np.nan)
    failures, extents = [""] * len(trial_ids), []
    for index, trial_id in enumerate(trial_ids):
        trial = load(trial_id)
        if isinstance(trial, Failure):
            failures[index] = trial.reason
            continue
        offset_px, correlations[index] = _match(_picture(trial, settings.channel), anchor)
        if settings.max_shift_px == 0:
            offset_px = np.zeros(2)
        elif correlations[index] < settings.min_trial_correlation:
            failures[index] = (
                f"it shows another field than the other trials: its mean image correlates "
                f"{correlations[index]:.2f} with theirs, below registration.min_trial_correlation"
            )
            continue
        offsets_px[index] = offset_px
        extents += [-trial.origin_px - offset_px, trial.coverage.shape - trial.origin_px - offset_px]
    origin_px = np.ceil(-np.min(extents, axis=0) - 1e-3).astype(np.int64)
    shape = tuple(origin_px + np.ceil(np.max(extents, axis=0) - 1e-3).astype(np.int64))
    usable = [
        (trial_id, offsets_px[index]) for index, trial_id in enumerate(trial_ids) if not failures[index]
    ]
    return Alignment(
        trial_ids, failures, offsets_px, correlations, origin_px, *_average(usable, load, origin_px, shape)
    )


def place_trial(
    trial: Registration, offset_px: np.ndarray, origin_px: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a trial's mean image and coverage on a common canvas."""
    by_px = origin_px - trial.origin_px - offset_px
    coverage = move_image(trial.coverage, np.rint(by_px).astype(int), shape, 0)
    images = np.stack([slide_image(fill_unseen(image), by_px, shape) for image in trial.mean_image])
    return np.where(coverage > 0, images, np.float32(np.nan)), coverage


def _average(
    usable: list[tuple[str, np.ndarray]],
    load: Callable[[str], Registration | Failure],
    origin_px: np.ndarray,
    shape: tuple[int, ...],
) -> tuple[np.ndarray, np.ndarray, Detector]:
    total, samples, n_frames, detectors = np.zeros(shape), np.zeros(shape), 0, []
    for trial_id, offset_px in usable:
        trial = load(trial_id)
        if isinstance(trial, Registration):
            images, coverage = place_trial(trial, offset_px, origin_px, shape)
            count = int(np.sum(trial.excluded & ~np.uint8(Excluded.MOTION) == 0))
            total, samples = total + np.nan_to_num(images) * coverage * count, samples + coverage * count
            n_frames += count
            detectors.append(astuple(trial.detector))
    mean_image = (total / np.where(samples > 0, samples, np.nan)).astype(np.float32)
    return (
        mean_image,
        (samples / n_frames).astype(np.float32),
        Detector(*(np.median(part, axis=0) for part in zip(*detectors, strict=True))),
    )


def _choose_anchor(
    trial_ids: list[str], load: Callable[[str], Registration | Failure], channel: int | None
) -> _Picture:
    pictures = []
    for group in np.array_split(trial_ids, min(len(trial_ids), ANCHOR_CANDIDATES)):
        trial = next((found for found in map(load, group) if isinstance(found, Registration)), None)
        pictures += [_picture(trial, channel)] if trial else []
    if not pictures:
        raise TrialError("no trial could be registered")
    likeness = np.zeros((len(pictures), len(pictures)))
    for i, j in zip(*np.triu_indices(len(pictures), 1), strict=True):
        likeness[i, j] = likeness[j, i] = _search(pictures[i], pictures[j])[1]
    return pictures[int(likeness.sum(axis=1).argmax())]


def _picture(trial: Registration, channel: int | None) -> _Picture:
    chosen = slice(None) if channel is None else slice(channel - 1, channel)
    light = (trial.mean_image - trial.detector.offset[:, None, None])[chosen].sum(axis=0)
    known = trial.coverage > 0.2 * np.percentile(trial.coverage[trial.coverage > 0], 90)
    # The square root evens out shot noise, and lets no single bright spine decide.
    level = np.nanmean(light[known])
    root = np.sqrt(np.maximum(blur(fill_unseen(np.where(known, light, np.nan)), 0.8) + 0.2 * level, 0))
    inner = ndimage.minimum_filter(known, 3)
    known = inner if inner.sum() > 0.3 * known.sum() else known
    background = ndimage.uniform_filter(root * known, BACKGROUND_PX) / (
        ndimage.uniform_filter(known.astype(np.float32), BACKGROUND_PX) + 1e-3
    )
    return _Picture((root - background).astype(np.float32), known, trial.origin_px)


def _search(moving: _Picture, fixed: _Picture) -> tuple[np.ndarray, float]:
    """Return where the first picture's corner lies on the second, to a pixel, and their correlation there."""
    sides = np.maximum(moving.known.shape, fixed.known.shape)
    size = [fft.next_fast_len(int(side + min(side, 128) * 0.7), real=True) for side in sides]
    a, b = (
        fft.rfft2(np.stack([p.known, p.known * p.detail, p.known * p.detail**2], dtype=np.float32), size)
        for p in (moving, fixed)
    )
    overlap, product, power_a, power_b = fft.irfft2(np.conj(a[[0, 1, 2, 0]]) * b[[0, 1, 0, 2]], size)
    scores = product / np.sqrt(np.maximum(power_a * power_b, 1e-20))
    scores[overlap < LEAST_OVERLAP * overlap.max()] = -1
    peak = np.array(np.unravel_index(scores.argmax(), size))
    return (peak + np.array(size) // 2) % size - np.array(size) // 2, float(scores.max())


def _match(moving: _Picture, fixed: _Picture) -> tuple[np.ndarray, float]:
    """Return the offset to add to the moving trial's shifts, and the pictures' correlation."""
    whole_px, _ = _search(moving, fixed)
    both = fixed.known & move_image(moving.known, whole_px, fixed.known.shape, False)
    target = fixed.detail[both]
    design = np.column_stack(
        [target, np.ones(len(target)), *(slope[both] for slope in np.gradient(fixed.detail))]
    )
    by_px, fitter = whole_px.astype(float), np.linalg.pinv(design.T @ design) @ design.T
    for _ in range(5):
        moved = np.nan_to_num(slide_image(moving.detail, by_px, fixed.known.shape)[both])
        scale, _, *step = fitter @ moved
        by_px = np.clip(by_px + np.array(step) / max(scale, 1e-3), whole_px - 1, whole_px + 1)
    spread = np.linalg.norm(moved - moved.mean()) * np.linalg.norm(target - target.mean())
    correlation = float((moved - moved.mean()) @ target / max(spread, 1e-20))
    return np.round(fixed.origin_px - moving.origin_px - by_px, 4), correlation
