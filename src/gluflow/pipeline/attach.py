"""Where the Snakefile joins a run: as its controller, or as a worker that the controller has started."""

import atexit
import contextlib
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient

from gluflow.config.loading import load_request
from gluflow.config.parsing import tidy
from gluflow.config.root import DEFAULT_ASSAY
from gluflow.errors import GluflowError
from gluflow.io.ledger import read_json, write_text
from gluflow.pipeline import launch, reasons, records
from gluflow.pipeline.environment import limit_libraries
from gluflow.pipeline.execute import Call, Launcher, run_here
from gluflow.pipeline.experiment import Experiment, read_experiment, step_of, steps_of, stored_digest
from gluflow.pipeline.lock import LATENCY_S, announce_job, await_true, read_run_id
from gluflow.pipeline.rules import Pipeline, Wildcards
from gluflow.pipeline.run import Run, run_variable
from gluflow.pipeline.schedule import GROUP_DONE, SCHEDULE, Schedule, Submission
from gluflow.pipeline.site import PLACES, Site
from gluflow.pipeline.status import survey

CHANGED = ".snakemake/gluflow/changed"
GROUP_VARIABLE = "GLUFLOW_GROUP"

log = logging.getLogger(__name__)


def attach(workflow: Any, config: dict[str, Any]) -> Pipeline:
    """Return the run that this Snakemake process is part of. The config and the data are checked here.

    Parameters
    ----------
    workflow, config
        Snakemake's objects of those names, which are only read. In a lab's own Snakefile, relative paths in
        `config` start from the working directory; otherwise from the config file's folder.
    """
    standalone = Path(workflow.main_snakefile).resolve() in launch.snakefiles()
    if launch.launched:
        return Controller(workflow, *launch.launched[-1], standalone=standalone)
    files = [Path(file) for file in workflow.config_settings.configfiles] if standalone else []
    values = dict(workflow.config_settings.config if standalone else config)
    if not files and set(values) <= {"assay"}:  # as for --lint and --list-rules
        return Unconfigured(Path.cwd() / "results", values.get("assay", DEFAULT_ASSAY), batch=False)
    with _as_one_message():
        request = load_request(files, tidy(values, Path.cwd(), "--config" if standalone else "The config"))
        if run_variable(request.out) in os.environ:
            return Worker(request.out, workflow)
        logging.getLogger("gluflow").addHandler(logging.StreamHandler())
        logging.getLogger("gluflow.pipeline").setLevel(logging.INFO)
        return Controller(workflow, Run(request), None, standalone=standalone)


class Unconfigured(Pipeline):
    """The rules alone, without data."""

    def experiment(self, folder: str) -> Experiment:
        """Refuse, since there is none."""
        sys.exit("Error: name a config, as in `snakemake --configfile config.yaml -c 4`.")

    def targets(self, wildcards: Wildcards) -> list[str]:
        """Refuse, since there are none."""
        return list(self.experiment("").jobs)

    def execute(self, call: Call) -> None:
        """Do a job in this process."""
        run_here(call)


