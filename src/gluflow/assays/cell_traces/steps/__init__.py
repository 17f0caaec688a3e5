"""The trials and steps of the cell_traces assay."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.assays.cell_traces.formats import find_metadata, read_metadata
from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.pipeline.trial import Trial
from gluflow.steps.calcium.plan import check_movies, for_movie, movie_steps
from gluflow.steps.core import ANNOTATE
from gluflow.steps.movie_trials import find_movie_trials

MIN_FRAMES = 3


def find_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """One trial a movie, with its MES metadata, and in `details["edits"]` how it is to be edited."""
    trials = check_movies(find_movie_trials(data, settings), settings)
    described = [trial if trial.problem else _with_metadata(trial, settings) for trial in trials]
    return [
        trial if trial.problem else _with_edits(trial, trials, settings.cell_traces) for trial in described
    ]


def _with_metadata(trial: Trial, settings: Settings) -> Trial:
    """Settings win over MES's file, and that over the movie's own header."""
    rate_hz, size_um = settings.acquisition.frame_rate_hz, settings.acquisition.pixel_size_um
    if (rate_hz and size_um) or not (file := find_metadata(Path(trial.files[0]))):
        return trial
    try:
        read_hz, read_um = read_metadata(file)
    except GluflowError as error:
        return replace(trial, problem=str(error))
    return replace(
        trial,
        frame_rate_hz=rate_hz or read_hz or trial.frame_rate_hz,
        pixel_size_um=size_um or read_um or trial.pixel_size_um,
    )


def _with_edits(trial: Trial, trials: Sequence[Trial], section: CellTracesSettings) -> Trial:
    leader = _find_leader(trial, trials, for_movie(section, trial).edits_from)
    if leader.problem:
        return replace(
            trial, problem=f"it takes its edits from {leader.name}, which is unusable: {leader.problem}"
        )
    own, led = for_movie(section, trial), for_movie(section, leader)
    n_frames, _, _, width = trial.shape
    frames = led.drop_first_frames, n_frames - led.drop_last_frames
    columns = led.crop_left_px, width - led.crop_right_px
    if frames[1] - frames[0] < MIN_FRAMES:
        return replace(trial, problem=f"under {MIN_FRAMES} of its {n_frames} frames are left to analyse")
    if columns[1] <= columns[0]:
        raise GluflowError(
            f"{trial.name} has only {width} columns. Lower cell_traces.crop_left_px or crop_right_px."
        )
    bad, good = sorted({*led.bad_frames, *own.bad_frames}), sorted({*led.good_frames, *own.good_frames})
    if (last := max([0, *bad, *good])) > n_frames:
        raise GluflowError(
            f"{trial.name} has no frame {last}. Correct cell_traces.bad_frames or good_frames."
        )
    if own.segment_frame and not frames[0] < own.segment_frame <= frames[1]:
        raise GluflowError(
            f"{trial.name} keeps frames {frames[0] + 1} to {frames[1]}. Set cell_traces.segment_frame to one."
        )
    edits = {"name": leader.name, "files": leader.files, "frames": frames, "bad": bad, "good": good}
    return replace(trial, details=trial.details | {"edits": edits, "columns": columns})


def _find_leader(trial: Trial, trials: Sequence[Trial], wanted: str | None) -> Trial:
    """The movie of that name, or this recording's whose colour begins so."""
    if not wanted:
        return trial
    file = Path(trial.files[0])
    start = f"{file.stem.partition('_')[0]}_{wanted}".casefold()
    found = [each for each in trials if wanted in (each.name, each.id)] or [
        each
        for each in trials
        if (other := Path(each.files[0])).parent == file.parent and other.stem.casefold().startswith(start)
    ]
    if len(found) != 1:
        raise GluflowError(
            f"cell_traces.edits_from ({wanted!r}) fits {len(found)} movies of this run for {trial.name}. "
            "Give one movie's whole name, under cell_traces.movies if it differs by movie."
        )
    if not found[0].problem and found[0].shape != trial.shape:
        raise GluflowError(
            f"{trial.name} cannot take the edits of {found[0].name}: their frames, channels, height "
            f"and width are {trial.shape} and {found[0].shape}. Correct cell_traces.edits_from."
        )
    return found[0]


_REGISTER, _MEASURE, _REPORT = movie_steps("cell_traces")
# The page to draw on comes after measuring, so that it shows the cells to edit.
STEPS = (
    _REGISTER,
    replace(_MEASURE, early=True),
    replace(ANNOTATE, function="assays.cell_traces.steps.measure:annotate"),
    _REPORT,
)
