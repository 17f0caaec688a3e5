"""How time and memory grow: `python benchmarks/scale.py [CASE...]`. `huge` needs 60 GB of scratch disk.

Each case prints one JSON line. `memory_asked` and `time_asked` give, by stage, the least and the greatest
ratio of what a first SLURM submission would ask for to what the job used.
"""

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from common import SCENES, STANDARD, run_gluflow, show

from gluflow.formats import ledger
from gluflow.runner.schedule import SNAKEMAKE_MB, Schedule, Submission
from gluflow.settings.cluster import ClusterSettings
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


def asked_over_used(results):
    plan, memory, time = ledger.read_plan(results), {}, {}
    schedule = Schedule("glutamate", False, True, 1, ClusterSettings().model_dump())
    for name, task in plan.tasks.items():
        if not plan.stages[task.stage]["local"]:
            used = json.loads((results / ledger.RECEIPT.format(task=name)).read_text())
            job = Submission("", [name], 1, task.memory_mb, task.seconds)
            memory.setdefault(task.stage, []).append(
                schedule.memory_mb(job, 1) / (used["memory_mb"] + SNAKEMAKE_MB)
            )
            time.setdefault(task.stage, []).append(
                task.seconds / max(used["seconds"] * used["threads"], 0.01)
            )
    return [
        {stage: [round(min(r), 1), round(max(r), 1)] for stage, r in part.items()} for part in (memory, time)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES)[:-1], metavar="CASE", help=", ".join(CASES))
    for name in parser.parse_args().cases:
        with tempfile.TemporaryDirectory() as scratch:
            raw, results, scene = Path(scratch, "raw"), Path(scratch, "results"), CASES[name]
            (write_huge if name == "huge" else write_recording)(raw, scene)
            cost = run_gluflow(raw, results, f"acquisition.frame_rate_hz={scene.rate_hz}")
            memory, time = asked_over_used(results)
            show(case=name, **cost, memory_asked=memory, time_asked=time)


if __name__ == "__main__":
    main()
