"""Opening results, ours or GIAnT's. Files are found beside each other, so a moved folder still opens."""

import os
from contextlib import ExitStack
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.giant.axes import Axes
from gluflow.io.giant.hdf5 import (
    FORMAT_VERSION,
    file_axes,
    get_array,
    get_scalar,
    get_struct,
    get_vector,
    open_file,
    path_groups,
)
from gluflow.io.giant.imaging_path import ImagingPath, TrialRecord

SUMMARY = "source_extraction/experiment_summary.h5"
PER_TRIAL_SUMMARY = "source_extraction/per_trial_summary.h5"
TRIAL_TABLE = "trial_table.h5"


class Results:
    """An experiment's results, open until `close` or the end of a `with` block.

    Attributes
    ----------
    folder
        The results folder.
    params
        The analysis parameters under GIAnT's names; ours are under `params["gluflow"]`.
    paths
        Each imaging path by its number, from 1.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        summary_path = _find_summary(Path(location).expanduser().absolute())
        nested = summary_path.parent.name == Path(SUMMARY).parent.name
        self.folder = summary_path.parents[1] if nested else summary_path.parent
        with ExitStack() as files:
            summary = files.enter_context(open_file(summary_path))
            _check_summary(summary)
            per_trial_path = summary_path.with_name(Path(PER_TRIAL_SUMMARY).name)
            belongs = summary_path.name == Path(SUMMARY).name and per_trial_path.is_file()
            per_trial = files.enter_context(open_file(per_trial_path)) if belongs else None
            self.is_slap2 = _is_slap2(summary)
            axes = file_axes(summary, swapped=not self.is_slap2)
            self.params: dict[str, Any] = get_struct(summary["params"], axes) if "params" in summary else {}
            self.paths = self._open_paths(summary, per_trial, axes)
            self._files = files.pop_all()

    def path(self, number: int | None = None) -> ImagingPath:
        """Return an imaging path. The number can be left out where there is only one, as for raster data."""
        if number is None and len(self.paths) == 1:
            (number,) = self.paths
        if number not in self.paths:
            raise GluflowError(
                f"{self.folder} has the imaging paths {list(self.paths)}. Ask for one of those."
            )
        return self.paths[number]

    def close(self) -> None:
        """Close the files. Arrays that were read stay valid."""
        self._files.close()

    def __enter__(self) -> "Results":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<results in {self.folder}: {list(self.paths.values())}>"

    def _open_paths(
        self, summary: h5py.File, per_trial: h5py.File | None, axes: Axes
    ) -> dict[int, ImagingPath]:
        table = _read_trial_table(self.folder / TRIAL_TABLE)
        per_trial_groups = path_groups(per_trial) if per_trial else {}
        paths = {}
        for number, group in path_groups(summary).items():
            # A lone path has the table's only row, whatever its number.
            files = {name: rows[min(number, len(rows)) - 1] for name, rows in table.items()}
            trials = self._trials(group, files)
            paths[number] = ImagingPath(
                number, trials, self.params, axes, group, per_trial_groups.get(number)
            )
        return paths

    def _trials(self, group: h5py.Group, table: dict[str, np.ndarray]) -> list[TrialRecord]:
        counts = get_vector(group, "frame_info/trial_num_frames").astype(int).tolist()
        stops = np.cumsum(counts).tolist()

        def texts(values: Any) -> list[str]:
            return list(values) if len(values) == len(counts) else [""] * len(counts)

        names, failures = (
            texts(get_vector(group, f"gluflow/trial_{name}")) for name in ("names", "failures")
        )
        raw_files, alignment_files = (texts(table.get(name, ())) for name in _TABLE_FIELDS)
        return [
            TrialRecord(
                name=names[index] or PureWindowsPath(raw_files[index]).stem or f"trial {index + 1}",
                frames=slice(stops[index] - count, stops[index]),
                failure=failures[index] or ("" if count else "It was skipped."),
                alignment_file=self._beside(alignment_files[index]),
            )
            for index, count in enumerate(counts)
        ]

    def _beside(self, name: str) -> Path | None:
        path = self.folder / "motion_correction" / PureWindowsPath(name).name
        return path if path.is_file() else None


_TABLE_FIELDS = ("filename", "motion_correction/fn_adata")


def _read_trial_table(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        return {}
    with open_file(path) as file:
        axes = file_axes(file, swapped=False)
        return {name: axes.load(get_array(file[name])) for name in _TABLE_FIELDS if name in file}


def _find_summary(location: Path) -> Path:
    is_sibling = location.name in (TRIAL_TABLE, Path(PER_TRIAL_SUMMARY).name)
    folder = location.parent if is_sibling else location
    for path in (folder, folder / SUMMARY, folder / Path(SUMMARY).name):
        if path.is_file():
            return path
    if not location.exists():
        raise GluflowError(f"{location} does not exist. Give a results folder or an experiment_summary.h5.")
    raise GluflowError(f"{folder} holds no {SUMMARY}. If the run is unfinished, `gluflow status` says why.")


def _check_summary(file: h5py.File) -> None:
    has_frames = any("frame_info" in group for group in path_groups(file).values())
    if "params" not in file and not has_frames:
        raise GluflowError(f"{file.filename} is not an experiment summary. Give the results folder instead.")
    if get_scalar(file, "params/gluflow/format_version", 0) > FORMAT_VERSION:
        raise GluflowError(f"{file.filename} was written by a newer gluflow. Upgrade to read it.")


def _is_slap2(file: h5py.File) -> bool:
    flag, microscope = get_scalar(file, "params/isSLAP2"), get_scalar(file, "params/microscope")
    if flag is not None:
        return bool(flag)
    if microscope is not None:
        return str(microscope).casefold() == "slap2"
    only_slap2 = ("Z_depths", "frame_info/onlineXshifts")
    return any(name in group for group in path_groups(file).values() for name in only_slap2)
