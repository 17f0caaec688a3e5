"""The rules' view of a run inside the Snakemake process that controls it."""

import atexit
import contextlib
import logging
import sys
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from gluflow.config.loading import load_request
from gluflow.config.parsing import tidy
from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.ledger import Plan, Task
from gluflow.pipeline.executor import adjust_snakemake
from gluflow.pipeline.preloader import preloading
from gluflow.pipeline.rules import GROUP_MARK, Rules
from gluflow.pipeline.run import Run
from gluflow.pipeline.schedule import Schedule, Submission
from gluflow.pipeline.status import survey

planned_runs: list[Run] = []  # `gluflow run` leaves its run here for the Snakefile


class ControllerRules(Rules):
    """Answers from the run being planned. No result changes before `start`, so dry runs are safe."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self._helpers = contextlib.ExitStack()
        self._run = planned_runs[-1] if planned_runs else _plan_for_snakemake(workflow)
        super().__init__(self._run.results if self._run else Path.cwd())
        self._plans = self._run.plans if self._run else {}

    @property
    def run(self) -> Run:
        """The run, for which there must be a config."""
        return self._run or sys.exit("Error: name a config, as in `snakemake --configfile config.yaml -c 4`.")

    @property
    def assay(self) -> str:
        """Whose rules to include."""
        return (
            self._run.request.config.assay if self._run else self._workflow.config.get("assay", "glutamate")
        )

    @property
    def batch(self) -> bool:
        """Whether each experiment has a folder of its own."""
        return bool(self._run and self._run.batch)

    @cached_property
    def schedule(self) -> Schedule:
        """Decided at the first question, for Snakemake settles its executor only after reading the rules."""
        workflow, run = self._workflow, self.run
        on_cluster = workflow.executor_plugin is not None and workflow.executor_plugin.name == "slurm"
        try:
            schedule = run.schedule(on_cluster=on_cluster, cores=workflow.resource_settings.cores or 1)
        except GluflowError as error:
            sys.exit(f"Error: {error}")
        if self._pending:
            # A receipt of other settings or inputs counts for nothing.
            workflow.dag.forcefiles.update(self._receipt(*task) for task in self._pending)
            workflow.dag.forcerules.update(
                rule for rule in workflow.rules if rule.name in ("all", "grouped", workflow.default_target)
            )
        elif not (planned_runs or workflow.dryrun or self._shows_finished):
            # With no job to run, Snakemake calls no handler.
            run.start()
            self.finish()
        return schedule

    def targets(self, wildcards: Any) -> list[str]:
        """The receipts of the last jobs."""
        last = []
        for folder, plan in self.run.plans.items():
            wanted = [task for task in plan.tasks.values() if task.stage not in plan.postponed]
            needed = {name for task in wanted for name in task.needs}
            last += self._awaited(folder, (task.name for task in wanted if task.name not in needed))
        return last

    def local_stages(self) -> list[str]:
        """The rules that are never submitted."""
        return [name for plan in self._plans.values() for name, each in plan.stages.items() if each["local"]]

    def start(self) -> None:
        """Make the folder ready for the first job."""
        self.run.start(self.schedule)
        adjust_snakemake(self._workflow, self.results, self.schedule)
        if not self.schedule.on_cluster:
            self._helpers.enter_context(preloading(self.run, self.schedule.cores))

    def finish(self) -> None:
        """Under plain Snakemake, complete the records, and fail if an experiment has no results."""
        self._helpers.close()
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

    @cached_property
    def _shows_finished(self) -> bool:
        """Finished jobs are left out of the graph, unless they are to be drawn, listed or forced.

        Snakemake then has no timestamps to misjudge, and skips a search that is quadratic in the trials.
        """
        settings = self._workflow.dag_settings
        return bool(self._workflow.executor_plugin is None or settings.forceall or settings.forcerun)

    @cached_property
    def _implied(self) -> dict[str, dict[str, set[str]]]:
        return {folder: _implied_stages(plan) for folder, plan in self._plans.items()}

    def _inputs(self, submission: Submission) -> list[str]:
        folder, members = submission.folder, set(submission.tasks)
        tasks = (self._plans[folder].tasks[name] for name in submission.tasks)
        names = (name for task in tasks for name in self._waits_for(folder, task))
        return self._awaited(folder, (name for name in names if name not in members))

    def _waits_for(self, folder: str, task: Task) -> list[str]:
        implied = self._implied[folder][task.stage]
        return [name for name in task.needs if name.partition("/")[0] not in implied] + task.after

    def _awaited(self, folder: str, names: Iterable[str]) -> list[str]:
        groups = self._group_of
        shown = ((folder, name) for name in names if self._shows_finished or (folder, name) in self._pending)
        marks = (
            GROUP_MARK.format(group=groups[task]) if task in groups else self._receipt(*task)
            for task in shown
        )
        return list(dict.fromkeys(marks))

    def _receipt(self, folder: str, name: str) -> str:
        return f"{folder}/{ledger.RECEIPT.format(task=name)}".lstrip("/")


def _implied_stages(plan: Plan) -> dict[str, set[str]]:
    """For each stage, those that it need not wait for, since another that it waits for does."""
    examples = {task.stage: task for task in plan.tasks.values()}
    needs = {stage: {name.partition("/")[0] for name in task.needs} for stage, task in examples.items()}
    implied: dict[str, set[str]] = {}
    for stage in needs:
        implied[stage] = {earlier for need in needs[stage] for earlier in needs[need] | implied[need]}
    return implied


def _plan_for_snakemake(workflow: Any) -> Run | None:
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
        if not workflow.output_settings.dryrun:
            run.claim()
    except GluflowError as error:
        sys.exit(f"Error: {error}")
    return run
