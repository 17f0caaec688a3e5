"""What a rule is told about its jobs: their files, `params` and resources.

Snakemake runs a job whose output is missing, or older than an input. Copying a folder scrambles those times,
so a job whose record holds gets any input that is newer as `ancient`. Any other job is made to run by its
input `changed`, a file that is new at every start.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake.io import ancient

from gluflow.pipeline import records
from gluflow.pipeline.execute import Call
from gluflow.pipeline.experiment import Experiment, job_name, step_of, steps_of
from gluflow.pipeline.inputs import some_of
from gluflow.pipeline.job import Step
from gluflow.pipeline.launch import AWKWARD, plain_link
from gluflow.pipeline.provenance import installed_packages
from gluflow.pipeline.schedule import Schedule, Submission

Wildcards = Any


class Pipeline(ABC):
    """A run, as one Snakemake process sees it.

    Parameters
    ----------
    places
        The account, partition and QOS that the config names, as resources. A rule that named any others, even
        as empty, would hide the site's `default-resources`.

    Attributes
    ----------
    rules
        Each step's `Rule`, by name.
    retries
        How often a job that fails is tried again.
    """

    retries = 0
    schedule: Schedule

    def __init__(
        self, results: Path, assay: str, batch: bool, places: Mapping[str, str] | None = None
    ) -> None:
        self._places = dict(places or {})
        self.results = results
        self.assay = assay
        self.batch = batch
        self.prefix = _prefix(results)
        self.rules = {name: Rule(self, step) for name, step in steps_of(assay).items()}
        self.writers: dict[str, str] = {}  # the step that writes each pattern

    @abstractmethod
    def experiment(self, folder: str) -> Experiment:
        """Return the experiment in a folder of the results."""

    @abstractmethod
    def execute(self, call: Call) -> None:
        """Do a job."""

    def targets(self, wildcards: Wildcards) -> list[str]:
        """Return the records of all the jobs that the run is to do."""
        return []

    def imaging_paths(self) -> list[int]:
        """Return the imaging paths that the experiments have, if they all have the same."""
        return []

    def changed(self, folder: str, job: str) -> list[str]:
        """Return a job's input `changed`."""
        return []

    def awaited(self, folder: str, file: str, writer: str, reader: str = "") -> str:
        """Return the input by which the job `reader` waits for a file of the job `writer`."""
        return ancient(self.path(folder, file))

    def scheduled(self) -> Schedule:
        """Return the schedule. Snakemake asks for threads and resources only once its graph is complete."""
        return self.schedule

    def on_start(self) -> None:  # noqa: B027
        """Snakemake's `onstart` handler."""

    def on_end(self) -> None:  # noqa: B027
        """Snakemake's `onsuccess` and `onerror` handler."""

    def path(self, folder: str, file: str) -> str:
        """Return a file of an experiment as Snakemake knows it."""
        return self.prefix + (f"{folder}/{file}" if folder else file)

    def resources(self, submission_of: Callable[[Wildcards], Submission]) -> dict[str, Any]:
        """Return memory and time, which grow with each attempt, and where to submit."""
        return {
            "mem_mb": lambda wildcards, attempt: self.schedule.memory_mb(submission_of(wildcards), attempt),
            "runtime": lambda wildcards, attempt: self.schedule.runtime_min(
                submission_of(wildcards), attempt
            ),
        } | self._places

    def group(self, wildcards: Wildcards) -> Submission:
        """Return the jobs that share a submission."""
        return self.schedule.groups[int(wildcards.group)]

    def group_sources(self, wildcards: Wildcards) -> dict[str, str]:
        """Return the files that a group reads from jobs outside it, each with that job."""
        group = self.group(wildcards)
        members = set(group.jobs)
        sources: dict[str, str] = {}
        for job in members:
            for files in self.rules[step_of(job)].sources(group.folder, job).values():
                sources |= {file: writer for file, writer in files.items() if writer not in members}
        return sources

    def group_inputs(self, wildcards: Wildcards) -> list[str]:
        """Return what a group waits for."""
        folder = self.group(wildcards).folder
        return sorted({self.awaited(folder, *source) for source in self.group_sources(wildcards).items()})


