"""Whole runs with stimuli, against what the simulated synapses released."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import roifile
import tifffile
from numpy.testing import assert_allclose

import gluflow
from gluflow.assays.glutamate.simulate import gratings
from gluflow.assays.glutamate.simulate.raster import locate_truth, match_centres
from gluflow.errors import GluflowError
from gluflow.io.tables.write import pool_csv


def match(out, truth):
    """Return the numbers of the sources, and the index of each one's synapse."""
    with gluflow.open_results(out) as results:
        path = results.path()
        true_px = locate_truth(truth, path.shifts_px, np.ravel(path.details["origin_px"]))
        found, true = match_centres(path.coords_px, true_px, 2)
    return found + 1, true


def table(out, name):
    return pd.read_csv(out / f"responses/{name}.csv")


def findings(out):
    return [finding["subject"] for finding in json.loads((out / "verdict.json").read_text())["findings"]]


def test_release_is_recovered_in_each_condition(paired_pulses):
    folder, _, truth, released_dff = paired_pulses
    out = folder / "out"
    sources, synapses = match(out, truth)
    assert len(sources) == 6 and findings(out) == []
    released_dff = released_dff[synapses]
    each = table(out, "presentations").pivot(index="source", columns="presentation")
    assert np.mean(each["success"].loc[sources].to_numpy() == (released_dff > 0)) > 0.97

    by_pulse = released_dff.reshape(6, 2, -1, 2)  # synapse, condition, pair, pulse
    release = table(out, "release").set_index("source").loc[sources]
    assert release.condition.tolist() == ["control", "control", "drug", "drug"] * 6
    probabilities = (by_pulse > 0).mean(axis=2)
    assert_allclose(release.release_probability, probabilities.ravel(), atol=0.11)
    means = by_pulse[:, 0].mean(axis=1)
    assert_allclose(release.ratio_to_first[1::4], means[:, 1] / means[:, 0], rtol=0.2)
    changes = table(out, "conditions").set_index("source").probability_change[sources]
    assert_allclose(changes, probabilities[:, 1, 0] - probabilities[:, 0, 0], atol=0.11)


def test_the_methods_paragraph_describes_the_pulses(paired_pulses):
    page = (paired_pulses[0] / "out/report.html").read_text(encoding="utf-8")
    assert "Responses to 80 pulses" in page and "above 3 SD of its noise was a success" in page
    assert "Ratios between pulses" in page and "Preferred angles" not in page


def test_the_sheets_columns_reach_every_table(paired_pulses):
    tables = (paired_pulses[0] / "out").glob("[re]*/*.csv")
    files = [file for file in tables if file.name != "dff_wide.csv"]  # Clampfit takes numbers only
    assert len(files) == 9
    for file in files:
        rows = pd.read_csv(file)
        assert set(rows.cell) == {"cell1"}, file
        if "trial" in rows:
            assert rows.condition.tolist() == np.where(rows.trial == 1, "control", "drug").tolist(), file


def test_points_are_measured_and_reach_nwb_without_a_new_search(paired_pulses, run_stages, tmp_path):
    pynwb = pytest.importorskip("pynwb")
    folder, settings, truth, released_dff = paired_pulses
    out = shutil.copytree(folder / "out", tmp_path / "out")
    points_px = truth.centres_px[:2] + np.median(truth.shifts_px[:1250], axis=0)
    points = roifile.ImagejRoi.frompoints(points_px[:, ::-1], name="bouton")
    points.roitype = roifile.ROI_TYPE.POINT
    points.tofile(tmp_path / "points.roi")
    changes = {"annotations": str(tmp_path / "points.roi"), "export": {"nwb": True}}
    jobs = run_stages(folder / "samples.csv", out, settings | changes)
    assert not [job for job in jobs if job.startswith(("register", "evidence", "choose", "extract"))]

    each = table(out, "roi_presentations").pivot(index="roi", columns="presentation", values="success")
    assert each.index.tolist() == ["bouton 1", "bouton 2"]
    assert np.mean(each.to_numpy() == (released_dff[:2] > 0)) > 0.95
    assert pynwb.validate(path=out / "exports/experiment.nwb") == []
    with pynwb.NWBHDF5IO(out / "exports/experiment.nwb") as io:
        nwb = io.read()
        assert_allclose(nwb.intervals["stimulus_presentations"].start_time[38:42], [11.9, 11.95, 13, 13.05])
        stored = nwb.processing["responses"]["roi_release"].to_dataframe()
    assert_allclose(stored.release_probability, table(out, "roi_release").release_probability, atol=1e-5)


