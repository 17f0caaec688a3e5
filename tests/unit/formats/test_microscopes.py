"""Each vendor's layout, with the values that its own software would show."""

import json
import struct
from datetime import UTC, datetime

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from gluflow.cli.describe import describe
from gluflow.config.root import Settings
from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import describe_movie, find_movies, list_fields, open_movie, search_movies
from gluflow.steps.movie_trials import find_movie_trials

# Bruker


def write_bruker(folder, movie, kind="TSeries Timed Element", bidirectional=False):
    """Save (cycles, frames, channels, y, x) at 50 Hz, with the OME-XML in a companion that is absent."""
    folder.mkdir(parents=True, exist_ok=True)
    pointer = '<?xml version="1.0"?><OME><BinaryOnly MetadataFile="T-001.companion.ome"/></OME>'
    cycles = ""
    for cycle, frames in enumerate(movie):
        cycles += f'<Sequence type="{kind}" cycle="{cycle + 1}" bidirectionalZ="{bidirectional}">'
        places = list(range(len(frames)))[:: -1 if bidirectional and cycle % 2 else 1]
        for index, place in enumerate(places):
            cycles += (
                f'<Frame relativeTime="{index / 50}" absoluteTime="{1 + (cycle * len(frames) + index) / 50}">'
            )
            for channel, page in enumerate(frames[place], 1):
                name = f"T-001_Cycle{cycle + 1:05d}_Ch{channel}_{index + 1:06d}.ome.tif"
                tifffile.imwrite(folder / name, page, description=pointer, metadata=None, ome=False)
                cycles += f'<File channel="{channel}" page="1" filename="{name}"/>'
            cycles += (
                '<PVStateShard><PVStateValue key="positionCurrent"><SubindexedValues index="ZAxis">'
                f'<SubindexedValue value="-40"/><SubindexedValue value="{5 * place}"/>'
                "</SubindexedValues></PVStateValue></PVStateShard></Frame>"
            )
        cycles += "</Sequence>"
    (folder / "T-001.xml").write_text(
        '<PVScan date="3/4/2024 1:02:03 PM"><PVStateShard><PVStateValue key="framePeriod" value="0.005"/>'
        '<PVStateValue key="micronsPerPixel"><IndexedValue index="XAxis" value="0.4"/></PVStateValue>'
        f"</PVStateShard>{cycles}</PVScan>"
    )


def test_bruker_cycles_are_trials_timed_by_their_stamps(tmp_path, noise, read_all):
    movie = noise(3, 4, 2, 6, 8, dtype="uint16")
    write_bruker(tmp_path, movie)
    for recording, frames in zip(find_movies(tmp_path), movie, strict=True):
        assert_array_equal(read_all(recording.files), frames)
    info = describe_movie(recording.files)
    assert (info.plane_rate_hz, info.pixel_size_um, info.warnings) == (50, 0.4, ())
    assert info.started == "2024-03-04 13:02:04.160000"
    assert info.sources["plane_rate_hz"] == "companion T-001.xml, by its time stamps"


def test_bruker_cycles_of_one_frame_are_one_movie(tmp_path, noise, read_all):
    movie = noise(6, 1, 2, 6, 8, dtype="uint16")
    write_bruker(tmp_path, movie)
    assert_array_equal(read_all(tmp_path), movie[:, 0])
    assert open_movie(tmp_path).frame_rate_hz == 50


@pytest.mark.parametrize("bidirectional", [False, True])
def test_bruker_volumes(tmp_path, noise, read_all, bidirectional):
    movie = noise(5, 3, 1, 6, 8, dtype="uint16")
    write_bruker(tmp_path, movie, "TSeries ZSeries Element", bidirectional)
    assert_array_equal(read_all(tmp_path, plane=3), movie[:, 2])
    places = [(field.depth_um, field.offset_s) for field in list_fields(tmp_path)]
    assert_allclose(places, [(0, 0), (5, 0.02), (10, 0.04)])


@pytest.mark.parametrize("has_xml", [True, False])
def test_bruker_with_a_channel_deleted(tmp_path, noise, read_all, has_xml):
    movie = noise(1, 5, 2, 6, 8, dtype="uint16")
    write_bruker(tmp_path, movie)
    for path in [*tmp_path.glob("*_Ch1_*"), *([] if has_xml else tmp_path.glob("*.xml"))]:
        path.unlink()
    assert_array_equal(read_all(tmp_path), movie[0, :, 1:])
    next(tmp_path.glob("*3.ome.tif")).unlink()
    with pytest.raises(TrialError, match="missing"):
        open_movie(tmp_path)


