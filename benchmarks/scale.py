"""How time and memory grow: `python benchmarks/scale.py [CASE...]`. `huge` needs 60 GB of scratch disk.

Each case prints one JSON line, and then what its jobs would ask of SLURM beside what they used.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import slurm_requests
import tifffile
from common import SCENES, STANDARD, run_gluflow, show

from gluflow.simulate.raster import simulate_trials, write_recording

BASE = replace(STANDARD, trials=1, bleach_s=3000)
SQUARE = replace(SCENES["wide"], height=512, width=512, trials=1, frames=1000, dendrites=30, synapses=1000)
CASES = {
    "base": BASE,
    "frames-x10": replace(BASE, frames=10 * BASE.frames),
    "trials-x10": replace(BASE, trials=10),
    "long": SCENES["long"],
    "wide": SCENES["wide"],
    "huge": replace(SQUARE, bleach_s=1e6),
}
HUGE_REPEATS = 39  # of a thousand frames, which makes 20 GB


def write_huge(folder, scene):
    """Repeat a short recording with fresh read noise: simulating all of it would take an hour."""
    folder.mkdir()
    frames = np.concatenate(list(simulate_trials(scene, 1)[0][0]))[:, 0]
    noise = np.random.default_rng(0).integers(-8, 9, (101, *frames.shape[1:]), np.int16)
    count = HUGE_REPEATS * len(frames)
    pages = (frames[index % len(frames)] + noise[index % len(noise)] for index in range(count))
    tifffile.imwrite(
        folder / "huge.tif", pages, shape=(count, *frames.shape[1:]), dtype="i2", bigtiff=True, metadata=None
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES)[:-1], metavar="CASE", help=", ".join(CASES))
    for name in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as scratch:
            raw, results, scene = Path(scratch, "raw"), Path(scratch, "results"), CASES[name]
            (write_huge if name == "huge" else write_recording)(raw, scene)
            cost = run_gluflow(raw, results, f"acquisition.frame_rate_hz={scene.rate_hz}")
            show(case=name, **cost)
            slurm_requests.compare(results)


if __name__ == "__main__":
    main()
