"""A whole config: the shared settings, each assay's own, and what to run them on."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, create_model

from gluflow.config.sections import ClusterSettings, ExportSettings, RoiSettings
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.registration.settings import RegistrationSettings
from gluflow.schema import FileName, Section

DEFAULT_ASSAY = "glutamate"
FORMAT_VERSION = 1  # of config files; a higher one is refused


def _find_assays() -> dict[str, dict[str, type[Section]]]:
    """Each folder of `gluflow.assays` with the `SECTIONS` of its settings.py, in order of `RANK`."""
    folders = pkgutil.iter_modules(importlib.import_module("gluflow.assays").__path__)
    modules = {
        folder.name: importlib.import_module(f"gluflow.assays.{folder.name}.settings")
        for folder in folders
        if folder.ispkg
    }
    return {name: modules[name].SECTIONS for name in sorted(modules, key=lambda name: modules[name].RANK)}


ASSAY_SECTIONS = _find_assays()
ASSAYS = tuple(ASSAY_SECTIONS)

if TYPE_CHECKING:
    AssayName = str
else:
    AssayName = Literal[ASSAYS]


class SharedSettings(Section):
    """The settings that belong to no one assay."""

    assay: AssayName = DEFAULT_ASSAY
    """The analysis to run."""
    annotations: FileName | None = None
    """A file or folder of ROIs."""
    acquisition: AcquisitionSettings = Field(default_factory=AcquisitionSettings)
    registration: RegistrationSettings = Field(default_factory=RegistrationSettings)
    rois: RoiSettings = Field(default_factory=RoiSettings)


def _further_fields() -> dict[str, Any]:
    """The remaining sections as pydantic fields, in the order of the manual."""
    sections = ASSAY_SECTIONS[DEFAULT_ASSAY] | {"export": ExportSettings}
    for own in ASSAY_SECTIONS.values():
        sections |= own
    return {name: (section, Field(default_factory=section)) for name, section in sections.items()}


if TYPE_CHECKING:

    class Settings(SharedSettings):
        """What a type checker can know: the assays' own sections are found only at run time."""

        export: ExportSettings = Field(default_factory=ExportSettings)

        def __getattr__(self, name: str) -> Any: ...

else:
    Settings = create_model(
        "Settings",
        __base__=SharedSettings,
        __doc__="All the settings that can change one experiment's numbers.",
        **_further_fields(),
    )


class Config(Settings):
    """A gluflow config. Relative paths start from the folder of the file that holds them."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    """The version of the config's format. Leave it as it is."""
    data: tuple[FileName, ...] = ()
    """The recordings: a folder, files, patterns such as `raw/*.tif`, or a sample sheet."""
    out: str = Field("results", min_length=1)
    """The folder for the results."""
    stop_after: Literal["registration"] | None = None
    """`registration`: stop early and write annotate.html, on which to draw ROIs."""
    missing_trials: Literal["keep", "forget"] = "keep"
    """Whether a trial stays in the results after you have moved its raw files away, as to an archive."""
    inputs: dict[str, str] = Field(default_factory=dict)
    """The files that a run has read. gluflow fills this in, in the config.yaml of the results. When that
    config is run, other files are left out, and changed ones are reported."""
    experiments: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Several experiments by name, each with its `data` and any settings of its own."""
    cluster: ClusterSettings = Field(default_factory=ClusterSettings)

    @property
    def settings(self) -> Settings:
        """The part that steps see."""
        return Settings(**{name: getattr(self, name) for name in Settings.model_fields})


def foreign_sections(assay: str) -> set[str]:
    """The sections that belong to other assays."""
    return {name for other, sections in ASSAY_SECTIONS.items() if other != assay for name in sections}
