"""SLAP2 experiments whose motion and synapses are known: the scan, the recording, and the scores of a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import interpolate, ndimage

from gluflow.assays.glutamate.simulate.raster import Truth, locate_truth, score_motion, score_sources
from gluflow.assays.glutamate.simulate.slap2_files import (
    DMD_SHAPE,
    LINE_PERIOD_S,
    Scan,
    pack_cycles,
    pack_header,
    write_meta,
    write_reference,
)
from gluflow.assays.glutamate.simulate.tissue import (
    Scene,
    Tissue,
    detect,
    draw_releases,
    grow_tissue,
    move_tissue,
    remaining_light,
    render,
    respond,
    summed_response,
)

# These define the simulated microscope.
PLANE_STEP_PX = 10  # between imaged planes, each of which has dendrites of its own
STACK_MARGIN_PX = 4  # by which a reference stack reaches beyond them, in steps of one
ONLINE_EVERY_LINES = 97  # between updates of the online motion correction
ONLINE_LAG_LINES = 100  # the age of the motion that an update corrects
DEPTH_UM_PER_PX = 0.5
PAUSE_S = 2.0  # between triggered trials
RED_PHOTONS = 4.0  # per sample, from the light of `Rig.red_delay_s`
BLOCK_CYCLES = 250  # rendered at a time, to bound the memory

# The fields of a `Scene` that SLAP2 does not simulate.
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

# How a SLAP2 microscope samples simulated tissue: thin ROIs along the dendrites, line by line.


@dataclass(frozen=True)
class Rig:
    """How the microscope is run. A scene's frames are its cycles, and its trials its recordings."""

    paths: tuple[int, ...] = (1, 2)
    roi_radius_px: float = 6.0  # round every shaft and spine
    corner_px: tuple[int, int] = (300, 400)  # of the scene on the DMD
    chunk_cycles: int | None = None  # record continuously, in chunks of this length
    stuck_trial: int | None = None  # the first path's file fails to advance after this trial
    online: bool = False  # follow the tissue, in whole pixels
    integration_share: float = 0.0  # of the width, on the right, read in superpixels
    band_rows: int = 4  # of one column, that make such a superpixel
    planes: int = 1
    red_delay_s: float | None = None  # a light comes on in the last channel
    reference: bool = False
    header_bytes: int = 40
    newer_meta: bool = False
    name: str = "sim_20250301_120000"


@dataclass(frozen=True)
class Samples:
    """One plane's superpixels, in the order in which a cycle stores them."""

    points_px: np.ndarray  # (pixels, 2) in the scene, one superpixel after the other
    sizes: np.ndarray  # (superpixels,) how many pixels each has
    ids: np.ndarray  # (superpixels,)
    lines: np.ndarray  # (superpixels,) of the cycle


def draw_rois(scene: Scene, tissue: Tissue, rig: Rig) -> np.ndarray:
    """Return the pixels of the scene that are sampled."""
    points = np.round(tissue.centres_px[:, 1:]).astype(int)
    points = points[np.all((points >= 0) & (points < (scene.height, scene.width)), axis=1)]
    empty = np.ones((scene.height, scene.width), bool)
    empty[tuple(points.T)] = False
    return ndimage.distance_transform_edt(empty) <= rig.roi_radius_px


def plan_scan(scene: Scene, masks: list[np.ndarray], rig: Rig, path: int) -> tuple[Scan, list[Samples]]:
    """Deal each plane's superpixels out among its share of the cycle. Every fifth line stays empty."""
    n_lines = round(1 / (scene.rate_hz * LINE_PERIOD_S))
    shares = np.array_split([line for line in range(n_lines) if line % 5 != 4], len(masks))
    planes = [_plan_plane(mask, lines, rig) for mask, lines in zip(masks, shares, strict=True)]
    ids, lines = np.concatenate([[each.ids, each.lines] for each in planes], axis=1)
    members = [
        np.array([(each.points_px + rig.corner_px) @ [DMD_SHAPE[1], 1], np.repeat(each.ids, each.sizes)])
        for each in planes
    ]
    scan = Scan(
        [ids[lines == line] for line in range(n_lines)],
        path,
        scene.channels,
        line_period_s=LINE_PERIOD_S,
        depths_um=tuple(40 + DEPTH_UM_PER_PX * PLANE_STEP_PX * plane for plane in range(len(masks))),
        planes=[sum(line >= share[0] for share in shares[1:]) for line in range(n_lines)],
        members=members,
    )
    return replace(scan, header_bytes=rig.header_bytes, newer_meta=rig.newer_meta), planes


