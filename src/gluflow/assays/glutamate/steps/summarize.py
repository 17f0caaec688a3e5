"""Stitch every trial into `experiment_summary.h5` and `per_trial_summary.h5`."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from gluflow.assays.glutamate.exports.summary import (
    PathContents,
    PerTrialWriter,
    SummaryWriter,
    analysis_params,
    frame_fields,
    put_trial_maps,
    recorded_settings,
    versions,
)
from gluflow.assays.glutamate.sources import TRACE_NAMES, Sources, TrialActivity
from gluflow.assays.glutamate.steps.placed import with_given_detector
from gluflow.assays.glutamate.steps.twins import KeptTraces, Twins, find_twins, only_activity, only_sources
from gluflow.io.giant.hdf5 import Image, column, create_file, put_fields
from gluflow.io.store import load_value, open_store
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.align import map_to_trial
from gluflow.registration.motion import Alignment, Failure
from gluflow.rois.roi import RoiTraces
from gluflow.steps import outcomes
from gluflow.steps.annotations import load_rois
from gluflow.steps.annotations import measured as measured_rois
from gluflow.steps.clock import Clock, read_clocks
from gluflow.timecourses.baselines import resting_baseline, slow_baseline


@dataclass(frozen=True)
class _TrialStatus:
    trial: Trial
    failure: str
    n_frames: int = 0
    rate_hz: float = np.nan


def summarize(job: Job) -> None:
    """Write both files. A failed trial takes no frames, and a failed path keeps only its bookkeeping."""
    clocks = read_clocks(job.trials, job.settings.acquisition)
    twins = find_twins(job, clocks)
    with (
        create_file(job.outputs["summary"]) as summary,
        create_file(job.outputs["per_trial_summary"]) as per_trial,
    ):
        measured = [
            _write_path(
                job,
                trials,
                clocks[number],
                twins.get(number),
                summary.create_group(f"Path{number}"),
                per_trial.create_group(f"Path{number}"),
            )
            for number, trials in outcomes.trials_by_path(job).items()
        ]
        put_fields(summary, {"params": _params(job, max(measured, key=len))})
        put_fields(per_trial, {"gluflow": versions()})


def _write_path(
    job: Job, trials: list[Trial], clock: Clock, twins: Twins | None, group: h5py.Group, per_trial: h5py.Group
) -> dict[str, Any]:
    """Write one imaging path, and return what was measured of its indicator and detector."""
    alignment = outcomes.load_alignment(job, trials[0])
    sources = load_value(job.input("sources", trials[0]), Sources)
    trial_status = [_trial_status(job, trial, alignment, sources) for trial in trials]
    n_frames = [status.n_frames for status in trial_status]
    measured = _measured(job, trial_status, alignment, sources)
    fields = frame_fields(n_frames) | _trial_fields(trial_status) | {"gluflow/measured": measured}
    fields |= _clock_fields(clock, n_frames)
    if isinstance(alignment, Alignment):
        fields["visualizations/mean_im"] = Image(alignment.mean_image[:, None].astype(float))
        if len(alignment.corners_px):
            put_trial_maps(group, outcomes.axes_of(job), alignment, partial(map_to_trial, alignment))
        if isinstance(sources, Sources) and any(n_frames):
            rois = measured_rois(load_rois(job.input("annotations"), trials[0].path))
            kept = twins.kept if twins else np.ones(len(sources.scores), bool)
            contents = PathContents(
                n_frames, alignment, sources if kept.all() else only_sources(sources, kept), rois
            )
            fields["gluflow/warnings"] = column(_write_trials(job, trials, contents, kept, group, per_trial))
    if twins:
        fields["gluflow/twin_path"], fields["gluflow/twin_source"] = map(column, twins.others.T)
        fields["gluflow/rows_in_search"] = column(np.flatnonzero(twins.kept))
        fields["gluflow/measured/left_to_other_fields"] = int(np.sum(~twins.kept))
    if trials[0].is_slap2:
        from gluflow.assays.glutamate.slap2.fields import summary_fields

        fields |= summary_fields(job, trials, n_frames)
    put_fields(group, fields, outcomes.axes_of(job))
    put_fields(per_trial, {"gluflow/place": trials[0].details.get("place")})
    return measured


def _trial_status(
    job: Job, trial: Trial, alignment: Alignment | Failure, sources: Sources | Failure
) -> _TrialStatus:
    failure = outcomes.registration_failure(job, trial, alignment)
    if failure or isinstance(sources, Failure):
        return _TrialStatus(trial, failure or getattr(sources, "reason", ""))
    with open_store(job.input("traces", trial)) as store:
        activity = store.attributes("value")
        if activity["type"] == Failure.__name__:
            return _TrialStatus(trial, activity["fields"]["reason"])
        n_frames = store["value/excluded"].shape[0]
    registration = outcomes.stored_fields(job.input("registration", trial))
    return _TrialStatus(trial, "", n_frames, registration["rate_hz"])


def _write_trials(
    job: Job,
    trials: list[Trial],
    contents: PathContents,
    kept: np.ndarray,
    group: h5py.Group,
    per_trial_group: h5py.Group,
) -> list[str]:
    """Stream the usable trials into both files, and return a warning for each without ROI traces."""
    summary = SummaryWriter(group, outcomes.axes_of(job), contents)
    per_trial = PerTrialWriter(per_trial_group, outcomes.axes_of(job), contents)
    warnings = []
    for index in np.flatnonzero(contents.n_frames).tolist():
        file = job.input("traces", trials[index])
        activity: Any = load_value(file, TrialActivity)
        roi_traces = load_value(job.input("roi_traces", trials[index]), RoiTraces) if contents.rois else None
        if isinstance(roi_traces, Failure):
            warnings.append(f"{trials[index].name} has no ROI traces: {roi_traces.reason}")
            roi_traces = None
        elif roi_traces:
            rate_hz = outcomes.stored_fields(job.input("registration", trials[index]))["rate_hz"]
            roi_traces = _with_baseline(roi_traces, job.settings.extraction.baseline_window_s * rate_hz)
        activity = only_activity(activity, kept)
        with open_store(file) as store:
            traces = {name: KeptTraces(store[name], kept) for name in TRACE_NAMES}
            summary.add_trial(index, activity, traces, roi_traces)
        per_trial.add_trial(index, activity)
    summary.finish()
    per_trial.finish()
    return warnings


def _with_baseline(traces: RoiTraces, window_frames: float) -> RoiTraces:
    fit = partial(slow_baseline, spacing=window_frames)
    return replace(traces, f0=np.apply_along_axis(resting_baseline, -1, traces.f.astype(float), fit))


def _trial_fields(trial_status: list[_TrialStatus]) -> dict[str, Any]:
    return {
        "gluflow/trial_names": column([status.trial.name for status in trial_status]),
        "gluflow/trial_failures": column([status.failure for status in trial_status]),
        "gluflow/trial_rates_hz": column([status.rate_hz for status in trial_status]),
    }


def _clock_fields(clock: Clock, n_frames: list[int]) -> dict[str, Any]:
    times_s = [trial.times_s[:count] for trial, count in zip(clock.trials, n_frames, strict=True)]
    return {
        "gluflow/frame_times_s": column(np.concatenate(times_s)),
        "gluflow/trial_starts_s": column(clock.starts_s),
        "gluflow/measured/pauses_known": clock.pauses_known,
        "gluflow/measured/start_time": clock.started and clock.started.isoformat(),
    }


def _measured(
    job: Job, trial_status: list[_TrialStatus], alignment: Alignment | Failure, sources: Sources | Failure
) -> dict[str, Any]:
    measured: dict[str, Any] = dict(trial_status[0].trial.details.get("place", {}))
    if rates_hz := [status.rate_hz for status in trial_status if status.n_frames]:
        measured["frame_rate_hz"] = float(np.median(rates_hz))
    sizes_um = (
        job.settings.acquisition.pixel_size_um,
        *(status.trial.pixel_size_um for status in trial_status),
    )
    if pixel_size_um := next(filter(None, sizes_um), None):
        measured["pixel_size_um"] = pixel_size_um
    if isinstance(alignment, Alignment):
        detector = with_given_detector(alignment, job.settings.extraction).detector
        measured |= {f"detector_{name}": values for name, values in asdict(detector).items()}
        measured["origin_px"] = alignment.origin_px
    if isinstance(sources, Sources):
        measured |= asdict(sources.indicator)
        measured |= {"threshold": sources.threshold, "estimated": " ".join(sources.estimated)}
        measured |= {"noise_ratio": sources.tests.noise_ratio, "measured_decay_s": sources.tests.decay_s}
        measured |= {"sudden_drops": sources.tests.sudden_drops, "planted_sample_s": sources.planted.sample_s}
    return measured


def _params(job: Job, measured: dict[str, Any]) -> dict[str, Any]:
    """Return SILo's parameters with the values that were used, estimated ones too."""
    is_slap2 = job.trials[0].is_slap2
    rate_hz, gains = measured.get("frame_rate_hz"), measured.get("detector_gain", ())
    channel = job.settings.extraction.activity_channel
    used = {
        "numChannels": len(gains) or None,
        "analyzeHz": rate_hz,
        "alignHz": rate_hz and rate_hz / job.settings.registration.bin_frames if not is_slap2 else None,
        "tau_s": measured.get("decay_s"),
        "sigma_px": measured.get("width_px"),
        "photonScale": float(gains[channel - 1]) if channel <= len(gains) else None,
    }
    used = {name: value for name, value in used.items() if value is not None}
    return (
        analysis_params(job.settings, is_slap2=is_slap2) | used | {"gluflow": recorded_settings(job.settings)}
    )
