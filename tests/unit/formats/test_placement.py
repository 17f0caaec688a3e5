"""A bright spot is drawn on one image or another, and must be found under its ROI on the common canvas."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import roifile
import tifffile
from scipy import ndimage

from gluflow.config.root import Settings
from gluflow.errors import GluflowError
from gluflow.io.annotations.giant import read_warnings
from gluflow.io.store import save_value
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Detector, Failure, Registration
from gluflow.rois.masks import searchable
from gluflow.steps.annotations import load_rois, measured
from gluflow.steps.movie_rois import attach_annotations, rois_for_movie
from gluflow.steps.roi_files import read_all, search_key

from ...wiring import Setup, paths, run_step

FIELD, FLYBACK, SPOT = (30, 44), 3, np.s_[47:50, 61:66]
TISSUE = ndimage.gaussian_filter(np.random.default_rng(0).random((100, 120)), 1.5)
TISSUE[SPOT] = 9
# Where in the tissue each image begins. A trial's field begins there when its shift is zero.
CORNERS = {"canvas": np.array([24, 30]), "a": np.array([35, 40]), "b": np.array([31, 46])}
USUAL = {"a": np.array([2, -1]), "b": np.array([-1, 3])}
FIRST = np.array([-3, 4])
ORIGIN = np.array([4, 5])
ONE = Detector(np.zeros(1), np.ones(1), np.zeros(1))


def view(corner, shape):
    return TISSUE[corner[0] : corner[0] + shape[0], corner[1] : corner[1] + shape[1]]


def raw(name, shift=None):
    return view(
        CORNERS[name] - (USUAL[name] if shift is None else shift) - (FLYBACK, 0),
        (FIELD[0] + FLYBACK, FIELD[1]),
    )


def registered(name):
    return view(CORNERS[name] - ORIGIN, (39, 55))


def registration(name):
    shifts = np.array([FIRST, *[USUAL[name] + 0.2] * 4])
    image = registered(name)
    return Registration(
        30,
        shifts,
        np.zeros(5, "u1"),
        np.ones(5),
        ORIGIN,
        image[None],
        image,
        np.ones((1, *FIELD)),
        8,
        np.ones(1),
        ONE,
        0,
        np.zeros((0, 2)),
        0,
        0,
    )


def trial(name, **more):
    return Trial(name, name, (f"/{name}.tif",), (5, 1, *FIELD), **more)


def imported(folder, source, corner=CORNERS["canvas"], details=None, **rois):
    """Run the stage on a canvas that begins at `corner`, and return the ROIs and the canvas's image."""
    canvas, results = view(corner, (52, 70)), folder / "results"
    offsets = np.array([[np.nan, np.nan], [0, 0], CORNERS["a"] - CORNERS["b"]])
    alignment = Alignment(
        ["x", "a", "b"],
        ["cut", "", ""],
        offsets,
        np.ones(3),
        CORNERS["a"] - corner,
        canvas[None],
        canvas,
        ONE,
    )
    save_value(results / paths.ALIGNMENT.format(path=1), alignment)
    for name in "xab":
        save_value(
            results / paths.REGISTRATION.format(trial=name),
            Failure("cut") if name == "x" else registration(name),
        )
    settings = Settings(annotations=source and str(source), rois=rois, acquisition={"flyback_lines": FLYBACK})
    run_step(
        "annotations", Setup(results, settings, tuple(trial(name, details=details or {}) for name in "xab"))
    )
    return load_rois(results / paths.ANNOTATIONS, 1), canvas


def outline_spot(path, image, name="spot"):
    y, x = np.nonzero(image == 9)
    box = {"top": int(y.min()), "left": int(x.min()), "bottom": int(y.max()) + 1, "right": int(x.max()) + 1}
    path.parent.mkdir(exist_ok=True, parents=True)
    roifile.ImagejRoi(roitype=roifile.ROI_TYPE.RECT, name=name, **box).tofile(path)
    return path


def assert_on_spot(rois, canvas):
    (roi,) = rois
    np.testing.assert_array_equal(roi.mask, canvas == 9)


