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

_SHARED = ("assay", "cluster", "experiments", "format_version", "out", "stop_after")
_RESERVED_NAMES = ("work", "logs")


@dataclass(frozen=True)
class Request:
    """What to run: the shared config, and each experiment's own by name. A lone one is named ""."""

    config: Config
    experiments: dict[str, Config]

    @property
    def out(self) -> Path:
        """The results folder."""
        return Path(self.config.out)


def load_request(files: Sequence[Path] = (), overrides: dict[str, Any] | None = None) -> Request:
    """Lay tidy `overrides` over each experiment's settings, and those over the files' shared ones."""
    overrides = overrides or {}
    shared: dict[str, Any] = {"out": str(Path.cwd() / "results")}
    for path in files:
        shared = merge(shared, tidy(read_yaml(path), path.absolute().parent, str(path)))
    if "data" in overrides:
        shared.pop("experiments", None)
    config = validate(merge(shared, overrides))
    if config.data and config.experiments:
        raise GluflowError("The config has both `data` and `experiments`. Give each experiment its `data`.")
    own = config.experiments or _from_sheet(config) or {"": {"data": list(config.data)}}
    _check_experiments(own)
    forced = {name: value for name, value in overrides.items() if name not in ("data", "experiments")}
    experiments = {
        name: validate(
            merge(merge(shared, values), forced) | {"experiments": {}}, f"Experiment {name}: " if name else ""
        )
        for name, values in own.items()
    }
    return Request(config, experiments)


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """Read `name=value` pairs from the command line into tidy settings."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise GluflowError(f"--set {assignment}: write name=value, as in acquisition.frame_rate_hz=30.")
        field = schema.leaves(Config).get(spelling(name))
        is_text = field is not None and str in schema.alternatives(field.annotation)
        structured = text.lower() in ("", "null", "~") or (text.startswith(("[", "{")) and not is_text)
        value = parse_yaml(text, f"--set {name}") if structured else text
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
    values = config.model_dump(mode="json", by_alias=True, exclude={"experiments", "stop_after"})
    first = {name: values[name] for name in ("format_version", "assay", "data", "out")}
    unused = foreign_sections(config.assay)
    return first | {name: value for name, value in values.items() if name not in unused}


def _own_values(config: Config, shared: dict[str, Any]) -> dict[str, Any]:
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
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100]
