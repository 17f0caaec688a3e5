import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gluflow.assays.glutamate.slap2.revolt import find_onset
from gluflow.errors import TrialError
from gluflow.io.slap2.sparse_pages import deflate_page
from gluflow.registration.apply import Resampler
from gluflow.registration.depth import match_plane, place_stack

LENGTHS = st.integers(0, 140) | st.sampled_from([16_000, 16_001, 400_000])


def check_page(stretches):
    seen = np.repeat(np.arange(len(stretches)) % 2 == 1, stretches)
    page = np.where(seen, np.random.default_rng(0).normal(0, 1e3, len(seen)), np.nan).astype("f4")
    assert zlib.decompress(deflate_page(np.flatnonzero(seen), page[seen], len(page))) == page.tobytes()


@given(st.lists(LENGTHS, min_size=1, max_size=6))
def test_zlib_reads_back_any_sparse_page(stretches):
    check_page(stretches)


def test_zlib_reads_back_every_short_gap_and_the_densest_pattern():
    check_page([n for gap in range(200) for n in (gap, 1)])
    check_page([3, 1] * 5000)
    check_page([4200 * 4200])


def test_resampling_weights_by_freshness():
    rng = np.random.default_rng(0)
    mask = rng.random((7, 9)) < 0.5
    image, freshness = rng.normal(size=(7, 9)), rng.uniform(0.5, 3, (7, 9)) * mask
    resampler = Resampler.of(mask)
    frame = image[mask][None, None].astype("f4"), freshness[mask][None].astype("f4")
    moved, factors = resampler.resample(*frame, np.array([[-1.75, 2.4]]))
    at = (resampler.points_px + np.array([0.25, 0.4])).T
    weight, light = (
        ndimage.map_coordinates(a, at, order=1, mode="grid-constant") for a in (freshness, freshness * image)
    )
    np.testing.assert_allclose(factors[0], 1 / weight, rtol=1e-5)
    np.testing.assert_allclose(moved[0, 0], light / weight, atol=1e-5)
    assert weight.sum() == pytest.approx(freshness.sum())


def test_depth_is_found_between_planes_and_never_beyond_them():
    volume = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(33, 60, 70)), (4, 1.5, 1.5))
    view = volume[:, 13:53, 7:57]
    planes = place_stack(volume[::4], 5 + 3 * view[16], np.ones((40, 50))).reshape(9, -1)
    found = [match_plane(planes, view[z].ravel(), np.ones(2000)) for z in (11, 16, 22, 32)]
    np.testing.assert_allclose(found, [2.75, 4, 5.5, np.nan], atol=0.1)
    with pytest.raises(TrialError, match="resembles"):
        place_stack(volume[::4], view[16, ::-1, ::-1], np.ones((40, 50)))


@pytest.mark.parametrize("seed", range(5))
def test_onset_is_a_step_and_not_noise_or_drift(seed):
    rng = np.random.default_rng(seed)

    def onset(shape):
        return find_onset(lambda times: shape(times) + rng.normal(0, 0.02, len(times)), 0, 50_000, 40)

    assert onset(lambda times: np.clip((times - 12_325) / 40, 0, 1)) == pytest.approx(12_345, abs=3)
    assert onset(np.zeros_like) is None
    assert onset(lambda times: times / 5000) is None
