"""How the movies were recorded."""

from pydantic import Field

from gluflow.settings.base import Section


class AcquisitionSettings(Section):
    """How the movies were recorded. What is left empty is read from the files."""

    frame_rate_hz: float | None = Field(None, gt=0, le=100_000)
    """Frames a second. Required when the files do not record it: it is never guessed."""
    pixel_size_um: float | None = Field(None, gt=0)
    """Width of a pixel."""
    channels: int | None = Field(None, ge=1, le=16)
    """Channels interleaved page by page, for files that do not say."""
    flyback_lines: int = Field(0, ge=0)
    """Scan lines to drop from the top of every frame."""
