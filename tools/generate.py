"""Write the files that follow from the code and from pyproject.toml. `make generated` runs this."""

import json
import runpy
import tomllib
from pathlib import Path

import gluflow
from gluflow.config import reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = runpy.run_path(str(ROOT / "tools/reference_pages.py"))

SETTINGS_INTRODUCTION = """\
# Settings

<!-- Generated from the settings' models by `make generated`. -->

This page lists every setting. You can give a setting in a [config](configs.md), in a column of a
[sample sheet](configs.md#sample-sheets), or on the command line with `--set name=value`.

Where the column Default is empty, the setting is not set unless you give it. "Empty:" in a description says
what gluflow does in that case. The end of a name gives its unit: `_s` is seconds, `_hz` is per second, `_px`
is pixels, `_um` is micrometres, and `_sd` is standard deviations of the noise. Frames, channels and planes
count from 1.

"""

API_INTRODUCTION = """\
# Python API

<!-- Generated from the docstrings by `make generated`. -->

This page lists everything that you can use from Python. Anything else in the package may change between
versions. For a first example, see [the tutorial](tutorial.md#6-use-the-results).

An `ndarray` is a NumPy array, and the words in brackets before it give its shape. The examples assume these
names:

```text
>>> import gluflow
>>> import matplotlib.pyplot as plt
>>> import numpy as np
>>> results = gluflow.open_results("results")
>>> path = results.path()
```

"""

COMMANDS_INTRODUCTION = """\
# Commands

<!-- Generated from the commands' help texts by `make generated`. -->

Type these commands in a terminal, after you have [installed gluflow](install.md). Words in capitals stand for
your own values, and what is in square brackets can be left out. Add `--help` to a command to see its part
of this page.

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
        "docs/api.md": API_INTRODUCTION + PAGES["api_page"](gluflow),
        "docs/commands.md": COMMANDS_INTRODUCTION + PAGES["commands_page"](),
        "docs/settings.md": SETTINGS_INTRODUCTION + reference.manual_page(),
        "envs/environment.yaml": conda_environment(),
        "workflow/schemas/config.schema.json": json.dumps(reference.json_schema(), indent=1) + "\n",
    }


if __name__ == "__main__":
    for name, text in generated_files().items():
        (ROOT / name).parent.mkdir(exist_ok=True)
        (ROOT / name).write_text(text, encoding="utf-8")
