"""The manual names only pages, headings and settings that exist."""

import importlib
import re
import runpy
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


def test_the_api_page_finds_whatever_becomes_public(tmp_path, monkeypatch):
    (tmp_path / "later").mkdir()
    (tmp_path / "later/__init__.py").write_text(
        '__all__ = ["load"]\n'
        'def load(file: str, *, lazy=True) -> "Movie":\n'
        '    """Load it.\n\n    Parameters\n    ----------\n    file\n        Its\n        name.\n    """\n'
        "    from later.movies import Movie, Unused\n"
    )
    (tmp_path / "later/movies.py").write_text(
        "class Frame: ...\n"
        "class Unused: ...\n"
        "class Base:\n"
        "    @property\n"
        "    def first(self) -> Frame: ...\n"
        "class Movie(Base):\n"
        "    def play(self) -> Base: ...\n"
        "    def _seek(self) -> Unused: ...\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    page = runpy.run_path(str(ROOT / "tools/reference_pages.py"))["api_page"](
        importlib.import_module("later")
    )
    headings = re.findall(r"^#+ `(.*)`", page, re.MULTILINE)
    assert headings == ["later.load", "Movie", "Movie.play", "Movie.first", "Frame"]
    assert "load(file, *, lazy=True)" in page and "- `file`: Its name." in page


def test_the_front_page_leads_to_every_page():
    linked = set(re.findall(r"\]\(([\w-]+\.md)", (ROOT / "docs/index.md").read_text(encoding="utf-8")))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")} - {"index.md"}