class Rule:
    """Fills in the rule of one step. File names are relative to the experiment's results.

    Examples
    --------
    >>> rule align:
    ...     input:
    ...         **steps.align.reads(registration="work/registration/{trial}.zarr.zip"),
    ...     output:
    ...         alignment=steps.align.writes("work/alignment/path{path}.zarr.zip"),
    ...         record=steps.align.record,
    """

    def __init__(self, pipeline: Pipeline, step: Step) -> None:
        self._pipeline = pipeline
        self._step = step
        self.patterns: dict[str, str] = {}  # of its inputs, by name
        self.reads_raw = False
        self._folder = "{experiment}" if pipeline.batch else ""
        jobs = job_name(step.name, step.per, "{trial}", "{path}")
        self.record = pipeline.path(self._folder, records.RECORD.format(job=jobs))
        self.log = pipeline.path(self._folder, records.LOG.format(job=jobs))
        self.params = {name: self._param(name) for name in ("version", "settings", "fingerprint")}
        self.resources = pipeline.resources(self._submission)

    def reads(self, *, raw: bool = False, **patterns: str) -> dict[str, Callable[[Wildcards], list[str]]]:
        """Return the rule's input functions.

        Parameters
        ----------
        raw
            Whether the step reads its trials' raw files.
        **patterns
            Other rules' outputs, by the name under which the step's function asks for them. `{trial}` and
            `{path}` stand for all of the job's own. A file is left out if the experiment lacks its step.
        """
        self.patterns, self.reads_raw = patterns, raw
        functions: dict[str, Callable[[Wildcards], list[str]]] = {"raw": self._raw_files} if raw else {}
        functions |= {name: self._input(name) for name in patterns}
        return functions | {"changed": lambda wildcards: self._pipeline.changed(*self._job(wildcards))}

    def writes(self, pattern: str) -> str:
        """Return an output of the rule."""
        self._pipeline.writers[pattern] = self._step.name
        return self._pipeline.path(self._folder, pattern)

    def threads(self, wildcards: Wildcards) -> int:
        """Return the job's cores."""
        return self._submission(wildcards).threads

    def run(self, wildcards: Wildcards, inputs: Any, outputs: Any, threads: int) -> None:
        """Call the step's function with the job's files and settings."""
        folder, job = self._job(wildcards)
        record = self._pipeline.path(folder, records.RECORD.format(job=job))
        replaced = [
            name for name in self.patterns if list(inputs.get(name, [])) != self._input(name)(wildcards)
        ]
        if replaced or outputs.record != record:
            raise WorkflowError(
                "gluflow's rules cannot be given other files or a `prefix`. Set `out` instead."
            )
        start = self._pipeline.path(folder, "")
        files = {name: file.removeprefix(start) for name, file in outputs.items() if name != "record"}
        call = self.call(folder, job, files, threads)
        self._pipeline.execute(call)
        if not Path(record).exists():
            attempt = records.read_attempt(call.results, job)
            reason = attempt and attempt.reason
            raise WorkflowError(f"{job} failed: {reason or 'it was killed, perhaps for lack of memory.'}")

    def call(self, folder: str, job: str, outputs: dict[str, str], threads: int) -> Call:
        """Return all that a job's process must be told."""
        experiment, results = self._pipeline.experiment(folder), self._pipeline.results / folder
        trials, sources = experiment.trials_of[job], self.sources(folder, job)
        inputs = {
            name: {trial.id: results / pattern.format(trial=trial.id, path=trial.path) for trial in trials}
            for name, pattern in self.patterns.items()
            if sources[name]
        }
        watched = list(experiment.steps[self._step.name]["files"])
        if self._step.opens_raw(trials) and self._step.per == "trial":
            large = [file for file in trials[0].files if "edition" in experiment.inputs[file]]
            watched += [*some_of(trials[0].files), *large]
        return Call(
            name=job,
            results=results,
            settings=experiment.settings,
            trials=tuple(trials),
            inputs=inputs,
            outputs={name: results / file for name, file in outputs.items()},
            threads=threads,
            params=experiment.params(job),
            made_from=sorted({writer for files in sources.values() for writer in files.values()}),
            packages=installed_packages(),
            watched={file: experiment.inputs[file] for file in watched},
        )

    def sources(self, folder: str, job: str) -> dict[str, dict[str, str]]:
        """Return each input's files, each with the job that writes it."""
        return {name: self._files(folder, job, pattern) for name, pattern in self.patterns.items()}

    def outputs(self, folder: str, job: str) -> list[str]:
        """Return the files that the rule promises for a job."""
        trial = self._pipeline.experiment(folder).trials_of[job][0]
        patterns = [
            pattern for pattern, writer in self._pipeline.writers.items() if writer == self._step.name
        ]
        return [pattern.format(trial=trial.id, path=trial.path) for pattern in patterns]

    def _files(self, folder: str, job: str, pattern: str) -> dict[str, str]:
        experiment, writer = self._pipeline.experiment(folder), self._pipeline.writers[pattern]
        if writer not in experiment.steps or writer in self._step.skips(experiment.trials):
            return {}
        return {
            pattern.format(trial=trial.id, path=trial.path): experiment.job_for(writer, trial)
            for trial in experiment.trials_of[job]
        }

    def _input(self, name: str) -> Callable[[Wildcards], list[str]]:
        def files(wildcards: Wildcards) -> list[str]:
            folder, job = self._job(wildcards)
            sources = self._files(folder, job, self.patterns[name])
            awaited = (self._pipeline.awaited(folder, file, writer, job) for file, writer in sources.items())
            return list(dict.fromkeys(awaited))

        return files

    def _raw_files(self, wildcards: Wildcards) -> list[str]:
        """Raw files count by their fingerprint, so one that Snakemake would trip over can be left out."""
        folder, job = self._job(wildcards)
        trials = self._pipeline.experiment(folder).trials_of[job]
        files = dict.fromkeys(file for trial in trials for file in trial.files)
        return [ancient(file) for file in files if not AWKWARD.search(file) and _is_from_the_past(file)]

    def _param(self, name: str) -> Callable[[Wildcards], Any]:
        def value(wildcards: Wildcards) -> Any:
            folder, job = self._job(wildcards)
            return self._pipeline.experiment(folder).params(job)[name]

        return value

    def _submission(self, wildcards: Wildcards) -> Submission:
        folder, job = self._job(wildcards)
        return self._pipeline.scheduled().alone(folder, self._pipeline.experiment(folder), job)

    def _job(self, wildcards: Wildcards) -> tuple[str, str]:
        folder = wildcards.get("experiment", "")
        job = job_name(self._step.name, self._step.per, wildcards.get("trial"), wildcards.get("path"))
        if job not in self._pipeline.experiment(folder).jobs:
            raise WorkflowError(
                f"This experiment has no job {job}. Check the target's name and the settings."
            )
        return folder, job


def _prefix(results: Path) -> str:
    """Return how Snakemake's names for the results begin: relative, if they lie in the working directory."""
    for path in (results, results.resolve()):
        if path.is_relative_to(Path.cwd()):
            results = path.relative_to(Path.cwd())
            break
    if AWKWARD.search(str(results)):
        results = plain_link(results)
    return f"{results}/" if results.parts else ""


def _is_from_the_past(file: str) -> bool:
    """Snakemake fails a job whose input is dated later than its output, as by a microscope's wrong clock."""
    return Path(file).exists() and Path(file).stat().st_mtime < time.time()
