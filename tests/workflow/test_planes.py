"""Planes and mROI fields as imaging paths of one run."""

import csv
import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from scipy import spatial

import gluflow
from gluflow.assays.glutamate.simulate.raster import simulate_trials
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.assays.glutamate.steps import find_trials
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.steps.clock import read_clocks

SCENE = Scene(
    height=32, width=64, rate_hz=100, trials=1, frames=1500, dendrites=2, synapses=6, spacing_px=6,
    photons=10, motion_px=0.7, decay_s=0.06,
)  # fmt: skip
FLY_TO_LINES = 4
MROI = {"hRoiManager.mroiEnable": "true", "hRoiManager.linePeriod": 1e-4, "objectiveResolution": 50}


def write_scanimage(file, pages, settings, rois=None):
    settings = {"hRoiManager.scanFrameRate": SCENE.rate_hz} | settings
    text = "".join(f"SI.{name} = {value}\n" for name, value in settings.items())
    tags = [(315, "s", 0, json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}}))] if rois else []
    file.parent.mkdir(exist_ok=True)
    with tifffile.TiffWriter(file) as tiff:
        for index, page in enumerate(pages):
            note = f"frameNumberAcquisition = {index + 1}\nframeTimestamps_sec = {index / SCENE.rate_hz}\n"
            tiff.write(page, software=text, description=note, extratags=tags, metadata=None)


def simulate(seed):
    (blocks,), truth = simulate_trials(SCENE, seed)
    return np.concatenate(list(blocks))[:, 0], truth


