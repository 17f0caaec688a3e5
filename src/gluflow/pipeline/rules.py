"""What the rule files ask of the plan: each job's inputs, params, threads and resources."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.ledger import Plan
from gluflow.pipeline.schedule import SCHEDULE, Schedule, Submission

GROUP_MARK = "work/groups/{group}.done"


class Rules:
    """Answers from the stored plans: enough inside a cluster job, whose inputs are known to be ready."""

    def __init__(self, results: Path) -> None:
        self.results = results
        self._plans: dict[str, Plan] = {}

    @cached_property
    def schedule(self) -> Schedule:
        """Threads, groups and caps."""
        values = ledger.read_json(self.results / SCHEDULE)
        return Schedule(**values | {"groups": [Submission(**group) for group in values["groups"]]})

    @property
    def assay(self) -> str:
        """Whose rules to include."""
        return self.schedule.assay

    @property
    def batch(self) -> bool:
        """Whether each experiment has a folder of its own."""
        return self.schedule.batch

    def result(self, pattern: str) -> str:
        """A path within the experiment's results."""
        return "{experiment}/" + pattern if self.batch else pattern

    def receipt(self, name: str) -> str:
        """The last output of a task, named `stage`, `stage/path{path}` or `stage/{trial}`."""
        return self.result(ledger.RECEIPT.format(task=name))

    def log(self, name: str) -> str:
        """The log of a task, named as for its receipt."""
        return self.result(ledger.LOG.format(task=name))

    def needs(self, stage: str) -> Callable[[Any], list[str]]:
        """The receipts of the jobs that must have finished."""
        return lambda wildcards: self._inputs(self._submission(stage, wildcards))

    def params(self, stage: str) -> dict[str, Callable[[Any], Any]]:
        """Which task to do, and the algorithm version and settings that it runs with."""

        def described(key: str) -> Callable[[Any], Any]:
            return lambda wildcards: self._plan(wildcards.get("experiment", "")).stages[stage][key]

        return {
            "folder": lambda wildcards: self._submission(stage, wildcards).folder or ".",
            "tasks": lambda wildcards: self._submission(stage, wildcards).tasks,
            **({} if stage == "grouped" else {key: described(key) for key in ("version", "settings")}),
        }

    def threads(self, stage: str) -> Callable[[Any], int]:
        """The job's cores."""
        return lambda wildcards: self._submission(stage, wildcards).threads

    def resources(self, stage: str) -> dict[str, Callable[..., Any]]:
        """Memory and time from the input's size, growing with each attempt, and where to submit."""

        def request(method: Callable[[Schedule, Submission, int], int]) -> Callable[..., int]:
            return lambda wildcards, attempt: method(
                self.schedule, self._submission(stage, wildcards), attempt
            )

        def setting(name: str) -> Callable[[Any], Any]:
            return lambda wildcards: self.schedule.cluster[name]

        return {
            "mem_mb": request(Schedule.memory_mb),
            "runtime": request(Schedule.runtime_min),
            "slurm_account": setting("account"),
            "slurm_partition": setting("partition"),
            "qos": setting("qos"),
        }

    def targets(self, wildcards: Any) -> list[str]:
        """Everything that the run is to make."""
        return []

    def local_stages(self) -> list[str]:
        """The rules that are never submitted."""
        return []

    def _inputs(self, submission: Submission) -> list[str]:
        return []

    def _plan(self, folder: str) -> Plan:
        if folder not in self._plans:
            plan = ledger.read_plan(self.results / folder)
            if plan is None:
                raise GluflowError(f"{self.results / folder} has no plan.")
            self._plans[folder] = plan
        return self._plans[folder]

    def _submission(self, stage: str, wildcards: Any) -> Submission:
        if stage == "grouped":
            return self.schedule.groups[int(wildcards.group)]
        folder = wildcards.get("experiment", "")
        plan = self._plan(folder)
        key = wildcards.get("trial") or (wildcards.get("path") and f"path{wildcards.path}")
        return self.schedule.alone(folder, plan, plan.tasks[f"{stage}/{key}" if key else stage])
