"""How long planning takes: `python benchmarks/planning.py [TRIALS]`. The target is 30 s for 2,000 trials."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile


def measure(label, arguments):
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    subprocess.run([sys.executable, "-m", "gluflow", *arguments], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{label:<46}{time.monotonic() - started:6.1f} s, {cpu_s:.1f} s of CPU, {after.ru_maxrss >> 10} MB")


def main(n_trials):
    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "raw")
        raw.mkdir()
        frames = np.zeros((100, 16, 16), "u2")
        for number in range(n_trials):
            tifffile.imwrite(raw / f"trial_{number}.tif", frames + number, photometric="minisblack")
        run = [
            "run",
            str(raw),
            "--out",
            f"{folder}/out",
            "--set",
            "acquisition.frame_rate_hz=100",
            "--dry-run",
        ]
        measure(f"{n_trials} trials: headers, fingerprints, tasks", run)
        measure("the same, and Snakemake's graph of all jobs", [*run, "--", "--quiet"])


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
