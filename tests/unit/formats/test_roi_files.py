import json
import shutil
import subprocess
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import roifile
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

from gluflow.errors import GluflowError, TrialError
from gluflow.io.annotations import read_annotations
from gluflow.io.annotations.giant import PathRois, write_annotations
from gluflow.io.annotations.imagej import write_roi_set
from gluflow.rois.masks import rasterize
from gluflow.rois.roi import Ellipse, Marks, Outline, Roi

IMAGEJ = Path("/usr/share/java/ij.jar")
LIST_PIXELS = """
import java.awt.Point; import java.io.*; import java.util.zip.*;
public class ListPixels {
  public static void main(String[] files) throws IOException {
    ZipInputStream zip = new ZipInputStream(new FileInputStream(files[0]));
    while (zip.getNextEntry() != null) {
      for (Point point : ij.io.RoiDecoder.openFromByteArray(zip.readAllBytes()))
        System.out.print(point.y + " " + point.x + " ");
      System.out.println();
    }
  }
}
"""


def mask_of(geometry, shape):
    mask = np.zeros(shape, bool)
    mask[rasterize(geometry, shape).indices] = True
    return mask


def drawings_in(path, **options):
    return read_annotations(path, **options)[0].drawings


@given(arrays(bool, (7, 9)).filter(np.any))
def test_any_mask_survives_a_roi_set(tmp_path_factory, mask):
    path = tmp_path_factory.mktemp("r") / "RoiSet.zip"
    write_roi_set(path, [Roi.from_mask("../=1+1 é", mask, "background")] * 2)
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["_=1+1 é.roi", "_=1+1 é-2.roi"]
    for drawing in drawings_in(path):
        assert (drawing.label, drawing.role) == ("../=1+1 é", "background")
        assert_array_equal(mask_of(drawing.geometry, mask.shape), mask)


@pytest.mark.skipif(not (IMAGEJ.exists() and shutil.which("javac")), reason="ImageJ is not installed")
def test_imagej_itself_finds_the_same_pixels(tmp_path):
    rng = np.random.default_rng(0)
    masks = [ndimage.gaussian_filter(rng.normal(size=(30, 40)), blur) > 0.02 for blur in (0, 0, 1, 2, 4)]
    masks += [
        np.eye(30, 40, 3, bool),
        mask_of(Ellipse(np.array([12, 20]), (9, 4), 30), (30, 40)),
        np.arange(1200).reshape(30, 40) == 77,
    ]
    write_roi_set(tmp_path / "RoiSet.zip", [Roi.from_mask("a", mask) for mask in masks])
    (tmp_path / "ListPixels.java").write_text(LIST_PIXELS)
    command = [
        "java",
        "-Djava.awt.headless=true",
        "-XX:TieredStopAtLevel=1",
        "-cp",
        IMAGEJ,
        "ListPixels.java",
        "RoiSet.zip",
    ]
    lines = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    for line, mask in zip(lines, masks, strict=True):
        assert_array_equal(np.array(line.split(), int).reshape(-1, 2), np.argwhere(mask))


@given(arrays(float, (6, 2), elements=st.integers(-500, 2500).map(lambda n: n / 97.3 + 0.001), unique=True))
def test_polygons_fill_like_an_independent_method(vertices):
    from skimage.measure import grid_points_in_poly

    assert_array_equal(mask_of(Outline((vertices,)), (18, 21)), grid_points_in_poly((18, 21), vertices))


def test_a_line_parts_a_region():
    line = mask_of(Marks(np.array([[-2.0, -1.0], [11.0, 12.0]]), joined=True), (10, 10))
    assert ndimage.label(~line, np.ones((3, 3)))[1] == 2


def test_curves_in_a_composite_roi(tmp_path):
    steps = np.array([0, 0, 0, 2, 30, 60, 60, 0, 4], np.float32)  # a parabola, 60 wide and 30 high
    roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, shape_roi_size=9, multi_coordinates=steps).tofile(
        tmp_path / "a.roi"
    )
    assert rasterize(drawings_in(tmp_path / "a.roi")[0].geometry).count == pytest.approx(
        2 / 3 * 60 * 30, rel=0.01
    )


@pytest.mark.parametrize(
    ("name", "label", "role"),
    [
        ("a", "Big SOMA 2", "soma"),
        ("a", "bg_1", "background"),
        ("a", "Exclude vessel", "exclusion"),
        ("a", "address", "roi"),
        ("m1_background_rois", "0001-0002", "background"),
        ("m_stim", "x", "roi"),
    ],
)
def test_roles_come_from_labels_and_file_names(tmp_path, name, label, role):
    roifile.ImagejRoi.frompoints([[0, 0], [4, 0], [4, 4]], name=label).tofile(tmp_path / f"{name}.roi")
    assert drawings_in(tmp_path / f"{name}.roi", movies=["m1", "m_stim"])[0].role == role


@given(st.integers(0, 200), st.integers(0, 255), st.booleans())
def test_a_damaged_roi_never_gives_a_traceback(tmp_path_factory, at, value, cut):
    data = bytearray(roifile.ImagejRoi.frompoints([[0.5, 0], [4, 0], [4, 4]], name="a").tobytes())
    data[at % len(data)] = value
    path = tmp_path_factory.mktemp("r") / "a.roi"
    path.write_bytes(data[:at] if cut else data)
    try:
        assert rasterize(drawings_in(path)[0].geometry, (9, 9)).count <= 81
    except GluflowError as error:
        assert "a.roi" in str(error)


