"""What `gluflow inspect` says of stimuli: of their file alone, or as a run would place them in the movies."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.cli.describe import Facts, describe
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.tables.grids import SUFFIXES


def describe_with_stimuli(path: Path, settings: Settings) -> Facts:
    """Describe a file or folder, with the stimuli that it holds or that the settings give for it."""
    if settings.stimuli.given:
        return _joined(describe(path, settings.acquisition), _placed(path, settings))
    own = _in_file(path, settings) if path.is_file() and path.suffix.lower() in (*SUFFIXES, ".nwb") else {}
    try:
        return _joined(describe(path, settings.acquisition), own)
    except GluflowError as error:
        if "stimuli" not in own:
            raise
        # An NWB file need not hold a movie, and a long trace is too large for the reader of tables.
        return _joined({"format": "stimuli", "notes": [str(error)] * (path.suffix.lower() == ".nwb")}, own)


def _joined(facts: Facts, stimuli: Facts) -> Facts:
    if not stimuli:
        return facts
    return facts | stimuli | {"notes": [*facts.get("notes", ()), *stimuli["notes"]]}


def _placed(data: Path, settings: Settings) -> Facts:
    from gluflow.assays.glutamate.responses.tables import stimulus_table
    from gluflow.assays.glutamate.steps import find_trials
    from gluflow.assays.glutamate.steps.stimuli import read_stimuli
    from gluflow.steps.clock import read_clocks

    trials = find_trials([data.absolute()], settings)
    clock = next(iter(read_clocks(trials, settings.acquisition).values()))
    stimuli = read_stimuli(trials, clock, settings)
    columns = stimulus_table(stimuli, clock.starts_s)
    columns["trial"] = [trials[index].name for index in stimuli.trial]
    kind = "brief pulses" if stimuli.are_pulses else "stimuli that last"
    return {"stimuli": _rows(columns), "notes": [*stimuli.notes, f"They are measured as {kind}."]}


def _in_file(file: Path, settings: Settings) -> Facts:
    """List a file's stimuli, or say what keeps them from being read. Nothing for a file without any."""
    from gluflow.assays.glutamate.formats.listings import NoStimuliError
    from gluflow.assays.glutamate.steps.stimuli import list_file

    period_s = 1 / (settings.acquisition.frame_rate_hz or math.nan)
    try:
        listing = list_file(file, settings.stimuli, 0, period_s)
    except NoStimuliError:
        return {}
    except GluflowError as error:
        return {"notes": [f"This cannot serve as stimuli.file. {error}"]}
    columns: dict[str, Any] = {"trial": listing.trials} if listing.trials else {}
    columns["onset_frame_from_0" if listing.in_frames else "onset_s"] = listing.onsets.round(6)
    columns["duration_s"] = listing.durations_s.round(6)
    hint = "To check them against the movies, inspect those with --set stimuli.file=FILE."
    return {"stimuli": _rows(columns | listing.labels), "notes": [*listing.notes, hint]}


def _rows(columns: dict[str, Any]) -> list[Facts]:
    """Return plain values, with None for NaN, which JSON lacks."""
    cells = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    return [
        {name: None if cell != cell else cell for name, cell in zip(columns, row, strict=True)}
        for row in cells
    ]
