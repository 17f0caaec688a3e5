"""A search that misses one synapse and splits another is put right, and the results are handed on."""

import json
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock
from xml.etree import ElementTree

import dask.array
import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import ndimage
from typer.testing import CliRunner

import gluflow
from gluflow.assays.glutamate.detection import clips
from gluflow.assays.glutamate.detection.mixture import Mixture
from gluflow.assays.glutamate.detection.region import Region
from gluflow.assays.glutamate.detection.shapes import Footprints
from gluflow.assays.glutamate.exports.curated import trial_corners_px
from gluflow.assays.glutamate.simulate import pulses
from gluflow.assays.glutamate.simulate.raster import locate_truth
from gluflow.assays.glutamate.sources import SOURCE_TESTS, Sources
from gluflow.assays.glutamate.steps import images
from gluflow.assays.glutamate.steps import sources as steps
from gluflow.cli.app import build_app
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.frames import Layout
from gluflow.io.store import load_value
from gluflow.movie import Movie
from gluflow.timecourses.baselines import resting_baseline, slow_baseline

SCENE = replace(pulses.DEMO, trials=2, width=48, synapses=6, spacing_px=6)
SIZE_UM = 0.25
JAR = Path("/usr/share/java/ij.jar")


def with_flaws(found):
    """Drop the clearest source, and put two beside each other in place of the next."""
    missed, split, *others = np.argsort(-found.scores)
    order = np.array([split, split, *sorted(others)])
    footprints = Footprints.of(found).take(order)
    halves_px = footprints.centres_px[:2] + np.array([[0, -0.8], [0, 0.8]])
    halves = Footprints.seeded(halves_px, 0.85 * found.indicator.width_px).padded(footprints.side)
    footprints = Footprints.joined([halves, footprints.take(np.arange(2, len(order)))])
    flawed = replace(
        found,
        peaks_px=footprints.centres_px,
        corners_px=footprints.corners_px,
        footprints=footprints.normalised(found.activity_image.shape),
        scores=found.scores[order],
        tests=replace(found.tests, **{name: getattr(found.tests, name)[order] for name in SOURCE_TESTS}),
    )
    return flawed, found.peaks_px[missed]


@pytest.fixture(scope="module")
def run(tmp_path_factory, run_stages):
    """Sources 1 and 2 are merged, 3 is rejected, and the missed synapse is added by a click 1 px off."""
    folder = tmp_path_factory.mktemp("curation")
    truth, released_dff = pulses.write_pairs(folder / "raw", SCENE)
    search, searched = steps.choose_sources, []

    def flawed_search(*arguments):
        searched.extend([] if searched else with_flaws(search(*arguments)))
        return searched[0]

    def again(curation=None, out=folder / "out", **more):
        settings = {"acquisition": {"frame_rate_hz": SCENE.rate_hz, "pixel_size_um": SIZE_UM}}
        settings |= {"stimuli": pulses.protocol(SCENE), "export": {"curation": curation and str(curation)}}
        with mock.patch.object(steps, "choose_sources", flawed_search):
            return run_stages(folder / "raw", out, settings | more)

    again()
    with gluflow.open_results(folder / "out") as results:
        path = results.path()
        before_px = path.coords_px
        true_px = locate_truth(truth, path.shifts_px, np.ravel(path.details["origin_px"]))
        landmark = next(iter(trial_corners_px(path, Settings()).items()))
    places_px = [*before_px[:3], searched[1] + [0.6, -0.8], before_px[3], [1, -40]]
    table = pd.DataFrame(np.round(places_px, 2), columns=["y_px", "x_px"])
    table["action"] = ["merge", "merge", "reject", "add", "add", "add"]
    table["group"] = [1, 1, "", "", "", ""]
    table["trial"], (table["corner_y_px"], table["corner_x_px"]) = landmark
    table.to_csv(folder / "curation.csv", index=False)
    jobs = again(folder / "curation.csv")
    return SimpleNamespace(**locals(), out=folder / "out")


@pytest.fixture
def path(run):
    with gluflow.open_results(run.out) as results:
        yield results.path()


def nearest(points_px, place_px):
    return np.linalg.norm(points_px - place_px, axis=1).argmin()


