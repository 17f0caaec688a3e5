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
from gluflow.pipeline import launch, records
from gluflow.pipeline.environment import limit_libraries
from gluflow.pipeline.execute import Call, Launcher, run_here
from gluflow.pipeline.experiment import Experiment, read_experiment, step_of, steps_of
from gluflow.pipeline.lock import announce_job
from gluflow.pipeline.rules import GROUP_DONE, Pipeline, Wildcards
from gluflow.pipeline.run import RUN_ID, Run, run_variable
from gluflow.pipeline.schedule import SCHEDULE, Schedule, Submission
from gluflow.pipeline.status import survey

CHANGED = ".snakemake/gluflow/changed"
GROUP_VARIABLE = "GLUFLOW_GROUP"
LATENCY_S = 60  # for which a file that another node wrote may stay unseen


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
        super().__init__(run.results, run.request.config.assay, run.batch)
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
        with _as_one_message():
            if self._runs_jobs and not self._under_gluflow:
                atexit.register(self._leave)
                self._run.claim()
            cores = workflow.resource_settings.cores or 1
            schedule = self._run.schedule(on_cluster=on_cluster, cores=cores, grouped=grouped)
            if self._runs_jobs and self._standalone:
                self._run.start(schedule)
        write_text(Path(CHANGED), f"{time.time()}\n")
        return schedule

    def scheduled(self) -> Schedule:
        """Return the schedule, and see that the run has started. A module gets no `onstart` to do that."""
        schedule = self.schedule
        if self._runs_jobs and not self._run.started:
            self._run.start(schedule)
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
        return [ancient(CHANGED) if job in self._run.finished[folder] else CHANGED]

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
        self._launcher.run(call)

    def on_start(self) -> None:
        """Let a controller that is cancelled take its jobs with it. Snakemake would let them go on."""
        signal.signal(signal.SIGTERM, signal.default_int_handler)

    def on_end(self) -> None:
        """Under plain Snakemake, fail if an experiment can have no results."""
        if self._under_gluflow:
            return
        failed = [each for each in survey(self.results) if each.has_failed]
        if failed:
            problems = [f"{each.name} {each.problem}".strip() for each in failed]
            sys.exit("\n".join([*problems, f"For details: gluflow status {self.results}"]))

    @property
    def _runs_jobs(self) -> bool:
        return self._workflow.executor_plugin is not None and not self._workflow.dryrun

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
        self._announcement = announce_job(results)
        if (results / RUN_ID).read_text() != os.environ[run_variable(results)]:
            raise GluflowError(f"This job is left over from an earlier run on {results}, and is not done.")
        values = read_json(results / SCHEDULE)
        self.schedule = Schedule(**values | {"groups": [Submission(**group) for group in values["groups"]]})
        super().__init__(results, self.schedule.assay, self.schedule.batch)
        self._experiments: dict[str, Experiment] = {}
        self._launcher: Launcher | None = None
        limit_libraries()
        if workflow.is_main_process:
            group = self.schedule.groups[int(os.environ[GROUP_VARIABLE])]
            names = dict.fromkeys(map(step_of, group.jobs))
            self._launcher = Launcher([steps_of(self.assay)[name] for name in names], cores=1)
            self.schedule = replace(self.schedule, on_cluster=False, cores=group.threads)

    def experiment(self, folder: str) -> Experiment:
        """Return the experiment in a folder of the results."""
        if folder not in self._experiments:
            experiment = read_experiment(self.results / folder)
            if experiment is None:
                raise WorkflowError(f"{self.results / folder} holds no started run.")
            self._experiments[folder] = experiment
        return self._experiments[folder]

    def execute(self, call: Call) -> None:
        """Do a job: a lone one in this process, and each of a group in its own."""
        if self._launcher:
            self._launcher.run(call)
        else:
            run_here(call)

    def run_group(self, wildcards: Wildcards, log: str) -> None:
        """Have a Snakemake of its own do a group's jobs, one at a time. It skips those that are done."""
        group = self.group(wildcards)
        awaited = self.results / f"work/groups/{wildcards.group}.inputs"
        write_text(
            awaited, "".join(f"{Path(group.folder, file)}\n" for file in self.group_sources(wildcards))
        )
        targets = [str(Path(group.folder, records.RECORD.format(job=job))) for job in group.jobs]
        command = [sys.executable, "-P", "-m", "snakemake", *launch.workflow_arguments(), "--drop-metadata"]
        command += ["--profile", "none", "--cores", str(group.threads), "--resources", "mem_mb=1"]
        command += ["--wait-for-files-file", str(awaited), "--latency-wait", str(LATENCY_S)]
        command += ["--allowed-rules", *set(map(step_of, group.jobs)), "--config", "out=.", "--", *targets]
        environment = os.environ | {GROUP_VARIABLE: wildcards.group}
        with Path(log).open("w") as file:
            ended = subprocess.run(command, cwd=self.results, env=environment, stdout=file, stderr=file)
        if ended.returncode:
            raise WorkflowError(f"A job of this group failed. See {log}.")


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
