import json
import shutil
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from typer.testing import CliRunner

from gluflow.assays.glutamate.simulate.raster import match_centres
from gluflow.assays.synapse_plate.simulate import EC50, Scene, write_plate, write_well
from gluflow.assays.synapse_plate.steps import find_trials
from gluflow.cli.app import build_app
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.report.page import read_verdict

SMALL = Scene(side_px=32, n_synapses=3)


@pytest.fixture
def run(run_stages, tmp_path):
    return lambda **values: run_stages(
        tmp_path / "raw", tmp_path / "out", {"assay": "synapse_plate", "synapse_plate": values}
    )


@pytest.fixture
def raw(tmp_path):
    """Two wells, B2 and B12."""
    for number in range(2):
        write_well(tmp_path / f"raw/NS_e000{number}.tif", replace(SMALL, seed=number))
    (tmp_path / "raw/a_Analysis.xml").write_text(SMALL.analysis_file(Write_SVD=0))
    (tmp_path / "raw/NS.txt").write_text("Well 2\nWell 74\nWell 84\n")
    return tmp_path / "raw"


@pytest.fixture
def table(tmp_path):
    return lambda name="a_Analysis", file="AllWells.txt": pd.read_csv(
        tmp_path / "out/synapse_plate" / name / "output" / file
    )


def findings(tmp_path):
    return " ".join(each.message for each in read_verdict(tmp_path / "out/report.html").findings)


def test_simulated_plate(tmp_path, run, table):
    truth = write_plate(tmp_path / "raw", Scene(side_px=48, n_synapses=8, photons=1000, hot_pixels=2, seed=7))
    before = sorted((path, path.stat().st_mtime_ns) for path in (tmp_path / "raw").rglob("*"))
    run(store_low_rank=False)
    assert sorted((path, path.stat().st_mtime_ns) for path in (tmp_path / "raw").rglob("*")) == before
    wells, synapses = table("3AP_Analysis"), table("3AP_Analysis", "AllSynapses.txt")
    assert list(wells)[17:] == [*EC50, "AndorWellNumber", "logicalWellIndex", "PRow", "PCol", "FileNumber"]
    assert wells.logicalWellIndex.tolist() == [*range(14, 24), *range(35, 25, -1)]
    np.testing.assert_allclose(wells.peakAmp, [well["scene"].amplitude for well in truth], rtol=0.1)
    np.testing.assert_allclose(wells.tau1, 0.2, rtol=0.1)
    for well in truth:
        found = synapses[synapses.logicalWellIndex == well["well"]][["yCentPos", "xCentPos"]].to_numpy() - 1
        assert 2 * len(match_centres(found, well["centres"], 2)[0]) / (len(found) + 8) >= 0.9
    fits = table("3AP_Analysis", "DoseResponse.csv").query("feature == 'peakAmp'")
    assert dict(zip(fits.compound, fits.ec50, strict=True)) == pytest.approx(EC50, rel=0.2)
    assert read_verdict(tmp_path / "out/report.html").level == "good"


def test_files_of_a_well_agree_with_the_movie(raw, run, table):
    run(store_low_rank=True)
    folder, movie = (
        raw.parent / "out/synapse_plate/a_Analysis",
        tifffile.imread(raw / "NS_e0000.tif").astype(float),
    )
    mask = np.array(Image.open(folder / "NS_e0000.tif_mask.png"))
    darkest = np.argsort(movie.mean(axis=0), axis=None, kind="stable")[:51]
    expected = movie[:, mask == 65534].mean(axis=1) - movie.reshape(240, -1)[:, darkest].mean(axis=1)
    traces = table(file="SynapseDetails/NS_e0000_RawSynTraces.csv")
    np.testing.assert_allclose(traces.syn2, expected, atol=0.02)
    assert traces.time[0] == 0.03
    dff, averages = table(file="SynapseDetails/NS_e0000_synTraces.csv"), table(file="NS_e0000_traces.csv")
    sizes = table(file="SynapseDetails/NS_e0000_synapses.txt").synapseSize
    np.testing.assert_allclose(averages.SWSynapseAverage, np.average(dff.iloc[:, 1:], 1, sizes), atol=1e-6)
    assert table(file="NS_e0000_analysis.txt").mstdSR[0] == pytest.approx(
        dff.iloc[:, 1:].std(axis=1).max(), 1e-4
    )
    assert table(file="SynapseDetails/NS_e0000_PPsynapses.txt").synapseSize.equals(sizes)
    assert table()[["PRow", "PCol"]].to_numpy().tolist() == [[2, 2], [2, 12]]
    stem = f"{folder}/eigs/NS_e0000.tif_eig"
    rebuilt = sum(
        np.multiply.outer(np.loadtxt(f"{stem}V{k}.csv"), np.array(Image.open(f"{stem}U{k}.png")) - 2.0**15)
        * np.loadtxt(f"{stem}S{k}.csv")
        for k in range(1, 17)
    )
    assert np.std(rebuilt / mask.size - movie) < np.std(movie[1] - movie[0])


