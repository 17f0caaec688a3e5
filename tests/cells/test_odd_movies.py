import json

import numpy as np
import pytest


def odd_movies():
    frames = np.random.default_rng(0).poisson(20, (12, 40, 50)).astype(np.float32)
    frames[:, 10:24, 20:34] += 100
    holed = frames.copy()
    holed[5], holed[::2, :, :3] = np.nan, np.nan
    return {
        "bytes é": frames.astype(np.uint8),
        "signed": (frames - 60).astype(np.int16),
        "small values": frames * 1e-6,
        "holed": holed,
        "short": frames[:2],
        "flat": np.full((12, 5, 5), 7, np.uint16),
        "void": frames * np.nan,
    }


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("assay", "usable"), [("astrocyte", 6), ("cell_traces", 5)])
def test_the_cell_is_found_or_the_movie_is_flagged(bench, assay, usable):
    for name, frames in odd_movies().items():
        bench.movie(frames, name)
    bench.run(assay, {"pixel_size_um": 0.5, "axes": "TYX"})
    rois = bench.table("rois.csv")
    assert len(rois) == len(set(rois["movie"])) == usable - 1
    assert rois["area_px"].tolist() == pytest.approx([196] * len(rois), rel=0.1)
    assert f"in {usable} of 7 movies" in bench.report
    assert "none of its frames holds a number" in bench.report


def test_forgotten_channels_do_not_pass_as_good(bench):
    frames = np.random.default_rng(0).poisson(20, (24, 40, 50)).astype(np.uint16)
    frames[::2, 10:24, 20:34] += 100
    bench.movie(frames)
    bench.run("cell_traces")
    verdict = json.loads((bench.out / "verdict.json").read_text())
    assert verdict["verdict"] != "good"
    assert any("acquisition.channels to 2" in finding["message"] for finding in verdict["findings"])
