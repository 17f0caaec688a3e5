"""Progress while Snakemake works, read from the records as they appear."""

import contextlib
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import TextIO

from gluflow.pipeline.experiment import step_of
from gluflow.pipeline.records import RECORD
from gluflow.pipeline.run import Run

Show = Callable[[Counter[str]], None]


@contextlib.contextmanager
def showing_progress(run: Run) -> Iterator[None]:
    """Show a bar a step on a terminal, and elsewhere a line whenever a step has advanced."""
    waiting = {
        run.results / folder / RECORD.format(job=job): step_of(job)
        for folder, jobs in run.pending.items()
        for job in jobs
    }
    totals = Counter(waiting.values())
    pause_s = 0.25 + len(waiting) / 500  # spare a shared file system
    ended = threading.Event()

    def watch(show: Show) -> None:
        last = False
        while not last:
            last = ended.wait(pause_s)
            finished = [record for record in waiting if run.started and record.exists()]
            show(Counter(waiting.pop(record) for record in finished))

    # A copy of the descriptor, since Snakemake's own output is about to be diverted to its log.
    with os.fdopen(os.dup(2), "w") as stream, (_bars if stream.isatty() else _lines)(stream, totals) as show:
        watcher = threading.Thread(target=watch, args=(show,), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()


@contextlib.contextmanager
def _bars(stream: TextIO, totals: Counter[str]) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(
        *columns,
        console=Console(file=stream),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bars:
        rows = {step: bars.add_task(step, total=total) for step, total in totals.items()}

        def show(finished: Counter[str]) -> None:
            for step, count in finished.items():
                bars.advance(rows[step], count)
            bars.refresh()

        yield show


@contextlib.contextmanager
def _lines(stream: TextIO, totals: Counter[str]) -> Iterator[Show]:
    done: Counter[str] = Counter()

    def say(text: str) -> None:
        with contextlib.suppress(OSError):  # a closed pipe or a full disk must not end the run
            os.write(stream.fileno(), f"{time.strftime('%H:%M:%S')} {text}\n".encode())

    def show(finished: Counter[str]) -> None:
        done.update(finished)
        for step in finished:
            say(f"{step}: {done[step]} of {totals[step]} done")

    say(f"{totals.total()} job(s) to run")
    yield show
