"""Running one planned task: build its job, call its stage, and leave a receipt or the reason why not."""

import contextlib
import importlib
import logging
import os
import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.ledger import Fault, Plan, Receipt, Task
from gluflow.parallel import try_lock
from gluflow.pipeline.environment import limit_libraries, preload, run_forked, stage_module

if TYPE_CHECKING:
    from gluflow.pipeline.job import Job

MAX_WARNINGS = 20

log = logging.getLogger("gluflow")


def main(arguments: list[str]) -> int:
    """Run tasks of one experiment, given its folder, the threads and their names. Return an exit status."""
    folder, threads, *names = arguments
    limit_libraries()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.captureWarnings(True)
    results = Path(folder).absolute()
    with _announced():
        plan = ledger.read_plan(results)
        if plan is None or not plan.tasks.keys() >= set(names):
            raise SystemExit(f"{results} has no planned task {names[0]}. Start jobs with `gluflow run`.")
        if len(names) > 1:
            return int(not _run_group(results, plan, [plan.tasks[name] for name in names], int(threads)))
        return int(not run_task(results, plan, plan.tasks[names[0]], int(threads)))


def run_task(results: Path, plan: Plan, task: Task, threads: int) -> bool:
    """Do a task unless it is done, and say whether it is now."""
    if ledger.valid_receipt(results, task):
        return True
    fault_file = results / ledger.FAULT.format(task=task.name)
    with _logging() as warnings:
        if (fault := ledger.read_fault(results, task)) and fault.lasting:
            log.error("%s", fault.reason)
            return False
        ledger.write_json(fault_file, Fault(task.digest))
        try:
            receipt = _perform(results, plan, task, threads, warnings)
            ledger.write_json(results / ledger.RECEIPT.format(task=task.name), receipt)
        except Exception as error:
            lasting = isinstance(error, GluflowError)
            reason = str(error) if lasting else f"{type(error).__name__}: {error}"
            log.error("%s", reason, exc_info=not lasting)
            ledger.write_json(fault_file, Fault(task.digest, reason, lasting))
            return False
    fault_file.unlink()
    return True


def build_job(results: Path, plan: Plan, task: Task, threads: int) -> "Job":
    """The job of a task, with only the settings that its stage declares."""
    from gluflow.config.root import Settings
    from gluflow.pipeline.job import Job
    from gluflow.pipeline.trial import Trial

    stage = plan.stages[task.stage]
    settings = Settings.model_validate(plan.settings)
    # Reading any other would give results that go stale unnoticed, so make that an AttributeError.
    for name in Settings.model_fields.keys() - {"assay", *stage["sections"]}:
        del settings.__dict__[name]
    trials = [
        replace(Trial(**record), files=tuple(record["files"]), shape=tuple(record["shape"]))
        for record in plan.trials
        if task.key
        == {"trial": record["id"], "path": f"path{record['path']}", "experiment": ""}[stage["per"]]
    ]
    return Job(results, settings, tuple(trials), min(threads, stage["threads"]))


def _perform(results: Path, plan: Plan, task: Task, threads: int, warnings: list[str]) -> Receipt:
    started = time.monotonic()
    job = build_job(results, plan, task, threads)
    log.info("Starting %s on %s with %d thread(s)", task.name, os.uname().nodename, job.threads)
    written = _renamed_files()
    written.clear()
    importlib.import_module(stage_module(plan.stages[task.stage]["module"])).run(job)
    files = [path for path in dict.fromkeys(written) if path.is_relative_to(results) and path.exists()]
    failures = _stored_failures(files, job) | job.failures
    seconds = round(time.monotonic() - started, 2)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)
    log.info("Finished in %.1f s, using %d MB", seconds, peak_mb)
    names = [str(path.relative_to(results)) for path in files]
    return Receipt(
        task.digest,
        names,
        failures,
        warnings,
        seconds,
        peak_mb,
        job.threads,
        plan.packages,
        round(time.process_time(), 2),
        time.time(),
    )


@cache
def _renamed_files() -> list[Path]:
    """Collect the files that `atomic_path` puts in place, whose names a rule cannot always foresee."""
    written: list[Path] = []

    def note(event: str, arguments: tuple) -> None:
        if event == "os.rename" and Path(os.fsdecode(arguments[0])).name.startswith(".partial-"):
            written.append(Path(os.fsdecode(arguments[1])))

    sys.addaudithook(note)
    return written


def _stored_failures(files: list[Path], job: "Job") -> dict[str, str]:
    stores = [path for path in files if path.name.endswith(".zarr.zip")]
    if not stores:
        return {}
    from gluflow.io.store import open_store

    failures: dict[str, str] = {}
    for path in stores:
        with open_store(path) as store:
            stored = store.attributes("value") if "value" in store else {}
        fields = stored.get("fields", {})
        if stored.get("type") == "Failure":
            failures |= {trial.id: fields["reason"] for trial in job.trials}
        if stored.get("type") == "Alignment":
            failures |= dict(zip(fields["trial_ids"], fields["failures"], strict=True))
    return {trial: reason for trial, reason in failures.items() if reason}


def _run_group(results: Path, plan: Plan, tasks: list[Task], threads: int) -> bool:
    """Run tasks in turn, each in a fork with its own log. One that fails stops only those that need it."""
    failed: set[str] = set()
    for task in tasks:
        if ledger.valid_receipt(results, task):
            continue
        log_file = results / ledger.LOG.format(task=task.name)
        log_file.parent.mkdir(parents=True, exist_ok=True)
        if failed.intersection(task.needs + task.after):
            failed.add(task.name)
            continue
        preload(stage_module(plan.stages[task.stage]["module"]))
        with log_file.open("a") as output:
            if (child := os.fork()) == 0:
                os._exit(run_forked(partial(run_task, results, plan, task, threads), [output.fileno()] * 2))
        if os.waitpid(child, 0)[1]:
            failed.add(task.name)
        os.write(2, os.fsencode(f"{task.name}: {f'see {log_file}' if task.name in failed else 'done'}\n"))
    return not failed


@contextlib.contextmanager
def _announced() -> Iterator[None]:
    """Hold a shared lock, by which a later run can tell that a job outlived its controller."""
    with Path(ledger.JOBS_LOCK).open("a+") as file:
        try_lock(file, shared=True)
        yield


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if len(self.messages) < MAX_WARNINGS and record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())


@contextlib.contextmanager
def _logging() -> Iterator[list[str]]:
    """Yield the package's warnings, which are shown when the run ends."""
    collector = _Collector()
    log.setLevel(logging.INFO)
    log.addHandler(collector)
    try:
        yield collector.messages
    finally:
        log.removeHandler(collector)
