"""Old results: moving them aside in place of deleting them, taking them back, and removing them when asked.

Each run that replaces anything makes one *shelf*, `replaced/DATE/`, laid out like the results. Files are only
ever renamed, and a record is written at its new place before it leaves the old one. So after a kill at any
moment, each file of a finished job lies in some folder that also has its record.
"""

import contextlib
import itertools
import os
import shutil
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from gluflow.io import ledger
from gluflow.pipeline import provenance, records
from gluflow.pipeline.experiment import Experiment, step_of
from gluflow.pipeline.records import Record

FOLDER = "replaced"
INDEX = "replaced.json"
CONFIG = "config.yaml"
CONFIG_AS_WRITTEN = "work/config.yaml"  # users edit the other one
_DATED = "[0-9][0-9][0-9][0-9]-[0-9][0-9]-[0-9][0-9]_[0-9][0-9]-[0-9][0-9]-[0-9][0-9]*"


@dataclass
class Shelf:
    """What one run has moved aside. Its folder is made when the first file arrives.

    Attributes
    ----------
    results
        The experiment's folder.
    name
        The folder's name: when it was made.
    reasons
        What had changed.
    jobs
        The record of each job whose files were moved here.
    marks
        The mark of each file here that gluflow wrote. Any other file is the user's.
    """

    results: Path
    name: str = ""
    reasons: list[str] = field(default_factory=list)
    jobs: dict[str, Record] = field(default_factory=dict)
    marks: dict[str, str] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        """Where it lies."""
        return self.results / FOLDER / self.name

    @property
    def size_bytes(self) -> int:
        """The size of all that it holds."""
        return sum(file.lstat().st_size for file in self.folder.rglob("*") if not file.is_dir())

    def take(self, files: Iterable[str], *, ours: bool = False) -> list[str]:
        """Move those of the files that exist here, and return them."""
        present = [file for file in dict.fromkeys(files) if records.lies_in(self.results, file)]
        if present:
            self.marks |= {file: records.mark_of(self.results / file) for file in present if ours}
            self.save()
        for file in present:
            _move(self.results / file, self.folder / file)
        return present

    def save(self) -> None:
        """Write the index."""
        stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
        for number in itertools.count(1) if not self.name else ():
            self.name = stamp if number == 1 else f"{stamp}_{number:03d}"
            try:
                self.folder.mkdir(parents=True)
                break
            except FileExistsError:
                continue
        ledger.write_json(
            self.folder / INDEX, {"reasons": self.reasons, "jobs": self.jobs, "marks": self.marks}
        )

    def remove(self) -> list[Path]:
        """Delete what gluflow wrote here, and return the files that are left: the user's, or edited ones."""
        for file, mark in self.marks.items():
            if records.is_intact(self.folder, file, mark):
                records.remove(self.folder, [file])
        left = [file for file in sorted(self.folder.rglob("*")) if file.is_symlink() or not file.is_dir()]
        left = [file for file in left if file != self.folder / INDEX]
        self.jobs, self.marks = {}, {}
        self.save()
        if not left:
            (self.folder / INDEX).unlink()
        _prune(self.folder)
        if not any(self.folder.parent.iterdir()):
            self.folder.parent.rmdir()
        return left


@dataclass
class Stock:
    """Which of an experiment's jobs need not be done.

    Attributes
    ----------
    finished
        The record of each job whose results hold, be they in place or on a shelf.
    returning
        For those that are not in place, the folder in which each file lies.
    outdated
        The records in place whose files must make way.
    damaged
        The files among those that are no longer as their job left them.
    """

    finished: dict[str, Record] = field(default_factory=dict)
    returning: dict[str, dict[str, Path]] = field(default_factory=dict)
    outdated: dict[str, Record] = field(default_factory=dict)
    damaged: list[str] = field(default_factory=list)


def shelves(results: Path) -> list[Shelf]:
    """Return an experiment's old results, oldest first."""
    found = []
    for folder in sorted((results / FOLDER).glob(_DATED)):
        if index := ledger.read_json(folder / INDEX):
            jobs = {job: Record.from_json(values) for job, values in index["jobs"].items()}
            found.append(Shelf(results, folder.name, index["reasons"], jobs, index["marks"]))
    return found


def take_stock(results: Path, experiment: Experiment, redo: Collection[str] = ()) -> Stock:
    """Find each job's results, in place or on a shelf. Nothing is written.

    Parameters
    ----------
    results
        The experiment's folder.
    experiment
        What is to be computed.
    redo
        Steps that are to run again in any case.
    """
    in_place = records.with_lineages(records.current_records(results, experiment))
    stock, old = Stock(), None
    for job in (job for job in experiment.jobs if step_of(job) not in redo):
        own = [(results, in_place[job])] if job in in_place else []
        if _adopt(stock, job, own, experiment) is None:
            old = shelves(results)[::-1] if old is None else old
            copies = [*own, *((shelf.folder, shelf.jobs[job]) for shelf in old if job in shelf.jobs)]
            if (places := _adopt(stock, job, copies, experiment)) is not None:
                stock.returning[job] = places
    for job, record in in_place.items():
        if job not in stock.finished or job in stock.returning:
            stock.outdated[job] = record
            present = (file for file in record.files if records.lies_in(results, file))
            stock.damaged += [file for file in present if not record.vouches_for(results, file)]
    return stock


