"""What became of each trial and imaging path: its stored result, or the reason why there is none."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.giant.axes import RASTER, SLAP2, Axes
from gluflow.io.movies import open_movie
from gluflow.io.store import load_value, open_store, save_value
from gluflow.movie import Movie
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Failure, Registration

FOLDER = Path("motion_correction")


@contextmanager
def storing_failure(job: Job, file: Path) -> Iterator[None]:
    """Let a `TrialError` fail the job's trials, with its reason stored in place of the block's result."""
    try:
        yield
    except TrialError as error:
        store_failure(job, file, str(error))


def store_failure(job: Job, file: Path, reason: str) -> None:
    """Store why there is no result, and mark the job's trials as failed."""
    save_value(file, Failure(reason))
    job.failures.update({trial.id: reason for trial in job.trials})


def axes_of(job: Job) -> Axes:
    """Return the conventions of this experiment's HDF5 files."""
    return SLAP2 if job.trials[0].is_slap2 else RASTER


def trials_by_path(job: Job) -> dict[int, list[Trial]]:
    """Return each imaging path's trials, in order."""
    numbers = sorted({trial.path for trial in job.trials})
    return {number: [trial for trial in job.trials if trial.path == number] for number in numbers}


def load_registration(job: Job, trial: Trial | None = None) -> Registration | Failure:
    """Read a trial's motion. Default: the job's first."""
    return load_value(job.input("registration", trial), Registration)


def load_alignment(job: Job, trial: Trial | None = None) -> Alignment | Failure:
    """Read the common canvas of a trial's imaging path. Default: the job's first."""
    return load_value(job.input("alignment", trial), Alignment)


def stored_fields(file: Path) -> dict:
    """Return the plain fields of a stored value without reading its arrays. Only a failure has a `reason`."""
    with open_store(file) as store:
        return store.attributes("value")["fields"]


def stored_array(file: Path, name: str) -> np.ndarray:
    """Return one array of a stored value without reading the others."""
    with open_store(file) as store:
        return store[f"value/{name}"][()]


def registration_failure(job: Job, trial: Trial, alignment: Alignment | Failure) -> str:
    """Return the earliest reason why a trial has no place on the common canvas, or ""."""
    own = stored_fields(job.input("registration", trial)).get("reason", "")
    if own:
        return own
    if isinstance(alignment, Failure):
        return alignment.reason
    return alignment.failures[alignment.trial_ids.index(trial.id)]


def full_movie_name(job: Job, trial: Trial) -> Path:
    """Return a trial's full-rate movie within the results, if the settings ask for one."""
    return FOLDER / f"{trial.id}_REGISTERED_RAW.{job.settings.export.registered_movie}"


def binned_movie_name(job: Job, trial: Trial) -> Path:
    """Return a trial's binned movie within the results. A failed trial has none, so no rule can name it."""
    if trial.is_slap2:
        binning = f"{round(job.settings.slap2.align_rate_hz)}Hz"
    else:
        binning = f"{job.settings.registration.bin_frames}x"
    return FOLDER / f"{trial.id}_REGISTERED_DOWNSAMPLED-{binning}.tif"


def open_binned_movie(job: Job, trial: Trial) -> Movie:
    """Open a trial's binned movie, on its own canvas and in natural orientation."""
    pages = open_movie(
        job.results / binned_movie_name(job, trial), AcquisitionSettings(channels=trial.shape[1])
    )
    if not trial.is_slap2:
        return pages
    shape = (*pages.shape[:2], pages.shape[3], pages.shape[2])
    pages = replace(pages, frame_rate_hz=job.settings.slap2.align_rate_hz)
    return replace(pages, shape=shape, read=lambda start, stop: SLAP2.to_pages(pages.read(start, stop)))
