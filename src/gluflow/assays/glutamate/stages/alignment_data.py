"""Write one trial's `_ALIGNMENTDATA.h5`."""

from gluflow.assays.glutamate.exports.summary import recorded_settings
from gluflow.io.giant.alignment import alignment_fields
from gluflow.io.giant.hdf5 import create_file, put_fields
from gluflow.pipeline.job import Job
from gluflow.steps.outcomes import load_registration
from gluflow.steps.registered_files import alignment_file


def run(job: Job) -> None:
    """Write the file; for a failed trial it holds only the verdict and its reason."""
    if job.trial.is_slap2:
        from gluflow.assays.glutamate.slap2 import alignment as slap2_alignment

        slap2_alignment.run(job)
        return
    fields = alignment_fields(load_registration(job.results, job.trial))
    with create_file(alignment_file(job, job.trial)) as file:
        put_fields(
            file, fields | {"gluflow": recorded_settings(job.settings, ("acquisition", "registration"))}
        )
