"""Movies of round cells with known traces, and how close results come to them. Errors are shares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gluflow.io.movies.write import movie_writer

DARK_OFFSET = 100


# Movies of round cells with known traces, under shot noise.


class Discs(NamedTuple):
    """One row or column a disc: `rest` is in photons a pixel, and `dff` is (frames, discs)."""

    centres_px: np.ndarray
    radii_px: np.ndarray
    rest: np.ndarray
    dff: np.ndarray


@dataclass(frozen=True)
class Scene:
    """Discs that bleach by `bleaching` a frame, on a steady `haze`. `extra(frame)` is further light."""

    discs: Discs
    size_px: int
    haze: float
    bleaching: float
    seed: int
    extra: Callable[[int], np.ndarray | float]

    def frames(self) -> Iterator[np.ndarray]:
        """Yield each (y, x) frame in counts."""
        rng, discs = np.random.default_rng([self.seed, 1]), self.discs
        owner, cover = np.zeros((self.size_px,) * 2, int), np.zeros((self.size_px,) * 2)
        y, x = np.ogrid[: self.size_px, : self.size_px]
        for number, (centre, radius) in enumerate(zip(discs.centres_px, discs.radii_px, strict=True)):
            own = np.clip((radius - np.hypot(y - centre[0], x - centre[1])) / 1.5 + 0.5, 0, 1)
            owner[own > cover], cover = number, np.maximum(cover, own)
        for frame, dff in enumerate(discs.dff):
            light = (discs.rest * (1 + dff) * np.exp(-self.bleaching * frame))[owner] * cover
            yield (DARK_OFFSET + rng.poisson(light + self.haze + self.extra(frame))).astype(np.uint16)


def scatter(rng: np.random.Generator, radii_px: np.ndarray, size_px: int, gap_px: float = 5) -> np.ndarray:
    """Centres for discs that keep a gap from each other and from the edge."""
    centres = np.zeros((0, 2))
    for number, radius in enumerate(radii_px):
        tried = rng.uniform(radius + gap_px, size_px - 1 - radius - gap_px, (1000, 1, 2))
        free = (np.linalg.norm(tried - centres, axis=2) > radii_px[:number] + radius + gap_px).all(axis=1)
        if not free.any():
            raise ValueError("the discs do not fit the image")
        centres = np.vstack([centres, tried[free][0]])
    return centres


def transients(
    rng: np.random.Generator,
    n_frames: int,
    n_discs: int,
    *,
    decay_frames: float,
    amplitude: tuple[float, float],
) -> np.ndarray:
    """(frames, discs) of dF/F: at a random time in every 150 frames or so, a rise that decays."""
    edges = np.linspace(0, n_frames, max(1, round(n_frames / 150)) + 1)
    dff = np.zeros((n_frames, n_discs))
    for start, stop in pairwise(edges):
        since = np.arange(n_frames)[:, None] - rng.uniform(start, stop - 1, n_discs).astype(int)
        dff = np.maximum(
            dff, rng.uniform(*amplitude, n_discs) * (since >= 0) * np.exp(-np.abs(since) / decay_frames)
        )
    return dff


def write_scene(
    path: Path, scene: Scene, rate_hz: float | None, spoil: Callable[[int, np.ndarray], None] | None = None
) -> None:
    """Write a scene as a movie. `spoil(number, frame)` may change each frame in place."""
    with movie_writer(
        path, (len(scene.discs.dff), 1, scene.size_px, scene.size_px), rate_hz, np.uint16
    ) as append:
        for number, frame in enumerate(scene.frames()):
            if spoil:
                spoil(number, frame)
            append(frame[None, None])


# How close the results of `astrocyte` and `cell_traces` come to a simulated scene. Errors are shares.


def match_discs(discs: Discs, rois: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The discs that were found, their ROIs' rows, and the F1 and median area error."""
    gaps_px = np.linalg.norm(discs.centres_px[:, None] - rois[["y", "x"]].to_numpy(), axis=2)
    found = np.flatnonzero(gaps_px.min(axis=1) < discs.radii_px / 2)
    rows = gaps_px.argmin(axis=1)[found]
    areas = rois["area_px"].to_numpy()[rows] / (np.pi * discs.radii_px[found] ** 2)
    return found, rows, {"f1": 2 * len(found) / sum(gaps_px.shape), "area": typical_error(areas)}


def typical_error(ratios: np.ndarray) -> float:
    """The median distance of ratios from 1."""
    return float(np.median(np.abs(ratios - 1)))


def dff_error(measured: np.ndarray, true: np.ndarray) -> float:
    """The median over ROIs of the error at their true events' peaks."""
    peaks = true >= 0.8 * true.max(axis=0)
    return typical_error((measured * peaks).sum(axis=0) / (true * peaks).sum(axis=0))
