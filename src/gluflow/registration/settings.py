"""Settings of motion correction."""

from pydantic import Field, model_validator

from gluflow.schema import Section


class FrameRange(Section):
    """Frames to leave out, counted from 1, both ends included."""

    first: int = Field(ge=1)
    """The first frame left out."""
    last: int = Field(ge=1)
    """The last frame left out."""
    trial: str | None = Field(None, coerce_numbers_to_str=True)
    """The trial's name (its file name without the ending). Empty: every trial."""

    @model_validator(mode="after")
    def _check_order(self) -> "FrameRange":
        if self.last < self.first:
            raise ValueError(f"last ({self.last}) lies before first ({self.first}); swap them")
        return self


class RegistrationSettings(Section):
    """Motion correction."""

    channel: int | None = Field(None, ge=1)
    """The channel to register on, from 1; a structural one is best. Empty: the sum of all."""
    max_shift_px: float | None = Field(None, ge=0, le=500)
    """The largest displacement to search for. Empty: half the field, up to 48 pixels. 0: no correction."""
    nonrigid: bool | None = None
    """Correct motion within frames, deformation and turned trials. Empty: only where the data show them."""
    bidirectional_px: float | None = Field(None, ge=-20, le=20)
    """How far right every second scan line lies. Empty: estimated. 0: no correction."""
    remove_pickup: bool = True
    """Subtract fine interference and, where samples without a photon show them, stripes, hum and drift."""
    bin_frames: int = Field(8, ge=1, le=1000)
    """Frames averaged in each frame of the saved registered movie. Shifts are found for every frame."""
    censor_threshold: float = Field(4.0, gt=0)
    """Frames that lack this many times the usual spread of light (`recNegErr`) are discarded."""
    exclude_flashes: bool = True
    """Leave out frames in which stray light, as from photostimulation, reaches the field's dark parts."""
    min_trial_correlation: float = Field(0.7, ge=0, lt=1)
    """A trial whose mean image resembles the others' less than this shows another field, and fails."""
    exclude_frames: tuple[FrameRange, ...] = ()
    """Frames to leave out of every stage, such as `[{first: 1, last: 200, trial: trial_001}]`."""
