"""Register a calcium movie."""

from dataclasses import replace

from gluflow.pipeline.job import Job
from gluflow.steps import register


def run(job: Job) -> None:
    """Register without excluding flashes: a wave in dark tissue looks like one, and is what users measure."""
    registration = job.settings.registration.model_copy(update={"exclude_flashes": False})
    register.run(replace(job, settings=job.settings.model_copy(update={"registration": registration})))
