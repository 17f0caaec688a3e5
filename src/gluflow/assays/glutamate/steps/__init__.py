"""The trials and steps of the glutamate assay."""

import importlib.util
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.assays.glutamate.slap2 import trials as slap2_trials
from gluflow.config.root import Settings
from gluflow.config.sections import ExportSettings
from gluflow.errors import GluflowError
from gluflow.pipeline.job import PIXEL_SIZE, Cost, Step, pixels, samples
from gluflow.pipeline.trial import Trial
from gluflow.steps.core import (
    ANNOTATE,
    READING,
    REGISTER,
    SAVED_SCALES,
    binned_samples,
    image_cost,
    streaming_cost,
)
from gluflow.steps.movie_fields import split_into_paths
from gluflow.steps.movie_trials import find_recordings, require_alike, require_frame_rate
from gluflow.steps.planned_rois import has_planned_rois

ANALYSIS = (*READING, "extraction")
RECORDED = (*ANALYSIS, "annotations", "rois")
EVERYTHING = (*RECORDED, "export")
WITH_STIMULI = (*EVERYTHING, "stimuli")

BAND_SUMMARY = "exports/band_summary.h5"
BAND_LOOKUP = "motion_correction/bandRegLookupTable.h5"

# What each table of responses/ holds. With drawn ROIs, each has a twin whose name begins `roi_`.
RESPONSE_TABLES = {
    "presentations": "the response to each stimulus",
    "tuning": "whether each responds, and its tuning",
    "release": "release probability, potency and ratio to the first pulse",
    "levels": "the mean response at each level of each label",
    "conditions": "each condition against the first",
}

log = logging.getLogger(__name__)


def find_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """Recognise the microscope, list the trials, and refuse what no job could use."""
    if slap2 := slap2_trials.is_slap2(data):
        trials = slap2_trials.find_trials(data, settings)
    else:
        trials = split_into_paths(find_recordings(data), settings.acquisition)
        require_frame_rate(trials)
        require_alike(trials)
    _warn_of_other_microscope(settings, slap2=slap2)
    _check_channels(trials, settings)
    _check_exclusions(trials, settings)
    _check_curation(trials, settings)
    if settings.export.labels:
        from gluflow.assays.glutamate.steps.labels import trial_labels

        trial_labels(trials, settings.export.labels)
    if settings.stimuli.model_dump(exclude_defaults=True) and not settings.stimuli.given:
        log.warning("`stimuli` has no effect without its `file`, `trigger` or `first_s`.")
    if settings.export.nwb and importlib.util.find_spec("pynwb") is None:
        raise GluflowError("export.nwb needs pynwb. Install it with `pip install 'gluflow[nwb]'`.")
    return trials


def path_file(name: str, path: int, n_paths: int) -> str:
    """Return where one of the files goes that `exports/` has for each imaging path."""
    return f"exports/path{path}_{name}" if n_paths > 1 else f"exports/{name}"


def shape_files(path: int, n_paths: int) -> tuple[str, str]:
    """Return where an imaging path's sources go as ImageJ ROIs, and as a label image."""
    return path_file("RoiSet.zip", path, n_paths), path_file("labels.tif", path, n_paths)


def is_band_scan(trials: Sequence[Trial]) -> bool:
    """Say whether some imaging path consists of SLAP2's integration ROIs alone."""
    return any(trial.details.get("guides") for trial in trials)


def _other_exports(*kept: str) -> tuple[str, ...]:
    return tuple(f"export.{name}" for name in ExportSettings.model_fields if name not in kept)


def _evidence_cost(trials: Sequence[Trial]) -> Cost:
    streaming = streaming_cost(trials, 1.5, 14)
    # A segment has a least number of bins, however large the field.
    return Cost(streaming.memory_mb + 1.5e-3 * pixels(trials[0]), streaming.seconds)


def _search_cost(trials: Sequence[Trial]) -> Cost:
    images, n_values = image_cost(trials), binned_samples(trials)
    # Under a glow every pixel is searched. The added releases need a segment in memory beside that.
    return Cost(
        images.memory_mb + min(1000, 1e-6 * n_values) + 2.5e-3 * pixels(trials[0]),
        images.seconds + 1 + 25e-9 * n_values + 4e-5 * pixels(trials[0]),
    )


def _extraction_cost(trials: Sequence[Trial]) -> Cost:
    streaming = streaming_cost(trials, 1.5, 14)
    # A stretch holds every source's traces, and a large field can have thousands.
    return Cost(streaming.memory_mb + 1.5e-3 * pixels(trials[0]), streaming.seconds)


def _summary_cost(trials: Sequence[Trial]) -> Cost:
    frames = sum(trial.shape[0] * trial.shape[1] for trial in trials)
    return Cost(300 + min(600, frames / 4000), 0.4 + 0.03 * len(trials) + 0.35e-9 * samples(trials))


