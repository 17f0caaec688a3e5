"""The manual's pages on the Python API and on the commands, from their docstrings and help texts."""

import ast
import functools
import importlib
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import typer

from gluflow.cli.app import build_app

LISTS = ("Parameters", "Attributes", "Returns", "Yields", "Raises")  # sections that hold named entries
RESULTS = ("Attributes", "Returns", "Yields")  # sections that name what a caller is handed
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def api_page(package: ModuleType) -> str:
    """Describe what `package.__all__` names, and each of its classes that a caller can be handed."""
    exported = [getattr(package, name) for name in package.__all__]
    queue = [each for each in exported if callable(each)]
    blocks = []
    for thing in queue:
        if any(thing in getattr(other, "__mro__", ())[1:] for other in queue):
            continue  # its subclass shows all of it
        prefix = f"{package.__name__}." if thing in exported else ""
        members = _members(thing) if inspect.isclass(thing) else {}
        blocks += _describe(thing, f"## `{prefix}{thing.__name__}`", is_called=thing in exported)
        for name, member in members.items():
            blocks += _describe(member, f"### `{thing.__name__}.{name}`", is_called=callable(member))
        for each in (thing, *members.values()):
            queue += [kind for kind in _classes_returned(each, package.__name__) if kind not in queue]
    return "\n\n".join(blocks) + "\n"


def _members(kind: type) -> dict[str, Any]:
    """Return the public methods and properties, with those inherited from the package's own classes."""
    package = kind.__module__.partition(".")[0]
    names = [name for base in kind.__mro__ if base.__module__.startswith(package) for name in vars(base)]
    members = {name: getattr(kind, name) for name in names if not name.startswith("_")}
    return {name: member for name, member in members.items() if inspect.isfunction(_code_of(member))}


def _code_of(member: Any) -> Any:
    """Return the function behind a property or a class method."""
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else getattr(member, "__func__", member)


def _sections(thing: Any) -> dict[str, str]:
    """Split a NumPy docstring by its headings. The text before the first has the heading ""."""
    parts = ["", *_HEADING.split(inspect.getdoc(thing) or "")]
    return {heading: text.strip("\n") for heading, text in zip(parts[::2], parts[1::2], strict=True)}


def _entries(section: str) -> list[tuple[str, str]]:
    """Return each unindented line, with the indented text below it."""
    entries = [entry.partition("\n") for entry in re.split(r"\n+(?=\S)", section) if entry]
    return [(head, " ".join(text.split())) for head, _, text in entries]


def _classes_returned(thing: Any, package: str) -> list[type]:
    code, sections = _code_of(thing), _sections(thing)
    types = [head for name in RESULTS for head, _ in _entries(sections.get(name, ""))]
    types.append(str(getattr(code, "__annotations__", {}).get("return", "")))
    known = _names_in(sys.modules[code.__module__], package)
    named = [known.get(word) for word in dict.fromkeys(re.findall(r"\b[A-Z]\w+", " ".join(types)))]
    return [kind for kind in named if inspect.isclass(kind) and kind.__module__.startswith(package)]


@functools.cache
def _names_in(module: ModuleType, package: str) -> dict[str, Any]:
    """Return a module's names, with those that it imports only on first use."""
    names = dict(vars(module))
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(package):
            source = importlib.import_module(node.module)
            names |= {alias.name: getattr(source, alias.name, None) for alias in node.names}
    return names


def _describe(thing: Any, heading: str, *, is_called: bool) -> Iterator[str]:
    yield heading
    if is_called:
        yield f"```text\n{_call(thing)}\n```"
    for name, text in _sections(thing).items():
        if name == "Parameters" and not is_called:
            continue
        if name:
            yield f"**{name}**"
        if name in LISTS:
            yield "\n".join(_list_item(head, meaning, name) for head, meaning in _entries(text))
        elif name == "Examples":
            yield f"```text\n{text}\n```"
        else:
            yield text


def _call(function: Any) -> str:
    """Show how to call it. The docstring gives the types, in words."""
    signature = inspect.signature(function)
    bare = [
        each.replace(annotation=each.empty) for name, each in signature.parameters.items() if name != "self"
    ]
    call = f"{function.__name__}{signature.replace(parameters=bare, return_annotation=signature.empty)}"
    return "\n".join(
        textwrap.wrap(call.replace("slice(None, None, None)", "ALL"), 100, subsequent_indent="    ")
    )


def _list_item(head: str, meaning: str, section: str) -> str:
    name, colon, kind = head.partition(" : ")
    if colon:
        head = f"`{name}`, {kind}"
    elif section in ("Parameters", "Raises"):
        head = f"`{name}`"
    return f"- {head}: {meaning}" if meaning else f"- {head}"


def commands_page() -> str:
    """Describe each command and its options, as `--help` does."""
    blocks = []
    for name, command in typer.main.get_command(build_app()).commands.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        usage = " ".join(["gluflow", name, *map(_argument_usage, arguments), "[OPTIONS]"])
        rows = ["| Argument or option | Meaning |", "|---|---|", *map(_option_row, command.params)]
        blocks += [f"## `gluflow {name}`", f"```text\n{usage}\n```", command.help, "\n".join(rows)]
    return "\n\n".join(blocks) + "\n"


def _argument_usage(argument: Any) -> str:
    name = argument.name.upper() + ("..." if argument.nargs == -1 else "")
    return name if argument.required else f"[{name}]"


def _option_row(option: Any) -> str:
    if option.param_type_name == "argument":
        return f"| `{option.name.upper()}` | {option.help} |"
    value = "" if option.is_flag else f" {option.metavar or 'VALUE'}"
    default = f" Default: `{option.default}`." if option.default else ""
    return f"| `{', '.join(option.opts)}{value}` | {option.help}{default} |"
