"""The baseline of a trace with transients, fitted to the samples in which it rests."""

from collections.abc import Callable

import numpy as np

from gluflow.traces.baselines import moving_mean, noise_sd

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a trace and the samples to use, the baseline at every sample."""

_WINDOW = 9
_LIMIT_SD = 2.5


def resting_baseline(y: np.ndarray, fit: Fit) -> np.ndarray:
    """Refit `fit` without the stretches that stand above it by more than noise explains.

    Unlike a minimum or a low percentile, this does not sink as the noise grows. It rises if the trace never
    returns to rest. Stretches are judged by their running mean, so that the tails of transients go too.
    """
    known = np.isfinite(y)
    if known.sum() <= _WINDOW:
        return fit(y, known)
    limit = _LIMIT_SD * noise_sd(y[known]) / np.sqrt(_WINDOW)

    def rests(excess: np.ndarray) -> np.ndarray:
        return known & (moving_mean(np.nan_to_num(excess), _WINDOW) <= limit)

    return refit(y, fit, rests, least=max(3, 0.15 * known.sum()), rounds=12, settled=0.002)


def refit(
    y: np.ndarray,
    fit: Fit,
    rests: Callable[[np.ndarray], np.ndarray],
    *,
    least: float,
    rounds: int,
    settled: float = 0,
) -> np.ndarray:
    """Fit all samples, and then up to `rounds` times those that `rests(y - baseline)` marks.

    It stops once less than the share `settled` of the marks change, or under `least` samples are left:
    with fewer, the fit would follow a dip.
    """
    use = np.isfinite(y)
    baseline = fit(y, use)
    for _ in range(rounds):
        quiet = rests(y - baseline)
        changed = np.mean(quiet != use)
        if quiet.sum() < least or not changed or changed < settled:
            break
        use, baseline = quiet, fit(y, quiet)
    return baseline