def test_bad_wells_never_cost_the_plate(raw, run, table):
    write_well(raw / "NS_e0002.tif", replace(SMALL, n_frames=100))
    write_well(raw / "NS_e0003.tif", replace(SMALL, amplitude=0))
    (raw / "NS_e0004.tif").write_bytes((raw / "NS_e0000.tif").read_bytes()[:90_000])
    (raw / "NS_e0001.tif_own_Analysis.xml").write_text("<Name>Pulse count</Name><Val>many</Val>")
    run()
    assert table().error.tolist() == [0, 1, 1, 1, 1]
    assert (table().nSynapses[3], np.isfinite(table().ampPA[3])) == (0, True)
    for words in (
        "own_Analysis.xml: 'Pulse",
        "a_Analysis.xml: The last stimulus window ends at frame 229",
        "No syn",
    ):
        assert words in findings(raw.parent)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a_Analysis.xml", SMALL.analysis_file(Pulse_count=9), "a_Analysis.xml.*past the end"),
        ("a_Analysis.xml", SMALL.analysis_file(Frame_Selection="1:size(data,3)"), "a_Analysis.xml.*'size'"),
        ("a_Analysis.xml", "<Name>Pulse count</Name><Val>1</Val>", "frame rate"),
        ("b_Analysis.xml", "nothing", "b_Analysis.xml holds no setting"),
        ("plateLayout_x.csv", "1,2\n3,4", "plateLayout_x.csv has 2 rows"),
        ("MetaData.csv", "MovieFilename,Well\nNS_e0000.tif,C2", "B2 by the Andor file, but C2"),
    ],
    ids=range(6),
)
def test_mistakes_stop_the_run_before_any_job(raw, run, name, text, words):
    (raw / name).write_text(text)
    with pytest.raises(GluflowError, match=words):
        run()


def test_overrides_skips_and_reused_masks(raw, run, table):
    shutil.copy(raw / "NS_e0000.tif", raw / "NS_e0002.tif")
    (raw / "a_Analysis.xml").write_text(SMALL.analysis_file(Frame_Selection="(67:end)", Pulse_count=2))
    later = SMALL.analysis_file(
        Reuse_Mask=1, Reload_Movie=0, Frame_Selection="1:100", Pulse_count=1, Eigenvalue_Number=9
    )
    (raw / "b_Analysis.xml").write_text(later)
    (raw / "NS_e0001.tif_own_Analysis.xml").write_text(SMALL.analysis_file(Reuse_Mask=1))
    (raw / "NS_e0002.tif_skip_Analysis.xml").write_text(SMALL.analysis_file(Skip_Movie=1))
    y, x = np.unravel_index(tifffile.imread(raw / "NS_e0001.tif").mean(axis=0).argmax(), (32, 32))
    mask = np.zeros((32, 32), np.uint16)
    mask[y, x : x + 2] = 65535
    Image.fromarray(mask).save(raw / "NS_e0001.tif_mask.png")
    run(temporal_threshold_sd=0, store_low_rank=False)
    assert [table(f"{name}_Analysis").FileNumber.tolist() for name in ("a", "b", "own")] == [[0], [0], [1]]
    first, second = (
        table(name, "SynapseDetails/NS_e0000_RawSynTraces.csv") for name in ("a_Analysis", "b_Analysis")
    )
    # Each selection has its own darkest pixels, which a difference of two synapses cancels.
    np.testing.assert_allclose(second.syn1 - second.syn3, (first.syn1 - first.syn3)[:100], atol=1e-5)
    assert table("own_Analysis", "AllSynapses.txt")[["xCentPos", "yCentPos"]].to_numpy().tolist() == [
        [x + 1.5, y + 1]
    ]


