import csv
import re
from dataclasses import replace

import numpy as np
import pytest

from gluflow.assays.glutamate.report import sources
from gluflow.report import parts
from gluflow.report.page import Finding, Section, Verdict, write_index, write_page
from gluflow.report.parts import Outline

from ..results.staged import EVENT_DFF, Staged, run_step

HOSTILE = "<script>alert(1)<!-- <b>x<i> &amp; %{x}"


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    names = (HOSTILE, "=1+1", "third")
    return Staged(tmp_path_factory.mktemp("report"), names=names, failures={1: "register"}).write().finish()


def click_on(page, plot, y, x, hover=True):
    plot.scroll_into_view_if_needed()
    left, top = plot.evaluate(
        """(plot, [y, x]) => {
            const { xaxis, yaxis } = plot._fullLayout, box = plot.getBoundingClientRect();
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }""",
        [y, x],
    )
    page.mouse.move(left, top)
    if hover:
        plot.locator(".hovertext").wait_for()
    page.mouse.click(left, top)


def highlighted_px(page):
    """The mean (y, x) of what the source map shows as selected."""
    return (
        page.locator(".map .highlight")
        .nth(1)
        .evaluate(
            """(sheet) => {
            const { xaxis, yaxis } = sheet.parentElement._fullLayout;
            const { data } = sheet.getContext("2d").getImageData(0, 0, sheet.width, sheet.height);
            const painted = [...Array(data.length / 4).keys()].filter((pixel) => data[4 * pixel + 3]);
            const mean = (of) => painted.reduce((sum, pixel) => sum + of(pixel), 0) / painted.length / 2;
            return [yaxis.p2l(mean((p) => p / sheet.width)), xaxis.p2l(mean((p) => p % sheet.width))];
        }"""
        )
    )


def curves(page):
    """The y values of each curve of the chosen source's whole recording."""
    found = page.locator(".part-source .js-plotly-plot").last.evaluate(
        "plot => plot.data.map(({ y }) => [...y])"
    )
    return [np.array(curve, float) for curve in found]


def saved_rows(page, file):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save curation.csv").last.click()
    download.value.save_as(file)
    with file.open() as saved:
        return list(csv.DictReader(saved))


def test_curating_on_a_laptop_survives_closing_the_page(staged, open_page, tmp_path):
    page = open_page(staged.folder / "report.html")
    page.set_viewport_size({"width": 1366, "height": 650})  # what a browser leaves of 768 lines
    page.locator("nav a", has_text="Sources").click()
    for part in (".map", ".part-footprint", ".part-source .part-facts", ".part-source .part-plot >> nth=-1"):
        box = page.locator(part).first.bounding_box()
        assert box["y"] > 40 and box["y"] + box["height"] <= 650 and box["x"] + box["width"] <= 1366, part

    for key in ("ArrowRight", "x", "ArrowRight", "x", "z"):
        page.keyboard.press(key)
    page.wait_for_selector(".part-source[data-shown='3']")
    assert page.locator(".part-source .part-facts b").first.inner_text() == "0.7"
    field = page.locator(".map .js-plotly-plot").first
    page.keyboard.press("a")
    click_on(page, field, 10, 70, hover=False)
    page.keyboard.press("m")
    click_on(page, field, 8, 20)
    page.get_by_role("button", name="Merge 3 + 1").wait_for()
    page.get_by_label("Threshold", exact=True).fill("0.65")
    page.get_by_role("button", name="Reject these 1").click()
    page.close()

    rows = saved_rows(open_page(staged.folder / "report.html"), tmp_path / "curation.csv")
    assert [(row["action"], row["source"], row["group"]) for row in rows] == [
        ("reject", "2", ""),
        ("reject", "4", ""),
        ("merge", "3", "1"),
        ("merge", "1", "1"),
        ("add", "", ""),
    ]
    np.testing.assert_allclose([float(rows[-1]["y_px"]), float(rows[-1]["x_px"])], [10, 70], atol=0.4)


class Drifting(Staged):
    def traces(self, index):
        return super().traces(index) | {"events": 0 * super().traces(index)["events"]}

    def fit_tests(self):
        return replace(super().fit_tests(), drift_widths=np.array([0, 2, 0, 2.0]))


def test_a_finding_leads_to_its_sources_in_their_own_path(open_page, tmp_path):
    first, second = Staged(tmp_path, n_frames=(200,)), Drifting(tmp_path, n_frames=(200,), path=2)
    first.write(), second.write()
    both = replace(first.job(), trials=first.trials + second.trials)
    run_step("annotations", both)
    first.finish(both)
    page = open_page(tmp_path / "report.html")
    bench = page.locator("section:has(h2:text('Sources, path 2'))")
    assert bench.is_hidden() and not bench.locator(".part").count(), "a path is drawn only when it is shown"
    page.locator("#verdict li", has_text="halves").get_by_role("link").click()
    bench.locator(".part-source[data-shown='2.2']").wait_for()
    assert bench.locator("tbody td:nth-child(1)").all_inner_texts() == ["2", "4"]
    for key in ("ArrowDown", "x"):
        page.keyboard.press(key)
    assert [(row["path"], row["source"]) for row in saved_rows(page, tmp_path / "c.csv")] == [("2", "4")]
    page.get_by_label("Imaging path").select_option("1")
    bench.wait_for(state="hidden")
    assert page.locator("nav a:visible", has_text="Sources").count() == 1


