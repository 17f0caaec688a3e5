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
MAX_STEP_FRAMES = 1.5  # or this close, as in a trace with a sample for each frame
LARGE_BYTES = 2**20  # a larger file is first tried with a faster reader, which knows only plain files
MAX_BYTES = 2**31

# The signal must cross the upper of these shares of its range to be on, and the lower to be off again.
OFF_SHARE, ON_SHARE = 1 / 3, 2 / 3
MAX_SHARE_BETWEEN = 0.25  # noise alone spends most of its time between the two
MIN_RANGE_IN_STEPS = 20  # of the typical step between samples, which noise alone does not reach
# A lesser pulse reaches this share of the range, and this many times the scatter of the signal at rest.
LESSER_SHARE, LESSER_SCATTERS = 0.1, 12
CLEAR_REST_SHARE = 0.75  # a signal that spends this much of its time at one level rests there
RATE_TOLERANCE = 0.02  # between the frame clock and the movies


class Trace(NamedTuple):
    """Evenly sampled signals."""

    source: str
    times_s: np.ndarray
    channels: dict[str, np.ndarray]  # by heading


def read_large_trace(file: Path, settings: StimulusSettings, period_s: float) -> Trace | None:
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
    columns = {str(name).strip(): table[name].to_numpy() for name in table}
    return _as_trace(str(file), columns, settings, period_s)


def trace_of_table(table: Table, settings: StimulusSettings, period_s: float) -> Trace | None:
    """Return the table as a trace; None if it is a list of stimuli."""
    if len(table.rows) < MIN_SAMPLES:
        return None
    grid, places = table.rows[0].grid, table.rows[0].places
    rows = [row.index for row in table.rows]
    if grid.is_text[np.ix_(rows, list(places.values()))].any(axis=1).mean() > 0.5:
        return None
    columns = {table.headers[name]: grid.numbers[rows, place] for name, place in places.items()}
    return _as_trace(table.source, columns, settings, period_s)


def _as_trace(
    source: str, columns: dict[str, np.ndarray], settings: StimulusSettings, period_s: float
) -> Trace | None:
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
    is_dense = 0 < step_s <= np.fmax(MAX_STEP_S * 1.001, MAX_STEP_FRAMES * period_s)
    if not settings.channel and not (is_even and is_dense):
        return None
    if np.any(steps_s < 0):
        raise GluflowError(f"{source}: its times go backwards. Give each recording a file of its own.")
    channels = {key: values[is_sample] for key, values in columns.items() if key != headings[name]}
    return Trace(source, times_s[is_sample], channels)


def switches(signal: np.ndarray) -> bool:
    """Say whether a signal has two clear levels."""
    values = signal[np.isfinite(signal)]
    if len(values) < 2 or np.ptp(values) <= MIN_RANGE_IN_STEPS * np.median(np.abs(np.diff(values))):
        return False
    shares = _shares(values)
    return bool(np.mean((shares > OFF_SHARE) & (shares < ON_SHARE)) <= MAX_SHARE_BETWEEN)


def _shares(signal: np.ndarray) -> np.ndarray:
    """Scale a signal to run from 0 to 1."""
    return (signal - np.nanmin(signal)) / (np.nanmax(signal) - np.nanmin(signal))


def _crossings(shares: np.ndarray, off: float = OFF_SHARE, on: float = ON_SHARE) -> np.ndarray:
    """Return the samples at which a signal turns on and off, by turns. It is off before the first sample."""
    samples = np.flatnonzero((shares <= off) | (shares >= on))
    return samples[np.flatnonzero(np.diff(shares[samples] >= on, prepend=False))]


def _stimulus_edges(trace: Trace, channel: str) -> np.ndarray:
    """Return the times at which a channel leaves its rest and returns, by turns. It may rest high or low."""
    shares = _shares(trace.channels[channel])
    is_high = shares[np.isfinite(shares)] > 0.5
    if is_high[0] and (is_high[-1] or is_high.mean() >= CLEAR_REST_SHARE):
        shares = 1 - shares
    elif is_high[0] and is_high.mean() > 1 - CLEAR_REST_SHARE:
        raise GluflowError(
            f"{trace.source}: {channel!r} begins high and ends low, so either level could be the stimulus. "
            "Cut the trace so that it ends as it rests, or give the onsets in a table."
        )
    edges = _crossings(shares)
    resting = shares[shares <= OFF_SHARE]
    rest = np.median(resting)
    lesser = max(LESSER_SHARE, LESSER_SCATTERS * np.median(np.abs(resting - rest)))
    n_pulses, n_all = len(edges[::2]), len(_crossings(shares - rest, lesser / 2, lesser)[::2])
    if n_all > n_pulses:
        raise GluflowError(
            f"{trace.source}: {channel!r} has {n_pulses:,} tall pulse(s) and {n_all - n_pulses:,} lower "
            "one(s), so it is unclear which are stimuli. Remove any artefact, or give the onsets in a "
            "table."
        )
    return trace.times_s[edges]


def list_trace(trace: Trace, settings: StimulusSettings, n_frames: int, period_s: float) -> Listing:
    """List the stimuli that a trace shows.

    Parameters
    ----------
    trace
        Without a frame clock, its time zero is the first frame.
    settings
        They name the channels, where that is not clear.
    n_frames, period_s
        Of the movies that the trace accompanies, to check its frame clock. Without frames, the onsets stay
        on the trace's own clock.

    Raises
    ------
    GluflowError
        If no channel, or several, could mark the stimuli, or the frame clock does not fit the movies.
    """
    switching = [name for name, signal in trace.channels.items() if switches(signal)]
    clocks = [name for name in switching if "frame" in name.casefold() and not _is(name, settings.channel)]
    clock = (
        _choose(trace, "frame_channel", settings.frame_channel, clocks)
        if settings.frame_channel or clocks
        else None
    )
    marker = _choose(trace, "channel", settings.channel, [name for name in switching if name != clock])

    for name in {marker, clock or marker} - set(switching):
        raise GluflowError(f"{trace.source}: {name!r} does not switch between two levels. Check the channel.")
    edges_s = _stimulus_edges(trace, marker)
    onsets_s = edges_s[::2]
    stops_s = np.r_[edges_s[1::2], trace.times_s[-1]][: len(onsets_s)]
    kept = _first_flashes(onsets_s, settings.duration_s or 0)
    check_count(trace.source, len(kept))
    listing = Listing(trace.source, onsets_s[kept], (stops_s - onsets_s)[kept])
    listing.notes.append(f"The stimuli are the edges of the channel {marker!r}.")
    if clock is None:
        listing.notes.append("The trace has no frame clock, so its time zero is taken for the first frame.")
        return listing
    listing.notes.append(f"The channel {clock!r} is the frame clock.")
    if n_frames:
        rises_s = trace.times_s[_crossings(_shares(trace.channels[clock]))[::2]]
        frames_s = _frame_starts_s(trace.source, clock, rises_s, n_frames, period_s)
        beyond_s = listing.onsets - listing.onsets.clip(frames_s[0], frames_s[-1])
        listing.onsets = np.interp(listing.onsets, frames_s, np.arange(n_frames)) + beyond_s / period_s
        listing.in_frames = True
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
