"""Timing, interleaving and provenance, and whether the advice in messages works."""

import re
import struct

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

from gluflow.cli.files import inspect
from gluflow.errors import GluflowError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import describe_movie, find_movies, open_movie, search_movies


def advised(message, name):
    """The value that a message tells the user to give a setting."""
    return re.search(rf"acquisition\.{name}(?:, for example)? to ([A-Z]+|[0-9]+(?:\.[0-9]+)?)", str(message))[
        1
    ]


def described(path, **settings):
    return describe_movie(path, AcquisitionSettings(**settings))


def write_stamped(folder, times_s, **metadata):
    metadata |= {"axes": "TYX", "Plane": {"DeltaT": list(map(float, times_s))}}
    tifffile.imwrite(folder / "m.ome.tif", np.ones((len(times_s), 5, 6), "u1"), metadata=metadata)
    return folder / "m.ome.tif"


def test_stamps_win_and_each_disagreement_is_reported(tmp_path):
    path = write_stamped(tmp_path, np.arange(50) / 100, TimeIncrement=0.002, PhysicalSizeX=0.5)
    info = described(path)
    assert info.plane_rate_hz == 100
    assert "500 Hz" in info.warnings[0]
    assert not described(path, frame_rate_hz=advised(info.warnings, "frame_rate_hz")).warnings

    overruled = AcquisitionSettings(frame_rate_hz=30, pixel_size_um=0.2)
    info = describe_movie(path, overruled)
    assert (info.plane_rate_hz, info.pixel_size_um) == (30, 0.2)
    assert "records 100 Hz" in info.warnings[0]
    assert "0.5 µm" in info.notes[0]
    assert open_movie(path, overruled).frame_times_s is None


@pytest.mark.parametrize("seed", range(8))
def test_jitter_and_rounding_are_no_gaps_but_lost_frames_are(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rate_hz = rng.uniform(5, 400)
    times_s = np.round(7 + (np.arange(200) + rng.uniform(-0.1, 0.1, 200)) / rate_hz, 3)
    info = described(write_stamped(tmp_path, times_s))
    assert (info.plane_rate_hz, info.warnings) == (pytest.approx(rate_hz, rel=0.005), ())
    first_lost = rng.integers(5, 190)
    kept_s = np.delete(times_s, first_lost + np.arange(3))
    path = write_stamped(tmp_path, kept_s)
    info = described(path)
    assert info.plane_rate_hz == pytest.approx(rate_hz, rel=0.005)
    assert f"after frame {first_lost}." in info.warnings[0]
    assert_allclose(open_movie(path).frame_times_s(), kept_s - kept_s[0], atol=1e-9)


@pytest.mark.parametrize(("scale", "expected"), [([1, 1, 1], (None, None)), ([0.02, 0.3, 0.3], (50, 0.3))])
def test_a_default_scale_is_unknown(tmp_path, scale, expected):
    group = zarr.open_group(tmp_path / "m.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=np.ones((5, 6, 7), "u1"))
    units = {"t": "second", "y": "micrometer", "x": "micrometer"}
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    axes = [{"name": name, "unit": unit} for name, unit in units.items()]
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [level]}]
    info = described(tmp_path / "m.zarr")
    assert (info.plane_rate_hz, info.pixel_size_um) == expected


def write_czi(path, places):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(str(path)) as file:
        for place in places:
            file.write(np.ones((8, 9, 1), "u2"), plane=place)
    return path


def test_czi_is_timed_by_its_list_of_stamps(tmp_path):
    path = write_czi(tmp_path / "m.czi", [{"T": t} for t in range(5)])
    assert described(path).plane_rate_hz is None
    data = bytearray(path.read_bytes())
    entry = struct.pack("<2s10xq20x8s80s", b"A1", len(data), b"CZTIMS", b"TimeStamps")
    stamps = struct.pack("<ii5d", 48, 5, *(1613 + np.arange(5) / 8))
    data += struct.pack("<16sqqq8x128s112x", b"ZISRAWATTACH", 304, 304, len(stamps), entry) + stamps
    struct.pack_into("<q", data, 104, len(data))
    data += struct.pack("<16sqqi252x", b"ZISRAWATTDIR", 384, 384, 1) + entry
    path.write_bytes(data)
    assert described(path).plane_rate_hz == 8


def test_czi_without_that_list_is_timed_by_its_images(tmp_path):
    path = write_czi(tmp_path / "m.czi", [{"T": t} for t in range(5)])
    seconds = iter(np.arange(5) / 4)

    def stamp(tags):
        text = f"<AcquisitionTime>2024-01-02T10:00:{next(seconds):010.7f}Z</AcquisitionTime>"
        return text.encode().ljust(len(tags[0]))

    path.write_bytes(re.sub(rb"<Tags>.*?</Tags>", stamp, path.read_bytes()))
    assert described(path).plane_rate_hz == 4


def test_raw_airyscan_is_named(tmp_path):
    path = write_czi(tmp_path / "m.czi", [{"Z": z} for z in range(4)])
    path.write_bytes(path.read_bytes().replace(b"Z\0\0\0", b"H\0\0\0"))  # the library writes no phases
    with pytest.raises(GluflowError, match=r"Airyscan.*Process it in ZEN"):
        open_movie(path)


def tissue(seed):
    """Photons per pixel of a sparse field."""
    image = gaussian_filter(np.random.default_rng(seed).normal(size=(40, 64)), 3)
    return 0.3 + 3 * np.maximum(image / image.std(), 0)


