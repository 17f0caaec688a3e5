"""Job records: what each finished job was made from, and which files it left.

Snakemake keeps such metadata too, but in the working directory and only once the controller has seen a job
end. A record is written by the job itself and lies with the results, so it outlives a copy or a kill.
"""

import os
import shutil
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from gluflow.config.root import Settings
from gluflow.io.files import files_in
from gluflow.io.ledger import read_json, write_json
from gluflow.pipeline.experiment import EXPERIMENT, Experiment, digest, read_experiment, step_of, steps_of
from gluflow.pipeline.job import PIXEL_SIZE
from gluflow.pipeline.trial import Trial

RECORD = "work/done/{job}.json"
ATTEMPT = "work/attempts/{job}.json"
EXTRAS = "work/extras/{job}"
LOG = "logs/{job}.log"
RECEIPTS = "logs/written"  # they stand in for provenance.json until the run ends, should work/ be deleted
RECEIPT = RECEIPTS + "/{job}.json"
SCRATCH = ("work/attempts", "work/extras", "work/faults", RECEIPTS)
END_BYTES = 2**14  # of each end of a file, for its mark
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
    marks: dict[str, str] = field(default_factory=dict)  # of its files; release 0.1 has none
    lineage: str = ""  # a hash of its params and those of all jobs before it; stored once results are moved

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "Record":
        """Return the record whose fields were stored as JSON."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})

    def vouches_for(self, folder: Path, file: str) -> bool:
        """Say whether one of the job's files lies in a folder as the job left it."""
        return is_intact(folder, file, self.marks.get(file, ""))


@dataclass(frozen=True)
class Attempt:
    """A job that has started and not finished. Without a reason, it is running or was killed."""

    files: list[str]  # what it may have written
    reason: str = ""
    lasting: bool = False  # a mistake in the input, which no retry mends
    slurm_job: str = ""
    progress: str = ""  # how far a long job has got


def read_records(results: Path) -> dict[str, Record]:
    """Return every record in a results folder, by job."""
    return {job: Record.from_json(values) for job, values in _read_all(results / "work/done").items()}


def current_records(results: Path, experiment: Experiment) -> dict[str, Record]:
    """Return every record, with params for those of release 0.1 that fit the experiment."""
    records = read_records(results)
    if (results / PLAN_OF_0_1).exists():
        records |= _records_of_0_1(results, experiment, records)
    return records


def read_attempt(results: Path, job: str) -> Attempt | None:
    """Return a job's unfinished attempt in the latest run, if there is one."""
    values = read_json(results / ATTEMPT.format(job=job))
    return Attempt(**values) if values else None


def read_attempts(results: Path) -> dict[str, Attempt]:
    """Return all such attempts, by job."""
    return {job: Attempt(**values) for job, values in _read_all(results / "work/attempts").items()}


def finished_jobs(results: Path, experiment: Experiment) -> dict[str, Record]:
    """Return the records that still hold: same `params`, files intact, and made from results that hold."""
    records, finished = current_records(results, experiment), {}
    for job in experiment.jobs:
        record = records.get(job)
        if (
            record is not None
            and record.params == experiment.params(job)
            and all(earlier in finished for earlier in record.made_from)
            and all(record.vouches_for(results, file) for file in record.files)
        ):
            finished[job] = record
    return finished


def has_arrived(results: Path, job: str) -> bool:
    """Say whether a job's record and files can be seen from this node."""
    values = read_json(results / RECORD.format(job=job))
    return values is not None and all((results / file).exists() for file in values["files"])


def lineage_of(record: Record, others: Mapping[str, Record]) -> str:
    """Return the lineage that a record has if it was made from these others, or "" if one is unknown."""
    parents = [others[job].lineage if job in others else "" for job in record.made_from]
    return digest(record.params, parents) if all(parents) else ""


