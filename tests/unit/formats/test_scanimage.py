import gzip
import os
import struct
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gluflow.config.root import Settings
from gluflow.errors import TrialError
from gluflow.io.movies import describe_movie, find_movies, open_movie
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
    assert_array_equal(read_all(path), movie)
