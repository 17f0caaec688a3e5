"""A folder's `.dat` files, sorted into acquisitions by their names."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from gluflow.errors import GluflowError
from gluflow.formats.slap2.dat import EmptyFileError, open_dat
from gluflow.formats.slap2.meta import ScanPlan, read_meta
from gluflow.formats.slap2.names import DatName, find_meta, group_chunks
from gluflow.formats.slap2.pairing import Stretch, split_at_pauses
from gluflow.formats.slap2.recording import open_chunks
from gluflow.formats.text import natural_key

SAME_START_S = 5  # the paths' names are stamped one after the other


@dataclass(frozen=True)
class Acquisition:
    """All that one path recorded under one `.meta` file, in order."""

    name: DatName
    imaging_path: int
    plan: ScanPlan
    stretches: list[Stretch]


def find_epochs(files: Iterable[Path]) -> list[dict[int, Acquisition]]:
    """Return each epoch's acquisitions by imaging path. Modification times play no part."""
    by_meta: dict[Path, list[list[DatName]]] = {}
    for chunks in group_chunks(files):
        by_meta.setdefault(find_meta(chunks[0]), []).append(chunks)
    acquisitions = [_open_acquisition(meta, recordings) for meta, recordings in by_meta.items()]
    epochs: list[dict[int, Acquisition]] = []
    for acquisition in sorted(acquisitions, key=_order):
        if not epochs or not _belongs(acquisition, epochs[-1]):
            epochs.append({})
        epochs[-1][acquisition.imaging_path] = acquisition
    return [dict(sorted(epoch.items())) for epoch in epochs]


def _open_acquisition(meta: Path, recordings: list[list[DatName]]) -> Acquisition:
    first = recordings[0][0]
    if not meta.is_file():
        _imaging_path(first)  # a file that is no SLAP2 data at all deserves that message instead
    plan = read_meta(meta)
    numbers = [chunks[0].trial for chunks in recordings]
    if len(set(numbers)) < len(numbers) or (None in numbers and len(numbers) > 1):
        raise GluflowError(
            f"The files of {meta} mix continuous and triggered recordings, or hold a trial twice, so their "
            "order is unknown. Move the extra ones out of the data folder."
        )
    stretches = []
    for chunks in sorted(recordings, key=lambda chunks: chunks[0].trial or 0):
        try:
            stretches += split_at_pauses(chunks[0], open_chunks([name.file for name in chunks], plan))
        except EmptyFileError as error:
            stretches.append(Stretch(chunks[0], None, problem=str(error)))
    readable = next((stretch.name for stretch in stretches if stretch.recording), first)
    return Acquisition(first, first.imaging_path or _imaging_path(readable), plan, stretches)


def _imaging_path(name: DatName) -> int:
    try:
        return open_dat(name.file).imaging_path
    except EmptyFileError:
        return 1


def _order(acquisition: Acquisition) -> tuple:
    name = acquisition.name
    label, _ = natural_key(name.label)
    return name.started or datetime.min, label, acquisition.imaging_path, name.file


def _belongs(acquisition: Acquisition, epoch: dict[int, Acquisition]) -> bool:
    name, other = acquisition.name, next(iter(epoch.values())).name
    apart_s = ((name.started or datetime.min) - (other.started or datetime.min)).total_seconds()
    same_label = name.label.lower() == other.label.lower()
    return acquisition.imaging_path not in epoch and same_label and apart_s <= SAME_START_S
