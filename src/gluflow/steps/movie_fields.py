"""Every plane of a volume, and every mROI field, as an imaging path of its own."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import list_fields, open_movie
from gluflow.io.movies.stack import Field
from gluflow.movie import Movie
from gluflow.pipeline.trial import Trial
from gluflow.steps.movie_trials import movie_trial

MAX_PATHS = 128
SAME_PLACE_UM = 0.5  # within which the trials must agree on a field's depth and centre


def split_into_paths(recordings: Sequence[Trial], acquisition: AcquisitionSettings) -> list[Trial]:
    """Describe each recording's fields.

    Parameters
    ----------
    recordings
        One trial for each recording, of which only the id, name, files and notes are used.
    acquisition
        How to read them. If it picks a plane, only that plane's fields are paths.

    Returns
    -------
    list of Trial
        Path by path. Every path has every recording under its own name, a damaged one with its `problem`.

    Raises
    ------
    GluflowError
        If the recordings differ in their fields, or there are over `MAX_PATHS`.
    """
    listed = [(recording, _fields_of(recording, acquisition)) for recording in recordings]
    first, fields = max(listed, key=lambda pair: len(pair[1]))
    if len(fields) <= 1:
        return [_describe(recording, acquisition) for recording in recordings]
    _check_fields(first, fields, listed, acquisition)

    trials = []
    told: set[tuple[str, str]] = set()  # a warning about a whole file is given with its first path only
    page_shape = _page_shape(first, acquisition, fields[0])
    for number, field in enumerate(fields, 1):
        # The trial has the pixel size, where a change of it redoes only the steps that use it.
        unscaled = asdict(replace(field, pixel_size_um=None))
        details = {"field": unscaled, "page_shape": page_shape, "place": _place(field, fields)}
        for recording in recordings:
            trial = _describe(recording, acquisition, field)
            warnings = [text for text in trial.details.get("warnings", ()) if (trial.id, text) not in told]
            told |= {(trial.id, text) for text in warnings}
            own = details | {"warnings": warnings}
            trials.append(replace(trial, id=f"{trial.id}_path{number}", path=number, details=own))
    return trials


def open_trial_movie(trial: Trial, acquisition: AcquisitionSettings) -> Movie:
    """Open the plane or field that a trial stands for."""
    field = Field(**trial.details["field"]) if "field" in trial.details else None
    return open_movie(trial.files, acquisition, field)


def _fields_of(recording: Trial, acquisition: AcquisitionSettings) -> list[Field]:
    try:
        return list_fields(recording.files, acquisition)
    except TrialError:  # `_describe` meets it again, and keeps the reason
        return []


def _describe(recording: Trial, acquisition: AcquisitionSettings, field: Field | None = None) -> Trial:
    trial = movie_trial(recording.name, recording.files, acquisition, field)
    return replace(trial, notes=(*trial.notes, *recording.notes))


def _check_fields(
    first: Trial,
    fields: list[Field],
    listed: list[tuple[Trial, list[Field]]],
    acquisition: AcquisitionSettings,
) -> None:
    if fields[0].plane != fields[-1].plane and open_movie(first.files, acquisition, fields[0]).shape[0] == 1:
        open_movie(first.files, acquisition)  # a z-stack, which is refused with advice on its axes
    if len(fields) > MAX_PATHS:
        raise GluflowError(
            f"{first.files[0]} has {len(fields)} planes or fields, and one run takes at most {MAX_PATHS}. "
            "Choose a plane with acquisition.plane or, if they are time points, set acquisition.axes."
        )
    for recording, own in listed:
        if own and (len(own) != len(fields) or not all(map(_are_alike, own, fields))):
            raise GluflowError(
                f"The trials differ in their planes or mROI fields: {first.files[0]} has {len(fields)}, and "
                f"{recording.files[0]} has {len(own)}{' that lie elsewhere' * (len(own) == len(fields))}. "
                "Analyse them as separate experiments, or leave one out."
            )


def _are_alike(one: Field, other: Field) -> bool:
    sizes = [(each.plane, each.top, each.height, each.width) for each in (one, other)]
    places_um = [(each.depth_um or 0, *(each.centre_um or (0, 0))) for each in (one, other)]
    return sizes[0] == sizes[1] and all(abs(a - b) < SAME_PLACE_UM for a, b in zip(*places_um, strict=True))


def _page_shape(recording: Trial, acquisition: AcquisitionSettings, field: Field) -> tuple[int, int]:
    whole = open_movie(recording.files, acquisition.model_copy(update={"plane": field.plane}))
    return acquisition.saved_shape(whole.shape[2:])


def _place(field: Field, fields: list[Field]) -> dict[str, Any]:
    """Return what the results record of where and when a path was imaged. None stands for unknown."""
    in_plane = [each for each in fields if each.plane == field.plane]
    centre_y_um, centre_x_um = field.centre_um or (None, None)
    return {
        "plane": field.plane,
        "field": in_plane.index(field) + 1,
        "depth_um": field.depth_um,
        "time_offset_s": field.offset_s,
        "centre_y_um": centre_y_um,
        "centre_x_um": centre_x_um,
        "rotation_deg": field.rotation_deg if field.centre_um else None,
    }
