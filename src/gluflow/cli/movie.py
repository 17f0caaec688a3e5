"""`gluflow movie`."""

from pathlib import Path
from typing import Annotated

import typer

from gluflow.cli.run import Assignments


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
    from gluflow.formats.config import parse_assignments
    from gluflow.formats.config_values import validate
    from gluflow.stages.synapse_plate.edit_movie import choose_frames, join_movies, write_frames

    joined = join_movies(files, validate(parse_assignments(assignments or [])).acquisition)
    frames = choose_frames(joined.shape[0], offset, on, period, repeats)
    out = out or Path(f"comb_{files[0].stem}.tif")
    write_frames(out, joined, frames)
    typer.echo(f"Wrote {len(frames):,} of {joined.shape[0]:,} frames to {out}.")
