"""Export the kept sources, their events and dF/F as tables, and their outlines for ImageJ."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from gluflow.assays.glutamate.exports.source_tables import (
    Tally,
    kept_sources,
    shape_files,
    source_pixels,
    wants_dff_table,
)
from gluflow.io.annotations.imagej import write_roi_set
from gluflow.io.files import atomic_path
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results
from gluflow.io.tables.write import rows_of, write_csv, write_numbers
from gluflow.pipeline.job import Job
from gluflow.rois.roi import Roi

_WHEN = {"path": 0, "trial": 0, "frame": 0, "time_s": 5}
EVENT_COLUMNS = _WHEN | {"source": 0, "peak_dff": 4, "area": 3, "size_sd": 2}
DFF_COLUMNS = _WHEN | {"source": 0, "channel": 0, "dff": 4, "dff_denoised": 4}
ROWS_AT_ONCE = 2**17


def run(job: Job) -> None:
    """Write `exports/`. Rejected sources are left out, and the others keep their numbers."""
    folder, settings = job.results / "exports", job.settings.export
    with Results(job.results) as results:
        kept = kept_sources(results, settings)
        paths = [(path, kept[number], Tally(path)) for number, path in results.paths.items()]
        events = (rows for each in paths for rows in _event_rows(*each, settings.event_threshold_sd))
        write_numbers(folder / "events.csv", EVENT_COLUMNS, events)
        if wants_dff_table(results, kept, settings):
            dff = (rows for path, keep, _ in paths for rows in _dff_rows(path, keep))
            write_numbers(folder / "dff.csv", DFF_COLUMNS, dff)
        else:
            (folder / "dff.csv").unlink(missing_ok=True)
        for path, keep, _ in paths:
            roi_file, label_file = (job.results / name for name in shape_files(path, len(paths)))
            _write_shapes(roi_file, label_file, path, keep)
        write_csv(folder / "trials.csv", rows_of(_trial_columns(results)))
        tables = [
            {name: values[keep] for name, values in tally.columns().items()} for _, keep, tally in paths
        ]
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        write_csv(folder / "sources.csv", rows_of(joined))


def _when(path: ImagingPath, trial: int, stitched_frames: np.ndarray) -> list[Any]:
    frames = stitched_frames - path.trials[trial].frames.start
    return [path.number, trial + 1, frames + 1, frames / path.details["trial_rates_hz"][trial]]


def _event_rows(
    path: ImagingPath, keep: np.ndarray, tally: Tally, threshold_sd: float
) -> Iterator[list[Any]]:
    for events in tally.events(threshold_sd):
        chosen = keep[events.source]
        values = [events.source + 1, events.peak_dff, events.area, events.size_sd]
        yield [*_when(path, events.trial, events.frame[chosen]), *(each[chosen] for each in values)]


def _dff_rows(path: ImagingPath, keep: np.ndarray) -> Iterator[list[Any]]:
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
            ]


def _trial_columns(results: Results) -> dict[str, Any]:
    rows = [
        (
            path.number,
            index + 1,
            trial.name,
            trial.frames.stop - trial.frames.start,
            int(path.discarded[trial.frames].sum()),
            path.details["trial_rates_hz"][index],
            trial.failure,
        )
        for path in results.paths.values()
        for index, trial in enumerate(path.trials)
    ]
    names = ("path", "trial", "name", "frames", "discarded_frames", "frame_rate_hz", "failure")
    return dict(zip(names, zip(*rows, strict=True), strict=True))


def _write_shapes(roi_file: Path, label_file: Path, path: ImagingPath, keep: np.ndarray) -> None:
    if not path.mean_image.size:
        roi_file.unlink(missing_ok=True)
        label_file.unlink(missing_ok=True)
        return
    height, width = path.mean_image.shape[1:]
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
    with atomic_path(label_file) as partial:
        tifffile.imwrite(partial, labels, photometric="minisblack")