def test_reader_finds_a_source_and_rejects_it(staged, open_page, tmp_path):
    page = open_page(staged.folder / "report.html")
    assert "=1+1 failed and is left out. The file is cut off." in page.inner_text("#verdict")
    assert page.locator("td", has_text=HOSTILE).count() == 1

    click_on(page, page.locator(".map .js-plotly-plot").first, 14, 101)
    page.wait_for_selector(".part-source[data-shown='3']")
    np.testing.assert_allclose(highlighted_px(page), [14, 101], atol=0.3)
    measured, denoised, stems = curves(page)[:3]
    traces = staged.traces(0)
    np.testing.assert_allclose(measured[:300], (traces["dF_ls"] / traces["F0"])[2, 0], atol=0.003)
    assert np.flatnonzero(denoised[:300] > 0.9 * EVENT_DFF).tolist() == [54, 144, 234]
    np.testing.assert_allclose(stems[1::3], [EVENT_DFF] * 6, atol=0.003)

    table = page.locator(".part-workbench table")
    for _ in range(2):
        table.locator("th", has_text="SNR").click()
    assert table.locator("tbody td:nth-child(1)").all_inner_texts() == ["4", "3", "2", "1"]
    assert table.locator("tr.selected td").first.inner_text() == "3"

    page.get_by_role("button", name="Reject (X)").click()
    page.get_by_label("Reject 1").check()
    saved_rows(page, tmp_path / "curation.csv")
    run_step("export_tables", staged.job(curation=str(tmp_path / "curation.csv")))
    with (staged.folder / "exports/sources.csv").open() as file:
        assert [row["source"] for row in csv.DictReader(file)] == ["2", "4"]
    assert "'=1+1" in (staged.folder / "exports/trials.csv").read_text()


def test_binned_report_keeps_peaks_the_curation_and_the_movie(staged, open_page, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BINS", 58)
    (tmp_path / "curation.csv").write_text("source\n1\n")
    run_step("report", staged.job(curation=str(tmp_path / "curation.csv")))
    page = open_page(staged.folder / "report.html")
    assert "in bins of 10 frames (50 ms)" in page.inner_text(".part-source")
    assert np.flatnonzero(curves(page)[1][:30] > 0.99 * EVENT_DFF).tolist() == [4, 13, 22]
    assert page.get_by_label("Reject 1").is_checked() and not page.get_by_label("Reject 2").is_checked()

    page.get_by_label("Frame").press("End")
    assert page.inner_text(".part-movie output").startswith("third, ")
    level = "(canvas, [y, x]) => canvas.getContext('2d').getImageData(x, y, 1, 1).data[0]"
    raw, registered = page.locator(".part-movie canvas").all()
    assert registered.evaluate(level, [21, 50]) > 200 > 100 > registered.evaluate(level, [8, 50])
    assert raw.evaluate(level, [8, 50]) > 200 > 100 > raw.evaluate(level, [21, 50])  # it lay 13 px higher


def test_users_text_stays_text_in_every_part(open_page, tmp_path):
    square = np.arange(4.0).reshape(2, 2)
    shown = [
        parts.facts({HOSTILE: HOSTILE}),
        parts.image(square, outlines=[Outline.of_mask(HOSTILE, square > 2)]),
        parts.plot([parts.line([1, 2], name=HOSTILE)], x_label=HOSTILE),
        parts.heat_map(square, x=[HOSTILE, "b"]),
        parts.table({"name": ["</script>", "=1+1", *["x"] * 20]}),
    ]
    verdict = Verdict("good", HOSTILE, [Finding("</script>", HOSTILE)])
    write_page(tmp_path / "page.html", HOSTILE, verdict, [Section(HOSTILE, shown)])
    page = open_page(tmp_path / "page.html")
    assert page.inner_text("h1") == page.inner_text(".part-facts b") == HOSTILE
    for label in (".part-image .textpoint", ".legendtext", ".part-plot .xtitle", ".part-heatMap .xtick"):
        assert HOSTILE in page.locator(label).all_text_contents(), label
    with page.expect_download() as download:
        page.get_by_role("button", name="Save table").click()
    assert download.value.path().read_text().splitlines()[:3] == ["name", "</script>", "'=1+1"]


def test_index_links_each_report_with_its_verdict(open_page, tmp_path):
    reports = {name: tmp_path / name / "report.html" for name in ("mouse #1 50%", "dim", "crashed")}
    write_page(reports["mouse #1 50%"], "First", Verdict("good", "All well."), [], plots=False)
    write_page(reports["dim"], "", Verdict("warning", "Hm.", [Finding("t2", "is dim.")]), [], plots=False)
    write_index(tmp_path / "index.html", reports, problems={"crashed": "The disk is full."})
    page = open_page(tmp_path / "index.html")
    assert "1 of 3 experiments" in page.inner_text("#verdict")
    assert [re.split(r"\s*\t", row.strip()) for row in page.locator("tbody tr").all_inner_texts()] == [
        ["mouse #1 50%", "Good", "All well."],
        ["dim", "Check", "Hm.", "t2 is dim."],
        ["crashed", "Failed", "The disk is full."],
    ]
    page.locator("tbody a").first.click()
    assert page.locator("h1", has_text="First").inner_text() == "First"
