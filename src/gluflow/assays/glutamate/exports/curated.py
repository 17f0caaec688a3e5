"""The curation file, held against finished results: which sources are kept, and what matches none."""

from typing import NamedTuple

import numpy as np

from gluflow.assays.glutamate.curation import Edit, on_canvas, raw_corner_px, source_of
from gluflow.assays.glutamate.formats.curation_file import read_curation
from gluflow.config.root import Settings
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results
from gluflow.rois.roi import name_some

_REMEDY = "Check the sources in this report, and save the curation again."


class Curated(NamedTuple):
    """What the curation does to one imaging path."""

    rejected: np.ndarray  # (sources,) bool
    kept: np.ndarray  # (sources,) neither rejected, nor merged into another
    problems: list[str]
    by_number: bool  # whether some row names its source by number alone


def curate(results: Results, settings: Settings) -> dict[int, Curated]:
    """Match the curation file, if there is one, to each imaging path's sources."""
    file = settings.export.curation
    edits = read_curation(file, set(results.paths)) if file else []
    curated = {
        number: _curate_path(path, [edit for edit in edits if edit.path == number], settings)
        for number, path in results.paths.items()
    }
    for number in sorted({edit.path for edit in edits} - set(results.paths)):
        curated[min(curated)].problems.append(f"There is no path {number}, so its rows were not applied.")
    return curated


def kept_sources(results: Results, settings: Settings) -> dict[int, np.ndarray]:
    """Return which sources of each imaging path are exported."""
    return {number: curated.kept for number, curated in curate(results, settings).items()}


def trial_corners_px(path: ImagingPath, settings: Settings) -> dict[str, np.ndarray]:
    """Return each usable trial's `raw_corner_px` by its name."""
    origin_px, cropped_px = path.details.get("origin_px"), settings.acquisition.corner_px
    return {
        trial.name: raw_corner_px(np.asarray(origin_px), path.shifts_px[trial.frames], cropped_px)
        for trial in path.trials
        if not trial.failure
    }


def _curate_path(path: ImagingPath, edits: list[Edit], settings: Settings) -> Curated:
    corners_px = trial_corners_px(path, settings) if edits else {}
    merged_into = path.merged_into
    rejected = np.zeros(path.n_sources, bool)
    unmatched = []
    for edit in (on_canvas(edit, corners_px) for edit in edits if edit.action == "reject"):
        source = source_of(edit, path.coords_px, path.details.get("width_px", 1))
        if source is None:
            unmatched.append(edit.subject)
        else:
            rejected[merged_into[source] - 1 if merged_into[source] else source] = True

    problems = [f"{problem} {_REMEDY}" for problem in path.details.get("refused_edits", ())]
    if unmatched:
        places = name_some([f"({subject})" for subject in unmatched])
        problems.append(f"No source to reject was found at {places}. {_REMEDY}")
    if lost := sorted({edit.trial for edit in edits if edit.trial} - set(corners_px)):
        problems.append(
            f"Its places were measured from {name_some(lost)}, which this run lacks, so they may be off by a "
            f"few pixels, or belong to another experiment. {_REMEDY}"
        )
    by_number = not all(edit.has_place for edit in edits)
    return Curated(rejected, ~rejected & (merged_into == 0), problems, by_number)
