"""What the verdict says of each test of the fit, from staged figures."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gluflow.assays.glutamate.sources import Planted

from ..wiring import paths
from .staged import PLANTED, Staged


def verdict_with(folder, planted=PLANTED, **tests):
    staged = Staged(folder, n_frames=(200,)).write()
    changed = replace(staged.fit_tests(), **{name: np.array(value)[()] for name, value in tests.items()})
    staged.save(paths.SOURCES, replace(staged._sources(), tests=changed, planted=planted))
    return json.loads((staged.finish().folder / "verdict.json").read_text())


def test_the_checks_are_the_staged_figures(finished):
    checks = json.loads((finished.folder / "verdict.json").read_text())["checks"]
    assert checks["path1"] == pytest.approx(
        {
            "noise_ratio": 1.05,
            "misfit": 0.01,
            "line_agreement": 0.97,
            "drift_widths": 0.1,
            "reliability": 0.75,
            "smallest_found_dff": 0.4,
            "recovered_amplitude": 0.98,
            "sample_s": 1.5,
        }
    )


NONE_FOUND = replace(PLANTED, found=np.zeros(12, bool), recovered=np.full(12, np.nan))
FAULTS = {
    "The residual has 2.4 times the variance of shot noise": {"noise_ratio": 2.4},
    "The model fits poorly around 2 sources (2, 4)": {"misfit": [0, 0.3, 0, 0.2]},
    "Even and odd lines agree on only 40%": {"agreement": [0.4] * 4},
    "The halves of the recording disagree on the place of 2 sources (1, 3)": {
        "drift_widths": [2, np.nan, 1, 0]
    },
    "The traces fall with a time constant of 90 ms, but extraction.decay_s is 30 ms": {"decay_s": 0.09},
    "The traces fall with a time constant of 10 ms": {"decay_s": 0.01},
    "Added releases were mostly missed, even at a dF/F of 1.6": {"planted": NONE_FOUND},
    "Added releases came back at 49%": {"planted": replace(PLANTED, recovered=PLANTED.recovered / 2)},
    "Added releases came back at 147%": {"planted": replace(PLANTED, recovered=PLANTED.recovered * 1.5)},
}


@pytest.mark.parametrize("beginning", FAULTS)
def test_a_failed_test_is_the_only_finding(tmp_path, beginning):
    verdict = verdict_with(tmp_path, **FAULTS[beginning])
    (finding,) = verdict["findings"]
    assert verdict["verdict"] == "check" and finding["message"].startswith(beginning)


def test_one_odd_source_and_figures_that_were_not_measured_are_no_finding(tmp_path):
    verdict = verdict_with(tmp_path, Planted(), misfit=[0, 0.3, 0, 0], drift_widths=[np.nan] * 4, decay_s=0.0)
    unmeasured = {name for name, value in verdict["checks"]["path1"].items() if value is None}
    assert verdict["verdict"] == "good"
    assert unmeasured == {"drift_widths", "smallest_found_dff", "recovered_amplitude", "sample_s"}
