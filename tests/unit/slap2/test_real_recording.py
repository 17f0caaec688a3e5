"""The public recording, against the values published with it."""

import shutil

import numpy as np
import pytest

from gluflow.assays.glutamate.slap2.trials import find_trials, is_slap2
from gluflow.config.root import Settings
from gluflow.io.slap2.epochs import describe
from gluflow.io.slap2.frames import FrameFormer
from gluflow.io.slap2.meta import read_rois
from gluflow.io.slap2.recording import open_recording
from gluflow.io.slap2.superpixels import find_superpixels
from gluflow.io.store import load_value
from gluflow.rois.roi import RoiTraces

from ...wiring import Setup, job_of, run_step


@pytest.fixture(scope="module")
def recording(real_dat):
    return open_recording(real_dat)


@pytest.fixture
def image_of(form_image):
    def form(recording, mode):
        return form_image(
            FrameFormer(recording, find_superpixels(recording, 16, mode), (0,)), 50_000 - 1, 300
        )

    return form


def test_header_and_plan(recording):
    (dat,), plan = recording.chunks, recording.plan
    assert (*dat.channels, dat.n_cycles, recording.cycle_lines, recording.n_lines) == (1, 344, 302, 103_888)
    assert (dat.data_offset, dat.header_words, dat.cycle_words, dat.field_shape) == (
        136,
        20,
        15_635,
        (800, 1280),
    )
    assert (len(plan.ids), np.sum(plan.line_samples == 0), plan.line_samples.max()) == (9595, 79, 141)
    assert len(set(zip(plan.sample_planes, plan.ids, strict=True))) == 3737
    assert sum(members.shape[1] for members in plan.members) == 14_225
    assert plan.depths.tolist() == list(range(229, 284, 2))
    assert plan.line_period_s == pytest.approx(9.63081862e-05, rel=1e-9)
    assert recording.warnings == ()


def test_samples(recording, read_line):
    (dat,), plan = recording.chunks, recording.plan
    columns = [start + 20 + np.arange(n) for start, n in zip(dat.line_starts, dat.line_samples, strict=True)]
    samples = dat.map_cycles(0, 344)[:, np.concatenate(columns)]
    assert (samples.sum(dtype=int), samples.min(), samples.max()) == (68_801_516, 0, 1418)
    assert (np.flatnonzero(plan.line_samples)[0], plan.line_planes[16]) == (16, 0)
    assert plan.ids[:5].tolist() == [1503435, 1502156, 1502157, 1502158, 1503439]
    assert read_line(recording, 16).tolist() == [[89, 0, 0, 0, 0]]


def test_line_headers(recording):
    lines = np.arange(recording.n_lines)
    headers = recording.read_headers(lines)
    steps = np.diff(headers["ticks"])
    assert headers["ticks"][[0, -1]].tolist() == [849779169961, 851780197991]
    assert (steps.min(), steps.max()) == (19_252, 19_273)
    assert headers["flags"][[0, -1]].tolist() == [9, 18]
    assert not recording.read_online_shifts(lines).any()
    assert recording.find_pauses() == []


def test_images(recording, image_of):
    (image,), freshness = image_of(recording, "both")
    seen = np.isfinite(image)
    assert (image.shape, seen.sum()) == ((800, 1280), 1665)
    found = (image[seen].mean(), image[seen].max(), freshness[seen].mean())
    assert found == pytest.approx((19.3095, 122.2034, 5.9767), abs=1e-4)
    assert np.isnan(image_of(recording, "raster")[0]).all()


def test_chunks_give_the_same_image(real_dat, recording, tmp_path, image_of):
    raw = real_dat.read_bytes()
    shutil.copy(real_dat.with_suffix(".meta"), tmp_path / "a.meta")
    for start, stop in [(0, 100), (100, 165), (165, 344)]:
        chunk = raw[:136] + raw[136 + 31270 * start : 136 + 31270 * stop]
        (tmp_path / f"a-CYCLE-{start:06d}.dat").write_bytes(chunk)
    chunked = open_recording(tmp_path / "a-CYCLE-000100.dat")
    assert (chunked.n_lines, chunked.warnings) == (103_888, ())
    images = [image_of(each, "both")[0] for each in (chunked, recording)]
    np.testing.assert_allclose(*images, rtol=1e-6)  # float32 sums, in another order


def test_every_plane_is_a_path_with_its_planned_rois(real_dat):
    found = describe(real_dat.with_suffix(".meta"))
    assert [found[key] for key in ("frames", "planes", "integration_superpixels")] == [344, 28, 3737]
    assert found["duration_s"] == pytest.approx(10.005, abs=1e-3)
    assert is_slap2(real_dat.parent)
    trials = find_trials(real_dat.parent, Settings())
    assert [trial.details["place"]["depth_um"] for trial in trials] == list(range(229, 285, 2))
    assert {trial.shape[0] for trial in trials} == {344}
    assert trials[1].details["place"]["time_offset_s"] == pytest.approx(23 * 9.63081862e-05)
    rois = read_rois(real_dat.with_suffix(".meta"))
    assert (len(rois), sum(len(pixels) for _, pixels in rois)) == (643, 14_225)


def test_an_rois_trace_is_the_sum_of_its_raw_samples(real_dat, recording, tmp_path, read_line):
    trial = find_trials(real_dat.parent, Settings())[0]  # its plane has one ROI, read on three lines a cycle
    setup = Setup(tmp_path, Settings(), (trial,))
    for step in ("register", "align", "annotations", "roi_traces"):
        run_step(step, setup)
    plan = recording.plan
    sizes = [np.sum(plan.members[0][1] == each) for each in plan.ids[plan.sample_planes == 0]]
    lines = np.flatnonzero(plan.line_planes == 0)
    samples = [[read_line(recording, 302 * cycle + line)[0] for line in lines] for cycle in range(344)]
    traces = load_value(job_of("roi_traces", setup).outputs["roi_traces"], RoiTraces)
    np.testing.assert_allclose(traces.f[0, 0], np.reshape(samples, (344, -1)) @ sizes / 3, atol=0.5)
