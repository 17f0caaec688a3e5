"""From files as users have them to the workbooks."""

import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage

from gluflow.assays.cardiomyocyte.formats.inputs import read_traces, write_traces
from gluflow.assays.cardiomyocyte.masks import many_cells, shows_one_cell
from gluflow.assays.cardiomyocyte.simulate import Pacing, scatter_cells, write_movie
from gluflow.errors import GluflowError
from gluflow.io.annotations.imagej import write_roi_set
from gluflow.io.movies import open_movie
from gluflow.io.tables.read import read_sheets
from gluflow.io.tables.write import write_columns, write_csv, write_xlsx
from gluflow.report.page import read_verdict
from gluflow.rois.roi import Roi

PACING = Pacing(seconds=5)
TRACE = 1 + 0.5 * PACING.transients()
TIMES = ["CD", "CD90", "CD50", "CD10", "Ton", "Toff", "T10on", "T50on", "T90on", "T10off", "T50off", "T90off"]
SHAPE = ["Baseline", "Fmax_F0", *TIMES, "tau", "fit_a", "fit_c", "fit_rsquare"]


@pytest.fixture
def run(run_stages, tmp_path):
    """Run the assay, and return the tidy table's row for each cell."""

    def run(data, rate_hz=50, annotations=None, **own):
        values = {"assay": "cardiomyocyte", "cardiomyocyte": {"pacing_hz": 1} | own}
        values |= {"acquisition": {"frame_rate_hz": rate_hz}, "annotations": annotations}
        run.jobs = run_stages(data, tmp_path / "out", values)
        table = pd.read_csv(tmp_path / "out/cardiomyocyte/measurements.csv")
        return table[table["of"] == "average"].set_index("cell")

    run.book = lambda name, sheet=0, **how: pd.read_excel(
        tmp_path / f"out/cardiomyocyte/{name}.xlsx", sheet, engine="openpyxl", **how
    )
    run.page = lambda: (tmp_path / "out/report.html").read_text()
    return run


def fura_sheet(traces, rate_hz=50):
    rows = [[None], [None]]
    for number in range(len(traces)):
        rows[0] += [f"Cell {number + 1}", None, None, None]
        rows[1] += ["Ratio ", "Numerator", "Denominator", None]
    for frame in range(max(map(len, traces))):
        cells = [[trace[frame], 7, 9, None] if frame < len(trace) else [None] * 4 for trace in traces]
        rows.append([frame / rate_hz, *(value for cell in cells for value in cell)])
    return rows


def test_single_cell_workbooks_and_exclusion(run, tmp_path):
    traces = {"good": TRACE, "flat": np.ones(250), "extra": 1 + PACING.transients([0.9])}
    traces |= {"=ead": TRACE + 0.3 * PACING.bump(1.68, 0.03), "noise": np.random.default_rng(0).random(250)}
    write_traces(tmp_path / "Calcium_Traces.mat", traces)
    assert run(tmp_path / "Calcium_Traces.mat")["status"].tolist() == [
        "ok",
        "failed",
        "extra_beats",
        "ok",
        "noisy",
    ]
    main = run.book("Calcium_measurements", index_col="name")
    rest = "BR t0 tend BBdistance NPeriod BBdistance_eb NPeriod_eb CaAmplitude Signal_to_Noise_Ratio"
    assert list(main) == SHAPE + rest.split()
    assert main.loc["extra"].dropna().to_dict() == {"BBdistance_eb": 800, "NPeriod_eb": 5}
    assert main.loc["=ead", "tau"] == pytest.approx(150, rel=0.01)
    assert run.book("Calcium_measurements_IrregularBeats").iloc[0, :3].tolist() == ["=ead", 4, 1]
    assert run.book("Calcium_measurements_extraBeats").iloc[0, :4].tolist() == [1, 5, 3, 0]
    assert run.book("Calcium_measurements_AvgParam", 1)["N_beat"].tolist() == [4, 3]
    assert len(run.book("Calcium_measurements_IndividualBeat", "good")) == 4
    events = run.book("Calcium_Traces_NonRegularBeats", header=None)
    assert events.iloc[:, :4].to_numpy().tolist() == [["cell", 4, "EADs", 1], ["beat", 2, "DADs", 0]]
    np.testing.assert_allclose(run.book("Calcium_Traces_noisy", "noise")["noise"], traces["noise"])
    assert run.book("Calcium_Traces", header=1)["good"].max() == pytest.approx(1.5, rel=0.01)
    assert (tmp_path / "out/cardiomyocyte/Kymographs/good.jpeg").exists()

    cells = run(tmp_path / "Calcium_Traces.mat", exclude=["good", "noise", "typo"])
    assert (run.jobs.count("measure/Calcium_Traces"), cells.loc["good", "status"]) == (0, "excluded")
    assert run.book("Calcium_measurements")["name"].tolist() == ["extra", "=ead"]
    assert not (tmp_path / "out/cardiomyocyte/Calcium_Traces_noisy.xlsx").exists()
    assert "is no cell or recording here" in run.page()


