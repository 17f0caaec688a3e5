"""Demix one trial's traces of the sources."""

import numpy as np
import zarr

from gluflow.assays.glutamate.detection.archive import Archive
from gluflow.assays.glutamate.detection.evidence import plan_grid
from gluflow.assays.glutamate.detection.per_trial import TrialView, view_trial
from gluflow.assays.glutamate.sources import TRACE_NAMES, Sources, TrialActivity
from gluflow.assays.glutamate.stages.evidence import load_segments
from gluflow.assays.glutamate.stages.placed import open_placed
from gluflow.assays.glutamate.traces.extract import Extractor
from gluflow.errors import TrialError
from gluflow.io.store import create_store, load_value, put_value, storing_failure
from gluflow.pipeline.job import Job
from gluflow.registration.motion import Failure
from gluflow.registration.placed import PlacedTrial
from gluflow.steps import paths

CHUNK_SOURCES = 64


def run(job: Job) -> None:
    """Store the traces, and what else the trial adds to the summaries."""
    file = job.results / paths.TRACES.format(trial=job.trial.id)
    with storing_failure(file), create_store(file) as group:
        trial = open_placed(job)
        sources = load_value(job.results / paths.SOURCES.format(path=job.path), Sources)
        if isinstance(sources, Failure):
            raise TrialError(sources.reason)
        view = _view(job, trial, sources)  # first, so that its memory is free again for the traces
        global_f, snr = _write_traces(group, Extractor(trial, sources, job.settings.extraction), job.threads)
        profiles = np.where(np.isnan(snr)[:, None, None], np.float32(np.nan), view.profiles)
        images = (trial.common[0], view.activity_image, view.peaks_px)
        put_value(group, TrialActivity(trial.shifts_px, trial.excluded, global_f, snr, profiles, *images))


def _write_traces(group: zarr.Group, extractor: Extractor, threads: int) -> tuple[np.ndarray, np.ndarray]:
    frames, n_sources = extractor.trial.frames, len(extractor.sources.scores)
    step = min(frames.n_frames, extractor.stretch_frames)
    shape = (n_sources, frames.n_channels, frames.n_frames)
    chunks = (max(1, min(n_sources, CHUNK_SOURCES)), frames.n_channels, step)
    arrays = [
        group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype="f4",
            compressors=None,
            config={"write_empty_chunks": True},
        )
        for name in TRACE_NAMES
    ]
    global_f, snr_parts = [], np.zeros((4, n_sources))
    for index, stretch in enumerate(extractor.stretches(threads)):
        for array, traces in zip(arrays, stretch.traces, strict=True) if n_sources else ():
            array[..., index * step : (index + 1) * step] = traces
        global_f.append(stretch.global_f)
        snr_parts += stretch.snr_parts
    return np.concatenate(global_f, axis=1), extractor.snr(snr_parts)


def _view(job: Job, trial: PlacedTrial, sources: Sources) -> TrialView:
    grid = plan_grid(trial.alignment, trial.frames.rate_hz, job.settings.extraction)
    searched = np.isfinite(sources.activity_image) & (trial.common[1] > 0)
    segments, _ = load_segments(job.results, job.trials)
    return view_trial(Archive(grid, segments, searched, np.zeros_like(searched)), sources, job.threads)
