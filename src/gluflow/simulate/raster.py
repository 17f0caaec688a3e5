"""Raster-scanned glutamate recordings whose motion and synapses are known."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gluflow.simulate.distortion import Distortion
from gluflow.simulate.faults import spoil
from gluflow.simulate.light import draw_glow, draw_laser_power, draw_pattern, remaining_light, render_glow
from gluflow.simulate.score import Truth
from gluflow.simulate.tissue import (
    Scene,
    Tissue,
    detect,
    draw_releases,
    grow_tissue,
    move_tissue,
    render,
    render_at,
    respond,
    summed_response,
)

DEMO = Scene(height=40, width=96, rate_hz=200, trials=3, frames=2000, synapses=18, photons=3, channels=2)
BLOCK_PIXELS = 2**21


def simulate_trials(scene: Scene, seed: int) -> tuple[list[Iterator[np.ndarray]], Truth]:
    """Return each trial as a stream of (frames, channels, y, x) blocks, and the answers."""
    rng = np.random.default_rng(seed)
    tissue = grow_tissue(scene, rng)
    # Stray light has its own generator, so that scenes with and without it share their motion and releases.
    light_rng = np.random.default_rng([seed, 1])
    pattern = draw_pattern(scene, light_rng)
    trials, shifts, traces, responses = [], [], [], []
    for index in range(scene.trials):
        moves_px, releases = move_tissue(scene, rng), draw_releases(scene, tissue, rng)
        glutamate = respond(releases, scene.rate_hz, scene.decay_s, scene.rise_s)
        calcium = respond(releases / 2, scene.rate_hz, scene.calcium_decay_s)
        remaining = remaining_light(scene, index)
        dff = [glutamate, calcium][: scene.channels]
        distortion = None
        if scene.scanned or scene.deform_px or scene.turn_deg:
            distortion = Distortion(scene, index, tissue.centres_px[:, 1:], moves_px[:, 1:], seed)
            moves_px[:, 1:] = distortion.mean_shifts_px()
        photons = _shine(scene, tissue, dff, moves_px, distortion, pattern, light_rng.spawn(1)[0])
        brightness = remaining * draw_laser_power(scene, light_rng)
        trials.append(_record(scene, photons, brightness, rng.spawn(1)[0]))
        shifts.append(moves_px[:, 1:])
        traces.append((glutamate * summed_response(scene, tissue) * remaining[:, None]).astype(np.float32))
        responses.append(glutamate.astype(np.float32))
    df = np.concatenate(traces).T
    active = np.flatnonzero(df.any(axis=1))
    return trials, Truth(
        np.concatenate(shifts),
        tissue.centres_px[active, 1:],
        tissue.widths_px[active],
        df[active],
        np.concatenate(responses).T[active],
    )


def write_recording(folder: Path, scene: Scene, seed: int = 0) -> Truth:
    """Write one int16 TIFF a trial, with channels interleaved and no metadata."""
    folder.mkdir(parents=True, exist_ok=True)
    trials, truth = simulate_trials(scene, seed)
    for number, blocks in enumerate(trials, start=1):
        tifffile.imwrite(
            folder / f"trial_{number:03d}.tif",
            (page for block in blocks for page in block.reshape(-1, scene.height, scene.width)),
            shape=(scene.frames * scene.channels, scene.height, scene.width),
            dtype=np.int16,
            bigtiff=True,
            photometric="minisblack",
            metadata=None,
        )
    return truth


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a small two-channel experiment into `folder`, and return the settings that it needs."""
    write_recording(folder, DEMO)
    return {"acquisition": {"frame_rate_hz": DEMO.rate_hz, "channels": DEMO.channels}}


def _shine(
    scene: Scene,
    tissue: Tissue,
    dff: list[np.ndarray],
    moves_px: np.ndarray,
    distortion: Distortion | None,
    pattern: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each block's frames, and the (frames, channels, y, x) photons expected at full brightness."""
    glow = draw_glow(scene, pattern, rng) if scene.glow else None
    shape = (scene.height, scene.width)
    step = max(1, BLOCK_PIXELS // (scene.height * scene.width))
    for start in range(0, scene.frames, step):
        block = slice(start, start + step)
        if distortion:
            depths_px, places_px = moves_px[block, 0], distortion.places_px(block)
            images = [render_at(tissue, channel[block], depths_px, places_px, shape) for channel in dff]
        else:
            images = [render(tissue, channel[block], moves_px[block], shape) for channel in dff]
        photons = np.stack(images, axis=1)
        if glow:
            photons += render_glow(scene, glow, block, moves_px[block])[:, None]
        yield block, photons


def _record(
    scene: Scene, blocks: Iterator[tuple[slice, np.ndarray]], brightness: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    for block, photons in blocks:
        counts = detect(photons * brightness[block, None, None, None], scene, rng)
        yield (
            spoil(counts, scene.fault, block.start / scene.rate_hz, scene.rate_hz, scene.gain)
            if scene.fault
            else counts
        )
