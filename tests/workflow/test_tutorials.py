"""The tutorials, followed block by block on the demos' data.

A `bash` or `python` block is run, and a `text` block must be part of what the one before printed. A comment
above a block says that the reader saves it as a file, or that it quotes one.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from gluflow.cli import demo
from gluflow.cli.app import build_app
from gluflow.pipeline import launch

from ..wiring import run_job

TUTORIALS = sorted((Path(__file__).resolve().parents[2] / "docs").glob("tutorial*.md"))
BLOCK = re.compile(r"^(?:<!-- (Save as|From) (\S+) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_jobs_here(run, *_):
    """Stand in for Snakemake's scheduler, which has its own tests and would double the cost."""
    run.handed_over = SimpleNamespace(on_cluster=False)
    for folder, job in [(folder, job) for folder, jobs in run.pending.items() for job in jobs]:
        run_job(run, folder, job)
    return True


def type_command(line, monkeypatch):
    program, *arguments = shlex.split(line)
    if program == "cd":
        monkeypatch.chdir(*arguments)
        return ""
    assert program == "gluflow"
    finished = CliRunner().invoke(build_app(arguments[:1]), arguments, catch_exceptions=False)
    assert finished.exit_code == 0, finished.output
    return finished.output


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_can_be_followed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(launch, "run_snakemake", run_jobs_here)
    # Each tutorial analyses the demo's movies with `gluflow run`, and once is enough.
    monkeypatch.setattr(demo, "execute", lambda *_: None)
    printed, names, n_checked = "", {}, 0
    for action, file, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if action == "Save as":
            Path(file).write_text(text)
        elif action == "From":
            assert text in Path(file).read_text(encoding="utf-8-sig")
        elif language == "bash":
            printed = "".join(type_command(line, monkeypatch) for line in text.splitlines())
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(text, names)
            printed = output.getvalue()
        else:
            assert language == "text", f"nothing checks this block:\n{text}"
            assert [line for line in text.splitlines() if words(line) not in words(printed)] == [], printed
            n_checked += 1
    assert n_checked
