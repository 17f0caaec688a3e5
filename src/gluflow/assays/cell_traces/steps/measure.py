"""Edit one movie, and find and measure its cells."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gluflow.assays.cell_traces import report
from gluflow.assays.cell_traces.analysis import Cells, analyse, correlations, roi_table
from gluflow.assays.cell_traces.cells import Inspection, inspect_frames, substitute
from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.assays.cell_traces.steps.files import write_files
from gluflow.errors import TrialError
from gluflow.io.files import atomic_path
from gluflow.io.movies import open_movie
from gluflow.movie import Movie, cut, one_channel
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.rois.masks import Placed
from gluflow.steps.annotate import movie_easel, write_easels
from gluflow.steps.calcium.field import open_field, window
from gluflow.steps.calcium.plan import for_movie
from gluflow.steps.calcium.report import Outcome, store_outcome
from gluflow.steps.movie_rois import rois_for_movie


def measure(job: Job) -> None:
    """Write the movie's files, and leave its share of the tables and the report."""
    store_outcome(job, _measure)
    if job.failures:
        with atomic_path(job.outputs["images"]) as partial:
            np.savez(partial)


def annotate(job: Job) -> None:
    """Write annotate.html with each movie's summary images and the cells found, to be edited."""
    easels, warnings = [], []
    for trial in job.trials:
        with np.load(job.input("images", trial)) as stored:
            images = dict(stored)
        if not images:
            warnings.append(f"{trial.name} could not be analysed.")
            continue
        placed = rois_for_movie(trial, job.settings)
        easels.append(movie_easel(trial, job.settings, images, placed))
        warnings += placed.warnings
    write_easels(job, easels, list(dict.fromkeys(warnings)))


def _measure(job: Job) -> Outcome:
    trial, settings = job.trial, for_movie(job.settings.cell_traces, job.trial)
    whole, placed, lost = open_field(job, settings.channel, registered=settings.registered)
    first, left = trial.details["edits"]["frames"][0], trial.details["columns"][0]
    inspection, reasons = _find_bad_frames(job, settings, lost)
    unedited, placed = _trim(job, whole, placed)
    bad = reasons != ""
    movie = replace(substitute(unedited, bad), frame_rate_hz=trial.frame_rate_hz)
    frame = settings.segment_frame - 1 - first if settings.segment_frame else None
    cells = analyse(movie, placed.rois, settings, frame)
    matrices, figures = correlations(cells, settings), _figures(job.trial, cells)
    write_files(job, movie, cells, matrices, bad)
    tables = {
        "movies.csv": {name: [value] for name, value in figures.items()},
        "rois.csv": roi_table(cells, trial.pixel_size_um or np.nan, left),
        "bad_frames.csv": {
            "frame": (np.flatnonzero(bad) + first + 1).tolist(),
            "reason": reasons[bad].tolist(),
            "intensity_percent": inspection.intensity[bad].tolist(),
        },
    }
    sections = [
        report.frames_section(unedited, inspection.intensity, bad, first, tables["bad_frames.csv"]),
        *report.cell_sections(cells, matrices, settings, trial.frame_rate_hz, tables["rois.csv"]),
    ]
    findings = [*_findings(job, inspection, reasons), *placed.warnings, *cells.findings]
    return Outcome(report.summary(figures, int(bad.sum())), findings, tables, sections)


def _figures(trial: Trial, cells: Cells) -> dict[str, Any]:
    rate_hz, normalised = trial.frame_rate_hz or np.nan, cells.normalised
    return {
        "frames": len(cells.traces),
        "first_frame": trial.details["edits"]["frames"][0] + 1,
        "frame_rate_hz": rate_hz,
        "pixel_size_um": trial.pixel_size_um,
        "edits_from": trial.details["edits"]["name"],
        "n_rois": len(cells.rois),
        "background": cells.background,
        "bleaching_per_frame": -normalised.rate,
        "bleaching_per_s": -normalised.rate * rate_hz,
        "resting_bleaching_per_frame": -normalised.resting_rate,
        "resting_bleaching_per_s": -normalised.resting_rate * rate_hz,
    }


def _trim(job: Job, movie: Movie, placed: Placed) -> tuple[Movie, Placed]:
    (left, right), frames = job.trial.details["columns"], slice(*job.trial.details["edits"]["frames"])
    return window(cut(movie, frames), placed, (0, left), (movie.shape[2], right - left))


def _find_bad_frames(
    job: Job, settings: CellTracesSettings, lost: np.ndarray
) -> tuple[Inspection, np.ndarray]:
    """Inspect the raw frames of the movie whose edits apply, and say why each kept frame is bad, or ""."""
    edits = job.trial.details["edits"]
    leader = one_channel(open_movie(edits["files"], job.settings.acquisition), settings.channel - 1)
    inspection = inspect_frames(_trim(job, leader, Placed())[0])
    numbers = np.arange(*edits["frames"]) + 1
    automatic = ~np.isin(numbers, edits["good"]) & settings.find_bad_frames
    kinds = {
        "listed": np.isin(numbers, edits["bad"]),
        "bright": inspection.bright & automatic,
        "empty": inspection.empty & automatic,
        "left out by registration": lost[numbers - 1],
    }
    reasons = np.select(list(kinds.values()), list(kinds), "")
    if (reasons != "").all():
        raise TrialError("every one of its frames is bad")
    overrun = inspection.overrun and settings.find_bad_frames
    return inspection._replace(active=inspection.active & automatic, overrun=overrun), reasons


def _findings(job: Job, inspection: Inspection, reasons: np.ndarray) -> Iterator[str]:
    remedy = "Put MES's metadata file beside the movie, or set acquisition"
    if not job.trial.frame_rate_hz:
        yield f"The frame rate is unknown, so times and rates per second are empty. {remedy}.frame_rate_hz."
    if not job.trial.pixel_size_um:
        yield f"The pixel size is unknown, so areas and distances in µm are empty. {remedy}.pixel_size_um."
    if inspection.overrun:
        yield (
            "Over 10% of the frames look bad, so only the worst, if any, were substituted. "
            "List the others in cell_traces.bad_frames."
        )
    if active := np.sum(inspection.active & (reasons == "")):
        yield (
            f"{active} frames are as bright as a flash but fade like activity, and were kept. "
            "If they are artefacts, list them in cell_traces.bad_frames."
        )
    if lost := np.sum(reasons == "left out by registration"):
        yield f"Registration left out {lost} frames, which were substituted."
