"""What the rule files ask of the plan: each job's inputs, params, threads and resources."""

import atexit
import logging
import os
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gluflow.errors import GluflowError
from gluflow.formats import ledger
from gluflow.formats.ledger import Plan, Task
from gluflow.runner.schedule import Schedule, Submission

if TYPE_CHECKING:
    from gluflow.runner.run import Run

GROUP_MARK = "work/groups/{group}.done"
RESULTS_VARIABLE = "GLUFLOW_RESULTS"

planned_runs: list["Run"] = []  # `gluflow run` leaves its run here for the Snakefile


def attach(workflow: Any) -> "Rules":
    """The rules' view of the run that this Snakemake process is part of."""
    os.environ["GLUFLOW_PYTHON"] = sys.executable
    if not workflow.is_main_process:
        return Rules(Path(os.environ[RESULTS_VARIABLE]))
    run = planned_runs[-1] if planned_runs else _plan_for_snakemake(workflow)
    os.environ[RESULTS_VARIABLE] = str(run.results if run else Path.cwd())
    return ControllerRules(workflow, run)


def _plan_for_snakemake(workflow: Any) -> "Run | None":
    from gluflow.formats.config import load_request
    from gluflow.formats.config_values import tidy
    from gluflow.runner.run import Run

    given = workflow.config_settings
    if not given.configfiles and set(given.config) <= {"assay"}:
        return None  # as for --lint and --list
    logging.getLogger("gluflow").addHandler(logging.StreamHandler())
    try:
        overrides = tidy(dict(given.config), Path.cwd(), "--config")
        run = Run(load_request([Path(file) for file in given.configfiles], overrides))
        if workflow.overwrite_workdir and Path(workflow.overwrite_workdir).resolve() != run.results.resolve():
            raise GluflowError("Leave out --directory, and name the results folder with --config out=FOLDER.")
        atexit.register(run.release)
        run.claim()
    except GluflowError as error:
        sys.exit(f"Error: {error}")
    return run


class Rules:
    """Answers from the stored plans: enough inside a cluster job, whose inputs are known to be ready."""

    def __init__(self, results: Path) -> None:
        self.results = results
        self._plans: dict[str, Plan] = {}

    @cached_property
    def schedule(self) -> Schedule:
        """Threads, groups and caps."""
        values = ledger.read_json(self.results / "work/schedule.json")
        return Schedule(**values | {"groups": [Submission(**group) for group in values["groups"]]})

    @property
    def layout(self) -> tuple[str, bool]:
        """The assay and whether this is a batch: what is needed while rules are being read."""
        return self.schedule.assay, self.schedule.batch

    def result(self, pattern: str) -> str:
        """A path within the experiment's results."""
        return "{experiment}/" + pattern if self.layout[1] else pattern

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


class ControllerRules(Rules):
    """Answers from the run being planned. Nothing is changed on disk before `start`, so dry runs are safe."""

    def __init__(self, workflow: Any, run: "Run | None") -> None:
        super().__init__(run.results if run else Path.cwd())
        self._workflow = workflow
        self._run = run
        self._plans = run.plans if run else {}

    @property
    def run(self) -> "Run":
        """The run, for which there must be a config."""
        return self._run or sys.exit(
            "Error: name a config, as in `snakemake --configfile config.yaml --cores 4`."
        )

    @property
    def layout(self) -> tuple[str, bool]:
        """The assay, and whether this is a batch."""
        if self._run is None:
            return self._workflow.config.get("assay", "glutamate"), False
        return self.run.request.config.assay, self.run.batch

    @cached_property
    def schedule(self) -> Schedule:
        """Decided at the first question, for Snakemake settles its executor only after reading the rules."""
        workflow, run = self._workflow, self.run
        on_cluster = workflow.executor_plugin is not None and workflow.executor_plugin.name == "slurm"
        try:
            schedule = run.schedule(on_cluster=on_cluster, cores=workflow.resource_settings.cores or 1)
        except GluflowError as error:
            sys.exit(f"Error: {error}")
        # A receipt of other settings or inputs counts for nothing.
        stale = [self._mark(folder, task.name) for folder, tasks in run.pending.items() for task in tasks]
        workflow.dag.forcefiles.update(stale)
        return schedule

    def targets(self, wildcards: Any) -> list[str]:
        """Everything that the run is to make."""
        wanted = (
            self._awaited(folder, task.name)
            for folder, plan in self.run.plans.items()
            for task in plan.tasks.values()
            if task.stage not in plan.postponed
        )
        return list(dict.fromkeys(wanted))

    def local_stages(self) -> list[str]:
        """The rules that are never submitted."""
        return [
            name for plan in self._plans.values() for name, stage in plan.stages.items() if stage["local"]
        ]

    def start(self) -> None:
        """Make the folder ready for the first job."""
        from gluflow.runner.executor import adjust_snakemake

        self.run.start(self.schedule)
        adjust_snakemake(self._workflow, self.results, self.schedule)

    def finish(self) -> None:
        """Complete the records. Under plain Snakemake, also fail if an experiment has no results."""
        from gluflow.runner.status import survey

        if planned_runs:
            return
        self.run.finish()
        if problems := [
            f"{each.name} {each.problem}".strip() for each in survey(self.results) if each.problem
        ]:
            sys.exit("\n".join([*problems, f"For details: gluflow status {self.results}"]))

    @cached_property
    def _group_of(self) -> dict[tuple[str, str], int]:
        groups = enumerate(self.schedule.groups)
        return {(group.folder, name): number for number, group in groups for name in group.tasks}

    @cached_property
    def _pending(self) -> set[tuple[str, str]]:
        return {(folder, task.name) for folder, tasks in self.run.pending.items() for task in tasks}

    def _inputs(self, submission: Submission) -> list[str]:
        folder, members = submission.folder, set(submission.tasks)
        tasks = [self._plan(folder).tasks[name] for name in submission.tasks]
        names = (name for task in tasks for name in self._waits_for(folder, task) if name not in members)
        return list(dict.fromkeys(self._awaited(folder, name) for name in names))

    def _waits_for(self, folder: str, task: Task) -> list[str]:
        return task.needs + (task.after if (folder, task.name) in self._pending else [])

    def _awaited(self, folder: str, name: str) -> str:
        number = self._group_of.get((folder, name))
        return self._mark(folder, name) if number is None else GROUP_MARK.format(group=number)

    def _mark(self, folder: str, name: str) -> str:
        return f"{folder}/{ledger.RECEIPT.format(task=name)}".lstrip("/")
