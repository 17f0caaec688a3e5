"""Slow baselines, and their weighted least-squares fit."""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from gluflow.compiled import kernel
from gluflow.lanes import line

BIN_S = 0.011
RIDGE = 1e-4  # of the diagonal of a Gram matrix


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
    pulls = basis.T.astype(np.float32) @ sums
    normal = steadied(basis.T @ (exposure[:, None] * basis))
    coefficients = np.linalg.inv(normal) @ pulls / np.maximum(typical, 1e-9)
    excess = coefficients[-1] - np.clip(coefficients[-1], -np.abs(limits), np.abs(limits))
    coefficients -= np.outer(np.r_[-np.linalg.solve(normal[:-1, :-1], normal[:-1, -1]), 1], excess)
    probed = np.flatnonzero(exposure > 0)[:: 1 + len(exposure) // 100]
    n_missed = np.count_nonzero(counts[probed] == 0, axis=0)
    uneven = np.flatnonzero((n_missed > 0.03 * len(probed)) & (typical > 0))
    if len(uneven):
        normals = gram_maker(basis.astype(np.float32))(counts.take(uneven, axis=1).T)
        coefficients[:, uneven] = solve_bounded(normals, pulls[:, uneven].T, limits[uneven], RIDGE).T
    return coefficients.astype(np.float32)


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


def gram_maker(basis: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from (series, bins) weights to their Gram matrices of the (bins, functions) basis."""
    # Few pairs of functions need a product: the matrix is symmetric, and most hats never overlap.
    first, second = np.nonzero(np.triu(np.abs(basis).T @ np.abs(basis)))
    functions = np.ascontiguousarray(basis.T)
    products = functions[first] * functions[second]
    entry_of = np.full((len(functions), len(functions)), len(first))
    entry_of[first, second] = entry_of[second, first] = np.arange(len(first))

    def grams(weights: np.ndarray) -> np.ndarray:
        entries = np.column_stack([weights @ products.T, np.zeros(len(weights), np.float32)])
        return entries.take(entry_of, axis=1)

    return grams


def steadied(normal: np.ndarray) -> np.ndarray:
    """Add a ridge to a Gram matrix, so that a function without data gets a coefficient of zero."""
    return normal + np.diag(RIDGE * normal.diagonal() + 1e-9 * np.abs(normal).max() + 1e-30)


def solve_bounded(normals: np.ndarray, pulls: np.ndarray, limits: np.ndarray, ridge: float) -> np.ndarray:
    """Return (series, functions) least-squares coefficients, of which the last stays within its limit.

    The (series, functions, functions) Gram matrices get a ridge as in `steadied`.
    """
    coefficients = np.array(pulls, float, order="C")
    _solve_bounded(
        np.ascontiguousarray(normals, np.float32), np.abs(limits, dtype=float), ridge, coefficients
    )
    return coefficients


@kernel
def _solve_bounded(normals: np.ndarray, limits: np.ndarray, ridge: float, pulls: np.ndarray) -> None:
    """By Gaussian elimination, whose way back begins with the last coefficient and can so bound it."""
    n = pulls.shape[1]
    matrix = np.empty((n, n))
    for series in range(len(pulls)):
        pull, largest = line(pulls, series, 0), 0.0
        for i in range(n):
            largest = max(largest, normals[series, i, i])
            for j in range(i, n):
                line(matrix, i, 0)[j] = line(normals, series, i, 0)[j]
        for i in range(n):
            row = line(matrix, i, 0)
            least = ridge * normals[series, i, i] + 1e-9 * largest + 1e-30
            row[i] = max(row[i], 0.0) + least
            for j in range(i + 1, n):
                share, later = row[j] / row[i], line(matrix, j, 0)
                pull[j] -= share * pull[i]
                for k in range(j, n if share else 0):
                    later[k] -= share * row[k]
        for i in range(n - 1, -1, -1):
            row = line(matrix, i, 0)
            for j in range(i + 1, n):
                pull[i] -= row[j] * pull[j]
            pull[i] /= row[i]
            if i == n - 1:
                pull[i] = min(max(pull[i], -limits[series]), limits[series])
