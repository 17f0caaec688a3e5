"""verdict.json of every assay, and the same verdict in the terminal."""

import importlib
import json
import shutil

import numpy as np
import pytest
import tifffile

from gluflow.assays.astrocyte.simulate import RATE_HZ, simulate_astrocyte, write_scene
from gluflow.assays.glutamate.simulate.raster import write_recording
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.cli.status import print_outcome
from gluflow.errors import plain
from gluflow.pipeline.compare import compare_results
from gluflow.pipeline.status import survey
from gluflow.report.page import Finding, Verdict, write_page, write_verdict

OTHER_ASSAYS = ["cardiomyocyte", "synapse_plate", "astrocyte", "cell_traces"]
ASTROCYTE = {"assay": "astrocyte", "acquisition": {"pixel_size_um": 0.5, "frame_rate_hz": RATE_HZ}}


def read(results):
    return json.loads((results / "verdict.json").read_bytes(), parse_constant=pytest.fail)


def printed(capsys, results):
    capsys.readouterr()
    print_outcome(survey(results), results)
    return capsys.readouterr().out


def write_example(assay, raw):
    """Return the data and the settings of a small experiment that can be analysed."""
    raw.mkdir()
    if assay == "glutamate":
        scene = Scene(height=24, width=48, rate_hz=100, trials=1, frames=500, synapses=6, photons=12)
        write_recording(raw, scene)
        return raw, {"acquisition": {"frame_rate_hz": 100}}
    values = importlib.import_module(f"gluflow.assays.{assay}.simulate").write_demo(raw) | {"assay": assay}
    return [raw.parent / name for name in values.pop("data", ["raw"])], values


