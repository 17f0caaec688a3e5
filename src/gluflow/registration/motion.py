"""What registration finds.

Shifts are (y, x) displacements of the tissue, not corrections. With the `origin_px` of a canvas,
field pixel p of a frame shows canvas pixel `p + origin_px - shift`.
"""

from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np


class Excluded(IntFlag):
    """Why a frame is left out. A frame with any flag is ignored by every later stage."""

    USER = 1
    BLANK = 2
    FLASH = 4
    LOST = 8
    MOTION = 16


@dataclass(frozen=True)
class Detector:
    """Per channel: a sample of mean m has variance `gain * (m - offset) + read_variance`, in counts."""

    offset: np.ndarray
    gain: np.ndarray
    read_variance: np.ndarray
    offset_doubt: np.ndarray = field(default_factory=lambda: np.zeros(0))  # how far off `offset` may be


@dataclass(frozen=True)
class Interference:
    """Gratings whose phase changes in every frame. Each has two rows here, a cosine and a sine.

    A row's amplitude in a frame is `filters @ frame - resting`.
    """

    channels: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # (rows,) from 0
    patterns: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (rows, pixels) float32
    filters: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (rows, pixels) float32
    resting: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (rows,) what the tissue adds
    variances: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (rows,) of what is removed


@dataclass(frozen=True)
class Pickup:
    """What a raster scan's electronics add, in counts. All are empty where nothing is removed."""

    stripes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (channels, x) float32
    level: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (channels,) usual, without a photon
    read_noise: np.ndarray = field(default_factory=lambda: np.zeros(0))  # 0 where lines keep to that level
    interference: Interference = field(default_factory=Interference)


@dataclass(frozen=True)
class MotionField:
    """Displacements within each frame, beyond its shift.

    Each mode is a sum of the terms of `registration.warp`. There are no modes where the motion is rigid.
    """

    degrees: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))  # (terms, 2) in y and x
    modes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 2)))  # (modes, terms, 2) pixels
    courses: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (frames, modes)
    size_px: float = 0.0  # RMS by which it moves the tissue's edges
    scan_share: float = 0.0  # of the time between frames that their lines seem to be spread over

    def coefficients(self, frames: slice | np.ndarray) -> np.ndarray:
        """Return (frames, terms, 2) weights of the terms, in pixels."""
        return np.tensordot(self.courses[frames], self.modes, 1)


@dataclass(frozen=True)
class BandMotion:
    """What is known of a band scan's motion beyond its shifts: from a reference stack, or for lack of one."""

    planes: np.ndarray = field(
        default_factory=lambda: np.zeros(0)
    )  # (frames,) of the stack, from the expected
    # (2, channels, y, x) counts that one plane from the median, and its square, add on the canvas
    focus: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0, 0)))
    step_um: float = 0.0  # by which the tissue is displaced for each plane
    uncorrected: str = ""  # why motion is not corrected, if it is not
    # (frames, 2) shifts of the scan's own mean image, if they explain the frames far better. Superpixels
    # are too coarse to vouch for them as motion: footprints follow them, but no movie or shift shows them.
    sway_px: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))


@dataclass(frozen=True)
class Failure:
    """Stored in place of a stage's result for a trial, or a whole imaging path, that cannot be used."""

    reason: str


@dataclass(frozen=True)
class Registration:
    """One trial's motion, relative to its own template, and the canvas that holds all of it."""

    rate_hz: float
    shifts_px: np.ndarray  # (frames, 2), finite
    excluded: np.ndarray  # (frames,) uint8 of `Excluded`
    brightness: np.ndarray  # (frames,) of the whole field, relative to the template
    origin_px: np.ndarray  # (2,) integers
    mean_image: np.ndarray  # (channels, y, x) raw counts on the canvas, NaN where never seen
    coverage: np.ndarray  # (y, x) mean samples a frame
    raw_mean_image: np.ndarray  # (channels, y, x) of the field before registration
    bin_frames: int  # frames in each frame of the binned movie; the last bin may hold fewer
    rec_neg_err: np.ndarray  # (bins,)
    detector: Detector
    bidirectional_px: float  # how far right the odd lines lay before correction
    hot_pixels: np.ndarray  # (n, 2) y and x in the field; all others without tissue too
    saturated_share: float
    precision_px: float  # expected RMS error of the shifts from shot noise
    search_px: float = 0.0  # how far the search reached before it had to widen
    pickup: Pickup = field(default_factory=Pickup)
    motion_field: MotionField = field(default_factory=MotionField)
    band: BandMotion = field(default_factory=BandMotion)
    # (y, x) share of the frames that show each pixel. Only with superpixels, whose coverage is uneven.
    in_view: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True)
class Alignment:
    """The common canvas of one imaging path. Rows follow `trial_ids`, failed trials included.

    On this canvas a trial's shifts are its own plus its `offsets_px`.
    """

    trial_ids: list[str]
    failures: list[str]  # the reason, or "" for a usable trial
    offsets_px: np.ndarray  # (trials, 2), NaN for a failed trial
    correlations: np.ndarray  # (trials,) with the consensus image
    origin_px: np.ndarray  # (2,) integers
    mean_image: np.ndarray  # (channels, y, x) raw counts, NaN where never seen
    coverage: np.ndarray  # (y, x) mean samples a frame
    detector: Detector
    # (trials, terms, 2) how each trial is turned and deformed beyond its offset; see `between_trials`
    bends: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 2)))
    field_shape: np.ndarray = field(default_factory=lambda: np.zeros(2, int))  # over which their terms run
    bend_sizes_px: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (trials,) 0 where there is none
    corners_px: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # of the trials' own canvases
    in_view: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # as in `Registration`
