"""A whole config file: the settings, and what to run them on, where and how far."""

from typing import Any, Literal

from pydantic import Field

from gluflow.settings.base import FileName
from gluflow.settings.cluster import ClusterSettings
from gluflow.settings.root import ASSAYS, Settings

FORMAT_VERSION = 1
GLUTAMATE_SECTIONS = ("extraction", "slap2")


class Config(Settings):
    """A gluflow config. Relative paths start from the folder of the file that holds them."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    """The version of this layout."""
    data: tuple[FileName, ...] = ()
    """The recordings: a folder, files, patterns such as `raw/*.tif`, or a sample sheet."""
    out: str = Field("results", min_length=1)
    """The folder for the results."""
    stop_after: Literal["registration"] | None = None
    """`registration`: stop early and write annotate.html, on which to draw ROIs."""
    experiments: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Several experiments by name, each with its `data` and any settings of its own."""
    cluster: ClusterSettings = Field(default_factory=ClusterSettings)

    @property
    def settings(self) -> Settings:
        """The part that stages see."""
        return Settings(**{name: getattr(self, name) for name in Settings.model_fields})


def foreign_sections(assay: str) -> set[str]:
    """The sections that belong to other assays."""
    return {*ASSAYS, *(() if assay == "glutamate" else GLUTAMATE_SECTIONS)} - {assay}
