"""`gluflow compare` and `gluflow convert`."""

from pathlib import Path
from typing import Annotated

import typer

from gluflow.errors import GluflowError


def compare(
    first: Annotated[Path, typer.Argument(help="A results folder.")],
    second: Annotated[Path, typer.Argument(help="Another.")],
    tolerance: Annotated[
        float,
        typer.Option(min=0, max=1, help="Relative difference to allow in numbers. Try 1e-3 across machines."),
    ] = 0.0,
) -> None:
    """List differences in settings, versions, inputs and numbers. Exit with 1 if there are any."""
    from gluflow.runner.compare import compare_results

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
    from gluflow.formats.config_yaml import dump_yaml
    from gluflow.formats.giant_parameters import convert_parameters
    from gluflow.formats.ledger import write_text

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
