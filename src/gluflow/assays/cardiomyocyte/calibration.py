"""Fura-2's curve, [Ca] = -a + b·ratio^c."""

import numpy as np

from gluflow.errors import GluflowError
from gluflow.traces.kinetics import fit_exponential

MAX_RATIO = 50  # beyond any indicator's; counts of light are far above it


def fit_curve(points: np.ndarray, source: str) -> tuple[float, float, float]:
    """Least squares through (n, 2) concentrations and ratios. The curve is an exponential in log(ratio)."""
    calcium, ratio = points[np.argsort(points[:, 1])].T
    if ratio[0] > 0 and len(set(ratio)) > 2:
        fit = fit_exponential(calcium, np.log(ratio))
        (size,), (power,) = fit.amplitudes, fit.rates
        if size > 0 and power > 0:
            return -fit.offset, float(size * np.exp(-power * fit.origin)), power
    raise GluflowError(f"No rising curve fits {source}. Give [Ca] in µM and three or more positive ratios.")
