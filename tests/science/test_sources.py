from dataclasses import replace

import numpy as np
import pytest

from gluflow.assays.glutamate.detection import archive
from gluflow.assays.glutamate.detection.choose import choose_sources
from gluflow.assays.glutamate.detection.per_trial import view_trial
from gluflow.assays.glutamate.settings import ExtractionSettings
from gluflow.assays.glutamate.simulate.raster import match_centres
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.traces import extract
from gluflow.rois.traces import measure_rois

SCENE = Scene(height=32, width=64, rate_hz=100, trials=2, frames=1200, dendrites=2, synapses=10, photons=10)
SCENE = replace(SCENE, motion_px=1.5, decay_s=0.04)


@pytest.fixture(scope="module")
def recording(lab):
    return lab.record(replace(SCENE, channels=2, offset=-150), seed=1)


@pytest.fixture(scope="module")
def analysed(lab, recording):
    return lab.analyse(*recording, SCENE.rate_hz)


def test_synapses_and_their_traces_are_recovered(analysed):
    figures = analysed.figures
    assert figures["f1"] >= 0.95
    assert figures["position_px"] < 0.15
    assert figures["amplitude"] == pytest.approx(1, abs=0.07)
    assert figures["recovered"] > 0.88
    np.testing.assert_allclose(analysed.sources.footprints.sum(axis=(1, 2)), 1, rtol=1e-5)


def test_events_are_areas_and_the_baseline_is_unbiased(analysed, recording):
    found, true = match_centres(analysed.sources.peaks_px, analysed.true_px, 2)
    df_ls, denoised, events, _ = analysed.traces[:, found, 0]
    np.testing.assert_allclose(np.nansum(events, axis=1), np.nansum(denoised, axis=1), rtol=0.05)
    quiet = (recording[1].df[true] < 1) & np.isfinite(df_ls)
    assert abs(df_ls[quiet].mean()) < 0.02 * np.nanmean(analysed.traces[3, found, 0])


def test_dff_does_not_depend_on_the_detectors_offset(lab, analysed, recording):
    shifted = lab.analyse([movie + 900 for movie in recording[0]], recording[1], SCENE.rate_hz)
    assert np.nanmean(shifted.traces[3]) == pytest.approx(np.nanmean(analysed.traces[3]), rel=0.01)


def test_the_second_channel_keeps_its_own_slower_decay(analysed):
    def gamma(channel):
        traces = np.nan_to_num(analysed.traces[1, :, channel])
        return np.median((traces[:, 1:] / np.maximum(traces[:, :-1], 1e-9))[traces[:, :-1] > 100])

    assert gamma(1) == pytest.approx(np.exp(-1 / 15), abs=1e-3)
    assert gamma(0) == pytest.approx(np.exp(-1 / 4), abs=0.04)
    glutamate, calcium = np.nan_to_num(analysed.traces[1]).swapaxes(0, 1)
    assert np.median([np.corrcoef(*pair)[0, 1] for pair in zip(glutamate, calcium, strict=True)]) > 0.6


@pytest.mark.parametrize(
    "changes",
    [
        {"decay_s": 0.025, "width_px": 1.0},
        {"decay_s": 0.12, "frames": 2400},
        {"width_px": 2.2, "spacing_px": 5},
    ],
)
def test_the_indicator_is_estimated(lab, changes):
    scene = replace(SCENE, synapses=7, **changes)
    movies, truth = lab.record(scene, seed=2)
    result = lab.analyse(movies, truth, scene.rate_hz)
    assert result.figures["f1"] >= 0.9
    assert result.sources.indicator.decay_s == pytest.approx(scene.decay_s, rel=0.2)
    assert result.sources.indicator.width_px == pytest.approx(np.median(truth.widths_px), rel=0.15)


@pytest.mark.parametrize("rise_s", [0, 0.03])
def test_a_slow_indicators_rise_is_told_from_none(lab, rise_s):
    scene = replace(SCENE, synapses=7, decay_s=0.15, rise_s=rise_s, frames=2400)
    movies, truth = lab.record(scene, seed=4)
    indicator = lab.analyse(movies, truth, scene.rate_hz).sources.indicator
    assert indicator.rise_s == pytest.approx(rise_s, rel=0.5)
    assert indicator.decay_s == pytest.approx(scene.decay_s, rel=0.2)


