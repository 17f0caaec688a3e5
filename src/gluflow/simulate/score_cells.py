"""How close the results of `astrocyte` and `cell_traces` come to a simulated scene. Errors are shares."""

from pathlib import Path

import numpy as np
import pandas as pd

from gluflow.simulate.astrocyte import Astrocyte
from gluflow.simulate.discs import Discs, Scene


def _match(discs: Discs, rois: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The discs that were found, their ROIs' rows, and the F1 and median area error."""
    gaps_px = np.linalg.norm(discs.centres_px[:, None] - rois[["y", "x"]].to_numpy(), axis=2)
    found = np.flatnonzero(gaps_px.min(axis=1) < discs.radii_px / 2)
    rows = gaps_px.argmin(axis=1)[found]
    areas = rois["area_px"].to_numpy()[rows] / (np.pi * discs.radii_px[found] ** 2)
    return found, rows, {"f1": 2 * len(found) / sum(gaps_px.shape), "area": _typical_error(areas)}


def _typical_error(ratios: np.ndarray) -> float:
    return float(np.median(np.abs(ratios - 1)))


def _dff_error(measured: np.ndarray, true: np.ndarray) -> float:
    """The median over ROIs of the error at their true events' peaks."""
    peaks = true >= 0.8 * true.max(axis=0)
    return _typical_error((measured * peaks).sum(axis=0) / (true * peaks).sum(axis=0))


def score_astrocyte(scene: Astrocyte, results: Path, pixel_size_um: float) -> dict[str, float]:
    """Score a run of one movie."""
    folder, discs = results / "astrocyte", scene.discs
    rois = pd.read_csv(folder / "rois.csv").query("kind != 'expanding'")
    found, rows, scores = _match(discs, rois)
    true_um = np.linalg.norm(discs.centres_px[found] - discs.centres_px[0], axis=1) * pixel_size_um
    distances = rois["distance_um"].to_numpy()[rows][found > 0] / true_um[found > 0]
    dff = pd.read_csv(next(folder.glob("*/profiles_dff.csv")))[rois["label"].iloc[rows]].to_numpy()
    growth = pd.read_csv(folder / "expanding.csv").query("signal == 'ES_1'")["growth_um2_per_frame"].mean()
    true_um2 = np.pi * (discs.radii_px[found] * pixel_size_um) ** 2
    return scores | {
        "half_height_area": _typical_error(rois["half_height_area_um2"].to_numpy()[rows] / true_um2),
        "distance": float(np.abs(distances - 1).max()),
        "dff": _dff_error(dff, discs.dff[:, found]),
        "growth": abs(growth / (scene.wave_px_per_frame * pixel_size_um**2) - 1),
    }


def score_cell_traces(scene: Scene, results: Path) -> dict[str, float]:
    """Score a run of one movie."""
    folder = results / "cell_traces"
    found, rows, scores = _match(scene.discs, pd.read_csv(folder / "rois.csv"))
    for fit in ("restingFit", "adaptedFit", "expFit", "linFit"):
        dff = np.loadtxt(next(folder.glob(f"*_{fit}_dfF0.csv")), delimiter=",", ndmin=2)
        scores[f"dff {fit}"] = _dff_error(dff[:, rows], scene.discs.dff[:, found])
    movie = pd.read_csv(folder / "movies.csv").iloc[0]
    for name in ("bleaching", "resting_bleaching"):
        scores[name] = abs(movie[f"{name}_per_frame"] / scene.bleaching - 1)
    return scores
