"""Turns, zoom and deformation between trials: where each place of one mean image lies in another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.compiled import compiled
from gluflow.frames import consecutive_runs
from gluflow.lanes import LANES, line, repeat, where
from gluflow.registration.filters import blur
from gluflow.registration.warp import choose_degrees, terms_at

STAGES = ((3.0, 1), (1.5, 1), (1.5, 4), (0.0, 8))  # blur in pixels, and the highest degree that is fitted
MOST_STEPS, SETTLED_PX = 12, 0.01
MOST_POINTS = 20_000
MOST_STRETCH, LEAST_OVERLAP = 0.12, 0.4  # beyond these, any two dendrites can be made to match
BENDING_COST = 2e-3  # of a curved term, over the data's hold on a shift; it keeps empty corners straight
# A bend is used if it moves the tissue's edges by this much, RMS, and leaves only this share of the misfit.
LEAST_BEND_PX, MOST_MISFIT_LEFT = 0.15, 0.7


class Picture(NamedTuple):
    """A mean image without its slow background, where it is reliable."""

    detail: np.ndarray
    known: np.ndarray
    origin_px: np.ndarray


class Bend(NamedTuple):
    """Tissue at place p of one picture's field lies at `p + terms_at(p) @ coefficients` in another's."""

    coefficients: np.ndarray  # (terms, 2) pixels
    correlation: float
    size_px: float  # RMS at the tissue's edges, beyond one shift


def bend_degrees(field_shape: tuple[int, ...]) -> np.ndarray:
    """Return the terms of the bends of a field of this size; the first three are 1, x and y."""
    return choose_degrees(field_shape, scanned=False)


def turned(picture: Picture, angle_deg: float) -> Picture:
    """Return a picture in which tissue at offset r from the middle is that which lay at `rotation @ r`."""
    middle = (np.array(picture.known.shape) - 1) / 2
    matrix = rotation(angle_deg)
    detail, known = (
        ndimage.affine_transform(each.astype(np.float32), matrix, middle - matrix @ middle, order=1)
        for each in picture[:2]
    )
    return Picture(detail, known > 0.99, picture.origin_px)


def rotation(angle_deg: float) -> np.ndarray:
    """Return the matrix that turns (y, x) offsets."""
    cosine = np.cos(np.radians(angle_deg))
    sine = np.sin(np.radians(angle_deg))
    return np.array([[cosine, -sine], [sine, cosine]])


def fit_bend(
    moving: Picture, fixed: Picture, field_shape: tuple[int, ...], matrix: np.ndarray, shift_px: np.ndarray
) -> Bend:
    """Fit a smooth map from the fixed picture to the moving one, by Gauss-Newton steps from coarse to fine.

    The first guess takes a place p of the fixed picture's field to `matrix @ p + shift_px`.
    """
    degrees = bend_degrees(field_shape)
    edges = np.hypot(*np.gradient(blur(fixed.detail, 1.5)))[fixed.known]
    chosen = np.sort(np.argsort(-edges, kind="stable")[:MOST_POINTS])
    pixels = np.argwhere(fixed.known)[chosen]
    places_px = pixels - fixed.origin_px
    terms = terms_at(places_px, degrees, field_shape).astype(float)
    coefficients = np.zeros((len(degrees), 2))
    coefficients[:3] = np.linalg.lstsq(terms[:, :3], places_px @ matrix.T + shift_px - places_px)[0]
    for blur_px, highest in STAGES:
        target, image = (blur(each.detail, blur_px) if blur_px else each.detail for each in (fixed, moving))
        spline = ndimage.spline_filter(image, mode="nearest")
        slopes = np.array(np.gradient(target))[:, *pixels.T]
        free = degrees.sum(axis=1) <= highest
        for _ in range(MOST_STEPS):
            at_px = (places_px + moving.origin_px + terms @ coefficients).T
            seen = ndimage.map_coordinates(moving.known, at_px, order=0)
            values = ndimage.map_coordinates(spline, at_px[:, seen], prefilter=False, mode="nearest")
            if seen.sum() < 10 * len(degrees):
                return Bend(coefficients, 0.0, 0.0)
            curved = np.tile(degrees[free].sum(axis=1) > 1, 2)
            step = _step(
                values,
                target[*pixels[seen].T],
                slopes[:, seen],
                terms[seen][:, free],
                coefficients[free],
                curved,
            )
            coefficients[free] += step
            if np.abs(terms[:, free] @ step).mean() < SETTLED_PX:
                break
    moved_px = terms @ coefficients
    nudged = [terms_at(places_px + step, degrees, field_shape) @ coefficients for step in np.eye(2)]
    jacobians = np.eye(2) + np.stack(nudged, axis=2) - moved_px[..., None]
    stretches = np.linalg.svd(jacobians[:: 1 + len(jacobians) // 500], compute_uv=False)
    if np.quantile(np.abs(stretches - 1), 0.9) > MOST_STRETCH or seen.mean() < LEAST_OVERLAP:
        return Bend(coefficients, 0.0, 0.0)
    beyond_px = moved_px - np.average(moved_px, axis=0, weights=np.sum(slopes**2, axis=0) + 1e-20)
    size_px = np.sqrt(2 * np.sum(np.sum(beyond_px * slopes.T, axis=1) ** 2) / max(np.sum(slopes**2), 1e-20))
    return Bend(coefficients, _correlation(moving, fixed, field_shape, coefficients), float(size_px))


def is_worth_it(bend: Bend, rigid_correlation: float) -> bool:
    """Whether a bend is large enough, and fits so much better than a shift that it is no change of focus."""
    return bend.size_px > LEAST_BEND_PX and 1 - bend.correlation < MOST_MISFIT_LEFT * (1 - rigid_correlation)


def displacement_image(
    coefficients: np.ndarray, field_shape: tuple[int, ...], origin_px: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Return a bend's (2, y, x) displacements on a canvas."""
    places_px = np.moveaxis(np.indices(shape), 0, 2) - origin_px
    degrees = bend_degrees(field_shape)
    rows = [terms_at(row, degrees, field_shape) @ coefficients for row in np.array_split(places_px, 16)]
    return np.moveaxis(np.concatenate(rows), 2, 0).astype(np.float32)


