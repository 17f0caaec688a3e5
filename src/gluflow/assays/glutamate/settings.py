"""Settings of the `glutamate` assay."""

from pydantic import Field

from gluflow.schema import Section


class ExtractionSettings(Section):
    """Finding synapses and measuring their activity. What is left empty is estimated from the data."""

    activity_channel: int = Field(1, ge=1)
    """The glutamate channel, from 1."""
    false_discovery_rate: float = Field(0.02, gt=0, le=0.5)
    """The expected share of accepted sources that are noise."""
    decay_s: float | None = Field(None, gt=0, le=10)
    """The glutamate indicator's decay time constant."""
    rise_s: float | None = Field(None, ge=0, le=1)
    """The glutamate indicator's rise time constant."""
    width_px: float | None = Field(None, ge=0.5, le=12)
    """The standard deviation of a typical synapse's image."""
    second_decay_s: float = Field(0.15, gt=0, le=10)
    """The decay time constant of the other (calcium) channels."""
    baseline_window_s: float = Field(4.0, ge=0.2, le=600)
    """Changes slower than this belong to the baseline. Raise it for long-lasting responses."""
    detector_offset: float | None = None
    """The activity channel's reading without light, in counts. F0, and so dF/F, depend on it."""
    detector_gain: float | None = Field(None, gt=0)
    """The activity channel's variance per count above the offset: about the counts per photon."""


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


SECTIONS = {"extraction": ExtractionSettings, "slap2": Slap2Settings}  # what this assay adds to a config
RANK = 1  # its place in lists of the assays
