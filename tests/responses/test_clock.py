"""The times of frames and trials, from ScanImage's stamps or from the frame rate."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose

import gluflow
from gluflow.assays.glutamate.steps.stimuli import read_stimuli
from gluflow.config.root import Settings
from gluflow.steps.clock import read_clocks
from gluflow.steps.movie_trials import find_movie_trials

from ..unit.formats.test_scanimage import write_scanimage

HEADER = {"hChannels.channelSave": 1, "hRoiManager.scanFrameRate": 100}
BLANK = np.zeros((50, 1, 8, 8), np.int16)


def clock_of(folder, **acquisition):
    settings = Settings(acquisition=acquisition)
    return read_clocks(find_movie_trials([folder], settings), settings.acquisition)[1]


def test_stamps_correct_a_nominal_rate_but_not_one_that_overrules_them(tmp_path):
    write_scanimage(tmp_path / "a_00001.tif", BLANK, HEADER, rate_hz=100.4)
    assert_allclose(clock_of(tmp_path, frame_rate_hz=100).trials[0].times_s, np.arange(50) / 100.4, atol=1e-8)
    assert_allclose(clock_of(tmp_path, frame_rate_hz=50).trials[0].times_s, np.arange(50) / 50)


@pytest.mark.parametrize(
    ("first", "start_s", "is_known"), [(301, 3, True), (1, 0.5, False), (41, 0.5, False)]
)
def test_trials_keep_their_pause_unless_their_dates_overlap(tmp_path, first, start_s, is_known):
    write_scanimage(tmp_path / "a_00001.tif", BLANK, HEADER, rate_hz=100)
    write_scanimage(tmp_path / "a_00002.tif", BLANK, HEADER, first=first, acquisition=2, rate_hz=100)
    clock = clock_of(tmp_path)
    assert (clock.starts_s[1], clock.pauses_known) == (pytest.approx(start_s), is_known)


def test_scanimages_triggers_become_stimuli_in_their_own_trial(tmp_path):
    for trial, first, text in ((1, 1, "[0.105 ]"), (2, 301, "[3.102 3.108 ]")):
        options = {"first": first, "acquisition": trial, "notes": {first + 10: f"auxTrigger0 = {text}\n"}}
        write_scanimage(tmp_path / f"a_0000{trial}.tif", BLANK, HEADER, rate_hz=100, **options)
    settings = Settings(stimuli={"trigger": "auxTrigger0"})
    stimuli = read_stimuli(find_movie_trials([tmp_path], settings), clock_of(tmp_path), settings)
    assert_allclose([stimuli.trial, stimuli.onset_s], [[0, 1, 1], [0.105, 0.102, 0.108]])


def test_dropped_frames_and_a_pause_reach_the_tables_and_nwb(tiny_raw, run_stages, tmp_path):
    pynwb = pytest.importorskip("pynwb")
    (tmp_path / "raw").mkdir()
    kept = np.r_[0:200, 250:500]
    for trial, file in enumerate(sorted(tiny_raw.iterdir())[:2]):
        frames, numbers = tifffile.imread(file)[kept, None], 1 + kept + 800 * trial
        file = tmp_path / f"raw/a_0000{trial + 1}.tif"
        write_scanimage(file, frames, HEADER, acquisition=trial + 1, rate_hz=100, numbers=numbers)
    run_stages(tmp_path / "raw", tmp_path / "out", {"export": {"nwb": True}})

    true_s = np.r_[kept, kept + 800] / 100
    with gluflow.open_results(tmp_path / "out") as results:
        assert_allclose(results.path().experiment_times_s, true_s)
    events = pd.read_csv(tmp_path / "out/exports/events.csv")
    assert events.frame.max() > 400
    assert_allclose(events.time_s, kept[events.frame - 1] / 100)
    assert_allclose(events.experiment_time_s, events.time_s + 8 * (events.trial - 1))
    with pynwb.NWBHDF5IO(tmp_path / "out/exports/experiment.nwb") as io:
        nwb = io.read()
        assert_allclose(nwb.processing["ophys"]["DfOverF"]["Path1_dFF_channel1"].get_timestamps(), true_s)
        assert_allclose([nwb.trials.start_time[:], nwb.trials.stop_time[:]], [[0, 8], [5, 13]])
        assert nwb.session_start_time.replace(tzinfo=None) == datetime(2023, 7, 24, 14, 14, 17, 500_000)