def with_lineages(records: Mapping[str, Record]) -> dict[str, Record]:
    """Return the records of one folder, each with its lineage."""
    traced: dict[str, Record] = {}

    def trace(job: str) -> None:
        if job in records and job not in traced:
            traced[job] = record = records[job]
            for earlier in record.made_from:
                trace(earlier)
            traced[job] = replace(record, lineage=record.lineage or lineage_of(record, traced))

    for job in records:
        trace(job)
    return traced


def mark_of(path: Path) -> str:
    """Return a result's size and a checksum of its ends, or "" if it is missing. A folder has its size."""
    try:
        if path.is_dir():
            return str(sum(file.stat().st_size for file in files_in(path)))
        with path.open("rb") as file:
            start = file.read(END_BYTES)
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - END_BYTES))
            return f"{size}:{zlib.crc32(start + file.read()):08x}"
    except (FileNotFoundError, NotADirectoryError):
        return ""


def is_intact(folder: Path, file: str, mark: str) -> bool:
    """Say whether a file has this mark. Where none was stored, it only must not be empty."""
    found = mark_of(folder / file)
    return found == mark if mark else found.partition(":")[0] not in ("", "0")


def lies_in(folder: Path, file: str) -> bool:
    """Say whether a recorded name exists, and stays below the folder."""
    path = Path(file)
    return (
        bool(path.parts)
        and not path.is_absolute()
        and ".." not in path.parts
        and os.path.lexists(folder / path)
    )


def attempted_files(results: Path) -> list[str]:
    """Return what the jobs that were cut short may have written."""
    return [file for attempt in _read_all(results / "work/attempts").values() for file in attempt["files"]]


def receipts(results: Path) -> dict[str, str]:
    """Return the marks of the results that the latest run has written."""
    return {file: mark for marks in _read_all(results / RECEIPTS).values() for file, mark in marks.items()}


def clear_scratch(results: Path, finished: Mapping[str, Record]) -> None:
    """Remove what is left of unfinished jobs, and bring the records of release 0.1 up to date."""
    is_of_0_1 = (results / PLAN_OF_0_1).exists()
    for job, record in finished.items() if is_of_0_1 else ():
        write_json(results / RECORD.format(job=job), record)
    if is_of_0_1 or any((results / "work/attempts").rglob("*.json")):
        remove(results, [str(file.relative_to(results)) for file in results.rglob(".partial-*")])
    remove(results, [*SCRATCH, PLAN_OF_0_1])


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
            expected = _digest_of_0_1(experiment, job, settings, plan)
        if read_json(results / RECORD.format(job=job)).get("digest") == expected:
            upgraded[job] = replace(records[job], params=params, made_from=task["needs"])
    return upgraded


def _digest_of_0_1(experiment: Experiment, job: str, settings: Settings, plan: dict[str, Any]) -> str:
    def marks(files: Iterable[str]) -> list[dict[str, Any]]:
        return [
            {key: value for key, value in experiment.inputs[file].items() if key != "edition"}
            for file in files
        ]

    name, trials = step_of(job), experiment.trials_of[job]
    step = experiment.steps[name]
    values = dict(step["settings"])
    if "acquisition.frame_rate_hz" in values:
        values[PIXEL_SIZE] = settings.acquisition.pixel_size_um
    own = digest(plan["stages"][name]["module"], step["version"], values, marks(step["files"]))
    read = [
        digest({key: value for key, value in vars(trial).items() if key != "notes"}, marks(trial.files))
        for trial in trials
    ]
    needs = [plan["tasks"][need]["digest"] for need in plan["tasks"][job]["needs"]]
    return digest(own, read, needs, steps_of(settings.assay)[name].key(trials, settings))


def _read_all(folder: Path) -> dict[str, Any]:
    found = {str(file.relative_to(folder).with_suffix("")): file for file in folder.rglob("[!.]*.json")}
    return {job: values for job, file in found.items() if (values := read_json(file))}


def remove(results: Path, names: Iterable[str]) -> None:
    """Delete files and folders below the results."""
    for path in (results / name for name in names if lies_in(results, name)):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
