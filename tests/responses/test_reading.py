"""Stimuli in every form that labs keep them, placed in two trials of 10 s at 50 Hz."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pydantic import ValidationError

from gluflow.assays.glutamate.formats import voltages
from gluflow.assays.glutamate.settings import StimulusSettings
from gluflow.assays.glutamate.steps.stimuli import read_stimuli
from gluflow.cli.files import inspect
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.pipeline.trial import Trial
from gluflow.steps.clock import Clock, TrialClock

TIMES_S = np.arange(500) / 50
SAMPLES_S = np.arange(2000) / 200


def read(
    n_trials=2, *, times_s=TIMES_S, pause_s=0, pauses_known=False, triggers_s=None, labels=None, **stimuli
):
    trials = [
        Trial(f"p1t{n}", f"m_{n:03d}", (f"/raw/m_{n:03d}.tif",), (len(times_s), 1, 8, 8), 50.0)
        for n in range(1, n_trials + 1)
    ]
    own = TrialClock(times_s, 0.02, triggers_s=triggers_s or {})
    clock = Clock([own] * n_trials, (10.0 + pause_s) * np.arange(n_trials), None, pauses_known)
    return read_stimuli(trials, clock, Settings(stimuli=stimuli, export={"labels": labels or {}}))


@pytest.fixture
def saved(tmp_path):
    def save(text, name="stimuli.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return save


def boxes(onsets_s, width_s, times_s=SAMPLES_S):
    since_s = times_s[:, None] - np.array(onsets_s) + 1e-9
    return ((since_s >= 0) & (since_s < width_s)).any(axis=1).astype(float)


def trace(heading, *columns):
    return heading + "\n" + "\n".join(", ".join(f"{cell:.6g}" for cell in row) for row in zip(*columns))  # noqa: B905


# Tables


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("trial,onset_s,duration_s,direction_deg\nm_001,1.5,2,45\nm_002,4,2,270", {}),
        ("My gratings\n\nTrial;Onset (s);Duration (s);Direction\n1;1,5;2;45\n\n2;4,0;2;-90", {}),
        (
            "File\tStart [ms]\tStop [ms]\tdir\nC:\\M_001.tif\t1500\t3500\t45°\nm_002.tif\t4000\t6000\t270°",
            {},
        ),
        ("trial,start_time,stop_time,orientation\n0,1.5,3.5,0.79\n1,4,6,4.71", {"time_unit": "s"}),
        ("trial,frame,duration_frames,angle\n1,76,100,45\n2,201,100,270", {"time_unit": "frames_from_1"}),
        ("frame,angle\n75,45\n700,270", {"time_unit": "frames_from_0", "duration_s": 2}),
        ("onset_s,direction\n1.4,45\n13.9,270", {"clock": "experiment", "duration_s": 2, "delay_s": 0.1}),
        ("onset_s,duration_s,direction\n1.5,2,45\n19,2,270", {"pause_s": 5, "pauses_known": True}),
    ],
)
def test_every_spelling_gives_the_same_gratings(saved, text, settings):
    stimuli = read(file=saved(text), **settings)
    found = [stimuli.trial, stimuli.onset_s, stimuli.duration_s, stimuli.direction_deg]
    assert_allclose(found, [[0, 1], [1.5, 4], [2, 2], [45, 270]])
    assert not stimuli.are_pulses


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trial,onset\n1,2\n2,3", "could be seconds, milliseconds or frames"),
        ("trial,frame\n1,2\n2,3", "count from 0 and others from 1"),
        ("trial,onset_s\n1,1500\n2,3", "1 of the 2 stimuli lie outside"),
        ("trial,onset_s\n1,2", "none for m_002"),
        ("trial,onset_s\n1,2\n2,2\n3,2", "names the trial '3'"),
        ("onset_s\n2\n3", "fit into one of the 2 trials"),
        ("onset_s\n2\n13", "do not say exactly when each trial began"),
        ("trial,onset_s\n1,2\n1,2\n2,2", "2 stimuli at 2 s"),
        ("trial,onset_s,duration_s\n1,,1\n2,2,1", "row 2 has no onset"),
        ("trial,onset_s,duration_s\n1,2,\n2,2,1", "stimulus 1 is a brief pulse"),
        ("trial,onset_s,direction\n1,2,0\n2,2,90", "how long the gratings last"),
        ("trial,onset_s,duration_s,direction\n1,2,1,1\n2,2,1,2", "degrees, radians or"),
        ("trial,onset_s,duration_s,direction_deg\n1,2,1,-1\n2,2,1,90", "holds -1, which looks like a code"),
        ("trial,onset_s,condition\n1,2,Drug\n2,2,drug", "both 'Drug' and 'drug'"),
        ("trial,onset_s,condition\n1,2,drug\n2,2,", "is empty for some"),
        ("trial,when\n1,2", "no column of onsets"),
    ],
)
def test_what_is_ambiguous_stops_with_its_cause(saved, text, cause):
    with pytest.raises(GluflowError, match=cause):
        read(file=saved(text))


def test_labels_stay_as_typed_and_a_trial_may_have_no_stimulus(saved):
    file = saved("trial,onset_s,duration_s,Odour,source\nm_001,2,1,007,a\nm_001,4,1,010,b\nm_002,,,,")
    stimuli = read(file=file, labels={"*": {"Animal": "m1"}})
    assert stimuli.labels == {"odour": ["007", "010"], "label_source": ["a", "b"], "animal": ["m1", "m1"]}


def test_dates_that_are_good_only_to_the_second_place_no_stimulus(saved):
    settings = {"file": saved("onset_s\n2\n16"), "clock": "experiment"}
    assert_allclose(read(pause_s=0.7, **settings).onset_s, [2, 6])  # the dates' rounding, not a pause
    with pytest.raises(GluflowError, match="show pauses between them"):
        read(pause_s=5, **settings)


def test_a_wide_gate_can_stand_for_a_pulse_or_a_train(saved):
    file = saved("onset_s,duration_s\n2,0.1\n4,0.1")
    assert read(1, file=file, duration_s=0).pulse.tolist() == [1, 1]
    assert read(1, file=file, pulses=2, pulse_interval_s=0.05).pulse.tolist() == [1, 2, 1, 2]
    with pytest.raises(GluflowError, match="If it marks every pulse"):
        read(1, file=saved("onset_s\n2\n2.051"), pulses=2, pulse_interval_s=0.05)


def test_frames_are_counted_across_a_gap(saved):
    with_gap_s = np.delete(TIMES_S, np.s_[100:150])
    stimuli = read(1, times_s=with_gap_s, file=saved("frame\n50\n200"), time_unit="frames_from_0")
    assert_allclose(stimuli.onset_s, [1, 5])


@given(st.lists(st.integers(0, 9999), min_size=1, max_size=30, unique=True), st.sampled_from(",;\t"))
def test_any_onsets_come_back_in_their_order(tmp_path_factory, onsets_ms, delimiter):
    file = tmp_path_factory.getbasetemp() / "onsets.csv"
    file.write_text("\n".join([f"onset_ms{delimiter}note", *(f"{ms}{delimiter}x" for ms in onsets_ms)]))
    assert_allclose(1000 * read(1, file=str(file)).onset_s, onsets_ms)


# Protocols, triggers and NWB


def test_a_protocol_repeats_in_every_trial():
    stimuli = read(first_s=1, count=2, interval_s=4, pulses=2, pulse_interval_s=0.75)
    assert_allclose(stimuli.onset_s, [1, 1.75, 5, 5.75] * 2)
    assert (stimuli.pulse.tolist(), stimuli.trial.tolist()) == ([1, 2] * 4, [0] * 4 + [1] * 4)
    with pytest.raises(GluflowError, match="4 of the 10 stimuli lie outside"):
        read(first_s=9.5, pulses=5, pulse_interval_s=0.2)


@pytest.mark.parametrize(
    "settings", [{"first_s": 1, "trigger": "a"}, {"first_s": 1, "count": 3}, {"first_s": 1, "pulses": 2}]
)
def test_half_a_protocol_is_refused(settings):
    with pytest.raises(ValidationError, match="both"):
        StimulusSettings(**settings)


def test_triggers_that_are_close_make_a_train():
    triggers_s = {"auxTrigger0": np.array([1, 1.05, 1.1, 3, 3.05])}
    assert read(1, trigger="auxtrigger0", triggers_s=triggers_s).pulse.tolist() == [1, 2, 3, 1, 2]
    with pytest.raises(GluflowError, match="only auxTrigger0"):
        read(1, trigger="auxTrigger1", triggers_s=triggers_s)


def test_nwb_intervals_count_from_the_first_frame(tmp_path, capsys):
    with h5py.File(tmp_path / "a.nwb", "w") as nwb:
        nwb["acquisition/movie/starting_time"] = 100.0
        nwb["acquisition/movie"].attrs["neurodata_type"] = "TwoPhotonSeries"
        nwb["intervals/trials/start_time"] = [0.0]
        columns = {
            "start_time": [101, 104],
            "stop_time": [102, 105],
            "orientation": [0, np.pi / 8],
            "id": [0, 1],
        }
        for name, values in columns.items():
            nwb[f"intervals/stimulus_presentations/{name}"] = values
    stimuli = read(1, file=str(tmp_path / "a.nwb"))
    assert_allclose([stimuli.onset_s, stimuli.duration_s, stimuli.direction_deg], [[1, 4], [1, 1], [0, 22.5]])
    inspect(tmp_path / "a.nwb", as_json=True)
    assert [row["onset_s"] for row in json.loads(capsys.readouterr().out)["stimuli"]] == [1, 4]


# Traces


@pytest.mark.parametrize("is_large", [False, True])
def test_brukers_voltage_recordings_go_with_their_trials(saved, tmp_path, monkeypatch, is_large):
    monkeypatch.setattr(voltages, "LARGE_BYTES", 0 if is_large else 2**20)
    noise = np.random.default_rng(0).normal(0, 0.01, len(SAMPLES_S))
    for cycle, onsets_s in ((1, [2, 2.05]), (2, [3])):
        text = trace(
            "Time(ms), Input 0, Input 1", 1000 * SAMPLES_S, noise, noise + 5 * boxes(onsets_s, 0.005)
        )
        saved(text, f"series/T-001_Cycle0000{cycle}_VoltageRecording_001.csv")
    stimuli = read(file=str(tmp_path / "series"))
    assert_allclose([stimuli.trial, stimuli.onset_s, stimuli.pulse], [[0, 0, 1], [2, 2.05, 3], [1, 2, 1]])


@pytest.mark.parametrize(
    "volts",
    [
        boxes([1, 4, 7], 1),
        5 - 5 * boxes([1, 4, 7], 1),
        boxes([1, 4, 7], 1) * (np.arange(len(SAMPLES_S)) % 4 < 2),
    ],
    ids=["high", "low", "flickering"],
)
def test_a_photodiode_takes_its_labels_in_order(saved, volts):
    settings = {"file": saved(trace("time_s,diode", SAMPLES_S, volts)), "duration_s": 1}
    stimuli = read(1, label_file=saved("direction\n90\nblank\n0", "labels.csv"), **settings)
    assert_allclose([stimuli.onset_s, stimuli.direction_deg], [[1, 4, 7], [90, np.nan, 0]])
    with pytest.raises(GluflowError, match=r"gives 3 stimuli, but .* has labels for 2"):
        read(1, label_file=saved("direction\n90\n0", "labels.csv"), **settings)


def test_a_trace_with_a_sample_for_each_frame_is_no_list(saved):
    slow_s = np.arange(350) / 35
    stimuli = read(1, file=saved(trace("time_s,led", slow_s, boxes([2, 6], 1, slow_s))))
    assert_allclose([stimuli.onset_s, stimuli.duration_s], [[2, 6], [1, 1]], atol=1e-4)


@pytest.mark.parametrize("start_s", [0, 0.5])
def test_a_frame_clock_removes_the_recorders_offset_and_drift(saved, start_s):
    samples_s = np.arange(2400) / 200
    frames = boxes(start_s + TIMES_S, 0.015, samples_s)
    text = trace("time_s,ttl,frame_clock", 1.01 * samples_s, boxes([start_s + 8], 0.005, samples_s), frames)
    assert_allclose(read(1, file=saved(text)).onset_s, [8], atol=1e-4)
    with pytest.raises(GluflowError, match="has 500 pulses, but the movies have 499"):
        read(1, file=saved(text), times_s=TIMES_S[:-1])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ([boxes([1], 1), boxes([3], 1)], "'a', 'b' all switch"),
        ([np.sin(SAMPLES_S**3), 0 * SAMPLES_S], "no stimulus switches"),
        ([boxes([1, 3], 1) + 4 * boxes([5], 0.005), 0 * SAMPLES_S], r"1 tall pulse\(s\) and 2 lower"),
        ([boxes([0, 4], 2.5), 0 * SAMPLES_S], "either level could be the stimulus"),
    ],
)
def test_an_unclear_trace_stops_with_its_cause(saved, columns, cause):
    with pytest.raises(GluflowError, match=cause):
        read(1, file=saved(trace("time_s,a,b", SAMPLES_S, *columns)))


def test_inspect_shows_a_table_or_why_it_cannot(saved, tmp_path, capsys):
    saved("Trial;Onset (ms);Pulse\na;1500;1")
    inspect(tmp_path / "stimuli.csv", as_json=True)
    expected = {"trial": "a", "onset_s": 1.5, "duration_s": None, "pulse": "1"}
    assert json.loads(capsys.readouterr().out)["stimuli"] == [expected]
    saved("trial,onset\na,3")
    inspect(tmp_path / "stimuli.csv")
    assert "has no unit" in capsys.readouterr().out
