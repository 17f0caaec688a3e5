import importlib

import pytest

from gluflow.steps.calcium import report


@pytest.mark.parametrize(("assay", "second"), [("astrocyte", "slice2"), ("cell_traces", "F1_UR")])
def test_the_demos_pages_draw(assay, second, tmp_path, run_stages, open_page, monkeypatch):
    monkeypatch.setattr(report, "MAX_PAGE_BYTES", 1)
    settings = importlib.import_module(f"gluflow.assays.{assay}.simulate").write_demo(tmp_path / "raw")
    run_stages(tmp_path / "raw", tmp_path / "out", {"assay": assay} | settings)
    page = open_page(tmp_path / "out/report.html")
    assert page.locator(".part-image").count() >= 1
    assert page.locator(".part-heatMap").count() >= 4
    page.get_by_role("link", name=second).click()
    page.wait_for_url(f"**/pages/{second}.html")
    page.wait_for_selector("body[data-ready] .part-heatMap")
