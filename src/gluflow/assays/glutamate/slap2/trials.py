"""The trials of a SLAP2 experiment. Every path has a `Trial` in every column of the trial table."""

import glob
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.movies.finding import expand_glob
from gluflow.io.slap2.dat import find_chunks, find_meta, has_magic, list_files, parse_name
from gluflow.pipeline.trial import Trial
from gluflow.steps.slap2_frames import FrameGrid

if TYPE_CHECKING:
    from gluflow.assays.glutamate.slap2.checks import DmdField, PlaneField
    from gluflow.io.slap2.epochs import Acquisition, Stretch
    from gluflow.io.slap2.meta import ScanPlan

Data = str | Path | Sequence[str | Path]
PART_LINES = 200_000
MOST_GUIDES = 4  # planes of a band scan whose superpixels show the motion of all
NO_ONSET = "slap2.revolt is on, but the red light does not come on in the first half of the trial."


@dataclass(frozen=True)
class Part:
    """Lines `start` to `stop` of a stretch, which make one trial. The first `delay` are left out."""

    stretch: "Stretch"
    start: float
    stop: float
    origin: int  # where the stretch's first frame begins
    delay: int = 0
    problem: str = ""


@dataclass(frozen=True)
class PlanePath:
    """One plane of one DMD, as an imaging path."""

    number: int
    dmd: int
    field: "DmdField"
    plane: "PlaneField"
    rate_hz: float
    place: dict[str, Any]  # as the results record it; empty if no DMD has several planes


def is_slap2(data: Data) -> bool:
    """Say whether these folders or files hold SLAP2 data, even if it is damaged."""
    names = map(parse_name, _list_dat(data))
    return any(name.imaging_path or has_magic(name.file) or find_meta(name).exists() for name in names)


def find_trials(data: Data, settings: Settings) -> list[Trial]:
    """Return the trials in order, path by path, and refuse what cannot be analysed."""
    from gluflow.assays.glutamate.slap2.checks import choose_rate_hz, survey_dmd
    from gluflow.io.slap2.epochs import find_epochs, pair_stretches

    epochs = find_epochs(_list_dat(data))
    if not epochs:
        raise GluflowError(f"{data} holds no SLAP2 .dat files. Give the folder that the microscope wrote.")
    dmds = sorted({dmd for epoch in epochs for dmd in epoch})
    fields = {dmd: survey_dmd([e[dmd] for e in epochs if dmd in e], settings) for dmd in dmds}
    rate_hz = choose_rate_hz(list(fields.values()), settings)
    columns = [
        (number, epoch, parts)
        for number, epoch in enumerate(epochs, start=1)
        for paired in pair_stretches({dmd: each.stretches for dmd, each in epoch.items()})
        for parts in _cut(paired, settings)
    ]
    trials = []
    for path in _list_paths(fields, epochs, rate_hz):
        for index, (number, epoch, parts) in enumerate(columns, start=1):
            trial = _blank_trial(number, index, path, epoch)
            if path.dmd in parts:
                trial = _fill(trial, path, parts[path.dmd], epoch[path.dmd], settings)
            trials.append(trial)
    if all(trial.problem for trial in trials):
        raise GluflowError(f"No trial can be analysed. {trials[0].id}: {trials[0].problem}")
    return trials


def _list_paths(
    fields: dict[int, "DmdField"], epochs: list[dict[int, "Acquisition"]], rate_hz: float
) -> Iterator[PlanePath]:
    """Number the paths after their DMDs or, if there are several planes, one after the other."""
    if all(len(field.planes) == 1 for field in fields.values()):
        yield from (PlanePath(dmd, dmd, field, field.planes[0], rate_hz, {}) for dmd, field in fields.items())
        return
    planes = [(dmd, *each) for dmd, field in fields.items() for each in enumerate(field.planes, 1)]
    for number, (dmd, order, plane) in enumerate(planes, 1):
        plan = next(e[dmd].plan for e in epochs if dmd in e and e[dmd].plan.path in plane.numbers)
        index = plane.numbers[plan.path]
        # Only where a frame is one cycle does a plane have the same turn in every frame.
        is_cycle = math.isclose(len(plan.line_planes) * plan.line_period_s * rate_hz, 1)
        offset_s = int(np.argmax(plan.line_planes == index)) * plan.line_period_s * is_cycle
        place = {"dmd": dmd, "plane": order, "depth_um": float(plan.depths[index]), "time_offset_s": offset_s}
        yield PlanePath(number, dmd, fields[dmd], plane, rate_hz, place)


def _list_dat(data: Data) -> list[Path]:
    files: set[Path] = set()
    for path in _expanded([data] if isinstance(data, str | Path) else data):
        if path.is_dir():
            files.update(list_files(path, ".dat"))
        elif path.suffix.lower() == ".dat" and path not in files:
            files.update(find_chunks(path))
    return sorted(files)


def _expanded(data: Sequence[str | Path]) -> Iterator[Path]:
    for path in (Path(item).absolute() for item in data):
        yield from expand_glob(path) if glob.has_magic(str(path)) and not path.exists() else [path]


