import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import gluflow
from gluflow.cli.describe import describe
from gluflow.config.root import Settings
from gluflow.io.annotations import read_annotations
from gluflow.report.annotate import Easel, write_annotate_page
from gluflow.rois.masks import rasterize
from gluflow.rois.roi import Roi, Sheet
from gluflow.steps.movie_rois import attach_annotations, rois_for_movie
from gluflow.steps.movie_trials import find_movie_trials

from ..wiring import Setup, run_step

HOSTILE = "</script><script>alert(1)</script>=1+1"


class User:
    """Works the page with mouse and keys. Places are (y, x) on the image."""

    def __init__(self, page, folder):
        self.page, self.folder = page, folder

    def screen(self, place):
        x, y = self.page.evaluate("(place) => gluflow.editor.easel.toScreen(place)", list(map(float, place)))
        box = self.page.locator("canvas").bounding_box()
        return box["x"] + x, box["y"] + y

    def press(self, name):
        self.page.get_by_role("button", name=name).last.click()

    def click(self, *places):
        for place in places:
            self.page.mouse.click(*self.screen(place))

    def drag(self, start, end):
        self.page.mouse.move(*self.screen(start))
        self.page.mouse.down()
        self.page.mouse.move(*self.screen(end), steps=3)
        self.page.mouse.up()

    def draw_box(self, top, left, bottom, right):
        """Round the pixels from (top, left) to (bottom, right)."""
        corners = np.array([(top, left), (top, right + 1), (bottom + 1, right + 1), (bottom + 1, left)]) - 0.5
        self.press("Polygon")
        self.click(*corners, corners[0])

    def rename(self, label):
        self.page.get_by_label("Label").last.fill(label)
        self.page.keyboard.press("Tab")

    def save(self):
        with self.page.expect_download() as download:
            self.press("Save")
        download.value.save_as(self.folder / "annotations.json")
        return self.folder / "annotations.json"

    def brightness(self, place):
        """What the page shows at a place."""
        script = """(place) => { const { easel } = gluflow.editor;
            return easel.canvas.getContext("2d").getImageData(...easel.toScreen(place), 1, 1).data[0]; }"""
        return self.page.evaluate(script, list(map(float, place)))


