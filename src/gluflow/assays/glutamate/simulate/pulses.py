"""Synapses whose release at pairs of pulses is known, before and after a drug."""

from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.simulate.raster import Truth, write_recording
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.io.tables.write import write_csv

# These define the simulation; they are choices, not measurements.
FIRST_S, INTERVAL_S, PULSE_INTERVAL_S = 0.5, 0.6, 0.05
PROBABILITIES = 0.2, 0.6  # the range of the synapses' release probability at rest
FACILITATION = 1.5  # of that probability, at the second pulse
DRUG_SHARE = 0.5  # of that probability, which the drug leaves in the later half of the trials
QUANTAL_SHAPE = 25  # of the gamma distribution: a quantum has a coefficient of variation of 1/5

DEMO = Scene(
    height=32, width=64, rate_hz=100, trials=6, frames=1250, dendrites=2, synapses=10, spacing_px=6,
    photons=30, decay_s=0.04, event_hz=0.05, motion_px=0.5, depth_px=0.1,
)  # fmt: skip


def protocol(scene: Scene) -> dict[str, Any]:
    """Return the `stimuli` settings of as many pairs as fit into a trial."""
    count = int((scene.frames / scene.rate_hz - FIRST_S) / INTERVAL_S)
    pairs = {"pulses": 2, "pulse_interval_s": PULSE_INTERVAL_S}
    return {"first_s": FIRST_S, "count": count, "interval_s": INTERVAL_S} | pairs


def write_pairs(folder: Path, scene: Scene, seed: int = 0) -> tuple[Truth, np.ndarray]:
    """Write the movies into `folder`, and beside it the sample sheet `samples.csv`.

    Returns
    -------
    truth : Truth
    released_dff : (synapses, presentations) ndarray
        What each pulse released, in order of time; zero for a failure.
    """
    rng = np.random.default_rng([seed, 4])
    count, has_drug = protocol(scene)["count"], np.arange(scene.trials) >= scene.trials / 2
    onsets_s = np.add.outer(FIRST_S + INTERVAL_S * np.arange(count), [0, PULSE_INTERVAL_S]).ravel()
    factors = np.outer(np.where(has_drug, DRUG_SHARE, 1), np.tile([1, FACILITATION], count))
    probabilities = factors[:, :, None] * rng.uniform(*PROBABILITIES, scene.synapses)
    sizes_dff = rng.gamma(QUANTAL_SHAPE, scene.event_dff / QUANTAL_SHAPE, probabilities.shape)
    released_dff = sizes_dff * (rng.random(probabilities.shape) < probabilities)
    evoked = np.zeros((scene.trials, scene.frames, scene.synapses))
    evoked[:, np.rint(onsets_s * scene.rate_hz).astype(int)] = released_dff

    rows = [
        [f"{folder.name}/trial_{trial:03d}.tif", "drug" if is_treated else "control", "cell1"]
        for trial, is_treated in enumerate(has_drug, 1)
    ]
    write_csv(folder.parent / "samples.csv", [["file", "condition", "cell"], *rows])
    return write_recording(folder, scene, seed, evoked), released_dff.reshape(-1, scene.synapses).T


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a small experiment into `folder`, and return the settings that it needs."""
    write_pairs(folder, DEMO)
    return {"data": "samples.csv", "acquisition": {"frame_rate_hz": DEMO.rate_hz}, "stimuli": protocol(DEMO)}
