"""Driving Snakemake from `gluflow run`, in this process, so that nothing is imported or planned twice."""

import contextlib
import os
import sys
import types
from collections.abc import Iterator, Sequence
from pathlib import Path

import gluflow
from gluflow.errors import GluflowError
from gluflow.pipeline import controller
from gluflow.pipeline.preloader import preloading
from gluflow.pipeline.run import Run

SNAKEMAKE_LOG = "logs/snakemake.log"


def shipped(name: str) -> Path:
    """The folder `workflow`, `profiles` or `config`: inside an installed package, or in the checkout."""
    package = Path(gluflow.__file__).parent
    return package / name if (package / name).is_dir() else package.parents[1] / name


def find_profile(name: str) -> Path:
    """One of our profiles, or the folder of a user's own."""
    for folder in (shipped("profiles") / name, Path(name), Path.home() / ".config/snakemake" / name):
        if name != "default" and any(folder.glob("*.yaml")):
            return folder.absolute()
    raise GluflowError(
        f"There is no profile {name!r}. Use `local`, `slurm`, or a Snakemake profile's folder."
    )


def uses_slurm(profile: Path) -> bool:
    """Whether a profile submits to SLURM."""
    from gluflow.config.parsing import read_yaml

    return any(read_yaml(file).get("executor") == "slurm" for file in profile.glob("*.yaml"))


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_snakemake(run: Run, profile: Path, cores: int | None, extra: Sequence[str]) -> bool:
    """Run the workflow, and say whether Snakemake was content. With `extra` arguments, it speaks itself."""
    arguments = ["--snakefile", str(shipped("workflow") / "Snakefile"), "--profile", str(profile)]
    arguments += ["--workflow-profile", str(shipped("profiles") / "default")]
    on_cluster = uses_slurm(profile)
    cores = cores or (1 if on_cluster else available_cores())
    if on_cluster:
        arguments += ["--jobs", str(run.request.config.cluster.max_jobs), "--local-cores", str(cores)]
    else:
        arguments += ["--resources", f"mem_mb={_memory_mb()}", "--cores", str(cores)]
    if not extra and profile.parent == shipped("profiles"):
        arguments.append("--drop-metadata")  # receipts take its place, and it would import pandas
        _skip_efficiency_reports()
    run.results.mkdir(parents=True, exist_ok=True)
    controller.planned_runs.append(run)
    diverted = contextlib.nullcontext() if extra else _output_to(run.results / SNAKEMAKE_LOG)
    # Started now, so that it loads while Snakemake does.
    preloader = contextlib.nullcontext() if extra or on_cluster else preloading(run, cores)
    try:
        with (
            contextlib.chdir(run.results),
            diverted,
            preloader,
        ):
            from snakemake.cli import main

            main([*arguments, "--nolock", *extra])
    except SystemExit as ending:
        if isinstance(ending.code, str):
            raise GluflowError(ending.code.removeprefix("Error: ")) from None
        return not ending.code
    finally:
        controller.planned_runs.remove(run)
    return True


def _skip_efficiency_reports() -> None:
    """The SLURM plugin loads at every start, and a third of that is pandas, for a report that is off."""
    unused = types.ModuleType("snakemake_executor_plugin_slurm.efficiency_report")
    unused.__dict__["create_efficiency_report"] = None
    sys.modules.setdefault(unused.__name__, unused)


def _memory_mb() -> int:
    """The memory that local jobs may share: the SLURM allocation we are in, or most of the machine's."""
    machine_mb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") >> 20
    return int(os.environ.get("SLURM_MEM_PER_NODE") or 0) or int(0.8 * machine_mb)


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
