"""`gluflow demo`."""

import importlib
from pathlib import Path
from typing import Annotated, Literal

import typer

from gluflow.cli.init import Assay, check_assay
from gluflow.cli.run import Assignments, Cores, Profile, execute
from gluflow.errors import GluflowError

HEADING = "# Written by `gluflow demo` for its simulated data.\n"


def demo(
    folder: Annotated[Path | None, typer.Argument(help="Where to put it. Default: gluflow-demo.")] = None,
    assay: Assay = "glutamate",
    microscope: Annotated[
        Literal["raster", "slap2"], typer.Option(help="For the glutamate assay.")
    ] = "raster",
    assignments: Assignments = None,
    cores: Cores = None,
    profile: Profile = "local",
) -> None:
    """Simulate a small experiment, run it, and print where the report is."""
    from gluflow.formats.config import load_request, parse_assignments

    check_assay(assay)
    if microscope != "raster" and assay != "glutamate":
        raise GluflowError(f"--microscope {microscope} is for the glutamate assay. Leave out one of the two.")
    kind = microscope if assay == "glutamate" else assay
    overrides = parse_assignments(assignments or [])
    config = _simulate(folder or Path("gluflow-demo" + ("" if kind == "raster" else f"-{kind}")), assay, kind)
    execute(load_request([config], overrides), profile, cores)


def _simulate(folder: Path, assay: str, kind: str) -> Path:
    """Write the data and its config, unless an earlier demo did. Return the config's path."""
    from gluflow.formats.config_yaml import dump_yaml
    from gluflow.formats.ledger import write_text

    config, mark = folder / "config.yaml", folder / f".demo-{kind}"
    if not mark.exists() and folder.exists() and (folder.is_file() or any(folder.iterdir())):
        raise GluflowError(f"{folder} is not empty. Name a new folder for the demo.")
    if not config.exists():
        typer.echo(f"Simulating a small experiment in {folder / 'raw'}")
        (folder / "raw").mkdir(parents=True, exist_ok=True)
        mark.touch()
        settings = importlib.import_module(f"gluflow.simulate.{kind}").write_demo(folder.absolute() / "raw")
        write_text(config, HEADING + dump_yaml({"assay": assay, "data": "raw", "out": "results"} | settings))
    return config
