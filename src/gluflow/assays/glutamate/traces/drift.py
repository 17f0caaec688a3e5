"""Slow baselines, and their weighted least-squares fit."""

import numpy as np
from scipy import fft, linalg

from gluflow.parallel import spans

BIN_S = 0.011


def bin_frames(rate_hz: float) -> int:
    """Return how many frames make a bin that is still short beside the fastest indicators' decay."""
    return int(np.ceil(BIN_S * rate_hz))


def hat_basis(n: int, spacing: float) -> np.ndarray:
    """Return (n, knots) piecewise linear functions that sum to one, with knots about `spacing` apart."""
    intervals = max(1, round(n / spacing))
    return np.maximum(0, 1 - np.abs(np.linspace(0, intervals, n)[:, None] - np.arange(intervals + 1)))


def fit_pixels(
    sums: np.ndarray, counts: np.ndarray, basis: np.ndarray, exposure: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Return (functions, pixels) coefficients for (bins, pixels) sums of `counts` samples.

    Most pixels are sampled in proportion to each bin's `exposure`, and share one solution. The last
    coefficient of each pixel stays within its limit.
    """
    typical = np.full(len(counts), 1 / max(exposure.sum(), 1e-9), np.float32) @ counts
    pulls = sums.T @ basis.astype(np.float32)
    normal = steadied(basis.T @ (exposure[:, None] * basis))
    coefficients = bound_last(
        pulls @ np.linalg.inv(normal) / np.maximum(typical, 1e-9)[:, None], normal, limits
    )
    probed = np.flatnonzero(exposure > 0)[:: 1 + len(exposure) // 100]
    uneven = np.flatnonzero(
        (np.count_nonzero(counts[probed] == 0, axis=0) > 0.03 * len(probed)) & (typical > 0)
    )
    if len(uneven):
        normal = steadied(grams(counts[:, uneven], basis.astype(np.float32)))
        own = np.linalg.solve(normal, pulls[uneven, :, None])[..., 0]
        coefficients[uneven] = bound_last(own, normal, limits[uneven])
    return np.ascontiguousarray(coefficients.T, np.float32)


def remove_fit(values: np.ndarray, basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return (n, series) weighted sums less their weighted fit by the basis."""
    fitter = np.linalg.solve(steadied(basis.T @ (weights[:, None] * basis)), basis.T)
    fit = basis.astype(np.float32) @ (fitter.astype(np.float32) @ values)
    return values - weights[:, None].astype(np.float32) * fit


def absorbed_covariance(basis: np.ndarray, weights: np.ndarray, n_lags: int) -> np.ndarray:
    """Return what a weighted fit by the basis takes from unit white noise's autocovariance, from lag 0."""
    if not len(basis):
        return np.zeros(n_lags)
    directions = linalg.orth(np.sqrt(weights)[:, None] * basis, 1e-4)
    length = fft.next_fast_len(len(basis) + n_lags, real=True)
    power = np.sum(np.abs(fft.rfft(directions, length, axis=0)) ** 2, axis=1)
    return fft.irfft(power, length)[:n_lags] / len(basis)


def grams(counts: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return a Gram matrix of the (bins, functions) basis for each column of (bins, series) weights."""
    normal = np.zeros((counts.shape[1], basis.shape[1] ** 2))
    for span in spans(len(basis), 2048):  # so that the products stay small
        products = basis[span, :, None] * basis[span, None]
        normal += counts[span].T @ products.reshape(len(products), -1)
    return normal.reshape(-1, basis.shape[1], basis.shape[1])


def steadied(normal: np.ndarray, ridge: float = 1e-4) -> np.ndarray:
    """Add a ridge to Gram matrices, so that a function without data gets a coefficient of zero."""
    largest = np.abs(normal).max(axis=(-2, -1), keepdims=True)
    return normal + np.eye(normal.shape[-1]) * (ridge * normal + 1e-9 * largest + 1e-30)


def bound_last(coefficients: np.ndarray, normal: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Keep the last of (series, functions) coefficients within limits, and refit the others around it."""
    limits = np.abs(limits)
    excess = coefficients[:, -1] - np.clip(coefficients[:, -1], -limits, limits)
    over = np.flatnonzero(excess)
    normal = normal if normal.ndim == 2 else normal[over]
    shares = np.linalg.solve(normal[..., :-1, :-1], normal[..., :-1, -1:])[..., 0]
    bounded = coefficients.copy()
    bounded[over, :-1] += excess[over, None] * shares
    bounded[:, -1] -= excess
    return bounded
