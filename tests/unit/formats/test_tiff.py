import errno
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gluflow.errors import GluflowError, TrialError
from gluflow.io.acquisition import AcquisitionSettings
from gluflow.io.movies import describe_movie, find_movies, open_movie, tiff_file


def write_pages(path, pages, descriptions=None, **options):
    file_options = {name: options.pop(name) for name in ("bigtiff", "byteorder") if name in options}
    with tifffile.TiffWriter(path, **file_options) as tiff:
        for index, page in enumerate(pages):
            tiff.write(page, description=descriptions and descriptions[index], metadata=None, **options)
    return path


LAYOUTS = [
    {"contiguous": True},
    {},
    {"bigtiff": True, "rowsperstrip": 3},
    {"byteorder": ">"},
    {"byteorder": ">", "compression": "lzw", "rowsperstrip": 7},
    {"compression": "zlib", "predictor": True},
    {"compression": "packbits"},
    {"tile": (16, 16)},
]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "float32"])
def test_pixels_come_back_unchanged(tmp_path, noise, read_all, layout, dtype):
    movie = noise(9, 2, 20, 18, dtype=dtype)
    path = write_pages(tmp_path / "m.TIF", movie.reshape(-1, 20, 18), **layout)
    assert_array_equal(read_all(path, channels=2, flyback_lines=3), movie[:, :, 3:], strict=True)


@pytest.mark.parametrize("side", [60, 600])
def test_spaced_pages_are_read_from_several_threads(tmp_path, noise, side):
    pages = noise(12_000 // side, side, side)
    movie = open_movie(write_pages(tmp_path / "m.tif", pages))
    with ThreadPoolExecutor(4) as pool:
        pieces = list(pool.map(lambda start: movie.read(start, start + 90), range(len(pages))))
    for start, piece in enumerate(pieces):
        assert_array_equal(piece[:, 0], pages[start : start + 90])


@pytest.mark.parametrize("layout", LAYOUTS[:3], ids=str)
def test_opening_parses_few_pages(tmp_path, monkeypatch, layout):
    path = write_pages(tmp_path / "m.tif", np.zeros((600, 6, 6), "int16"), **layout)
    reads = []
    monkeypatch.setattr(os, "pread", lambda *args, real=os.pread: reads.append(args) or real(*args))
    assert open_movie(path).shape[0] == 600
    assert len(reads) < 100


@given(st.dictionaries(st.integers(0, 59), st.sampled_from([-32, -16, 16, 32]), max_size=3))
def test_pages_of_any_spacing(tmp_path_factory, noise, read_all, changes):
    pages = noise(60, 5, 6)
    texts = ["x" * (64 + changes.get(index, 0)) for index in range(60)]
    assert_array_equal(
        read_all(write_pages(tmp_path_factory.mktemp("t") / "m.tif", pages, texts))[:, 0], pages
    )


def test_irregularities_that_cancel_between_the_samples(tmp_path, noise, read_all):
    pages, texts = noise(200, 5, 6), ["x" * 64] * 200
    texts[10:12] = "x" * 96, "x" * 32
    assert_array_equal(read_all(write_pages(tmp_path / "m.tif", pages, texts))[:, 0], pages)


@pytest.mark.parametrize("layout", [*LAYOUTS[:3], LAYOUTS[5]], ids=str)
def test_no_cut_shortens_a_movie(tmp_path, noise, read_all, layout):
    pages = noise(6, 6, 8)
    path = write_pages(tmp_path / "m.tif", pages, **layout)
    refused = 0
    for size in range(path.stat().st_size - 1, -1, -1):
        os.truncate(path, size)
        try:
            assert_array_equal(read_all(path)[:, 0], pages)  # only padding was lost
        except TrialError:
            refused += 1
    assert refused > pages.nbytes


@given(st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), min_size=1, max_size=4), st.booleans())
def test_corrupt_bytes_never_give_a_traceback(tmp_path_factory, noise, read_all, damage, compress):
    path = write_pages(
        tmp_path_factory.mktemp("t") / "m.tif", noise(4, 5, 6), compression="zlib" if compress else None
    )
    data = bytearray(path.read_bytes())
    for at, value in damage:
        data[at] = value
    path.write_bytes(data)
    try:
        assert len(read_all(path)) <= 4
    except GluflowError as error:
        assert "m.tif" in str(error)


def test_a_passing_fault_is_not_the_trials(tmp_path, noise, monkeypatch):
    movie = open_movie(write_pages(tmp_path / "m.tif", noise(5, 6, 8)))

    def fail(*_):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(tiff_file.os, "preadv", fail)
    with pytest.raises(OSError, match="Stale"):
        movie.read(0, 5)


