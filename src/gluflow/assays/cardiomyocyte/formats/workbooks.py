"""CalTrack's result workbooks, under its names and columns, and one tidy table of the same numbers."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gluflow.assays.cardiomyocyte.heart_cell import PACING, RHYTHM, SHAPE, TIMES, TRANSIENT, Entry, Values
from gluflow.io.files import atomic_path
from gluflow.io.tables.write import MAX_SHEET_COLUMNS, Sheet, write_columns, write_csv, write_xlsx

Table = list[list[Any]]

# The columns of CalTrack's workbooks, in its order and spelling.
_AVERAGE = (*SHAPE, "t0", "tend")
_SNR = "Signal_to_Noise_Ratio"
_EXTRA = ("BBdistance_eb", "NPeriod_eb")
_SINGLE = (*SHAPE, "BR", "t0", "tend", "BBdistance", "NPeriod", *_EXTRA, "CaAmplitude", _SNR)
_MULTI = (*SHAPE, "BR", "t0", "tend", "BBdistance", "Nperiod")
_BEAT = ("Fmax_F0", "Baseline", "CaAmplitude", *TIMES, "t0", "tend", "tau", "a", "c", "rsquare")
_SPELLINGS = {"a": "fit_a", "c": "fit_c", "rsquare": "fit_rsquare", "Nperiod": "NPeriod"}
_SET_ASIDE = {"noisy": "noisy", "extra_beats": "extra_beat", "failed": "errors", "incomplete": "error_param"}


class _Book(NamedTuple):
    """A workbook, whose sheets are given by name: either as rows, or as long columns."""

    holds: str  # what the report says of it
    tables: dict[str, Table] | None = None
    columns: dict[str, Sheet] | None = None


def write_workbooks(folder: Path, entries: Sequence[Entry]) -> dict[str, str]:
    """Write every table that has something to hold. Return what each file holds, by its name."""
    write_csv(folder / "measurements.csv", _tidy(entries))
    written = {"measurements.csv": "every cell's status and all the parameters, in one table"}
    many = any(entry.field.many for entry in entries)
    entries = [entry for entry in entries if entry.cell.status != "excluded"]
    books = (
        (_multi_cell_books(entries) if many else _single_cell_books(entries))
        | _beat_books(entries)
        | _irregular_books(entries)
    )
    for status, suffix in _SET_ASIDE.items():
        chosen = [entry for entry in entries if entry.cell.status == status]
        groups = _by_field(chosen) if many else {entry.name: [entry] for entry in chosen}
        sheets = {name: _named(group, "trace") for name, group in groups.items()}
        books[f"Calcium_Traces_{suffix}"] = _Book(f"the traces of status {status}", columns=sheets)
    for name, (holds, tables, columns) in books.items():
        if columns:
            write_columns(folder / f"{name}.xlsx", columns)
        elif tables and (name == "Calcium_measurements" or max(map(len, tables.values())) > 1):
            write_xlsx(folder / f"{name}.xlsx", tables)
        else:
            continue
        written[f"{name}.xlsx"] = holds
    return written


def write_kymograph(path: Path, trace: np.ndarray) -> None:
    """Draw a trace as a strip of colour, from blue at its minimum to red at its maximum."""
    from PIL import Image

    scaled = (trace - trace.min()) / np.ptp(trace)
    strip = Image.fromarray(scaled[None].astype(np.float32)).resize((1000, 1))
    # The jet colour map: red, green and blue peak at 3/4, 2/4 and 1/4 of the range.
    colours = np.clip(1.5 - np.abs(4 * np.asarray(strip)[..., None] - [3, 2, 1]), 0, 1)
    with atomic_path(path) as partial:
        pixels = (255 * colours).astype(np.uint8).repeat(100, axis=0)
        Image.fromarray(pixels).save(partial, quality=90)


def _pick(values: Values, names: Sequence[str]) -> list[float | None]:
    return [values.get(_SPELLINGS.get(name, name)) for name in names]


def _by_field(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.field.name, []).append(entry)
    return groups


def _named(entries: Sequence[Entry], array: str) -> Sheet:
    return [[entry.cell.name for entry in entries]], [getattr(entry.cell, array) for entry in entries]


def _padded(traces: Sequence[np.ndarray], *more: list[str]) -> Sheet:
    """Columns made equally long by repeating their last value, under MATLAB's default headings."""
    length = max(map(len, traces))
    columns = [np.pad(trace, (0, length - len(trace)), "edge") for trace in traces]
    return [[f"Var{number + 1}" for number in range(len(traces))], *more], columns


def _single_cell_books(entries: Sequence[Entry]) -> dict[str, _Book]:
    rows: Table = [["name", *_SINGLE]]
    for name, cell, *_ in entries:
        if cell.is_measured or cell.status == "extra_beats":
            values = {key: value for key, value in cell.values.items() if cell.is_measured or key in _EXTRA}
            rows.append([name, *_pick(values, _SINGLE)])
    averages = {entry.name: entry.cell.average for entry in entries if entry.cell.is_measured}
    sheets = {"Sheet1": _padded(list(averages.values()), list(averages))} if averages else {}
    return {
        "Calcium_measurements": _Book("the parameters of each cell's average transient", {"Sheet1": rows}),
        "Calcium_Traces": _Book("the average transients", columns=sheets),
    }


