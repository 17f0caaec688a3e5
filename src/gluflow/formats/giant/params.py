"""Our settings under GIAnT's names, and the record of what made a file."""

import math
import platform
from typing import Any

import h5py
import numpy as np

from gluflow import __version__
from gluflow.formats.giant.hdf5 import as_struct
from gluflow.settings.root import Settings

FORMAT_VERSION = 1
"""Raised only when an older gluflow would misread the files."""

_RECORDED = ("acquisition", "registration", "extraction", "rois", "slap2")


def versions() -> dict[str, Any]:
    """Return the fields that every file's `gluflow` group holds."""
    libraries = {"python": platform.python_version(), "numpy": np.__version__, "h5py": h5py.__version__}
    return {"format_version": FORMAT_VERSION, "version": __version__, "libraries": libraries}


def recorded_settings(settings: Settings, sections: tuple[str, ...] = _RECORDED) -> dict[str, Any]:
    """Return the versions, and the settings that decide the numbers."""
    return versions() | {"settings": as_struct(settings.model_dump(mode="json", include=set(sections)))}


def align_params(settings: Settings) -> dict[str, Any]:
    """Return StripRegistration's parameters, where ours have a counterpart."""
    halvings = math.log2(settings.registration.bin_frames)
    return {
        "maxshift": settings.registration.max_shift_px,
        "removeLines": settings.acquisition.flyback_lines,
        "ds_time": halvings if halvings.is_integer() else None,
        "frameRate": settings.acquisition.frame_rate_hz or 0,
        "saveTif": settings.export.registered_movie in (None, "tif"),
    }


def analysis_params(settings: Settings, *, is_slap2: bool) -> dict[str, Any]:
    """Return SILo's parameters, where ours have a counterpart. What is left to be estimated is None."""
    extraction = settings.extraction
    return {
        "isSLAP2": is_slap2,
        "activityChannel": extraction.activity_channel,
        "analyzeHz": settings.slap2.analysis_rate_hz if is_slap2 else None,
        "sigma_px": extraction.width_px,
        "tau_s": extraction.decay_s,
        "tau2_s": extraction.second_decay_s,
        "baselineWindow_Glu_s": extraction.baseline_window_s,
        "photonScale": extraction.detector_gain,
        "drawUserRois": settings.annotations is not None,
    }