@pytest.mark.parametrize(
    ("file", "image", "settings"),
    [
        ("RoiSet.roi", raw("a"), {}),
        ("RoiSet.roi", raw("b"), {"trial": "b"}),
        ("b_cell.roi", raw("b"), {}),
        ("RoiSet.roi", raw("a", FIRST), {"frame": 1}),
        ("RoiSet.roi", registered("b"), {"drawn_on": "registered", "trial": "b"}),
        ("RoiSet.roi", view(CORNERS["canvas"], (52, 70)), {"drawn_on": "summary"}),
    ],
    ids=["raw", "trial", "named", "frame", "registered", "summary"],
)
def test_imagej_rois_from_any_image(tmp_path, file, image, settings):
    assert_on_spot(*imported(tmp_path, outline_spot(tmp_path / file, image), **settings))
    # The first trial has failed, so one that names no trial gets a stand-in.
    names_none = file == "RoiSet.roi" and not {"trial", "drawn_on"} & settings.keys()
    assert [
        "as if drawn on 'a'" in each for each in read_warnings(tmp_path / "results" / paths.ANNOTATIONS)
    ] == [True] * names_none


@pytest.mark.parametrize(
    "image", [raw("a"), raw("a")[FLYBACK:], registered("a"), view(CORNERS["canvas"], (52, 70))]
)
def test_label_images_are_known_by_their_size(tmp_path, image):
    tifffile.imwrite(tmp_path / "labels.tif", (image == 9).astype("u2"))
    assert_on_spot(*imported(tmp_path, tmp_path / "labels.tif"))


def test_slap2_registered_movies_are_transposed(tmp_path):
    details = {"microscope": "slap2", "box": [100, 200, *FIELD]}
    with pytest.raises(GluflowError, match="fits none"):
        tifffile.imwrite(tmp_path / "labels.tif", np.ones((9, 9), "u2"))
        imported(tmp_path, tmp_path / "labels.tif", details=details)
    tifffile.imwrite(tmp_path / "labels.tif", (registered("a").T == 9).astype("u2"))
    for source in (outline_spot(tmp_path / "r.roi", registered("a").T), tmp_path / "labels.tif"):
        assert_on_spot(*imported(tmp_path, source, details=details))


def test_our_own_file_survives_a_changed_canvas(tmp_path):
    imported(tmp_path, outline_spot(tmp_path / "r.roi", raw("a")))
    kept = (tmp_path / "results/annotations/annotations.h5").rename(tmp_path / "kept.h5")
    assert_on_spot(*imported(tmp_path, kept, corner=CORNERS["canvas"] + (3, -2)))


def test_giants_canvas_is_found_by_its_mean_image(tmp_path):
    image = view((33, 37), (36, 50)).copy()
    with h5py.File(tmp_path / "annotations.h5", "w") as file:
        file["Path1/fn"] = np.array([[ord(letter)] for letter in "a_REGISTERED_DOWNSAMPLED-8x"], "u2")
        file["Path1/roi_001/mask"] = (image == 9).astype("u1")
    with pytest.raises(GluflowError, match="_ALIGNMENTDATA"):
        imported(tmp_path, tmp_path / "annotations.h5")
    image[0] = np.nan
    with h5py.File(tmp_path / "a_ALIGNMENTDATA.h5", "w") as file:
        file["meanIM"] = image[..., None]
    assert_on_spot(*imported(tmp_path, tmp_path / "annotations.h5"))
    with h5py.File(tmp_path / "a_ALIGNMENTDATA.h5", "w") as file:
        file["meanIM"] = np.random.default_rng(1).random((36, 50, 1))
    with pytest.raises(GluflowError, match="unlike this experiment"):
        imported(tmp_path, tmp_path / "annotations.h5")


def test_what_is_left_out_or_assumed_is_warned_of(tmp_path):
    box = {"roitype": roifile.ROI_TYPE.RECT, "bottom": 9, "right": 9}
    drawn = [
        roifile.ImagejRoi(name="line", roitype=roifile.ROI_TYPE.LINE, x2=5, y2=5),
        roifile.ImagejRoi(name="away", roitype=roifile.ROI_TYPE.OVAL, top=300, bottom=309, right=9),
        roifile.ImagejRoi(name="edge", left=-20, **box),
    ]
    roifile.roiwrite(tmp_path / "x.zip", drawn)
    rois, _ = imported(tmp_path, tmp_path / "x.zip")
    assert [roi.label for roi in rois] == ["edge"]
    expected = ["not a usable trial", "no area", "lies outside", "partly outside"]
    assert all(
        words in warning
        for words, warning in zip(
            expected, read_warnings(tmp_path / "results" / paths.ANNOTATIONS), strict=True
        )
    )


