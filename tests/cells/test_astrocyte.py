import shutil

import numpy as np
import pytest
import tifffile

from gluflow.assays.astrocyte.dynamics import find_expansions
from gluflow.assays.astrocyte.simulate import score_astrocyte, simulate_astrocyte
from gluflow.errors import GluflowError
from gluflow.io.annotations import read_annotations
from gluflow.rois.masks import rasterize
from gluflow.simulate import write_scene

SHAPE = (60, 80)


def blocks():
    """A drifting background, a soma that lights up in two parts and then whole, and three microdomains."""
    frames = np.zeros((30, *SHAPE), np.uint16)
    frames[:, 10:30, 10:26] = 100
    frames[3:6, 10:16, 10:26] = frames[9:12, 24:30, 10:26] = frames[15:18, 13:20, 10:26] = 1000
    frames[21:24, 10:30, 10:26] = 1000
    for y, x in ((40, 60), (40, 14), (5, 50)):
        frames[:, y : y + 6, x : x + 6] = 200
        frames[y // 2, y : y + 6, x : x + 6] = 1000
    return frames + np.arange(50, 80, dtype=np.uint16)[:, None, None]


@pytest.mark.parametrize(
    ("seed", "photons", "size_um", "bleached"), [(0, 200, 0.3, 0), (1, 60, 0.4, 0.2), (2, 8, 0.5, 0)]
)
def test_recovers_a_simulated_astrocyte(bench, seed, photons, size_um, bleached):
    scene = simulate_astrocyte(
        seed,
        size_px=round(60 / size_um),
        n_frames=140,
        pixel_size_um=size_um,
        photons=photons,
        bleached=bleached,
    )
    write_scene(bench.raw / "m.tif", scene, 2)
    bench.run(
        "astrocyte",
        {"pixel_size_um": size_um},
        baseline="exponential" if bleached else "constant",
    )
    scores = score_astrocyte(scene, bench.out, size_um)
    assert scores["f1"] >= 0.9
    assert np.max([scores["area"], scores["half_height_area"], scores["distance"], scores["growth"]]) < 0.1
    assert scores["dff"] < 0.05
    assert bench.table("rois.csv")["kind"].tolist()[:3] == ["soma", "expanding", "microdomain"]


def test_areas_that_the_threshold_biases_are_pointed_out(bench):
    bench.movie(blocks())
    bench.run("astrocyte", soma_threshold=900, microdomain_threshold=900)
    rois = bench.table("rois.csv")
    assert rois["area_um2"].tolist()[1:] == [4] * 3
    assert rois["half_height_area_um2"].tolist() == [80, 9, 9, 9]
    assert "area differs by -56%" in bench.report
    bench.run("astrocyte", soma_threshold=900, microdomain_threshold=900, outlines="half_height")
    assert bench.table("rois.csv")["area_um2"].tolist() == [80, 9, 9, 9]


def test_known_blocks(bench):
    bench.movie(blocks())
    bench.run("astrocyte", soma_threshold=600, microdomain_threshold=600, segment_height_um=4)
    rois = bench.table("rois.csv")
    assert rois.columns[:7].tolist() == ["movie", "label", "kind", "area_um2", "distance_um", "y", "x"]
    assert rois["area_px"].tolist() == [316, 32, 32, 32]  # smoothing takes the corners
    assert rois["area_um2"][0] == 79
    assert rois[["y", "x"]].to_numpy().tolist() == [[19.5, 17.5], [7.5, 52.5], [42.5, 16.5], [42.5, 62.5]]
    np.testing.assert_allclose(rois["distance_um"], np.hypot([0, 12, 23, 23], [0, 35, 1, 45]) / 2)
    assert bench.table("m/profiles_dff.csv")["Microdomain_1"].tolist() == [0, 0, 4] + [0] * 27
    assert bench.table("thresholds.csv")[["used_lower", "source"]].iloc[0].tolist() == [600, "given"]
    intensity = bench.table("m/profiles_intensity.csv").iloc[:, 2:6].to_numpy().T
    for name, order in (("distance", [0, 2, 1, 3]), ("xy", [1, 0, 2, 3])):
        np.testing.assert_allclose(
            tifffile.imread(bench.folder / f"m/kymograph_{name}.tif"), intensity[order]
        )
    segments = bench.table("segments.csv")
    assert segments["kind"].tolist() == ["rectangle"] * 3 + ["sub_roi"] * 2  # the third overlaps the first
    assert segments["area_px"].tolist() == [126, 128, 62, 94, 94]


def test_drawings_and_options(bench):
    bench.movie(blocks())
    drawings = (
        ("left", "territory", np.s_[:, :40]),
        ("bg", "background", np.s_[50:, :9]),
        ("tip", "reference", np.s_[0, 0]),
    )
    bench.draw(SHAPE, *drawings)
    bench.run(
        "astrocyte",
        save_subtracted=True,
        kymograph_value="maximum",
        kymograph_frames=6,
        sub_roi_projection="sd",
    )
    rois = bench.table("rois.csv").set_index("label")
    assert rois.index.tolist() == ["left", "tip", "Soma_1", "Microdomain_1"]
    assert rois["distance_um"]["Soma_1"] == pytest.approx(np.hypot(19.5, 17.5) / 2)
    assert set(bench.table("thresholds.csv")["applies_to"]) == {"background subtracted"}
    assert (
        tifffile.imread(bench.folder / "m/background_subtracted.tif") == blocks() - blocks()[:, :1, :1]
    ).all()
    assert tifffile.imread(bench.folder / "m/kymograph_xy.tif")[0].tolist() == [100] * 3 + [1000] * 3
    assert "sub_roi" not in set(bench.table("segments.csv")["kind"])  # no three frames differ


def test_an_expanding_signal(bench):
    frames = np.full((40, *SHAPE), 10, np.uint16)
    for step in range(1, 16):
        frames[12 + step, 22:32, 5 : 5 + 3 * step] = 510
    bench.movie(frames)
    bench.draw(SHAPE, ("ES-1", "roi", np.s_[20:40, :70]))
    signal = {"label": "es-1", "first_frame": 11, "last_frame": 30}
    bench.run(
        "astrocyte",
        {"pixel_size_um": 0.5, "frame_rate_hz": 2},
        expanding=[signal],
        detect=False,
    )
    by_frame = bench.table("m/expanding_ES-1_11-30.csv").set_index("frame")
    assert by_frame["area_um2"].tolist() == [0] * 3 + [7.5 * n for n in range(1, 16)] + [0] * 2
    assert by_frame.loc[15].tolist() == [5, 15, 500, 7500]
    assert bench.table("expanding.csv")["growth_um2_per_s"].tolist() == [pytest.approx(15)]
    second = read_annotations(bench.folder / "m/expanding_ES-1_11-30.zip")[0].drawings[1]
    pixels = rasterize(second.geometry)
    assert (second.label, pixels.corner_px, pixels.count) == ("ES_2_Slice_5", (22, 5), 60)
    assert (tifffile.imread(bench.folder / "m/expanding_ES-1_11-30.tif") == frames[10:30]).all()


def test_each_rise_has_its_own_rate():
    area = 0.7 * np.concatenate([np.arange(30), [0], np.arange(0, 30, 2)])
    area[15] = np.nan
    assert [rise.area_rate for rise in find_expansions(area)] == pytest.approx([0.7, 1.4])


@pytest.mark.parametrize("photons", [0, 0.3, 50])
def test_noise_gives_no_roi_and_a_flag(bench, photons):
    bench.movie(np.random.default_rng(0).poisson(photons, (60, 128, 128)).astype(np.uint16))
    bench.run("astrocyte")
    assert bench.table("rois.csv").empty
    assert "No ROI was found" in bench.report


def test_a_bright_soma_does_not_hide_microdomains(bench):
    frames = blocks()
    frames[:, 10:30, 10:26] *= 8
    bench.movie(frames)
    bench.run("astrocyte")
    assert "gives 3 microdomains instead of 0. It was used" in bench.report
    assert bench.table("rois.csv")["area_px"][1:].tolist() == [36] * 3
    assert bench.table("thresholds.csv")["source"][:2].tolist() == ["default", "without somata"]


def test_bleaching_under_a_constant_baseline_is_pointed_out(bench):
    bench.movie((blocks() * np.linspace(1, 0.6, 30)[:, None, None]).astype(np.float32))
    bench.run("astrocyte")
    assert "Set astrocyte.baseline" in bench.report


def test_the_roi_set_fits_the_raw_file_and_comes_back(bench):
    bench.movie(blocks())
    acquisition = {"pixel_size_um": 0.5, "flyback_lines": 2}
    bench.run("astrocyte", acquisition)
    first = bench.table("rois.csv")
    shutil.copy(bench.folder / "m/RoiSet.zip", bench.rois)
    soma = rasterize(read_annotations(bench.rois)[0].drawings[0].geometry)
    assert (np.mean(soma.indices[0]), first["y"][0]) == (19.5, 17.5)
    bench.run("astrocyte", acquisition)
    assert bench.table("rois.csv").equals(first)


def test_mistakes(bench):
    bench.movie(blocks())
    with pytest.raises(GluflowError, match=r"acquisition\.pixel_size_um"):
        bench.run("astrocyte", {})
    with pytest.raises(GluflowError, match="'other', which is not in this run"):
        bench.run("astrocyte", movies={"other": {"reference": "a"}})
    with pytest.raises(AssertionError, match=r"'SOMA', which m does not have\. Its ROIs are: Soma_1, Micro"):
        bench.run("astrocyte", reference="SOMA")
    with pytest.raises(AssertionError, match="frames 1 to 31 of m, which has 30"):
        bench.run("astrocyte", expanding=[{"last_frame": 31}])
    bench.run("astrocyte", background=500)
    assert set(bench.table("rois.csv")["flag"]) == {"baseline at or below zero"}
    assert bench.table("m/profiles_dff.csv").iloc[:, 2:].isna().all(axis=None)


def test_movies_stand_alone(bench):
    for name in ("a", "b", "broken"):
        bench.movie(blocks(), name)
    (bench.raw / "broken.tif").write_bytes((bench.raw / "broken.tif").read_bytes()[:5000])
    bench.run("astrocyte")
    assert "8 ROIs in 2 of 3 movies" in bench.report
    assert bench.run("astrocyte", movies={"b": {"reference": "Microdomain_1"}}) == ["measure/b", "report"]
    assert bench.table("rois.csv")["reference"].tolist() == ["Soma_1"] * 4 + ["Microdomain_1"] * 4
