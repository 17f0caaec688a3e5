"""The steps that export the kept sources: as tables, for ImageJ, and as NWB."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.exports.curated import kept_sources
from gluflow.assays.glutamate.exports.source_tables import (
    Tally,
    source_pixels,
    wants_dff_table,
    without_unknown_sizes,
)
from gluflow.assays.glutamate.responses.stimuli import Labels, summarize_label
from gluflow.assays.glutamate.steps import path_file, shape_files
from gluflow.assays.glutamate.steps.labels import trial_labels
from gluflow.config.root import Settings
from gluflow.io.annotations.imagej import write_roi_set
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results
from gluflow.io.movies.write import save_image
from gluflow.io.tables.write import rows_of, write_csv, write_numbers
from gluflow.pipeline.job import Job
from gluflow.rois.roi import Roi

_WHEN = {"path": 0, "trial": 0, "frame": 0, "time_s": 5}
EVENT_COLUMNS = _WHEN | {"source": 0, "peak_dff": 4, "area": 3, "size_sd": 2, "experiment_time_s": 5}
DFF_COLUMNS = _WHEN | {"source": 0, "channel": 0, "dff": 4, "dff_denoised": 4, "experiment_time_s": 5}
DFF_TABLE = "exports/dff.csv"
ROWS_AT_ONCE = 2**17
log = logging.getLogger(__name__)


def export_tables(job: Job) -> None:
    """Write `exports/`. Rejected sources are left out, and the others keep their numbers."""
    settings = job.settings.export
    labels = trial_labels(job.trials, settings.labels)
    texts = dict.fromkeys(labels, 0)
    with Results(job.input("summary")) as results:
        kept = kept_sources(results, job.settings)
        paths = [(path, kept[number], Tally(path)) for number, path in results.paths.items()]
        events = (rows for each in paths for rows in _event_rows(*each, labels, settings.event_threshold_sd))
        write_numbers(job.outputs["events"], EVENT_COLUMNS | texts, events)
        if wants_dff_table(results, kept, settings):
            dff = (rows for path, keep, _ in paths for rows in _dff_rows(path, keep, labels))
            write_numbers(job.extras / DFF_TABLE, DFF_COLUMNS | texts, dff)
        for path, keep, _ in paths:
            roi_file, label_file = (job.extras / name for name in shape_files(path.number, len(paths)))
            _write_shapes(roi_file, label_file, path, keep)
            _write_images(job, path, len(paths))
            _write_wide_tables(job, path, keep & wants_dff_table(results, kept, settings), len(paths))
        write_csv(job.outputs["trials"], rows_of(_trial_columns(job, results, labels)))
        tables = [
            {name: values[keep] for name, values in tally.columns().items()} for _, keep, tally in paths
        ]
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        shared = {name: [summarize_label(values)] * len(joined["source"]) for name, values in labels.items()}
        write_csv(job.outputs["sources"], rows_of(without_unknown_sizes(joined) | shared))


def _when(path: ImagingPath, trial: int, stitched_frames: np.ndarray) -> list[Any]:
    frames = stitched_frames - path.trials[trial].frames.start
    return [path.number, trial + 1, frames + 1, path.trial_times_s[stitched_frames]]


def _event_rows(
    path: ImagingPath, keep: np.ndarray, tally: Tally, labels: Labels, threshold_sd: float
) -> Iterator[list[Any]]:
    for events in tally.events(threshold_sd):
        chosen = keep[events.source]
        values = [events.source + 1, events.peak_dff, events.area, events.size_sd]
        values.append(path.experiment_times_s[events.frame])
        when = _when(path, events.trial, events.frame[chosen])
        yield [*when, *(each[chosen] for each in values), *(each[events.trial] for each in labels.values())]


def _dff_rows(path: ImagingPath, keep: np.ndarray, labels: Labels) -> Iterator[list[Any]]:
    sources, channels = np.flatnonzero(keep), np.arange(1, path.f0.shape[1] + 1)
    for trial, frames in path.blocks() if len(sources) else ():
        baseline = np.stack([path.baseline(sources, frames, channel) for channel in channels], axis=1)
        dff = [
            (change[sources, :, frames] / baseline).transpose(2, 0, 1)
            for change in (path.df_ls, path.df_denoised)
        ]
        numbers = np.arange(frames.start, frames.stop)[:, None, None]
        step = max(1, ROWS_AT_ONCE // dff[0][0].size)
        for part in (slice(start, start + step) for start in range(0, len(numbers), step)):
            yield [
                *_when(path, trial, numbers[part]),
                sources[:, None] + 1,
                channels,
                dff[0][part],
                dff[1][part],
                path.experiment_times_s[numbers[part]],
                *(each[trial] for each in labels.values()),
            ]


def _trial_columns(job: Job, results: Results, labels: Labels) -> dict[str, Any]:
    rows = [
        (
            path.number,
            index + 1,
            trial.name,
            trial.frames.stop - trial.frames.start,
            int(path.discarded[trial.frames].sum()),
            path.details["trial_rates_hz"][index],
            trial.failure,
            round(path.trial_starts_s[index], 6),
        )
        for path in results.paths.values()
        for index, trial in enumerate(path.trials)
    ]
    names = ("path", "trial", "name", "frames", "discarded_frames", "frame_rate_hz", "failure", "start_s")
    columns: dict[str, Any] = dict(zip(names, zip(*rows, strict=True), strict=True))
    if results.is_slap2:
        lines = [trial.details.get("first_line") for trial in job.trials]
        columns["first_line"] = [line and round(line) for line in lines]
    return columns | {name: values * len(results.paths) for name, values in labels.items()}


def _write_shapes(roi_file: Path, label_file: Path, path: ImagingPath, keep: np.ndarray) -> None:
    # An imaging path without a usable trial gets an empty set, and one unlabelled pixel.
    height, width = path.mean_image.shape[1:] if path.mean_image.size else (1, 1)
    labels = np.zeros((height, width), np.promote_types(np.uint16, np.min_scalar_type(path.n_sources)))
    strongest = np.zeros((height, width))
    rois = []
    for source in np.flatnonzero(keep).tolist():
        pixels, weights = source_pixels(path, source)
        rois.append(Roi(f"source_{source + 1:04d}", "roi", "mask", pixels, pixels, (height, width)))
        inside, shares = pixels.indices, weights / weights.max()
        labels[inside] = np.where(shares > strongest[inside], source + 1, labels[inside])
        strongest[inside] = np.maximum(strongest[inside], shares)
    write_roi_set(roi_file, rois)
    save_image(label_file, labels, path.details.get("pixel_size_um"))


def _write_images(job: Job, path: ImagingPath, n_paths: int) -> None:
    for name, image in {"mean_image.tif": path.mean_image, "activity_image.tif": path.activity_image}.items():
        if image.size:
            file = job.extras / path_file(name, path.number, n_paths)
            save_image(file, image.astype(np.float32), path.details.get("pixel_size_um"))


def _write_wide_tables(job: Job, path: ImagingPath, keep: np.ndarray, n_paths: int) -> None:
    """Write the glutamate channel's dF/F with a column for each source, and likewise for the drawn ROIs."""
    sources = np.flatnonzero(keep)
    if len(sources):
        blocks = (
            [path.experiment_times_s[frames], *path.dff(sources, frames)] for _, frames in path.blocks()
        )
        columns = {"experiment_time_s": 5} | {f"source_{source + 1}": 4 for source in sources}
        write_numbers(job.extras / path_file("dff_wide.csv", path.number, n_paths), columns, blocks)
    if path.roi_labels:
        rows = (
            row
            for _, frames in path.blocks()
            for row in np.vstack([path.experiment_times_s[frames], path.roi_dff(frames=frames)]).T.round(5)
        )
        file = job.extras / path_file("roi_dff_wide.csv", path.number, n_paths)
        write_csv(file, chain([["experiment_time_s", *path.roi_labels]], rows))


