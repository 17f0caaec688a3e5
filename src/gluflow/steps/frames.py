"""A trial's frames, from raw to placed on the common canvas, for either microscope."""

from dataclasses import replace

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import TrialError
from gluflow.frames import Frames
from gluflow.movie import Movie
from gluflow.pipeline.activity import counted
from gluflow.pipeline.trial import Trial
from gluflow.registration.apply import register_frames
from gluflow.registration.artefacts import corrected_as
from gluflow.registration.motion import Registration
from gluflow.registration.superpixels import in_usual_focus
from gluflow.steps import slap2_frames
from gluflow.steps.movie_fields import open_trial_movie

UNKNOWN_RATE_HZ = 30.0  # only sizes the windows of registration, for assays that can do without a rate


def open_frames(trial: Trial, settings: Settings) -> Frames:
    """Open a trial's raw frames."""
    if trial.problem:
        raise TrialError(trial.problem)
    if trial.is_slap2:
        return counted(slap2_frames.open_frames(trial, settings))
    movie = open_trial_movie(trial, settings.acquisition)
    if (columns := trial.details.get("columns")) and columns[1] - columns[0] < movie.shape[3]:
        movie = _only_columns(movie, slice(*columns))
    return counted(Frames.of_movie(movie, trial.frame_rate_hz or UNKNOWN_RATE_HZ))


def _only_columns(movie: Movie, columns: slice) -> Movie:
    """Flyback columns stand still, and would hold the registration back. They count as not sampled."""
    blank = np.full(movie.shape[3], np.nan, np.float32)
    blank[columns] = 0
    return replace(movie, dtype=blank.dtype, read=lambda start, stop: movie.read(start, stop) + blank)


def open_corrected(trial: Trial, settings: Settings, registration: Registration) -> Frames:
    """Open a trial's frames without the faults that registration found."""
    frames = corrected_as(registration, open_frames(trial, settings))
    return in_usual_focus(frames, registration.shifts_px, registration.origin_px, registration.band)


def open_registered(trial: Trial, settings: Settings, registration: Registration) -> Movie:
    """Open a trial as a float32 movie on the registration's canvas, NaN where unseen or excluded."""
    frames = open_corrected(trial, settings, registration)

    def read(start: int, stop: int) -> np.ndarray:
        registered = register_frames(frames, registration, start, stop)
        registered[registration.excluded[start:stop] > 0] = np.nan
        return registered

    n_channels, height, width = registration.mean_image.shape
    shape = (frames.n_frames, n_channels, height, width)
    return Movie(shape, np.dtype(np.float32), read, trial.frame_rate_hz, trial.pixel_size_um)
