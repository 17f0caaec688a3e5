"""What a run takes over from the one before it: the user's own files, and trials whose raw data has gone."""

import contextlib
import glob
import logging
import shutil
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.parsing import merge, validate
from gluflow.config.root import Config
from gluflow.errors import GluflowError
from gluflow.io.files import content_of, files_in, fingerprint
from gluflow.pipeline import records, replaced
from gluflow.pipeline.experiment import (
    Experiment,
    check_named_files,
    digest,
    find_trials,
    plan_jobs,
    read_experiment,
    step_of,
    steps_of,
    warn_of_unread,
)
from gluflow.pipeline.inputs import Fingerprints, Mark, identity
from gluflow.pipeline.provenance import read_provenance
from gluflow.pipeline.trial import Trial
from gluflow.rois.roi import name_some

# The settings that name work done by hand, each with those that say how to read it.
HANDWORK = {
    "annotations": ("rois.drawn_on", "rois.trial", "rois.frame"),
    "rois.search_mask": ("rois.drawn_on", "rois.trial", "rois.frame"),
    "export.curation": (),
}
COPIES = "user_files"
MAX_COPY_BYTES = 50_000_000  # far above any ROI file; a folder of ROIs may also hold the movies
WITH_MISSING = "work/with_missing_trials.json"  # the last experiment that had the trials now left out
FORGET = "To analyse without them for good, add --set missing_trials=forget."

log = logging.getLogger(__name__)


