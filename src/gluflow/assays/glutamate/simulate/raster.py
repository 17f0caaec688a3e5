"""Raster-scanned recordings whose motion, faults and synapses are known, and scores of what is found.

Blobs are moved, and keep their shape and brightness. The glow from out of focus follows the shifts alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import interpolate, ndimage, optimize

from gluflow.assays.glutamate.simulate.tissue import (
    Scene,
    Tissue,
    detect,
    draw_glow,
    draw_laser_power,
    draw_pattern,
    draw_releases,
    grow_tissue,
    move_tissue,
    remaining_light,
    render,
    render_at,
    render_glow,
    respond,
    summed_response,
)

# These define the simulation; they are choices, not measurements.
N_MODES = 3  # of deformation
MODE_SCALE_PX = 50.0  # from a mode's crest to its trough
MODE_SMOOTHING_S = 0.05  # SD of the Gaussian that smooths its time course
ZOOM_PER_DEG = 0.005  # of a trial that is turned
SCAN_ROUNDS = 3  # a blob's line depends on its motion, and its motion on when that line is scanned
MAINS_HZ = 50.0
FAULTS = ("hum", "drift", "stripes", "blanked", "interpolated", "flyback")
BLOCK_PIXELS = 2**21  # rendered at a time, to bound the memory
MATCH_WIDTHS = 1.5  # a source within this many synapse widths of a true one has found it

DEMO = Scene(height=40, width=96, rate_hz=200, trials=3, frames=2000, synapses=18, photons=3, channels=2)

# The truth, and scores against it.


@dataclass(frozen=True)
class Truth:
    """The answers to a simulated experiment, with its trials joined in time."""

    shifts_px: np.ndarray  # (frames, 2) y and x, in the mean over each frame
    centres_px: np.ndarray  # (synapses, 2) in the unturned field at rest; only those that released
    widths_px: np.ndarray
    # (synapses, frames) counts summed over the footprint, bleached and faded but without flicker
    df: np.ndarray
    # (synapses, frames) dF/F at the release site, whatever its brightness; raster scans only
    dff: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))


def score_motion(truth: Truth, shifts_px: np.ndarray) -> float:
    """Return the RMS distance to the true shifts, whose zero is arbitrary."""
    error = shifts_px - truth.shifts_px
    error = error - np.median(error, axis=0)
    squared_distances = np.sum(error**2, axis=1)
    return float(np.sqrt(np.mean(squared_distances)))


def locate_truth(truth: Truth, shifts_px: np.ndarray, origin_px: np.ndarray) -> np.ndarray:
    """Return the true centres on the canvas that `shifts_px` and `origin_px` describe."""
    return truth.centres_px + origin_px + np.median(truth.shifts_px - shifts_px, axis=0)


def match_centres(
    found_px: np.ndarray, true_px: np.ndarray, reach_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pair centres one to one, no farther apart than `reach_px`; return the found and the true indices."""
    distance = np.linalg.norm(found_px[:, None] - true_px, axis=2)
    found, true = optimize.linear_sum_assignment(np.minimum(distance, reach_px))
    near = distance[found, true] < reach_px
    return found[near], true[near]


