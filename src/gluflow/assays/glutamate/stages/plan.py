"""The trials and stages of the glutamate assay."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.assays.glutamate.slap2 import trials as slap2_trials
from gluflow.config.root import Settings
from gluflow.config.sections import ExportSettings
from gluflow.errors import GluflowError
from gluflow.pipeline.stage import Cost, Stage, pixels, samples
from gluflow.pipeline.trial import Trial
from gluflow.steps.core import (
    ALIGN,
    ANNOTATE,
    ANNOTATIONS,
    READING,
    REGISTER,
    SAVED_RATE,
    image_cost,
    streaming_cost,
)
from gluflow.steps.movie_trials import find_movie_trials, require_alike, require_frame_rate

ANALYSIS = (*READING, "extraction")
RECORDED = (*ANALYSIS, "annotations", "rois")

log = logging.getLogger(__name__)


def find_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """Recognise the microscope, list the trials, and refuse what no job could use."""
    if slap2 := slap2_trials.is_slap2(data):
        trials = slap2_trials.find_trials(data, settings)
    else:
        trials = find_movie_trials(data, settings)
        require_frame_rate(trials)
        require_alike(trials)
    _warn_of_other_microscope(settings, slap2=slap2)
    _check_channels(trials, settings)
    _check_exclusions(trials, settings)
    if settings.export.nwb:
        from gluflow.assays.glutamate.stages import export_nwb

        export_nwb.check(settings)
    return trials


def stages(settings: Settings) -> list[Stage]:
    """The stages, each after those that it needs."""
    return [
        REGISTER,
        _alignment_data(),
        ALIGN,
        ANNOTATIONS,
        ANNOTATE,
        *_extraction(),
        *([_roi_traces()] if settings.annotations else []),
        *_summaries(settings),
    ]


def _alignment_data() -> Stage:
    return Stage(
        "alignment_data",
        "glutamate.alignment_data",
        "trial",
        settings=READING,
        needs=("register",),
        # For SLAP2 it also writes the registered movie.
        cost=lambda trials: streaming_cost(trials, 6) if trials[0].is_slap2 else Cost(),
        threads=8,
        early=True,
    )


def _extraction() -> list[Stage]:
    registered = ("register", "align")
    return [
        Stage(
            "evidence",
            "glutamate.evidence",
            "trial",
            version=3,
            settings=ANALYSIS,
            ignores=(*SAVED_RATE, "extraction.false_discovery_rate", "extraction.second_decay_s"),
            needs=registered,
            cost=lambda trials: streaming_cost(trials, 4),
            threads=8,
        ),
        Stage(
            "choose",
            "glutamate.choose",
            "path",
            version=4,
            settings=ANALYSIS,
            ignores=SAVED_RATE,
            needs=(*registered, "evidence"),
            after=("annotations",),
            key=_search_masks,
            cost=_search_cost,
            threads=8,
        ),
        Stage(
            "extract",
            "glutamate.extract",
            "trial",
            version=2,
            settings=ANALYSIS,
            ignores=SAVED_RATE,
            needs=(*registered, "evidence", "choose"),
            cost=_extraction_cost,
            threads=8,
        ),
    ]


def _roi_traces() -> Stage:
    return Stage(
        "roi_traces",
        "glutamate.roi_traces",
        "trial",
        settings=RECORDED,
        needs=("register", "align", "annotations"),
        cost=lambda trials: streaming_cost(trials, 6),
    )


def _summaries(settings: Settings) -> list[Stage]:
    registered = ("register", "alignment_data", "align")
    everything = (*RECORDED, "export")
    table = Stage(
        "trial_table",
        "glutamate.trial_table",
        "experiment",
        settings=everything,
        ignores=_other_exports("registered_movie"),
        needs=registered,
        local=True,
        early=True,
    )
    summary = Stage(
        "summarize",
        "glutamate.summarize",
        "experiment",
        settings=RECORDED,
        needs=(*registered, "annotations", "choose", "extract", "roi_traces"),
        cost=_summary_cost,
    )
    report = Stage(
        "report",
        "glutamate.report",
        "experiment",
        version=2,
        settings=everything,
        needs=("summarize", "trial_table", "export_nwb"),
        cost=_summary_cost,
    )
    return [table, summary, *_exports(settings), report]


def _exports(settings: Settings) -> list[Stage]:
    tables = Stage(
        "export_tables",
        "glutamate.export_tables",
        "experiment",
        settings=(*RECORDED, "export"),
        ignores=("export.nwb", "export.registered_movie", "export.session", "export.subject"),
        needs=("summarize",),
        cost=_summary_cost,
    )
    nwb = replace(
        tables, name="export_nwb", module="glutamate.export_nwb", ignores=("export.registered_movie",)
    )
    movie = Stage(
        "export_movie",
        "glutamate.export_movie",
        "trial",
        settings=(*READING, "export"),
        ignores=_other_exports("registered_movie"),
        needs=("register",),
        cost=lambda trials: streaming_cost(trials, 9),
        early=True,
    )
    wanted = {
        tables: True,
        nwb: settings.export.nwb,
        movie: settings.export.registered_movie,
    }
    return [stage for stage, asked in wanted.items() if asked]


def _other_exports(kept: str) -> tuple[str, ...]:
    return tuple(f"export.{name}" for name in ExportSettings.model_fields if name != kept)


def _search_cost(trials: Sequence[Trial]) -> Cost:
    images = image_cost(trials)
    # Under a glow every pixel is searched. The added releases need frames in memory beside that.
    return Cost(
        images.memory_mb + min(1000, 0.6e-6 * samples(trials)) + 1e-3 * pixels(trials[0]),
        images.seconds + 1 + 8e-9 * samples(trials) + 4e-5 * pixels(trials[0]),
    )


def _extraction_cost(trials: Sequence[Trial]) -> Cost:
    streaming = streaming_cost(trials, 6)
    # A stretch holds every source's traces, and a large field can have thousands.
    return Cost(streaming.memory_mb + 2e-3 * pixels(trials[0]), streaming.seconds)


def _summary_cost(trials: Sequence[Trial]) -> Cost:
    frames = sum(trial.shape[0] * trial.shape[1] for trial in trials)
    return Cost(300 + min(600, frames / 4000), 0.4 + 0.03 * len(trials) + 0.35e-9 * samples(trials))


def _search_masks(trials: Sequence[Trial], settings: Settings) -> object:
    """Only the ROIs that mask the search can change which sources are found."""
    if not (settings.annotations or settings.rois.search_mask):
        return None
    from gluflow.steps.roi_files import search_key

    return search_key(trials, settings)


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
