"""One path's run of lines, and the `.meta` file that says which pixels its samples show."""

import errno
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from gluflow.errors import TrialError
from gluflow.io.slap2.dat import (
    LINE_HEADER,
    MAX_LINES_PER_CYCLE,
    DatFile,
    EmptyFileError,
    find_chunks,
    find_meta,
    open_dat,
    parse_name,
)

# In all that is read from one `.meta` file. They keep a corrupt one from exhausting memory.
MAX_NUMBERS = 2**25
MAX_CELLS = 2**20

MAX_LINES = 2**31 - 1  # 57 hours; `frame_line_idxs` is int32
PAUSE_LINES = 2000  # the clock must jump by this many line periods to count as a pause

# What reading a damaged `.meta` file raises, and the system's faults among those, which may pass.
_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError)
PASSING_FAULTS = (errno.EIO, errno.ESTALE, errno.ENOMEM, errno.EMFILE, errno.ETIMEDOUT)

Mode = Literal["raster", "both", "combined"]


# The `.meta` file: a MATLAB 7.3 file that says where each sample of a cycle belongs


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


# A recording: one `.dat` file, or its CYCLE chunks. Lines count from 0.


@dataclass(frozen=True)
class Recording:
    """The chunks that hold data. A missing chunk keeps its line numbers, so that time stays true."""

    plan: ScanPlan
    chunks: tuple[DatFile, ...]
    first_cycles: tuple[int, ...]
    warnings: tuple[str, ...]

    @property
    def n_channels(self) -> int:
        """How many channels are stored."""
        return len(self.chunks[0].channels)

    @property
    def cycle_lines(self) -> int:
        """How many lines a cycle has, empty ones included."""
        return len(self.plan.line_samples)

    @property
    def n_lines(self) -> int:
        """How many lines the recording spans."""
        return (self.first_cycles[-1] + self.chunks[-1].n_cycles) * self.cycle_lines

    def overlapping(self, start: float, stop: float) -> Iterator[tuple[DatFile, int]]:
        """Yield the chunks that hold any of these lines, each with the number of its first line."""
        for chunk, cycle in zip(self.chunks, self.first_cycles, strict=True):
            if cycle * self.cycle_lines < stop and (cycle + chunk.n_cycles) * self.cycle_lines > start:
                yield chunk, cycle * self.cycle_lines

    def read_headers(self, lines: np.ndarray) -> np.ndarray:
        """Return each line's `LINE_HEADER`; all zeros where there is no such line."""
        headers = np.zeros(len(lines), LINE_HEADER)
        for chunk, first in self.overlapping(lines.min(initial=MAX_LINES), lines.max(initial=0) + 1):
            inside = (lines >= first) & (lines < first + chunk.n_cycles * self.cycle_lines)
            headers[inside] = chunk.read_headers(lines[inside] - first)
        return headers

    def read_online_shifts(self, lines: np.ndarray) -> np.ndarray:
        """Return the microscope's own offsets, (lines, 3): z in µm, y and x in pixels; NaN in a gap."""
        headers = self.read_headers(lines)
        shifts = np.column_stack([headers["z_um"], headers["y_px"], headers["x_px"]]).astype(float)
        return np.where(headers["size"][:, None] > 0, shifts, np.nan)

    def clock_s(self, line: int) -> float:
        """Return a line's time on the microscope's clock; in a gap, counted back from the next chunk."""
        chunk, first = next(self.overlapping(line, np.inf))
        ticks = chunk.read_headers(np.array([max(line - first, 0)]))["ticks"][0]
        return int(ticks) / chunk.clock_hz - max(first - line, 0) * self.plan.line_period_s

    def find_pauses(self) -> list[int]:
        """Return the lines before which the laser stood still: where a file failed to advance."""
        period_s = self.plan.line_period_s
        first = self.first_cycles[0] * self.cycle_lines
        last = self.n_lines - self.cycle_lines
        clock_lines = (self.clock_s(last) - self.clock_s(first)) / period_s
        if abs(clock_lines - (last - first)) < PAUSE_LINES:  # so most files need only two headers read
            return []

        cycles = [
            first_cycle + np.arange(chunk.n_cycles)
            for chunk, first_cycle in zip(self.chunks, self.first_cycles, strict=True)
        ]
        lines = np.concatenate(cycles) * self.cycle_lines
        times_s = self.read_headers(lines)["ticks"] / self.chunks[0].clock_hz
        delay_lines = np.diff(times_s) / period_s - np.diff(lines)
        # Only between neighbouring cycles: across a gap, the place of a pause is unknown.
        are_neighbours = np.diff(lines) == self.cycle_lines
        return lines[1:][are_neighbours & (delay_lines >= PAUSE_LINES)].tolist()


def open_recording(file: Path) -> Recording:
    """Open the SLAP2 recording that a `.dat` file belongs to.

    Parameters
    ----------
    file
        Any of its `.dat` files. The `.meta` file, and any further CYCLE chunks, must lie beside it.

    Returns
    -------
    Recording
        Its scan plan and the layout of its lines. `FrameFormer` reads the samples.

    Raises
    ------
    TrialError
        A file is missing or damaged, or does not fit the others.

    Examples
    --------
    >>> recording = open_recording(Path("raw/acquisition_20260314_093000_DMD1-TRIAL000001.dat"))
    >>> duration_s = recording.n_lines * recording.plan.line_period_s
    """
    return open_chunks(find_chunks(file))