def test_thumbnails_are_skipped_but_other_images_refused(tmp_path, noise, read_all):
    pages = noise(5, 8, 8)
    for name, subfiletype in (("thumbnail.tif", 1), ("mixed.tif", 0)):
        path = write_pages(tmp_path / name, pages)
        tifffile.imwrite(path, pages[0, :6, :6], append=True, metadata=None, subfiletype=subfiletype)
    assert_array_equal(read_all(tmp_path / "thumbnail.tif")[:, 0], pages)
    with pytest.raises(TrialError, match="different sizes"):
        open_movie(tmp_path / "mixed.tif")


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_stack_with_one_directory(tmp_path, noise, read_all, byteorder):
    movie, path = noise(6, 2, 8, 9, dtype="uint16"), tmp_path / "m.tif"
    metadata = {"axes": "TCYX", "finterval": 40, "tunit": "ms", "unit": "um", "fps": 7}
    tifffile.imwrite(
        path, movie, imagej=True, truncate=True, byteorder=byteorder, resolution=(4, 4), metadata=metadata
    )
    assert_array_equal(read_all(path), movie)
    info = describe_movie(path)
    assert (info.frame_rate_hz, info.pixel_size_um) == (25, 0.25)
    os.truncate(path, path.stat().st_size - 200)
    with pytest.raises(TrialError, match="10 of its 12"):
        open_movie(path)


def test_imagej_stack_beyond_4_gb(tmp_path):
    path, shape = tmp_path / "m.tif", (2200, 1000, 1000)
    tifffile.imwrite(
        path,
        np.zeros(shape[1:], ">u2"),
        byteorder=">",
        description="ImageJ=1.53t\nimages=2200\nslices=2200\n",
        metadata=None,
    )
    with path.open("r+b") as file:  # sparse, so that it takes no room
        file.seek(2198 * 2_000_000, os.SEEK_END)
        file.write(np.full(shape[1:], 513, ">u2").tobytes())
    movie = open_movie(path)
    assert movie.shape == (2200, 1, 1000, 1000)
    assert movie.read(2198, 2200).mean(axis=(1, 2, 3)).tolist() == [0, 513]


@pytest.mark.parametrize("calibration", [{}, {"spacing": 0.5, "unit": "um"}])
@pytest.mark.parametrize("n_channels", [1, 2])
def test_imagej_slices_are_time_with_a_note(tmp_path, noise, read_all, n_channels, calibration):
    path, movie = tmp_path / "m.tif", noise(6, n_channels, 8, 9, dtype="uint16")
    tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "ZCYX"} | calibration)
    assert_array_equal(read_all(path), movie)
    info = describe_movie(path)
    assert (info.frames, info.planes, info.warnings) == (6, 1, ())
    assert "read as time" in info.notes[0]
    named = AcquisitionSettings(axes="TCYX" if n_channels > 1 else "TYX")
    assert describe_movie(path, named).notes == ()
    assert_array_equal(read_all(path, planes=2, plane=2), movie[1::2])


@pytest.mark.parametrize("settings", [{"plane": 3}, {"planes": 6, "plane": 3}, {"axes": "ZCYX", "plane": 3}])
def test_settings_make_imagej_slices_planes(tmp_path, noise, read_all, settings):
    path, volume = tmp_path / "m.tif", noise(6, 2, 8, 9, dtype="uint16")
    tifffile.imwrite(path, volume, imagej=True, metadata={"axes": "ZCYX"})
    assert_array_equal(read_all(path, **settings), volume[2:3])
    assert describe_movie(path, AcquisitionSettings(**settings)).notes == ()


def test_imagej_wrong_counts(tmp_path, noise, read_all):
    pages = noise(6, 8, 9)
    plain = write_pages(tmp_path / "a.tif", pages, ["ImageJ=1.5\nimages=50\nframes=50\nfps=7\n"] * 6)
    info = describe_movie(plain)
    assert (info.frames, info.frame_rate_hz) == (6, None)
    assert "claims 50" in info.warnings[0]
    hyper = write_pages(tmp_path / "b.tif", pages, ["ImageJ=1.5\nimages=50\nchannels=2\nframes=25\n"] * 6)
    with pytest.raises(GluflowError, match=r"acquisition\.axes"):
        open_movie(hyper)
    assert_array_equal(read_all(hyper, axes="TYX", channels=2), pages.reshape(3, 2, 8, 9))


