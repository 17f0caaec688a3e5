"""Changes of light that are not release: slow ones, and those that the whole field shares."""

import numpy as np
from scipy import fft, linalg

from gluflow.parallel import spans
from gluflow.registration.smooth import smooth_adaptively

TILE_PX = 6
BIN_S = 0.011
JUDGING_S = 0.035  # about the fastest that tissue moves along z
MOST_COURSES = 5
# A synapse reaches into at most four tiles, which bounds the variance and extent of what it alone causes.
LEAST_VARIANCE, LEAST_TILES = 6.0, 12


def bin_frames(rate_hz: float) -> int:
    """Return how many frames make a bin that is still short beside the fastest indicators' decay."""
    return int(np.ceil(BIN_S * rate_hz))


def hat_basis(n: int, spacing: float) -> np.ndarray:
    """Return (n, knots) piecewise linear functions that sum to one, with knots about `spacing` apart."""
    intervals = max(1, round(n / spacing))
    return np.maximum(0, 1 - np.abs(np.linspace(0, intervals, n)[:, None] - np.arange(intervals + 1)))


def weighted_fitter(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the (functions, n) matrix that turns weighted values into least-squares coefficients."""
    return np.linalg.solve(_steadied(basis.T @ (weights[:, None] * basis)), basis.T)


def fit_pixels(sums: np.ndarray, counts: np.ndarray, basis: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return (functions, pixels) coefficients for (bins, pixels) sums of `counts` samples.

    Most pixels are sampled in proportion to each bin's `exposure`, and share one solution.
    """
    typical = np.full(len(counts), 1 / max(exposure.sum(), 1e-9), np.float32) @ counts
    coefficients = weighted_fitter(basis, exposure).astype(np.float32) @ sums / np.maximum(typical, 1e-9)
    probed = np.flatnonzero(exposure > 0)[:: 1 + len(exposure) // 100]
    uneven = np.flatnonzero(
        (np.count_nonzero(counts[probed] == 0, axis=0) > 0.03 * len(probed)) & (typical > 0)
    )
    if len(uneven):
        grams = _grams(counts[:, uneven], basis.astype(np.float32))
        pulls = sums[:, uneven].T @ basis.astype(np.float32)
        coefficients[:, uneven] = np.linalg.solve(_steadied(grams), pulls[..., None])[..., 0].T
    return coefficients


def remove_fit(values: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (n, series) weighted sums less their weighted fit by the basis."""
    fit = basis.astype(np.float32) @ (weighted_fitter(basis, weights).astype(np.float32) @ values)
    return values - weights[:, None].astype(np.float32) * fit


def absorbed_covariance(basis: np.ndarray, weights: np.ndarray, n_lags: int) -> np.ndarray:
    """Return what a weighted fit by the basis takes from unit white noise's autocovariance, from lag 0."""
    if not len(basis):
        return np.zeros(n_lags)
    directions = linalg.orth(np.sqrt(weights)[:, None] * basis, 1e-4)
    length = fft.next_fast_len(len(basis) + n_lags, real=True)
    power = np.sum(np.abs(fft.rfft(directions, length, axis=0)) ** 2, axis=1)
    return fft.irfft(power, length)[:n_lags] / len(basis)


def shared_patterns(tiles: np.ndarray, bin_hz: float, least_tiles: int = LEAST_TILES) -> np.ndarray:
    """Return (tiles, patterns) weights that read out what many tiles share, such as axial motion.

    `tiles` is (bins, tiles), without slow drift. Each pattern is signed so that it mostly adds light.
    """
    step = max(1, round(JUDGING_S * bin_hz))
    pooled = tiles[: len(tiles) // step * step].reshape(-1, step, tiles.shape[1]).sum(axis=1)
    if min(pooled.shape) < 4 * MOST_COURSES:
        return np.zeros((tiles.shape[1], 0), np.float32)
    spread = np.sqrt(np.mean(pooled**2, axis=0))
    # Tiles that plainly release are left out, or their events would be copied into all the others.
    releasing = _skew(np.diff(pooled, axis=0)) > 3.5 * np.sqrt(6 / len(pooled))
    # So are those at the rim, which are seen only now and then.
    steady = np.mean(np.abs(pooled), axis=0) > 0.5 * spread
    scale = np.where(steady & ~releasing, 1 / np.maximum(spread, 1e-20), 0).astype(np.float32)
    variances, patterns = _leading_components(pooled * scale)
    noise_edge = (1 + np.sqrt(pooled.shape[1] / len(pooled))) ** 2  # Marchenko and Pastur
    participation = 1 / np.sum(patterns**4, axis=0)
    clear = variances > 1.25 * max(noise_edge, variances[-1])
    patterns = patterns[:, clear & ((variances > LEAST_VARIANCE) | (participation > least_tiles))]
    return (patterns * np.where(patterns.sum(axis=0) < 0, -1, 1) * scale[:, None]).astype(np.float32)


def looks_like_release(tiles: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """Mark the components that add light in bursts and take none away, as synchronous release does."""
    if not patterns.shape[1]:
        return np.zeros(0, bool)
    courses, loadings = tiles @ patterns, patterns * tiles.std(axis=0)[:, None]
    # A change of focus dims some tissue as it brightens other.
    one_sided = np.sum(np.minimum(loadings, 0) ** 2, axis=0) < 0.06 * np.sum(loadings**2, axis=0)
    return one_sided & (_skew(courses) > 1) & (_skew(np.diff(courses, axis=0)) > 0.3)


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


def _skew(values: np.ndarray) -> np.ndarray:
    squares = values * values
    return np.mean(squares * values, axis=0) / np.maximum(squares.mean(axis=0) ** 1.5, 1e-20)


def _grams(counts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return each pixel's weighted Gram matrix, summed over stretches so that the products stay small."""
    grams = np.zeros((counts.shape[1], basis.shape[1] ** 2))
    for span in spans(len(basis), 2048):
        products = basis[span, :, None] * basis[span, None]
        grams += counts[span].T @ products.reshape(len(products), -1)
    return grams.reshape(-1, basis.shape[1], basis.shape[1])


def _steadied(grams: np.ndarray) -> np.ndarray:
    """Add a ridge, so that a function without data gets a coefficient of zero."""
    return grams + np.eye(grams.shape[-1]) * (1e-4 * grams + 1e-9)


def _leading_components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find them by subspace iteration from a fixed start (Halko, Martinsson and Tropp 2011)."""
    space = np.random.default_rng(0).standard_normal((values.shape[1], 2 * MOST_COURSES), np.float32)
    for _ in range(4):
        space = linalg.qr(values.T @ (values @ space), mode="economic", check_finite=False)[0]
    _, singular, rotation = np.linalg.svd(values @ space, full_matrices=False)
    return singular[: MOST_COURSES + 1] ** 2 / len(values), space @ rotation[: MOST_COURSES + 1].T
