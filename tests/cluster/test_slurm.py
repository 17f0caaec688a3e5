"""Runs on the real SLURM that tools/local-slurm starts."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.slurm import job_prefix
from gluflow.pipeline.status import survey

ROOT = Path(__file__).resolve().parents[2]
STARTED = (Path(os.environ.get("SLURM_CONF", "/")).parent / ".local-slurm").exists()
SLURM = ["--profile", "slurm", "--set", "cluster.account=lab", "--set", "cluster.partition=main"]

pytestmark = pytest.mark.skipif(
    not STARTED and "GLUFLOW_REQUIRE_SLURM" not in os.environ, reason="tools/local-slurm is not running"
)


def jobs(results, states="all"):
    """Each submission for these results, oldest first."""
    fields = {
        "id": "%i",
        "name": "%j",
        "state": "%T",
        "rule": "%k",
        "memory": "%m",
        "time": "%l",
        "account": "%a",
    }
    command = ["squeue", "-h", "--sort=i", f"--states={states}", "-o", "|".join(fields.values())]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    found = (dict(zip(fields, line.split("|"), strict=True)) for line in lines)
    return [job for job in found if job["name"].startswith(job_prefix(results))]


def suspend_first_job(results):
    """Keep it from finishing, however long the test's next step takes."""
    subprocess.run(["scontrol", "suspend", jobs(results)[0]["id"]], check=True)


@pytest.mark.parametrize(("setting", "known"), [("partition", "main"), ("account", "lab")])
def test_the_preflight_lists_what_could_be_used(gluflow, tiny_run, tmp_path, setting, known):
    refused = gluflow(*tiny_run, "--out", tmp_path / "out", *SLURM, "--set", f"cluster.{setting}=wrong")
    assert refused.returncode == 1
    assert f"{setting} 'wrong'. Set `cluster.{setting}` to one of: {known}" in refused.stderr


def test_a_folder_that_slurm_would_take_for_a_pattern_is_refused(gluflow, tiny_run, tmp_path):
    assert "without % or" in gluflow(*tiny_run, "--out", tmp_path / "5%j", *SLURM).stderr


def test_a_submitted_controller_in_an_awkward_folder_gives_the_local_numbers(
    gluflow, wait_until, tiny_run, tiny_results, tmp_path
):
    out = tmp_path / "a b,c 'd' \"e\" {f} $g µé"
    submitted = gluflow(*tiny_run, "--out", out, *SLURM, "--submit")
    assert submitted.returncode == 0, submitted.stderr
    assert "Another run" in gluflow(*tiny_run, "--out", out, *SLURM, "--submit").stderr
    wait_until(lambda: not jobs(out, "PENDING,RUNNING,COMPLETING"), pause_s=1)
    assert [(job["state"], job["account"]) for job in jobs(out)] == [("COMPLETED", "lab")] * 2
    assert compare_results(tiny_results, out).differences == []


def test_a_cancelled_job_is_retried_with_more_memory_and_time(
    start_gluflow, wait_until, receipts, tiny_run, tiny_results, tmp_path
):
    out = tmp_path / "out"
    run = start_gluflow(*tiny_run, "--out", out, *SLURM)
    finished = wait_until(lambda: receipts(out))
    subprocess.run(["scancel", jobs(out)[0]["id"]], check=True)
    assert run.wait(timeout=500) == 0, run.stdout.read()
    first, second = jobs(out)
    assert (first["state"], second["state"]) == ("CANCELLED", "COMPLETED")
    assert int(second["memory"][:-1]) >= 2 * int(first["memory"][:-1]) - 1 and second["time"] != first["time"]
    assert finished.items() <= receipts(out).items()
    assert not survey(out)[0].failed_trials
    assert list((out / "logs/slurm").rglob(f"{first['id']}.log"))
    assert compare_results(tiny_results, out).differences == []


def test_the_jobs_of_a_killed_controller_are_cancelled_and_their_work_is_kept(
    gluflow, start_gluflow, wait_until, receipts, tiny_run, tiny_results, tmp_path
):
    out = tmp_path / "out"
    run = start_gluflow(*tiny_run, "--out", out, *SLURM)
    finished = wait_until(lambda: receipts(out))
    suspend_first_job(out)
    os.killpg(run.pid, signal.SIGKILL)
    resumed = gluflow(*tiny_run, "--out", out)
    assert resumed.returncode == 0 and "Cancelling 1 job(s)" in resumed.stderr
    assert finished.items() <= receipts(out).items()
    assert compare_results(tiny_results, out).differences == []


def test_plain_snakemake_submits_ungrouped_rules_and_keeps_trivial_ones_here(tiny_results, tmp_path):
    out = shutil.copytree(tiny_results, tmp_path / "out")
    (out / "work/traces/trial_002.zarr.zip").unlink()
    (out / "trial_table.h5").unlink()
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "--profile",
        "profiles/slurm",
        "--configfile",
        out / "config.yaml",
    ]
    command += ["--config", "cluster={group_min: 0}", "--slurm-init-seconds-before-status-checks", "2"]
    command += ["--slurm-jobname-prefix", job_prefix(out)]  # by which `jobs` finds them
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600, check=False)
    assert finished.returncode == 0, finished.stderr
    submitted = [job["rule"] for job in jobs(out)]
    assert submitted[:2] == ["rule_extract_wildcards_trial_002", "rule_summarize"]
    assert sorted(submitted[2:]) == ["rule_export_tables", "rule_report"]  # neither waits for the other
    assert compare_results(tiny_results, out).differences == []
