"""Settings of runs on SLURM."""

from typing import Annotated

from pydantic import Field

from gluflow.settings.base import Section

SlurmName = Annotated[str, Field(pattern=r"^[\w.@+-]+(,[\w.@+-]+)*$")]


class ClusterSettings(Section):
    """Runs with `--profile slurm`. None of these changes a result."""

    account: SlurmName | None = None
    """The account to charge. Empty: your default one."""
    partition: SlurmName | None = None
    """The partition (queue) to submit to. Empty: the cluster's default."""
    qos: SlurmName | None = None
    """The quality of service, if your cluster asks for one."""
    max_jobs: int = Field(50, ge=1, le=10_000)
    """The most jobs in the queue at once."""
    max_threads: int = Field(4, ge=1, le=256)
    """The most cores that a job asks for."""
    max_memory_mb: int = Field(32_000, ge=200)
    """The most memory that a job asks for. Requests start at an estimate and double on each retry."""
    max_runtime_min: int = Field(720, ge=1)
    """The longest time that a job asks for. Requests start at an estimate and double on each retry."""
    time_scale: float = Field(1.0, ge=1, le=100)
    """Multiplies the time that jobs ask for. Raise it if they often run out, as on slow shared storage."""
    retries: int = Field(2, ge=0, le=10)
    """How often a job that was killed or hit a passing fault is tried again, here or on SLURM."""
    group_min: float = Field(5.0, ge=0, le=1440)
    """Short jobs share one submission, up to this much estimated work. 0: submit each alone."""
    controller_runtime_min: int = Field(2880, ge=1)
    """The time limit of the controller, when `--submit` makes it a job too."""
