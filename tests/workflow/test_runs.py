"""Whole runs through Snakemake."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

import gluflow as package
from gluflow.config.loading import load_request
from gluflow.config.root import ASSAYS
from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.run import Run
from gluflow.pipeline.status import survey

AWKWARD = "a b,c 'd' \"e\" {f} $g %j µé"


def test_the_main_job_writes_every_file_and_finds_the_synapses(tiny_results):
    names = ["trial_table.h5", "motion_correction/trial_003_ALIGNMENTDATA.h5", "annotations/annotations.h5"]
    names += [
        "source_extraction/per_trial_summary.h5",
        "report.html",
        "config.yaml",
        "logs/register/trial_001.log",
    ]
    assert [name for name in names if not (tiny_results / name).is_file()] == []
    assert 4 <= len((tiny_results / "exports/sources.csv").read_text().splitlines()[1:]) <= 6
    assert package.open_results(tiny_results)


def test_runs_killed_at_random_moments_end_as_an_unbroken_one(
    gluflow, start_gluflow, wait_until, receipts, tiny_run, tiny_results, tmp_path
):
    out, chance, kept = tmp_path / "out", random.Random(3), {}
    for ending in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        run = start_gluflow(*tiny_run, "--out", out, "--cores", 2)
        goal = min(len(kept) + chance.randint(1, 4), len(receipts(tiny_results)) - 1)
        wait_until(lambda: len(receipts(out)) >= goal or run.poll() is not None)  # noqa: B023
        time.sleep(chance.uniform(0, 0.15))
        if run.poll() is None:
            os.killpg(run.pid, ending)
        assert "Traceback" not in run.communicate()[0]
        assert kept.items() <= receipts(out).items(), "a finished job was redone or lost"
        kept = receipts(out)
    assert gluflow(*tiny_run, "--out", out).returncode == 0
    assert kept.items() <= receipts(out).items()
    assert compare_results(tiny_results, out).differences == []
    assert not list(out.rglob(".partial-*"))


def test_a_second_live_run_is_refused_and_a_killed_job_is_retried(
    gluflow, start_gluflow, wait_until, tiny_run, tiny_results, tmp_path
):
    out = tmp_path / "out"
    run = start_gluflow(*tiny_run, "--out", out, "--cores", 1)

    def working():
        for child in psutil.Process(run.pid).children(recursive=True):
            try:
                if any(file.path.endswith("jobs.lock") for file in child.open_files()):
                    child.suspend()
                    return child.status() != psutil.STATUS_ZOMBIE and child
            except psutil.Error:
                continue
        return None

    job = wait_until(working)
    second = gluflow(*tiny_run, "--out", out)
    assert second.returncode == 1 and "Another run is working" in second.stderr
    assert survey(out)[0].running
    job.kill()  # as the kernel does when memory runs out
    assert run.wait() == 0
    assert "Trying to restart job" in (out / "logs/snakemake.log").read_text()
    assert compare_results(tiny_results, out).differences == []


def test_a_batch_in_awkward_folders_finishes_all_that_it_can(gluflow, tiny_raw, tmp_path):
    home = tmp_path / AWKWARD
    (home / "empty").mkdir(parents=True)
    shutil.copy(tiny_raw / "trial_001.tif", home / f"{AWKWARD}.tif")
    (home / "sheet.csv").write_text("file;experiment;frame_rate_hz\n*.tif;007 é;100\nempty;lost;100\n")
    finished = gluflow("run", home / "sheet.csv", "--out", home / "out")
    assert finished.returncode == 1
    assert "007 é: complete" in finished.stdout and "lost: failed before any job" in finished.stdout
    assert "007__/report.html" in (home / "out/index.html").read_text()
    assert [bool(each.problem) for each in survey(home / "out")] == [False, True]


def test_snakemakes_own_dry_run_sees_a_change_and_touches_nothing(gluflow, receipts, tiny_results, tmp_path):
    out = shutil.copytree(tiny_results, tmp_path / "out")
    before = receipts(out), (out / "config.yaml").read_text()
    said = gluflow("run", "--config", out / "config.yaml", "--set", "extraction.decay_s=0.05", "--", "-n")
    assert "rule extract:" in said.stdout and "rule register:" not in said.stdout
    assert (receipts(out), (out / "config.yaml").read_text()) == before


@pytest.mark.parametrize(
    "options", [["--microscope", "slap2"], *(["--assay", name] for name in ASSAYS[1:])], ids=str
)
def test_each_further_demo_runs_to_its_report_and_can_be_moved_and_archived(gluflow, tmp_path, options):
    finished = gluflow("demo", tmp_path / "demo", *options)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert f"Report: {tmp_path / 'demo/results/report.html'}" in finished.stdout
    assert compare_results(tmp_path / "demo/results", tmp_path / "demo/results").differences == []

    moved = shutil.copytree(tmp_path / "demo", tmp_path / "moved", copy_function=shutil.copy)
    shutil.rmtree(tmp_path / "demo")
    run = Run(load_request([moved / "config.yaml"]))
    assert run.pending == {"": []}
    run.start()
    shutil.rmtree(moved / "raw")
    assert Run(load_request([moved / "config.yaml"])).pending == {"": []}


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", tmp_path]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("a small disk cannot be mounted here")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk_fails_no_trial_and_the_run_goes_on_once_there_is_room(
    gluflow, start_gluflow, wait_until, receipts, tiny_run, tiny_results, small_disk
):
    out = small_disk / "out"
    run = start_gluflow(*tiny_run, "--out", out, "--cores", 1)
    kept = wait_until(lambda: receipts(out))
    with (small_disk / "filler").open("wb", buffering=0) as filler:

        def fill_until_the_run_ends():
            with contextlib.suppress(OSError):
                filler.write(bytes(40 << 20))
            return run.poll() is not None

        wait_until(fill_until_the_run_ends)
    said = run.stdout.read()
    assert run.returncode == 1 and "No space left" in said and "Traceback" not in said
    assert "MB free" in gluflow(*tiny_run, "--out", out).stderr
    (small_disk / "filler").unlink()
    assert gluflow(*tiny_run, "--out", out).returncode == 0
    assert kept.items() <= receipts(out).items()
    assert compare_results(tiny_results, out).differences == []