def test_bruker_takes_its_pixel_size_from_ome_if_need_be(tmp_path, noise):
    movie = noise(1, 3, 1, 6, 8, dtype="uint16")
    write_bruker(tmp_path, movie)
    xml = tmp_path / "T-001.xml"
    xml.write_text(xml.read_text().replace("micronsPerPixel", "other"))
    tifffile.imwrite(min(tmp_path.glob("*.tif")), movie[0, 0, 0], metadata={"PhysicalSizeX": 0.25})
    info = describe_movie(tmp_path)
    assert (info.frames, info.pixel_size_um, info.sources["pixel_size_um"]) == (3, 0.25, "file")


@pytest.mark.parametrize("options", [{}, {"ome": True}, {"imagej": True}])
def test_snapshots_and_line_scans_hide_no_series(tmp_path, noise, options):
    movie = noise(1, 3, 2, 6, 8, dtype="uint16")
    for name, kind in (("a", "TSeries Timed Element"), ("b", "TSeries Timed Element"), ("c", "Linescan")):
        write_bruker(tmp_path / name, movie, kind)
    write_bruker(tmp_path / "d", movie[:, :1], "Single")
    (tmp_path / "a/References").mkdir()
    snapshot, axes = (movie[0, 0], "CYX") if options else (movie[0, 0, 0], "YX")
    tifffile.imwrite(tmp_path / "overview.tif", snapshot, metadata={"axes": axes}, **options)
    found = search_movies(tmp_path)
    assert [recording.files[0].parent.name for recording in found.recordings] == ["a", "b"]
    for words in ("overview.tif", "a line scan", "a/References", "d/T-001"):
        assert words in " ".join(found.notes)
    with pytest.raises(GluflowError, match="is a line scan"):
        open_movie(tmp_path / "c")


@pytest.mark.parametrize("n_channels", [1, 2])
def test_a_folder_of_one_frame_ome_tiffs(tmp_path, noise, read_all, n_channels):
    movie = noise(12, n_channels, 6, 8)
    for t, frame in enumerate(movie):
        metadata = {"axes": "CYX", "Plane": {"DeltaT": [t / 20] * n_channels}}
        tifffile.imwrite(tmp_path / f"frame_{t}.ome.tif", frame, metadata=metadata)
    assert_array_equal(read_all(tmp_path), movie)
    assert open_movie(tmp_path).frame_rate_hz == 20


# ThorImage


def write_thorimage(folder, stored, lsm="", streaming="", more=""):
    stored.astype("<u2").tofile(folder / "Image_0001_0001.raw")
    (folder / "Experiment.xml").write_text(
        f'<ThorImageExperiment><LSM pixelX="8" pixelY="6" frameRate="30,0" pixelSizeUM="0.5" {lsm}/>'
        f'<Streaming enable="1" frames="{len(stored)}" {streaming}/>{more}</ThorImageExperiment>'
    )
    for letter in "AB":
        tifffile.imwrite(folder / f"Chan{letter}_Preview.tif", np.ones((6, 8), "u2"))


def test_thorimage_volumes_and_unused_channel_slots(tmp_path, noise, read_all):
    stored = noise(12, 4, 6, 8, dtype="uint16")
    more = '<Wavelengths><ChannelEnable Set="5"/></Wavelengths><ZStage steps="3" stepSizeUM="7"/>'
    write_thorimage(tmp_path, stored, streaming='zFastEnable="1" flybackFrames="1"', more=more)
    assert_array_equal(read_all(tmp_path, plane=2), stored[1::4, [0, 2]])
    info = describe_movie(tmp_path)
    assert (info.plane_rate_hz, info.plane_depths_um) == (7.5, (0, 7, 14))
    assert_allclose(info.plane_offsets_s, np.arange(3) / 30)


def test_thorimage_line_scans_are_refused(tmp_path, noise):
    write_thorimage(tmp_path, noise(5, 6, 8), lsm='areaMode="3"')
    with pytest.raises(GluflowError, match="is a line scan"):
        open_movie(tmp_path)


# Scanbox


def write_scanbox(folder, movie, **info):
    (65535 - movie.transpose(0, 2, 3, 1)).astype("<u2").tofile(folder / "m.sbx")
    savemat(folder / "m.mat", {"info": {"sz": movie.shape[2:], "scanmode": 1, "resfreq": 600} | info})


