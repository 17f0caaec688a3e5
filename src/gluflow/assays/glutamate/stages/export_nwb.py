"""Export the kept sources and their traces as one NWB file."""

import importlib.util
import logging
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from gluflow.assays.glutamate.exports.source_tables import kept_sources
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.giant.results import Results
from gluflow.pipeline.job import Job

log = logging.getLogger(__name__)


def check(settings: Settings) -> None:
    """Refuse, before any job, an export that cannot be made."""
    if settings.export.nwb and importlib.util.find_spec("pynwb") is None:
        raise GluflowError("export.nwb needs pynwb. Install it with `pip install 'gluflow[nwb]'`.")


def run(job: Job) -> None:
    """Write `exports/experiment.nwb`."""
    check(job.settings)
    from gluflow.assays.glutamate.exports.nwb import write_nwb

    _warn_of_gaps(job.settings)
    with Results(job.results) as results:
        kept = {n: np.flatnonzero(keep) for n, keep in kept_sources(results, job.settings.export).items()}
        write_nwb(job.results / "exports" / "experiment.nwb", results, kept, job.settings, _first_saved(job))


def _warn_of_gaps(settings: Settings) -> None:
    subject, session = settings.export.subject, settings.export.session
    needed = {f"subject.{name}": getattr(subject, name) for name in ("id", "species", "age")}
    needed["session.start_time"] = session.start_time
    if missing := [f"export.{name}" for name, value in needed.items() if value is None]:
        log.warning("The NWB file has stand-ins for %s. Set them before sharing it.", ", ".join(missing))


def _first_saved(job: Job) -> datetime:
    files = [Path(file) for trial in job.trials for file in trial.files[:1]]
    times = [file.stat().st_mtime for file in [*files, job.results] if file.exists()]
    return datetime.fromtimestamp(int(min(times)), UTC)
