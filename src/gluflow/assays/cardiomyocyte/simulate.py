"""Paced heart cells with known transients, as traces and as movies."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gluflow.io.movies.write import movie_writer
from gluflow.io.tables.write import write_xlsx


@dataclass(frozen=True)
class Pacing:
    """Each stimulus starts a half-cosine rise of `rise_s`, and then an exponential decay."""

    rate_hz: float = 50
    pacing_hz: float = 1
    seconds: float = 8
    rise_s: float = 0.06
    tau_s: float = 0.15
    first_s: float = 0.4

    @property
    def times_s(self) -> np.ndarray:
        """When each frame is taken."""
        return np.arange(round(self.seconds * self.rate_hz)) / self.rate_hz

    @property
    def stimuli_s(self) -> np.ndarray:
        """When the cell is stimulated."""
        return np.arange(self.first_s, self.seconds, 1 / self.pacing_hz)

    def transients(self, extra_s: Sequence[float] = ()) -> np.ndarray:
        """The response, of height 1 from rest, with further beats at `extra_s`."""
        times_s = self.times_s
        total = np.zeros(len(times_s))
        for start_s in (*self.stimuli_s, *extra_s):
            since = times_s - start_s
            rise = np.sin(np.pi / 2 * np.clip(since / self.rise_s, 0, 1)) ** 2
            total += rise * np.exp(-np.maximum(since - self.rise_s, 0) / self.tau_s)
        return total

    def bump(self, at_s: float, width_s: float = 0.04) -> np.ndarray:
        """An afterdepolarisation of height 1."""
        return np.exp(-0.5 * ((self.times_s - at_s) / width_s) ** 2)


def scatter_cells(count: int, side_px: int, rng: np.random.Generator, radius_px: float = 9) -> np.ndarray:
    """A label image of rods and, every third, round cells, at least two pixels apart."""
    labels = np.zeros((side_px, side_px), np.int32)
    y, x = np.indices(labels.shape)
    for _ in range(200 * count):
        stretch = 1 if labels.max() % 3 == 2 else rng.uniform(1.7, 2.2)
        radius = radius_px * rng.uniform(0.8, 1.2)
        angle = rng.uniform(0, np.pi)
        centre = rng.uniform(radius * stretch + 4, side_px - radius * stretch - 5, 2)
        # As complex numbers, positions are rotated by one multiplication.
        turned = (x - centre[1] + 1j * (y - centre[0])) * np.exp(1j * angle)
        cell = np.hypot(turned.real / stretch, turned.imag * stretch) < radius
        if not labels[ndimage.binary_dilation(cell, iterations=3)].any():
            labels[cell] = labels.max() + 1
        if labels.max() == count:
            return labels
    raise ValueError(f"{count} cells do not fit into {side_px} pixels")


def write_movie(path: Path, labels: np.ndarray, responses: np.ndarray, rate_hz: float, seed: int = 0) -> None:
    """Film cells of unequal brightness under uneven illumination, given (frames, cells) F/F0."""
    rng = np.random.default_rng(seed)
    y, x = np.indices(labels.shape) / max(labels.shape) - 0.5
    illumination = (1 - y**2 - x**2).astype(np.float32)
    brightness = rng.uniform(60, 300, labels.max())
    with movie_writer(path, (len(responses), 1, len(labels), labels.shape[1]), rate_hz, np.uint16) as append:
        for response in responses:
            cells = np.r_[0, brightness * response].astype(np.float32)[labels]
            photons = illumination * (40 + ndimage.gaussian_filter(cells, 0.8))
            noise = np.sqrt(photons) * rng.standard_normal(labels.shape, np.float32)
            append(np.rint(100 + photons + noise)[None, None])


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a movie of twelve cells, four of them unwell, and a sheet of the same kind of traces."""
    rng = np.random.default_rng(0)
    cells = [Pacing(tau_s=tau_s) for tau_s in rng.uniform(0.1, 0.2, 12)]
    responses = np.column_stack([cell.transients() for cell in cells])
    responses[:, 0] = cells[0].transients(extra_s=[3.9])
    responses[:, 1] += 0.6 * cells[1].bump(2.66, 0.03)
    responses[:, 2] += 0.25 * cells[2].bump(5.1)
    responses[:, 3] = 0
    write_movie(folder / "field.tif", scatter_cells(12, 160, rng), 1 + responses, cells[0].rate_hz)
    traces = 500 + 300 * responses[:, 4:8] + rng.normal(0, 6, (len(responses), 4))
    write_xlsx(folder / "CalciumData_MultiCell.xlsx", {"earlier": traces})
    data = ["raw/field.tif", "raw/CalciumData_MultiCell.xlsx"]
    return {"data": data, "acquisition": {"frame_rate_hz": 50}, "cardiomyocyte": {"pacing_hz": 1}}
