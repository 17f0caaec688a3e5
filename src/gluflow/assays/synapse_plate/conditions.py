"""What a plate's columns mean: which hold doses, of what, and which wells are controls."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Conditions = Mapping[str, Sequence[Any]]
"""Columns by heading, with a number, a text or None for each well."""

_COMPOUND = re.compile(
    r"(?i)(compound|cm?pd|drug|treatment|agent|substance|ligand|inhibitor|(ant)?agonist|sample[ _]*code)s?"
    r"[\W_]*(name|id)?"
)
_DOSE = re.compile(r"(?i:dose|dosage|conc)|(?<![^\W_])[pnuµμm]M(?![^\W_])")
_CONTROL_WORD = r"(control|ctrl|ctl|vehicle|veh|dmso|untreated|mock|saline|pbs|buffer|water|h2o|medium)"
_CONTROL = re.compile(rf"(?i)(is[\W_]*|neg(ative)?[\W_]*)?{_CONTROL_WORD}([\W_]*({_CONTROL_WORD}|only))?s?")
_YES = (1, "yes", "y", "true", "x")


class Doses(NamedTuple):
    """One compound's dose in each well; NaN in the wells of others. `doubt` says why a well is left out."""

    values: np.ndarray
    doubt: np.ndarray


def names_compounds(heading: str) -> bool:
    """Whether a column with this heading says which compound each well holds."""
    return bool(_COMPOUND.fullmatch(heading.strip()))


def names_doses(heading: str) -> bool:
    """Whether a column with this heading holds doses."""
    return bool(_DOSE.search(heading))


def is_control(word: Any) -> bool:
    """Whether a name, such as `vehicle` or `DMSO`, means that a well holds no compound."""
    return isinstance(word, str) and bool(_CONTROL.fullmatch(word.strip()))


def is_numeric(values: Sequence[Any]) -> bool:
    """Whether a column holds no text."""
    return not any(isinstance(value, str) and value for value in values)


def find_doses(conditions: Conditions) -> dict[str, Doses]:
    """Read the dose of each compound from a plate's columns.

    Parameters
    ----------
    conditions : Conditions

    Returns
    -------
    dict of Doses
        One for each numeric column. A column of doses beside one of compounds gives one for each compound.
        Controls have the dose 0, and belong to every compound unless they name one.
    """
    compounds = _compound_column(conditions)
    numeric = {
        name: np.array([np.nan if value in (None, "") else value for value in values], float)
        for name, values in conditions.items()
        if is_numeric(values) and values is not compounds and not is_control(name)
    }
    marked = _marked_controls(conditions, compounds)
    found: dict[str, np.ndarray] = {}
    for name, doses in numeric.items():
        if compounds is not None and names_doses(name):
            found |= {f"{each} ({name})": own for each, own in _by_compound(doses, compounds, marked).items()}
        else:
            found[name] = np.where(marked & np.isnan(doses), 0, doses)
    return {name: _without_others(doses, found) for name, doses in found.items()}


def count_unnamed(conditions: Conditions) -> int:
    """How many wells have a dose, but nothing in the column of compounds."""
    compounds = _compound_column(conditions) or ()
    doses = [values for name, values in conditions.items() if names_doses(name) and is_numeric(values)]
    unnamed = [well for well, name in enumerate(compounds) if name in (None, "")]
    return sum(any((values[well] or 0) > 0 for values in doses) for well in unnamed)


def _compound_column(conditions: Conditions) -> Sequence[Any] | None:
    """Numbers can name compounds too, but under a heading such as `Agonist` they are doses."""
    headed = [name for name, values in conditions.items() if names_compounds(name) and any(values)]
    headed.sort(key=lambda name: not name.casefold().startswith("compound"))
    has_doses = any(map(names_doses, conditions))
    return next((conditions[name] for name in headed if has_doses or not is_numeric(conditions[name])), None)


def _marked_controls(conditions: Conditions, compounds: Sequence[Any] | None) -> np.ndarray:
    """The wells that a compound's name, a column such as `control`, or a layout such as `DMSO` marks."""
    marked = np.zeros(len(next(iter(conditions.values()), ())), bool)
    if compounds is not None:
        marked |= [is_control(name) for name in compounds]
    for name, values in conditions.items():
        if is_control(name) and is_numeric(values):
            marked |= [bool(value) and value > 0 for value in values]
        elif is_control(name):
            marked |= [str(value).casefold() in _YES for value in values]
    return marked


def _by_compound(doses: np.ndarray, compounds: Sequence[Any], marked: np.ndarray) -> dict[str, np.ndarray]:
    """Split a column of doses. Names are compared without regard to letter case."""
    names = ["" if name is None else f"{name:g}" if isinstance(name, float) else name for name in compounds]
    keys = np.array([name.casefold() for name in names])
    doses = np.where(marked & np.isnan(doses), 0, doses)
    for key in set(keys):
        if is_control(key) and len(np.unique(doses[(keys == key) & (doses > 0)])) == 1:
            doses[keys == key] = 0  # the one strength at which a vehicle is used is no dose
    dosed = [key for key in dict.fromkeys(keys[doses > 0]) if key]
    shared = (doses == 0) & ~np.isin(keys, dosed)
    return {names[list(keys).index(key)]: np.where((keys == key) | shared, doses, np.nan) for key in dosed}


def _without_others(doses: np.ndarray, columns: Mapping[str, np.ndarray]) -> Doses:
    """A layout may say 0 in the wells of another compound, which are no controls."""
    doubt = np.full(len(doses), "", object)
    for name, others in columns.items():
        if not ((doses > 0) & (others > 0)).any():
            doubt[(doses == 0) & (others > 0)] = f"holds {name}"
    return Doses(np.where(doubt == "", doses, np.nan), doubt)
