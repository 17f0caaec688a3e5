"""Whether a results folder can take a run, without costing the user a file of their own."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.io.files import content_of
from gluflow.pipeline import provenance, records
from gluflow.pipeline.experiment import Experiment
from gluflow.pipeline.replaced import CONFIG, CONFIG_AS_WRITTEN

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
            f"{needed / 1e6:,.0f} MB. Free some space, or choose another folder with --out. "
            "`gluflow clean` lists old results."
        )


def check_ownership(results: Path, experiment: Experiment) -> None:
    """Refuse to replace other results, or a file that this run reads."""
    earlier = provenance.read_provenance(results)
    foreign = [name for name in _RESULT_NAMES if (results / name).exists()]
    if foreign and earlier is None and not records.holds_experiment(results):
        raise GluflowError(
            f"{results} already holds {foreign[0]}, which gluflow did not write. Choose another --out folder."
        )
    written = [file for record in records.read_records(results).values() for file in record.files]
    written += provenance.recorded_files(earlier) if earlier else []
    if earlier and written and not _same_experiment(earlier, experiment):
        raise GluflowError(
            f"{results} holds the results of other data or of another assay. "
            "Choose another folder with --out, or delete this one."
        )
    root = results.resolve()
    for name in experiment.inputs:
        source = Path(name).resolve()
        inside = source.is_relative_to(root) and source.relative_to(root)
        if inside and any(Path(file).is_relative_to(inside) for file in written):
            raise GluflowError(
                f"{name} is, or holds, a result that this run may replace. "
                "Copy what you need to another folder, and name that."
            )


def write_config(results: Path, text: str) -> None:
    """Write the resolved config. One that the user wrote or edited there is kept under another name."""
    path = results / CONFIG
    found = path.read_bytes() if path.is_file() else None
    if (results / CONFIG_AS_WRITTEN).is_file():
        is_ours = found in (
            (results / CONFIG_AS_WRITTEN).read_bytes(),
            text.encode(errors="backslashreplace"),
        )
    else:
        is_ours = (found or b"").startswith(text.partition("\n")[0].encode())
    if found is not None and not is_ours:
        spare = (results / f"config.original{number or ''}.yaml" for number in range(10**6))
        shutil.copy2(path, next(name for name in spare if not name.exists()))
    ledger.write_text(path, text)
    ledger.write_text(results / CONFIG_AS_WRITTEN, text)


def _same_experiment(earlier: dict[str, Any], experiment: Experiment) -> bool:
    """Say whether the two share the assay and a raw file, by its path or by its content."""

    def marks(files: list[str], inputs: dict[str, Any]) -> set[object]:
        return {*files, *(content_of(inputs[file]) for file in files)}

    before = marks([file for trial in earlier["trials"] for file in trial["files"]], earlier["inputs"])
    now = marks([file for trial in experiment.trials for file in trial.files], experiment.inputs)
    return earlier["settings"]["assay"] == experiment.settings["assay"] and bool(before & now)
