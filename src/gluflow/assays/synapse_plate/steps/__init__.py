"""Which wells there are, which analyses each gets, and the steps that do them."""

import dataclasses
import glob
import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.synapse_plate.formats.analysis_file import (
    parse_selection,
    read_analysis_file,
    read_stimulator_file,
)
from gluflow.assays.synapse_plate.formats.plates import movie_key
from gluflow.assays.synapse_plate.settings import Analysis, Recipe, SynapsePlateSettings
from gluflow.assays.synapse_plate.steps.layouts import check_plates
from gluflow.assays.synapse_plate.windows import stimulus_windows
from gluflow.config.root import Settings
from gluflow.errors import GluflowError, TrialError
from gluflow.io.files import files_like, fingerprint
from gluflow.io.movies import Recording, find_movies
from gluflow.pipeline.job import Cost, Step, pixels, samples
from gluflow.pipeline.trial import Trial
from gluflow.steps.movie_trials import RATE_TOLERANCE, movie_trial, trial_id

_ANALYSIS_FILE = r".*_Analysis\.xml"
_STIMULATOR_FILE = r"STIM_CONFIG.*\.xml"
_OWN_FILE = re.compile(r"(?i)(.*\.tiff?)_?(.*)\.xml")

Reader = Callable[[Path], dict[str, Any]]

log = logging.getLogger(__name__)


def _report_cost(trials: Sequence[Trial]) -> Cost:
    n_analyses = sum(len(trial.details["analyses"]) for trial in trials)
    return Cost(min(1200, 300 + 3 * n_analyses), 0.5 + 0.15 * n_analyses)


def _well_cost(trials: Sequence[Trial]) -> Cost:
    n_analyses = len(trials[0].details["analyses"])
    return Cost(
        500 + 1e-3 * pixels(trials[0]) + 3e-7 * samples(trials), 0.6 + 1.6e-8 * n_analyses * samples(trials)
    )


def find_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """One trial a movie. A folder of movies is a plate, named by its path below the data folder."""
    own, recordings = settings.synapse_plate, find_movies(data)
    if settings.annotations or settings.rois.search_mask:
        log.warning(
            "synapse_plate reads no drawn ROIs, so annotations and rois.search_mask are ignored. "
            "To give a mask, save it as MOVIE.tif_mask.png and set synapse_plate.reuse_mask."
        )
    with_tiffs = {each.files[0].parent for each in recordings if _is_tiff(each)}
    recordings = [each for each in recordings if _is_tiff(each) or each.files[0].parent not in with_tiffs]
    _check_names([each.files[0] for each in recordings], own)
    root = Path(os.path.commonpath([*map(_root, data), *(each.files[0].parent for each in recordings)]))
    read = cache(lambda path: (read_stimulator_file if _is_stimulators(path) else read_analysis_file)(path))
    return [_trial(each, root, settings, read) for each in recordings]


def _check_names(movies: Sequence[Path], own: SynapsePlateSettings) -> None:
    """A mistyped name must not silently give a movie the common analysis."""
    known = Counter((movie.parent, movie_key(movie.name)) for movie in movies)
    for (folder, key), count in known.items():
        if count > 1:
            raise GluflowError(
                f"{folder} has {count} movies called {key}, whose tables would collide. Rename one."
            )
    for name in (*own.skip_movies, *(name for each in own.analyses.values() for name in each.movies)):
        if not any(movie_key(name) == key for _, key in known):
            raise GluflowError(
                f"The synapse_plate settings name the movie {name!r}, which is not in the data. Check it."
            )
    for folder in dict.fromkeys(movie.parent for movie in movies):
        for path in files_like(folder, _ANALYSIS_FILE):
            if (match := _OWN_FILE.fullmatch(path.name)) and (folder, movie_key(match[1])) not in known:
                log.warning("%s is for the movie %s, which is not in the data.", path, match[1])


def _is_stimulators(path: Path) -> bool:
    return not re.fullmatch(_ANALYSIS_FILE, path.name, re.IGNORECASE)


def _is_tiff(recording: Recording) -> bool:
    return recording.files[0].suffix.lower() in (".tif", ".tiff")


