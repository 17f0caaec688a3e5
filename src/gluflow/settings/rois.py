"""How users' ROIs are placed."""

from typing import Literal

from pydantic import Field

from gluflow.settings.base import FileName, Section


class RoiSettings(Section):
    """What the files under `annotations` were drawn on. Files saved from annotate.html need none of this."""

    drawn_on: Literal["raw", "registered", "summary"] | None = None
    """A raw movie, a trial's registered movie, or the summary's mean image. Empty: by image size, or raw."""
    trial: str | None = None
    """The name of the trial drawn on. Empty: the one that the ROI file is named after, or the first."""
    frame: int | None = Field(default=None, ge=1)
    """The raw frame drawn on, from 1. Empty: a projection, which shows the tissue where it usually lies."""
    search_mask: FileName | None = None
    """An image or ROI file. Sources are sought only inside it."""
