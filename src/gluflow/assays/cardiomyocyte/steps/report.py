"""Gather the cells of every recording in CalTrack's workbooks and the report."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.assays.cardiomyocyte.formats.inputs import write_traces
from gluflow.assays.cardiomyocyte.formats.workbooks import write_kymograph, write_workbooks
from gluflow.assays.cardiomyocyte.heart_cell import Cell, Entry, Field
from gluflow.assays.cardiomyocyte.report import judge_cells, write_report
from gluflow.assays.cardiomyocyte.steps import stored
from gluflow.errors import GluflowError
from gluflow.io.movies.video import LOSSY_WARNING
from gluflow.io.tables.write import write_columns
from gluflow.pipeline.job import Job
from gluflow.registration.motion import Failure
from gluflow.report.page import VERDICT_DOWNLOAD, Finding, write_verdict
from gluflow.steps.movie_trials import gather_notes, trial_id

FOLDER = "cardiomyocyte"
_AS_CALTRACK = (
    "These are CalTrack's numbers: noise raises their peaks, and Baseline and Fmax_F0 include any offset "
    "that was not given. Do not mix them with those of as_caltrack: false."
)

log = logging.getLogger(__name__)


def report(job: Job) -> None:
    """Write the tables, the page and the verdict. With no cell at all there are no tables."""
    fields, findings = _load_fields(job)
    findings += [
        Finding(trial.name, warning)
        for trial in job.trials
        for warning in trial.details.get("warnings", ())
        if warning != LOSSY_WARNING  # the mean over a whole cell survives compression
    ]
    entries, files = [], VERDICT_DOWNLOAD
    if fields:
        entries = _entries(fields)
        for wanted in job.settings.cardiomyocyte.exclude:
            findings += _exclude(entries, wanted)
        files = _write_tables(job.extras / FOLDER, entries, fields) | files
    else:
        job.failures.update({trial.id: "No cell was found in it." for trial in job.trials})
    if len({(field.many, field.unit) for field in fields}) > 1:
        findings.append(Finding("The recordings", "differ in kind or unit: do not compare their amplitudes."))
    for finding in findings:
        if finding.level != "failed":
            log.warning("%s", finding.sentence)
    settings = {name: getattr(job.settings, name).model_dump(mode="json") for name in (FOLDER, "acquisition")}
    notes = [*gather_notes(job.trials), *([_AS_CALTRACK] if job.settings.cardiomyocyte.as_caltrack else [])]
    verdict = replace(judge_cells(entries, findings), notes=notes)
    write_report(job.outputs["page"], entries, verdict, files, settings)
    write_verdict(job.outputs["verdict"].parent, verdict)


def _load_fields(job: Job) -> tuple[list[Field], list[Finding]]:
    """The fields that have cells, and what is wrong with any recording."""
    fields: list[Field] = []
    findings = []
    for trial in job.trials:
        loaded = stored.load_fields(job.input("cells", trial))
        if isinstance(loaded, Failure):
            findings.append(Finding(trial.name, loaded.reason, "failed"))
        else:
            fields += [field for field in loaded if field.cells]
            findings += [Finding(field.name, warning) for field in loaded for warning in field.warnings]
    return fields, findings


def _write_tables(folder: Path, entries: Sequence[Entry], fields: Sequence[Field]) -> dict[str, str]:
    """Write CalTrack's files, and return what each holds by its path within the results."""
    files = write_workbooks(folder, entries) | _write_traces(folder, fields)
    for name, cell, field, *_ in entries:
        if field.rate_hz <= 100 and cell.status not in ("failed", "excluded"):
            write_kymograph(folder / "Kymographs" / f"{trial_id(name.replace('/', '_'))}.jpeg", cell.trace)
    return {f"{FOLDER}/{name}": holds for name, holds in files.items()}


def _parts(cell: Cell, field: Field) -> list[str]:
    return field.name.split("/") + ([] if cell.name == field.name else [cell.name])


def _entries(fields: Sequence[Field]) -> list[Entry]:
    """Name the cells by as little of file, sheet and cell as tells them all apart."""
    places = [(c, f, video, n) for video, f in enumerate(fields, 1) for n, c in enumerate(f.cells, 1)]
    full = [_parts(cell, field) for cell, field, _, _ in places]
    for depth in range(1, max(map(len, full)) + 1):
        names = ["/".join(parts[-depth:]) for parts in full]
        if max(Counter(names).values()) == 1:
            break
    return [Entry(names[index], *place, index + 1) for index, place in enumerate(places)]


def _exclude(entries: list[Entry], wanted: str) -> list[Finding]:
    """Mark the cell, or else the recording or sheet, that is named in full or by its last parts."""

    def is_named(name: str) -> bool:
        return f"/{name}".casefold().endswith(f"/{wanted.strip()}".casefold())

    chosen = [entry for entry in entries if entry.name == wanted]
    chosen = chosen or [entry for entry in entries if is_named("/".join(_parts(entry.cell, entry.field)))]
    if len(chosen) > 1:
        raise GluflowError(
            f"cardiomyocyte.exclude names {wanted!r}, which could be {chosen[0].name!r} or "
            f"{chosen[1].name!r}. Write the whole name."
        )
    chosen = chosen or [e for e in entries if is_named(e.field.name) or is_named(e.field.name.split("/")[0])]
    for entry in chosen:
        cell = Cell(entry.cell.name, entry.cell.raw, "excluded", "is excluded", trace=entry.cell.trace)
        entries[entry.order - 1] = entry._replace(cell=cell)
    return (
        [] if chosen else [Finding(wanted, "is in cardiomyocyte.exclude, but is no cell or recording here.")]
    )


def _write_traces(folder: Path, fields: Sequence[Field]) -> dict[str, str]:
    """Save the movies' whole traces as CalTrack does, so that either program can start from them."""
    movies, written = [field for field in fields if field.masks], {}
    if single := {"/".join(_parts(c, f)): c.raw for f in movies if not f.many for c in f.cells}:
        write_traces(folder / "Calcium_Traces.mat", single)
        written["Calcium_Traces.mat"] = "the single-cell movies' raw traces"
    if multi := {field.name: [cell.raw for cell in field.cells] for field in movies if field.many}:
        write_columns(folder / "CalciumData_MultiCell.xlsx", {name: ([], raw) for name, raw in multi.items()})
        written["CalciumData_MultiCell.xlsx"] = "the multi-cell movies' raw traces"
    return written