def test_config_gives_the_same_as_an_analysis_file_and_reruns_only_what_changed(raw, run, run_stages, table):
    run()
    from_file = table()
    (raw / "plateLayout_dose.csv").write_text(("1," * 11 + "5\n") * 8)
    assert run() == ["layouts", "report"]
    assert table().dose.tolist() == [1, 5]
    assert "well/NS_e0000" not in run(skip_movies=["NS_e0001.tif"])
    analyses = {
        "mine": {"stimulus_hz": 0.5, "delay_ms": 900},
        "one": {"movies": ["NS_e0001.tif"], "stimulus_hz": 0.5},
    }
    values = {"synapse_plate": {"analyses": analyses, "pulses": 3}, "acquisition": {"frame_rate_hz": 100 / 3}}
    run_stages(raw, raw.parent / "out", values | {"assay": "synapse_plate"})
    pd.testing.assert_frame_equal(table("mine")[list(from_file)], from_file[:1])
    assert table("one").FileNumber.tolist() == [1]
    assert not list((raw.parent / "out/synapse_plate/a_Analysis").rglob("*.*"))


def test_profile_and_reference_are_read_beside_the_movies(raw, run, table):
    run(bleaching="loadPBProfile")
    assert "PBprofile.dlm does not exist" in findings(raw.parent)
    (raw / "PBprofile.dlm").write_text(",".join(["1"] * 30 + ["2"] * 300))
    np.savetxt(raw / "Vref.csv", tifffile.imread(raw / "NS_e0000.tif").mean(axis=(1, 2)))
    run(bleaching="loadPBProfile", projection="dict")
    assert table().nSynapses.tolist() == [3, 3]
    np.testing.assert_allclose(table().peakAmp, 1.6, rtol=0.1)


def test_nested_plates_and_metadata(raw, run, table):
    shutil.copytree(raw, deep := raw.parent / "deep")
    shutil.copytree(deep, deep / "set aside")
    (deep / "NS.txt").unlink()
    (deep / "MetaData.csv").write_text(
        "Movie Filename;Well;Animal;Dose\nNS_e0001;c03;007;0,5\nns_e0000.TIF;A12;=1+1;2\n"
    )
    shutil.move(raw, raw.parent / "near")
    (raw / "1/2/3/4/5").mkdir(parents=True)
    shutil.move(raw.parent / "near", raw / "near")
    shutil.move(deep, raw / "1/2/3/4/5/deep")
    assert len(run()) == 6
    joined = table("1/2/3/4/5/deep/a_Analysis")[["Animal", "Dose", "PRow", "PCol", "AndorWellNumber"]]
    assert joined.to_numpy().tolist() == [["'=1+1", 2, 1, 12, 96], ["007", 0.5, 3, 3, 63]]
    assert table("near/a_Analysis").logicalWellIndex.tolist() == [14, 24]


REPLY = json.dumps(
    [{"sampleCode": "4-AP" if i % 12 else "", "concentration": i if i % 12 else ""} for i in range(96)]
)


