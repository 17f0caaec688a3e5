"""Settings of the `synapse_plate` assay."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from gluflow.schema import FileName, Section

Bleaching = Literal[
    "linInt", "2expInt", "auto2expInt", "autoLinInt", "autoPWLinFit", "global", "loadPBProfile", "none"
]
Projection = Literal["svd", "std", "mean", "max", "change", "dict", "minis"]


class Analysis(Section):
    """One way to analyse a movie. What is left empty comes from the analysis file, or is the default."""

    stimulus_hz: float | None = Field(None, ge=0)
    """How often the stimulus repeats. The default, 0, makes everything after the delay one window."""
    delay_ms: float | None = Field(None, ge=0)
    """The time from the first selected frame to the first window, which must begin at rest. Default 0."""
    pulses: int | None = Field(None, ge=0, le=100_000)
    """How many windows are averaged. Default 1."""
    window_frames: int | None = Field(None, ge=0)
    """The length of a window. The default, 0, is the whole period."""
    partial_hz: float | None = Field(None, ge=0)
    """The rate of the pulses within a burst, each of which gets a partial window. The default, 0, makes
    the rest of the window one partial window."""
    partial_delay_ms: float | None = Field(None, ge=0)
    """The time from the start of a window to its first partial window. Default 0."""
    partial_pulses: int | None = Field(None, ge=0, le=1000)
    """How many partial windows are measured, each on its own. Default 1."""
    partial_window_frames: int | None = Field(None, ge=0)
    """The length of a partial window. The default, 0, is the whole partial period."""
    frames: str | None = None
    """The frames to use, from 1 and in MATLAB's notation, such as 1:floor(0.75*33). Default 1:end."""
    projection: Projection | None = None
    """The image that is thresholded to make the mask. Default svd."""
    singular_vector: int | None = Field(None, ge=0, le=16)
    """Which singular vector the projection svd uses. With the default, 0, gluflow finds the response."""
    plain_mask: bool | None = None
    """Threshold the singular vector's own image exactly as S3T does, to compare the two programs. Vector 0
    then means 2. Default false."""
    cell_bodies: bool | None = None
    """Find cell bodies in the mean image, not synapses. Default false."""
    reuse_mask: bool | None = None
    """Take the previous analysis's mask, or else MOVIE.tif_mask.png beside the movie. Default false."""
    spatial_threshold_sd: float | None = Field(None, ge=0)
    """How many SDs above its mean the sharpened image must be. Default 2, and 1 for cell bodies."""
    spatial_threshold: float | None = None
    """A fixed threshold on the sharpened image, in place of the one in SDs. It implies plain_mask."""
    temporal_threshold_sd: float | None = Field(None, ge=0)
    """How many SDs above its first samples a synapse must rise. 0 keeps all. Default 2."""
    temporal_threshold_dff: float | None = None
    """A fixed dF/F that a synapse must reach, in place of the threshold in SDs."""
    bleaching: Bleaching | None = None
    """The bleach correction. Default linInt."""
    baseline_frames: int | None = Field(None, ge=2)
    """How many frames are at rest at each end of the movie. They give the noise, the fit of 2expInt, and
    a constant F0. Default 30."""
    store_low_rank: bool | None = None
    """Write the first 16 singular vectors. Default true."""
    fast_load: bool | None = None
    """Take the traces from those 16 vectors, and not from the movie. They are then smoother but less
    accurate, and no time is saved. Default false."""


class NamedAnalysis(Analysis):
    """An analysis in place of an analysis file."""

    movies: tuple[str, ...] = ()
    """File names of the only movies that get it. They then get no analysis that is meant for all."""


class SynapsePlateSettings(Analysis):
    """The `synapse_plate` assay. A value given here overrides that of every `*_Analysis.xml` file."""

    analyses: dict[Annotated[str, Field(pattern=r"^\w[\w .+-]{0,99}$")], NamedAnalysis] = Field(
        default_factory=dict
    )
    """Analyses by name, run in alphabetical order. With any, analysis files are not read."""
    skip_movies: tuple[str, ...] = ()
    """File names of movies to leave out."""
    channel: int = Field(1, ge=1)
    """The channel to analyse, from 1."""
    plate_wells: Literal[96, 384] | None = None
    """The size of the plates. Empty: 96, unless a layout or MetaData.csv shows 384."""
    pictures: bool = True
    """Write PNG pictures of each well, and overviews of the plate."""
    bleach_profile: FileName | None = None
    """For loadPBProfile, a factor for each frame. Default: PBprofile.dlm beside the movies."""
    barcode_server: str | None = Field(None, pattern=r"^https?://\S+$")
    """The address to which a plate's barcode is appended."""
    urls_file: FileName | None = None
    """S3T's urls.json, whose WellDataURL is used if there is no barcode_server."""
    barcode_replies: FileName | None = None
    """A folder of saved replies, each named BARCODE.json. One beside the movies is found too."""
    barcode_timeout_s: float = Field(20, gt=0, le=600)
    """How long to wait for the server."""


@dataclass(frozen=True)
class Recipe:
    """An `Analysis` with nothing left open, as one movie gets it."""

    name: str = "Analysis"
    source: str = "the config"
    frame_rate_hz: float = 0
    skip: bool = False
    reload: bool = True
    stimulus_hz: float = 0
    delay_ms: float = 0
    pulses: int = 1
    window_frames: int = 0
    partial_hz: float = 0
    partial_delay_ms: float = 0
    partial_pulses: int = 1
    partial_window_frames: int = 0
    frames: str = "1:end"
    projection: Projection = "svd"
    singular_vector: int = 0
    plain_mask: bool = False
    cell_bodies: bool = False
    reuse_mask: bool = False
    spatial_threshold_sd: float | None = None
    spatial_threshold: float | None = None
    temporal_threshold_sd: float = 2
    temporal_threshold_dff: float | None = None
    bleaching: Bleaching = "linInt"
    baseline_frames: int = 30
    store_low_rank: bool = True
    fast_load: bool = False


SECTIONS = {"synapse_plate": SynapsePlateSettings}  # what this assay adds to a config
RANK = 3  # its place in lists of the assays
