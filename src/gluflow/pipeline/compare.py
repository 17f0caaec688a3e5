"""How two sets of results differ: in settings, versions, inputs and numbers."""

import itertools
import math
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.contents import open_contents
from gluflow.io.files import content_of
from gluflow.pipeline import provenance
from gluflow.pipeline.status import BATCH
from gluflow.schema import flatten

BLOCK_VALUES = 2**22


@dataclass
class Comparison:
    """The differences as (kind, description), and how much was looked at."""

    tolerance: float
    differences: list[tuple[str, str]] = field(default_factory=list)
    n_files: int = 0
    n_arrays: int = 0

    def add(self, kind: str, descriptions: Any, prefix: str = "") -> None:
        """Note differences of one kind."""
        self.differences += [(kind, prefix + text) for text in descriptions]


def compare_results(first: Path, second: Path, tolerance: float = 0.0) -> Comparison:
    """Compare two results folders. Numbers may differ by `tolerance` times their array's typical size."""
    comparison = Comparison(tolerance)
    places = [_experiments(first), _experiments(second)]
    comparison.add("experiments", _one_sided(*places))
    for place in (place for place in places[0] if place in places[1]):
        _compare_experiment(first / place, second / place, f"{place}: " if place else "", comparison)
    return comparison


def _experiments(results: Path) -> list[str]:
    if (results / provenance.FILE_NAME).is_file():
        return [""]
    batch = ledger.read_json(results / BATCH)
    found = sorted(path.parent.name for path in results.glob(f"*/{provenance.FILE_NAME}"))
    if not found:
        raise GluflowError(f"{results} has no {provenance.FILE_NAME}. Name a folder of gluflow's results.")
    return [place for place in found if batch is None or place in batch["names"]]


def _compare_experiment(first: Path, second: Path, prefix: str, comparison: Comparison) -> None:
    records = [_record(first), _record(second)]
    unfinished = (
        folder for folder, record in zip((first, second), records, strict=True) if not record["complete"]
    )
    comparison.add("progress", (f"{folder} is unfinished" for folder in unfinished), prefix)
    comparison.add("settings", _changed(*map(_settings, records)), prefix)
    comparison.add("versions", _changed(*map(_versions, records)), prefix)
    comparison.add("inputs", _changed(*map(_inputs, records)), prefix)
    recorded = [provenance.recorded_files(record) for record in records]
    for name in dict.fromkeys(recorded[0] + recorded[1]):
        if missing := [folder for folder in (first, second) if not (folder / name).exists()]:
            comparison.add("files", (f"{name} is not in {folder}" for folder in missing), prefix)
        else:
            comparison.add(
                "numbers", _compare_file(first / name, second / name, comparison), f"{prefix}{name}: "
            )


def _record(results: Path) -> dict[str, Any]:
    record = provenance.read_provenance(results)
    if record is None:
        raise GluflowError(f"{results / provenance.FILE_NAME} is damaged. Run again to have it rewritten.")
    return record


def _settings(record: dict[str, Any]) -> dict[str, Any]:
    """A file counts by its content, under inputs, and not by where it lay."""
    return {
        name: "a file" if isinstance(value, str) and value in record["inputs"] else value
        for name, value in flatten(record["settings"]).items()
    }


def _versions(record: dict[str, Any]) -> dict[str, Any]:
    return record["packages"] | {f"algorithm of {name}": each for name, each in record["algorithms"].items()}


def _inputs(record: dict[str, Any]) -> dict[str, str]:
    labels = {
        name: f"{trial['name']} ({Path(name).name})" for trial in record["trials"] for name in trial["files"]
    }
    labels |= {value: name for name, value in flatten(record["settings"]).items() if isinstance(value, str)}
    return {
        labels.get(name, Path(name).name): "{} bytes, SHA-256 {!s:.16}".format(*content_of(mark))
        for name, mark in record["inputs"].items()
    }


def _changed(first: dict[str, Any], second: dict[str, Any]) -> Iterator[str]:
    for name in first | second:
        if first.get(name) != second.get(name):
            shown = ["not set" if each.get(name) is None else each[name] for each in (first, second)]
            yield f"{name}: {shown[0]} against {shown[1]}"


def _one_sided(first: Any, second: Any) -> Iterator[str]:
    yield from (f"{name or 'a lone experiment'} is only in the first" for name in first if name not in second)
    yield from (
        f"{name or 'a lone experiment'} is only in the second" for name in second if name not in first
    )


def _compare_file(first: Path, second: Path, comparison: Comparison) -> Iterator[str]:
    try:
        opened = open_contents(first), open_contents(second)
        if opened[0] is None or opened[1] is None:
            return
        comparison.n_files += 1
        with opened[0] as ours, opened[1] as theirs:
            yield from _one_sided(ours, theirs)
            for name in (name for name in ours if name in theirs):
                comparison.n_arrays += 1
                if difference := compare_arrays(ours[name], theirs[name], comparison.tolerance):
                    yield f"{name} {difference}"
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        yield f"cannot be read ({error})"


def compare_arrays(first: Any, second: Any, tolerance: float) -> str:
    """Say how two arrays differ, or return "". NaN equals NaN, and only floats have a tolerance."""
    if first.shape != second.shape:
        return f"has the shape {first.shape} against {second.shape}"
    if first.dtype != second.dtype and not {first.dtype.kind, second.dtype.kind} <= set("SU"):
        return f"has the type {first.dtype} against {second.dtype}"
    count, largest = 0, 0.0
    for block in _blocks(first.shape):
        unequal, gap = _compare_block(np.asarray(first[block]), np.asarray(second[block]), tolerance)
        count, largest = count + unequal, max(largest, gap)
    amount = f", by up to {largest:.3g}" if largest else ""
    return f"differs in {count:,} of {math.prod(first.shape):,} values{amount}" if count else ""


def _compare_block(first: np.ndarray, second: np.ndarray, tolerance: float) -> tuple[int, float]:
    if first.dtype.kind != "f":
        return int(np.count_nonzero(first != second)), 0.0
    unequal = (first != second) & ~(np.isnan(first) & np.isnan(second))
    if not unequal.any():
        return 0, 0.0
    sizes = np.abs(first[np.isfinite(first) & (first != 0)])
    # The median, so that neither a value near zero nor one huge value sets the scale.
    typical = np.median(sizes) if sizes.size else 0.0
    with warnings.catch_warnings(action="ignore"):
        gaps = np.abs(first[unequal].astype(float) - second[unequal])
        within = np.isfinite(gaps) & (gaps <= tolerance * np.maximum(np.abs(first[unequal]), typical))
    beyond = gaps[~within]
    return beyond.size, float(beyond[np.isfinite(beyond)].max(initial=0))


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    steps: list[int] = []
    room = BLOCK_VALUES
    for size in reversed(shape):
        steps.insert(0, max(1, min(size, room)))
        room //= steps[0]
    for starts in itertools.product(*(range(0, size, step) for size, step in zip(shape, steps, strict=True))):
        yield tuple(slice(start, start + step) for start, step in zip(starts, steps, strict=True))