class Controller(Pipeline):
    """The Snakemake process that the user started. Unless it is to run jobs, it changes no result.

    Parameters
    ----------
    workflow
        Snakemake's.
    run
        The run. Unless `gluflow run` made it, it is claimed and completed here.
    launcher
        The one that `gluflow run` has started already, if any.
    standalone
        False in a lab's own Snakefile, whose other rules must not be disturbed.
    """

    def __init__(self, workflow: Any, run: Run, launcher: Launcher | None, *, standalone: bool) -> None:
        named = {resource: getattr(run.request.config.cluster, name) for name, resource in PLACES.items()}
        places = {resource: value for resource, value in named.items() if value}
        super().__init__(run.results, run.request.config.assay, run.batch, places)
        self.retries = run.request.config.cluster.retries
        self._workflow = workflow
        self._run = run
        self._launcher = launcher
        self._standalone = standalone
        self._under_gluflow = bool(launch.launched)
        self._wants_all = False

    @cached_property
    def schedule(self) -> Schedule:  # type: ignore[override]
        """Decided at the first question, for Snakemake settles its executor only after reading the rules."""
        workflow, settings = self._workflow, self._workflow.dag_settings
        on_cluster = self._runs_jobs and workflow.executor_plugin.name == "slurm"
        # A group stands in for its members, so it cannot be had where the user picks among them.
        picks = self._forces or settings.until or settings.omit_from or len(settings.targets) > 1
        grouped = self._standalone and self._wants_all and not picks
        if workflow.touch:
            log.warning(
                "--touch changes only dates. gluflow goes by its records, so the results stay as they are."
            )
        with _as_one_message():
            if self._runs_jobs and (settings.forceall or self._forces_rules):
                self._run.force(self.rules if settings.forceall else self._forced_steps)
            if self._runs_jobs and not self._under_gluflow:
                atexit.register(self._leave)
                self._run.claim()
            if on_cluster and not self._under_gluflow:
                self._run.site = Site.of_workflow(workflow)
            cores = workflow.resource_settings.cores or 1
            schedule = self._run.schedule(on_cluster=on_cluster, cores=cores, grouped=grouped)
            # Results that come back must be in place before Snakemake looks for them.
            returning = any(stock.returning for stock in self._run.stocks.values())
            if self._runs_jobs and (self._standalone or returning):
                self._run.hand_over(schedule, self._outputs)
        write_text(Path(CHANGED), f"{time.time()}\n")
        return schedule

    def scheduled(self) -> Schedule:
        """Return the schedule, and see that the run has started. A module gets no `onstart` to do that."""
        schedule = self.schedule
        if self._runs_jobs and not self._run.handed_over:
            self._run.hand_over(schedule, self._outputs)
        if self._runs_jobs and self._launcher is None:
            # On a cluster only the few local rules run here, which is not worth loading anything for.
            steps = [] if schedule.on_cluster else self._run.pending_steps
            self._launcher = Launcher(steps, schedule.cores)
        return schedule

    def experiment(self, folder: str) -> Experiment:
        """Return the experiment in a folder of the results."""
        return self._run.experiments[folder]

    def imaging_paths(self) -> list[int]:
        """Return the imaging paths that the experiments have, if they all have the same."""
        kinds = {frozenset(trial.path for trial in each.trials) for each in self._run.experiments.values()}
        return sorted(kinds.pop()) if len(kinds) == 1 else []

    def targets(self, wildcards: Wildcards) -> list[str]:
        """Return the records of all the jobs that the run is to do."""
        self._wants_all = True
        targets = [
            self.awaited(folder, records.RECORD.format(job=job), job)
            for folder, experiment in self._run.experiments.items()
            for job in experiment.wanted
        ]
        if self._runs_jobs and self._standalone and not self._forces and not any(self._run.pending.values()):
            self.on_end()  # with no job to run, Snakemake calls no handler
        return list(dict.fromkeys(targets))

    def changed(self, folder: str, job: str) -> list[str]:
        """Return the input that makes Snakemake run a job, unless its record holds."""
        _ = self.schedule
        return [ancient(CHANGED) if job in self._run.finished[folder] or self._workflow.touch else CHANGED]

    def awaited(self, folder: str, file: str, writer: str, reader: str = "") -> str:
        """Return the input by which a job waits for a file: the file, or the end of its writer's group."""
        if (folder, writer) in self._group_of:
            return self.path("", GROUP_DONE.format(group=self._group_of[folder, writer]))
        path = self.path(folder, file)
        # No more often than needed: what Snakemake redoes of its own accord does not pass an ancient input.
        if reader in self._run.finished[folder] and step_of(writer) not in self._forced_steps:
            return ancient(path) if _changed_s(Path(path)) > self._oldest_s[folder][reader] else path
        return path

    def execute(self, call: Call) -> None:
        """Do a job in a process of its own."""
        assert self._launcher is not None
        if self.schedule.on_cluster:
            _await_sources(call)
        self._launcher.run(call)

    def on_start(self) -> None:
        """Let a controller that is cancelled take its jobs with it. Snakemake would let them go on."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)

    def on_end(self) -> None:
        """Under plain Snakemake, fail if an experiment can have no results."""
        if self._under_gluflow:
            return
        self._run.await_groups()
        for death in reasons.stored(self.results).values():
            log.warning("%s", death)
        failed = [each for each in survey(self.results) if each.has_failed]
        if failed:
            problems = [f"{each.name} {each.problem}".strip() for each in failed]
            sys.exit("\n".join([*problems, f"For details: gluflow status {self.results}"]))

    @property
    def _runs_jobs(self) -> bool:
        workflow = self._workflow
        return workflow.executor_plugin is not None and not workflow.dryrun and not workflow.touch

    @property
    def _forces_rules(self) -> bool:
        forced = set(map(str, self._workflow.dag_settings.forcerun))
        return bool(forced) and forced <= self.rules.keys()

    def _outputs(self, folder: str, job: str) -> list[str]:
        return self.rules[step_of(job)].outputs(folder, job)

    @property
    def _forces(self) -> bool:
        settings = self._workflow.dag_settings
        return bool(settings.forceall or settings.forcerun or settings.forcetargets)

    @cached_property
    def _forced_steps(self) -> set[str]:
        """The steps that --forcerun names, and those that follow. All, if it names a file or a lab's rule."""
        forced = set(map(str, self._workflow.dag_settings.forcerun))
        if not forced <= self.rules.keys():
            return set(self.rules)
        for name, rule in self.rules.items():
            if any(self.writers[pattern] in forced for pattern in rule.patterns.values()):
                forced.add(name)
        return forced

    @cached_property
    def _oldest_s(self) -> dict[str, dict[str, float]]:
        """The time of each finished job's oldest file."""
        return {
            folder: {
                job: min(
                    _changed_s(self.results / folder / file)
                    for file in (*record.files, records.RECORD.format(job=job))
                )
                for job, record in finished.items()
            }
            for folder, finished in self._run.finished.items()
        }

    @cached_property
    def _group_of(self) -> dict[tuple[str, str], int]:
        groups = enumerate(self.schedule.groups)
        return {(group.folder, job): number for number, group in groups for job in group.jobs}

    def _leave(self) -> None:
        if self._run.started:
            self._run.finish()
        self._run.release()


