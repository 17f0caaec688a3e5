"""The table of commands."""

import importlib
from collections.abc import Sequence
from typing import Annotated

import typer

import gluflow
from gluflow.cli.help import PlainCommand, PlainGroup

COMMANDS = {  # each one's module
    "demo": "demo",
    "init": "demo",
    "run": "run",
    "status": "status",
    "curate": "publish",
    "figures": "publish",
    "clean": "status",
    "inspect": "files",
    "compare": "files",
    "convert": "files",
    "movie": "files",
    "compile": "kernels",
}


def build_app(chosen: Sequence[str] = ()) -> typer.Typer:
    """The application, with only the chosen command's module imported."""
    app = typer.Typer(
        no_args_is_help=True,
        cls=PlainGroup,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"]},
    )
    app.callback()(_gluflow)
    for name in [name for name in COMMANDS if name in chosen] or COMMANDS:
        module = importlib.import_module(f"gluflow.cli.{COMMANDS[name]}")
        app.command(name, cls=getattr(module, "Command", PlainCommand))(getattr(module, name))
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