def score_centres(
    truth: Truth, true_px: np.ndarray, found_px: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return F1 and the pairs of `match_centres`. A match lies within one and a half synapse widths."""
    reach_px = MATCH_WIDTHS * float(np.median(truth.widths_px))
    found, true = match_centres(found_px, true_px, reach_px)
    f1 = 2 * len(found) / (len(found_px) + len(true_px))
    return f1, found, true


def score_sources(
    truth: Truth, true_px: np.ndarray, found_px: np.ndarray, df_ls: np.ndarray, df_denoised: np.ndarray
) -> dict[str, float]:
    """Score the sources that were found against the simulated synapses.

    Parameters
    ----------
    truth : Truth
    true_px : (n_true, 2) ndarray
        The synapses' y and x on the canvas; see `locate_truth`.
    found_px : (n_found, 2) ndarray
        The sources' y and x.
    df_ls, df_denoised : (n_found, n_frames) ndarray
        Their traces, in counts.

    Returns
    -------
    dict
        The counts `found` and `true`, and `f1`. If any source matches, also `position_px`, the median
        distance; `amplitude`, the median slope of `df_ls` against the truth; and `recovered`, the mean
        correlation of `df_denoised` with it, in which a missed synapse counts as 0.
    """
    figures = {"found": len(found_px), "true": len(true_px), "f1": 0.0}
    if not len(found_px) or not len(true_px):
        return figures
    f1, found, true = score_centres(truth, true_px, found_px)
    if not len(found):
        return figures
    slopes = [_regress(df_ls[i], truth.df[j])[1] for i, j in zip(found, true, strict=True)]
    correlations = [_regress(df_denoised[i], truth.df[j])[0] for i, j in zip(found, true, strict=True)]
    return figures | {
        "f1": f1,
        "position_px": float(np.median(np.linalg.norm(found_px[found] - true_px[true], axis=1))),
        "amplitude": float(np.median(slopes)),
        "recovered": sum(correlations) / len(true_px),
    }


def _regress(found: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Return the correlation and the slope of a trace against the true one; zeros if either is flat."""
    seen = np.isfinite(found)
    (found_variance, covariance), (_, true_variance) = np.cov(found[seen], true[seen])
    product_of_sds = np.sqrt(found_variance * true_variance)
    if not product_of_sds > 0:
        return 0.0, 0.0
    return covariance / product_of_sds, covariance / true_variance


# Motion that is more than one shift per frame: the scan's delay, deformation, and turns between trials.


def turn_points(scene: Scene, trial: int, points_px: np.ndarray) -> np.ndarray:
    """Return where a trial shows points of the unturned field, before any motion.

    Parameters
    ----------
    scene : Scene
        Its trials are turned in equal steps from `-turn_deg` to `turn_deg`. A lone trial is not turned.
    trial : int
        From 0.
    points_px : (n_points, 2) ndarray
        Their y and x.

    Returns
    -------
    turned_px : (n_points, 2) ndarray
        Turned about the middle of the field, from y towards x, and enlarged by 0.5% per degree.
    """
    angle_deg = scene.turn_deg * (2 * trial - (scene.trials - 1)) / max(scene.trials - 1, 1)
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    matrix = (1 + ZOOM_PER_DEG * angle_deg) * np.array([[cosine, -sine], [sine, cosine]])
    middle_px = (np.array([scene.height, scene.width]) - 1) / 2
    return middle_px + (points_px - middle_px) @ matrix.T


class Distortion:
    """Where one trial shows each blob in each frame.

    Parameters
    ----------
    scene : Scene
        With `scanned`, a frame's lines fill the time from half a frame before its moment to half after.
    trial : int
        From 0.
    centres_px : (n_blobs, 2) ndarray
        The blobs' y and x in the unturned field at rest.
    shifts_px : (n_frames, 2) ndarray
        The tissue's displacement at each frame's moment.
    seed : int
        The experiment's. Its trials share the modes of deformation, but not their time courses.
    """

    def __init__(
        self, scene: Scene, trial: int, centres_px: np.ndarray, shifts_px: np.ndarray, seed: int
    ) -> None:
        self._scene = scene
        self._resting_px = turn_points(scene, trial, centres_px)
        self._path = interpolate.CubicSpline(np.arange(scene.frames), shifts_px)
        # Generators of their own, so that scenes with and without deformation share all else.
        self._modes_px = _draw_modes(scene, centres_px, np.random.default_rng([seed, 2]))
        self._courses = _draw_courses(scene, np.random.default_rng([seed, 3, trial]))

    def mean_shifts_px(self) -> np.ndarray:
        """Return the (frames, 2) displacement in the mean over each frame's lines."""
        frames = np.arange(self._scene.frames)
        if not self._scene.scanned:
            return self._path(frames)
        travel = self._path.antiderivative()
        return travel(frames + 0.5) - travel(frames - 0.5)

    def places_px(self, span: slice) -> np.ndarray:
        """Return the (frames, blobs, 2) centres in some frames."""
        frames = np.arange(self._scene.frames)[span, None]
        deformed_px = self._resting_px + np.tensordot(self._courses[span], self._modes_px, 1)
        places_px = deformed_px + self._path(frames)
        for _ in range(SCAN_ROUNDS if self._scene.scanned else 0):
            share_scanned = np.clip((places_px[..., 0] + 0.5) / self._scene.height, 0, 1)
            places_px = deformed_px + self._path(frames + share_scanned - 0.5)
        return places_px


def _draw_modes(scene: Scene, points_px: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(modes, points, 2) plane waves. Over the field their mean is zero and their joint RMS `deform_px`."""
    headings, phases = rng.uniform(0, 2 * np.pi, (2, N_MODES, 2))
    radians_per_px = np.pi / MODE_SCALE_PX * np.stack([np.sin(headings), np.cos(headings)], axis=1)
    pixels = np.argwhere(np.ones((scene.height, scene.width), bool))
    in_field = np.cos(pixels @ radians_per_px + phases[:, None])
    at_points = np.cos(points_px @ radians_per_px + phases[:, None])
    rms = np.sqrt(in_field.var(axis=1).sum())
    return scene.deform_px * (at_points - in_field.mean(axis=1, keepdims=True)) / rms


def _draw_courses(scene: Scene, rng: np.random.Generator) -> np.ndarray:
    """(frames, modes) smooth noise of mean zero and variance one."""
    noise = rng.normal(size=(scene.frames, N_MODES))
    courses = ndimage.gaussian_filter1d(noise, MODE_SMOOTHING_S * scene.rate_hz, axis=0)
    return (courses - courses.mean(axis=0)) / courses.std(axis=0)


# Recording, and its faults.


def spoil(counts: np.ndarray, fault: str, start_s: float, rate_hz: float, gain: float) -> np.ndarray:
    """Return (frames, channels, y, x) int16 counts, taken from `start_s` on, with one of `FAULTS`."""
    n_frames, _, height, width = counts.shape
    line_s = start_s + np.arange(n_frames * height).reshape(n_frames, 1, height, 1) / (rate_hz * height)
    spoiled = counts.astype(np.float32)
    match fault:
        case "hum":
            spoiled += 0.25 * gain * np.sin(2 * np.pi * MAINS_HZ * line_s)
        case "drift":
            spoiled += 0.15 * gain * np.sin(line_s / 2)
        case "stripes":
            spoiled += 0.12 * gain * np.random.default_rng(0).standard_normal(width)
        case "blanked":  # the laser is off while the scanner turns
            spoiled[..., :4] = spoiled[..., -6:] = 0
        case "interpolated":  # as when a movie has been shifted by half a pixel each way
            spoiled = ndimage.uniform_filter(spoiled, (1, 1, 2, 2))
        case "flyback":
            spoiled[:, :, :2] = spoiled[:, :, [2 * height // 3, height // 3]]
        case _:
            raise ValueError(f"There is no fault {fault!r}. Choose from: {', '.join(FAULTS)}.")
    return np.rint(spoiled).astype(np.int16)


def simulate_trials(
    scene: Scene, seed: int, evoked: np.ndarray | None = None
) -> tuple[list[Iterator[np.ndarray]], Truth]:
    """Simulate a raster-scanned experiment.

    Parameters
    ----------
    scene : Scene
    seed : int
        The same scene and seed give the same recording.
    evoked : (trials, frames, synapses) ndarray, optional
        Further releases, in dF/F.

    Returns
    -------
    trials : list of iterators
        Each yields its trial once, as int16 blocks of (frames, channels, y, x) that are made on demand.
    truth : Truth
    """
    rng = np.random.default_rng(seed)
    tissue = grow_tissue(scene, rng)
    # Glow and flicker have their own generator, so that they change neither the motion nor the releases.
    background_rng = np.random.default_rng([seed, 1])
    pattern = draw_pattern(scene, background_rng)
    trials, shifts, traces, responses = [], [], [], []
    for index in range(scene.trials):
        moves_px = move_tissue(scene, rng)
        releases = draw_releases(scene, tissue, rng) + (0 if evoked is None else evoked[index])
        glutamate = respond(releases, scene.rate_hz, scene.decay_s, scene.rise_s)
        calcium = respond(releases / 2, scene.rate_hz, scene.calcium_decay_s)
        remaining = remaining_light(scene, index)
        dff = [glutamate, calcium][: scene.channels]
        distortion = None
        if scene.scanned or scene.deform_px or scene.turn_deg:
            distortion = Distortion(scene, index, tissue.centres_px[:, 1:], moves_px[:, 1:], seed)
            moves_px[:, 1:] = distortion.mean_shifts_px()
        photons = _expected_photons(
            scene, tissue, dff, moves_px, distortion, pattern, background_rng.spawn(1)[0]
        )
        brightness = remaining * draw_laser_power(scene, background_rng)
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


def write_recording(folder: Path, scene: Scene, seed: int = 0, evoked: np.ndarray | None = None) -> Truth:
    """Write one int16 TIFF a trial, with channels interleaved and no metadata."""
    folder.mkdir(parents=True, exist_ok=True)
    trials, truth = simulate_trials(scene, seed, evoked)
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


def _expected_photons(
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
        if scene.fault:
            start_s = block.start / scene.rate_hz
            counts = spoil(counts, scene.fault, start_s, scene.rate_hz, scene.gain)
        yield counts
