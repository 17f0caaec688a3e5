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
from gluflow.assays.glutamate.simulate.tissue import Scene

BASE = replace(STANDARD, trials=1, bleach_s=3000)
# An awake animal at 30 Hz, which needs the motion field and the background.
AWAKE = Scene(
    height=160, width=160, rate_hz=30, trials=1, frames=1000, dendrites=5, synapses=50, photons=8,
    decay_s=0.06, event_hz=1, scanned=True, deform_px=0.8, glow=0.5, neuropil_dff=0.15, bleach_s=3000,
)  # fmt: skip
LARGER = replace(AWAKE, height=506, width=506, dendrites=16)
POORLY_FITTED = ("poor", "poor-pixels-x10")  # whose deformation is left uncorrected
CASES = {
    "base": BASE,
    "frames-x10": replace(BASE, frames=10 * BASE.frames),
    "frames-x100": replace(BASE, frames=100 * BASE.frames, bleach_s=30_000),
    "trials-x10": replace(BASE, trials=10),
    "trials-x100": replace(BASE, trials=100, bleach_s=30_000),
    "awake": AWAKE,
    "awake-frames-x10": replace(AWAKE, frames=10 * AWAKE.frames),
    "awake-trials-x10": replace(AWAKE, trials=10),
    "awake-pixels-x10": LARGER,
    "awake-sources-x10": replace(LARGER, synapses=10 * AWAKE.synapses),
    "poor": replace(AWAKE, deform_px=2),
    "poor-pixels-x10": replace(LARGER, synapses=10 * AWAKE.synapses, deform_px=2),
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
        default=[name for name in CASES if name not in ("long", "wide", "huge") and "x100" not in name],
        metavar="CASE",
        help=", ".join(CASES),
    )
    for name in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as scratch:
            raw, results, scene = Path(scratch, "raw"), Path(scratch, "results"), CASES[name]
            truth = write_recording(raw, scene, seed=1)
            settings = ["registration.nonrigid=false"] if name in POORLY_FITTED else []
            cost = run_gluflow(raw, results, f"acquisition.frame_rate_hz={scene.rate_hz}", *settings)
            show(case=name, **cost, **score(results, truth, scene))
            slurm_requests.compare(results)


if __name__ == "__main__":
    main()
