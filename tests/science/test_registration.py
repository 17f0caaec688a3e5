from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from gluflow.assays.glutamate.simulate.raster import score_motion
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.errors import TrialError
from gluflow.frames import Frames
from gluflow.movie import Movie
from gluflow.registration.align import align_trials
from gluflow.registration.apply import register_frames
from gluflow.registration.motion import Excluded, Failure
from gluflow.registration.settings import RegistrationSettings

SCENE = Scene(height=40, width=80, rate_hz=200, trials=1, frames=600, synapses=10, photons=4, motion_px=2)


@pytest.fixture(scope="module")
def recording(lab):
    (movie,), truth = lab.record(SCENE, seed=2)
    movie.flags.writeable = False
    return movie, truth


def error_px(registration, truth):
    kept = registration.excluded == 0
    return score_motion(replace(truth, shifts_px=truth.shifts_px[kept]), registration.shifts_px[kept])


def test_shifts_are_found_below_a_tenth_of_a_pixel_as_precisely_as_claimed(lab, recording):
    found = lab.register(recording[0], SCENE.rate_hz)
    assert error_px(found, recording[1]) < 0.1
    assert 0.5 < error_px(found, recording[1]) / found.precision_px < 2
    assert np.mean(found.excluded == 0) > 0.95
    assert (found.bidirectional_px, len(found.hot_pixels), found.saturated_share) == (0, 0, 0)


