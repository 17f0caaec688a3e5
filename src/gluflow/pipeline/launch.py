"""Driving Snakemake from `gluflow run`, in this process, so that nothing is imported or planned twice."""

import contextlib
import importlib
import logging
import os
import re
import sys
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gluflow
from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError
from gluflow.pipeline import slurm
from gluflow.pipeline.environment import available_cores, user_cache
from gluflow.pipeline.execute import Launcher
from gluflow.pipeline.run import Run
from gluflow.pipeline.site import Site

SNAKEMAKE_LOG = "logs/snakemake.log"
MEMORY_SHARE = 0.8  # of the machine's, for local jobs
# Snakemake takes brackets for placeholders, and does not protect the rest from the shell of a submitted job.
AWKWARD = re.compile(r"""[{}<>'"$`\\\x00-\x1f\ud800-\udfff]""")

launched: list[tuple[Run, Launcher | None]] = []  # left here for the Snakefile, while Snakemake works
log = logging.getLogger(__name__)


def shipped(name: str) -> Path:
    """The folder `workflow` or `profiles`: inside an installed package, or in the checkout."""
    package = Path(gluflow.__file__).parent
    return package / name if (package / name).is_dir() else package.parents[1] / name


def snakefiles() -> list[Path]:
    """Return gluflow's Snakefile, and the one at the top of a checkout that includes it."""
    folder = shipped("workflow").resolve()
    return [folder / "Snakefile", folder.parent / "Snakefile"]


def workflow_arguments() -> list[str]:
    """Return the arguments that name our workflow and its own profile."""
    profile = shipped("workflow") / "profiles/default"
    return ["--snakefile", str(snakefiles()[0]), "--workflow-profile", str(profile)]


def plain_link(results: Path) -> Path:
    """Return a link to the results from the user's cache, for where their own path is awkward."""
    link = user_cache() / "links" / slurm.job_prefix(results) / "results"
    if not link.is_symlink():
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(results.resolve())
    return link


