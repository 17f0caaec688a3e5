"""Job records: what each finished job was made from, and which files it left.

Snakemake keeps such metadata too, but in the working directory and only once the controller has seen a job
end. A record is written by the job itself and lies with the results, so it outlives a copy or a kill.
"""

import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from gluflow.config.root import Settings
from gluflow.io.ledger import read_json, write_json
from gluflow.pipeline.experiment import EXPERIMENT, Experiment, digest, read_experiment, step_of
from gluflow.pipeline.trial import Trial

RECORD = "work/done/{job}.json"
ATTEMPT = "work/attempts/{job}.json"
EXTRAS = "work/extras/{job}"
LOG = "logs/{job}.log"
PLAN_OF_0_1 = "work/plan.json"  # release 0.1 kept this in place of experiment.json


@dataclass(frozen=True)
class Record:
    """What a job leaves last."""

    files: list[str]  # what it wrote, relative to the results
    failures: dict[str, str]  # the reason, by the id of each unusable trial
    warnings: list[str]
    seconds: float
    memory_mb: int
    threads: int
    packages: dict[str, str]
    cpu_s: float = 0.0
    finished_s: float = 0.0  # since 1970; the file's own time will not do, for Snakemake touches it
    params: dict[str, Any] = field(default_factory=dict)
    made_from: list[str] = field(default_factory=list)  # the jobs whose results it read


@dataclass(frozen=True)
class Attempt:
    """A job that has started and not finished. Without a reason, it is running or was killed."""

    files: list[str]  # what it may have written
    reason: str = ""
    lasting: bool = False  # a mistake in the input, which no retry mends


def read_records(results: Path) -> dict[str, Record]:
    """Return every record in a results folder, by job."""
    known = {each.name for each in fields(Record)}
    return {
        job: Record(**{name: value for name, value in values.items() if name in known})
        for job, values in _read_all(results / "work/done").items()
    }


def read_attempt(results: Path, job: str) -> Attempt | None:
    """Return a job's unfinished attempt in the latest run, if there is one."""
    values = read_json(results / ATTEMPT.format(job=job))
    return Attempt(**values) if values else None


def finished_jobs(results: Path, experiment: Experiment) -> dict[str, Record]:
    """Return the records that still hold: same `params`, files present, and made from results that hold."""
    records, finished = read_records(results), {}
    if (results / PLAN_OF_0_1).exists():
        records |= _records_of_0_1(results, experiment, records)
    for job in experiment.jobs:
        record = records.get(job)
        if (
            record is not None
            and record.params == experiment.params(job)
            and all(earlier in finished for earlier in record.made_from)
            and all((results / file).exists() for file in record.files)
        ):
            finished[job] = record
    return finished


def remove_outdated(results: Path, finished: dict[str, Record]) -> None:
    """Remove what any other job has left, so that a half-finished run shows no old numbers beside new."""
    for job, record in read_records(results).items():
        if job not in finished:
            _remove(results, [*record.files, RECORD.format(job=job)])
        elif record != finished[job]:  # one of release 0.1, which has now got its params
            write_json(results / RECORD.format(job=job), finished[job])

    attempts = _read_all(results / "work/attempts")
    kept = {file for record in finished.values() for file in record.files}
    _remove(results, {file for attempt in attempts.values() for file in attempt["files"]} - kept)
    if attempts or (results / PLAN_OF_0_1).exists():
        _remove(results, [str(file.relative_to(results)) for file in results.rglob(".partial-*")])
    _remove(results, ["work/attempts", "work/extras", "work/faults", PLAN_OF_0_1])


def holds_experiment(results: Path) -> bool:
    """Say whether a run has been started on one experiment in this folder."""
    return (results / EXPERIMENT).exists() or (results / PLAN_OF_0_1).exists()


def stored_experiment(results: Path) -> Experiment | None:
    """Return the experiment that a folder was last run for, by this release or by 0.1."""
    plan = read_json(results / PLAN_OF_0_1)
    if plan is None:
        return read_experiment(results)
    trials = [Trial.from_json(trial) for trial in plan["trials"]]
    jobs = {job: {"fingerprint": None} for job in plan["tasks"]}
    return Experiment(plan["settings"], trials, plan["stages"], jobs, plan["inputs"], plan["postponed"])


def _records_of_0_1(results: Path, experiment: Experiment, records: dict[str, Record]) -> dict[str, Record]:
    """Add params to the records of release 0.1 that today's params would have given the same digest."""
    plan = read_json(results / PLAN_OF_0_1) or {"tasks": {}}
    settings, upgraded = Settings.model_validate(experiment.settings), {}
    for job in plan["tasks"].keys() & experiment.jobs.keys() & records.keys():
        params, task = experiment.params(job), plan["tasks"][job]
        expected = task["digest"]
        if params["fingerprint"] is not None:  # None where the experiment is that very plan
            files, trials, key = experiment.fingerprints(job, settings)
            own = digest(plan["stages"][step_of(job)]["module"], params["version"], params["settings"], files)
            expected = digest(own, trials, [plan["tasks"][need]["digest"] for need in task["needs"]], key)
        if read_json(results / RECORD.format(job=job)).get("digest") == expected:
            upgraded[job] = replace(records[job], params=params, made_from=task["needs"])
    return upgraded


def _read_all(folder: Path) -> dict[str, Any]:
    found = {str(file.relative_to(folder).with_suffix("")): file for file in folder.rglob("[!.]*.json")}
    return {job: values for job, file in found.items() if (values := read_json(file))}


def _remove(results: Path, names: Iterable[str]) -> None:
    for name in names:
        path = Path(os.path.normpath(results / name))
        if path == results or not path.is_relative_to(results):
            continue
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
