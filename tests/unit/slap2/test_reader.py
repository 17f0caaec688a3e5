import struct
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gluflow.assays.glutamate.simulate.slap2 import Rig, write_experiment
from gluflow.assays.glutamate.simulate.slap2_files import write_meta
from gluflow.assays.glutamate.simulate.tissue import Scene
from gluflow.errors import GluflowError
from gluflow.io.slap2.frames import FrameFormer, Windows, fading_windows, read_offsets
from gluflow.io.slap2.meta import read_meta
from gluflow.io.slap2.recording import open_recording
from gluflow.io.slap2.superpixels import find_superpixels


def former_of(path, mode="raster", **options):
    recording = open_recording(path)
    channels = tuple(range(recording.n_channels))
    return FrameFormer(recording, find_superpixels(recording, 0, mode), channels, **options)


def whole(start, stop, centre=0):
    return Windows(np.array([start]), np.array([stop]), np.array([centre]))


@pytest.mark.parametrize("header_bytes", [32, 40])
@pytest.mark.parametrize("newer_meta", [False, True])
def test_fading_frames_follow_the_formula(
    tmp_path, make_scan, write_dat, header_bytes, newer_meta, form_image
):
    scan = make_scan(channels=3, header_bytes=header_bytes, newer_meta=newer_meta)
    samples = np.random.default_rng(1).integers(-50, 900, (12, 3, 8))
    samples[2, 1, 0] = samples[:, :, 7] = -32768
    write_dat(tmp_path / "a.dat", scan, samples)
    former = former_of(tmp_path / "a.dat")
    assert former.recording.plan.depths.tolist() == [40]
    lines, ids = 4 * np.arange(12)[:, None] + [0, 0, 0, 2, 2, 3, 3, 3], np.concatenate(scan.lines)
    for centre in (0, 11, 47):
        images, freshness = form_image(former, centre, 3)
        near = np.exp(-abs(lines - centre) / 3) * (abs(lines - centre) <= 9) * (samples > -32768).all(axis=1)
        for pixel in (9, 10, 11, 17, 18, 19):
            weights = near * (ids == pixel)
            expected = (samples * weights[:, None]).sum(axis=(0, 2)) / weights.sum()
            np.testing.assert_allclose(images.reshape(3, -1)[:, pixel], expected, rtol=1e-5)
            assert freshness.flat[pixel] == pytest.approx(weights.sum())
        assert np.isfinite(images).sum() == 3 * 6


def test_integration_wins_over_raster(tmp_path, make_scan, write_dat, form_image):
    members = np.array([[9, 10, 10, 11, 12], [9, 9, 48 + 11, 48 + 11, 48 + 11]])
    scan = make_scan(lines=[np.array([9, 48 + 11, 12, 13])], members=members)
    write_dat(tmp_path / "a.dat", scan, np.array([[[1, 2, 3, 4]]]))
    expected = {"raster": [1, 0, 0, 3, 4], "combined": [1, 2, 2, 2, 4]}
    for mode, row in (expected | {"both": expected["combined"]}).items():
        image = form_image(former_of(tmp_path / "a.dat", mode), 0, 1)[0]
        assert np.nan_to_num(image).flat[9:14].tolist() == row


def test_newer_meta_may_list_only_member_pixels(tmp_path, make_scan):
    write_meta(tmp_path / "a.meta", make_scan(lines=[np.array([1, 2])], newer_meta=True))
    with h5py.File(tmp_path / "a.meta", "r+") as file:
        plan = file["AcquisitionContainer/AcquisitionPlan"]
        del plan["superPixelIDs"], file["AcquisitionContainer/ROIs"]
        file["x"], file["y"] = [[17, 18]], [[9, 10, 11]]
        file["line"] = np.array([[file["x"].ref, file["y"].ref]], h5py.ref_dtype)
        plan["activeSuperPixels"] = np.array([[file["line"].ref]], h5py.ref_dtype)
    found = read_meta(tmp_path / "a.meta")
    assert (found.ids.tolist(), found.depths.tolist()) == ([17, 9], [1])


def test_a_gap_keeps_its_time_and_an_overlap_is_refused(tmp_path, make_scan, write_dat, read_line):
    write_dat(tmp_path / "a-CYCLE-000000.dat", make_scan(), 3)
    write_dat(tmp_path / "ab-CYCLE-000003.dat", make_scan(), 2)
    last = write_dat(tmp_path / "a-cycle5.DAT", make_scan(), 2)
    former = former_of(tmp_path / "a-CYCLE-000000.dat")
    assert former.recording.warnings == ("There is a gap before a-cycle5.DAT: cycles 3 to 4 are missing.",)
    assert read_line(former.recording, 20).tolist() == last[0, :, :3].tolist()
    assert [former.form(whole(*lines))[1].sum() for lines in [(0, 28), (12, 20)]] == [5 * 8, 0]
    assert np.isnan(former.recording.read_online_shifts(np.array([11, 12]))[:, 1]).tolist() == [False, True]
    write_dat(tmp_path / "a-CYCLE-000002.dat", make_scan(), 2)
    with pytest.raises(GluflowError, match="overlaps"):
        open_recording(tmp_path / "a-CYCLE-000000.dat")


