"""Write the files that follow from the settings and from pyproject.toml. `make generated` runs this."""

import json
import tomllib
from pathlib import Path

from gluflow.config import reference

ROOT = Path(__file__).resolve().parents[1]

SETTINGS_INTRODUCTION = """\
# Settings

<!-- Generated from the settings' models by `make generated`. -->

Give settings in a config (`gluflow init DIR` writes a commented one), as columns of a sample sheet, or with
`--set name=value`, which wins. An empty default means "not set". [config/README.md](../config/README.md)
explains configs and sample sheets.

"""

ENVIRONMENT_INTRODUCTION = """\
# Generated from pyproject.toml by `make generated`. From the checkout:
#   conda env create -f envs/environment.yaml && conda activate gluflow && pip install .
name: gluflow
channels: [conda-forge, bioconda, nodefaults]
dependencies:
"""


def conda_environment() -> str:
    """The package's requirements under their conda names."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    renamed = {
        "dask[array]": "dask-core",
        "snakemake>": "snakemake-minimal>",
        "matplotlib>": "matplotlib-base>",
    }
    lines = [f"python{project['requires-python']}", "pip"]
    for requirement in project["dependencies"]:
        old = next((name for name in renamed if requirement.startswith(name)), "")
        lines.append(renamed.get(old, "") + requirement.removeprefix(old))
    return ENVIRONMENT_INTRODUCTION + "".join(f"  - {line}\n" for line in lines)


def generated_files() -> dict[str, str]:
    """Each file's text, by its path in the checkout."""
    return {
        "config/config.yaml": reference.commented_config("glutamate"),
        "docs/settings.md": SETTINGS_INTRODUCTION + reference.manual_page(),
        "envs/environment.yaml": conda_environment(),
        "workflow/schemas/config.schema.json": json.dumps(reference.json_schema(), indent=1) + "\n",
    }


if __name__ == "__main__":
    for name, text in generated_files().items():
        (ROOT / name).parent.mkdir(exist_ok=True)
        (ROOT / name).write_text(text, encoding="utf-8")
