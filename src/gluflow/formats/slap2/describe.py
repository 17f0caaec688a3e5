"""How a SLAP2 file is understood, for `gluflow inspect`."""

from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.slap2.names import group_chunks, list_files, parse_name
from gluflow.formats.slap2.recording import open_recording

_LISTED = ("imaging_path", "channels", "planes", "lines", "duration_s", "frame_rate_hz")


def describe(path: Path) -> dict[str, Any]:
    """Describe the recording of a `.dat` file, or the first one of a `.meta` file. A frame is a cycle."""
    recording = open_recording(_first_dat(path) if path.suffix.lower() == ".meta" else path)
    plan, first = recording.plan, recording.chunks[0]
    height, width = first.field_shape
    layers = np.unique(np.column_stack([plan.sample_planes, plan.ids]), axis=0)[:, 1] // (height * width)
    return {
        "format": "SLAP2",
        "frames": recording.n_lines // recording.cycle_lines,
        "channels": recording.n_channels,
        "planes": len(plan.depths),
        "height": height,
        "width": width,
        "dtype": "int16",
        "frame_rate_hz": 1 / (plan.line_period_s * recording.cycle_lines),
        "imaging_path": parse_name(first.path).imaging_path or first.imaging_path,
        "files": len(recording.chunks),
        "lines": recording.n_lines,
        "lines_per_cycle": recording.cycle_lines,
        "line_rate_hz": 1 / plan.line_period_s,
        "duration_s": recording.n_lines * plan.line_period_s,
        "depths": [depth if np.isfinite(depth) else None for depth in plan.depths.tolist()],
        "raster_superpixels": int(np.sum(layers == 0)),
        "integration_superpixels": int(np.sum(layers == 1)),
        "warnings": list(recording.warnings),
    }


def describe_folder(folder: Path) -> dict[str, Any]:
    """List a folder's recordings, each with all its chunks."""
    rows, warnings = [], []
    for first, *_ in group_chunks(list_files(folder, ".dat")):
        try:
            facts = describe(first.file)
        except GluflowError as error:
            facts = {"warnings": [str(error)]}
        rows.append({"name": first.file.stem} | {key: facts.get(key) for key in _LISTED})
        warnings += facts["warnings"]
    return {"format": "folder of SLAP2 recordings", "recordings": rows, "warnings": warnings}


def _first_dat(meta: Path) -> Path:
    for file in list_files(meta.parent, ".dat"):
        if parse_name(file).stem.lower() == meta.stem.lower():
            return file
    raise GluflowError(f"{meta} has no .dat file beside it. Put both in one folder.")
