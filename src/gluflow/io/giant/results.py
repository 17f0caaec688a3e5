"""Opening results, ours or GIAnT's. Files are found beside each other, so a moved folder still opens."""

import os
from contextlib import ExitStack
from pathlib import Path, PureWindowsPath
from typing import Any, Self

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

# Fields of the trial table. Each is (paths, trials) file names.
_RAW_FILES = "filename"
_ALIGNMENT_FILES = "motion_correction/fn_adata"


class Results:
    """An experiment's results, open until `close` or the end of a `with` block.

    Parameters
    ----------
    location
        The results folder, or its `experiment_summary.h5`.

    Attributes
    ----------
    folder : pathlib.Path
        The results folder.
    is_slap2 : bool
        Whether the data come from a SLAP2 microscope, rather than from a raster scan or a camera.
    params : dict
        The analysis parameters under GIAnT's names. gluflow's settings are in `params["gluflow"]`.
    paths : dict of int to ImagingPath
        Each imaging path (a field that is analysed on its own) by its number, from 1.

    Examples
    --------
    >>> with gluflow.open_results("results") as results:
    ...     for number, path in results.paths.items():
    ...         print(number, path.n_sources)
    """

    _path_type = ImagingPath

    def __init__(self, location: str | os.PathLike[str]) -> None:
        summary_path = _find_summary(Path(location).expanduser().absolute())
        self.folder = folder_of(summary_path)

        # A renamed summary may come from another run than the per-trial file beside it.
        per_trial_path = summary_path.with_name(Path(PER_TRIAL_SUMMARY).name)
        has_per_trial = summary_path.name == Path(SUMMARY).name and per_trial_path.is_file()

        with ExitStack() as files:
            summary = files.enter_context(open_file(summary_path))
            _check_summary(summary)
            per_trial = files.enter_context(open_file(per_trial_path)) if has_per_trial else None
            self.is_slap2 = _is_slap2(summary)
            axes = file_axes(summary, swapped=not self.is_slap2)
            self.params: dict[str, Any] = get_struct(summary["params"], axes) if "params" in summary else {}
            self.paths = self._open_paths(summary, per_trial, axes)
            self._files = files.pop_all()  # nothing failed, so they stay open

    def path(self, number: int | None = None) -> ImagingPath:
        """Return one imaging path, with its sources, traces and images.

        Parameters
        ----------
        number
            The path's number, from 1. It can be left out where there is only one, as for raster data.

        Returns
        -------
        ImagingPath

        Raises
        ------
        GluflowError
            There is no such path, or there are several and none was named.

        Examples
        --------
        >>> path = results.path()
        >>> second = slap2_results.path(2)
        """
        if number is None and len(self.paths) == 1:
            (number,) = self.paths
        if number not in self.paths:
            raise GluflowError(
                f"{self.folder} has the imaging paths {list(self.paths)}. Ask for one of those."
            )
        return self.paths[number]

    def close(self) -> None:
        """Close the files, as leaving a `with` block does.

        Arrays that were read stay valid. Reading anything more raises `ValueError`.

        Examples
        --------
        >>> results = gluflow.open_results("results")
        >>> dff = results.path().dff()
        >>> results.close()
        """
        self._files.close()

    def __enter__(self) -> Self:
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
            paths[number] = self._path_type(
                number, trials, self.params, axes, group, per_trial_groups.get(number)
            )
        return paths

    def _trials(self, group: h5py.Group, table: dict[str, np.ndarray]) -> list[TrialRecord]:
        frame_counts = get_vector(group, "frame_info/trial_num_frames").astype(int).tolist()
        n_trials = len(frame_counts)
        names = _one_per_trial(get_vector(group, "gluflow/trial_names"), n_trials)
        failures = _one_per_trial(get_vector(group, "gluflow/trial_failures"), n_trials)
        raw_files = _one_per_trial(table.get(_RAW_FILES, ()), n_trials)
        alignment_files = _one_per_trial(table.get(_ALIGNMENT_FILES, ()), n_trials)

        trials = []
        start = 0
        for index, n_frames in enumerate(frame_counts):
            # GIAnT records no names or failures, and its file names may be those of Windows.
            name = names[index] or PureWindowsPath(raw_files[index]).stem or f"trial {index + 1}"
            failure = failures[index] or ("" if n_frames else "It was skipped.")
            alignment_file = self._find_alignment_file(alignment_files[index])
            trials.append(TrialRecord(name, slice(start, start + n_frames), failure, alignment_file))
            start += n_frames
        return trials

    def _find_alignment_file(self, name: str) -> Path | None:
        path = self.folder / "motion_correction" / PureWindowsPath(name).name
        return path if path.is_file() else None


def folder_of(summary: Path) -> Path:
    """Return the results folder that a summary file belongs to."""
    return summary.parents[1] if summary.parent.name == Path(SUMMARY).parent.name else summary.parent


def _one_per_trial(texts: Any, n_trials: int) -> list[str]:
    """Return the texts, or empty ones where the file does not hold one for each trial."""
    return list(texts) if len(texts) == n_trials else [""] * n_trials


def _read_trial_table(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        return {}
    with open_file(path) as file:
        axes = file_axes(file, swapped=False)
        present = [name for name in (_RAW_FILES, _ALIGNMENT_FILES) if name in file]
        return {name: axes.load(get_array(file[name])) for name in present}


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
    """Ask the parameters which microscope it was, or else look for fields that only SLAP2 has."""
    flag = get_scalar(file, "params/isSLAP2")
    if flag is not None:
        return bool(flag)
    microscope = get_scalar(file, "params/microscope")
    if microscope is not None:
        return str(microscope).casefold() == "slap2"
    groups = path_groups(file).values()
    return any("Z_depths" in group or "frame_info/onlineXshifts" in group for group in groups)
