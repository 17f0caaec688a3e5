"""What stops a run before any job, and how jobs are sized and grouped. No job runs here."""

import contextlib
import graphlib
import os
import pkgutil
import subprocess
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from gluflow.config.loading import load_request, parse_assignments
from gluflow.config.root import ASSAYS
from gluflow.config.sections import ClusterSettings
from gluflow.errors import GluflowError
from gluflow.pipeline import checks, launch, reasons, slurm
from gluflow.pipeline.environment import kernel_cache
from gluflow.pipeline.experiment import plan_jobs, step_of, steps_of
from gluflow.pipeline.lock import LOCK, RunLock
from gluflow.pipeline.run import Run
from gluflow.pipeline.schedule import Schedule, Submission, group_short_jobs, share_cores
from gluflow.steps.movie_trials import distinct_names, trial_id

from ..wiring import read_rules

RATE = "acquisition.frame_rate_hz=100"
CLUSTER = Schedule("glutamate", False, True, 1, ClusterSettings().model_dump())


def movies(raw, *names, shape=(20, 8, 8)):
    raw.mkdir(exist_ok=True)
    for name in names:
        tifffile.imwrite(raw / f"{name}.tif", np.zeros(shape, "u2"), photometric="minisblack", metadata=None)
    return raw


def plan(raw, *assignments):
    return Run(load_request([], parse_assignments([f"data={raw}", f"out={raw.parent}/out", *assignments])))


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ([], "a.tif does not record its frame rate.*--set acquisition.frame_rate_hz"),
        ([RATE, "extraction.activity_channel=2"], "activity_channel` is 2, but the movies have 1"),
        ([RATE, "annotations=nowhere.zip"], "nowhere.zip.*does not exist"),
        ([RATE, "registration.exclude_frames={first: 1, last: 2, trial: z}"], "names the trial 'z'"),
    ],
)
def test_settings_that_do_not_fit_the_data_are_refused(tmp_path, assignments, message):
    with pytest.raises(GluflowError, match=message):
        plan(movies(tmp_path / "raw", "a"), *assignments)


def test_a_setting_of_another_assay_is_not_ignored_in_silence(tmp_path, caplog):
    plan(movies(tmp_path / "raw", "a"), RATE, "extraction.decay_s=0.1", "cardiomyocyte.pacing_hz=1")
    assert caplog.messages == ["`cardiomyocyte` is set, but this run of the glutamate assay does not use it."]


def test_trials_of_different_shapes_are_refused(tmp_path):
    raw = movies(movies(tmp_path / "raw", "a"), "b", shape=(20, 8, 9))
    with pytest.raises(GluflowError, match=r"differ in shape.*a\.tif.*8 pixels.*b\.tif.*9 pixels"):
        plan(raw, RATE)


def test_a_mistake_is_one_line_and_leaves_nothing_behind(gluflow, tmp_path):
    refused = gluflow("run", movies(tmp_path / "empty"), "--out", tmp_path / "out")
    assert refused.returncode == 1
    assert refused.stderr.startswith(f"Error: There is no movie in {tmp_path / 'empty'}")
    assert refused.stderr.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_a_dry_run_shows_the_natural_order_and_writes_nothing(gluflow, tmp_path):
    raw = movies(tmp_path / "raw", "t10", "t2", "T1")
    said = gluflow("run", raw, "--out", tmp_path / "out", "--set", RATE, "--dry-run").stdout
    assert "in this order: T1, t2, t10" in said
    assert not (tmp_path / "out").exists()


def test_another_programs_results_are_never_replaced(tmp_path):
    (tmp_path / "out/source_extraction").mkdir(parents=True)
    with pytest.raises(GluflowError, match="which gluflow did not write"):
        plan(movies(tmp_path / "raw", "a"), RATE)


