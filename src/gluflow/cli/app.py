"""The table of commands."""

import importlib
from collections.abc import Sequence
from typing import Annotated

import typer

import gluflow

COMMANDS = {  # each one's module
    "demo": "demo",
    "init": "demo",
    "run": "run",
    "status": "status",
    "clean": "status",
    "inspect": "files",
    "compare": "files",
    "convert": "files",
    "movie": "files",
    "compile": "kernels",
}


def build_app(chosen: Sequence[str] = ()) -> typer.Typer:
    """The application, with only the chosen command's module imported."""
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_gluflow)
    for name in [name for name in COMMANDS if name in chosen] or COMMANDS:
        module = importlib.import_module(f"gluflow.cli.{COMMANDS[name]}")
        app.command(name, cls=getattr(module, "Command", None))(getattr(module, name))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"gluflow {gluflow.__version__}")
        raise typer.Exit


def _gluflow(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Turn fluorescence movies into synapses and their activity, here or on a SLURM cluster."""