def test_cut_off_cycle_warns_and_keeps_the_rest(tmp_path, make_scan, write_dat, read_line):
    samples = write_dat(tmp_path / "a.dat", make_scan(), 5)
    (tmp_path / "a.dat").write_bytes((tmp_path / "a.dat").read_bytes()[:-7])
    recording = open_recording(tmp_path / "a.dat")
    assert recording.n_lines == 16 and "cut off" in recording.warnings[0]
    assert read_line(recording, 15).tolist() == samples[3, :, 5:].tolist()


@pytest.mark.parametrize("header_bytes", [32, 40])
def test_online_offsets_are_read_and_can_be_undone(tmp_path, make_scan, write_dat, header_bytes):
    scan = make_scan(lines=[np.array([9, 10, 11])], header_bytes=header_bytes)
    online = np.zeros((30, 1, 3))
    online[2:] = 0.5, 0, 1
    online[12:, :, 1], online[24:] = -1, (0, 3, 2)
    write_dat(tmp_path / "a.dat", scan, np.array([[[10, 20, 30]]] * 2 + [[[20, 30, 40]]] * 28), online=online)
    former = former_of(tmp_path / "a.dat", undo_online=True)
    assert former.recording.read_online_shifts(np.array([12])).tolist() == [
        [0.5 * (header_bytes == 40), -1, 1]
    ]
    assert read_offsets(former.recording, 0, 30)[:, 0].tolist() == [0] * 10 + [-1] * 8 + [3] * 12
    values, counts = former.form(whole(0, 5))
    assert (values.tolist(), counts.tolist()) == ([[[10, 20, 30]]], [[2, 5, 5]])


@pytest.mark.parametrize(
    ("byte", "word", "message"),
    [
        (0, 7, "magic number is wrong"),
        (4, 3, "version 3"),
        (8, 2**31, "impossible size"),
        (132, 0, "does not end in the magic"),
        (36, 99, "lacks bytesPerCycle"),
        (40, 0, "impossible bytesPerCycle"),
        (40, 2**27, "do not add up"),
        (48, 2**32 - 1, "impossible linesPerCycle"),
        (80, 2, "disagree"),
        (104, 1, "channelsInterleave"),
        (136, 0, "line 1 is not laid out"),
        (136 + 176 + 4, 0, "line 5 lacks the magic"),
    ],
)
def test_damage_is_named(tmp_path, make_scan, write_dat, byte, word, message):
    write_dat(tmp_path / "a.dat", make_scan(), 3)
    raw = bytearray((tmp_path / "a.dat").read_bytes())
    struct.pack_into("<I", raw, byte, word)
    (tmp_path / "a.dat").write_bytes(raw)
    with pytest.raises(GluflowError, match=rf"a\.dat .*{message}"):
        former_of(tmp_path / "a.dat").form(whole(0, 12))


def test_unusable_meta_is_named(tmp_path, make_scan, write_dat):
    dat, meta = tmp_path / "a.dat", tmp_path / "a.meta"
    write_dat(dat, make_scan(), 3)
    write_meta(meta, replace(make_scan(), lines=[np.array([1])]))
    with pytest.raises(GluflowError, match=r"does not describe a\.dat"):
        open_recording(dat)
    with h5py.File(meta, "r+") as file:
        del file["linePeriod_s"]
        file.create_dataset("linePeriod_s", (10**6, 10**6), float, chunks=(10, 10))
    with pytest.raises(GluflowError, match="more than"):
        open_recording(dat)
    meta.write_bytes(meta.read_bytes()[:900])
    with pytest.raises(GluflowError, match=r"not a readable SLAP2 \.meta"):
        open_recording(dat)
    meta.unlink()
    with pytest.raises(GluflowError, match=r"a\.meta is missing"):
        open_recording(dat)


@given(st.dictionaries(st.integers(0, 663), st.integers(0, 255), max_size=3), st.integers(0, 1500))
def test_any_damage_gives_frames_or_a_clear_error(tmp_path_factory, make_scan, write_dat, changes, length):
    path = tmp_path_factory.getbasetemp() / "fuzzed.dat"
    write_dat(path, make_scan(), 3)
    raw = bytearray(path.read_bytes())
    for place, byte in changes.items():
        raw[place] = byte
    path.write_bytes(raw[:length])
    try:
        former = former_of(path)
        values, freshness = former.form(fading_windows(former.recording, np.array([0, 11]), 2))
    except GluflowError as error:
        assert "fuzzed" in str(error)
    else:
        assert np.isfinite(values).all() and (freshness >= 0).all()


@pytest.mark.parametrize("header_bytes", [32, 40])
def test_slap2_utils_reads_the_same_samples(tmp_path, header_bytes, read_line):
    slap2_utils = pytest.importorskip("slap2_utils")
    scene = Scene(height=32, width=48, trials=1, frames=20, synapses=3, channels=2, photons=5)
    write_experiment(tmp_path, scene, Rig(header_bytes=header_bytes, integration_share=0.4))
    files = sorted(tmp_path.glob("*.dat"))
    assert len(files) == 2
    for file in files:
        theirs, ours = slap2_utils.DataFile(str(file)), open_recording(file)
        cycles, lines = np.divmod(np.arange(ours.n_lines), ours.cycle_lines)
        assert theirs.numCycles == cycles[-1] + 1
        for line, samples in enumerate(theirs.getLineData(lines + 1, cycles + 1)):
            np.testing.assert_array_equal(samples.T, read_line(ours, line))