def test_fura_workbook_with_side_files(run, tmp_path):
    raw, broken = tmp_path / "raw", [*TRACE[:30], "oops", *TRACE[31:]]
    write_xlsx(raw / "fura.xlsx", {"WT": fura_sheet([TRACE, broken, TRACE[:200]]), "Notes": [["by hand"]]})
    write_xlsx(raw / "CalibrationCurve.xlsx", {"1": [["c", "a", "b"], [2, 0.5, 1.5]]})
    write_xlsx(raw / "CalibrationPoints.xlsx", {"1": [["Ca", "FR"], [1, 1], [2, 2], [4, 3]]})
    write_xlsx(raw / "T0.xlsx", {"1": [["cell", "frame"], [1, 11], [2, 1], [3, 16]]})
    cells = run(raw, rate_hz=None)
    assert "'oops'" in cells.loc["cell2", "reason"] and "row 33, column F" in cells.loc["cell2", "reason"]
    assert cells["n_beats"].tolist() == [4, 0, 3]
    assert cells.loc["cell1", "Baseline"] == pytest.approx(1, abs=0.03)
    assert cells.loc["cell1", "CaAmplitude"] == pytest.approx(1.5 * 1.5**2 - 1.5, abs=0.03)
    assert cells.loc["cell1", "t0"] - cells.loc["cell3", "t0"] == pytest.approx(100, abs=2)
    assert "from CalibrationCurve.xlsx" in run.page() and "from T0.xlsx" in run.page()
    assert run(raw, rate_hz=None, side_files=False).loc["cell1", "unit"] == "AU"


def test_a_calibration_is_not_applied_to_counts_of_light(run, tmp_path):
    write_traces(tmp_path / "Calcium_Traces.mat", {"a": 1e6 * TRACE})
    write_csv(tmp_path / "CalibrationCurve.csv", [["a", "b", "c"], [0.5, 1.5, 2]])
    assert run(tmp_path / "Calcium_Traces.mat").loc["a", "Baseline"] == pytest.approx(1e6, rel=0.01)
    assert "was not applied" in run.page()


def test_long_irregular_traces_are_written_as_columns(run, tmp_path):
    pacing = Pacing(1000, seconds=17)
    write_traces(tmp_path / "long.mat", {"a": 1 + pacing.transients() + 0.3 * pacing.bump(3.1)})
    run(tmp_path / "long.mat", rate_hz=1000)
    (grid,) = read_sheets(tmp_path / "out/cardiomyocyte/Calcium_Traces_NonRegularBeats.xlsx")
    assert (grid.rows[:4], len(grid.rows)) == ([["cell", "beat"], [1, 3], ["EADs", "DADs"], [0, 1]], 17004)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pacing_hz": None}, "cardiomyocyte.pacing_hz"),
        ({"rate_hz": None}, "acquisition.frame_rate_hz"),
        ({"pacing_hz": 60}, "under 5 a beat"),
    ],
)
def test_rates_are_never_guessed(run, tmp_path, options, words):
    write_traces(tmp_path / "a.mat", {"a": TRACE})
    with pytest.raises(GluflowError, match=words):
        run(tmp_path / "a.mat", **options)


