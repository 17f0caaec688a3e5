"""Reading a config, with its sample sheet and overrides, and writing the resolved one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gluflow import schema
from gluflow.config.parsing import dump_yaml, merge, parse_yaml, read_yaml, spelling, tidy, validate
from gluflow.config.root import Config, foreign_sections
from gluflow.errors import GluflowError

_SHARED = ("assay", "cluster", "experiments", "format_version", "out", "stop_after")  # by all experiments
_RESERVED_NAMES = ("work", "logs")  # folders that lie beside those of the experiments
_MAX_FOLDER_NAME = 100  # characters; file systems allow 255 bytes


@dataclass(frozen=True)
class Request:
    """What to run: the shared config, and each experiment's own by name. A lone one is named ""."""

    config: Config
    experiments: dict[str, Config]
    cleared: frozenset[str] = frozenset()  # the settings that the overrides have emptied

    @property
    def out(self) -> Path:
        """The results folder."""
        return Path(self.config.out)


def load_request(files: Sequence[Path] = (), overrides: dict[str, Any] | None = None) -> Request:
    """Read config files, and any sample sheet that they name, into validated settings.

    From weakest to strongest: the defaults, each file in order, an experiment's own settings, `overrides`.

    Parameters
    ----------
    files
        YAML or JSON files. A relative path in one starts from that file's folder.
    overrides
        Nested settings as `parse_assignments` or `tidy` returns them. `data` here replaces the files'
        experiments.

    Returns
    -------
    Request
        The shared config, and a complete one for each experiment.

    Raises
    ------
    GluflowError
        A setting is unknown, repeated or out of range. The message names it.

    Examples
    --------
    >>> request = load_request([Path("config.yaml")], parse_assignments(["acquisition.frame_rate_hz=30"]))
    >>> request.config.acquisition.frame_rate_hz
    30.0
    """
    overrides = overrides or {}
    shared: dict[str, Any] = {"out": str(Path.cwd() / "results")}
    for path in files:
        values = tidy(read_yaml(path), path.absolute().parent, str(path))
        shared = merge(shared, values)
    if "data" in overrides:
        shared.pop("experiments", None)
        shared.pop("inputs", None)
    config = validate(merge(shared, overrides))
    if config.data and config.experiments:
        raise GluflowError("The config has both `data` and `experiments`. Give each experiment its `data`.")

    own_settings = config.experiments or _from_sheet(config) or {"": {"data": list(config.data)}}
    _check_experiments(own_settings)
    forced = {name: value for name, value in overrides.items() if name not in ("data", "experiments")}
    experiments = {}
    for name, own in own_settings.items():
        values = merge(merge(shared, own), forced)
        values["experiments"] = {}
        experiments[name] = validate(values, f"Experiment {name}: " if name else "")
    cleared = frozenset(name for name, value in schema.flatten(overrides).items() if value is None)
    return Request(config, experiments, cleared)


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """Read the `name=value` pairs of `--set`.

    Parameters
    ----------
    assignments
        Each has a dotted name. A value is text, unless it is empty, `null`, a `[list]` or a `{mapping}`.

    Returns
    -------
    dict
        Nested settings, with paths absolute from the working folder. `load_request` checks their values.

    Examples
    --------
    >>> parse_assignments(["acquisition.frame_rate_hz=30"])
    {'acquisition': {'frame_rate_hz': '30'}}
    """
    values: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise GluflowError(f"--set {assignment}: write name=value, as in acquisition.frame_rate_hz=30.")
        field = schema.leaves(Config).get(spelling(name))
        is_text = field is not None and str in schema.alternatives(field.annotation)
        is_empty = text.lower() in ("", "null", "~")
        is_collection = text.startswith(("[", "{")) and not is_text
        value = parse_yaml(text, f"--set {name}") if is_empty or is_collection else text
        values = merge(values, tidy({name: value}, Path.cwd(), "--set"))
    return values


def resolved_yaml(config: Config, experiments: dict[str, Config] | None = None) -> str:
    """A config that spells out every setting, to be stored in the results folder that it made."""
    values = _spelled_out(config) | {"out": "."}
    if experiments:
        del values["data"]
        values["experiments"] = {name: _own_values(each, values) for name, each in experiments.items()}
    return "# To repeat this run: gluflow run --config config.yaml --out ANOTHER_FOLDER\n" + dump_yaml(values)


def _spelled_out(config: Config) -> dict[str, Any]:
    values = config.model_dump(
        mode="json", by_alias=True, exclude={"experiments", "stop_after", "missing_trials"}
    )
    inputs = values.pop("inputs")
    first = {name: values[name] for name in ("format_version", "assay", "data", "out")}
    unused = foreign_sections(config.assay)
    return first | {name: value for name, value in values.items() if name not in unused} | {"inputs": inputs}


def _own_values(config: Config, shared: dict[str, Any]) -> dict[str, Any]:
    """The settings in which an experiment differs from the shared ones."""
    values = _spelled_out(config)
    return {
        name: value for name, value in values.items() if name not in _SHARED and value != shared.get(name)
    }


def _from_sheet(config: Config) -> dict[str, dict[str, Any]]:
    from gluflow.config import sample_sheet

    sheets = [entry for entry in config.data if sample_sheet.is_sample_sheet(Path(entry), config.assay)]
    if sheets and len(config.data) > 1:
        raise GluflowError(
            f"{sheets[0]} is a sample sheet, so it must be the only data. List the rest in it."
        )
    return sample_sheet.read_sample_sheet(Path(sheets[0]), config.assay) if sheets else {}


def _check_experiments(experiments: dict[str, dict[str, Any]]) -> None:
    folders: dict[str, str] = {}
    for name, values in experiments.items():
        if shared := [key for key in _SHARED if key in values]:
            raise GluflowError(
                f"Experiment {name}: `{shared[0]}` is shared by all. Move it to the top level."
            )
        folder = experiment_folder(name).lower()
        if folder in _RESERVED_NAMES or (not name and len(experiments) > 1):
            raise GluflowError(f"An experiment cannot be called {name!r}. Rename it.")
        if folders.setdefault(folder, name) != name:
            raise GluflowError(
                f"The experiments {folders[folder]!r} and {name!r} would share a folder. Rename one."
            )


def experiment_folder(name: str) -> str:
    """The folder, and Snakemake wildcard, of an experiment."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_MAX_FOLDER_NAME]