class Succession:
    """Plans an experiment in the light of what its results folder holds. Making it writes nothing.

    Parameters
    ----------
    results
        The experiment's folder.
    config
        As the user gave it.
    cleared
        The dotted names of the settings that the command line has emptied.

    Attributes
    ----------
    config
        With the curation and ROIs that stay with the results.
    experiment
        The plan.
    earlier
        The last run's provenance, if any.
    """

    def __init__(self, results: Path, config: Config, cleared: Collection[str]) -> None:
        self.results = results
        self.earlier = read_provenance(results)
        self._marks = Fingerprints(results, self.earlier["inputs"] if self.earlier else {})
        self._left_out: Experiment | None = None
        self.config = config
        kept = self._handwork(cleared)
        try:
            self._plan(_changed(config, kept))
        except GluflowError as error:
            hints = [
                f" `{name}` is kept from the last run; --set {name}= drops it."
                for name in HANDWORK
                if name in kept
            ]
            raise GluflowError(f"{error}{''.join(hints)}") from error
        if kept and not self._shares_data():
            log.warning("These are other movies, so the earlier curation and ROIs are not applied to them.")
            self._plan(config)
        else:
            for name in kept.keys() & HANDWORK:
                log.info("Keeping `%s` of the last run, %s. To drop it: --set %s=", name, kept[name], name)
        warn_of_unread(self.config.settings, self.experiment)

    def store(self, shelf: replaced.Shelf) -> None:
        """Keep copies of the user's files with the results, and remember trials that are left out."""
        if self._left_out:
            self._left_out.write(self.results, WITH_MISSING)
        else:
            (self.results / WITH_MISSING).unlink(missing_ok=True)
        before = schema.flatten(self.earlier["settings"]) if self.earlier else {}
        now = schema.flatten(self.experiment.settings)
        for name in HANDWORK:
            old_copy = before.get(name) and self._copy_of(name, before[name])
            if old_copy and old_copy.exists() and not _is_copy_of(old_copy, now.get(name)):
                shelf.take([str(old_copy.relative_to(self.results))], ours=True)
            if now.get(name) and not self._copy_of(name, now[name]).exists():
                _copy(Path(now[name]), self._copy_of(name, now[name]))

    def _handwork(self, cleared: Collection[str]) -> dict[str, Any]:
        """Return the settings by which curation and ROIs stay, although this command does not name them."""
        if not self.earlier or self.earlier["settings"]["assay"] != self.config.assay:
            return {}
        before, given = schema.flatten(self.earlier["settings"]), schema.flatten(self.config.model_dump())
        kept: dict[str, Any] = {}
        for name, companions in HANDWORK.items():
            file = before.get(name)
            if not file or name in cleared or given[name] not in (None, file):
                continue
            copy = self._copy_of(name, file)
            place = str(copy) if copy.exists() and not Path(file).exists() else file
            if not Path(place).exists() and not given[name]:
                log.warning("%s, the last run's `%s`, is gone. This run does without it.", file, name)
            elif place != given[name]:
                unset = [each for each in companions if given[each] is None and each not in cleared]
                kept |= {name: place} | {each: before.get(each) for each in unset}
        return kept

    def _copy_of(self, name: str, file: str) -> Path:
        return self.results / COPIES / name / Path(file).name

    def _shares_data(self) -> bool:
        assert self.earlier
        files = [file for trial in self.earlier["trials"] for file in trial["files"][:1]]
        before = {content_of(self.earlier["inputs"][file]) for file in files}
        return any(
            content_of(self.experiment.inputs[each.files[0]]) in before for each in self.experiment.trials
        )

    def _plan(self, config: Config) -> None:
        """Keep the trials whose raw files are gone, unless a job that is still to do would need those."""
        self.config = config
        check_named_files(config.settings)
        stored = [read_experiment(self.results, WITH_MISSING), read_experiment(self.results)]
        stored = [] if config.missing_trials == "forget" else stored
        lacking = [each for each in stored if each and _without_raw(each.trials)]
        found, refusal = self._find(lacking)
        needs = ""
        self._left_out = None
        for before in lacking:
            missing = self._missing(before, found)
            if not missing:
                continue
            needs = self._keep(before, found, missing)
            if not needs:
                return
            if self._left_out is None:
                self._left_out, names = before, name_some([trial.name for trial in missing])
        if refusal:
            advice = f" The results are untouched, but {needs} {_without_raw_advice(config.assay)}"
            raise GluflowError(f"{refusal}{advice if needs else ''}")
        if self._left_out:
            log.warning(
                "The raw files of %s are gone, and %s The run goes on without those trials. Their results "
                "are kept, and are used again when the files or the earlier settings are back. %s",
                *(names, needs, FORGET),
            )
        self.experiment = plan_jobs(config, found, self._marks)

    def _find(self, lacking: Sequence[Experiment]) -> tuple[list[Trial], str]:
        """Return the trials that are there, or why there are none if that is because all have gone."""
        gone = [Path(trial.files[0]) for each in lacking for trial in _without_raw(each.trials)]
        places = {str(place) for file in gone for place in (file, *file.parents)}
        data = tuple(entry for entry in self.config.data if entry not in places or Path(entry).exists())
        try:
            found = find_trials(self.config.model_copy(update={"data": data or self.config.data}))
        except GluflowError as error:
            all_gone = [each for each in lacking if len(_without_raw(each.trials)) == len(each.trials)]
            if not all_gone or _holds_any(self.config.data, {file.suffix.lower() for file in gone}):
                raise
            return [], str(error)
        return self._as_listed(found), ""

    def _missing(self, before: Experiment, found: Sequence[Trial]) -> list[Trial]:
        """Return the trials that have gone, unless they were only renamed, or were unusable anyway."""
        ids = {trial.id for trial in found}
        contents = {content_of(self._marks(trial.files[0])) for trial in found}
        if found and contents.isdisjoint(content_of(before.inputs[each.files[0]]) for each in before.trials):
            return []  # these are other recordings altogether
        missing = [
            trial
            for trial in _without_raw(before.trials)
            if trial.id not in ids and content_of(before.inputs[trial.files[0]]) not in contents
        ]
        failed = {
            trial for record in records.read_records(self.results).values() for trial in record.failures
        }
        return [] if found and all(trial.problem or trial.id in failed for trial in missing) else missing

    def _keep(self, before: Experiment, found: Sequence[Trial], missing: Sequence[Trial]) -> str:
        """Plan with the missing trials as they were. Return what stands in the way, or ""."""
        if before.settings["assay"] != self.config.assay:
            return "they are of another assay."
        size_um = self.config.acquisition.pixel_size_um
        if size_um != before.settings["acquisition"]["pixel_size_um"]:
            missing = [replace(trial, pixel_size_um=size_um) for trial in missing]
        order = {trial.id: place for place, trial in enumerate(before.trials)}
        trials = sorted([*missing, *found], key=lambda trial: order.get(trial.id, len(order)))
        marks = {file: before.inputs[file] for trial in missing for file in trial.files}
        try:
            experiment = plan_jobs(
                self.config, trials, lambda file: marks.get(file) or self._marks(file), before, missing
            )
        except (GluflowError, OSError):
            return "the analysis cannot be planned without them."
        if blocked := _steps_that_need(missing, experiment, self.results):
            return f"this command needs them for: {', '.join(blocked)}."
        self.experiment, self._left_out = experiment, None
        log.warning(
            "The raw files of %s are gone, as from %s. Their results are kept. %s %s",
            name_some([trial.name for trial in missing]),
            Path(missing[0].files[0]).parent,
            _without_raw_advice(self.config.assay),
            FORGET if found else "If they have moved, name their new place.",
        )
        return ""

    def _as_listed(self, found: list[Trial]) -> list[Trial]:
        """Hold the trials against the `inputs` of a results folder's config, and leave out added ones."""
        listed = self.config.inputs
        if not any(trial.files[0] in listed for trial in found):  # as when the config is used for other data
            return found
        now = list_inputs(found, self.config, self._marks)
        added = [trial for trial in found if trial.files[0] not in listed]
        if added:
            log.warning(
                "Added since this config was written, and left out: %s. To include new files, name their "
                "folder on the command line, or delete `inputs` from the config.",
                name_some([Path(trial.files[0]).name for trial in added]),
            )
        changed = [file for file in listed if now.get(file, listed[file]) != listed[file]]
        gone = [file for file in listed if not Path(file).exists()]
        for verb, files in (("Changed", changed), ("Missing", gone)):
            if files:
                names = name_some([Path(file).name for file in files])
                log.warning("%s since this config was written: %s.", verb, names)
        return [trial for trial in found if trial.files[0] in listed]


