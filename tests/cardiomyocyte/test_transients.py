"""The analysis of single traces, against closed forms, simulations and CalTrack's own results."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from gluflow.assays.cardiomyocyte.cell import Protocol, analyse_cell
from gluflow.assays.cardiomyocyte.formats.inputs import read_traces
from gluflow.assays.cardiomyocyte.formats.side_files import read_calibration
from gluflow.assays.cardiomyocyte.heart_cell import fit_curve
from gluflow.assays.cardiomyocyte.settings import CardiomyocyteSettings
from gluflow.assays.cardiomyocyte.simulate import Pacing


def analyse(trace, pacing, *, many=False, stimulus_frame=None, **settings):
    settings = CardiomyocyteSettings(pacing_hz=pacing.pacing_hz, **settings)
    return analyse_cell("cell", trace, Protocol(settings, pacing.rate_hz, many, None, stimulus_frame))


def noise(pacing, sd, seed, memory=0.0):
    white = np.random.default_rng(seed).normal(0, sd, len(pacing.times_s))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)


def closed_form(pacing):
    def up(share):
        return 2000 * pacing.rise_s / np.pi * np.arcsin(np.sqrt(0.03 + 0.97 * share))

    def down(share):
        return -1000 * pacing.tau_s * np.log(0.03 + 0.97 * share)

    rise = 1000 * pacing.rise_s
    times = {"Ton": rise - up(0), "Toff": down(0), "CD": rise - up(0) + down(0), "tau": 1000 * pacing.tau_s}
    for percent in (10, 50, 90):
        times[f"T{percent}on"] = up(percent / 100) - up(0)
        times[f"T{percent}off"] = down(1 - percent / 100)
        times[f"CD{percent}"] = rise - up(1 - percent / 100) + down(1 - percent / 100)
    return times


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize(
    "pacing",
    [
        Pacing(1000, 1, 6, 0.04, 0.08),
        Pacing(1000, 1, 6, 0.25, 0.06),
        Pacing(500, 4, 3, 0.02, 0.02, 0.1),
        Pacing(125, 0.5, 12, 0.12, 0.16),
        Pacing(100, 1, 6, 0.1, 0.08),
        Pacing(25, 0.2, 30, 0.4, 0.4, 2),
    ],
)
def test_analytic_transients_give_their_closed_form(pacing, many):
    cell = analyse(2 + 3 * pacing.transients(), pacing, many=many)
    assert (cell.status, cell.notes, len(cell.kept)) == ("ok", (), len(pacing.stimuli_s) - 1)
    means, spreads = cell.across_beats()
    for values in (cell.values, means):
        for name, time in closed_form(pacing).items():
            assert values[name] == pytest.approx(time, rel=0.005, abs=200 / pacing.rate_hz), name
        assert [values["Baseline"], values["Fmax_F0"], values["CaAmplitude"]] == pytest.approx(
            [2, 2.5, 3], 1e-3
        )
    assert spreads["CD50"] < 0.1
    assert cell.values["BBdistance"] == pytest.approx(1000 / pacing.pacing_hz, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("pacing", "sd", "memory"),
    [
        (Pacing(1000, 1, 35, 0.04, 0.15), 0.15, 0),
        (Pacing(1000, 1, 33.7, 0.04, 0.2), 0.3, 0),
        (Pacing(1000, 0.5, 35, 0.08, 0.35), 0.12, 0.8),
        (Pacing(250, 2, 15, 0.03, 0.1), 0.12, 0),
        (Pacing(30, 1, 20, 0.1, 0.2), 0.04, 0),
    ],
)
def test_noisy_ratios_give_the_beat_count_and_tau(pacing, sd, memory, seed):
    bleached = np.exp(-0.1 * seed * pacing.times_s / pacing.seconds)
    trace = (0.9 + 0.3 * (pacing.transients() + noise(pacing, sd, seed, memory))) * bleached
    cell = analyse(trace, pacing, bleach_correction=seed > 0)
    assert (cell.status, len(cell.kept)) == ("ok", len(pacing.stimuli_s) - 1)
    assert cell.values["tau"] == pytest.approx(1000 * pacing.tau_s, rel=0.1)


@pytest.mark.parametrize(("rate_hz", "sd"), [(50, 0), (50, 0.02), (200, 0.04), (1000, 0.1)])
def test_planted_afterdepolarisations_and_no_others_are_left_out(rate_hz, sd):
    pacing = Pacing(rate_hz, 1, 12)
    events = 0.65 * pacing.bump(2.68, 0.03) + 0.35 * pacing.bump(6.1)
    cell = analyse(1 + pacing.transients() + events + noise(pacing, sd, 1), pacing)
    assert {n: beat.left_out for n, beat in enumerate(cell.beats, 1) if beat.left_out} == {3: "EAD", 6: "DAD"}
    assert cell.values["tau"] == pytest.approx(150, rel=0.07)


@pytest.mark.parametrize(("rate_hz", "sd"), [(50, 0.01), (1000, 0.1)])
def test_an_extra_beat_sets_the_cell_aside_and_the_rest_is_measured(rate_hz, sd):
    pacing = Pacing(rate_hz, 1, 12)
    cell = analyse(1 + pacing.transients([3.9]) + noise(pacing, sd, 0), pacing)
    assert (cell.status, cell.values["NPeriod_eb"]) == ("extra_beats", 12)
    assert [n for n, beat in enumerate(cell.beats, 1) if beat.left_out] == [4, 5, 6]
    assert cell.values["tau"] == pytest.approx(150, rel=0.05)


def test_stimulus_frames_are_rounded_one_by_one():
    pacing = Pacing(100, 3, 3, 0.03, 0.04, 0.15)
    cell = analyse(1 + pacing.transients(), pacing, stimulus_frame=11)
    assert [beat.first for beat in cell.beats] == [10, 43, 77, 110, 143, 177, 210, 243]
    assert cell.values["t0"] == pytest.approx(60, abs=5)


def test_bleaching_is_taken_off_the_whole_trace():
    pacing = Pacing(seconds=20, tau_s=0.06)
    clean, drift = 5 + pacing.transients(), -0.2 * pacing.times_s + 0.004 * pacing.times_s**2
    np.testing.assert_allclose(analyse(clean + drift, pacing, bleach_correction=True).trace, clean, atol=0.03)
    assert any("drifts" in note for note in analyse(clean + drift, pacing).notes)


def test_the_last_beat_counts_only_when_it_is_whole_and_the_average_alone_is_wanted():
    for seconds, individual, count in ((5.35, False, 5), (5.35, True, 4), (4.7, False, 4)):
        pacing = Pacing(seconds=seconds)
        trace = 1 + pacing.transients() - 0.001 * pacing.times_s
        assert len(analyse(trace, pacing, individual_beats=individual).beats) == count


def test_odd_traces_get_a_status_and_a_reason():
    pacing = Pacing()
    good = 100 + 50 * pacing.transients()
    for trace, status, words in [
        (np.full(400, 3.0), "failed", "flat"),
        (1 + replace(pacing, first_s=7.2).transients(), "failed", "single beat"),
        (1 + replace(pacing, pacing_hz=0.1).transients() + noise(pacing, 0.02, 0), "failed", "single beat"),
        (1 + noise(pacing, 0.1, 0), "noisy", "noisy"),
        (np.arange(400.0), "failed", "no beat"),
        (np.zeros(0), "failed", "0 samples"),
        (np.where(abs(pacing.times_s - 3) < 0.2, np.nan, good), "failed", "in a row"),
        (np.where(pacing.times_s == 3, np.nan, good), "ok", "interpolated"),
        (np.r_[0, good[1:]], "ok", "dark frame"),
        (np.rint(good / 4), "ok", ""),
        (good - 101, "ok", "below zero"),
        (1 + replace(pacing, pacing_hz=0.5).transients(), "ok", "missed beats: 3 of 7"),
        (good + 100 * replace(pacing, pacing_hz=0.1).transients(), "ok", ""),
    ]:
        cell = analyse(trace, pacing)
        assert cell.status == status, (words, cell.reason)
        assert words in " ".join([cell.reason, *cell.notes])


@given(st.integers(0, 2**31), st.integers(0, 600), st.sampled_from([5, 12, 50, 300]), st.booleans())
def test_no_trace_is_an_exception(seed, length, rate_hz, flag):
    rng = np.random.default_rng(seed)
    shapes = rng.normal(size=length), rng.normal(size=length).cumsum(), 1.0 * (rng.random(length) < 0.02)
    for trace in (*shapes, np.sin(np.arange(length) * rng.random())):
        frame = rng.choice([None, 1, 40])
        cell = analyse(trace, Pacing(rate_hz), many=flag, bleach_correction=flag, stimulus_frame=frame)
        assert "unexpected" not in cell.reason
        assert cell.reason or cell.values["tau"] > 0


def test_noise_lengthens_caltracks_durations_and_hardly_ours():
    pacing = Pacing(1000, 0.5, 35, 0.08, 0.28)
    traces = [1 + pacing.transients() + noise(pacing, 0.15, seed) for seed in range(6)]

    def error(**mode):
        cells = [analyse(trace, pacing, individual_beats=False, **mode) for trace in traces]
        return np.mean([cell.values["CD90"] for cell in cells]) / closed_form(pacing)["CD90"] - 1

    assert abs(error()) < 0.04 < error(as_caltrack=True)


def test_calibration_points_give_back_their_curve():
    ratio = np.array([1.4, 0.8, 0.9, 1, 1.2])
    assert fit_curve(np.column_stack([1.7 * ratio**3.2 - 0.8, ratio]), "") == pytest.approx((0.8, 1.7, 3.2))


def test_caltracks_calibration_files(public_data):
    assert read_calibration(public_data / "assays/CalibrationCurve.xlsx").tolist() == [0.7823, 1.6556, 3.1878]
    points = read_calibration(public_data / "assays/CalibrationPoints.xlsx")
    assert fit_curve(points, "") == pytest.approx((0.7823, 1.6556, 3), rel=1e-4)


@pytest.mark.parametrize(
    ("run", "individual", "tolerance", "as_caltrack"),
    [
        *(("suggested", True, 40, mode) for mode in (False, True)),
        *(("no_single_beats", False, 40, mode) for mode in (False, True)),
        *(("cutoff10", False, 10, mode) for mode in (False, True)),
        ("bleach", False, 40, True),
    ],
)
def test_caltracks_own_results(public_data, run, individual, tolerance, as_caltrack):
    (found,) = read_traces(public_data / "assays/Calcium_Traces.mat")
    settings = {"individual_beats": individual, "extra_beat_tolerance_percent": tolerance}
    settings |= {"as_caltrack": True} if as_caltrack else {"crossings": "farthest"}
    cells = {
        name: analyse(trace, Pacing(50, 0.5), discard_frames=1, bleach_correction=run == "bleach", **settings)
        for name, trace in found.traces.items()
    }
    with (public_data / "assays/caltrack-expected.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["run"] == run]
    assert len(rows) > 30
    for row in rows:
        cell, name, expected = cells[row["cell"]], row["quantity"], float(row["value"])
        values = cell.values | {"Nbeats": len(cell.beats), "extra_beat": cell.status == "extra_beats"}
        values["BBdistance_eb_s"] = values.get("BBdistance_eb", np.nan) / 1000
        if row["beat"].isdigit():
            beat = cell.beats[int(row["beat"]) - 1]
            values = {key.removeprefix("fit_"): value for key, value in beat.values.items()}
            values |= {"start": beat.first + 1, "length": len(beat.of(cell.trace))}
            values |= {"EAD": beat.ead, "DAD": beat.dad}
            if (row["cell"], name) in {("Process_6046", key) for key in ("tau", "a", "c")}:
                assert np.isnan(values["tau"])  # CalTrack's is negative
                continue
        assert float(values[name]) == pytest.approx(expected, rel=5e-4), row


@pytest.mark.parametrize("individual", [False, True])
def test_caltracks_own_results_on_noisy_ratios(public_data, individual):
    (found,) = read_traces(public_data / "assays/Fura.xlsx")
    settings = CardiomyocyteSettings(pacing_hz=0.5, individual_beats=individual, as_caltrack=True)
    curves = {"ratio": None, "suggested_uM": (0.7823, 1.6556, 3.1878)}
    cells = {
        (run, name): analyse_cell(name, trace, Protocol(settings, 1000, curve=curve))
        for run, curve in curves.items()
        for name, trace in found.traces.items()
    }
    with (public_data / "assays/caltrack-fura-expected.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["quantity"] != "upstream_crash"]
    assert len(rows) > 150
    for row in rows:
        cell = cells[row["run"], row["cell"]]
        values = cell.values | {"Nbeats": len(cell.beats), "noisy": cell.status == "noisy"}
        assert float(values[row["quantity"]]) == pytest.approx(float(row["value"]), rel=1e-3, abs=1e-6), row
