"""Settings of the `cardiomyocyte` assay."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gluflow.schema import FileName, Section


class CardiomyocyteSettings(Section):
    """Calcium transients of paced heart cells, as CalTrack measures them."""

    pacing_hz: float | None = Field(None, gt=0, le=100)
    """Stimuli per second. You must give it. For unpaced cells, give their usual rate, and raise
    `extra_beat_tolerance_percent`."""
    discard_frames: int = Field(0, ge=0)
    """Frames to leave out at the start."""
    last_frame: int = Field(0, ge=0)
    """The last frame to analyse, counted from 1 before any are discarded; 0 means the end."""
    extra_beat_tolerance_percent: float = Field(10, ge=0, le=100)
    """A beat that is early by more than this share of the pacing period is an extra beat. Its cell is
    then listed separately."""
    individual_beats: bool = True
    """Measure each beat too, and keep those with an EAD or DAD out of the average."""
    bleach_correction: bool = False
    """Subtract a quadratic fitted to the baseline between beats."""
    crossings: Literal["nearest", "farthest"] = "nearest"
    """If the average crosses the 10, 50 or 90% level several times, use the crossing nearest to the peak,
    or the farthest. CalTrack uses the farthest for a single cell."""
    as_caltrack: bool = False
    """Give CalTrack's own numbers, for a study that began with it. They include noise and the offset."""
    detector_offset: float | None = None
    """The pixel value without any light, which is subtracted. Empty: the level beside each cell is
    subtracted from a movie, and nothing from a table."""
    exclude: tuple[str, ...] = ()
    """Cells or whole recordings to leave out of the tables. Tick them in the report to get this list."""
    calibration: FileName | None = None
    """A Fura-2 curve (a, b, c, or Kd, Rmin, Rmax) or points ([Ca], ratio). Default: one beside the data."""
    stimulus_frames: FileName | None = None
    """A table of first stimulus frames, at which beats are then cut. Default: a T0 file beside the data."""
    side_files: bool = True
    """Pick up CalibrationCurve, CalibrationPoints and T0 files that lie beside the data."""
    cells: Literal["auto", "single", "multi"] = "auto"
    """Whether a movie, or a sheet of traces, is of CalTrack's single-cell or multi-cell kind."""
    channel: int = Field(1, ge=1)
    """The movie's calcium channel, from 1."""
    min_area_px: int | None = Field(None, ge=1)
    """The smallest area of a cell. Empty: 500 for a single cell, and 46 for many."""
    min_elongation: float = Field(1, ge=1)
    """The smallest ratio of length to width, in a movie of many cells. CalTrack's 3 loses round cells."""

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if 0 < self.last_frame <= self.discard_frames:
            raise ValueError("last_frame must lie after discard_frames, or be 0 for the end")
        return self


SECTIONS = {"cardiomyocyte": CardiomyocyteSettings}  # what this assay adds to a config
RANK = 2  # its place in lists of the assays
