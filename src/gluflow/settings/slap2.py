"""Settings of SLAP2 recordings."""

from pydantic import Field

from gluflow.settings.base import Section


class Slap2Settings(Section):
    """SLAP2 recordings, which hold lines rather than frames."""

    analysis_rate_hz: float = Field(200.0, gt=0, le=5000)
    """The rate of the traces."""
