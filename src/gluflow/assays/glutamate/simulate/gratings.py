"""Synapses whose tuning to drifting gratings is known."""

from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.simulate.raster import Truth, write_recording
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.io.tables.write import write_csv

# These define the simulation; they are choices, not measurements.
DIRECTIONS_DEG = 45 * np.arange(8)
GRATING_S = 1.0  # off, then as long on
PEAK_HZ = 8.0  # of release, at the preferred direction
SHARPNESS = 2.5  # of the von Mises tuning curve
DEAF_EVERY = 4  # every fourth synapse ignores the gratings

DEMO = Scene(
    height=40, width=96, rate_hz=60, frames=2000, synapses=16, spacing_px=5, photons=10, decay_s=0.06,
    event_hz=0.3, motion_px=1.5, depth_px=0.2,
)  # fmt: skip


def write_gratings(folder: Path, scene: Scene, seed: int = 0) -> tuple[Truth, np.ndarray]:
    """Write the movies into `folder`, and `stimuli.csv` beside it.

    Returns
    -------
    truth : Truth
    preferred_deg : (synapses,) ndarray
        NaN for a synapse that the gratings do not drive.
    """
    rng = np.random.default_rng([seed, 4])
    preferred_deg = rng.uniform(0, 360, scene.synapses)
    preferred_deg[::DEAF_EVERY] = np.nan
    times_s = np.arange(scene.frames) / scene.rate_hz
    onsets_s = np.arange(GRATING_S, times_s[-1] - GRATING_S, 2 * GRATING_S)
    rates_hz = np.zeros((scene.trials, scene.frames, scene.synapses))
    rows: list[list[Any]] = [["trial", "onset_s", "duration_s", "direction_deg"]]
    for trial in range(scene.trials):
        directions_deg = rng.permutation(np.resize(DIRECTIONS_DEG, len(onsets_s)))
        for onset_s, direction_deg in zip(onsets_s, directions_deg, strict=True):
            tuning = np.exp(SHARPNESS * (np.cos(np.radians(direction_deg - preferred_deg)) - 1))
            is_shown = (times_s >= onset_s) & (times_s < onset_s + GRATING_S)
            rates_hz[trial, is_shown] = PEAK_HZ * np.nan_to_num(tuning)
            rows.append([f"trial_{trial + 1:03d}", onset_s, GRATING_S, direction_deg])
    write_csv(folder.parent / "stimuli.csv", rows)
    evoked = scene.event_dff * rng.poisson(rates_hz / scene.rate_hz)
    return write_recording(folder, scene, seed, evoked), preferred_deg


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a small experiment into `folder`, and return the settings that it needs."""
    write_gratings(folder, DEMO)
    return {"acquisition": {"frame_rate_hz": DEMO.rate_hz}, "stimuli": {"file": "stimuli.csv"}}
