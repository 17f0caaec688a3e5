"""`<trial>_ALIGNMENTDATA.h5`: one trial's motion."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.io.giant.hdf5 import Image, column, file_axes, get_scalar, get_vector, open_file
from gluflow.registration.motion import Failure, Registration


@dataclass(frozen=True)
class TrialMotion:
    """One trial's motion against its own template. What the file lacks is empty, or None.

    A bin is a run of consecutive frames: GIAnT's downsampled time base.

    Attributes
    ----------
    shifts_px : (n_frames, 2) ndarray
        The tissue's (y, x) displacement in each frame, in pixels. Raster data only.
    binned_shifts_px : (n_bins, 2) ndarray
        The same for each bin.
    rec_neg_err : (n_bins,) ndarray
        GIAnT's `recNegErr`: a measure of the fluorescence that a bin lacks, as when it is out of focus.
    mean_image : (n_channels, height, width) ndarray
        The registered mean in raw counts, on the trial's own canvas.
    binned_rate_hz : float or None
        Bins per second.
    frame_period_s : float or None
        Seconds per raw frame for raster data, and per bin for SLAP2.

    Examples
    --------
    >>> motion = path.motion(0)
    >>> distance_px = np.linalg.norm(motion.binned_shifts_px, axis=1)
    """

    shifts_px: np.ndarray
    binned_shifts_px: np.ndarray
    rec_neg_err: np.ndarray
    mean_image: np.ndarray
    binned_rate_hz: float | None
    frame_period_s: float | None


def alignment_fields(registration: Registration | Failure) -> dict[str, Any]:
    """Return the fields of a raster trial's file."""
    if isinstance(registration, Failure):
        return {"registrationFailed": True, "gluflow/failure": registration.reason}
    shifts = registration.shifts_px.astype(float)
    bin_starts = np.arange(0, len(shifts), registration.bin_frames)
    bin_lengths = np.diff(bin_starts, append=len(shifts))
    binned = np.add.reduceat(shifts, bin_starts) / bin_lengths[:, None]
    return {
        "registrationFailed": False,
        "numChannels": len(registration.mean_image),
        "frametime": 1 / registration.rate_hz,
        "alignHz": registration.rate_hz / registration.bin_frames,
        "motionR": shifts[:, 0],
        "motionC": shifts[:, 1],
        "motionDSr": binned[:, 0],
        "motionDSc": binned[:, 1],
        "recNegErr": registration.rec_neg_err.astype(float),
        "meanIM": Image(registration.mean_image.astype(np.float32)),
        "gluflow/origin_px": registration.origin_px,
        "gluflow/discard_reasons": column(registration.excluded),
        "gluflow/bidirectional_px": registration.bidirectional_px,
    }


def read_alignment(path: Path, *, swapped: bool) -> TrialMotion:
    """Read a trial's file; `swapped` says that it holds raster data."""
    with open_file(path) as file:
        axes = file_axes(file, swapped=swapped)
        return TrialMotion(
            shifts_px=np.column_stack([get_vector(file, "motionR"), get_vector(file, "motionC")]),
            binned_shifts_px=np.column_stack([get_vector(file, "motionDSr"), get_vector(file, "motionDSc")]),
            rec_neg_err=get_vector(file, "recNegErr"),
            mean_image=axes.load(file["meanIM"], 3, image=True) if "meanIM" in file else np.zeros((0, 0, 0)),
            binned_rate_hz=get_scalar(file, "alignHz"),
            frame_period_s=get_scalar(file, "frametime"),
        )
