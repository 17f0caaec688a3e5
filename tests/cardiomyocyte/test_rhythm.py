"""Alternans, missed beats and loss of capture, at slow and fast pacing."""

import numpy as np
import pytest

from gluflow.assays.cardiomyocyte.cell import Protocol, analyse_cell
from gluflow.assays.cardiomyocyte.heart_cell import Entry, Field
from gluflow.assays.cardiomyocyte.report import judge_cells
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings

# Frames and stimuli per second. At 100 and 8, every second beat falls between two frames.
RATES = [(50, 1), (30, 2), (100, 4), (100, 8), (100, 12), (250, 10), (1000, 12)]


def paced(rate_hz, pacing_hz, heights, *, seed=0, sd=0.01, interval=1.0):
    """Beats of these heights, `interval` pacing periods apart, whose speed follows the pacing."""
    rng = np.random.default_rng(seed)
    periods = np.arange(round(len(heights) * interval * rate_hz / pacing_hz)) * pacing_hz / rate_hz
    since = periods[:, None] - rng.uniform(0.25, 0.4) - interval * np.arange(len(heights))
    rise, tau = np.array([0.06, 0.13]) * pacing_hz**0.2
    beats = np.clip(since / rise, 0, 1) * np.exp(-np.maximum(since - rise, 0) / tau)
    return 100 * (1 + beats @ heights + rng.normal(0, sd, len(periods)))


def analyse(trace, rate_hz, pacing_hz, stimulus_frame=None, **settings):
    settings = CardiomyocyteSettings(pacing_hz=pacing_hz, **settings)
    return analyse_cell("cell", trace, Protocol(settings, rate_hz, stimulus_frame=stimulus_frame))


def remarks(cell):
    return " ".join([cell.reason, *cell.notes])


@pytest.mark.parametrize("rates", [*RATES, (25, 2), (60, 8), (75, 12)])
def test_steady_beats_have_no_fault_of_rhythm(rates):
    for seed in range(8):
        heights = np.random.default_rng(seed).normal(1, 0.04 * (seed % 2), 24)
        cell = analyse(paced(*rates, heights, seed=seed, sd=0.002 + 0.005 * seed)[seed:], *rates)
        assert (cell.status, cell.values["missed_beats"], cell.values["capture_percent"]) == ("ok", 0, 100)
        assert not any(word in remarks(cell) for word in ("alternans", "capture", "rundown", "interpolated"))


@pytest.mark.parametrize("small", [0.7, 0.45, 0.25])
@pytest.mark.parametrize("rates", RATES)
def test_alternans_is_named_and_measured(rates, small):
    cell = analyse(paced(*rates, [1, small] * 10), *rates)
    assert "alternans" in remarks(cell) and cell.values["missed_beats"] == 0
    assert cell.values["alternans_ratio"] == pytest.approx(1 - small, abs=0.1)


def test_an_episode_of_alternans_and_one_under_noise():
    assert "alternans" in remarks(analyse(paced(100, 2, [1] * 20 + [1, 0.7] * 6 + [1] * 20), 100, 2))
    cell = analyse(paced(200, 1, [1, 0.25] * 12, sd=0.12), 200, 1)
    assert cell.values["alternans_ratio"] == pytest.approx(0.75, abs=0.1)


@pytest.mark.parametrize(
    "heights", [[1] * 7 + [0] + [1] * 12, [1, 0] * 10, [1, 1, 0] * 7, [1] * 10 + [0] * 10]
)
@pytest.mark.parametrize("rates", RATES)
def test_missed_beats_are_counted_and_are_no_alternans(rates, heights):
    cell = analyse(paced(*rates, heights), *rates)
    assert "missed beats" in remarks(cell) and "alternans" not in remarks(cell)
    # The last stimulus may come too near the end to be judged.
    assert heights[:-1].count(0) <= cell.values["missed_beats"] <= heights.count(0)


@pytest.mark.parametrize("interval", [1.07, 1.3])
@pytest.mark.parametrize("rates", RATES)
def test_a_cell_that_keeps_its_own_rate_has_lost_capture(rates, interval):
    trace = paced(*rates, [1] * 20, interval=interval)
    cell = analyse(trace, *rates)
    assert "loss of capture" in remarks(cell) and cell.values["capture_percent"] == 0
    assert "capture" not in remarks(analyse(trace, *rates, extra_beat_tolerance_percent=100))


@pytest.mark.parametrize("rates", RATES)
def test_one_dropped_sample_is_no_extra_beat(rates):
    trace = paced(*rates, [1] * 12)
    height = analyse(trace, *rates).values["Fmax_F0"]
    for place in [0, *(len(trace) // 2 + np.linspace(0, rates[0] / rates[1], 6).astype(int))]:
        dark = analyse(np.where(np.arange(len(trace)) == place, 0, trace), *rates)
        assert (dark.status, dark.values["Fmax_F0"]) == ("ok", pytest.approx(height, rel=0.03))
        assert "1 in a dark frame" in remarks(dark)
        assert analyse(np.delete(trace, place), *rates).status == "ok"


def test_missed_beats_stay_out_of_an_average_that_is_cut_at_the_stimuli():
    cell = analyse(paced(50, 1, [1, 1, 0] * 4), 50, 1, stimulus_frame=9)
    assert [beat.left_out for beat in cell.beats[:6]] == ["", "", "missed"] * 2
    unbroken = analyse(paced(50, 1, [1] * 12), 50, 1, stimulus_frame=9)
    assert cell.values["Fmax_F0"] == pytest.approx(unbroken.values["Fmax_F0"], rel=0.01)


def test_the_verdict_names_the_fault_of_many_cells():
    cells = [analyse(paced(50, 1, [1, 0.6] * 5, seed=seed), 50, 1) for seed in range(5)]
    entries = [Entry(f"c{n}", cell, Field("f", 50, False, ()), 1, n, n) for n, cell in enumerate(cells)]
    (finding,) = judge_cells(entries, []).findings
    assert "5 cells show alternans" in finding.sentence


def test_other_faults_are_named():
    trace = paced(100, 1, [1] * 12)
    assert "saturated" in remarks(analyse(np.minimum(trace, 150), 100, 1))
    assert "upside down" in remarks(analyse(300 - trace, 100, 1))
    assert "rundown" in remarks(analyse(paced(100, 1, np.linspace(1, 0.5, 12)), 100, 1))
