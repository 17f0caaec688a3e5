"""Stimuli as a table lists them, whether people typed it or it lies in an NWB file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np

from gluflow.assays.glutamate.responses.stimuli import Labels
from gluflow.assays.glutamate.settings import StimulusSettings
from gluflow.errors import GluflowError
from gluflow.io.tables.read import Table, column_key, read_table
from gluflow.io.text import MISSING

MAX_STIMULI = 100_000

# What labs call the columns, in order of preference. A unit may follow each.
ONSET_STEMS = (
    *("onset", "onset_time", "stimulus_onset", "stim_onset", "stim_on", "start", "start_time"),
    *("stimulus_time", "stim_time", "stimulus", "stim", "time", "timestamp", "t"),
)
_STOP_STEMS = (
    "offset",
    "offset_time",
    "stimulus_offset",
    "stim_offset",
    "stim_off",
    "stop",
    "stop_time",
    "end",
    "end_time",
)
_DURATION_STEMS = ("duration", "stimulus_duration", "stim_duration", "dur")
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds", "in_s", "in_seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "milliseconds", "in_ms"), "ms"),
    **dict.fromkeys(("frame", "frames"), "frames"),
}
_TRIAL_HEADINGS = ("trial", "trial_name", "trial_number", "file", "file_name", "movie", "recording")


def _spellings(stems: Sequence[str]) -> dict[str, str]:
    """Map each heading to its unit, or to "". Those with a unit come first."""
    with_unit = {f"{stem}_{word}": unit for stem, (word, unit) in product(stems, _UNITS.items())}
    return with_unit | {stem: "" for stem in stems if stem not in ("stimulus", "stim")}


ONSET_HEADINGS = _spellings(ONSET_STEMS) | dict.fromkeys(("frame", "frames", "frame_number"), "frames")
_STOP_HEADINGS, _DURATION_HEADINGS = _spellings(_STOP_STEMS), _spellings(_DURATION_STEMS)


class NoStimuliError(GluflowError):
    """A file shows no sign of holding stimuli."""


@dataclass
class Listing:
    """The stimuli of one file, before they are placed in the trials.

    Attributes
    ----------
    source
        The file or setting, for messages.
    onsets
        In seconds or, if `in_frames`, in frames from 0.
    durations_s
        NaN where the file does not say.
    trials
        Each one's trial as typed, if the file names them.
    idle_trials
        The trials that it names without an onset, to say that they had no stimulus.
    labels
        The other columns, by their headings in lower case.
    notes
        How the file was read.
    spans_trials
        Whether its clock runs on from trial to trial, so that a stimulus may fall in a pause.
    """

    source: str
    onsets: np.ndarray
    durations_s: np.ndarray
    in_frames: bool = False
    trials: list[str] | None = None
    idle_trials: list[str] = field(default_factory=list)
    labels: Labels = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    spans_trials: bool = False

    @classmethod
    def of_onsets(cls, source: str, onsets_s: np.ndarray) -> "Listing":
        """Return stimuli of which only the times are known."""
        return cls(source, onsets_s, np.full(len(onsets_s), np.nan))


def open_table(file: Path) -> Table:
    """Read a table, and know its columns of times and trials however they are spelled."""
    return read_table(
        file, optional=[*ONSET_HEADINGS, *_STOP_HEADINGS, *_DURATION_HEADINGS, *_TRIAL_HEADINGS]
    )


def find_column(columns: Sequence[str], headings: Sequence[str] | dict[str, str]) -> str | None:
    """Return the first of the headings that is among the columns."""
    return next((heading for heading in headings if heading in columns), None)


def time_unit(source: str, heading: str, stated: str, settings: StimulusSettings) -> str:
    """Return a column's unit, "s", "ms" or "frames": the one that its heading states, or the setting's."""
    if stated == "s" and not column_key(heading).endswith(("_s", "sec", "secs", "seconds")):
        stated = ""  # a plural, such as `onsets`, is spelled as `onset_s` is
    given = (settings.time_unit or "").partition("_")[0]
    if not stated and not given:
        raise GluflowError(
            f"{source}: the column {heading!r} has no unit, and could be seconds, milliseconds or frames. "
            f"Head it '{heading}_s' or '{heading}_ms', or set stimuli.time_unit."
        )
    return stated or given


def list_table(table: Table, settings: StimulusSettings, period_s: float) -> Listing:
    """Read a table with a row for each stimulus.

    Parameters
    ----------
    table
        From `open_table`. It needs a column of onsets, and may have the trial, the duration or the end.
    settings
        For the unit of a column that states none.
    period_s
        The length of a frame, for durations that are given in frames.

    Raises
    ------
    GluflowError
        If there is no column of onsets, a unit is unclear, or a cell is not a number.
    """
    onset, trial = find_column(table.columns, ONSET_HEADINGS), find_column(table.columns, _TRIAL_HEADINGS)
    if onset is None:
        raise NoStimuliError(
            f"{table.source} has no column of onsets; its first row has "
            f"{', '.join(map(repr, list(table.headers.values())[:8]))}. Head that column 'onset_s'."
        )
    check_count(table.source, len(table.rows))
    rows = [row for row in table.rows if not math.isnan(row.number(onset))]
    idle = [row for row in table.rows if math.isnan(row.number(onset))]
    for row in idle:
        if trial is None or any(
            row.text(name).casefold() not in ("", *MISSING) for name in table.columns if name != trial
        ):
            raise GluflowError(f"{row.where} has no onset. Fill it in, or delete the row.")
    scales_s = {"s": 1.0, "ms": 1e-3, "frames": period_s}

    def read(name: str, headings: dict[str, str]) -> tuple[np.ndarray, str]:
        values = np.array([row.number(name) for row in rows])
        if not headings[name] and not np.nan_to_num(values).any():  # zero needs no unit
            return values, "s"
        return values, time_unit(table.source, table.headers[name], headings[name], settings)

    onsets, unit = read(onset, ONSET_HEADINGS)
    durations_s = np.full(len(rows), np.nan)
    if length := find_column(table.columns, _DURATION_HEADINGS):
        values, own_unit = read(length, _DURATION_HEADINGS)
        durations_s = values * scales_s[own_unit]
    elif length := find_column(table.columns, _STOP_HEADINGS):
        values, own_unit = read(length, _STOP_HEADINGS)
        durations_s = values * scales_s[own_unit] - onsets * scales_s[unit]

    onsets = onsets - _first_frame(table, settings) if unit == "frames" else onsets * scales_s[unit]
    listing = Listing(table.source, onsets, durations_s, in_frames=unit == "frames")
    if trial:
        listing.trials, listing.idle_trials = ([row.text(trial) for row in each] for each in (rows, idle))
    listing.labels = _labels(
        table, rows, [name for name in table.columns if name not in (onset, length, trial)]
    )
    listing.notes.append(f"The onsets are the column {table.headers[onset]!r}, in {unit}.")
    return listing


def _first_frame(table: Table, settings: StimulusSettings) -> int:
    if settings.time_unit not in ("frames_from_0", "frames_from_1"):
        raise GluflowError(
            f"{table.source} gives frames, which some programs count from 0 and others from 1. "
            "Set stimuli.time_unit to frames_from_0 or frames_from_1."
        )
    return int(settings.time_unit[-1])


def _labels(table: Table, rows: Sequence, names: Sequence[str]) -> Labels:
    """Read columns as text. A column of numbers is written in one way, so that `45,0` and `45` are alike."""
    labels = {}
    for name in names:
        texts = [row.text(name) for row in rows]
        try:
            numbers = [row.number(name) for row in rows]
        except GluflowError:
            numbers = []
        is_code = any(text[:1] == "0" and text[1:2].isdigit() for text in texts)  # such as 007
        labels[name] = list(map(_text, numbers)) if numbers and not is_code else texts
    return labels


def _text(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else f"{value:.{15 if isinstance(value, float) else 7}g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read_labels(file: Path) -> Labels:
    """Read a table that has only labels, with a row for each stimulus."""
    table = read_table(file)
    check_count(table.source, len(table.rows))
    if all(name.replace("_", "").isdigit() for name in table.columns):
        raise GluflowError(f"{table.source} has no header. Add a first row such as 'direction_deg'.")
    return _labels(table, table.rows, table.columns)


def check_count(source: str, count: int) -> None:
    """Refuse what is too long to be a list of stimuli."""
    if count > MAX_STIMULI:
        raise GluflowError(
            f"{source} gives {count:,} stimuli, and the limit is {MAX_STIMULI:,}. Check that it is the "
            "right file."
        )


# NWB


def list_nwb(file: Path, settings: StimulusSettings) -> Listing:
    """Read an NWB file's intervals. Their times count from the first frame of its movie, if it has one."""
    import h5py

    try:
        with h5py.File(file, "r", locking=False) as nwb:
            tables = {name: item for name, item in nwb.get("intervals", {}).items() if "start_time" in item}
            name = _choose_intervals(file, list(tables), settings.channel)
            table = tables[name]
            check_count(str(file), len(table["start_time"]))
            columns = {
                key: item[()]
                for key, item in table.items()
                if getattr(item, "shape", None) == table["start_time"].shape
                and item.dtype.kind in "biufSO"
                and not (key == "id" or key.endswith("_index") or f"{key}_index" in table)
            }
            starts_s = [
                item["timestamps"][0] if "timestamps" in item else item["starting_time"][()]
                for item in nwb.get("acquisition", {}).values()
                if _text(item.attrs.get("neurodata_type")) in ("TwoPhotonSeries", "OnePhotonSeries")
            ]
            onsets_s, stops_s = (columns.pop(key).astype(float) for key in ("start_time", "stop_time"))
    except (OSError, LookupError, ValueError) as error:
        raise GluflowError(f"{file} is not a readable NWB file ({error}). Copy it again.") from error
    zero_s = float(min(starts_s, default=0))
    labels = {column_key(key): list(map(_text, values)) for key, values in columns.items()}
    note = f"The stimuli are the intervals {name!r}. The first frame is taken to lie at their {zero_s:g} s."
    return Listing(str(file), onsets_s - zero_s, stops_s - onsets_s, labels=labels, notes=[note])


def _choose_intervals(file: Path, names: list[str], wanted: str | None) -> str:
    if not names:
        raise NoStimuliError(f"{file} has no intervals. Give the stimuli in a table instead.")
    if wanted:
        fitting = [name for name in names if name.casefold() == wanted.casefold()]
    else:
        usable = [name for name in names if name not in ("invalid_times", "epochs")]
        fitting = [name for name in usable if name == "stimulus_presentations"]
        fitting = fitting or [name for name in usable if name != "trials"] or usable
    if len(fitting) != 1:
        raise GluflowError(
            f"{file} has the intervals {', '.join(map(repr, names))}. Name one of them in stimuli.channel."
        )
    return fitting[0]