def test_search_mask_and_soma_bound_the_search(tmp_path):
    tifffile.imwrite(tmp_path / "dendrite.tif", ndimage.binary_dilation(raw("a") == 9).astype("u1") * 255)
    soma = outline_spot(tmp_path / "r.roi", raw("a"), "Soma")
    rois, canvas = imported(tmp_path, soma, search_mask=str(tmp_path / "dendrite.tif"))
    np.testing.assert_array_equal(
        searchable(rois, canvas.shape), ndimage.binary_dilation(canvas == 9) & (canvas != 9)
    )
    assert_on_spot(measured(rois), canvas)


def test_only_masking_rois_change_the_search(tmp_path):
    def key():
        return search_key([trial("a")], Settings(annotations=str(tmp_path)))

    outline_spot(tmp_path / "one.roi", raw("a"))
    assert key() is None
    outline_spot(tmp_path / "two.roi", raw("a"), "soma")
    before = key()
    outline_spot(tmp_path / "three.roi", raw("b"))
    assert key() == before
    outline_spot(tmp_path / "four.roi", raw("b"), "exclude")
    assert key() not in (None, before)


def test_two_paths_need_files_that_name_theirs(tmp_path):
    trials = [trial("a"), trial("b", path=2)]
    for name in ("cell_DMD2.roi", "cell.roi"):
        outline_spot(tmp_path / name, raw("a"))
    assert read_all(Settings(annotations=str(tmp_path / "cell_DMD2.roi")), trials)[0].path == 2
    settings = Settings(
        annotations=str(outline_spot(tmp_path / "soma_Path2.roi", raw("a"))), rois={"trial": "b"}
    )
    assert [search_key([each], settings) is None for each in trials] == [True, False]
    with pytest.raises(GluflowError, match="Path1 or Path2"):
        read_all(Settings(annotations=str(tmp_path)), trials)


def test_no_annotations_give_a_valid_empty_file(tmp_path):
    assert imported(tmp_path, None)[0] == []
    with h5py.File(tmp_path / "results/annotations/annotations.h5") as file:
        assert file["Path1/n_rois"][0, 0] == 0


def test_each_movie_gets_its_own_rois_and_the_shared_ones(tmp_path):
    outline_spot(tmp_path / "a_RoiSet.roi", raw("a"), "of a")
    outline_spot(tmp_path / "b/1.roi", raw("b"), "of b")
    outline_spot(tmp_path / "c.roi", raw("b"), "of a movie that is not here")
    point = roifile.ImagejRoi.frompoints([[7, 9]], name="pipette")
    replace(point, roitype=roifile.ROI_TYPE.POINT).tofile(tmp_path / "stimulus.roi")
    settings = Settings(annotations=str(tmp_path), acquisition={"flyback_lines": FLYBACK})
    trials, (warning,) = attach_annotations(settings, [trial("a"), trial("b")])
    assert "c.roi" in warning
    for each in trials:
        placed = rois_for_movie(each, settings)
        assert [roi.label for roi in placed.rois] == [f"of {each.name}", "pipette"]
        assert placed.with_role("stimulus")[0].centroid_px.tolist() == [9 - FLYBACK, 7]
        assert_on_spot(placed.with_role("roi"), raw(each.name)[FLYBACK:])
        assert_on_spot(
            rois_for_movie(each, settings, registration(each.name)).with_role("roi"), registered(each.name)
        )


def test_sets_named_after_no_movie_are_not_pooled_in_silence(tmp_path):
    for name in "ab":
        outline_spot(tmp_path / f"cell_{name}1/spot.roi", raw(name))
    trials, (warning,) = attach_annotations(Settings(annotations=str(tmp_path)), [trial("a"), trial("b")])
    assert "cell_a1, cell_b1" in warning and "every movie" in warning
    assert [len(each.details["annotations"]) for each in trials] == [2, 2]
    loose = Settings(annotations=str(tmp_path / "cell_a1"))
    outline_spot(tmp_path / "cell_a1/spine.roi", raw("b"))
    assert attach_annotations(loose, [trial("a"), trial("b")])[1] == []
