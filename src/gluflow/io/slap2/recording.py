"""A recording: the lines of one `.dat` file, or of its CYCLE chunks. Lines count from 0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.slap2.dat import (
    LINE_HEADER,
    DatFile,
    EmptyFileError,
    find_chunks,
    find_meta,
    open_dat,
    parse_name,
)
from gluflow.io.slap2.meta import ScanPlan, read_meta

MAX_LINES = 2**31 - 1  # 57 hours; `frame_line_idxs` is int32
PAUSE_LINES = 2000  # the clock must jump by this many line periods to count as a pause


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
