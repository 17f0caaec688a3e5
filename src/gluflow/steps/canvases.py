"""Where a trial's raw frames and registered movie lie on the image that ROIs are placed on."""

from dataclasses import replace

import numpy as np

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.pipeline.trial import Trial
from gluflow.registration.align import displacement_of
from gluflow.registration.between_trials import inverted
from gluflow.registration.motion import Alignment, Registration
from gluflow.rois.masks import Canvas, Surface

DMD_SHAPE = (800, 1280)


def raw_canvas(trial: Trial, settings: Settings) -> Canvas:
    """The frames of an unregistered movie, without their flyback lines and cropped columns."""
    shape = (trial.shape[2], trial.shape[3])
    raw, field = _raw_surfaces(trial, settings, shape, np.zeros(2))
    return Canvas(shape, raw.corner_px, (raw, field, Surface("summary", shape, np.zeros(2))))


def registered_canvas(
    trial: Trial, settings: Settings, registration: Registration, alignment: Alignment | None = None
) -> Canvas:
    """The common canvas of an imaging path; without `alignment`, the trial's own."""
    own_shape = registration.mean_image.shape[1:]
    mean_image = (alignment or registration).mean_image.sum(axis=0)
    own_corner, straightening_px = np.zeros(2), None
    if alignment is not None:
        index = alignment.trial_ids.index(trial.id)
        own_corner = alignment.origin_px - alignment.offsets_px[index] - registration.origin_px
        if (bend_px := displacement_of(alignment, index)) is not None:
            straightening_px = inverted(bend_px)
    kept = registration.shifts_px[registration.excluded == 0]
    usual_px = np.median(kept if len(kept) else registration.shifts_px, axis=0)
    field_shape, unshifted = registration.raw_mean_image.shape[1:], own_corner + registration.origin_px
    usual, _ = _raw_surfaces(trial, settings, field_shape, unshifted - usual_px)
    shift_px = _shift_of_frame(trial, registration, settings.rois.frame) if settings.rois.frame else usual_px
    raw = _raw_surfaces(trial, settings, field_shape, unshifted - shift_px)
    is_transposed = trial.is_slap2  # as are the pages of its registered movie
    registered = Surface("registered", own_shape, own_corner, is_transposed)
    summary = Surface("summary", mean_image.shape, np.zeros(2))
    # SLAP2 has no raw movie that ImageJ could open.
    own = (registered, *raw) if trial.is_slap2 else (*raw, registered)
    surfaces = (*(replace(each, straightening_px=straightening_px) for each in own), summary)
    return Canvas(mean_image.shape, usual.corner_px, surfaces, mean_image)


def _raw_surfaces(
    trial: Trial, settings: Settings, field_shape: tuple[int, ...], corner_px: np.ndarray
) -> tuple[Surface, Surface]:
    """The raw frame as the microscope saved it, and the field cut from it, whose corner is given."""
    field = Surface("raw", (field_shape[0], field_shape[1]), corner_px)
    if trial.is_slap2:
        return Surface("raw", DMD_SHAPE, corner_px - trial.details["box"][:2]), field
    acquisition = settings.acquisition
    corner_px = corner_px - acquisition.corner_px
    if "field" in trial.details:  # the saved frame may hold other mROI fields too
        height, width = trial.details["page_shape"]
        return Surface("raw", (height, width), corner_px - (trial.details["field"]["top"], 0)), field
    return Surface("raw", acquisition.saved_shape(field_shape), corner_px), field


def _shift_of_frame(trial: Trial, registration: Registration, frame: int) -> np.ndarray:
    if frame > len(registration.shifts_px):
        raise GluflowError(f"{trial.name} has only {len(registration.shifts_px)} frames. Lower rois.frame.")
    return registration.shifts_px[frame - 1]