def _multi_cell_books(entries: Sequence[Entry]) -> dict[str, _Book]:
    def table(chosen: Sequence[Entry], names: Sequence[str]) -> Table:
        rows = [[entry.video, entry.number, *_pick(entry.cell.values, names)] for entry in chosen]
        return [["Video", "Cell_n", *names], *rows]

    measured = [entry for entry in entries if entry.cell.is_measured]
    videos = _by_field(measured)
    extra = [entry for entry in entries if entry.cell.status == "extra_beats"]
    intervals = [[entry.video, *_pick(entry.cell.values, _EXTRA)] for entry in extra]
    averages = {name: _padded([entry.cell.average for entry in group]) for name, group in videos.items()}
    return {
        "Calcium_measurements": _Book(
            "the parameters of each cell's average transient", {"Sheet1": table(measured, (*_MULTI, _SNR))}
        ),
        "Calcium_measurements_forPlot": _Book(
            "the same, a sheet a video", {name: table(group, _MULTI) for name, group in videos.items()}
        ),
        "extra_beat_measurements": _Book(
            "the rhythm of cells with extra beats",
            {"Sheet1": [["video", "BBdistance", "Nperiod"], *intervals]},
        ),
        "Calcium_Traces": _Book("the average transients", columns=averages),
    }


def _beat_books(entries: Sequence[Entry]) -> dict[str, _Book]:
    cells = {e.name: e.cell for e in entries if e.cell.is_measured and e.cell.kept[0].values}
    tables: dict[str, Table] = {}
    traces: dict[str, Sheet] = {}
    means: Table = [["name", *_AVERAGE]]
    sds: Table = [["N_beat", *_AVERAGE]]
    for name, cell in cells.items():
        tables[name] = [list(_BEAT), *(_pick(beat.values, _BEAT) for beat in cell.kept)]
        mean, sd = cell.across_beats()
        means.append([name, *_pick(mean, _AVERAGE)])
        sds.append([len(cell.kept), *_pick(sd, _AVERAGE)])
        headings = [f"beat{number}" for number, beat in enumerate(cell.beats, 1) if not beat.left_out]
        traces[name] = [headings], [beat.of(cell.trace) for beat in cell.kept]
    return {
        "Calcium_measurements_IndividualBeat": _Book("the parameters of each regular beat", tables),
        "Calcium_measurements_AvgParam": _Book("their means and SDs", {"Sheet1": means, "Sheet2": sds}),
        "Calcium_Traces_IndividualBeat": _Book("the regular beats", columns=traces),
    }


def _irregular_books(entries: Sequence[Entry]) -> dict[str, _Book]:
    extra: Table = [["K", "original_n_beats", "removed_extra_beats", "removed_IrrPeaks", *_AVERAGE]]
    irregular: Table = [["cell_name", "original_n_beats", "removed_beats", *_AVERAGE]]
    for name, cell, *_ in entries:
        removed = len(cell.beats) - len(cell.kept)
        values = _pick(cell.values, _AVERAGE)
        if cell.status == "extra_beats":  # K counts these cells, as the sheets of their traces do
            early = sum(beat.left_out == "extra beat" for beat in cell.beats)
            extra.append([len(extra), len(cell.beats), early, removed - early, *values])
        elif any(beat.ead or beat.dad for beat in cell.beats):
            irregular.append([name, len(cell.beats), removed, *values])
    return {
        "Calcium_measurements_extraBeats": _Book("the regular beats among extra ones", {"Sheet1": extra}),
        "Calcium_measurements_IrregularBeats": _Book("the same among EADs and DADs", {"Sheet1": irregular}),
        "Calcium_Traces_NonRegularBeats": _event_book(entries),
    }


def _event_book(entries: Sequence[Entry]) -> _Book:
    """Two rows a beat; or two columns, with each trace only once, if that would overflow Excel's rows."""
    lines: list[tuple[list[Any], np.ndarray]] = []
    max_samples = MAX_SHEET_COLUMNS - 4  # a row begins with four labels
    for entry in entries:
        if entry.cell.status == "extra_beats":
            continue
        trace = entry.cell.trace
        for number, beat in enumerate(entry.cell.beats, 1):
            if beat.ead or beat.dad:
                lines.append((["cell", entry.order, "EADs", int(bool(beat.ead))], trace))
                lines.append((["beat", number, "DADs", int(bool(beat.dad))], beat.of(entry.cell.trace)))
                if len(trace) > max_samples:
                    trace = trace[:0]
    holds = "each beat with an EAD or DAD, and its cell's trace"
    if all(len(trace) <= max_samples for _, trace in lines):
        return _Book(holds, {"Sheet1": [[*labels, *trace] for labels, trace in lines]})
    header = list(zip(*(labels for labels, _ in lines), strict=True))
    return _Book(holds, columns={"Sheet1": (header, [trace for _, trace in lines])})


def _tidy(entries: Sequence[Entry]) -> Iterator[Sequence[Any]]:
    """A row for each cell's average, whatever its status; then for its beats, and their mean and SD."""
    names = (*TRANSIENT, *RHYTHM, *PACING)
    about = "recording cell video cell_n status reason unit of n_beats n_averaged"
    yield *about.split(), "beat", "start", "length", "EAD", "DAD", "left_out", *names
    for entry in entries:
        cell = entry.cell
        counts = len(cell.beats), len(cell.kept)
        reason = "; ".join(filter(None, (cell.reason, *cell.notes)))
        identity = (
            entry.field.name,
            cell.name,
            entry.video,
            entry.number,
            cell.status,
            reason,
            entry.field.unit,
        )
        summaries = {"average": cell.values}
        if any(beat.values for beat in cell.kept):
            summaries["beat_mean"], summaries["beat_sd"] = cell.across_beats()
        for kind, values in summaries.items():
            yield *identity, kind, *counts, *[None] * 6, *_pick(values, names)
        for number, beat in enumerate(cell.beats, 1):
            flags = [None if flag is None else int(flag) for flag in (beat.ead, beat.dad)]
            place = number, max(beat.first, 0) + 1, len(beat.of(cell.trace)), *flags, beat.left_out
            yield *identity, "beat", *counts, *place, *_pick(beat.values, names)
