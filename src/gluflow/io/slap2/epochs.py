"""A folder's `.dat` files sorted into acquisitions, with the two paths' trials matched and dated."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import accumulate, islice, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.slap2.dat import (
    DatName,
    EmptyFileError,
    find_meta,
    group_chunks,
    list_files,
    open_dat,
    parse_name,
)
from gluflow.io.slap2.meta import ScanPlan, read_meta
from gluflow.io.slap2.recording import Recording, open_chunks, open_recording
from gluflow.io.text import natural_key

TOLERANCE_LINES = 2000  # by which the paths' lengths of one trial may differ
LOOK_AHEAD = 5  # stretches within which the paths' summed lengths must meet again
SAME_START_S = 5  # the paths' names are stamped one after the other

DATENUM_1970 = 719529  # MATLAB's datenum(1970, 1, 1)
DAY_S = 86400

# What `describe_folder` shows of each recording.
_LISTED = ("imaging_path", "channels", "planes", "lines", "duration_s", "frame_rate_hz")


# Matching the two paths' stretches of lines, trial by trial


@dataclass(frozen=True)
class Stretch:
    """Lines `start` to `stop` of a recording. Without a recording it holds the place of an unusable file."""

    name: DatName
    recording: Recording | None
    start: int = 0
    stop: int = 0
    problem: str = ""
    warnings: tuple[str, ...] = ()

    @property
    def length(self) -> int:
        """How many lines it spans."""
        return self.stop - self.start

    @property
    def is_continuous(self) -> bool:
        """Whether it comes from a recording that may be of any length."""
        return self.name.trial is None or self.name.cycle is not None


def split_at_pauses(name: DatName, recording: Recording) -> list[Stretch]:
    """Return a recording's unbroken stretches; there are several where a file failed to advance."""
    edges = [0, *recording.find_pauses(), recording.n_lines]
    return [Stretch(name, recording, *lines, warnings=recording.warnings) for lines in pairwise(edges)]


def pair_stretches(paths: dict[int, list[Stretch]]) -> Iterator[dict[int, Stretch]]:
    """Yield each trial's stretch on every path that has one. Each path's stretches are given in order."""
    queues = {path: deque(stretches) for path, stretches in paths.items()}
    # The TRIAL number that each path would have reached had it advanced with every trial.
    first_number = min(_trial_number(stretches[0]) for stretches in paths.values())
    due = dict.fromkeys(paths, first_number)
    while queues := {path: queue for path, queue in queues.items() if queue}:
        heads = {path: queue[0] for path, queue in queues.items()}
        # A file that begins with a number beyond the one due means that files are missing on that path.
        n_missing = {
            path: max(0, _trial_number(head) - due[path]) if head.start == 0 else 0
            for path, head in heads.items()
        }
        missing_on_all = min(n_missing.values())
        present = [path for path in heads if n_missing[path] == missing_on_all]
        for path, head in heads.items():
            if path in present and head.start == 0:
                due[path] = _trial_number(head) + 1
            else:
                due[path] += missing_on_all + 1
        trial = _take_trial([queues[path] for path in present])
        yield dict(zip(present, trial, strict=True))


def _trial_number(stretch: Stretch) -> int:
    return stretch.name.trial or 0


def _take_trial(queues: list[deque[Stretch]]) -> list[Stretch]:
    """Take one trial off the front of the queues."""
    heads = [queue[0] for queue in queues]
    shortest = min(head.length for head in heads)
    longest = max(head.length for head in heads)
    lengths_differ = longest - shortest >= TOLERANCE_LINES
    longer_spans_trials = shortest > 0 and lengths_differ and _lengths_meet_again(*queues)
    for queue in queues:
        queue.popleft()
    if not shortest:
        return heads

    trimmed = [replace(head, stop=head.start + shortest) for head in heads]
    if not lengths_differ:
        return trimmed
    if longer_spans_trials:  # what is left of it begins the next trial
        queue, head = max(zip(queues, heads, strict=True), key=lambda pair: pair[1].length)
        queue.appendleft(replace(head, start=head.start + shortest))
        return trimmed

    names = " and ".join(f"{head.name.file.name} ({head.length} lines)" for head in heads)
    continuous = heads[0].is_continuous
    outcome = "Both are used to the end of the shorter" if continuous else "Each is used to its own end"
    warning = f"{names} should be equally long. {outcome}; check whether one was cut off."
    used = trimmed if continuous else heads
    return [replace(stretch, warnings=(*stretch.warnings, warning)) for stretch in used]


