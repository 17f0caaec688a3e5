from dataclasses import replace

import numpy as np
import pytest

import gluflow
from gluflow.registration.motion import Excluded, Failure, MotionField, Registration
from gluflow.report.packing import Bins, envelope
from gluflow.report.page import read_verdict

from ..wiring import paths
from .staged import Staged


def verdict_of(staged, job=None):
    verdict = read_verdict(staged.finish(job).folder / "report.html")
    return verdict.level, verdict.headline, [f"{each.subject} {each.message}" for each in verdict.findings]


def test_sound_experiment_is_good(tmp_path):
    assert verdict_of(Staged(tmp_path).write()) == ("good", "4 sources in 3 trials. Every check passed.", [])


def test_each_failed_trial_has_its_earliest_reason(tmp_path):
    staged = Staged(tmp_path, n_frames=(100,) * 4, failures={0: "register", 1: "align", 3: "extract"})
    assert verdict_of(staged.write()) == (
        "warning",
        "4 sources in 1 of 4 trials. 3 things to check.",
        [
            "trial_1 failed and is left out. The file is cut off.",
            "trial_2 failed and is left out. It shows another field.",
            "trial_4 failed and is left out. Too few frames are left.",
        ],
    )


@pytest.mark.parametrize("failed", [(paths.SOURCES,), (paths.ALIGNMENT, paths.SOURCES)])
def test_failed_path_still_gives_valid_files(tmp_path, failed):
    staged = Staged(tmp_path).write()
    for pattern in failed:
        staged.save(pattern, Failure("Nothing is in focus."))
    level, _, findings = verdict_of(staged)
    assert level == "failed" and all(finding.endswith("Nothing is in focus.") for finding in findings)
    assert (tmp_path / "exports/sources.csv").read_text().startswith("path,source,y_px")
    with gluflow.open_results(tmp_path) as results:
        assert (results.path().dff().shape, len(results.path().trials)) == ((0, 0), 3)


def test_failed_path_does_not_cost_the_other(tmp_path):
    first = Staged(tmp_path, failures=dict.fromkeys(range(3), "register")).write()
    first.save(paths.ALIGNMENT, Failure("No trial was registered."))
    second = Staged(tmp_path, path=2).write()
    level, headline, findings = verdict_of(first, replace(first.job(), trials=first.trials + second.trials))
    assert (level, headline) == ("warning", "4 sources in 3 of 6 recordings. 3 things to check.")
    assert findings[0].startswith("Path 1: trial_1 failed")
    assert (tmp_path / "exports/path2_labels.tif").exists()


@pytest.mark.parametrize(
    ("field_px", "reliability", "warns"), [(0.5, 0.2, True), (0, 0.2, False), (0.5, 0.4, False)]
)
def test_faint_sources_are_doubted_only_in_tissue_that_deforms(tmp_path, field_px, reliability, warns):
    class Faint(Staged):
        def fit_tests(self):
            return replace(super().fit_tests(), reliability=np.full(4, reliability))

        def save(self, pattern, value, *where):
            if isinstance(value, Registration):
                value = replace(value, motion_field=MotionField(size_px=field_px))
            super().save(pattern, value, *where)

    findings = verdict_of(Faint(tmp_path).write())[2]
    assert [finding[:21] for finding in findings] == ["The sources are faint"] * warns


class Troubled(Staged):
    def excluded(self, index):
        flags = super().excluded(index)
        flags[200:] = [Excluded.USER, Excluded.BLANK, 0][index]
        return flags

    def registration(self, index):
        return replace(
            super().registration(index), saturated_share=0.02 * (index == 2), precision_px=0.4 * index
        )

    def traces(self, index):
        traces = super().traces(index)
        traces["F0"][2, 0, 100:110] = 1e-3
        return traces


def test_troubles_are_named_but_frames_that_the_user_excluded_are_not(tmp_path):
    level, _, findings = verdict_of(Troubled(tmp_path).write())
    beginnings = [
        "trial_2 lost 25% of its frames, mostly as blank",
        "trial_3 is saturated in 2.0%",
        "trial_3 is too dim",
        "The baseline of 1 source comes too near zero",
    ]
    assert level == "warning"
    assert [finding[: len(start)] for finding, start in zip(findings, beginnings, strict=True)] == beginnings


class Fading(Staged):
    def _alignment(self):
        return replace(
            super()._alignment(),
            correlations=np.array([0.98, 0.6, 0.97]),
            detector=replace(self.detector, offset_doubt=np.array([20.0, 0])),
        )

    def _sources(self):
        return replace(super()._sources(), estimated=[])

    def global_f(self, index):
        return super().global_f(index) / (1 + index)


def test_poor_match_doubtful_estimates_and_bleaching_are_named(tmp_path):
    match, decay, offset, bleaching = verdict_of(Fading(tmp_path).write())[2]
    assert match.startswith("trial_2 matches the other trials poorly (0.60, against 0.97")
    assert offset.startswith("The detector's offset is uncertain by 20 counts")
    assert "an assumed 0.03 s" in decay and bleaching.startswith("The field dims to 33%")


class Sliding(Staged):
    def registration(self, index):
        offset = self.detector.offset + 40 * (index == 1)
        return replace(super().registration(index), detector=replace(self.detector, offset=offset))

    def traces(self, index):
        traces = super().traces(index)
        traces["dF_denoised"][2, 0] += 500 * (self.shifts_px(index)[:, 1] > 0)
        return traces


def test_a_source_that_follows_the_motion_and_a_trial_with_another_offset_are_named(tmp_path):
    offset, motion = verdict_of(Sliding(tmp_path, n_frames=(3000,) * 3).write())[2]
    assert offset.startswith("trial_2 has a detector offset +40 counts from the other trials'")
    assert motion.startswith("Motion explains much of the activity of 1 source (3).")
    shares = np.genfromtxt(tmp_path / "exports/sources.csv", delimiter=",", names=True)["motion_share"]
    assert shares[2] > 0.9 and shares[[0, 1, 3]].max() < 0.02


def test_no_sources_is_a_warning(tmp_path):
    level, _, (finding,) = verdict_of(Staged(tmp_path, centres_px=np.zeros((0, 2), int)).write())
    assert level == "warning" and finding.startswith("No sources were found")


@pytest.mark.parametrize(("greatest", "reduce"), [(False, np.nanmean), (True, np.nanmax)])
def test_bins_do_not_depend_on_the_blocks(greatest, reduce):
    traces = np.random.default_rng(0).normal(size=(2, 70))
    traces[:, 8:12] = np.nan
    bins = Bins(2, 70, 7, greatest=greatest)
    for start, stop in [(0, 3), (3, 5), (5, 42), (42, 70)]:
        bins.add(start, traces[:, start:stop])
    np.testing.assert_allclose(bins.result(), reduce(traces.reshape(2, 10, 7), axis=2), atol=1e-6)


def test_thinning_keeps_the_extremes():
    trace = np.zeros(10_001)
    trace[[1234, 7777, 10_000]] = 5, -3, 9
    kept = envelope(trace, 100)
    assert len(kept) <= 100 and {1234, 7777, 10_000} <= set(kept)
