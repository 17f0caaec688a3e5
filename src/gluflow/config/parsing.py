"""From YAML as people type it to validated settings, with messages that name the mistake."""

import difflib
import os
import re
import typing
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ValidationError

from gluflow import schema
from gluflow.config.root import FORMAT_VERSION, Config
from gluflow.errors import GluflowError
from gluflow.io.text import read_text

# Far beyond any config. They keep a wrong file from exhausting memory.
MAX_BYTES = 2**22
MAX_DEPTH = 20
MAX_VALUES = 200_000
MAX_PATH_CHARACTERS = 4096  # Linux's PATH_MAX

# Likeness is difflib's ratio, from 0 to 1. Both figures are empirical.
MIN_LIKENESS = 0.65  # for a setting to be suggested
LACKS_UNIT_LIKENESS = 0.9  # of a name's beginning, such as `frame_rate`, to the whole name

_LINE_BREAK = re.compile("\r\n|[\r\n\x85\u2028\u2029]")  # as YAML counts lines
_EMPTY = {"", "~", "null"}
_QUOTE_PAIRS = ("“”", "‘’", "„“")  # what word processors make of quotation marks
# Not `1,234`, whose comma may separate thousands.
_DECIMAL_COMMA = re.compile(r"[+-]?(\d+,(\d{1,2}|\d{4,})|0,\d+)([eE][+-]?\d+)?")


# Reading YAML. Nothing is guessed from a value's looks, so `007` and `no` stay text.


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a file of `name: value` lines. JSON is such a file too."""
    values = parse_yaml(read_text(path, max_bytes=MAX_BYTES), str(path))
    if values is not None and not isinstance(values, dict):
        raise GluflowError(
            f"{path} holds no settings. Write one a line as `name: value`, with a space after the colon."
        )
    return values or {}


def parse_yaml(text: str, source: str) -> Any:
    """Parse text into dicts, lists, None, numbers and strings. `source` is named in messages."""
    # YAML forbids tabs and ignores no-break spaces, but both come with pasted text.
    text = re.sub(r"(?m)^[ \t\u00a0]+", lambda indent: " " * len(indent[0].expandtabs(4)), text)
    text = text.replace("\t", " ").replace(":\u00a0", ": ")
    try:
        _check_depth(text, source)
        node = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise GluflowError(_describe_yaml_error(error, text, source)) from error
    return None if node is None else _Builder(source).build(node)


def dump_yaml(values: Any) -> str:
    """Write values that read back the same, here and in any other YAML reader."""
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True, width=1000)


def _check_depth(text: str, source: str) -> None:
    """The composer recurses, so depth is checked on the flat stream of events first."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > MAX_DEPTH:
            raise GluflowError(f"{source} is nested more than {MAX_DEPTH} levels deep. Is it a config?")


def _describe_yaml_error(error: yaml.YAMLError, text: str, source: str) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"{source} holds a character that YAML forbids. Save it as plain text."
    line = _LINE_BREAK.split(text)[mark.line].strip()
    remedy = (
        "Put a path with backslashes in 'single quotes'."
        if "\\" in line
        else "Check this line and the one before: indent alike, put a space after each colon, "
        "and put 'single quotes' round text that holds any of : # * { ["
    )
    return f"{source}, line {mark.line + 1} ({line[:60]!r}): {getattr(error, 'problem', '')}. {remedy}"


class _Builder:
    """Turns nodes into values, counting them, because aliases can make a small file huge or endless."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.count = 0

    def build(self, node: yaml.Node, depth: int = 0) -> Any:
        self.count += 1
        if self.count > MAX_VALUES or depth > MAX_DEPTH:
            raise GluflowError(f"{self.source} expands to too many values. Remove its aliases (*name).")
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth + 1)
        is_quoted = bool(getattr(node, "style", None))
        return node.value if is_quoted else _plain_value(node.value)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, item in node.value:
            where = f"{self.source}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise GluflowError(f"{where}: a name is expected before the colon.")
            if key.value in values:
                raise GluflowError(f"{where}: `{key.value}` is given a second time. Merge the two.")
            values[key.value] = self.build(item, depth)
        inherited = values.pop("<<") if isinstance(values.get("<<"), dict) else {}  # YAML's merge key
        return inherited | values


def _plain_value(text: str) -> Any:
    """A number only if it would be written back exactly so; the settings' own types convert the rest."""
    if text.lower() in _EMPTY:
        return None
    if len(text) > 1 and text[0] + text[-1] in _QUOTE_PAIRS:
        return text[1:-1]
    if re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]{1,20})?", text):
        number = float(text) if "." in text else int(text)
        return number if repr(number) == text else text
    return text


