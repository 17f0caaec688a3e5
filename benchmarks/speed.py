"""The whole command beside Suite2p, on the same files: `python benchmarks/speed.py [SCENE...]`.

Both run on two cores with the files in the page cache. Each first runs on a short recording, so that
neither pays for compiling. Suite2p is installed from PyPI into `--suite2p` unless it is there already.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from statistics import median

from common import SCENES, STANDARD, measure, run_gluflow, show

from gluflow.formats.movies import open_movie
from gluflow.settings.acquisition import AcquisitionSettings
from gluflow.simulate.raster import write_recording

# Cellpose is only imported, never run; its own requirements would bring a CUDA build of PyTorch.
WITHOUT_REQUIREMENTS = "suite2p==1.1.0 cellpose"
REQUIREMENTS = (
    "torch==2.13.0 numba scipy scikit-learn matplotlib natsort tifffile imagecodecs h5py tqdm "
    "scanimage-tiff-reader importlib-metadata opencv-python-headless fastremap fill-voids roifile"
)


def suite2p_python(environment):
    python = environment / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        for packages in (REQUIREMENTS, f"--no-deps {WITHOUT_REQUIREMENTS}"):
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages.split()], check=True)
    return python


def reading_s(raw):
    began = time.perf_counter()
    for file in sorted(raw.glob("*.tif")):
        for _ in open_movie(file, AcquisitionSettings()).chunks():
            pass
    return time.perf_counter() - began


def settle(raw):
    """Finish the last run's writing, and bring back files that the system has dropped from its cache."""
    os.sync()
    reading_s(raw)


def stage_shares(results):
    seconds = Counter()
    for file in (results / "work" / "done").rglob("*.json"):
        receipt = json.loads(file.read_text())
        stage = file.relative_to(results / "work" / "done").parts[0].removesuffix(".json")
        seconds[stage] += receipt["seconds"] * receipt["threads"]
    return {stage: round(part / seconds.total(), 2) for stage, part in seconds.most_common()}


def compare(raw, rate_hz, python, scratch, repeats):
    """Time the two by turns, since a shared machine's speed wanders, and return the medians."""
    ours, theirs, pairs = scratch / "gluflow", scratch / "suite2p", []
    for _ in range(repeats):
        for folder in (ours, theirs):
            shutil.rmtree(folder, ignore_errors=True)
        settle(raw)
        cost = run_gluflow(raw, ours, f"acquisition.frame_rate_hz={rate_hz}")
        settle(raw)
        rival = measure(python, Path(__file__).with_name("run_suite2p.py"), raw, theirs, rate_hz)
        pairs.append(cost | {"suite2p_s": rival["wall_s"], "suite2p_mb": rival["peak_mb"]})
    figures = {name: median(pair[name] for pair in pairs) for name in pairs[0]}
    return figures | {
        "times_faster": sorted(round(pair["suite2p_s"] / pair["wall_s"], 2) for pair in pairs),
        "times_reading": figures["wall_s"] / reading_s(raw),
        "shares": stage_shares(ours),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", default=["standard", "wide", "long"], metavar="SCENE")
    parser.add_argument("--suite2p", type=Path, default=Path(tempfile.gettempdir(), "suite2p-venv"))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    python = suite2p_python(arguments.suite2p)
    scenes = {"warm-up": replace(STANDARD, trials=1, frames=2000, photons=6)} | SCENES
    for name in ["warm-up", *arguments.scenes]:
        with tempfile.TemporaryDirectory() as scratch:
            raw = Path(scratch, "raw")
            write_recording(raw, scenes[name], seed=1)
            repeats = 1 if name == "warm-up" else arguments.repeats
            show(scene=name, **compare(raw, scenes[name].rate_hz, python, Path(scratch), repeats))


if __name__ == "__main__":
    main()
