"""Write annotate.html with each movie's summary images and the cells found, to be edited."""

import numpy as np

from gluflow.pipeline.job import Job
from gluflow.report.annotate import write_annotate_page
from gluflow.steps.annotate import ASSAY_ROLES, PAGE, movie_easel
from gluflow.steps.movie_rois import rois_for_movie

IMAGES = "work/cell_traces/{trial}.npz"


def run(job: Job) -> None:
    """Offer every movie that could be measured."""
    easels, warnings = [], []
    for trial in job.trials:
        if not (file := job.results / IMAGES.format(trial=trial.id)).exists():
            warnings.append(f"{trial.name} could not be analysed.")
            continue
        placed = rois_for_movie(trial, job.settings)
        with np.load(file) as images:
            easels.append(movie_easel(trial, job.settings, dict(images), placed))
        warnings += placed.warnings
    write_annotate_page(job.results / PAGE, easels, ASSAY_ROLES["cell_traces"], list(dict.fromkeys(warnings)))