def _search_masks(trials: Sequence[Trial], settings: Settings) -> object:
    """Only the ROIs that mask the search can change which sources are found."""
    if not (settings.annotations or settings.rois.search_mask):
        return None
    from gluflow.steps.roi_files import search_key

    return search_key(trials, settings)


def _choice_key(trials: Sequence[Trial], settings: Settings) -> object:
    """Return the search masks, and the merges and additions. A rejection changes no fit."""
    masks, file, path = _search_masks(trials, settings), settings.export.curation, trials[0].path
    if not file:
        return masks
    from gluflow.assays.glutamate.curation import refit_key
    from gluflow.assays.glutamate.formats.curation_file import read_curation

    edits = refit_key([edit for edit in read_curation(file, {path}) if edit.path == path])
    return [masks, edits] if edits else masks


def _check_curation(trials: Sequence[Trial], settings: Settings) -> None:
    """A curation file that cannot be understood stops the run before any job."""
    if settings.export.curation:
        from gluflow.assays.glutamate.formats.curation_file import read_curation

        edits = read_curation(settings.export.curation, {trial.path for trial in trials})
        # A field loses the sources that another shows better only after the merges, and is then renumbered.
        has_fields = any(trial.details.get("place", {}).get("field", 1) > 1 for trial in trials)
        if has_fields and any(edit.action == "merge" and not edit.has_place for edit in edits):
            raise GluflowError(
                f"{settings.export.curation} merges sources by their numbers alone, which is ambiguous in a "
                "scan of several fields. Add their y_px and x_px, or merge them in the report."
            )


def _check_annotations(trials: Sequence[Trial], settings: Settings) -> None:
    """A bad ROI file stops the run before any job."""
    if settings.annotations or settings.rois.search_mask:
        from gluflow.steps.roi_files import read_all

        read_all(settings, trials)


def _check_stimuli(trials: Sequence[Trial], settings: Settings) -> None:
    """Stimuli that do not fit the movies stop the run before any job."""
    from gluflow.assays.glutamate.steps.stimuli import read_stimuli, stimulus_clock
    from gluflow.steps.clock import read_clocks

    clocks = read_clocks(trials, settings.acquisition)
    for path in clocks:
        read_stimuli(trials, stimulus_clock(trials, clocks, path), settings)


def _responses_cost(trials: Sequence[Trial]) -> Cost:
    frames = sum(trial.shape[0] for trial in trials)
    streaming = streaming_cost(trials[:1], 4)
    return Cost(streaming.memory_mb + 400, 3 + streaming.seconds * len(trials) + 1e-3 * frames)


def _check_channels(trials: Sequence[Trial], settings: Settings) -> None:
    fewest = min((trial.shape[1] for trial in trials if not trial.problem), default=None)
    chosen = {
        "extraction.activity_channel": settings.extraction.activity_channel,
        "registration.channel": settings.registration.channel or 1,
    }
    for name, channel in chosen.items():
        if fewest is not None and channel > fewest:
            raise GluflowError(
                f"`{name}` is {channel}, but the movies have {fewest} channel(s). "
                "Lower it, or set `acquisition.channels` if the files interleave more."
            )


def _check_exclusions(trials: Sequence[Trial], settings: Settings) -> None:
    for frames in settings.registration.exclude_frames:
        meant = [trial for trial in trials if frames.trial in (None, trial.name, trial.id)]
        if not meant:
            raise GluflowError(
                f"`registration.exclude_frames` names the trial {frames.trial!r}, but there is none. "
                f"Use a file name without its ending, such as {trials[0].name!r}."
            )
        longest = max((trial.shape[0] for trial in meant if not trial.problem), default=frames.first)
        if frames.first > longest:
            raise GluflowError(
                f"`registration.exclude_frames` starts at frame {frames.first}, but "
                f"{frames.trial or 'the longest trial'} has {longest}. Count frames within the trial, from 1."
            )


def _warn_of_other_microscope(settings: Settings, *, slap2: bool) -> None:
    section = "acquisition" if slap2 else "slap2"
    for name in getattr(settings, section).model_dump(exclude_defaults=True, exclude={"pixel_size_um"}):
        log.warning(
            "`%s.%s` is set, but has no effect on %s data.", section, name, "SLAP2" if slap2 else "raster"
        )


