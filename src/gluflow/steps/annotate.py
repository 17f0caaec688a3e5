"""Write annotate.html, which needs nothing beyond registration."""

from collections.abc import Mapping, Sequence

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import TrialError
from gluflow.io.annotations.giant import read_warnings
from gluflow.io.movies import open_movie
from gluflow.movie import overview_images
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Failure, Registration
from gluflow.report.annotate import Easel, write_annotate_page
from gluflow.rois.masks import Canvas, Placed
from gluflow.rois.roi import ROLES, Role, Sheet
from gluflow.steps.annotations import load_canvas, load_rois, usable_trials
from gluflow.steps.movie_rois import movie_canvas, rois_for_movie
from gluflow.steps.outcomes import load_alignment, open_binned_movie, trials_by_path

MAX_SAMPLES = 2**25  # read for the images of the page, or of four of its imaging paths
ASSAY_ROLES: dict[str, tuple[Role, ...]] = {
    "glutamate": ("roi", "soma", "exclusion", "background", "search"),
    "cardiomyocyte": ("roi", "exclusion", "background"),
    "astrocyte": ("roi", "territory", "soma", "reference", "background", "exclusion"),
    "cell_traces": ("roi", "add", "erase", "split", "background", "stimulus"),
}


def annotate_paths(job: Job) -> None:
    """Offer each imaging path's common canvas to draw on."""
    write_easels(job, *_path_easels(job))


def annotate_movies(job: Job) -> None:
    """Offer each raw movie to draw on."""
    write_easels(job, *_movie_easels(job))


def write_easels(job: Job, easels: list[Easel], warnings: list[str]) -> None:
    """Write the page, with the roles that the assay knows."""
    write_annotate_page(job.outputs["page"], easels, ASSAY_ROLES.get(job.settings.assay, ROLES), warnings)


def movie_easel(
    trial: Trial,
    settings: Settings,
    images: Mapping[str, np.ndarray],
    placed: Placed,
    registration: Registration | None = None,
) -> Easel:
    """One movie to draw on, given images on its `movie_canvas`."""
    canvas = movie_canvas(trial, settings, registration)
    return Easel(trial.name, images, placed.rois, _sheet(canvas, trial.id, own=True))


def _sheet(canvas: Canvas, trial: str, *, path: int = 1, own: bool = False) -> Sheet:
    origin_px = (float(canvas.field_origin_px[0]), float(canvas.field_origin_px[1]))
    return Sheet("", (), path=path, trial=trial, shape=canvas.shape, field_origin_px=origin_px, own=own)


def _by_channel(name: str, images: np.ndarray) -> dict[str, np.ndarray]:
    return {name if len(images) == 1 else f"{name}, channel {n}": image for n, image in enumerate(images, 1)}


def _movie_easels(job: Job) -> tuple[list[Easel], list[str]]:
    easels, warnings = [], []
    for trial in job.trials:
        if trial.problem or not all(trial.shape):  # ready traces have no image
            continue
        try:
            means, activity = overview_images(
                open_movie(trial.files, job.settings.acquisition), MAX_SAMPLES // len(job.trials)
            )
        except TrialError as error:
            warnings.append(str(error))
            continue
        images = _by_channel("Mean", means) | _by_channel("Activity", activity)
        placed = rois_for_movie(trial, job.settings)
        easels.append(movie_easel(trial, job.settings, images, placed))
        warnings += placed.warnings
    return easels, list(dict.fromkeys(warnings))


def _path_easels(job: Job) -> tuple[list[Easel], list[str]]:
    annotations = job.input("annotations")
    easels, warnings = [], read_warnings(annotations)
    by_path = trials_by_path(job)
    for number, trials in by_path.items():
        alignment = load_alignment(job, trials[0])
        if isinstance(alignment, Failure) or not (usable := usable_trials(job, alignment)):
            warnings.append(f"Imaging path {number} has no usable trial.")
            continue
        canvas = load_canvas(job, usable[0], alignment)
        activity = _activity_image(job, usable, alignment, MAX_SAMPLES // min(len(by_path), 4))
        images = _by_channel("Mean", alignment.mean_image) | activity
        sheet = _sheet(canvas, usable[0].name, path=number)
        easels.append(Easel(f"Imaging path {number}", images, load_rois(annotations, number), sheet))
    return easels, warnings


def _activity_image(
    job: Job, usable: Sequence[Trial], alignment: Alignment, max_samples: int
) -> dict[str, np.ndarray]:
    """From the registered movie of the longest trial."""
    trial = max(usable, key=lambda trial: trial.shape[0])
    canvas = load_canvas(job, trial, alignment)
    surface = next(surface for surface in canvas.surfaces if surface.name == "registered")
    _, activity = overview_images(open_binned_movie(job, trial), max_samples)
    places = np.indices(surface.shape) + np.rint(surface.corner_px).astype(int)[:, None, None]
    inside = ((places >= 0) & (places < np.reshape(canvas.shape, (2, 1, 1)))).all(axis=0)
    images = np.full((len(activity), *canvas.shape), np.nan)
    images[:, *places[:, inside]] = activity[:, inside]
    return _by_channel("Activity", images)