@pytest.fixture
def server(monkeypatch):
    """A barcode server on loopback, whose behaviour the path chooses."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    finished = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path.startswith("/slow"):
                finished.wait(5)
                return
            self.send_response(
                {"/wells/0014": 200, "/page/0014": 200, "/moved/0014": 302}.get(self.path, 500)
            )
            self.send_header("Location", "/wells/0014")
            self.end_headers()
            self.wfile.write(REPLY.encode() if self.path.startswith("/wells") else b"<html>Sign in")

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}"
        finished.set()
        listening.shutdown()


def test_layouts_by_barcode(raw, run, table, server):
    (raw / "barcode.txt").write_text("0014\nany comment")
    for path, words in {"broken": "500", "moved": "302", "page": "not a JSON list"}.items():
        with pytest.raises(AssertionError, match=words):
            run(barcode_server=f"{server}/{path}/")
    (urls := raw.parent / "urls.json").write_text(f'{{"WellDataURL":"{server}/wells/", "Other": unquoted}}')
    assert run(urls_file=str(urls)) == ["layouts", "report"]
    assert table().ID_4_MIN_AP.tolist() == [13, 23]
    shutil.copy(raw.parent / "out/synapse_plate/0014.json", raw.parent)
    with pytest.raises(AssertionError, match="timed out"):
        run(barcode_server=f"{server}/slow/", barcode_timeout_s=0.2)
    shutil.move(raw.parent / "0014.json", raw)
    assert run() == ["layouts", "report"]
    assert table().ID_4_MIN_AP.tolist() == [13, 23]
    assert table().Empty.isna().all()


def test_movie_command_joins_and_cuts(tmp_path):
    frames = np.arange(100, dtype=np.uint16).repeat(30).reshape(100, 5, 6)
    tifffile.imwrite(tmp_path / "a.tif", frames[:45])
    tifffile.imwrite(tmp_path / "b.tif", frames[45:])

    def movie(out, *options):
        files = [str(tmp_path / name) for name in ("a.tif", "b.tif")]
        CliRunner().invoke(
            build_app(), ["movie", *files, "--out", str(tmp_path / out), *options], catch_exceptions=False
        )
        return tifffile.imread(tmp_path / out)

    np.testing.assert_array_equal(movie("joined.tif"), frames, strict=True)
    cut = movie("cut.tif", "--on", "2", "--period", "23.4", "--offset", "5")
    assert cut[:, 0, 0].tolist() == [5, 6, 28, 29, 51, 52, 75, 76, 98, 99]
    with pytest.raises(GluflowError, match="exists already"):
        movie("a.tif")
    with pytest.raises(GluflowError, match="Only 4 whole windows"):
        movie("more.tif", "--on", "3", "--period", "23.4", "--offset", "5", "--repeats", "5")


def test_drawn_rois_are_not_ignored_in_silence(raw, caplog):
    find_trials([raw], Settings(assay="synapse_plate", annotations=str(raw)))
    assert "reads no drawn ROIs" in caplog.text


def test_a_stimulators_file_a_large_plate_and_pictures(raw, run, table):
    (raw / "a_Analysis.xml").unlink()
    (raw / "NS.txt").unlink()
    channel = "<DBL><Name>Frequency (Hz)</Name><Val>{}</Val></DBL><Name>Amplitude</Name><Val>30</Val>"
    timing = "<Name>Delay Time (ms)</Name><Val>1200</Val><Name>Pulse count</Name><Val>3</Val>"
    (raw / "STIM_CONFIG_20181022.xml").write_text(
        f"<Cluster>{channel.format(0.5)}{timing}{channel.format(9)}</Cluster>Camera Exposure Time (s) - 0.03"
    )
    (raw / "MetaData.csv").write_text("MovieFilename,Well,Dose (uM)\nNS_e0000,B2,vehicle\nNS_e0001,K20,3\n")
    (raw / "plateLayout_drug.csv").write_text(",20,2\nK,APV,\nB,,DMSO\n")
    run()
    wells = table("Analysis")
    assert wells[["drug", "logicalWellIndex", "PRow", "PCol"]].to_numpy().tolist() == [
        ["DMSO", 26, 2, 2],
        ["APV", 260, 11, 20],
    ]
    assert wells.filter(like="Dose").iloc[:, 0].tolist() == [0, 3]
    np.testing.assert_allclose(wells.peakAmp, SMALL.amplitude, rtol=0.1)
    assert findings(raw.parent) == ""
    folder = raw.parent / "out/synapse_plate/Analysis"
    own = Image.open(folder / "NS_e0001.tif_analysis.png").reduce(2)
    corner = np.array(Image.open(folder / "Overview_analysis.png"))[9 * own.height :, 18 * own.width :]
    np.testing.assert_array_equal(corner, own)
