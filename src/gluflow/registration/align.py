"""The offsets between trials, and their common canvas."""

from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np
from scipy import fft, ndimage

from gluflow.errors import TrialError
from gluflow.registration.between_trials import (
    LEAST_OVERLAP,
    Bend,
    Picture,
    bend_degrees,
    displacement_image,
    fit_bend,
    is_worth_it,
    resample,
    rotation,
    turned,
)
from gluflow.registration.canvas import move_image, slide_image
from gluflow.registration.filters import blur
from gluflow.registration.motion import Alignment, Detector, Excluded, Failure, Registration
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.template import fill_unseen

ANCHOR_CANDIDATES = 5
BACKGROUND_PX = 25
FAR_PX = 8.0  # beyond the reach of a fit that starts at another shift
SAME_CORRELATION = 0.997  # above which no bend could matter
TURNED_CORRELATION, ANGLES_DEG = 0.8, np.arange(-12, 12.1, 1.5)  # below which these turns are tried


def align_trials(
    trial_ids: list[str], load: Callable[[str], Registration | Failure], settings: RegistrationSettings
) -> Alignment:
    """Place every trial against the most typical one.

    Parameters
    ----------
    trial_ids : list of str
        The trials of one imaging path.
    load : callable
        Returns a trial's registration by its id. Trials are loaded one at a time, to bound memory.
    settings : RegistrationSettings
        The channel, whether trials may be bent, and how well they must match.

    Returns
    -------
    Alignment
        Each trial's offset and bend, or why it is left out, with the common canvas and its mean image.

    Raises
    ------
    TrialError
        If no trial has been registered.
    """
    anchor, field_shape = _choose_anchor(trial_ids, load, settings.channel)
    n_trials = len(trial_ids)
    offsets_px = np.full((n_trials, 2), np.nan)
    corners_px = np.full((n_trials, 2), np.nan)
    correlations = np.full(n_trials, np.nan)
    bends = np.zeros((n_trials, len(bend_degrees(field_shape)), 2))
    sizes_px = np.zeros(n_trials)
    failures = [""] * n_trials
    extents = []
    for index, trial_id in enumerate(trial_ids):
        trial = load(trial_id)
        if isinstance(trial, Failure):
            failures[index] = trial.reason
            continue
        picture = _picture(trial, settings.channel)
        offset_px, correlations[index] = _match(picture, anchor)
        if bend := _bend(picture, anchor, field_shape, correlations[index], settings):
            offset_px = np.round(bend.coefficients[0], 4)
            correlations[index] = bend.correlation
            bends[index, 1:] = bend.coefficients[1:]
            sizes_px[index] = bend.size_px
        if settings.max_shift_px == 0:
            offset_px = np.zeros(2)
        elif correlations[index] < settings.min_trial_correlation:
            failures[index] = (
                f"it shows another field than the other trials: its mean image correlates "
                f"{correlations[index]:.2f} with theirs, below registration.min_trial_correlation"
            )
            continue
        offsets_px[index] = offset_px
        corners_px[index] = -trial.origin_px - offset_px
        extents += [-trial.origin_px - offset_px, trial.coverage.shape - trial.origin_px - offset_px]

    origin_px = np.ceil(-np.min(extents, axis=0) - 1e-3).astype(np.int64)
    shape = tuple(origin_px + np.ceil(np.max(extents, axis=0) - 1e-3).astype(np.int64))
    blank = np.zeros(shape, np.float32)
    unknown = Detector(*np.zeros((4, 0)))
    placed = Alignment(
        trial_ids, failures, offsets_px, correlations, origin_px, blank, blank, unknown,
        bends, np.array(field_shape), sizes_px, origin_px + corners_px,
    )  # fmt: skip
    return _average(placed, load)


def displacement_of(alignment: Alignment, index: int) -> np.ndarray | None:
    """Return the (2, y, x) steps from each pixel of the common canvas to its tissue in a placed trial.

    A trial is placed by its offset alone. The result is None if that is all it needs.
    """
    if not alignment.bends.size or not alignment.bends[index].any():
        return None
    field_shape = tuple(alignment.field_shape)
    shape = alignment.coverage.shape
    return displacement_image(alignment.bends[index], field_shape, alignment.origin_px, shape)


