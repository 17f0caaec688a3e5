"""`gluflow init` and `gluflow demo`: the commands that start an experiment."""

import difflib
import importlib
import shlex
from pathlib import Path
from typing import Annotated, Literal

import typer

from gluflow.cli.run import Assignments, Cores, Profile, execute
from gluflow.errors import GluflowError

Assay = Annotated[
    str, typer.Option(help="glutamate, cardiomyocyte, synapse_plate, astrocyte or cell_traces.")
]


HEADING = "# Written by `gluflow demo` for its simulated data.\n"


def init(
    folder: Annotated[Path, typer.Argument(help="The project's folder.")], assay: Assay = "glutamate"
) -> None:
    """Write a commented config."""
    from gluflow.config.reference import commented_config
    from gluflow.io.ledger import write_text

    check_assay(assay)
    config = folder / "config.yaml"
    if config.exists():
        raise GluflowError(f"{config} exists already. Edit it, or name another folder.")
    write_text(config, commented_config(assay))
    typer.echo(f"Wrote {config}. Set `data` in it, then: gluflow run --config {shlex.quote(str(config))}")


def check_assay(assay: str) -> None:
    """Refuse an unknown assay."""
    from gluflow.config.root import ASSAYS

    if assay not in ASSAYS:
        close = difflib.get_close_matches(assay.lower(), ASSAYS, n=1)
        remedy = f"Did you mean {close[0]}?" if close else f"Choose one of: {', '.join(ASSAYS)}."
        raise GluflowError(f"There is no assay {assay!r}. {remedy}")


def demo(
    folder: Annotated[Path | None, typer.Argument(help="Where to put it. Default: gluflow-demo.")] = None,
    assay: Assay = "glutamate",
    microscope: Annotated[
        Literal["raster", "slap2"], typer.Option(help="raster or slap2, for the glutamate assay.")
    ] = "raster",
    stimuli: Annotated[
        Literal["gratings", "pulses"] | None,
        typer.Option(help="gratings, to see tuning, or pulses, to see release probability."),
    ] = None,
    assignments: Assignments = None,
    cores: Cores = None,
    profile: Profile = "local",
) -> None:
    """Simulate a small experiment, run it, and print where the report is."""
    from gluflow.config.loading import load_request, parse_assignments

    check_assay(assay)
    if microscope != "raster" and assay != "glutamate":
        raise GluflowError(f"--microscope {microscope} is for the glutamate assay. Leave out one of the two.")
    if stimuli and (assay, microscope) != ("glutamate", "raster"):
        raise GluflowError("--stimuli is for the glutamate assay's raster demo. Leave out the other options.")
    kind = stimuli or (microscope if assay == "glutamate" else assay)
    overrides = parse_assignments(assignments or [])
    config = _simulate(folder or Path("gluflow-demo" + ("" if kind == "raster" else f"-{kind}")), assay, kind)
    execute(load_request([config], overrides), profile, cores)


def _simulate(folder: Path, assay: str, kind: str) -> Path:
    """Write the data and its config, unless an earlier demo did. Return the config's path."""
    from gluflow.config.parsing import dump_yaml
    from gluflow.io.ledger import write_text

    config, mark = folder / "config.yaml", folder / f".demo-{kind}"
    if not mark.exists() and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise GluflowError(f"{folder} is not empty. Name a new folder for the demo.")
    if not config.exists():
        typer.echo(f"Simulating a small experiment in {folder / 'raw'}")
        (folder / "raw").mkdir(parents=True, exist_ok=True)
        mark.touch()
        simulator = f"gluflow.assays.{assay}.simulate" + (f".{kind}" if assay == "glutamate" else "")
        settings = importlib.import_module(simulator).write_demo(folder.absolute() / "raw")
        write_text(config, HEADING + dump_yaml({"assay": assay, "data": "raw", "out": "results"} | settings))
    return config
