import numpy as np
import pytest
import tifffile
from scipy.io import loadmat

from gluflow.assays.cell_traces.analysis import analyse, biased_baselines, correlate, normalise
from gluflow.assays.cell_traces.cells import edit_cells, inspect_frames, segment_cells, substitute
from gluflow.assays.cell_traces.formats import read_metadata
from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.assays.cell_traces.simulate import (
    LAG_FRAMES,
    score_cell_traces,
    simulate_cells,
    write_demo,
    write_recording,
)
from gluflow.errors import GluflowError
from gluflow.movie import Movie
from gluflow.rois import means as median
from gluflow.rois.masks import rasterize
from gluflow.rois.means import project
from gluflow.rois.roi import Marks, Roi
from gluflow.rois.segment import label_regions


@pytest.mark.parametrize(("seed", "photons", "radius_px", "bleached"), [(0, 300, 4, 0.6), (1, 30, 8, 0.2)])
def test_recovers_simulated_cells(bench, seed, photons, radius_px, bleached):
    scene = simulate_cells(
        seed, size_px=22 * radius_px, radius_px=radius_px, photons=photons, bleached=bleached
    )
    write_recording(bench.raw / "F1_UG.tif", scene, bright=(1, 50, 51, 52, 299, 300), empty=(53, 120))
    bench.run("cell_traces", {})
    scores = score_cell_traces(scene, bench.out)
    assert scores["f1"] >= 0.9
    assert np.max([scores["area"], scores["bleaching"], scores["resting_bleaching"]]) < 0.1
    assert scores["dff restingFit"] < 0.05
    assert bench.table("bad_frames.csv")["frame"].tolist() == [1, 50, 51, 52, 53, 120, 299, 300]
    places = bench.table("rois.csv")[["y", "x"]].to_numpy()
    leader, follower = (np.linalg.norm(places - at, axis=1).argmin() + 1 for at in scene.discs.centres_px[:2])
    pair = (
        bench.table("F1_UG_correlation.csv")
        .set_index(["source", "target"])
        .loc[max(leader, follower), min(leader, follower)]
    )
    assert pair["best_lag_s"] == np.sign(follower - leader) * LAG_FRAMES / 8


def test_edits_reach_the_other_colour_and_the_apps_files(bench):
    settings = write_demo(bench.raw)["cell_traces"]
    bench.draw((128, 128), ("stim", "stimulus", np.s_[20, 30]), ("bg", "background", np.s_[:4, 10:60]))
    bench.run(
        "cell_traces", {}, **settings, drop_last_frames=3, save_stack=True, bad_frames=[7], good_frames=[200]
    )
    raw, stack = (
        tifffile.imread(bench.raw / "F1_UR.tif")[2:-3, :, 4:],
        tifffile.imread(bench.folder / "F1_UR_stack.tif"),
    )
    info, data = (
        loadmat(bench.folder / f"F1_UR_{name}.mat", simplify_cells=True)[name]
        for name in ("stackInfo", "ROIsData")
    )
    assert info["substitutedFrames"].tolist() == [5, 38, 39, 118]
    assert np.flatnonzero((raw != stack).any(axis=(1, 2))).tolist() == [4, 37, 38, 117]
    assert [info[name] for name in ("Width", "Height", "fps", "xPixelSize", "nFrames")] == [
        124,
        128,
        8,
        1.5,
        295,
    ]
    np.testing.assert_allclose(
        [info["mean"], info["median"], info["std"]],
        [stack.mean(0), np.median(stack, 0), stack.std(0, ddof=1)],
    )
    assert info["cMin"] == np.median(stack[:5])
    assert data["backgroundValue"] == pytest.approx(np.sort(info["mean"][:4, 6:56], None)[195:197].mean())
    means = np.column_stack([stack[:, data["ROIs"] == n].mean(axis=1) for n in range(1, 13)])
    np.testing.assert_allclose(bench.numbers("F1_UR_Traces.csv"), means, rtol=1e-14)
    for fit in ("background", "linFit", "expFit", "adaptedFit"):
        assert (bench.numbers(f"F1_UR_{fit}_dfF0.csv") == data[f"{fit}_dfF0"]).all()
    rois = bench.table("rois.csv")
    np.testing.assert_allclose(rois["distance_um"], 1.5 * np.hypot(rois["y"] - 20, rois["x"] - 30))


