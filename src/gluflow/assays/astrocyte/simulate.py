"""A confocal movie of an astrocyte with a known soma, microdomains and wave."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from gluflow.simulate import (
    Discs,
    Scene,
    dff_error,
    match_discs,
    scatter,
    transients,
    typical_error,
    write_scene,
)

RATE_HZ = 2.0


@dataclass(frozen=True)
class Astrocyte(Scene):
    """The first disc is the soma. The wave's area grows by `wave_px_per_frame`."""

    wave_px_per_frame: float = 0


def simulate_astrocyte(
    seed: int = 0,
    *,
    size_px: int = 128,
    n_frames: int = 200,
    pixel_size_um: float = 0.5,
    n_domains: int = 14,
    photons: float = 60,
    bleached: float = 0,
    wave: bool = True,
) -> Astrocyte:
    """Simulate a soma, `n_domains` microdomains and, if asked for, one wave.

    `photons` is a microdomain's resting fluorescence per pixel and frame. The share `bleached` of it is gone
    by the last frame.
    """
    rng = np.random.default_rng(seed)
    # The soma, a place held free for the wave, and the microdomains.
    radii_um = np.concatenate([[rng.uniform(5, 6.5), 8], rng.uniform(1.4, 2.4, n_domains)])
    radii_px = radii_um / pixel_size_um
    centres_px = scatter(rng, radii_px, size_px)
    dff = transients(rng, n_frames, len(radii_px), decay_frames=4, amplitude=(2.2, 2.8))
    rest = photons * np.concatenate([[1.6, 0], np.ones(n_domains)])
    dff[:, 0] *= 0.5
    kept = np.arange(len(radii_px)) != 1
    discs = Discs(centres_px[kept], radii_px[kept], rest[kept], dff[:, kept])
    start = n_frames // 4
    stop = start + int(rng.integers(15, 30))
    growth_px = np.pi * radii_px[1] ** 2 / (stop - start) if wave else 0
    distance_px = np.hypot(*(np.indices((size_px, size_px)) - centres_px[1][:, None, None]))

    def wave_photons(frame: int) -> np.ndarray | float:
        if not wave or not start < frame <= stop + 3:  # it stays at its full size for three frames
            return 0
        radius_px = np.sqrt(growth_px * (min(frame, stop) - start) / np.pi)
        return 3.5 * photons * np.clip(radius_px - distance_px + 0.5, 0, 1)

    bleaching = -np.log1p(-bleached) / n_frames
    return Astrocyte(discs, size_px, 0.3 * photons, bleaching, seed, wave_photons, growth_px)


def write_demo(folder: Path) -> dict:
    """Write two astrocytes, and return their settings."""
    for seed in (1, 2):
        write_scene(folder / f"slice{seed}.tif", simulate_astrocyte(seed), RATE_HZ)
    return {"acquisition": {"pixel_size_um": 0.5}, "astrocyte": {"segment_height_um": 4}}


def score_astrocyte(scene: Astrocyte, results: Path, pixel_size_um: float) -> dict[str, float]:
    """Score a run of one movie."""
    folder, discs = results / "astrocyte", scene.discs
    rois = pd.read_csv(folder / "rois.csv").query("kind != 'expanding'")
    found, rows, scores = match_discs(discs, rois)
    true_um = np.linalg.norm(discs.centres_px[found] - discs.centres_px[0], axis=1) * pixel_size_um
    distances = rois["distance_um"].to_numpy()[rows][found > 0] / true_um[found > 0]
    dff = pd.read_csv(next(folder.glob("*/profiles_dff.csv")))[rois["label"].iloc[rows]].to_numpy()
    growth = pd.read_csv(folder / "expanding.csv").query("signal == 'ES_1'")["growth_um2_per_frame"].mean()
    true_um2 = np.pi * (discs.radii_px[found] * pixel_size_um) ** 2
    return scores | {
        "half_height_area": typical_error(rois["half_height_area_um2"].to_numpy()[rows] / true_um2),
        "distance": float(np.abs(distances - 1).max()),
        "dff": dff_error(dff, discs.dff[:, found]),
        "growth": abs(growth / (scene.wave_px_per_frame * pixel_size_um**2) - 1),
    }
