"""`<trial>_ALIGNMENTDATA.h5`: one trial's motion."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.io.giant.hdf5 import Image, column, file_axes, get_scalar, get_vector, open_file
from gluflow.registration.motion import Failure, Registration


@dataclass(frozen=True)
class TrialMotion:
    """A trial's (y, x) displacements from its own template. What a file lacks is empty."""

    shifts_px: np.ndarray  # (frames, 2); raster only
    binned_shifts_px: np.ndarray  # (bins, 2)
    rec_neg_err: np.ndarray  # (bins,)
    mean_image: np.ndarray  # (channels, y, x) on the trial's own canvas
    binned_rate_hz: float | None
    frame_period_s: float | None  # of raw frames for raster, of bins for SLAP2


def alignment_fields(registration: Registration | Failure) -> dict[str, Any]:
    """Return the fields of a raster trial's file."""
    if isinstance(registration, Failure):
        return {"registrationFailed": True, "gluflow/failure": registration.reason}
    shifts = registration.shifts_px.astype(float)
    starts = np.arange(0, len(shifts), registration.bin_frames)
    binned = np.add.reduceat(shifts, starts) / np.diff(starts, append=len(shifts))[:, None]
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
