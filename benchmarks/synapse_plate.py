"""Time and memory of one 512 x 512 x 1,000 well, and accuracy on simulated wells and plates.

Usage: python benchmarks/synapse_plate.py [speed|accuracy]
"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.assays.synapse_plate.masks import Field, find_synapses
from gluflow.assays.synapse_plate.well import measure_well
from gluflow.formats import ledger
from gluflow.settings.synapse_plate import Recipe
from gluflow.simulate.score import match_centres
from gluflow.simulate.synapse_plate import EC50, Scene, simulate_well, write_plate, write_well
from gluflow.stages.environment import limit_libraries
from gluflow.values.movie import Movie

SCENES = {
    "standard": {},
    "sparse": {"n_synapses": 3},
    "crowded": {"n_synapses": 70},
    "packed": {"n_synapses": 110},
    "dim": {"photons": 25},
    "dim and weak": {"photons": 40, "amplitude": 0.25},
    "bright": {"photons": 5000},
    "40% bleached": {"bleached": 0.4},
    "60 hot pixels": {"hot_pixels": 60},
    "tau 40 ms": {"tau_s": 0.04},
}


def gluflow_run(raw, out):
    command = [sys.executable, "-m", "gluflow", "run", raw, "--out", out, "--set", "assay=synapse_plate"]
    subprocess.run(command, check=True, capture_output=True)


def score(synapses, centres):
    found = np.column_stack([synapses["yCentPos"], synapses["xCentPos"]]).astype(float) - 1
    return 2 * len(match_centres(found, centres, 2.5)[0]) / (len(found) + len(centres))


def columns(path):
    with path.open() as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}


def speed(folder):
    scene = Scene(side_px=512, n_frames=1000, n_synapses=600, pulses=14, hot_pixels=5)
    centres = write_well(folder / "raw/well.tif", scene)
    for bleaching in ("linInt", "auto2expInt"):
        ledger.write_text(folder / "raw/a_Analysis.xml", scene.analysis_file(Photo_Bleaching=bleaching))
        gluflow_run(folder / "raw", out := folder / bleaching)
        (out / ledger.RECEIPT.format(task="well/well")).unlink()
        started = time.perf_counter()
        command = [sys.executable, "-m", "gluflow.stages", out, "1", "well/well"]
        _, status, used = os.wait4(subprocess.Popen(command, cwd=out, stderr=subprocess.DEVNULL).pid, 0)
        assert status == 0
        wall_s, cpu_s = time.perf_counter() - started, used.ru_utime + used.ru_stime
        f1 = score(columns(out / "synapse_plate/a_Analysis/output/AllSynapses.txt"), centres)
        print(f"{bleaching}: {wall_s:.1f} s, {cpu_s:.1f} s of CPU, {used.ru_maxrss >> 10} MB, F1 {f1:.3f}")


def accuracy(folder):
    print("Means of 3 seeds, with `global`: F1, and amplitude and tau over truth. Automatic | vector 2")
    for name, changes in SCENES.items():
        figures = []
        for seed in range(3):
            scene = replace(Scene(side_px=96, n_synapses=30, seed=seed), **changes)
            movie, centres = simulate_well(scene)
            field = Field(Movie.from_array(movie.read(0, scene.n_frames)))
            recipe = Recipe(
                frame_rate_hz=scene.rate_hz, stimulus_hz=0.5, delay_ms=900, pulses=3, bleaching="global"
            )
            for each in (recipe, replace(recipe, singular_vector=2)):
                well = measure_well(field, find_synapses(field, each), each)
                ratios = well.summary["peakAmp"] / scene.amplitude, well.summary["tau1"] / scene.tau_s
                figures.append([score(well.synapses, centres), *ratios])
        print(
            "{:14} {:.2f} {:.2f} {:.2f} | {:.2f} {:.2f} {:.2f}".format(
                name, *np.reshape(figures, (3, 6)).mean(0)
            )
        )
    truth = write_plate(folder / "plate", Scene(hot_pixels=1, seed=1))
    gluflow_run(folder / "plate", folder / "out")
    wells = columns(folder / "out/synapse_plate/3AP_Analysis/output/AllWells.txt")
    for name, field in (("peakAmp", "amplitude"), ("tau1", "tau_s")):
        ratios = np.array(wells[name], float) / [getattr(well["scene"], field) for well in truth]
        print(f"{name} over truth in a plate of {len(truth)} wells: {ratios.min():.2f} to {ratios.max():.2f}")
    fits = columns(folder / "out/synapse_plate/3AP_Analysis/output/DoseResponse.csv")
    for name, ec50 in zip(fits["compound"][:2], fits["ec50"], strict=False):
        print(f"EC50 of {name} over truth: {float(ec50) / EC50[name]:.2f}")


if __name__ == "__main__":
    limit_libraries()
    for part in (speed, accuracy):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
