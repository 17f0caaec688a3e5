"""The `.meta` file: a MATLAB 7.3 file that says where each sample of a cycle belongs."""

import errno
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gluflow.errors import TrialError
from gluflow.io.slap2.dat import (
    MAX_LINES_PER_CYCLE,
)

# In all that is read from one `.meta` file. They keep a corrupt one from exhausting memory.
MAX_NUMBERS = 2**25
MAX_CELLS = 2**20

# What reading a damaged `.meta` file raises, and the system's faults among those, which may pass.
_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError)
PASSING_FAULTS = (errno.EIO, errno.ESTALE, errno.ENOMEM, errno.EMFILE, errno.ETIMEDOUT)


@dataclass(frozen=True)
class ScanPlan:
    """One cycle of lines. A superpixel's id is `layer * pixels + row * width + column`."""

    path: Path
    line_period_s: float
    depths: np.ndarray  # of each plane, in µm; plane numbers where a newer file does not say
    line_planes: np.ndarray  # (lines,) index into `depths`; -1 for an empty line
    line_samples: np.ndarray  # (lines,)
    ids: np.ndarray  # the superpixel of every sample of the cycle
    members: list[np.ndarray]  # for each plane (2, n): pixels, and the ids of their superpixels

    @property
    def sample_planes(self) -> np.ndarray:
        """The plane of every sample of the cycle."""
        return np.repeat(self.line_planes, self.line_samples)


