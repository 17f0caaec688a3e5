"""The report's paragraph for a paper says what the run did, and nothing that it did not."""

import re
from dataclasses import replace

import numpy as np

import gluflow
from gluflow.assays.glutamate.report.methods_paragraph import methods_section
from gluflow.assays.glutamate.report.trials import TrialDigest
from gluflow.config.root import Settings
from gluflow.registration.motion import Excluded

from .staged import Staged


def paragraph_in(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return re.search(r'"(We analysed [^"]*)"', page)[1]


def missing(phrases, paragraph):
    return [phrase for phrase in phrases if phrase not in paragraph]


class Interrupted(Staged):
    def excluded(self, index):
        flags = super().excluded(index)
        flags[22:27] |= np.uint8(Excluded.USER)  # two of them are out of focus too
        return flags


def test_it_gives_the_runs_values_and_where_each_came_from(tmp_path):
    staged = Interrupted(tmp_path, failures={1: "register"}).write()
    (tmp_path / "curation.csv").write_text("source\n2\n")
    settings = Settings(
        extraction={"detector_gain": 80, "false_discovery_rate": 0.005},
        export={"curation": str(tmp_path / "curation.csv")},
    )
    paragraph = paragraph_in(staged.finish(replace(staged.job(), settings=settings)).folder)
    expected = [
        f"2 trials (580 frames at 200 Hz) with gluflow {gluflow.__version__}.",
        "left out 1 further trial",
        "by a rigid, subpixel shift.",
        "14 frames (2.4%: 10 excluded by the user, 4 out of focus)",
        "offset was 5 counts (estimated from the data)",
        "gain was 80 counts per photon (set by the user)",
        "decay time of 30 ms (estimated from the data) and",
        "1.25 pixels (assumed)",
        "set to 0.5%, this gave 4 sources.",
        "we rejected 1 source, which left 3.",
    ]
    assert missing(expected, paragraph) == []
    assert not re.search("non-rigid|rise time|Responses|merged", paragraph)


def test_it_names_the_kind_of_registration(tmp_path):
    def described(*digests, **registration):
        section = methods_section(path, digests, Settings(registration=registration), np.zeros(4, bool))
        return section.parts[0].data["text"]

    rigid = TrialDigest(field_px=0, bend_px=0)
    with gluflow.open_results(Staged(tmp_path).write().finish().folder) as results:
        path = results.path()
        bent = described(
            rigid, replace(rigid, field_px=0.4), replace(rigid, field_px=0.3, bend_px=1), channel=2
        )
        assert missing(["in channel 2", "In 2 trials, non-rigid", "and 1 trial also by"], bent) == []
        path.details["detector_offset"] = np.zeros(2)
        assert "offset was assumed to be zero" in described(*[rigid] * 3)
        assert "against a reference stack." in described(*[replace(rigid, follows_stack=True)] * 3)
        lacks_stack = replace(rigid, uncorrected="it has no stack")
        for still in (described(*[rigid] * 3, max_shift_px=0), described(*[lacks_stack] * 3)):
            assert "Motion was not corrected." in still and "registered" not in still
