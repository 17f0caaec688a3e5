"""Write one trial's `_ALIGNMENTDATA.h5`."""

from gluflow.formats.giant.alignment import alignment_fields
from gluflow.formats.giant.hdf5 import create_file, put_fields
from gluflow.formats.giant.params import recorded_settings
from gluflow.stages.job import Job
from gluflow.stages.shared.outcomes import load_registration
from gluflow.stages.shared.registered_files import alignment_file


def run(job: Job) -> None:
    """Write the file; for a failed trial it holds only the verdict and its reason."""
    if job.trial.is_slap2:
        from gluflow.stages.slap2 import alignment as slap2_alignment

        slap2_alignment.run(job)
        return
    fields = alignment_fields(load_registration(job.results, job.trial))
    with create_file(alignment_file(job, job.trial)) as file:
        put_fields(
            file, fields | {"gluflow": recorded_settings(job.settings, ("acquisition", "registration"))}
        )
