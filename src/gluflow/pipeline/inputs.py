"""Knowing a raw or side file again, wherever it lies and whatever its date.

A large file is only sampled for its fingerprint, so an edit could pass unseen but for its date. The date at
which it was first seen is its `edition`, and the first job to read it stores a checksum of the whole. If the
date has changed since, as after a copy, that checksum decides whether it is the same edition.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError
from gluflow.io.files import content_of, files_in, fingerprint

CHECKSUMS = "work/checksums"
BLOCK_BYTES = 2**24
MAX_WATCHED = 16  # of a trial's files: a sequence of images has thousands
NOTICEABLE_BYTES = 10**8

Mark = dict[str, Any]

log = logging.getLogger(__name__)


class Fingerprints:
    """Takes each input's fingerprint once, with its edition if it is large.

    Parameters
    ----------
    results
        The experiment's results, with any checksums of earlier runs.
    earlier
        The last run's fingerprints, by path.
    """

    def __init__(self, results: Path, earlier: Mapping[str, Mark]) -> None:
        self._folder = results / CHECKSUMS
        self._taken: dict[str, Mark] = {}
        self._editions = {
            (content_of(mark), mark["changed_ns"]): mark["edition"]
            for mark in earlier.values()
            if "edition" in mark
        }

    def __call__(self, file: str) -> Mark:
        """Return a file's fingerprint."""
        if file not in self._taken:
            mark = fingerprint(Path(file))
            if "changed_ns" in mark:
                mark["edition"] = self._edition(file, mark)
            self._taken[file] = mark
        return self._taken[file]

    def _edition(self, file: str, mark: Mark) -> int:
        date_ns: int = mark["changed_ns"]
        summed = self._checksums.get(mark["sampled_sha256"], {})
        if (content_of(mark), date_ns) in self._editions:
            return self._editions[content_of(mark), date_ns]
        if not summed or date_ns in summed.values():
            return date_ns
        if mark["bytes"] > NOTICEABLE_BYTES:
            log.info("%s has another date than before. Reading it, to see whether it has changed.", file)
        return summed.get(checksum(Path(file)), date_ns)

    @cached_property
    def _checksums(self) -> dict[str, dict[str, int]]:
        """By sampled hash, the edition that has each checksum."""
        found: dict[str, dict[str, int]] = {}
        for file in self._folder.glob("*_*.crc"):
            sampled, _, edition = file.stem.partition("_")
            if text := file.read_text():
                found.setdefault(sampled, {})[text] = int(edition)
        return found


def identity(mark: Mark) -> list[Any]:
    """Return the part of a fingerprint that results depend on."""
    return [*content_of(mark), mark.get("edition")]


def checksum(path: Path) -> str:
    """Return the CRC-32 of all of a file or folder. It takes no longer than reading does."""
    from imagecodecs import deflate_crc32

    value = 0
    for file in files_in(path) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            while block := stream.read(BLOCK_BYTES):
                value = deflate_crc32(block, value)
    return f"{value:08x}"


def some_of(files: Sequence[str]) -> Sequence[str]:
    """Return those of a trial's files that a job watches for changes."""
    return files[:: math.ceil(len(files) / MAX_WATCHED) or 1]


def confirm_unchanged(results: Path, planned: Mapping[str, Mark]) -> None:
    """Refuse a job's result if its inputs are no longer those planned for, and store missing checksums."""
    for file, mark in planned.items():
        if results.resolve().is_relative_to(Path(file).resolve()):  # a folder that the run itself changes
            continue
        now = fingerprint(Path(file))
        if content_of(now) != content_of(mark):
            raise GluflowError(
                f"{file} was changed or removed while the run was going on. Run the same command again."
            )
        if "edition" in mark and now["changed_ns"] == mark["changed_ns"]:
            _store_checksum(
                Path(file), results / CHECKSUMS / f"{mark['sampled_sha256']}_{mark['edition']}.crc"
            )


def forget_unfinished_checksums(results: Path) -> None:
    """Let a checksum whose job was killed be taken again."""
    for file in (results / CHECKSUMS).glob("*_*.crc"):
        if not file.stat().st_size:
            file.unlink()


def _store_checksum(file: Path, store: Path) -> None:
    store.parent.mkdir(parents=True, exist_ok=True)
    try:
        store.touch(exist_ok=False)  # many trials may share one file, which only the first need read
    except FileExistsError:
        return
    store.write_text(checksum(file))
