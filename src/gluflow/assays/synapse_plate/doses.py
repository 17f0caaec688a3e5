"""Dose-response curves: the four-parameter logistic, or Hill, equation."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from gluflow.assays.synapse_plate.conditions import (
    Conditions,
    count_unnamed,
    find_doses,
    is_numeric,
    names_doses,
)

N_PARAMETERS = 4  # log EC50, Hill slope, and the responses at no dose and at full dose
MIN_DOSES = N_PARAMETERS
MIN_WELLS = N_PARAMETERS + 1  # one more, from which to estimate the scatter
SIGNIFICANCE = 0.05  # the conventional level, for the F test against no effect
GROUP_SIGNIFICANCE = 0.001  # stricter, as every other column of the layouts is tested

FITTED = "fitted"
SILENT = "silent, counted as 0"


class Feature(NamedTuple):
    """How a column of the well table enters the fits."""

    average: int | None  # measured on the synapse average (0), on the pixel average (1), or on neither
    is_zero_when_silent: bool


FEATURES = {
    "peakAmp": Feature(0, is_zero_when_silent=True),
    "AUC": Feature(0, is_zero_when_silent=True),
    "tau1": Feature(0, is_zero_when_silent=False),
    "nSynapses": Feature(None, is_zero_when_silent=False),
    "ampPA": Feature(1, is_zero_when_silent=True),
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
    """One feature against the dose of one compound. `use` says of each well how it entered, or why not.

    It is empty for a well that has nothing to do with the compound.
    """

    compound: str
    feature: str
    doses: np.ndarray
    responses: np.ndarray
    fit: DoseFit
    use: np.ndarray

    @property
    def n_silent(self) -> int:
        """How many wells without a response count as 0."""
        return int(np.sum(self.use == SILENT))

    @property
    def n_wells(self) -> int:
        """How many wells were fitted."""
        return int(np.sum(np.isfinite(self.responses) & (self.doses >= 0)))


def fit_plate(
    features: Mapping[str, Sequence[Any]], conditions: Conditions, responds: np.ndarray
) -> list[DoseSeries]:
    """Fit each of `FEATURES` against the dose of each compound.

    Parameters
    ----------
    features : mapping
        Columns of the well table, with one value per well.
    conditions : mapping
        Columns from the plate's layouts, likewise. Numeric ones are doses, in any unit.
    responds : (n_wells, 2) bool ndarray
        Whether the synapse average and the pixel average stand out of the noise. The features of an average
        that does not are never fitted.

    Returns
    -------
    list of DoseSeries

    Notes
    -----
    A well in which neither average responds is silent. It counts as zero where its dose could explain
    that, and is left out elsewhere.
    """
    silent = ~responds.any(axis=1)
    compounds = {name: each for name, each in find_doses(conditions).items() if _has_enough(each.values)}
    series = []
    for name, feature in FEATURES.items():
        measured = np.array(features[name], float)
        if feature.average is not None:
            measured[~responds[:, feature.average]] = np.nan
        for compound, (doses, doubt) in compounds.items():
            silenced = silent & feature.is_zero_when_silent & _expects_little(doses, measured)
            responses = np.where(silenced, 0, measured)
            uses = {
                SILENT: silenced,
                FITTED: (doses >= 0) & np.isfinite(measured),
                "left out: silent, perhaps dead": (doses >= 0) & silent & feature.is_zero_when_silent,
                "left out: no value": doses >= 0,
                "left out: negative dose": doses < 0,
            }
            use = np.select(list(uses.values()), list(uses), "").astype(object)
            use[doubt != ""] = "left out: " + doubt[doubt != ""]
            series.append(DoseSeries(compound, name, doses, responses, fit_doses(doses, responses), use))
    return series


def _has_enough(doses: np.ndarray) -> bool:
    return len(np.unique(doses[doses >= 0])) >= MIN_DOSES


def doubt_fits(series: Sequence[DoseSeries], conditions: Conditions) -> Iterator[tuple[str, str]]:
    """Yield a heading or a compound, and why its doses were not read or fitted as they may be meant."""
    for name, values in conditions.items():
        if names_doses(name) and not is_numeric(values) and any(re.search(r"\d", str(v)) for v in values):
            yield name, "holds text, so no curve was fitted. Write doses as plain numbers, in one unit."
    if count := count_unnamed(conditions):
        yield "Doses", f"in {count} of the wells belong to no compound, and enter no fit. Name it in each."
    for each in series:
        if each.feature == "peakAmp" and (name := _hidden_groups(each, conditions)):
            yield (
                each.compound,
                f"is fitted as one curve, but its wells follow different curves by {name}. To fit them "
                "apart, name each group in a column headed compound, beside one headed dose.",
            )


def _hidden_groups(series: DoseSeries, conditions: Conditions) -> str:
    """The first column whose groups of wells are fitted far better by a curve each (an F test)."""
    dosed = (series.doses > 0) & np.isfinite(series.responses)
    for name, values in conditions.items():
        labels = np.array(list(map(str, values)))
        groups = [dosed & (labels == label) for label in set(labels[dosed])]
        groups = [group for group in groups if _has_enough(series.doses[group])]
        residual_df = np.sum(groups) - N_PARAMETERS * len(groups)
        if len(groups) < 2 or residual_df < 1:
            continue
        apart = max(sum(_residual_ss(series, group) for group in groups), 1e-20)
        gain = _residual_ss(series, np.any(groups, axis=0)) - apart
        extra_df = N_PARAMETERS * (len(groups) - 1)
        if special.fdtrc(extra_df, residual_df, gain / extra_df / (apart / residual_df)) < GROUP_SIGNIFICANCE:
            return name
    return ""


def _residual_ss(series: DoseSeries, wells: np.ndarray) -> float:
    doses = series.doses[wells]
    standardised = series.responses[wells] / (np.nanstd(series.responses) or 1)
    return 2 * _least_squares(doses, standardised, np.log(np.unique(doses))).cost


def _expects_little(doses: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Where a dose could explain silence. Amid strong responses, a silent well is dead or out of focus."""
    known = np.isfinite(responses) & (doses >= 0)
    if not known.any():
        return known
    levels = np.unique(doses[known])
    means = np.array([responses[known & (doses == level)].mean() for level in levels])
    expected = np.interp(doses, levels, means, left=0, right=0)
    return (doses >= 0) & (expected < means.max() / 2)