@pytest.mark.parametrize(
    ("info", "n_channels", "n_planes", "rate_hz"),
    [
        ({"channels": 2}, 1, 1, 100),
        ({"channels": 1, "scanmode": 0}, 2, 1, 200),
        ({"channels": 3, "volscan": 0, "otwave": [1, 2]}, 1, 1, 100),
        ({"channels": 2, "volscan": 1, "otwave": [1, 2]}, 1, 2, 50),
        ({"channels": -1, "chan": {"nchan": 2}, "volscan": 1, "etl_table": np.ones((4, 3))}, 2, 4, 25),
    ],
)
def test_scanbox(tmp_path, noise, read_all, info, n_channels, n_planes, rate_hz):
    movie = noise(12, n_channels, 6, 8, dtype="uint16")
    write_scanbox(tmp_path, movie, **info)
    assert_array_equal(read_all(tmp_path, plane=n_planes), movie[n_planes - 1 :: n_planes])
    assert describe_movie(tmp_path).plane_rate_hz == rate_hz


@pytest.mark.parametrize("companion", ["Experiment.xml", "m.mat"])
def test_a_missing_companion_is_asked_for(tmp_path, noise, read_all, companion):
    movie = noise(5, 1, 6, 8, dtype="uint16")
    if companion == "m.mat":
        write_scanbox(tmp_path, movie, channels=2)
    else:
        write_thorimage(tmp_path, movie)
    away = (tmp_path / companion).rename(tmp_path / ".away")
    with pytest.raises(GluflowError, match=rf"{away.with_name(companion).suffix} .*beside"):
        find_movies(tmp_path)
    away.rename(tmp_path / companion)
    assert_array_equal(read_all(tmp_path), movie)


# Femtonics


def add_unit(path, stored, scale=1.0, offset=0.0, units=("µm", "µm", "ms"), **more):
    with h5py.File(path, "a") as file:
        session = file.require_group("MSession_0")
        unit = session.create_group(f"MUnit_{len(session)}")
        unit["Channel_0"] = stored
        unit.attrs.update(more, Channel_0_Conversion_ConversionLinearScale=scale)
        unit.attrs["Channel_0_Conversion_ConversionLinearOffset"] = offset
        for axis, step, name in zip("XYZ", (0.3, 0.3, 25.0), units, strict=True):
            unit.attrs[f"{axis}AxisConversionConversionLinearScale"] = step
            unit.attrs[f"{axis}AxisConversionUnitName"] = np.array([*map(ord, name), 0], "i2")


@pytest.mark.parametrize(("scale", "offset"), [(-1.0, 65435.0), (1.0, -786.0)])
def test_mesc_samples_are_as_mesc_shows_them(tmp_path, noise, read_all, scale, offset):
    stored, path = noise(6, 6, 8, dtype="uint16"), tmp_path / "m.mesc"
    add_unit(path, stored[:4], units=("µm",) * 3)
    add_unit(path, stored, scale, offset)
    assert_array_equal(read_all(tmp_path)[:, 0], scale * stored + offset)
    info = describe_movie(path)
    assert (info.plane_rate_hz, info.pixel_size_um) == (40, 0.3)
    assert "1 other unit" in info.notes[0]


def test_mesc_volumes_line_scans_and_several_series(tmp_path, noise, read_all):
    stored, path = noise(6, 6, 8, dtype="uint16"), tmp_path / "m.h5"
    add_unit(path, stored, units=("µm", "ms", "ms"))
    add_unit(path, stored, Slices=2)
    with pytest.raises(GluflowError, match=r"acquisition\.dataset .* 2 'MSession_0/MUnit_1'"):
        open_movie(path)
    for dataset in ("2", "MSession_0/MUnit_1"):
        assert_array_equal(read_all(path, dataset=dataset, plane=2)[:, 0], stored[1::2])
    with pytest.raises(GluflowError, match="is a line scan"):
        read_all(path, dataset="1")


# NDTiff


def write_ndtiff(folder, movie, order):
    """Save (time, plane, channel, y, x) in the order of the given places."""
    data, index = bytearray(struct.pack("<2sHI5I", b"II", 42, 0, 483729, 3, 0, 2355492, 2) + b"{}"), b""
    for t, z, c in order:
        tags = json.dumps({"ElapsedTime-ms": 100 * t + 10 * z + 5, "PixelSizeUm": 0}).encode()
        axes = json.dumps({"z": z - 1, "channel": ["red", "green"][c], "time": t}).encode()
        name, page = b"m_NDTiffStack.tif", movie[t, z, c]
        index += b"".join(struct.pack("<I", len(text)) + text for text in (axes, name))
        index += struct.pack("<8I", len(data), *page.shape[::-1], 1, 0, len(data) + page.nbytes, len(tags), 0)
        data += page.tobytes() + tags
    (folder / "m_NDTiffStack.tif").write_bytes(data)
    (folder / "NDTiff.index").write_bytes(index)