# Tidying and validating settings


def tidy(values: dict[str, Any], folder: Path, source: str) -> dict[str, Any]:
    """Give names their proper spelling and nesting, and make paths absolute from `folder`."""
    version = values.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise GluflowError(f"{source} was written by a newer gluflow (format {version}). Upgrade gluflow.")
    return _Tidier(folder, source).section(values, Config, "")


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Lay nested settings over others."""
    merged = dict(base)
    for name, value in changes.items():
        both = isinstance(value, dict) and isinstance(merged.get(name), dict)
        merged[name] = merge(merged[name], value) if both else value
    return merged


def validate(values: dict[str, Any], where: str = "") -> Config:
    """Check tidy values against the settings' types and ranges."""
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = "\n".join(_describe(problem) for problem in error.errors()[:10])
        raise GluflowError(where + problems) from None


def spelling(name: str) -> str:
    """A name without its letter case, and with underscores for spaces and hyphens."""
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def suggest(name: str) -> str | None:
    """The setting that a mistyped or misplaced dotted name most likely means."""
    names = list(schema.leaves(Config))
    names += [section for section in Config.model_fields if section not in names]

    def score(known: str) -> float:
        """The last part counts twice, because a setting is often put in the wrong section."""
        last_part = _last_part_likeness(name, known)
        whole = difflib.SequenceMatcher(None, name, known).ratio()
        return last_part + whole + last_part

    best = max(names, key=score)
    return best if _last_part_likeness(name, best) >= MIN_LIKENESS else None


def _last_part_likeness(typed_name: str, known_name: str) -> float:
    typed = typed_name.rpartition(".")[2]
    known = known_name.rpartition(".")[2]
    likeness = difflib.SequenceMatcher(None, typed, known).ratio()
    lacks_unit = len(typed) > 3 and known.startswith(typed)
    return max(likeness, LACKS_UNIT_LIKENESS) if lacks_unit else likeness


def absolute(text: str, folder: Path) -> str:
    """A typed path from `folder`. Links are kept, since they may be the name that all nodes share."""
    if "\0" in text or len(text) > MAX_PATH_CHARACTERS:
        raise GluflowError(f"{text[:60]!r} is not a path.")
    path = folder / os.path.expanduser(text)  # noqa: PTH111 (Path.expanduser raises for unknown users)
    if "\\" in text and not os.path.lexists(path):
        path = folder / text.replace("\\", "/")
    return os.path.realpath(path) if ".." in path.parts else str(path)