def test_baselines_have_their_closed_forms():
    t = np.arange(2000)
    dff = np.where((t >= 1000) & (t < 1005), 0.8, 0)
    free = np.column_stack([300 * np.exp(-3e-4 * t) * (1 + dff), 50 * np.exp(-3e-4 * t)])
    found = normalise(free + 100, 100)
    assert (found.rate, found.resting_rate) == pytest.approx((-3e-4, -3e-4), rel=0.01)
    np.testing.assert_allclose(found.dff["background"], free / 100)
    np.testing.assert_allclose(found.fits["linear"][:, 0], np.polyval(np.polyfit(t, free[:, 0], 1), t))
    for kind in ("exponential", "adapted", "resting"):
        np.testing.assert_allclose(found.dff[kind][:, 0], dff, atol=0.01)


def test_fits_at_rest_are_free_of_activity_and_noise():
    t = np.arange(900)
    dff = 0.8 * (t % 100 >= 50) * np.exp(-(t % 50) / 8)
    free = 200 * np.exp(-3e-4 * t) * (1 + dff) + np.random.default_rng(0).normal(0, 6, (5, 900))
    biases = biased_baselines(normalise(free.T + 100, 100))
    assert biases["exponential"] < -0.1 < 0.1 < biases["adapted"]
    found = normalise(free.T + 100, 100, at_rest=True)
    assert not biased_baselines(found) and found.rate == pytest.approx(-3e-4, rel=0.05)
    for kind in found.fits:
        assert found.dff[kind][50::100].mean() == pytest.approx(0.8, rel=0.03)


def test_cells_that_show_only_by_their_activity(bench):
    frames = np.random.default_rng(0).poisson(500, (60, 50, 60)).astype(np.uint16)
    frames[:, 10:20, 20:30] += np.resize([300, 200, 100], 60).astype(np.uint16)[:, None, None]
    frames[:, 10:20, 20:30] -= 200
    bench.movie(frames)
    bench.run("cell_traces")
    assert bench.table("rois.csv")["area_px"].tolist() == [pytest.approx(100, abs=5)]
    assert "the SD image was segmented" in bench.report


def test_correlation_is_the_lagged_sum():
    traces = np.random.default_rng(0).normal(1, 1, (50, 2))
    sums, r = correlate(traces, 3)
    assert sums[1, 0] == pytest.approx(sum(traces[t + 3, 1] * traces[t, 0] for t in range(47)))
    assert r[1, 0] == pytest.approx(np.corrcoef(traces[3:, 1], traces[:-3, 0])[0, 1])
    np.testing.assert_allclose(correlate(traces, -3)[0], sums.T)


@pytest.mark.parametrize("offset", [0, 100, 5000])
def test_activity_bleaching_and_offsets_are_not_bad_frames(offset):
    rng, t = np.random.default_rng(offset), np.arange(400)
    light = 300 * np.exp(-t / 250) * (1 + 3 * (t >= 100) * np.exp(-np.abs(t - 100) / 4))
    frames = offset + rng.poisson(light[:, None, None, None], (400, 1, 40, 50))
    frames[[102, 300], :, 5:8] += 4 * (offset + 900)
    frames[[0, 350, 351], :, 20:30] = offset + (offset > 0) * rng.integers(0, 3, (10, 50))
    found = inspect_frames(Movie.from_array(frames.astype(np.uint16)))
    assert np.flatnonzero(found.bright).tolist() == [102, 300]
    assert np.flatnonzero(found.empty).tolist() == [0, 350, 351]


def test_substitutes_are_interpolated():
    frames = np.array([99, 10, 99, 99, 40, 50, 99, 99], np.uint16).reshape(-1, 1, 1, 1)
    movie = substitute(Movie.from_array(frames), frames.ravel() == 99)
    assert [*movie.read(0, 3).ravel(), *movie.read(3, 8).ravel()] == [10, 10, 20, 30, 40, 50, 50, 50]


@pytest.mark.parametrize(("dtype", "n_frames", "n_counts"), [("u2", 40, 2**26), ("u2", 41, 1), ("f4", 6, 1)])
def test_the_median_is_numpys(dtype, n_frames, n_counts, monkeypatch):
    monkeypatch.setattr(median, "_MAX_COUNTS", n_counts)
    rng = np.random.default_rng(1)
    frames = (rng.random((n_frames, 1, 20, 30)) ** 3 * np.geomspace(1, 65535, 30)).astype(dtype)
    frames[:, 0, 0], frames[::2, 0, 1], frames[1::2, 0, 1] = 7, 0, 65535
    movie = Movie.from_array(frames)
    images = project(movie)
    error = np.abs(median.median_image(movie, images) - np.median(frames[:, 0].astype(float), axis=0))
    assert (error <= (images.sd / 30_000 if dtype == "f4" else 0)).all()


