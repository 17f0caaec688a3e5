"""The trials and steps of the astrocyte assay."""

from collections.abc import Sequence
from pathlib import Path

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.pipeline.trial import Trial
from gluflow.steps.calcium.plan import check_movies, movie_steps
from gluflow.steps.core import ANNOTATE
from gluflow.steps.movie_trials import find_movie_trials


def find_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """One trial a movie. Every area and distance needs its pixel size."""
    trials = find_movie_trials(data, settings)
    for trial in trials:
        if not trial.problem and trial.pixel_size_um is None:
            raise GluflowError(
                f"{trial.files[0]} does not record its pixel size, which areas in µm² need. "
                "Give it, as in --set acquisition.pixel_size_um=0.5."
            )
    return check_movies(trials, settings)


_REGISTER, _MEASURE, _REPORT = movie_steps("astrocyte")
STEPS = (_REGISTER, _MEASURE, ANNOTATE, _REPORT)
