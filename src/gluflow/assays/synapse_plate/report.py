"""The page of one analysis of one plate, and the index over many."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gluflow.assays.synapse_plate.doses import DoseSeries, doubt_fits
from gluflow.assays.synapse_plate.record import StoredWell
from gluflow.errors import plain
from gluflow.registration.motion import Failure
from gluflow.report import parts
from gluflow.report.packing import Coarse, envelope, shrink
from gluflow.report.page import (
    VERDICT_DOWNLOAD,
    Finding,
    Section,
    Verdict,
    counted,
    join_verdicts,
    judge,
    list_verdicts,
    read_verdict,
    settings_and_files,
    write_page,
    write_verdict,
)
from gluflow.rois.roi import name_some

Columns = Mapping[str, Sequence[Any]]

_SCRIPTS = ("plate.js", "plate_well.js", "plate_layout.js", "explorer.js")

# These keep the page small enough for a browser.
_PAGE_SAMPLES = 3_000_000  # of images, and as many of synapse traces, shared among the wells
_PAGE_CELLS = 2_000_000  # in the table of synapses
_PREVIEW_FRAMES = 150

_EXPLORER_INTRO = (
    "Click a point to open it. Filters keep the rows between two limits, and Save CSV writes those rows."
)
_EDITOR_INTRO = (
    "Type into the wells, or paste from a spreadsheet. Drag over wells to fill them with one value or a "
    "dilution series. Save the layout beside the movies and run again: no well is measured twice."
)


@dataclass(frozen=True)
class PlateWell:
    """A movie. `result` is text if it was left out on purpose; `record` holds its layout and place."""

    place: str
    movie: str
    record: dict[str, Any]
    result: StoredWell | Failure | str
    warnings: Sequence[str] = ()

    @property
    def key(self) -> str:
        """What the page calls it."""
        return f"{self.place} {self.movie}".strip()


class Plate(NamedTuple):
    """One analysis of a plate. `columns` has a value a well, and `conditions` names those from layouts."""

    wells: Sequence[PlateWell]
    columns: Columns
    conditions: Sequence[str]
    series: Sequence[DoseSeries]
    notes: Sequence[str] = ()


def write_plate_page(path: Path, title: str, plate: Plate, tables: Path, settings: Mapping[str, Any]) -> None:
    """Write the page, and its verdict beside it. `tables` is the folder of the tables, to which it links."""
    wells, columns, conditions, series, _ = plate
    keys = [well.key for well in wells]
    names, synapses = _synapse_table(wells)
    details = [_details(well, _PAGE_SAMPLES // len(wells)) for well in wells]
    shown = {"keys": keys, "columns": columns, "conditions": conditions, "details": details}
    files = {"AllWells.txt": "A row a well", "AllSynapses.txt": "A row a synapse"}
    if series:
        files["DoseResponse.csv"] = "A row a fitted curve"
        files["DoseWells.csv"] = "The wells and doses of each fit"
    links = {os.path.relpath(tables / name, path.parent): holds for name, holds in files.items()}
    sections = [
        Section(
            "Plate", [parts.Part("plate", shown | {"names": names, "synapses": synapses})], "Click a well."
        ),
        Section(
            "Well",
            [parts.Part("well", {})],
            "Click a synapse in the image, among the traces or in the table.",
        ),
        *([_dose_section(wells, series)] if series else []),
        Section("Explore", [parts.Part("explorer", {})], _EXPLORER_INTRO),
        Section("All wells", [parts.table({"Well": keys, **columns}, topic="well")]),
        Section("Edit a layout", [parts.Part("layoutEditor", {})], _EDITOR_INTRO),
        settings_and_files(settings, links | VERDICT_DOWNLOAD),
    ]
    verdict = _verdict(plate)
    write_page(path, title, verdict, sections, scripts=_SCRIPTS)
    write_verdict(path.parent, verdict)


def _verdict(plate: Plate) -> Verdict:
    wells, columns, conditions, series, notes = plate
    results = [well.result for well in wells if isinstance(well.result, StoredWell)]
    concerned, noted = defaultdict(list), defaultdict(list)
    for row, well in enumerate(wells):
        messages = [*well.warnings, *(well.result.warnings if isinstance(well.result, StoredWell) else [])]
        if conditions and not well.place and all(columns[name][row] is None for name in conditions):
            messages.append("Its well is unknown, so no layout applies. Add the Andor file or MetaData.csv.")
        for message in dict.fromkeys(messages):
            concerned[message].append(well.place or well.movie)
        for note in well.result.notes if isinstance(well.result, StoredWell) else ():
            noted[note].append(well.place or well.movie)
    notes = [*notes, *(f"{name_some(places)}: {note}" for note, places in noted.items())]
    findings = [Finding(w.key, w.result.reason, "failed") for w in wells if isinstance(w.result, Failure)]
    findings += [Finding(", ".join(places) + ":", message) for message, places in concerned.items()]
    findings += [Finding(*each) for each in doubt_fits(series, {name: columns[name] for name in conditions})]
    n_left_out = sum(isinstance(well.result, str) for well in wells)
    n_synapses = sum(len(result.table) for result in results)
    attempted = counted(len(wells) - n_left_out, "well")
    headline = f"{len(results)} of {attempted} analysed, with {counted(n_synapses, 'synapse')}."
    if n_left_out:
        headline += f" {n_left_out} skipped or analysed otherwise."
    return replace(judge(headline, findings, has_results=bool(results)), notes=notes)


def _synapse_table(wells: Sequence[PlateWell]) -> tuple[list[str], np.ndarray]:
    """Every synapse's well (as an index) and features; those of late pulses only as far as there is room."""
    results = {index: well.result for index, well in enumerate(wells) if isinstance(well.result, StoredWell)}
    every = max((result.names for result in results.values()), key=len, default=[])
    n_rows = sum(len(result.table) for result in results.values())
    # A column of one pulse ends in the pulse's number.
    of_window = [name for name in every if name == "tau1" or not name[-1].isdigit()]
    of_pulses = [name for name in every if name not in of_window]
    of_pulses.sort(key=lambda name: "Amplitude" not in name)  # amplitudes first
    max_columns = _PAGE_CELLS // max(n_rows, 1)
    names = of_window + of_pulses[: max(0, max_columns - len(of_window))]
    blocks = [np.insert(result.columns(names), 0, index, axis=1) for index, result in results.items()]
    return names, np.vstack([np.zeros((0, len(names) + 1)), *blocks]).T.astype(np.float32)