def fit_doses(doses: np.ndarray, responses: np.ndarray) -> DoseFit:
    """Fit the Hill equation by least squares.

    Parameters
    ----------
    doses, responses : (n_wells,) ndarray
        Zero doses are controls. A well with NaN in either is left out.

    Returns
    -------
    DoseFit
        EC50 is in the unit of `doses`. Every number is NaN, and `note` says why, if there are too few
        wells, if the dose has no significant effect, or if EC50 lies outside the tested doses.
    """
    known = np.isfinite(responses) & (doses >= 0)
    doses = doses[known]
    responses = responses[known]
    n_wells = len(responses)
    if len(np.unique(doses)) < MIN_DOSES or n_wells < MIN_WELLS:
        return DoseFit(note=f"Needs {MIN_DOSES} doses and {MIN_WELLS} wells with a value.")

    log_doses = np.log(np.unique(doses[doses > 0]))
    mean = responses.mean()
    sd = responses.std()
    fit = _least_squares(doses, (responses - mean) / (sd or 1), log_doses)
    log_ec50, hill, start, end = fit.x

    # The responses were standardised, so their total sum of squares is `n_wells`.
    residual_ss = max(2 * fit.cost, 1e-20)
    model_df = N_PARAMETERS - 1
    residual_df = n_wells - N_PARAMETERS
    residual_variance = residual_ss / residual_df
    f_ratio = (n_wells - residual_ss) / model_df / residual_variance
    if not sd or not special.fdtrc(model_df, residual_df, f_ratio) < SIGNIFICANCE:
        return DoseFit(note="The dose has no significant effect (F test, 5%).")
    if not log_doses[0] <= log_ec50 <= log_doses[-1]:
        return DoseFit(note="The half-way point lies outside the tested doses.")

    margin = _log_ec50_margin(fit.jac, residual_variance, residual_df)
    note = "Poorly determined: the interval spans over tenfold." if 2 * margin > np.log(10) else ""
    ec50, low, high = np.exp([log_ec50, log_ec50 - margin, log_ec50 + margin])
    r_squared = 1 - residual_ss / n_wells
    return DoseFit(ec50, low, high, hill, mean + sd * start, mean + sd * end, r_squared, note)


def _log_ec50_margin(jacobian: np.ndarray, residual_variance: float, residual_df: int) -> float:
    """Half the width of the 95% confidence interval of log EC50."""
    # The first diagonal element of inv(J'J), by the SVD, which copes with a singular J.
    _, singular_values, right = np.linalg.svd(jacobian, full_matrices=False)
    variance = residual_variance * np.sum((right[:, 0] / singular_values.clip(1e-12)) ** 2)
    return min(special.stdtrit(residual_df, 0.975) * np.sqrt(variance), 100)  # or exp() could overflow


def _least_squares(doses: np.ndarray, y: np.ndarray, log_doses: np.ndarray) -> optimize.OptimizeResult:
    """Start from the best of a grid of curves, because a sigmoid's fit has local minima."""

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return _logistic(parameters, doses) - y

    start = y[doses == doses.min()].mean()
    end = y[doses == doses.max()].mean()
    log_ec50s = np.linspace(log_doses[0], log_doses[-1], 12)
    guesses = [np.array([log_ec50, hill, start, end]) for log_ec50 in log_ec50s for hill in (1, 3)]
    best = min(guesses, key=lambda guess: np.sum(residuals(guess) ** 2))
    lower = [log_doses[0] - 5, 0.1, -np.inf, -np.inf]
    upper = [log_doses[-1] + 5, 10, np.inf, np.inf]
    return optimize.least_squares(residuals, best, bounds=(lower, upper))


def _logistic(parameters: np.ndarray, doses: np.ndarray) -> np.ndarray:
    log_ec50, hill, start, end = parameters
    with np.errstate(divide="ignore"):
        return start + (end - start) * special.expit(hill * (np.log(doses) - log_ec50))
