"""provenance.json: what made a set of results."""

import importlib.metadata
import platform
from functools import cache
from pathlib import Path
from typing import Any

import gluflow
from gluflow.config.root import foreign_sections
from gluflow.errors import GluflowError
from gluflow.io import ledger
from gluflow.pipeline.experiment import Experiment
from gluflow.pipeline.records import finished_jobs

FILE_NAME = "provenance.json"
FORMAT_VERSION = 1
_JOB_FIELDS = ("seconds", "cpu_s", "memory_mb", "threads", "files", "marks")
PACKAGES = (
    *("numpy", "scipy", "numba", "llvmlite", "scikit-image", "pandas", "dask", "zarr", "h5py", "tifffile"),
    *("imagecodecs", "roifile", "pydantic", "snakemake", "snakemake-executor-plugin-slurm", "pynwb"),
)


@cache
def installed_packages() -> dict[str, str]:
    """The versions of Python, gluflow and the libraries that touch its numbers."""
    versions = {"python": platform.python_version(), "gluflow": gluflow.__version__}
    for name in PACKAGES:
        for found in importlib.metadata.distributions(name=name):
            versions.setdefault(name, found.version)
    return versions


def write_provenance(results: Path, experiment: Experiment) -> None:
    """Record settings, inputs and each finished job. Versions are those that the jobs really ran with."""
    done = finished_jobs(results, experiment)
    used = [job.packages for job in done.values()] or [installed_packages()]
    names = dict.fromkeys(name for packages in used for name in packages)
    unused = foreign_sections(experiment.settings["assay"])
    record = {
        "format_version": FORMAT_VERSION,
        "complete": len(done) == len(experiment.jobs),
        "packages": {
            name: ", ".join(sorted({each[name] for each in used if name in each})) for name in names
        },
        "algorithms": {name: step["version"] for name, step in experiment.steps.items()},
        "settings": {name: value for name, value in experiment.settings.items() if name not in unused},
        "trials": [
            {key: getattr(trial, key) for key in ("id", "name", "path", "files")}
            for trial in experiment.trials
        ],
        "inputs": experiment.inputs,
        "jobs": {name: {key: getattr(job, key) for key in _JOB_FIELDS} for name, job in done.items()},
    }
    ledger.write_json(results / FILE_NAME, record, indent=1)


def read_provenance(results: Path) -> dict[str, Any] | None:
    """The record, or None if it is missing, damaged or not ours."""
    record = ledger.read_json(results / FILE_NAME)
    if not isinstance(record, dict) or not {"format_version", "packages"} <= record.keys():
        return None
    if record["format_version"] > FORMAT_VERSION:
        raise GluflowError(f"{results} was made by a newer gluflow. Upgrade gluflow.")
    return record


def recorded_files(record: dict[str, Any]) -> list[str]:
    """The results that the finished jobs wrote, without the intermediate ones."""
    return [name for job in record["jobs"].values() for name in job["files"] if not name.startswith("work/")]