class _Tidier:
    """Walks typed values beside the models that they are meant for. A `prefix` is the dotted name so far."""

    def __init__(self, folder: Path, source: str) -> None:
        self.folder = folder
        self.source = source

    def section(self, values: Any, model: type[BaseModel], prefix: str) -> dict[str, Any]:
        if not isinstance(values, dict):
            example = f"{prefix}{next(iter(model.model_fields), 'name')}"
            raise GluflowError(
                f"{self.source}: `{prefix[:-1]}` is a group of settings, such as `{example}`, but is given "
                f"{str(values)[:60]!r}. Put each on an indented line, with a space after its colon."
            )
        tidied: dict[str, Any] = {}
        for typed, value in values.items():
            head, _, rest = str(typed).partition(".")
            name = self._known_name(head, model, prefix, str(typed))
            entry = self._field(model, name, {rest: value} if rest else value, prefix)
            if twice := schema.flatten(entry).keys() & schema.flatten(tidied).keys():
                raise GluflowError(f"{self.source}: `{prefix}{min(twice)}` is given twice. Keep one.")
            tidied = merge(tidied, entry)
        return tidied

    def _known_name(self, head: str, model: type[BaseModel], prefix: str, typed: str) -> str:
        names = {
            spelling(field.alias or name): field.alias or name for name, field in model.model_fields.items()
        }
        if spelling(head) in names:
            return names[spelling(head)]
        close = suggest(prefix + spelling(typed)[:100])
        remedy = f"Did you mean `{close}`?" if close else f"The names here are: {', '.join(names.values())}."
        raise GluflowError(f"{self.source}: there is no setting `{prefix}{typed[:100]}`. {remedy}")

    def _field(self, model: type[BaseModel], name: str, value: Any, prefix: str) -> dict[str, Any]:
        field = next(field for own, field in model.model_fields.items() if name in (own, field.alias))
        if model is Config and name == "experiments":
            return {name: self._experiments(value or {})}
        may_be_none = type(None) in schema.alternatives(field.annotation)
        if value is None and not may_be_none:  # an empty value means the default
            if schema.section_of(field.annotation) or field.is_required():
                return {}
            return {name: field.get_default(call_default_factory=True)}
        if model is Config and name == "out" and not isinstance(value, dict | list):
            return {name: absolute(str(value), self.folder)}
        return {name: self._value(value, schema.hint_of(field), f"{prefix}{name}.")}

    def _experiments(self, experiments: Any) -> dict[str, Any]:
        if not isinstance(experiments, dict):
            raise GluflowError(f"{self.source}: list `experiments` by name, as in `mouse1: {{data: raw/1}}`.")
        tidied: dict[str, Any] = {}
        for typed, values in experiments.items():
            own = values if isinstance(values, dict) else {"data": values}
            tidier = _Tidier(self.folder, f"{self.source}, experiment {typed}")
            tidied[str(typed)] = tidier.section(own, Config, "")
        return tidied

    def _value(self, value: Any, hint: Any, prefix: str) -> Any:
        kinds = schema.alternatives(hint)
        section = schema.section_of(hint)
        if section and (isinstance(value, dict) or len(kinds) == 1):
            return self.section(value, section, prefix)
        member = schema.member_of(hint, tuple) or schema.member_of(hint, list)
        only_lists = all(typing.get_origin(kind) in (tuple, list) or kind is type(None) for kind in kinds)
        if member and value is not None and (isinstance(value, list | tuple) or only_lists):
            items = value if isinstance(value, list | tuple) else [value]  # a lone item needs no brackets
            return [self._value(item, member, prefix) for item in items]
        if isinstance(value, dict) and (member := schema.member_of(hint, dict)):
            return {key: self._value(item, member, prefix) for key, item in value.items()}
        return self._scalar(value, hint, kinds)

    def _scalar(self, value: Any, hint: Any, kinds: list[Any]) -> Any:
        if schema.is_file_name(hint) and isinstance(value, str | int | float) and value != "":
            return absolute(str(value), self.folder)
        if isinstance(value, bool) and bool not in kinds:
            return str(value)  # pydantic would take it for the number 0 or 1
        if not isinstance(value, str):
            return value
        if float in kinds and _DECIMAL_COMMA.fullmatch(value):
            return value.replace(",", ".")
        if value.lower() == "none" and type(None) in kinds and not _choices(kinds).get("none"):
            return None
        return _choices(kinds).get(spelling(value), value)


def _choices(kinds: list[Any]) -> dict[str, Any]:
    literals = [kind for kind in kinds if typing.get_origin(kind) is typing.Literal]
    return {spelling(str(choice)): choice for kind in literals for choice in typing.get_args(kind)}


def _describe(problem: Any) -> str:
    name = ".".join(str(part + 1 if isinstance(part, int) else part) for part in problem["loc"])
    typed = problem["input"]
    if problem["type"] == "missing":
        return f"The setting `{name}` is missing. Add it."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    if isinstance(typed, dict) and problem["type"] == "value_error":
        return f"In `{name}`: {reason}." if name else f"{reason}."
    if problem["type"] in ("float_parsing", "int_parsing"):
        kind = "a whole number" if problem["type"] == "int_parsing" else "a number such as 30.5"
        reason = f"it should be {kind}, with no unit or comma"
    if problem["type"] == "string_pattern_mismatch":
        reason = f"it should have the form {problem['ctx']['pattern']}"
    return f"The setting `{name}` cannot be {str(typed)[:60]!r}: {reason}."
