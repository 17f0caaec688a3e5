"""The baseline of a trace with transients, fitted to the samples in which it rests."""

from collections.abc import Callable

import numpy as np

from gluflow.traces.baselines import moving_mean, noise_sd

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]

_WINDOW = 9
_LIMIT_SD = 2.5
_ROUNDS = 12


def resting_baseline(y: np.ndarray, fit: Fit) -> np.ndarray:
    """Refit `fit(y, use)` without the stretches that stand above it by more than noise explains.

    Unlike a minimum or a low percentile, this does not sink as the noise grows. It rises if the trace never
    returns to rest. Stretches are judged by their running mean, so that the tails of transients go too.
    """
    use = known = np.isfinite(y)
    limit = _LIMIT_SD * np.nan_to_num(noise_sd(y[known])) / np.sqrt(_WINDOW)
    baseline = fit(y, use)
    for _ in range(_ROUNDS if known.sum() > _WINDOW else 0):
        quiet = known & (moving_mean(np.nan_to_num(y - baseline), _WINDOW) <= limit)
        # With fewer samples, the fit would follow a dip.
        if quiet.sum() < max(3, 0.15 * known.sum()) or np.mean(quiet != use) < 0.002:
            break
        use, baseline = quiet, fit(y, quiet)
    return baseline
