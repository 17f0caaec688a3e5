"""Accuracy and speed of the astrocyte and cell_traces assays: `cells.py [accuracy|speed]`."""

import importlib
import logging
import sys
import tempfile
from itertools import product
from pathlib import Path

import pandas as pd
import tifffile
from common import run_gluflow, show

from gluflow.assays.astrocyte.simulate import score_astrocyte, simulate_astrocyte
from gluflow.assays.cell_traces.simulate import score_cell_traces, simulate_cells, write_recording
from gluflow.config.root import Settings
from gluflow.io.movies.write import movie_writer
from gluflow.simulate import write_scene

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.wiring import Setup, run_step

SEEDS = (11, 12, 13)
BAD = {"bright": (1, 60, 61, 62, 250), "empty": (30, 170, 171, 300)}


def analyse(folder, assay, **values):
    settings = Settings.model_validate({"assay": assay, **values})
    trials = importlib.import_module(f"gluflow.assays.{assay}.steps").find_trials(
        [folder / "F1_UG.tif"], settings
    )
    for step in ("measure", "report"):
        run_step(step, Setup(folder, settings, tuple(trials)))


def astrocyte_scores(folder):
    for photons, size_um, bleached, seed in product((8, 30, 200), (0.3, 0.5), (0, 0.2), SEEDS):
        scene = simulate_astrocyte(
            seed, size_px=round(64 / size_um), pixel_size_um=size_um, photons=photons, bleached=bleached
        )
        write_scene(folder / "F1_UG.tif", scene, 2)
        baseline = "exponential" if bleached else "constant"
        analyse(folder, "astrocyte", acquisition={"pixel_size_um": size_um}, astrocyte={"baseline": baseline})
        yield {"photons": photons, "size": size_um, **score_astrocyte(scene, folder, size_um)}


def cell_scores(folder):
    for photons, radius_px, bleached, seed in product((5, 30, 300), (4, 9), (0.2, 0.6), SEEDS):
        scene = simulate_cells(
            seed, size_px=22 * radius_px, radius_px=radius_px, photons=photons, bleached=bleached
        )
        write_recording(folder / "F1_UG.tif", scene, **BAD)
        analyse(folder, "cell_traces")
        found = set(pd.read_csv(folder / "cell_traces/bad_frames.csv")["frame"])
        scores = {"wrong frames": len(found ^ {*BAD["bright"], *BAD["empty"]})}
        scores |= score_cell_traces(scene, folder)
        analyse(folder, "cell_traces", cell_traces={"fit_at_rest": True})
        at_rest = score_cell_traces(scene, folder)
        scores |= {
            f"{name} at rest": at_rest[name] for name in ("dff adaptedFit", "dff expFit", "dff linFit")
        }
        yield {"photons": photons, "size": radius_px, **scores}


def accuracy(folder):
    logging.disable()
    for scores in (astrocyte_scores, cell_scores):
        table = pd.DataFrame(scores(folder))
        groups = table.groupby(["photons", "size"])
        print(f"{scores.__name__}: the worst of each {len(table) // len(groups)} movies")
        print(groups.max(skipna=False).assign(f1=groups["f1"].min()).round(3).to_string())


def write_long(path, scene, bad):
    """Ten times the same 300 frames, since drawing noise takes far longer than the analysis."""
    write_recording(path, scene, **bad)
    frames = tifffile.imread(path)[:, None]
    with movie_writer(path, (3000, *frames.shape[1:]), None, frames.dtype) as append:
        for _ in range(10):
            append(frames)


def speed(folder):
    """Time the whole command on 512 by 512 by 3,000 frames. The first run may compile kernels."""
    scenes = {
        "astrocyte": simulate_astrocyte(size_px=512, n_frames=300, n_domains=200, photons=8),
        "cell_traces": simulate_cells(size_px=512, n_frames=300, n_cells=150, photons=30, bleached=0.03),
    }
    for assay, scene in scenes.items():
        write_long(folder / "F1_UG.tif", scene, BAD if assay == "cell_traces" else {})
        settings = f"assay={assay}", "acquisition.pixel_size_um=0.5", "acquisition.frame_rate_hz=8"
        for run in ("first", "second"):
            show(assay=assay, run=run, **run_gluflow(folder / "F1_UG.tif", folder / assay / run, *settings))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("accuracy", "speed"):
        with tempfile.TemporaryDirectory() as scratch:
            {"accuracy": accuracy, "speed": speed}[name](Path(scratch))
