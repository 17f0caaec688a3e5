"""Sources that another plane or mROI field shows too: dropped within a plane, marked between planes."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import lru_cache, partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gluflow.assays.glutamate.sources import Sources, TrialActivity
from gluflow.assays.glutamate.twins import PathSources, move_alike, pair_sources
from gluflow.io.store import StoredArray, load_value, open_store
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.steps.clock import Clock
from gluflow.steps.outcomes import stored_fields, trials_by_path

MOST_FRAMES = 20_000  # of each trace that are compared
PATHS_IN_MEMORY = 4

Stretches = tuple[tuple[Path, int], ...]  # files of traces, each with how many of its frames are compared


class Twins(NamedTuple):
    """What comparison with its neighbours says of one path's sources."""

    kept: np.ndarray  # (sources,) bool: false where another field of the plane shows the synapse better
    others: np.ndarray  # (kept sources, 2) each twin's path and source, from 1 and as kept; 0 without one


def find_twins(job: Job, clocks: dict[int, Clock]) -> dict[int, Twins]:
    """Compare neighbouring planes and fields. Paths without a source are left out."""
    if "place" not in job.trials[0].details:
        return {}
    read = lru_cache(PATHS_IN_MEMORY)(partial(_read_traces, job.settings.extraction.activity_channel - 1))
    paths, trials, scores = {}, {}, {}
    for number, own in trials_by_path(job).items():
        sources = load_value(job.input("sources", own[0]), Sources)
        usable = [
            i for i, trial in enumerate(own) if "reason" not in stored_fields(job.input("traces", trial))
        ]
        if isinstance(sources, Sources) and len(sources.scores) and usable:
            trials[number], scores[number] = own[usable[0]], sources.scores.astype(float)
            scores[number][sources.edited.touched()] = np.inf  # the user's own are never dropped
            paths[number] = _open_path(job, {i: own[i] for i in usable}, sources, clocks[number], read)

    pairs = sorted(_pairs(paths, trials), reverse=True)
    kept = {number: np.ones(len(each), bool) for number, each in scores.items()}
    for _, (a, i), (b, j) in pairs:
        if _plane(trials[a]) == _plane(trials[b]) and kept[a][i] and kept[b][j]:
            path, source = (a, i) if scores[a][i] < scores[b][j] else (b, j)
            if not np.isinf(scores[path][source]):
                kept[path][source] = False
    others = {number: np.zeros((len(each), 2), int) for number, each in kept.items()}
    for _, (a, i), (b, j) in reversed(pairs):  # so the most alike is written last
        if _plane(trials[a]) != _plane(trials[b]) and kept[a][i] and kept[b][j]:
            others[a][i] = b, kept[b][: j + 1].sum()
            others[b][j] = a, kept[a][: i + 1].sum()
    return {number: Twins(kept[number], others[number][kept[number]]) for number in paths}


def _plane(trial: Trial) -> int:
    return trial.details["place"]["plane"]


def _pairs(
    paths: dict[int, PathSources], trials: dict[int, Trial]
) -> Iterator[tuple[float, tuple[int, int], tuple[int, int]]]:
    """Yield the correlation, and the (path, source) of both, of all that seem to be one synapse."""
    for a, b in combinations(paths, 2):
        one, other = trials[a].details["place"], trials[b].details["place"]
        if abs(one["plane"] - other["plane"]) > 1 or one.get("dmd") != other.get("dmd"):
            continue
        offsets: list[tuple[float, float]] = [(0, 0)]
        if one.get("field") != other.get("field") and not _is_placed(trials[a]):
            if one["plane"] != other["plane"] or not move_alike(paths[a], paths[b]):
                continue
            height, width = trials[a].shape[2:]  # the file does not say on which side they might touch
            offsets = [(0, width), (0, -width), (height, 0), (-height, 0)]
        yield from (
            (likeness, (a, i), (b, j)) for likeness, i, j in pair_sources(paths[a], paths[b], offsets)
        )


def _is_placed(trial: Trial) -> bool:
    return trial.details["place"].get("centre_y_um") is not None and bool(trial.pixel_size_um)


def _open_path(
    job: Job,
    usable: dict[int, Trial],
    sources: Sources,
    clock: Clock,
    read: Callable[[Stretches], np.ndarray],
) -> PathSources:
    stretches, times_s, shifts_px = [], [], []
    wanted = MOST_FRAMES
    for index, trial in usable.items():
        if wanted:
            times_s.append(clock.starts_s[index] + clock.trials[index].times_s[:wanted])
            stretches.append((job.input("traces", trial), len(times_s[-1])))
            with open_store(job.input("traces", trial)) as store:
                shifts_px.append(store["value/shifts_px"][: len(times_s[-1])])
            wanted -= len(times_s[-1])
    first = next(iter(usable.values()))
    with open_store(job.input("alignment", first)) as store:
        origin_px = store["value/origin_px"][()]
    # Each path has a template of its own, so the sources are put where the scan usually met them.
    in_field_px = sources.peaks_px - origin_px + np.median(np.vstack(shifts_px), axis=0)
    places, scale = _on_sample(in_field_px, first)
    width = scale * sources.indicator.width_px
    return PathSources(
        places, width, np.hstack(times_s), np.vstack(shifts_px), partial(read, tuple(stretches))
    )


def _read_traces(channel: int, stretches: Stretches) -> np.ndarray:
    parts = []
    for file, n_frames in stretches:
        with open_store(file) as store:
            parts.append(store["dF_denoised"][:, channel : channel + 1, :n_frames][:, 0])
    return np.hstack(parts)


def _on_sample(points_px: np.ndarray, trial: Trial) -> tuple[np.ndarray, float]:
    """Return the points in µm if the field's place is known, or else in pixels; and the size of a pixel."""
    if trial.is_slap2:
        return points_px + trial.details["box"][:2], 1.0
    if not _is_placed(trial):
        return points_px, 1.0
    place, size_um = trial.details["place"], trial.pixel_size_um or 1.0
    y_um, x_um = (size_um * (points_px - (np.array(trial.shape[2:]) - 1) / 2)).T
    turned_um = (x_um + 1j * y_um) * np.exp(1j * np.radians(place["rotation_deg"]))
    centre_um = place["centre_y_um"], place["centre_x_um"]
    return np.column_stack([turned_um.imag, turned_um.real]) + centre_um, size_um


# Leaving sources out. They were demixed with the others, so their light is in no other trace.


def only_sources(sources: Sources, kept: np.ndarray) -> Sources:
    """Return some of the sources."""
    tests = {each.name: getattr(sources.tests, each.name) for each in fields(sources.tests)}
    tests = {name: value[kept] if np.ndim(value) else value for name, value in tests.items()}
    arrays = {
        name: getattr(sources, name)[kept] for name in ("peaks_px", "corners_px", "footprints", "scores")
    }
    edited, clips = sources.edited.take(kept), sources.clips.take(kept)
    return replace(sources, tests=replace(sources.tests, **tests), edited=edited, clips=clips, **arrays)


def only_activity(activity: TrialActivity, kept: np.ndarray) -> TrialActivity:
    """Return a trial's activity for some of the sources."""
    return replace(activity, snr=activity.snr[kept], profiles=activity.profiles[kept])


class KeptTraces:
    """Stored (sources, channels, frames) traces of some of the sources, read by a slice of frames."""

    def __init__(self, traces: StoredArray, kept: np.ndarray) -> None:
        self._traces = traces
        self._kept = kept
        self.shape = (int(kept.sum()), *traces.shape[1:])
        self.chunks = traces.chunks

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._traces[index][self._kept]