def test_merged_and_added_sources_recover_their_synapses(run, path):
    n_found = len(run.before_px)
    assert path.n_sources == n_found + 2 and not any(job.startswith(("register", "evid")) for job in run.jobs)
    np.testing.assert_allclose(path.coords_px[:n_found], run.before_px, atol=1e-4)
    assert path.merged_into[:3].tolist() == [n_found + 1, n_found + 1, 0] and np.isnan(path.dff([0, 1])).all()
    amplitudes = pd.read_csv(run.out / "responses/presentations.csv")
    for source in (n_found, n_found + 1):
        synapse = nearest(run.true_px, path.coords_px[source])
        assert np.linalg.norm(run.true_px[synapse] - path.coords_px[source]) < 0.5
        seen = ~path.discarded
        slope = np.polyfit(run.truth.df[synapse, seen], path.df_ls[source, 0][seen], 1)[0]
        assert slope == pytest.approx(1, abs=0.15)
        own = amplitudes[amplitudes.source == source + 1].amplitude_dff
        assert own.reset_index(drop=True).corr(pd.Series(run.released_dff[synapse])) > 0.9


def test_tables_verdict_and_api_agree_on_the_curation(run, path):
    sources = pd.read_csv(run.out / "exports/sources.csv")
    assert sources.source.tolist() == list(range(4, path.n_sources + 1))
    assert sources.origin.tolist()[-3:] == ["found", "merged", "added"] and sources.events.min() > 0
    np.testing.assert_allclose(sources.x_um, SIZE_UM * sources.x_px)
    assert (np.flatnonzero(path.kept) + 1).tolist() == sources.source.tolist()
    findings = [each["message"] for each in json.loads((run.out / "verdict.json").read_text())["findings"]]
    assert len(findings) == 2 and "not imaged" in findings[0] and "a source there already" in findings[1]

    traces = path.to_xarray()
    assert isinstance(traces.dff.data, dask.array.Array) and traces.dff.dims == ("source", "time")
    np.testing.assert_array_equal(traces.dff, path.dff(path.kept))
    np.testing.assert_array_equal(traces.f0.sel(source=5), path.f0[4, 0])
    second = traces.where(traces.trial == 2, drop=True).time
    np.testing.assert_allclose(second, (SCENE.frames + np.arange(SCENE.frames)) / SCENE.rate_hz)
    assert path.to_xarray(curated=False).sizes["source"] == path.n_sources


def test_clips_show_each_synapse_lighting_up(run):
    stored = load_value(run.out / "work/sources/path1.zarr.zip", Sources).clips
    middle = stored.frames.shape[-1] // 2
    centres = stored.frames[:, :, middle - 1 : middle + 2, middle - 1 : middle + 2].mean(axis=(2, 3))
    assert np.all(centres[2:, stored.lags_s == 0] > 3 + centres[2:, :1])
    assert stored.lags_s[centres[2:].astype(float).mean(axis=0).argmax()] == 0


def test_clips_show_no_spot_in_noise():
    side, rng = 60, np.random.default_rng(0)
    everywhere, ones = np.ones((side, side), bool), np.ones(side**2)
    values = rng.normal(0, 8, (side**2, 1000)).round().astype(np.int8)
    region = Region.of(Layout(everywhere), np.zeros(2, int), everywhere, values, ones, ones)
    footprints = Footprints.seeded(10.0 + 10 * np.argwhere(np.ones((5, 5))), 1.4)
    frames = clips._average(Mixture(region, footprints), np.arange(25), np.ones(1), 3)
    assert abs(frames[:, clips.LAGS == 0].mean()) < 0.25 and frames.std() == pytest.approx(1, abs=0.1)


def test_a_further_rejection_repeats_no_fit(run, tmp_path, run_stages):
    out = shutil.copytree(run.out, tmp_path / "out")
    reordered = pd.concat([run.table[::-1], run.table[4:5].assign(action="reject")])
    reordered.to_csv(tmp_path / "more.csv", index=False)
    with mock.patch("gluflow.cli.publish.execute") as execute:
        assert (
            CliRunner().invoke(build_app(), ["curate", str(out), str(tmp_path / "more.csv")]).exit_code == 0
        )
    config = execute.call_args.args[0].config
    jobs = run_stages(list(config.data), config.out, config.settings.model_dump(mode="json", by_alias=True))
    assert set(jobs) == {"responses", "export_tables", "report"}
    assert pd.read_csv(out / "exports/sources.csv").source.min() == 5