def test_planes_and_axes_are_never_guessed(tmp_path, noise, read_all):
    movie = noise(5, 3, 2, 8, 9, dtype="uint16")
    tifffile.imwrite(tmp_path / "named.tif", movie, imagej=True)
    tifffile.imwrite(tmp_path / "bare.tif", movie[:, 0], photometric="minisblack")
    tifffile.imwrite(tmp_path / "channels.tif", movie.reshape(30, 8, 9), imagej=True)
    for name, remedy in (("named", "plane"), ("bare", "axes"), ("channels", "axes")):
        with pytest.raises(GluflowError, match=rf"acquisition\.{remedy}") as caught:
            open_movie(tmp_path / f"{name}.tif")
        assert not isinstance(caught.value, TrialError)
    assert_array_equal(read_all(tmp_path / "named.tif", plane=3), movie[:, 2])
    assert_array_equal(read_all(tmp_path / "bare.tif", axes="tcyx"), movie[:, 0])
    assert_array_equal(read_all(tmp_path / "bare.tif", channels=2), movie[:, 0])
    assert_array_equal(
        read_all(tmp_path / "channels.tif", axes="TYX", channels=2, planes=3, plane=2), movie[:, 1]
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": 3}, "says it has 2"),
        ({"plane": 2}, "no frame of plane 2"),
        ({"flyback_lines": 8}, "8 scan lines"),
        ({"axes": "YX"}, "does not fit"),
    ],
)
def test_settings_that_do_not_fit(tmp_path, noise, settings, message):
    tifffile.imwrite(tmp_path / "m.tif", noise(5, 2, 8, 9), imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(GluflowError, match=message):
        open_movie(tmp_path / "m.tif", AcquisitionSettings(**settings))


def test_colours_are_channels_but_three_stacked_frames_are_not(tmp_path, noise, read_all):
    movie = noise(5, 8, 9, 3, dtype="uint8")
    tifffile.imwrite(tmp_path / "rgb.tif", movie, photometric="rgb")
    assert_array_equal(read_all(tmp_path / "rgb.tif"), movie.transpose(0, 3, 1, 2))
    tifffile.imwrite(tmp_path / "short.tif", movie[:3, ..., 0], photometric="rgb", planarconfig="separate")
    assert_array_equal(read_all(tmp_path / "short.tif")[:, 0], movie[:3, ..., 0])


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX"])
def test_ome_in_any_order_and_renamed(tmp_path, noise, read_all, axes):
    movie = noise(5, 3, 2, 8, 9)
    metadata = {
        "axes": axes,
        "TimeIncrement": 20,
        "TimeIncrementUnit": "ms",
        "PhysicalSizeX": 300,
        "PhysicalSizeXUnit": "nm",
    }
    stored = movie.transpose(["TZCYX".index(axis) for axis in axes])
    tifffile.imwrite(tmp_path / "m.ome.tif", stored, metadata=metadata, photometric="minisblack")
    path = (tmp_path / "m.ome.tif").rename(tmp_path / "other.ome.tiff")
    assert_array_equal(read_all(path, plane=2), movie[:, 1])
    info = describe_movie(path)
    assert (info.frame_rate_hz, info.pixel_size_um) == pytest.approx((50, 0.3))


def test_ome_series_must_be_chosen(tmp_path, noise, read_all):
    movies = noise(2, 5, 8, 9)
    with tifffile.TiffWriter(tmp_path / "m.ome.tif") as tiff:
        tiff.write(movies[0], metadata={"axes": "TYX", "Name": "left"})
        tiff.write(movies[1, :, :6], metadata={"axes": "TYX", "Name": "right"})
    with pytest.raises(GluflowError, match="1 'left', 2 'right'"):
        open_movie(tmp_path / "m.ome.tif")
    assert_array_equal(read_all(tmp_path / "m.ome.tif", dataset="left")[:, 0], movies[0])
    assert_array_equal(read_all(tmp_path / "m.ome.tif", dataset=2)[:, 0], movies[1, :, :6])


def test_ome_files_with_a_companion(tmp_path, noise, read_all):
    movie = noise(5, 2, 8, 9)
    blocks = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="5"><UUID FileName="c{c}.ome.tif">u{c}</UUID></TiffData>'
        for c in (0, 1)
    )
    stamps = "".join(f'<Plane TheT="{t}" TheC="0" TheZ="0" DeltaT="{t / 8}"/>' for t in range(5))
    sizes = 'DimensionOrder="XYTCZ" SizeX="9" SizeY="8" SizeT="5" SizeC="2" SizeZ="1"'
    (tmp_path / "m.companion.ome").write_text(
        f"<OME><Image><Pixels {sizes}>{blocks}{stamps}</Pixels></Image></OME>"
    )
    for c in (0, 1):
        write_pages(
            tmp_path / f"c{c}.ome.tif",
            movie[:, c],
            ['<OME><BinaryOnly MetadataFile="m.companion.ome"/></OME>'] * 5,
        )
    (recording,) = find_movies(tmp_path)
    assert_array_equal(read_all(recording.files), movie)
    assert describe_movie(recording.files).frame_rate_hz == 8
    (tmp_path / "c1.ome.tif").unlink()
    with pytest.raises(TrialError, match=r"c1\.ome\.tif is missing"):
        open_movie(tmp_path / "c0.ome.tif")


def test_a_renumbered_ome_file_shows_its_own_pixels(tmp_path, noise, read_all):
    movies = noise(2, 5, 8, 9)
    sizes = 'DimensionOrder="XYCZT" SizeX="9" SizeY="8" SizeT="5" SizeC="1" SizeZ="1"'
    for number, movie in enumerate(movies, 1):  # saved as 2 and 3, and renamed when 1 was deleted
        block = f'<TiffData><UUID FileName="{number + 1}.ome.tif">u{number}</UUID></TiffData>'
        text = f'<OME UUID="u{number}"><Image><Pixels {sizes}>{block}</Pixels></Image></OME>'
        write_pages(tmp_path / f"{number}.ome.tif", movie, [text] * 5)
    assert_array_equal([read_all(each.files)[:, 0] for each in find_movies(tmp_path)], movies)
    assert "saved as 2.ome.tif" in describe_movie(tmp_path / "1.ome.tif").warnings[0]
    assert not describe_movie(tmp_path / "2.ome.tif").warnings
