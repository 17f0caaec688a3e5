"""How long planning takes: `python benchmarks/planning.py [TRIALS]`. The target is 30 s for 2,000 trials."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from common import measure, show


def main(n_trials):
    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "raw")
        raw.mkdir()
        frames = np.zeros((100, 16, 16), "u2")
        for number in range(n_trials):
            tifffile.imwrite(raw / f"trial_{number}.tif", frames + number, photometric="minisblack")
        run = [sys.executable, "-m", "gluflow", "run", raw, "--out", f"{folder}/out", "--dry-run"]
        run += ["--set", "acquisition.frame_rate_hz=100"]
        show(trials=n_trials, what="headers, fingerprints and params", **measure(*run))
        show(
            trials=n_trials, what="those, and Snakemake's graph of all jobs", **measure(*run, "--", "--quiet")
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
