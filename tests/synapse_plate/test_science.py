from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gluflow.assays.glutamate.simulate.raster import match_centres
from gluflow.assays.synapse_plate import field as low_rank
from gluflow.assays.synapse_plate.doses import FEATURES, doubt_fits, fit_doses, fit_plate
from gluflow.assays.synapse_plate.features import correct_bleaching, measure
from gluflow.assays.synapse_plate.field import Field
from gluflow.assays.synapse_plate.masks import doubt_vector, find_synapses
from gluflow.assays.synapse_plate.settings import Recipe
from gluflow.assays.synapse_plate.simulate import Scene, simulate_well
from gluflow.assays.synapse_plate.well import measure_well
from gluflow.assays.synapse_plate.windows import stimulus_windows
from gluflow.errors import TrialError
from gluflow.movie import Movie, select_frames

RECIPE = Recipe(frame_rate_hz=100 / 3, stimulus_hz=0.5, delay_ms=900, pulses=3)


def field_of(frames):
    return Field.of(Movie.from_array(frames[:, None]))


def simulate(**changes):
    scene = Scene(**changes)
    movie, centres = simulate_well(scene)
    return scene, movie.read(0, scene.n_frames)[:, 0], centres


def analyse(frames, reference=None, **changes):
    field, recipe = field_of(frames), replace(RECIPE, **changes)
    return measure_well(field, find_synapses(field, recipe, reference), recipe)


def f1(well, centres):
    found = np.column_stack([well.synapses["yCentPos"], well.synapses["xCentPos"]]) - 1
    return 2 * len(match_centres(found, centres, 2.5)[0]) / (len(found) + len(centres))


@pytest.mark.parametrize("seed", [11, 12, 13])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"n_synapses": 2},
        {"n_synapses": 30},
        {"photons": 25},
        {"bleached": 0.4},
        {"hot_pixels": 50},
        {"tau_s": 0.05},
    ],
    ids=str,
)
def test_recovers_synapses_amplitude_and_tau(changes, seed):
    scene, frames, centres = simulate(seed=seed, **changes)
    well = analyse(frames, bleaching="global")
    assert f1(well, centres) >= 0.9
    assert well.summary["peakAmp"] == pytest.approx(scene.amplitude, rel=0.1)
    assert well.summary["tau1"] == pytest.approx(scene.tau_s, rel=0.1)
    assert (well.warnings, well.summary["error"]) == ([], 0)


@pytest.mark.parametrize("seed", range(3))
def test_silent_well_is_flagged_and_keeps_its_pixel_average(seed):
    well = analyse(simulate(seed=seed, amplitude=0, bleached=0.3, hot_pixels=3)[1])
    assert (well.summary["nSynapses"], well.summary["error"]) == (0, 1)
    assert np.isnan(well.summary["peakAmp"])
    assert abs(well.summary["ampPA"]) < 0.05
    assert well.warnings == ["No synapses were found."]


@pytest.mark.parametrize("value", [0, 100])
def test_constant_movie_has_no_synapses(value):
    assert analyse(np.full((240, 20, 30), value, np.uint16)).summary["nSynapses"] == 0


def test_flicker_a_dark_frame_and_missing_pixels_do_not_capture_the_mask():
    _, frames, centres = simulate(seed=5)
    frames = 100 + (frames - 100.0) * np.random.default_rng(0).normal(1, 0.03, (240, 1, 1))
    frames[235] = 100
    frames[7, :, 0] = np.nan
    assert f1(analyse(frames), centres) >= 0.9


@pytest.mark.parametrize(
    "changes", [{"n_synapses": 30}, {"photons": 5000}, {"hot_pixels": 30}, {"bleached": 0.6}], ids=str
)
def test_s3ts_usual_vector_finds_the_synapses_too(changes):
    _, frames, centres = simulate(seed=21, **changes)
    assert f1(analyse(frames, singular_vector=2), centres) >= 0.9


