"""The report of the `cardiomyocyte` assay."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.cardiomyocyte.heart_cell import (
    ALTERNANS,
    LOSS_OF_CAPTURE,
    MISSED,
    PACING,
    RHYTHM,
    TRANSIENT,
    Beat,
    Cell,
    Entry,
)
from gluflow.assays.cardiomyocyte.transients import RAISED
from gluflow.report import parts
from gluflow.report.page import Finding, Section, Verdict, counted, judge, settings_and_files, write_page
from gluflow.report.parts import Outline
from gluflow.rois.roi import name_some

TITLE = "Calcium transients"

# These keep the page small enough for a browser.
POINTS = 2_000_000  # in all the page's curves
PIXELS = 4_000_000  # in its images
MAX_BEATS = 40  # overlaid for one cell

MASK_MARGIN_PX = 12  # of image shown round a cell
GREY = "#a9b1bc"
BLUE = "#1665c1"
RED = "#bd2b2b"
ORANGE = "#e07b00"
_COLOURS = {"ok": "#35d0e8", "excluded": GREY}
_SHOWN = ("Fmax_F0", "Ton", "CD90", "tau")
_STATUSES = {
    "incomplete": "lack some parameters",
    "irregular": "have an EAD or DAD in every beat",
    "extra_beats": "are set aside for extra beats",
    "noisy": "are set aside as noisy or dead",
    "failed": "could not be analysed",
}


def write_report(
    path: Path,
    entries: Sequence[Entry],
    verdict: Verdict,
    files: Mapping[str, str],
    settings: Mapping[str, Any],
) -> None:
    """Write the page: the verdict, every cell, the recordings, and the files."""
    last = settings_and_files(settings, files)
    if not entries:
        write_page(path, TITLE, verdict, [last], plots=False)
        return
    skipped = settings["cardiomyocyte"]["discard_frames"]
    points = max(min(4000, POINTS // (4 * len(entries))), 100)  # per curve
    pixels = max(min(250_000, PIXELS // len(entries)), 400)  # per mask
    figures = {entry.name: _figures(entry, skipped, points, pixels) for entry in entries}
    cells = Section(
        "Cells",
        [_table(entries), parts.picker("cell", figures, label="Cell")],
        "Click a row or an outline to see that cell. Times are in ms. To discard cells, tick them, copy the "
        "list under the table into the config and run again: only the tables and this page are remade.",
    )
    write_page(path, TITLE, verdict, [_recordings(entries), cells, last])


def judge_cells(entries: Sequence[Entry], findings: Sequence[Finding]) -> Verdict:
    """Return the verdict on the cells, after the `findings` about their recordings."""
    if not entries:
        return Verdict("failed", "No recording could be analysed.", findings)
    findings = list(findings)
    groups = {words: [e for e in entries if e.cell.status == status] for status, words in _STATUSES.items()}
    measured = [entry for entry in entries if entry.cell.is_measured]
    groups["have beats left out of the average"] = [e for e in measured if e.cell.kept != list(e.cell.beats)]
    for entry in entries:
        for note in entry.cell.notes:
            fault = next((words for words in (ALTERNANS, LOSS_OF_CAPTURE, MISSED) if words in note), "")
            if fault or entry.cell.is_measured:
                groups.setdefault(f"show {fault}" if fault else _gist(note), []).append(entry)
    for words, group in groups.items():
        if len(group) > 3:
            names = name_some([entry.name for entry in group])
            findings.append(Finding(counted(len(group), "cell"), f"{words}: {names}"))
        else:
            findings += [Finding(entry.name, _remarks(entry.cell) + ".") for entry in group]
    headline = f"Measured {len(measured)} of {counted(len(entries), 'cell')}"
    if excluded := sum(entry.cell.status == "excluded" for entry in entries):
        headline += f"; {excluded} excluded"
    return judge(f"{headline}.", list(dict.fromkeys(findings)), has_results=bool(measured))


def _gist(note: str) -> str:
    """A note without the figures that differ from cell to cell."""
    return f"carry the note “{re.sub(r'[-+]?[0-9][0-9.]*%?', '…', note)}”"


def _remarks(cell: Cell) -> str:
    reasons = Counter(beat.left_out for beat in cell.beats if beat.left_out and cell.is_measured)
    left_out = [f"has {counted(count, 'beat')} left out ({reason})" for reason, count in reasons.items()]
    return "; ".join(filter(None, (cell.reason, *left_out, *cell.notes)))


def _recordings(entries: Sequence[Entry]) -> Section:
    groups: dict[int, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.video, []).append(entry)
    fields = [group[0].field for group in groups.values()]
    table = {
        "Recording": [field.name for field in fields],
        "Video": list(groups),
        "Frames a second": [field.rate_hz for field in fields],
        "Cells": [len(field.cells) for field in fields],
        "Measured": [sum(entry.cell.is_measured for entry in group) for group in groups.values()],
        "Unit": [field.unit for field in fields],
        "Used": ["; ".join(field.used) for field in fields],
    }
    size = min(600_000, PIXELS // len(fields))
    images = {}
    for field, group in zip(fields, groups.values(), strict=True):
        if len(field.masks) > 1:
            outlines = [_outline(entry) for entry in group]
            images[field.name] = [parts.image(field.image, outlines=outlines, topic="cell", max_pixels=size)]
    shown = [parts.table(table, topic="recording")]
    if not images:
        return Section("Recordings", shown)
    shown.append(parts.picker("recording", images, label="Movie"))
    return Section("Recordings", shown, "Orange outlines mark cells that are set aside or incomplete.")


def _outline(entry: Entry, origin: Sequence[int] = (0, 0)) -> Outline:
    patch, corner = entry.field.masks[entry.number - 1]
    place = corner[0] - origin[0], corner[1] - origin[1]
    return Outline.of_mask(entry.name, patch, corner_px=place, colour=_COLOURS.get(entry.cell.status, ORANGE))


def _table(entries: Sequence[Entry]) -> parts.Part:
    cells = [entry.cell for entry in entries]
    columns = {
        "Cell": [entry.name for entry in entries],
        "Status": [cell.status for cell in cells],
        "Beats": [len(cell.beats) for cell in cells],
        "EADs": [sum(bool(beat.ead) for beat in cell.beats) for cell in cells],
        "DADs": [sum(bool(beat.dad) for beat in cell.beats) for cell in cells],
        **{name: [cell.values.get(name) if cell.is_measured else None for cell in cells] for name in _SHOWN},
        "Remarks": list(map(_remarks, cells)),
    }
    ticked = [entry.name for entry in entries if entry.cell.status == "excluded"]
    return parts.table(
        columns, topic="cell", ticks=parts.Ticks("Exclude", ticked, setting="cardiomyocyte.exclude")
    )


def _figures(entry: Entry, skipped: int, points: int, pixels: int) -> list[parts.Part]:
    cell, field = entry.cell, entry.field
    shown, below = [], []
    if remarks := _remarks(cell):
        shown.append(parts.text(f"{entry.name} {remarks}."))
    if len(cell.raw):
        shown.append(_trace(entry, skipped, points))
    if field.masks:
        below.append(_mask(entry, pixels))
    if cell.beats:
        below.append(_beats(entry, points))
    if len(cell.average):
        return [*shown, parts.row(*below, _average(entry, points), min_width_px=320), _parameters(cell)]
    return [*shown, parts.row(*below, min_width_px=320)] if below else shown


def _parameters(cell: Cell) -> parts.Part:
    means, sds = cell.across_beats()
    rows = {"Average transient": cell.values, "Mean of beats": means, "SD of beats": sds}
    rows = {title: row for title, row in rows.items() if row}
    names = [name for name in (*TRANSIENT, *RHYTHM, *PACING) if name in cell.values]
    columns = {name: [row.get(name) for row in rows.values()] for name in names}
    return parts.table({"Of": list(rows)} | columns)


def _trace(entry: Entry, skipped: int, points: int) -> parts.Part:
    cell = entry.cell
    step = 1 / entry.field.rate_hz
    lines = [parts.line(cell.trace, step=step, name="Analysed", colour=BLUE, style="thin", max_points=points)]
    labels = [entry.field.unit]
    if len(cell.bleach):
        before = cell.trace + cell.bleach
        lines.insert(
            0, parts.line(before, step=step, name="Uncorrected", colour=GREY, max_points=points // 2)
        )
    if len(cell.raw) != len(cell.trace) or entry.field.unit != "AU":
        times = (np.arange(len(cell.raw)) - skipped) * step
        lines.append(parts.line(cell.raw, times, panel=1, colour=GREY, style="thin", max_points=points // 2))
        labels.append("As read")
    spans = [(max(beat.first, 0) * step, beat.last * step) for beat in cell.beats if beat.left_out]
    marks = [(max(beat.first, 0) * step, str(number)) for number, beat in enumerate(cell.beats, 1)]
    title = "Trace; shaded beats are left out" if spans else "Trace"
    return parts.plot(lines, title, x_label="Time (s)", y_label=labels, spans=spans, marks=marks[:100])


def _mask(entry: Entry, pixels: int) -> parts.Part:
    patch, corner = entry.field.masks[entry.number - 1]
    top = max(corner[0] - MASK_MARGIN_PX, 0)
    left = max(corner[1] - MASK_MARGIN_PX, 0)
    bottom = corner[0] + patch.shape[0] + MASK_MARGIN_PX
    right = corner[1] + patch.shape[1] + MASK_MARGIN_PX
    crop = entry.field.image[top:bottom, left:right]
    return parts.image(crop, "Mask", outlines=[_outline(entry, (top, left))], max_pixels=pixels)


def _beats(entry: Entry, points: int) -> parts.Part:
    """Overlay a cell's beats. Those of one colour are one curve with gaps, which keeps the page small."""
    cell = entry.cell
    ms_per_sample = 1000 / entry.field.rate_hz
    beats = cell.beats[:: 1 + (len(cell.beats) - 1) // MAX_BEATS]
    stride = 1 + sum(beat.last - beat.first for beat in beats) // (2 * points)

    def overlay(chosen: list[Beat], name: str, colour: str) -> dict[str, Any]:
        x: list[float] = []
        y: list[float] = []
        for beat in chosen:
            samples = np.arange(max(beat.first, 0), beat.last + 1, stride)
            x += [*(samples - beat.first + 1), np.nan]
            y += [*cell.trace[samples], np.nan]
        times_ms = np.array(x) * ms_per_sample
        return parts.line(np.array(y), times_ms, name=name, colour=colour, style="thin", max_points=len(y))

    lines = []
    if averaged := [beat for beat in beats if not beat.left_out]:
        lines.append(overlay(averaged, "Averaged", GREY))
    if left_out := [beat for beat in beats if beat.left_out]:
        lines.append(overlay(left_out, "Left out", RED))
    if len(cell.average):
        lines.append(_average_line(cell, ms_per_sample, points))
    return parts.plot(lines, "Beats", x_label="Time (ms)", y_label=entry.field.unit, height_px=320)


def _average_line(cell: Cell, ms_per_sample: float, points: int) -> dict[str, Any]:
    times = (np.arange(len(cell.average)) + 1) * ms_per_sample
    return parts.line(cell.average, times, name="Average", colour=BLUE, max_points=points // 2)


def _average(entry: Entry, points: int) -> parts.Part:
    cell = entry.cell
    values = cell.values
    ms_per_sample = 1000 / entry.field.rate_hz
    peak = values["peak_ms"]
    end = len(cell.average) * ms_per_sample
    # Each landmark's time, and its share of the way from the raised baseline to the peak.
    marks = {"t0": (values["t0"], 0.0), "peak": (peak, 1.0), "tend": (values["tend"], 0.0)}
    for percent in (10, 50, 90):
        marks[f"T{percent}on"] = values["t0"] + values[f"T{percent}on"], percent / 100
        marks[f"T{percent}off"] = peak + values[f"T{percent}off"], 1 - percent / 100
    labels = ["" if name.endswith("on") or name == "T10off" else name for name in marks]  # too close to read
    times, shares = np.array(list(marks.values())).T
    heights = values["Baseline"] + values["CaAmplitude"] * (RAISED + (1 - RAISED) * shares)
    lines = [
        _average_line(cell, ms_per_sample, points),
        parts.line([values["Baseline"]] * 2, [0, end], name="Baseline", style="dashed", colour=GREY),
        parts.line(heights, times, style="landmarks", labels=labels, colour=RED),
    ]
    if np.isfinite(values["tau"]):
        x = np.linspace(peak, end, 50)
        fit = values["fit_a"] * np.exp(-(x - peak + ms_per_sample) / values["tau"]) + values["fit_c"]
        lines.append(
            parts.line(fit, x, name=f"Fit, tau {values['tau']:.0f} ms", style="dashed", colour=ORANGE)
        )
    title = "Average transient" if cell.is_measured else "Average of the regular beats"
    return parts.plot(lines, title, x_label="Time (ms)", y_label=entry.field.unit, height_px=320)
