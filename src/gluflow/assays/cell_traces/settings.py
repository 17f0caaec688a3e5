"""Settings of the `cell_traces` assay."""

from typing import Annotated, Literal

from pydantic import Field

from gluflow.schema import Section

Frames = tuple[Annotated[int, Field(ge=1)], ...]
Baseline = Literal["background", "linear", "exponential", "adapted", "resting"]


class CellTracesMovie(Section):
    """What differs for one movie. Each is as in `cell_traces`; empty changes nothing."""

    crop_left_px: int | None = Field(None, ge=0)
    """Its columns to drop on the left."""
    crop_right_px: int | None = Field(None, ge=0)
    """Its columns to drop on the right."""
    drop_first_frames: int | None = Field(None, ge=0)
    """Its frames to drop at the start."""
    drop_last_frames: int | None = Field(None, ge=0)
    """Its frames to drop at the end."""
    bad_frames: Frames | None = None
    """Its frames to substitute."""
    good_frames: Frames | None = None
    """Its frames to keep."""
    edits_from: str | None = None
    """The movie or colour whose edits it takes."""
    limits: tuple[float, float] | None = None
    """Its cMin and cMax."""
    background: float | None = None
    """Its background."""


class CellTracesSettings(Section):
    """The `cell_traces` assay: cell bodies and their dF/F0, as in the Calcium Analysis App."""

    channel: int = Field(1, ge=1)
    """The channel to analyse, from 1."""
    registered: bool | None = None
    """true: correct motion as set under `registration`. Empty: undo shifts of the field. false: don't."""
    crop_left_px: int = Field(0, ge=0)
    """Columns to drop on the left, where the beam flies back."""
    crop_right_px: int = Field(0, ge=0)
    """Columns to drop on the right."""
    drop_first_frames: int = Field(0, ge=0)
    """Frames to drop at the start."""
    drop_last_frames: int = Field(0, ge=0)
    """Frames to drop at the end."""
    find_bad_frames: bool = True
    """Find flashes and partly empty frames, and substitute them."""
    bad_frames: Frames = ()
    """Further frames to substitute, counted from 1 in the raw file."""
    good_frames: Frames = ()
    """Frames to keep even if they are found to be bad."""
    edits_from: str | None = None
    """Take crop, dropped and bad frames from this movie, or this colour: with UG, F10_UR follows F10_UG."""
    save_stack: bool = False
    """Also write the edited movie."""
    image: Literal["auto", "mean", "median", "sd"] = "auto"
    """The image to segment. auto: the mean or, if it shows no cell, sd, which shows those dark at rest."""
    segment_frame: int | None = Field(None, ge=1)
    """Segment this one frame of the raw file instead."""
    limits: tuple[float, float] | None = None
    """cMin and cMax of that image: cells are seeded above their middle. Empty: seeds follow the noise."""
    smoothing: tuple[Annotated[int, Field(ge=0, le=8)], ...] = (4,)
    """For each number in turn, pixels with fewer of their 8 neighbours in an ROI are removed."""
    min_size_px: int = Field(25, ge=1)
    """The smallest ROI, in pixels."""
    part_touching: bool = True
    """Part an ROI at a neck, or where its parts are active at different times."""
    background: float | None = None
    """The background. Empty: from a drawn background region, or else the median of the first five frames."""
    baseline: Baseline = "resting"
    """Whose dF/F0 is correlated and shown first. All are written."""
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
