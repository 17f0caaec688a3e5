"""The tests of the fit, on recordings that are flawless and on ones with a known fault."""

import json
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from gluflow.assays.glutamate.detection.planting import plant_releases
from gluflow.assays.glutamate.report.fit import smallest_found
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.timecourses.indicator import matched_taps

SCENE = Scene(height=40, width=96, rate_hz=100, trials=1, frames=1500, synapses=10, photons=6, spacing_px=4)
SCENE = replace(SCENE, motion_px=1, depth_px=0.3, decay_s=0.04)


@pytest.fixture(scope="module")
def movies(lab):
    return lab.record(SCENE, seed=1)[0]


@pytest.fixture
def judge(run_stages, tmp_path):
    """Run every stage on some trials. Return verdict.json, and the subjects of its findings."""

    def run(movies, nonrigid=None, **extraction):
        (tmp_path / "raw").mkdir()
        for number, movie in enumerate(movies, start=1):
            file = tmp_path / f"raw/trial_{number}.tif"
            tifffile.imwrite(file, movie[:, 0], photometric="minisblack", metadata=None)
        values = {"acquisition": {"frame_rate_hz": SCENE.rate_hz}, "registration": {"nonrigid": nonrigid}}
        run_stages(
            tmp_path / "raw",
            tmp_path / "results",
            values | ({"extraction": extraction} if extraction else {}),
        )
        verdict = json.loads((tmp_path / "results/verdict.json").read_text())
        return verdict, [finding["subject"] for finding in verdict["findings"]]

    return run


def test_planted_releases_are_found_from_some_size_on_and_come_back_whole(lab):
    result = lab.study(SCENE)
    planted = plant_releases(result.trials, result.archive, result.sources, ExtractionSettings(), 1)
    smallest_dff = smallest_found(planted.dff, planted.found)
    assert planted.dff.min() < smallest_dff < 1.5 * SCENE.event_dff
    assert planted.found[planted.dff >= smallest_dff].mean() > 0.85
    assert np.nanmedian(planted.recovered) == pytest.approx(1, abs=0.12)
    np.testing.assert_array_equal(np.isfinite(planted.recovered), planted.found)


def test_reliability_tracks_the_squared_correlation_with_the_truth(lab):
    result = lab.study(replace(SCENE, synapses=16, photons=3, frames=3000))
    # Reliability is that of a trace as the search reads it: in bins, and through the filter in time.
    bin_hz = result.archive.bin_hz
    taps = matched_taps(SCENE.decay_s, 0, bin_hz, result.sources.crowding)
    binned = (len(result.found), -1, round(SCENE.rate_hz / bin_hz))
    measured, true = (
        ndimage.correlate1d(np.nan_to_num(traces).reshape(binned).mean(axis=2), taps)
        for traces in (result.traces[0, result.found, 0], result.truth.df[result.true])
    )
    squared = np.corrcoef(measured, true).diagonal(len(true)) ** 2
    reliability = result.sources.tests.reliability[result.found]
    assert np.corrcoef(reliability, squared)[0, 1] > 0.9
    assert np.median(np.abs(reliability - squared)) < 0.06


def test_a_flawless_recording_is_good(judge, movies):
    verdict, subjects = judge(movies)
    checks = verdict["checks"]["path1"]
    assert (verdict["verdict"], subjects) == ("good", [])
    for name in ("noise_ratio", "line_agreement", "recovered_amplitude"):
        assert checks[name] == pytest.approx(1, abs=0.15), name


def test_a_running_average_shows_in_the_residual(judge, movies):
    verdict, subjects = judge([ndimage.uniform_filter1d(movie, 4, axis=0) for movie in movies])
    assert verdict["verdict"] == "check" and "The residual" in subjects


def test_a_wrong_decay_is_contradicted_by_the_traces(judge, movies):
    verdict, subjects = judge(movies, decay_s=3 * SCENE.decay_s)
    assert verdict["verdict"] == "check" and "The traces" in subjects


@pytest.mark.parametrize("nonrigid", [False, None])
def test_a_stretched_trial_is_straightened_or_shows_between_the_halves(judge, nonrigid):
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:14, :480]
    columns = np.arange(15, 470, 18)
    rows = np.resize([4, 9], len(columns))

    def trial(stretch):
        along = 240 + (x - 240) / stretch
        spines = np.exp(-((y - rows[:, None, None]) ** 2 + (along - columns[:, None, None]) ** 2) / 3.5)
        shaft = np.exp(-((y - 6.5) ** 2) / 4) * (1 + 0.2 * np.sin(along / 4.3) + 0.2 * np.sin(along / 13))
        dff = signal.lfilter([1.5], [1, -np.exp(-1 / 4)], rng.random((500, len(rows))) < 0.03, axis=0)
        photons = 0.1 + 8 * (shaft + np.tensordot(1 + dff, spines, 1))
        return (60 * rng.poisson(photons[:, None])).astype(np.int16)

    verdict, subjects = judge([trial(1), trial(1), trial(1.015)], nonrigid)
    if nonrigid is False:
        assert verdict["verdict"] == "check" and "The halves of the recording" in subjects
    else:
        assert verdict["verdict"] == "good" and verdict["headline"].startswith(f"{len(columns)} sources")
