"""`gluflow compile`."""

import contextlib
import io
import tempfile
from pathlib import Path

import typer

from gluflow.cli.run import Cores, execute
from gluflow.errors import GluflowError

UNSIGNED_OFFSET = 1000  # counts, which lift the simulated noise above zero


def compile(cores: Cores = None) -> None:
    """Prepare the analysis code for this kind of processor, which the first run would otherwise do."""
    from gluflow.config.loading import load_request

    typer.echo("Compiling. This takes up to a minute, and is needed once after installing.")
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()) as outcome:
        try:
            execute(load_request([], _rehearsal(Path(scratch))), "local", cores)
        except typer.Exit:
            raise GluflowError(f"A small simulated experiment failed:\n{outcome.getvalue()}") from None
    typer.echo("Done.")


def _rehearsal(folder: Path) -> dict[str, object]:
    """Write a tiny recording in both usual pixel types, which have their own kernels. Return a config."""
    import numpy as np
    import tifffile

    from gluflow.assays.glutamate.simulate.raster import write_recording
    from gluflow.assays.glutamate.simulate.tissue import Scene

    scene = Scene(
        width=64,
        rate_hz=100,
        trials=1,
        frames=600,
        synapses=8,
        photons=6,
        decay_s=0.08,
        offset=UNSIGNED_OFFSET,
    )
    signed, unsigned = folder / "signed", folder / "unsigned.tif"
    write_recording(signed, scene)
    tifffile.imwrite(unsigned, tifffile.imread(signed / "trial_001.tif").astype(np.uint16), metadata=None)
    return {
        "out": str(folder / "results"),
        "acquisition": {"frame_rate_hz": scene.rate_hz},
        "registration": {"nonrigid": True},
        "experiments": {"signed": {"data": [str(signed)]}, "unsigned": {"data": [str(unsigned)]}},
    }
