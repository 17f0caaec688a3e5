"""The settings explained, from their own models: as a commented config, a manual page and a schema."""

import json
import textwrap
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from gluflow import schema
from gluflow.config.root import Config, foreign_sections

_BOUNDS = {"gt": "above", "ge": "from", "lt": "below", "le": "up to"}
_KINDS = {bool: "true or false", int: "whole number", float: "number", str: "text"}
_FIRST = ("assay", "data", "out")
_COMMENT_WIDTH = 108
_YAML_BOOLEANS = ("no", "yes", "on", "off")  # other YAML readers need these quoted


def commented_config(assay: str) -> str:
    """A config in which every setting of the assay stands at its default, with what it means."""
    lines = [
        "# A gluflow config. Run it with: gluflow run --config config.yaml",
        "# Relative paths start from this file's folder. An empty or missing value means the default.",
    ]
    hidden = {*foreign_sections(assay), "format_version", "inputs"}
    chosen = {"assay": assay, "data": "raw"}
    for name, field in _ordered_fields().items():
        if name not in hidden:
            lines += ["", *_commented(name, field, "", chosen.get(name))]
    return "\n".join(lines) + "\n"


def manual_page() -> str:
    """docs/settings.md, below its introduction."""
    plain = {
        name: field for name, field in _ordered_fields().items() if not schema.section_of(field.annotation)
    }
    lines = ["## General", "", *_table(plain)]
    for name, field in Config.model_fields.items():
        if section := schema.section_of(field.annotation):
            fields = {f"{name}.{inner}": leaf for inner, leaf in _with_members(section)}
            lines += ["", f"## `{name}`", "", _summary(section), "", *_table(fields)]
    return "\n".join(lines) + "\n"


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a config, for editors and other tools."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | Config.model_json_schema()


def _ordered_fields() -> dict[str, FieldInfo]:
    """The top-level settings: `_FIRST`, the other single ones, then the sections."""
    fields = Config.model_fields

    def rank(name: str) -> tuple[bool, bool]:
        is_section = schema.section_of(fields[name].annotation) is not None
        return is_section, name not in _FIRST

    return {name: fields[name] for name in sorted(fields, key=rank)}


def _commented(name: str, field: FieldInfo, indent: str, chosen: str | None = None) -> Iterator[str]:
    section = schema.section_of(field.annotation)
    text = " ".join((field.description or (_summary(section) if section else "")).split())
    choices = f" One of: {', '.join(_choices(field))}." if len(_choices(field)) > 1 else ""
    margin = f"{indent}# "
    yield from textwrap.wrap(text + choices, _COMMENT_WIDTH, initial_indent=margin, subsequent_indent=margin)
    if section is None or field.default is None:
        yield f"{indent}{name}: {chosen or _default(field)}".rstrip()
        return
    yield f"{indent}{name}:"
    for inner, leaf in section.model_fields.items():
        yield from _commented(leaf.alias or inner, leaf, indent + "  ")


def _with_members(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo]]:
    """Each setting, and after a list of groups the settings of one member."""
    for name, field in schema.leaves(model).items():
        yield name, field
        for container, mark in ((tuple, "[]"), (list, "[]"), (dict, ".NAME")):
            if member := schema.section_of(schema.member_of(field.annotation, container)):
                yield from ((f"{name}{mark}.{inner}", leaf) for inner, leaf in _with_members(member))


def _table(fields: dict[str, FieldInfo]) -> Iterator[str]:
    yield from ("| Setting | Default | Values | Meaning |", "|---|---|---|---|")
    for name, field in fields.items():
        default = f"`{_default(field)}`" if _default(field) else ""
        if field.is_required():
            default = "required"
        meaning = " ".join((field.description or "").split()).replace("|", "\\|")
        yield f"| `{name}` | {default} | {_values(field)} | {meaning} |"


def _summary(section: type[BaseModel]) -> str:
    return " ".join((section.__doc__ or "").split("\n\n")[0].split())


def _default(field: FieldInfo) -> str:
    value = None if field.is_required() else to_jsonable_python(field.get_default(call_default_factory=True))
    if value is None or value in ([], {}):
        return ""
    bare = isinstance(value, str) and value.isidentifier() and value.lower() not in _YAML_BOOLEANS
    return value if bare else json.dumps(value, ensure_ascii=False)


def _choices(field: FieldInfo) -> list[str]:
    literals = [
        kind for kind in schema.alternatives(field.annotation) if typing.get_origin(kind) is typing.Literal
    ]
    return [str(choice) for kind in literals for choice in typing.get_args(kind)]


def _values(field: FieldInfo) -> str:
    """What a setting accepts, in words, such as "number above 0"."""
    if schema.is_file_name(schema.hint_of(field)):
        return "path"
    kinds = schema.alternatives(field.annotation)
    words = [_KINDS[kind] for kind in kinds if kind in _KINDS] + [f"`{choice}`" for choice in _choices(field)]
    words += ["list" for kind in kinds if typing.get_origin(kind) in (tuple, list)]
    bounds = [
        f"{word} {getattr(rule, key):g}"
        for rule in field.metadata
        for key, word in _BOUNDS.items()
        if hasattr(rule, key)
    ]
    return " ".join([", ".join(words), *bounds]).strip()
