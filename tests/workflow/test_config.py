import contextlib
import json
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gluflow.config.loading import load_request, parse_assignments, resolved_yaml
from gluflow.config.parsing import dump_yaml, parse_yaml, tidy, validate
from gluflow.config.reference import commented_config
from gluflow.config.root import ASSAYS, Config
from gluflow.errors import GluflowError
from gluflow.schema import leaves

CLEAN = "data: räw\nacquisition:\n  frame_rate_hz: 30.5\nexport:\n  nwb: true\n  subject:\n    id: 007\n"


def load(folder, text, *assignments):
    path = folder / "config.yaml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_request([path], parse_assignments(assignments))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("  ", "\t"),
        CLEAN.replace("  ", "\u00a0\u00a0"),
        CLEAN.replace("30.5", "30,5"),
        CLEAN.replace("30.5", "3.05e1").replace("true", "Yes"),
        CLEAN.replace("räw", "“räw”"),
        CLEAN.replace("acquisition", "Acquisition").replace("frame_rate_hz", "Frame rate Hz"),
        CLEAN.replace(":\n  frame", ".frame") + "extraction:\n\n",
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, text):
    config = load(tmp_path, text).config
    assert config.data == (str(tmp_path / "räw"),)
    assert (config.acquisition.frame_rate_hz, config.export.nwb, config.export.subject.id) == (
        30.5,
        True,
        "007",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("acquisition:\n  framerate: 3", "Did you mean `acquisition.frame_rate_hz`"),
        ("frame_rate_hz: 3", "Did you mean `acquisition.frame_rate_hz`"),
        ("extractoin:\n  decay_s: 1", "Did you mean `extraction`"),
        ("registration:\n  decay_s: 1", "Did you mean `extraction.decay_s`"),
        ("extraction: {decay_s: -1}", "`extraction.decay_s` cannot be '-1'.*greater than 0"),
        ("acquisition: {frame_rate_hz: true}", "frame_rate_hz` cannot be 'true'"),
        ("acquisition:\n  frame_rate_hz: 1,000", "cannot be '1,000'"),
        ("acquisition:\n  frame_rate_hz: nan", "finite"),
        ("acquisition:\n  frame_rate_hz:30", "space after its colon"),
        ("out: a\nout: b", "line 2: `out` is given a second time"),
        ("extraction.decay_s: 1\nextraction: {decay_s: 2}", "given twice"),
        ('data: "C:\\Users"', "line 1.*single quotes"),
        ("format_version: 2\nnovelty: 1", "newer gluflow"),
        ("data: " + "[" * 5000, "nested more than"),
        ("a: &a [*a]", "too many values"),
        ("data: a\nexperiments: {b: c}", "both `data` and `experiments`"),
        ("experiments: {a b: x, a_b: y}", "share a folder"),
        ("experiments: {work: x}", "cannot be called"),
        ("experiments: {a: {data: x, cluster: {retries: 1}}}", "`cluster` is shared"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, text, message):
    with pytest.raises(GluflowError, match=message):
        load(tmp_path, text)


def test_the_command_line_wins_over_an_experiment_and_that_over_the_rest(tmp_path):
    text = "extraction: {decay_s: 1, rise_s: 0.1}\nexperiments: {007: {data: a, extraction.decay_s: 2}, b: b}"
    experiments = load(tmp_path, text).experiments
    assert {name: each.extraction.decay_s for name, each in experiments.items()} == {"007": 2, "b": 1}
    changed = load(tmp_path, text, "extraction.decay_s=3").experiments["007"].extraction
    assert (changed.decay_s, changed.rise_s) == (3, 0.1)


def test_set_takes_lists_and_awkward_paths_and_can_clear_a_setting(tmp_path):
    sets = ["annotations={a}: b #c.zip", "registration.exclude_frames=[{first: 1, last: 9, trial: 007}]"]
    config = load(tmp_path, CLEAN, *sets, "acquisition.frame_rate_hz=").config
    assert config.annotations == str(Path.cwd() / "{a}: b #c.zip")
    assert config.registration.exclude_frames[0].trial == "007"
    assert config.acquisition.frame_rate_hz is None


@pytest.mark.parametrize(
    "text", [CLEAN, "experiments:\n  1.10: a\n  no: {data: b, extraction.decay_s: 1e-5}"]
)
def test_the_resolved_config_means_the_same_from_another_folder(tmp_path, text):
    first = load(tmp_path, text)
    (tmp_path / "results").mkdir()
    again = load(
        tmp_path / "results", resolved_yaml(first.config, first.config.experiments and first.experiments)
    )
    assert again.out == tmp_path / "results"
    assert {name: (each.data, each.settings) for name, each in again.experiments.items()} == {
        name: (each.data, each.settings) for name, each in first.experiments.items()
    }


@pytest.mark.parametrize("assay", ASSAYS)
def test_the_commented_config_holds_the_defaults(tmp_path, assay):
    assert load(tmp_path, commented_config(assay)).config.settings == Config(assay=assay).settings


SHEET = (
    "file,experiment,frame_rate_hz,extraction.decay_s\nb.tif,007,30.5,\na.tif,007,NA,\nré/*.tif,8,100,0.02\n"
)


def check_sheet(path):
    experiments = load_request([], tidy({"data": path.name}, path.parent, "test")).experiments
    assert {
        name: (
            [Path(file).relative_to(path.parent).as_posix() for file in each.data],
            each.acquisition.frame_rate_hz,
        )
        for name, each in experiments.items()
    } == {"007": (["b.tif", "a.tif"], 30.5), "8": (["ré/*.tif"], 100)}
    assert [each.extraction.decay_s for each in experiments.values()] == [None, 0.02]


@pytest.mark.parametrize(
    "content",
    [
        SHEET.encode(),
        SHEET.replace(",", "\t").encode("utf-16"),
        SHEET.replace(",", ";").replace("30.5", "30,5").replace("0.02", "0,02").encode("cp1252"),
        ("Mice, 2026,,\n,,,\n" + SHEET.replace("frame_rate_hz", " Frame rate (Hz)") + ",,,\n").encode(
            "utf-8-sig"
        ),
        SHEET.replace("file", "File name").replace("ré/", "ré\\").encode(),
    ],
)
def test_a_sample_sheet_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "sheet.csv").write_bytes(content)
    check_sheet(tmp_path / "sheet.csv")


