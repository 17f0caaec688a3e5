"""`gluflow init`."""

import difflib
import shlex
from pathlib import Path
from typing import Annotated

import typer

from gluflow.errors import GluflowError

Assay = Annotated[
    str, typer.Option(help="glutamate, cardiomyocyte, synapse_plate, astrocyte or cell_traces.")
]


def init(
    folder: Annotated[Path, typer.Argument(help="The project's folder.")], assay: Assay = "glutamate"
) -> None:
    """Write a commented config."""
    from gluflow.formats.ledger import write_text
    from gluflow.settings.reference import commented_config

    check_assay(assay)
    config = folder / "config.yaml"
    if config.exists():
        raise GluflowError(f"{config} exists already. Edit it, or name another folder.")
    write_text(config, commented_config(assay))
    typer.echo(f"Wrote {config}. Set `data` in it, then: gluflow run --config {shlex.quote(str(config))}")


def check_assay(assay: str) -> None:
    """Refuse an unknown assay."""
    from gluflow.settings.root import ASSAYS

    if assay not in ASSAYS:
        close = difflib.get_close_matches(assay.lower(), ASSAYS, n=1)
        remedy = f"Did you mean {close[0]}?" if close else f"Choose one of: {', '.join(ASSAYS)}."
        raise GluflowError(f"There is no assay {assay!r}. {remedy}")