def test_a_broken_file_costs_no_other(run, tmp_path):
    write_traces(tmp_path / "raw/a.mat", {"a": TRACE})
    (tmp_path / "raw/b.mat").write_bytes((tmp_path / "raw/a.mat").read_bytes()[:300])
    assert run(tmp_path / "raw")["status"].tolist() == ["ok"]
    assert "not a readable MATLAB file" in run.page()


@pytest.mark.parametrize(
    ("head", "row", "foot", "names", "rate_hz"),
    [
        ("Time (s),A,B\n", "{s},{y},{y}\n", "", ["A", "B"], 50),
        ("Mouse 3\n\nTIME [ms];A;A\n", "{ms};{comma};{comma}\r\n", ";;\nMean;1;1\n", ["A", "A (2)"], 50),
        ("Frame\ttime\t1\t2\n\t(s)\t\t\n", "{n}\t{s}\t{y}\t{y}\n", "", ["1", "2"], 50),
        ("t,A,B\ns,AU,AU\n", "{s},{y},{y}\n\n", "", ["A", "B"], 50),
        (" ,Mean1,Mean2\n", "{n},{y},{y}\n", "", ["Mean1", "Mean2"], None),
        ("A,Time (s),B\n", "{y},{s},{y}\n", "", ["A", "B"], 50),
        ("", "{y},{y}\n", "", ["cell1", "cell2"], None),
        (" ,Label,Area1,Mean1,Min1,Max1,IntDen1\n", "{n},m.tif,50,{y},0,9,70\n", "", ["Mean1"], None),
        (" ,Area(Area 1),Mean(Area 1),X(Area 1)\n", "{n},50,{y},4\n", "", ["Mean(Area 1)"], None),
        (
            "Time [s],Marker,Intensity Region 1,Area Region 1\n",
            "{s},0,{y},50\n",
            "",
            ["Intensity Region 1"],
            50,
        ),
        ("Time [ms],Area 1,Area 2\n", "{ms},{y},{y}\n", "", ["Area 1", "Area 2"], 50),
        ("Time (s),A,B,Average\n", "{s},{y},{y},{y}\n", "", ["A", "B", "Average"], 50),
        (
            "Time::Relative Time!!R,Markers::Markers,R1_Area::R1_Area!!R,R1_IntensityMean::R1,"
            "R1_IntensityMeanThrs::R1,R1_IntensitySum1::R1,R1_IntensityMaximum::R1\nMs,,µm²,,,,\n",
            "{ms},,50,{y},3,70,9\n",
            "",
            ["R1_IntensityMean::R1"],
            50,
        ),
        ("only\n", "{y}\n", "", ["only"], None),
    ],
)
def test_tables_as_people_save_them(tmp_path, head, row, foot, names, rate_hz):
    cells = [{"n": n, "s": n / 50, "ms": 20 * n, "y": y} for n, y in enumerate(TRACE.tolist())]
    body = "".join(row.format(**each, comma=str(each["y"]).replace(".", ",")) for each in cells)
    (tmp_path / "t.csv").write_text(head + body + foot, encoding="utf-16")
    (found,) = read_traces(tmp_path / "t.csv")
    assert (list(found.traces), found.rate_hz, found.problems) == (names, rate_hz, {})
    for trace in found.traces.values():
        np.testing.assert_array_equal(trace, TRACE)


def test_a_titled_fura_sheet_and_a_column_without_numbers(tmp_path):
    plain = [
        ["time (s)", "a", "b"],
        *([frame / 50, value] for frame, value in enumerate(TRACE) if frame != 99),
    ]
    write_xlsx(tmp_path / "t.xlsx", {"1": [["Mouse 3"], [], *fura_sheet([TRACE])], "2": plain})
    fura, other = read_traces(tmp_path / "t.xlsx")
    assert (list(fura.traces), fura.rate_hz, fura.warnings) == (["cell1"], 50, [])
    assert {name: len(trace) for name, trace in other.traces.items()} == {"a": 249, "b": 0}
    assert "row 101, column A: a frame seems to be missing" in other.warnings[0]


