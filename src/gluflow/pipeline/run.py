"""One run, from planning to its last records, whether `gluflow run` or plain Snakemake drives it."""

import dataclasses
import logging
import shutil
from functools import cached_property

from gluflow.config.loading import Request, experiment_folder, resolved_yaml
from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.ledger import Plan, Task
from gluflow.pipeline import folder, slurm
from gluflow.pipeline.lock import RunLock, await_stragglers
from gluflow.pipeline.planning import plan_experiment
from gluflow.pipeline.provenance import write_provenance
from gluflow.pipeline.schedule import SCHEDULE, Schedule, group_short_tasks, share_cores
from gluflow.pipeline.status import BATCH, survey

INDEX = "index.html"

log = logging.getLogger(__name__)


class Run:
    """Constructing it plans every experiment and writes nothing. Then: `claim`, `start`, `finish`.

    Experiments go by their folders within the results; a lone one's is "".
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.results = request.out
        self.batch = "" not in request.experiments
        self.names = {experiment_folder(name): name for name in request.experiments}
        self.plans: dict[str, Plan] = {}
        self.refused: dict[str, str] = {}
        self.started = False
        self._lock: RunLock | None = None
        self._check_layout()
        for place in self.names:
            self._plan(place)
        if not self.plans:
            raise GluflowError("\n".join(f"{self.names[key]}: {why}" for key, why in self.refused.items()))

    @cached_property
    def outdated(self) -> dict[str, list[Task]]:
        """Each experiment's tasks that are not done, postponed ones included."""
        return {place: ledger.pending_tasks(self.results / place, plan) for place, plan in self.plans.items()}

    @cached_property
    def pending(self) -> dict[str, list[Task]]:
        """Each experiment's tasks to do now."""
        return {
            place: [task for task in tasks if task.stage not in self.plans[place].postponed]
            for place, tasks in self.outdated.items()
        }

    @cached_property
    def checked_cluster(self) -> ClusterSettings:
        """The cluster settings, once SLURM has accepted them."""
        return slurm.preflight(self.request.config.cluster, self.results)

    def claim(self) -> None:
        """Become the only run on the results, and clear away what a killed one left."""
        folder.check_writable(self.results)
        folder.check_space(self.results, 0)
        self._lock = RunLock(self.results)
        earlier = ledger.read_json(self.results / SCHEDULE)
        if earlier and earlier["on_cluster"] and shutil.which("squeue"):
            slurm.cancel_orphans(self.results)
        await_stragglers(self.results)
        # Receipts say what is done, and our lock who may work: Snakemake's marks could only be stale.
        for marks in (".snakemake/locks", ".snakemake/incomplete", "work/groups"):
            shutil.rmtree(self.results / marks, ignore_errors=True)
        if any(self.pending.values()):
            folder.check_space(self.results, self._least_bytes())

    def schedule(self, *, on_cluster: bool, cores: int) -> Schedule:
        """Decide threads and groups."""
        cluster = self.checked_cluster if on_cluster else self.request.config.cluster
        schedule = Schedule(self.request.config.assay, self.batch, on_cluster, cores, cluster.model_dump())
        if not on_cluster:
            return dataclasses.replace(schedule, threads=share_cores(dict(self.pending), cores))
        groups = [
            group
            for place, tasks in self.pending.items()
            for group in group_short_tasks(schedule, place, self.plans[place], tasks)
        ]
        return dataclasses.replace(schedule, groups=groups)

    def start(self, schedule: Schedule | None = None) -> None:
        """Remove outdated results, and write what jobs and `status` read."""
        self.started = True
        for place, plan in self.plans.items():
            folder.clear_outdated(self.results / place, plan, self.outdated[place])
            ledger.write_plan(self.results / place, plan)
            write_provenance(self.results / place, plan)
            folder.write_config(
                self.results / place, resolved_yaml(self.request.experiments[self.names[place]])
            )
        if self.batch:
            if any(self.outdated.values()):  # no receipt lists the joint verdict, which is now out of date
                (self.results / ledger.VERDICT).unlink(missing_ok=True)
            ledger.write_json(self.results / BATCH, {"names": self.names, "refused": self.refused})
            folder.write_config(self.results, resolved_yaml(self.request.config, self.request.experiments))
        if schedule:
            ledger.write_json(self.results / SCHEDULE, schedule)

    def finish(self) -> None:
        """Complete the records, whether or not every job succeeded."""
        for place, plan in self.plans.items():
            write_provenance(self.results / place, plan)
        if self.batch:
            self._write_index()

    def release(self) -> None:
        """Let the next run in."""
        if self._lock:
            self._lock.release()

    def _check_layout(self) -> None:
        other = ledger.PLAN if self.batch else BATCH
        if (self.results / other).exists():
            held = "a single experiment" if self.batch else "a batch of experiments"
            raise GluflowError(f"{self.results} holds {held}. Choose another folder with --out.")

    def _plan(self, place: str) -> None:
        try:
            plan = plan_experiment(self.request.experiments[self.names[place]])
            folder.check_ownership(self.results / place, plan)
        except GluflowError as error:
            if not self.batch:
                raise
            log.warning("The experiment %s is left out. %s", self.names[place], error)
            self.refused[place] = str(error)
        else:
            self.plans[place] = plan

    def _least_bytes(self) -> float:
        """The registered movies, in float32, which outweigh all else."""
        total = 0.0
        for place, plan in self.plans.items():
            shares = {"register": 1 / plan.settings["registration"]["bin_frames"], "export_movie": 1}
            samples = {
                trial["id"]: trial["shape"][0]
                * trial["shape"][1]
                * trial["details"].get("n_pixels", trial["shape"][2] * trial["shape"][3])
                for trial in plan.trials
            }
            new = (task for task in self.pending[place] if task.stage in shares)
            total += sum(
                4 * shares[task.stage] * samples[task.key]
                for task in new
                if not ledger.read_receipt(self.results / place, task.name)
            )
        return total

    def _write_index(self) -> None:
        from gluflow.report.page import write_index, write_verdict

        states = survey(self.results)
        reports = {state.name: state.results / "report.html" for state in states}
        problems = {state.name: state.problem for state in states if state.problem}
        verdict = write_index(self.results / INDEX, reports, problems=problems)
        if not self.request.config.stop_after:
            write_verdict(self.results, verdict)
