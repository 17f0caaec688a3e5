"""Export one trial's registered movie at the full frame rate."""

import numpy as np

from gluflow.io.files import atomic_path
from gluflow.io.movies.write import movie_writer
from gluflow.pipeline.job import Job
from gluflow.registration.apply import registered_chunks
from gluflow.registration.motion import Registration
from gluflow.steps.frames import open_corrected
from gluflow.steps.outcomes import axes_of, load_registration
from gluflow.steps.registered_files import full_movie_file

MARKER = "work/exported/{trial}.done"
"""The rule's output, because a failed trial has no movie."""


def run(job: Job) -> None:
    """Write the movie on the trial's own canvas, with NaN where a frame saw nothing."""
    registration = load_registration(job.results, job.trial)
    ending = job.settings.export.registered_movie
    if ending and isinstance(registration, Registration):
        frames = open_corrected(job.trial, job.settings, registration)
        file = full_movie_file(job, job.trial)
        # Zarr is ours; the other two are GIAnT's, and lie as its binned movie does.
        turned = np.asarray if ending == "zarr" else axes_of(job).to_pages
        n_channels, height, width = turned(registration.mean_image).shape
        with movie_writer(file, (frames.n_frames, n_channels, height, width), registration.rate_hz) as append:
            for chunk in registered_chunks(frames, registration):
                append(turned(chunk))
    with atomic_path(job.results / MARKER.format(trial=job.trial.id)) as partial:
        partial.touch()
