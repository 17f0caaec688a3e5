"""Checks of calcium movies, and the steps of `astrocyte` and `cell_traces`: register, measure, report."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.files import content_of, fingerprint
from gluflow.pipeline.job import Cost, Step, pixels
from gluflow.pipeline.trial import Trial
from gluflow.schema import Section
from gluflow.steps.core import READING, REGISTER, streaming_cost

AssaySettings = TypeVar("AssaySettings", bound=Section)

log = logging.getLogger(__name__)


def for_movie(section: AssaySettings, trial: Trial) -> AssaySettings:
    """An assay's settings with what `movies` changes for this one."""
    by_movie = dict(section)["movies"]
    own = by_movie.get(trial.name) or by_movie.get(trial.id)
    changes = {name: value for name, value in own or () if value is not None}
    return section.model_copy(update=changes | {"movies": {}})


def check_movies(trials: list[Trial], settings: Settings) -> list[Trial]:
    """Refuse settings that fit no movie, and give each movie its ROI files."""
    assay, section = settings.assay, getattr(settings, settings.assay)
    names = {name for trial in trials for name in (trial.name, trial.id)}
    if unknown := sorted(set(getattr(section, "movies", ())) - names):
        raise GluflowError(
            f"{assay}.movies names {unknown[0]!r}, which is not in this run. Use a file's name without its "
            f"ending: {', '.join(trial.name for trial in trials[:5])}."
        )
    for trial in trials:
        if 0 < trial.shape[1] < section.channel:
            raise GluflowError(
                f"{trial.files[0]} has only {trial.shape[1]} channel(s). Lower {assay}.channel."
            )
    if settings.annotations or settings.rois.search_mask:
        from gluflow.steps.movie_rois import attach_annotations

        trials, warnings = attach_annotations(settings, trials)
        for warning in warnings:
            log.warning("%s", warning)
    return trials


def movie_steps(assay: str) -> tuple[Step, Step, Step]:
    """Return the assay's `register`, `measure` and `report`."""
    read = (assay, "annotations", "rois", *READING)
    register = replace(
        REGISTER,
        function="steps.register:register_calcium",
        applies=lambda trials, settings: bool(getattr(settings, assay).registered),
    )
    measure = Step(
        "measure",
        f"assays.{assay}.steps.measure:measure",
        "trial",
        version=2,
        settings=read,
        ignores=(f"{assay}.movies",),
        key=_own_inputs,
        cost=_cost,
    )
    return (
        register,
        measure,
        Step("report", "steps.calcium.report:report", "experiment", version=2, settings=read),
    )


def _own_inputs(trials: Sequence[Trial], settings: Settings) -> Any:
    """A change for one movie reruns that movie, and those that take its edits."""
    (trial,) = trials
    leader = [content_of(fingerprint(Path(file))) for file in trial.details.get("edits", {}).get("files", ())]
    return for_movie(getattr(settings, settings.assay), trial).model_dump(mode="json"), leader


def _cost(trials: Sequence[Trial]) -> Cost:
    return Cost(250 + 1e-3 * pixels(trials[0]) + 0.02 * trials[0].shape[0], streaming_cost(trials, 9).seconds)