def test_numbered_ratios_and_a_summary_sheet(run, tmp_path):
    sheet = fura_sheet([TRACE, TRACE])
    sheet[1][5:7] = "Ratio.1", "Numerator.1"
    write_xlsx(tmp_path / "t.xlsx", {"WT": sheet, "Summary": [["tau", "CD"], [150, 400], [140, 380]]})
    assert run(tmp_path / "t.xlsx", rate_hz=None)["status"].tolist() == ["ok", "ok"]
    assert "never guesses a frame rate" in run.page()


def test_a_jump_in_time_is_refused(tmp_path):
    write_csv(tmp_path / "t.csv", [["time", "a"], *zip(np.r_[:100, 110:260] / 50, TRACE, strict=True)])
    (found,) = read_traces(tmp_path / "t.csv")
    assert not found.traces and "row 102, column A: the times jump" in found.warnings[0]


def test_caltracks_fura_template(public_data):
    sheets = read_traces(public_data / "assays/example_FuraData.xlsx")
    assert [(s.sheet, len(s.traces), s.rate_hz) for s in sheets] == [
        ("WT_Raw", 30, 1e3),
        ("mutant_Raw", 30, 1e3),
    ]
    assert sheets[0].traces["cell2"].tolist() == [0.965, 0.847]


def test_number_sheets_read_back_in_two_libraries(tmp_path):
    write_columns(tmp_path / "n.xlsx", {"a": ([["x", "<y>"]], [np.array([np.nan, 1e-7]), np.arange(3.0)])})
    for engine in ("openpyxl", "calamine"):
        table = pd.read_excel(tmp_path / "n.xlsx", engine=engine)
        assert list(table) == ["x", "<y>"]
        np.testing.assert_array_equal(table, [[np.nan, 0], [1e-7, 1], [np.nan, 2]])


def matches(found, truth):
    """How many true cells have a found one that overlaps by over half of their union."""
    both = np.histogram2d(
        truth.ravel(), found.ravel(), [np.arange(each.max() + 2) for each in (truth, found)]
    )[0]
    either = both.sum(axis=0) + both.sum(axis=1, keepdims=True) - both
    return int(((both / either)[1:, 1:] > 0.5).sum())


@pytest.mark.parametrize(
    ("seed", "radius_px", "sd", "blur_px"), [(0, 9, 1, 1), (1, 6, 6, 0.5), (2, 11, 0, 1.5)]
)
def test_thirty_cells_are_found_in_uneven_light(seed, radius_px, sd, blur_px):
    rng = np.random.default_rng(seed)
    truth = scatter_cells(30, 256, rng, radius_px)
    cells = np.r_[0, rng.uniform(50, 400, 30)][truth] * rng.uniform(0.7, 1.3, truth.shape)
    mean = (100 + ndimage.gaussian_filter(cells, blur_px)) * np.linspace(0.6, 1.4, 256)
    mean += rng.normal(0, sd, mean.shape)
    found = many_cells(mean, np.ones(mean.shape, bool), 46, 1)
    assert matches(found, truth) >= 29 and found.max() <= 30
    assert not shows_one_cell(mean, found, 500)
    assert many_cells(mean, np.ones(mean.shape, bool), 46, 2).max() <= 20


@pytest.mark.parametrize(("glow", "dome"), [(0.8, 0), (0, 3000)])
def test_scattered_light_and_vignetting_make_no_cells(glow, dome):
    rng = np.random.default_rng(4)
    truth = scatter_cells(30, 256, rng)
    cells, (y, x) = np.r_[0, rng.uniform(100, 400, 30)][truth], np.indices(truth.shape) - 128
    mean = ndimage.gaussian_filter(cells, 1) + glow * ndimage.gaussian_filter(cells, 12)
    found = many_cells(mean + dome * np.exp(-(y**2 + x**2) / 30_000), y < 999, 46, 1)
    assert matches(found, truth) >= 29 and found.max() <= 30


