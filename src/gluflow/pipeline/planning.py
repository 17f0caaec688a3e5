"""From a config to the tasks of one experiment. Planning reads, and writes nothing."""

import hashlib
import importlib
import json
import logging
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.root import Config, Settings, foreign_sections
from gluflow.errors import GluflowError
from gluflow.io.files import fingerprint
from gluflow.io.ledger import Plan, Task
from gluflow.pipeline.provenance import installed_packages
from gluflow.pipeline.stage import Stage
from gluflow.pipeline.trial import Trial

MAX_WARNINGS = 10

log = logging.getLogger(__name__)


def plan_experiment(config: Config) -> Plan:
    """Find and check the trials, and list every job with the digest of what it depends on."""
    if not config.data:
        raise GluflowError("No data is given. Name a folder of movies, or set `data` in the config.")
    settings = config.settings
    for name in schema.named_files(settings):
        if not Path(name).exists():
            raise GluflowError(f"{name}, named in the settings, does not exist. Check the path.")
    assay = importlib.import_module(f"gluflow.assays.{config.assay}.stages.plan")
    trials = assay.find_trials([Path(entry) for entry in config.data], settings)
    _check_trials(trials, config)
    stages = [stage for stage in assay.stages(settings) if stage.applies(trials)]
    if config.stop_after and not any(stage.early for stage in stages):
        raise GluflowError(
            f"This {config.assay} run has nothing to draw ROIs on. Leave out --annotate, or `stop_after`."
        )
    _warn_of_unread(settings, stages)
    return _Planner(settings, trials).plan(stages, stop_early=bool(config.stop_after))


def _check_trials(trials: Sequence[Trial], config: Config) -> None:
    if not trials:
        raise GluflowError(f"No recordings were found in {', '.join(config.data[:3])}. Check the path.")
    ids = [trial.id for trial in trials]
    if len(set(ids)) < len(ids) or not all(re.fullmatch(r"[A-Za-z0-9_-]+", id_) for id_ in ids):
        raise ValueError(f"the {config.assay} assay gave unsafe or repeated trial ids")
    if all(trial.problem for trial in trials):
        raise GluflowError(f"No recording can be used. {trials[0].name}: {trials[0].problem}")
    warnings = [f"{trial.name}: {text}" for trial in trials for text in trial.details.get("warnings", [])]
    for warning in warnings[:MAX_WARNINGS]:
        log.warning("%s", warning)
    if len(warnings) > MAX_WARNINGS:
        log.warning("There are %d more such warnings.", len(warnings) - MAX_WARNINGS)


def _warn_of_unread(settings: Settings, stages: Sequence[Stage]) -> None:
    read = {"assay", *(name for stage in stages for name in stage.settings)} - foreign_sections(
        settings.assay
    )
    for name in settings.model_dump(exclude_defaults=True, exclude=read):
        log.warning("`%s` is set, but this run of the %s assay does not use it.", name, settings.assay)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


class _Planner:
    def __init__(self, settings: Settings, trials: Sequence[Trial]) -> None:
        self.settings = settings
        self.values = settings.model_dump(mode="json", by_alias=True)
        self.trials = trials
        self.inputs: dict[str, dict[str, Any]] = {}
        self.tasks: dict[str, Task] = {}
        self.task_of: dict[str, dict[str, str]] = {}  # by stage, then by trial id
        self.trial_digest: Callable[[str], str] = cache(self._trial_digest)
        self.by_id = {trial.id: trial for trial in trials}

    def plan(self, stages: Sequence[Stage], *, stop_early: bool) -> Plan:
        described = {}
        for index, stage in enumerate(stages):
            if late := {*stage.needs, *stage.after} & {later.name for later in stages[index:]}:
                raise ValueError(f"the stage {stage.name} is listed before {late}, which it needs")
            described[stage.name] = self._describe(stage)
            self._add_tasks(stage, described[stage.name])
        postponed = [stage.name for stage in stages if stop_early and not stage.early]
        records = json.loads(json.dumps(self.trials, default=vars))
        return Plan(self.values, records, described, self.tasks, self.inputs, installed_packages(), postponed)

    def _describe(self, stage: Stage) -> dict[str, Any]:
        values = schema.flatten({name: self.values[name] for name in stage.settings})
        ignored = tuple(f"{name}." for name in stage.ignores)
        return {
            "module": stage.module,
            "per": stage.per,
            "version": stage.version,
            "sections": list(stage.settings),
            "settings": {name: value for name, value in values.items() if not f"{name}.".startswith(ignored)},
            "threads": stage.threads,
            "local": stage.local,
        }

    def _add_tasks(self, stage: Stage, described: dict[str, Any]) -> None:
        typed = json.dumps(described["settings"])
        files = [self._mark(name) for name in schema.named_files(self.settings) if json.dumps(name) in typed]
        own = _digest(stage.module, stage.version, described["settings"], files)
        self.task_of[stage.name] = {}
        for name, trials in self._units(stage).items():
            needs, after = self._upstream(stage.needs, trials), self._upstream(stage.after, trials)
            digest = _digest(
                own,
                [self.trial_digest(trial.id) for trial in trials],
                [self.tasks[need].digest for need in needs],
                stage.key and stage.key(trials, self.settings),
            )
            cost = stage.cost(trials)
            self.tasks[name] = Task(name, digest, needs, after, round(cost.memory_mb), round(cost.seconds, 1))
            self.task_of[stage.name] |= {trial.id: name for trial in trials}

    def _units(self, stage: Stage) -> dict[str, list[Trial]]:
        units: dict[str, list[Trial]] = {}
        for trial in self.trials:
            key = {"trial": f"/{trial.id}", "path": f"/path{trial.path}", "experiment": ""}[stage.per]
            units.setdefault(stage.name + key, []).append(trial)
        return units

    def _upstream(self, stages: Sequence[str], trials: Sequence[Trial]) -> list[str]:
        planned = [self.task_of[stage] for stage in stages if stage in self.task_of]
        return list(dict.fromkeys(tasks[trial.id] for tasks in planned for trial in trials))

    def _trial_digest(self, trial_id: str) -> str:
        trial = self.by_id[trial_id]
        described = {name: value for name, value in vars(trial).items() if name != "notes"}
        return _digest(described, [self._mark(name) for name in trial.files])

    def _mark(self, name: str) -> dict[str, Any]:
        if name not in self.inputs:
            self.inputs[name] = fingerprint(Path(name))
        return self.inputs[name]