def _details(well: PlateWell, n_samples: int) -> dict[str, Any]:
    result = well.result
    if isinstance(result, str):
        return {"note": result, "failed": False}
    if isinstance(result, Failure):
        return {"note": result.reason, "failed": True}
    image, side = shrink(result.mean_image, n_samples)
    limits = parts.display_limits(image)
    # Every synapse keeps the frames at which the average has its extremes.
    frames = envelope(result.folded_averages[:, 0], max(16, n_samples // max(len(result.table), 1)))
    shown = np.unique(np.linspace(0, len(result.averages) - 1, _PREVIEW_FRAMES).astype(int))
    traces = np.nan_to_num(result.folded[frames].T)
    return {
        "note": " ".join(result.warnings),
        "starts": result.window_starts.tolist(),
        "folded": Coarse(result.folded_averages.T, 16),
        "lazy": {
            "averages": Coarse(result.averages.T, 16),
            "image": {"values": Coarse(image, 8, limits), "limits": limits, "side": side},
            "labels": Coarse(result.labels, 16, (0, 2**16 - 2)),
            "frames": frames.tolist(),
            "traces": Coarse(traces, 8 if traces.size > 20_000 else 16),
            "preview": {
                "images": [Coarse(each) for each in result.preview_images],
                "courses": result.preview_courses[shown].astype(np.float32),
                "frames": shown.tolist(),
            },
        },
    }


def dose_wells(wells: Sequence[PlateWell], series: Sequence[DoseSeries]) -> dict[str, list[Any]]:
    """A row for each well of each fit: its dose and value, and how it entered or why it did not."""
    names = ("compound", "feature", "well", "movie", "dose", "value", "use")
    rows = [
        (each.compound, each.feature, well.place, well.movie, float(dose), float(value), use)
        for each in series
        for well, dose, value, use in zip(wells, each.doses, each.responses, each.use, strict=True)
        if use
    ]
    return {name: [row[index] for row in rows] for index, name in enumerate(names)}


def _dose_section(wells: Sequence[PlateWell], series: Sequence[DoseSeries]) -> Section:
    choices = {}
    for feature in dict.fromkeys(each.feature for each in series):
        own = [each for each in series if each.feature == feature]
        entered = parts.table(dose_wells(wells, own), "The wells of each fit")
        choices[feature] = [_dose_table(own), parts.row(*map(_dose_plot, own)), entered]
    intro = "A point is a well. Doses and EC50 are in the layout's unit."
    return Section("Dose response", [parts.picker("dose feature", choices, label="Feature")], intro)


def _dose_table(series: Sequence[DoseSeries]) -> parts.Part:
    headings = ("EC50", "95% from", "95% to", "Hill slope", "At no dose", "At full dose", "R²", "Note")
    about = {
        "Compound": [each.compound for each in series],
        "Wells": [each.n_wells for each in series],
        "Silent, as 0": [each.n_silent for each in series],
    }
    return parts.table(about | {name: [each.fit[n] for each in series] for n, name in enumerate(headings)})


def _dose_plot(series: DoseSeries) -> parts.Part:
    doses, responses, fit = series.doses, series.responses, series.fit
    dosed = doses > 0
    low, high = doses[dosed].min(), doses[dosed].max()
    lines = [parts.line(responses[dosed], doses[dosed], style="dots", name="Wells")]
    if (controls := responses[doses == 0]).size:
        left = [low / 10] * len(controls)
        lines.append(parts.line(controls, left, style="dots", name="No dose (far left)", colour="#6b7480"))
    if math.isfinite(fit.ec50):
        smooth = np.geomspace(low, high, 100)
        lines.append(parts.line(fit.curve(smooth), smooth, name=f"EC50 {plain(fit.ec50)}", colour="#e07b00"))
    return parts.plot(
        lines, series.compound, x_label="Dose", y_label=series.feature, log_x=True, height_px=300
    )


def write_plate_index(path: Path, pages: Mapping[str, tuple[Path, Sequence[str], Columns]]) -> None:
    """Write the index, and the joint verdict beside it.

    `pages` holds, by title, each page, its wells' keys and their columns.
    """
    missing = Verdict("failed", "No page.")
    verdicts = {title: read_verdict(page) or missing for title, (page, *_) in pages.items()}
    links = [os.path.relpath(page, path.parent) for page, *_ in pages.values()]
    keys = [key for _, own, _ in pages.values() for key in own]
    plates = parts.Part("plates", {"keys": keys, "columns": _pool(pages), "links": links})
    sections = [
        Section("Plates", [parts.table(list_verdicts("Plate and analysis", verdicts), links=links), plates]),
        Section("Explore", [parts.Part("explorer", {})], _EXPLORER_INTRO),
    ]
    overall = join_verdicts(verdicts, "analyses of plates")
    write_page(path, "Plates", overall, sections, scripts=_SCRIPTS)
    write_verdict(path.parent, overall)


def _pool(pages: Mapping[str, tuple[Path, Sequence[str], Columns]]) -> Columns:
    """The wells of all plates as one table. A plate has None in a column that only others have."""
    names = dict.fromkeys(name for *_, columns in pages.values() for name in columns)
    pooled: dict[str, list[Any]] = {name: [] for name in ("Plate", *names)}
    for title, (_, keys, columns) in pages.items():
        for name, values in pooled.items():
            values += [title] * len(keys) if name == "Plate" else columns.get(name, [None] * len(keys))
    return pooled
