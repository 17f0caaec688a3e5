"""The plan of an experiment and the receipts of its jobs, as JSON under `work/`.

A task's digest covers everything that its result depends on, earlier tasks included. Its receipt is written
last and repeats that digest, so the files alone say what is done, however a run ended.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError
from gluflow.io.files import atomic_path

FORMAT_VERSION = 1
PLAN = "work/plan.json"
RECEIPT = "work/done/{task}.json"
FAULT = "work/faults/{task}.json"
LOG = "logs/{task}.log"
VERDICT = "verdict.json"
JOBS_LOCK = "work/jobs.lock"


@dataclass(frozen=True)
class Task:
    """One job to be. Its name is `stage`, `stage/path1` or `stage/<trial id>`."""

    name: str
    digest: str
    needs: list[str]
    after: list[str]  # wanted first, but not a cause to run again
    memory_mb: int
    seconds: float  # on one core

    @property
    def stage(self) -> str:
        """The name of its stage and rule."""
        return self.name.partition("/")[0]

    @property
    def key(self) -> str:
        """Its trial or path, or "" if it is about the whole experiment."""
        return self.name.partition("/")[2]


@dataclass(frozen=True)
class Plan:
    """One experiment. `tasks` are in an order in which they can run."""

    settings: dict[str, Any]
    trials: list[dict[str, Any]]
    stages: dict[str, dict[str, Any]]  # each one's module, scope, version, sections, threads and locality
    tasks: dict[str, Task]
    inputs: dict[str, dict[str, Any]]  # the fingerprint of each file that is read
    packages: dict[str, str]  # installed versions
    postponed: list[str] = field(default_factory=list)  # stages beyond `stop_after`


@dataclass(frozen=True)
class Receipt:
    """What a finished job leaves."""

    digest: str
    files: list[str]  # what it wrote
    failures: dict[str, str]  # the reason, by the id of each unusable trial
    warnings: list[str]
    seconds: float
    memory_mb: int
    threads: int
    packages: dict[str, str]
    cpu_s: float = 0.0
    finished_s: float = 0.0  # since 1970; the file's own time will not do, for Snakemake touches it


@dataclass(frozen=True)
class Fault:
    """Why a job did not finish. It is written before the job starts, in case the job is killed."""

    digest: str
    reason: str = ""
    lasting: bool = False  # a mistake in the input, which no retry mends


def write_json(path: Path, values: Any, *, indent: int | None = None) -> None:
    """Write dataclasses, dicts and lists."""
    write_text(path, json.dumps(values, default=vars, indent=indent) + "\n")


def write_text(path: Path, text: str) -> None:
    """Write a file, unless it already says just this."""
    content = text.encode(errors="backslashreplace")
    if not path.is_file() or path.read_bytes() != content:
        with atomic_path(path) as partial:
            partial.write_bytes(content)


def read_json(path: Path) -> Any:
    """A file's values, or None if it is missing or a crash left it torn."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None


def write_plan(results: Path, plan: Plan) -> None:
    """Store the plan that jobs will read."""
    write_json(results / PLAN, {"format_version": FORMAT_VERSION} | vars(plan))


def read_plan(results: Path) -> Plan | None:
    """The stored plan, if there is one."""
    values = read_json(results / PLAN)
    if values is None:
        return None
    if values.pop("format_version") > FORMAT_VERSION:
        raise GluflowError(f"{results} was made by a newer gluflow. Upgrade gluflow.")
    return Plan(**values | {"tasks": {name: Task(**task) for name, task in values["tasks"].items()}})


def read_receipt(results: Path, name: str) -> Receipt | None:
    """A task's last receipt, whatever it was for."""
    values = read_json(results / RECEIPT.format(task=name))
    return values and Receipt(**values)


def valid_receipt(results: Path, task: Task) -> Receipt | None:
    """The task's receipt, if it is for this very task and the files are still there."""
    receipt = read_receipt(results, task.name)
    if receipt is None or receipt.digest != task.digest:
        return None
    return receipt if all((results / file).exists() for file in receipt.files) else None


def read_fault(results: Path, task: Task) -> Fault | None:
    """Why this very task last failed to finish, if it was started."""
    values = read_json(results / FAULT.format(task=task.name))
    return Fault(**values) if values and values["digest"] == task.digest else None


def pending_tasks(results: Path, plan: Plan) -> list[Task]:
    """The tasks that are not done, or that follow one that is not."""
    pending: dict[str, Task] = {}
    for task in plan.tasks.values():
        if any(name in pending for name in task.needs) or not valid_receipt(results, task):
            pending[task.name] = task
    return list(pending.values())
