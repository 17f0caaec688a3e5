"""Explicit vectors, and the kernels that are built on them, against NumPy and SciPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gluflow.assays.glutamate.detection.kernels import merge_bins, pixel_noise
from gluflow.assays.glutamate.traces import background, denoise
from gluflow.compiled import kernel
from gluflow.lanes import LANES, counting, lane_sum, line, maximum, repeat, sqrt, where
from gluflow.registration.between_trials import resampler
from gluflow.registration.filters import match_in_time

seeds = st.integers(0, 2**32 - 1)


@kernel
def _mix(values, stop, out):
    total = repeat(0)
    for start in range(0, stop, LANES):
        row = line(values, 1, 0)[start, stop]
        line(out, 0)[start, stop] += where(row > 0, sqrt(maximum(row, 0)), counting(start) / 2 - row)
        total += row
    return lane_sum(total)


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "f4"])
def test_every_pixel_type_is_read_and_nothing_beyond_the_stop_is_touched(dtype):
    values = np.random.default_rng(0).integers(-40_000, 40_000, (2, 50)).astype(dtype)
    row = values[1].astype(float)
    expected = 1 + np.where(row > 0, np.sqrt(row.clip(0)), np.arange(50) / 2 - row)
    for stop in range(50):
        out = np.ones(50, "f4")
        assert _mix(values, stop, out) == row[:stop].sum()
        np.testing.assert_allclose(out, np.r_[expected[:stop], np.ones(50 - stop)], rtol=1e-6)


def test_an_array_with_gaps_is_refused_rather_than_misread():
    with pytest.raises(Exception, match="line"):
        _mix(np.ones((2, 50), "f4")[:, ::2], 20, np.ones(50, "f4"))


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="it asks for an older x86 processor")
def test_a_processor_without_masks_gives_the_same_numbers(tmp_path):
    script = (
        "import numpy as np; from gluflow.assays.glutamate.detection.kernels import merge_bins;"
        "print(*merge_bins(np.arange(-20, 22, dtype='i1')[None], 4)[0])"
    )
    older = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | older)
    assert list(map(int, printed.split())) == list(range(-37, 36, 8))


@given(seeds, st.integers(3, 70), st.sampled_from([2, 3, 5]))
def test_evidence_is_merged_and_its_noise_measured(seed, n_bins, count):
    values = np.random.default_rng(seed).integers(-127, 128, (3, n_bins), np.int8)
    sums = values[:, : n_bins // count * count].reshape(3, -1, count).sum(axis=2)
    np.testing.assert_allclose(merge_bins(values, count), (sums / np.sqrt(count)).clip(-127, 127), atol=0.51)
    bends = np.diff(values.astype(float), 2)
    np.testing.assert_allclose(pixel_noise(values)[0], np.mean(bends**2, axis=1) / 6, rtol=1e-5)


@given(seeds, st.integers(1, 40), st.integers(1, 12), st.sampled_from(background.WIDTHS_TILES))
def test_filters_in_time_and_across_tiles_equal_scipys(seed, length, n_taps, width):
    rng = np.random.default_rng(seed)
    images, taps = rng.normal(size=(2, n_taps, length)), rng.normal(size=n_taps)
    expected = ndimage.correlate1d(images[0], taps, mode="constant")
    np.testing.assert_allclose(match_in_time(images[0], taps), expected, atol=1e-5)
    smooth = 2 * np.pi * width**2 * ndimage.gaussian_filter(images, width, mode="constant", axes=(1, 2))
    np.testing.assert_allclose(background._around(images, width), smooth - images, atol=0.02)


@given(seeds)
def test_frames_are_resampled_bilinearly_and_a_gap_spreads_no_further_than_it_must(seed):
    rng = np.random.default_rng(seed)
    frame, steps_px = rng.random((9, 40)), rng.uniform(-2, 2, (2, 1, 1)) + rng.normal(0, 0.1, (2, 11, 37))
    expected = ndimage.map_coordinates(frame, np.indices((11, 37)) + steps_px, order=1, cval=np.nan)
    np.testing.assert_allclose(resampler(steps_px, frame.shape)(frame[None])[0], expected, atol=1e-5)
    frame[4, 7] = np.nan
    np.testing.assert_allclose(resampler(np.zeros((2, 9, 40)), frame.shape)(frame), frame, rtol=1e-6)


@pytest.mark.parametrize("size_sd", [8, 3000])
def test_a_trace_is_denoised_alike_in_any_lane_and_however_bright(size_sd):
    rng = np.random.default_rng(1)
    spikes = (size_sd * (rng.random((19, 400)) < 0.02)).astype("f4")
    traces = denoise.decay_from(spikes, 0.8) + rng.normal(size=spikes.shape).astype("f4")
    together = denoise.expected_spikes(traces, np.ones_like(traces), 0.8, spikes)
    assert np.abs(together - spikes).max() < 6 and together.sum() == pytest.approx(spikes.sum(), rel=0.1)
    alone = denoise.expected_spikes(traces[17:18], np.ones_like(traces[:1]), 0.8, spikes[17:18])
    np.testing.assert_allclose(alone[0], together[17], rtol=1e-4, atol=1e-4)
