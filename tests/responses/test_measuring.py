"""Amplitudes, tests and statistics, on traces whose releases are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

from gluflow.assays.glutamate.responses import amplitudes, statistics
from gluflow.assays.glutamate.responses.amplitudes import Template, Traces
from gluflow.assays.glutamate.responses.measure import Method, locked_movement_px, measure_sites
from gluflow.assays.glutamate.responses.stimuli import Stimuli
from gluflow.assays.glutamate.responses.tables import is_responsive

PERIOD_S, DECAY_S, F0 = 0.01, 0.06, 200.0
TIMES_S = PERIOD_S * np.arange(6000)
TRAINS_S = np.add.outer(np.arange(1, 58, 2), 0.05 * np.arange(5)).ravel() + 0.003
DIRECTIONS_DEG = np.tile(45.0 * np.arange(8), 3)


def traces_of(dff, times_s=TIMES_S):
    return Traces(F0 * dff, np.full(dff.shape, F0), times_s, PERIOD_S, np.linspace(0, 1, len(dff)))


def transients(sizes, onsets_s):
    since_s = TIMES_S - onsets_s[:, None]
    return sizes @ np.where(since_s >= 0, np.exp(-np.abs(since_s) / DECAY_S), 0)


def method_for(onsets_s, duration_s=0.0, directions_deg=np.nan):
    zeros = np.zeros(len(onsets_s), int)
    stimuli = Stimuli(zeros, onsets_s, zeros + duration_s, zeros + (not duration_s), zeros + directions_deg)
    return Method(stimuli, onsets_s, PERIOD_S, Template(DECAY_S), duration_s / 2, 3.0)


def spontaneous(rng, n_sites):
    releases = rng.poisson(0.5 * PERIOD_S, (n_sites, len(TIMES_S)))
    dff = signal.lfilter([1], [1, -np.exp(-PERIOD_S / DECAY_S)], releases)
    return dff + rng.normal(0, 0.1, dff.shape)


def test_a_train_is_unmixed_although_its_latency_and_decay_are_unknown():
    rng = np.random.default_rng(0)
    sizes = 1.0 * (rng.random((6, len(TRAINS_S))) < 0.5)
    traces = traces_of(transients(sizes, TRAINS_S + 0.012) + rng.normal(0, 0.1, (6, len(TIMES_S))))
    template = amplitudes.fit_template(traces, TRAINS_S, Template(0.04), free=("decay_s",))
    assert (template.decay_s, template.latency_s) == pytest.approx((DECAY_S, 0.012), abs=0.006)

    measured = measure_sites(traces, np.arange(6), method_for(TRAINS_S)._replace(template=template))
    failures = measured.dff[sizes == 0]
    assert measured.dff[sizes == 1].mean() == pytest.approx(np.exp(-0.005 / DECAY_S), abs=0.05)
    assert failures.mean() == pytest.approx(0, abs=0.02)
    assert np.std(failures / measured.noise_dff[sizes == 0]) == pytest.approx(1, abs=0.15)
    assert np.mean(measured.success == sizes) > 0.99


def test_the_delay_of_lower_rows_is_found():
    rng = np.random.default_rng(1)
    onsets_s = np.arange(1, 58, 0.7) + rng.uniform(0, PERIOD_S, 82)
    dff = np.array([transients(np.ones(82), onsets_s - row * PERIOD_S) for row in np.linspace(0, 1, 4)])
    traces = traces_of(dff + rng.normal(0, 0.05, dff.shape))
    assert amplitudes.fit_template(traces, onsets_s, Template(DECAY_S), free=()).scanned


@pytest.mark.parametrize("duration_s", [0.0, 0.5])
def test_lost_frames_give_no_value_rather_than_a_failure(duration_s):
    onsets_s, dff = np.array([5.0, 10, 15, 20]), spontaneous(np.random.default_rng(2), 1)
    dff[:, 995:1050] = np.nan
    is_kept = (TIMES_S < 14.9) | (TIMES_S > 15.5)
    traces = traces_of(dff[:, is_kept], TIMES_S[is_kept])
    measured = measure_sites(traces, np.arange(1), method_for(onsets_s, duration_s))
    assert np.isnan(measured.dff[0]).tolist() == [False, True, True, False]
    assert statistics.mean_response(measured.dff)["presentations"] == 2


def test_a_lasting_response_is_its_mean_less_the_baseline():
    onsets_s, sizes = np.array([5.0, 10, 15]), np.array([0.5, -0.2, 0])
    dff = 0.3 + sizes @ ((onsets_s[:, None] - 0.001 < TIMES_S) & (onsets_s[:, None] + 0.999 > TIMES_S))
    assert_allclose(amplitudes.measure_lasting(traces_of(dff[None]), onsets_s, np.ones(3), 0.5).dff[0], sizes)


@pytest.mark.parametrize("duration_s", [0.0, 1.0])
def test_p_values_are_honest_under_spontaneous_release(duration_s):
    rng = np.random.default_rng(3)
    method = method_for(np.sort(rng.uniform(2, 58, 24)), duration_s, DIRECTIONS_DEG)
    _, p_values = method.test(spontaneous(rng, 300), TIMES_S)
    assert np.mean(p_values < 0.05) <= 0.07
    assert not is_responsive(p_values).any()


def test_a_site_that_answers_one_direction_is_responsive():
    method = method_for(2 + 2.3 * np.arange(24), 1.0, DIRECTIONS_DEG)
    dff = spontaneous(np.random.default_rng(4), 10)
    for onset_s in method.onsets_s[DIRECTIONS_DEG == 90]:
        dff[0, round(onset_s / PERIOD_S) :][:100] += 0.4
    assert is_responsive(method.test(dff, TIMES_S)[1])[:, 0].tolist() == [True] + [False] * 9


def test_only_movement_that_is_locked_is_reported():
    method = method_for(2 + 2.3 * np.arange(24), 1.0)
    shifts_px = np.random.default_rng(5).normal(0, 0.5, (len(TIMES_S), 2))
    assert locked_movement_px(shifts_px, TIMES_S, method) == 0
    shifts_px[~amplitudes.is_quiet(TIMES_S, method.onsets_s, method.onsets_s + 1), 1] -= 0.8
    assert locked_movement_px(shifts_px, TIMES_S, method) == pytest.approx(0.8, abs=0.05)


# Statistics


@given(st.floats(1, 359), st.floats(0.05, 1), st.integers(0, 7))
def test_a_cosine_has_half_its_depth_as_its_index_whatever_the_repeats(preferred_deg, depth, n_further):
    directions_deg = np.r_[DIRECTIONS_DEG, np.zeros(n_further)]
    turns = np.radians(directions_deg - preferred_deg)
    columns = statistics.tuning(1 + depth * np.cos([turns, 2 * turns]), directions_deg)
    assert_allclose([columns["gdsi"], columns["gosi"]], depth / 2 * np.eye(2), atol=1e-9)
    assert columns["preferred_direction_deg"][0] == pytest.approx(preferred_deg)
    assert np.cos(np.radians(2 * (columns["preferred_orientation_deg"][1] - preferred_deg))) == pytest.approx(
        1
    )


def test_half_a_circle_gives_an_orientation_but_no_direction():
    angles_deg = np.tile([0.0, 45, 90, 135], 3)
    columns = statistics.tuning(np.where(angles_deg == 45, 1.0, -0.1)[None], angles_deg)
    assert (columns["preferred_orientation_deg"], columns["gosi"]) == pytest.approx((45, 1))
    assert np.isnan([columns["preferred_direction_deg"], columns["gdsi"]]).all()


def test_intervals_of_tuning_cover_the_truth_and_noise_is_not_tuned():
    directions_deg = np.tile(45.0 * np.arange(8), 6)
    noise = np.random.default_rng(6).normal(0, 0.3, (300, 48))
    turns = np.radians(directions_deg - 100)
    tuned = statistics.tuning(1 + 0.5 * np.cos(turns) + 0.4 * np.cos(2 * turns) + noise, directions_deg)
    for name, true in {"preferred_direction_deg": 100, "gdsi": 0.25, "gosi": 0.2}.items():
        assert 0.9 < np.mean((tuned[f"{name}_low"] < true) & (true < tuned[f"{name}_high"])) < 0.99
    assert np.all(tuned["tuned_p_value"] < 0.05)
    assert np.mean(statistics.tuning(1 + noise, directions_deg)["tuned_p_value"] < 0.05) < 0.08


@given(st.integers(0, 40), st.integers(1, 40))
def test_release_probability_has_wilsons_interval(n_successes, n_failures):
    dff = np.r_[np.full(n_successes, 0.8), np.zeros(n_failures), np.nan][None]
    columns = statistics.release(dff, dff > 0)
    expected = stats.binomtest(n_successes, n_successes + n_failures)
    found = [columns[f"release_probability{end}"][0] for end in ("", "_low", "_high")]
    assert_allclose(found, [expected.statistic, *expected.proportion_ci(method="wilson")], atol=1e-12)
    assert_allclose(columns["potency_dff"], 0.8 if n_successes else np.nan)


def test_the_ratio_of_means_invents_no_facilitation():
    rng = np.random.default_rng(7)
    first, second = (rng.random((2, 400, 60)) < 0.5) + rng.normal(0, 0.1, (2, 400, 60))
    columns = statistics.ratio_to_first(second, first, np.full(400, 0.1))
    assert np.median(columns["ratio_to_first"]) == pytest.approx(1, abs=0.03)
    assert 0.92 < np.mean((columns["ratio_to_first_low"] < 1) & (columns["ratio_to_first_high"] > 1)) < 0.98


def test_no_ratio_is_given_where_the_first_pulse_never_released():
    noise = np.random.default_rng(9).normal(0, 0.1, (50, 12))
    assert np.isnan(statistics.ratio_to_first(1 + noise, noise, np.full(50, 0.1))["ratio_to_first"]).all()


def test_changes_have_the_published_intervals():
    now, before = np.random.default_rng(8).normal(0, [[1], [3]], (2, 12))
    found = statistics.change(now[None], before[None, :7], "change")
    expected = stats.ttest_ind(now, before[:7], equal_var=False).confidence_interval()
    assert_allclose([found["change_low"][0], found["change_high"][0]], expected)
    # Newcombe's (1998) first example: 56 of 70 against 48 of 80.
    shares = [statistics.release(np.ones((1, n)), np.arange(n)[None] < k) for k, n in ((56, 70), (48, 80))]
    found = statistics.probability_change(*shares)
    assert_allclose(np.ravel(list(found.values())), [0.2, 0.0524, 0.3339], atol=1e-4)
