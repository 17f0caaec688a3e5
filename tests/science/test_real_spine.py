"""A real iGluSnFR3 dendrite, whose two largest releases can be read off its raw frames."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gluflow


@pytest.fixture(scope="module")
def clip(public_data):
    file = public_data / "imaging/synapses/neurotorch_spine.tif"
    if not file.is_file():
        pytest.skip("the public test data lacks neurotorch_spine.tif")
    return file


@pytest.fixture(scope="module")
def measured(clip, run_stages, tmp_path_factory):
    """The sources' places in the raw frames, and their dF/F."""
    out = tmp_path_factory.mktemp("spine") / "results"
    run_stages(clip, out, {"acquisition": {"frame_rate_hz": 10}})
    with gluflow.open_results(out) as results:
        path = results.path()
        return path.coords_px - np.ravel(path.details["origin_px"]), path.dff()


def dff_near(measured, place_px, reach_px, frame):
    centres_px, dff = measured
    distances_px = np.linalg.norm(centres_px - place_px, axis=1)
    assert distances_px.min() < reach_px
    return dff[distances_px.argmin(), frame]


def test_the_spines_release_is_found_where_the_frame_changed(clip, measured):
    frames = tifffile.imread(clip).astype(float)
    change = frames[19] - np.median(frames, axis=0)
    smooth = ndimage.gaussian_filter(change, 1)
    patches, _ = ndimage.label(smooth > 0.25 * smooth.max())
    centroid_px = ndimage.center_of_mass(change, patches, patches.flat[smooth.argmax()])
    np.testing.assert_allclose(centroid_px, [34.2, 105.4], atol=1)
    assert dff_near(measured, centroid_px, 1, 19) == pytest.approx(0.42, rel=0.35)


def test_the_second_release_is_found_where_the_clips_authors_drew_it(measured):
    assert dff_near(measured, [87, 156], 5, 26) == pytest.approx(0.29, rel=0.35)
