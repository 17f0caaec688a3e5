"""Dose-response curves: the four-parameter logistic, or Hill, equation."""

import re
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

MIN_DOSES = 4
# Whether each is measured on the synapse (0) or the pixel average (1), and whether it is 0 in a silent well.
FEATURES = {
    "peakAmp": (0, True),
    "AUC": (0, True),
    "tau1": (0, False),
    "nSynapses": (None, False),
    "ampPA": (1, True),
}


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
    n_silent: int = 0  # wells without a response that count as 0

    @property
    def n_wells(self) -> int:
        """How many wells were fitted."""
        return int(np.sum(np.isfinite(self.responses) & (self.doses >= 0)))


def fit_plate(
    features: Mapping[str, Sequence[Any]], conditions: Mapping[str, Sequence[Any]], responds: np.ndarray
) -> list[DoseSeries]:
    """Fit each feature against each compound.

    `responds` is (wells, 2): whether the synapse and the pixel average stand out of the noise. The features
    of one that does not are never fitted. Where neither does, the well is silent.
    """
    series, silent, compounds = [], ~responds.any(axis=1), _doses_by_compound(conditions)
    for feature, (average, can_vanish) in FEATURES.items():
        measured = np.array(features[feature], float)
        if average is not None:
            measured[~responds[:, average]] = np.nan
        for name, doses in compounds.items():
            zeros = silent & can_vanish & _expects_little(doses, measured)
            responses = np.where(zeros, 0, measured)
            series.append(
                DoseSeries(name, feature, doses, responses, fit_doses(doses, responses), int(zeros.sum()))
            )
    return series


def _doses_by_compound(conditions: Mapping[str, Sequence[Any]]) -> dict[str, np.ndarray]:
    """Each numeric condition with enough values. A dose or concentration is split by `compound`."""
    compounds = next((values for name, values in conditions.items() if name.casefold() == "compound"), None)
    found = {}
    for name, values in conditions.items():
        if values is compounds or any(isinstance(value, str) for value in values):
            continue
        doses = np.array(values, float)
        if compounds is not None and re.match("(?i)dose|conc", name):
            for compound in dict.fromkeys(each for each in compounds if each not in (None, "")):
                found[f"{compound} ({name})"] = np.where([c == compound for c in compounds], doses, np.nan)
        else:
            found[name] = doses
    for doses, others in permutations(found.values(), 2):
        # A layout may say 0 in the wells of another compound, which are no controls.
        if not ((doses > 0) & (others > 0)).any():
            doses[others > 0] = np.nan
    return {name: doses for name, doses in found.items() if len(np.unique(doses[doses >= 0])) >= MIN_DOSES}


def _expects_little(doses: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Where a dose could explain silence. Amid strong responses, a silent well is dead or out of focus."""
    known = np.isfinite(responses) & (doses >= 0)
    if not known.any():
        return known
    levels = np.unique(doses[known])
    means = np.array([responses[known & (doses == level)].mean() for level in levels])
    return (doses >= 0) & (np.interp(doses, levels, means, left=0, right=0) < means.max() / 2)


def fit_doses(doses: np.ndarray, responses: np.ndarray) -> DoseFit:
    """Fit one point a well by least squares. Zero doses are controls; NaN is left out."""
    known = np.isfinite(responses) & (doses >= 0)
    doses, y = doses[known], responses[known]
    logs = np.log(np.unique(doses[doses > 0]))
    if len(np.unique(doses)) < MIN_DOSES or len(y) < 5:
        return DoseFit(note=f"Needs {MIN_DOSES} doses and 5 wells with a value.")
    mean, scale, spare = y.mean(), y.std(), len(y) - 4
    fit = _least_squares(doses, (y - mean) / (scale or 1), logs)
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


def _least_squares(doses: np.ndarray, y: np.ndarray, logs: np.ndarray) -> optimize.OptimizeResult:
    bounds = ([logs[0] - 5, 0.1, -np.inf, -np.inf], [logs[-1] + 5, 10, np.inf, np.inf])
    ends = [y[doses == dose].mean() for dose in (doses.min(), doses.max())]
    middles = np.linspace(logs[0], logs[-1], 12)
    starts = [np.array([middle, hill, *ends]) for middle in middles for hill in (1, 3)]
    best = min(starts, key=lambda p: np.sum((_logistic(p, doses) - y) ** 2))
    return optimize.least_squares(lambda p: _logistic(p, doses) - y, best, bounds=bounds)


def _logistic(parameters: np.ndarray, doses: np.ndarray) -> np.ndarray:
    middle, hill, start, end = parameters
    with np.errstate(divide="ignore"):
        return start + (end - start) * special.expit(hill * (np.log(doses) - middle))
