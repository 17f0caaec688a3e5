"""From a config to an experiment's checked trials, and the `params` of each job. Nothing is written."""

import hashlib
import importlib
import json
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.root import Config, Settings, foreign_sections
from gluflow.errors import GluflowError
from gluflow.io.files import fingerprint
from gluflow.io.ledger import read_json, write_json
from gluflow.pipeline.job import Step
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
        By name (`step`, `step/path1` or `step/<trial id>`): each job's `fingerprint`, and its expected
        `memory_mb` and `seconds`.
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
            "settings": step["settings"],
            "fingerprint": self.jobs[job]["fingerprint"],
        }

    def fingerprints(self, job: str, settings: Settings) -> tuple[list[Any], list[str], Any]:
        """Return the fingerprints of the files that a job's settings name and of its trials, and its key."""
        step, trials = steps_of(settings.assay)[step_of(job)], self.trials_of[job]
        named = [self._fingerprint(file) for file in self.steps[step.name]["files"]]
        return named, [self._trial_fingerprints[trial.id] for trial in trials], step.key(trials, settings)

    def write(self, results: Path) -> None:
        """Store the experiment in its results folder."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        write_json(results / EXPERIMENT, {"format_version": FORMAT_VERSION} | values)

    @cached_property
    def _trial_fingerprints(self) -> dict[str, str]:
        digests = {}
        for trial in self.trials:
            described = {name: value for name, value in vars(trial).items() if name != "notes"}
            digests[trial.id] = digest(described, [self._fingerprint(file) for file in trial.files])
        return digests

    def _fingerprint(self, file: str) -> dict[str, Any]:
        if file not in self.inputs:
            self.inputs[file] = fingerprint(Path(file))
        return self.inputs[file]


def plan_experiment(config: Config) -> Experiment:
    """Find and check an experiment's trials, and work out each job's `params`.

    Parameters
    ----------
    config
        The config of one experiment.

    Returns
    -------
    Experiment
        Its trials and jobs. How the jobs depend on each other is for the rule files to say.

    Raises
    ------
    GluflowError
        If the data is missing, or does not fit the settings.
    """
    settings = config.settings
    trials = [
        Trial.from_json(values) for values in json.loads(json.dumps(_find_trials(config), default=vars))
    ]
    steps = {name: step for name, step in steps_of(config.assay).items() if step.applies(trials, settings)}
    _warn_of_unread(settings, list(steps.values()))

    experiment = Experiment(settings.model_dump(mode="json", by_alias=True), trials)
    experiment.steps = {name: _describe(step, settings) for name, step in steps.items()}
    if config.stop_after:
        experiment.postponed = [name for name, step in steps.items() if not step.early]
    if len(experiment.postponed) == len(steps):
        raise GluflowError(
            f"This {config.assay} run has nothing to draw ROIs on. Leave out --annotate, or `stop_after`."
        )
    for job, own_trials in experiment.trials_of.items():
        cost = steps[step_of(job)].cost(own_trials)
        experiment.jobs[job] = {
            "fingerprint": digest(*experiment.fingerprints(job, settings)),
            "memory_mb": round(cost.memory_mb),
            "seconds": round(cost.seconds, 1),
        }
    return experiment


def read_experiment(results: Path) -> Experiment | None:
    """Return the experiment that a results folder was last run for, if any."""
    values = read_json(results / EXPERIMENT)
    if values is None:
        return None
    if values.pop("format_version") > FORMAT_VERSION:
        raise GluflowError(f"{results} was made by a newer gluflow. Upgrade gluflow.")
    return Experiment(**values | {"trials": [Trial.from_json(trial) for trial in values["trials"]]})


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


def _find_trials(config: Config) -> list[Trial]:
    if not config.data:
        raise GluflowError("No data is given. Name a folder of movies, or set `data` in the config.")
    for name in schema.named_files(config.settings):
        if not Path(name).exists():
            raise GluflowError(f"{name}, named in the settings, does not exist. Check the path.")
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
    return trials


def _warn_of_unread(settings: Settings, steps: Sequence[Step]) -> None:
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
