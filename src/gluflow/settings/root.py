"""All the settings of one experiment."""

from typing import Literal, get_args

from pydantic import Field

from gluflow.settings.acquisition import AcquisitionSettings
from gluflow.settings.astrocyte import AstrocyteSettings
from gluflow.settings.base import FileName, Section
from gluflow.settings.cardiomyocyte import CardiomyocyteSettings
from gluflow.settings.cell_traces import CellTracesSettings
from gluflow.settings.export import ExportSettings
from gluflow.settings.extraction import ExtractionSettings
from gluflow.settings.registration import RegistrationSettings
from gluflow.settings.rois import RoiSettings
from gluflow.settings.slap2 import Slap2Settings
from gluflow.settings.synapse_plate import SynapsePlateSettings

AssayName = Literal["glutamate", "cardiomyocyte", "synapse_plate", "astrocyte", "cell_traces"]
ASSAYS: tuple[str, ...] = get_args(AssayName)


class Settings(Section):
    """All the settings that can change one experiment's numbers."""

    assay: AssayName = "glutamate"
    """The analysis to run."""
    annotations: FileName | None = None
    """A file or folder of ROIs."""
    acquisition: AcquisitionSettings = Field(default_factory=AcquisitionSettings)
    registration: RegistrationSettings = Field(default_factory=RegistrationSettings)
    rois: RoiSettings = Field(default_factory=RoiSettings)
    extraction: ExtractionSettings = Field(default_factory=ExtractionSettings)
    slap2: Slap2Settings = Field(default_factory=Slap2Settings)
    export: ExportSettings = Field(default_factory=ExportSettings)
    cardiomyocyte: CardiomyocyteSettings = Field(default_factory=CardiomyocyteSettings)
    synapse_plate: SynapsePlateSettings = Field(default_factory=SynapsePlateSettings)
    astrocyte: AstrocyteSettings = Field(default_factory=AstrocyteSettings)
    cell_traces: CellTracesSettings = Field(default_factory=CellTracesSettings)
