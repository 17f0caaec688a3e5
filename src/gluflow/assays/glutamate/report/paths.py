"""What the report says of several imaging paths: where each lies, and what they have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.report import parts
from gluflow.report.page import PATH_TOPIC, Finding, Section

_HEADINGS = {
    "dmd": "DMD",
    "plane": "Plane",
    "field": "Field",
    "depth_um": "Depth (µm)",
    "centre_y_um": "Centre, y (µm)",
    "centre_x_um": "Centre, x (µm)",
    "time_offset_s": "Time offset (s)",
}


def joined_findings(by_path: Mapping[int, Sequence[Finding]]) -> list[Finding]:
    """Name each finding's path. One that several paths share is listed once."""
    numbers: dict[tuple[str, str, str], list[int]] = {}
    firsts: dict[tuple[str, str, str], Finding] = {}
    for number, findings in by_path.items():
        for finding in findings:
            key = finding.subject, finding.message, finding.level
            numbers.setdefault(key, []).append(number)
            firsts.setdefault(key, finding)
    if len(by_path) == 1:
        return list(firsts.values())
    return [replace(each, subject=f"{_name(numbers[key])}: {each.subject}") for key, each in firsts.items()]


def _name(numbers: list[int]) -> str:
    """Return "Path 2", or "Paths 1 to 4, 7"."""
    distinct = np.unique(numbers)
    runs = np.split(distinct, np.flatnonzero(np.diff(distinct) > 1) + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return f"Path{'s' * (len(distinct) > 1)} {', '.join(words)}"


def count_twins(path: ImagingPath) -> int:
    """Count the sources that a neighbouring plane shows too."""
    return int(np.count_nonzero(path.details.get("twin_path", ())))


def places_sections(paths: Sequence[ImagingPath]) -> list[Section]:
    """List the paths, if there are several, or if the only one is a plane or a field."""
    has_places = "plane" in paths[0].details
    if len(paths) == 1 and not has_places:
        return []
    table: dict[str, list] = {"Path": [path.number for path in paths]}
    for name, heading in _HEADINGS.items():
        if any(name in path.details for path in paths):
            table[heading] = [round(path.details.get(name, np.nan), 5) for path in paths]
    table["Sources"] = [path.n_sources for path in paths]
    table["ROIs"] = [len(path.roi_labels) for path in paths]
    intro = "Each path is analysed on its own. Click its row, or use the menu at the top, to show it below."
    if has_places:
        table["Also in another plane"] = list(map(count_twins, paths))
        table["Left to another field"] = [int(path.details.get("left_to_other_fields", 0)) for path in paths]
        intro += (
            " A synapse that two planes show is a source in both, and the source table names its twin: count "
            "it once. One on the seam of two fields is listed only in the field that shows it better."
        )
    return [Section("Imaging paths", [parts.table(table, topic=PATH_TOPIC)], intro)]