def list_inputs(trials: Sequence[Trial], config: Config, mark_of: Callable[[str], Mark]) -> dict[str, str]:
    """Return a config's `inputs`: each recording by its first file, and each side file."""
    files: dict[str, dict[str, None]] = {}
    for trial in trials:
        files.setdefault(trial.files[0], {}).update(dict.fromkeys(trial.files))
    files |= {file: {file: None} for file in schema.named_files(config.settings)}
    contents = {first: [content_of(mark_of(file)) for file in own] for first, own in files.items()}
    return {
        first: f"{sum(size for size, _ in own)} bytes, fingerprint {digest(own)}"
        for first, own in contents.items()
    }


def describe_changes(earlier: dict[str, Any] | None, experiment: Experiment) -> list[str]:
    """Return how an experiment differs from the one whose provenance is given."""
    if earlier is None:
        return []
    before, now = schema.flatten(earlier["settings"]), schema.flatten(experiment.settings)
    old_inputs, new_inputs = _by_name(earlier["inputs"]), _by_name(experiment.inputs)
    changes = [
        f"`{name}` from {_shown(value)} to {_shown(now[name])}"
        for name, value in before.items()
        if name in now and _shown(value) != _shown(now[name])
    ]
    files = {
        "added": [name for name in new_inputs if name not in old_inputs],
        "left out": [name for name in old_inputs if name not in new_inputs],
        "changed": [name for name, marks in old_inputs.items() if new_inputs.get(name, marks) != marks],
    }
    changes += [f"{verb}: {name_some(names)}" for verb, names in files.items() if names]
    versions = earlier["algorithms"]
    newer = [
        name for name, step in experiment.steps.items() if versions.get(name, 0) not in (0, step["version"])
    ]
    return changes + ([f"gluflow's method for {', '.join(newer)}"] if newer else [])


def _by_name(inputs: Mapping[str, dict[str, Any]]) -> dict[str, list[Any]]:
    marks: dict[str, list[Any]] = {}
    for file, mark in inputs.items():
        # Release 0.1 knew no edition but the date.
        marks.setdefault(Path(file).name, []).append(identity({"edition": mark.get("changed_ns")} | mark))
    return marks


def _shown(value: Any) -> str:
    if isinstance(value, str) and value.startswith("/"):
        return Path(value).name
    return "empty" if value is None else str(value)[:60]


def _changed(config: Config, values: Mapping[str, Any]) -> Config:
    nested = config.model_dump(by_alias=True)
    for name, value in values.items():
        section, _, inner = name.partition(".")
        nested = merge(nested, {section: {inner: value} if inner else value})
    return validate(nested) if values else config


def _without_raw(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if not Path(trial.files[0]).exists()]


def _holds_any(data: Sequence[str], extensions: Collection[str]) -> bool:
    """Say whether the data has files of these kinds, so that a refusal is not about their lack."""
    places = [Path(place) for entry in data for place in (entry, *glob.glob(entry))]  # noqa: PTH207
    files = (file for place in places if place.exists() for file in (place, *place.glob("[!.]*")))
    return any(file.suffix.lower() in extensions for file in files if file.suffix)


def _steps_that_need(missing: Sequence[Trial], experiment: Experiment, results: Path) -> list[str]:
    finished, steps = (
        replaced.take_stock(results, experiment).finished,
        steps_of(experiment.settings["assay"]),
    )
    ids = {trial.id for trial in missing}
    blocked = (
        step_of(job)
        for job, trials in experiment.trials_of.items()
        if job not in finished
        and step_of(job) not in experiment.postponed
        and steps[step_of(job)].opens_raw(trials)
        if any(trial.id in ids for trial in trials)
    )
    return list(dict.fromkeys(blocked))


def _without_raw_advice(assay: str) -> str:
    more = ", remake the report, curate, and export tables or NWB" if assay == "glutamate" else ""
    return f"Without raw files you can still open and compare the results{more or ' and remake the report'}."


def _is_copy_of(copy: Path, file: str | None) -> bool:
    if not file or Path(file).name != copy.name:
        return False
    return content_of(fingerprint(copy)) == content_of(fingerprint(Path(file)))


def _copy(source: Path, copy: Path) -> None:
    """Copy a file or folder of the user's whole or not at all, unless it is large or holds the results."""
    if copy.resolve().is_relative_to(source.resolve()) or fingerprint(source)["bytes"] > MAX_COPY_BYTES:
        return
    partial = copy.with_name(f".partial-{copy.name}")
    for file in files_in(source) if source.is_dir() else [source]:
        target = partial / file.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileNotFoundError):  # a link that leads nowhere
            shutil.copyfile(file, target)
    if partial.exists():
        partial.rename(copy)
