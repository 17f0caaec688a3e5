"""How groups of settings are declared, and walked so that nothing lists their fields a second time."""

import types
import typing
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field
from pydantic.fields import FieldInfo

FileName = Annotated[str, Field(min_length=1, json_schema_extra={"format": "path"})]
"""An input file or folder. It reaches steps as an absolute path, and a change in it reruns them."""


_PATH_MARK = typing.get_args(FileName)[1].json_schema_extra  # what tells a `FileName` from other text


class Section(BaseModel):
    """Frozen settings that refuse unknown names. A field's docstring is its description for users."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )


# Walking the models' type hints


def alternatives(hint: Any) -> list[Any]:
    """The bare types that a hint allows, with unions opened and constraints dropped."""
    origin = typing.get_origin(hint)
    if origin is Annotated:
        return alternatives(typing.get_args(hint)[0])
    if origin in (typing.Union, types.UnionType):
        return [bare for member in typing.get_args(hint) for bare in alternatives(member)]
    return [hint]


def section_of(hint: Any) -> type[BaseModel] | None:
    """The group of settings that a hint stands for, if it does."""
    for bare in alternatives(hint):
        if isinstance(bare, type) and issubclass(bare, BaseModel):
            return bare
    return None


def member_of(hint: Any, container: type) -> Any:
    """The hint of what a `tuple`, `list` or `dict` holds, or None if the hint allows no such container."""
    for bare in alternatives(hint):
        if typing.get_origin(bare) is container:
            return typing.get_args(bare)[1 if container is dict else 0]
    return None


def hint_of(field: FieldInfo) -> Any:
    """A field's type, keeping the mark of a `FileName`, which pydantic moves out of a bare one."""
    return FileName if field.json_schema_extra == _PATH_MARK else field.annotation


def is_file_name(hint: Any) -> bool:
    """Whether a hint is `FileName`, alone or in a union."""
    in_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    return FileName in (typing.get_args(hint) if in_union else (hint,))


@cache
def leaves(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """Every single setting by its dotted name."""
    found: dict[str, FieldInfo] = {}
    for name, field in model.model_fields.items():
        if section := section_of(field.annotation):
            found |= {f"{name}.{inner}": leaf for inner, leaf in leaves(section).items()}
        else:
            found[name] = field
    return found


def named_files(value: Any, hint: Any = None) -> Iterator[str]:
    """Every `FileName` that validated settings hold."""
    if isinstance(value, BaseModel):
        for name, field in type(value).model_fields.items():
            yield from named_files(getattr(value, name), hint_of(field))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from named_files(item, member_of(hint, type(value)))
    elif isinstance(value, dict):
        for item in value.values():
            yield from named_files(item, member_of(hint, dict))
    elif isinstance(value, str) and is_file_name(hint):
        yield value


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested settings into dotted names."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value
    return flat