def test_rejection_follows_its_synapse_to_another_canvas_and_number(run, tmp_path, run_stages):
    run.table[2:3].assign(source=99).to_csv(tmp_path / "one.csv", index=False)
    acquisition = {"frame_rate_hz": SCENE.rate_hz, "crop_left_px": 2, "flyback_lines": 1}
    settings = {"acquisition": acquisition, "export": {"curation": str(tmp_path / "one.csv")}}
    run_stages(sorted((run.folder / "raw").glob("*.tif"))[0], tmp_path / "out", settings)
    with gluflow.open_results(tmp_path / "out") as results:
        path = results.path()
        (rejected,) = np.flatnonzero(~path.kept)
        assert np.linalg.norm(path.coords_px[rejected] - run.before_px[2]) > 1.5
        true_df = run.truth.df[nearest(run.true_px, run.before_px[2]), : SCENE.frames]
        assert pd.Series(path.df_denoised[int(rejected), 0]).corr(pd.Series(true_df)) > 0.9


def offset_px(image, reference):
    """How far an image lies from another, by their gradients."""
    slopes = np.gradient(ndimage.gaussian_filter(reference, 1))
    change = ndimage.gaussian_filter(reference - image, 1)
    design = np.stack([*slopes, ndimage.gaussian_filter(reference, 1), np.ones_like(image)], axis=2)
    known = np.isfinite(change) & np.isfinite(design).all(axis=2)
    return np.linalg.lstsq(design[known], change[known])[0][:2]


@pytest.mark.parametrize("binned", [False, True])
def test_registered_movies_lie_on_the_mean_image(path, binned):
    for trial in (0, 1):
        movie = path.registered_movie(trial, binned=binned)
        assert isinstance(movie.data, dask.array.Array) and movie.shape[1:] == path.mean_image.shape
        assert movie.time[1] == pytest.approx((8 if binned else 1) / SCENE.rate_hz)
        mean = movie.mean("time").where(movie.notnull().mean("time") > 0.8).values[0]
        np.testing.assert_allclose(offset_px(mean, path.mean_image[0]), 0, atol=0.1)
    with pytest.raises(GluflowError, match="count from 0 to 1"):
        path.registered_movie(2)


