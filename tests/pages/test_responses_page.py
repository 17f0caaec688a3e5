def test_choosing_a_source_shows_its_responses(paired_pulses, open_page):
    page = open_page(paired_pulses[0] / "out/report.html")
    section = page.locator("section", has=page.locator("h2", has_text="Responses"))
    section.locator(".part-picker").scroll_into_view_if_needed()
    section.locator("select").select_option("3")
    histogram = section.locator(".js-plotly-plot", has_text="success")
    histogram.wait_for()
    assert histogram.evaluate("plot => plot.data.map((line) => line.name)") == ["amplitudes", "noise"]
    counts = histogram.evaluate("plot => Array.from(plot.data[0].y)")
    assert round(sum(counts) / 2) == paired_pulses[3].shape[1]  # each bar has two corners
