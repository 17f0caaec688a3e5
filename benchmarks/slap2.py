"""Accuracy, speed and memory on simulated SLAP2 data: `python benchmarks/slap2.py [CASE...] [--seed N]`.

Each case is a whole `gluflow run` on two cores, and prints one JSON line a path. A synapse gives as many
photons a second as in the standard raster scene. The first case also compiles the kernels.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

from common import run_gluflow, show

from gluflow.assays.glutamate.simulate.slap2 import Rig, score_run, write_experiment
from gluflow.assays.glutamate.simulate.tissue import Scene

SCENE = Scene(height=96, width=192, rate_hz=260, frames=5980, dendrites=2, photons=0.78)
LARGE = replace(SCENE, height=300, width=600, rate_hz=1 / (52 * 9.63e-5), photons=0.75, synapses=135)
# A superpixel's sample is no brighter for having more pixels, but a cycle of them is that much shorter.
BAND = replace(SCENE, rate_hz=1040, frames=4 * SCENE.frames, photons=3.0, spacing_px=5)
BAND_RIG = Rig(paths=(1,), integration_share=1, reference=True)
CASES = {
    "triggered": (SCENE, Rig(stuck_trial=1)),
    "continuous": (
        replace(SCENE, trials=1, frames=3 * SCENE.frames),
        Rig(chunk_cycles=3000, newer_meta=True),
    ),
    "silent": (replace(SCENE, event_hz=0), Rig()),
    "online": (SCENE, Rig(paths=(1,), online=True, roi_radius_px=4)),
    "band": (BAND, BAND_RIG),
    "band_silent": (replace(BAND, event_hz=0), BAND_RIG),
    "band_without_stack": (BAND, replace(BAND_RIG, reference=False)),
    "speed": (replace(LARGE, trials=1, frames=5592, channels=2), Rig(paths=(1,))),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            raw, results = Path(scratch, "raw"), Path(scratch, "results")
            answers = write_experiment(raw, *CASES[name], arguments.seed)
            cost = run_gluflow(raw, results)
            cost["results_mb"] = sum(file.stat().st_size for file in results.rglob("*")) / 1e6
            for path, truth in answers.items():
                show(case=name, path=path, **score_run(results, truth), **cost)


if __name__ == "__main__":
    main()
