import gzip
import json
import os
import struct
from datetime import datetime

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from gluflow.config.root import Settings
from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import describe_movie, find_movies, list_fields, open_movie
from gluflow.movie import cut, select_frames
from gluflow.steps.movie_trials import find_movie_trials

HEADER = {"hChannels.channelSave": "[1;3]", "hRoiManager.scanFrameRate": 40, "hStackManager.numSlices": 1}


def write_scanimage(
    path,
    frames,
    settings=None,
    first=1,
    acquisition=1,
    step=1,
    text=None,
    rate_hz=40,
    numbers=None,
    notes=None,
):
    """Lay out (frames, channels, y, x) as ScanImage does since 2016: each directory, its text, its pixels."""
    lines = "".join(f"SI.{name} = {value}\n" for name, value in (HEADER | (settings or {})).items())
    header = (text or lines.encode()) + b"\0"
    data = bytearray(
        struct.pack("<2sHHHQ4I", b"II", 43, 8, 0, 32 + len(header), 117637889, 4, len(header), 0) + header
    )
    for index, page in enumerate(frames.reshape(-1, *frames.shape[2:])):
        frame = index // frames.shape[1]
        number = first + step * frame if numbers is None else numbers[frame]
        note = f"acquisitionNumbers = {acquisition}\nframeNumberAcquisition = {number}\n"
        note += "epoch = [2023  7 24 14 14 17.5]\n" + (notes or {}).get(number, "")
        note = f"{note}frameTimestamps_sec = {(number - 1) / rate_hz:.9f}\n".encode().ljust(200)
        note_at = len(data) + 16 + 20 * 8
        entries = [
            (256, 3, 1, page.shape[1]),
            (257, 3, 1, page.shape[0]),
            (258, 3, 1, 16),
            (270, 2, 200, note_at),
        ]
        entries += [
            (273, 16, 1, note_at + 200),
            (279, 16, 1, page.nbytes),
            (305, 2, len(header), 32),
            (339, 3, 1, 2),
        ]
        following = note_at + 200 + page.nbytes if index + 1 < frames.shape[0] * frames.shape[1] else 0
        data += struct.pack("<Q", 8) + b"".join(struct.pack("<HHQQ", *entry) for entry in entries)
        data += struct.pack("<Q", following) + note + page.tobytes()
    path.write_bytes(data)
    return path


def test_channels_and_rate_come_from_the_header(tmp_path, noise, read_all):
    movie = noise(7, 2, 6, 8)
    path = write_scanimage(tmp_path / "m.tif", movie, {"hScan2D.logAverageFactor": 4}, step=4)
    assert_array_equal(read_all(path), movie)
    info = describe_movie(path)
    assert (info.frame_rate_hz, info.warnings) == (10, ())


def test_time_stamps_that_disagree_are_reported(tmp_path, noise):
    assert (
        "stamps 30 Hz"
        in describe_movie(write_scanimage(tmp_path / "m.tif", noise(7, 2, 6, 8), rate_hz=30)).warnings[0]
    )


def test_times_leave_a_gap_for_dropped_frames_and_span_the_parts(tmp_path, noise):
    notes = {42: "auxTrigger1 = [1.030 1.040 ]\n", 47: "nextFileMarkerTimestamps_sec = 1.16\n"}
    notes[41] = "auxTrigger0 = []\nnextFileMarkerTimestamps_sec = -1.0\n"
    for part, numbers in enumerate(([41, 42, 45], [46, 47, 48]), 1):
        write_scanimage(tmp_path / f"a_00001_0000{part}.tif", noise(3, 2, 6, 8), numbers=numbers, notes=notes)
    movie = open_movie(tmp_path)
    assert_allclose(movie.frame_times_s(), np.array([0, 1, 4, 5, 6, 7]) / 40)
    assert_allclose(cut(movie, slice(1, 3)).frame_times_s(), [0.025, 0.1])
    assert_allclose(select_frames(movie, np.array([5, 0])).frame_times_s(), [0.175, 0])
    assert movie.started == datetime(2023, 7, 24, 14, 14, 18, 500_000)
    triggers = {name: times.round(6).tolist() for name, times in movie.trigger_times_s().items()}
    assert triggers == {"auxTrigger1": [0.03, 0.04], "nextFileMarker": [0.16]}


def test_fast_volumes_skip_their_flyback_frames(tmp_path, noise, read_all):
    movie = noise(5, 4, 2, 6, 8)
    settings = {"hStackManager.numSlices": 3, "hFastZ.enable": "true", "hFastZ.numDiscardFlybackFrames": 1}
    path = write_scanimage(tmp_path / "m.tif", movie.reshape(20, 2, 6, 8), settings)
    info = describe_movie(path)
    assert (info.frames, info.planes, info.frame_rate_hz, info.plane_rate_hz) == (5, 3, 40, 10)
    assert_array_equal(read_all(path, plane=3), movie[:, 2])


