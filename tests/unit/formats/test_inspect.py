import json

import numpy as np
import pytest
import roifile
import tifffile

from gluflow.cli.files import inspect
from gluflow.errors import GluflowError


def printed(capsys, path, as_json=True):
    inspect(path, as_json=as_json)
    text = capsys.readouterr().out
    return json.loads(text) if as_json else text


def test_the_command_takes_settings(tmp_path, gluflow):
    tifffile.imwrite(tmp_path / "m.tif", np.ones((10, 6, 7), "i2"))
    facts = json.loads(
        gluflow("inspect", tmp_path / "m.tif", "--json", "--set", "acquisition.channels=2").stdout
    )
    expected = {
        "frames": 5,
        "channels": 2,
        "planes": 1,
        "height": 6,
        "width": 7,
        "dtype": "int16",
        "frame_rate_hz": None,
    }
    assert {key: facts[key] for key in expected} == expected


def test_a_folder_lists_its_recordings_and_their_faults(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "m10.tif", np.ones((10, 6, 7), "i2"))
    (tmp_path / "m2.tif").write_bytes((tmp_path / "m10.tif").read_bytes()[:500])
    text = printed(capsys, tmp_path, as_json=False)
    assert text.index("m2    unreadable") < text.index("m10   TIFF") < text.index("truncated")
    with pytest.raises(GluflowError, match="does not exist"):
        printed(capsys, tmp_path / "m3.tif")


def test_slices_read_as_time_are_noted_for_a_file_and_a_folder(tmp_path, capsys):
    for name in ("a.tif", "b.tif"):
        tifffile.imwrite(tmp_path / name, np.ones((10, 6, 7), "u2"), imagej=True, metadata={"axes": "ZYX"})
    assert "Note: ImageJ stored" in printed(capsys, tmp_path / "a.tif", as_json=False)
    assert "Note: b: ImageJ stored" in printed(capsys, tmp_path, as_json=False)


def test_rois_and_label_images(tmp_path, capsys):
    roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, name="\x1b[2Jsoma", bottom=3, right=4).tofile(
        tmp_path / "a.roi"
    )
    assert printed(capsys, tmp_path / "a.roi")["rois"] == [
        {"label": "\x1b[2Jsoma", "kind": "rectangle", "pixels": 12, "role": "soma"}
    ]
    assert "\x1b" not in printed(capsys, tmp_path / "a.roi", as_json=False)
    tifffile.imwrite(tmp_path / "labels.tif", np.diag([5, 5, 0, 0, 9, 0]).astype("u1"))
    assert [(roi["label"], roi["pixels"]) for roi in printed(capsys, tmp_path / "labels.tif")["rois"]] == [
        ("5", 2),
        ("9", 1),
    ]