def test_a_dark_nucleus_does_not_part_its_cell():
    y, x = np.indices((60, 90))
    reach = np.hypot((y - 30) / 5, (x - 45) / 20)
    found = many_cells(10 + 100 * (reach < 1) * np.where(reach < 0.5, 0.3, 1), y >= 0, 46, 1)
    assert found.max() == 1 and matches(found, 1 * (reach < 1)) == 1


def test_touching_cells_are_parted_and_noise_holds_none():
    y, x = np.indices((90, 90))
    pair = (np.hypot(y - 45, x - 34) < 12) | (np.hypot(y - 45, x - 56) < 12)
    assert many_cells(10.0 + 50 * pair, y >= 0, 46, 1).max() == 2
    assert not many_cells(np.random.default_rng(0).normal(size=y.shape), y >= 0, 46, 1).any()
    assert not many_cells(np.ones(y.shape), y >= 0, 46, 1).any()


def test_a_multi_cell_movie_and_its_saved_traces_agree(run, tmp_path):
    truth = scatter_cells(6, 100, np.random.default_rng(0))
    write_movie(tmp_path / "raw/m.tif", truth, np.column_stack([2 * TRACE - 1] * 6), 50)
    cells = run(tmp_path / "raw", rate_hz=None, discard_frames=30, last_frame=240)
    assert cells["n_beats"].tolist() == [3] * 6
    np.testing.assert_allclose(cells["tau"], 150, rtol=0.1)
    rest = ["BR", "t0", "tend", "BBdistance", "Nperiod"]
    assert list(run.book("Calcium_measurements_forPlot", "m")) == ["Video", "Cell_n", *SHAPE, *rest]
    saved = (tmp_path / "out/cardiomyocyte/CalciumData_MultiCell.xlsx").rename(tmp_path / "MultiCell.xlsx")
    shutil.rmtree(tmp_path / "out")
    np.testing.assert_allclose(run(saved, discard_frames=30, last_frame=240)[SHAPE], cells[SHAPE], rtol=1e-6)


def test_single_cell_movies_stimuli_and_drawn_rois(run, tmp_path):
    cell = np.zeros((60, 90), np.int32)
    cell[20:40, 20:70] = 1
    for name in "ab":
        write_movie(tmp_path / f"raw/{name}.tif", cell, TRACE[:, None], 50)
    write_csv(tmp_path / "raw/T0.csv", [["movie", "frame"], ["b.tif", 16], ["a.tif", 11]])
    frames = open_movie(tmp_path / "raw/a.tif").read(0, 250)[:, 0]
    assert run(tmp_path / "raw")["Fmax_F0"].tolist() == pytest.approx([1.5] * 2, rel=0.03)
    assert run(tmp_path / "raw", detector_offset=0)["t0"].diff().iloc[1] == pytest.approx(-100, abs=3)
    (found,) = read_traces(tmp_path / "out/cardiomyocyte/Calcium_Traces.mat")
    grown = ndimage.distance_transform_edt(cell == 0) <= 10
    np.testing.assert_allclose(found.traces["a"], frames[:, grown].sum(axis=1), rtol=0.02)

    write_roi_set(
        tmp_path / "r.zip", [Roi.from_mask("mine", cell > 0), Roi.from_mask("bg", ~grown, "background")]
    )
    run(tmp_path / "raw/a.tif", annotations=str(tmp_path / "r.zip"))
    (found,) = read_traces(tmp_path / "out/cardiomyocyte/Calcium_Traces.mat")
    expected = 1000 * (frames[:, cell > 0].mean(axis=1) - frames[:, ~grown].mean(axis=1))
    np.testing.assert_allclose(found.traces["a"], expected)


def test_a_margin_of_missing_pixels_is_no_part_of_a_cell(run, tmp_path):
    frames = np.full((len(TRACE), 60, 90), 1000, np.float32)
    frames[:, 20:40, 10:60] += 100 * TRACE[:, None, None]
    frames[:, :, :4], frames[7, 0, 80] = np.nan, np.inf
    tifffile.imwrite(tmp_path / "m.tif", frames)
    (cell,) = run(tmp_path / "m.tif").itertuples()
    assert (cell.status, cell.CaAmplitude) == ("ok", pytest.approx(20 * 50 * 100 * 0.5, rel=0.01))


