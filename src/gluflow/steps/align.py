"""Place an imaging path's trials on one canvas."""

from functools import lru_cache

from gluflow.io.store import save_value, storing_failure
from gluflow.pipeline.job import Job
from gluflow.registration.align import align_trials
from gluflow.registration.motion import Failure, Registration
from gluflow.steps import paths
from gluflow.steps.outcomes import load_registration


def run(job: Job) -> None:
    """Align one path."""
    file, trials = (
        job.results / paths.ALIGNMENT.format(path=job.path),
        {trial.id: trial for trial in job.trials},
    )

    @lru_cache(maxsize=8)
    def load(trial_id: str) -> Registration | Failure:
        return load_registration(job.results, trials[trial_id])

    with storing_failure(file):
        save_value(file, align_trials(list(trials), load, job.settings.registration))
