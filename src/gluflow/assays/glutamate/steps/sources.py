"""From registered frames to traces: gather evidence of release, choose the sources, and demix them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gluflow.assays.glutamate.curation import Edit, on_canvas, raw_corner_px
from gluflow.assays.glutamate.detection.archive import Archive, Box, Segment
from gluflow.assays.glutamate.detection.choose import FIRST_GUESS, SHAPE_PRIOR_SD, choose_sources
from gluflow.assays.glutamate.detection.clips import event_clips
from gluflow.assays.glutamate.detection.editing import edit_sources
from gluflow.assays.glutamate.detection.evidence import gather_evidence, plan_grid
from gluflow.assays.glutamate.detection.per_trial import TrialView, view_trial
from gluflow.assays.glutamate.detection.planting import plant_releases
from gluflow.assays.glutamate.detection.region import Region
from gluflow.assays.glutamate.detection.search import search_region
from gluflow.assays.glutamate.formats.curation_file import read_curation
from gluflow.assays.glutamate.report.preview import raw_moments
from gluflow.assays.glutamate.sources import TRACE_NAMES, Evidence, Sources, TrialActivity
from gluflow.assays.glutamate.steps.placed import load_calibrated, open_placed
from gluflow.assays.glutamate.traces.denoise import Basis, denoise
from gluflow.assays.glutamate.traces.extract import Extractor
from gluflow.errors import TrialError
from gluflow.frames import Layout
from gluflow.io.store import StoreWriter, create_store, load_value, open_store, put_value, save_value
from gluflow.pipeline.job import Job
from gluflow.registration.motion import Alignment, Failure
from gluflow.registration.placed import PlacedTrial
from gluflow.registration.superpixels import as_mixing
from gluflow.rois.masks import searchable, union
from gluflow.rois.traces import measure_rois
from gluflow.steps.annotations import load_rois, measured, place_rois
from gluflow.steps.outcomes import stored_array, storing_failure
from gluflow.steps.roi_files import read_sheets

CHUNK_BYTES = 1_500_000
CHUNK_SOURCES = 64
WARM_UP_SIDE_PX, WARM_UP_BINS = 7, 200


def evidence(job: Job) -> None:
    """Gather one trial's evidence of release. Its segments are stored as arrays named by their number."""
    file, settings = job.outputs["evidence"], job.settings.extraction
    with storing_failure(job, file), create_store(file) as store:
        trial = open_placed(job)
        grid = plan_grid(trial.alignment, trial.frames.rate_hz, settings)
        lengths: list[int] = []
        with_background: list[int] = []
        absorbed: list[np.ndarray] = []
        for segment in gather_evidence(trial, grid, settings, job.threads):
            if segment.values.size:
                _put_array(store, f"segment{len(lengths)}", segment.values)
                if segment.background.size:
                    _put_array(store, f"background{len(lengths)}", segment.background.astype(np.float32))
                    with_background.append(len(lengths))
                lengths.append(segment.values.shape[1])
                absorbed.append(segment.absorbed)
        put_value(
            store, Evidence(lengths, trial.frames.rate_hz, np.array(absorbed, np.float32), with_background)
        )


def load_segments(job: Job) -> tuple[list[Segment], float]:
    """Return the usable trials' segments, which are read on demand, and their frame rate."""
    segments, rate_hz = [], 0.0
    for trial in job.trials:
        file = job.input("evidence", trial)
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