def rod(top, bottom, left=15, right=75):
    mask = np.zeros((64, 90))
    mask[top:bottom, left:right] = 1
    return ndimage.gaussian_filter(mask, 0.8)


def film(path, *cells, ceiling=65535, drift_px=0):
    """Each cell is an image at rest and its F/F0. The camera adds 100."""
    light = sum(image * np.reshape(course, (-1, 1, 1)) for image, course in cells) + 5
    if drift_px:
        light = [
            ndimage.shift(frame, (drift_px * n / 250, 0), order=1, mode="nearest")
            for n, frame in enumerate(light)
        ]
    frames = np.minimum(100 + np.random.default_rng(0).poisson(light), ceiling)
    tifffile.imwrite(path, frames.astype(np.uint16))
    return path


SLOW = 1 + 0.5 * Pacing(seconds=5, tau_s=0.25).transients()


@pytest.mark.parametrize(
    "second", [rod(42, 54, 30, 70), rod(28, 46), rod(48, 64, 0, 60)], ids=["apart", "touching", "edge"]
)
def test_two_cells_are_two_rows(run, tmp_path, second):
    cells = run(film(tmp_path / "m.tif", (200 * rod(10, 28), TRACE), (200 * second, SLOW)))
    assert sorted(cells["tau"]) == pytest.approx([150, 250], rel=0.06)
    assert sorted(cells["Fmax_F0"]) == pytest.approx([1.47, 1.5], abs=0.03)
    assert read_verdict(tmp_path / "out/report.html").level == "good"


@pytest.mark.parametrize("dead", [900 * rod(40, 58, 40, 70), 120 * rod(28, 46)], ids=["bright", "touching"])
def test_a_dead_cell_neither_hides_nor_dilutes_a_live_one(run, tmp_path, dead):
    cells = run(film(tmp_path / "m.tif", (100 * rod(10, 28), TRACE), (dead, TRACE * 0 + 1)))
    assert cells.query("status == 'ok'")["Fmax_F0"].max() == pytest.approx(1.5, abs=0.04)
    assert len(cells) == 2


def test_a_nucleus_and_a_wave_do_not_part_a_cell(run, tmp_path):
    nucleus = rod(27, 37, 38, 52)
    assert (
        len(run(film(tmp_path / "m.tif", (200 * (rod(20, 44) - nucleus), TRACE), (250 * nucleus, SLOW)))) == 1
    )
    strips = [
        (200 * rod(20, 44, x, x + 4), 1 + Pacing(seconds=5, first_s=0.4 + x / 600).transients())
        for x in range(15, 75, 4)
    ]
    assert len(run(film(tmp_path / "m.tif", *strips))) == 1


def test_faults_of_a_recording_are_named(run, tmp_path):
    cell = (200 * rod(12, 30), TRACE)
    drifting = run(film(tmp_path / "m.tif", cell, drift_px=16))
    assert drifting[["Fmax_F0", "tau"]].iloc[0].tolist() == pytest.approx([1.5, 150], rel=0.03)
    assert "drifts or moves by 16 px" in run.page()
    run(film(tmp_path / "m.tif", cell, ceiling=360))
    assert "detector is saturated (at 360)" in run.page()
    layer = film(tmp_path / "m.tif", (np.full((64, 90), 200) + 40 * rod(10, 40), TRACE))
    run(layer)
    assert "Set cardiomyocyte.detector_offset" in run.page()
    assert run(layer, detector_offset=105)["Fmax_F0"].tolist() == [pytest.approx(1.5, abs=0.02)]


def test_an_empty_field_has_no_cell(run_stages, tmp_path):
    values = {
        "assay": "cardiomyocyte",
        "cardiomyocyte": {"pacing_hz": 1},
        "acquisition": {"frame_rate_hz": 50},
    }
    run_stages(film(tmp_path / "m.tif", (0 * rod(0, 9), TRACE)), tmp_path / "out", values)
    assert "No cell of" in (tmp_path / "out/report.html").read_text()