def export_nwb(job: Job) -> None:
    """Write the kept sources and their traces as one NWB file."""
    from gluflow.assays.glutamate.exports.nwb import write_nwb
    from gluflow.assays.glutamate.steps.responses import build_tables, load_responses

    with Results(job.input("summary")) as results:
        _warn_of_gaps(job.settings, is_dated="start_time" in next(iter(results.paths.values())).details)
        kept = {n: np.flatnonzero(keep) for n, keep in kept_sources(results, job.settings).items()}
        responses = None
        if job.settings.stimuli.given:
            responses = build_tables(
                results, {number: load_responses(job, number) for number in results.paths}
            )
        write_nwb(job.outputs["nwb"], results, kept, job.settings, _first_saved(job), responses)


def _warn_of_gaps(settings: Settings, *, is_dated: bool) -> None:
    subject, session = settings.export.subject, settings.export.session
    needed = {f"subject.{name}": getattr(subject, name) for name in ("id", "species", "age")}
    if not is_dated:
        needed["session.start_time"] = session.start_time
    if missing := [f"export.{name}" for name, value in needed.items() if value is None]:
        log.warning("The NWB file has stand-ins for %s. Set them before sharing it.", ", ".join(missing))


def _first_saved(job: Job) -> datetime:
    files = [Path(file) for trial in job.trials for file in trial.files[:1]]
    times = [file.stat().st_mtime for file in [*files, job.results] if file.exists()]
    return datetime.fromtimestamp(int(min(times)), UTC)
