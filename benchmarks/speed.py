"""The whole command beside Suite2p, on the same files: `python benchmarks/speed.py [SCENE...]`.

Both run on two cores with the files in the page cache. Each first runs on a short recording, so that
neither pays for compiling. With `--first-run`, gluflow starts every time from what an installation leaves:
nothing after `pip`, or the work of `gluflow compile` after `make`. A folder of TIFFs can stand for a scene,
with `--rate`; it is timed, beside Suite2p's non-rigid run, but not scored. Suite2p is installed from PyPI
into `--suite2p` unless it is there already.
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
from unittest.mock import patch

import numpy as np
from accuracy import score
from common import SCENES, STANDARD, measure, run_gluflow, show

from gluflow.assays.glutamate.simulate.raster import (
    locate_truth,
    score_centres,
    score_motion,
    write_recording,
)
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import open_movie

# Cellpose is only imported, never run; its own requirements would bring a CUDA build of PyTorch.
WITHOUT_REQUIREMENTS = "suite2p==1.1.0 cellpose"
REQUIREMENTS = (
    "torch==2.13.0 numba scipy scikit-learn matplotlib natsort tifffile imagecodecs h5py tqdm "
    "scanimage-tiff-reader importlib-metadata opencv-python-headless fastremap fill-voids roifile"
)
# Suite2p's `threshold_scaling`: of those tried, the one that gave it the best F1 on each scene.
THRESHOLDS = {"standard": 0.65, "wide": 0.7, "long": 0.5}
USUAL_THRESHOLD = 0.7
TIMED = SCENES | {
    "warm-up": replace(STANDARD, trials=1, frames=2000, photons=6),
    "deforming": replace(SCENES["wide"], rate_hz=30, frames=1000, photons=8, scanned=True, deform_px=1.2),
}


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
        seconds[stage] += receipt["cpu_s"]
    return {stage: round(part / seconds.total(), 2) for stage, part in seconds.most_common()}


def score_suite2p(folder, truth):
    """Score its shifts, and the centres of all its ROIs, as gluflow's are."""
    motion = np.load(folder / "suite2p/plane0/reg_outputs.npy", allow_pickle=True).item()
    rois = np.load(folder / "suite2p/plane0/stat.npy", allow_pickle=True)
    shifts_px = np.column_stack([motion["yoff"], motion["xoff"]])
    found_px = np.array([np.average([roi["ypix"], roi["xpix"]], 1, roi["lam"]) for roi in rois])
    f1 = score_centres(truth, locate_truth(truth, shifts_px, np.zeros(2)), found_px)[0]
    return {"suite2p_motion_px": score_motion(truth, shifts_px), "suite2p_f1": f1}


def time_pair(raw, rate_hz, rival, scratch, first_run):
    """Run gluflow and then Suite2p, whose command is `rival` with the folders left out."""
    ours, theirs, kernels = (scratch / name for name in ("gluflow", "suite2p", "kernels"))
    for folder in (ours, theirs, kernels):
        shutil.rmtree(folder, ignore_errors=True)
    with patch.dict(os.environ, {"NUMBA_CACHE_DIR": str(kernels)} if first_run else {}):
        if first_run == "make":
            measure(sys.executable, "-m", "gluflow", "compile")
        settle(raw)
        cost = run_gluflow(raw, ours, f"acquisition.frame_rate_hz={rate_hz}")
    settle(raw)
    other = measure(*rival[:2], raw, theirs, rate_hz, *rival[2:])
    return cost | {"suite2p_s": other["wall_s"], "suite2p_mb": other["peak_mb"]}


def compare(name, python, scratch, arguments):
    """Time the two by turns, since a shared machine's speed wanders, and return the medians."""
    scene = TIMED.get(name)
    raw = scratch / "raw" if scene else Path(name)
    truth = write_recording(raw, scene, seed=1) if scene else None
    threshold = arguments.threshold or THRESHOLDS.get(name, USUAL_THRESHOLD)
    rival = [python, Path(__file__).with_name("run_suite2p.py"), threshold]
    rival += ["nonrigid"] if not scene or scene.scanned else []
    rate_hz = scene.rate_hz if scene else arguments.rate
    repeats, first_run = (1, None) if name == "warm-up" else (arguments.repeats, arguments.first_run)
    pairs = [time_pair(raw, rate_hz, rival, scratch, first_run) for _ in range(repeats)]
    figures = {name: median(pair[name] for pair in pairs) for name in pairs[0]}
    if scene:
        accuracy = score(scratch / "gluflow", truth, scene)
        figures |= {name: accuracy[name] for name in ("motion_px", "f1")}
        figures |= score_suite2p(scratch / "suite2p", truth)
    return figures | {
        "times_faster": sorted(round(pair["suite2p_s"] / pair["wall_s"], 2) for pair in pairs),
        "times_reading": figures["wall_s"] / reading_s(raw),
        "shares": stage_shares(scratch / "gluflow"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scenes", nargs="*", default=["standard", "wide", "long", "deforming"], metavar="SCENE"
    )
    parser.add_argument("--suite2p", type=Path, default=Path(tempfile.gettempdir(), "suite2p-venv"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threshold", type=float, help="Suite2p's, in place of its best")
    parser.add_argument("--rate", type=float, default=30, help="of a folder of TIFFs, in Hz")
    parser.add_argument("--first-run", choices=["pip", "make"], help="how gluflow was installed")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    python = suite2p_python(arguments.suite2p)
    for name in ["warm-up", *arguments.scenes]:
        with tempfile.TemporaryDirectory() as scratch:
            show(scene=name, **compare(name, python, Path(scratch), arguments))


if __name__ == "__main__":
    main()
