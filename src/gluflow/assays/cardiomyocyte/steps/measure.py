"""Analyse every cell of one movie or file of traces."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.assays.cardiomyocyte.cell import Protocol, analyse_cell
from gluflow.assays.cardiomyocyte.formats.inputs import TraceSet, read_traces
from gluflow.assays.cardiomyocyte.formats.side_files import kind_of, match_stimuli
from gluflow.assays.cardiomyocyte.heart_cell import MAX_RATIO, Cell, Field, describe_curve
from gluflow.assays.cardiomyocyte.steps import check_rate, is_movie, stored
from gluflow.errors import GluflowError, TrialError, plain
from gluflow.pipeline.job import Job
from gluflow.rois.roi import name_some
from gluflow.steps.outcomes import store_failure

Sources = Sequence[tuple[Field, TraceSet]]
_NO_RATE = (
    "It has no column of times in s or ms, and is left out: gluflow never guesses a frame rate. "
    "Give it, as in --set acquisition.frame_rate_hz=50."
)


def measure(job: Job) -> None:
    """Store the recording's fields, or why it has none."""
    path = job.outputs["cells"]
    try:
        sources = _read(job)
        frames = iter(_stimulus_frames(job, sources))
        fields = [
            _analyse(job, field, found, [next(frames) for _ in found.traces]) for field, found in sources
        ]
    except GluflowError as error:
        store_failure(job, path, str(error))
    else:
        stored.save_fields(path, fields)


def _read(job: Job) -> Sources:
    trial, kind = job.trial, job.settings.cardiomyocyte.cells
    if trial.problem:
        raise TrialError(trial.problem)
    if is_movie(trial):
        from gluflow.assays.cardiomyocyte.steps.movie import extract

        return [extract(job)]
    path = Path(trial.files[0])
    sheets = read_traces(path)
    if not any(sheet.traces for sheet in sheets):
        raise TrialError(" ".join(sheets[0].warnings) or f"{path} holds times but no traces.")
    if not (trial.frame_rate_hz or any(sheet.rate_hz for sheet in sheets)):
        raise TrialError(_NO_RATE)
    many = kind == "multi" or (kind == "auto" and "multicell" in kind_of(path))
    several = sum(bool(sheet.traces) for sheet in sheets) > 1
    names = [f"{trial.name}/{sheet.sheet}" if several else trial.name for sheet in sheets]
    return [_table_field(job, name, many, sheet) for name, sheet in zip(names, sheets, strict=True)]


def _table_field(job: Job, name: str, many: bool, sheet: TraceSet) -> tuple[Field, TraceSet]:
    used = [f"columns that are no traces: {name_some(sheet.passed_over)}"] if sheet.passed_over else []
    if offset := job.settings.cardiomyocyte.detector_offset:
        sheet.traces = {cell: trace - offset for cell, trace in sheet.traces.items()}
        used.append(f"an offset of {plain(offset)} taken off")
    return Field(name, 0, many, (), used=tuple(used)), sheet


def _stimulus_frames(job: Job, sources: Sources) -> Sequence[float | None]:
    """One for each trace. Cells of one video share theirs."""
    names = [name for _, found in sources for name in found.traces]
    if not (stimuli := job.trial.details.get("stimuli")):
        return [None] * len(names)
    if not sources[0][0].many and not is_movie(job.trial):
        return match_stimuli(stimuli["rows"], names, stimuli["file"], f"traces of {job.trial.name}")
    videos = {found.sheet or field.name: len(found.traces) for field, found in sources if found.traces}
    frames = match_stimuli(stimuli["rows"], list(videos), stimuli["file"], f"sheets of {job.trial.name}")
    return np.repeat(frames, list(videos.values())).tolist()


def _analyse(job: Job, field: Field, found: TraceSet, frames: Sequence[float | None]) -> Field:
    field = replace(field, warnings=tuple(found.warnings))
    if not found.traces:
        return field
    if not (rate_hz := job.trial.frame_rate_hz or found.rate_hz):  # a summary sheet must not cost the others
        return replace(field, warnings=(_NO_RATE,))
    field, curve = _calibrated(job, _timed(job, field, rate_hz, found), found)
    if stimuli := job.trial.details.get("stimuli"):
        field = replace(field, used=(*field.used, f"stimulus frames from {Path(stimuli['file']).name}"))
    cells = [
        Cell(name, trace, "failed", found.problems[name], trace=trace)
        if name in found.problems
        else analyse_cell(
            name, trace, Protocol(job.settings.cardiomyocyte, field.rate_hz, field.many, curve, frame)
        )
        for (name, trace), frame in zip(found.traces.items(), frames, strict=True)
    ]
    return replace(field, cells=tuple(cells))


def _timed(job: Job, field: Field, rate_hz: float, found: TraceSet) -> Field:
    """The frame rate that was set wins over a time column's."""
    check_rate(field.name, rate_hz, job.settings)
    if found.rate_hz and abs(found.rate_hz / rate_hz - 1) > 0.01:
        timed, given = plain(found.rate_hz, 4), plain(rate_hz, 6)
        doubt = f"Its times give {timed} frames a second, but {given} was set, and is used."
        field = replace(field, warnings=(*field.warnings, doubt))
    return replace(field, rate_hz=rate_hz)


def _calibrated(job: Job, field: Field, found: TraceSet) -> tuple[Field, tuple[float, ...] | None]:
    """A curve that merely lies beside the data is not applied to what cannot be ratios."""
    if not (calibration := job.trial.details.get("calibration")):
        return field, None
    name, curve = Path(calibration["file"]).name, tuple(calibration["curve"])
    values = np.concatenate(list(found.traces.values()))
    if np.mean(values > MAX_RATIO) > 0.5:
        is_set = bool(job.settings.cardiomyocyte.calibration)
        outcome = "applied all the same" if is_set else "not applied"
        doubt = f"Its values, mostly above {MAX_RATIO}, are hardly ratios; {name} was {outcome}."
        field = replace(field, warnings=(*field.warnings, doubt))
        if not is_set:
            return field, None
    if len(curve) == 4 and curve[3] == 1:
        doubt = f"{name} gives no beta (Sf2/Sb2), so [Ca] is right only if its Kd includes that factor."
        field = replace(field, warnings=(*field.warnings, doubt))
    used = f"{describe_curve(curve)}, from {name}"
    return replace(field, unit="µM", used=(*field.used, used)), curve
