"""What each trial leaves in `motion_correction/`, under GIAnT's names."""

from dataclasses import replace
from pathlib import Path

from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.giant.axes import SLAP2
from gluflow.io.movies import open_movie
from gluflow.movie import Movie
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial

FOLDER = "motion_correction"


def alignment_file(job: Job, trial: Trial) -> Path:
    """Return where a trial's alignment data lies."""
    return job.results / FOLDER / f"{trial.id}_ALIGNMENTDATA.h5"


def full_movie_file(job: Job, trial: Trial) -> Path:
    """Return where a trial's full-rate movie lies, if the settings ask for one."""
    return job.results / FOLDER / f"{trial.id}_REGISTERED_RAW.{job.settings.export.registered_movie}"


def binned_movie_file(job: Job, trial: Trial) -> Path:
    """Return where a trial's binned movie lies."""
    if trial.is_slap2:
        binning = f"{round(job.settings.slap2.align_rate_hz)}Hz"
    else:
        binning = f"{job.settings.registration.bin_frames}x"
    return job.results / FOLDER / f"{trial.id}_REGISTERED_DOWNSAMPLED-{binning}.tif"


def open_binned_movie(job: Job, trial: Trial) -> Movie:
    """Open a trial's binned movie, on its own canvas and in natural orientation."""
    pages = open_movie(binned_movie_file(job, trial), AcquisitionSettings(channels=trial.shape[1]))
    if not trial.is_slap2:
        return pages
    shape = (*pages.shape[:2], pages.shape[3], pages.shape[2])
    return replace(pages, shape=shape, read=lambda start, stop: SLAP2.to_pages(pages.read(start, stop)))
