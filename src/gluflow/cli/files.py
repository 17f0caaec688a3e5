"""The commands that work on files: `gluflow inspect`, `compare`, `convert` and `movie`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gluflow.cli.columns import aligned, printable
from gluflow.cli.run import Assignments
from gluflow.errors import GluflowError

MAX_LISTED = 8
MAX_ROWS = 200
REMARKS = {"warnings": "Warning", "notes": "Note"}


def inspect(
    file: Annotated[Path, typer.Argument(help="A movie, an ROI file, stimuli or a result.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    assignments: Assignments = None,
) -> None:
    """Show how a movie, ROI file, file of stimuli or result is understood."""
    from gluflow.cli.describe_stimuli import describe_with_stimuli
    from gluflow.config.loading import parse_assignments
    from gluflow.config.parsing import validate

    facts = describe_with_stimuli(file, validate(parse_assignments(assignments or [])))
    lines = [json.dumps(facts, indent=2)] if as_json else [str(file), *_lay_out(facts)]
    typer.echo("\n".join(lines).encode(errors="backslashreplace").decode())


def _lay_out(facts: dict[str, Any]) -> list[str]:
    tables = {name: rows for name, rows in facts.items() if _is_table(rows)}
    sources = facts["sources"] if isinstance(facts.get("sources"), dict) else {}
    plain = {name: _word(value) for name, value in facts.items() if value is not sources}
    plain |= {name: f"{plain[name]}  (from: {_word(source)})" for name, source in sources.items()}
    lines = aligned([[name, text] for name, text in plain.items() if name not in (*tables, *REMARKS)])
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
    if isinstance(value, dict):
        return "; ".join(dict.fromkeys(map(_word, value.values())))
    if isinstance(value, list | tuple):
        more = f", ... ({len(value)} in all)" if len(value) > MAX_LISTED else ""
        return ", ".join(map(_word, value[:MAX_LISTED])) + more or "none"
    return printable(str(value))


def compare(
    first: Annotated[Path, typer.Argument(help="A results folder.")],
    second: Annotated[Path, typer.Argument(help="The results folder to compare it with.")],
    tolerance: Annotated[
        float,
        typer.Option(min=0, max=1, help="Relative difference to allow in numbers. Try 1e-3 across machines."),
    ] = 0.0,
) -> None:
    """List differences in settings, versions, inputs and numbers. Exit with 1 if there are any."""
    from gluflow.pipeline.compare import compare_results

    comparison = compare_results(first, second, tolerance)
    for kind, description in comparison.differences:
        typer.echo(f"{kind}: {description}")
    looked_at = f"{comparison.n_arrays:,} arrays in {comparison.n_files:,} files"
    if comparison.differences:
        typer.echo(f"{len(comparison.differences)} difference(s), having compared {looked_at}.")
        raise typer.Exit(1)
    agreement = f"agree within {tolerance:g}" if tolerance else "are identical"
    typer.echo(f"No differences: settings, versions and inputs match, and {looked_at} {agreement}.")


def convert(
    file: Annotated[Path, typer.Argument(help="GIAnT's parameters: JSON, or a trial_table.h5.")],
    out: Annotated[Path | None, typer.Option(help="The config to write. Default: print it.")] = None,
) -> None:
    """Turn GIAnT's parameters into a config, and list those that have no counterpart."""
    from gluflow.config.giant_parameters import convert_parameters
    from gluflow.config.parsing import dump_yaml
    from gluflow.io.ledger import write_text

    if out and out.exists():
        raise GluflowError(f"{out} exists already. Name a new file.")
    conversion = convert_parameters(file)
    notes = [" ".join(note.split()) for note in conversion.left_out]
    listing = "".join(f"# Not carried over: {note}\n" for note in notes)
    text = (
        "# From GIAnT's parameters. Delete decay_s, width_px or detector_gain to have it estimated.\n"
        "# GIAnT drops 4 flyback lines unless told otherwise; here that is `acquisition.flyback_lines`.\n"
        + listing
        + dump_yaml({"assay": "glutamate"} | conversion.settings)
    )
    if out:
        write_text(out, text)
    typer.echo(f"{listing.replace('# ', '')}Wrote {out}." if out else text.rstrip())


def movie(
    files: Annotated[list[Path], typer.Argument(help="Movies, joined in this order.")],
    out: Annotated[
        Path | None, typer.Option(help="A new .tif, .h5 or .zarr. Default: comb_FIRST.tif.")
    ] = None,
    on: Annotated[int | None, typer.Option(min=1, help="Frames to keep of each period.")] = None,
    period: Annotated[
        float | None, typer.Option(help="Frames from one window to the next, such as 328.2.")
    ] = None,
    offset: Annotated[int, typer.Option(min=0, help="Frames to drop before the first window.")] = 0,
    repeats: Annotated[
        int | None, typer.Option(min=1, help="How many windows. Default: all that fit.")
    ] = None,
    assignments: Assignments = None,
) -> None:
    """Join movies, and cut out periodic windows. Pixel values are kept as they are."""
    from gluflow.assays.synapse_plate.steps.edit_movie import choose_frames, join_movies, write_frames
    from gluflow.config.loading import parse_assignments
    from gluflow.config.parsing import validate

    joined = join_movies(files, validate(parse_assignments(assignments or [])).acquisition)
    frames = choose_frames(joined.shape[0], offset, on, period, repeats)
    out = out or Path(f"comb_{files[0].stem}.tif")
    write_frames(out, joined, frames)
    typer.echo(f"Wrote {len(frames):,} of {joined.shape[0]:,} frames to {out}.")