@pytest.mark.parametrize("ending", ["tif", "png", "npy"])
def test_label_images(tmp_path, ending):
    def saved(image):
        path = tmp_path / f"labels.{ending}"
        {
            "tif": tifffile.imwrite,
            "npy": np.save,
            "png": lambda path, image: Image.fromarray(image).save(path),
        }[ending](path, image)
        return path

    labels = np.zeros((60, 70), np.uint16)
    labels[1:3, 2:5], labels[6, 7:9] = 700, 3
    assert [
        (each.label, each.geometry.count, each.geometry.corner_px) for each in drawings_in(saved(labels))
    ] == [("3", 2, (6, 7)), ("700", 6, (1, 2))]
    assert [each.geometry.count for each in drawings_in(saved((labels > 0) * np.uint8(255)))] == [6, 2]
    with pytest.raises(GluflowError, match="not a label image") as caught:
        drawings_in(saved(np.random.default_rng(0).integers(0, 200, (60, 70), np.uint8)))
    assert not isinstance(caught.value, TrialError)


def units(text):
    return np.array([[ord(letter)] for letter in text], np.uint16)


@pytest.mark.parametrize("slap2", [False, True])
@pytest.mark.parametrize("convention", ["zero", "legacy", "row_major"])
def test_giant_annotations_in_every_convention(tmp_path, convention, slap2):
    """Built in the manual's terms: a box over MATLAB's rows 2 to 4 and columns 6 to 10, from 0."""
    mask = np.zeros((8, 13), np.uint8)
    mask[2:5, 6:11] = 1
    position = np.array([[1.5, 5.5], [1.5, 10.5], [4.5, 10.5], [4.5, 5.5]])
    with h5py.File(tmp_path / "annotations.h5", "w") as file:
        file["Path2/n_rois"] = np.ones((1, 1), np.uint32)
        roi = file.create_group("Path2/roi_001")
        if convention != "legacy":
            file["coords_zero_indexed"] = np.ones((1, 1), np.uint8)
        if convention == "row_major":
            file["row_major"] = 1
            roi.update(type="polygon", label="SOMA", mask=mask[None], position=position)
        else:
            stored = position[:, ::-1] + 1 if convention == "legacy" else position
            roi.update(type=units("polygon"), label=units("SOMA"), mask=mask.T, position=stored.T)
    (sheet,) = read_annotations(tmp_path / "annotations.h5", slap2=slap2)
    (drawing,), expected = sheet.drawings, mask if slap2 else mask.T
    assert (sheet.path, sheet.shape, drawing.label, drawing.role) == (2, expected.shape, "SOMA", "soma")
    assert_array_equal(mask_of(drawing.pixels, sheet.shape), expected)
    assert_array_equal(mask_of(drawing.geometry, sheet.shape), expected)


@pytest.mark.parametrize("slap2", [False, True])
def test_written_annotations_lie_as_giants_do(tmp_path, slap2):
    shapes = [
        Outline((np.array([[1.2, 2.1], [1.2, 15.1], [7.3, 4.1]]),)),
        Ellipse(np.array([6.0, 9.0]), (3, 3)),
        Ellipse(np.array([6.0, 9.0]), (6, 2), 25),
    ]
    rois = [
        Roi("µ 🙂", "exclusion", "drawn", shape, rasterize(shape, (14, 20)), (14, 20)) for shape in shapes
    ]
    write_annotations(tmp_path / "a.h5", {1: PathRois(rois, "t1")}, slap2=slap2, folder=tmp_path)
    with h5py.File(tmp_path / "a.h5") as file:
        assert (file["Path1/n_rois"].dtype, file["Path1/n_rois"][()].tolist()) == (np.uint32, [[3]])
        assert_array_equal(file["Path1/roi_002/type"], units("circle"), strict=True)
        assert_array_equal(file["Path1/roi_001/mask"], rois[0].mask.T if slap2 else rois[0].mask)
        assert file["Path1/roi_001/position"].shape == (2, 3)
        assert_allclose(file["Path1/roi_002/center"], [[6], [9]] if slap2 else [[9], [6]])
    for drawing, roi in zip(drawings_in(tmp_path / "a.h5"), rois, strict=True):
        assert (drawing.label, drawing.role) == ("µ 🙂", "exclusion")
        assert_array_equal(mask_of(drawing.geometry, (14, 20)), roi.mask)


def drawn(**roi):
    return json.dumps(
        {"format": "gluflow-annotations", "version": 1, "sheets": [{"rois": [{"label": "a", **roi}]}]}
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", "{", "not valid JSON"),
        ("a.json", "[" * 100_000, "not valid JSON"),
        ("a.json", "[]", "not saved by annotate"),
        ("a.json", drawn(kind="polygon", rings=[[[1]]]), "rings"),
        ("a.json", drawn(kind="point", vertices_px=[[1e30, 0]]), "impossible coordinates"),
        ("a.json", drawn(kind="point", vertices_px=[[1, 0]], role="some"), "'soma'"),
        ("a.zip", "text", "not a readable zip"),
        ("a.h5", "text", "HDF5"),
        ("a.png", "text", "cannot be read"),
        ("a.npy", "text", "plain array"),
        ("a.xml", "text", "not a known kind"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_files_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(GluflowError, match=f"{name}.*{message}"):
        read_annotations(tmp_path / name)
