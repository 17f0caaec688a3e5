"""One run, from its checks to its last records, whether `gluflow run` or plain Snakemake drives it."""

import dataclasses
import logging
import os
import shutil
import uuid
from functools import cached_property
from pathlib import Path

from gluflow.config.loading import Request, experiment_folder, resolved_yaml
from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.pipeline import checks, records, slurm
from gluflow.pipeline.experiment import Experiment, plan_experiment, step_of, steps_of
from gluflow.pipeline.job import Step, samples
from gluflow.pipeline.lock import RunLock, await_stragglers
from gluflow.pipeline.provenance import write_provenance
from gluflow.pipeline.schedule import SCHEDULE, Schedule, group_short_jobs, share_cores
from gluflow.pipeline.status import BATCH, survey

INDEX = "index.html"
RUN_ID = "work/run.id"
MOVIE_BYTES_PER_SAMPLE = 4  # registered movies are float32

log = logging.getLogger(__name__)


class Run:
    """A run on one results folder. Making it checks every experiment and writes nothing.

    Then come `claim`, `start`, the jobs, `finish` and `release`.

    Parameters
    ----------
    request
        The config, with each experiment's own.

    Attributes
    ----------
    experiments
        By folder within the results; a lone experiment's is "".
    refused
        Why an experiment of a batch cannot be run, by folder.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.results = request.out
        self.batch = "" not in request.experiments
        self.names = {experiment_folder(name): name for name in request.experiments}
        self.experiments: dict[str, Experiment] = {}
        self.refused: dict[str, str] = {}
        self.started = False
        self._lock: RunLock | None = None
        self._check_layout()
        for folder in self.names:
            self._plan(folder)
        if not self.experiments:
            raise GluflowError("\n".join(f"{self.names[key]}: {why}" for key, why in self.refused.items()))

    @cached_property
    def finished(self) -> dict[str, dict[str, records.Record]]:
        """Each experiment's jobs that earlier runs have done, and whose results still hold."""
        experiments = self.experiments.items()
        return {folder: records.finished_jobs(self.results / folder, each) for folder, each in experiments}

    @cached_property
    def pending(self) -> dict[str, list[str]]:
        """Each experiment's jobs to do now."""
        return {
            folder: [job for job in experiment.wanted if job not in self.finished[folder]]
            for folder, experiment in self.experiments.items()
        }

    @property
    def pending_steps(self) -> list[Step]:
        """The steps of those jobs."""
        names = {step_of(job) for jobs in self.pending.values() for job in jobs}
        return [step for name, step in steps_of(self.request.config.assay).items() if name in names]

    @cached_property
    def checked_cluster(self) -> ClusterSettings:
        """The cluster settings, once SLURM has accepted them."""
        return slurm.preflight(self.request.config.cluster, self.results)

    def claim(self) -> None:
        """Become the only run on the results, and stop what a killed one has left running."""
        if self._lock:
            return
        checks.check_writable(self.results)
        checks.check_space(self.results, 0)
        self._lock = RunLock(self.results)
        # A queued job of an earlier run gives up when it finds another id here.
        run_id = uuid.uuid4().hex
        ledger.write_text(self.results / RUN_ID, run_id)
        os.environ[run_variable(self.results)] = run_id
        earlier = ledger.read_json(self.results / SCHEDULE)
        if earlier and earlier["on_cluster"] and shutil.which("squeue"):
            slurm.cancel_orphans(self.results)
        await_stragglers(self.results)
        shutil.rmtree(self.results / "work/groups", ignore_errors=True)
        if any(self.pending.values()):
            checks.check_space(self.results, self._least_bytes())

    def schedule(self, *, on_cluster: bool, cores: int, grouped: bool) -> Schedule:
        """Decide the threads of local jobs or, if `grouped`, which jobs share a submission."""
        cluster = self.checked_cluster if on_cluster else self.request.config.cluster
        schedule = Schedule(self.request.config.assay, self.batch, on_cluster, cores, cluster.model_dump())
        if not on_cluster:
            return dataclasses.replace(schedule, threads=share_cores(self.pending, cores))
        groups = []
        for folder, jobs in self.pending.items() if grouped else ():
            groups += group_short_jobs(schedule, folder, self.experiments[folder], jobs)
        return dataclasses.replace(schedule, groups=groups)

    def start(self, schedule: Schedule | None = None) -> None:
        """Remove outdated results, and write what jobs and `status` read."""
        for folder, experiment in self.experiments.items():
            results = self.results / folder
            if self.batch and len(self.finished[folder]) < len(experiment.jobs):
                (self.results / ledger.VERDICT).unlink(missing_ok=True)  # the joint one, which no job writes
            records.remove_outdated(results, self.finished[folder])
            experiment.write(results)
            write_provenance(results, experiment)
            checks.write_config(results, resolved_yaml(self.request.experiments[self.names[folder]]))
        if self.batch:
            ledger.write_json(self.results / BATCH, {"names": self.names, "refused": self.refused})
            checks.write_config(self.results, resolved_yaml(self.request.config, self.request.experiments))
        if schedule:
            ledger.write_json(self.results / SCHEDULE, schedule)
        self.started = True

    def finish(self) -> None:
        """Complete the provenance and a batch's index, whether or not every job succeeded."""
        for folder, experiment in self.experiments.items():
            write_provenance(self.results / folder, experiment)
        if self.batch:
            self._write_index()
            self._pool_tables()

    def release(self) -> None:
        """Let the next run in."""
        if self._lock:
            os.environ.pop(run_variable(self.results), None)
            self._lock.release()

    def _check_layout(self) -> None:
        if self.batch and records.holds_experiment(self.results):
            raise GluflowError(f"{self.results} holds a single experiment. Choose another folder with --out.")
        if not self.batch and (self.results / BATCH).exists():
            raise GluflowError(
                f"{self.results} holds a batch of experiments. Choose another folder with --out."
            )

    def _plan(self, folder: str) -> None:
        try:
            experiment = plan_experiment(self.request.experiments[self.names[folder]])
            checks.check_ownership(self.results / folder, experiment)
        except GluflowError as error:
            if not self.batch:
                raise
            log.warning("The experiment %s is left out. %s", self.names[folder], error)
            self.refused[folder] = str(error)
        else:
            self.experiments[folder] = experiment

    def _least_bytes(self) -> float:
        """Return the size of the registered movies that are new, which outweigh all else."""
        n_samples = 0.0
        for folder, experiment in self.experiments.items():
            shares = {"register": 1 / experiment.settings["registration"]["bin_frames"], "export_movie": 1}
            for job in self.pending[folder]:
                is_new = not (self.results / folder / records.RECORD.format(job=job)).exists()
                if step_of(job) in shares and is_new:
                    n_samples += shares[step_of(job)] * samples(experiment.trials_of[job])
        return MOVIE_BYTES_PER_SAMPLE * n_samples

    def _pool_tables(self) -> None:
        from gluflow.io.tables.write import pool_csv

        for step in steps_of(self.request.config.assay).values():
            done = [
                folder
                for folder, experiment in self.experiments.items()
                if step.pooled and step.name in records.finished_jobs(self.results / folder, experiment)
            ]
            for table in step.pooled:
                files = {self.names[folder]: self.results / folder / table for folder in done}
                pool_csv(self.results / table, {name: file for name, file in files.items() if file.exists()})

    def _write_index(self) -> None:
        from gluflow.report.page import write_index, write_verdict

        states = survey(self.results)
        reports = {state.name: state.results / "report.html" for state in states}
        problems = {state.name: state.problem for state in states if state.problem}
        verdict = write_index(self.results / INDEX, reports, problems=problems)
        if not self.request.config.stop_after:
            write_verdict(self.results, verdict)


def run_variable(results: Path) -> str:
    """Return the name of the environment variable by which a run's jobs inherit its id."""
    return slurm.job_prefix(results).replace("-", "_").upper()
