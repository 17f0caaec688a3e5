"""The workflow under plain Snakemake, alone and as a module."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.status import survey

ROOT = Path(__file__).resolve().parents[2]
SNAKEFILE = ROOT / "workflow/Snakefile"
LAB = f"""
module gluflow:
    snakefile: {str(SNAKEFILE)!r}
    config: config["gluflow"]

use rule * from gluflow as gluflow_*

rule count:
    input: "results/exports/events.csv"
    output: "results/count.txt"
    default_target: True
    shell: "wc -l < {{input}} > {{output}}"
"""


def snakemake(folder, *arguments, snakefile=SNAKEFILE, status=0):
    command = [sys.executable, "-m", "snakemake", *arguments, "-s", snakefile, "--configfile", "config.yaml"]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600, check=False)
    assert ended.returncode == status, ended.stdout + ended.stderr
    return ended.stdout + ended.stderr


def write_config(folder, raw):
    (folder / "config.yaml").write_text(f"data: {raw}\nacquisition:\n  frame_rate_hz: 100\n")
    return folder


@pytest.fixture
def finished(tiny_raw, tiny_results, tmp_path):
    """A project whose results were copied in, without timestamps."""
    shutil.copytree(tiny_results, tmp_path / "results", copy_function=shutil.copy)
    return write_config(tmp_path, tiny_raw)


def test_a_dry_run_shows_the_real_files_and_writes_no_result(tiny_raw, tmp_path):
    said = snakemake(write_config(tmp_path, tiny_raw), "-n")
    assert f"input: {tiny_raw / 'trial_001.tif'}" in said
    assert "results/motion_correction/trial_001_ALIGNMENTDATA.h5" in said
    assert "results/exports/RoiSet.zip" in said
    assert not (tmp_path / "results").exists()


def test_until_a_rule_then_a_file_then_the_rest_on_one_core_reproduces_the_run(
    receipts, tiny_raw, tiny_results, tmp_path
):
    out = write_config(tmp_path, tiny_raw) / "results"
    snakemake(tmp_path, "--cores", "1", "--until", "register")
    registered = receipts(out)
    assert sorted(registered) == [f"register/trial_00{number}" for number in (1, 2, 3)]

    (out / "exports").mkdir()
    (out / "exports/RoiSet.zip").write_text("mine")
    snakemake(tmp_path, "results/exports/RoiSet.zip", "--cores", "1")
    assert [file.read_text() for file in out.glob("replaced/*/exports/RoiSet.zip")] == ["mine"]
    assert zipfile.ZipFile(out / "exports/RoiSet.zip").namelist() and not (out / "report.html").exists()

    # From the resolved config, and with the Snakefile at the top of the checkout.
    snakemake(out, "--cores", "1", snakefile=ROOT / "Snakefile")
    assert registered.items() <= receipts(out).items()
    comparison = compare_results(tiny_results, out)
    assert comparison.differences == [] and comparison.n_arrays > 50


def test_forcerun_redoes_a_rule_and_what_follows_and_a_report_can_be_made(receipts, finished, tiny_results):
    before = receipts(finished / "results")
    snakemake(finished, "--cores", "1", "--forcerun", "summarize")
    redone = {job for job, time in receipts(finished / "results").items() if time != before[job]}
    assert redone == {"summarize", "export_tables", "report"}
    assert compare_results(tiny_results, finished / "results").differences == []
    snakemake(finished, "--report", "snakemake.html")
    assert "sources.csv" in (finished / "snakemake.html").read_text()


def test_touch_loses_nothing_and_going_back_redoes_nothing(
    receipts, run_stages, finished, tiny_raw, tiny_results
):
    out, before = finished / "results", receipts(finished / "results")
    snakemake(finished, "--cores", "1", "--touch", "--config", "registration={bin_frames: 4}")
    assert receipts(out) == before and not (out / "replaced").exists()

    run_stages(tiny_raw, out, {"acquisition.frame_rate_hz": 100, "export.event_threshold_sd": 9})
    said = snakemake(finished, "results/exports/events.csv", "--cores", "1")
    assert "Taken back from the old results: export_tables, report" in said
    assert receipts(out) == before
    assert compare_results(tiny_results, out).differences == []


def test_the_graph_is_drawn_and_changes_no_result(receipts, finished):
    before = receipts(finished / "results")
    said = snakemake(finished, "--dag", "--config", "registration={bin_frames: 4}")
    assert all(f'label = "{rule}' in said for rule in ("register", "choose", "export_tables"))
    assert receipts(finished / "results") == before


def test_the_workflow_passes_the_lint(finished):
    assert "Congratulations" in snakemake(finished, "--lint")


def test_a_labs_rule_follows_the_module_and_is_redone_with_it(receipts, run_stages, finished, tiny_raw):
    out, values = finished / "results", {"acquisition": {"frame_rate_hz": 100}}

    def count(values):
        (finished / "config.yaml").write_text(json.dumps({"gluflow": values | {"data": str(tiny_raw)}}))
        snakemake(finished, "--cores", "1", "--force-use-threads", snakefile="Snakefile")
        assert survey(out)[0].states["export_tables"] == "done"
        n_lines = len((out / "exports/events.csv").read_text().splitlines())
        assert int((out / "count.txt").read_text()) == n_lines
        return n_lines

    (finished / "Snakefile").write_text(LAB)
    (out / "count.txt").write_text("-1")  # newer than the copied results
    before = receipts(out)
    n_few = count(
        values | {"extraction": {"false_discovery_rate": 0.04}, "export": {"event_threshold_sd": 20}}
    )
    redone = {job.partition("/")[0] for job in before if before[job] != receipts(out).get(job)}
    assert redone == {"choose", "extract", "trial_table", "summarize", "export_tables", "report"}
    assert not (out / "report.html").exists(), "old numbers beside new"

    # Behind the back of Snakemake's own metadata.
    run_stages(tiny_raw, out, values)
    assert count(values) > n_few


def test_awkward_folders_and_a_movie_dated_tomorrow_are_no_obstacle(tiny_raw, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    movie = Path(shutil.copy(tiny_raw / "trial_001.tif", tmp_path))
    os.utime(movie, (0, movie.stat().st_mtime + 86_400))
    write_config(tmp_path, movie)
    snakemake(tmp_path, "--cores", "1", "--until", "register", "--config", "out=a {b} 'c' <d>")
    assert survey(tmp_path / "a {b} 'c' <d>")[0].states["register/trial_001"] == "done"
