"""Place an imaging path's trials on one canvas."""

from functools import lru_cache

from gluflow.formats.store import save_value, storing_failure
from gluflow.registration.align import align_trials
from gluflow.stages import paths
from gluflow.stages.job import Job
from gluflow.stages.shared.outcomes import load_registration
from gluflow.values.motion import Failure, Registration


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
