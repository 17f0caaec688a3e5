import csv
import shutil
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from roifile import roiread

from gluflow.assays.glutamate.exports import source_tables
from gluflow.assays.glutamate.formats.curation_file import read_curation
from gluflow.assays.glutamate.steps import exports
from gluflow.errors import GluflowError
from gluflow.io.giant import imaging_path
from gluflow.io.tables.write import write_csv, write_numbers, write_xlsx
from gluflow.timecourses.indicator import group_releases

from ..wiring import run_step
from .staged import EVENT_DFF, FADE, NOISE_DFF, Staged


def table(folder, name):
    return np.atleast_1d(np.genfromtxt(folder / "exports" / f"{name}.csv", delimiter=",", names=True))


@pytest.fixture
def job_in_copy(finished, tmp_path):
    folder = shutil.copytree(finished.folder, tmp_path / "copy")
    return lambda **export: replace(finished.job(**export), results=folder)


def test_events_are_the_planted_ones(finished):
    events, sources = table(finished.folder, "events"), table(finished.folder, "sources")
    second = events[events["source"] == 2]
    assert second[["trial", "frame"]].tolist() == [
        (trial, frame) for trial in (1, 3) for frame in (48, 138, 228)
    ]
    np.testing.assert_allclose(events["time_s"], (events["frame"] - 1) / 200)
    np.testing.assert_allclose(events["peak_dff"], EVENT_DFF, atol=2e-4)
    np.testing.assert_allclose(events["size_sd"], EVENT_DFF / NOISE_DFF / np.sqrt(1 - FADE**2), rtol=0.1)
    np.testing.assert_allclose(sources["event_rate_hz"], 6 / (572 / 200))
    np.testing.assert_allclose(sources[1][["y_px", "x_px", "snr"]].tolist(), [21, 50, 11], atol=1e-5)
    np.testing.assert_allclose(sources["reliability"], [0.9, 0.8, 0.7, 0.6], atol=1e-5)


class OutOfView(Staged):
    def traces(self, index):
        traces = super().traces(index)
        for values in traces.values() if index else ():
            values[1] = np.nan
        return traces


def test_rate_counts_only_the_time_in_which_a_source_was_seen(tmp_path):
    staged = OutOfView(tmp_path, n_frames=(300, 300)).write().finish()
    sources = table(staged.folder, "sources")
    assert sources[["seen_s", "events", "low_baseline_share"]].tolist()[:2] == [(2.96, 6, 0), (1.48, 3, 0)]
    np.testing.assert_allclose(sources["event_rate_hz"], 3 / 1.48)


def test_dff_table_has_every_source_channel_and_frame(finished):
    dff, traces = table(finished.folder, "dff"), finished.traces(2)
    rows = dff[(dff["trial"] == 3) & (dff["source"] == 4) & (dff["channel"] == 2)]
    assert (len(dff), rows["frame"].tolist()) == (580 * 4 * 2, list(range(1, 281)))
    np.testing.assert_allclose(rows["dff"], (traces["dF_ls"] / traces["F0"])[3, 1], atol=6e-5)
    np.testing.assert_allclose(rows["dff_denoised"], (traces["dF_denoised"] / traces["F0"])[3, 1], atol=6e-5)


def test_tables_do_not_depend_on_the_blocks(finished, job_in_copy, monkeypatch):
    monkeypatch.setattr(imaging_path, "BLOCK_SAMPLES", 1)
    monkeypatch.setattr(exports, "ROWS_AT_ONCE", 100)
    run_step("export_tables", job := job_in_copy())
    for name in ("events.csv", "dff.csv", "RoiSet.zip"):
        assert (job.results / "exports" / name).read_bytes() == (
            finished.folder / "exports" / name
        ).read_bytes()


def test_large_dff_table_is_written_only_on_request(job_in_copy, monkeypatch):
    monkeypatch.setattr(source_tables, "MAX_DEFAULT_DFF_ROWS", 1000)
    shutil.rmtree(job_in_copy().results / "exports")  # as a run moves outdated results aside
    for step in ("export_tables", "report"):
        job = run_step(step, job_in_copy())
    assert not (job.results / "exports/dff.csv").exists()
    assert "export.dff_table=true" in (job.results / "report.html").read_text()
    run_step("export_tables", job_in_copy(dff_table=True))
    assert len(table(job.results, "dff")) == 4640


def test_every_export_honours_the_curation(finished, job_in_copy, tmp_path):
    (tmp_path / "curation.csv").write_bytes("Source;Y px;X px\r\n2;21,0;50,0\r\n".encode("utf-16"))
    run_step("export_tables", job := job_in_copy(curation=str(tmp_path / "curation.csv")))
    for name in ("sources", "events", "dff"):
        assert set(table(job.results, name)["source"]) == {1, 3, 4}
    labels = tifffile.imread(job.results / "exports/labels.tif")
    assert labels[*finished.centres_px.T].tolist() == [1, 0, 3, 4]
    rois = roiread(job.results / "exports/RoiSet.zip")
    assert [roi.name for roi in rois] == ["source_0001", "source_0003", "source_0004"]
    assert (rois[1].top, rois[1].bottom, rois[1].left, rois[1].right) == (13, 16, 99, 104)


def curated_with(job_in_copy, file, content):
    """Return the sources that are exported, and the verdict."""
    file.write_text(content)
    job = job_in_copy(curation=str(file))
    for step in ("export_tables", "report"):
        run_step(step, job)
    return table(job.results, "sources")["source"].tolist(), (job.results / "verdict.json").read_text()