class _Reader:
    """Reads MATLAB's arrays and cells, up to a total size."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self.numbers_left = MAX_NUMBERS
        self.cells_left = MAX_CELLS

    def array(self, item: Any) -> np.ndarray:
        # An empty array is stored as its dimensions, which would pass for data.
        if np.any(item.attrs.get("MATLAB_empty", 0)):
            return np.zeros(0)
        self.numbers_left -= max(item.size, int(np.prod(item.chunks or 0, dtype=float)))
        if self.numbers_left < 0:
            raise ValueError(f"its scan plan holds more than {MAX_NUMBERS} numbers")
        if item.dtype.kind not in "iuf" and h5py.check_ref_dtype(item.dtype) is None:
            raise ValueError("its scan plan holds something other than numbers")
        return np.asarray(item[()])

    def cells(self, item: Any, limit: int = MAX_LINES_PER_CYCLE) -> list[Any]:
        if item.size > min(limit, self.cells_left):
            raise ValueError("its scan plan has too many entries")
        self.cells_left -= item.size
        return [self.file[reference] for reference in self.array(item).ravel()]

    def integers(self, item: Any) -> np.ndarray:
        array = self.array(item)
        if not np.all((array >= 0) & (array < 2**32)):
            raise ValueError("its scan plan holds an impossible index")
        return array.astype(np.int64)

    def lines(self, item: Any) -> list[np.ndarray]:
        return [self.integers(cell).ravel() for cell in self.cells(item)]


def read_meta(path: Path) -> ScanPlan:
    """Read either layout of a `.meta` file."""
    if not path.is_file():
        raise TrialError(
            f"{path} is missing. A SLAP2 .dat file cannot be read without its .meta file: "
            "copy it into the same folder."
        )
    status = path.stat()
    return _read_meta(path, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@lru_cache(maxsize=2)  # a job opens its trial several times, and a plan can have thousands of lines
def _read_meta(path: Path, edition: tuple[int, ...]) -> ScanPlan:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read_plan(_Reader(file), path)
    except _DAMAGE as error:
        if getattr(error, "errno", None) in PASSING_FAULTS:
            raise
        raise TrialError(
            f"{path} is not a readable SLAP2 .meta file ({error}). Copy it again from the microscope."
        ) from error


def read_clock_zero(path: Path) -> datetime | None:
    """Return when the line clock read zero, if the `.meta` file says so without doubt.

    Its `fpgaTimeReference` is a MATLAB datetime, whose value lies among the file's objects as milliseconds
    since 1970, in a real and an imaginary part. Nothing else there is a complex number.
    """
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "fpgaTimeReference" not in file:
                return None
            cells = _Reader(file).cells(file["#subsystem#/MCOS"])
            (date,) = (cell for cell in cells if isinstance(cell, h5py.Dataset) and cell.dtype.names)
            return datetime(1970, 1, 1) + timedelta(milliseconds=float(date[0, 0]["real"]))
    except _DAMAGE:
        return None


def read_rois(path: Path) -> list[tuple[float, np.ndarray]]:
    """Return the depth and the (pixels, 2) DMD rows and columns, from 0, of each ROI that was planned.

    An ROI that does not list its pixels has none. The list is empty if the file does not describe its ROIs.
    """
    try:
        with h5py.File(path, "r", locking=False) as file:
            reader = _Reader(file)
            return [_read_roi(reader, roi) for roi in reader.cells(file["AcquisitionContainer/ROIs/rois"])]
    except _DAMAGE as error:
        if getattr(error, "errno", None) in PASSING_FAULTS:
            raise
        return []


def _read_roi(reader: _Reader, roi: Any) -> tuple[float, np.ndarray]:
    kind = "".join(map(chr, reader.integers(roi["constructor"]).ravel()))
    listed = reader.integers(roi["shapeData"]) if "ArbitraryRoi" in kind else np.zeros(0, np.int64)
    return float(reader.array(roi["z"]).flat[0]), listed.reshape(2, -1).T - 1


def _read_plan(reader: _Reader, path: Path) -> ScanPlan:
    period_s = float(reader.array(reader.file["linePeriod_s"]).item())
    if not 1e-6 <= period_s <= 0.1:
        raise ValueError(f"linePeriod_s is {period_s}")
    container = reader.file["AcquisitionContainer"]
    is_older = isinstance(container.get("ParsePlan"), h5py.Group) and len(container["ParsePlan"]) > 0
    read_layout = _read_older if is_older else _read_newer
    ids, planes, depths, maps = read_layout(reader, container)
    if len(planes) != len(ids) or not ids or np.any(planes >= len(depths)):
        raise ValueError("its lines and planes do not match")
    samples = np.array([len(line) for line in ids])
    members = [_read_members(reader, cell) for cell in maps]
    members += [np.zeros((2, 0), np.int64)] * (len(depths) - len(members))
    return ScanPlan(path, period_s, depths, planes, samples, np.concatenate(ids), members)


def _read_older(reader: _Reader, container: Any) -> tuple[list, np.ndarray, np.ndarray, list]:
    plan = container["ParsePlan"]
    ids = reader.lines(plan["acqParsePlan/superPixelID"])
    planes = _line_planes(ids, reader.lines(plan["acqParsePlan/sliceIdx"]))
    depths = reader.array(plan["zs"]).ravel().astype(float)
    if len(depths) > MAX_LINES_PER_CYCLE:
        raise ValueError("its scan plan has too many planes")
    return ids, planes, depths, _read_maps(reader, plan)


def _read_newer(reader: _Reader, container: Any) -> tuple[list, np.ndarray, np.ndarray, list]:
    plan = container["AcquisitionPlan"]
    if "superPixelIDs" in plan:
        ids = reader.lines(plan["superPixelIDs"])
    else:
        ids = [_first_members(reader, line) for line in reader.cells(plan["activeSuperPixels"])]
    numbers = _line_planes(ids, reader.lines(plan["activeZs"]))
    used = np.unique(numbers[numbers >= 0])
    if 0 in used:
        raise ValueError("its activeZs do not count from 1")
    maps = _read_maps(reader, plan)
    planes = np.where(numbers >= 0, np.searchsorted(used, numbers), -1)
    depths = _roi_depths(reader, container)
    depths = depths if len(depths) == len(used) else used.astype(float)
    return ids, planes, depths, [maps[number - 1] for number in used if number <= len(maps)]


def _line_planes(ids: list[np.ndarray], planes: list[np.ndarray]) -> np.ndarray:
    if len(ids) != len(planes) or any(len(i) and not len(p) for i, p in zip(ids, planes, strict=True)):
        raise ValueError("a line has no plane")
    return np.array([plane[0] if len(line) else -1 for line, plane in zip(ids, planes, strict=True)])


def _first_members(reader: _Reader, line: Any) -> np.ndarray:
    if line.dtype.kind != "O":
        return reader.integers(line).ravel()
    return np.array([reader.integers(cell).flat[0] for cell in reader.cells(line)], np.int64)


def _read_maps(reader: _Reader, plan: Any) -> list[Any]:
    return reader.cells(plan["pixelReplacementMaps"]) if "pixelReplacementMaps" in plan else []


def _read_members(reader: _Reader, cell: Any) -> np.ndarray:
    members = reader.integers(cell)
    if members.size and (members.ndim != 2 or len(members) != 2):
        raise ValueError("a pixel replacement map does not have two columns")
    return members.reshape(2, members.size // 2)


def _roi_depths(reader: _Reader, container: Any) -> np.ndarray:
    """Return the distinct depths of the ROIs; a newer plan numbers its planes but gives no depths."""
    rois = reader.cells(container["ROIs/rois"]) if "ROIs/rois" in container else []
    depths = [reader.array(roi["z"]).ravel() for roi in rois if isinstance(roi, h5py.Group) and "z" in roi]
    return np.unique(np.concatenate([np.zeros(0), *depths]))