def _cut(paired: dict[int, "Stretch"], settings: Settings) -> Iterator[dict[int, Part]]:
    """Cut continuous recordings into equal parts, at the edges that GIAnT uses."""
    longest = max(paired.values(), key=lambda stretch: stretch.length)
    n_parts = max(1, math.ceil(longest.length / PART_LINES)) if longest.is_continuous else 1
    delay = _find_delay(paired, longest.length // n_parts) if settings.slap2.revolt else 0
    edges = {path: pairwise(np.linspace(s.start, s.stop, n_parts + 1).tolist()) for path, s in paired.items()}
    for index in range(n_parts):
        yield {
            path: Part(
                stretch,
                *next(edges[path]),
                origin=stretch.start + (delay or 0),
                delay=(delay or 0) if index == 0 else 0,
                problem=NO_ONSET if delay is None else "",
            )
            for path, stretch in paired.items()
        }


def _find_delay(paired: dict[int, "Stretch"], n_lines: int) -> int | None:
    """Return the delay of the red light on the first usable path, which then holds for both."""
    from gluflow.assays.glutamate.slap2.revolt import find_delay

    for stretch in paired.values():
        if stretch.recording:
            return find_delay(stretch.recording, stretch.start, min(stretch.start + n_lines, stretch.stop))
    return None


def _blank_trial(number: int, index: int, path: PlanePath, epoch: dict[int, "Acquisition"]) -> Trial:
    """Return the trial of a path that has no file for it."""
    field, plane = path.field, path.plane
    name = f"E{number}T{index}DMD{path.dmd}" + (f"Z{path.place['plane']}" if path.place else "")
    is_first_plane = plane is field.planes[0]
    details = {
        "microscope": "slap2",
        "epoch": number,
        "trial": index,
        "filename": "",
        "box": list(plane.box),
        "n_pixels": plane.n_pixels,
        "reference": field.reference,
        "warnings": list(field.warnings) if index == 1 and is_first_plane else [],
    } | ({"place": path.place} if path.place else {})
    files = (str(epoch.get(path.dmd, next(iter(epoch.values()))).plan.path),)
    problem = f"Path {path.number} has no .dat file for this trial."
    shape = (0, field.n_channels, *plane.box[2:])
    notes = field.notes if is_first_plane else ()
    return Trial(name, name, files, shape, None, None, path.number, problem, details, notes)


def _fill(trial: Trial, path: PlanePath, part: Part, acquisition: "Acquisition", settings: Settings) -> Trial:
    stretch, plan = part.stretch, acquisition.plan
    details: dict[str, Any] = trial.details | {"filename": str(stretch.name.file)}
    if stretch.recording is None:
        return replace(trial, files=(str(stretch.name.file),), problem=stretch.problem, details=details)
    start, step_lines = part.start + part.delay, 1 / (path.rate_hz * plan.line_period_s)
    grid = FrameGrid.cut(part.origin, stretch.stop, step_lines, (start, part.stop))
    is_first = part.start == stretch.start and path.plane is path.field.planes[0]
    details |= _lines_and_times(part, acquisition) | _view(path.plane, plan)
    details |= {
        "grid": asdict(grid),
        "hardware_channels": list(stretch.recording.chunks[0].channels[: trial.shape[1]]),
        "mode": path.field.mode,
        "undo_online": settings.slap2.undo_online_shifts,
        "warnings": details["warnings"] + (list(stretch.warnings) if is_first else []),
    }
    details |= _guides(path.field, plan) if path.plane.is_band else {}
    near = stretch.recording.overlapping(start - step_lines, part.stop + step_lines)
    files = [stretch.recording.chunks[0].path, *(chunk.path for chunk, _ in near), plan.path]
    if details["reference"] and (settings.slap2.reference_stack or path.plane.is_band):
        files.append(details["reference"])
    recorded = grid.n_frames and any(stretch.recording.overlapping(start, part.stop))
    return replace(
        trial,
        files=tuple(dict.fromkeys(map(str, files))),
        shape=(grid.n_frames, *trial.shape[1:]),
        frame_rate_hz=path.rate_hz,
        pixel_size_um=settings.acquisition.pixel_size_um,
        problem=part.problem or ("" if recorded else f"{stretch.name.file} has no lines for this trial."),
        details=details,
    )


def _view(plane: "PlaneField", plan: "ScanPlan") -> dict[str, Any]:
    """Return the details by which a plane's frames are formed."""
    index = plane.numbers[plan.path]
    return {"plane": index, "depth": float(plan.depths[index]), "box": list(plane.box)}


def _guides(field: "DmdField", plan: "ScanPlan") -> dict[str, Any]:
    """All planes of a band scan follow the same few, so they share one motion at a bounded cost each."""
    fullest = sorted(field.planes, key=lambda plane: -plane.n_superpixels)[:MOST_GUIDES]
    depths = [_view(plane, plan)["depth"] for plane in field.planes]
    return {
        "guides": [_view(plane, plan) for plane in fullest],
        "middle_depth": (min(depths) + max(depths)) / 2,
    }


def _lines_and_times(part: Part, acquisition: "Acquisition") -> dict[str, Any]:
    """Return GIAnT's numbers: lines count from 1, and a continuous part ends on the next one's first."""
    from gluflow.io.slap2.epochs import DAY_S, start_datenum

    began = start_datenum(acquisition, part.stretch) or math.nan
    days = [
        (line - part.stretch.start) * acquisition.plan.line_period_s / DAY_S
        for line in (part.start, part.stop)
    ]
    return {
        "lines": [part.start + part.delay, part.stop],
        "first_line": part.start + part.delay + 1,
        "first_line_original": part.start + 1,
        "last_line": part.stop + part.stretch.is_continuous,
        "times": [began + day for day in days],
    }
