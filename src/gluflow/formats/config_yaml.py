"""YAML as people type it. Nothing is guessed from a value's looks, so `007` and `no` stay text."""

import re
from pathlib import Path
from typing import Any

import yaml

from gluflow.errors import GluflowError
from gluflow.formats.text import read_text

MAX_BYTES = 2**22
MAX_DEPTH = 20
MAX_VALUES = 200_000

_LINE_BREAK = re.compile("\r\n|[\r\n\x85\u2028\u2029]")  # as YAML counts lines
_EMPTY = {"", "~", "null"}
_QUOTE_PAIRS = ("“”", "‘’", "„“")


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
    text = re.sub(r"(?m)^[ \t\u00a0]+", lambda indent: " " * len(indent[0].expandtabs(4)), text)
    text = text.replace("\t", " ").replace(":\u00a0", ": ")
    try:
        _check_depth(text, source)
        node = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise GluflowError(_describe(error, text, source)) from error
    return None if node is None else _Builder(source).build(node)


def dump_yaml(values: Any) -> str:
    """Write values that read back the same, here and in any other YAML reader."""
    return yaml.safe_dump(values, sort_keys=False, allow_unicode=True, width=1000)


def _check_depth(text: str, source: str) -> None:
    """The composer recurses, so depth is checked on the flat stream of events first."""
    depth = 0
    for event in yaml.parse(text, Loader=yaml.BaseLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise GluflowError(f"{source} is nested more than {MAX_DEPTH} levels deep. Is it a config?")


def _describe(error: yaml.YAMLError, text: str, source: str) -> str:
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
        return node.value if getattr(node, "style", None) else _plain_value(node.value)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, item in node.value:
            where = f"{self.source}, line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise GluflowError(f"{where}: a name is expected before the colon.")
            if key.value in values:
                raise GluflowError(f"{where}: `{key.value}` is given a second time. Merge the two.")
            values[key.value] = self.build(item, depth)
        inherited = values.pop("<<") if isinstance(values.get("<<"), dict) else {}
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
