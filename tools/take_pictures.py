"""Take the manual's pictures of the demos' reports. It needs Chromium.

Run `gluflow demo`, `gluflow demo --stimuli gratings` and `gluflow demo --stimuli pulses` in one folder, then
`python tools/take_pictures.py FOLDER`.
"""

import io
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from playwright.sync_api import Page, sync_playwright

DOCS = Path(__file__).resolve().parents[1] / "docs"
WINDOW = {"width": 1280, "height": 1600}  # tall, since the page draws only what is in view
DRAWING_MS = 2500
MARGIN_PX = 10
COLOURS = 128  # a palette makes the files a third of the size


class Picture(NamedTuple):
    """A stretch of a report, from the top of one element to the bottom of another."""

    demo: str
    first: str
    last: str


def part(section: str, number: int) -> str:
    """Select a section's part, counted from 0."""
    return f"section:has(> h2:text-is('{section}')) > .part >> nth={number}"


PICTURES = {
    "tutorial-verdict": Picture("gluflow-demo", "header", part("Overview", -1)),
    "tutorial-registration": Picture("gluflow-demo", *[part("Registration", 0) + " >> .part-row"] * 2),
    "tutorial-sources": Picture("gluflow-demo", *[part("Sources", 0) + " >> .screen"] * 2),
    "tutorial-tuning-map": Picture("gluflow-demo-gratings", part("Responses", 0), part("Responses", 1)),
    "tutorial-tuning-source": Picture("gluflow-demo-gratings", part("Responses", 2), part("Responses", 2)),
    "tutorial-release-source": Picture("gluflow-demo-pulses", part("Responses", 2), part("Responses", 2)),
}


def take(page: Page, picture: Picture) -> Image.Image:
    """Scroll to the stretch, let it be drawn, and cut it out."""
    page.locator(picture.first.partition(" > .part")[0]).evaluate("element => element.scrollIntoView()")
    page.mouse.wheel(0, -100)  # out from under the bar of links
    page.wait_for_timeout(DRAWING_MS)
    top, bottom = (page.locator(each).first.bounding_box() for each in (picture.first, picture.last))
    y = max(top["y"] - MARGIN_PX, 0)
    height = bottom["y"] + bottom["height"] + MARGIN_PX - y
    clip = {"x": 0, "y": y, "width": WINDOW["width"], "height": height}
    return Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB")


def save(name: str, *images: Image.Image) -> None:
    """Save some images one above the other."""
    stacked = Image.fromarray(np.vstack(images))
    stacked.quantize(COLOURS).save(DOCS / f"{name}.png", optimize=True)


if __name__ == "__main__":
    taken = {}
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(viewport=WINDOW)
        for name, picture in PICTURES.items():
            address = Path(sys.argv[1], picture.demo, "results/report.html").resolve().as_uri()
            if page.url != address:
                page.goto(address)
                page.wait_for_selector("body[data-ready]")
            taken[name] = take(page, picture)
    for name, image in taken.items():
        save(name, image)
    save("report", taken["tutorial-verdict"], taken["tutorial-sources"])
