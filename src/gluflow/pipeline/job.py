"""What a stage is given. Every stage module has one entry point, `run(job: Job) -> None`."""

from dataclasses import dataclass, field
from pathlib import Path

from gluflow.config.root import Settings
from gluflow.pipeline.trial import Trial


@dataclass(frozen=True)
class Job:
    """One job of a rule.

    `trials` holds what the job is about, in order: one trial, one imaging path's, or the whole experiment's.
    `settings` holds only the sections that the stage declares. A stage may put the reason for an unusable
    trial into `failures`, by id; a stored `Failure` is noticed without that.
    """

    results: Path
    settings: Settings
    trials: tuple[Trial, ...]
    threads: int = 1
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def trial(self) -> Trial:
        """The trial of a per-trial job."""
        (trial,) = self.trials
        return trial

    @property
    def path(self) -> int:
        """The imaging path of a per-trial or per-path job."""
        return self.trials[0].path
