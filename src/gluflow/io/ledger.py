"""The small JSON and text files in which a run keeps its records."""

import json
from pathlib import Path
from typing import Any

from gluflow.io.files import atomic_path

VERDICT = "verdict.json"


def write_json(path: Path, values: Any, *, indent: int | None = None) -> None:
    """Write dataclasses, dicts and lists."""
    write_text(path, json.dumps(values, default=vars, indent=indent) + "\n")


def write_text(path: Path, text: str) -> None:
    """Write a file, unless it already says just this."""
    content = text.encode(errors="backslashreplace")
    if not path.is_file() or path.read_bytes() != content:
        with atomic_path(path) as partial:
            partial.write_bytes(content)


def read_json(path: Path) -> Any:
    """A file's values, or None if it is missing or a crash left it torn."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
