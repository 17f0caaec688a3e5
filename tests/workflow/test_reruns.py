"""What a change redoes, and what it leaves alone."""

import json
import shutil
from dataclasses import replace

import pytest
import roifile

from gluflow import open_results
from gluflow.errors import GluflowError
from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.experiment import steps_of
from gluflow.pipeline.records import read_records
from gluflow.pipeline.status import survey
from gluflow.steps import register

RATE = {"acquisition.frame_rate_hz": 100}
SUMMARIES = {"trial_table", "summarize", "export_tables", "report"}


def stages(names):
    return {name.partition("/")[0] for name in names}


def box(path, left):
    corners = [(left, 8), (left + 5, 8), (left + 5, 14), (left, 14)]
    roi = roifile.ImagejRoi.frompoints(corners, name=path.stem)
    roi.roitype = roifile.ROI_TYPE.POLYGON
    path.parent.mkdir(exist_ok=True)
    roi.tofile(path)


@pytest.fixture
def out(tiny_results, tmp_path):
    """A copy without timestamps, as `cp -r` makes."""
    return shutil.copytree(tiny_results, tmp_path / "out", copy_function=shutil.copy)


def test_an_unchanged_run_does_nothing_even_when_copied(gluflow, out, tiny_results, receipts):
    before = receipts(out)
    assert "Nothing to be done" in gluflow("run", "--config", out / "config.yaml").stdout
    assert receipts(out) == before
    assert gluflow("compare", out, tiny_results).returncode == 0


def test_a_changed_setting_redoes_only_what_reads_it(run_stages, tiny_raw, tiny_results, out):
    changed = RATE | {"extraction.decay_s": 0.03}
    assert stages(run_stages(tiny_raw, out, changed)) == {"evidence", "choose", "extract", *SUMMARIES}
    changed |= {"export.event_threshold_sd": 5, "cluster.retries": 0}
    assert stages(run_stages(tiny_raw, out, changed)) == {"export_tables", "report"}
    changed |= {"acquisition.pixel_size_um": 0.25}
    assert stages(run_stages(tiny_raw, out, changed)) == {
        "export_binned_movies",
        "alignment_data",
        "annotations",
        "annotate",
        *SUMMARIES,
    }
    with open_results(out) as results:
        assert results.path().details["pixel_size_um"] == 0.25
    assert run_stages(tiny_raw, out, RATE) == []
    assert compare_results(out, tiny_results).differences == []


def test_a_changed_annotation_redoes_only_what_depends_on_it(run_stages, tiny_raw, out, tmp_path):
    settings = RATE | {"annotations": str(tmp_path / "rois")}
    plain = {"annotations", "annotate", "roi_traces", *SUMMARIES}
    for left in (10, 11):
        box(tmp_path / "rois/shaft.roi", left)
        assert stages(run_stages(tiny_raw, out, settings)) == plain
    box(tmp_path / "rois/soma.roi", 30)
    assert stages(run_stages(tiny_raw, out, settings)) == plain | {"choose", "extract"}


def test_a_truncated_trial_fails_alone_and_its_repair_registers_only_it(
    gluflow, run_stages, tiny_raw, tiny_results, tmp_path
):
    raw, out = shutil.copytree(tiny_raw, tmp_path / "raw"), tmp_path / "out"
    (raw / "trial_003.tif").unlink()
    (raw / "trial_002.tif").write_bytes((tiny_raw / "trial_002.tif").read_bytes()[:100_000])
    run_stages(raw, out, RATE)
    said = gluflow("status", out).stdout
    assert "complete" in said and "1 of 2 trials failed" in said
    assert "Trial trial_002 failed: " in said and str(out / "logs/register/trial_002.log") in said
    for name in ("trial_002", "trial_003"):
        shutil.copy(tiny_raw / f"{name}.tif", raw)
        assert [job for job in run_stages(raw, out, RATE) if job.startswith("register")] == [
            f"register/{name}"
        ]
    assert compare_results(out, tiny_results).differences == []


def test_a_removed_trial_leaves_no_results_and_a_deleted_result_is_remade(run_stages, tiny_raw, out):
    two = sorted(tiny_raw.iterdir())[:2]
    assert "register" not in stages(run_stages(two, out, RATE))
    assert not list(out.glob("*/trial_003*"))
    (out / "exports/RoiSet.zip").unlink()
    assert run_stages(two, out, RATE) == ["export_tables"]


def test_a_passing_fault_is_no_failed_trial(run_stages, tiny_raw, out, monkeypatch):
    def full_disk(job):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(register, "register", full_disk)
    with pytest.raises(AssertionError, match="No space left"):
        run_stages(tiny_raw, out, RATE | {"registration.bin_frames": 4})
    (progress,) = survey(out)
    assert progress.states["register/trial_001"] == "failed" and not progress.failed_trials
    assert not (out / "source_extraction/experiment_summary.h5").exists(), "old numbers beside a new config"
    assert not json.loads((out / "provenance.json").read_text())["complete"]


def test_results_are_not_replaced_by_other_data_or_read_as_input(run_stages, tiny_raw, out, tmp_path):
    (tmp_path / "other.tif").write_bytes((tiny_raw / "trial_001.tif").read_bytes() + b"\0")
    with pytest.raises(GluflowError, match="results of other data"):
        run_stages(tmp_path / "other.tif", out, RATE)
    with pytest.raises(GluflowError, match="Copy what you need"):
        run_stages(tiny_raw, out, RATE | {"annotations": str(out / "exports/RoiSet.zip")})
    assert set(survey(out)[0].states.values()) == {"done"}


def test_a_run_can_stop_for_drawing_and_then_go_on(run_stages, tiny_raw, tiny_results, tmp_path):
    out = tmp_path / "out"
    first = run_stages(tiny_raw, out, RATE | {"stop_after": "registration"})
    assert (out / "annotate.html").exists() and "evidence" not in stages(first)
    assert survey(out)[0].problem == ""
    assert not set(first) & set(run_stages(tiny_raw, out, RATE, threads=2))
    assert compare_results(out, tiny_results).differences == []


def test_a_new_version_redoes_its_step_onwards_and_a_moved_function_nothing(
    run_stages, tiny_raw, out, monkeypatch
):
    steps = steps_of("glutamate")
    monkeypatch.setitem(steps, "register", replace(steps["register"], function="elsewhere:register"))
    assert run_stages(tiny_raw, out, RATE) == []
    monkeypatch.setitem(steps, "summarize", replace(steps["summarize"], version=99))
    assert run_stages(tiny_raw, out, RATE) == ["summarize", "export_tables", "report"]


def test_every_result_is_in_a_record(tiny_results):
    recorded = {file for record in read_records(tiny_results).values() for file in record.files}
    found = {str(file.relative_to(tiny_results)) for file in tiny_results.glob("[!.]*/**/*.*")}
    assert {file for file in found - recorded if not file.startswith(("work/", "logs/"))} == set()
    assert "exports/dff.csv" in recorded
