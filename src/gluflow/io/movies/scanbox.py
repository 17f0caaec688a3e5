"""Neurolabware's Scanbox: samples in an .sbx file, described by the .mat file beside it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from gluflow.errors import GluflowError
from gluflow.io.movies.raw_pages import open_raw
from gluflow.io.movies.stack import Cycle, Stack, blaming, damaged, positive

_BOTH_DETECTORS = 1  # of `channels`, before version 3; 2 and 3 name one detector
_BIDIRECTIONAL = 0  # of `scanmode`


def open_stack(files: tuple[Path, ...], dataset: str | None) -> Stack:
    """Open a recording. Scanbox stores darkness as 65535, so the samples are inverted."""
    path = files[0]
    companion = path.with_suffix(".mat")
    with blaming(companion):
        info = loadmat(companion, variable_names=["info"], simplify_cells=True)["info"]
        if "postTriggerSamples" in info and "scanbox_version" not in info:
            raise GluflowError(f"{path} is from Scanbox 1, whose lines need resampling. Export it as TIFF.")
        height, width = map(int, info["sz"])
        n_channels = _count_channels(info)
        folded_lines = int(info.get("fold_lines", 0))  # several short frames are stored as a tall one
        height = folded_lines if folded_lines > 0 and not height % folded_lines else height
        line_rate_hz = float(info.get("resfreq", 0)) * (2 if info["scanmode"] == _BIDIRECTIONAL else 1)
        n_planes = _count_planes(info)
        pixel_size_um = _pixel_size(info)
    if min(height, width, n_channels) < 1:
        raise damaged(companion, "it gives impossible dimensions")
    stored = open_raw(path, (height, width, n_channels), page_ndim=3)
    return Stack(
        "Scanbox",
        (path, companion),
        replace(stored, read_pages=lambda numbers: np.invert(stored.read_pages(numbers))),
        "TYXC",
        Cycle(channels=1, planes=n_planes),
        scan_rate_hz=positive(line_rate_hz / height),
        pixel_size_um=pixel_size_um,
        companion=companion,
    )


def _count_channels(info: dict[str, Any]) -> int:
    if "chan" in info:
        return int(info["chan"]["nchan"])
    return 2 if info["channels"] == _BOTH_DETECTORS else 1


def _count_planes(info: dict[str, Any]) -> int:
    """The tunable lens has one setting for each plane. Its table is saved even when it is switched off."""
    if not info.get("volscan", 1):
        return 1
    if np.size(info.get("etl_table", [])) and info.get("volscan"):
        return len(np.atleast_2d(info["etl_table"]))
    return max(1, np.size(info.get("otwave", [])))


def _pixel_size(info: dict[str, Any]) -> float | None:
    if "dxcal" in info:
        return positive(info["dxcal"])
    try:
        return positive(info["calibration"][int(info["config"]["magnification"]) - 1]["x"])
    except (KeyError, IndexError, TypeError):
        return None