@pytest.mark.parametrize("changes", [{}, {"depth_px": 1.2, "photons": 40}, {"smear": 0.4}, {"bleach_s": 20}])
def test_nothing_but_release_makes_sources(lab, changes):
    movies, truth = lab.record(replace(SCENE, event_hz=0, **changes), seed=3)
    for movie in movies:
        movie[:, :, 9, 30] += 3000
        movie[100::150] += 1000
        movie[500:520] = 0
    result = lab.analyse(movies, truth, SCENE.rate_hz)
    assert result.figures["found"] <= 1
    assert np.isfinite(result.global_f[0, result.excluded == 0]).all()
    assert np.isnan(result.global_f[0, 100])


def test_release_in_step_with_a_stimulus_is_not_taken_for_drift(lab):
    result = lab.analyse(*lab.record(replace(SCENE, event_hz=0.3, evoked_share=0.9, photons=20), seed=4), 100)
    assert result.figures["f1"] >= 0.9
    assert result.figures["amplitude"] == pytest.approx(1, abs=0.1)


def test_the_baseline_follows_bleaching(lab):
    movies, truth = lab.record(replace(SCENE, bleach_s=30), seed=5)
    result, time_s = lab.analyse(movies, truth, SCENE.rate_hz), np.arange(2 * SCENE.frames) / SCENE.rate_hz

    def lifetime_s(trace):
        seen = np.isfinite(trace)
        return -1 / np.polyfit(time_s[seen], np.log(trace[seen]), 1)[0]

    assert lifetime_s(np.nanmean(result.traces[3, :, 0], axis=0)) == pytest.approx(30, rel=0.12)
    # The whole field also holds dark counts, which do not bleach.
    raw = np.where(result.excluded == 0, np.concatenate(movies).mean(axis=(1, 2, 3)), np.nan)
    assert lifetime_s(result.global_f[0]) == pytest.approx(lifetime_s(raw), rel=0.1)


def test_threads_change_no_bit(lab, analysed, recording):
    np.testing.assert_array_equal(lab.analyse(*recording, SCENE.rate_hz, threads=3).traces, analysed.traces)


def test_regions_join_without_losing_or_doubling_a_source(analysed, monkeypatch):
    monkeypatch.setattr(archive, "REGION_BYTES", (1, 1))
    assert len(analysed.archive.cores(10)) > 3
    tiled = choose_sources(analysed.archive, ExtractionSettings(), threads=2)
    found, _ = match_centres(tiled.peaks_px, analysed.sources.peaks_px, 0.3)
    assert len(found) == len(tiled.peaks_px) == len(analysed.sources.peaks_px)


def test_stretches_join_without_a_seam(analysed, monkeypatch):
    monkeypatch.setattr(extract, "STRETCH_WINDOWS", (1, 1))
    parts = list(extract.Extractor(analysed.trials[0], analysed.sources, ExtractionSettings()).stretches())
    joined, whole = (
        np.concatenate([part.traces for part in parts], axis=3),
        analysed.traces[..., : SCENE.frames],
    )
    assert len(parts) == 3
    assert np.nanstd(joined[0] - whole[0]) < 0.1 * np.nanstd(whole[0])


def test_a_trial_measures_its_own_footprints(analysed):
    # Shown footprints half a pixel off, the data pull them back.
    sources = analysed.sources
    wrong = replace(sources, peaks_px=sources.peaks_px + np.array([0, 0.5]))
    view = view_trial(analysed.archive, wrong)
    columns = np.arange(view.profiles.shape[2])
    centres_px = sources.corners_px[:, 1] + view.profiles.sum(axis=1) @ columns
    assert np.median(np.abs(centres_px - sources.peaks_px[:, 1])) < 0.15
    assert len(match_centres(view.peaks_px, analysed.true_px, 2)[0]) >= 7


def test_an_roi_follows_its_synapse_and_sums_its_light(analysed, recording):
    trial, truth = analysed.trials[0], recording[1]
    index = truth.df.std(axis=1).argmax()
    y, x = np.indices(trial.coverage.shape)
    disk = np.nonzero(np.hypot(y - analysed.true_px[index, 0], x - analysed.true_px[index, 1]) < 2)
    traces, kept = measure_rois(trial, [disk, (np.array([0]), np.array([0]))]), trial.excluded == 0
    for trace in (traces.f[0, 0], traces.f_svd[0, 0] * len(disk[0])):
        assert np.corrcoef(trace[kept], truth.df[index, : SCENE.frames][kept])[0, 1] > 0.7
        assert trace[kept].mean() == pytest.approx(np.sum(trial.mean_image[0][disk] + 150), rel=0.03)
    assert np.isnan(traces.f[1]).all()