def _root(entry: Path) -> Path:
    return entry if entry.exists() else Path(*takewhile(lambda part: not glob.has_magic(part), entry.parts))


def _trial(recording: Recording, root: Path, settings: Settings, read: Reader) -> Trial:
    movie, own = recording.files[0], settings.synapse_plate
    plate = movie.parent.relative_to(root)
    name = str(plate / recording.name)
    try:
        trial = movie_trial(name, recording.files, settings.acquisition)
    except GluflowError as error:  # one ambiguous movie must not cost the plate
        trial = Trial(trial_id(name), name, tuple(map(str, recording.files)), problem=str(error))
    details = {"plate": str(plate), "channel": own.channel - 1, "analyses": [], "inputs": {}, "warnings": []}
    trial = dataclasses.replace(trial, details=details | trial.details)
    try:
        recipes = [_with_rate(Recipe(**values), trial, settings) for values in _analyses(own, read, movie)]
    except TrialError as error:
        return dataclasses.replace(trial, problem=str(error))
    trial.details["analyses"] = [dataclasses.asdict(recipe) for recipe in recipes]
    if recipes and recipes[0].source.lower().endswith(".xml") and _is_stimulators(Path(recipes[0].source)):
        note = f"The stimulus timing is that of the first channel in {Path(recipes[0].source).name}."
        trial = dataclasses.replace(trial, notes=(*trial.notes, note))
    trial.details["inputs"] = _side_files(movie, recipes, own)
    if trial.problem:
        return trial
    if own.channel > trial.shape[1]:
        raise GluflowError(f"{movie} has {trial.shape[1]} channel(s). Lower synapse_plate.channel.")
    outcomes = [frames for _, frames in selections(trial)]
    hopeless = outcomes and all(isinstance(each, str) for each in outcomes)
    return dataclasses.replace(trial, problem=str(outcomes[0])) if hopeless else trial


def _analyses(own: SynapsePlateSettings, read: Reader, movie: Path) -> list[dict[str, Any]]:
    """The values of each of a movie's analyses, in the order in which they run."""
    key, shared = movie_key(movie.name), _given(own)
    if own.analyses:
        special = {name: each for name, each in own.analyses.items() if key in map(movie_key, each.movies)}
        chosen = special or {name: each for name, each in own.analyses.items() if not each.movies}
        found = [
            shared | _given(each) | {"name": name, "source": f"Analysis {name}"}
            for name, each in chosen.items()
        ]
    else:
        found = [values | shared for values in _from_files(movie, read)]
        if not found and own.stimulus_hz is None:
            found = [_from_stimulator(movie, read) | shared]
        found = found or [shared | {"name": Recipe.name}]
    skip = {"skip": True} if key in map(movie_key, own.skip_movies) else {}
    return sorted((values | skip for values in found), key=lambda values: values["name"].casefold())


def _given(analysis: Analysis) -> dict[str, Any]:
    return analysis.model_dump(include=set(Analysis.model_fields), exclude_none=True)


def _from_files(movie: Path, read: Reader) -> list[dict[str, Any]]:
    files = {path: _OWN_FILE.fullmatch(path.name) for path in files_like(movie.parent, _ANALYSIS_FILE)}
    own = {
        path: name[2] for path, name in files.items() if name and movie_key(name[1]) == movie_key(movie.name)
    }
    chosen = own or {path: path.stem for path, name in files.items() if not name}
    try:
        return [read(path) | {"name": name, "source": str(path)} for path, name in chosen.items()]
    except GluflowError as error:
        raise (TrialError(str(error)) if own else error) from None


def _from_stimulator(movie: Path, read: Reader) -> dict[str, Any]:
    """Without an analysis file, the stimulator's own file gives the timing."""
    remedy = "Add an *_Analysis.xml, or describe the stimulus, starting with synapse_plate.stimulus_hz."
    files = [path for path in files_like(movie.parent, _STIMULATOR_FILE) if _is_stimulators(path)]
    if not files:
        raise TrialError(f"{movie.parent} has no *_Analysis.xml or STIM_CONFIG*.xml for it. {remedy}")
    for other in files[1:]:
        if read(other) != read(files[0]):
            raise GluflowError(f"{files[0]} and {other.name} describe different stimuli. {remedy}")
    return read(files[0]) | {"name": Recipe.name, "source": str(files[0])}