def resample(image: np.ndarray, displacement_px: np.ndarray, order: int, fill: float = 0.0) -> np.ndarray:
    """Return the image whose pixel p is this one's at `p + displacement_px[p]`."""
    places_px = np.indices(image.shape) + displacement_px
    return ndimage.map_coordinates(image, places_px, order=order, cval=fill)


def resampler(displacement_px: np.ndarray, shape: tuple[int, ...]) -> Callable[[np.ndarray], np.ndarray]:
    """Return a bilinear `resample` for many (..., y, x) frames of `shape`, NaN where they saw nothing."""
    places_px = (np.indices(displacement_px.shape[1:]) + displacement_px).reshape(2, -1)
    last_px = np.array(shape)[:, None] - 1
    corners_px = np.clip(np.floor(places_px), 0, last_px - 1).astype(int)
    down, right = places_px - corners_px
    weights = np.array([(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right], "f4")
    weights[:, np.any((places_px < 0) | (places_px > last_px), axis=0)] = 0
    runs = consecutive_runs(corners_px[0] * shape[1] + corners_px[1])

    def resample_frames(frames: np.ndarray) -> np.ndarray:
        images = np.ascontiguousarray(frames, np.float32).reshape(-1, shape[0] * shape[1])
        moved = np.empty((len(images), weights.shape[1]), np.float32)
        _interpolate(images, shape[1], runs, weights, moved)
        return moved.reshape(*frames.shape[:-2], *displacement_px.shape[1:])

    return resample_frames


@compiled(error_model="numpy")
def _interpolate(
    images: np.ndarray, width: int, runs: np.ndarray, weights: np.ndarray, moved: np.ndarray
) -> None:
    """Fill `moved` with weighted sums of the four pixels from each of `runs` on; NaN without a weight."""
    for t in range(len(images)):
        first = 0
        for run in range(len(runs)):
            for start in range(0, runs[run, 1], LANES):
                here = (start, runs[run, 1])
                total = n_weighted = repeat(0)
                for corner, step in enumerate((0, 1, width, width + 1)):
                    weight = line(weights, corner, first)[here]
                    # A NaN may not spread to pixels that take nothing from it.
                    total += where(weight > 0, weight * line(images, t, runs[run, 0] + step)[here], 0)
                    n_weighted += weight > 0
                line(moved, t, first)[here] = where(n_weighted, total, np.nan)
            first += runs[run, 1]


def inverted(displacement_px: np.ndarray) -> np.ndarray:
    """Return the displacement that undoes a smooth one."""
    back_px = -displacement_px
    for _ in range(3):
        places_px = np.indices(back_px.shape[1:]) + back_px
        back_px = -np.array(
            [ndimage.map_coordinates(each, places_px, order=1, mode="nearest") for each in displacement_px]
        )
    return back_px


def _step(
    values: np.ndarray,
    target: np.ndarray,
    slopes: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    curved: np.ndarray,
) -> np.ndarray:
    """Return a (terms, 2) step. A spine that has changed its brightness counts for less (Cauchy weights)."""
    values = values - values.mean()
    target = target - target.mean()
    misfit = target - values * np.linalg.norm(target) / max(np.linalg.norm(values), 1e-20)
    weights = 1 / (1 + misfit**2 / max(6 * np.mean(misfit**2), 1e-30))
    design = np.hstack([terms * slopes[0, :, None], terms * slopes[1, :, None]])
    normal = design.T @ (weights[:, None] * design)
    hold = np.sum(weights * slopes**2) / 2
    ridge = hold * (BENDING_COST * curved + 1e-5) + 1e-30
    pull = design.T @ (weights * misfit) - ridge * curved * coefficients.T.ravel()
    return np.linalg.solve(normal + np.diag(ridge), pull).reshape(2, -1).T


def _correlation(
    moving: Picture, fixed: Picture, field_shape: tuple[int, ...], coefficients: np.ndarray
) -> float:
    by_px = displacement_image(coefficients, field_shape, fixed.origin_px, fixed.known.shape)
    places_px = np.indices(fixed.known.shape) + by_px + (moving.origin_px - fixed.origin_px)[:, None, None]
    both = fixed.known & ndimage.map_coordinates(moving.known, places_px, order=0)
    values = ndimage.map_coordinates(moving.detail, places_px[:, both], mode="nearest")
    return float(np.nan_to_num(np.corrcoef(values, fixed.detail[both])[0, 1]))
