"""From the `stimuli` settings to stimuli that are placed in the trials, or to an error that says why not."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from gluflow.assays.glutamate.formats import listings, voltages
from gluflow.assays.glutamate.formats.listings import Listing
from gluflow.assays.glutamate.responses.stimuli import (
    Stimuli,
)
from gluflow.assays.glutamate.settings import StimulusSettings
from gluflow.assays.glutamate.steps.labels import trial_labels
from gluflow.assays.glutamate.steps.stimulus_kinds import compared_labels, describe_listing
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.files import files_in, files_like
from gluflow.io.tables.grids import SUFFIXES
from gluflow.io.text import natural_key
from gluflow.pipeline.trial import Trial
from gluflow.rois.roi import name_some
from gluflow.steps.clock import WALL_CLOCK_STEP_S, Clock, TrialClock


def read_stimuli(trials: Sequence[Trial], clock: Clock, settings: Settings) -> Stimuli:
    """Read the stimuli, and check them against the movies.

    Parameters
    ----------
    trials
        All of the experiment's, path by path.
    clock
        That of the imaging path for which the stimuli are wanted.
    settings
        The sections `stimuli` and `export`, for its labels.

    Raises
    ------
    GluflowError
        If a unit or the clock is unclear, or the stimuli do not fit the movies or their labels.
    """
    given = settings.stimuli
    listing, trial, onsets_s = _list_and_place(trials, clock, given)
    stimuli = describe_listing(listing, trial, onsets_s, given)
    _check_within(listing, trials, clock, stimuli.trial, stimuli.onset_s)
    from_sheet = {
        name: [values[index] for index in stimuli.trial]
        for name, values in trial_labels(trials, settings.export.labels).items()
    }
    if twice := [
        name for name in from_sheet if stimuli.labels.get(name, from_sheet[name]) != from_sheet[name]
    ]:
        raise GluflowError(
            f"{listing.source} and the sample sheet disagree in the column {twice[0]!r}. Rename one."
        )
    stimuli = replace(stimuli, labels=stimuli.labels | from_sheet, from_sheet=list(from_sheet))
    return replace(stimuli, compared=compared_labels(stimuli, given))


def stimulus_clock(trials: Sequence[Trial], clocks: dict[int, Clock], path: int) -> Clock:
    """Return the clock that places a path's stimuli. In a volume, frame numbers count the first plane's."""
    return clocks[path if trials[0].is_slap2 else min(clocks)]


def list_file(file: Path, given: StimulusSettings, n_frames: int, period_s: float) -> Listing:
    """Read one file of stimuli, of whichever kind, that goes with this many frames."""
    if file.suffix.lower() == ".nwb":
        return listings.list_nwb(file, given)
    trace = voltages.read_large_trace(file, given, period_s)
    if trace is None:
        table = listings.open_table(file)
        trace = voltages.trace_of_table(table, given, period_s)
        if trace is None:
            return listings.list_table(table, given, period_s)
    return voltages.list_trace(trace, given, n_frames, period_s)


# Placing stimuli in the trials


def _list_and_place(
    trials: Sequence[Trial], clock: Clock, given: StimulusSettings
) -> tuple[Listing, np.ndarray, np.ndarray]:
    """Return the stimuli, with each one's trial and its onset there."""
    period_s = max(each.period_s for each in clock.trials) or 1.0
    if given.trigger:
        return _one_for_each(_list_triggers(clock, given.trigger), clock)
    if given.file is None:
        onsets_s = (given.first_s or 0) + (given.interval_s or 0) * np.arange(given.count)
        listing = Listing.of_onsets("The protocol under `stimuli`", onsets_s)
        # A continuous recording is cut into trials that its owner never chose.
        is_cut = trials[0].is_slap2 and len(
            {trial.details["filename"] for trial in trials if trial.path == trials[0].path}
        ) < len(clock.trials)
        kind: str | None = given.clock or ("experiment" if is_cut else "trial")
    elif Path(given.file).is_dir():
        pairs = zip(_files_by_trial(Path(given.file), trials[: len(clock.trials)]), clock.trials, strict=True)
        return _one_for_each(
            [list_file(file, given, len(own.times_s), period_s) for file, own in pairs], clock
        )
    else:
        n_frames = sum(len(each.times_s) for each in clock.trials)
        listing = list_file(Path(given.file), given, n_frames, period_s)
        if listing.trials is not None and given.clock != "experiment":
            trial = _match_trials(listing, trials, clock)
            return listing, trial, _seconds_in_trials(listing, trial, clock)
        kind = given.clock or _find_clock(listing, clock)
    if kind == "trial":
        listing.notes.append("Every trial has the same stimuli.")
        return _one_for_each([listing] * len(clock.trials), clock)
    return listing, *_on_experiment_clock(listing, clock)


