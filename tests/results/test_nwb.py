from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from gluflow.assays.glutamate.steps import summarize
from gluflow.config.sections import ExportSettings
from gluflow.rois.roi import Roi, RoiTraces

from ..wiring import paths
from .staged import Staged, run_step

pynwb = pytest.importorskip("pynwb")
nwbinspector = pytest.importorskip("nwbinspector")

DETAILS = {
    "subject": {"id": 7, "species": "Mus musculus", "age": "P90D", "sex": "F"},
    "session": {"start_time": "2024-03-14T09:30:00+01:00", "excitation_nm": 1030},
}


def exported(job):
    run_step("summarize", job)
    run_step("export_nwb", job)
    file = job.results / "exports/experiment.nwb"
    assert pynwb.validate(path=file) == []
    serious = nwbinspector.inspect_nwbfile(file, skip_validate=True, importance_threshold="CRITICAL")
    assert [message.message for message in serious] == []
    return pynwb.NWBHDF5IO(file)


def test_file_holds_the_kept_sources_and_the_details(tmp_path):
    staged = Staged(tmp_path).write()
    (tmp_path / "curation.csv").write_text("source\n1\n")
    with exported(staged.job(nwb=True, curation=str(tmp_path / "curation.csv"), **DETAILS)) as io:
        nwb = io.read()
        assert (nwb.subject.subject_id, nwb.session_start_time.isoformat()) == (
            "7",
            "2024-03-14T09:30:00+01:00",
        )
        assert nwb.trials.start_time[:].tolist() == [0, 1.5, 2.8]
        dff = nwb.processing["ophys"]["DfOverF"]["Path1_dFF_channel2"]
        traces = staged.traces(1)
        np.testing.assert_allclose(dff.data[300:560].T, (traces["dF_ls"] / traces["F0"])[1:, 1], rtol=1e-5)
        assert (dff.rate, dff.rois.table.id[:].tolist()) == (200, [2, 3, 4])
        x, y, _ = max(dff.rois.table["pixel_mask"][0], key=lambda pixel: pixel[2])
        assert (y, x) == (21, 50)


def test_paths_share_a_clock_without_details_or_sources(tmp_path, monkeypatch, caplog):
    first = Staged(tmp_path, n_channels=1, failures={1: "extract"}).write()
    second = Staged(tmp_path, n_channels=1, centres_px=np.zeros((0, 2), int), path=2).write()
    rois = {1: [], 2: [Roi.from_mask("soma", first.profile(0) > 0.01)]}
    monkeypatch.setattr(summarize, "load_rois", lambda _, path: rois[path])
    for index, count in enumerate(second.n_frames):
        second.save(paths.ROI_TRACES, RoiTraces(*np.full((2, 1, 1, count), index)), index)
    with exported(replace(first.job(nwb=True), trials=first.trials + second.trials)) as io:
        assert "stand-ins for export.subject.id" in caplog.text
        traces = io.read().processing["ophys"]["Fluorescence"]
        np.testing.assert_allclose(traces["Path1_F0_channel1"].timestamps[299:301], [1.495, 2.8])
        assert traces["Path2_roi_F_channel1"].data[[0, 300, 560], 0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "details",
    [
        {"subject": {"age": "90 days"}},
        {"session": {"start_time": "2024-03-14 09:30"}},
        {"session": {"start_time": 20240314}},
    ],
)
def test_ambiguous_details_are_refused(details):
    with pytest.raises(ValidationError, match=r"such as|time zone"):
        ExportSettings(**details)
