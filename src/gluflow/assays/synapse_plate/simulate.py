"""Simulated wells and plates, in the form of an S3T data folder."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gluflow.assays.synapse_plate.formats.plates import flip_rows
from gluflow.io.ledger import write_text
from gluflow.io.movies.write import save_movie
from gluflow.io.tables.write import write_csv
from gluflow.movie import Movie

EC50 = {"Blocker": 1.0, "Enhancer": 0.1}

# The simulated 16-bit camera, in counts.
CAMERA_OFFSET = 100
READ_VARIANCE = 4
HOT_PIXEL_COUNTS = 60_000


@dataclass(frozen=True)
class Scene:
    """A well. Synapses differ in size, brightness and amplitude; some spots stay silent."""

    side_px: int = 64
    n_frames: int = 240
    rate_hz: float = 100 / 3
    n_synapses: int = 14
    amplitude: float = 0.8
    tau_s: float = 0.2
    photons: float = 300  # in the middle of a typical synapse
    bleached: float = 0.05  # the share of the fluorescence that the last frame has lost
    hot_pixels: int = 0
    delay_frames: int = 30
    period_frames: float = 200 / 3
    pulses: int = 3
    seed: int = 0
    neurites: float = 0  # further fluorescence of the neurites, as a share of `photons`, that responds too

    def analysis_file(self, **more: Any) -> str:
        """The text of a fitting analysis file. Underscores in further keys stand for spaces."""
        values = {
            "Stimulation Frequency (Hz)": self.rate_hz / self.period_frames,
            "Delay Time (ms)": 1000 * self.delay_frames / self.rate_hz,
            "Pulse count": self.pulses,
            "Eigenvalue Number": 0,
        } | {key.replace("_", " "): value for key, value in more.items()}
        pairs = "".join(f"<Name>{key}</Name>\r\n<Val>{value}</Val>\r\n" for key, value in values.items())
        return f"{pairs}Camera Exposure Time (s) - {1 / self.rate_hz:.6f}\r\n"


def simulate_well(scene: Scene) -> tuple[Movie, np.ndarray]:
    """Simulate one well.

    Returns
    -------
    movie : Movie
        Its frames are made as they are read. At a synapse's centre, the fluorescence of all responding
        synapses together rises by the share `scene.amplitude`.
    centres_px : (n_synapses, 2) ndarray
        The y and x of the synapses that respond.
    """
    rng = np.random.default_rng(scene.seed)
    side = scene.side_px
    n_silent = scene.n_synapses // 5 + 1
    centres = _scatter(rng, scene.n_synapses + n_silent, side)
    rest, active = _draw_tissue(rng, scene, centres)
    response, fading = _time_courses(scene)
    hot = rng.integers(0, (scene.n_frames, side, side), (scene.hot_pixels, 3))

    def frame(index: int) -> np.ndarray:
        noise = np.random.default_rng([scene.seed, index]).standard_normal((side, side), np.float32)
        unbleached = 1 - scene.bleached * fading[index]
        photons = scene.photons * unbleached * (rest + response[index] * active)
        counts = CAMERA_OFFSET + photons + np.sqrt(photons + READ_VARIANCE) * noise
        _, hot_y, hot_x = hot[hot[:, 0] == index].T
        counts[hot_y, hot_x] = HOT_PIXEL_COUNTS
        return np.rint(counts).clip(0, 65_535).astype(np.uint16)

    def read(start: int, stop: int) -> np.ndarray:
        return np.stack([frame(index) for index in range(start, stop)])[:, None]

    movie = Movie((scene.n_frames, 1, side, side), np.dtype(np.uint16), read, scene.rate_hz)
    return movie, centres[: scene.n_synapses if scene.amplitude else 0]


def _draw_tissue(
    rng: np.random.Generator, scene: Scene, centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The resting image, and what a response of 1 adds to it. Spots beyond `n_synapses` are silent."""
    side = scene.side_px
    y, x = np.ogrid[:side, :side]
    brightness, gain = rng.lognormal(0, 0.3, (2, len(centres)))
    gain[scene.n_synapses :] = 0
    gain /= np.average(gain[gain > 0], weights=brightness[gain > 0]) if scene.n_synapses else 1
    # Neurites are the winding lines along which smooth noise crosses zero.
    from_zero = np.abs(ndimage.gaussian_filter(rng.standard_normal((side, side)), 8))
    neurites = np.exp(-((from_zero / from_zero.mean() / 0.15) ** 2))
    rest = 0.05 + (0.1 + scene.neurites) * neurites
    active = scene.neurites * neurites
    for (row, column), height, share in zip(centres, brightness, gain, strict=True):
        width = rng.uniform(1.2, 1.7)
        along_y = np.exp(-((y - row) ** 2) / 2 / width**2)
        along_x = np.exp(-((x - column) ** 2) / 2 / width**2)
        spot = height * along_y * along_x
        rest = rest + spot
        active = active + share * spot
    return rest, active


