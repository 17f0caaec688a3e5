"""Time and memory of one 512 x 512 x 1,000 well, and accuracy on simulated wells and plates.

Usage: python benchmarks/synapse_plate.py [speed|wells|plate]
"""

import csv
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import measure, run_gluflow, show

from gluflow.assays.glutamate.simulate.raster import match_centres
from gluflow.assays.synapse_plate.field import Field
from gluflow.assays.synapse_plate.masks import find_synapses
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.assays.synapse_plate.simulate import EC50, Scene, simulate_well, write_plate, write_well
from gluflow.assays.synapse_plate.well import measure_well
from gluflow.io import ledger
from gluflow.movie import Movie
from gluflow.pipeline.environment import limit_libraries

RECIPE = Recipe(frame_rate_hz=Scene.rate_hz, stimulus_hz=0.5, delay_ms=900, pulses=3, bleaching="global")
MASKS = {"automatic": {}, "vector 2": {"singular_vector": 2}, "plain": {"plain_mask": True}}
SCENES = {
    "standard": {},
    "sparse": {"n_synapses": 3},
    "crowded": {"n_synapses": 70},
    "packed": {"n_synapses": 110},
    "responding neurites": {"neurites": 0.2},
    "dim": {"photons": 25},
    "dim and weak": {"photons": 40, "amplitude": 0.25},
    "bright": {"photons": 5000},
    "40% bleached": {"bleached": 0.4},
    "60 hot pixels": {"hot_pixels": 60},
    "tau 40 ms": {"tau_s": 0.04},
}


def score(synapses, centres):
    found = np.column_stack([synapses["yCentPos"], synapses["xCentPos"]]).astype(float) - 1
    return 2 * len(match_centres(found, centres, 2.5)[0]) / (len(found) + len(centres))


WELL_ALONE = """
import sys
from pathlib import Path
from gluflow.pipeline.environment import limit_libraries
limit_libraries()
from gluflow.assays.synapse_plate.steps.well import analyse_well
from gluflow.config.root import Settings
from gluflow.pipeline.experiment import read_experiment
from gluflow.pipeline.job import Job
out = Path(sys.argv[1])
experiment = read_experiment(out)
outputs = {"analyses": out / "work/synapse_plate/well"}
settings = Settings.model_validate(experiment.settings)
analyse_well(Job(out, settings, tuple(experiment.trials), {}, outputs, out))
"""


def columns(path):
    with path.open() as file:
        return {name: values for name, *values in zip(*csv.reader(file), strict=True)}


def speed(folder):
    """The well's job alone, in a new process, after a whole run has compiled the kernels."""
    scene = Scene(side_px=512, n_frames=1000, n_synapses=600, pulses=14, hot_pixels=5)
    centres = write_well(folder / "raw/well.tif", scene)
    for bleaching, vector in (("linInt", 0), ("linInt", 2), ("auto2expInt", 0)):
        text = scene.analysis_file(Photo_Bleaching=bleaching, Eigenvalue_Number=vector)
        ledger.write_text(folder / "raw/a_Analysis.xml", text)
        run_gluflow(folder / "raw", out := folder / "out", "assay=synapse_plate")
        used = measure(sys.executable, "-c", WELL_ALONE, out)
        f1 = score(columns(out / "synapse_plate/a_Analysis/output/AllSynapses.txt"), centres)
        show(bleaching=bleaching, vector=vector, **used, f1=f1)


def score_well(scene):
    """For each kind of mask: F1, and the amplitude and tau over the truth."""
    movie, centres = simulate_well(scene)
    field = Field.of(Movie.from_array(movie.read(0, scene.n_frames)))
    for changes in MASKS.values():
        recipe = replace(RECIPE, **changes)
        well = measure_well(field, find_synapses(field, recipe), recipe)
        summary = well.summary
        yield (
            score(well.synapses, centres),
            summary["peakAmp"] / scene.amplitude,
            summary["tau1"] / scene.tau_s,
        )


def wells(_):
    for name, changes in SCENES.items():
        scenes = [replace(Scene(side_px=96, n_synapses=30, seed=seed), **changes) for seed in range(3)]
        means = np.mean([list(score_well(scene)) for scene in scenes], axis=0)
        for mask, (f1, amplitude, tau) in zip(MASKS, means.tolist(), strict=True):
            show(scene=name, mask=mask, f1=f1, amplitude=amplitude, tau=tau)


def plate(folder):
    truth = write_plate(folder / "raw", Scene(hot_pixels=1, seed=1))
    run_gluflow(folder / "raw", folder / "out", "assay=synapse_plate")
    output = folder / "out/synapse_plate/3AP_Analysis/output"
    found, fits = columns(output / "AllWells.txt"), columns(output / "DoseResponse.csv")
    for name, field in (("peakAmp", "amplitude"), ("tau1", "tau_s")):
        ratios = np.array(found[name], float) / [getattr(well["scene"], field) for well in truth]
        show(over_truth=name, wells=len(truth), least=ratios.min(), most=ratios.max())
    for name, ec50 in zip(fits["compound"][: len(EC50)], fits["ec50"], strict=False):
        show(over_truth="EC50", compound=name, ratio=float(ec50) / EC50[name])


if __name__ == "__main__":
    limit_libraries()
    for part in (speed, wells, plate):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
