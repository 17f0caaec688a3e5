"""Measure one trial's traces of the user's ROIs."""

from gluflow.assays.glutamate.stages.placed import open_placed
from gluflow.io.store import save_value, storing_failure
from gluflow.pipeline.job import Job
from gluflow.rois.traces import measure_rois
from gluflow.steps import paths
from gluflow.steps.annotations import load_rois, measured


def run(job: Job) -> None:
    """Store the traces of every ROI that is measured."""
    file = job.results / paths.ROI_TRACES.format(trial=job.trial.id)
    with storing_failure(file):
        pixels = [roi.pixels.indices for roi in measured(load_rois(job.results, job.path))]
        save_value(file, measure_rois(open_placed(job), pixels))
