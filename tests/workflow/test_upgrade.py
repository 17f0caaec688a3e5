"""What release 0.1.0 left in a results folder is taken up, not refused.

`half_finished_0_1.zip` is that release's run on `tiny_raw`, killed part-way. Its records, lock and
`.snakemake` are as it left them, with @RAW@ for the raw folder. The results' contents are replaced
by the word "old", since they are to be redone. Never regenerate it; add another beside it.
"""

import hashlib
import json
import os
import shutil
import zipfile
from pathlib import Path

from gluflow.pipeline.compare import compare_results


def test_a_run_that_the_release_left_half_finished_is_finished(gluflow, tiny_raw, tiny_results, tmp_path):
    out = tmp_path / "out"
    with zipfile.ZipFile(Path(__file__).with_name("half_finished_0_1.zip")) as archive:
        for name in archive.namelist():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_text(archive.read(name).decode().replace("@RAW@", str(tiny_raw)))
    os.utime(out / "work/run.lock", (0, 0))  # its holder, on another node, has long been silent
    assert "unfinished (5 of 20 jobs done)" in gluflow("status", out).stdout
    finished = gluflow("run", "--config", out / "config.yaml")
    assert finished.returncode == 0, finished.stdout + finished.stderr
    # The release wrote down its default rate, which is now chosen from the scan.
    only = ("settings", "slap2.analysis_rate_hz: not set against 200.0")
    assert compare_results(tiny_results, out).differences == [only]
    assert not list(out.rglob(".partial-*"))
    old = [file for file in out.rglob("*.*") if file.is_file() and file.read_bytes() == b"old"]
    assert old and all(file.is_relative_to(out / "replaced") for file in old)


def test_a_job_of_the_release_is_kept_while_nothing_that_it_depends_on_has_changed(
    run_stages, tiny_raw, tiny_results, tmp_path
):
    def digest(*parts):
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]

    out = shutil.copytree(tiny_results, tmp_path / "out")
    experiment = json.loads((out / "work/experiment.json").read_text())
    step, tasks = experiment["steps"]["register"], {}
    settings = step["settings"] | {"acquisition.pixel_size_um": None}
    for trial, version in zip(experiment["trials"][:2], (step["version"], 0), strict=True):
        del trial["notes"]
        read = digest(trial, [experiment["inputs"][file] for file in trial["files"]])
        mark = digest(digest("shared.register", version, settings, []), [read], [], None)
        tasks[f"register/{trial['id']}"] = {"digest": mark, "needs": []}
        file = out / f"work/done/register/{trial['id']}.json"
        record = json.loads(file.read_text())
        del record["params"], record["made_from"]
        file.write_text(json.dumps(record | {"digest": mark}))
    plan = {"stages": {"register": {"module": "shared.register"}}, "tasks": tasks}
    (out / "work/plan.json").write_text(json.dumps(plan))
    redone = run_stages(tiny_raw, out, {"acquisition.frame_rate_hz": 100})
    assert [job for job in redone if job.startswith("register")] == ["register/trial_002"]
    assert run_stages(tiny_raw, out, {"acquisition.frame_rate_hz": 100}) == []
