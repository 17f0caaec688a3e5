"""Synapses that are bright, wide, haloed or lobed."""

import numpy as np
import pytest
from scipy import ndimage, optimize, signal

from gluflow.assays.glutamate.detection.shapes import evaluate, round_shapes
from gluflow.assays.glutamate.simulate.raster import match_centres
from gluflow.assays.glutamate.traces.demix import footprint_matrix

RATE_HZ, N_FRAMES, PEAK_DFF = 20, 500, 0.5
SHAPE = (72, 120)
SITES_PX = np.array([[18, 38], [18, 84], [52, 16], [52, 60], [52, 104]])


def gaussians(centres_px, sd_px, shape):
    squares = np.sum((np.moveaxis(np.indices(shape), 0, 2) - centres_px[:, None, None]) ** 2, axis=3)
    return np.exp(-squares / (2 * sd_px**2))


def film(lab, resting, footprints, releases):
    """Analyse a camera's movie. Return the result, and each site's true time course."""
    courses = signal.lfilter([1], [1, -np.exp(-1 / 1.5)], releases)
    photons = resting + np.tensordot(courses.T, footprints, 1)
    movie = 100 + np.random.default_rng(1).poisson(photons[:, None])
    return lab.analyse([movie.astype(np.uint16)], None, RATE_HZ, detector_offset=100), courses


@pytest.mark.parametrize(
    ("sd_px", "halo", "evoked"), [(4, 0, False), (8, 0, False), (3, 0.2, False), (6, 0, True), (3, 0.2, True)]
)
def test_five_bright_synapses_stay_five_sources_with_their_dff(lab, sd_px, halo, evoked):
    rng, (y, x) = np.random.default_rng(0), np.indices(SHAPE)
    spines = gaussians(SITES_PX[:2], 7, SHAPE).sum(axis=0) > 0.5
    necks = (np.abs(x[..., None] - SITES_PX[:2, 1]).min(axis=2) < 3) & (y > 18) & (y < 52)
    resting = 40 + 1200 * ndimage.gaussian_filter(1.0 * (spines | necks | (np.abs(y - 52) < 6)), 1.5)
    clouds = (1 - halo) * gaussians(SITES_PX, sd_px, SHAPE) + halo * gaussians(SITES_PX, 4 * sd_px, SHAPE)
    chance = 0.6 * (np.arange(N_FRAMES) % 30 == 15) if evoked else 0.015
    footprints = PEAK_DFF * resting * clouds
    result, courses = film(lab, resting, footprints, rng.random((5, N_FRAMES)) < chance)

    found_px = result.sources.peaks_px - result.trials[0].alignment.origin_px
    found, true = match_centres(found_px, SITES_PX, sd_px)
    assert len(found) == len(found_px) == 5
    # Both dF and F0 are weighted by the footprint.
    true_dff = np.sum(footprints**2, axis=(1, 2)) / np.sum(footprints * resting, axis=(1, 2))
    dff = np.nan_to_num(result.traces[0, found, 0] / result.traces[3, found, 0])
    slopes = np.sum(dff * courses[true], axis=1) / np.sum(courses[true] ** 2, axis=1)
    np.testing.assert_allclose(slopes, true_dff[true], rtol=0.2)


def test_lobed_footprints_are_closer_to_the_truth_than_any_gaussian(lab):
    shape, heads_px = (32, 80), np.array([[12, 14], [19, 32], [12, 48], [19, 66]])
    lobes_px = heads_px + np.array([[3, 2], [-3, 2], [3, -2], [-3, -2]])
    footprints = 150 * (gaussians(heads_px, 1.5, shape) + 0.45 * gaussians(lobes_px, 1.5, shape))
    resting = 10 + footprints.sum(axis=0) + 100 * np.exp(-((np.arange(32)[:, None] - 15.5) ** 2) / 6)
    result, _ = film(lab, resting, footprints, np.random.default_rng(0).random((4, 800)) < 0.04)

    origin_px, canvas = result.trials[0].alignment.origin_px, result.sources.activity_image.shape
    found, true = match_centres(result.sources.peaks_px - origin_px, heads_px, 2.5)
    assert len(found) == len(result.sources.peaks_px) == 4
    pixels_px = np.argwhere(np.ones(shape))
    fitted = (
        footprint_matrix(result.sources, canvas).toarray().reshape(-1, *canvas)[:, *(pixels_px + origin_px).T]
    )

    def error(image, truth):
        return 1 - image @ truth / np.linalg.norm(image) / np.linalg.norm(truth)

    for image, truth, start in zip(
        fitted[found], footprints.reshape(4, -1)[true], round_shapes(heads_px[true], 2), strict=True
    ):
        best = optimize.minimize(lambda each, truth: error(evaluate(each, pixels_px), truth), start, (truth,))
        assert error(image, truth) < 0.5 * best.fun


def test_a_decay_too_short_to_measure_is_not_listed_as_estimated(lab):
    rng, shape = np.random.default_rng(0), (24, 48)
    spots = 200 * gaussians(np.array([[8, 10], [15, 24], [9, 38]]), 1.5, shape)
    photons = 20 + np.tensordot(1 + (rng.random((600, 3)) < 0.03), spots, 1)  # each flash lasts one frame
    sources = lab.analyse([rng.poisson(photons[:, None]).astype(np.uint16)], None, RATE_HZ).sources
    assert len(sources.peaks_px) == 3
    assert sources.estimated == ["width_px"]
