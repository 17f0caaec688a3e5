"""Settings of the `glutamate` assay."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gluflow.schema import FileName, Section


class ExtractionSettings(Section):
    """Finding synapses and measuring their activity. What is left empty is estimated from the data."""

    activity_channel: int = Field(1, ge=1)
    """The glutamate channel, from 1."""
    false_discovery_rate: float = Field(0.02, gt=0, le=0.5)
    """The share of the accepted sources that may be expected to come from noise alone. It does not cover
    false sources from motion."""
    decay_s: float | None = Field(None, gt=0, le=10)
    """The glutamate indicator's decay time constant."""
    rise_s: float | None = Field(None, ge=0, le=1)
    """The glutamate indicator's rise time constant."""
    width_px: float | None = Field(None, ge=0.5, le=12)
    """The size of a typical synapse in the image, as the standard deviation of a Gaussian."""
    second_decay_s: float = Field(0.15, gt=0, le=10)
    """The decay time constant of the other (calcium) channels."""
    baseline_window_s: float = Field(4.0, ge=0.2, le=600)
    """Changes slower than this belong to the baseline. Raise it for long-lasting responses."""
    detector_offset: float | None = None
    """The glutamate channel's pixel value without any light. F0, and so dF/F, depend on it."""
    detector_gain: float | None = Field(None, gt=0)
    """The glutamate channel's gain: about the counts that one photon adds. More exactly, it is the noise
    variance per count above the offset."""


class Slap2Settings(Section):
    """SLAP2 recordings, which hold lines rather than frames."""

    analysis_rate_hz: float | None = Field(None, ge=1, le=5000)
    """The rate of the traces and shifts. Empty: 200, or less if the scan visits its pixels less often."""
    align_rate_hz: float = Field(80.0, ge=1, le=1000)
    """The rate of the saved registered movie and of the alignment data."""
    integration_rois: bool = False
    """Analyse integration ROIs (band scan) beside raster ROIs. A plan with nothing else needs no setting."""
    reference_stack: bool = False
    """Report raster ROIs' motion in depth, against the reference stack. A band scan always uses its stack."""
    revolt: bool = False
    """Start each trial where the red light comes on in channel 2, and analyse channel 1 alone."""
    undo_online_shifts: bool = False
    """Undo the microscope's own motion correction within each frame, so that its steps cause no blur."""


class StimulusSettings(Section):
    """When the stimuli came. Give one of `file`, `trigger` and `first_s`, and the run measures responses."""

    file: FileName | None = None
    """A table of onsets, an NWB file, or a TTL or photodiode trace; or a folder with one for each trial."""
    trigger: str | None = None
    """The ScanImage trigger that marks the stimuli, such as `auxTrigger0`."""
    first_s: float | None = Field(None, ge=0)
    """For a protocol: the time of the first stimulus in each trial."""
    count: int = Field(1, ge=1, le=100_000)
    """For a protocol: how many stimuli, or trains of pulses, each trial has."""
    interval_s: float | None = Field(None, gt=0)
    """For a protocol: the time from the start of one stimulus or train to the start of the next."""
    pulses: int = Field(1, ge=1, le=10_000)
    """The number of pulses in each train, such as 2 for pairs."""
    pulse_interval_s: float | None = Field(None, gt=0)
    """The time between the pulses of a train."""
    duration_s: float | None = Field(None, ge=0)
    """How long each stimulus lasts, in place of what the file says. 0 makes each a brief pulse."""
    delay_s: float = 0.0
    """Added to every onset: the delay of the display or of the response, or an offset between clocks."""
    time_unit: Literal["s", "ms", "frames_from_0", "frames_from_1"] | None = None
    """The unit of the file's times, where its headings do not say."""
    clock: Literal["trial", "experiment"] | None = None
    """Whether the times count from the start of each trial, or from that of the whole experiment. Empty:
    gluflow decides if the file leaves no doubt, and otherwise stops."""
    channel: str | None = None
    """The trace's column that marks the stimuli, or the NWB file's table of intervals, if it has several."""
    frame_channel: str | None = None
    """The trace's column with a pulse for each frame. Empty: one with `frame` in its heading, if any."""
    label_file: FileName | None = None
    """A table of labels, such as `direction_deg`, with a row for each stimulus in the order given."""
    compare: tuple[str, ...] = ("condition",)
    """The columns, of the sample sheet or of the stimuli, whose values are the conditions to compare."""
    baseline_s: float | None = Field(None, gt=0)
    """The length of the baseline before a stimulus that lasts. Empty: at most the second half of the
    pause."""
    success_sd: float = Field(3.0, gt=0)
    """The amplitude above which a response is a success, in standard deviations of its noise."""

    @property
    def given(self) -> bool:
        """Whether there are stimuli."""
        return self.file is not None or self.trigger is not None or self.first_s is not None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        sources = [name for name in ("file", "trigger", "first_s") if getattr(self, name) is not None]
        if len(sources) > 1:
            raise ValueError(f"`{sources[0]}` and `{sources[1]}` both give the stimuli. Keep one")
        if self.first_s is None and (self.count > 1 or self.interval_s):
            raise ValueError("`count` and `interval_s` describe a protocol. Give its `first_s` too")
        if (self.count > 1) != bool(self.interval_s):
            raise ValueError("repeated stimuli need both `count`, above 1, and `interval_s`")
        if (self.pulses > 1) != bool(self.pulse_interval_s):
            raise ValueError("a train needs both `pulses`, above 1, and `pulse_interval_s`")
        if self.interval_s and (self.pulses - 1) * (self.pulse_interval_s or 0) >= self.interval_s:
            raise ValueError("each train would last until the next begins. Check the two intervals")
        return self


# What this assay adds to a config.
SECTIONS = {"extraction": ExtractionSettings, "stimuli": StimulusSettings, "slap2": Slap2Settings}
RANK = 1  # its place in lists of the assays
