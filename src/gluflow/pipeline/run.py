"""One run, from its checks to its last records, whether `gluflow run` or plain Snakemake drives it."""

import dataclasses
import logging
import os
import shutil
from collections import Counter
from collections.abc import Callable, Collection
from functools import cached_property
from pathlib import Path

from gluflow.config.loading import Request, experiment_folder, resolved_yaml
from gluflow.config.root import Config
from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.pipeline import checks, provenance, reasons, records, replaced, slurm
from gluflow.pipeline.earlier import Succession, describe_changes, list_inputs
from gluflow.pipeline.environment import available_cores
from gluflow.pipeline.experiment import Experiment, step_of, steps_of, stored_digest
from gluflow.pipeline.inputs import forget_unfinished_checksums
from gluflow.pipeline.job import Step, samples
from gluflow.pipeline.lock import LATENCY_S, RUN_ID, RunLock, await_stragglers, await_true, new_run_id
from gluflow.pipeline.provenance import write_provenance
from gluflow.pipeline.schedule import GROUP_DONE, SCHEDULE, Schedule, group_short_jobs, share_cores
from gluflow.pipeline.site import Site
from gluflow.pipeline.status import BATCH, survey
from gluflow.rois.roi import name_some

INDEX = "index.html"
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
    site
        What Snakemake's profile asks of SLURM. It is set before the cluster is checked.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.results = request.out
        self.batch = "" not in request.experiments
        self.names = {experiment_folder(name): name for name in request.experiments}
        self.experiments: dict[str, Experiment] = {}
        self.refused: dict[str, str] = {}
        self.site = Site()
        self.started = False
        self.handed_over: Schedule | None = None
        self._successions: dict[str, Succession] = {}
        self._forced: Collection[str] = ()
        self._moved_notes: list[str] = []
        self._lock: RunLock | None = None
        self._check_layout()
        for folder in self.names:
            self._plan(folder)
        if not self.experiments:
            raise GluflowError("\n".join(f"{self.names[key]}: {why}" for key, why in self.refused.items()))

    @cached_property
    def stocks(self) -> dict[str, replaced.Stock]:
        """What each experiment's folder holds."""
        return {
            folder: replaced.take_stock(self.results / folder, experiment, self._forced)
            for folder, experiment in self.experiments.items()
        }

    @cached_property
    def finished(self) -> dict[str, dict[str, records.Record]]:
        """Each experiment's jobs that earlier runs have done, and whose results still hold."""
        return {folder: stock.finished for folder, stock in self.stocks.items()}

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
        cluster = self.site.settle(self.request.config.cluster)
        checked = slurm.preflight(cluster, self.results, self.site)
        for other in self.site.other_places(cluster, [*steps_of(self.request.config.assay), "grouped"]):
            slurm.preflight(other, self.results, self.site)
        if self.site.max_jobs:
            checked = checked.model_copy(update={"max_jobs": self.site.max_jobs})
        return checked

    def force(self, steps: Collection[str]) -> None:
        """Have these steps done again. Their results are moved aside like any others."""
        self._forced = steps
        for name in ("stocks", "finished", "pending"):
            vars(self).pop(name, None)

    def changes(self, folder: str) -> list[str]:
        """Return what has changed since an experiment's last run."""
        changes = describe_changes(self._successions[folder].earlier, self.experiments[folder])
        if damaged := self.stocks[folder].damaged:
            changes.append(f"damaged or edited: {name_some(damaged)}")
        if self._successions[folder].earlier and not records.holds_experiment(self.results / folder):
            changes.append("work/ is gone")
        return changes

    def claim(self) -> None:
        """Become the only run on the results, and stop what a killed one has left running."""
        if self._lock:
            return
        checks.check_writable(self.results)
        checks.check_space(self.results, 0)
        self._lock = RunLock(self.results)
        # A queued job of an earlier run gives up when it finds another id here.
        run_id = new_run_id()
        ledger.write_text(self.results / RUN_ID, run_id)
        os.environ[run_variable(self.results)] = run_id
        earlier = ledger.read_json(self.results / SCHEDULE)
        if earlier and earlier["on_cluster"] and shutil.which("squeue"):
            slurm.cancel_orphans(self.results)
        await_stragglers(self.results)
        (self.results / reasons.DEATHS).unlink(missing_ok=True)
        for file in (self.results / "work/groups").glob("[0-9]*"):
            if file.suffix in (".done", ".inputs"):
                file.unlink()
        if any(self.pending.values()):
            checks.check_space(self.results, self._least_bytes())

    def schedule(self, *, on_cluster: bool, cores: int, grouped: bool) -> Schedule:
        """Decide the threads of local jobs or, if `grouped`, which jobs share a submission."""
        cluster = self.checked_cluster if on_cluster else self.request.config.cluster
        schedule = Schedule(self.request.config.assay, self.batch, on_cluster, cores, cluster.model_dump())
        if not on_cluster:
            shares = share_cores(self.pending, cores)
            threads = {job: min(share, available_cores()) for job, share in shares.items()}
            return dataclasses.replace(schedule, threads=threads)
        schedule = dataclasses.replace(
            schedule,
            least_memory_mb=self.site.least("mem_mb"),
            least_runtime_min=self.site.least("runtime"),
            lone_steps=sorted(self.site.by_rule),
        )
        groups = []
        for folder, jobs in self.pending.items() if grouped else ():
            groups += group_short_jobs(schedule, folder, self.experiments[folder], jobs)
        return dataclasses.replace(schedule, groups=groups)

    def start(self) -> None:
        """Move outdated results aside, take back those that hold again, and store the plan."""
        if self.started:
            return
        if self.batch:
            self._start_batch()
        configs = {self.names[folder]: self._start_experiment(folder) for folder in self.experiments}
        if self.batch:
            text = resolved_yaml(self.request.config, self.request.experiments | configs)
            checks.write_config(self.results, text)
        self.started = True

    def hand_over(self, schedule: Schedule, outputs: Callable[[str, str], list[str]]) -> None:
        """Start, and make the results safe for Snakemake, which deletes whatever lies at a job's outputs.

        Parameters
        ----------
        schedule
            What the jobs are to be told.
        outputs
            Returns the files that a rule promises, given the experiment's folder and the job.
        """
        self.start()
        for folder, jobs in self.pending.items():
            self._move_strays(folder, [file for job in jobs for file in outputs(folder, job)])
        digests = {folder: stored_digest(self.results / folder) for folder in self.experiments}
        run_id = os.environ.get(run_variable(self.results), "")
        ledger.write_json(
            self.results / SCHEDULE, dataclasses.replace(schedule, run_id=run_id, digests=digests)
        )
        self.handed_over = schedule

    def finish(self) -> None:
        """Complete the provenance and a batch's index, whether or not every job succeeded."""
        self.await_groups()
        for folder, experiment in self.experiments.items():
            write_provenance(self.results / folder, experiment)
            records.remove(self.results / folder, [records.RECEIPTS])
        if self.batch:
            self._write_index()
            self._pool_tables()
        while self._moved_notes:
            log.warning("%s", self._moved_notes.pop(0))

    def await_groups(self) -> None:
        """Wait to see all that the groups have written. Snakemake has only waited for their end."""
        if not self.handed_over or not self.handed_over.on_cluster:
            return
        ended = [
            (self.results / group.folder, job)
            for number, group in enumerate(self.handed_over.groups)
            if (self.results / GROUP_DONE.format(group=number)).exists()
            for job in group.jobs
        ]
        await_true(lambda: all(records.has_arrived(*each) for each in ended), LATENCY_S)
        reasons.remember(self.results)

    def release(self) -> None:
        """Let the next run in."""
        if self._lock:
            os.environ.pop(run_variable(self.results), None)
            self._lock.release()

    def _start_batch(self) -> None:
        pooled = [table for step in steps_of(self.request.config.assay).values() for table in step.pooled]
        if not (self.results / BATCH).exists():
            self._move_strays("", [INDEX, ledger.VERDICT, *pooled])
        stocks = self.stocks.items()
        if any(
            len(each.finished) < len(self.experiments[key].jobs) or each.returning for key, each in stocks
        ):
            from gluflow.io.tables.write import pool_csv

            # The joint files, which no job writes. `finish` makes them anew from the experiments' own.
            (self.results / ledger.VERDICT).unlink(missing_ok=True)
            for table in pooled:
                pool_csv(self.results / table, {})
        ledger.write_json(self.results / BATCH, {"names": self.names, "refused": self.refused})

    def _start_experiment(self, folder: str) -> Config:
        """Return the config that repeats it."""
        results, succession, stock = self.results / folder, self._successions[folder], self.stocks[folder]
        experiment = self.experiments[folder]
        shelf = replaced.Shelf(results, reasons=self.changes(folder))
        if succession.earlier is None and not records.holds_experiment(results):
            logs = [records.LOG.format(job=job) for job in experiment.jobs]
            self._move_strays(folder, [*records.SCRATCH, *logs])
        if succession.earlier is None:
            self._move_strays(folder, [provenance.FILE_NAME])
        replaced.make_way(shelf, stock)
        succession.store(shelf)
        records.clear_scratch(results, stock.finished)
        forget_unfinished_checksums(results)
        experiment.write(results)
        write_provenance(results, experiment)
        inputs = list_inputs(experiment.trials, succession.config, experiment.inputs.__getitem__)
        config = succession.config.model_copy(update={"inputs": inputs})
        checks.write_config(results, resolved_yaml(config))
        self._announce(folder, shelf)
        return config

    def _announce(self, folder: str, shelf: replaced.Shelf) -> None:
        say = self.names[folder].replace("%", "%%") + (": %s" if self.batch else "%s")
        is_kept = bool(shelf.name) and shelf.folder.exists()
        if shelf.reasons:
            log.info(say, f"Changed since the last run: {'; '.join(shelf.reasons)}.")
        if returning := self.stocks[folder].returning:
            log.info(say, f"Taken back from the old results: {count_steps(returning)}.")
        if is_kept and self.pending[folder]:
            log.info(say, f"To be redone: {count_steps(self.pending[folder])}.")
        if is_kept:
            can_return = (
                any(record.params for record in shelf.jobs.values()) and not self.stocks[folder].damaged
            )
            reuse = " Going back to their settings and files reuses them." if can_return else ""
            log.info(say, f"The old results are in {shelf.folder}.{reuse} `gluflow clean` removes them.")

    def _move_strays(self, folder: str, files: list[str]) -> None:
        shelf = replaced.Shelf(self.results / folder, reasons=["in the way of a result"])
        if moved := shelf.take(files):
            self._moved_notes.append(f"In the way of results, and now in {shelf.folder}: {name_some(moved)}.")

    def _check_layout(self) -> None:
        if self.batch and records.holds_experiment(self.results):
            raise GluflowError(f"{self.results} holds a single experiment. Choose another folder with --out.")
        if not self.batch and (self.results / BATCH).exists():
            raise GluflowError(
                f"{self.results} holds a batch of experiments. Choose another folder with --out."
            )

    def _plan(self, folder: str) -> None:
        try:
            config = self.request.experiments[self.names[folder]]
            succession = Succession(self.results / folder, config, self.request.cleared)
            checks.check_ownership(self.results / folder, succession.experiment)
        except GluflowError as error:
            if not self.batch:
                raise
            log.warning("The experiment %s is left out. %s", self.names[folder], error)
            self.refused[folder] = str(error)
        else:
            self._successions[folder] = succession
            self.experiments[folder] = succession.experiment

    def _least_bytes(self) -> float:
        """Return the size of the registered movies to be written, which outweigh all else."""
        n_samples = 0.0
        for folder, experiment in self.experiments.items():
            shares = {"register": 1 / experiment.settings["registration"]["bin_frames"], "export_movie": 1}
            for job in self.pending[folder]:
                if step_of(job) in shares:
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


def count_steps(jobs: Collection[str]) -> str:
    """Return the steps of some jobs, as in `register (3), align`."""
    counts = Counter(map(step_of, jobs))
    return ", ".join(step if count == 1 else f"{step} ({count})" for step, count in counts.items())


def run_variable(results: Path) -> str:
    """Return the name of the environment variable by which a run's jobs inherit its id."""
    return slurm.job_prefix(results).replace("-", "_").upper()