def map_to_trial(alignment: Alignment, index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where the common canvas lies in a trial's own registered movie; NaN for a failed trial.

    Returns
    -------
    affine : (2, 3) ndarray
        Takes [y, x, 1] of the common canvas to [y, x] of the trial's, as nearly as an affine map can.
    displacement_px : (2, y, x) ndarray
        The exact step from each pixel of the common canvas to the trial's.
    """
    bend_px = displacement_of(alignment, index)
    seen = alignment.coverage > 0
    by_px = np.zeros((2, *seen.shape), np.float32) if bend_px is None else bend_px
    affine = np.column_stack([np.eye(2), -alignment.corners_px[index]])
    if bend_px is not None:
        affine += np.linalg.lstsq(
            np.column_stack([np.argwhere(seen), np.ones(seen.sum())]), bend_px[:, seen].T
        )[0].T
    failed = np.nan if alignment.failures[index] else 0
    return affine + failed, by_px - alignment.corners_px[index, :, None, None].astype(np.float32)


def straightened(
    images: np.ndarray, coverage: np.ndarray, by_px: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a placed trial's (channels, y, x) images and its coverage, without its bend."""
    if by_px is None:
        return images, coverage
    coverage = resample(coverage, by_px, order=0)
    images = np.stack([resample(fill_unseen(image), by_px, order=3) for image in images])
    return np.where(coverage > 0, images, np.float32(np.nan)), coverage


def place_trial(
    trial: Registration, offset_px: np.ndarray, origin_px: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a trial's mean image and coverage on a common canvas."""
    by_px = origin_px - trial.origin_px - offset_px
    coverage = move_image(trial.coverage, np.rint(by_px).astype(int), shape, 0)
    images = np.stack([slide_image(fill_unseen(image), by_px, shape) for image in trial.mean_image])
    return np.where(coverage > 0, images, np.float32(np.nan)), coverage


def _average(placed: Alignment, load: Callable[[str], Registration | Failure]) -> Alignment:
    """Fill in the mean image, the coverage and the detector of all the usable trials."""
    shape = placed.coverage.shape
    total = np.zeros(shape)
    samples = np.zeros(shape)
    views = np.zeros(shape)
    n_frames = 0
    detectors = []
    for index, trial_id in enumerate(placed.trial_ids):
        if not placed.failures[index] and isinstance(trial := load(trial_id), Registration):
            images, coverage = place_trial(trial, placed.offsets_px[index], placed.origin_px, shape)
            images, coverage = straightened(images, coverage, displacement_of(placed, index))
            count = int(np.sum(trial.excluded & ~np.uint8(Excluded.MOTION) == 0))
            total = total + np.nan_to_num(images) * coverage * count
            samples = samples + coverage * count
            if trial.in_view.size:
                views += count * move_image(
                    trial.in_view, np.rint(placed.corners_px[index]).astype(int), shape, 0
                )
            n_frames += count
            detectors.append(astuple(trial.detector))
    return replace(
        placed,
        mean_image=(total / np.where(samples > 0, samples, np.nan)).astype(np.float32),
        coverage=(samples / n_frames).astype(np.float32),
        in_view=(views / n_frames).astype(np.float32) if views.any() else placed.in_view,
        detector=Detector(*(np.median(part, axis=0) for part in zip(*detectors, strict=True))),
    )


def _choose_anchor(
    trial_ids: list[str], load: Callable[[str], Registration | Failure], channel: int | None
) -> tuple[Picture, tuple[int, ...]]:
    """Return the picture that is most like the others, and the size of its field."""
    pictures, shapes = [], []
    for group in np.array_split(trial_ids, min(len(trial_ids), ANCHOR_CANDIDATES)):
        trial = next((found for found in map(load, group) if isinstance(found, Registration)), None)
        if trial:
            pictures.append(_picture(trial, channel))
            shapes.append(trial.raw_mean_image.shape[1:])
    if not pictures:
        raise TrialError("no trial could be registered")
    likeness = np.zeros((len(pictures), len(pictures)))
    for i, j in zip(*np.triu_indices(len(pictures), 1), strict=True):
        likeness[i, j] = likeness[j, i] = _search(pictures[i], pictures[j])[1]
    best = int(likeness.sum(axis=1).argmax())
    return pictures[best], shapes[best]


def _bend(
    moving: Picture,
    fixed: Picture,
    field_shape: tuple[int, ...],
    correlation: float,
    settings: RegistrationSettings,
) -> Bend | None:
    """Return how a trial is turned and deformed against the anchor, or None if a shift will do."""
    if settings.nonrigid is False or settings.max_shift_px == 0:
        return None
    if correlation > (1 - 1e-6 if settings.nonrigid else SAME_CORRELATION):
        return None
    angles_deg = ANGLES_DEG if correlation < TURNED_CORRELATION else np.zeros(1)
    corners_px, likeness = zip(*(_search(turned(moving, angle), fixed) for angle in angles_deg), strict=True)
    best = int(np.argmax(likeness))
    middle_px = (np.array(moving.known.shape) - 1) / 2
    matrix = rotation(angles_deg[best])
    shift_px = matrix @ (fixed.origin_px - corners_px[best] - middle_px) + middle_px - moving.origin_px
    starts = [(matrix, shift_px)]
    if np.hypot(*shift_px) > FAR_PX:  # a stretched row of spines may match best a few spines further on
        starts.append((np.eye(2), np.zeros(2)))
    bends = [fit_bend(moving, fixed, field_shape, *start) for start in starts]
    bend = max(bends, key=lambda each: each.correlation)
    wanted = bend.correlation > correlation if settings.nonrigid else is_worth_it(bend, correlation)
    # Given enough freedom, unrelated fields can be made to match a little.
    return bend if wanted and bend.correlation >= settings.min_trial_correlation else None


def _picture(trial: Registration, channel: int | None) -> Picture:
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
    return Picture((root - background).astype(np.float32), known, trial.origin_px)


def _search(moving: Picture, fixed: Picture) -> tuple[np.ndarray, float]:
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


def _match(moving: Picture, fixed: Picture) -> tuple[np.ndarray, float]:
    """Return the offset to add to the moving trial's shifts, and the pictures' correlation."""
    whole_px, _ = _search(moving, fixed)
    both = fixed.known & move_image(moving.known, whole_px, fixed.known.shape, False)
    target = fixed.detail[both]
    design = np.column_stack(
        [target, np.ones(len(target)), *(slope[both] for slope in np.gradient(fixed.detail))]
    )
    by_px = whole_px.astype(float)
    fitter = np.linalg.pinv(design.T @ design) @ design.T
    for _ in range(5):
        moved = np.nan_to_num(slide_image(moving.detail, by_px, fixed.known.shape)[both])
        scale, _, *step = fitter @ moved
        by_px = np.clip(by_px + np.array(step) / max(scale, 1e-3), whole_px - 1, whole_px + 1)
    spread = np.linalg.norm(moved - moved.mean()) * np.linalg.norm(target - target.mean())
    correlation = float((moved - moved.mean()) @ target / max(spread, 1e-20))
    return np.round(fixed.origin_px - moving.origin_px - by_px, 4), correlation
