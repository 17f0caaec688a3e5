import importlib

import numpy as np
import pandas as pd
import pytest
import yaml

from gluflow.steps.calcium import report


def try_thresholds(page, results):
    rois = pd.read_csv(results / "astrocyte/rois.csv").query("movie == 'slice1'")
    counted = page.locator(".part-threshold output")
    assert counted.inner_text() == f"{np.sum(rois['kind'] != 'microdomain')} of the right size"
    page.get_by_label("Threshold of").select_option("microdomain")
    assert counted.inner_text() == f"{np.sum(rois['kind'] == 'microdomain')} of the right size"
    page.get_by_label("Threshold", exact=True).fill("9999")
    assert counted.inner_text() == "0 of the right size"
    setting = yaml.safe_load(page.locator(".part-threshold code").inner_text())
    assert setting == {"astrocyte": {"movies": {"slice1": {"microdomain_threshold": 9999}}}}


def browse_frames(page, _):
    def picture():
        return page.locator(".part-frames canvas").evaluate("canvas => canvas.toDataURL()")

    first = picture()
    page.get_by_label("Frame", exact=True).press("ArrowRight")
    assert page.locator(".part-frames output").inner_text() == "Frame 4, 0.375 s"
    outlined = picture()
    page.get_by_label("Outlines").press("Home")
    assert len({first, outlined, picture()}) == 3


@pytest.mark.parametrize(("assay", "second"), [("astrocyte", "slice2"), ("cell_traces", "F1_UR")])
def test_the_demos_pages_draw(assay, second, tmp_path, run_stages, open_page, monkeypatch):
    monkeypatch.setattr(report, "MAX_PAGE_BYTES", 1)
    settings = importlib.import_module(f"gluflow.assays.{assay}.simulate").write_demo(tmp_path / "raw")
    run_stages(tmp_path / "raw", tmp_path / "out", {"assay": assay} | settings)
    page = open_page(tmp_path / "out/report.html")
    assert page.locator(".part-image").count() >= 1
    assert page.locator(".part-heatMap").count() >= 4
    {"astrocyte": try_thresholds, "cell_traces": browse_frames}[assay](page, tmp_path / "out")
    page.get_by_role("link", name=second).click()
    page.wait_for_url(f"**/pages/{second}.html")
    page.wait_for_selector("body[data-ready] .part-heatMap")
