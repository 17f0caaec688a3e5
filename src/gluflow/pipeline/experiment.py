"""From a config to an experiment's checked trials, and the `params` of each job. Nothing is written."""

import hashlib
import importlib
import json
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.root import Config, Settings, foreign_sections
from gluflow.errors import GluflowError
from gluflow.io.ledger import read_json, write_json
from gluflow.pipeline.inputs import Mark, identity
from gluflow.pipeline.job import PIXEL_SIZE, Step
from gluflow.pipeline.trial import Trial

EXPERIMENT = "work/experiment.json"
FORMAT_VERSION = 1
SAFE_NAME = "[A-Za-z0-9_-]+"  # other characters do not survive as wildcards on SLURM
MAX_WARNINGS = 10

log = logging.getLogger(__name__)


@dataclass
class Experiment:
    """What the rules, the cluster's jobs and `status` need to know of one experiment. All of it is JSON.

    Attributes
    ----------
    settings
        Every setting.
    trials
        The trials, in order.
    steps
        By name, in the assay's order: each step's `per`, `version`, and the `settings` that it depends on.
    jobs
        By name (`step`, `step/path1` or `step/<trial id>`): each job's `fingerprint`, the hash of its
        `key`, and its expected `memory_mb` and `seconds`.
    inputs
        The fingerprint of each raw or side file, by its path.
    postponed
        The steps beyond `stop_after`.
    """

    settings: dict[str, Any]
    trials: list[Trial]
    steps: dict[str, dict[str, Any]] = field(default_factory=dict)
    jobs: dict[str, dict[str, Any]] = field(default_factory=dict)
    inputs: dict[str, dict[str, Any]] = field(default_factory=dict)
    postponed: list[str] = field(default_factory=list)

    @property
    def wanted(self) -> list[str]:
        """The jobs that are not postponed."""
        return [name for name in self.jobs if step_of(name) not in self.postponed]

    @cached_property
    def trials_of(self) -> dict[str, list[Trial]]:
        """The trials of each job."""
        by_job: dict[str, list[Trial]] = {}
        for step in self.steps:
            for trial in self.trials:
                by_job.setdefault(self.job_for(step, trial), []).append(trial)
        return by_job

    def job_for(self, step: str, trial: Trial) -> str:
        """Return the name of the step's job that covers a trial."""
        return job_name(step, self.steps[step]["per"], trial.id, trial.path)

    def params(self, job: str) -> dict[str, Any]:
        """Return all that a job's result depends on, apart from the results of other jobs."""
        step = self.steps[step_of(job)]
        return {
            "version": step["version"],
            "settings": self._portable_settings[step_of(job)],
            "fingerprint": self.jobs[job]["fingerprint"],
        }

    def write(self, results: Path, name: str = EXPERIMENT) -> None:
        """Store the experiment in its results folder."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        write_json(results / name, {"format_version": FORMAT_VERSION} | values)

    @cached_property
    def _portable_settings(self) -> dict[str, dict[str, Any]]:
        return {
            name: without_folders(step.get("settings", {}), step.get("files", ()))
            for name, step in self.steps.items()
        }


def plan_jobs(
    config: Config,
    trials: Sequence[Trial],
    mark_of: Callable[[str], Mark],
    before: Experiment | None = None,
    missing: Sequence[Trial] = (),
) -> Experiment:
    """Work out each job's `params`. None of them depends on where a file lies, or on its date.

    Parameters
    ----------
    config
        The config of one experiment.
    trials
        As `find_trials` returns them.
    mark_of
        Returns a file's fingerprint.
    before, missing
        An earlier plan, and those of its trials whose raw files are gone.

    Returns
    -------
    Experiment
        Its trials and jobs. How the jobs depend on each other is for the rule files to say.

    Raises
    ------
    GluflowError
        If a side file does not fit the trials.
    """
    settings = config.settings
    steps = {name: step for name, step in steps_of(config.assay).items() if step.applies(trials, settings)}
    experiment = Experiment(settings.model_dump(mode="json", by_alias=True), list(trials))
    experiment.steps = {name: _describe(step, settings) for name, step in steps.items()}
    if config.stop_after:
        experiment.postponed = [name for name, step in steps.items() if not step.early]
    if len(experiment.postponed) == len(steps):
        raise GluflowError(
            f"This {config.assay} run has nothing to draw ROIs on. Leave out --annotate, or `stop_after`."
        )
    named = list(schema.named_files(settings))
    files = [*named, *(file for trial in trials for file in trial.files)]
    experiment.inputs = {file: mark_of(file) for file in files}
    digests = {trial.id: _trial_digest(trial, experiment, named) for trial in trials}
    # Side files cannot be looked up where the folder has gone.
    keys = _unchanged_keys(experiment, before, missing, named) if before else {}
    for job, own_trials in experiment.trials_of.items():
        step = steps[step_of(job)]
        key = keys[job] if job in keys else _key_digest(step, own_trials, settings, named)
        marks = [identity(experiment.inputs[file]) for file in experiment.steps[step.name]["files"]]
        sizes_um = [trial.pixel_size_um for trial in own_trials if PIXEL_SIZE not in step.ignores]
        cost = step.cost(own_trials)
        experiment.jobs[job] = {
            "fingerprint": digest(marks, [digests[trial.id] for trial in own_trials], sizes_um, key),
            "key": key,
            "memory_mb": round(cost.memory_mb),
            "seconds": round(cost.seconds, 1),
        }
    return experiment


def without_folders(values: Any, files: Iterable[str]) -> Any:
    """Return JSON values with the folders of these files cut out of every text."""
    text = json.dumps(values)
    for folder in sorted({file.rpartition("/")[0] for file in files} - {""}, key=len, reverse=True):
        text = text.replace(json.dumps(folder)[1:-1], "")
    return json.loads(text)


def _trial_digest(trial: Trial, experiment: Experiment, named: Sequence[str]) -> str:
    described = {name: value for name, value in vars(trial).items() if name not in ("notes", "pixel_size_um")}
    marks = [identity(experiment.inputs[file]) for file in trial.files]
    return digest(without_folders(described, [*trial.files, *named]), marks)


def _key_digest(step: Step, trials: Sequence[Trial], settings: Settings, named: Sequence[str]) -> str | None:
    key = step.key(trials, settings)
    return (
        None if key is None else digest(without_folders(key, [*named, *(each.files[0] for each in trials)]))
    )


def _unchanged_keys(
    experiment: Experiment, before: Experiment, missing: Sequence[Trial], named: Sequence[str]
) -> dict[str, Any]:
    """Return the earlier key of the jobs on missing trials, if all else that they read is the same."""
    steps, gone, keys = steps_of(experiment.settings["assay"]), {trial.id for trial in missing}, {}
    for job, trials in experiment.trials_of.items():
        step, ids = steps[step_of(job)], [trial.id for trial in trials]
        sections = {name: experiment.settings[name] for name in step.settings}
        if (
            not gone.isdisjoint(ids)
            and step.opens_raw(trials)
            and ids == [trial.id for trial in before.trials_of.get(job, ())]
            and experiment.steps[step.name] == before.steps[step.name]
            and sections.items() <= before.settings.items()
            and all(
                identity(experiment.inputs[file]) == identity(before.inputs[file])
                for file in named
                if json.dumps(file) in json.dumps(sections)
            )
        ):
            keys[job] = before.jobs[job].get("key")
    return keys


def read_experiment(results: Path, name: str = EXPERIMENT) -> Experiment | None:
    """Return the experiment that a results folder was last run for, if any."""
    values = read_json(results / name)
    if values is None:
        return None
    if values.pop("format_version") > FORMAT_VERSION:
        raise GluflowError(f"{results} was made by a newer gluflow. Upgrade gluflow.")
    return Experiment(**values | {"trials": [Trial.from_json(trial) for trial in values["trials"]]})


def stored_digest(results: Path) -> str:
    """Return a hash of the stored experiment, by which a job knows that it does not see an older one."""
    try:
        return hashlib.sha256((results / EXPERIMENT).read_bytes()).hexdigest()
    except OSError:
        return ""


@cache
def steps_of(assay: str) -> dict[str, Step]:
    """Return an assay's steps by name, each after those whose results it reads."""
    return {step.name: step for step in importlib.import_module(f"gluflow.assays.{assay}.steps").STEPS}


