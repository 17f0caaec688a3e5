import numpy as np
import pytest
from scipy import ndimage

from gluflow import movie as movies
from gluflow.movie import Movie, cut, one_channel
from gluflow.rois import segment
from gluflow.rois.means import mean_traces, project
from gluflow.rois.roi import Pixels


def test_regions_are_numbered_filtered_and_measured():
    mask = np.zeros((20, 30), bool)
    mask[0, 20] = mask[1, 21] = mask[5:8, 10:22] = mask[12:16, 2:4] = True
    labels = segment.label_regions(mask)
    regions = segment.measure_regions(labels)
    assert regions.area_px.tolist() == [2, 36, 8]
    assert regions.centroid_px[1].tolist() == [6, 15.5]
    assert regions.box_px[1].tolist() == [5, 10, 8, 22]
    assert regions.major_axis_px[1] / regions.minor_axis_px[1] == pytest.approx(4)
    assert segment.label_regions(mask, by="column")[[12, 5, 0], [2, 10, 20]].tolist() == [1, 2, 3]
    assert np.bincount(segment.filter_by_area(labels, 2, 8).ravel())[1:].tolist() == [2, 8]
    assert np.bincount(segment.clear_border(labels).ravel())[1:].tolist() == [36, 8]
    assert segment.measure_regions(segment.filter_by_area(labels, 99)).centroid_px.shape == (0, 2)


@pytest.mark.parametrize("seed", range(5))
def test_holes_are_those_of_scipy(seed):
    mask = np.random.default_rng(seed).random((30, 40)) < 0.55
    assert (segment.fill_holes(mask) == ndimage.binary_fill_holes(mask)).all()


@pytest.mark.parametrize("dtype", ["u2", ">u2", "f4"])
def test_means_and_projections_are_numpys(dtype, monkeypatch):
    monkeypatch.setattr(movies, "CHUNK_SAMPLES", 9000)
    rng = np.random.default_rng(0)
    frames = rng.uniform(60000, 60100, (23, 2, 31, 37)).astype(dtype)
    movie, values = one_channel(Movie.from_array(frames), 1), frames[:, 1].astype(float)
    labels = rng.integers(0, 4, (31, 37))
    expected = np.column_stack([values[:, labels == n].mean(axis=1) for n in (1, 2, 3)])
    regions = segment.region_pixels(labels)
    np.testing.assert_allclose(mean_traces(movie, regions), expected, rtol=1e-13)
    np.testing.assert_allclose(mean_traces(cut(movie, slice(2, 9)), regions[1:2]), expected[2:9, 1:2])
    images = values.mean(0), values.std(0, ddof=1), values.min(0), values.max(0)
    np.testing.assert_allclose(project(movie)[:4], images, rtol=1e-12)


def test_missing_pixels():
    frames = np.arange(12, dtype="f4").reshape(3, 1, 2, 2)
    frames[0, 0, 0, 0] = frames[:, 0, 1, 1] = np.nan
    movie = Movie.from_array(frames)
    traces = mean_traces(movie, [Pixels(np.ones((1, 2), bool)), Pixels(np.zeros((0, 0), bool))])
    np.testing.assert_array_equal(traces, [[np.nan, np.nan], [4.5, np.nan], [8.5, np.nan]])
    np.testing.assert_array_equal(project(movie).mean, [[6, 5], [6, np.nan]])
    with pytest.raises(ValueError, match="outside"):
        mean_traces(movie, [Pixels(np.ones((1, 3), bool))])
