"""Keeping a results folder true to its plan, without ever costing the user a file of their own."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.files import content_of
from gluflow.io.ledger import Plan, Task
from gluflow.pipeline import provenance

CONFIG = "config.yaml"
MIN_FREE_BYTES = 20_000_000
_RESULT_NAMES = ("trial_table.h5", "source_extraction", "motion_correction", "annotations/annotations.h5")


def check_writable(results: Path) -> None:
    """Make the folder, or say why that cannot be done."""
    try:
        results.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=results).close()
    except OSError as error:
        raise GluflowError(
            f"Cannot write results to {results}: {error.strerror}. Choose another folder with --out."
        ) from error


def check_space(results: Path, needed_bytes: float) -> None:
    """Refuse to start what cannot fit."""
    needed, free = needed_bytes + MIN_FREE_BYTES, shutil.disk_usage(results).free
    if free < needed:
        raise GluflowError(
            f"The disk of {results} has {free / 1e6:,.0f} MB free, and this run needs at least "
            f"{needed / 1e6:,.0f} MB. Free some space, or choose another folder with --out."
        )


def check_ownership(results: Path, plan: Plan) -> None:
    """Refuse to replace other results, or a file that this run reads."""
    earlier = provenance.read_provenance(results)
    foreign = [name for name in _RESULT_NAMES if (results / name).exists()]
    if foreign and earlier is None and not (results / ledger.PLAN).exists():
        raise GluflowError(
            f"{results} already holds {foreign[0]}, which gluflow did not write. Choose another --out folder."
        )
    written = _written_files(results) + (provenance.recorded_files(earlier) if earlier else [])
    if earlier and written and not _same_experiment(earlier, plan):
        raise GluflowError(
            f"{results} holds the results of other data or of another assay. "
            "Choose another folder with --out, or delete this one."
        )
    root = results.resolve()
    for name in plan.inputs:
        source = Path(name).resolve()
        inside = source.is_relative_to(root) and source.relative_to(root)
        if inside and any(Path(file).is_relative_to(inside) for file in written):
            raise GluflowError(
                f"{name} is, or holds, a result that this run may replace. "
                "Copy what you need to another folder, and name that."
            )


def clear_outdated(results: Path, plan: Plan, pending: Sequence[Task]) -> None:
    """Remove what no longer follows from the plan, so that a half-finished run shows no old numbers."""
    current = plan.tasks.keys() - {task.name for task in pending}
    for name in list(_receipt_names(results)):
        if name not in current:
            receipt = ledger.read_receipt(results, name)
            for file in receipt.files if receipt else ():
                _remove(results, file)
            _remove(results, ledger.RECEIPT.format(task=name))
    faults = results / "work/faults"
    if any(faults.rglob("*.json")):
        for partial in list(results.rglob(".partial-*")):
            _remove(results, str(partial.relative_to(results)))
        shutil.rmtree(faults)


def write_config(results: Path, text: str) -> None:
    """Write the resolved config. One that the user wrote there is kept under another name."""
    path = results / CONFIG
    first_line = text.partition("\n")[0].encode()
    if path.is_file() and not path.read_bytes().startswith(first_line):
        spare = (results / f"config.original{number or ''}.yaml" for number in range(10**6))
        shutil.copy2(path, next(name for name in spare if not name.exists()))
    ledger.write_text(path, text)


def _same_experiment(earlier: dict[str, Any], plan: Plan) -> bool:
    """Whether the two share the assay and a raw file, by its path or by its content."""

    def marks(record: dict[str, Any]) -> set[object]:
        files = {name for trial in record["trials"] for name in trial["files"]}
        return {*files, *(content_of(record["inputs"][name]) for name in files)}

    return earlier["settings"]["assay"] == plan.settings["assay"] and bool(marks(earlier) & marks(vars(plan)))


def _receipt_names(results: Path) -> Iterator[str]:
    done = results / "work/done"
    return (str(path.relative_to(done))[:-5] for path in done.rglob("[!.]*.json"))


def _written_files(results: Path) -> list[str]:
    receipts = (ledger.read_receipt(results, name) for name in _receipt_names(results))
    return [file for receipt in receipts if receipt for file in receipt.files]


def _remove(results: Path, name: str) -> None:
    path = Path(os.path.normpath(results / name))
    if path == results or not path.is_relative_to(results):
        return
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
