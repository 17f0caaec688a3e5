"""The commands that look at files: `inspect`, `compare` and `convert`."""

from pathlib import Path
from typing import Annotated

import typer

from gluflow.cli.run import Assignments


def inspect(
    file: Annotated[Path, typer.Argument(help="A movie, an ROI file or a result.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    assignments: Assignments = None,
) -> None:
    """Show how a movie, ROI file or result is understood."""
    from gluflow.cli.inspect import inspect_file
    from gluflow.formats.config import parse_assignments
    from gluflow.formats.config_values import validate

    acquisition = validate(parse_assignments(assignments)).acquisition if assignments else None
    inspect_file(file, as_json=as_json, acquisition=acquisition)