def test_imagej_finds_the_rois_on_every_image_and_movie(run, path):
    if not (JAR.exists() and shutil.which("javac")):
        pytest.skip("ImageJ (Debian's libij-java) or a JDK is not installed")
    exports = run.out / "exports"
    files = [exports / f"{name}.tif" for name in ("labels", "mean_image", "activity_image")]
    files += sorted((exports / "movies").iterdir())
    command = ["java", "-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1", "-cp", JAR]
    command += [Path(__file__).with_name("Overlay.java"), exports / "RoiSet.zip", *files]
    labels, mean, activity, *movies = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
    masks = [profile > profile.max() / 4 for profile in path.profiles[path.kept]]
    np.testing.assert_allclose(labels[4:], np.flatnonzero(path.kept) + 1)
    np.testing.assert_allclose(mean[4:], [path.mean_image[0][mask].mean() for mask in masks], rtol=1e-5)
    np.testing.assert_allclose(
        activity[4:], [np.nanmean(path.activity_image[mask]) for mask in masks], rtol=1e-5
    )
    np.testing.assert_allclose(np.mean(movies, axis=0)[4:], mean[4:], rtol=0.06)
    np.testing.assert_allclose(
        movies[0][:4], [1, -(-SCENE.frames // 8), SIZE_UM, 8 / SCENE.rate_hz], rtol=1e-5
    )


@pytest.mark.parametrize("name", ["movie.tif", "movie.ome.zarr"])
def test_exported_movies_keep_their_channels_rate_and_pixel_size(tmp_path, name):
    frames = np.random.default_rng(0).random((7, 2, 5, 6), np.float32)
    movie = replace(Movie.from_array(frames, 40.0), pixel_size_um=0.5)
    (images.save_imagej if name.endswith("tif") else images.save_movie)(tmp_path / name, movie)
    opened = gluflow.open_movie(tmp_path / name)
    assert isinstance(opened.data, dask.array.Array)
    np.testing.assert_array_equal(opened.sel(channel=2), frames[:, 1])
    np.testing.assert_allclose([opened.time[4], opened.x_um[3]], [0.1, 1.5])


def test_ome_zarr_py_reads_the_movie(tmp_path):
    io, reader = (pytest.importorskip(f"ome_zarr.{name}") for name in ("io", "reader"))
    frames = np.random.default_rng(0).random((7, 2, 5, 6), np.float32)
    images.save_movie(tmp_path / "a.ome.zarr", replace(Movie.from_array(frames, 40.0), pixel_size_um=0.5))
    node = next(reader.Reader(io.parse_url(tmp_path / "a.ome.zarr"))())
    np.testing.assert_array_equal(node.data[0], frames)
    assert node.metadata["coordinateTransformations"][0][0]["scale"] == [0.025, 1, 0.5, 0.5]


def test_figures_have_editable_text_and_a_true_scale_bar(run, path, tmp_path):
    arguments = ["figures", str(run.out), "--out", str(tmp_path), "--sources", "4", "--stop-s", "3"]
    assert CliRunner().invoke(build_app(), arguments).exit_code == 0
    names = ("map", "traces", "response_map", "responses_source_4")
    assert {file.name for file in tmp_path.iterdir()} == {
        f"{n}.{kind}" for n in names for kind in ("svg", "pdf")
    }
    assert b"/FontFile2" in (tmp_path / "map.pdf").read_bytes()  # TrueType
    texts = {name: list(ElementTree.parse(tmp_path / f"{name}.svg").getroot().itertext()) for name in names}
    assert {"Time (s)", "ΔF/F", "Source 4"} <= set(texts["traces"])
    assert "Release probability" in texts["response_map"]

    svg = ElementTree.parse(tmp_path / "map.svg")
    points_per_px = float(re.search(r"matrix\((\S+)", svg.find(".//{*}image").get("transform"))[1])
    bar_x = np.array(re.findall(r"[ML] (\S+)", svg.find(".//*[@id='scale_bar']/{*}path").get("d")), float)
    label = next(text for text in texts["map"] if text.endswith("µm"))
    assert np.ptp(bar_x) / points_per_px * SIZE_UM == pytest.approx(float(label.split()[0]), rel=0.01)

    assert "exists already" in str(CliRunner().invoke(build_app(), arguments).exception)
    arguments[5] = "3"
    assert "you rejected" in str(CliRunner().invoke(build_app(), arguments).exception)


def test_the_example_draws_the_best_source(run, path, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", ["", str(run.out), str(tmp_path / "figure.pdf")])
    made = runpy.run_path(str(Path(__file__).parents[2] / "examples/from_results_to_figure.py"))
    best = int(np.nanargmax(np.where(path.kept, path.snr, np.nan)))
    np.testing.assert_array_equal(made["right"].lines[0].get_ydata(), path.dff(best))
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("seed", range(4))
def test_baseline_of_a_drawn_roi_follows_bleaching_but_not_events(seed):
    rng, frames = np.random.default_rng(seed), np.arange(6000)
    f0 = 1000 * (0.6 + 0.4 * np.exp(-frames / 2500))
    dff = np.convolve(rng.random(len(frames)) < 0.01, np.exp(-np.arange(60) / 6))[: len(frames)]
    f = f0 * (1 + dff) + rng.normal(0, 40, len(frames))
    f[2000:2900] = np.nan
    baseline = resting_baseline(f, lambda y, use: slow_baseline(y, use, 400))
    np.testing.assert_allclose(baseline, f0, rtol=0.03)
    assert np.isnan(slow_baseline(f * np.nan, frames >= 0, 400)).all()


def test_drawn_rois_get_dff(run, path, tmp_path):
    source = path.n_sources - 1
    mask = path.profiles[source] > path.profiles[source].max() / 2
    tifffile.imwrite(tmp_path / "spine.tif", mask.astype("u1"))
    out = shutil.copytree(run.out, tmp_path / "out")
    run.again(
        run.folder / "curation.csv",
        out,
        annotations=str(tmp_path / "spine.tif"),
        rois={"drawn_on": "summary"},
    )
    with gluflow.open_results(out) as results:
        drawn = results.path().to_xarray().roi_dff[0].compute()
        f0 = results.path().roi_f0[0, 0]
    table = pd.read_csv(out / "exports/roi_dff_wide.csv")
    seen = ~path.discarded
    true_df = run.truth.df[nearest(run.true_px, path.coords_px[source])] * path.profiles[source][mask].sum()
    slope, at_rest = np.polyfit((true_df / f0)[seen], drawn[seen], 1)
    assert slope == pytest.approx(1, abs=0.15) and abs(at_rest) < 0.05
    np.testing.assert_allclose(table.iloc[:, 1], drawn, atol=1e-5)