class Worker(Pipeline):
    """A Snakemake process that does one job or one group. It reads what the controller has stored."""

    def __init__(self, results: Path, workflow: Any) -> None:
        run_id = os.environ[run_variable(results)]
        await_true(lambda: read_run_id(results) >= run_id, LATENCY_S)
        self._announcement = announce_job(results)
        if read_run_id(results) != run_id or not await_true(
            lambda: _scheduled_by(results) == run_id, LATENCY_S
        ):
            raise GluflowError(f"This job is left over from an earlier run on {results}, and is not done.")
        values = read_json(results / SCHEDULE)
        self.schedule = Schedule(**values | {"groups": [Submission(**group) for group in values["groups"]]})
        super().__init__(results, self.schedule.assay, self.schedule.batch)
        self._experiments: dict[str, Experiment] = {}
        self._launcher: Launcher | None = None
        self._members: set[str] = set()
        limit_libraries()
        if workflow.is_main_process:
            group = self.schedule.groups[int(os.environ[GROUP_VARIABLE])]
            self._members = set(group.jobs)
            names = dict.fromkeys(map(step_of, group.jobs))
            self._launcher = Launcher([steps_of(self.assay)[name] for name in names], cores=1)
            self.schedule = replace(self.schedule, on_cluster=False, cores=group.threads)

    def experiment(self, folder: str) -> Experiment:
        """Return the experiment in a folder of the results."""
        if folder not in self._experiments:
            results, expected = self.results / folder, self.schedule.digests.get(folder)
            is_current = await_true(lambda: stored_digest(results) == expected, LATENCY_S)
            if not is_current or not (experiment := read_experiment(results)):
                raise WorkflowError(f"{results} does not show this run's plan on {os.uname().nodename}.")
            self._experiments[folder] = experiment
        return self._experiments[folder]

    def awaited(self, folder: str, file: str, writer: str, reader: str = "") -> str:
        """Return a job's input once it can be seen, unless the job's own group is to make it."""
        if writer not in self._members:
            await_true((self.results / folder / file).exists, LATENCY_S)
        return super().awaited(folder, file, writer, reader)

    def execute(self, call: Call) -> None:
        """Do a job: a lone one in this process, and each of a group in its own."""
        _await_sources(call)
        if self._launcher:
            self._launcher.run(call)
        else:
            run_here(call)

    def run_group(self, wildcards: Wildcards, log: str) -> None:
        """Have a Snakemake of its own do a group's jobs, one at a time. It skips those that are done."""
        group = self.group(wildcards)
        targets = [str(Path(group.folder, records.RECORD.format(job=job))) for job in group.jobs]
        command = [sys.executable, "-P", "-m", "snakemake", *launch.workflow_arguments(), "--drop-metadata"]
        command += ["--profile", "none", "--cores", str(group.threads), "--resources", "mem_mb=1"]
        command += ["--allowed-rules", *set(map(step_of, group.jobs)), "--config", "out=.", "--", *targets]
        environment = os.environ | {GROUP_VARIABLE: wildcards.group}
        with Path(log).open("w") as file:
            ended = subprocess.run(command, cwd=self.results, env=environment, stdout=file, stderr=file)
        if ended.returncode:
            raise WorkflowError(f"A job of this group failed. See {log}.")


def _scheduled_by(results: Path) -> str | None:
    return (read_json(results / SCHEDULE) or {}).get("run_id")


def _await_sources(call: Call) -> None:
    """Wait for all the files of the jobs that this one follows, also those that no rule names."""
    await_true(lambda: all(records.has_arrived(call.results, job) for job in call.made_from), LATENCY_S)


def _changed_s(path: Path) -> float:
    """Return the time that Snakemake takes a file or a folder to have."""
    existing = [each for each in (path / ".snakemake_timestamp", path) if each.exists()]
    return existing[0].stat().st_mtime if existing else 0.0


@contextlib.contextmanager
def _as_one_message() -> Iterator[None]:
    try:
        yield
    except GluflowError as error:
        sys.exit(f"Error: {error}")
