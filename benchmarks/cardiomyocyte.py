"""Time whole `gluflow run`s of the cardiomyocyte assay, and score them: python benchmarks/cardiomyocyte.py.

Name cases to run only those: mat, csv, fura (100 traces of 35,000 samples) and movie (512×512×1,000).
"""

import csv
import multiprocessing
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import run_gluflow, show

from gluflow.assays.cardiomyocyte.formats.inputs import write_traces
from gluflow.assays.cardiomyocyte.simulate import Pacing, scatter_cells, write_movie
from gluflow.io.tables.write import write_columns

FILES = {"mat": "Calcium_Traces.mat", "csv": "traces.csv", "fura": "fura.xlsx", "movie": "field.tif"}
TAU_MS = 150


def simulate(path):
    rng = np.random.default_rng(0)
    if path.suffix == ".tif":
        responses = 1 + np.tile(Pacing(50, seconds=20).transients()[:, None], 30)
        write_movie(path, scatter_cells(30, 512, rng, 14), responses, 50)
        return
    pacing = Pacing(1000, seconds=35, rise_s=0.04)
    traces = np.round(0.9 + 0.3 * pacing.transients() + rng.normal(0, 0.045, (100, 35_000)), 3)
    named = {f"cell{number}": trace for number, trace in enumerate(traces, 1)}
    if path.suffix == ".mat":
        write_traces(path, named)
    elif path.suffix == ".csv":
        np.savetxt(path, traces.T, "%.3f", ",", header=",".join(named), comments="")
    else:
        columns = [each for trace in traces for each in (trace, 1000 * trace, np.full(35_000, 1000), [])]
        header = [["", *(each for name in named for each in (name, "", "", ""))]]
        header.append(["", *["Ratio", "Numerator", "Denominator", ""] * 100])
        write_columns(path, {"WT": (header, [pacing.times_s, *columns])})


def measure(case, folder):
    path, out = folder / FILES[case], folder / "out"
    maker = multiprocessing.Process(target=simulate, args=(path,))  # a run would inherit its peak memory
    maker.start()
    maker.join()
    rate = f"acquisition.frame_rate_hz={50 if case == 'movie' else 1000}"
    cost = run_gluflow(path, out, "assay=cardiomyocyte", "cardiomyocyte.pacing_hz=1", rate)
    with (out / "cardiomyocyte/measurements.csv").open() as file:
        cells = [row for row in csv.DictReader(file) if row["of"] == "average" and row["status"] == "ok"]
    beats = sorted({int(cell["n_beats"]) for cell in cells})
    error = max(abs(float(cell["tau"]) / TAU_MS - 1) for cell in cells)
    show(case=case, **cost, cells_ok=len(cells), beats=beats, worst_tau_error=error)


if __name__ == "__main__":
    for name in sys.argv[1:] or FILES:
        with tempfile.TemporaryDirectory() as temporary:
            measure(name, Path(temporary))
