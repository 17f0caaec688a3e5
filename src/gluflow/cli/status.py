"""`gluflow status` and `gluflow clean`, and the summary that ends a run."""

import shlex
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gluflow.cli.columns import aligned, printable
from gluflow.errors import GluflowError

if TYPE_CHECKING:
    from gluflow.pipeline.experiment import Experiment
    from gluflow.pipeline.status import Progress
    from gluflow.report.page import Verdict

MAX_LISTED = 10
MAX_FINDINGS = 30


def status(results: Annotated[Path, typer.Argument(help="The results folder.")]) -> None:
    """Show what is done, pending and failed, with each failure's reason and log."""
    from gluflow.pipeline import reasons
    from gluflow.pipeline.replaced import shelves
    from gluflow.pipeline.status import survey

    experiments = survey(results)
    for progress in experiments:
        typer.secho(f"{progress.results}: {_headline(progress)}", bold=True)
        if progress.experiment:
            for table in (_by_step(progress, progress.experiment), _by_trial(progress, progress.experiment)):
                typer.echo("\n".join(aligned(table)) + "\n")
            for job, activity in progress.activities.items():
                _say(f"Running {job}: {activity}")
            _print_problems(progress, None)
        if old := shelves(progress.results):
            size = _megabytes(sum(shelf.size_bytes for shelf in old))
            listing = f"gluflow clean {shlex.quote(str(results))}"
            _say(f"Old results take {size} in {old[0].folder.parent}. To list or remove them: {listing}")
    if any(each.problem for each in experiments):
        waits, deaths = reasons.ask(results)
        told = {problem.reason for each in experiments for problem in each.failed_jobs}
        for sentence in (*deaths.values(), *reasons.one_of_each(waits).values()):
            if sentence not in told:
                _say(sentence)


def clean(
    results: Annotated[Path, typer.Argument(help="The results folder.")],
    names: Annotated[
        list[str] | None, typer.Argument(help="Old results, as listed. Default: all.", show_default=False)
    ] = None,
    remove: Annotated[bool, typer.Option("--remove", help="Delete them. Files of your own stay.")] = False,
) -> None:
    """List the old results that later runs have replaced, or remove them."""
    from gluflow.pipeline.lock import RunLock
    from gluflow.pipeline.replaced import shelves
    from gluflow.pipeline.status import survey

    old = [shelf for progress in survey(results) for shelf in shelves(progress.results)]
    wanted = {Path(name).name for name in names or ()}
    if unknown := wanted - {shelf.name for shelf in old}:
        raise GluflowError(
            f"{results} has no old results called {min(unknown)!r}. Leave it out to list them."
        )
    old = [shelf for shelf in old if not wanted or shelf.name in wanted]
    lock = RunLock(results) if remove and old else None  # a run may be taking them back
    try:
        for shelf in old:
            _say(f"{shelf.folder}  {_megabytes(shelf.size_bytes)}  {'; '.join(shelf.reasons)}")
            for file in shelf.remove() if remove else ():
                _say(f"  Kept, since it is not as gluflow wrote it: {file}")
    finally:
        if lock:
            lock.release()
    ending = "Removed." if remove else "To delete them, add --remove."
    typer.echo(ending if old else "There are no old results.")


def _megabytes(size_bytes: int) -> str:
    return f"{size_bytes / 1e6:,.1f} MB"


