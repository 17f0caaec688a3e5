"""`gluflow run`."""

import shlex
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gluflow.cli.columns import aligned, printable
from gluflow.cli.help import PlainCommand
from gluflow.errors import GluflowError
from gluflow.pipeline.environment import limit_threads

if TYPE_CHECKING:
    from gluflow.config.loading import Request
    from gluflow.pipeline.run import Run
    from gluflow.pipeline.schedule import Schedule, Submission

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
    limit_threads()  # before NumPy starts its own, which spin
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
    site = launch.read_site(profile, request.config.cluster, extra)
    if submit and not site.on_cluster:
        raise GluflowError("--submit is for cluster runs. Add --profile slurm.")
    planned = Run(request)
    planned.site = site
    _print_notes(planned)
    if site.on_cluster:
        _ = planned.checked_cluster
    if site.on_cluster and dry_run and extra:
        _describe_submissions(planned)
    if dry_run and not extra:
        _describe(planned)
        if site.on_cluster:
            _describe_submissions(planned)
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
    from gluflow.pipeline.replaced import FOLDER
    from gluflow.pipeline.run import count_steps

    for folder, experiment in planned.experiments.items():
        names = [trial.name for trial in experiment.trials]
        listed = ", ".join(names if len(names) <= 12 else [*names[:9], "...", *names[-2:]])
        typer.echo(f"{planned.results / folder}: {len(names)} trial(s), in this order: {listed}")
        for trial in (trial for trial in experiment.trials if trial.problem):
            typer.echo(f"  {trial.name} cannot be used: {trial.problem}")
        stock = planned.stocks[folder]
        if changes := planned.changes(folder):
            typer.echo(printable(f"  Changed since the last run: {'; '.join(changes)}."))
        if stock.outdated:
            typer.echo(
                f"  To be moved into {planned.results / folder / FOLDER}: {count_steps(stock.outdated)}."
            )
        if stock.returning:
            typer.echo(f"  To be taken back from the old results: {count_steps(stock.returning)}.")
        counts = Counter(step_of(job) for job in planned.pending[folder])
        for step, count in counts.items():
            typer.echo(f"  {step:<18}{count:>6} to run")
        typer.echo(f"  {'total':<18}{counts.total():>6} to run" if counts else "  Nothing to be done.")


def _describe_submissions(planned: "Run") -> None:
    """Say where jobs will go and why, and what each kind of submission first asks for."""
    from gluflow.pipeline.site import PLACES

    site, schedule = planned.site, planned.schedule(on_cluster=True, cores=1, grouped=True)
    places = [(name, *site.place(planned.request.config.cluster, name)) for name in PLACES]
    typer.echo(f"On SLURM, with at most {schedule.cluster['max_jobs']} jobs at once:")
    rows = [[name, printable(value or "-"), f"({source})"] for name, value, source in places]
    others = site.defaults.keys() - {*PLACES.values(), "mem_mb", "runtime", "disk_mb", "tmpdir"}
    rows += [[name, printable(str(site.defaults[name])), "(default-resources)"] for name in sorted(others)]
    typer.echo("\n".join(aligned(rows)))
    rows = [["submissions", "of", "cores", "memory (MB)", "time (min)", "set-resources"]]
    for label, submissions in _by_kind(planned, schedule).items():
        own = site.by_rule.get("grouped" if len(submissions[0].jobs) > 1 else label, {})
        asked = {
            "threads": max(each.threads for each in submissions),
            "mem_mb": max(schedule.memory_mb(each, 1) for each in submissions),
            "runtime": max(schedule.runtime_min(each, 1) for each in submissions),
        }
        figures = [str(own.get(name, value)) for name, value in asked.items()]
        given = ", ".join(f"{name}={value}" for name, value in own.items())
        rows.append([str(len(submissions)), label, *map(printable, [*figures, given])])
    if len(rows) > 1:
        typer.echo("\n".join(aligned(rows)))


def _by_kind(planned: "Run", schedule: "Schedule") -> dict[str, list["Submission"]]:
    from gluflow.pipeline.experiment import step_of

    group_of = {(group.folder, job): group for group in schedule.groups for job in group.jobs}
    kinds: dict[str, list[Submission]] = {}
    for folder, jobs in planned.pending.items():
        for job in jobs:
            each = group_of.get((folder, job)) or schedule.alone(folder, planned.experiments[folder], job)
            if job == each.jobs[0]:
                steps = dict.fromkeys([step_of(each.jobs[0]), step_of(each.jobs[-1])])
                label = " to ".join(steps) + (", grouped" if len(each.jobs) > 1 else "")
                kinds.setdefault(label, []).append(each)
    return kinds


def _submit(planned: "Run", profile: Path, extra: Sequence[str]) -> None:
    from gluflow.pipeline import slurm

    slurm.refuse_second_controller(planned.results)
    planned.start()
    planned.release()
    arguments = ["run", "--config", "config.yaml", "--profile", str(profile)]
    arguments += [*(["--annotate"] if planned.request.config.stop_after else []), "--", *extra]
    job = slurm.submit_controller(planned.results, planned.checked_cluster, planned.site, arguments)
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
        planned.start()
        with showing_progress(planned):
            content = launch.run_snakemake(planned, profile, cores, extra)
        if not planned.handed_over:
            raise GluflowError(f"Snakemake did not start. See {planned.results / launch.SNAKEMAKE_LOG}.")
    else:
        planned.start()
        typer.echo("Nothing to be done: the results are up to date.")
    planned.finish()
    planned.release()
    experiments = survey(planned.results)
    print_outcome(experiments, planned.results)
    # Snakemake's own arguments may ask for only a part, as with --until.
    if not content or any(each.has_failed if extra else each.problem for each in experiments):
        raise typer.Exit(1)
