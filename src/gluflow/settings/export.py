"""Settings of the exports."""

import re
from datetime import datetime
from typing import Any, Literal

from pydantic import Field, field_validator

from gluflow.settings.base import FileName, Section

_NUMBER = r"\d+(\.\d+)?"
_DURATION = re.compile(f"P(?=\\d)({_NUMBER}Y)?({_NUMBER}M)?({_NUMBER}W)?({_NUMBER}D)?")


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
    """A curation file saved from the report. The sources that it lists are left out of every export."""
    event_threshold_sd: float = Field(3.5, ge=0)
    """The least event listed and counted, in standard deviations of the noise."""
    dff_table: bool | None = None
    """Write dF/F as a table with a row for each source and frame. Empty: up to two million rows."""
    registered_movie: Literal["tif", "h5", "zarr"] | None = None
    """Write each trial's registered movie at the full frame rate: float32, so twice the raw size or more."""
    nwb: bool = False
    """Write an NWB file. Describe the animal under `subject` and the recording under `session`."""
    subject: SubjectSettings = Field(default_factory=SubjectSettings)
    session: SessionSettings = Field(default_factory=SessionSettings)
