"""Progress while Snakemake works, read from the records as they appear."""

import contextlib
import math
import os
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TextIO

from gluflow.cli.columns import printable
from gluflow.pipeline import activity, reasons, records
from gluflow.pipeline.experiment import step_of
from gluflow.pipeline.run import Run

SLURM_PAUSE_S = 15  # between questions, which every user of the cluster pays for
LINE_PAUSE_S = 60  # between lines on the same long step, where there are no bars


@dataclass
class News:
    """The jobs of each step that have just finished, how far a long one has got, and SLURM's reasons."""

    finished: Counter[str]
    activities: dict[str, str]
    sentences: list[str] = field(default_factory=list)


Show = Callable[[News], None]


class Watcher:
    """Finds what has happened in a started run since it was last asked."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.waiting = {(folder, job) for folder, jobs in run.pending.items() for job in jobs}
        self._activities: dict[str, str] = {}
        self._told: set[str] = set()
        self._looked_s = self._asked_s = time.monotonic()

    def news(self, *, last: bool = False) -> News:
        """Look at the records, and now and then at the attempts and at SLURM's queue."""
        results, now_s = self._run.results, time.monotonic()
        ended = [
            (folder, job)
            for folder, job in self.waiting
            if (results / folder / records.RECORD.format(job=job)).exists()
        ]
        self.waiting.difference_update(ended)
        if ended or last or now_s - self._looked_s > activity.REPORT_S / 2:
            self._looked_s, self._activities = now_s, {} if last else self._look()
        news = News(Counter(step_of(job) for _, job in ended), self._activities)
        if self._run.site.on_cluster and (last or now_s - self._asked_s > SLURM_PAUSE_S):
            self._asked_s = now_s
            waits, deaths = reasons.remember(results)
            sentences = deaths | reasons.one_of_each(waits)
            news.sentences = [text for key, text in sentences.items() if key not in self._told]
            self._told.update(sentences)
        return news

    def _look(self) -> dict[str, str]:
        """Return how far one job of each step has got."""
        found = {}
        for folder in self._run.pending:
            for job, attempt in sorted(
                records.read_attempts(self._run.results / folder).items(), reverse=True
            ):
                if attempt.progress and (folder, job) in self.waiting:
                    found[step_of(job)] = f"{folder} {job.partition('/')[2]} {attempt.progress}".strip()
        return found


@contextlib.contextmanager
def showing_progress(run: Run) -> Iterator[None]:
    """Show a bar a step on a terminal, and elsewhere a line whenever a step has advanced."""
    totals = Counter(step_of(job) for jobs in run.pending.values() for job in jobs)
    pause_s = 0.25 + totals.total() / 500  # spare a shared file system
    ended, watcher = threading.Event(), Watcher(run)

    def watch(show: Show) -> None:
        last = False
        while not last:
            last = ended.wait(pause_s)
            with contextlib.suppress(OSError):  # as for a file that is replaced on another node meanwhile
                show(watcher.news(last=last))

    # A copy of the descriptor, since Snakemake's own output is about to be diverted to its log.
    with os.fdopen(os.dup(2), "w") as stream, (_bars if stream.isatty() else _lines)(stream, totals) as show:
        thread = threading.Thread(target=watch, args=(show,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


@contextlib.contextmanager
def _bars(stream: TextIO, totals: Counter[str]) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        "{task.fields[doing]}",
    )
    with Progress(
        *columns,
        console=Console(file=stream),
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as bars:
        rows = {step: bars.add_task(step, total=total, doing="") for step, total in totals.items()}

        def show(news: News) -> None:
            for sentence in news.sentences:
                bars.console.print(printable(sentence), markup=False, highlight=False)
            for step, row in rows.items():
                bars.update(row, advance=news.finished[step], doing=news.activities.get(step, ""))
            bars.refresh()

        yield show


@contextlib.contextmanager
def _lines(stream: TextIO, totals: Counter[str]) -> Iterator[Show]:
    done: Counter[str] = Counter()
    said_s: dict[str, float] = {}

    def say(text: str) -> None:
        with contextlib.suppress(OSError):  # a closed pipe or a full disk must not end the run
            os.write(stream.fileno(), f"{time.strftime('%H:%M:%S')} {text}\n".encode())

    def show(news: News) -> None:
        done.update(news.finished)
        for step in (step for step in totals if step in news.finished):
            say(f"{step}: {done[step]} of {totals[step]} done")
        for step, doing in news.activities.items():
            if time.monotonic() - said_s.get(step, -math.inf) > LINE_PAUSE_S:
                said_s[step] = time.monotonic()
                say(f"{step}: {doing}")
        for sentence in news.sentences:
            say(printable(sentence))

    say(f"{totals.total()} job(s) to run")
    yield show
