"""The stimuli of an experiment: when each came, and what it was."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

Labels = dict[str, list[str]]
"""Columns of text, by heading."""

MAX_PULSE_S = 0.02  # a stimulus that is no longer than this sets off one release, and counts as a pulse
TRAIN_GAP_S = 0.5  # pulses that are closer than this belong to one train, unless their file numbers them
MAX_LISTED_VALUES = 8  # of a label, in one cell of a table


@dataclass(frozen=True)
class Stimuli:
    """A row for each presentation, in the order in which they were given to us.

    Attributes
    ----------
    trial : (n,) ndarray of int
        From 0.
    onset_s, duration_s : (n,) ndarray
        The onset counts from the start of its trial.
    pulse : (n,) ndarray of int
        Each pulse's place in its train, from 1. Zeros for stimuli that last.
    direction_deg : (n,) ndarray
        From 0 to 360. NaN for a stimulus without one, such as a blank screen.
    labels : dict of str to list of str
        All else that is known of each, from its file and from the sample sheet.
    compared : list of str
        The labels whose levels are analysed apart.
    from_sheet : list of str
        The labels that describe the recording rather than the stimulus.
    notes : list of str
        How the stimuli were read.
    """

    trial: np.ndarray
    onset_s: np.ndarray
    duration_s: np.ndarray
    pulse: np.ndarray
    direction_deg: np.ndarray
    labels: Labels = field(default_factory=dict)
    compared: list[str] = field(default_factory=list)
    from_sheet: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def are_pulses(self) -> bool:
        """Whether each stimulus is brief, and either sets off release or fails to."""
        return bool(self.pulse.any())

    @property
    def conditions(self) -> dict[str, np.ndarray]:
        """The presentations of each condition, in order of appearance. A lone condition is named ""."""
        if not self.compared:
            return {"": np.arange(len(self))}
        return rows_by_level(
            [", ".join(row) for row in zip(*map(self.labels.get, self.compared), strict=True)]
        )

    def levels(self, rows: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """Split some presentations by each label that varies among them, and repeats its levels."""
        has_direction = np.isfinite(self.direction_deg)
        directions = np.where(has_direction, np.char.mod("%g", self.direction_deg), "").tolist()
        found = {}
        for name, values in ({"direction_deg": directions} | self.labels).items():
            levels = rows_by_level([values[row] for row in rows])
            if 1 < len(levels) <= len(rows) / 2:
                found[name] = {level: rows[levels[level]] for level in _in_order(levels)}
        return found

    def kinds(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the presentations of each kind of stimulus among these: each level of each of its labels."""
        by_label = (levels for name, levels in self.levels(rows).items() if name not in self.from_sheet)
        return [kind for levels in by_label for kind in levels.values()]


def rows_by_level(values: Sequence[str]) -> dict[str, np.ndarray]:
    """Return where each value occurs, in order of appearance."""
    rows: dict[str, list[int]] = {}
    for row, value in enumerate(values):
        rows.setdefault(value, []).append(row)
    return {value: np.array(found) for value, found in rows.items()}


def _in_order(levels: Iterable[str]) -> list[str]:
    """Sort numbers by size, with an empty level last. Other text keeps its order."""
    try:
        return sorted(levels, key=lambda level: float(level or "inf"))
    except ValueError:
        return list(levels)


def summarize_label(values: Iterable[str]) -> str:
    """Return a label's value for several presentations or trials: the one that they share, or a list."""
    distinct = [value for value in dict.fromkeys(values) if value]
    return "; ".join(distinct[:MAX_LISTED_VALUES] + ["..."] * (len(distinct) > MAX_LISTED_VALUES))


def number_pulses(times_s: np.ndarray) -> np.ndarray:
    """Return each pulse's place in its train, from 1. The times may be in any order."""
    order = np.argsort(times_s, kind="stable")
    places = np.arange(len(order))
    is_first = np.diff(times_s[order], prepend=-np.inf).round(6) >= TRAIN_GAP_S
    numbers = np.empty(len(order), int)
    numbers[order] = 1 + places - np.maximum.accumulate(places * is_first)
    return numbers
