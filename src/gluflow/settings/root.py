"""All the settings of one experiment."""

from typing import Literal

from pydantic import Field

from gluflow.settings.acquisition import AcquisitionSettings
from gluflow.settings.base import Section
from gluflow.settings.export import ExportSettings
from gluflow.settings.extraction import ExtractionSettings
from gluflow.settings.registration import RegistrationSettings
from gluflow.settings.slap2 import Slap2Settings


class Settings(Section):
    """All the settings of one experiment."""

    assay: Literal["glutamate"] = "glutamate"
    """The analysis to run."""
    annotations: str | None = None
    """A file or folder of ROIs."""
    acquisition: AcquisitionSettings = Field(default_factory=AcquisitionSettings)
    registration: RegistrationSettings = Field(default_factory=RegistrationSettings)
    extraction: ExtractionSettings = Field(default_factory=ExtractionSettings)
    slap2: Slap2Settings = Field(default_factory=Slap2Settings)
    export: ExportSettings = Field(default_factory=ExportSettings)