def read_rows(file):
    with file.open(encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture(scope="module")
def volume(tmp_path_factory, run_stages):
    """Planes 1 and 2 show the same tissue, and plane 3 another. A flyback frame follows."""
    folder = tmp_path_factory.mktemp("volume")
    pages = simulate(1)[0]
    pages[2::4], pages[3::4] = simulate(2)[0][2::4], 0
    settings = {
        "hStackManager.numSlices": 3,
        "hFastZ.enable": "true",
        "hStackManager.zs": "[100 102 104]",
        "hFastZ.numDiscardFlybackFrames": 1,
    }
    write_scanimage(folder / "raw/a_00001.tif", pages, settings)
    (folder / "raw/b_00001.tif").write_bytes(b"II*\0")
    (folder / "curation.csv").write_text("path,source\n3,1\n")
    export = {"nwb": True, "curation": str(folder / "curation.csv")}
    (folder / "stimuli.csv").write_text("trial,onset\na_00001,50\na_00001,150\na_00001,250\n")
    stimuli = {"file": str(folder / "stimuli.csv"), "time_unit": "frames_from_0"}
    run_stages(folder / "raw", folder / "out", {"export": export, "stimuli": stimuli})
    return folder


def test_each_plane_is_a_path_with_its_depth_and_its_turn(volume):
    with gluflow.open_results(volume / "out") as results:
        for plane, path in enumerate(results.paths.values()):
            assert (path.details["depth_um"], path.details["time_offset_s"]) == (2 * plane, plane / 100)
            assert path.experiment_times_s == pytest.approx(plane / 100 + np.arange(375) / 25)
            assert [(each.name, bool(each.failure)) for each in path.trials] == [
                ("a_00001", False),
                ("b_00001", True),
            ]
        assert list(results.paths) == [1, 2, 3]
    with h5py.File(volume / "out/exports/experiment.nwb") as nwb:
        assert nwb["general/optophysiology/Path3/origin_coords"][2] == 4
        assert nwb["processing/ophys/Path3_motion/starting_time"][()] == pytest.approx(0.02)


def test_a_stimulus_comes_at_one_time_for_all_planes(volume):
    rows = read_rows(volume / "out/responses/presentations.csv")
    assert {(row["path"], float(row["onset_s"])) for row in rows} == {
        (path, onset_s) for path in "123" for onset_s in (2, 6, 10)
    }


def test_a_synapse_in_two_planes_is_marked(volume):
    rows = {(row["path"], row["source"]): row for row in read_rows(volume / "out/exports/sources.csv")}
    assert ("3", "1") not in rows and ("3", "2") in rows
    twins = {
        key: (row["twin_path"], row["twin_source"]) for key, row in rows.items() if row["twin_path"] != "0"
    }
    assert {path for path, _ in twins} == {"1", "2"} and all(twins[twins[key]] == key for key in twins)
    assert len(twins) == 2 * min(sum(path == each for path, _ in rows) for each in "12") >= 8


def test_a_chosen_plane_is_the_only_path(volume):
    first, _ = find_trials([volume / "raw"], Settings(acquisition={"plane": 2}))
    assert (first.id, first.path, first.shape[0], "place" in first.details) == ("a_00001", 1, 375, False)


def write_touching_fields(folder, seed, is_placed=True):
    """Two fields of 32 x 32 pixels, with a synapse on their seam. Return the pages' shape and the truth."""
    movie, truth = simulate(seed)
    seam_x = truth.centres_px[:, 1] + np.median(truth.shifts_px[:, 1])
    seam = round(seam_x[np.abs(seam_x - 32).argmin()] + 0.5)
    movie = np.pad(movie, ((0, 0), (0, 0), (16, 16)))[..., seam - 32 + 16 :][..., :64]
    fly_to = np.full((len(movie), FLY_TO_LINES, 32), 500, np.int16)
    pages = np.concatenate([movie[..., :32], fly_to, movie[..., 32:]], axis=1)
    rois = [
        {"zs": 0, "scanfields": {"pixelResolutionXY": [32, 32], "centerXY": [x, 0], "sizeXY": [0.16, 0.16]}}
        for x in (-0.08, 0.08)
    ]
    settings = MROI | {"hRoiManager.linesPerFrame": 32}
    write_scanimage(folder / "m_00001.tif", pages, settings, rois if is_placed else None)
    return pages.shape[1:], truth


@pytest.mark.parametrize("is_placed", [True, False])
def test_a_synapse_on_the_seam_of_two_fields_is_listed_once(tmp_path, run_stages, is_placed):
    page_shape, truth = write_touching_fields(tmp_path / "raw", 3, is_placed)
    soma = np.zeros(page_shape, np.uint8)
    soma[36:39, 10:13] = 1  # drawn on the stacked page, at the top of the second field
    tifffile.imwrite(tmp_path / "soma_Path2.tif", soma)
    run_stages(tmp_path / "raw", tmp_path / "out", {"annotations": str(tmp_path / "soma_Path2.tif")})

    with gluflow.open_results(tmp_path / "out") as results:
        paths = list(results.paths.values())
        traces = np.nan_to_num(np.vstack([path.df_denoised[:, 0] for path in paths]))
        best = np.corrcoef(traces, truth.df)[: len(traces), len(traces) :].argmax(axis=1)
        assert sorted(best) == list(range(SCENE.synapses))
        assert sum(path.details["left_to_other_fields"] for path in paths) == 1
        assert paths[1].details.get("centre_x_um") == (4 if is_placed else None)
        assert paths[1].trial_times_s[0] == pytest.approx(36e-4)
        assert paths[1].roi_labels == ["soma"]
        origin_px = np.ravel(paths[1].details["origin_px"])
        assert np.argwhere(paths[1].roi_masks[0]).mean(axis=0) - origin_px == pytest.approx([1, 11], abs=1)


def test_curation_names_the_right_sources_in_a_field_that_left_one_to_another(tmp_path, run_stages):
    write_touching_fields(tmp_path / "raw", 8)
    run_stages(tmp_path / "raw", tmp_path / "out")
    with gluflow.open_results(tmp_path / "out") as results:
        (path,) = (each for each in results.paths.values() if each.details["left_to_other_fields"])
        number, places_px, n_all = (
            path.number,
            path.coords_px,
            sum(p.n_sources for p in results.paths.values()),
        )
        traces, rows_in_search = np.nan_to_num(path.df_denoised[:, 0]), path.details["rows_in_search"]
    apart_px = spatial.distance.cdist(places_px, places_px) + np.diag(np.full(len(places_px), np.inf))
    pair = sorted(np.unravel_index(apart_px.argmin(), apart_px.shape))
    assert rows_in_search[pair[0]] != pair[0], "the search knew these sources by other numbers"
    rows = [f"{number},{places_px[each, 0]},{places_px[each, 1]},merge,1" for each in pair]
    file = tmp_path / "curation.csv"
    file.write_text("\n".join(["path,y_px,x_px,action,group", *rows]))
    run_stages(tmp_path / "raw", tmp_path / "out", {"export": {"curation": str(file)}})

    with gluflow.open_results(tmp_path / "out") as results:
        path = results.path(number)
        assert np.flatnonzero(path.merged_into == len(places_px) + 1).tolist() == pair
        assert np.corrcoef(np.nan_to_num(path.df_denoised[-1, 0]), traces[pair].sum(axis=0))[0, 1] > 0.8
    assert len(read_rows(tmp_path / "out/exports/sources.csv")) == n_all - 1

    file.write_text(f"path,source,action,group\n{number},1,merge,1\n{number},2,merge,1\n")
    with pytest.raises(GluflowError, match="numbers alone"):
        find_trials([tmp_path / "raw"], Settings(export={"curation": str(file)}))


def test_undated_trials_of_a_volume_follow_each_other_without_a_gap(volume):
    trials = [each for each in find_trials([volume / "raw"], Settings()) if not each.problem]
    twice = [replace(trial, id=f"{trial.id}_{copy}") for trial in trials for copy in "ab"]
    for clock in read_clocks(twice, Settings().acquisition).values():
        assert clock.starts_s == pytest.approx([0, 15])


def test_trials_with_other_planes_and_z_stacks_are_refused(tmp_path):
    for name, planes in (("a", 2), ("b", 3)):
        settings = {"hStackManager.numSlices": planes, "hFastZ.enable": "true"}
        write_scanimage(tmp_path / f"mixed/{name}_00001.tif", np.zeros((12, 8, 8), np.int16), settings)
    with pytest.raises(GluflowError, match="differ in their planes"):
        find_trials([tmp_path / "mixed"], Settings())
    tifffile.imwrite(tmp_path / "z.ome.tif", np.zeros((5, 8, 8), np.uint16), metadata={"axes": "ZYX"})
    with pytest.raises(GluflowError, match="really time points"):
        find_trials([tmp_path / "z.ome.tif"], Settings())
