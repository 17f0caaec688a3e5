"""How time and memory grow: `python benchmarks/scale.py [CASE...]`.

`huge` and the x100 cases run only when named: each takes a quarter of an hour, and up to 35 GB of disk.

Each case prints one JSON line, and then what its jobs would ask of SLURM beside what they used.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import slurm_requests
from accuracy import score
from common import SCENES, STANDARD, run_gluflow, show

from gluflow.assays.glutamate.simulate.raster import write_recording

BASE = replace(STANDARD, trials=1, bleach_s=3000)
CASES = {
    "base": BASE,
    "frames-x10": replace(BASE, frames=10 * BASE.frames),
    "frames-x100": replace(BASE, frames=100 * BASE.frames, bleach_s=30_000),
    "trials-x10": replace(BASE, trials=10),
    "trials-x100": replace(BASE, trials=100, bleach_s=30_000),
    "long": SCENES["long"],
    "wide": SCENES["wide"],
    "huge": replace(
        SCENES["wide"],
        height=512,
        width=512,
        trials=1,
        frames=39_000,
        dendrites=30,
        synapses=1000,
        bleach_s=3000,
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        default=["base", "frames-x10", "trials-x10"],
        metavar="CASE",
        help=", ".join(CASES),
    )
    for name in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as scratch:
            raw, results, scene = Path(scratch, "raw"), Path(scratch, "results"), CASES[name]
            truth = write_recording(raw, scene, seed=1)
            cost = run_gluflow(raw, results, f"acquisition.frame_rate_hz={scene.rate_hz}")
            show(case=name, **cost, **score(results, truth, scene))
            slurm_requests.compare(results)


if __name__ == "__main__":
    main()
