import re
import runpy
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import gluflow
from gluflow.config.loading import load_request

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
GENERATED = runpy.run_path(str(ROOT / "tools/generate.py"))["generated_files"]()


@pytest.mark.parametrize("name", GENERATED)
def test_generated_files_are_fresh(name):
    assert (ROOT / name).read_text(encoding="utf-8") == GENERATED[name], "run `make generated`"


def test_the_conda_environment_has_every_requirement():
    listed = yaml.safe_load((ROOT / "envs/environment.yaml").read_text())["dependencies"]
    conda = {
        re.sub("-(core|minimal|base)$", "", each.name): each.specifier for each in map(Requirement, listed)
    }
    for requirement in map(Requirement, PROJECT["dependencies"]):
        assert conda[requirement.name] == requirement.specifier


def test_the_constraints_pin_every_requirement_within_its_range():
    pins = [Requirement(line) for line in (ROOT / "envs/constraints.txt").read_text().splitlines()]
    for requirement in map(Requirement, PROJECT["dependencies"]):
        versions = [
            next(iter(pin.specifier)).version
            for pin in pins
            if pin.name == canonicalize_name(requirement.name)
        ]
        assert versions and all(version in requirement.specifier for version in versions), (
            "run `make constraints`"
        )


def test_one_version_everywhere():
    assert (
        PROJECT["version"]
        == gluflow.__version__
        == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    )


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.stem)
def test_example_configs_load(path):
    assert load_request([path]).config.assay == {"config": "glutamate"}.get(path.stem, path.stem)
