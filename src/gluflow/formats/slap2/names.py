"""What the microscope says in a file's name."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

ENDING = re.compile(r"(?:-TRIAL(?P<trial>\d{1,18}))?(?:-CYCLE-?(?P<cycle>\d{1,18}))?$", re.IGNORECASE)
PATH = re.compile(r"_?DMD([12])$", re.IGNORECASE)
TIME = re.compile(r"_?(\d{8}_\d{6})$")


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
    """Take a `.dat` or `.meta` file's name apart."""
    ending = ENDING.search(file.stem)
    trial, cycle = (int(text) if text else None for text in ending.groups()) if ending else (None, None)
    label = stem = ENDING.sub("", file.stem)
    if path := PATH.search(label):
        label = label[: path.start()]
    started = None
    if time := TIME.search(label):
        try:
            started, label = datetime.strptime(time[1], "%Y%m%d_%H%M%S"), label[: time.start()]
        except ValueError:
            started = None  # digits, but no date
    return DatName(file, stem, label, started, int(path[1]) if path else None, trial, cycle)


def list_files(folder: Path, suffix: str) -> list[Path]:
    """Return a folder's files with this ending, in any letter case, without hidden ones."""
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
