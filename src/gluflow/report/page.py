"""One offline HTML file: a verdict, then sections made of the parts in `report.parts`."""

import importlib.util
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import jinja2

from gluflow import __version__
from gluflow.formats.atomic import atomic_path
from gluflow.report.packing import to_json
from gluflow.report.parts import Part
from gluflow.values.wording import plain as plain  # the science below words numbers too

ASSETS = Path(__file__).with_name("assets")
Level = Literal["good", "warning", "failed"]
LEVEL_WORDS = {"good": "Good", "warning": "Check", "failed": "Failed"}
_SCRIPTS = ("page.js", "plots.js", "table.js", "movie.js")


@dataclass(frozen=True)
class Finding:
    """One thing that a reader must know: what it concerns (a trial, a well, a cell) and what is wrong."""

    subject: str
    message: str
    level: Level = "warning"

    @property
    def sentence(self) -> str:
        """The finding on its own. The message either continues the subject or is a sentence about it."""
        first_word = self.message.partition(" ")[0].rstrip(",:;.")
        continues = first_word.isalpha() and first_word.islower()
        subject = self.subject if continues else self.subject.rstrip(":") + ":"
        text = f"{subject} {self.message}".strip()
        return text if text.endswith((".", "?", "!")) else f"{text}."


@dataclass(frozen=True)
class Verdict:
    """Whether the experiment is good, in one sentence, and if not, why.

    `notes` are sentences that the reader should see, but that have no bearing on the level.
    `checks` are the measured figures behind the verdict, by name: numbers, text, or lists and dicts of them.
    """

    level: Level
    headline: str
    findings: Sequence[Finding] = ()
    notes: Sequence[str] = ()
    checks: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Section:
    """A titled run of parts; `intro` says how to read them."""

    title: str
    parts: Sequence[Part]
    intro: str = ""


def counted(count: int, noun: str) -> str:
    """Return "1 trial" or "2 trials"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def write_page(
    path: Path,
    title: str,
    verdict: Verdict,
    sections: Sequence[Section],
    *,
    subtitle: str = "",
    scripts: Sequence[str] = (),
    plots: bool = True,
) -> None:
    """Write a page. `scripts` name further files in `assets`; without `plots`, plotly.js is left out."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(_asset("page.html.j2"))
    code = [_asset(name) for name in (*_SCRIPTS, *scripts)]
    stream = template.generate(
        title=title,
        subtitle=subtitle,
        version=__version__,
        verdict=verdict,
        level_word=LEVEL_WORDS[verdict.level],
        verdict_json=to_json(verdict),
        sections=[(section, to_json(section.parts)) for section in sections],
        style=_asset("page.css"),
        scripts=[_plotly_js(), *code] if plots else code,
    )
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(stream)


def _asset(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def _plotly_js() -> str:
    # Found rather than imported: the package takes longer to import than the page to write.
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("plotly is not installed")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
