import csv
import re

import numpy as np
import pytest

from gluflow.assays.glutamate.report import sources
from gluflow.report import parts
from gluflow.report.page import Finding, Section, Verdict, write_index, write_page
from gluflow.report.parts import Outline

from ..results.staged import EVENT_DFF, Staged
from ..wiring import run_step

HOSTILE = "<script>alert(1)<!-- <b>x<i> &amp; %{x}"


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    names = (HOSTILE, "=1+1", "third")
    return Staged(tmp_path_factory.mktemp("report"), names=names, failures={1: "register"}).write().finish()


def click_on(page, plot, y, x):
    plot.scroll_into_view_if_needed()
    left, top = plot.evaluate(
        """(plot, [y, x]) => {
            const { xaxis, yaxis } = plot._fullLayout, box = plot.getBoundingClientRect();
            return [box.left + xaxis._offset + xaxis.l2p(x), box.top + yaxis._offset + yaxis.l2p(y)];
        }""",
        [y, x],
    )
    page.mouse.move(left, top)
    plot.locator(".hovertext").wait_for()
    page.mouse.click(left, top)


def highlighted_px(page):
    """The mean (y, x) of what the source map shows as selected."""
    return (
        page.locator("section:has(.part-source) .highlight")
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


def test_reader_finds_a_source_and_rejects_it(staged, open_page, tmp_path):
    page = open_page(staged.folder / "report.html")
    assert "=1+1 failed and is left out. The file is cut off." in page.inner_text("#verdict")
    assert page.locator("td", has_text=HOSTILE).count() == 1

    click_on(page, page.locator("section:has(.part-source) .part-image .js-plotly-plot").first, 14, 101)
    page.wait_for_selector(".part-source[data-shown='3']")
    np.testing.assert_allclose(highlighted_px(page), [14, 101], atol=0.3)
    measured, denoised, stems = curves(page)[:3]
    traces = staged.traces(0)
    np.testing.assert_allclose(measured[:300], (traces["dF_ls"] / traces["F0"])[2, 0], atol=0.003)
    assert np.flatnonzero(denoised[:300] > 0.9 * EVENT_DFF).tolist() == [54, 144, 234]
    np.testing.assert_allclose(stems[1::3], [EVENT_DFF] * 6, atol=0.003)

    table = page.locator("section:has(button.primary)")
    for _ in range(2):
        table.locator("th", has_text="SNR").click()
    assert table.locator("tbody td:nth-child(2)").all_inner_texts() == ["4", "3", "2", "1"]
    assert table.locator("tr.selected td").nth(1).inner_text() == "3"

    page.check("input.reject")
    page.get_by_label("Reject 1").check()
    with page.expect_download() as download:
        page.get_by_role("button", name="Save curation.csv").click()
    download.value.save_as(tmp_path / "curation.csv")
    for step in ("export_tables", "report"):
        run_step(step, staged.job(curation=str(tmp_path / "curation.csv")))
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
    assert page.is_checked("input.reject") and not page.get_by_label("Reject 2").is_checked()

    page.get_by_label("Frame").press("End")
    assert page.inner_text(".part-movie output").startswith("third, ")
    level = "(canvas, [y, x]) => canvas.getContext('2d').getImageData(x, y, 1, 1).data[0]"
    bright, dark = (
        page.locator(".part-movie canvas").evaluate(level, place) for place in ([21, 50], [8, 50])
    )
    assert bright > 200 > 100 > dark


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
