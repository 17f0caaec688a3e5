"""The recordings and jobs of a `cardiomyocyte` experiment."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from gluflow.assays.cardiomyocyte.formats import side_files as side
from gluflow.assays.cardiomyocyte.heart_cell import fit_curve
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.movies import find_movies
from gluflow.io.tables.grids import SUFFIXES, WORKBOOK_SUFFIXES
from gluflow.io.text import natural_key
from gluflow.pipeline.job import Cost, Step
from gluflow.pipeline.trial import Trial
from gluflow.steps.calcium.plan import check_movies
from gluflow.steps.core import ANNOTATE, streaming_cost
from gluflow.steps.movie_trials import distinct_names, movie_trial, require_frame_rate, trial_id

MIN_FRAMES_A_BEAT = 5
_RESULT = re.compile(r"(Calcium_(measurements|Traces)|extra_beat_measurements).*\.xlsx|measurements\.csv")


def find_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """One trial a movie or file of traces, with its calibration and stimulus frames."""
    if settings.cardiomyocyte.pacing_hz is None:
        raise GluflowError(
            "The pacing rate is not given, and gluflow never guesses one. "
            "Give it, as in --set cardiomyocyte.pacing_hz=1."
        )
    found = _recordings(data)
    names = distinct_names([(name, files[0]) for files, name in found.items()])
    trials = [_trial(name, files, settings) for name, files in zip(names, found, strict=True)]
    require_frame_rate(
        [trial for trial in trials if is_movie(trial) or trial.files[0].lower().endswith(".mat")]
    )
    trials = _with_side_files(trials, settings)
    for trial in trials:
        check_rate(trial.name, trial.frame_rate_hz, settings)
    return check_movies(trials, settings)


def is_movie(trial: Trial) -> bool:
    """Whether a trial is a movie rather than ready traces."""
    return not _is_table(Path(trial.files[0]))


def check_rate(name: str, rate_hz: float | None, settings: Settings) -> None:
    """Refuse a frame rate that cannot show the pacing."""
    pacing_hz = settings.cardiomyocyte.pacing_hz or 0
    if rate_hz and rate_hz < MIN_FRAMES_A_BEAT * pacing_hz:
        raise GluflowError(
            f"{name} has {rate_hz:g} frames a second, under {MIN_FRAMES_A_BEAT} a beat at {pacing_hz:g} Hz. "
            "Check acquisition.frame_rate_hz and cardiomyocyte.pacing_hz."
        )


def _table_cost(trial: Trial) -> Cost:
    size, is_workbook = _trace_bytes(trial), trial.files[0].lower().endswith(WORKBOOK_SUFFIXES)
    # A workbook unpacks to many times its size.
    return Cost(250 + (25e-6 if is_workbook else 5e-6) * size, 1 + 0.25e-6 * size)


def _report_cost(trials: Sequence[Trial]) -> Cost:
    size = sum(map(_trace_bytes, trials))
    return Cost(250 + 5e-6 * size, 0.5 + 0.1e-6 * size)


def _trace_bytes(trial: Trial) -> float:
    """A movie leaves some hundred traces."""
    file = Path(trial.files[0])  # which may have been archived
    return 2e3 * trial.shape[0] if is_movie(trial) or not file.exists() else file.stat().st_size


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in (*SUFFIXES, ".mat")


def _recordings(data: Sequence[Path]) -> dict[tuple[Path, ...], str]:
    """Each recording's name, by its files. Tables in a folder or pattern count only if it has no movie."""
    found: dict[tuple[Path, ...], str] = {}
    named = [source for source in data if source.is_file() and not _is_table(source)]
    for source in data:
        if source.is_file() and _is_table(source):
            found[source,] = source.stem
        elif source not in named[1:]:
            try:  # named files go together, as several may be one movie
                found |= {each.files: each.name for each in find_movies(named if source in named else source)}
            except GluflowError as error:
                if source in named or not (tables := _tables(source)):
                    raise GluflowError(f"{error} Traces end in .mat, {', '.join(SUFFIXES)}.") from error
                found |= {(table,): table.stem for table in tables}
    return found


