"""Files on disk: writing them whole or not at all, finding a recording's neighbours, and noticing changes."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError
from gluflow.io.text import natural_key

# A fingerprint hashes a small file whole, and of a larger one only evenly spaced pieces.
WHOLE_BYTES = 2**22
PIECES = 16
PIECE_BYTES = 2**14
MAX_FOLDER_FILES = 1_000_000

_MAT_HEADER = b"MATLAB 5.0 MAT-file, written by gluflow".ljust(116)  # the format's length of free text


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and rename it once the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The name keeps its ending, by which libraries choose a format.
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


# Finding files


def files_like(folder: Path, pattern: str) -> list[Path]:
    """The files whose names match in any letter case, in natural order; no hidden or lock files."""
    wanted = re.compile(rf"(?![.~])(?:{pattern})", re.IGNORECASE)
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if wanted.fullmatch(entry.name) and entry.is_file()]
    return [folder / name for name in sorted(names, key=natural_key)]


# Fingerprints: cheap marks by which a changed input is noticed


def fingerprint(path: Path) -> dict[str, Any]:
    """Size and SHA-256. A large file is only sampled, so its time of change counts as well."""
    try:
        return _of_folder(path) if path.is_dir() else _of_file(path)
    except FileNotFoundError:
        return {"bytes": 0, "missing": True}
    except PermissionError as error:
        raise GluflowError(f"{error.filename} may not be read. Check its permissions.") from error


def content_of(mark: dict[str, Any]) -> tuple[Any, ...]:
    """The part of a fingerprint that a copy of the file shares."""
    return mark["bytes"], mark.get("sha256") or mark.get("sampled_sha256")


def files_in(folder: Path) -> Iterator[Path]:
    """The visible files below a folder, in a fixed order."""
    count = 0
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        count += len(names)
        if count > MAX_FOLDER_FILES:
            raise GluflowError(f"{folder} holds over {MAX_FOLDER_FILES:,} files. Is it the right folder?")
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))


def _of_file(path: Path) -> dict[str, Any]:
    status = path.stat()
    with path.open("rb") as file:
        if status.st_size <= WHOLE_BYTES:
            return {"bytes": status.st_size, "sha256": hashlib.sha256(file.read()).hexdigest()}
        digest = hashlib.sha256()
        for piece in range(PIECES):
            file.seek((status.st_size - PIECE_BYTES) * piece // (PIECES - 1))
            digest.update(file.read(PIECE_BYTES))
    return {"bytes": status.st_size, "sampled_sha256": digest.hexdigest(), "changed_ns": status.st_mtime_ns}


def _of_folder(folder: Path) -> dict[str, Any]:
    """Names and sizes of all, and the content of a sample: a Zarr movie has one file per chunk."""
    files = [file for file in files_in(folder) if file.is_file()]
    states = [file.stat() for file in files]
    listing = [
        (str(file.relative_to(folder)), state.st_size) for file, state in zip(files, states, strict=True)
    ]
    contents = [content_of(_of_file(file)) for file in files[:: 1 + len(files) // PIECES]]
    return {
        "bytes": sum(state.st_size for state in states),
        "sampled_sha256": hashlib.sha256(ascii([listing, contents]).encode()).hexdigest(),
        "changed_ns": sum(state.st_mtime_ns for state in states),
    }


# MATLAB files


def write_mat(path: Path, variables: Mapping[str, Any]) -> None:
    """Write version 5, with dictionaries as structs and vectors as rows. Equal values give equal bytes."""
    from scipy.io import savemat

    with atomic_path(path) as partial, partial.open("wb") as file:
        savemat(file, variables, long_field_names=True)
        file.seek(0)
        file.write(_MAT_HEADER)  # in place of one with the time
