"""One `.dat` file: its name, a header, then cycles of lines that all have the same layout."""

import contextlib
import re
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gluflow.errors import TrialError

MAGIC = 0x13371EE7  # begins and ends the file's header, and marks every line
MISSING = -32768  # a sample without a value
MAPPED_WORDS = 2**24  # 32 MiB of a file are mapped at once for its line headers

# Far beyond any real file. They keep a corrupt header from exhausting memory.
MAX_HEADER_BYTES = 2**16
MAX_LINES_PER_CYCLE = 100_000
MAX_CYCLE_BYTES = 2**28
MAX_SIDE_PX = 4096
MAX_CHANNELS = 16

# The header is a list of (id, value) pairs. These are the ids of the fields that we need.
FIELD_IDS = {
    "firstCycleOffsetBytes": 0,
    "lineHeaderSizeBytes": 1,
    "laserPathIdx": 2,
    "bytesPerCycle": 3,
    "linesPerCycle": 4,
    "dmdPixelsPerRow": 6,
    "dmdPixelsPerColumn": 7,
    "numChannels": 8,
    "channelMask": 9,
    "channelsInterleave": 11,
    "fpgaSystemClock_Hz": 12,
}
LINE_HEADER = np.dtype(
    [
        ("size", "<u4"),
        ("magic", "<u4"),
        ("line", "<u4"),
        ("acquisition", "<u4"),
        ("flags", "<u4"),
        ("x_px", "<i2"),
        ("y_px", "<i2"),
        ("ticks", "<u8"),
        ("z_um", "<f4"),
        ("z_feedback_um", "<f4"),
    ]
)


# The parts of a file's name, from its end; see `DatName`.
TRIAL_AND_CYCLE = re.compile(
    r"(?:-TRIAL(?P<trial>\d{1,18}))?(?:-CYCLE-?(?P<cycle>\d{1,18}))?$", re.IGNORECASE
)
PATH = re.compile(r"_?DMD([12])$", re.IGNORECASE)
TIME = re.compile(r"_?(\d{8}_\d{6})$")


class EmptyFileError(TrialError):
    """A file ends before its first whole cycle, as when an acquisition is aborted."""