def _tables(source: Path) -> list[Path]:
    """Not the side files, Excel's lock files, or the results of an earlier analysis."""
    pattern = glob.escape(str(source)) + "/*" if source.is_dir() else str(source)
    paths = [path for path in map(Path, glob.glob(pattern, recursive=True)) if _is_table(path)]  # noqa: PTH207
    kept = [path for path in paths if side.kind_of(path) not in (side.CURVE, side.POINTS, side.STIMULI)]
    if any(side.kind_of(path) == "calciummeasurements" for path in kept):
        kept = [path for path in kept if not _RESULT.fullmatch(path.name)]
    return sorted((path for path in kept if path.name[:2] != "~$"), key=lambda path: natural_key(str(path)))


def _trial(name: str, files: tuple[Path, ...], settings: Settings) -> Trial:
    if _is_table(files[0]):
        return Trial(trial_id(name), name, (str(files[0]),), frame_rate_hz=settings.acquisition.frame_rate_hz)
    return movie_trial(name, files, settings.acquisition)


def _with_side_files(trials: list[Trial], settings: Settings) -> list[Trial]:
    """Put the curve into each trial's details, with a movie's stimulus frame or the table of the traces'."""
    own, movies = settings.cardiomyocyte, [trial for trial in trials if is_movie(trial)]
    # Many trials share a folder, whose files are read once.
    curve_in, rows_in = cache(_curve), cache(side.read_stimuli)
    frames_in = cache(lambda path: _movie_stimuli(path, movies, settings))
    beside = cache(lambda folder, *kinds: side.find_side_file(folder, *kinds) if own.side_files else None)

    def described(trial: Trial) -> Trial:
        folder, details = Path(trial.files[0]).parent, dict(trial.details)
        if path := own.calibration or beside(folder, side.CURVE, side.POINTS):
            details["calibration"] = curve_in(Path(path))
        if path := own.stimulus_frames or beside(folder, side.STIMULI):
            path = Path(path)
            rows = [(trial.name, frames_in(path)[trial.files[0]])] if is_movie(trial) else rows_in(path)
            details["stimuli"] = {"file": str(path), "rows": rows}
        return replace(trial, details=details)

    return [described(trial) for trial in trials]


def _curve(path: Path) -> dict[str, Any]:
    values = side.read_calibration(path)
    return {"file": str(path), "curve": values.tolist() if values.ndim == 1 else fit_curve(values, str(path))}


def _movie_stimuli(path: Path, movies: list[Trial], settings: Settings) -> dict[str, float]:
    """By first file. A T0 file beside the data is about all of that folder's movies, also those not run."""
    names = {trial.files[0]: trial.name for trial in movies}
    if not settings.cardiomyocyte.stimulus_frames:
        names = {str(each.files[0]): each.name for each in find_movies(path.parent)}
        beside = [trial for trial in movies if Path(trial.files[0]).parent == path.parent]
        names |= {trial.files[0]: trial.name for trial in beside if trial.files[0] not in names}
    frames = side.match_stimuli(side.read_stimuli(path), list(names.values()), str(path), "movies")
    return dict(zip(names, frames, strict=True))


STEPS = (
    Step(
        "measure",
        "assays.cardiomyocyte.steps.measure:measure",
        "trial",
        version=3,
        settings=("cardiomyocyte", "acquisition", "annotations", "rois"),
        ignores=("cardiomyocyte.exclude",),
        cost=lambda trials: streaming_cost(trials, 7) if is_movie(trials[0]) else _table_cost(trials[0]),
    ),
    Step(
        "report",
        "assays.cardiomyocyte.steps.report:report",
        "experiment",
        version=3,
        settings=("cardiomyocyte", "acquisition", "annotations"),
        cost=_report_cost,
    ),
    ANNOTATE,
)