def _time_courses(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The response, and how far bleaching has come, from 0 to about 1."""
    t = np.arange(scene.n_frames)
    onsets = scene.delay_frames + 10 + np.floor(np.arange(scene.pulses) * scene.period_frames + 1e-6)
    since = t[:, None] - onsets
    pulses = (since >= 0) * np.exp(-np.abs(since) / scene.tau_s / scene.rate_hz)
    slow_bleaching = 0.6 * (1 - np.exp(-t / t[-1])) / (1 - np.exp(-1))
    fast_bleaching = 0.4 * (1 - np.exp(-6 * t / t[-1]))
    return scene.amplitude * pulses.sum(axis=1), slow_bleaching + fast_bleaching


def _scatter(rng: np.random.Generator, count: int, side: int) -> np.ndarray:
    """Centres at least 5 px apart, so that neighbours may touch."""
    centres = np.zeros((0, 2))
    while len(centres) < count:
        centre = rng.uniform(3, side - 4, 2)
        if np.linalg.norm(centres - centre, axis=1).min(initial=np.inf) >= 5:
            centres = np.vstack([centres, centre])
    return centres


def write_well(path: Path, scene: Scene) -> np.ndarray:
    """Write a well's TIFF, which like Andor's records no frame rate. Return the true centres."""
    movie, centres = simulate_well(scene)
    save_movie(path, replace(movie, frame_rate_hz=None))
    return centres


def write_plate(folder: Path, scene: Scene, rows: int = 2) -> list[dict[str, Any]]:
    """Write rows B, C… of a plate, visited in a snake. Each row holds ten doses of a compound of `EC50`.

    Returns each movie's file name, well (from A1 = 1), scene and true centres.
    """
    layouts = {name: np.full((8, 12), np.nan) for name in list(EC50)[:rows]}
    wells: list[dict[str, Any]] = []
    for row in range(1, rows + 1):
        name = list(EC50)[(row - 1) % 2]
        doses = EC50[name] * np.array([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100])
        layouts[name][row, 1:11] = doses
        for column in range(1, 11)[:: 1 if row % 2 else -1]:
            bound = doses[column - 1] / (doses[column - 1] + EC50[name])
            effect = 1 - 0.7 * bound if name == "Blocker" else 1 + bound
            own = replace(scene, amplitude=scene.amplitude * effect, seed=1000 * scene.seed + len(wells))
            file = f"NS_1_e{len(wells):04d}.tif"
            centres = write_well(folder / file, own)
            wells.append({"file": file, "well": 12 * row + column + 1, "scene": own, "centres": centres})
    visits = "".join(f"  Well {flip_rows(well['well'])}\r\n    XY 1-\r\n" for well in wells)
    write_text(folder / "NS_1.txt", f"Well {len(wells)}\r\n--------\r\nRepeat - Well\r\n{visits}")
    write_text(folder / "3AP_Analysis.xml", scene.analysis_file())
    for name, layout in layouts.items():
        write_csv(folder / f"plateLayout_{name}.csv", layout.tolist(), missing="NaN")
    return wells


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a plate of twenty small wells. Its analysis file holds all the settings."""
    write_plate(folder, Scene(hot_pixels=1))
    return {}
