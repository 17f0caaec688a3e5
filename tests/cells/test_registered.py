import numpy as np
import pytest

from gluflow.assays.astrocyte.simulate import score_astrocyte, simulate_astrocyte
from gluflow.assays.cell_traces.simulate import score_cell_traces, simulate_cells


def shaken(scene):
    shifts = np.rint(3 * np.sin(np.arange(len(scene.discs.dff))[:, None] / [2.3, 3.7])).astype(int)
    return np.array(
        [np.roll(frame, shift, (0, 1)) for frame, shift in zip(scene.frames(), shifts, strict=True)]
    )


def test_cell_traces_with_flyback_columns_and_a_flash(bench):
    scene = simulate_cells(3, size_px=96, n_frames=150, n_cells=8)
    frames = shaken(scene)
    frames[:, :, :2], frames[60, 30:40] = 900, 3000
    bench.movie(frames)
    bench.draw((96, 96), ("stim", "stimulus", np.s_[20, 30]))
    bench.run("cell_traces", registered=True, crop_left_px=2)
    scores, rois = score_cell_traces(scene, bench.out), bench.table("rois.csv")
    assert scores["f1"] == 1
    assert np.max([scores["area"], scores["dff restingFit"]]) < 0.05
    assert bench.table("bad_frames.csv")["frame"].tolist() == [61]
    true_px = np.hypot(*(scene.discs.centres_px - (20, 30)).T)
    assert np.sort(rois["distance_px"]) == pytest.approx(np.sort(true_px), abs=1)


def test_astrocyte_with_a_wave(bench):
    scene = simulate_astrocyte(3, n_frames=140)
    bench.movie(shaken(scene))
    bench.run("astrocyte", registered=True)
    scores = score_astrocyte(scene, bench.out, 0.5)
    assert scores["f1"] == 1
    assert np.max([scores["dff"], scores["growth"], scores["distance"]]) < 0.05
