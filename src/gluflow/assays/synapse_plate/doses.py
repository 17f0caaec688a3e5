"""Dose-response curves: the four-parameter logistic, or Hill, equation."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

MIN_DOSES = 4
FEATURES = ("peakAmp", "AUC", "tau1", "nSynapses", "ampPA")


class DoseFit(NamedTuple):
    """The response goes from `start` at no dose to `end` at full dose. `note` says why EC50 is missing."""

    ec50: float = np.nan
    ec50_low: float = np.nan  # the 95% confidence interval
    ec50_high: float = np.nan
    hill: float = np.nan
    start: float = np.nan
    end: float = np.nan
    r_squared: float = np.nan
    note: str = ""

    def curve(self, doses: np.ndarray) -> np.ndarray:
        """The fitted response."""
        return _logistic(np.array([np.log(self.ec50), self.hill, self.start, self.end]), doses)


class DoseSeries(NamedTuple):
    """One feature against the dose of one compound, a value a well."""

    compound: str
    feature: str
    doses: np.ndarray
    responses: np.ndarray
    fit: DoseFit

    @property
    def n_wells(self) -> int:
        """How many wells were fitted."""
        return int(np.sum(np.isfinite(self.responses) & (self.doses >= 0)))


def fit_plate(
    features: Mapping[str, Sequence[Any]], conditions: Mapping[str, Sequence[Any]]
) -> list[DoseSeries]:
    """Fit each numeric condition with enough values. A dose or concentration is split by `compound`."""
    compounds = next((values for name, values in conditions.items() if name.casefold() == "compound"), None)
    dosed = {}
    for name, values in conditions.items():
        if values is compounds or any(isinstance(value, str) for value in values):
            continue
        doses = np.array(values, float)
        if compounds is not None and re.match("(?i)dose|conc", name):
            for compound in dict.fromkeys(each for each in compounds if each not in (None, "")):
                dosed[f"{compound} ({name})"] = np.where(
                    [each == compound for each in compounds], doses, np.nan
                )
        else:
            dosed[name] = doses
    return [
        DoseSeries(name, feature, doses, responses, fit_doses(doses, responses))
        for feature in FEATURES
        for responses in [np.array(features[feature], float)]
        for name, doses in dosed.items()
        if len(np.unique(doses[doses >= 0])) >= MIN_DOSES
    ]


def fit_doses(doses: np.ndarray, responses: np.ndarray) -> DoseFit:
    """Fit one point a well by least squares. Zero doses are controls; NaN is left out."""
    known = np.isfinite(responses) & (doses >= 0)
    doses, y = doses[known], responses[known]
    logs = np.log(np.unique(doses[doses > 0]))
    if len(np.unique(doses)) < MIN_DOSES or len(y) < 5:
        return DoseFit(note=f"Needs {MIN_DOSES} doses and 5 wells with a value.")
    mean, scale, spare = y.mean(), y.std(), len(y) - 4
    y = (y - mean) / (scale or 1)
    bounds = ([logs[0] - 5, 0.1, -np.inf, -np.inf], [logs[-1] + 5, 10, np.inf, np.inf])
    ends = [y[doses == dose].mean() for dose in (doses.min(), doses.max())]
    starts = [
        np.array([middle, hill, *ends]) for middle in np.linspace(logs[0], logs[-1], 12) for hill in (1, 3)
    ]
    best = min(starts, key=lambda p: np.sum((_logistic(p, doses) - y) ** 2))
    fit = optimize.least_squares(lambda p: _logistic(p, doses) - y, best, bounds=bounds)
    (middle, hill, start, end), misfit = fit.x, max(2 * fit.cost, 1e-20)
    if not scale or not special.fdtrc(3, spare, (len(y) - misfit) / 3 / (misfit / spare)) < 0.05:
        return DoseFit(note="The dose has no significant effect (F test, 5%).")
    if not logs[0] <= middle <= logs[-1]:
        return DoseFit(note="The half-way point lies outside the tested doses.")
    _, values, right = np.linalg.svd(fit.jac, full_matrices=False)
    variance = misfit / spare * np.sum((right[:, 0] / values.clip(1e-12)) ** 2)
    reach = min(special.stdtrit(spare, 0.975) * np.sqrt(variance), 100)
    note = "Poorly determined: the interval spans over tenfold." if 2 * reach > np.log(10) else ""
    ec50, low, high = np.exp([middle, middle - reach, middle + reach])
    return DoseFit(ec50, low, high, hill, mean + scale * start, mean + scale * end, 1 - misfit / len(y), note)


def _logistic(parameters: np.ndarray, doses: np.ndarray) -> np.ndarray:
    middle, hill, start, end = parameters
    with np.errstate(divide="ignore"):
        return start + (end - start) * special.expit(hill * (np.log(doses) - middle))
