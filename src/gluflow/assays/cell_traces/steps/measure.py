"""The step that measures one movie, and the files that it writes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gluflow.assays.cell_traces import report
from gluflow.assays.cell_traces.analysis import Cells, analyse, average_trace, correlations, roi_table
from gluflow.assays.cell_traces.cells import Inspection, inspect_frames, substitute
from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.errors import TrialError
from gluflow.io.files import atomic_path, write_mat
from gluflow.io.movies import open_movie
from gluflow.io.movies.write import save_movie
from gluflow.io.tables.write import rows_of, write_csv
from gluflow.movie import Movie, cut, one_channel
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.rois.masks import Placed
from gluflow.rois.survey import Survey, motion_notes, offset_findings, steadied
from gluflow.steps.annotate import movie_easel, write_easels
from gluflow.steps.calcium.field import open_field, recording_findings, save_rois, steady, window
from gluflow.steps.calcium.plan import for_movie
from gluflow.steps.calcium.report import Outcome, store_outcome
from gluflow.steps.movie_rois import rois_for_movie

APP_NAMES = {
    "background": "background",
    "linear": "linFit",
    "exponential": "expFit",
    "adapted": "adaptedFit",
    "resting": "restingFit",
}


# Edit one movie, and find and measure its cells.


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
    whole, placed, lost = open_field(job, settings.channel, registered=bool(settings.registered))
    first, left = trial.details["edits"]["frames"][0], trial.details["columns"][0]
    inspection, reasons = _find_bad_frames(job, settings, lost)
    unedited, placed = _trim(job, whole, placed)
    bad = reasons != ""
    raw, _ = _trim(job, open_field(job, settings.channel, registered=False)[0], Placed())
    movie, faults = steady(substitute(unedited, bad), substitute(raw, bad), registered=settings.registered)
    movie = replace(movie, frame_rate_hz=trial.frame_rate_hz)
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
    shown = replace(steadied(unedited, faults.shifts_px), frame_rate_hz=trial.frame_rate_hz)
    sections = [
        report.frames_section(shown, cells.rois, inspection.intensity, bad, first, tables["bad_frames.csv"]),
        *report.cell_sections(cells, matrices, settings, trial.frame_rate_hz, tables["rois.csv"]),
    ]
    findings = [*_findings(job, inspection, reasons), *placed.warnings, *cells.findings]
    findings += [*recording_findings(faults, cells.rois, "cell_traces"), *_offset_findings(faults, cells)]
    notes = [*motion_notes(faults), *_notes(inspection, reasons), *cells.notes]
    return Outcome(report.summary(figures, int(bad.sum())), findings, tables, sections, notes=notes)


def _offset_findings(faults: Survey, cells: Cells) -> Iterator[str]:
    light = cells.traces[np.isfinite(cells.traces)] - cells.background
    if light.size:
        yield from offset_findings(faults, cells.background, np.median(light), "cell_traces.background")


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
    if lost := np.sum(reasons == "left out by registration"):
        yield f"Registration left out {lost} frames, which were substituted."


def _notes(inspection: Inspection, reasons: np.ndarray) -> Iterator[str]:
    if spoilt := np.isin(reasons, ("bright", "empty")).sum():
        yield f"{spoilt} frame(s) with a flash or empty lines were substituted."
    if active := np.sum(inspection.active & (reasons == "")):
        yield (
            f"{active} frames are as bright as a flash but fade like activity, and were kept. "
            "If they are artefacts, list them in cell_traces.bad_frames."
        )


# One movie's files, under the Calcium Analysis App's names.


def write_files(
    job: Job, movie: Movie, cells: Cells, matrices: dict[str, np.ndarray], bad: np.ndarray
) -> None:
    """Write the traces, correlations, MATLAB structs and ROIs. `bad` marks the substituted frames."""

    def file(ending: str) -> Path:
        return job.extras / "cell_traces" / f"{job.trial.name}_{ending}"

    dffs = {f"{APP_NAMES[kind]}_dfF0": dff for kind, dff in cells.normalised.dff.items()}
    for name, values in ({"Traces": cells.traces} | dffs).items():
        write_csv(file(f"{name}.csv"), (row.tolist() for row in values if row.size), missing="NaN")
    write_csv(file("correlation.csv"), rows_of(_pair_table(job, cells, matrices)))
    write_mat(file("stackInfo.mat"), {"stackInfo": _stack_info(job, cells, bad)})
    write_mat(file("ROIsData.mat"), {"ROIsData": _rois_data(cells) | dffs})
    save_rois(file("RoiSet.zip"), cells.rois, job, job.trial.details["columns"][0])
    _save_images(job, cells)
    if job.settings.cell_traces.save_stack:
        save_movie(file("stack.tif"), movie)


def _pair_table(job: Job, cells: Cells, matrices: dict[str, np.ndarray]) -> dict[str, list]:
    pairs, labels = np.tril_indices(len(cells.rois), -1), np.array([roi.label for roi in cells.rois])
    lags = np.full(len(pairs[0]), job.settings.cell_traces.lag_frames)
    rate_hz = job.trial.frame_rate_hz or np.nan
    columns = {
        "source": labels[pairs[0]],
        "target": labels[pairs[1]],
        "lag_frames": lags,
        "lag_s": lags / rate_hz,
    }
    columns |= {name: matrix[pairs] for name, matrix in matrices.items()}
    columns["best_lag_s"] = columns["best_lag_frames"] / rate_hz
    return {name: values.tolist() for name, values in columns.items()}


def _stack_info(job: Job, cells: Cells, bad: np.ndarray) -> dict[str, object]:
    height, width = cells.images["mean"].shape
    return {
        "Width": float(width),
        "Height": float(height),
        "fps": job.trial.frame_rate_hz or np.nan,
        "xPixelSize": job.trial.pixel_size_um or np.nan,
        "nFrames": float(len(bad)),
        "mean": cells.images["mean"],
        "median": cells.images["median"],
        "std": cells.images["sd"],
        "cMin": cells.limits[0],
        "cMax": cells.limits[1],
        "substitutedFrames": np.flatnonzero(bad) + 1.0,
    }


def _rois_data(cells: Cells) -> dict[str, object]:
    normalised = cells.normalised
    return {
        "sizes": np.array([roi.pixels.count for roi in cells.rois], float),
        "nROIs": float(len(cells.rois)),
        "backgroundValue": float(cells.background),
        "backgroundMask": cells.images["mean"] <= cells.background,
        "ROIs": _label_image(cells),
        "traces": cells.traces,
        "bgFreeTraces": cells.traces - cells.background,
        "averageF": cells.field_trace[:, None],
        "averageF_ROIs": average_trace(cells.traces)[:, None],
        "averageFit_yFitted": normalised.average_fit[:, None] + cells.background,
        "photobleaching": normalised.rate,
        **{f"{APP_NAMES[kind]}_yFitted": fit for kind, fit in normalised.fits.items()},
    }


def _label_image(cells: Cells) -> np.ndarray:
    labels = np.zeros(cells.images["mean"].shape)
    for number, roi in enumerate(cells.rois, 1):
        labels[roi.pixels.indices] = number
    return labels


def _save_images(job: Job, cells: Cells) -> None:
    """For annotate.html, on the uncropped frame."""
    left, right = job.trial.details["columns"]
    mean, labels = cells.images["mean"], _label_image(cells)
    rim = (labels > 0) & (ndimage.minimum_filter(labels, 3) == 0)
    images = {"Mean, with the ROIs": np.where(rim, np.nanmax(mean), mean)} | {
        report.IMAGE_TITLES[name]: image for name, image in cells.images.items()
    }
    margins = (0, 0), (left, job.trial.shape[3] - right)
    padded: dict = {
        name: np.pad(image.astype(np.float32), margins, constant_values=np.nan)
        for name, image in images.items()
    }
    with atomic_path(job.outputs["images"]) as partial:
        np.savez(partial, **padded)