def _list_triggers(clock: Clock, wanted: str) -> list[Listing]:
    names = sorted({name for each in clock.trials for name in each.triggers_s})
    name = next((name for name in names if name.casefold() == wanted.casefold()), None)
    if name is None:
        found = f"only {', '.join(names)}" if names else "nor any other; only ScanImage's files do"
        raise GluflowError(f"The movies record no trigger {wanted!r}, {found}. Check stimuli.trigger.")
    source = f"The trigger {name}"
    return [Listing.of_onsets(source, each.triggers_s.get(name, np.zeros(0))) for each in clock.trials]


def _files_by_trial(folder: Path, trials: Sequence[Trial]) -> list[Path]:
    """Pair a folder's files with the trials: by name or, failing that, in order."""
    files = [
        file for file in files_in(folder) if re.search(r"VoltageRecording.*\.csv$", file.name, re.IGNORECASE)
    ]
    files = sorted(files, key=lambda file: natural_key(str(file)))
    files = files or files_like(folder, ".*(" + "|".join(map(re.escape, SUFFIXES)) + ")")
    named = [[file for file in files if _is_named_after(file, trial)] for trial in trials]
    if all(len(own) == 1 for own in named):
        return [own[0] for own in named]
    is_in_order = [trial.files[0] for trial in trials] == sorted(
        (trial.files[0] for trial in trials), key=natural_key
    )
    if len(files) != len(trials) or not is_in_order:
        raise GluflowError(
            f"{folder} has {len(files)} file(s) of stimuli, which cannot be paired with the {len(trials)} "
            f"trial(s). Give each trial one, named after it, such as {trials[0].name}.csv."
        )
    return files


def _is_named_after(file: Path, trial: Trial) -> bool:
    return bool(re.match(re.escape(trial.name) + "(?![0-9a-z])", file.stem, re.IGNORECASE))


def _one_for_each(parts: list[Listing], clock: Clock) -> tuple[Listing, np.ndarray, np.ndarray]:
    """Join a listing for each trial."""
    trial = np.repeat(np.arange(len(parts)), [len(part.onsets) for part in parts])
    onsets_s = [_seconds(part, part.onsets, own) for part, own in zip(parts, clock.trials, strict=True)]
    names = dict.fromkeys(name for part in parts for name in part.labels)
    joined = Listing(
        name_some(list(dict.fromkeys(part.source for part in parts)))
        if parts[0].source != parts[-1].source
        else parts[0].source,
        np.concatenate(onsets_s),
        np.concatenate([part.durations_s for part in parts]),
        labels={
            name: [text for part in parts for text in part.labels.get(name, [""] * len(part.onsets))]
            for name in names
        },
        notes=list(dict.fromkeys(note for part in parts for note in part.notes)),
    )
    return joined, trial, joined.onsets


def _seconds(listing: Listing, onsets: np.ndarray, clock: TrialClock) -> np.ndarray:
    """Turn frames into the times of those frames."""
    if not listing.in_frames or not len(clock.times_s):
        return onsets
    frames = np.floor(onsets).clip(0, len(clock.times_s) - 1).astype(int)
    return clock.times_s[frames] + (onsets - frames) * clock.period_s


def _seconds_in_trials(
    listing: Listing, trial: np.ndarray, clock: Clock, first_frames: np.ndarray | None = None
) -> np.ndarray:
    onsets_s = listing.onsets - (0 if first_frames is None else first_frames[trial])
    for index, own in enumerate(clock.trials):
        onsets_s[trial == index] = _seconds(listing, onsets_s[trial == index], own)
    return onsets_s


