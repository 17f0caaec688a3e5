from gluflow.assays.cardiomyocyte.simulate import write_demo


def test_every_cell_is_drawn_and_ticks_make_an_exclusion_list(tmp_path, run_stages, open_page):
    settings = write_demo(tmp_path / "raw")
    data = [tmp_path / name for name in settings["data"]]
    run_stages(data, tmp_path / "out", settings | {"assay": "cardiomyocyte"})
    page = open_page(tmp_path / "out/report.html")
    page.get_by_text("Measured 14 of 16 cells.").wait_for()
    page.get_by_role("cell", name="field/cell3", exact=True).click()
    page.get_by_text("Average of the regular beats").wait_for()
    page.get_by_label("Exclude field/cell2", exact=True).check()
    page.get_by_text('cardiomyocyte.exclude: ["field/cell2"]').wait_for()
