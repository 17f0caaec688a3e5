"""SLAP2 experiments whose motion and synapses are known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from gluflow.simulate.light import remaining_light
from gluflow.simulate.score import Truth
from gluflow.simulate.slap2_files import Scan, pack_cycles, pack_header, write_meta, write_reference
from gluflow.simulate.slap2_scan import (
    DEPTH_UM_PER_PX,
    LINE_PERIOD_S,
    Rig,
    Tile,
    draw_rois,
    expect_photons,
    follow_online,
    image_stack,
    plan_scan,
)
from gluflow.simulate.tissue import (
    Scene,
    Tissue,
    detect,
    draw_releases,
    grow_tissue,
    move_tissue,
    respond,
    summed_response,
)

RASTER_ONLY = (
    "halo",
    "lobed",
    "glow",
    "neuropil_dff",
    "fading",
    "flicker",
    "scanned",
    "deform_px",
    "turn_deg",
)
DEMO = Scene(
    height=56,
    width=128,
    rate_hz=300,
    trials=2,
    frames=2400,
    dendrites=2,
    synapses=14,
    photons=2.5,
    motion_px=1.5,
    channels=2,
)
PAUSE_S = 2.0  # between triggered trials
BLOCK_CYCLES = 250
RED_PHOTONS = 4.0


@dataclass(frozen=True)
class Course:
    """What happens in one recording."""

    moves_px: np.ndarray  # (lines, 3) z, y and x of the tissue
    acting_px: np.ndarray  # (lines, 2) online offset
    logged_px: np.ndarray
    dff: list[np.ndarray]  # for each channel (cycles, synapses)
    bleach: np.ndarray  # (cycles,)


@dataclass(frozen=True)
class Answers:
    """One path's truth. Lines count from 0 through all its recordings, and places are DMD pixels."""

    scene: Scene
    tissue: Tissue
    rig: Rig
    scan: Scan
    courses: list[Course]

    def at(self, lines: np.ndarray, span_lines: int = 1) -> Truth:
        """Return the truth for frames of `span_lines` centred on these lines, less the online offsets."""
        seen_px = np.concatenate([course.moves_px[:, 1:] - course.acting_px for course in self.courses])
        counts = np.concatenate([course.dff[0] * course.bleach[:, None] for course in self.courses])
        df = (counts[lines // len(self.scan.lines)] * summed_response(self.scene, self.tissue)).T
        active = np.flatnonzero(df.any(axis=1))
        return Truth(
            ndimage.uniform_filter1d(seen_px, span_lines, axis=0)[lines],
            self.tissue.centres_px[active, 1:] + self.rig.corner_px,
            self.tissue.widths_px[active],
            df[active],
        )

    def depth_um(self, lines: np.ndarray) -> np.ndarray:
        """Return the tissue's displacement in depth on these lines."""
        return DEPTH_UM_PER_PX * np.concatenate([course.moves_px[:, 0] for course in self.courses])[lines]


def write_experiment(folder: Path, scene: Scene, rig: Rig, seed: int = 0) -> dict[int, Answers]:
    """Write each path's files into `folder`. The paths see different dendrites, with different cycles."""
    if unsupported := [name for name in RASTER_ONLY if getattr(scene, name)]:
        raise ValueError(f"Only raster scans simulate {', '.join(unsupported)}. Leave that out of the scene.")
    folder.mkdir(parents=True, exist_ok=True)
    answers = {}
    for path in rig.paths:
        rng = np.random.default_rng([seed, path])
        rate_hz = 1 / (LINE_PERIOD_S * (round(1 / (scene.rate_hz * LINE_PERIOD_S)) + 3 * (path - 1)))
        faster = rate_hz / scene.rate_hz
        own = replace(
            scene, rate_hz=rate_hz, frames=round(scene.frames * faster), photons=scene.photons / faster
        )
        tissue = grow_tissue(own, rng)
        scan, tiles = plan_scan(own, draw_rois(own, tissue, rig), rig, path, rng)
        courses = [_draw_course(own, tissue, rig, len(scan.lines), index, rng) for index in range(own.trials)]
        answers[path] = Answers(own, tissue, rig, scan, courses)
        _write_path(folder / f"{rig.name}_DMD{path}", answers[path], tiles, rng)
    return answers


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a small two-path, two-channel experiment into `folder`, and return the settings that it needs."""
    write_experiment(folder, DEMO, Rig())
    return {}


def _draw_course(
    scene: Scene, tissue: Tissue, rig: Rig, cycle_lines: int, index: int, rng: np.random.Generator
) -> Course:
    cycles = np.arange(scene.frames)
    moves_px = interpolate.CubicSpline(cycles + 0.5, move_tissue(scene, rng))(
        np.arange(scene.frames * cycle_lines) / cycle_lines
    )
    acting_px, logged_px = follow_online(moves_px * rig.online)
    releases = draw_releases(scene, tissue, rng)
    glutamate = respond(releases, scene.rate_hz, scene.decay_s, scene.rise_s)
    calcium = respond(releases / 2, scene.rate_hz, scene.calcium_decay_s)
    bleach = remaining_light(scene, index)
    return Course(moves_px, acting_px, logged_px, [glutamate, calcium][: scene.channels], bleach)


def _write_path(stem: Path, answers: Answers, tiles: list[Tile], rng: np.random.Generator) -> None:
    scene, rig, scan = answers.scene, answers.rig, answers.scan
    write_meta(Path(f"{stem}.meta"), scan)
    if rig.reference:
        stack, depths_um = image_stack(scene, answers.tissue, rig)
        write_reference(
            Path(f"{stem}_CONFIG1-REFERENCE.tif"), stack, depths_um + scan.depths_um[0], scan.path
        )
    stuck = rig.stuck_trial if scan.path == rig.paths[0] else None
    begun = set()
    for index, course in enumerate(answers.courses):
        number = index + 1 - (stuck is not None and index >= stuck)
        trial = "" if rig.chunk_cycles and scene.trials == 1 else f"-TRIAL{number:06d}"
        start_s = 1000 + index * (round(scene.frames / scene.rate_hz, 1) + PAUSE_S)
        for first, samples, online in _record(answers, tiles, course, rng):
            chunk = f"-CYCLE-{first - first % rig.chunk_cycles:06d}" if rig.chunk_cycles else ""
            file, time_s = Path(f"{stem}{trial}{chunk}.dat"), start_s + first / scene.rate_hz
            with file.open("ab" if file in begun else "wb") as stream:
                stream.write(b"" if file in begun else pack_header(scan, time_s))
                stream.write(pack_cycles(scan, samples, time_s, online).tobytes())
            begun.add(file)


def _record(
    answers: Answers, tiles: list[Tile], course: Course, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield blocks of cycles, none across a chunk's edge: first cycle, samples and line offsets."""
    scene, rig = answers.scene, answers.rig
    seen_px = (course.moves_px - np.pad(course.acting_px, ((0, 0), (1, 0)))).reshape(scene.frames, -1, 3)
    logged = np.pad(course.logged_px, ((0, 0), (1, 0))).reshape(scene.frames, -1, 3)
    cycles = np.arange(scene.frames)
    starts = np.union1d(cycles[::BLOCK_CYCLES], cycles[:: rig.chunk_cycles or scene.frames])
    for block in np.split(cycles, starts[1:]):
        channels = [expect_photons(answers.tissue, tiles, dff[block], seen_px[block]) for dff in course.dff]
        photons = np.stack(channels, axis=1) * course.bleach[block, None, None]
        if rig.red_delay_s is not None:
            lines = np.concatenate([np.full(len(tile.ids), tile.line) for tile in tiles])
            times_s = block[:, None] / scene.rate_hz + lines * LINE_PERIOD_S
            photons[:, -1] += RED_PHOTONS * (times_s >= rig.red_delay_s)
        yield int(block[0]), detect(photons, scene, rng), logged[block]