def _with_rate(recipe: Recipe, trial: Trial, settings: Settings) -> Recipe:
    given_hz = settings.acquisition.frame_rate_hz
    rate_hz = given_hz or recipe.frame_rate_hz or trial.frame_rate_hz
    if not rate_hz and not trial.problem and not recipe.skip:
        raise GluflowError(
            f"Neither {trial.files[0]} nor {recipe.source} gives the frame rate, which is never guessed. "
            "Add the line 'Camera Exposure Time (s) - 0.03' with yours, or set acquisition.frame_rate_hz."
        )
    for other_hz in filter(None, (recipe.frame_rate_hz, trial.frame_rate_hz)):
        if rate_hz and abs(other_hz / rate_hz - 1) > RATE_TOLERANCE:
            trial.details["warnings"].append(
                f"{recipe.name} uses {rate_hz:g} Hz, though a file says {other_hz:g} Hz."
            )
    return dataclasses.replace(recipe, frame_rate_hz=rate_hz or 0)


def _side_files(movie: Path, recipes: Sequence[Recipe], own: SynapsePlateSettings) -> dict[str, str]:
    """The files beside a movie that its analyses read, whether or not they exist yet."""
    wanted = {
        "mask": (f"{movie.name}_mask.png", any(recipe.reuse_mask for recipe in recipes)),
        "reference": ("Vref.csv", any(recipe.projection == "dict" for recipe in recipes)),
        "profile": ("PBprofile.dlm", any(recipe.bleaching == "loadPBProfile" for recipe in recipes)),
    }
    found = {
        role: str([*files_like(movie.parent, re.escape(name)), movie.parent / name][0])
        for role, (name, used) in wanted.items()
        if used
    }
    return found | ({"profile": own.bleach_profile} if own.bleach_profile and "profile" in found else {})


def selections(trial: Trial) -> Iterator[tuple[Recipe, np.ndarray | str]]:
    """Yield each analysis that is not skipped, with its frames of the movie or why it cannot be done."""
    frames = whole = np.arange(trial.shape[0])
    for recipe in (Recipe(**values) for values in trial.details["analyses"] if not values["skip"]):
        try:
            frames = whole if recipe.reload else frames
            frames = frames[parse_selection(recipe.frames, len(frames))]
            stimulus_windows(recipe, len(frames))
            yield recipe, frames
        except (SyntaxError, ValueError) as error:
            yield recipe, f"{recipe.source}: The frame selection {recipe.frames[:80]!r} {error}. Correct it."
        except TrialError as error:
            yield recipe, f"{recipe.source}: {error}"


def analysis_folder(trial: Trial, analysis: str) -> Path:
    """Return the folder, within the results, that S3T would have made beside the movie."""
    return Path("synapse_plate", trial.details["plate"], analysis)


STEPS = (
    # A well's trial holds its own analyses, so that a change to another well does not rerun it.
    Step(
        "well",
        "assays.synapse_plate.steps.well:analyse_well",
        "trial",
        version=5,
        settings=("acquisition", "registration"),
        key=lambda trials, _: [fingerprint(Path(name)) for name in trials[0].details["inputs"].values()],
        cost=_well_cost,
    ),
    Step(
        "layouts",
        "assays.synapse_plate.steps.layouts:place_wells",
        "experiment",
        version=3,
        settings=("synapse_plate",),
        ignores=tuple(
            f"synapse_plate.{name}" for name in (*Analysis.model_fields, "barcode_timeout_s", "pictures")
        ),
        key=check_plates,
        # The layouts lie beside the movies, and are archived with them.
        needs_raw=lambda trials: not any(Path(trial.files[0]).exists() for trial in trials),
    ),
    Step(
        "report",
        "assays.synapse_plate.steps.report:report",
        "experiment",
        version=3,
        settings=("acquisition", "synapse_plate"),
        cost=_report_cost,
    ),
)