def write_unreadable(path):
    """A movie whose headers and middle frames are whole, so that it fails in its job and not in planning."""
    tifffile.imwrite(path, np.ones((100, 32, 32), "u2"), compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        starts = [page.dataoffsets[0] for page in tiff.pages]
    with path.open("r+b") as file:
        for start in starts[:20] + starts[-20:]:
            file.seek(start)
            file.write(b"\xff" * 8)


@pytest.mark.parametrize(
    ("number", "digits", "text"),
    [
        (2000.0, 3, "2,000"),
        (1234567, 3, "1,230,000"),
        (999.7, 3, "1,000"),
        (-1.2345e-5, 2, "-0.000012"),
        (np.float32(0.1), 3, "0.1"),
        (-0.0, 3, "0"),
        (np.nan, 3, "NaN"),
    ],
)
def test_numbers_are_plain(number, digits, text):
    assert plain(number, digits) == text


@pytest.mark.parametrize(
    ("subject", "message", "sentence"),
    [
        ("t1", "is dim.", "t1 is dim."),
        ("t1", "No ROI was found.", "t1: No ROI was found."),
        ("t1", "t1.tif is truncated.", "t1: t1.tif is truncated."),
        ("A01, A02:", "The well is dark.", "A01, A02: The well is dark."),
        ("4 cells", "are noisy: a, b, c, d", "4 cells are noisy: a, b, c, d."),
    ],
)
def test_a_finding_is_a_whole_sentence(subject, message, sentence):
    assert Finding(subject, message).sentence == sentence


def test_the_file_is_strict_json(tmp_path):
    checks = {"snr": np.float32(2.5), "decay_s": np.nan, "trials": {"lost": np.array([1, np.inf])}}
    write_verdict(tmp_path, Verdict("warning", "Hm.", [Finding("t\udcff", "is dim.")], checks=checks))
    assert read(tmp_path) == {
        "verdict": "check",
        "headline": "Hm.",
        "findings": [{"message": "t\udcff is dim.", "subject": "t\udcff", "level": "check"}],
        "notes": [],
        "checks": {"snr": 2.5, "decay_s": None, "trials": {"lost": [1, None]}},
    }


@pytest.mark.parametrize("assay", ["glutamate", *OTHER_ASSAYS])
def test_every_assay_names_a_damaged_movie_and_restores_its_verdict(assay, tmp_path, run_stages, capsys):
    (data, values), out = write_example(assay, tmp_path / "raw"), tmp_path / "out"
    whole = next((tmp_path / "raw").rglob("*.tif"))
    damaged = whole.with_name("cut_UG.tif")
    damaged.write_bytes(whole.read_bytes()[:500])
    data = [*data, damaged] if assay == "cardiomyocyte" else data
    run_stages(data, out, values)
    verdict = read(out)
    (failure,) = [each for each in verdict["findings"] if each["level"] == "failed"]
    assert verdict["verdict"] == "check"
    assert "cut_UG" in failure["subject"] and "truncated" in failure["message"]
    terminal = printed(capsys, out)
    assert f"Verdict: check. {verdict['headline']}" in terminal
    assert all(f"  - {each['message']}\n" in terminal for each in verdict["findings"])
    assert '"verdict.json"' in (out / "report.html").read_text(encoding="utf-8")
    (out / "verdict.json").unlink()
    assert run_stages(data, out, values) == ["report"]
    assert read(out) == verdict


@pytest.mark.parametrize("assay", ["glutamate", *OTHER_ASSAYS])
def test_every_assay_has_a_verdict_when_everything_fails(assay, tmp_path, run_stages, capsys):
    write_unreadable(tmp_path / "bad.tif")
    values = {"assay": assay, "acquisition": {"frame_rate_hz": 10, "pixel_size_um": 1}}
    stimuli = {"cardiomyocyte": {"pacing_hz": 0.5}, "synapse_plate": {"stimulus_hz": 0.5}}
    values |= {assay: stimuli[assay]} if assay in stimuli else {}
    run_stages(tmp_path / "bad.tif", tmp_path / "out", values)
    verdict = read(tmp_path / "out")
    assert verdict["verdict"] == verdict["findings"][0]["level"] == "failed"
    assert "Verdict: failed." in printed(capsys, tmp_path / "out")
    assert survey(tmp_path / "out")[0].problem


@pytest.fixture(scope="module")
def sliced(tmp_path_factory, run_stages):
    """The results of a sound movie that is stored as ImageJ's slices."""
    movie = tmp_path_factory.mktemp("sliced") / "cell.tif"
    write_scene(movie, simulate_astrocyte(1), RATE_HZ)
    tifffile.imwrite(movie, tifffile.imread(movie), imagej=True, metadata={"axes": "ZYX", "spacing": 1})
    run_stages(movie, movie.parent / "out", ASTROCYTE)
    return movie.parent / "out"


def test_a_note_is_shown_and_leaves_the_verdict_good(sliced, gluflow):
    verdict = read(sliced)
    (note,) = verdict["notes"]
    assert (verdict["verdict"], verdict["findings"]) == ("good", [])
    assert f"<p>Note: {note}</p>" in (sliced / "report.html").read_text(encoding="utf-8")
    again = gluflow("run", "--config", sliced / "config.yaml")
    assert "Nothing to be done" in again.stdout and "Verdict: good." in again.stdout
    assert "Note: cell: ImageJ stored the images as slices" in again.stderr


def test_the_terminal_shows_text_as_text_and_caps_the_list(sliced, tmp_path, capsys):
    out = shutil.copytree(sliced, tmp_path / "out")
    findings = [Finding("[red]a\x1b[2J\nb", "is dim.")] * 42
    write_page(out / "report.html", "", Verdict("warning", "Hm.", findings), [], plots=False)
    record = out / "work/done/report.json"  # which would disown the page
    record.write_text(json.dumps(json.loads(record.read_text()) | {"marks": {}}))
    terminal = printed(capsys, out)
    assert terminal.count("  - [red]a?[2J b is dim.\n") == 30 and "12 more in the report" in terminal


def test_compare_ignores_the_wording_but_not_a_missing_file(sliced, tmp_path):
    other = shutil.copytree(sliced, tmp_path / "other")
    write_verdict(other, Verdict("good", "In other words."))
    assert compare_results(sliced, other).differences == []
    (other / "verdict.json").unlink()
    assert [kind for kind, _ in compare_results(sliced, other).differences] == ["files"]


def test_a_batch_has_each_verdict_and_a_joint_one(sliced, tmp_path, run_stages, capsys):
    write_unreadable(tmp_path / "bad.tif")
    sheet, out = tmp_path / "samples.csv", tmp_path / "out"
    sheet.write_text(f"experiment,file\nfirst,{sliced.parent / 'cell.tif'}\nsecond,bad.tif\n")
    run_stages(sheet, out, ASTROCYTE | {"stop_after": "registration"})
    assert not list(out.rglob("verdict.json"))
    run_stages(sheet, out, ASTROCYTE)
    assert [read(out / place)["verdict"] for place in ("first", "second", "")] == ["good", "failed", "check"]
    assert {each["subject"] for each in read(out)["findings"]} == {"second"}
    terminal = printed(capsys, out)
    assert terminal.index("Verdict: good.") < terminal.index("second: ") < terminal.index("Verdict: failed.")