def test_a_captured_vector_is_replaced_unless_the_mask_is_plain():
    _, frames, centres = simulate(seed=4, n_synapses=8)
    assert f1(analyse(frames, plain_mask=True), centres) >= 0.9
    frames[100, 9, 9] = 65_000
    field, second = field_of(frames), replace(RECIPE, singular_vector=2)
    assert "used in its place" in doubt_vector(field, second)[0]
    assert "spoils" in doubt_vector(field, replace(second, plain_mask=True))[0]
    assert "not the main response" in doubt_vector(field, replace(RECIPE, singular_vector=9))[0]
    assert not doubt_vector(field, replace(RECIPE, singular_vector=3))


def test_each_vector_gives_its_own_population():
    t, spots = np.arange(240), np.zeros((2, 48, 48))
    spots[0, 8:12, 8:12] = spots[1, 30:34, 30:34] = 1
    courses = [
        size * (t >= onset) * np.exp(-np.abs(t - onset) / 6) for size, onset in ((400, 60), (200, 150))
    ]
    frames = np.random.default_rng(0).normal(200, 3, (240, 48, 48)) + np.einsum("kt,kyx->tyx", courses, spots)
    for number, spot in enumerate(spots, 2):
        labels = find_synapses(field_of(frames), replace(RECIPE, singular_vector=number))
        assert np.count_nonzero(labels[spot > 0]) >= 12  # the opening rounds its corners
        assert labels[spots.sum(axis=0) - spot > 0].max() == 0


def test_a_padded_border_is_not_the_black_level():
    scene, frames, _ = simulate(seed=3)
    well = analyse(np.pad(frames, ((0, 0), (0, 0), (2, 0))), bleaching="global")
    assert well.summary["peakAmp"] == pytest.approx(scene.amplitude, rel=0.1)


def test_a_cell_body_among_synapses_gets_a_warning():
    frames = simulate()[1]
    body = np.hypot(*np.ogrid[-30:34, -40:24]) <= 12
    labels = np.where(body, 1, 0)
    labels[2:5, 2:5], labels[2:5, 8:11] = 2, 3
    assert any(
        "cell body" in each for each in measure_well(field_of(frames + 400 * body), labels, RECIPE).warnings
    )


def test_saturation_gets_a_warning():
    assert "saturate" in analyse(simulate(photons=2500)[1].clip(0, 4095)).warnings[0]


@pytest.mark.parametrize("samples", [2**24, 2**16], ids=["whole", "binned"])
def test_leading_vectors_are_those_of_the_exact_svd(samples, monkeypatch):
    monkeypatch.setattr(low_rank, "_BINNED_SAMPLES", samples)
    _, frames, centres = simulate(side_px=66, hot_pixels=1)
    found = field_of(frames).low_rank
    flat = frames.reshape(240, -1).astype(float)
    squares, courses = np.linalg.eigh(flat @ flat.T)
    values = np.sqrt(squares[::-1])
    images = courses.T[::-1][:3] @ flat / values[:3, None]
    np.testing.assert_allclose(found.values[:3], values[:3], rtol=2e-3)
    assert (np.abs(np.sum(found.images[:3].reshape(3, -1) * images[:3], axis=1)) > 0.995).all()
    assert f1(analyse(frames), centres) >= 0.9


@pytest.mark.parametrize("projection", ["std", "mean", "max", "change", "dict", "minis"])
def test_every_projection_finds_the_synapses(projection):
    _, frames, centres = simulate(seed=2, n_synapses=6, photons=1000)
    well = analyse(
        frames, frames.mean(axis=(1, 2))[:, None], projection=projection, temporal_threshold_dff=0.2
    )
    assert f1(well, centres) >= 0.9


def test_cell_bodies_are_found_and_puncta_are_not():
    frames = simulate(n_synapses=4)[1]
    body = np.hypot(*np.ogrid[-30:34, -40:24]) <= 10
    labels = find_synapses(field_of(frames + 400 * body), replace(RECIPE, cell_bodies=True))
    assert labels.max() == 1
    assert ((labels > 0) & body).sum() / ((labels > 0) | body).sum() > 0.9


