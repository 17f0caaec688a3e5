"""Fluctuations that much of the tissue shares but that are no release, such as movement in depth."""

import numpy as np
from scipy import linalg

from gluflow.registration.smooth import smooth_adaptively

MOST_COURSES = 5
LEAST_TILES = 12  # over which a pattern must spread; a synapse reaches into fewer
# The limits below are empirical; the `evoked`, `trains`, `blocks` and `motion` benchmarks guard them.
RELEASING_SD = 3.5  # of the skew of a tile's steps
MIRRORED_CORRELATION = -0.45  # between a pattern's brightening and its dimming side
LEAST_MINOR_SHARE = 0.2  # of a pattern's energy that must lie on its weaker side
LEAST_TAUGHT_SHARE = 0.05  # of a pattern's energy that must lie where it was learnt
GENTLE_DFF = 0.15
BURST_SKEW, BURST_STEP_SKEW = 0.6, 0.2


def shared_patterns(beside: np.ndarray, whole: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Find the patterns that many tiles share, and leave out any that release could have made.

    Parameters
    ----------
    beside : (bins, tiles) ndarray
        The tiles' light without slow drift and without the known sources, in units of its noise.
    whole : (bins, tiles) ndarray
        The same with the sources left in.
    light : (tiles,) ndarray
        The resting light, in the same units.

    Returns
    -------
    (tiles, patterns) ndarray
        Weights that read each pattern's time course from `beside`.
    """
    if min(beside.shape) < 4 * MOST_COURSES:
        return np.zeros((beside.shape[1], 0), np.float32)
    sd = np.sqrt(np.mean(beside**2, axis=0))
    releasing = skew(np.diff(beside, axis=0)) > RELEASING_SD * np.sqrt(6 / len(beside))
    always_seen = np.mean(np.abs(beside), axis=0) > 0.5 * sd  # tiles at the rim are mostly zero
    scale = np.where(always_seen & ~releasing, 1 / np.maximum(sd, 1e-20), 0).astype(np.float32)
    teachers = beside * scale
    variances, patterns = _leading_components(teachers)
    noise_edge = (1 + np.sqrt(teachers.shape[1] / len(teachers))) ** 2  # Marchenko and Pastur
    clear = variances > 1.25 * max(noise_edge, variances[-1])
    patterns = patterns[:, clear & (1 / np.sum(patterns**4, axis=0) > LEAST_TILES)]
    harmless = [_is_no_release(pattern, teachers, beside, whole, light) for pattern in patterns.T]
    return (patterns[:, harmless] * scale[:, None]).astype(np.float32)


def as_regressors(tiles: np.ndarray, patterns: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the patterns' smoothed courses, and products of the first two: focus is lost both ways."""
    even, odd = (
        tiles[:, half::2] @ patterns[half::2] / np.maximum(exposure, 0.2)[:, None] for half in (0, 1)
    )
    courses = (even + odd).astype(float)
    for course, disagreement in zip(courses.T, (even - odd).T, strict=True):
        course[:] = smooth_adaptively(course, exposure, float(np.var(np.diff(disagreement)) / 2))[0]
    courses /= np.maximum(courses.std(axis=0), 1e-20)
    # Bounded, or the few most extreme bins would each get a regressor of their own.
    leading = 4 * np.tanh(courses[:, :2] / 4)
    return np.column_stack([courses, leading[:, :1] * leading, leading[:, 1:] ** 2])


def comes_in_bursts(course: np.ndarray) -> bool:
    """Whether a course without its mean lies mostly low, or rises faster than it falls, as release does."""
    return len(course) < 3 or bool(skew(course) > BURST_SKEW or skew(np.diff(course)) > BURST_STEP_SKEW)


def skew(values: np.ndarray) -> np.ndarray:
    """Return the skewness along the first axis of values whose mean is zero."""
    squares = values * values
    return np.mean(squares * values, axis=0) / np.maximum(squares.mean(axis=0) ** 1.5, 1e-20)


def _is_no_release(
    pattern: np.ndarray, teachers: np.ndarray, beside: np.ndarray, whole: np.ndarray, light: np.ndarray
) -> bool:
    """Whether a pattern moves light from some tiles to others, or else is too gentle to be release."""
    course = teachers @ pattern
    course /= np.linalg.norm(course)
    loadings, taught = course @ whole, (course @ beside)[teachers.any(axis=0)]
    if np.sum(taught**2) < LEAST_TAUGHT_SHARE * np.sum(loadings**2):
        return False  # it is the faint edge of a source, whose own light it would explain away
    rising, falling = _energy(loadings), _energy(-loadings)
    square = course**2 - np.mean(course**2)
    if _energy(square / np.linalg.norm(square) @ whole) > rising + falling:
        return False  # it is the difference between sources, and its square their synchronous release
    added, minor_share = (
        course * np.sign(rising - falling),
        min(rising, falling) / max(rising + falling, 1e-9),
    )
    sides = np.corrcoef(whole @ np.maximum(loadings, 1e-9), whole @ np.maximum(-loadings, 1e-9))[0, 1]
    if minor_share > LEAST_MINOR_SHARE:
        return bool(sides < MIRRORED_CORRELATION)
    if minor_share > LEAST_MINOR_SHARE / 2 and sides < 2 * MIRRORED_CORRELATION:
        return bool(skew(np.diff(added)) < 2 * BURST_STEP_SKEW)
    strongest = np.argsort(np.abs(loadings))[-LEAST_TILES:]
    dff = np.abs(loadings[strongest]).sum() / np.sqrt(len(course)) / max(light[strongest].sum(), 1e-20)
    return bool(dff < GENTLE_DFF and not comes_in_bursts(added))


def _energy(loadings: np.ndarray) -> float:
    """Return the summed squares of the positive loadings, less what unit noise gives."""
    return float(np.sum(np.maximum(loadings, 0) ** 2) - len(loadings) / 2)


def _leading_components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find them by subspace iteration from a fixed start (Halko, Martinsson and Tropp 2011)."""
    space = np.random.default_rng(0).standard_normal((values.shape[1], 2 * MOST_COURSES), np.float32)
    for _ in range(4):
        space = linalg.qr(values.T @ (values @ space), mode="economic", check_finite=False)[0]
    _, singular, rotation = np.linalg.svd(values @ space, full_matrices=False)
    return singular[: MOST_COURSES + 1] ** 2 / len(values), space @ rotation[: MOST_COURSES + 1].T
