"""Time and memory of the summaries, the exports and the report, on made-up intermediate results.

    python benchmarks/results.py [SIZE ...] [--keep FOLDER]

Each stage runs in a fresh process; its imports are not counted. `hour` needs 12 GB of disk.
"""

import argparse
import multiprocessing
import pkgutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

SIZES = {  # sources, trials, frames a trial, canvas
    "standard": (30, 3, 10_000, (70, 150)),
    "long": (30, 4, 40_000, (70, 150)),
    "crowd": (2000, 20, 500, (512, 512)),
    "hour": (2000, 120, 900, (512, 512)),  # as many frames as an hour at 30 Hz
}
STAGES = ("alignment_data", "trial_table", "summarize", "export_tables", "report")


def make(folder, size):
    from gluflow.assays.glutamate.sources import Clips
    from tests.results.staged import Staged

    class Noisy(Staged):
        """Nothing repeats exactly, so that the report compresses no better than a real one."""

        def traces(self, index):
            traces, rng = super().traces(index), np.random.default_rng(index)
            return {name: each * (0.5 + rng.random(each.shape, "f4")) for name, each in traces.items()}

        def _sources(self):
            frames = np.random.default_rng(0).normal(size=(len(self.footprints), 10, 13, 13))
            return replace(super()._sources(), clips=Clips(frames.astype("f2"), np.arange(-3, 7) / 100))

    n_sources, n_trials, n_frames, canvas = SIZES[size]
    centres = np.random.default_rng(0).integers(0, canvas, (n_sources, 2))
    staged = Noisy(folder, (n_frames,) * n_trials, canvas, centres, n_channels=1)
    staged.mean_image += np.random.default_rng(0).normal(0, 10, canvas)
    return staged.write().job()


def measure(stage, job):
    from gluflow.pipeline.experiment import steps_of
    from tests.results.staged import without_raw_files
    from tests.wiring import job_of

    function = pkgutil.resolve_name(f"gluflow.{steps_of('glutamate')[stage].function}")
    job = job_of(stage, replace(job, trials=job.trials[:1]) if stage == "alignment_data" else job)
    with without_raw_files():
        start = time.process_time()
        function(job)
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line)
    return time.process_time() - start, int(peak.split()[1]) / 1024


def in_fresh_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def benchmark(folder, size):
    job = in_fresh_process(make, folder, size)
    print(f"{size}: {SIZES[size][0]} sources, {SIZES[size][1]} trials of {SIZES[size][2]} frames")
    for stage in STAGES:
        seconds, megabytes = in_fresh_process(measure, stage, job)
        print(f"  {stage:15}{seconds:7.2f} s CPU{megabytes:6.0f} MB", flush=True)
    print(f"  report.html is {(folder / 'report.html').stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sizes", nargs="*", default=["standard", "long", "crowd"], help=", ".join(SIZES))
    parser.add_argument("--keep", type=Path, help="leave the results in this folder")
    options = parser.parse_args()
    for name in options.sizes:
        with tempfile.TemporaryDirectory() as scratch:
            benchmark((options.keep or Path(scratch)) / name, name)
