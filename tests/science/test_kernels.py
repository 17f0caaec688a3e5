"""The fused loops, against the same sums written plainly."""

import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gluflow.assays.glutamate.traces.demix import Filters, Places, Readings, TileIndex, read_frames
from gluflow.frames import Block, Layout
from gluflow.registration.canvas import Canvas
from gluflow.registration.filters import Pooling, blur, correlate
from gluflow.registration.kernels import subtract_model
from gluflow.registration.template import binned_residuals, resting_template

seeds = st.integers(0, 2**32 - 1)
SHAPE, ORIGIN_PX, N_FRAMES, ZERO = (18, 24), np.array([5, 5]), 6, 7.0


def ramp(y, x):
    return 100 + 3.0 * y - 2.0 * x


def moving_ramp(seed):
    """Patchy frames of a plane, which interpolation reproduces exactly, plus known residuals."""
    rng = np.random.default_rng(seed)
    field, shifts_px = Layout(rng.random((8, 14)) < 0.8), rng.uniform(-1.4, 1.4, (N_FRAMES, 2))
    scales, residuals = rng.uniform(0.5, 2, N_FRAMES), rng.normal(size=(N_FRAMES, field.n_pixels))
    y, x = np.moveaxis(np.argwhere(field.mask) + (ORIGIN_PX - shifts_px)[:, None], 2, 0)
    resting = scales[:, None] * (ramp(y, x) - ZERO)
    weights = rng.integers(0, 3, residuals.shape).astype("f4")
    # Padded, so that the template's filters see no edge.
    whole = resting_template(ramp(*np.mgrid[-8 : SHAPE[0] + 8, -8 : SHAPE[1] + 8]), ORIGIN_PX, ZERO)
    template = type(whole)(np.ascontiguousarray(whole.table[..., 8:-8, 8:-8]), ORIGIN_PX, ZERO)
    on_canvas = np.zeros((2, N_FRAMES, *SHAPE))
    on_canvas[:, np.arange(N_FRAMES)[:, None], np.rint(y).astype(int), np.rint(x).astype(int)] = (
        weights * residuals,
        weights,
    )
    return SimpleNamespace(
        block=Block((ZERO + resting + residuals).astype("f4"), weights),
        model=template.model(field, shifts_px, scales),
        used=rng.random(N_FRAMES) < 0.8,
        covered=Canvas.of(field, shifts_px, ORIGIN_PX, SHAPE).covered,
        residuals=residuals,
        resting=resting,
        on_canvas=on_canvas,
    )


@given(seeds, st.sampled_from([1, 2, 4]))
def test_residuals_are_binned_where_the_tissue_lies(seed, bin_frames):
    scene, wanted = moving_ramp(seed), Layout(np.random.default_rng(seed).random(SHAPE) < 0.5)
    np.testing.assert_allclose(subtract_model(scene.block.values, scene.model), scene.residuals, atol=1e-3)
    kept = (scene.on_canvas * scene.used[:, None, None])[..., wanted.mask]
    np.testing.assert_allclose(
        binned_residuals(scene.block, scene.model, scene.used, bin_frames, wanted.flat),
        np.add.reduceat(kept, np.arange(0, N_FRAMES, bin_frames), axis=1),
        atol=3e-3,
    )


