"""The answers that come with the public files."""

import re

import numpy as np
import pytest

from gluflow.cli.describe import describe
from gluflow.io.annotations import read_annotations
from gluflow.io.movies import find_movies
from gluflow.io.tables.read import read_grid, read_sheets, read_table
from gluflow.rois.masks import rasterize

KEYS = ("frames", "channels", "planes", "height", "width", "dtype", "frame_rate_hz")
MOVIES = {
    "scanimage/si3.8_fly.tif": ((30, 1, 1, 64, 64, "uint16", 8.13802), [5_767_841]),
    "movies/sima_example.tif": ((20, 1, 1, 128, 256, "uint16", None), [718_163_711]),
    "movies/sima_volume.h5": ((10, 2, 3, 64, 64, "uint8", None), [328_930, 309_661]),
    "movies/fissa/AVG_A01.tif": ((29, 1, 1, 21, 14, "uint16", None), [528_940]),
    "movies/fissa/AVG_A02.tif": ((29, 1, 1, 21, 14, "uint16", None), [537_385]),
    "movies/fissa/AVG_A03.tif": ((29, 1, 1, 21, 14, "uint16", None), [526_062]),
    "imagej/hyperstack_2ch.tif": ((5, 2, 1, 15, 6, "uint8", None), [153]),
    "imagej/hyperstack_tz.tif": ((3, 1, 3, 128, 128, "uint16", None), [49_638_444]),
    "imagej/sima_single_page.tif": ((1, 1, 1, 173, 173, "uint16", None), [4_447_280]),
    "ome/thorimage/ChanA_0001_0001_0001_0001.tif": (
        (3, 2, 3, 128, 128, "uint16", None),
        [49_638_444, 8_522_861],
    ),
    "ome/thorimage": ((3, 2, 3, 128, 128, "uint16", None), [49_638_444, 8_522_861]),
    "ome/tubhiswt_C0.ome.tif": ((1, 2, 1, 512, 512, "uint8", None), [8_163_004]),
    "ome/tubhiswt_C1.ome.tif": ((1, 2, 1, 512, 512, "uint8", None), [8_163_004]),
}


@pytest.mark.parametrize("name", MOVIES)
def test_movies(public_data, read_all, name):
    path, (expected, sums) = public_data / "imaging" / name, MOVIES[name]
    facts = describe(path)
    assert [facts[key] for key in KEYS] == [*expected[:-1], expected[-1] and pytest.approx(expected[-1])]
    found = sum(
        read_all(path, plane=plane + 1).sum(axis=(0, 2, 3), dtype=int) for plane in range(expected[2])
    )
    assert (found.tolist() if len(sums) > 1 else [found.sum()]) == sums


@pytest.mark.parametrize(
    ("name", "shape", "n_notes"),
    [("neurotorch_spine", (55, 1, 116, 177), 0), ("synactj_boutons", (20, 1, 124, 117), 1)],
)
def test_real_synapses_open_as_movies(public_data, read_all, name, shape, n_notes):
    path = public_data / f"imaging/synapses/{name}.tif"
    assert (read_all(path).shape, len(describe(path)["notes"])) == (shape, n_notes)


def test_every_file_of_an_ome_set_gives_the_same_movie(public_data, read_all):
    (recording,) = find_movies(public_data / "imaging/ome/thorimage")
    green = read_all(public_data / "imaging/imagej/hyperstack_tz.tif", plane=2)
    assert len(recording.files) == 18
    for path in recording.files:
        assert np.array_equal(read_all(path, plane=2)[:, :1], green), path
    assert describe(recording.files[0])["pixel_size_um"] == 0.593


def test_an_unfinished_scanimage_volume(public_data, read_all):
    path = public_data / "imaging/scanimage/si4_signed.tif"
    assert [describe(path)[key] for key in KEYS] == [1, 1, 4, 120, 120, "int16", 28.4217]
    assert [read_all(path, plane=plane).sum() for plane in (1, 2)] == [1_973_201, 2_254_767]
    pages = read_all(path, planes=1)
    assert (len(pages), pages.min(), pages.max()) == (2, -74, 1756)


def test_imagej_rois_have_imagejs_pixels(public_data):
    table = (public_data / "imaging/SOURCES.md").read_text()
    rows = re.findall(
        r"\| `([^`]+)`(?:: `([^`]+)\.roi`)? \| [RFS] \|[^|]+\|[^|]+\| (\w+)(?: \((\d+)\))? \|([^|]*)\|", table
    )
    assert len(rows) == 33
    for name, entry, count, on_image, centroid in rows:
        path = public_data / "imaging" / name
        (listed,) = [roi for roi in describe(path)["rois"] if entry in ("", roi["label"])]
        assert listed["pixels"] == (0 if count == "none" else int(count)), name
        (drawing,) = [each for each in read_annotations(path)[0].drawings if entry in ("", each.label)]
        if listed["pixels"]:
            assert np.mean(rasterize(drawing.geometry).indices, axis=1) == pytest.approx(
                np.array(centroid.split(","), float), abs=0.0051
            )
            assert rasterize(drawing.geometry, (500, 500)).count == int(on_image or count)


def test_workbooks(public_data):
    (row,) = read_table(public_data / "assays/CalibrationCurve.xlsx", required=["a", "b", "c"]).rows
    assert [row.number(name) for name in "abc"] == pytest.approx([0.7823, 1.6556, 3.1878])
    assert read_grid(public_data / "assays/CalibrationPoints.xlsx").block().shape == (12, 2)
    assert [grid.sheet for grid in read_sheets(public_data / "assays/example_FuraData.xlsx")] == [
        "WT_Raw",
        "mutant_Raw",
    ]
