"""Settings of ROIs, exports and runs on SLURM."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from gluflow.schema import FileName, Section

_NUMBER = r"\d+(\.\d+)?"
_DURATION = re.compile(f"P(?=\\d)({_NUMBER}Y)?({_NUMBER}M)?({_NUMBER}W)?({_NUMBER}D)?")


SlurmName = Annotated[str, Field(pattern=r"^[\w.@+-]+(,[\w.@+-]+)*$")]


# How users' ROIs are placed.


class RoiSettings(Section):
    """What the files under `annotations` were drawn on. Files saved from annotate.html need none of this."""

    drawn_on: Literal["raw", "registered", "summary"] | None = None
    """Whether the ROIs were drawn on a raw movie, on a trial's registered movie, or on the mean image of
    the results (`summary`). Empty: the size of a label image decides, and otherwise it is `raw`."""
    trial: str | None = None
    """The trial on which they were drawn. Empty: the one that the ROI file is named after, or the first."""
    frame: int | None = Field(default=None, ge=1)
    """The raw frame on which they were drawn, from 1. Empty: they were drawn on a projection."""
    search_mask: FileName | None = None
    """An image or ROI file. Sources are sought only inside it."""


# Settings of the exports.


class SubjectSettings(Section):
    """The animal, for NWB."""

    id: str | None = None
    """Its name or number."""
    species: str | None = None
    """Its Latin name, such as `Mus musculus`."""
    sex: Literal["F", "M", "O", "U"] = "U"
    """Female, male, other or unknown."""
    age: str | None = None
    """An ISO 8601 duration, such as `P90D` for 90 days."""
    genotype: str | None = None
    """Its genotype."""
    description: str | None = None
    """Anything else about it."""

    @field_validator("age")
    @classmethod
    def _check_age(cls, age: str | None) -> str | None:
        if age is not None and not _DURATION.fullmatch(age):
            raise ValueError("write it as an ISO 8601 duration, such as P90D (90 days) or P12W (12 weeks)")
        return age


class SessionSettings(Section):
    """The recording session, for NWB."""

    start_time: datetime | None = None
    """When it began, with its time zone, such as `2026-03-14T09:30:00+01:00`."""
    id: str | None = None
    """The lab's name for it."""
    description: str = "Two-photon glutamate imaging"
    """What was done."""
    experimenter: str | None = None
    """Who did it, as `Last, First`."""
    lab: str | None = None
    """The laboratory."""
    institution: str | None = None
    """The institution."""
    location: str = "unknown"
    """The brain area imaged."""
    indicator: str = "unknown"
    """The glutamate indicator."""
    excitation_nm: float | None = Field(None, ge=200, le=3000)
    """The laser's wavelength."""

    @field_validator("start_time", mode="before")
    @classmethod
    def _refuse_number(cls, value: Any) -> Any:
        if isinstance(value, int | float) or (isinstance(value, str) and value.isdigit()):
            raise ValueError("write it as a date and time, such as 2026-03-14T09:30:00+01:00")
        return value

    @field_validator("start_time")
    @classmethod
    def _check_zone(cls, time: datetime | None) -> datetime | None:
        if time is not None and time.tzinfo is None:
            raise ValueError(f"add the time zone, as in {time.isoformat()}+01:00")
        return time


class ExportSettings(Section):
    """Further copies of the results, for other programs."""

    curation: FileName | None = None
    """A curation file saved from the report. It rejects, merges and adds sources."""
    labels: dict[str, dict[str, str]] = Field(default_factory=dict)
    """Further columns for the glutamate assay's tables, by file, folder or pattern, as in
    `{"*": {animal: m1}}`. A sample sheet's own columns arrive here."""
    event_threshold_sd: float = Field(3.5, ge=0)
    """The smallest event that is listed and counted, in standard deviations of the noise."""
    dff_table: bool | None = None
    """Write dF/F as tables, in long and in wide form. Empty: up to two million values."""
    registered_movie: Literal["imagej", "ome-zarr", "tif", "h5", "zarr"] | None = None
    """Write each trial's registered movie at the full frame rate: float32, so twice the raw size or more.
    RoiSet.zip fits `imagej` and `ome-zarr`. The others lie on the trial's own canvas, as GIAnT's do."""
    nwb: bool = False
    """Write an NWB file. Describe the animal under `subject` and the recording under `session`."""
    subject: SubjectSettings = Field(default_factory=SubjectSettings)
    session: SessionSettings = Field(default_factory=SessionSettings)

    @property
    def own_canvas_movie(self) -> str | None:
        """The extension of the full-rate movie that goes into `motion_correction/`, if one does."""
        return self.registered_movie if self.registered_movie in ("tif", "h5", "zarr") else None


# Settings of runs on SLURM.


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
    """How often a job is tried again after it was killed or met a passing fault. This also applies
    without a cluster."""
    group_min: float = Field(5.0, ge=0, le=1440)
    """Short jobs are submitted together, up to this many minutes of work. 0: submit each job alone."""
    controller_runtime_min: int = Field(2880, ge=1)
    """The time limit of the controller, when `--submit` makes it a job too."""