def test_a_workbook_is_a_sample_sheet_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        SHEET.split()[0].split(","),
        ["b.tif", "007", 30.5],
        ["a.tif", "007"],
        ["ré/*.tif", 8, 100, 0.02],
    ):
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    check_sheet(tmp_path / "sheet.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,frame_rate_hz\na.tif,30\nb.tif,60", "row 3.*earlier row"),
        ("file,frame rate\na.tif,30", "Did you mean `acquisition.frame_rate_hz`"),
        ("file,experimnt\na.tif,x", "Did you mean `experiment`"),
        ("file,experiment\na.tif,x\nb.tif,", "row 3 names no experiment"),
        ("file,experiment\n", "lists no files"),
    ],
)
def test_a_mistake_in_a_sheet_is_named(tmp_path, text, message):
    (tmp_path / "sheet.csv").write_text(text)
    with pytest.raises(GluflowError, match=message):
        load_request([], {"data": [str(tmp_path / "sheet.csv")]})


def test_notes_in_a_sheet_are_labels_or_are_passed_over_aloud(tmp_path, caplog):
    (tmp_path / "sheet.csv").write_text("file,experimenter,genotype,trial\na.tif,AB,wt,1\nb.tif,CD,wt,2")
    data = {"data": [str(tmp_path / "sheet.csv")]}
    labels = load_request([], data).experiments[""].export.labels
    assert labels[str(tmp_path / "b.tif")] == {"experimenter": "CD", "genotype": "wt", "trial": "2"}
    assert len(load_request([], data | {"assay": "cell_traces"}).experiments[""].data) == 2
    assert "experimenter, genotype, trial" in caplog.text


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(st.sampled_from([*leaves(Config), *Config.model_fields]), JSON, max_size=3))
def test_any_value_is_taken_or_refused_with_a_message(values):
    with contextlib.suppress(GluflowError):
        assert isinstance(validate(tidy(parse_yaml(json.dumps(values), "x"), Path("/a"), "x")), Config)


@given(st.text(st.characters(exclude_categories=["Cs"]), min_size=1))
def test_any_name_survives_being_written_and_read(name):
    assert str(parse_yaml(dump_yaml({"name": name}), "x")["name"]) == name


def test_a_mistake_after_a_pasted_line_break_is_named(tmp_path):
    (tmp_path / "c.yaml").write_text("assay: glutamate\u2028out: r\u2028data: raw: 1", encoding="utf-8")
    with pytest.raises(GluflowError, match=r"line 3 \('data: raw: 1'"):
        load_request([tmp_path / "c.yaml"])
