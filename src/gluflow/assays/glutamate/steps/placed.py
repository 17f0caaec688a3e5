"""A trial on the common canvas, with the detector as the user gave it."""

import copy
from dataclasses import replace

from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.errors import TrialError
from gluflow.pipeline.job import Job
from gluflow.registration.motion import Alignment, Failure
from gluflow.registration.placed import PlacedTrial
from gluflow.steps.frames import open_corrected
from gluflow.steps.outcomes import load_alignment, load_registration


def with_given_detector(alignment: Alignment, settings: ExtractionSettings) -> Alignment:
    """Put the offset and gain that the user gave in place of the activity channel's estimates."""
    detector, channel = copy.deepcopy(alignment.detector), settings.activity_channel - 1
    if settings.detector_offset is not None:
        # The noise at each level was measured: another offset only moves some between shot and read noise.
        moved = detector.gain[channel] * (settings.detector_offset - detector.offset[channel])
        detector.read_variance[channel] = max(0, detector.read_variance[channel] + moved)
        detector.offset[channel] = settings.detector_offset
        detector.offset_doubt[channel : channel + 1] = 0
    if settings.detector_gain is not None:
        detector.gain[channel] = settings.detector_gain
    return replace(alignment, detector=detector)


def load_calibrated(job: Job) -> Alignment:
    """Read the path's common canvas, with the detector as the user gave it, or raise a `TrialError`."""
    alignment = load_alignment(job)
    if isinstance(alignment, Failure):
        raise TrialError(alignment.reason)
    return with_given_detector(alignment, job.settings.extraction)


def open_placed(job: Job) -> PlacedTrial:
    """Open the job's trial on the common canvas. Raises `TrialError`, with the reason, if it has failed."""
    registration = load_registration(job)
    if isinstance(registration, Failure):
        raise TrialError(registration.reason)
    alignment = load_calibrated(job)
    if reason := alignment.failures[alignment.trial_ids.index(job.trial.id)]:
        raise TrialError(reason)
    return PlacedTrial(
        open_corrected(job.trial, job.settings, registration), registration, alignment, job.trial.id
    )