def test_slow_stacks_finish_one_plane_before_the_next(tmp_path, noise, read_all):
    movie = noise(3, 5, 2, 6, 8)
    settings = {"hStackManager.numSlices": 3, "hStackManager.framesPerSlice": 5}
    path = write_scanimage(tmp_path / "m.tif", movie.reshape(15, 2, 6, 8), settings)
    assert_array_equal(read_all(path, plane=2), movie[1])


FAST = {"hStackManager.numSlices": 2, "hFastZ.enable": "true", "hStackManager.zs": "[100 120]"}


@pytest.mark.parametrize("seed", range(4))
def test_dropped_frames_do_not_swap_the_planes(tmp_path, noise, read_all, seed):
    frames = noise(40, 2, 6, 8)
    kept = np.delete(np.arange(40), np.random.default_rng(seed).choice(40, 2, replace=False))
    path = write_scanimage(tmp_path / "m.tif", frames[kept], FAST, numbers=kept + 1)
    for plane in (0, 1):
        own = kept[kept % 2 == plane]
        assert_array_equal(read_all(path, plane=plane + 1), frames[own])
        movie = open_movie(path, AcquisitionSettings(plane=plane + 1))
        assert_allclose(movie.frame_times_s(), (own - kept[0]) / 40)


def test_several_frames_per_slice_need_no_setting(tmp_path, noise, read_all):
    frames = noise(28, 2, 6, 8)
    settings = {"hStackManager.numFramesPerVolume": 6, "hStackManager.numFramesPerVolumeWithFlyback": 7}
    path = write_scanimage(tmp_path / "m.tif", frames, FAST | settings)
    assert_array_equal(read_all(path, plane=2), frames[np.isin(np.arange(28) % 7, (3, 4, 5))])
    assert "bursts of 3" in describe_movie(path).warnings[0]


def test_a_frame_scan_of_one_line_is_refused(tmp_path, noise):
    path = write_scanimage(tmp_path / "m.tif", noise(4, 2, 6, 8), {"hRoiManager.scanAngleMultiplierSlow": 0})
    with pytest.raises(GluflowError, match="is a line scan"):
        open_movie(path)


def write_mroi(path, pages, settings, rois=None):
    settings = {"hRoiManager.mroiEnable": "true", "hRoiManager.scanFrameRate": 40} | settings
    text = "".join(f"SI.{name} = {value}\n" for name, value in settings.items())
    tags = [(315, "s", 0, json.dumps({"RoiGroups": {"imagingRoiGroup": {"rois": rois}}}))] if rois else []
    with tifffile.TiffWriter(path) as file:
        for index, page in enumerate(pages):
            note = f"frameNumberAcquisition = {index + 1}\nframeTimestamps_sec = {index / 40}\n"
            file.write(page, software=text, description=note, extratags=tags, metadata=None)
    return path


def rectangle(width, height, x=0.0):
    return {"pixelResolutionXY": [width, height], "centerXY": [x, -1], "sizeXY": [width / 50, height / 50]}


@pytest.mark.parametrize("fly_to_s", [0.0025, 0])
def test_each_mroi_field_opens_on_its_own(tmp_path, noise, fly_to_s):
    pages = noise(10, 18, 8)
    rois = [
        {"zs": 120, "discretePlaneMode": 1, "scanfields": rectangle(6, 8, x=2)},
        {"zs": 0, "enable": 0, "scanfields": rectangle(8, 4)},
        {"zs": [80, 160], "scanfields": [rectangle(8, 6), rectangle(8, 6, x=4)]},
    ]
    settings = {
        "hRoiManager.linePeriod": 0.001,
        "hScan2D.flytoTimePerScanfield": fly_to_s,
        "hScan2D.bidirectional": "true",
        "objectiveResolution": 10,
    }
    path = write_mroi(tmp_path / "m.tif", pages, FAST | settings, rois)
    fields = list_fields(path)
    places = [(each.depth_um, *each.centre_um, each.offset_s, each.pixel_size_um) for each in fields]
    assert_allclose(places, [(0, -10, 10, 0, 0.2), (20, -10, 20, 0.025, 0.2), (20, -10, 20, 0.037, 0.2)])
    for field, pixels in zip(fields, (pages[::2, :6], pages[1::2, :8, :6], pages[1::2, 12:]), strict=True):
        movie = open_movie(path, field=field)
        assert_array_equal(movie.read(0, 5)[:, 0], pixels)
        assert_allclose(movie.frame_times_s(), field.offset_s + np.arange(5) / 20)
        assert not describe_movie(path, field=field).warnings
    second = AcquisitionSettings(plane=2, flyback_lines=1, crop_left_px=2)
    assert list_fields(path, second) == fields[1:]
    assert_array_equal(open_movie(path, second, fields[2]).read(0, 5)[:, 0], pages[1::2, 13:, 2:])
    assert "mROI" in describe_movie(path, second).warnings[0]


