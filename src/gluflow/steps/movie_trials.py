"""Movies as trials, and the checks that assays make of them before any job."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from gluflow.config.root import Settings
from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import describe_movie, open_movie, search_movies
from gluflow.io.movies.stack import Field
from gluflow.pipeline.trial import Trial
from gluflow.rois.roi import name_some

MAX_ID_LENGTH = 120
RATE_TOLERANCE = 0.01


def find_movie_trials(data: Sequence[Path], settings: Settings) -> list[Trial]:
    """One trial a movie, in order. A damaged one is listed with its `problem`."""
    trials = []
    for recording in find_recordings(data):
        trial = movie_trial(recording.name, recording.files, settings.acquisition)
        trials.append(replace(trial, notes=(*trial.notes, *recording.notes)))
    return trials


def find_recordings(data: Sequence[Path]) -> list[Trial]:
    """Name the movies and list their files, in order, without describing them."""
    found = search_movies(data)
    found.log_remarks()
    names = distinct_names([(recording.name, recording.files[0]) for recording in found.recordings])
    # The report tells of recordings that the analysis lacks. As notes, they redo no trial.
    beside = tuple(f"Nearby files were not analysed. {warning}" for warning in found.warnings)
    return [
        Trial(trial_id(name), name, tuple(map(str, recording.files)), notes=beside)
        for name, recording in zip(names, found.recordings, strict=True)
    ]


def movie_trial(
    name: str, files: Sequence[Path | str], acquisition: AcquisitionSettings, field: Field | None = None
) -> Trial:
    """Describe one movie, or one of its fields, from its headers."""
    paths = tuple(map(str, files))
    try:
        info = describe_movie(files, acquisition, field)
        if info.planes > 1 and field is None:
            open_movie(files, acquisition)  # refuses, unless a plane is chosen
    except TrialError as error:
        return Trial(trial_id(name), name, paths, problem=str(error))
    if set(info.files) > set(paths):  # further parts were found beside those given
        paths = info.files
    shape = (info.frames, info.channels, info.height, info.width)
    details = {"warnings": list(info.warnings)} if info.warnings else {}
    rate_hz, size_um = info.plane_rate_hz, info.pixel_size_um
    return Trial(trial_id(name), name, paths, shape, rate_hz, size_um, details=details, notes=info.notes)


def gather_notes(trials: Iterable[Trial]) -> list[str]:
    """Return each distinct note once, after the names of the trials that carry it."""
    names: dict[str, list[str]] = {}
    for trial in trials:
        for note in trial.notes:
            names.setdefault(note, []).append(trial.name)
    return [f"{name_some(list(dict.fromkeys(carriers)))}: {note}" for note, carriers in names.items()]


def trial_id(name: str) -> str:
    """The name itself if it is safe as a wildcard, else its safe letters and a hash of the whole."""
    safe = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:MAX_ID_LENGTH]
    if safe == name:
        return name
    return f"{safe}-{hashlib.sha256(name.encode(errors='surrogateescape')).hexdigest()[:6]}"


def distinct_names(recordings: Sequence[tuple[str, Path]]) -> list[str]:
    """Tell apart (name, file) pairs that share a name, by their folders and then by their files' names."""
    folders = [file.parent.parts[1:] for _, file in recordings]
    names = [name for name, _ in recordings]
    for depth in range(1, max(map(len, folders), default=0) + 1):
        places: dict[str, set[tuple[str, ...]]] = {}
        for name, folder in zip(names, folders, strict=True):
            places.setdefault(name.casefold(), set()).add(folder)
        names = [
            "_".join([*folder[-depth:], stem]) if len(places[name.casefold()]) > 1 else name
            for name, folder, (stem, _) in zip(names, folders, recordings, strict=True)
        ]
    counts = Counter(name.casefold() for name in names)
    ended = [
        name + file.suffix if counts[name.casefold()] > 1 else name
        for name, (_, file) in zip(names, recordings, strict=True)
    ]
    repeats = Counter(ended)  # a.tif and a.ome.tif, or two sequences of frames
    return [
        name.removesuffix(stem + file.suffix) + file.name if repeats[name] > 1 else name
        for name, (stem, file) in zip(ended, recordings, strict=True)
    ]


def require_frame_rate(trials: Sequence[Trial]) -> None:
    """Refuse movies whose rate is unknown."""
    for trial in trials:
        if not trial.problem and trial.frame_rate_hz is None:
            raise GluflowError(
                f"{trial.files[0]} does not record its frame rate, and gluflow never guesses one. "
                "Give it, as in --set acquisition.frame_rate_hz=30."
            )


def require_alike(trials: Sequence[Trial]) -> None:
    """Refuse trials that cannot be of one field: other channels, another size or another rate."""
    firsts: dict[int, Trial] = {}  # of each imaging path
    remedy = "Analyse them as separate experiments, or leave one out."
    for trial in (trial for trial in trials if not trial.problem):
        first = firsts.setdefault(trial.path, trial)
        if trial.shape[1:] != first.shape[1:]:
            raise GluflowError(
                f"The trials differ in shape: {first.files[0]} has {_shape_text(first)}, "
                f"but {trial.files[0]} has {_shape_text(trial)}. {remedy}"
            )
        rates = first.frame_rate_hz, trial.frame_rate_hz
        if rates[0] and rates[1] and abs(rates[1] / rates[0] - 1) > RATE_TOLERANCE:
            raise GluflowError(
                f"The trials differ in frame rate: {first.files[0]} has {rates[0]:g} Hz, "
                f"but {trial.files[0]} has {rates[1]:g} Hz. {remedy}"
            )


def _shape_text(trial: Trial) -> str:
    return "{} channel(s) of {} lines by {} pixels".format(*trial.shape[1:])
