"""Accuracy, speed and memory on simulated SLAP2 data: `python benchmarks/slap2.py [CASE...] [--seed N]`.

Each case is a whole `gluflow run` on two cores, and prints one JSON line a path. A synapse gives as many
photons a second as in the standard raster scene. The first case also compiles the kernels.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from gluflow.simulate.slap2 import write_experiment
from gluflow.simulate.slap2_scan import Rig
from gluflow.simulate.slap2_score import score_run
from gluflow.simulate.tissue import Scene

SCENE = Scene(height=96, width=192, rate_hz=260, frames=5980, dendrites=2, photons=0.78)
LARGE = replace(SCENE, height=300, width=600, rate_hz=1 / (52 * 9.63e-5), photons=0.75, synapses=135)
CASES = {
    "triggered": (SCENE, Rig(stuck_trial=1)),
    "continuous": (
        replace(SCENE, trials=1, frames=3 * SCENE.frames),
        Rig(chunk_cycles=3000, newer_meta=True),
    ),
    "silent": (replace(SCENE, event_hz=0), Rig()),
    "online": (SCENE, Rig(paths=(1,), online=True, roi_radius_px=4)),
    "speed": (replace(LARGE, trials=1, frames=5592, channels=2), Rig(paths=(1,))),
}


def run_gluflow(raw, results):
    """Return the run's wall and CPU seconds, and the peak memory of its largest process."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "gluflow", "run", raw, "--out", results, "--cores", "2"]
    process = subprocess.Popen(command, stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("The run failed.")
    return {
        "wall_s": time.perf_counter() - began,
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "peak_mb": usage.ru_maxrss / 1024,
        "results_mb": sum(file.stat().st_size for file in results.rglob("*")) / 1e6,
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
            for path, truth in answers.items():
                figures = {key: round(value, 3) for key, value in (score_run(results, truth) | cost).items()}
                print(json.dumps({"case": name, "path": path} | figures), flush=True)


if __name__ == "__main__":
    main()
