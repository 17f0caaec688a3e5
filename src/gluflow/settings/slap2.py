"""Settings of SLAP2 recordings."""

from pydantic import Field

from gluflow.settings.base import Section


class Slap2Settings(Section):
    """SLAP2 recordings, which hold lines rather than frames."""

    analysis_rate_hz: float = Field(200.0, ge=1, le=5000)
    """The rate of the traces, and of the shifts."""
    align_rate_hz: float = Field(80.0, ge=1, le=1000)
    """The rate of the saved registered movie and of the alignment data."""
    integration_rois: bool = False
    """Use integration ROIs as well as raster ROIs."""
    reference_stack: bool = False
    """Measure motion in depth against each path's reference stack. It is reported, not corrected."""
    revolt: bool = False
    """Start each trial where the red light comes on in channel 2, and analyse channel 1 alone."""
    undo_online_shifts: bool = False
    """Undo the microscope's own motion correction within each frame, so that its steps cause no blur."""