@given(seeds)
def test_one_pass_gives_filters_tiles_and_totals(seed):
    scene, rng = moving_ramp(seed), np.random.default_rng(seed)
    places, table = rng.integers(0, np.prod(SHAPE), 40, np.uint32), rng.random((2, 2, 2, 40), np.float32)
    places[3:23] = rng.integers(300) + np.arange(20)  # a run that is longer than a vector
    phases, pooling = rng.integers(0, 2, (N_FRAMES, 2)), Pooling(scene.covered, 3)
    filters, tiles = (
        Filters.of(np.array([25, 15]), places, table),
        TileIndex(3, pooling.strip_index),
    )
    found = Readings(
        np.empty((2, 2, 6), "f4"), np.zeros((2, 3, pooling.cells.n_pixels), "f4"), np.zeros((2, 6))
    )
    rigid = Places(scene.model.corners[:, 0].astype(int), np.zeros((N_FRAMES, 1), int), phases[:, None])
    read_frames(*scene.block, scene.model, scene.used, rigid, filters, 2, tiles, found)

    products = scene.on_canvas.reshape(2, N_FRAMES, -1)[..., places] * table[*phases.T].swapaxes(0, 1)
    np.testing.assert_allclose(
        found.projected, np.add.reduceat(products, [0, 25], 2).swapaxes(1, 2), atol=5e-3
    )
    cells = (scene.on_canvas * scene.used[:, None, None]).reshape(2, 3, 2, 6, 3, 8, 3).sum(axis=(2, 4, 6))
    np.testing.assert_allclose(pooling.cells.image(found.tiles, 0), cells, atol=5e-3)
    totals = [(scene.block.weights * part).sum(axis=1) for part in (scene.residuals, scene.resting)]
    np.testing.assert_allclose(found.field, totals, rtol=1e-5, atol=2e-2)


@given(seeds, st.integers(1, 12), st.integers(1, 12), st.floats(0.4, 2))
def test_filters_equal_scipys(seed, height, width, width_px):
    rng = np.random.default_rng(seed)
    image, taps = rng.normal(size=(height, width)), rng.normal(size=7)
    np.testing.assert_allclose(blur(image, width_px), ndimage.gaussian_filter(image, width_px), atol=1e-5)
    for axis in (0, 1):
        expected = ndimage.correlate1d(image, taps, axis, mode="nearest")
        np.testing.assert_allclose(correlate(image, taps, axis), expected, atol=1e-5)


@pytest.mark.parametrize(("dtype", "offset"), [("i2", -30_000), ("u2", 40_000), (">i2", 0), ("i4", 100_000)])
def test_the_pixel_type_does_not_change_the_motion(lab, dtype, offset):
    tissue = ndimage.gaussian_filter(np.random.default_rng(0).random((40, 70)) > 0.97, 1.3, output=float)
    drift_px = np.rint(3 * np.sin(np.arange(80) / 9)).astype(int)
    frames = np.array([np.roll(tissue, shift, axis=1)[None, :, 5:-5] for shift in drift_px])
    movie = (20 * np.random.default_rng(1).poisson(2 + 300 * frames) + offset).astype(dtype)
    errors_px = lab.register(movie, 50).shifts_px[:, 1] - drift_px
    assert np.std(errors_px) < 0.05


def test_no_two_variants_of_a_kernel_share_a_cache_file(tmp_path, monkeypatch):
    """Each job finds the cache empty, as when two compile at once; then one's files overwrite the other's."""
    script = (
        "import sys, numpy as np; from gluflow.registration.kernels import frame_levels;"
        "print(frame_levels(np.array([[-2]]).astype(sys.argv[1]), np.ones((1, 1), 'f4'))[0])"
    )
    names = []
    for dtype, level in (("i2", -2), ("u2", 65534)):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / dtype))
        assert float(subprocess.check_output([sys.executable, "-c", script, dtype])) == level
        names.append({file.name for file in (tmp_path / dtype).rglob("*.nb?")})
    assert all(names)
    assert names[0].isdisjoint(names[1])


def test_the_warm_up_compiles_the_very_variants_that_a_run_calls(tiny_run, gluflow, tmp_path, monkeypatch):
    def loaded(log):
        return set(re.findall(r"\[cache\] data (?:loaded from|saved to) '.*/(.+)\.nbc'", log))

    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    script = "from gluflow.assays.glutamate.steps.sources import warm_up_jit; warm_up_jit()"
    warmed = loaded(subprocess.check_output([sys.executable, "-c", script], text=True))
    assert gluflow(*tiny_run, "--out", tmp_path, "--cores", 1).returncode == 0
    logs = {stage: next((tmp_path / "logs" / stage).iterdir()).read_text() for stage in ("choose", "extract")}
    assert warmed < loaded(logs["choose"] + logs["extract"])
    assert all(name in str(warmed) for name in ("tally_filters", "trigger_patches", ".deconvolve_"))