def make_way(shelf: Shelf, stock: Stock) -> None:
    """Move what no longer holds onto a new shelf, and take back what holds again.

    A half-finished run then shows no old numbers beside new ones.
    """
    results = shelf.results
    if stock.outdated or stock.returning:
        # From here on, a record cannot rely on those that it was made from to tell its lineage.
        for job, record in (stock.finished | stock.outdated).items():
            if job in stock.outdated or job not in stock.returning:
                ledger.write_json(results / records.RECORD.format(job=job), record)
    _shelve(shelf, stock)
    records.remove(results, [records.RECORD.format(job=job) for job in stock.outdated])
    for job, places in stock.returning.items():
        shelf.take(places)  # whatever the user has put there since
        ledger.write_json(results / records.RECORD.format(job=job), stock.finished[job])
        for file, folder in places.items():
            _move((shelf.folder if folder == results else folder) / file, results / file)
            _touch(results / file)
    for old in shelves(results) if stock.returning else ():
        _forget_returned(old)


def _adopt(
    stock: Stock, job: str, copies: list[tuple[Path, Record]], experiment: Experiment
) -> dict[str, Path] | None:
    """Count a job as finished if one of its records holds, and return where that record's files lie."""
    params = experiment.params(job) if copies else None
    fitting = [
        (folder, record)
        for folder, record in copies
        if record.params == params and record.lineage == records.lineage_of(record, stock.finished) != ""
    ]
    for _, record in fitting:
        places = {
            file: folder
            for folder, _ in fitting[::-1]
            for file in record.files
            if record.vouches_for(folder, file)
        }
        if len(places) == len(record.files):
            stock.finished[job] = record
            return places
    return None


def _shelve(shelf: Shelf, stock: Stock) -> None:
    results = shelf.results
    staying = {
        file for job, each in stock.finished.items() if job not in stock.returning for file in each.files
    }
    ours = _unrecorded(results)
    for record in stock.outdated.values():
        ours |= {file: record.marks.get(file, "") for file in record.files}
    ours = {
        file: mark for file, mark in ours.items() if file not in staying and records.lies_in(results, file)
    }
    unfinished = [
        file for file in records.attempted_files(results) if file not in staying and file not in ours
    ]
    records.remove(results, [file for file in unfinished if file.startswith("work/")])
    if ours:
        shelf.jobs |= stock.outdated
        shelf.marks |= ours
        shelf.save()
        _copy_description(shelf)
    shelf.take([*ours, *unfinished])


def _unrecorded(results: Path) -> dict[str, str]:
    """Return the marks of results that are known also without `work/`, which users may delete."""
    earlier = provenance.read_provenance(results)
    marks: dict[str, str] = {}
    for job in earlier["jobs"].values() if earlier else ():
        marks |= {file: job.get("marks", {}).get(file, "") for file in job["files"]}
    return marks | records.receipts(results)


def _copy_description(shelf: Shelf) -> None:
    """Put the old settings beside the old results. Running that config goes back to them."""
    for name in (CONFIG, provenance.FILE_NAME):
        source = shelf.results / name
        if name == CONFIG and (shelf.results / CONFIG_AS_WRITTEN).is_file():
            source = shelf.results / CONFIG_AS_WRITTEN
        if source.is_file():
            content = source.read_bytes().replace(b"\nout: .\n", b"\nout: ../..\n")
            (shelf.folder / name).write_bytes(content)
            shelf.marks[name] = records.mark_of(shelf.folder / name)
    shelf.save()


def _forget_returned(shelf: Shelf) -> None:
    shelf.marks = {file: mark for file, mark in shelf.marks.items() if records.lies_in(shelf.folder, file)}
    shelf.jobs = {
        job: each for job, each in shelf.jobs.items() if not each.files or shelf.marks.keys() & each.files
    }
    if all(file in (CONFIG, provenance.FILE_NAME) for file in shelf.marks):
        shelf.remove()
    else:
        shelf.save()


def _move(source: Path, target: Path) -> None:
    if os.path.lexists(source):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source, target)  # a rename, unless the user has linked a folder to another disk


def _touch(path: Path) -> None:
    """Date a result as new, so that a lab's own rules follow it. Snakemake dates a folder by a file in it."""
    for each in (path, path / ".snakemake_timestamp"):
        with contextlib.suppress(OSError):
            os.utime(each)


def _prune(folder: Path) -> None:
    """Remove the empty folders from this one down."""
    for parent, _, _ in os.walk(folder, topdown=False):
        if not any(Path(parent).iterdir()):
            Path(parent).rmdir()
