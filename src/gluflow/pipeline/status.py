"""What a results folder says about its own progress."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.ledger import Plan, Task
from gluflow.pipeline.lock import is_running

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
    plan: Plan | None = None
    refusal: str = ""
    running: bool = False
    states: dict[str, State] = field(default_factory=dict)
    failed_jobs: list[Problem] = field(default_factory=list)
    failed_trials: dict[str, Problem] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def problem(self) -> str:
        """Why the experiment has not got the results that were asked for, or ""."""
        if self.plan is None:
            return self.refusal
        if self.failed_jobs:
            return f"{self.failed_jobs[0].subject}: {self.failed_jobs[0].reason}"
        if len(self.failed_trials) == len(self.plan.trials):
            return "No trial could be used."
        wanted = [task for task in self.plan.tasks.values() if task.stage not in self.plan.postponed]
        left = sum(self.states[task.name] != "done" for task in wanted)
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
    plan = ledger.read_plan(results)
    if plan is None:
        raise GluflowError(f"{results} holds no gluflow run. Name the folder that was given to --out.")
    progress = Progress(name, results, plan, running=running)
    names = {trial["id"]: trial["name"] for trial in plan.trials}
    for task in plan.tasks.values():
        ready = all(progress.states[need] == "done" for need in task.needs)
        receipt = ledger.valid_receipt(results, task) if ready else None
        progress.states[task.name] = "done" if receipt else _unfinished(progress, task)
        if receipt:
            progress.warnings += [text for text in receipt.warnings if text not in progress.warnings]
            for trial, reason in receipt.failures.items():
                progress.failed_trials.setdefault(trial, Problem(names[trial], reason, _log(results, task)))
    return progress


def _unfinished(progress: Progress, task: Task) -> State:
    fault = ledger.read_fault(progress.results, task)
    if fault is None:
        return "pending"
    if progress.running and not fault.reason:
        return "running"
    progress.failed_jobs.append(Problem(task.name, fault.reason or KILLED, _log(progress.results, task)))
    return "failed" if fault.reason else "interrupted"


def _log(results: Path, task: Task) -> Path:
    return results / ledger.LOG.format(task=task.name)
