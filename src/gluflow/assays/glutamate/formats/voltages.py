"""Stimuli as the edges of a TTL or photodiode trace, such as Bruker's voltage recording."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.formats.listings import (
    ONSET_HEADINGS,
    Listing,
    check_count,
    find_column,
    time_unit,
)
from gluflow.assays.glutamate.settings import StimulusSettings
from gluflow.errors import GluflowError
from gluflow.io.tables.read import Table, column_key

# A table is a trace if its rows are at least this many, this close, and evenly spaced.
MIN_SAMPLES, MAX_STEP_S, MAX_JITTER = 200, 0.02, 0.6
LARGE_BYTES = 2**20  # a larger file is first tried with a faster reader, which knows only plain files
MAX_BYTES = 2**31

# The signal must cross the upper of these shares of its range to be on, and the lower to be off again.
OFF_SHARE, ON_SHARE = 1 / 3, 2 / 3
MAX_SHARE_BETWEEN = 0.25  # noise alone spends most of its time between the two
MIN_RANGE_IN_STEPS = 20  # of the typical step between samples, which noise alone does not reach
RATE_TOLERANCE = 0.02  # between the frame clock and the movies


class Trace(NamedTuple):
    """Evenly sampled signals."""

    source: str
    times_s: np.ndarray
    channels: dict[str, np.ndarray]  # by heading


def read_large_trace(file: Path, settings: StimulusSettings) -> Trace | None:
    """Read a large, plain table of numbers under one header; None if the file is anything else."""
    import pandas as pd

    size = file.stat().st_size
    if size > MAX_BYTES:
        raise GluflowError(f"{file} is larger than 2 GiB. Save only the channels that are needed.")
    if size < LARGE_BYTES:
        return None
    with file.open("rb") as opened:
        header, first_row = opened.readline(2**16), opened.readline(2**16)
    delimiter = max("\t;,", key=lambda mark: header.count(mark.encode()))
    decimal = "," if delimiter != "," and b"," in first_row else "."
    try:
        table = pd.read_csv(
            file, sep=delimiter, decimal=decimal, dtype=float, skipinitialspace=True, index_col=False
        )
    except ValueError:
        return None
    return _as_trace(str(file), {str(name).strip(): table[name].to_numpy() for name in table}, settings)


def trace_of_table(table: Table, settings: StimulusSettings) -> Trace | None:
    """Return the table as a trace; None if it is a list of stimuli."""
    if len(table.rows) < MIN_SAMPLES:
        return None
    grid, places = table.rows[0].grid, table.rows[0].places
    rows = [row.index for row in table.rows]
    if grid.is_text[np.ix_(rows, list(places.values()))].any(axis=1).mean() > 0.5:
        return None
    columns = {table.headers[name]: grid.numbers[rows, place] for name, place in places.items()}
    return _as_trace(table.source, columns, settings)


def _as_trace(source: str, columns: dict[str, np.ndarray], settings: StimulusSettings) -> Trace | None:
    spellings = {name.replace("_", ""): name for name in ONSET_HEADINGS if name.startswith("t")}
    headings = {spellings.get(column_key(heading).replace("_", ""), ""): heading for heading in columns}
    name = find_column(list(headings), ONSET_HEADINGS)
    is_list = any(column_key(heading).startswith(("pulse", "duration")) for heading in columns)
    if name is None or len(columns) < 2 or (is_list and not settings.channel):
        return None
    unit = time_unit(source, headings[name], ONSET_HEADINGS[name], settings)
    times_s = columns[headings[name]] / (1000 if unit == "ms" else 1)
    is_sample = np.isfinite(times_s)
    steps_s = np.diff(times_s[is_sample])
    if unit == "frames" or len(steps_s) < MIN_SAMPLES - 1:
        return None
    step_s = steps_s.mean()
    is_even = np.mean(np.abs(steps_s - step_s) <= MAX_JITTER * step_s) > 0.99
    if not settings.channel and not (is_even and 0 < step_s <= MAX_STEP_S * 1.001):
        return None
    if np.any(steps_s < 0):
        raise GluflowError(f"{source}: its times go backwards. Give each recording a file of its own.")
    channels = {key: values[is_sample] for key, values in columns.items() if key != headings[name]}
    return Trace(source, times_s[is_sample], channels)


def find_edges(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the samples at which a two-level signal leaves its rest, and those at which it returns.

    It rests at the level at which it begins and ends, or else at the lower. A last return may be missing.
    None means that the signal has no two clear levels.
    """
    samples = np.flatnonzero(np.isfinite(signal))
    values = signal[samples]
    if len(values) < 2 or np.ptp(values) <= MIN_RANGE_IN_STEPS * np.median(np.abs(np.diff(values))):
        return None
    shares = (values - values.min()) / np.ptp(values)
    is_clear = (shares <= OFF_SHARE) | (shares >= ON_SHARE)
    if np.mean(~is_clear) > MAX_SHARE_BETWEEN:
        return None
    samples, is_on = samples[is_clear], shares[is_clear] >= ON_SHARE
    if is_on[0] and is_on[-1]:
        is_on = ~is_on
    changes = samples[np.flatnonzero(np.diff(is_on, prepend=False))]
    return changes[::2], changes[1::2]