def _put_array(store: StoreWriter, name: str, values: np.ndarray) -> None:
    rows = -(-len(values) // -(-values.nbytes // CHUNK_BYTES))
    store.put_array(name, values, (rows, *values.shape[1:]))


def _read(file: Path, name: str, part: slice | Box) -> np.ndarray:
    with open_store(file) as store:
        return store[name][part]


def choose(job: Job) -> None:
    """Accept an imaging path's sources against a calibrated null, and test the fit."""
    file, settings = job.outputs["sources"], job.settings.extraction
    with storing_failure(job, file):
        alignment = load_calibrated(job)
        segments, rate_hz = load_segments(job)
        if not rate_hz:
            raise TrialError("no trial could be read")
        grid = plan_grid(alignment, rate_hz, settings)
        # Placed anew: were annotations.h5 an input, every further ROI would repeat the search.
        rois = place_rois(job, read_sheets(job.settings, job.trials))[0].rois
        height, width = grid.lit.shape
        # A soma's light is left out altogether, or its rim would pass for a ring of synapses.
        barred = union((roi for roi in rois if roi.role in ("soma", "exclusion")), (height, width))
        archive = Archive(grid, segments, grid.lit & searchable(rois, (height, width)), barred)
        if alignment.in_view.size:
            pairs = [trial.pairs for trial in _usable_trials(job) if trial.pairs is not None]
            archive = replace(archive, mixing=as_mixing(sum(pairs[1:], pairs[0])) if pairs else None)
        sources = choose_sources(archive, settings, job.threads)
        planted = plant_releases(_usable_trials(job), archive, sources, settings, job.threads)
        sources = edit_sources(archive, sources, _edits(job, alignment), alignment.coverage)
        save_value(file, replace(sources, planted=planted, clips=event_clips(archive, sources, job.threads)))


def _edits(job: Job, alignment: Alignment) -> list[Edit]:
    """Return this path's rows of the curation file, on today's canvas."""
    file = job.settings.export.curation
    edits = [edit for edit in read_curation(file, {job.path}) if edit.path == job.path] if file else []
    corners_px = {}
    for trial in job.trials:
        index = alignment.trial_ids.index(trial.id)
        if not alignment.failures[index] and any(edit.trial == trial.name for edit in edits):
            shifts_px = (
                stored_array(job.input("registration", trial), "shifts_px") + alignment.offsets_px[index]
            )
            corners_px[trial.name] = raw_corner_px(
                alignment.origin_px, shifts_px, job.settings.acquisition.corner_px
            )
    return [on_canvas(edit, corners_px) for edit in edits]


def _usable_trials(job: Job) -> Iterator[PlacedTrial]:
    for trial in job.trials:
        own = replace(job, trials=(trial,))
        if load_segments(own)[0]:
            yield open_placed(own)


def extract(job: Job) -> None:
    """Demix one trial's traces of the sources. Store them, and what else the trial adds to the summaries."""
    file = job.outputs["traces"]
    with storing_failure(job, file), create_store(file) as store:
        trial = open_placed(job)
        sources = load_value(job.input("sources"), Sources)
        if isinstance(sources, Failure):
            raise TrialError(sources.reason)
        fitted = sources.fitted()
        view = _view(job, trial, fitted)  # first, so that its memory is free again for the traces
        extractor = Extractor(trial, fitted, job.settings.extraction)
        global_f, snr = _write_traces(store, extractor, sources, job.threads)
        profiles = np.where(np.isnan(snr)[:, None, None], np.float32(np.nan), sources.for_all(view.profiles))
        put_value(store, raw_moments(trial, job.settings.extraction.activity_channel - 1), "raw_moments")
        images = (trial.common[0], view.activity_image, view.peaks_px)
        put_value(store, TrialActivity(trial.reported_px, trial.excluded, global_f, snr, profiles, *images))


def _write_traces(
    store: StoreWriter, extractor: Extractor, sources: Sources, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    frames, n_sources = extractor.trial.frames, len(sources.scores)
    step = min(frames.n_frames, extractor.stretch_frames)
    shape = (n_sources, frames.n_channels, frames.n_frames)
    chunks = (max(1, min(n_sources, CHUNK_SOURCES)), frames.n_channels, step)
    for name in TRACE_NAMES:
        store.declare_array(name, shape, np.float32, chunks)
    global_f, snr_parts = [], np.zeros((4, sources.in_fit.sum()))
    for index, stretch in enumerate(extractor.stretches(threads)):
        for name, traces in zip(TRACE_NAMES, stretch.traces, strict=True):
            store.put_block(name, (0, 0, index * step), sources.for_all(traces))
        global_f.append(stretch.global_f)
        snr_parts += stretch.snr_parts
    return np.concatenate(global_f, axis=1), sources.for_all(extractor.snr(snr_parts))


def _view(job: Job, trial: PlacedTrial, sources: Sources) -> TrialView:
    grid = plan_grid(trial.alignment, trial.frames.rate_hz, job.settings.extraction)
    searched = np.isfinite(sources.activity_image) & (trial.common[1] > 0)
    segments, _ = load_segments(job)
    archive = Archive(grid, segments, searched, np.zeros_like(searched), mixing=trial.mixing)
    return view_trial(archive, sources, job.threads)


def roi_traces(job: Job) -> None:
    """Measure one trial's traces of the user's ROIs."""
    file = job.outputs["roi_traces"]
    with storing_failure(job, file):
        pixels = [roi.pixels.indices for roi in measured(load_rois(job.input("annotations"), job.path))]
        save_value(file, measure_rois(open_placed(job), pixels))


def warm_up_jit() -> None:
    """Compile the later steps' kernels during registration, by searching and denoising one made-up spot."""
    side_px, n_bins = WARM_UP_SIDE_PX, WARM_UP_BINS
    values = np.random.default_rng(0).integers(-8, 9, (side_px, side_px, n_bins), np.int8)
    values[2:-2, 2:-2, ::20] += 60
    everywhere, ones = np.ones((side_px, side_px), bool), np.ones(side_px**2)
    region = Region.of(
        Layout(everywhere), np.zeros(2, int), everywhere, values.reshape(-1, n_bins), ones, ones
    )
    search_region(region, np.ones(1, np.float32), FIRST_GUESS.width_px, SHAPE_PRIOR_SD, rounds=1)
    traces, level = values[side_px // 2, :2].astype(np.float32), np.ones((n_bins, 1))
    denoise(traces, np.ones_like(traces), Basis(level, 0 * level), np.ones(2), gamma=0.5)
