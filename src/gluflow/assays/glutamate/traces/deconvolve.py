"""Non-negative deconvolution by pooling (OASIS: Friedrich, Zhou and Paninski 2017), with weights."""

import numpy as np

from gluflow.compiled import kernel


@kernel
def deconvolve(
    traces: np.ndarray, precision: np.ndarray, gamma: float, threshold: float, refit: float
) -> np.ndarray:
    """Return the jumps of the best fit to (traces, frames) that only jumps up and decays by `gamma` a frame.

    `precision` is one over each value's noise variance, 0 where it is missing. A lone jump is kept if it
    exceeds `threshold` standard deviations. That penalty shrinks the jumps; `refit` is the share given back.
    """
    n = traces.shape[1]
    jumps = np.zeros(traces.shape, np.float32)
    starts = np.empty(n + 1, np.int64)
    pools = np.empty((n, 5))  # fit, penalty, weight, decay over the pool, height
    for k in range(len(traces)):
        typical = 0.0
        for t in range(n):
            typical += precision[k, t] / n
        if typical <= 0:
            continue
        penalty = threshold * (1 - gamma) * np.sqrt(typical / (1 - gamma**2))
        count = 0
        for t in range(n):
            weight = precision[k, t] + 1e-6 * typical
            fit, cost, fall, start = precision[k, t] * traces[k, t] * 1.0, penalty, gamma, t
            cost += penalty * gamma / (1 - gamma) if t == n - 1 else 0.0
            while count and fit - cost < weight * pools[count - 1, 3] * pools[count - 1, 4]:
                count -= 1
                decay, start = pools[count, 3], starts[count]
                fit, cost = pools[count, 0] + decay * fit, pools[count, 1] + decay * cost
                weight, fall = pools[count, 2] + decay * decay * weight, decay * fall
            # Too small a number to matter would only slow the arithmetic down.
            fall = fall if fall > 1e-12 else 0.0
            for column, value in enumerate((fit, cost, weight, fall, (fit - cost) / weight)):
                pools[count, column] = value
            starts[count] = start
            count += 1
        level = 0.0
        for pool in range(count):
            if pools[pool, 4] > 0:
                height = max(level, pools[pool, 4] + refit * pools[pool, 1] / pools[pool, 2])
                jumps[k, starts[pool]] = height - level
                level = height
            level *= pools[pool, 3]
    return jumps


@kernel
def decay_from(jumps: np.ndarray, gamma: float) -> np.ndarray:
    """Return the (traces, frames) curves that these jumps make."""
    curves = np.empty_like(jumps)
    for k in range(len(jumps)):
        level = 0.0
        for t in range(jumps.shape[1]):
            level = (level * gamma if level > 1e-20 else 0.0) + jumps[k, t]
            curves[k, t] = level
    return curves
