"""One channel of a movie with its ROIs, always in the coordinates of the raw frame."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.annotations.imagej import write_roi_set
from gluflow.io.movies import open_movie
from gluflow.movie import Movie, one_channel
from gluflow.pipeline.activity import counted
from gluflow.pipeline.job import Job
from gluflow.registration.motion import Excluded, Failure
from gluflow.rois.masks import Placed, rasterize
from gluflow.rois.roi import Roi, name_chosen
from gluflow.rois.survey import Survey, motion_findings, saturated, saturation_finding, steadied, survey_movie
from gluflow.steps.movie_rois import movie_canvas, rois_for_movie


def open_field(job: Job, channel: int, *, registered: bool) -> tuple[Movie, Placed, np.ndarray]:
    """The movie, its ROIs, and which frames registration left out. `channel` counts from 1.

    A registered movie shows the tissue where it usually lies in the raw frame, and is NaN where unseen.
    """
    trial, settings = job.trial, job.settings
    if trial.problem:
        raise TrialError(trial.problem)
    if not registered:
        movie = one_channel(counted(open_movie(trial.files, settings.acquisition)), channel - 1)
        return movie, rois_for_movie(trial, settings), np.zeros(movie.shape[0], bool)
    from gluflow.steps.frames import open_registered
    from gluflow.steps.outcomes import load_registration

    registration = load_registration(job)
    if isinstance(registration, Failure):
        raise TrialError(registration.reason)
    # Light that is missing where the template has some means axial motion for glutamate, but not for calcium.
    registration = replace(registration, excluded=registration.excluded & ~np.uint8(Excluded.MOTION))
    top, left = np.rint(movie_canvas(trial, settings, registration).field_origin_px).astype(int).tolist()
    movie, placed = window(
        one_channel(open_registered(trial, settings, registration), channel - 1),
        rois_for_movie(trial, settings, registration),
        (top, left),
        trial.shape[2:],
    )
    return movie, placed, registration.excluded > 0


def steady(movie: Movie, raw: Movie, *, registered: bool | None) -> tuple[Movie, Survey]:
    """Survey the `raw` form of a movie, and undo any shifts that it shows unless `registered` is set."""
    found = survey_movie(raw, correct=registered is None)
    if registered:
        return movie, replace(found, motion_px=0)
    return steadied(movie, found.shifts_px), found


def recording_findings(found: Survey, rois: Sequence[Roi], assay: str) -> Iterator[str]:
    """Motion, and the ROIs that saturate."""
    yield from motion_findings(found, f"Leave {assay}.registered empty, or set it to true.")
    if (clipped := saturated(found, [roi.pixels for roi in rois])).any():
        yield saturation_finding(found, f"ROI {name_chosen(rois, clipped)}")


def window(
    movie: Movie, placed: Placed, corner_px: tuple[int, int], shape: tuple[int, int]
) -> tuple[Movie, Placed]:
    """A rectangle of a movie, NaN where it reaches beyond, and the ROIs on it."""
    (top, left), (height, width) = corner_px, shape
    margin = max(0, -top, -left, top + height - movie.shape[2], left + width - movie.shape[3])

    def read(start: int, stop: int) -> np.ndarray:
        frames = movie.read(start, stop)
        if margin:
            frames = np.pad(
                frames, [(0, 0), (0, 0), (margin, margin), (margin, margin)], constant_values=np.nan
            )
        return frames[:, :, top + margin :, left + margin :][:, :, :height, :width]

    rois, warnings, by_px = [], list(placed.warnings), -np.array(corner_px)
    for roi in placed.rois:
        pixels = rasterize(roi.pixels.moved(by_px), shape)
        if pixels.count < roi.pixels.count:
            warnings.append(
                f"ROI {roi.label!r} has {pixels.count} of its {roi.pixels.count} pixels in the analysed area."
            )
        if pixels.count:
            rois.append(replace(roi, geometry=roi.geometry.moved(by_px), pixels=pixels, shape=shape))
    shown = replace(movie, shape=(*movie.shape[:2], height, width), read=read)
    return shown, Placed(tuple(rois), tuple(warnings))


def save_rois(path: Path, rois: Iterable[Roi], job: Job, left_px: int = 0) -> None:
    """Write a RoiSet.zip that fits the raw file, with its flyback lines and cropped columns."""
    acquisition = job.settings.acquisition
    shape, by_px = acquisition.saved_shape(job.trial.shape[2:]), np.add(acquisition.corner_px, (0, left_px))
    write_roi_set(path, (replace(roi, pixels=roi.pixels.moved(by_px), shape=shape) for roi in rois))