def test_mroi_fields_that_are_not_listed_or_do_not_fit(tmp_path, noise):
    path = write_mroi(tmp_path / "m.tif", noise(4, 14, 8), {"hRoiManager.linesPerFrame": 6})
    assert [(field.top, field.height) for field in list_fields(path)] == [(0, 6), (8, 6)]
    assert list_fields(path)[1].offset_s == pytest.approx(8 / 14 / 40)
    assert "taken to have 6 lines" in describe_movie(path).notes[0]
    write_mroi(path, noise(4, 14, 8), {}, [{"zs": 0, "scanfields": rectangle(8, 8)}] * 2)
    assert [(field.top, field.height) for field in list_fields(path)] == [(0, 14)]
    assert "cannot be told apart" in describe_movie(path).warnings[0]


@pytest.fixture
def split(tmp_path, noise):
    movie = noise(12, 2, 6, 8)
    for part, start in enumerate((0, 5, 10), 1):
        write_scanimage(tmp_path / f"a_00001_{part:05d}.tif", movie[start : start + 5], first=start + 1)
    write_scanimage(tmp_path / "a_00002_00001.tif", movie[:3], acquisition=2)
    for grab in (1, 2):  # named like parts, but each counts its frames from 1
        write_scanimage(tmp_path / f"mouse_1234_{grab:05d}.tif", movie[:3])
    return movie


def test_parts_of_one_acquisition_are_joined(tmp_path, split, read_all):
    recordings = find_movies(tmp_path)
    assert [len(recording.files) for recording in recordings] == [3, 1, 1, 1]
    assert_array_equal(read_all(recordings[0].files), split)
    assert_array_equal(read_all(recordings[0].files[0]), split)


def test_a_trial_lists_the_parts_that_were_found_beside_the_one_given(tmp_path, split):
    (trial,) = find_movie_trials([tmp_path / "a_00001_00001.tif"], Settings())
    assert trial.files == tuple(str(tmp_path / f"a_00001_0000{part}.tif") for part in (1, 2, 3))


def test_a_missing_first_part_is_warned_of(tmp_path, split):
    assert not any(describe_movie(each.files).warnings for each in find_movies(tmp_path))
    (tmp_path / "a_00001_00001.tif").unlink()
    (warning,) = describe_movie(find_movies(tmp_path)[0].files).warnings
    assert "begins with frame 6" in warning


def test_a_missing_or_cut_part_fails_the_recording(tmp_path, split):
    middle = tmp_path / "a_00001_00002.tif"
    for size in (middle.stat().st_size - 10, 0):
        os.truncate(middle, size)
        with pytest.raises(TrialError, match="00002"):
            open_movie(find_movies(tmp_path)[0].files)
    middle.unlink()
    with pytest.raises(TrialError, match="begins with frame 11"):
        open_movie(find_movies(tmp_path)[0].files)


def test_a_real_header_of_2022(tmp_path, public_data, noise, read_all):
    text = gzip.decompress((public_data / "imaging/scanimage/si2022_bergamo_header.txt.gz").read_bytes())
    movie = noise(4, 1, 512, 512)
    path = write_scanimage(
        tmp_path / "m.tif", movie, text=text[: text.index(b"RoiGroups") - 5], rate_hz=30.0119
    )
    info = describe_movie(path)
    assert (info.channels, info.planes, info.frame_rate_hz, info.warnings) == (1, 1, 30.0119, ())
    assert info.pixel_size_um == pytest.approx(270 / 512)
    settings, rois = text.replace(b"mroiEnable = false", b"mroiEnable = true").decode().split("\n{", 1)
    tags = [(315, "s", 0, "{" + rois)]
    tifffile.imwrite(tmp_path / "mroi.tif", movie[0], software=settings, extratags=tags, metadata=None)
    (field,) = list_fields(tmp_path / "mroi.tif")
    assert (field.height, field.centre_um, field.pixel_size_um) == (512, (0, 0), pytest.approx(270 / 512))
    assert_array_equal(read_all(path), movie)
