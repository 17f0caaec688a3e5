import os
import struct
import sys
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import describe_movie, open_movie

EXTRAS = [
    ("czi", "pylibCZIrw.czi", "czi"),
    ("nd2", "nd2", "nd2"),
    ("lif", "liffile", "lif"),
    ("vsi", "bioio_vsi", "vsi"),
    ("M4V", "av", "video"),
]


@pytest.mark.parametrize(("ending", "module", "extra"), EXTRAS)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, ending, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"m.{ending}").touch()
    with pytest.raises(GluflowError, match=rf"gluflow\[{extra}\]") as caught:
        open_movie(tmp_path / f"m.{ending}")
    assert not isinstance(caught.value, TrialError)


@pytest.mark.parametrize(("ending", "module", "extra"), EXTRAS)
def test_rubbish_fails_only_its_trial(tmp_path, ending, module, extra):
    pytest.importorskip(module)
    (tmp_path / f"m.{ending}").write_bytes(b"rubbish" * 200)
    with pytest.raises(TrialError, match=f"m.{ending}"):
        open_movie(tmp_path / f"m.{ending}")


def test_czi(tmp_path, noise, read_all):
    czi = pytest.importorskip("pylibCZIrw.czi")
    movie = noise(5, 2, 8, 9, dtype="uint16")
    for name, count in (("whole", 10), ("aborted", 9)):
        with czi.create_czi(str(tmp_path / f"{name}.czi")) as file:
            for t, c in list(np.ndindex(5, 2))[:count]:
                file.write(movie[t, c, ..., None], plane={"T": t, "C": c})
            file.write_metadata(scale_x=2.5e-7, scale_y=2.5e-7)
    assert_array_equal(read_all(tmp_path / "whole.czi"), movie)
    assert describe_movie(tmp_path / "whole.czi").pixel_size_um == pytest.approx(0.25)
    with pytest.raises(TrialError, match="9 of its 10"):
        open_movie(tmp_path / "aborted.czi")


def write_lif(path, movie, stamps=""):
    n_frames, n_channels, height, width = movie.shape
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        'Min="0" Max="1" Unit="" '
        f'LUTName="Gray" IsLUTInverted="0" BytesInc="{c * movie[0, 0].nbytes}" BitInc="0"/>'
        for c in range(n_channels)
    )
    axes = [(1, width, 5e-7, 2), (2, height, 5e-7, 2 * width), (4, n_frames, 0.1, movie[0].nbytes)]
    dimensions = "".join(
        f'<DimensionDescription DimID="{key}" NumberOfElements="{size}" Origin="0" '
        f'Length="{(size - 1) * step}" Unit="" BytesInc="{stride}" BitInc="0"/>'
        for key, size, step, stride in axes
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        '<Element Name="Series001"><Data><Image>'
        f"<ImageDescription><Channels>{channels}</Channels>"
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{stamps}</Image></Data>"
        f'<Memory Size="{movie.nbytes}" MemoryBlockID="MemBlock_1"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, movie.nbytes, 0x2A, 10) + "MemBlock_1".encode("utf-16-le")
    path.write_bytes(head + block + movie.tobytes())


def test_lif(tmp_path, noise, read_all):
    pytest.importorskip("liffile")
    movie, path = noise(5, 2, 8, 9, dtype="uint16"), tmp_path / "m.lif"
    write_lif(path, movie)
    assert_array_equal(read_all(path), movie)
    info = describe_movie(path)
    assert (info.frame_rate_hz, info.pixel_size_um) == pytest.approx((10, 0.5))
    ticks = " ".join(f"{133_000_000_000_000_000 + 2_500_000 * (page // 2):x}" for page in range(10))
    write_lif(path, movie, f'<TimeStampList NumberOfTimeStamps="10">{ticks}</TimeStampList>')
    assert describe_movie(path).frame_rate_hz == pytest.approx(4)
    os.truncate(path, path.stat().st_size - 20)
    with pytest.raises(TrialError):
        open_movie(path)


@pytest.mark.parametrize(
    ("name", "codec", "pixels", "tolerance"),
    [
        ("m.avi", "rawvideo", "gray", 0),
        ("m.avi", "ffv1", "gray", 0),
        ("m.avi", "libx264", "yuv420p", 2),
        ("m.m4v", "libx264", "yuv420p", 2),
    ],
)
def test_video_frames_keep_their_order(tmp_path, name, codec, pixels, tolerance):
    av = pytest.importorskip("av")
    levels, path = 20 + 5 * np.arange(40), tmp_path / name
    with av.open(str(path), "w", format="mp4" if name.endswith("m4v") else None) as file:
        stream = file.add_stream(
            codec, Fraction(50), width=32, height=16, pix_fmt=pixels, options={"g": "8", "crf": "5"}
        )
        for level in levels:
            file.mux(stream.encode(av.VideoFrame.from_ndarray(np.full((16, 32), level, "u1"), format="gray")))
        file.mux(stream.encode())
    movie = open_movie(path)
    assert (movie.shape, movie.frame_rate_hz) == ((40, 1, 16, 32), pytest.approx(50))
    assert "playback" in describe_movie(path).warnings[-1]
    corrected = describe_movie(path, AcquisitionSettings(frame_rate_hz=200))
    assert (corrected.plane_rate_hz, corrected.warnings) == (200, describe_movie(path).warnings[:-1])
    for start in (21, 0, 33):
        assert_allclose(
            movie.read(start, start + 7).mean(axis=(1, 2, 3)), levels[start : start + 7], atol=tolerance
        )
    os.truncate(path, path.stat().st_size * 3 // 4)
    with pytest.raises(TrialError):
        open_movie(path)
