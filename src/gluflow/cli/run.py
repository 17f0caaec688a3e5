"""`gluflow run`."""

import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gluflow.cli.columns import printable
from gluflow.cli.help import PlainCommand
from gluflow.errors import GluflowError

if TYPE_CHECKING:
    from gluflow.config.loading import Request
    from gluflow.pipeline.run import Run

Cores = Annotated[
    int | None, typer.Option(min=1, help="Cores to use here. Default: all.", show_default=False)
]
Profile = Annotated[str, typer.Option(help="local, slurm, or the folder of a Snakemake profile.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change a setting, as in acquisition.frame_rate_hz=30."),
]


class Command(PlainCommand):
    """Keeps what follows `--` apart from the data."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Leave Snakemake's arguments in the context."""
        split = args.index("--") if "--" in args else len(args)
        ctx.meta["snakemake"] = args[split + 1 :]
        return super().parse_args(ctx, args[:split])


def run(
    context: typer.Context,
    data: Annotated[
        list[str] | None,
        typer.Argument(help="A folder, files, patterns, a sample sheet or a config.", show_default=False),
    ] = None,
    out: Annotated[str | None, typer.Option(help="The results folder. Default: results.")] = None,
    config: Annotated[Path | None, typer.Option(help="A config file, as from `gluflow init`.")] = None,
    assignments: Assignments = None,
    cores: Cores = None,
    profile: Profile = "local",
    submit: Annotated[
        bool, typer.Option("--submit", help="Make the controller a SLURM job too, so that you can log out.")
    ] = False,
    annotate: Annotated[
        bool, typer.Option("--annotate", help="Stop after registration, with annotate.html to draw ROIs on.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", "-n", help="Check, and list what would be done.")
    ] = False,
) -> None:
    """Analyse recordings, or finish an interrupted run. Arguments after -- go to Snakemake."""
    from gluflow.config.loading import load_request, parse_assignments
    from gluflow.config.parsing import tidy

    configs = [Path(entry) for entry in data or [] if Path(entry).suffix.lower() in (".yaml", ".yml")]
    data = [entry for entry in data or [] if Path(entry) not in configs]
    flags = {"data": data, "out": out, "stop_after": annotate and "registration"}
    given = {name: value for name, value in flags.items() if value}
    overrides = parse_assignments(assignments or []) | tidy(given, Path.cwd(), "The command line")
    request = load_request([*configs, config] if config else configs, overrides)
    extra = context.meta["snakemake"]
    execute(request, profile, cores, [*extra, "--dry-run"] if dry_run and extra else extra, submit, dry_run)


def execute(
    request: "Request",
    profile_name: str,
    cores: int | None,
    extra: Sequence[str] = (),
    submit: bool = False,
    dry_run: bool = False,
) -> None:
    """Plan, run and report. Exit with 1 unless every experiment has its results."""
    from gluflow.pipeline import launch
    from gluflow.pipeline.run import Run

    profile = launch.find_profile(profile_name)
    if submit and not launch.uses_slurm(profile):
        raise GluflowError("--submit is for cluster runs. Add --profile slurm.")
    planned = Run(request)
    _print_notes(planned)
    if launch.uses_slurm(profile):
        _ = planned.checked_cluster
    if dry_run and not extra:
        _describe(planned)
        raise typer.Exit(int(bool(planned.refused)))
    try:
        if not dry_run and not {"-n", "--dry-run", "--dryrun"} & set(extra):
            planned.claim()
        if submit and not dry_run and any(planned.pending.values()):
            _submit(planned, profile, extra)
        else:
            _carry_out(planned, profile, cores, extra)
    finally:
        planned.release()


def _print_notes(planned: "Run") -> None:
    from gluflow.steps.movie_trials import gather_notes

    trials = (trial for experiment in planned.experiments.values() for trial in experiment.trials)
    for note in gather_notes(trials):
        typer.echo(printable(f"Note: {note}"), err=True)


def _describe(planned: "Run") -> None:
    from gluflow.pipeline.experiment import step_of

    for folder, experiment in planned.experiments.items():
        names = [trial.name for trial in experiment.trials]
        listed = ", ".join(names if len(names) <= 12 else [*names[:9], "...", *names[-2:]])
        typer.echo(f"{planned.results / folder}: {len(names)} trial(s), in this order: {listed}")
        for trial in (trial for trial in experiment.trials if trial.problem):
            typer.echo(f"  {trial.name} cannot be used: {trial.problem}")
        counts = Counter(step_of(job) for job in planned.pending[folder])
        for step, count in counts.items():
            typer.echo(f"  {step:<18}{count:>6} to run")
        typer.echo(f"  {'total':<18}{counts.total():>6} to run" if counts else "  Nothing to be done.")


def _submit(planned: "Run", profile: Path, extra: Sequence[str]) -> None:
    from gluflow.pipeline import slurm

    slurm.refuse_second_controller(planned.results)
    planned.start()
    planned.release()
    arguments = ["run", "--config", "config.yaml", "--profile", str(profile)]
    arguments += [*(["--annotate"] if planned.request.config.stop_after else []), "--", *extra]
    job = slurm.submit_controller(planned.results, planned.checked_cluster, arguments)
    typer.echo(f"Submitted the controller as job {job}. You can log out.")
    typer.echo(f"Progress: gluflow status {shlex.quote(str(planned.results))}\nTo stop:  scancel {job}")


def _carry_out(planned: "Run", profile: Path, cores: int | None, extra: Sequence[str]) -> None:
    from gluflow.cli.progress import showing_progress
    from gluflow.cli.status import print_outcome
    from gluflow.pipeline import launch
    from gluflow.pipeline.status import survey

    content = True
    if extra:
        content = launch.run_snakemake(planned, profile, cores, extra)
        if not planned.started:  # a dry run, a graph, or nothing to do
            raise typer.Exit(int(not content or bool(planned.refused)))
    elif any(planned.pending.values()):
        with showing_progress(planned):
            content = launch.run_snakemake(planned, profile, cores, extra)
        if not planned.started:
            raise GluflowError(f"Snakemake did not start. See {planned.results / launch.SNAKEMAKE_LOG}.")
    else:
        typer.echo("Nothing to be done: the results are up to date.")
        planned.start()
    planned.finish()
    planned.release()
    experiments = survey(planned.results)
    print_outcome(experiments, planned.results)
    # Snakemake's own arguments may ask for only a part, as with --until.
    if not content or any(each.has_failed if extra else each.problem for each in experiments):
        raise typer.Exit(1)