@pytest.mark.parametrize("seed", range(3))
def test_ndtiff_in_any_order(tmp_path, noise, read_all, seed):
    movie = noise(5, 3, 2, 6, 8, dtype="uint16")
    first, *others = np.ndindex(5, 3, 2)
    write_ndtiff(tmp_path, movie, [first, *np.random.default_rng(seed).permutation(others).tolist()])
    assert_array_equal(read_all(tmp_path, plane=2), movie[:, 1])
    info = describe_movie(tmp_path)
    assert (info.plane_rate_hz, info.pixel_size_um, info.warnings) == (10, None, ())
    assert_allclose(info.plane_offsets_s, [0, 0.01, 0.02])
    (tmp_path / "NDTiff.index").unlink()
    with pytest.raises(TrialError, match=r"NDTiff\.index is missing"):
        open_movie(tmp_path)


# NWB


@pytest.mark.parametrize("dimension", [[8, 6], [6, 8]])  # NeuroConv gives rows first
@pytest.mark.parametrize("timing", [{"rate": 20.0}, {"timestamps": 3 + np.arange(5) / 20}])
def test_nwb_stores_x_first(tmp_path, noise, read_all, dimension, timing):
    pynwb = pytest.importorskip("pynwb")
    movie, path = noise(5, 6, 8), tmp_path / "m.nwb"
    nwb = pynwb.NWBFile("test", "test", datetime(2026, 1, 1, tzinfo=UTC))
    plane = nwb.create_imaging_plane(
        name="plane",
        optical_channel=pynwb.ophys.OpticalChannel(name="green", description="green", emission_lambda=510.0),
        description="plane",
        device=nwb.create_device(name="microscope"),
        excitation_lambda=920.0,
        indicator="iGluSnFR",
        location="V1",
        grid_spacing=[0.25e-6, 0.25e-6],
    )
    series = {"name": "series", "imaging_plane": plane, "unit": "counts", "dimension": dimension} | timing
    nwb.add_acquisition(pynwb.ophys.TwoPhotonSeries(data=movie.transpose(0, 2, 1), **series))
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(nwb)
    assert_array_equal(read_all(path)[:, 0], movie)
    info = describe_movie(path)
    assert (info.plane_rate_hz, info.pixel_size_um) == pytest.approx((20, 0.25))
    assert info.notes[0].endswith("acquisition.axes to TYX.")
    turned = describe_movie(path, AcquisitionSettings(axes="TYX"))
    assert (turned.height, turned.width, turned.plane_rate_hz, turned.notes) == (8, 6, 20, ())


# Formats that are not read


def test_no_recording_is_skipped_silently(tmp_path, noise, caplog):
    tifffile.imwrite(tmp_path / "t1.tif", noise(5, 6, 8))
    names = ["t2.sbx", "t3.OIR", "t4.dcimg", "t5.isxd", "t6.pmt.dat", "CYCLE_000001_RAWDATA_000025", "t7.xyz"]
    for name in names:
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**24)
    (trial,) = find_movie_trials([tmp_path], Settings())
    assert all(name in caplog.text for name in names)
    assert all(name in " ".join(trial.notes) for name in names[:-1])
    with pytest.raises(GluflowError, match=r"Olympus.*export it as OME-TIFF"):
        describe(tmp_path / "t3.OIR")
    tifffile.imwrite(tmp_path / "t3.ome.tif", noise(5, 6, 8), metadata={"axes": "TYX"})
    found = search_movies(tmp_path)
    assert [recording.name for recording in found.recordings] == ["t1", "t3"]
    assert "t3.OIR" not in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("name", "shape", "sums"),
    [
        ("thorimage_raw", (5, 2, 256, 256), [2_325_317_763, 1_709_220_095]),
        ("ndtiff", (5, 2, 32, 32), [16_774_080, 16_774_080]),
    ],
)
def test_real_files(public_data, read_all, name, shape, sums):
    frames = read_all(public_data / "imaging" / name)
    assert (frames.shape, frames.sum(axis=(0, 2, 3), dtype=int).tolist()) == (shape, sums)
    if name == "thorimage_raw":
        facts = describe(public_data / "imaging" / name)
        assert (facts["frame_rate_hz"], facts["pixel_size_um"], facts["warnings"]) == (1.426, 2.345, [])
