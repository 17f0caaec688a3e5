"""The whole command beside Suite2p, on the same files: `python benchmarks/speed.py [SCENE...]`.

Both run on two cores with the files in the page cache. Each first runs on a short recording, so that
neither pays for compiling; with `--cold`, gluflow alone pays every time. Suite2p is installed from PyPI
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
THRESHOLDS = {"standard": 0.65, "wide": 0.7, "long": 0.5, "deforming": 0.7}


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


def score_suite2p(folder, truth):
    """Score its shifts, and the centres of all its ROIs, as gluflow's are."""
    motion = np.load(folder / "suite2p/plane0/reg_outputs.npy", allow_pickle=True).item()
    rois = np.load(folder / "suite2p/plane0/stat.npy", allow_pickle=True)
    shifts_px = np.column_stack([motion["yoff"], motion["xoff"]])
    found_px = np.array([np.average([roi["ypix"], roi["xpix"]], 1, roi["lam"]) for roi in rois])
    f1 = score_centres(truth, locate_truth(truth, shifts_px, np.zeros(2)), found_px)[0]
    return {"suite2p_motion_px": score_motion(truth, shifts_px), "suite2p_f1": f1}


def compare(scene, threshold, python, scratch, repeats, cold):
    """Time the two by turns, since a shared machine's speed wanders, and return the medians."""
    raw, ours, theirs, kernels = (scratch / name for name in ("raw", "gluflow", "suite2p", "kernels"))
    truth, pairs = write_recording(raw, scene, seed=1), []
    for _ in range(repeats):
        for folder in (ours, theirs, kernels):
            shutil.rmtree(folder, ignore_errors=True)
        settle(raw)
        with patch.dict(os.environ, {"NUMBA_CACHE_DIR": str(kernels)} if cold else {}):
            cost = run_gluflow(raw, ours, f"acquisition.frame_rate_hz={scene.rate_hz}")
        settle(raw)
        options = [scene.rate_hz, threshold, *(["nonrigid"] if scene.deform_px else [])]
        rival = measure(python, Path(__file__).with_name("run_suite2p.py"), raw, theirs, *options)
        pairs.append(cost | {"suite2p_s": rival["wall_s"], "suite2p_mb": rival["peak_mb"]})
    accuracy = score(ours, truth, scene)
    figures = {name: median(pair[name] for pair in pairs) for name in pairs[0]}
    figures |= {name: accuracy[name] for name in ("motion_px", "f1")} | score_suite2p(theirs, truth)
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
    parser.add_argument("--threshold", type=float, help="Suite2p's, in place of its best")
    parser.add_argument("--cold", action="store_true", help="empty gluflow's kernel cache before each run")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    python = suite2p_python(arguments.suite2p)
    scenes = {"warm-up": replace(STANDARD, trials=1, frames=2000, photons=6)} | SCENES
    scenes["deforming"] = replace(
        SCENES["wide"], rate_hz=30, frames=1000, photons=8, scanned=True, deform_px=1.2
    )
    for name in ["warm-up", *arguments.scenes]:
        threshold = arguments.threshold or THRESHOLDS.get(name, THRESHOLDS["standard"])
        repeats = 1 if name == "warm-up" else arguments.repeats
        with tempfile.TemporaryDirectory() as scratch:
            show(
                scene=name, **compare(scenes[name], threshold, python, Path(scratch), repeats, arguments.cold)
            )


if __name__ == "__main__":
    main()
