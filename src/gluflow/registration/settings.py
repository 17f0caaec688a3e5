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
    """The trial's name, which is its file name without the extension. Empty: every trial."""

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
    """Correct motion within frames, deformation, and rotation between trials. Empty: only where the data
    show them."""
    bidirectional_px: float | None = Field(None, ge=-20, le=20)
    """How far every second line of a bidirectional scan lies to the right. Empty: estimated. 0: not
    corrected."""
    remove_pickup: bool = True
    """Subtract electrical interference. Stripes, mains hum and a drifting offset are subtracted too, if
    the movie has enough samples without a photon to measure them."""
    bin_frames: int = Field(8, ge=1, le=1000)
    """How many frames are averaged in the saved registered movie. Every frame is still registered."""
    censor_threshold: float = Field(4.0, gt=0)
    """A dim frame is discarded as out of focus if its missing light (`recNegErr`) lies this many standard
    deviations above the usual. Raise it to keep more frames."""
    exclude_flashes: bool = True
    """Leave out frames in which stray light, as from photostimulation, reaches the field's dark parts."""
    min_trial_correlation: float = Field(0.7, ge=0, lt=1)
    """A trial fails, as showing another field, if its mean image correlates with the others below this."""
    exclude_frames: tuple[FrameRange, ...] = ()
    """Frames to leave out of every stage, such as `[{first: 1, last: 200, trial: trial_001}]`."""
