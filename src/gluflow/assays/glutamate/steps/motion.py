"""The steps that hand motion correction back in GIAnT's files, under `motion_correction/` and beside it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.exports.summary import align_params, analysis_params, recorded_settings
from gluflow.io.giant.alignment import alignment_fields
from gluflow.io.giant.hdf5 import create_file, put_fields
from gluflow.io.movies.write import movie_writer
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.apply import registered_chunks
from gluflow.registration.motion import Registration
from gluflow.steps.frames import open_corrected
from gluflow.steps.outcomes import (
    axes_of,
    binned_movie_name,
    full_movie_name,
    load_alignment,
    load_registration,
    registration_failure,
    trials_by_path,
)


def alignment_data(job: Job) -> None:
    """Write one trial's `_ALIGNMENTDATA.h5`; for a failed trial it holds only the verdict and its reason."""
    if job.trial.is_slap2:
        from gluflow.assays.glutamate.slap2 import alignment as slap2_alignment

        slap2_alignment.write_alignment(job)
        return
    fields = alignment_fields(load_registration(job)) | {"gluflow/place": job.trial.details.get("place")}
    with create_file(job.outputs["alignment_data"]) as file:
        put_fields(
            file, fields | {"gluflow": recorded_settings(job.settings, ("acquisition", "registration"))}
        )


def export_movie(job: Job) -> None:
    """Write the full-rate movie on the trial's own canvas, with NaN where a frame saw nothing."""
    registration = load_registration(job)
    extension = job.settings.export.own_canvas_movie
    if extension and isinstance(registration, Registration):
        frames = open_corrected(job.trial, job.settings, registration)
        file = job.extras / full_movie_name(job, job.trial)
        # Zarr is ours; the other two are GIAnT's, and lie as its binned movie does.
        turned = np.asarray if extension == "zarr" else axes_of(job).to_pages
        n_channels, height, width = turned(registration.mean_image).shape
        with movie_writer(file, (frames.n_frames, n_channels, height, width), registration.rate_hz) as append:
            for chunk in registered_chunks(frames, registration):
                append(turned(chunk))


def trial_table(job: Job) -> None:
    """Write `trial_table.h5`: where each trial's files are, and what became of it."""
    is_slap2 = job.trials[0].is_slap2
    fields = _trial_fields(job) | _registration_fields(job) | {"gluflow": recorded_settings(job.settings)}
    for group, params in {
        "motion_correction/align_params": align_params(job.settings),
        "source_extraction/analysis_params": analysis_params(job.settings, is_slap2=is_slap2),
    }.items():
        fields |= {f"{group}/{name}": value for name, value in params.items()}
    if is_slap2:
        from gluflow.assays.glutamate.slap2.fields import trial_table_fields

        fields |= {"source_extraction/fn_raw": fields["filename"]} | trial_table_fields(job)
    with create_file(job.outputs["trial_table"]) as file:
        put_fields(file, fields, axes_of(job))


def _grid(job: Job, cell: Callable[[Trial], Any]) -> np.ndarray:
    """Return the manual's paths x trials."""
    return np.array([list(map(cell, trials)) for trials in trials_by_path(job).values()])


def _raw_file(trial: Trial) -> str:
    """Return the file that stands for a trial; "" where a SLAP2 path recorded none."""
    return trial.details["filename"] if "filename" in trial.details else trial.files[0]


def _trial_fields(job: Job) -> dict[str, Any]:
    data_folder = os.path.commonpath([Path(file).parent for file in map(_raw_file, job.trials) if file])
    names = _grid(job, lambda trial: _raw_file(trial) and os.path.relpath(_raw_file(trial), data_folder))
    places = {
        trial.id: place for trials in trials_by_path(job).values() for place, trial in enumerate(trials, 1)
    }
    return {
        "datadr": data_folder,
        "savedr": str(job.results.absolute()),
        "filename": names,
        "true_trial_ix": _grid(job, lambda trial: float(trial.details.get("trial", places[trial.id]))),
        "epoch": _grid(job, lambda trial: float(trial.details.get("epoch", 1))),
        "gluflow/places": {
            f"Path{number}": trials[0].details.get("place") for number, trials in trials_by_path(job).items()
        },
    }


def _registration_fields(job: Job) -> dict[str, Any]:
    alignments = {number: load_alignment(job, trials[0]) for number, trials in trials_by_path(job).items()}
    failures = _grid(job, lambda trial: registration_failure(job, trial, alignments[trial.path]))
    extension = job.settings.export.own_canvas_movie
    binned = _grid(job, lambda trial: binned_movie_name(job, trial).name)
    full = _grid(job, lambda trial: full_movie_name(job, trial).name if extension else "")
    # Traces come from the raw file; the registered copy, if there is one, is what GIAnT's readers look for.
    extracted_from = full if extension else _grid(job, _raw_file)
    return {
        "motion_correction/fn_adata": _grid(job, lambda trial: job.input("alignment_data", trial).name),
        "motion_correction/fn_reg_ds": np.where(failures == "", binned, ""),
        "motion_correction/fn_raw": np.where(failures == "", full, ""),
        "motion_correction/registration_failed": failures != "",
        "source_extraction/fn_raw": np.where(failures == "", extracted_from, ""),
        "gluflow/failures": failures,
    }
