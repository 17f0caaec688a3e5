"""The manual names only pages, headings and settings that exist."""

import re
from pathlib import Path

import pytest

from gluflow import schema
from gluflow.config.root import Config

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("config/*.md")])
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@each_page
def test_settings_exist(page):
    known = schema.leaves(Config)
    sections = "|".join({name.partition(".")[0] for name in known if "." in name})
    for name in re.findall(
        rf"(?<![\w/.-])((?:{sections})(?:\.[a-z_0-9]+)+)", page.read_text(encoding="utf-8")
    ):
        is_file = name.endswith((".md", ".py", ".yaml", ".zip", ".csv"))
        assert is_file or any(
            f"{name}.".startswith(f"{leaf}.") or leaf.startswith(f"{name}.") for leaf in known
        )
