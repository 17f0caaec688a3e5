"""The steps that correct motion: within each trial, and then between the trials."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gluflow.io.movies.write import movie_writer
from gluflow.io.store import save_value
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.align import align_trials
from gluflow.registration.average import average_trial
from gluflow.registration.band import register_band
from gluflow.registration.motion import Failure, Registration
from gluflow.registration.settings import RegistrationSettings
from gluflow.registration.superpixels import sharpened
from gluflow.registration.trial import Tracked, track_trial
from gluflow.steps.band_stack import open_band_stack
from gluflow.steps.frames import open_frames
from gluflow.steps.outcomes import binned_movie_name, load_registration, storing_failure


def register(job: Job) -> None:
    """Find every frame's shift in one trial, and write its binned registered movie."""
    file, settings = job.outputs["registration"], job.settings.registration
    with storing_failure(job, file):
        frames = open_frames(job.trial, job.settings)
        allowed = _allowed_frames(job.trial, frames.n_frames, settings)
        if job.trial.details.get("guides"):
            stack = open_band_stack(job.trial, job.settings)
            save_value(file, register_band(frames, stack, settings, allowed, job.threads))
            return
        tracked = track_trial(frames, settings, allowed, job.threads)
        # SLAP2's movie is formed from its lines at a rate of its own, along with the alignment data.
        if job.trial.is_slap2:
            registration = average_trial(tracked, settings, threads=job.threads)
            has_superpixels = frames.layout.owners is not None
            save_value(file, sharpened(registration, tracked.frames) if has_superpixels else registration)
        else:
            save_value(file, _average_into_movie(job, tracked))


def register_calcium(job: Job) -> None:
    """Register without excluding flashes: a wave in dark tissue looks like one, and is what users measure."""
    registration = job.settings.registration.model_copy(update={"exclude_flashes": False})
    register(replace(job, settings=job.settings.model_copy(update={"registration": registration})))


def align(job: Job) -> None:
    """Place an imaging path's trials on one canvas."""
    file, trials = job.outputs["alignment"], {trial.id: trial for trial in job.trials}

    @lru_cache(maxsize=8)
    def load(trial_id: str) -> Registration | Failure:
        return load_registration(job, trials[trial_id])

    with storing_failure(job, file):
        alignment = align_trials(list(trials), load, _between_trials(job))
        save_value(file, alignment)
        reasons = zip(alignment.trial_ids, alignment.failures, strict=True)
        job.failures.update({trial_id: reason for trial_id, reason in reasons if reason})


def _between_trials(job: Job) -> RegistrationSettings:
    """Superpixels allow no bend. A band scan's trials all lie on its stack already, or cannot be placed."""
    settings, details = job.settings.registration, [trial.details for trial in job.trials]
    if any(each.get("guides") for each in details):
        return settings.model_copy(update={"max_shift_px": 0})
    if any(each.get("mode") == "both" for each in details):
        return settings.model_copy(update={"nonrigid": False})
    return settings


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
    with movie_writer(job.extras / binned_movie_name(job, job.trial), shape, rate_hz) as append:
        return average_trial(tracked, settings, append, job.threads)