def test_thresholds_remove_synapses():
    frames = simulate(seed=1)[1]
    every = analyse(frames, plain_mask=True).traces
    level = np.median(every.dff.max(axis=0)) + 1e-9
    strong = analyse(frames, plain_mask=True, temporal_threshold_dff=level).traces
    np.testing.assert_array_equal(strong.raw, every.raw[:, every.dff.max(axis=0) > level])
    assert strong.labels.max() == strong.raw.shape[1] == every.raw.shape[1] // 2
    strict = analyse(frames, plain_mask=True, spatial_threshold_sd=3).traces
    assert 0 < np.count_nonzero(strict.labels) < np.count_nonzero(every.labels)
    assert analyse(frames, spatial_threshold=1e9).summary["nSynapses"] == 0
    assert "temporal threshold" in analyse(frames, temporal_threshold_dff=9).warnings[1]


def test_fast_load_measures_the_low_rank_movie():
    field = field_of(simulate(seed=1)[1])
    labels = find_synapses(field, RECIPE)
    images, values, courses = field.low_rank[:3]
    rebuilt = np.einsum("tk,kyx->tyx", courses * values, images)
    raw = measure_well(field, labels, replace(RECIPE, fast_load=True)).traces.raw
    expected = rebuilt[:, labels == 1].mean(axis=1) - rebuilt[:, labels == 2].mean(axis=1)
    np.testing.assert_allclose(raw[:, 0] - raw[:, 1], expected, atol=1e-6)


T = np.arange(600)
LINE = 1 - 0.3 * T / 600
CURVE = 0.5 + 0.3 * np.exp(-T / 400) + 0.2 * np.exp(-T / 40)
SPIKES = sum((onset <= T) * np.exp(-np.abs(T - onset) / 8) for onset in (110, 260, 410))


def block_well(trace, noise=0.0, profile=None, **changes):
    """A block that shows `trace`, on a black level that wanders."""
    labels = np.zeros((16, 20), np.int32)
    labels[3:7, 9:15] = 1
    rng = np.random.default_rng(0)
    frames = (
        rng.normal(100, 5, (600, 1, 1)) + trace[:, None, None] * labels + rng.normal(0, noise, (600, 16, 20))
    )
    recipe = replace(Recipe(frame_rate_hz=30, stimulus_hz=0.2, delay_ms=100_000 / 30, pulses=3), **changes)
    return measure_well(field_of(frames), labels, recipe, profile)


