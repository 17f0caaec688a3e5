"""Doing one job: call its step's function, and leave a record or the reason why not.

Importing numpy, numba and zarr takes longer than many jobs do. So where one Snakemake process runs many jobs,
each is forked from the standard library's fork server, which has imported them once; see `preload`.
"""

import contextlib
import logging
import multiprocessing
import multiprocessing.forkserver
import os
import pkgutil
import resource
import shutil
import signal
import sys
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.ledger import write_json
from gluflow.pipeline import activity, records
from gluflow.pipeline.environment import limit_libraries
from gluflow.pipeline.experiment import step_of, steps_of
from gluflow.pipeline.inputs import Mark, confirm_unchanged
from gluflow.pipeline.job import PIXEL_SIZE, Job, Step
from gluflow.pipeline.lock import announce_job
from gluflow.pipeline.records import Attempt, Record
from gluflow.pipeline.replaced import Shelf
from gluflow.pipeline.trial import Trial

MAX_WARNINGS = 20
PRELOAD_VARIABLE = "GLUFLOW_PRELOAD"

log = logging.getLogger("gluflow")


@dataclass(frozen=True)
class Call:
    """All that a job's process is told. The fields are those of `Job` and `Record`, with absolute paths."""

    name: str
    results: Path
    settings: dict[str, Any]
    trials: tuple[Trial, ...]
    inputs: dict[str, dict[str, Path]]
    outputs: dict[str, Path]
    threads: int
    params: dict[str, Any]
    made_from: list[str]
    packages: dict[str, str]
    watched: dict[str, Mark]  # raw and side files, with their fingerprints as planned

    @property
    def step(self) -> Step:
        """The job's step."""
        return steps_of(self.settings["assay"])[step_of(self.name)]


class Launcher:
    """Runs each job in a process of its own, so that its memory is returned and a crash ends only it.

    Parameters
    ----------
    steps
        The steps that will be run. Their modules start to load at once.
    cores
        Given more than one, kernels are compiled ahead of their steps.
    """

    def __init__(self, steps: Iterable[Step], cores: int) -> None:
        limit_libraries()
        steps = list(steps)
        self._context: Any = _fork_server(steps) or multiprocessing.get_context("spawn")
        for function in [step.warm_up_jit for step in steps if step.warm_up_jit and cores > 1]:
            process = self._context.Process(target=_warm_up_jit, args=(function,), daemon=True)
            # From a thread, since starting waits until the server has loaded.
            threading.Thread(target=process.start, daemon=True).start()

    def run(self, call: Call) -> None:
        """Do a job, and wait for its end."""
        process = self._context.Process(target=_run_as_child, args=(call,))
        process.start()
        process.join()


def run_here(call: Call) -> None:
    """Do a job in this process. It has succeeded if its record exists; otherwise its attempt says why not."""
    attempt_file = call.results / records.ATTEMPT.format(job=call.name)
    with _logging_to(call.results / records.LOG.format(job=call.name)) as warnings:
        earlier = records.read_attempt(call.results, call.name)
        if earlier and earlier.lasting:
            log.error("%s", earlier.reason)
            return
        files = [str(file.relative_to(call.results)) for file in call.outputs.values()]
        try:
            record = _call_step(call, files, earlier.files if earlier else [], warnings)
            write_json(call.results / records.RECORD.format(job=call.name), record)
        except Exception as error:
            lasting = isinstance(error, GluflowError)
            reason = str(error) if lasting else f"{type(error).__name__}: {error}"
            log.error("%s", reason, exc_info=not lasting)
            write_json(attempt_file, Attempt(files, reason, lasting, _slurm_job()))
        else:
            attempt_file.unlink(missing_ok=True)


def _call_step(call: Call, files: list[str], tried: list[str], warnings: list[str]) -> Record:
    """Call the function, and move its extras into the results. They are added to `files`."""
    started_s, started_cpu_s = time.monotonic(), time.process_time()
    job = _build_job(call)

    def note_attempt(progress: str = "") -> None:
        attempt = Attempt(list(dict.fromkeys(files + tried)), slurm_job=_slurm_job(), progress=progress)
        write_json(call.results / records.ATTEMPT.format(job=call.name), attempt)

    _clear_the_way(call.results, files, tried)
    note_attempt()
    log.info("Starting %s on %s with %d thread(s)", call.name, os.uname().nodename, job.threads)
    try:
        with activity.reporting(note_attempt, sum(trial.shape[0] for trial in job.trials)):
            pkgutil.resolve_name(f"gluflow.{call.step.function}")(job)
        confirm_unchanged(call.results, call.watched)
        extras = [str(file.relative_to(job.extras)) for file in _files_below(job.extras)]
        _clear_the_way(call.results, extras, tried)
        files += [name for name in extras if name not in files]
        note_attempt()
        _move_in(job, extras)
    finally:
        shutil.rmtree(job.extras, ignore_errors=True)
    marks = {file: records.mark_of(call.results / file) for file in files}
    if shown := {file: mark for file, mark in marks.items() if not file.startswith("work/")}:
        write_json(call.results / records.RECEIPT.format(job=call.name), shown)

    seconds = round(time.monotonic() - started_s, 2)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> (20 if sys.platform == "darwin" else 10)
    log.info("Finished in %.1f s, using %d MB", seconds, peak_mb)
    record = Record(files, job.failures, warnings, seconds, peak_mb, job.threads, call.packages, marks=marks)
    cpu_s = round(time.process_time() - started_cpu_s, 2)
    return replace(record, cpu_s=cpu_s, finished_s=time.time(), params=call.params, made_from=call.made_from)


