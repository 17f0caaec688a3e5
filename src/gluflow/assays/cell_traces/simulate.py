"""A Femtonics recording of cell bodies with known traces, bleaching, bad frames and a lag."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from gluflow.simulate import (
    DARK_OFFSET,
    Discs,
    Scene,
    dff_error,
    match_discs,
    scatter,
    transients,
    write_scene,
)

LAG_FRAMES = 4


def simulate_cells(
    seed: int = 0,
    *,
    size_px: int = 128,
    n_frames: int = 300,
    n_cells: int = 12,
    radius_px: float = 6,
    photons: float = 200,
    bleached: float = 0.3,
) -> Scene:
    """Simulate cells whose brightness differs threefold around `photons`.

    The second cell follows the first by `LAG_FRAMES`. The share `bleached` is gone by the last frame.
    """
    rng = np.random.default_rng(seed)
    radii_px = radius_px * rng.uniform(0.8, 1.25, n_cells)
    dff = transients(rng, n_frames, n_cells, decay_frames=3, amplitude=(0.5, 1.0))
    dff[:, 1] = np.roll(dff[:, 0], LAG_FRAMES)
    centres_px = scatter(rng, radii_px, size_px)
    resting_photons = photons * rng.uniform(0.5, 1.5, n_cells)
    discs = Discs(centres_px, radii_px, resting_photons, dff)
    bleaching_per_frame = -np.log1p(-bleached) / n_frames
    return Scene(discs, size_px, 0.2 * photons, bleaching_per_frame, seed, lambda _: 0)


def write_recording(
    path: Path,
    scene: Scene,
    *,
    bright: Collection[int] = (),
    empty: Collection[int] = (),
    flyback_px: int = 0,
) -> None:
    """Write a movie and its MES metadata: 8 Hz and 1.5 µm. Bad frames count from 1."""
    flash = int(4 * (DARK_OFFSET + scene.discs.rest.max()))

    def spoil(number: int, frame: np.ndarray) -> None:
        top = number * 7 % (len(frame) // 2)
        frame[:, :flyback_px] += flash // 4
        if number + 1 in bright:
            frame[top : top + 6] += flash
        if number + 1 in empty:
            frame[top : top + len(frame) // 4] = DARK_OFFSET

    write_scene(path, scene, None, spoil)
    metadata = " Width : {0}\r\n WidthStep : 1.5\r\n WidthUnit : µm\r\n D3Step : 125\r\n D3Unit : ms\r\n"
    path.with_name(f"{path.stem.partition('_')[0]}_metadata.txt").write_bytes(
        metadata.format(scene.size_px).encode("cp1252")
    )


def write_demo(folder: Path) -> dict:
    """Write a recording's green and red movies, and return their settings."""
    green = simulate_cells(1)
    red = replace(green, discs=green.discs._replace(dff=0 * green.discs.dff), seed=2)
    write_recording(folder / "F1_UG.tif", green, bright=(40, 41, 200), empty=(120,), flyback_px=4)
    write_recording(folder / "F1_UR.tif", red, empty=(120,), flyback_px=4)
    return {"cell_traces": {"crop_left_px": 4, "drop_first_frames": 2, "edits_from": "UG"}}


def score_cell_traces(scene: Scene, results: Path) -> dict[str, float]:
    """Score a run of one movie."""
    folder = results / "cell_traces"
    found, rows, scores = match_discs(scene.discs, pd.read_csv(folder / "rois.csv"))
    for fit in ("restingFit", "adaptedFit", "expFit", "linFit"):
        dff = np.loadtxt(next(folder.glob(f"*_{fit}_dfF0.csv")), delimiter=",", ndmin=2)
        scores[f"dff {fit}"] = dff_error(dff[:, rows], scene.discs.dff[:, found])
    movie = pd.read_csv(folder / "movies.csv").iloc[0]
    for name in ("bleaching", "resting_bleaching"):
        scores[name] = abs(movie[f"{name}_per_frame"] / scene.bleaching - 1)
    return scores
