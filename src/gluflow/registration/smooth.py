"""Smoothing of noisy shift measurements over time."""

import numpy as np
from scipy import fft, linalg, ndimage

from gluflow.parallel import spans

THIRD_DIFFERENCE = np.array([-1.0, 3.0, -3.0, 1.0])
JUDGING_WINDOW = 80  # measurements over which rival smoothers are compared
CALMNESS = 4.0 ** np.arange(-3, 4)
SHORTEST_SPECTRUM, LONGEST_SPECTRUM = 32, 50_000  # longer paths go in overlapping parts, to bound memory
OVERLAP = 2000


def smooth_path(measured: np.ndarray, weights: np.ndarray, scale_frames: float) -> np.ndarray:
    """Smooth along the first axis, penalising third differences (Whittaker 1923; Eilers 2003).

    Weights are about 1; a frame of weight 0 is interpolated between its neighbours.
    """
    n = len(measured)
    filled = bridge_gaps(measured, weights > 0)
    if n < 2 * len(THIRD_DIFFERENCE) or scale_frames == 0:
        return filled
    bands = np.zeros((4, n))
    for lag in range(4):
        products = THIRD_DIFFERENCE[: 4 - lag] * THIRD_DIFFERENCE[lag:]
        bands[lag, : n - lag] = scale_frames**6 * np.convolve(np.ones(n - 3), products)
    # A faint pull towards the straight bridge keeps long gaps from swinging.
    weights = np.maximum(weights, 0.01)
    bands[0] += weights
    return linalg.solveh_banded(bands, (weights * filled.T).T, lower=True, check_finite=False)


def smooth_adaptively(measured: np.ndarray, weights: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    """Smooth one axis as much as is best at each moment: little in a jerk, much at rest.

    The motion's own spectrum gives Wiener filters for calmer and wilder moments. They are averaged with
    exponential weights on their local error, which Stein's formula estimates from the `variance` of a
    measurement of weight 1. Returns the path and the variance of its error.
    """
    filled = bridge_gaps(measured, weights > 0)
    if variance <= 0 or len(measured) < SHORTEST_SPECTRUM:
        return filled, variance
    path, errors = np.empty(len(filled)), []
    for own in spans(len(filled), LONGEST_SPECTRUM):
        wider = slice(max(0, own.start - OVERLAP), own.stop + OVERLAP)
        part, error = _blend_filters(filled[wider], weights[wider], variance)
        path[own] = part[own.start - wider.start : own.stop - wider.start]
        errors.append(error)
    return path, float(np.mean(errors))


def _blend_filters(filled: np.ndarray, weights: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    levelled = filled
    for _ in range(2):
        # Unequal weights enter as unequal pulls away from a first path.
        spectrum = fft.dct(levelled, norm="ortho")
        power = _signal_to_noise(spectrum, variance)
        path = fft.idct(spectrum * power / (power + 1), norm="ortho")
        levelled = path + np.minimum(weights, 2) * (filled - path)
    spectrum = fft.dct(levelled, norm="ortho")
    gains = power / (power + CALMNESS[:, None])
    paths = fft.idct(spectrum * gains, norm="ortho")
    risk = _blur((levelled - paths) ** 2 / variance + 2 * gains.mean(axis=1, keepdims=True), JUDGING_WINDOW)
    votes = np.exp(JUDGING_WINDOW / 4 * (risk.min(axis=0) - risk))
    return (votes * paths).sum(axis=0) / votes.sum(axis=0), variance * float(np.mean(power / (power + 1)))


def bridge_gaps(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Replace the entries that are not good, along the first axis, by linear interpolation."""
    if good.all() or not good.any():
        return values
    frames = np.arange(len(values))
    return np.apply_along_axis(lambda column: np.interp(frames, frames[good], column[good]), 0, values)


def _signal_to_noise(spectrum: np.ndarray, variance: float) -> np.ndarray:
    """Estimate it finely where there is signal, to keep the heartbeat's line, and broadly elsewhere."""
    power, width = spectrum**2 / variance, int(np.clip(np.sqrt(len(spectrum)) / 3, 3, 61))
    broad = ndimage.uniform_filter1d(power, 8 * width) - 1
    return np.maximum(np.where(broad > 0.5, _blur(power, width) - 1, broad - 0.2), 0)


def _blur(values: np.ndarray, width: int) -> np.ndarray:
    return ndimage.uniform_filter1d(ndimage.uniform_filter1d(values, width), width)