STEPS = (
    REGISTER,
    Step(
        "align",
        "steps.register:align",
        "path",
        version=2,
        settings=READING,
        ignores=SAVED_SCALES,
        cost=image_cost,
        early=True,
    ),
    Step(
        "alignment_data",
        "assays.glutamate.steps.motion:alignment_data",
        "trial",
        settings=READING,
        # For SLAP2 it also writes the registered movie.
        cost=lambda trials: streaming_cost(trials, 6) if trials[0].is_slap2 else Cost(),
        skips=lambda trials: () if trials[0].is_slap2 else ("align",),
        threads=8,
        early=True,
    ),
    Step(
        "annotations",
        "steps.annotations:import_annotations",
        "experiment",
        version=2,
        settings=("annotations", "rois", *READING),
        key=_check_annotations,
        needs_raw=has_planned_rois,
        early=True,
    ),
    replace(ANNOTATE, function="steps.annotate:annotate_paths", needs_raw=None),
    Step(
        "evidence",
        "assays.glutamate.steps.sources:evidence",
        "trial",
        version=3,
        settings=ANALYSIS,
        ignores=(*SAVED_SCALES, "extraction.false_discovery_rate", "extraction.second_decay_s"),
        cost=_evidence_cost,
        threads=8,
    ),
    Step(
        "choose",
        "assays.glutamate.steps.sources:choose",
        "path",
        version=5,
        settings=EVERYTHING,
        ignores=(*SAVED_SCALES, "annotations", "rois", "export"),  # the key holds all of those that matters
        key=_choice_key,
        cost=_search_cost,
        threads=8,
        warm_up_jit="assays.glutamate.steps.sources:warm_up_jit",
    ),
    Step(
        "extract",
        "assays.glutamate.steps.sources:extract",
        "trial",
        version=3,
        settings=ANALYSIS,
        ignores=SAVED_SCALES,
        cost=_extraction_cost,
        threads=8,
    ),
    Step(
        "roi_traces",
        "assays.glutamate.steps.sources:roi_traces",
        "trial",
        settings=RECORDED,
        cost=lambda trials: streaming_cost(trials, 6),
        applies=lambda trials, settings: bool(settings.annotations) or has_planned_rois(trials),
    ),
    Step(
        "trial_table",
        "assays.glutamate.steps.motion:trial_table",
        "experiment",
        settings=EVERYTHING,
        ignores=_other_exports("registered_movie"),
        early=True,
    ),
    Step(
        "summarize",
        "assays.glutamate.steps.summarize:summarize",
        "experiment",
        version=3,
        settings=RECORDED,
        cost=_summary_cost,
        needs_raw=lambda trials: True,  # for the time stamps
    ),
    Step(
        "responses",
        "assays.glutamate.steps.responses:responses",
        "experiment",
        settings=WITH_STIMULI,
        ignores=_other_exports("curation", "labels"),
        key=_check_stimuli,
        cost=_responses_cost,
        needs_raw=lambda trials: True,
        applies=lambda trials, settings: settings.stimuli.given,
        pooled=tuple(f"responses/{prefix}{name}.csv" for prefix in ("", "roi_") for name in RESPONSE_TABLES),
    ),
    Step(
        "export_tables",
        "assays.glutamate.steps.exports:export_tables",
        "experiment",
        version=3,
        settings=EVERYTHING,
        ignores=("export.nwb", "export.registered_movie", "export.session", "export.subject"),
        cost=_summary_cost,
    ),
    Step(
        "export_nwb",
        "assays.glutamate.steps.exports:export_nwb",
        "experiment",
        version=2,
        settings=WITH_STIMULI,
        ignores=("export.registered_movie",),
        cost=_summary_cost,
        applies=lambda trials, settings: settings.export.nwb,
    ),
    Step(
        "band_files",
        "assays.glutamate.steps.band_files:band_files",
        "experiment",
        cost=_summary_cost,
        applies=lambda trials, settings: is_band_scan(trials),
        needs_raw=lambda trials: True,  # for the scan plan
    ),
    Step(
        "export_movie",
        "assays.glutamate.steps.motion:export_movie",
        "trial",
        settings=(*READING, "export"),
        ignores=(*_other_exports("registered_movie"), PIXEL_SIZE),
        cost=lambda trials: streaming_cost(trials, 9),
        early=True,
        applies=lambda trials, settings: bool(settings.export.own_canvas_movie),
    ),
    Step(
        "export_full_movie",
        "assays.glutamate.steps.images:export_full_movie",
        "trial",
        settings=(*READING, "export"),
        ignores=_other_exports("registered_movie"),
        cost=lambda trials: streaming_cost(trials, 9),
        early=True,
        applies=lambda trials, settings: settings.export.registered_movie in ("imagej", "ome-zarr"),
    ),
    Step(
        "export_binned_movies",
        "assays.glutamate.steps.images:export_binned_movies",
        "path",
        settings=READING,
        cost=lambda trials: streaming_cost(trials, 1),
        needs_raw=lambda trials: False,
    ),
    Step(
        "report",
        "assays.glutamate.steps.report:report",
        "experiment",
        version=5,
        settings=WITH_STIMULI,
        cost=_summary_cost,
    ),
)
