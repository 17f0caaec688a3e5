"""`gluflow inspect`: print how a file is understood."""

import json
from pathlib import Path
from typing import Any

import typer

from gluflow.settings.acquisition import AcquisitionSettings
from gluflow.stages.describe import describe

MAX_LISTED = 8
MAX_ROWS = 200


def inspect_file(path: Path, *, as_json: bool, acquisition: AcquisitionSettings | None = None) -> None:
    """Print a description, as JSON or as aligned text."""
    facts = describe(path, acquisition)
    lines = [json.dumps(facts, indent=2)] if as_json else [str(path), *_lay_out(facts)]
    typer.echo("\n".join(lines).encode(errors="backslashreplace").decode())


def _lay_out(facts: dict[str, Any]) -> list[str]:
    tables = {name: rows for name, rows in facts.items() if _is_table(rows)}
    plain = [[name, _word(value)] for name, value in facts.items() if name not in (*tables, "warnings")]
    lines = _align(plain)
    for name, rows in tables.items():
        columns = list(dict.fromkeys(key for row in rows for key in row if key not in ("files", "warnings")))
        body = [[_word(row.get(column, "")) for column in columns] for row in rows[:MAX_ROWS]]
        lines += ["", f"  {len(rows)} {name}", *_align([columns, *body])]
        lines += [f"  and {len(rows) - MAX_ROWS} more; --json lists all"] if len(rows) > MAX_ROWS else []
    return lines + [f"  Warning: {_word(warning)}" for warning in facts.get("warnings", ())]


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _align(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _word(value: Any) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        more = f", ... ({len(value)} in all)" if len(value) > MAX_LISTED else ""
        return ", ".join(map(_word, value[:MAX_LISTED])) + more or "none"
    return "".join(letter if letter.isprintable() else "?" for letter in str(value))