def list_trace(trace: Trace, settings: StimulusSettings, n_frames: int, period_s: float) -> Listing:
    """List the stimuli that a trace shows.

    Parameters
    ----------
    trace
        Without a frame clock, its time zero is the first frame.
    settings
        They name the channels, where that is not clear.
    n_frames, period_s
        Of the movies that the trace accompanies, to check its frame clock.

    Raises
    ------
    GluflowError
        If no channel, or several, could mark the stimuli, or the frame clock does not fit the movies.
    """
    edges = {name: find_edges(signal) for name, signal in trace.channels.items()}
    switching = [name for name in edges if edges[name] is not None]
    clocks = [name for name in switching if "frame" in name.casefold() and not _is(name, settings.channel)]
    clock = (
        _choose(trace, "frame_channel", settings.frame_channel, clocks)
        if settings.frame_channel or clocks
        else None
    )
    marker = _choose(trace, "channel", settings.channel, [name for name in switching if name != clock])

    def times_s(name: str) -> list[np.ndarray]:
        if (found := edges[name]) is None:
            raise GluflowError(
                f"{trace.source}: {name!r} does not switch between two levels. Check the channel."
            )
        return [trace.times_s[samples] for samples in found]

    onsets_s, stops_s = times_s(marker)
    stops_s = np.r_[stops_s, trace.times_s[-1]][: len(onsets_s)]
    kept = _first_flashes(onsets_s, settings.duration_s or 0)
    check_count(trace.source, len(kept))
    listing = Listing(trace.source, onsets_s[kept], (stops_s - onsets_s)[kept])
    listing.notes.append(f"The stimuli are the edges of the channel {marker!r}.")
    if clock is None:
        listing.notes.append("The trace has no frame clock, so its time zero is taken for the first frame.")
    else:
        frames_s = _frame_starts_s(trace.source, clock, times_s(clock)[0], n_frames, period_s)
        beyond_s = listing.onsets - listing.onsets.clip(frames_s[0], frames_s[-1])
        listing.onsets = np.interp(listing.onsets, frames_s, np.arange(n_frames)) + beyond_s / period_s
        listing.in_frames = True
        listing.notes.append(f"The channel {clock!r} is the frame clock.")
    return listing


def _is(heading: str, wanted: str | None) -> bool:
    return wanted is not None and column_key(heading).replace("_", "") == column_key(wanted).replace("_", "")


def _choose(trace: Trace, setting: str, wanted: str | None, candidates: list[str]) -> str:
    fitting = [name for name in trace.channels if _is(name, wanted)] if wanted else candidates
    if len(fitting) == 1:
        return fitting[0]
    channels = ", ".join(map(repr, fitting or trace.channels))
    if wanted:
        problem = f"it has no channel {wanted!r}, only {channels}. Correct stimuli.{setting}"
    elif fitting:
        problem = f"the channels {channels} all switch on and off. Name the right one in stimuli.{setting}"
    else:
        problem = f"no stimulus switches {channels} between two levels. Check that it is the right file"
    raise GluflowError(f"{trace.source} is a trace, but {problem}.")


def _first_flashes(onsets_s: np.ndarray, duration_s: float) -> list[int]:
    """Skip the edges within a stimulus of known duration, as a flickering screen makes them."""
    kept: list[int] = []
    for index, onset_s in enumerate(onsets_s.tolist()):
        if not kept or onset_s - onsets_s[kept[-1]] >= duration_s - 1e-6:
            kept.append(index)
    return kept


def _frame_starts_s(
    source: str, clock: str, edges_s: np.ndarray, n_frames: int, period_s: float
) -> np.ndarray:
    """Return the edge of each frame. A volume, or a frame that averages several, has several edges."""
    n_each, n_left = divmod(len(edges_s), n_frames)
    if n_each and not n_left:
        starts_s = edges_s[::n_each]
        if n_frames < 2 or abs(np.median(np.diff(starts_s)) / period_s - 1) < RATE_TOLERANCE or n_each == 1:
            return starts_s
    raise GluflowError(
        f"{source}: the frame clock {clock!r} has {len(edges_s):,} pulses, but the movies have {n_frames:,} "
        "frames. Check that they belong together, and that the trace covers every frame."
    )