def _lengths_meet_again(first: deque[Stretch], second: deque[Stretch]) -> bool:
    """Say whether the paths' summed lengths meet again, as they do if a file holds several trials."""
    first_ends = accumulate(stretch.length for stretch in islice(first, LOOK_AHEAD))
    second_ends = accumulate(stretch.length for stretch in islice(second, LOOK_AHEAD))
    is_cut_off = any(
        head.recording and head.recording.chunks[-1].spare_bytes for head in (first[0], second[0])
    )
    for (n_first, first_end), (n_second, second_end) in product(
        enumerate(first_ends), enumerate(second_ends)
    ):
        # Equal counts that meet by chance are two cut-off files, not a file that failed to advance.
        is_chance = is_cut_off and n_first == n_second
        if abs(first_end - second_end) < TOLERANCE_LINES and not is_chance:
            return True
    return False


# Sorting files into acquisitions and epochs, by their names


@dataclass(frozen=True)
class Acquisition:
    """All that one path recorded under one `.meta` file, in order."""

    name: DatName
    imaging_path: int
    plan: ScanPlan
    stretches: list[Stretch]


def find_epochs(files: Iterable[Path]) -> list[dict[int, Acquisition]]:
    """Sort `.dat` files into epochs: the acquisitions that the imaging paths began together.

    Parameters
    ----------
    files
        In any order. Each needs its `.meta` file beside it. Modification times play no part.

    Returns
    -------
    list of dict
        In the order of the times in their names, each epoch's `Acquisition` by imaging path (1 or 2).

    Examples
    --------
    >>> for epoch in find_epochs(list_files(Path("raw"), ".dat")):
    ...     trials = list(pair_stretches({path: each.stretches for path, each in epoch.items()}))
    """
    by_meta: dict[Path, list[list[DatName]]] = {}
    for chunks in group_chunks(files):
        by_meta.setdefault(find_meta(chunks[0]), []).append(chunks)
    acquisitions = [_open_acquisition(meta, recordings) for meta, recordings in by_meta.items()]
    epochs: list[dict[int, Acquisition]] = []
    for acquisition in sorted(acquisitions, key=_order):
        if not epochs or not _belongs(acquisition, epochs[-1]):
            epochs.append({})
        epochs[-1][acquisition.imaging_path] = acquisition
    return [dict(sorted(epoch.items())) for epoch in epochs]


def _open_acquisition(meta: Path, recordings: list[list[DatName]]) -> Acquisition:
    first = recordings[0][0]
    if not meta.is_file():
        _imaging_path(first)  # a file that is no SLAP2 data at all deserves that message instead
    plan = read_meta(meta)
    numbers = [chunks[0].trial for chunks in recordings]
    if len(set(numbers)) < len(numbers) or (None in numbers and len(numbers) > 1):
        raise GluflowError(
            f"The files of {meta} mix continuous and triggered recordings, or hold a trial twice, so their "
            "order is unknown. Move the extra ones out of the data folder."
        )
    stretches = []
    for chunks in sorted(recordings, key=lambda chunks: chunks[0].trial or 0):
        try:
            stretches += split_at_pauses(chunks[0], open_chunks([name.file for name in chunks], plan))
        except EmptyFileError as error:
            stretches.append(Stretch(chunks[0], None, problem=str(error)))
    readable = next((stretch.name for stretch in stretches if stretch.recording), first)
    return Acquisition(first, first.imaging_path or _imaging_path(readable), plan, stretches)


def _imaging_path(name: DatName) -> int:
    try:
        return open_dat(name.file).imaging_path
    except EmptyFileError:
        return 1


