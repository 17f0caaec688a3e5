import json
import os
from dataclasses import asdict

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from gluflow.assays.glutamate.simulate.slap2_files import write_reference
from gluflow.assays.glutamate.slap2.trials import find_trials, is_slap2
from gluflow.cli.describe import describe
from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.steps.roi_files import read_all
from gluflow.steps.slap2_frames import FrameGrid, open_frames

STEM = "cell_20250301_120000"


@pytest.fixture
def write_trials(tmp_path, make_scan, write_dat):
    """Write a path's files from {TRIAL number: lines}; each starts ten seconds after the one before."""

    def write(path, lengths, stem=STEM, **options):
        for number, lines in lengths.items():
            file = tmp_path / f"{stem}_DMD{path}-TRIAL{number:06d}.dat"
            write_dat(file, make_scan(path=path, **options), lines // 4, start_s=10.0 * number)

    return write


def table(folder, path, **slap2):
    """Return each of a path's trials as its file's TRIAL number, first line and last line."""
    trials = [trial for trial in find_trials(folder, Settings(slap2=slap2)) if trial.path == path]
    return [
        None if t.problem else (int(t.files[0][-10:-4]), t.details["first_line"], t.details["last_line"])
        for t in trials
    ]


def test_order_and_times_come_from_names_and_the_line_clock(tmp_path, write_trials):
    write_trials(1, {1: 4000}, stem="a_20250301_130000")
    write_trials(2, {1: 4000}, stem="a_20250301_130001")
    write_trials(1, {9: 4000, 10: 6000})
    write_trials(2, {9: 4400, 10: 5800})
    for age, file in enumerate(sorted(tmp_path.iterdir())):
        os.utime(file, (0, 10**6 - age))
    (tmp_path / f"._{STEM}_DMD1-TRIAL000009.dat").write_text("a Mac's attribute file")
    trials = find_trials(tmp_path, Settings())
    assert [t.id for t in trials] == [f"{name}DMD{p}" for p in (1, 2) for name in ("E1T1", "E1T2", "E2T3")]
    assert table(tmp_path, 1) == table(tmp_path, 2) == [(9, 1, 4000), (10, 1, 5800), (1, 1, 4000)]
    seconds = (np.array([t.details["times"] for t in trials[:3]]) - 739677.5) * 86400
    np.testing.assert_allclose(seconds, [[0, 0.4], [10, 10.58], [3600, 3600.4]], atol=1e-3)
    assert (trials[0].shape, trials[0].details["box"]) == ((80, 1, 3, 3), [1, 1, 3, 3])
    json.dumps([asdict(trial) for trial in trials], allow_nan=False)


@pytest.mark.parametrize("next_number", [3, 4])
def test_file_that_failed_to_advance_is_split_by_length(tmp_path, write_trials, next_number):
    write_trials(1, {1: 4000, 2: 11_000, next_number: 7000})
    write_trials(2, {1: 4000, 2: 5000, 3: 6000, 4: 7000})
    assert table(tmp_path, 1) == [(1, 1, 4000), (2, 1, 5000), (2, 5001, 11_000), (next_number, 1, 7000)]
    assert table(tmp_path, 2) == [(1, 1, 4000), (2, 1, 5000), (3, 1, 6000), (4, 1, 7000)]


def test_pause_on_the_clock_gives_the_exact_boundary(tmp_path, write_trials, write_dat, make_scan):
    write_trials(1, {1: 5400})
    write_dat(tmp_path / f"{STEM}_DMD1-TRIAL000001.dat", make_scan(), 1500, start_s=20.0, append=True)
    assert table(tmp_path, 1) == [(1, 1, 5400), (1, 5401, 11_400)]
    write_trials(2, {1: 5000, 2: 6000})
    assert table(tmp_path, 1) == [(1, 1, 5000), (1, 5401, 11_400)]


def test_missing_empty_and_short_files_do_not_shift_the_pairs(tmp_path, write_trials):
    write_trials(1, {2: 5000, 3: 5000, 4: 5000, 5: 5000, 6: 5000})
    write_trials(2, {1: 5000, 2: 5000, 4: 0, 5: 2000, 6: 5000, 7: 5000})
    full = [(number, 1, 5000) for number in range(8)]
    assert table(tmp_path, 1) == [None, *full[2:7], None]
    assert table(tmp_path, 2) == [*full[1:3], None, None, (5, 1, 2000), *full[6:]]
    assert "equally long" in find_trials(tmp_path, Settings())[4].details["warnings"][0]


def test_continuous_parts_hold_every_sample_once(tmp_path, make_scan, write_dat):
    total = 0
    for start, cycles in [(0, 50_000), (50_000, 62_500)]:
        file = tmp_path / f"{STEM}_DMD1-CYCLE-{start:06d}.dat"
        total += write_dat(file, make_scan(), cycles, start_s=start * 4e-4).sum()
    write_dat(tmp_path / f"{STEM}_DMD2-CYCLE-000000.dat", make_scan(path=2), 112_600)
    settings = Settings(slap2={"analysis_rate_hz": 173})
    assert table(tmp_path, 2) == [(0, 1, 150_001), (0, 150_001, 300_001), (0, 300_001, 450_001)]
    blocks = []
    for trial in find_trials(tmp_path, settings)[:3]:
        frames = open_frames(trial, settings)
        blocks += [frames.read(start, start + 1000) for start in range(0, frames.n_frames, 1000)]
    values, counts = (np.concatenate(arrays) for arrays in zip(*blocks, strict=True))
    assert (len(values), counts.sum()) == (45 * 173, 112_500 * 8)
    assert np.round(values[:, 0] * counts).sum(dtype=float) == total


@given(st.integers(0, 999), st.integers(200, 5000), st.floats(1, 150), st.integers(1, 7))
def test_parts_tile_the_lines(start, length, step, n_parts):
    cuts = np.linspace(start, start + length, n_parts + 1)
    grids = [FrameGrid.cut(start, start + length, step, cuts[k : k + 2]) for k in range(n_parts)]
    edges = [grid.edges(0, grid.n_frames) for grid in grids]
    starts, stops = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
    assert [*starts, start + length] == [start, *stops]
    assert np.all(np.abs(stops - starts - step) <= step / 2 + 1)


def test_pixels_of_a_superpixel_share_its_weight(tmp_path, make_scan, write_dat):
    scan = make_scan(lines=[np.array([9, 48 + 11])], members=np.array([[11, 12], [59, 59]]))
    write_dat(tmp_path / "a.dat", scan, np.tile([3, 8], (100, 1, 1)))
    for wanted, values, weights in [(False, [3], [50]), (True, [3, 8, 8], [50, 25, 25])]:
        settings = Settings(slap2={"integration_rois": wanted})
        block = open_frames(find_trials(tmp_path, settings)[0], settings).read(0, 1)
        assert (block.values[0, 0].tolist(), block.weights[0].tolist()) == (values, weights)


@pytest.mark.parametrize(
    ("visits", "step_lines"),
    [([0], 160), ([0, 1, 2], 160), ([0, 80], 80), ([0, 70], 160), ([0, 40, 80, 120], 50)],
)
def test_a_frame_lasts_until_every_pixel_has_been_visited(tmp_path, make_scan, write_dat, visits, step_lines):
    lines = [np.array([9] * (line in visits) + [10] * (line % 20 == 5), int) for line in range(160)]
    samples = write_dat(tmp_path / "a.dat", make_scan(lines=lines), 50)
    (trial,) = find_trials(tmp_path, Settings())
    assert trial.frame_rate_hz == pytest.approx(1e4 / step_lines)
    values, counts = open_frames(trial, Settings()).read(0, trial.shape[0])
    assert counts.min() > 0 and np.round(values[:, 0] * counts).sum(dtype=float) == samples.sum()
    (forced,) = find_trials(tmp_path, Settings(slap2={"analysis_rate_hz": 200}))
    assert forced.frame_rate_hz == 200 and bool(forced.details["warnings"]) == (step_lines > 50)


def test_the_planes_of_both_dmds_are_numbered_in_turn(tmp_path, write_trials):
    write_trials(1, {1: 400}, depths_um=(30, 34), planes=[0, 0, 1, 1])
    write_trials(2, {1: 400})
    trials = find_trials(tmp_path, Settings())
    assert [(trial.path, trial.id, trial.details["place"]["depth_um"]) for trial in trials] == [
        (1, "E1T1DMD1Z1", 30),
        (2, "E1T1DMD1Z2", 34),
        (3, "E1T1DMD2Z1", 40),
    ]
    assert [open_frames(trial, Settings()).layout.n_pixels for trial in trials] == [3, 5, 7]
    tifffile.imwrite(tmp_path / "soma_DMD2.tif", np.eye(4, dtype=np.uint8))
    with pytest.raises(GluflowError, match="named after a DMD"):
        read_all(Settings(annotations=str(tmp_path / "soma_DMD2.tif")), trials)


def test_revolt_delay_of_the_first_path_trims_both(tmp_path, make_scan, write_dat, write_trials):
    samples = np.random.default_rng(0).poisson(40, (10_000, 2, 8))
    write_dat(tmp_path / f"{STEM}_DMD1-TRIAL000002.dat", make_scan(channels=2), samples, start_s=20)
    samples[1301:, 1] += 300
    write_dat(tmp_path / f"{STEM}_DMD1-TRIAL000001.dat", make_scan(channels=2), samples)
    write_trials(2, {1: 40_000, 2: 40_000}, channels=2)
    first, dark, second, _ = find_trials(tmp_path, Settings(slap2={"revolt": True}))
    assert first.details["first_line"] == second.details["first_line"] == pytest.approx(5205, abs=2)
    assert (second.details["first_line_original"], second.shape[:2]) == (1, (696, 1))
    assert "does not come on" in dark.problem


@pytest.mark.parametrize(
    ("scan", "settings", "message"),
    [
        ({}, {"slap2": {"reference_stack": True}}, "holds no"),
        ({}, {"slap2": {"revolt": True}}, "one channel"),
        ({"line_period_s": 0.02}, {}, "exceeds the line rate"),
    ],
)
def test_refusals_before_any_job(tmp_path, write_trials, scan, settings, message):
    write_trials(1, {1: 400}, **scan)
    with pytest.raises(GluflowError, match=message):
        find_trials(tmp_path, Settings(**settings))


def test_reference_stack_is_optional_until_used(tmp_path, write_trials):
    write_trials(1, {1: 400})
    (tmp_path / "stacks").mkdir()
    for name in ("a_DMD1-REFERENCE.tif", "b_DMD1-REFERENCE.tif"):
        write_reference(tmp_path / "stacks" / name, np.ones((3, 1, 6, 8)), np.arange(3), 1)
    assert "could both be" in find_trials(tmp_path, Settings())[0].details["warnings"][0]
    used = Settings(slap2={"reference_stack": True})
    with pytest.raises(GluflowError, match="could both be"):
        find_trials(tmp_path, used)
    write_reference(tmp_path / "c_DMD1_CONFIG1-REFERENCE.tif", np.ones((3, 1, 6, 8)), np.arange(3), 1)
    assert find_trials(tmp_path, used)[0].files[-1].endswith("CONFIG1-REFERENCE.tif")


def test_other_dat_files_are_not_slap2(tmp_path):
    (tmp_path / "treadmill.dat").write_text("1 2 3")
    assert not is_slap2(tmp_path)
    (tmp_path / f"{STEM}_DMD1-TRIAL000001.dat").write_text("damaged")
    assert is_slap2([tmp_path])


def test_inspecting_a_folder_names_its_missing_meta_file(tmp_path, make_scan, write_dat):
    write_dat(tmp_path / "a.dat", make_scan(), 3)
    (tmp_path / "a.meta").unlink()
    (warning,) = describe(tmp_path)["warnings"]
    assert "a.meta is missing" in warning
