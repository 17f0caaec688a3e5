"""`gluflow inspect`: print how a file is understood."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gluflow.cli.columns import aligned, printable
from gluflow.cli.run import Assignments

MAX_LISTED = 8
MAX_ROWS = 200
REMARKS = {"warnings": "Warning", "notes": "Note"}


def inspect(
    file: Annotated[Path, typer.Argument(help="A movie, an ROI file or a result.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    assignments: Assignments = None,
) -> None:
    """Show how a movie, ROI file or result is understood."""
    from gluflow.formats.config import parse_assignments
    from gluflow.formats.config_values import validate
    from gluflow.stages.describe import describe

    acquisition = validate(parse_assignments(assignments)).acquisition if assignments else None
    facts = describe(file, acquisition)
    lines = [json.dumps(facts, indent=2)] if as_json else [str(file), *_lay_out(facts)]
    typer.echo("\n".join(lines).encode(errors="backslashreplace").decode())


def _lay_out(facts: dict[str, Any]) -> list[str]:
    tables = {name: rows for name, rows in facts.items() if _is_table(rows)}
    plain = [[name, _word(value)] for name, value in facts.items() if name not in (*tables, *REMARKS)]
    lines = aligned(plain)
    for name, rows in tables.items():
        columns = list(dict.fromkeys(key for row in rows for key in row if key not in ("files", *REMARKS)))
        body = [[_word(row.get(column, "")) for column in columns] for row in rows[:MAX_ROWS]]
        lines += ["", f"  {len(rows)} {name}", *aligned([columns, *body])]
        lines += [f"  and {len(rows) - MAX_ROWS} more; --json lists all"] if len(rows) > MAX_ROWS else []
    for name, label in REMARKS.items():
        lines += [f"  {label}: {_word(remark)}" for remark in facts.get(name, ())]
    return lines


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _word(value: Any) -> str:
    if value is None:
        return "unknown"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple):
        more = f", ... ({len(value)} in all)" if len(value) > MAX_LISTED else ""
        return ", ".join(map(_word, value[:MAX_LISTED])) + more or "none"
    return printable(str(value))