@pytest.mark.parametrize(
    ("content", "kept", "message"),
    [
        ("source,y_px,x_px\n2,8,20\n", [2, 3, 4], "rejects 1 source."),  # the place counts, not the number
        ("source,y_px,x_px\n2,21,53\n3,14,101\n", [1, 2, 4], "found at (y 21.0, x 53.0)"),
        ("source\n5\n1\n", [2, 3, 4], "found at (number 5)"),
        ("path,source\n2,1\n", [1, 2, 3, 4], "There is no path 2"),
        ("y,x,trial,corner_y_px,corner_x_px\n8,20,other,0,0\n", [2, 3, 4], "measured from other"),
    ],
)
def test_stale_curation_is_reported(job_in_copy, tmp_path, content, kept, message):
    exported, verdict = curated_with(job_in_copy, tmp_path / "curation.csv", content)
    assert exported == kept and message in verdict


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("source\n0\n", "Give its number, from 1"),
        ("source,action\n1,delete\n", "Write reject, merge or add"),
        ("source,action\n1,\n", "Write reject, merge or add"),
        ("source,action\n1,add\n", "does not say what to add"),
        ("source,action\n1,merge\n2,merge\n", "has no group"),
        ("source,action,group\n1,merge,a\n2,merge,b\n", "only one source"),
        ("source,y_px,x_px\n1,3,\n", "give both y_px and x_px"),
        ("source,group\n1,1\n2,1\n", "no column 'action'"),
        ("well,dose\n1,2\n", "no column 'source'"),
    ],
)
def test_unclear_curation_is_refused(tmp_path, content, message):
    (tmp_path / "curation.csv").write_text(content)
    with pytest.raises(GluflowError, match=message):
        read_curation(tmp_path / "curation.csv", {1})


def test_wide_table_has_a_column_for_each_source(finished):
    wide, traces = table(finished.folder, "dff_wide"), finished.traces(2)
    assert wide.dtype.names == ("experiment_time_s", "source_1", "source_2", "source_3", "source_4")
    np.testing.assert_allclose(wide["source_3"][300:], (traces["dF_ls"] / traces["F0"])[2, 0], atol=6e-5)
    np.testing.assert_allclose(wide["experiment_time_s"][:300], np.arange(300) / 200)


def test_split_release_is_joined_but_its_neighbours_are_not():
    areas = np.zeros((2, 30))
    areas[0, [4, 5, 7, 12, 29]] = [1, 5, 2, 3, 4]
    areas[1, [0, 1, 2]] = [2, 2, np.nan]
    found = np.column_stack(group_releases(areas, 3))
    assert found.tolist() == [[0, 5, 8], [0, 12, 3], [0, 29, 4], [1, 0, 4]]
    assert len(group_releases(np.zeros((2, 5)), 3).area) == 0


@given(st.lists(st.floats(-1e9, 1e9) | st.sampled_from([np.nan, np.inf]), max_size=20), st.integers(0, 5))
def test_numbers_read_back_to_their_decimals(tmp_path_factory, values, decimals):
    file = tmp_path_factory.getbasetemp() / "numbers.csv"
    write_numbers(file, {"n": 0, "value": decimals}, [[7, np.array(values)]])
    header, *rows = csv.reader(file.read_text().splitlines())
    assert header == ["n", "value"] and all(row[0] == "7" for row in rows)
    expected = np.where(np.isfinite(values), values, np.nan)
    np.testing.assert_allclose(
        [float(row[1] or "nan") for row in rows], expected, 1e-15, 0.5001 * 10.0**-decimals
    )


@given(st.lists(st.floats() | st.integers(-(2**53), 2**53), min_size=2, max_size=8))
def test_row_of_numbers_reads_back_exactly(tmp_path_factory, values):
    file = tmp_path_factory.getbasetemp() / "row.txt"
    write_csv(file, [values, np.array(values, float)], delimiter="\t", missing="NA")
    rows = [line.split("\t") for line in file.read_text().splitlines()]
    assert [cell == "NA" for cell in rows[0]] == [value != value for value in values]
    np.testing.assert_array_equal(
        [[float(cell.replace("NA", "nan")) for cell in row] for row in rows], [values] * 2
    )


TEXTS = ["=1+1", "+SUM(A1)", "@x", " =2", "<r>a</r>", "007", "-5", 'a,"b"\nc']


def test_text_stays_text_in_a_workbook(tmp_path):
    write_xlsx(tmp_path / "a.xlsx", {"a/b" * 20: [TEXTS, [np.float32(1.5), np.nan, True]], "A/B" * 20: []})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    texts, numbers = book.worksheets[0].rows
    assert [(cell.value.rstrip(), cell.data_type) for cell in texts] == [(text, "s") for text in TEXTS]
    assert [cell.value for cell in numbers[:3]] == [1.5, None, True]
    assert [len(name) for name in book.sheetnames] == [31, 31]


def test_text_stays_text_in_a_csv_file(tmp_path):
    write_csv(tmp_path / "a.csv", [TEXTS, [-0.1, np.float32(0.1), np.nan, None]])
    with (tmp_path / "a.csv").open(newline="") as file:
        texts, numbers = csv.reader(file)
    assert texts == [f"'{text}" for text in TEXTS[:4]] + TEXTS[4:]
    assert numbers == ["-0.1", "0.1", "", ""]
