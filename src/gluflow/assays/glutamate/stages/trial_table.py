"""Assemble `trial_table.h5`: where each trial's files are, and what became of it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.exports.summary import align_params, analysis_params, recorded_settings
from gluflow.io.giant.hdf5 import create_file, put_fields
from gluflow.io.giant.results import TRIAL_TABLE
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.steps import outcomes, paths
from gluflow.steps.registered_files import alignment_file, binned_movie_file, full_movie_file


def run(job: Job) -> None:
    """Write the table. Trials need not have been aligned with each other yet."""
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
    with create_file(job.results / TRIAL_TABLE) as file:
        put_fields(file, fields, outcomes.axes_of(job))


def _grid(job: Job, cell: Callable[[Trial], Any]) -> np.ndarray:
    """Return the manual's paths x trials."""
    return np.array([list(map(cell, trials)) for trials in outcomes.trials_by_path(job).values()])


def _raw_file(trial: Trial) -> str:
    """Return the file that stands for a trial; "" where a SLAP2 path recorded none."""
    return trial.details["filename"] if "filename" in trial.details else trial.files[0]


def _trial_fields(job: Job) -> dict[str, Any]:
    data_folder = os.path.commonpath([Path(file).parent for file in map(_raw_file, job.trials) if file])
    names = _grid(job, lambda trial: _raw_file(trial) and os.path.relpath(_raw_file(trial), data_folder))
    places = {
        trial.id: place
        for trials in outcomes.trials_by_path(job).values()
        for place, trial in enumerate(trials, 1)
    }
    return {
        "datadr": data_folder,
        "savedr": str(job.results.absolute()),
        "filename": names,
        "true_trial_ix": _grid(job, lambda trial: float(trial.details.get("trial", places[trial.id]))),
        "epoch": _grid(job, lambda trial: float(trial.details.get("epoch", 1))),
    }


def _registration_fields(job: Job) -> dict[str, Any]:
    alignments = {
        number: outcomes.load_alignment(job.results, number)
        for number in outcomes.trials_by_path(job)
        if (job.results / paths.ALIGNMENT.format(path=number)).exists()
    }
    failures = _grid(
        job, lambda trial: outcomes.registration_failure(job.results, trial, alignments.get(trial.path))
    )
    ending = job.settings.export.registered_movie
    binned = _grid(job, lambda trial: binned_movie_file(job, trial).name)
    full = _grid(job, lambda trial: full_movie_file(job, trial).name if ending else "")
    # Traces come from the raw file; the registered copy, if there is one, is what GIAnT's readers look for.
    extracted_from = full if ending else _grid(job, _raw_file)
    return {
        "motion_correction/fn_adata": _grid(job, lambda trial: alignment_file(job, trial).name),
        "motion_correction/fn_reg_ds": np.where(failures == "", binned, ""),
        "motion_correction/fn_raw": np.where(failures == "", full, ""),
        "motion_correction/registration_failed": failures != "",
        "source_extraction/fn_raw": np.where(failures == "", extracted_from, ""),
        "gluflow/failures": failures,
    }
