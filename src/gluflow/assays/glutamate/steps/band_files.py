"""The step that writes the two files of a band scan which only newer GIAnT has."""

from collections.abc import Sequence

import h5py
import numpy as np

from gluflow.assays.glutamate.slap2 import band_lookup, band_summary
from gluflow.assays.glutamate.steps import BAND_LOOKUP, BAND_SUMMARY, is_band_scan
from gluflow.io.giant.hdf5 import create_file, open_file
from gluflow.io.giant.results import Results
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.steps.outcomes import trials_by_path
from gluflow.steps.slap2_frames import open_former


def band_files(job: Job) -> None:
    """Write the summary by DMD and, if there is a reference stack, the look-up table."""
    with Results(job.input("summary")) as results, open_file(job.input("summary")) as summary:
        by_dmd = _planes_by_dmd(job, results)
        with create_file(job.extras / BAND_SUMMARY, row_major=True) as file:
            summary.copy("params", file)
            for dmd, trials in by_dmd.items():
                _write_summary(file.create_group(f"Path{dmd}"), trials, results, summary)

    if with_stack := {dmd: trials for dmd, trials in by_dmd.items() if trials[0].details["reference"]}:
        with create_file(job.extras / BAND_LOOKUP) as file:
            band_lookup.put_search_range(file)
            for dmd, trials in with_stack.items():
                band_lookup.write_dmd(file.create_group(f"Path{dmd}"), trials)


def _planes_by_dmd(job: Job, results: Results) -> dict[int, list[Trial]]:
    """Return the first usable trial of each plane that is a band scan."""
    by_dmd: dict[int, list[Trial]] = {}
    for number, trials in trials_by_path(job).items():
        records = results.paths[number].trials
        usable = [trial for trial, record in zip(trials, records, strict=True) if not record.failure]
        if is_band_scan(usable[:1]):
            dmd = usable[0].details.get("place", {}).get("dmd", number)
            by_dmd.setdefault(dmd, []).append(usable[0])
    return by_dmd


def _write_summary(group: h5py.Group, trials: Sequence[Trial], results: Results, summary: h5py.File) -> None:
    planes = []
    for trial in trials:
        path = results.paths[trial.path]
        corner_px = trial.details["box"][:2] - np.ravel(path.details["origin_px"]).astype(int)
        frame_info = summary[f"Path{trial.path}/frame_info"]
        planes.append(band_summary.Plane(path, frame_info, trial.details["plane"], corner_px))
    former = open_former(trials[0])
    band_summary.write_dmd(group, planes, former.recording.plan.depths, former.superpixels.field_shape)
