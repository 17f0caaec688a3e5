"""Accept an imaging path's sources against a calibrated null, and test the fit."""

from collections.abc import Iterator
from dataclasses import replace

from gluflow.assays.glutamate.detection.archive import Archive
from gluflow.assays.glutamate.detection.choose import choose_sources
from gluflow.assays.glutamate.detection.evidence import plan_grid
from gluflow.assays.glutamate.detection.planting import plant_releases
from gluflow.assays.glutamate.stages.evidence import load_segments
from gluflow.assays.glutamate.stages.placed import load_calibrated, open_placed
from gluflow.errors import TrialError
from gluflow.io.store import save_value, storing_failure
from gluflow.pipeline.job import Job
from gluflow.registration.placed import PlacedTrial
from gluflow.rois.masks import searchable, union
from gluflow.steps import paths
from gluflow.steps.annotations import load_rois


def run(job: Job) -> None:
    """Search all the path's evidence."""
    file, settings = job.results / paths.SOURCES.format(path=job.path), job.settings.extraction
    with storing_failure(file):
        alignment = load_calibrated(job)
        segments, rate_hz = load_segments(job.results, job.trials)
        if not rate_hz:
            raise TrialError("no trial could be read")
        grid, rois = plan_grid(alignment, rate_hz, settings), load_rois(job.results, job.path)
        height, width = grid.lit.shape
        # A soma's light is left out altogether, or its rim would pass for a ring of synapses.
        barred = union((roi for roi in rois if roi.role in ("soma", "exclusion")), (height, width))
        archive = Archive(grid, segments, grid.lit & searchable(rois, (height, width)), barred)
        sources = choose_sources(archive, settings, job.threads)
        planted = plant_releases(_usable_trials(job), archive, sources, settings, job.threads)
        save_value(file, replace(sources, planted=planted))


def _usable_trials(job: Job) -> Iterator[PlacedTrial]:
    for trial in job.trials:
        if load_segments(job.results, [trial])[0]:
            yield open_placed(replace(job, trials=(trial,)))
