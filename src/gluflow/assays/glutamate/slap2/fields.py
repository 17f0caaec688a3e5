"""What SLAP2 adds to the trial table and the summary, in the sizes that GIAnT's manual gives."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.giant.axes import SLAP2
from gluflow.io.giant.hdf5 import column, get_vector, open_file
from gluflow.io.slap2.reference import open_reference
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.steps.outcomes import trials_by_path
from gluflow.steps.slap2_frames import frame_grid

ONLINE_SHIFTS = "gluflow/online_shifts"  # (frames, 3) z, y and x at the analysis rate


def trial_table_fields(job: Job) -> dict[str, Any]:
    """Return the fields that SLAP2 adds to the trial table, or replaces. None removes a field."""
    rows = list(trials_by_path(job).values())

    def table(key: str, absent: Any = np.nan) -> np.ndarray:
        return np.array([[trial.details.get(key, absent) for trial in row] for row in rows])

    # A trial's times are those of the first path that has it.
    times = table("times", [np.nan, np.nan])
    began, ended = times[np.isfinite(times[..., 0]).argmax(axis=0), np.arange(times.shape[1])].T
    fields = {
        "slap2_info/first_line": table("first_line"),
        "slap2_info/last_line": table("last_line"),
        "slap2_info/trial_start_time_inferred": began,
        "slap2_info/trial_end_time_from_pc": ended,
        "motion_correction/first_line_original": table("first_line_original"),
        **{f"motion_correction/align_params/{name}": value for name, value in _align_params(job).items()},
    }
    rates_hz = (trial.frame_rate_hz for trial in job.trials)
    fields["source_extraction/analysis_params/analyzeHz"] = next(filter(None, rates_hz), None)
    for trial, *_ in rows:
        is_first_plane = trial.details.get("place", {}).get("plane", 1) == 1  # the others share its stack
        try:
            fields |= _reference_fields(trial) if trial.details["reference"] and is_first_plane else {}
        except GluflowError as error:
            logging.getLogger(__name__).warning("%s The trial table goes without it.", error)
    return fields


def summary_fields(job: Job, trials: Sequence[Trial], n_frames: Sequence[int]) -> dict[str, Any]:
    """Return what SLAP2 adds to one path's summary; `n_frames` is 0 for a trial that is left out."""
    used = [trial for trial, count in zip(trials, n_frames, strict=True) if count]
    online, depths_um, lines = [np.zeros((0, 3))], [np.zeros(0)], [np.zeros(0, int)]
    for trial in used:
        with open_file(job.input("alignment_data", trial)) as file:
            online.append(SLAP2.load(file[ONLINE_SHIFTS]))
            depths_um.append(get_vector(file, "motionZ"))
        lines.append(frame_grid(trial).centres() + 1)
    online_z, online_y, online_x = np.concatenate(online).T
    return {
        "Z_depths": next((t.details["depth"] for t in (*used, *trials) if "depth" in t.details), None),
        "frame_info/onlineXshifts": column(online_x),
        "frame_info/onlineYshifts": column(online_y),
        "frame_info/onlineZshifts": column(online_z),
        "frame_info/offlineZshifts": column(np.concatenate(depths_um)),
        "frame_info/frame_line_idxs": column(np.concatenate(lines).astype(np.int32)),
    }


def _align_params(job: Job) -> dict[str, Any]:
    settings = job.settings.slap2
    return {
        "alignHz": settings.align_rate_hz,
        "includeIntegrationROIs": any(trial.details.get("mode") == "both" for trial in job.trials),
        "refStackTemplate": settings.reference_stack,
        "isReVolt": settings.revolt,
        "compensateOnline": settings.undo_online_shifts,
        **dict.fromkeys(("removeLines", "ds_time", "frameRate")),  # only raster data has these
    }


def _reference_fields(trial: Trial) -> dict[str, Any]:
    stack, group = open_reference(Path(trial.details["reference"])), f"slap2_info/ref_stack/Path{trial.path}"
    return {
        f"{group}/IM": stack.read().reshape(-1, *stack.page_shape).T,  # GIAnT's is x by y by page
        f"{group}/channels": stack.channels,
        f"{group}/Zs": stack.depths_um,
        f"{group}/dmdPixel2SampleTransform": stack.transform,
    }
