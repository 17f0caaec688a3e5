"""What became of each trial and imaging path, for the stages that hand results back."""

from pathlib import Path

from gluflow.io.giant.axes import RASTER, SLAP2, Axes
from gluflow.io.store import load_value, open_store
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Failure, Registration
from gluflow.steps import paths


def axes_of(job: Job) -> Axes:
    """Return the conventions of this experiment's HDF5 files."""
    return SLAP2 if job.trials[0].is_slap2 else RASTER


def trials_by_path(job: Job) -> dict[int, list[Trial]]:
    """Return each imaging path's trials, in order."""
    numbers = sorted({trial.path for trial in job.trials})
    return {number: [trial for trial in job.trials if trial.path == number] for number in numbers}


def load_registration(results: Path, trial: Trial) -> Registration | Failure:
    """Read a trial's motion."""
    return load_value(results / paths.REGISTRATION.format(trial=trial.id), Registration)


def load_alignment(results: Path, path: int) -> Alignment | Failure:
    """Read an imaging path's common canvas."""
    return load_value(results / paths.ALIGNMENT.format(path=path), Alignment)


def stored_fields(file: Path) -> dict:
    """Return the plain fields of a stored value without reading its arrays. Only a failure has a `reason`."""
    with open_store(file) as store:
        return store.attributes("value")["fields"]


def registration_failure(results: Path, trial: Trial, alignment: Alignment | Failure | None) -> str:
    """Return the earliest reason why a trial has no place on the common canvas, or ""."""
    own = stored_fields(results / paths.REGISTRATION.format(trial=trial.id)).get("reason", "")
    if own or alignment is None:
        return own
    if isinstance(alignment, Failure):
        return alignment.reason
    return alignment.failures[alignment.trial_ids.index(trial.id)]