def test_a_users_own_config_in_the_results_is_kept(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/config.yaml").write_text("# mine")
    for _ in range(2):
        plan(movies(tmp_path / "raw", "a"), RATE).start()
    assert [path.read_text() for path in (tmp_path / "out").glob("config.original*")] == ["# mine"]


def test_a_folder_that_cannot_hold_the_results_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(GluflowError, match=r"Cannot write results to .*file/out"):
        checks.check_writable(tmp_path / "file/out")
    with pytest.raises(GluflowError, match="MB free, and this run needs"):
        checks.check_space(tmp_path, 1e18)


def test_a_missing_sbatch_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(GluflowError, match="`sbatch` was not found"):
        slurm.preflight(ClusterSettings(), tmp_path)


def test_a_run_on_another_node_is_respected_until_it_falls_silent(tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / LOCK).write_text('{"host": "another-node", "pid": 1}')
    with pytest.raises(GluflowError, match="on another-node"):
        RunLock(tmp_path)
    os.utime(tmp_path / LOCK, (0, 0))
    RunLock(tmp_path).release()


def test_kernels_go_beside_the_results_when_home_cannot_be_written(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.chdir(tmp_path)
    assert kernel_cache().parent == tmp_path / "work/kernels"


@given(st.sets(st.text(min_size=1, max_size=200), max_size=5))
def test_any_names_get_distinct_safe_ids(names):
    ids = {trial_id(name) for name in names}
    assert len(ids) == len(names)
    assert all(each.isascii() and each.replace("-", "a").replace("_", "a").isalnum() for each in ids)


def test_namesakes_with_one_ending_are_told_apart(tmp_path):
    raw = movies(tmp_path / "raw", "a", "b")
    (raw / "b.tif").rename(raw / "a.ome.tif")
    (planned,) = plan(raw, "acquisition.frame_rate_hz=30").experiments.values()
    assert [trial.name for trial in planned.trials] == ["a.tif", "a.ome.tif"]


def test_only_namesakes_are_renamed():
    files = map(Path, ["/d/x/run/a.tif", "/d/y/run/a.tif", "/d/b.tif", "/d/c.tif", "/d/c.h5"])
    assert distinct_names([(file.stem, file) for file in files]) == [
        "x_run_a",
        "y_run_a",
        "b",
        "c.tif",
        "c.h5",
    ]


def test_two_hundred_short_trials_make_few_submissions_that_wait_only_for_earlier_ones(tmp_path, monkeypatch):
    run = plan(movies(tmp_path / "raw", *range(200)), RATE)
    jobs, (pipeline, _) = run.experiments[""].jobs, read_rules("glutamate")
    groups = group_short_jobs(CLUSTER, "", run.experiments[""], run.pending[""])
    number = {job: index for index, group in enumerate(groups) for job in group.jobs}
    assert len(jobs) > 800 and len(groups) + len(jobs) - len(number) <= 3
    monkeypatch.setattr(pipeline, "experiment", run.experiments.get)
    for job in number:
        made_from = pipeline.rules[step_of(job)].call("", job, {}, 1).made_from
        assert all(number.get(earlier, -1) <= number[job] for earlier in made_from)


def test_fifty_large_trials_run_at_least_ten_wide(tmp_path, monkeypatch):
    run = plan(movies(tmp_path / "raw", *range(50)), RATE)
    trials = [replace(trial, shape=(50_000, 1, 100, 160)) for trial in run.experiments[""].trials]  # 1.6 GB
    experiment = plan_jobs(run.request.config, trials, run.experiments[""].inputs.get)
    groups = group_short_jobs(CLUSTER, "", experiment, list(experiment.jobs))
    submission_of = {job: job for job in experiment.jobs} | {
        job: group.jobs[0] for group in groups for job in group.jobs
    }
    pipeline, _ = read_rules("glutamate")
    monkeypatch.setattr(pipeline, "experiment", lambda folder: experiment)
    waits = {submission: set() for submission in submission_of.values()}
    for job, submission in submission_of.items():
        made_from = pipeline.rules[step_of(job)].call("", job, {}, 1).made_from
        waits[submission] |= {submission_of[earlier] for earlier in made_from} - {submission}
    graph, widths = graphlib.TopologicalSorter(waits), Counter()
    graph.prepare()  # refuses a ring
    while ready := graph.get_ready():
        widths |= Counter(map(step_of, ready))
        graph.done(*ready)
    assert min(widths[step] for step in ("register", "evidence", "extract")) >= 10
    assert len(waits) < 80


def test_a_sites_profile_and_the_command_line_are_read_in_their_order(tmp_path, caplog):
    (tmp_path / "config.yaml").write_text(
        "executor: slurm\njobs: 7\nset-threads: {extract: 3}\nset-resources: {register: {mem: 5GB}}\n"
        "default-resources: {slurm_account: '0042', slurm_partition: \"'a-b'\", runtime: 1h}\n"
    )
    site = launch.read_site(tmp_path, ClusterSettings(), [])
    assert site.by_rule == {"register": {"mem_mb": 5000}, "extract": {"threads": 3}}
    assert (site.max_jobs, site.least("runtime"), site.least("mem_mb")) == (7, 60, 0)
    settled = site.settle(ClusterSettings(partition="mine"))
    assert (settled.account, settled.partition, settled.qos) == ("0042", "mine", None)
    assert caplog.messages == [
        "The partition is mine, since cluster.partition takes precedence. a-b is not used."
    ]

    typed = ["--default-resources", "slurm_account=typed", "--slurm-qos", "high"]
    site = launch.read_site(tmp_path, ClusterSettings(max_jobs=9), typed)
    settled = site.settle(ClusterSettings(qos="low"))
    assert (settled.account, settled.qos, site.max_jobs) == ("typed", "high", 9)
    with pytest.raises(GluflowError, match="--no-such-flag"):
        launch.read_site(tmp_path, ClusterSettings(), ["--no-such-flag"])


@pytest.mark.parametrize(
    ("state", "reason", "log", "words"),
    [
        ("OUT_OF_MEMORY", "", "", ["out of memory", "900M", "cluster.max_memory_mb"]),
        ("FAILED", "", "error: Detected 1 oom_kill event in StepId=7.0", ["out of memory"]),
        ("TIMEOUT", "TimeLimit", "", ["time limit", "2:00", "cluster.time_scale"]),
        ("NODE_FAIL", "NodeDown", "", ["lost its node", "NODE_FAIL", "cluster.retries"]),
        ("PENDING", "QOSMaxWallDurationPerJobLimit", "", ["QOSMaxWall", "cluster.max_runtime_min"]),
        ("PENDING", "QOSMaxMemoryPerUser", "", ["cluster.max_memory_mb"]),
        ("PENDING", "AssocMaxJobsLimit", "", ["when others end"]),
        ("PENDING", "SomethingNew", "", ["waits: SomethingNew."]),
    ],
)
def test_slurms_reasons_come_with_the_setting_that_helps(state, reason, log, words):
    sentence = reasons.explain(reasons.Queued("7", state, reason, "900M", "2:00"), log)
    assert [word for word in words if word not in sentence] == []


@pytest.mark.parametrize("assay", ASSAYS)
def test_each_step_has_a_rule_and_a_function_and_follows_those_that_it_reads(assay):
    (pipeline, _), earlier = read_rules(assay), set()
    for name, step in steps_of(assay).items():
        assert callable(pkgutil.resolve_name(f"gluflow.{step.function}"))
        assert {pipeline.writers[pattern] for pattern in pipeline.rules[name].patterns.values()} <= earlier
        earlier.add(name)
        assert step.opens_raw([]) or not pipeline.rules[name].reads_raw, f"set `needs_raw` for {name}"


def test_sacct_is_asked_where_squeue_forgets_and_its_cancelled_jobs_are_recognised(monkeypatch, tmp_path):
    for name, answer in {
        "scontrol": "MinJobAge = 60 sec",
        "sacct": "7|CANCELLED by 1000",
        "squeue": "8|PREEMPTED",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\necho '{answer}'\n")
        (tmp_path / name).chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with contextlib.ExitStack() as stack:
        assert slurm.plugin_options(tmp_path, stack)[-2:] == ["--slurm-status-command", "sacct"]
        assert subprocess.check_output(["sacct"], text=True) == "7|CANCELLED\n"
        assert subprocess.check_output(["squeue"], text=True) == "8|CANCELLED\n"


def test_requests_grow_with_each_attempt_up_to_the_caps():
    job = Submission("", ["register/a"], 4, memory_mb=7000, seconds=6000)
    assert [CLUSTER.memory_mb(job, attempt) for attempt in (1, 2, 3)] == [9400, 18_800, 32_000]
    assert [CLUSTER.runtime_min(job, attempt) for attempt in (1, 2, 3)] == [221, 442, 720]


@pytest.mark.parametrize(("seconds", "scale", "minutes"), [(1, 1, 2), (300, 1, 12), (300, 2.5, 30)])
def test_time_limits_have_a_floor_and_follow_the_users_scale(seconds, scale, minutes):
    schedule = replace(CLUSTER, cluster=CLUSTER.cluster | {"time_scale": scale})
    assert schedule.runtime_min(Submission("", ["register/a"], 1, 500, seconds), 1) == minutes


@pytest.mark.parametrize(
    ("trials", "cores", "threads"), [(3, 2, [1, 1, 2]), (4, 2, [1] * 4), (3, 8, [2] * 3)]
)
def test_no_core_idles_in_a_stages_last_round(trials, cores, threads):
    jobs = [f"register/{index}" for index in range(trials)]
    assert list(share_cores({"": jobs}, cores).values()) == threads


def test_slurm_time_limits():
    assert [slurm.minutes(text) for text in ("30:00", "4:00:00", "2-01:00:00", "infinite")] == [
        30,
        240,
        2940,
        None,
    ]
