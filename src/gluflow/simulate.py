"""Movies of round cells with known traces, and how close results come to them. Errors are shares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gluflow.io.movies.write import movie_writer

DARK_OFFSET = 100  # counts without light
EDGE_WIDTH_PX = 1.5  # over which a disc fades out
PLACEMENT_TRIES = 1000  # random places tried for each disc
FRAMES_PER_TRANSIENT = 150
PEAK_SHARE = 0.8  # frames above this share of a true trace's maximum count as its peaks


class Discs(NamedTuple):
    """Round cells. `rest` is each one's resting photons per pixel, and `dff` is (frames, discs)."""

    centres_px: np.ndarray
    radii_px: np.ndarray
    rest: np.ndarray
    dff: np.ndarray


@dataclass(frozen=True)
class Scene:
    """Discs on a steady `haze`, which bleach at the rate `bleaching` per frame.

    `haze` and `extra(frame)`, which is any further fluorescence, are in photons per pixel.
    """

    discs: Discs
    size_px: int
    haze: float
    bleaching: float
    seed: int
    extra: Callable[[int], np.ndarray | float]

    def frames(self) -> Iterator[np.ndarray]:
        """Yield each (y, x) frame in counts, with shot noise."""
        rng = np.random.default_rng([self.seed, 1])
        owner, coverage = self._draw_discs()
        for frame, dff in enumerate(self.discs.dff):
            brightness = self.discs.rest * (1 + dff) * np.exp(-self.bleaching * frame)
            photons = brightness[owner] * coverage + self.haze + self.extra(frame)
            yield (DARK_OFFSET + rng.poisson(photons)).astype(np.uint16)

    def _draw_discs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which disc each pixel shows, and how much of the pixel it covers."""
        shape = (self.size_px, self.size_px)
        owner = np.zeros(shape, int)
        coverage = np.zeros(shape)
        y, x = np.ogrid[: self.size_px, : self.size_px]
        for number, (centre, radius) in enumerate(
            zip(self.discs.centres_px, self.discs.radii_px, strict=True)
        ):
            distance_px = np.hypot(y - centre[0], x - centre[1])
            own_coverage = np.clip((radius - distance_px) / EDGE_WIDTH_PX + 0.5, 0, 1)
            owner[own_coverage > coverage] = number
            coverage = np.maximum(coverage, own_coverage)
        return owner, coverage


def scatter(rng: np.random.Generator, radii_px: np.ndarray, size_px: int, gap_px: float = 5) -> np.ndarray:
    """Centres for discs that keep a gap from each other and from the edge."""
    centres = np.zeros((0, 2))
    for number, radius in enumerate(radii_px):
        tried = rng.uniform(radius + gap_px, size_px - 1 - radius - gap_px, (PLACEMENT_TRIES, 1, 2))
        distances_px = np.linalg.norm(tried - centres, axis=2)
        free = (distances_px > radii_px[:number] + radius + gap_px).all(axis=1)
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
    """Return (frames, discs) of dF/F: steps that decay, one in about every `FRAMES_PER_TRANSIENT`."""
    n_transients = max(1, round(n_frames / FRAMES_PER_TRANSIENT))
    edges = np.linspace(0, n_frames, n_transients + 1)
    dff = np.zeros((n_frames, n_discs))
    for start, stop in pairwise(edges):
        onsets = rng.uniform(start, stop - 1, n_discs).astype(int)
        heights = rng.uniform(*amplitude, n_discs)
        since_onset = np.arange(n_frames)[:, None] - onsets
        transient = heights * (since_onset >= 0) * np.exp(-np.abs(since_onset) / decay_frames)
        dff = np.maximum(dff, transient)
    return dff


def write_scene(
    path: Path, scene: Scene, rate_hz: float | None, spoil: Callable[[int, np.ndarray], None] | None = None
) -> None:
    """Write a scene as a movie. `spoil(number, frame)` may change each frame in place."""
    shape = (len(scene.discs.dff), 1, scene.size_px, scene.size_px)
    with movie_writer(path, shape, rate_hz, np.uint16) as append:
        for number, frame in enumerate(scene.frames()):
            if spoil:
                spoil(number, frame)
            append(frame[None, None])


# Scoring the results of `astrocyte` and `cell_traces` against a scene. Errors are fractions.


def match_discs(discs: Discs, rois: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """Return the discs that were found, their ROIs' rows, and the F1 and median area error.

    A disc is found if an ROI's centre lies within half its radius of its own.
    """
    distances_px = np.linalg.norm(discs.centres_px[:, None] - rois[["y", "x"]].to_numpy(), axis=2)
    n_discs, n_rois = distances_px.shape
    found = np.flatnonzero(distances_px.min(axis=1) < discs.radii_px / 2)
    rows = distances_px.argmin(axis=1)[found]
    area_ratios = rois["area_px"].to_numpy()[rows] / (np.pi * discs.radii_px[found] ** 2)
    f1 = 2 * len(found) / (n_discs + n_rois)
    return found, rows, {"f1": f1, "area": typical_error(area_ratios)}


def typical_error(ratios: np.ndarray) -> float:
    """The median distance of ratios from 1."""
    return float(np.median(np.abs(ratios - 1)))


def dff_error(measured: np.ndarray, true: np.ndarray) -> float:
    """The median over ROIs of the error at their true events' peaks."""
    peaks = true >= PEAK_SHARE * true.max(axis=0)
    return typical_error((measured * peaks).sum(axis=0) / (true * peaks).sum(axis=0))
