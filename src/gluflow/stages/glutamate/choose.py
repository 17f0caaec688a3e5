"""Accept an imaging path's sources against a calibrated null, and test the fit."""

from collections.abc import Iterator
from dataclasses import replace

from gluflow.errors import TrialError
from gluflow.formats.store import save_value, storing_failure
from gluflow.registration.placed import PlacedTrial
from gluflow.rois.masks import searchable, union
from gluflow.sources.archive import Archive
from gluflow.sources.choose import choose_sources
from gluflow.sources.evidence import plan_grid
from gluflow.sources.planting import plant_releases
from gluflow.stages import paths
from gluflow.stages.glutamate.evidence import load_segments
from gluflow.stages.job import Job
from gluflow.stages.shared.annotations import load_rois
from gluflow.stages.shared.frames import load_calibrated, open_placed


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