def _clear_the_way(results: Path, files: list[str], tried: list[str]) -> None:
    """Move aside whatever lies where the job is to write, unless an earlier try may have left it."""
    shelf = Shelf(results, reasons=["in the way of a result"])
    for file in shelf.take(file for file in files if not file.startswith("work/") and file not in tried):
        log.warning("%s was in the way of a result, and is now in %s.", file, shelf.folder)


def _move_in(job: Job, extras: list[str]) -> None:
    for name in extras:
        (job.results / name).parent.mkdir(parents=True, exist_ok=True)
        if (job.extras / name).is_dir():
            shutil.rmtree(job.results / name, ignore_errors=True)
        shutil.move(job.extras / name, job.results / name)


def _slurm_job() -> str:
    return os.environ.get("SLURM_JOB_ID", "")


def _build_job(call: Call) -> Job:
    values, trials = call.settings, call.trials
    if PIXEL_SIZE in call.step.ignores:
        values = values | {"acquisition": values["acquisition"] | {"pixel_size_um": None}}
        trials = tuple(replace(trial, pixel_size_um=None) for trial in trials)
    settings = Settings.model_validate(values)
    # Reading an undeclared section would give results that go stale unnoticed: make it an AttributeError.
    for name in Settings.model_fields.keys() - {"assay", *call.step.settings}:
        del settings.__dict__[name]
    # A folder for each try: a job on a node that SLURM has given up may still be writing.
    extras = call.results / records.EXTRAS.format(job=call.name) / uuid.uuid4().hex[:8]
    threads = min(call.threads, call.step.threads)
    return Job(call.results, settings, trials, call.inputs, call.outputs, extras, threads)


def _files_below(folder: Path) -> Iterator[Path]:
    """Yield the files, and each Zarr store as one."""
    for path in sorted(folder.glob("*")):
        is_store = path.suffix == ".zarr" and (path / "zarr.json").exists()
        yield from _files_below(path) if path.is_dir() and not is_store else [path]


def _fork_server(steps: list[Step]) -> Any:
    """Start the server and return its context, or None where there can be none."""
    if sys.platform != "linux":  # elsewhere, system libraries do not survive a fork
        return None
    modules = [f"gluflow.{step.function.partition(':')[0]}" for step in steps]
    if Path(sys.argv[0]).name == "snakemake":  # each fork imports the main script again
        modules.append("snakemake.cli")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["gluflow.pipeline.preload"])
    # PYTHONSAFEPATH: a script in the working directory must not pass for a library.
    added = {PRELOAD_VARIABLE: " ".join(modules), "PYTHONSAFEPATH": "1"}
    added["GLIBC_TUNABLES"] = "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=16777216"  # halves the page faults
    added = {name: value for name, value in added.items() if name not in os.environ}
    os.environ.update(added)
    try:
        multiprocessing.forkserver.ensure_running()
    except OSError:  # as for a temporary folder too deep for a socket's name
        return None
    finally:
        for name in added:
            del os.environ[name]
    return context


def _warm_up_jit(function: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    pkgutil.resolve_name(f"gluflow.{function}")()


def _run_as_child(call: Call) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    limit_libraries()
    with (call.results / records.LOG.format(job=call.name)).open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    with announce_job(call.results):
        run_here(call)


class _JobLog(logging.FileHandler):
    """Writes a job's log, and keeps its warnings, which are shown when the run ends."""

    def __init__(self, file: Path) -> None:
        super().__init__(file, encoding="utf-8", errors="backslashreplace")
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        super().emit(record)
        is_new = record.levelno >= logging.WARNING and record.getMessage() not in self.warnings
        if is_new and len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(record.getMessage())


@contextlib.contextmanager
def _logging_to(file: Path) -> Iterator[list[str]]:
    file.parent.mkdir(parents=True, exist_ok=True)
    handler = _JobLog(file)
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield handler.warnings
    finally:
        log.removeHandler(handler)
        handler.close()