@pytest.mark.parametrize("noise", [0, 3])
@pytest.mark.parametrize(
    ("method", "baseline", "divides"),
    [
        ("linInt", LINE, False),
        ("autoLinInt", LINE, False),
        ("2expInt", 0.6 + 0.3 * np.exp(-T / 120) + 0.1 * np.exp(-T / 15), False),
        ("auto2expInt", CURVE, False),
        ("autoPWLinFit", CURVE, True),
        ("global", CURVE, True),
        ("loadPBProfile", CURVE, True),
        ("none", T**0, True),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_bleach_method_recovers_a_known_baseline(method, baseline, divides, noise):
    profile = 1 / baseline if method == "loadPBProfile" else None
    well = block_well(1000 * baseline * (1 + SPIKES), noise, profile, bleaching=method)
    error = well.traces.dff[:, 0] - (SPIKES if divides else SPIKES * baseline)
    assert np.sqrt(np.mean(error**2)) < 0.015


def test_features_of_a_known_response():
    well = block_well(1000 * (1 + SPIKES))
    expected = {"peakAmp": 1, "miASR": 11, "UpHalfTime": 9.5 / 30, "downHalfTime": (10 + 8 * np.log(2)) / 30}
    expected |= {
        "tau1": 8 / 30,
        "AUC": 1 / (1 - np.exp(-1 / 8)),
        "nAUC": 0,
        "ampPA": 1,
        "t0PA": 0,
        "swmiASR": 11,
    }
    assert {name: well.summary[name] for name in expected} == pytest.approx(expected, abs=2e-3)
    place = {"xCentPos": 12.5, "yCentPos": 5.5, "bboxUx": 10, "bboxUy": 4, "bboxDx": 15, "bboxDy": 7}
    own = place | {"synapseSize": 24, "maxSyn": 1, "UpHalfTime": 9.5 / 30, "rawBaseFluor": 1000, "rawDFF": 1}
    assert {name: well.synapses[name][0] for name in own} == pytest.approx(own, rel=1e-4)


def test_partial_windows_measure_each_pulse_of_a_burst():
    burst = sum(
        k * (onset <= T) * np.exp(-np.abs(T - onset) / 1.5) for k, onset in enumerate((112, 124, 137), 1)
    )
    well = block_well(
        1000 * (1 + burst), pulses=1, partial_hz=2.4, partial_delay_ms=1000 / 3, partial_pulses=3
    )
    for k in (1, 2, 3):
        assert well.partials[f"synapseAmplitude{k}"] == pytest.approx(k, abs=0.01)
        assert well.partials[f"synapseMaxFrame{k}"] == 3
        assert well.partials[f"tau_{k}"] == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize(
    ("trace", "changes", "words"),
    [
        (1 + SPIKES, {"delay_ms": 110_000 / 30}, "at rest"),
        (1 + SPIKES, {"baseline_frames": 120, "temporal_threshold_sd": 0}, "first 120 frames"),
        (CURVE * (1 + SPIKES), {}, "too low"),
        (1 + SPIKES, {"delay_ms": 0, "pulses": 1, "window_frames": 90}, "noise"),
        (
            1 + SPIKES,
            {"bleaching": "2expInt", "baseline_frames": 190, "temporal_threshold_sd": 0},
            "last 190",
        ),
        (-1 + 0 * T, {}, "black level"),
    ],
)
def test_misleading_numbers_come_with_a_warning(trace, changes, words):
    assert any(words in warning for warning in block_well(1000 * trace, 3, **changes).warnings)


def test_what_a_response_does_not_show_is_missing():
    rising = measure(np.arange(10.0)[:, None], 30)
    assert np.isnan([rising.tau_s, rising.down_s]).all()
    assert (rising.peak, rising.error) == (9, 1)


def test_tau_of_two_exponentials_stays_that_of_the_crossings():
    t = np.arange(120)
    y = 0.7 * np.exp(-t / 3) + 0.3 * np.exp(-t / 25)
    t80, t10 = np.interp([-0.8, -0.1], -y, t)
    assert measure(y[:, None], 1, np.array([0.005])).tau_s == pytest.approx((t10 - t80) / np.log(8))


def test_a_window_may_be_longer_than_the_period():
    assert stimulus_windows(replace(RECIPE, pulses=1, window_frames=100), 240)[0].shape == (1, 100)


def test_fractional_periods_do_not_drift():
    windows = stimulus_windows(replace(RECIPE, pulses=4), 296)[0]
    assert (windows[:, 0].tolist(), windows.shape[1]) == ([30, 96, 163, 230], 66)
    with pytest.raises(TrialError, match="ends at frame 296, past the end"):
        stimulus_windows(replace(RECIPE, pulses=4), 295)
    with pytest.raises(TrialError, match="partial window ends"):
        stimulus_windows(replace(RECIPE, partial_hz=1, partial_pulses=3), 296)


@given(st.lists(st.integers(0, 19), min_size=1, max_size=30))
def test_selected_frames_come_in_their_order(frames):
    movie = select_frames(Movie.from_array(np.arange(20).reshape(20, 1, 1, 1)), np.array(frames))
    assert movie.read(0, len(frames)).ravel().tolist() == frames


DOSES = np.repeat([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10], 3)


@given(st.floats(0.05, 2), st.floats(0.6, 3), st.sampled_from([-0.8, 2]), st.sampled_from([1, 1e-9, 1e4]))
def test_dose_fit_is_exact_in_any_unit(ec50, hill, change, unit):
    fit = fit_doses(DOSES * unit, 1 + change * DOSES**hill / (DOSES**hill + ec50**hill))
    assert (fit.ec50 / unit, fit.hill, fit.end) == pytest.approx((ec50, hill, 1 + change), rel=1e-3)


def test_dose_interval_covers_the_truth_and_no_effect_gives_no_ec50():
    noise = np.random.default_rng(0).normal(0, 0.04, (40, len(DOSES)))
    fits = [fit_doses(DOSES, DOSES / (DOSES + 0.3) + each) for each in noise]
    assert sum(fit.ec50_low < 0.3 < fit.ec50_high for fit in fits) >= 35
    assert sum(np.isfinite(fit_doses(DOSES, 1 + each).ec50) for each in noise[:10]) <= 1
    assert "outside" in fit_doses(DOSES, DOSES / (DOSES + 200)).note


def fit_peaks(responses, conditions, silent=False):
    responds = np.ones((len(responses), 2), bool) & ~np.reshape(silent, (-1, 1))
    series = fit_plate(dict.fromkeys(FEATURES, responses), conditions, responds)
    return {each.compound: each for each in series if each.feature == "peakAmp"}


@pytest.mark.parametrize(
    "conditions",
    [
        {"Compound": ["a"] * 24 + ["b"] * 24, "Dose": [*DOSES, *DOSES]},
        {"a": [*DOSES, *0 * DOSES], "b": [*0 * DOSES, *DOSES]},
    ],
    ids=["named", "zeros for the other"],
)
def test_each_compound_gets_its_own_wells(conditions):
    series = fit_peaks(np.concatenate([DOSES / (DOSES + 0.1), DOSES / (DOSES + 1)]), conditions)
    assert [each.fit.ec50 for each in series.values()] == pytest.approx([0.1, 1])


TWO_DRUGS = np.r_[1 - DOSES[3:] / (DOSES[3:] + 0.1), 1 - DOSES[3:] / (DOSES[3:] + 1), 1, 1]
NAMES, DOSED = ["a"] * 20 + ["A"] + ["b"] * 21, [*DOSES[3:], *DOSES[3:]]


@pytest.mark.parametrize(
    "conditions",
    [
        {"Drug": [*NAMES, "DMSO", "vehicle control"], "Dose (uM)": [*DOSED, 0.1, None]},
        {"treatment": [*NAMES, None, None], "µM": [*DOSED, 0, 0], "control": [0] * 42 + [1, 1]},
        {"compound": [*NAMES, "", ""], "conc": [*DOSED, None, None], "Is control": ["no"] * 42 + ["Yes"] * 2},
        {
            "a": [*DOSES[3:], *[None] * 23],
            "b": [*[0] * 21, *DOSES[3:], 0, 0],
            "DMSO": [None] * 42 + [0.1] * 2,
        },
    ],
)
def test_controls_enter_the_fit_of_every_compound(conditions):
    series = list(fit_peaks(TWO_DRUGS, conditions).values())
    assert [each.fit.ec50 for each in series] == pytest.approx([0.1, 1])
    assert [(each.n_wells, each.use[-1], each.doses[-1]) for each in series] == [(23, "fitted", 0)] * 2
    assert not list(doubt_fits(series, conditions))


def test_a_column_that_hides_two_curves_is_named_and_one_that_does_not_is_not():
    conditions = {"dose": [*DOSED, 0, 0], "Batch": [1, 2] * 22, "What": ["x"] * 21 + ["y"] * 23}
    noisy = TWO_DRUGS + np.random.default_rng(0).normal(0, 0.03, 44)
    ((_, doubt),) = doubt_fits(list(fit_peaks(noisy, conditions).values()), conditions)
    assert "different curves by What" in doubt
    assert "holds text" in next(doubt_fits([], {"Dose (uM)": ["1", "ten"]}))[1]
    assert "in 1 of the wells" in next(doubt_fits([], {"drug": ["a", None, ""], "dose": [1, 3, 0]}))[1]


def test_silenced_wells_count_as_zero_and_dead_ones_do_not():
    responses = 1 / (1 + (DOSES / 0.2) ** 2)
    silent = (responses < 0.01) | (np.arange(len(DOSES)) == 4)
    (series,) = fit_peaks(np.where(silent, 0.25, responses), {"a": DOSES}, silent).values()
    assert (series.n_wells, series.n_silent, series.use[4]) == (23, 6, "left out: silent, perhaps dead")
    assert series.fit.ec50 == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize(
    ("radius_px", "photons", "gain", "amplitude"),
    [(3, 200, 1, 1), (2, 3, 30, 1.5), (2, 3, 30, 0)],
    ids=["flat tops", "few photons", "noise alone"],
)
def test_another_camera_and_other_shapes(radius_px, photons, gain, amplitude):
    """Discs, a slow rise, an electron multiplier's skewed noise, and a pixel that flickers throughout."""
    rng, t = np.random.default_rng(3), np.arange(240)
    centres = np.mgrid[8:64:16, 8:64:16].reshape(2, -1).T + rng.uniform(-2, 2, (16, 2))
    discs = sum(np.hypot(*(np.mgrid[:64, :64] - centre[:, None, None])) <= radius_px for centre in centres)
    since = (t - 50).clip(0)
    light = photons * (
        0.1 + discs * (1 + amplitude * np.exp(-since / 12) * (1 - np.exp(-since)))[:, None, None]
    )
    frames = 100 + gain * rng.gamma(rng.poisson(light))
    frames[:, 1, 30] = rng.integers(0, 20_000, 240)
    well = analyse(frames, pulses=1)
    assert f1(well, centres) == 1 if amplitude else well.summary["nSynapses"] == 0
    assert well.summary["error"] == (0 if amplitude else 1)


def test_a_packed_field_does_not_raise_its_own_threshold():
    _, frames, centres = simulate(seed=31, side_px=64, n_synapses=48)
    assert f1(analyse(frames), centres) >= 0.95


def boutons(width_px):
    y, x = np.indices((72, 96))
    centres = np.mgrid[14:72:22, 14:96:23].reshape(2, -1).T
    return sum(
        np.exp(-((y - row) ** 2 + (x - column) ** 2) / 2 / width_px**2) for row, column in centres
    ), centres


@pytest.mark.parametrize(("n_frames", "photons"), [(20, 22), (24, 80), (120, 15)])
def test_a_slow_response_that_outlasts_a_short_movie(n_frames, photons):
    spots, centres = boutons(2.5)
    t = np.arange(n_frames) / n_frames
    response = np.clip((t - 0.25) / 0.1, 0, 1) * np.exp(-np.maximum(t - 0.35, 0) / 0.4)
    frames = 100 + np.random.default_rng(1).poisson(4 + photons * spots * (1 + 0.6 * response[:, None, None]))
    well = analyse(frames, frame_rate_hz=1, stimulus_hz=0, delay_ms=0, pulses=1, baseline_frames=5)
    assert (f1(well, centres), well.warnings) == (1, [])
    assert well.summary["peakAmp"] == pytest.approx(0.6, rel=0.15)


def test_real_phluorin_boutons(public_data):
    frames = tifffile.imread(public_data / "imaging/synapses/synactj_boutons.tif")
    well = analyse(frames, frame_rate_hz=0.5, stimulus_hz=0, delay_ms=0, pulses=1, baseline_frames=5)
    assert 10 <= well.summary["nSynapses"] <= 15
    assert well.summary["peakAmp"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(("twitch_px", "amplitude"), [(0.15, 0), (1.2, 0), (0.15, 0.5)])
def test_a_twitch_makes_no_synapse_and_hides_none(twitch_px, amplitude):
    spots, _ = boutons(1.8)
    since = (np.arange(240) - 40) % (200 / 3)
    response = np.exp(-since / 8) * (np.arange(240) >= 40)
    moved = [(1 + amplitude * r) * ndimage.shift(spots, (twitch_px * r, 0), order=1) for r in response]
    well = analyse(100 + np.random.default_rng(2).poisson(20 + 400 * np.array(moved)))
    assert well.summary["nSynapses"] == (12 if amplitude else 0)


def test_a_missing_sample_voids_only_its_own_trace():
    traces = np.full((20, 2), 5.0)
    traces[10] = 10, np.nan
    dff = correct_bleaching(traces, "linInt", 5)
    assert dff[10, 0] == 1 and np.isnan(dff[:, 1]).all()
