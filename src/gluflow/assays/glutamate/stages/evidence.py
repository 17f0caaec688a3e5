"""Gather one trial's evidence of release, and read it back for the stages that follow."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import zarr

from gluflow.assays.glutamate.detection.archive import Box, Segment
from gluflow.assays.glutamate.detection.evidence import gather_evidence, plan_grid
from gluflow.assays.glutamate.sources import Evidence
from gluflow.assays.glutamate.stages.placed import open_placed
from gluflow.io.store import create_store, load_value, open_store, put_value, storing_failure
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.steps import paths

CHUNK_BYTES = 1_500_000


def run(job: Job) -> None:
    """Store the trial's segments as arrays named by their number."""
    file, settings = job.results / paths.EVIDENCE.format(trial=job.trial.id), job.settings.extraction
    with storing_failure(file), create_store(file) as group:
        trial = open_placed(job)
        trial.frames = trial.frames.without_shared()
        grid = plan_grid(trial.alignment, trial.frames.rate_hz, settings)
        lengths: list[int] = []
        with_background: list[int] = []
        absorbed: list[np.ndarray] = []
        for segment in gather_evidence(trial, grid, settings, job.threads):
            if segment.values.size:
                _put_array(group, f"segment{len(lengths)}", segment.values)
                if segment.background.size:
                    _put_array(group, f"background{len(lengths)}", segment.background.astype(np.float32))
                    with_background.append(len(lengths))
                lengths.append(segment.values.shape[1])
                absorbed.append(segment.absorbed)
        put_value(
            group, Evidence(lengths, trial.frames.rate_hz, np.array(absorbed, np.float32), with_background)
        )


def load_segments(results: Path, trials: Sequence[Trial]) -> tuple[list[Segment], float]:
    """Return the usable trials' segments, which are read on demand, and their frame rate."""
    segments, rate_hz = [], 0.0
    for trial in trials:
        file = results / paths.EVIDENCE.format(trial=trial.id)
        if isinstance(stored := load_value(file, Evidence), Evidence):
            rate_hz = rate_hz or stored.rate_hz
            segments += [
                Segment(
                    n_bins,
                    partial(_read, file, f"segment{index}"),
                    stored.absorbed[index],
                    partial(_read, file, f"background{index}") if index in stored.with_background else None,
                )
                for index, n_bins in enumerate(stored.lengths)
            ]
    return segments, rate_hz


def _put_array(group: zarr.Group, name: str, values: np.ndarray) -> None:
    rows = -(-len(values) // -(-values.nbytes // CHUNK_BYTES))
    chunks = (rows, *values.shape[1:])
    group.create_array(
        name, data=values, chunks=chunks, compressors=None, config={"write_empty_chunks": True}
    )


def _read(file: Path, name: str, part: slice | Box) -> np.ndarray:
    with open_store(file) as store:
        return store[name][part]