def find_profile(name: str) -> Path:
    """Return one of our profiles, or the folder of a user's or a site's own."""
    homes = [os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"]
    homes += (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":")
    folders = [shipped("profiles") / name, Path(name), *(Path(home, "snakemake", name) for home in homes)]
    found = [folder.absolute() for folder in folders if any(folder.glob("*.yaml"))]
    found = [folder for folder in found if folder != shipped("profiles") / "default"]
    if not found:
        raise GluflowError(
            f"There is no profile {name!r}. Use `local`, `slurm`, or a Snakemake profile's folder."
        )
    if name == "slurm" and len(found) > 1:
        log.warning("This is gluflow's profile `slurm`. To use your own, give --profile %s", found[1])
    return found[0]


def read_site(profile: Path, cluster: ClusterSettings, extra: Sequence[str]) -> Site:
    """Return what a profile and further arguments ask of SLURM, if they submit to it."""
    if profile == shipped("profiles") / "local" and not extra:  # spares the import of Snakemake
        return Site()
    site = Site.of_arguments([*workflow_arguments(), "--profile", str(profile), *extra])
    if not site.on_cluster:
        return Site()
    return Site.of_arguments([*workflow_arguments(), *_cluster_profiles(profile, cluster), *extra])


def _cluster_profiles(profile: Path, cluster: ClusterSettings) -> list[str]:
    """Lay the site's profile over ours, which fills its gaps."""
    profiles = dict.fromkeys([shipped("profiles") / "slurm", profile])
    profiles.pop(shipped("profiles") / "local", None)
    arguments = [argument for each in profiles for argument in ("--profile", str(each))]
    is_given = cluster.max_jobs != ClusterSettings().max_jobs
    return [*arguments, "--jobs", str(cluster.max_jobs)] if is_given else arguments


def run_snakemake(run: Run, profile: Path, cores: int | None, extra: Sequence[str]) -> bool:
    """Run the workflow, in the results folder.

    Parameters
    ----------
    run
        The run, claimed unless it is a dry one.
    profile
        The folder of a Snakemake profile.
    cores
        The cores to use here. Default: all, or one on a cluster.
    extra
        Further arguments. With any, Snakemake writes to the terminal instead of its log.

    Returns
    -------
    bool
        Whether Snakemake succeeded.
    """
    on_cluster = run.site.on_cluster
    run.results.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        out = _enter_results(run.results, on_cluster, stack)
        arguments = [*workflow_arguments(), "--config", f"out={out}"]
        if on_cluster:
            arguments += _cluster_profiles(profile, run.request.config.cluster)
            arguments += slurm.plugin_options(run.results, stack)
            arguments += ["--local-cores", str(cores)] if cores else []
        else:
            cores = cores or available_cores()
            arguments += ["--profile", str(profile)]
            # Snakemake's limit on submissions per second has a timer that would hold up the exit.
            arguments += ["--max-jobs-per-timespan", "1000/0s"]
            arguments += ["--resources", f"mem_mb={_memory_mb()}", "--cores", str(_job_slots(cores))]
        launcher = None
        if not extra:
            arguments.append("--drop-metadata")  # job records take its place
            stack.enter_context(_output_to(run.results / SNAKEMAKE_LOG))
            # Started now, so that it loads while Snakemake does.
            launcher = None if on_cluster else Launcher(run.pending_steps, cores or 1)
        if not extra and not on_cluster:
            _postpone_import("snakemake_executor_plugin_slurm.efficiency_report", "create_efficiency_report")
        launched.append((run, launcher))
        stack.callback(launched.pop)
        return _call_snakemake([*arguments, *extra])


def _enter_results(results: Path, on_cluster: bool, stack: contextlib.ExitStack) -> str:
    """Change to the folder that Snakemake is to work in, and return the way from there to the results."""
    if on_cluster and AWKWARD.search(str(results.resolve())):
        link = plain_link(results)
        stack.enter_context(contextlib.chdir(link.parent))
        return link.name
    stack.enter_context(contextlib.chdir(results))
    return "."


def _postpone_import(module_name: str, function_name: str) -> None:
    """Stand in for a module until its one function is called.

    Snakemake loads every executor, and SLURM's loads pandas for a report: a tenth of a small local run.
    """

    def function(*arguments: Any, **options: Any) -> Any:
        return load(function_name)(*arguments, **options)

    def load(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(module_name) is stand_in:
            del sys.modules[module_name]
        return getattr(importlib.import_module(module_name), name)

    stand_in = types.ModuleType(module_name)
    vars(stand_in).update({function_name: function, "__getattr__": load})
    sys.modules.setdefault(module_name, stand_in)


def _call_snakemake(arguments: list[str]) -> bool:
    from snakemake.cli import main

    try:
        main(arguments)
    except SystemExit as ending:
        if isinstance(ending.code, str):
            raise GluflowError(ending.code.removeprefix("Error: ")) from None
        return not ending.code
    return True


def _job_slots(cores: int) -> int:
    """Return the cores to tell Snakemake of.

    Between jobs, and in a step's last round, cores would idle. A run that has the whole machine therefore
    starts twice as many jobs as it has cores, as memory allows. One that was given fewer keeps to them.
    """
    return 2 * cores if cores == available_cores() > 1 else cores


def _memory_mb() -> int:
    """The memory that local jobs may share: the SLURM allocation we are in, or most of the machine's."""
    machine_mb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20
    return int(os.environ.get("SLURM_MEM_PER_NODE") or 0) or int(MEMORY_SHARE * machine_mb)


@contextlib.contextmanager
def _output_to(log: Path) -> Iterator[None]:
    """Divert the descriptors themselves, which Snakemake's children inherit."""
    log.parent.mkdir(parents=True, exist_ok=True)
    _flush()
    saved = {number: os.dup(number) for number in (1, 2)}
    with log.open("a") as file:
        for number in saved:
            os.dup2(file.fileno(), number)
    try:
        yield
    finally:
        _flush()
        for number, original in saved.items():
            os.dup2(original, number)
            os.close(original)


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):  # the disk may be full
            stream.flush()
