"""Settings of the `astrocyte` assay."""

from typing import Literal

from pydantic import Field, model_validator

from gluflow.schema import Section


class ExpandingSignal(Section):
    """A wave to follow frame by frame."""

    label: str | None = None
    """The ROI that holds it. Empty: the whole image."""
    first_frame: int = Field(1, ge=1)
    """Its first frame, from 1."""
    last_frame: int | None = Field(None, ge=1)
    """Its last frame. Empty: the movie's."""
    threshold: float | None = None
    """The lowest value inside the wave. Empty: ImageJ's Default on the maximum of those frames."""


class AstrocyteMovie(Section):
    """What differs for one movie. Each is as in `astrocyte`; empty changes nothing."""

    background: float | Literal["auto"] | None = None
    """This movie's `background`."""
    soma_threshold: float | None = None
    """This movie's `soma_threshold`."""
    microdomain_threshold: float | None = None
    """This movie's `microdomain_threshold`."""
    reference: str | None = None
    """This movie's `reference`."""
    segment: tuple[str, ...] | None = None
    """This movie's `segment`."""
    expanding: tuple[ExpandingSignal, ...] | None = None
    """This movie's `expanding`."""


class AstrocyteSettings(Section):
    """The `astrocyte` assay: somata, microdomains and waves, as in GECIquant."""

    channel: int = Field(1, ge=1)
    """The channel to analyse, from 1."""
    registered: bool | None = None
    """With true, motion is fully corrected, as set under `registration`. With false, it is not corrected.
    Empty: only shifts of the whole field are undone."""
    background: float | Literal["auto"] = "auto"
    """A constant to subtract, which may be 0. With `auto`, each frame's mean in the background that you
    drew is subtracted, or else that in the darkest region."""
    save_subtracted: bool = False
    """Also write the movie without its background."""
    detect: bool | None = None
    """Detect somata and microdomains. Empty: detect them unless you drew ordinary ROIs."""
    soma_threshold: float | None = None
    """The lowest value of a soma in the smoothed maximum projection. Empty: ImageJ's Default."""
    microdomain_threshold: float | None = None
    """The same for microdomains. Empty: ImageJ's Default, taken without the somata if they raise it."""
    upper_threshold: float | None = None
    """The highest value of a soma or a microdomain. Empty: no limit."""
    soma_min_area_um2: float = Field(30, ge=0)
    """The smallest soma."""
    soma_max_area_um2: float | None = Field(None, gt=0)
    """The largest soma. Empty: no limit."""
    microdomain_min_area_um2: float = Field(0.5, ge=0)
    """The smallest microdomain."""
    microdomain_max_area_um2: float = Field(30, gt=0)
    """The largest microdomain."""
    active_only: bool = True
    """Leave out detected microdomains that are bright but never active. GECIquant keeps them."""
    outlines: Literal["imagej", "half_height"] = "imagej"
    """Keep the particles as ImageJ draws them, or redraw each at half its own height, for truer areas."""
    soma_prefix: str = Field("Soma", min_length=1)
    """Somata are labelled with this and a number."""
    microdomain_prefix: str = Field("Microdomain", min_length=1)
    """Microdomains are labelled with this and a number."""
    reference: str | None = None
    """The label of the ROI that distances start from. Empty: a drawn reference, or the brightest soma."""
    baseline: Literal["constant", "linear", "exponential"] = "constant"
    """The shape of F0, fitted to the frames in which an ROI rests. Use the last two if the movie bleaches."""
    kymograph_value: Literal["mean", "maximum"] = "mean"
    """What a kymograph shows of each ROI's pixels."""
    kymograph_frames: int | None = Field(None, ge=1)
    """How many frames the kymographs show, from the first. Empty: all."""
    segment: tuple[str, ...] | None = None
    """The labels of the ROIs to cut into rectangular segments and sub-ROIs. Empty: the somata. []: none."""
    segment_height_um: float = Field(20, gt=0)
    """The height of a rectangular segment."""
    sub_roi_projection: Literal["mean", "sd"] = "mean"
    """How every three frames are combined in the search for sub-ROIs. GECIquant takes their SD."""
    sub_roi_threshold: float | None = None
    """The lowest value of a sub-ROI. Empty: the threshold of the somata or, with the projection `sd`,
    ImageJ's Default on the maximum of those projections."""
    sub_roi_min_area_um2: float = Field(10, ge=0)
    """The smallest sub-ROI."""
    sub_roi_max_share: float = Field(0.6, gt=0, le=1)
    """The largest sub-ROI, as a share of the ROI that it lies in."""
    expanding: tuple[ExpandingSignal, ...] | None = None
    """Waves, as `[{label: ES-1, first_frame: 20, last_frame: 80}]`. Empty: all ES ROIs and somata."""
    expanding_min_area_um2: float = Field(2, ge=0)
    """The smallest part of a wave that counts in a frame."""
    expanding_max_area_um2: float | None = Field(None, gt=0)
    """The largest part of a wave that counts in a frame. Empty: no limit."""
    expanding_prefix: str = Field("ES", min_length=1)
    """The parts of a wave are labelled with this, a number and their frame."""
    movies: dict[str, AstrocyteMovie] = Field(default_factory=dict)
    """What differs by movie, as `{slice1: {soma_threshold: 400, reference: Soma_2}}`."""

    @model_validator(mode="after")
    def _check_ranges(self) -> "AstrocyteSettings":
        for kind in ("soma", "microdomain", "expanding"):
            least, most = getattr(self, f"{kind}_min_area_um2"), getattr(self, f"{kind}_max_area_um2")
            if most is not None and most < least:
                raise ValueError(f"{kind}_max_area_um2 ({most:g}) is below {kind}_min_area_um2 ({least:g})")
        return self


SECTIONS = {"astrocyte": AstrocyteSettings}  # what this assay adds to a config
RANK = 4  # its place in lists of the assays