def _match_trials(listing: Listing, trials: Sequence[Trial], clock: Clock) -> np.ndarray:
    """Find the trials that a table names: by name, by the number that ends the name, or by their order."""
    n_trials = len(clock.trials)
    typed = [*(listing.trials or ()), *listing.idle_trials]
    by_name = {
        name.casefold(): index % n_trials
        for index, trial in enumerate(trials)
        for name in (trial.id, trial.name, Path(trial.files[0]).name)
    }
    keys: list = [_name_key(text, by_name) for text in typed]
    known: dict = by_name
    if not set(keys) <= set(by_name) and all(re.fullmatch(r"[0-9]{1,9}(\.0*)?", text) for text in typed):
        keys = [int(float(text)) for text in typed]
        endings = [re.search("([0-9]+)$", trial.name) for trial in trials[:n_trials]]
        known = {int(ending[1]): index for index, ending in enumerate(endings) if ending}
        if len(known) < n_trials or not set(keys) <= set(known):
            known = {index + (min(keys) > 0): index for index in range(n_trials)}
        listing.notes.append(f"Trial {next(iter(known))} of the table is {trials[0].name}.")
    names = [trial.name for trial in trials[:n_trials]]
    if unknown := [text for text, key in zip(typed, keys, strict=True) if key not in known]:
        raise GluflowError(
            f"{listing.source} names the trial {unknown[0]!r}, but the {n_trials} trial(s) are "
            f"{name_some(names)}. Correct the table or the data. If that column only counts the stimuli, "
            "set stimuli.clock=experiment."
        )
    found = [known[key] for key in keys]
    if missing := [
        names[index] for index in set(range(n_trials)) - set(found) if len(clock.trials[index].times_s)
    ]:
        raise GluflowError(
            f"{listing.source} has stimuli for {len(set(found))} of the {n_trials} trials, and none for "
            f"{name_some(sorted(missing))}. If a trial had none, add a row with only its name."
        )
    return np.array(found[: len(listing.onsets)], int)


def _name_key(text: str, known: dict[str, int]) -> str:
    file = PureWindowsPath(text.casefold())
    return next((key for key in (text.casefold(), file.name, file.stem) if key in known), text)


def _find_clock(listing: Listing, clock: Clock) -> str:
    """Decide what the times count from, where a file for several trials does not name them."""
    first = clock.trials[0]
    fits_first = listing.onsets.max(initial=0) < (
        len(first.times_s) if listing.in_frames else first.duration_s
    )
    if len(clock.trials) == 1 or (not fits_first and (listing.in_frames or clock.pauses_known)):
        return "experiment"
    if fits_first:
        raise GluflowError(
            f"{listing.source} has no column 'trial', and its stimuli fit into one of the "
            f"{len(clock.trials)} trials. Add the column, or set stimuli.clock: to trial if every trial had "
            "these stimuli, and to experiment if only the first did."
        )
    raise GluflowError(
        f"{listing.source} runs on beyond the first trial, but the movies do not say exactly when each "
        "trial began. Give the times within each trial, with a column 'trial'. If no time passed between "
        "the trials, set stimuli.clock=experiment."
    )


def _on_experiment_clock(listing: Listing, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    counts = np.array([len(each.times_s) for each in clock.trials])
    starts = np.cumsum(counts) - counts if listing.in_frames else _trial_starts_s(listing, clock)
    trial = (np.searchsorted(starts, listing.onsets + 1e-9, "right") - 1).clip(0)
    if len(starts) > 1:
        listing.notes.append("The times count from the start of the first trial.")
    listing.spans_trials = True
    return trial, _seconds_in_trials(listing, trial, clock, starts)


def _trial_starts_s(listing: Listing, clock: Clock) -> np.ndarray:
    """Return the trials' starts to a frame. Dates that are good only to the second cannot place stimuli."""
    if clock.pauses_known:
        return clock.starts_s
    durations_s = np.array([each.duration_s for each in clock.trials])
    joined_s = np.cumsum(durations_s) - durations_s
    has_pause = np.ptp(clock.starts_s - joined_s) > WALL_CLOCK_STEP_S
    if has_pause or not durations_s[:-1].all():
        cause = "show pauses between them" if has_pause else "include one that cannot be read"
        raise GluflowError(
            f"{listing.source} counts from the first trial, but the trials {cause}, of a length that is not "
            "known to a frame. Give the times within each trial, with a column 'trial'."
        )
    return joined_s


def _check_within(
    listing: Listing, trials: Sequence[Trial], clock: Clock, trial: np.ndarray, onsets_s: np.ndarray
) -> None:
    ends_s = np.array([each.duration_s or np.inf for each in clock.trials])
    if listing.spans_trials:
        ends_s[:-1] = np.inf
    outside = np.flatnonzero(~((onsets_s >= 0) & (onsets_s < ends_s[trial])))
    if len(outside):
        index = trial[outside[0]]
        raise GluflowError(
            f"{listing.source}: {len(outside):,} of the {len(trial):,} stimuli lie outside the movies. The "
            f"first is at {onsets_s[outside[0]]:g} s of {trials[index].name}, which lasts "
            f"{clock.trials[index].duration_s:g} s. Check their unit, what they count from, and the frame "
            "rate."
        )
