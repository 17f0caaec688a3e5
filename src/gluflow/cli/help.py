"""Help that names what an option takes, rather than its Python type."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

# By the option's name. Any other shows its choices, or its kind of number.
VALUES = {"out": "PATH", "config": "FILE", "profile": "NAME", "assay": "NAME", "sources": "LIST"}


def _plainly(parameters: list[Any]) -> list[Any]:
    for each in parameters:
        if each.param_type_name == "argument":
            each.display_type_rich = lambda ctx: None
        elif each.is_flag:
            each.metavar = ""
        elif each.metavar is None and each.name in VALUES:
            each.metavar = VALUES[each.name]
    return parameters


class PlainCommand(TyperCommand):
    """A command with such help."""

    def get_params(self, ctx: Any) -> list[Any]:
        """Return the parameters, `--help` included."""
        return _plainly(super().get_params(ctx))


class PlainGroup(TyperGroup):
    """The list of commands, with such help."""

    def get_params(self, ctx: Any) -> list[Any]:
        """Return the parameters, `--help` included."""
        return _plainly(super().get_params(ctx))