def job_name(step: str, per: str, trial: str, path: int | str) -> str:
    """Return the name of a step's job, which is also that of its log and its record."""
    return {"trial": f"{step}/{trial}", "path": f"{step}/path{path}", "experiment": step}[per]


def step_of(job: str) -> str:
    """Return the name of a job's step and rule."""
    return job.partition("/")[0]


def digest(*parts: Any) -> str:
    """Return a short hash of JSON values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def check_named_files(settings: Settings) -> None:
    """Refuse settings that name a file which does not exist."""
    for name in schema.named_files(settings):
        if not Path(name).exists():
            raise GluflowError(f"{name}, named in the settings, does not exist. Check the path.")


def find_trials(config: Config) -> list[Trial]:
    """Return an experiment's checked trials, as they will read back from JSON."""
    if not config.data:
        raise GluflowError("No data is given. Name a folder of movies, or set `data` in the config.")
    assay = importlib.import_module(f"gluflow.assays.{config.assay}.steps")
    trials = assay.find_trials([Path(entry) for entry in config.data], config.settings)
    if not trials:
        raise GluflowError(f"No recordings were found in {', '.join(config.data[:3])}. Check the path.")
    if len({trial.id for trial in trials if re.fullmatch(SAFE_NAME, trial.id)}) < len(trials):
        raise ValueError(f"the {config.assay} assay gave unsafe or repeated trial ids")
    if all(trial.problem for trial in trials):
        raise GluflowError(f"No recording can be used. {trials[0].name}: {trials[0].problem}")

    warnings = [f"{trial.name}: {text}" for trial in trials for text in trial.details.get("warnings", [])]
    for warning in warnings[:MAX_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > MAX_WARNINGS:
        log.warning("There are %d more such warnings.", len(warnings) - MAX_WARNINGS)
    return [Trial.from_json(values) for values in json.loads(json.dumps(trials, default=vars))]


def warn_of_unread(settings: Settings, experiment: Experiment) -> None:
    """Name the settings that are given, but that none of the experiment's steps reads."""
    steps = [steps_of(settings.assay)[name] for name in experiment.steps]
    read = {"assay", *(name for step in steps for name in step.settings)} - foreign_sections(settings.assay)
    for name in settings.model_dump(exclude_defaults=True, exclude=read):
        log.warning("`%s` is set, but this run of the %s assay does not use it.", name, settings.assay)


def _describe(step: Step, settings: Settings) -> dict[str, Any]:
    """Return a step's version, the settings that can change its result, and the files that those name."""
    values = schema.flatten(settings.model_dump(mode="json", by_alias=True, include=set(step.settings)))
    ignored = tuple(f"{name}." for name in step.ignores)
    used = {name: value for name, value in values.items() if not f"{name}.".startswith(ignored)}
    files = [file for file in schema.named_files(settings) if json.dumps(file) in json.dumps(used)]
    return {"per": step.per, "version": step.version, "settings": used, "files": files}
