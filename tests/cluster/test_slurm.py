"""Runs on the real SLURM that tools/local-slurm starts."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.slurm import job_prefix
from gluflow.pipeline.status import survey

ROOT = Path(__file__).resolve().parents[2]
STARTED = (Path(os.environ.get("SLURM_CONF", "/")).parent / ".local-slurm").exists()
SLURM = ["--profile", "slurm", "--set", "cluster.account=lab", "--set", "cluster.partition=main"]
ONCE = ["--set", "cluster.retries=0"]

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
        "partition": "%P",
        "qos": "%q",
        "node": "%N",
    }
    command = ["squeue", "-h", "--sort=i", f"--states={states}", "-o", "|".join(fields.values())]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    found = (dict(zip(fields, line.split("|"), strict=True)) for line in lines)
    return [job for job in found if job["name"].startswith(job_prefix(results))]


def slurm(*command):
    subprocess.run(command, check=True, capture_output=True)


def site_profile(folder, *lines):
    """Return the arguments for a profile of a site's own, which asks after its jobs without delay."""
    quick = [
        "executor: slurm",
        "slurm-init-seconds-before-status-checks: 1",
        "seconds-between-status-checks: 1",
    ]
    (folder / "site").mkdir()
    (folder / "site/config.yaml").write_text("\n".join([*quick, *lines]))
    return ["--profile", folder / "site"]


def without(results, folder, name):
    """Return a copy of finished results that lacks one file."""
    out = shutil.copytree(results, folder / "out")
    (out / name).unlink()
    return out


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
    out = without(tiny_results, tmp_path, "work/traces/trial_002.zarr.zip")
    out = out.rename(tmp_path / "a b,c 'd' \"e\" {f} $g µé")
    submitted = gluflow(*tiny_run, "--out", out, *SLURM, "--submit")
    assert submitted.returncode == 0, submitted.stderr
    assert list(out.glob("replaced/*/report.html")), "the old results wait too"
    assert "Another run" in gluflow(*tiny_run, "--out", out, *SLURM, "--submit").stderr
    wait_until(lambda: not jobs(out, "PENDING,RUNNING,COMPLETING"), pause_s=1)
    assert [(job["state"], job["account"]) for job in jobs(out)] == [("COMPLETED", "lab")] * 2
    assert compare_results(tiny_results, out).differences == []


def test_a_sites_profile_is_shown_and_obeyed(gluflow, tiny_run, tiny_results, tmp_path):
    out = without(tiny_results, tmp_path, "work/traces/trial_002.zarr.zip")
    profile = site_profile(
        tmp_path,
        "default-resources: {slurm_account: other, slurm_partition: site, qos: brief, mem_mb: 1500}",
        "set-resources: {extract: {mem_mb: 5000, runtime: 30, qos: normal}, grouped: {runtime: 4}}",
    )
    plan = " ".join(gluflow(*tiny_run, "--out", out, *profile, "--dry-run").stdout.split())
    assert "account other (default-resources) partition site" in plan and "1 extract 1 5000 30" in plan
    finished = gluflow(*tiny_run, "--out", out, *profile)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert [[job[key] for key in ("account", "partition", "qos", "memory", "time")] for job in jobs(out)] == [
        ["other", "site", "normal", "5000M", "30:00"],
        ["other", "site", "brief", "1500M", "4:00"],
    ]
    assert compare_results(tiny_results, out).differences == []


def test_a_job_outlives_preemption_and_its_node_and_is_retried_with_more(
    start_gluflow, wait_until, receipts, tiny_run, tiny_results, tmp_path
):
    out = tmp_path / "out"
    run = start_gluflow(*tiny_run, "--out", out, *site_profile(tmp_path))
    finished = wait_until(lambda: receipts(out))
    first = jobs(out)[0]
    slurm("sbatch", "-p", "urgent", "-w", first["node"], "--exclusive", "-o", "/dev/null", "--wrap=true")
    wait_until(lambda: jobs(out, "PENDING"), pause_s=0.3)
    n_before = len(receipts(out))
    wait_until(lambda: len(receipts(out)) > n_before)

    (requeued,) = jobs(out)
    assert requeued["id"] == first["id"]
    slurm("scontrol", "update", f"job={first['id']}", "requeue=0")
    slurm("scontrol", "update", f"node={requeued['node']}", "state=down", "reason=test")
    try:
        assert run.wait(timeout=400) == 0, run.stdout.read()
    finally:
        subprocess.run(["scontrol", "update", f"node={requeued['node']}", "state=resume"], check=False)
    lost, second = jobs(out)
    assert (lost["state"], second["state"]) == ("NODE_FAIL", "COMPLETED") and second["node"] != requeued[
        "node"
    ]
    assert "lost its node: NODE_FAIL" in run.stdout.read()
    assert int(second["memory"][:-1]) >= 2 * int(first["memory"][:-1]) - 1 and second["time"] != first["time"]
    assert finished.items() <= receipts(out).items()
    assert not survey(out)[0].failed_trials
    assert compare_results(tiny_results, out).differences == []


def test_a_waiting_job_says_why_and_then_waits_for_files_that_appear_late(
    gluflow, start_gluflow, wait_until, tiny_run, tiny_results, tmp_path
):
    out = without(tiny_results, tmp_path, "exports/sources.csv")
    too_long = ["--set", "cluster.qos=brief", "--set", "cluster.time_scale=3"]
    run = start_gluflow(*tiny_run, "--out", out, *site_profile(tmp_path), *ONCE, *too_long)
    wait_until(lambda: "waits: QOSMaxWall" in gluflow("status", out).stdout, pause_s=2)
    late = [out / "work/experiment.json", out / "source_extraction/experiment_summary.h5"]
    for file in late:
        file.rename(tmp_path / file.name)
    slurm("scontrol", "update", f"job={jobs(out)[0]['id']}", "timelimit=5")
    wait_until(lambda: jobs(out, "RUNNING"), pause_s=0.5)
    for file in late:
        time.sleep(7)  # longer than a job takes to start
        (tmp_path / file.name).rename(file)
    assert run.wait(timeout=400) == 0, run.stdout.read()
    assert [job["state"] for job in jobs(out)] == ["COMPLETED"]
    assert compare_results(tiny_results, out).differences == []


def test_a_job_that_runs_out_of_memory_says_so(gluflow, tiny_run, tiny_results, tmp_path):
    out = without(tiny_results, tmp_path, "exports/sources.csv")
    profile = site_profile(tmp_path, "set-resources: {export_tables: {mem_mb: 20}}")
    failed = gluflow(*tiny_run, "--out", out, *profile, *ONCE)
    assert failed.returncode == 1
    for said in (failed.stderr, gluflow("status", out).stdout):
        assert "(export_tables) ran out of memory" in said and "cluster.max_memory_mb" in said


def test_a_cancelled_job_is_noticed_by_sacct_and_retried(
    start_gluflow, wait_until, tiny_run, tiny_results, tmp_path
):
    out = without(tiny_results, tmp_path, "exports/sources.csv")
    run = start_gluflow(*tiny_run, "--out", out, *site_profile(tmp_path, "slurm-status-command: sacct"))
    slurm("scancel", wait_until(lambda: jobs(out), pause_s=0.2)[0]["id"])
    assert run.wait(timeout=400) == 0, run.stdout.read()
    assert [job["state"] for job in jobs(out)] == ["CANCELLED", "COMPLETED"]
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