def write_moving_cell(folder):
    """Two trials of drifting tissue, with one bright 5 by 7 cell whose signal is returned."""
    rng = np.random.default_rng(0)
    tissue = np.maximum(40 + 120 * ndimage.gaussian_filter(rng.normal(size=(60, 80)), 1.5), 5)
    signal = 1 + 0.3 * np.sin(np.arange(240) / 6)
    frames = []
    for frame, level in enumerate(signal):
        tissue[20:25, 48:55] = 200 * level
        top, left = 10 + (frame // 30) % 3 + 2 * (frame >= 120), 10 + (frame // 20) % 4
        frames.append(rng.poisson(tissue[top : top + 36, left : left + 56]).astype("u2"))
    folder.mkdir()
    for name, trial in zip("ab", np.split(np.array(frames), 2), strict=True):
        tifffile.imwrite(folder / f"{name}.tif", trial)
    return signal


def test_draw_save_rerun_and_find_the_trace(tmp_path, open_page, run_stages):
    signal, out = write_moving_cell(tmp_path / "raw"), tmp_path / "out"
    settings = {"acquisition": {"frame_rate_hz": 100, "flyback_lines": 2}}
    run_stages(tmp_path / "raw", out, settings)
    with gluflow.open_results(out) as results:
        cell = np.nan_to_num(results.path().mean_image[0]) > 130
    (top, left), (bottom, right) = np.argwhere(cell)[[0, -1]]
    assert cell.sum() == 35

    user = User(open_page(out / "annotate.html"), tmp_path)
    assert user.brightness((top, left)) > 200 > 120 > user.brightness((top - 1, left - 1))
    user.press("Zoom in")
    user.draw_box(top, left, bottom, right)
    user.rename(HOSTILE)
    rerun = run_stages(tmp_path / "raw", out, settings | {"annotations": str(user.save())})

    assert not [job for job in rerun if job.startswith(("register", "choose"))]
    with gluflow.open_results(out) as results:
        path = results.path()
        assert path.roi_labels == [HOSTILE]
        np.testing.assert_array_equal(path.roi_masks[0], cell)
        trace = path.roi_f[0, 0]
    kept = np.isfinite(trace)
    assert kept.mean() > 0.5
    assert np.corrcoef(trace[kept], signal[kept])[0, 1] > 0.98
    assert describe(out)["paths"][0]["frames"] == 240
    assert describe(out / "annotations/annotations.h5")["rois"][0]["pixels"] == 35
    assert describe(out / "motion_correction/b_ALIGNMENTDATA.h5")["frames"] == 120
    assert describe(out / "trial_table.h5")["files"] == ["a.tif", "b.tif"]
    assert open_page(out / "annotate.html").get_by_label("Label").input_value() == HOSTILE


@pytest.fixture
def user(tmp_path, open_page):
    ring = np.zeros((40, 60), bool)
    ring[30:36, 50:56] = True
    ring[32:34, 52:54] = False
    images = {"Mean": np.tile(np.arange(60.0), (40, 1)), "Activity": np.tile(np.arange(60.0)[::-1], (40, 1))}
    sheet = Sheet("", (), trial="t", shape=(40, 60), field_origin_px=(0, 0))
    easel = Easel(HOSTILE, images, [Roi.from_mask(HOSTILE, ring)], sheet)
    write_annotate_page(tmp_path / "annotate.html", [easel], ["roi", "soma", "stimulus", "split"], [HOSTILE])
    return User(open_page(tmp_path / "annotate.html"), tmp_path)


def saved(user):
    return {each.label: each for each in read_annotations(user.save())[0].drawings}


def test_shapes_are_drawn_edited_and_deleted(user):
    user.press("Circle")
    user.drag((10, 10), (10, 14))
    user.rename("Soma A")
    user.press("Ellipse")
    user.drag((6, 24), (14, 40))
    user.press("Select")
    user.drag((10, 40), (18, 32))  # turns it upright by a handle
    user.drag((10, 10), (12, 9))
    user.draw_box(25, 5, 29, 14)
    user.press("Select")
    user.drag((29.5, 14.5), (34.5, 14.5))
    user.press("Point")
    user.click((3, 50))
    user.press("Line")
    user.click((20, 45), (25, 55))
    user.page.keyboard.press("Enter")

    drawings = saved(user)
    assert [each.role for each in drawings.values()] == ["roi", "soma", "roi", "roi", "stimulus", "split"]
    assert rasterize(drawings[HOSTILE].geometry).count == 32
    circle, ellipse = drawings["Soma A"].geometry, drawings["ROI 1"].geometry
    assert [*circle.center_px, *circle.semi_axes_px] == pytest.approx([12, 9, 4, 4], abs=0.15)
    assert [*ellipse.center_px, *ellipse.semi_axes_px] == pytest.approx([10, 32, 8, 4], abs=0.15)
    assert ellipse.angle_deg == pytest.approx(90, abs=1)
    assert rasterize(drawings["ROI 2"].geometry).count == 75

    user.press("Select")
    user.click((27, 8))
    user.page.mouse.dblclick(*user.screen((24.5, 9)))
    assert len(saved(user)["ROI 2"].geometry.rings[0]) == 5
    user.click((27, 8))
    user.page.keyboard.press("Delete")
    user.press("Delete")
    assert list(saved(user)) == [HOSTILE, "Soma A", "ROI 1", "stimulus"]
    user.press("Undo")
    user.press("Undo")
    assert list(saved(user)) == list(drawings)


def test_contrast_images_and_reopening(user):
    assert user.brightness((5, 15)) == pytest.approx(255 * 15 / 59, abs=3)
    user.page.get_by_role("slider", name="White").fill("707")  # half of the range
    assert user.brightness((5, 15)) == pytest.approx(255 * 30 / 59, abs=3)
    user.page.get_by_label("Image", exact=True).select_option("Activity")
    user.page.wait_for_function(
        "() => gluflow.editor.image.pixels && gluflow.editor.image.name === 'Activity'"
    )
    assert user.brightness((5, 15)) == pytest.approx(255 * 44 / 59, abs=3)

    fields = json.loads(user.save().read_text())
    fields["sheets"][0]["field_origin_px"] = [4, 2]
    (user.folder / "older.json").write_text(json.dumps(fields))
    user.page.locator("input[type=file]").set_input_files(user.folder / "older.json")
    user.page.get_by_text("Opened older.json").wait_for()
    assert rasterize(saved(user)[HOSTILE].geometry).corner_px == (26, 48)


def test_other_assays_keep_each_movies_rois_apart(tmp_path, open_page):
    write_moving_cell(tmp_path / "raw")
    settings = Settings(assay="cardiomyocyte", acquisition={"flyback_lines": 2})
    trials = find_movie_trials([tmp_path / "raw"], settings)
    run_step("annotate", Setup(tmp_path, settings, tuple(trials)))
    user = User(open_page(tmp_path / "annotate.html"), tmp_path)
    user.draw_box(3, 4, 5, 9)
    user.page.get_by_label("for every movie").check()
    user.page.get_by_label("Field").select_option("b")
    user.draw_box(20, 30, 21, 33)

    settings = settings.model_copy(update={"annotations": str(user.save())})
    found = [rois_for_movie(trial, settings).rois for trial in attach_annotations(settings, trials)[0]]
    boxes = [[(roi.pixels.corner_px, roi.pixels.count) for roi in rois] for rois in found]
    assert boxes == [[((3, 4), 18)], [((3, 4), 18), ((20, 30), 8)]]
