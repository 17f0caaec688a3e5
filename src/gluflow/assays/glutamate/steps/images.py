"""Images and movies on the common canvas, where `RoiSet.zip` fits them."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.files import content_of, fingerprint
from gluflow.io.movies import open_movie
from gluflow.io.movies.write import save_imagej, save_movie
from gluflow.io.store import load_value
from gluflow.movie import Movie
from gluflow.pipeline.experiment import read_experiment
from gluflow.pipeline.job import Job, samples
from gluflow.pipeline.trial import Trial
from gluflow.registration.align import displacement_of
from gluflow.registration.between_trials import resampler
from gluflow.registration.motion import Alignment, Registration
from gluflow.report.packing import known_mean
from gluflow.steps import outcomes
from gluflow.steps.frames import open_registered

MOVIE = "exports/movies/{trial}{ending}"
BINNED_ENDING = "_binned.tif"
ENDINGS = {"imagej": ".tif", "ome-zarr": ".ome.zarr"}
# The binned movies are written unasked, so frames are averaged further until a path's fit in this.
MAX_BINNED_BYTES = 500_000_000
# A few small ROIs can span a huge canvas. Beyond a small size, the movies keep in proportion to the data.
SMALL_BYTES, MAX_BYTES_PER_SAMPLE = 10_000_000, 32


def export_binned_movies(job: Job) -> None:
    """Write each usable trial's binned movie for ImageJ."""
    alignment = outcomes.load_alignment(job)
    usable = [trial for trial in job.trials if not outcomes.registration_failure(job, trial, alignment)]
    if not isinstance(alignment, Alignment):
        return
    movies = [outcomes.open_binned_movie(job, trial) for trial in usable]
    n_bytes = sum(movie.shape[0] for movie in movies) * alignment.mean_image.size * 4
    room_bytes = np.clip(MAX_BYTES_PER_SAMPLE * samples(usable), SMALL_BYTES, MAX_BINNED_BYTES)
    for trial, movie in zip(usable, movies, strict=True):
        index = alignment.trial_ids.index(trial.id)
        origin_px = outcomes.stored_array(job.input("registration", trial), "origin_px")
        corner_px = alignment.origin_px - alignment.offsets_px[index] - origin_px
        bend_px = displacement_of(alignment, index)
        steps_px = np.zeros((2, *alignment.coverage.shape)) if bend_px is None else bend_px
        placed = _resampled(
            _averaged(movie, math.ceil(n_bytes / room_bytes)), steps_px - corner_px[:, None, None]
        )
        file = job.extras / MOVIE.format(trial=trial.id, ending=BINNED_ENDING)
        save_imagej(file, replace(placed, pixel_size_um=_pixel_size_um(trial, job.settings)))


def export_full_movie(job: Job) -> None:
    """Write every frame of a usable trial, for ImageJ or as OME-Zarr."""
    registration, alignment = outcomes.load_registration(job), outcomes.load_alignment(job)
    if not outcomes.registration_failure(job, job.trial, alignment):
        assert isinstance(registration, Registration) and isinstance(alignment, Alignment)
        kind = str(job.settings.export.registered_movie)
        file = job.extras / MOVIE.format(trial=job.trial.id, ending=ENDINGS[kind])
        save: Callable = save_imagej if kind == "imagej" else save_movie
        save(file, open_on_canvas(job.trial, job.settings, registration, alignment))


def open_on_canvas(
    trial: Trial, settings: Settings, registration: Registration, alignment: Alignment
) -> Movie:
    """Open a trial's raw frames as a registered movie on the common canvas. Discarded frames are NaN."""
    index = alignment.trial_ids.index(trial.id)
    placed = replace(
        registration,
        shifts_px=registration.shifts_px + alignment.offsets_px[index],
        origin_px=alignment.origin_px,
        mean_image=alignment.mean_image,
        coverage=alignment.coverage,
    )
    movie = open_registered(trial, settings, placed)
    movie = replace(movie, frame_rate_hz=registration.rate_hz, pixel_size_um=_pixel_size_um(trial, settings))
    bend_px = displacement_of(alignment, index)
    return movie if bend_px is None else _resampled(movie, bend_px)


def find_exported(results: Path, trial_id: str, binned: bool) -> Movie | None:
    """Open a trial's binned or full movie on the common canvas, if the run has written it."""
    for ending in [BINNED_ENDING] if binned else ENDINGS.values():
        if (file := results / MOVIE.format(trial=trial_id, ending=ending)).exists():
            return open_movie((file,))
    return None


def open_from_raw(results: Path, trial_id: str) -> Movie:
    """Open a trial of a finished run on the common canvas. This needs its raw files, and `work/`."""
    experiment = read_experiment(results)
    trial = next((each for each in experiment.trials if each.id == trial_id), None) if experiment else None
    remedy = "With binned=True you get the smaller movie, which the results hold."
    if not experiment or not trial:
        raise GluflowError(f"Registering every frame needs the folder {results / 'work'}. {remedy}")
    if gone := next((file for file in trial.files if not Path(file).exists()), None):
        raise GluflowError(f"Registering every frame needs {gone}, which is gone. {remedy}")
    if any(
        content_of(fingerprint(Path(file))) != content_of(experiment.inputs[file]) for file in trial.files[:1]
    ):
        raise GluflowError(f"{trial.files[0]} has changed since the run. {remedy}")
    registration = load_value(results / f"work/registration/{trial.id}.zarr.zip", Registration)
    alignment = load_value(results / f"work/alignment/path{trial.path}.zarr.zip", Alignment)
    assert isinstance(registration, Registration) and isinstance(alignment, Alignment)
    return open_on_canvas(trial, Settings.model_validate(experiment.settings), registration, alignment)


def _pixel_size_um(trial: Trial, settings: Settings) -> float | None:
    return settings.acquisition.pixel_size_um or trial.pixel_size_um


def _resampled(movie: Movie, steps_px: np.ndarray) -> Movie:
    """Return the movie whose pixel p is this one's at `p + steps_px[p]`."""
    resample = resampler(steps_px, movie.shape[2:])
    _, height, width = steps_px.shape
    shape = (*movie.shape[:2], height, width)
    return replace(movie, shape=shape, read=lambda start, stop: resample(movie.read(start, stop)))


def _averaged(movie: Movie, n_frames: int) -> Movie:
    """Return the mean of each run of frames."""
    if n_frames == 1:
        return movie

    def read(start: int, stop: int) -> np.ndarray:
        frames = movie.read(start * n_frames, min(stop * n_frames, movie.shape[0]))
        runs = np.split(frames, range(n_frames, len(frames), n_frames))
        return np.array([known_mean(run, axis=0) for run in runs], np.float32)

    shape = (math.ceil(movie.shape[0] / n_frames), *movie.shape[1:])
    return Movie(shape, np.dtype(np.float32), read, movie.frame_rate_hz and movie.frame_rate_hz / n_frames)
