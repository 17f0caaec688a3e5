"""Find every frame's shift, and write the binned registered movie."""

import numpy as np

from gluflow.io.movies.write import movie_writer
from gluflow.io.store import save_value, storing_failure
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.average import average_trial
from gluflow.registration.motion import Registration
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.trial import Tracked, track_trial
from gluflow.steps import paths
from gluflow.steps.frames import open_frames
from gluflow.steps.registered_files import binned_movie_file


def run(job: Job) -> None:
    """Register one trial."""
    file, settings = job.results / paths.REGISTRATION.format(trial=job.trial.id), job.settings.registration
    with storing_failure(file):
        frames = open_frames(job.trial, job.settings)
        tracked = track_trial(
            frames, settings, _allowed_frames(job.trial, frames.n_frames, settings), job.threads
        )
        # SLAP2's movie is formed from its lines at a rate of its own, along with the alignment data.
        if job.trial.is_slap2:
            save_value(file, average_trial(tracked, settings, threads=job.threads))
        else:
            save_value(file, _average_into_movie(job, tracked))


def _allowed_frames(trial: Trial, n_frames: int, settings: RegistrationSettings) -> np.ndarray:
    allowed = np.ones(n_frames, bool)
    for frames in settings.exclude_frames:
        if frames.trial in (None, trial.name, trial.id):
            allowed[frames.first - 1 : frames.last] = False
    return allowed


def _average_into_movie(job: Job, tracked: Tracked) -> Registration:
    frames, settings = tracked.frames, job.settings.registration
    height, width = tracked.canvas.covered.mask.shape
    shape = (-(-frames.n_frames // settings.bin_frames), frames.n_channels, height, width)
    rate_hz = frames.rate_hz / settings.bin_frames if job.trial.frame_rate_hz else None
    with movie_writer(binned_movie_file(job, job.trial), shape, rate_hz) as append:
        return average_trial(tracked, settings, append, job.threads)