def _order(acquisition: Acquisition) -> tuple:
    name = acquisition.name
    label, _ = natural_key(name.label)
    return name.started or datetime.min, label, acquisition.imaging_path, name.file


def _belongs(acquisition: Acquisition, epoch: dict[int, Acquisition]) -> bool:
    name = acquisition.name
    other = next(iter(epoch.values())).name
    apart_s = ((name.started or datetime.min) - (other.started or datetime.min)).total_seconds()
    same_label = name.label.lower() == other.label.lower()
    return acquisition.imaging_path not in epoch and same_label and apart_s <= SAME_START_S


# Start times, as MATLAB serial dates in the microscope's local time


def start_datenum(acquisition: Acquisition, stretch: Stretch) -> float | None:
    """Return when a stretch began: the time in the file name, plus the time on the line clock since then.

    Only where the name has no time, or the clock restarted, is the file's modification time taken as its end.
    """
    recording = stretch.recording
    origin = next((item.recording for item in acquisition.stretches if item.recording), None)
    if recording is None or origin is None:
        return None
    elapsed_s = recording.clock_s(stretch.start) - origin.clock_s(0)
    clock_runs_on = recording is origin or recording.clock_s(0) > origin.clock_s(origin.n_lines - 1)
    if acquisition.name.started and clock_runs_on:
        return _datenum(acquisition.name.started) + elapsed_s / DAY_S
    ended = datetime.fromtimestamp(recording.chunks[-1].path.stat().st_mtime)
    before_end_s = (recording.n_lines - stretch.start) * acquisition.plan.line_period_s
    return _datenum(ended) - before_end_s / DAY_S


def _datenum(time: datetime) -> float:
    return DATENUM_1970 + (time - datetime(1970, 1, 1)) / timedelta(days=1)


# Descriptions for `gluflow inspect`


def describe(path: Path) -> dict[str, Any]:
    """Describe the recording of a `.dat` file, or the first one of a `.meta` file. A frame is a cycle."""
    recording = open_recording(_first_dat(path) if path.suffix.lower() == ".meta" else path)
    plan = recording.plan
    first = recording.chunks[0]
    height, width = first.field_shape
    _, ids = np.unique(np.column_stack([plan.sample_planes, plan.ids]), axis=0).T  # once for each plane
    layers = ids // (height * width)
    return {
        "format": "SLAP2",
        "frames": recording.n_lines // recording.cycle_lines,
        "channels": recording.n_channels,
        "planes": len(plan.depths),
        "height": height,
        "width": width,
        "dtype": "int16",
        "frame_rate_hz": 1 / (plan.line_period_s * recording.cycle_lines),
        "imaging_path": parse_name(first.path).imaging_path or first.imaging_path,
        "files": len(recording.chunks),
        "lines": recording.n_lines,
        "lines_per_cycle": recording.cycle_lines,
        "line_rate_hz": 1 / plan.line_period_s,
        "duration_s": recording.n_lines * plan.line_period_s,
        "depths": [depth if np.isfinite(depth) else None for depth in plan.depths.tolist()],
        "raster_superpixels": int(np.sum(layers == 0)),
        "integration_superpixels": int(np.sum(layers == 1)),
        "warnings": list(recording.warnings),
    }


def describe_folder(folder: Path) -> dict[str, Any]:
    """List a folder's recordings, each with all its chunks."""
    rows, warnings = [], []
    for first, *_ in group_chunks(list_files(folder, ".dat")):
        try:
            facts = describe(first.file)
        except GluflowError as error:
            facts = {"warnings": [str(error)]}
        rows.append({"name": first.file.stem} | {key: facts.get(key) for key in _LISTED})
        warnings += facts["warnings"]
    return {"format": "folder of SLAP2 recordings", "recordings": rows, "warnings": warnings}


def _first_dat(meta: Path) -> Path:
    for file in list_files(meta.parent, ".dat"):
        if parse_name(file).stem.lower() == meta.stem.lower():
            return file
    raise GluflowError(f"{meta} has no .dat file beside it. Put both in one folder.")
