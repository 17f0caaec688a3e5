"""What a stage is given. Every stage module has one entry point, `run(job: Job) -> None`."""

from dataclasses import dataclass
from pathlib import Path

from gluflow.settings.root import Settings
from gluflow.values.trial import Trial


@dataclass(frozen=True)
class Job:
    """One job of a rule.

    `trials` holds what the job is about, in order: one trial, one imaging path's, or the whole experiment's.
    """

    results: Path
    settings: Settings
    trials: tuple[Trial, ...]
    threads: int = 1

    @property
    def trial(self) -> Trial:
        """The trial of a per-trial job."""
        (trial,) = self.trials
        return trial

    @property
    def path(self) -> int:
        """The imaging path of a per-trial or per-path job."""
        return self.trials[0].path
