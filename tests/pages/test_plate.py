import csv
import shutil

import pytest

from gluflow.assays.synapse_plate.formats.layouts import read_layouts
from gluflow.assays.synapse_plate.simulate import Scene, write_plate

ODD_NAME = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def results(tmp_path_factory, run_stages):
    """A row of doses whose last well is cut short, and a second plate with one well of unknown place."""
    folder = tmp_path_factory.mktemp("plates")
    write_plate(folder / "raw/one", Scene(side_px=32, n_synapses=3), rows=1)
    (folder / "raw/one/NS_1_e0009.tif").write_bytes(b"II*")
    (folder / "raw/two #2").mkdir()
    shutil.copy(folder / "raw/one/NS_1_e0000.tif", folder / f"raw/two #2/{ODD_NAME}.tif")
    shutil.copy(folder / "raw/one/3AP_Analysis.xml", folder / "raw/two #2")
    run_stages(
        folder / "raw", folder / "out", {"assay": "synapse_plate", "synapse_plate": {"store_low_rank": False}}
    )
    return folder / "out"


def test_from_plate_to_well_to_synapse(results, open_page):
    page = open_page(results / "synapse_plate/one/3AP_Analysis/report.html")
    with (results / "synapse_plate/one/3AP_Analysis/output/AllWells.txt").open() as file:
        row = list(csv.DictReader(file))[3]
    well = page.locator(".part-plate .wells > div").nth(16).locator("button")
    assert float(well.inner_text()) == pytest.approx(float(row["peakAmp"]), rel=5e-3)
    page.get_by_label("Feature").first.select_option("Blocker")
    assert well.inner_text() == "0.1"
    for view in page.get_by_label("View").locator("option").all_inner_texts()[1:-1]:
        page.get_by_label("View").select_option(view)
        page.wait_for_function(
            "b => b.firstChild?.getContext?.('2d').getImageData(0, 0, 192, 144).data.some(Boolean)",
            arg=well.element_handle(),
        )
        page.get_by_label("View").select_option("Compounds")
        assert well.inner_text() == "Blocker"
    well.click()
    page.locator(".part-well .part-facts b").first.get_by_text(f"{float(row['peakAmp']):.4g}").wait_for()
    page.locator(".part-well tbody tr").nth(1).click()
    page.wait_for_function(
        "document.querySelector('.part-synapseTraces .js-plotly-plot').data[2].name === 'Synapse 2'"
    )
    peak = page.evaluate(
        "Math.max(...document.querySelector('.part-synapseTraces .js-plotly-plot').data[2].y)"
    )
    assert peak == pytest.approx(
        float(page.locator(".part-well tr.selected td").nth(1).inner_text()), rel=1e-3
    )
    page.locator(".wells .flagged").click()
    page.locator(".part-well").get_by_text("NS_1_e0009.tif", exact=False).last.wait_for()


def test_explorer_filters_and_saves(results, open_page):
    page = open_page(results / "synapse_plate/one/3AP_Analysis/report.html")
    explorer = page.locator(".part-explorer")
    explorer.get_by_label("Level").select_option("All synapses")
    for label, name in {"x": "Blocker", "Colour": "PCol", "Filter": "Blocker"}.items():
        explorer.get_by_label(label, exact=True).select_option(name)
    explorer.get_by_label("Filter from", exact=True).fill("3")
    for label in ("Log x", "Box and jitter", "Mean ± SD"):
        explorer.get_by_label(label).check()
    assert explorer.get_by_role("status").inner_text() == "9 of 27 rows kept, 9 drawn"
    with page.expect_download() as download:
        explorer.get_by_text("Save CSV").click()
    with download.value.path().open() as file:
        assert [row["Blocker"] for row in csv.DictReader(file)] == ["3"] * 3 + ["10"] * 3 + ["30"] * 3


def test_index_leads_to_a_well(results, open_page):
    page = open_page(results / "report.html")
    assert page.locator(".small-plates button").count() == 11
    page.get_by_label(ODD_NAME).click()
    page.wait_for_selector("body[data-ready] .part-well table")
    assert page.locator(".part-well select").input_value() == f"{ODD_NAME}.tif"


def test_the_layout_editor_saves_what_gluflow_reads(results, open_page, tmp_path):
    page = open_page(results / "synapse_plate/one/3AP_Analysis/report.html")
    page.get_by_label("Start from").select_option("Blocker")
    page.get_by_label("Layout D11").click()
    page.get_by_label("Layout E9").click(modifiers=["Shift"])
    page.get_by_label("Fill with").fill("30")
    page.get_by_label("Dilution per well").fill("10")
    page.get_by_role("button", name="Fill").click()
    page.get_by_label("Layout H12").fill("vehicle")
    with page.expect_download() as download:
        page.get_by_text("Save layout").click()
    download.value.save_as(tmp_path / download.value.suggested_filename)
    layout = read_layouts(tmp_path)["Blocker"]
    assert layout[3:5, 8:11].tolist() == [[0.3, 3, 30]] * 2
    assert (layout[1, 4], layout[7, 11], (layout >= 0).sum()) == (0.1, 0, 17)