@pytest.mark.parametrize("n_frames", [1, 2, 7, 40])
def test_short_trials_register(lab, n_frames):
    (movie,), truth = lab.record(replace(SCENE, photons=30, frames=200), seed=1)
    found = lab.register(movie[:n_frames], SCENE.rate_hz)
    assert error_px(found, replace(truth, shifts_px=truth.shifts_px[:n_frames])) < 0.1
    assert len(found.rec_neg_err) == -(-n_frames // 8)


def test_a_leap_that_the_sample_missed_is_followed(lab):
    (movie,), truth = lab.record(replace(SCENE, width=160, frames=4000, motion_px=0.5), seed=1)
    moved = movie[..., 20:140].copy()
    moved[480:520] = movie[480:520, ..., 3:123]
    truth.shifts_px[480:520, 1] += 17
    found = lab.register(moved, SCENE.rate_hz)
    assert np.mean(found.excluded[480:520] == 0) > 0.8
    assert np.median(found.shifts_px[480:520, 1] - truth.shifts_px[480:520, 1]) == pytest.approx(
        np.median(found.shifts_px[:, 1] - truth.shifts_px[:, 1]), abs=0.2
    )


@pytest.mark.parametrize(("offset", "gain"), [(-300, 40), (0, 100), (2000, 15)])
def test_the_detector_is_measured(lab, offset, gain):
    (movie,), _ = lab.record(replace(SCENE, offset=offset, gain=gain), seed=3)
    detector = lab.register(movie, SCENE.rate_hz).detector
    assert detector.offset[0] == pytest.approx(offset, abs=0.05 * gain)
    # Pulse heights of gamma shape 4 add a quarter to the variance.
    assert detector.gain[0] == pytest.approx(1.25 * gain, rel=0.08)


def test_the_mean_image_is_as_sharp_as_the_tissue_and_frames_land_on_it(lab):
    rng = np.random.default_rng(0)
    tissue = 100 + 2000 * ndimage.gaussian_filter(rng.random((64, 64)) ** 8, 1.3)
    shifts_px = rng.uniform(-3, 3, (60, 2))
    movie = np.stack([ndimage.shift(tissue, shift, order=5)[12:52, 12:52] for shift in shifts_px])
    movie = (movie + rng.normal(0, 1, movie.shape))[:, None].astype("f4")
    found = lab.register(movie, 10)
    y, x = np.mgrid[:20, :20] + 12
    at_rest = np.mean(found.shifts_px - shifts_px, axis=0) - found.origin_px + 12
    expected = ndimage.map_coordinates(tissue, [y + at_rest[0], x + at_rest[1]], order=5)
    assert np.std(found.mean_image[0, y, x] - expected) < 0.02 * expected.std()
    frames = register_frames(Frames.of_movie(Movie.from_array(movie), 10), found, 0, 60)
    assert np.std(frames[:, 0, y, x] - expected) < 0.1 * expected.std()
    assert np.isnan(frames[:, 0, 0, 0]).all()


@pytest.mark.parametrize("offset_px", [-3, 1.4])
def test_the_offset_between_scan_directions_is_corrected(lab, recording, offset_px):
    movie = recording[0].astype("f4")
    movie[:, :, 1::2] = ndimage.shift(movie[:, :, 1::2], (0, 0, 0, offset_px), order=1, mode="nearest")
    found = lab.register(movie, SCENE.rate_hz)
    assert found.bidirectional_px == pytest.approx(offset_px, abs=0.15)
    assert error_px(found, recording[1]) < 0.11


def test_hot_pixels_and_saturation_are_found_and_do_not_hold_the_image(lab, recording):
    movie = np.minimum(recording[0], 700)
    movie[:, :, [5, 20, 20], [9, 40, 41]] = 700
    found = lab.register(movie, SCENE.rate_hz)
    assert [5, 9] in found.hot_pixels.tolist()
    assert found.saturated_share == pytest.approx(np.mean(movie == 700), rel=0.3)
    assert error_px(found, recording[1]) < 0.12


def test_each_kind_of_bad_frame_is_flagged_as_what_it_is(lab, recording):
    movie, allowed = recording[0].copy(), np.arange(SCENE.frames) < 590
    movie[:60] = 0
    movie[200:204] += 900
    movie[300, :, 10:13] += 1500
    movie[400:403] = np.random.default_rng(0).permutation(movie[400:403].ravel()).reshape(3, 1, 40, 80)
    found = lab.register(movie, SCENE.rate_hz, allowed=allowed)
    for frames, flag in [(range(60), "BLANK"), ([200, 203, 300], "FLASH"), (range(590, 600), "USER")]:
        assert np.all(found.excluded[frames] & Excluded[flag])
    assert np.all(found.excluded[400:403] & (Excluded.LOST | Excluded.FLASH))
    assert np.mean(found.excluded == 0) > 0.82
    assert error_px(found, recording[1]) < 0.1


def test_tissue_that_a_jerk_brings_into_view_is_no_flash(lab):
    rng = np.random.default_rng(0)
    tissue = ndimage.gaussian_filter((rng.random((60, 80)) > 0.99).astype(float), 1.3)
    tissue[:20], tissue[20:] = 0, tissue[20:] + 0.01
    tissue[8] = 0.05  # a dendrite along the lines, just beyond the field's dark edge
    tops = np.full(300, 10)
    tops[150] = 7
    movie = 20 * rng.poisson(0.1 + 1000 * np.array([tissue[None, top : top + 40] for top in tops]))
    found = lab.register(movie.astype("i2"), 30)
    assert not found.excluded.any()
    assert found.shifts_px[150, 0] - found.shifts_px[100, 0] == pytest.approx(3, abs=0.2)


def test_frames_that_lose_focus_are_censored(lab, recording):
    movie = recording[0].copy()
    movie[320:336] = movie[320:336] * 0.45
    censored = np.flatnonzero(lab.register(movie, SCENE.rate_hz).excluded & Excluded.MOTION)
    assert set(range(320, 336)) <= set(censored)
    assert len(censored) < 50


def test_a_structural_channel_can_lead(lab, recording):
    noise = np.random.default_rng(0).normal(0, 3000, recording[0].shape).astype("i2")
    found = lab.register(np.concatenate([noise, recording[0]], axis=1), SCENE.rate_hz, channel=2)
    assert error_px(found, recording[1]) < 0.1


@pytest.mark.parametrize("kind", ["noise", "constant", "unrelated"])
def test_what_cannot_be_registered_fails(lab, kind):
    noise = np.random.default_rng(0).normal(100, 20, (300, 1, 40, 80)).astype("f4")
    movie = {"noise": noise, "constant": 0 * noise, "unrelated": ndimage.gaussian_filter(noise, (0, 0, 2, 2))}
    with pytest.raises(TrialError):
        lab.register(movie[kind], 200)


def test_a_still_movie_without_structure_can_go_uncorrected(lab):
    movie = np.random.default_rng(0).poisson(20, (200, 1, 24, 24)).astype("u2")
    movie[50:53] = 0
    first, second = lab.place([movie, movie[::-1]], 100, max_shift_px=0)
    assert not first.shifts_px.any() and not second.shifts_px.any()
    assert np.flatnonzero(first.excluded).tolist() == [50, 51, 52]
    np.testing.assert_allclose(
        first.mean_image[0, 1:-1, 1:-1], movie[first.excluded == 0, 0].mean(axis=0), rtol=1e-4
    )


def test_trials_share_one_frame_of_reference_and_a_stranger_fails(lab):
    movies, truth = lab.record(replace(SCENE, trials=3, frames=300), seed=4)
    found = {str(index): lab.register(movie, SCENE.rate_hz) for index, movie in enumerate(movies)}
    found["stranger"] = lab.register(lab.record(replace(SCENE, frames=300), seed=5)[0][0], SCENE.rate_hz)
    found["broken"] = Failure("cut off")
    alignment = align_trials(list(found), found.get, RegistrationSettings())
    shifts_px = np.concatenate([found[str(i)].shifts_px + alignment.offsets_px[i] for i in range(3)])
    assert score_motion(truth, shifts_px) < 0.12
    assert [failure[:16] for failure in alignment.failures] == ["", "", "", "it shows another", "cut off"]


def test_real_motion_agrees_with_plain_correlation(lab, public_data):
    movie = tifffile.imread(public_data / "imaging/movies/sima_example.tif")
    found = lab.register(movie[:, None], 8)
    spectra = np.fft.rfft2(movie - movie.mean(axis=(1, 2), keepdims=True))
    # The first frame is sheared by several pixels, so a later one is the reference.
    peaks = (
        np.fft.fftshift(np.fft.irfft2(spectra * spectra[10].conj()), axes=(1, 2))
        .reshape(20, -1)
        .argmax(axis=1)
    )
    expected_px = np.column_stack(np.unravel_index(peaks, movie.shape[1:])) - [64, 128]
    error = found.shifts_px - found.shifts_px[10] - expected_px
    assert np.sqrt(np.mean(error**2)) < 0.7
    np.testing.assert_allclose(found.shifts_px[1] - found.shifts_px[0], [0, -7], atol=1.2)