@dataclass(frozen=True)
class DatFile:
    """Where everything lies in one file. Positions count 16-bit words from the start of a cycle."""

    path: Path
    imaging_path: int  # from 1
    field_shape: tuple[int, int]
    channels: tuple[int, ...]  # the hardware channels that are stored, from 1
    clock_hz: int
    data_offset: int  # bytes
    cycle_words: int
    header_words: int
    line_starts: np.ndarray
    line_samples: np.ndarray  # in each channel
    n_cycles: int
    spare_bytes: int  # of a last cycle that was cut off

    def map_cycles(self, start: int, stop: int) -> np.ndarray:
        """Map cycles, read-only, as (cycles, words). Memory is given back when the array is dropped."""
        offset = self.data_offset + 2 * self.cycle_words * start
        return np.asarray(np.memmap(self.path, "<i2", "r", offset, (stop - start, self.cycle_words)))

    def read_headers(self, lines: np.ndarray) -> np.ndarray:
        """Return the `LINE_HEADER` of each of this file's given lines."""
        headers = np.zeros(len(lines), LINE_HEADER)
        headers["z_feedback_um"] = np.nan
        words = headers.view("<i2").reshape(len(lines), LINE_HEADER.itemsize // 2)
        cycles, within = np.divmod(lines, len(self.line_starts))
        # Block by block, so that a long recording is never resident at once.
        blocks = cycles // max(1, MAPPED_WORDS // self.cycle_words)
        for block in np.unique(blocks):
            chosen = np.flatnonzero(blocks == block)
            first = int(cycles[chosen].min())
            mapped = self.map_cycles(first, int(cycles[chosen].max()) + 1)
            columns = self.line_starts[within[chosen], None] + np.arange(self.header_words)
            words[chosen, : self.header_words] = mapped[cycles[chosen, None] - first, columns]
        if np.any(headers["magic"] != MAGIC):
            raise self.damage_at(int(lines[np.argmax(headers["magic"] != MAGIC)]))
        return headers

    def damage_at(self, line: int) -> TrialError:
        """Return the error for a line that does not begin where it should."""
        return _damaged(self.path, f"line {line + 1} lacks the magic number")


def open_dat(path: Path) -> DatFile:
    """Read and check a file's header and the layout of its first cycle."""
    try:
        with path.open("rb") as file:
            fields = _read_fields(file, path)
            offset = fields["firstCycleOffsetBytes"]
            cycle_bytes = fields["bytesPerCycle"]
            n_cycles, spare_bytes = divmod(path.stat().st_size - offset, cycle_bytes)
            file.seek(offset)
            starts, samples = _walk_lines(file.read(cycle_bytes), fields, path)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise TrialError(f"{path} cannot be opened: {error.strerror}. Check the file.") from error
    return DatFile(
        path=path,
        imaging_path=fields["laserPathIdx"] + 1,
        field_shape=(fields["dmdPixelsPerColumn"], fields["dmdPixelsPerRow"]),
        channels=tuple(bit + 1 for bit in range(32) if fields["channelMask"] >> bit & 1),
        clock_hz=fields["fpgaSystemClock_Hz"],
        data_offset=offset,
        cycle_words=cycle_bytes // 2,
        header_words=fields["lineHeaderSizeBytes"] // 2,
        line_starts=starts,
        line_samples=samples,
        n_cycles=n_cycles,
        spare_bytes=spare_bytes,
    )


def has_magic(path: Path) -> bool:
    """Say whether a file begins as a SLAP2 `.dat` does."""
    try:
        with path.open("rb") as file:
            return file.read(4) == struct.pack("<I", MAGIC)
    except OSError:
        return False


def _read_fields(file: BinaryIO, path: Path) -> dict[str, int]:
    start = file.read(MAX_HEADER_BYTES)
    if not struct.pack("<I", MAGIC).startswith(start[:4]):
        raise TrialError(
            f"{path} is not a SLAP2 data file: its magic number is wrong. "
            "Copy it again from the microscope, or move it out of the data folder."
        )
    if len(start) < 12:  # the magic number, the version and the header's size
        raise _empty(path)
    _, version, size = struct.unpack_from("<3I", start)
    if version != 2:
        raise TrialError(
            f"{path} has SLAP2 file version {version}; only version 2 can be read. "
            "Move it out of the data folder."
        )
    if size % 8 or not 16 <= size <= MAX_HEADER_BYTES:
        raise _damaged(path, f"its header claims an impossible size of {size} bytes")
    if len(start) < size:
        raise _empty(path)
    *pairs, end = struct.unpack_from(f"<{size // 4 - 3}I", start, 12)
    if end != MAGIC:
        raise _damaged(path, "its header does not end in the magic number")
    found = dict(zip(pairs[::2], pairs[1::2], strict=True))
    if absent := [name for name, key in FIELD_IDS.items() if key not in found]:
        raise _damaged(path, f"its header lacks {absent[0]}")
    fields = {name: found[key] for name, key in FIELD_IDS.items()}
    _check_fields(fields, size, path)
    return fields


def _check_fields(fields: dict[str, int], header_bytes: int, path: Path) -> None:
    allowed = {
        "firstCycleOffsetBytes": range(header_bytes, 2**20, 2),
        "lineHeaderSizeBytes": (32, 40),
        "laserPathIdx": range(2),
        "linesPerCycle": range(1, MAX_LINES_PER_CYCLE + 1),
        "bytesPerCycle": range(fields["linesPerCycle"] * fields["lineHeaderSizeBytes"], MAX_CYCLE_BYTES, 2),
        "dmdPixelsPerRow": range(1, MAX_SIDE_PX + 1),
        "dmdPixelsPerColumn": range(1, MAX_SIDE_PX + 1),
        "numChannels": range(1, MAX_CHANNELS + 1),
        "channelsInterleave": (0,),
        "fpgaSystemClock_Hz": range(1, 2**32),
    }
    for name, values in allowed.items():
        if fields[name] not in values:
            raise _damaged(path, f"its header gives an impossible {name} of {fields[name]}")
    if fields["channelMask"].bit_count() != fields["numChannels"]:
        raise _damaged(path, "its header's numChannels and channelMask disagree")


def _walk_lines(cycle: bytes, fields: dict[str, int], path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return where each line starts and how many samples it has, by following the size words."""
    header = fields["lineHeaderSizeBytes"]
    sample_bytes = 2 * fields["numChannels"]
    starts = []
    samples = []
    position = 0
    for line in range(fields["linesPerCycle"]):
        if position + header > len(cycle):
            break
        size, magic = struct.unpack_from("<2I", cycle, position)
        if magic != MAGIC or size < header or (size - header) % sample_bytes:
            raise _damaged(path, f"line {line + 1} is not laid out as the header says")
        starts.append(position // 2)
        samples.append((size - header) // sample_bytes)
        position += size
    whole = len(starts) == fields["linesPerCycle"]
    if len(cycle) < fields["bytesPerCycle"] and (not whole or position == fields["bytesPerCycle"]):
        raise _empty(path)
    if not whole or position != fields["bytesPerCycle"]:
        raise _damaged(path, "its lines do not add up to the header's bytesPerCycle")
    return np.array(starts, np.int64), np.array(samples, np.int64)


def _damaged(path: Path, fault: str) -> TrialError:
    return TrialError(
        f"{path} is damaged: {fault}. Copy it again from the microscope, or move it out of the data folder."
    )


def _empty(path: Path) -> EmptyFileError:
    return EmptyFileError(f"{path} ends before its first whole cycle. If the copy was cut off, repeat it.")


# File names


@dataclass(frozen=True)
class DatName:
    """`<label>_<date>_<time>_DMD<n>-TRIAL<trial>-CYCLE-<cycle>.dat`; all but the label may be absent."""

    file: Path
    stem: str  # that of the `.meta` file
    label: str
    started: datetime | None
    imaging_path: int | None
    trial: int | None
    cycle: int | None


def parse_name(file: Path) -> DatName:
    """Take a `.dat` or `.meta` file's name apart, from its end."""
    trial = cycle = None
    if numbers := TRIAL_AND_CYCLE.search(file.stem):
        trial = int(numbers["trial"]) if numbers["trial"] else None
        cycle = int(numbers["cycle"]) if numbers["cycle"] else None
    stem = TRIAL_AND_CYCLE.sub("", file.stem)

    label = stem
    imaging_path = None
    if dmd := PATH.search(label):
        imaging_path = int(dmd[1])
        label = label[: dmd.start()]

    started = None
    if time := TIME.search(label):
        with contextlib.suppress(ValueError):  # digits, but no date
            started = datetime.strptime(time[1], "%Y%m%d_%H%M%S")
            label = label[: time.start()]
    return DatName(file, stem, label, started, imaging_path, trial, cycle)


def list_files(folder: Path, suffix: str) -> list[Path]:
    """Return a folder's files with this extension, in any letter case, without hidden ones."""
    files = (file for file in folder.iterdir() if file.suffix.lower() == suffix)
    return sorted(file for file in files if not file.name.startswith(".") and not file.is_dir())


def find_meta(name: DatName) -> Path:
    """Return the `.meta` file of a `.dat` file, or the name that it should have."""
    expected = name.file.with_name(f"{name.stem}.meta")
    if expected.exists() or not expected.parent.is_dir():
        return expected
    alike = (file for file in list_files(expected.parent, ".meta") if file.stem.lower() == name.stem.lower())
    return next(alike, expected)


def group_chunks(files: Iterable[Path]) -> list[list[DatName]]:
    """Gather the CYCLE chunks of each recording, in order. Any other file is a recording of its own."""
    groups: dict[tuple, list[DatName]] = {}
    for name in map(parse_name, files):
        key = (name.file.parent, name.stem.lower(), name.trial, name.cycle is None)
        groups.setdefault(key, []).append(name)
    return [sorted(group, key=lambda name: name.cycle or 0) for group in groups.values()]


def find_chunks(file: Path) -> list[Path]:
    """Return all the files of the recording that `file` belongs to."""
    if parse_name(file).cycle is not None and file.exists():
        for group in group_chunks(list_files(file.parent, ".dat")):
            if any(name.file.name == file.name for name in group):
                return [name.file for name in group]
    return [file]