def open_chunks(files: Sequence[Path], plan: ScanPlan | None = None) -> Recording:
    """Open these chunks of one recording, given in order. `plan` saves reading the `.meta` again."""
    chunks = []
    empty = []
    for file in files:
        try:
            chunks.append(open_dat(file))
        except EmptyFileError as error:
            empty.append(error)
    if not chunks:
        raise empty[0]
    plan = plan or read_meta(find_meta(parse_name(files[0])))
    first_cycles = [parse_name(chunk.path).cycle or 0 for chunk in chunks]
    for chunk in chunks:
        _check_layout(chunk, chunks[0], plan)
    warnings = [*map(str, empty), *_cut_off(chunks), *_gaps(chunks, first_cycles)]
    recording = Recording(plan, tuple(chunks), tuple(first_cycles), tuple(warnings))
    if recording.n_lines > MAX_LINES:
        raise TrialError(f"{chunks[-1].path} ends after line {MAX_LINES}. Check its CYCLE number.")
    return recording


def _check_layout(chunk: DatFile, first: DatFile, plan: ScanPlan) -> None:
    height, width = chunk.field_shape
    if not np.array_equal(chunk.line_samples, plan.line_samples):
        fault = "their lines differ"
    elif any(members[0].max(initial=0) >= height * width for members in plan.members):
        fault = "its pixels lie outside the field"
    elif (chunk.channels, chunk.field_shape) != (first.channels, first.field_shape):
        raise TrialError(
            f"{chunk.path} and {first.path.name} differ in their channels or field, so they are not "
            "chunks of one recording. Move one out of the data folder."
        )
    else:
        return
    raise TrialError(
        f"{plan.path} does not describe {chunk.path.name}: {fault}. Check that they belong together."
    )


def _cut_off(chunks: list[DatFile]) -> Iterator[str]:
    for chunk in chunks:
        if chunk.spare_bytes:
            yield (
                f"{chunk.path.name} is cut off within its last cycle. "
                f"The {chunk.n_cycles} whole cycles before it are used."
            )


def _gaps(chunks: list[DatFile], first_cycles: list[int]) -> Iterator[str]:
    if first_cycles[0]:
        yield f"There is a gap before {chunks[0].path.name}: cycles 0 to {first_cycles[0] - 1} are missing."
    for (before, start), (chunk, cycle) in pairwise(zip(chunks, first_cycles, strict=True)):
        expected = start + before.n_cycles
        if cycle < expected:
            raise TrialError(
                f"{chunk.path} overlaps {before.path.name}, which runs to cycle {expected - 1}. "
                "Check their CYCLE numbers, or move one out of the data folder."
            )
        if cycle > expected:
            yield f"There is a gap before {chunk.path.name}: cycles {expected} to {cycle - 1} are missing."


# Superpixels: which pixels a plane's samples show


@dataclass(frozen=True)
class Superpixels:
    """The distinct superpixels of one plane, and the pixels that show them, both in row-major order."""

    field_shape: tuple[int, int]
    ids: np.ndarray
    of_sample: np.ndarray  # for every sample of the cycle, an index into `ids`; -1 if it is not used
    pixels: np.ndarray  # as row * width + column
    of_pixel: np.ndarray  # for every pixel, an index into `ids`

    @property
    def are_pixels(self) -> bool:
        """Whether each superpixel shows as one pixel, in the same order."""
        return np.array_equal(self.of_pixel, np.arange(len(self.ids)))

    @property
    def box(self) -> tuple[int, int, int, int]:
        """The top, left, height and width of the pixels' bounding box."""
        y, x = np.divmod(self.pixels, self.field_shape[1])
        return int(y.min()), int(x.min()), int(np.ptp(y)) + 1, int(np.ptp(x)) + 1

    def mask(self, box: tuple[int, int, int, int]) -> np.ndarray:
        """Return which pixels are sampled, within a box that holds them all."""
        top, left, height, width = box
        y, x = np.divmod(self.pixels, self.field_shape[1])
        mask = np.zeros((height, width), bool)
        mask[y - top, x - left] = True
        return mask


def find_superpixels(recording: Recording, plane: int, mode: Mode) -> Superpixels:
    """List a plane's raster superpixels, or ("both", "combined") its integration superpixels too.

    A raster superpixel shows as the pixel that names it, except in combined mode. Otherwise every member
    pixel shows its superpixel, and integration wins over raster.
    """
    plan = recording.plan
    shape = recording.chunks[0].field_shape
    area = shape[0] * shape[1]
    layers = [0] if mode == "raster" else [0, 1]  # layer 0 is raster, and 1 integration
    used = (plan.sample_planes == plane) & np.isin(plan.ids // area, layers)
    ids = np.unique(plan.ids[used])
    of_sample = np.where(used, np.searchsorted(ids, plan.ids), -1).astype(np.int32)

    # Each claim to a pixel: the pixel, and the superpixel that would show there.
    pixels = ids % area
    owners = ids
    if mode != "raster":
        painted = ids if mode == "combined" else ids[ids >= area]
        member_pixels, member_ids = plan.members[plane]
        is_painted = np.isin(member_ids, painted)
        pixels = np.concatenate([pixels, member_pixels[is_painted]])
        owners = np.concatenate([owners, member_ids[is_painted]])
    # Of several claims to a pixel the first is kept: by layer, then the superpixel that it names.
    order = np.argsort(-(owners // area), kind="stable")
    pixels, first = np.unique(pixels[order], return_index=True)
    of_pixel = np.searchsorted(ids, owners[order][first])
    return Superpixels(shape, ids, of_sample, pixels, of_pixel)
