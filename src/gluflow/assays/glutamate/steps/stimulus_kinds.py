"""What listed stimuli were: their durations, pulses and labels, and which labels are compared."""

from pathlib import Path

import numpy as np

from gluflow.assays.glutamate.formats import listings
from gluflow.assays.glutamate.formats.label_columns import take_directions, take_pulses
from gluflow.assays.glutamate.formats.listings import Listing
from gluflow.assays.glutamate.responses.stimuli import (
    MAX_PULSE_S,
    TRAIN_GAP_S,
    Labels,
    Stimuli,
    number_pulses,
)
from gluflow.assays.glutamate.settings import StimulusSettings
from gluflow.assays.glutamate.steps.labels import label_name
from gluflow.errors import GluflowError

_TRIAL_LENGTH_S = 1e6  # puts the trials on one axis, only to sort the stimuli


def describe_listing(
    listing: Listing, trial: np.ndarray, onsets_s: np.ndarray, given: StimulusSettings
) -> Stimuli:
    """Give placed stimuli their labels, durations and pulses."""
    if not len(onsets_s):
        raise GluflowError(f"{listing.source} gives no stimulus. Check that it is the right one.")
    listings.check_count(listing.source, len(onsets_s) * given.pulses)
    times_s = trial * _TRIAL_LENGTH_S + onsets_s
    _check_apart(listing.source, times_s, given)
    labels = dict(listing.labels)
    if given.label_file:
        labels |= _labels_in_order(Path(given.label_file), listing.source, times_s)
    direction_deg, notes = take_directions(labels, given.label_file or listing.source, len(trial))
    pulse = take_pulses(labels, listing.source)
    durations_s = _durations_s(listing, given, has_directions=np.isfinite(direction_deg).any())
    if durations_s.max() > MAX_PULSE_S:
        labels |= {} if pulse is None else {"pulse": list(map(str, pulse))}
        pulse = np.zeros(len(trial), int)
    elif given.pulses > 1:
        pulse = np.ones(len(trial), int)
    elif pulse is None:
        pulse = number_pulses(times_s)
        notes.append(f"Pulses that are less than {TRAIN_GAP_S:g} s apart are numbered as one train.")

    rows, places = np.divmod(np.arange(len(trial) * given.pulses), given.pulses)
    return Stimuli(
        trial=trial[rows],
        onset_s=onsets_s[rows] + places * (given.pulse_interval_s or 0) + given.delay_s,
        duration_s=durations_s[rows],
        pulse=pulse[rows] + places * pulse.any(),
        direction_deg=direction_deg[rows],
        labels={label_name(name): [values[row] for row in rows] for name, values in labels.items()},
        notes=listing.notes + notes,
    )


def _check_apart(source: str, times_s: np.ndarray, given: StimulusSettings) -> None:
    """Refuse stimuli that coincide, and trains that run into each other."""
    distinct_s, counts = np.unique(times_s.round(6), return_counts=True)
    if counts.max() > 1:
        raise GluflowError(
            f"{source} has {counts.max()} stimuli at {distinct_s[counts.argmax()] % _TRIAL_LENGTH_S:g} s of "
            "one trial. Remove the repeats or, if they belong to different trials, add a column 'trial'."
        )
    closest_s = np.diff(distinct_s).min(initial=np.inf)
    if closest_s < (given.pulses - 0.5) * (given.pulse_interval_s or 0):
        raise GluflowError(
            f"{source} has onsets only {closest_s:.3g} s apart, which leaves no room for {given.pulses} "
            "pulses after each. If it marks every pulse, leave out stimuli.pulses and its interval."
        )


def _labels_in_order(file: Path, source: str, times_s: np.ndarray) -> Labels:
    """Read a label for each stimulus, or for each train."""
    labels = listings.read_labels(file)
    n_rows, trains = len(next(iter(labels.values()))), np.cumsum(number_pulses(times_s) == 1) - 1
    if n_rows == len(times_s):
        return labels
    if n_rows == trains.max() + 1 and np.all(np.diff(times_s) > 0) and np.ptp(np.bincount(trains)) == 0:
        return {name: [values[train] for train in trains] for name, values in labels.items()}
    raise GluflowError(
        f"{source} gives {len(times_s):,} stimuli, but {file} has labels for {n_rows:,}. They are matched "
        "by order, so they must agree. If a screen flickers within each stimulus, set stimuli.duration_s."
    )


def _durations_s(listing: Listing, given: StimulusSettings, *, has_directions: bool) -> np.ndarray:
    if given.pulses > 1 and given.duration_s is None:  # what lasts is the gate of the train
        return np.zeros(len(listing.onsets))
    if given.duration_s is not None:
        return np.full(len(listing.onsets), given.duration_s)
    durations_s = np.nan_to_num(listing.durations_s).round(9)
    if durations_s.min() < 0:
        raise GluflowError(
            f"{listing.source}: stimulus {durations_s.argmin() + 1} ends before it begins. Correct it."
        )
    is_brief = durations_s <= MAX_PULSE_S
    if is_brief.all() and has_directions:
        raise GluflowError(
            f"{listing.source} does not say how long the gratings last. Set stimuli.duration_s."
        )
    if is_brief.any() and not is_brief.all():
        raise GluflowError(
            f"{listing.source}: stimulus {is_brief.argmax() + 1} is a brief pulse or has no duration, while "
            f"others last up to {durations_s.max():g} s. Fill it in, set stimuli.duration_s for all, or "
            "list only one kind."
        )
    return durations_s


def compared_labels(stimuli: Stimuli, given: StimulusSettings) -> list[str]:
    """Return the labels that make conditions."""
    names = [label_name(name) for name in given.compare]
    if unknown := [name for name in names if name not in stimuli.labels and name != "condition"]:
        raise GluflowError(
            f"stimuli.compare names {unknown[0]!r}, but the labels are: "
            f"{', '.join(stimuli.labels) or 'none'}. Name a column of the sample sheet or of the stimuli."
        )
    directions = np.nan_to_num(stimuli.direction_deg, nan=-1).tolist()

    def names_the_grating(values: list[str]) -> bool:
        """Stimulus programs often call each grating a condition."""
        return len(set(directions)) > 1 and len(set(zip(values, directions, strict=True))) == len(set(values))

    names = [name for name in names if name in stimuli.labels and not names_the_grating(stimuli.labels[name])]
    for name in names:
        _check_levels(name, stimuli.labels[name])
    return names


def _check_levels(name: str, values: list[str]) -> None:
    """A slip in typing would make a condition of its own, and take its stimuli from the right one."""
    levels = list(dict.fromkeys(values))
    if "" in levels and len(levels) > 1:
        raise GluflowError(f"The column {name!r} is empty for some of the stimuli or trials. Fill it in.")
    spellings: dict[str, str] = {}
    for level in levels:
        first = spellings.setdefault("".join(level.casefold().split()), level)
        if first != level:
            raise GluflowError(
                f"The column {name!r} has both {first!r} and {level!r}. Spell them alike if they are one "
                "condition, or else tell them apart by more than capitals and spaces."
            )
