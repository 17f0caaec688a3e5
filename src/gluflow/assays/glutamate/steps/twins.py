"""Mark the sources of the summary that another plane or mROI field shows too."""

from itertools import combinations
from typing import Any

import h5py
import numpy as np

from gluflow.assays.glutamate.twins import PathSources, find_twins
from gluflow.io.giant.axes import Axes
from gluflow.io.giant.hdf5 import column, get_struct, get_vector, put_fields
from gluflow.io.giant.path_arrays import PathArrays
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.steps.outcomes import axes_of, trials_by_path

MOST_FRAMES = 50_000  # of each trace that are compared


def mark_twins(job: Job, summary: h5py.File) -> None:
    """Add `twin_path` and `twin_source` to each path of a summary that is otherwise complete."""
    axes, channel = axes_of(job), job.settings.extraction.activity_channel
    trials = {
        number: max(own, key=lambda trial: trial.shape)
        for number, own in trials_by_path(job).items()
        if "sources/temporal/dF_denoised" in summary[f"Path{number}"]
    }
    paths = {n: _read_path(summary[f"Path{n}"], axes, trial, channel) for n, trial in trials.items()}
    places = {number: trial.details["place"] for number, trial in trials.items()}
    neighbours = [(a, b) for a, b in combinations(paths, 2) if _are_neighbours(places[a], places[b])]
    for number, twins in find_twins(paths, neighbours).items():
        fields = {"twin_path": column(twins[:, 0]), "twin_source": column(twins[:, 1])}
        put_fields(summary[f"Path{number}/gluflow"], fields, axes)


def _are_neighbours(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Whether two paths can show the same tissue, at places that can be compared."""
    if abs(one["plane"] - other["plane"]) > 1 or one.get("dmd") != other.get("dmd"):
        return False
    return one.get("centre_y_um") is not None or one.get("field") == other.get("field")


def _read_path(group: h5py.Group, axes: Axes, trial: Trial, channel: int) -> PathSources:
    measured = get_struct(group["gluflow/measured"], axes)
    n_frames = get_vector(group, "frame_info/trial_num_frames").astype(int)
    starts_s = np.repeat(get_vector(group, "gluflow/trial_starts_s"), n_frames)
    times_s = (starts_s + get_vector(group, "gluflow/frame_times_s"))[:MOST_FRAMES]
    path = PathArrays(group, None, axes, n_frames=int(n_frames.sum()), activity_channel=channel)
    # Each path has a template of its own, so the sources are put where the scan usually met them.
    in_field_px = path.coords_px - np.ravel(measured["origin_px"]) + np.median(path.shifts_px, axis=0)
    places, scale = _on_sample(in_field_px, trial, measured.get("pixel_size_um"))
    return PathSources(
        places,
        scale * measured["width_px"],
        times_s,
        lambda source: path.df_denoised[source, channel - 1, : len(times_s)],
    )


def _on_sample(points_px: np.ndarray, trial: Trial, pixel_size_um: float | None) -> tuple[np.ndarray, float]:
    """Return the points in µm if the field's place is known, or else in pixels; and the size of a pixel."""
    place = trial.details["place"]
    if trial.is_slap2:
        return points_px + trial.details["box"][:2], 1.0
    if place["centre_y_um"] is None or not pixel_size_um:
        return points_px, 1.0
    y_um, x_um = (pixel_size_um * (points_px - (np.array(trial.shape[2:]) - 1) / 2)).T
    turned_um = (x_um + 1j * y_um) * np.exp(1j * np.radians(place["rotation_deg"]))
    centre_um = place["centre_y_um"], place["centre_x_um"]
    return np.column_stack([turned_um.imag, turned_um.real]) + centre_um, pixel_size_um