def test_other_stimuli_redo_only_the_responses(paired_pulses, run_stages, tmp_path):
    folder, settings, *_ = paired_pulses
    out = shutil.copytree(folder / "out", tmp_path / "out")

    def run(stimuli):
        return run_stages(folder / "samples.csv", out, settings | {"stimuli": stimuli})

    with pytest.raises(GluflowError, match="lie outside the movies"):
        run(settings["stimuli"] | {"count": 30})
    assert run({"first_s": 0.3, "count": 17, "interval_s": 0.6, "duration_s": 0.1}) == ["responses", "report"]
    assert not table(out, "tuning").responsive.any() and findings(out) == ["Nothing responds"]
    assert not (out / "responses/release.csv").exists()


def test_a_batch_pools_tables_whose_columns_differ(paired_pulses, run_stages, tmp_path):
    folder, settings, *_ = paired_pulses
    rows = [f"{folder}/raw/trial_00{n}.tif,00{n},m{n}" for n in (1, 2)]
    (tmp_path / "sheet.csv").write_text("\n".join(["file,experiment,animal", *rows]))
    run_stages(tmp_path / "sheet.csv", tmp_path / "out", settings)
    pooled = pd.read_csv(tmp_path / "out/responses/release.csv", dtype={"experiment": str})
    own = pooled[pooled.experiment == "002"].drop(columns="experiment").reset_index(drop=True)
    pd.testing.assert_frame_equal(own, table(tmp_path / "out/002", "release"))
    assert set(zip(pooled.experiment, pooled.animal, strict=True)) == {("001", "m1"), ("002", "m2")}

    (tmp_path / "a.csv").write_text("x,y\n1,-2\n")
    (tmp_path / "b.csv").write_text("z,x\n3,4\n")
    pool_csv(tmp_path / "all.csv", {name: tmp_path / f"{name}.csv" for name in "ab"})
    assert (tmp_path / "all.csv").read_text().split() == ["experiment,x,y,z", "a,1,-2,", "b,4,,3"]


@pytest.mark.parametrize("fault", ["", "Stray light", "Movement"])
def test_tuning_is_recovered_and_what_is_locked_to_the_gratings_is_named(run_stages, tmp_path, fault):
    scene = replace(gratings.DEMO, height=32, width=48, rate_hz=30, trials=1, frames=2000, synapses=8)
    truth, preferred_deg = gratings.write_gratings(tmp_path / "raw", replace(scene, motion_px=0.5))
    movie = tifffile.imread(tmp_path / "raw/trial_001.tif")
    is_shown = np.arange(len(movie)) // 30 % 2 == 1
    if fault == "Stray light":
        movie[is_shown] += (scene.gain * np.random.default_rng(0).poisson(0.5, movie[is_shown].shape)).astype(
            np.int16
        )
    elif fault == "Movement":
        movie[is_shown] = np.roll(movie[is_shown], 1, axis=2)
    tifffile.imwrite(tmp_path / "raw/trial_001.tif", movie)
    out = tmp_path / "out"
    settings = {"acquisition": {"frame_rate_hz": 30}, "stimuli": {"file": str(tmp_path / "stimuli.csv")}}
    run_stages(tmp_path / "raw", out, settings)
    if fault:
        assert fault in findings(out)
        return
    sources, synapses = match(out, truth)
    tuning, is_driven = table(out, "tuning").set_index("source").loc[sources], np.isfinite(preferred_deg)
    assert tuning.responsive.tolist() == is_driven[synapses].tolist() and tuning.responsive.sum() == 6
    errors_deg = (tuning.preferred_direction_deg - preferred_deg[synapses] + 180) % 360 - 180
    assert errors_deg.abs().median() < 10 and findings(out) == []
    assert "minus that in the 0.5 s before. Preferred angles" in (out / "report.html").read_text("utf-8")