def _plan_plane(mask: np.ndarray, lines: np.ndarray, rig: Rig) -> Samples:
    """A line takes the next superpixel of every column, or the next few if the cycle is too short."""
    x, y = np.nonzero(mask.T)
    integrated = x >= (1 - rig.integration_share) * mask.shape[1]
    pixels = np.arange(len(x))
    begins_run = (np.diff(x, prepend=-1) != 0) | (np.diff(y, prepend=-2) != 1)
    within_run = pixels - np.maximum.accumulate(pixels * begins_run)
    firsts = np.flatnonzero(~integrated | (within_run % rig.band_rows == 0))
    sizes = np.diff(firsts, append=len(x))
    ranks = np.arange(len(firsts)) - np.searchsorted(x[firsts], x[firsts])  # within the column
    line_of = lines[ranks * len(lines) // (ranks.max() + 1)]
    # A superpixel is named by its first pixel; an integrated one is numbered beyond the DMD's pixels.
    on_dmd = (np.column_stack([y, x]) + rig.corner_px) @ [DMD_SHAPE[1], 1]
    ids = on_dmd[firsts] + integrated[firsts] * DMD_SHAPE[0] * DMD_SHAPE[1]
    order = np.argsort(line_of, kind="stable")
    points_px = np.column_stack([y, x])[np.argsort(np.repeat(line_of, sizes), kind="stable")]
    return Samples(points_px, sizes[order], ids[order], line_of[order])


def follow_online(moves_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each line's (y, x) offset as it acts, and as it is logged: a new y acts a few lines early."""
    updates = np.arange(len(moves_px)) // ONLINE_EVERY_LINES * ONLINE_EVERY_LINES
    logged = np.round(moves_px[np.maximum(updates - ONLINE_LAG_LINES, 0), 1:])
    acting = logged.copy()
    for line in np.flatnonzero(np.diff(logged[:, 0])) + 1:
        x_changes_too = logged[line, 1] != logged[line - 1, 1]
        lines_early = 6 if x_changes_too else 2
        acting[line - lines_early : line, 0] = logged[line, 0]
    return acting, logged


def expect_photons(
    tissue: Tissue, samples: Samples, dff: np.ndarray, moves_px: np.ndarray, online_px: np.ndarray
) -> np.ndarray:
    """Return (cycles, samples) of one plane, each of which shows the tissue as it lies on its own line.

    `dff` is (cycles, synapses), `moves_px` (cycles, lines, 3) and `online_px` (cycles, lines, 2).
    """
    first, last = samples.lines[[0, -1]]
    lines = np.repeat(samples.lines, samples.sizes)
    steps_px = (online_px - online_px[:, first, None]).astype(int)
    margin_px = int(np.abs(steps_px).max())
    height, width = samples.points_px.max(axis=0) + 1 + 2 * margin_px
    places = (samples.points_px + margin_px) @ [width, 1] + (steps_px @ [width, 1])[:, lines]
    to_image_px = np.pad(margin_px - online_px[:, first], ((0, 0), (1, 0)))
    images = (render(tissue, dff, moves_px[:, line] + to_image_px, (height, width)) for line in (first, last))
    early, late = (np.take_along_axis(each.reshape(len(dff), -1), places, axis=1) for each in images)
    light = early + (late - early) * ((lines - first) / max(last - first, 1)).astype(np.float32)
    # In the real recording a superpixel is no brighter for having more pixels.
    return np.add.reduceat(light, np.cumsum(samples.sizes) - samples.sizes, axis=1) / samples.sizes


def image_stack(scene: Scene, tissue: Tissue, rig: Rig) -> tuple[np.ndarray, np.ndarray]:
    """Return a reference stack of the resting tissue on the whole DMD, and its depths from plane one."""
    depths_px = np.arange(-STACK_MARGIN_PX, PLANE_STEP_PX * (rig.planes - 1) + STACK_MARGIN_PX + 1.0)
    moves_px = np.column_stack([-depths_px, np.tile(rig.corner_px, (len(depths_px), 1))])
    no_activity = np.zeros((len(depths_px), len(tissue.responses)))
    photons = render(tissue, no_activity, moves_px, DMD_SHAPE)[:, None]
    return np.repeat(scene.gain * photons, scene.channels, axis=1), DEPTH_UM_PER_PX * depths_px


def _stack_layers(layers: list[Tissue]) -> Tissue:
    """Put each plane's tissue at its depth. All the synapses come first, plane by plane."""
    if len(layers) == 1:
        return layers[0]
    is_shaft = np.concatenate([np.arange(len(each.resting)) >= len(each.responses) for each in layers])
    order = np.argsort(is_shaft, kind="stable")
    centres_px = [each.centres_px + np.array([PLANE_STEP_PX * k, 0, 0]) for k, each in enumerate(layers)]
    return Tissue(
        np.concatenate(centres_px)[order],
        np.concatenate([each.widths_px for each in layers])[order],
        np.concatenate([each.resting for each in layers])[order],
        np.concatenate([each.responses for each in layers]),
        np.concatenate([each.rates_hz for each in layers]),
    )


def _from_plane(tissue: Tissue, plane: int) -> Tissue:
    return replace(tissue, centres_px=tissue.centres_px - [PLANE_STEP_PX * plane, 0, 0])


# Recording an experiment.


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

    def at(self, lines: np.ndarray, span_lines: int = 1, plane: int = 0) -> Truth:
        """Return the truth for frames of `span_lines` centred on these lines, less the online offsets."""
        seen_px = np.concatenate([course.moves_px[:, 1:] - course.acting_px for course in self.courses])
        counts = np.concatenate([course.dff[0] * course.bleach[:, None] for course in self.courses])
        responses = summed_response(self.scene, _from_plane(self.tissue, plane))
        df = (counts[lines // len(self.scan.lines)] * responses).T
        active = np.flatnonzero(df.any(axis=1) & (np.arange(len(df)) // max(self.scene.synapses, 1) == plane))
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
    """Simulate a SLAP2 experiment, and write its `.dat` and `.meta` files.

    Parameters
    ----------
    folder : Path
    scene : Scene
        Its frames are the first path's cycles. The paths see different dendrites, with different cycles.
    rig : Rig
    seed : int

    Returns
    -------
    dict
        Each path's `Answers`, by its number.

    Raises
    ------
    ValueError
        If the scene uses any of `RASTER_ONLY`.
    """
    if unsupported := [name for name in RASTER_ONLY if getattr(scene, name)]:
        raise ValueError(f"Only raster scans simulate {', '.join(unsupported)}. Leave that out of the scene.")
    folder.mkdir(parents=True, exist_ok=True)
    answers = {}
    for path in rig.paths:
        rng = np.random.default_rng([seed, path])
        # Each further path has a cycle that is three lines longer, for the same time and photons per second.
        cycle_lines = round(1 / (scene.rate_hz * LINE_PERIOD_S)) + 3 * (path - 1)
        rate_hz = 1 / (LINE_PERIOD_S * cycle_lines)
        faster = rate_hz / scene.rate_hz
        own = replace(
            scene, rate_hz=rate_hz, frames=round(scene.frames * faster), photons=scene.photons / faster
        )
        layers = [grow_tissue(own, rng) for _ in range(rig.planes)]
        tissue = _stack_layers(layers)
        scan, planes = plan_scan(own, [draw_rois(own, layer, rig) for layer in layers], rig, path)
        courses = [_draw_course(own, tissue, rig, len(scan.lines), index, rng) for index in range(own.trials)]
        answers[path] = Answers(own, tissue, rig, scan, courses)
        _write_path(folder / f"{rig.name}_DMD{path}", answers[path], planes, rng)
    return answers


def write_demo(folder: Path) -> dict[str, Any]:
    """Write a small two-path, two-channel experiment into `folder`, and return the settings that it needs."""
    write_experiment(folder, DEMO, Rig())
    return {}


def _draw_course(
    scene: Scene, tissue: Tissue, rig: Rig, cycle_lines: int, index: int, rng: np.random.Generator
) -> Course:
    cycles = np.arange(scene.frames)
    motion = interpolate.CubicSpline(cycles + 0.5, move_tissue(scene, rng))
    line_times = np.arange(scene.frames * cycle_lines) / cycle_lines  # in cycles
    moves_px = motion(line_times)
    acting_px, logged_px = follow_online(moves_px * rig.online)
    releases = draw_releases(scene, tissue, rng)
    glutamate = respond(releases, scene.rate_hz, scene.decay_s, scene.rise_s)
    calcium = respond(releases / 2, scene.rate_hz, scene.calcium_decay_s)
    bleach = remaining_light(scene, index)
    return Course(moves_px, acting_px, logged_px, [glutamate, calcium][: scene.channels], bleach)


def _write_path(stem: Path, answers: Answers, planes: list[Samples], rng: np.random.Generator) -> None:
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
        for first, samples, online in _record(answers, planes, course, rng):
            chunk = f"-CYCLE-{first - first % rig.chunk_cycles:06d}" if rig.chunk_cycles else ""
            file = Path(f"{stem}{trial}{chunk}.dat")
            time_s = start_s + first / scene.rate_hz
            with file.open("ab" if file in begun else "wb") as stream:
                if file not in begun:
                    stream.write(pack_header(scan, time_s))
                stream.write(pack_cycles(scan, samples, time_s, online).tobytes())
            begun.add(file)


def _record(
    answers: Answers, planes: list[Samples], course: Course, rng: np.random.Generator
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield blocks of cycles, none across a chunk's edge: first cycle, samples and line offsets."""
    scene, rig = answers.scene, answers.rig
    with_zero_z = ((0, 0), (1, 0))  # the online correction has only y and x
    by_cycle = (scene.frames, -1, 3)
    moves_px = course.moves_px.reshape(by_cycle)
    acting_px = course.acting_px.reshape(scene.frames, -1, 2)
    views = [(_from_plane(answers.tissue, plane), samples) for plane, samples in enumerate(planes)]
    logged = np.pad(course.logged_px, with_zero_z).reshape(by_cycle)
    cycles = np.arange(scene.frames)
    starts = np.union1d(cycles[::BLOCK_CYCLES], cycles[:: rig.chunk_cycles or scene.frames])
    for block in np.split(cycles, starts[1:]):
        channels = [
            np.hstack(
                [expect_photons(*view, dff[block], moves_px[block], acting_px[block]) for view in views]
            )
            for dff in course.dff
        ]
        photons = np.stack(channels, axis=1) * course.bleach[block, None, None]
        if rig.red_delay_s is not None:
            lines = np.concatenate([samples.lines for samples in planes])
            times_s = block[:, None] / scene.rate_hz + lines * LINE_PERIOD_S
            photons[:, -1] += RED_PHOTONS * (times_s >= rig.red_delay_s)
        yield int(block[0]), detect(photons, scene, rng), logged[block]


# Scores of a run, read from its files as a program written for GIAnT would read them.


def score_run(results: Path, answers: Answers, plane: int = 0) -> dict[str, float]:
    """Compare one plane (from 0) of a run, none of whose trials failed, with what was simulated."""
    order = answers.rig.paths.index(answers.scan.path)
    number = answers.scan.path if answers.rig.planes == 1 else order * answers.rig.planes + plane + 1
    with h5py.File(results / "source_extraction" / "experiment_summary.h5") as summary:
        path = summary[f"Path{number}"]
        frames = {name: dataset[0] for name, dataset in path["frame_info"].items()}
        step_lines = 1 / (summary["params/analyzeHz"][0, 0] * answers.scan.line_period_s)
        truth = answers.at(true_lines(results, answers, frames), round(step_lines), plane)
        shifts_px = np.column_stack([frames["offlineYshifts"], frames["offlineXshifts"]])
        kept = frames["discard_frames"] == 0
        figures = {"motion_px": score_motion(truth, shifts_px), "kept": float(kept.mean())}
        if "sources/spatial/coords" not in path:
            return figures | {"found": 0, "true": len(truth.centres_px), "f1": 0.0}
        origin_px = -_corner_px(results, path["gluflow/trial_names"].asstr()[0, 0])
        traces = (path[f"sources/temporal/{name}"][:, 0].T for name in ("dF_ls", "dF_denoised"))
        found_px = path["sources/spatial/coords"][1:].T
        return figures | score_sources(truth, locate_truth(truth, shifts_px, origin_px), found_px, *traces)


def true_lines(results: Path, answers: Answers, frames: dict[str, np.ndarray]) -> np.ndarray:
    """Return each frame's line as `Answers` counts them, from the summary's `frame_info`."""
    lines = frames["frame_line_idxs"].astype(int) - 1
    if len(answers.courses) == 1:
        return lines
    with h5py.File(results / "trial_table.h5") as table:
        first_lines = table["slap2_info/first_line"][:]
    first = first_lines[:, answers.rig.planes * answers.rig.paths.index(answers.scan.path)].astype(int) - 1
    offsets = len(answers.courses[0].moves_px) * np.arange(len(first)) - first
    return lines + np.repeat(offsets, frames["trial_num_frames"])


def _corner_px(results: Path, trial: str) -> np.ndarray:
    """Return where the first pixel of the common canvas lies on the DMD."""
    with h5py.File(results / "motion_correction" / f"{trial}_ALIGNMENTDATA.h5") as file:
        return np.array([file["slap2/cropRow"][0, 0], file["slap2/cropCol"][0, 0]]) - 1