def write_photons(folder, expected):
    frames = (100 + 20 * np.random.default_rng(0).poisson(expected)).astype("u2")
    tifffile.imwrite(folder / "m.tif", frames, metadata=None)
    return folder / "m.tif", frames


@pytest.mark.parametrize(
    ("others", "setting"),
    [
        ([tissue(1)], "channels"),
        ([0 * tissue(0)], "channels"),
        ([0.5 * tissue(0)], "channels"),
        ([tissue(1), tissue(2)], "planes"),
        ([tissue(seed) for seed in range(1, 7)], "planes"),
    ],
)
def test_interleaving_is_caught_and_the_advice_undoes_it(tmp_path, read_all, others, setting):
    path, pages = write_photons(tmp_path, np.tile([tissue(0), *others], (30, 1, 1)))
    (warning,) = described(path).warnings
    settings = {setting: advised(warning, setting), "plane": 1}
    assert_array_equal(read_all(path, **settings)[:, 0], pages[:: 1 + len(others)])
    assert not described(path, **settings).warnings
    assert not described(path, planes=1).warnings


@pytest.mark.parametrize("seed", range(4))
def test_beats_hum_and_motion_are_no_interleaving(tmp_path, seed):
    t = np.arange(60)[:, None, None]
    beats = 1 + 2 * np.exp(-(t % (6 + seed)) / 2)
    hum = 0.3 * (1 + np.sin(2 * np.pi * (t + np.arange(40)[:, None] / 40) * 0.6))
    shifts = np.random.default_rng(seed).integers(-2, 3, 60)
    moving = np.array([np.roll(tissue(seed), shift, axis=1) for shift in shifts])
    for expected in (beats * tissue(seed), hum + tissue(seed), moving):
        assert not described(write_photons(tmp_path, expected)[0]).warnings


def test_line_scans_without_a_header(tmp_path):
    path, _ = write_photons(tmp_path, np.tile(tissue(0)[20], (30, 40, 1)))
    assert "line scan" in described(path).warnings[0]
    tifffile.imwrite(path, np.ones((50, 1, 64), "u2"), metadata={"axes": "TYX"})
    with pytest.raises(GluflowError, match="is a line scan"):
        open_movie(path)


@pytest.mark.parametrize(
    ("axes", "shape"), [("ZYX", (20, 6, 7)), ("ZCYX", (9, 2, 6, 7)), ("CYX", (20, 6, 7))]
)
def test_advice_for_time_saved_under_another_name(tmp_path, noise, read_all, axes, shape):
    movie, path = noise(*shape), tmp_path / "m.ome.tif"
    tifffile.imwrite(path, movie, metadata={"axes": axes})
    with pytest.raises(GluflowError) as caught:
        open_movie(path)
    assert_array_equal(
        read_all(path, axes=advised(caught.value, "axes")), movie.reshape(len(movie), -1, 6, 7)
    )


def test_advice_for_unnamed_axes_and_several_arrays(tmp_path, noise, read_all):
    movie, path = noise(5, 2, 6, 7), tmp_path / "m.h5"
    with h5py.File(path, "w") as file:
        file["a"] = file["b"] = file.create_dataset("c", data=movie)[()]
    with pytest.raises(GluflowError, match=r"acquisition\.dataset to one of: /a "):
        open_movie(path)
    with pytest.raises(GluflowError) as caught:
        read_all(path, dataset="/a")
    assert_array_equal(read_all(path, dataset="/a", axes=advised(caught.value, "axes")), movie)


def test_advice_for_a_header_that_miscounts(tmp_path, noise, read_all):
    pages, path = noise(10, 6, 7, dtype="uint16"), tmp_path / "m.tif"
    tifffile.imwrite(path, pages, description="ImageJ=1.53\nimages=12\nchannels=2\nframes=6\n", metadata=None)
    with pytest.raises(GluflowError) as caught:
        open_movie(path)
    frames = read_all(path, axes=advised(caught.value, "axes"), channels=2)
    assert_array_equal(frames, pages.reshape(5, 2, 6, 7))


def test_advice_for_folders(tmp_path, noise, read_all):
    movie = noise(2, 4, 6, 7)
    (tmp_path / "frames").mkdir()
    for a, b in np.ndindex(2, 4):
        tifffile.imwrite(tmp_path / f"frames/m_{a}_{b}.tif", movie[a, b])
    with pytest.raises(GluflowError, match="with a glob"):
        open_movie(tmp_path)
    (recording,) = find_movies(tmp_path / "frames/m_1_*.tif")
    assert_array_equal(read_all(recording.files)[:, 0], movie[1])

    tifffile.imwrite(tmp_path / "whole.tif", noise(5, 6, 7))
    assert "name it as well" in search_movies(tmp_path).notes[0]
    found = search_movies([tmp_path, tmp_path / "frames"])
    assert (len(found.recordings), found.notes) == (2, [])


def test_inspect_says_where_each_fact_came_from(tmp_path, capsys):
    path = write_stamped(tmp_path, np.arange(6) / 10)
    inspect(path, assignments=["acquisition.pixel_size_um=0.3"])
    tifffile.imwrite(tmp_path / "plain.tif", np.ones((6, 5, 6), "u1"), metadata=None)
    inspect(tmp_path / "plain.tif")
    text = " ".join(capsys.readouterr().out.split())
    for line in (
        "frames 6 (from: file)",
        "frame_rate_hz 10 (from: file, by its time stamps)",
        "pixel_size_um 0.3 (from: user)",
        "channels 1 (from: assumption)",
        "frame_rate_hz unknown plane_rate_hz",
    ):
        assert line in text