def print_outcome(experiments: Sequence["Progress"], results: Path) -> None:
    """Say how each experiment ended, what its report found, and which page to open."""
    from gluflow.report.page import read_verdict

    for progress in experiments:
        is_reported = progress.states.get("report") == "done"
        verdict = read_verdict(progress.results / "report.html") if is_reported else None
        _print_problems(progress, MAX_LISTED, [each.message for each in verdict.findings] if verdict else ())
        _say(f"{progress.name or 'The run'}: {_headline(progress)}")
        if verdict:
            _print_verdict(verdict)
        for label, page in (("Draw ROIs on", "annotate.html"), ("Report", "report.html")):
            if progress.experiment and (progress.results / page).exists():
                typer.echo(f"{label}: {progress.results / page}")
    if experiments[0].name:
        typer.echo(f"Index: {results / 'index.html'}")
    if any(
        each.experiment and set(each.states.values()) != {"done"} and each.problem for each in experiments
    ):
        typer.echo(
            f"Run the same command again to go on. Details: gluflow status {shlex.quote(str(results))}"
        )
        typer.echo(f"Snakemake's and SLURM's own messages are in {results / 'logs'}")


def _say(text: str) -> None:
    """Print a line that holds users' text, whatever its characters and the terminal's encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding))


def _print_verdict(verdict: "Verdict") -> None:
    from gluflow.report.page import LEVEL_WORDS

    _say(f"Verdict: {LEVEL_WORDS[verdict.level].lower()}. {verdict.headline}")
    for finding in verdict.findings[:MAX_FINDINGS]:
        _say(f"  - {finding.sentence}")
    if len(verdict.findings) > MAX_FINDINGS:
        _say(f"  ... and {len(verdict.findings) - MAX_FINDINGS:,} more in the report.")


def _headline(progress: "Progress") -> str:
    if progress.experiment is None:
        return progress.refusal if progress.lacks_work else f"failed before any job. {progress.refusal}"
    count = f"{list(progress.states.values()).count('done')} of {len(progress.states)} jobs done"
    failed = f", {len(progress.failed_trials)} of {len(progress.experiment.trials)} trials failed"
    count += failed if progress.failed_trials else ""
    if progress.running and progress.problem:
        return f"running ({count})."
    if "failed" in progress.states.values() or len(progress.failed_trials) == len(progress.experiment.trials):
        return f"failed ({count})."
    if progress.problem:
        return f"unfinished ({count})."
    if progress.experiment.postponed:
        return f"stopped after registration, as asked ({count})."
    return f"complete ({count})."


def _by_step(progress: "Progress", experiment: "Experiment") -> list[list[str]]:
    from gluflow.pipeline.experiment import step_of

    counts: Counter[tuple[str, str]] = Counter(
        (step_of(job), state) for job, state in progress.states.items()
    )
    states = ["done", "running", "pending", "failed", "interrupted"]
    states = [state for state in states if state in ("done", "pending", "failed", *progress.states.values())]
    return [
        ["stage", *states],
        *([step, *(str(counts[step, state]) for state in states)] for step in experiment.steps),
    ]


def _by_trial(progress: "Progress", experiment: "Experiment") -> list[list[str]]:
    steps = [name for name, step in experiment.steps.items() if step["per"] == "trial"]

    def cell(step: str, trial: str) -> str:
        state = progress.states[f"{step}/{trial}"]
        return "unusable" if state == "done" and trial in progress.failed_trials else state

    rows = [[trial.name, *(cell(step, trial.id) for step in steps)] for trial in experiment.trials]
    return [["trial", *steps], *rows]


def _print_problems(progress: "Progress", limit: int | None, findings: Sequence[str] = ()) -> None:
    """Print warnings and failures. A warning that repeats one of `findings` is left to the verdict."""
    prefix = f"{progress.name}: " if progress.name else ""
    repeated = tuple(findings)
    for warning in [text for text in progress.warnings if not text.endswith(repeated)][:limit]:
        _say(f"{prefix}Warning: {warning}")
    for kind, problems in (("Trial", list(progress.failed_trials.values())), ("Job", progress.failed_jobs)):
        for problem in problems[:limit]:
            _say(f"{prefix}{kind} {problem.subject} failed: {problem.reason}")
            _say(f"  Log: {problem.log}")
        if limit and len(problems) > limit:
            typer.echo(f"... and {len(problems) - limit} more, which `gluflow status` lists.")