@pytest.mark.parametrize("seed", range(4))
def test_rings_on_uneven_light_and_nothing_in_noise(seed):
    rng, (y, x) = np.random.default_rng(seed), np.indices((160, 200))
    image = 300 - 0.006 * ((y - 80) ** 2 + (x - 100) ** 2) + rng.normal(0, 1 + 2 * seed, y.shape)
    assert not segment_cells(image, CellTracesSettings()).any()
    for n in range(12):
        distance = np.hypot(y - 30 - 50 * (n // 4), x - 25 - 50 * (n % 4))
        image += rng.uniform(50, 200) * (distance < 8) * np.where(distance < 4, 0.2, 1)
    areas = np.bincount(label_regions(segment_cells(image, CellTracesSettings())).ravel())[1:]
    assert areas == pytest.approx([np.pi * 64] * 12, rel=0.1)


def test_adding_erasing_and_splitting():
    found = np.zeros((40, 60), bool)
    found[2:12, 2:12] = found[2:12, 20:41] = found[20:30, 45:55] = found[20:30, 2:12] = True

    def area(role, where):
        mask = np.zeros_like(found)
        mask[where] = True
        return Roi.from_mask(role, mask, role)

    def marks(role, *points):
        geometry = Marks(np.array(points, float), joined=len(points) > 1)
        return Roi(role, role, "line", geometry, rasterize(geometry), found.shape)

    drawn = [
        area("add", np.s_[12:14, 2:12]),
        area("add", np.s_[35:38, 56:59]),
        area("erase", np.s_[20:29, :15]),
    ]
    rois, scraps = edit_cells(
        found, [*drawn, marks("split", (0, 30), (15, 30)), marks("erase", (25, 50))], 25
    )
    assert ([roi.pixels.count for roi in rois], scraps) == ([120, 100, 100, 9], 1)
    rois, _ = edit_cells(found & False, [area("roi", np.s_[:5, :9]), marks("split", (0, 3), (9, 3))], 25)
    assert [(roi.label, roi.pixels.count) for roi in rois] == [("roi_1", 15), ("roi_2", 25)]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", [" D3Step : 62.5\r\n Unit : µm\r\n WidthStep : 0.8", "d3step: 62,5 ms\nWidthStep:\t0,8 µm\n"]
)
def test_mes_metadata(tmp_path, text, encoding):
    (tmp_path / "m.txt").write_bytes(text.encode(encoding))
    assert read_metadata(tmp_path / "m.txt") == (16, 0.8)


@pytest.mark.parametrize(
    "text", ["D3Step : 0", "D3Step : fast", "D3Step :", "D3Step : 1,250", "D3Step: 5\nD3Step: 6"]
)
def test_unusable_mes_metadata(tmp_path, text):
    (tmp_path / "m.txt").write_text(text)
    with pytest.raises(GluflowError, match=r"D3Step in .*m\.txt"):
        read_metadata(tmp_path / "m.txt")


def test_mistakes_and_flags(bench):
    frames = np.random.default_rng(0).poisson(50, (20, 40, 40)).astype(np.uint16)
    bench.movie(frames)
    for wrong, message in (
        ({"crop_left_px": 40}, "40 columns"),
        ({"bad_frames": [21]}, "no frame 21"),
        ({"edits_from": "UG"}, "fits 0"),
    ):
        with pytest.raises(GluflowError, match=message):
            bench.run("cell_traces", **wrong)
    bench.run("cell_traces", {})
    assert all(
        words in bench.report for words in ("No ROI was found", "pixel size is unknown", "rate is unknown")
    )
    bench.draw((40, 40), ("=1+1", "roi", np.s_[:5, :5]))
    bench.run("cell_traces", background=60)
    assert np.isnan(bench.numbers("m_expFit_dfF0.csv")).all()
    assert bench.table("rois.csv")["baselines_not_positive"][0] == "linear exponential adapted resting"
    assert "at or below zero" in bench.report


def test_broken_metadata_is_the_movies_own_fault(bench):
    for name in ("F1_UG", "F2_UG"):
        bench.movie(np.ones((5, 8, 8), np.uint16), name)
    (bench.raw / "F1_metadata.txt").write_text("D3Step : fast")
    bench.run("cell_traces", {"axes": "TYX"})
    assert "D3Step in" in bench.report
    assert "takes its edits" not in bench.report


def test_a_background_that_is_never_seen_is_reported():
    frames = np.full((6, 1, 20, 20), 50, np.float32)
    frames[2, :, :, :4] = np.nan
    drawn = Roi.from_mask("bg", np.indices((20, 20))[1] < 3, "background")
    cells = analyse(Movie.from_array(frames), [drawn], CellTracesSettings())
    assert cells.background == 50
    assert any("drawn background" in finding for finding in cells.findings)
