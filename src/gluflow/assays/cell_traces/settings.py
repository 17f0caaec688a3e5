"""Settings of the `cell_traces` assay."""

from typing import Annotated, Literal

from pydantic import Field

from gluflow.schema import Section

Frames = tuple[Annotated[int, Field(ge=1)], ...]
Baseline = Literal["background", "linear", "exponential", "adapted", "resting"]


class CellTracesMovie(Section):
    """What differs for one movie. Each is as in `cell_traces`; empty changes nothing."""

    crop_left_px: int | None = Field(None, ge=0)
    """This movie's `crop_left_px`."""
    crop_right_px: int | None = Field(None, ge=0)
    """This movie's `crop_right_px`."""
    drop_first_frames: int | None = Field(None, ge=0)
    """This movie's `drop_first_frames`."""
    drop_last_frames: int | None = Field(None, ge=0)
    """This movie's `drop_last_frames`."""
    bad_frames: Frames | None = None
    """This movie's `bad_frames`."""
    good_frames: Frames | None = None
    """This movie's `good_frames`."""
    edits_from: str | None = None
    """This movie's `edits_from`."""
    limits: tuple[float, float] | None = None
    """This movie's `limits`."""
    background: float | None = None
    """This movie's `background`."""


class CellTracesSettings(Section):
    """The `cell_traces` assay: cell bodies and their dF/F0, as in the Calcium Analysis App."""

    channel: int = Field(1, ge=1)
    """The channel to analyse, from 1."""
    registered: bool | None = None
    """With true, motion is fully corrected, as set under `registration`. With false, it is not corrected.
    Empty: only shifts of the whole field are undone."""
    crop_left_px: int = Field(0, ge=0)
    """Columns to drop on the left, where the beam flies back."""
    crop_right_px: int = Field(0, ge=0)
    """Columns to drop on the right."""
    drop_first_frames: int = Field(0, ge=0)
    """Frames to drop at the start."""
    drop_last_frames: int = Field(0, ge=0)
    """Frames to drop at the end."""
    find_bad_frames: bool = True
    """Find flashes and partly empty frames, and replace them by interpolation."""
    bad_frames: Frames = ()
    """Further frames to replace, counted from 1 in the raw file."""
    good_frames: Frames = ()
    """Frames to keep even if they are found to be bad."""
    edits_from: str | None = None
    """The movie or the colour from which to copy the crop, the dropped frames and the bad frames. With UG,
    the movie F10_UR is edited as F10_UG is."""
    save_stack: bool = False
    """Also write the edited movie."""
    image: Literal["auto", "mean", "median", "sd"] = "auto"
    """The image in which cells are sought. `sd` shows cells that are dark at rest. `auto` takes the mean,
    or `sd` if the mean shows no cell."""
    segment_frame: int | None = Field(None, ge=1)
    """Seek the cells in this one frame of the raw file instead."""
    limits: tuple[float, float] | None = None
    """The app's cMin and cMax for that image. Cells start from the pixels above the middle of the two.
    Empty: they start from the pixels that stand out from the noise."""
    smoothing: tuple[Annotated[int, Field(ge=0, le=8)], ...] = (4,)
    """Smooths the outlines. A pixel is removed if fewer than this many of its 8 neighbours lie in the ROI.
    Several numbers are applied in turn."""
    min_size_px: int = Field(25, ge=1)
    """The smallest ROI, in pixels."""
    part_touching: bool = True
    """Separate touching cells at a neck, or where they are active at different times."""
    background: float | None = None
    """The background. Empty: from a drawn background region, or else the median of the first five frames."""
    baseline: Baseline = "resting"
    """The baseline whose dF/F0 is used for the correlations, and is shown first. All five are written."""
    fit_at_rest: bool = False
    """Fit the linear, exponential and adapted baselines, and the bleaching, only where a cell rests."""
    lag_frames: int = Field(5, ge=0)
    """The lag of the cross-correlation."""
    max_lag_frames: int = Field(50, ge=0)
    """How far to search for the lag at which two ROIs agree best, up to a quarter of the movie."""
    movies: dict[str, CellTracesMovie] = Field(default_factory=dict)
    """What differs by movie, as `{F10_UG: {crop_left_px: 12, bad_frames: [40, 41]}}`."""


SECTIONS = {"cell_traces": CellTracesSettings}  # what this assay adds to a config
RANK = 5  # its place in lists of the assays
