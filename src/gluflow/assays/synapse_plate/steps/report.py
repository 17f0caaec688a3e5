"""The step that joins the wells of each plate and analysis into tables, dose-response fits and pages."""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.synapse_plate.doses import DoseFit, fit_plate
from gluflow.assays.synapse_plate.formats.pictures import write_pictures
from gluflow.assays.synapse_plate.formats.plates import ROWS, unescape
from gluflow.assays.synapse_plate.formats.results import write_table
from gluflow.assays.synapse_plate.record import PLACE_COLUMNS, WELL_COLUMNS, StoredWell
from gluflow.assays.synapse_plate.report import (
    Plate,
    PlateWell,
    dose_wells,
    write_plate_index,
    write_plate_page,
)
from gluflow.assays.synapse_plate.steps import analysis_folder
from gluflow.assays.synapse_plate.steps.layouts import by_plate
from gluflow.io.ledger import read_json
from gluflow.io.store import load_value
from gluflow.io.tables.write import rows_of
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Failure
from gluflow.steps.movie_trials import gather_notes


def report(job: Job) -> None:
    """One analysis of one plate makes `report.html` itself. Several get a page each, and an index."""
    records = {id_: dict(pairs) for id_, pairs in read_json(job.input("layouts")).items()}
    units = [(name, trials) for trials in by_plate(job.trials).values() for name in _analysis_names(trials)]
    # The pages link to each other and to the tables, so all are written in one place and moved together.
    front_page, index = job.extras / job.outputs["page"].name, {}
    for name, trials in units:
        plate, folder = trials[0].details["plate"], job.extras / analysis_folder(trials[0], name)
        title = f"{Path(trials[0].files[0]).parent.name if plate == '.' else plate}: {name}"
        page = front_page if len(units) == 1 else folder / "report.html"
        joined = _join(list(_load_wells(job, name, trials, records)))
        _write_tables(folder / "output", joined)
        if job.settings.synapse_plate.pictures:
            write_pictures(folder, [(each.movie, each.place, each.result) for each in joined.wells])
        joined = _spell_out(joined)._replace(notes=gather_notes(trials))
        write_plate_page(page, title, joined, folder / "output", _used(name, trials))
        index[title] = page, [well.key for well in joined.wells], joined.columns
    if len(units) > 1:
        write_plate_index(front_page, index)


def _join(wells: list[PlateWell]) -> Plate:
    columns = _well_columns(wells)
    conditions = list(takewhile(lambda key: key != PLACE_COLUMNS[0], wells[0].record))
    # A well without results is not silent, but unknown.
    responds = [w.result.responds[:2] if isinstance(w.result, StoredWell) else [True, True] for w in wells]
    series = fit_plate(columns, {unescape(key): columns[key] for key in conditions}, np.array(responds))
    return Plate(wells, columns, conditions, series)


def _spell_out(plate: Plate) -> Plate:
    """Pages show names as people spell them; only the tables need S3T's escapes."""
    columns = {unescape(name): values for name, values in plate.columns.items()}
    return plate._replace(columns=columns, conditions=[unescape(name) for name in plate.conditions])


def _used(name: str, trials: Sequence[Trial]) -> dict[str, Any]:
    """An analysis's settings; under the file's name, if some movies have their own."""
    every = [each for trial in trials for each in trial.details["analyses"] if each["name"] == name]
    used = {
        Path(each["source"]).name: {k: v for k, v in each.items() if k not in ("name", "skip", "source")}
        for each in every
        if not each["skip"]
    }
    return used if len(used) != 1 else used.popitem()[1]


def _analysis_names(trials: Sequence[Trial]) -> list[str]:
    """An analysis that only skips movies has no results."""
    every = [each for trial in trials for each in trial.details["analyses"]]
    return sorted({each["name"] for each in every if not each["skip"]} or {"Analysis"})


def _load_wells(job: Job, name: str, trials: Sequence[Trial], records: dict[str, Any]) -> Iterator[PlateWell]:
    for trial in trials:
        record, movie = records[trial.id], Path(trial.files[0]).name
        own = [each["name"] for each in trial.details["analyses"] if not each["skip"]]
        result: StoredWell | Failure | str = f"Analysed as {', '.join(own)} instead." if own else "Skipped."
        if trial.problem and (name in own or not trial.details["analyses"]):
            result = Failure(trial.problem)
        elif name in own:
            result = load_value(job.input("analyses", trial) / f"{name}.zarr.zip", StoredWell)
        place = f"{ROWS[record['PRow'] - 1]}{record['PCol']}" if record["PRow"] else ""
        yield PlateWell(place, movie, record, result, trial.details["warnings"])


def _well_columns(wells: Sequence[PlateWell]) -> dict[str, list[Any]]:
    """A well without results has NaN, and `error` 1."""
    missing = [np.nan] * (len(WELL_COLUMNS) - 1) + [1]
    rows = [
        well.result.summary.tolist() if isinstance(well.result, StoredWell) else missing for well in wells
    ]
    columns = dict(zip(WELL_COLUMNS, map(list, zip(*rows, strict=True)), strict=True))
    return columns | {name: [well.record[name] for well in wells] for name in wells[0].record}


def _write_tables(folder: Path, plate: Plate) -> None:
    header, *rows = rows_of(plate.columns)
    analysed = [row for row, well in zip(rows, plate.wells, strict=True) if not isinstance(well.result, str)]
    write_table(folder / "AllWells.txt", [header, *analysed])
    write_table(folder / "AllSynapses.txt", _synapse_rows(plate.wells))
    if plate.series:
        header = ("compound", "feature", "wells", "silent_wells", *DoseFit._fields)
        fits = [
            (each.compound, each.feature, each.n_wells, each.n_silent, *each.fit) for each in plate.series
        ]
        write_table(folder / "DoseResponse.csv", [header, *fits])
        write_table(folder / "DoseWells.csv", rows_of(dose_wells(plate.wells, plate.series)))


def _synapse_rows(wells: Sequence[PlateWell]) -> Iterator[list[Any]]:
    results = [(well.result, well.record) for well in wells if isinstance(well.result, StoredWell)]
    names = max((result.partial_names for result, _ in results), key=len, default=[])
    yield [*names, *wells[0].record]
    for result, record in results:
        for row in result.columns(names).tolist():
            yield [*row, *record.values()]
