"""What a results folder says about its own progress."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.pipeline import reasons, records
from gluflow.pipeline.experiment import Experiment
from gluflow.pipeline.lock import is_running
from gluflow.pipeline.provenance import read_provenance

BATCH = "work/experiments.json"
KILLED = "Stopped without a message: interrupted, cancelled, or out of memory, time or disk space."

State = Literal["done", "running", "failed", "interrupted", "pending"]


@dataclass(frozen=True)
class Problem:
    """A job that failed, or a trial that cannot be used."""

    subject: str
    reason: str
    log: Path


@dataclass
class Progress:
    """One experiment's state."""

    name: str
    results: Path
    experiment: Experiment | None = None
    refusal: str = ""
    running: bool = False
    lacks_work: bool = False
    states: dict[str, State] = field(default_factory=dict)
    activities: dict[str, str] = field(default_factory=dict)  # how far each long job has got
    failed_jobs: list[Problem] = field(default_factory=list)
    failed_trials: dict[str, Problem] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        """Whether it was refused, a job gave a reason for failing, or no trial could be used."""
        if self.experiment is None or "failed" in self.states.values():
            return True
        return len(self.failed_trials) == len(self.experiment.trials)

    @property
    def problem(self) -> str:
        """Why the experiment has not got the results that were asked for, or ""."""
        if self.experiment is None:
            return self.refusal
        if self.failed_jobs:
            return f"{self.failed_jobs[0].subject}: {self.failed_jobs[0].reason}"
        if len(self.failed_trials) == len(self.experiment.trials):
            return "No trial could be used."
        wanted = self.experiment.wanted
        left = sum(self.states[job] != "done" for job in wanted)
        return f"{left} of {len(wanted)} jobs are still to do." if left else ""


def survey(results: Path) -> list[Progress]:
    """The progress of each experiment in a results folder."""
    batch = ledger.read_json(results / BATCH)
    if batch is None:
        in_batch = (results.absolute().parent / BATCH).exists()
        return [_survey_one("", results, is_running(results.absolute().parent if in_batch else results))]
    running = is_running(results)
    return [
        Progress(name, results / place, refusal=batch["refused"][place])
        if place in batch["refused"]
        else _survey_one(name, results / place, running)
        for place, name in batch["names"].items()
    ]


def _survey_one(name: str, results: Path, running: bool) -> Progress:
    experiment = records.stored_experiment(results)
    if experiment is None and (earlier := read_provenance(results)):
        state = "complete" if earlier["complete"] else "unfinished"
        note = f"{state}, but work/ is gone. The results open; a run would move them aside and start afresh."
        return Progress(name, results, refusal=note, lacks_work=True)
    if experiment is None:
        raise GluflowError(f"{results} holds no gluflow run. Name the folder that was given to --out.")
    progress = Progress(name, results, experiment, running=running)
    finished = records.finished_jobs(results, experiment)
    for job in experiment.jobs:
        progress.states[job] = "done" if job in finished else _unfinished(progress, job)
    names = {trial.id: trial.name for trial in experiment.trials}
    for job, record in finished.items():
        progress.warnings += [text for text in record.warnings if text not in progress.warnings]
        for trial, reason in record.failures.items():
            progress.failed_trials.setdefault(trial, Problem(names[trial], reason, _log(results, job)))
    return progress


def _unfinished(progress: Progress, job: str) -> State:
    attempt = records.read_attempt(progress.results, job)
    if attempt is None:
        return "pending"
    if progress.running and not attempt.reason:
        if attempt.progress:
            progress.activities[job] = attempt.progress
        return "running"
    deaths = reasons.stored(progress.results) or reasons.stored(progress.results.absolute().parent)
    reason = attempt.reason or deaths.get(attempt.slurm_job, KILLED)
    progress.failed_jobs.append(Problem(job, reason, _log(progress.results, job)))
    return "failed" if attempt.reason else "interrupted"


def _log(results: Path, job: str) -> Path:
    return results / records.LOG.format(job=job)
