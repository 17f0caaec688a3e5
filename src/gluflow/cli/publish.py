"""The commands for after a run of the glutamate assay: `gluflow curate` and `figures`."""

import math
import re
from pathlib import Path
from typing import Annotated

import typer

from gluflow.cli.run import Cores, Profile, execute
from gluflow.errors import GluflowError

Results = Annotated[Path, typer.Argument(help="The results folder of one experiment.")]
FORMATS = ("svg", "pdf")


def curate(
    results: Results,
    file: Annotated[Path, typer.Argument(help="The curation.csv that you saved from the report.")],
    cores: Cores = None,
    profile: Profile = "local",
) -> None:
    """Reject, merge and add sources as a curation file says, and redo what depends on them."""
    from gluflow.config.loading import load_request
    from gluflow.config.parsing import tidy

    config = results / "config.yaml"
    if not config.is_file() or not (results / "work").is_dir():
        raise GluflowError(f"{results} is not a whole results folder. Give the one that holds report.html.")
    given = tidy({"out": str(results), "export": {"curation": str(file)}}, Path.cwd(), "The command line")
    request = load_request([config], given)
    if request.config.assay != "glutamate":
        raise GluflowError(f"{results} holds the {request.config.assay} assay, which has no curation file.")
    if "" not in request.experiments:
        first = results / next(iter(request.experiments))
        raise GluflowError(f"{results} is a batch. Give the folder of one experiment, such as {first}.")
    execute(request, profile, cores)


def figures(
    results: Results,
    out: Annotated[Path, typer.Option(help="The folder for the figures.")] = Path("figures"),
    sources: Annotated[
        str, typer.Option(help="Their numbers, as in 3,7,12. Default: the six of highest SNR.")
    ] = "",
    path: Annotated[int | None, typer.Option(min=1, help="The imaging path. Default: each.")] = None,
    start_s: Annotated[float | None, typer.Option(help="Where the traces begin, in seconds.")] = None,
    stop_s: Annotated[float | None, typer.Option(help="Where they end.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace figures of the same name.")] = False,
) -> None:
    """Draw the map, chosen traces and the responses as SVG and PDF, with editable text."""
    import gluflow
    from gluflow.api.figures import path_figures
    from gluflow.assays.glutamate.exports.figures import save_figure, styled

    numbers = _numbers(sources)
    span_s = (-math.inf if start_s is None else start_s, math.inf if stop_s is None else stop_s)
    with gluflow.open_results(results) as opened, styled():
        if numbers and path is None and len(opened.paths) > 1:
            raise GluflowError("Each imaging path numbers its own sources. Add --path to say which is meant.")
        paths = [each for each in ([opened.path(path)] if path else opened.paths.values()) if each.n_frames]
        if not paths:
            raise GluflowError("No trial could be analysed, so there is nothing to draw. See the report.")
        drawn = {
            out / f"{f'path{each.number}_' if len(opened.paths) > 1 else ''}{name}.{kind}": figure
            for each in paths
            for name, figure in path_figures(opened.folder, each, numbers, span_s)
            for kind in FORMATS
        }
        if not overwrite and (taken := next((file for file in drawn if file.exists()), None)):
            raise GluflowError(f"{taken} exists already. Choose another --out, or add --overwrite.")
        for file, figure in drawn.items():
            save_figure(file, figure)
    typer.echo(f"Wrote {len(drawn) // len(FORMATS)} figures to {out}, each as SVG and PDF.")
    if not all(each.details.get("pixel_size_um") for each in paths):
        typer.echo("Scale bars are in pixels. For µm, run again with --set acquisition.pixel_size_um=SIZE.")


def _numbers(text: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not all(re.fullmatch("[0-9]{1,9}", word) for word in words):
        raise GluflowError(f"--sources is {text!r}. Give whole numbers with commas between, as in 3,7,12.")
    return list(map(int, words))
