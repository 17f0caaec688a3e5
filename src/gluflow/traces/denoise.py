"""Splitting least-squares traces into a baseline, releases and noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.traces.deconvolve import decay_from, deconvolve
from gluflow.traces.drift import fit_pixels

BASELINE_ROUNDS = 3
# With this threshold, small releases that are missed about balance the noise that is taken for release.
BASELINE_THRESHOLD = 3.2
THRESHOLD, REFIT = 2.6, 0.7


class Denoised(NamedTuple):
    """All (sources, frames)."""

    baseline: np.ndarray
    curves: np.ndarray
    jumps: np.ndarray
    precision: np.ndarray  # as measured


def denoise(amplitudes: np.ndarray, precision: np.ndarray, basis: np.ndarray, carry: float) -> Denoised:
    """Fit baselines from the (frames, functions) basis, and releases that decay by `carry` a frame."""
    precision = precision / _excess_noise(amplitudes, precision, carry)[:, None]
    weights = np.ascontiguousarray((precision / np.maximum(precision.mean(axis=1, keepdims=True), 1e-30)).T)
    exposure, basis32 = weights.mean(axis=1), basis.astype(np.float32)

    def fit(values: np.ndarray) -> np.ndarray:
        return fit_pixels(values.T * weights, weights, basis, exposure).T @ basis32.T

    baseline = fit(amplitudes)
    baseline += _resting_level(amplitudes - baseline, precision, carry)[:, None]
    for _ in range(BASELINE_ROUNDS):
        jumps = deconvolve(amplitudes - baseline, precision, carry, BASELINE_THRESHOLD, 1.0)
        baseline = fit(amplitudes - decay_from(jumps, carry))
    jumps = deconvolve(amplitudes - baseline, precision, carry, THRESHOLD, REFIT)
    return Denoised(baseline, decay_from(jumps, carry), jumps, precision)


def _excess_noise(amplitudes: np.ndarray, precision: np.ndarray, carry: float) -> np.ndarray:
    """Return each trace's noise variance over what `precision` says, from its steps with releases clipped."""
    both = precision[:, 1:] * precision[:, :-1]
    weight = both / np.maximum(precision[:, :-1] + np.float32(carry**2) * precision[:, 1:], np.float32(1e-30))
    squares, count = (
        (amplitudes[:, 1:] - np.float32(carry) * amplitudes[:, :-1]) ** 2 * weight,
        np.sum(weight > 0, axis=1),
    )
    excess = np.full(len(amplitudes), np.inf, np.float32)
    for _ in range(3):
        excess = (np.minimum(squares, 10 * excess[:, None]).sum(axis=1) / np.maximum(count, 1)).astype(
            np.float32
        )
    return np.where((count >= 10) & (excess > 0), excess, np.float32(1))


def _resting_level(centred: np.ndarray, precision: np.ndarray, carry: float) -> np.ndarray:
    """Guess how far below its mean each trace rests, from a low quantile and the noise."""
    width = int(np.clip(1 / (1 - carry), 1, max(1, centred.shape[1] // 8)))
    weight = ndimage.uniform_filter1d(precision, width)[:, ::width]
    total = ndimage.uniform_filter1d(centred * precision, width)[:, ::width]
    levels = np.zeros(len(centred), np.float32)
    for k, seen in enumerate(weight > 0.5 * precision.mean(axis=1, keepdims=True)):
        if seen.sum() > 4:
            low = np.partition(total[k, seen] / weight[k, seen], seen.sum() // 10)[seen.sum() // 10]
            levels[k] = min(0, low + 1.28 / np.sqrt(width * weight[k, seen].mean()))
    return levels
