"""One offline HTML file: a verdict, then sections made of parts. Also `verdict.json`, and a batch's index."""

import importlib.util
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import jinja2

from gluflow import __version__
from gluflow.io.files import atomic_path
from gluflow.io.ledger import VERDICT
from gluflow.report import parts
from gluflow.report.packing import to_json
from gluflow.report.parts import Part

ASSETS = Path(__file__).with_name("assets")
PATH_TOPIC = "path"  # as in page.js
Level = Literal["good", "warning", "failed"]
LEVEL_WORDS = {"good": "Good", "warning": "Check", "failed": "Failed"}
VERDICT_DOWNLOAD = {VERDICT: "The verdict and its findings, for programs"}

_SCRIPTS = ("page.js", "plots.js", "table.js", "movie.js")  # on every page
_VERDICT = re.compile(r'<script type="application/json" id="verdict-data">(.*)</script>')
_HEAD_LINES = 8  # page.html.j2 puts the verdict within these, ahead of megabytes of scripts


@dataclass(frozen=True)
class Finding:
    """One thing that a reader must know: what it concerns (a trial, a well, a cell) and what is wrong.

    It links to the `section` of that title, where its evidence is, and selects `keys` of a `topic` there.
    """

    subject: str
    message: str
    level: Level = "warning"
    section: str = ""
    topic: str = ""
    keys: Sequence[str] = ()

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
    """A titled run of parts; `intro` says how to read them.

    Sections with a `path` are drawn and shown only while the reader has chosen that imaging path.
    """

    title: str
    parts: Sequence[Part]
    intro: str = ""
    path: str = ""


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
    """Write one HTML file that needs no network.

    Parameters
    ----------
    path
        The file to write. It appears whole or not at all.
    title, subtitle
        The page's heading, and the line below it.
    verdict
        Shown first, and embedded so that `read_verdict` finds it.
    sections
        The body, made with the functions of `gluflow.report.parts`.
    scripts
        Further files in `assets`, which draw parts that are not built in.
    plots
        False leaves out plotly.js, which is several megabytes, from a page without plots.

    Examples
    --------
    >>> verdict = judge("Found 12 cells.", [], has_results=True)
    >>> field = Section("Field", [parts.image(mean_image, "Mean")])
    >>> write_page(Path("report.html"), "Mouse 1", verdict, [field])
    """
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
        anchors={section.title: f"section-{number}" for number, section in enumerate(sections, 1)},
        paths=list(dict.fromkeys(section.path for section in sections if section.path)),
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


# Verdicts


def judge(headline: str, findings: Sequence[Finding], *, has_results: bool) -> Verdict:
    """Give a verdict its level: failed without results, and good only without findings.

    Parameters
    ----------
    headline
        One sentence on the outcome.
    findings
        Everything that the reader should check.
    has_results
        Whether anything could be measured.

    Returns
    -------
    Verdict

    Examples
    --------
    >>> judge("Found 12 cells.", [Finding("Trial 2", "is blank")], has_results=True).level
    'warning'
    """
    if not has_results:
        return Verdict("failed", headline, findings)
    return Verdict("warning" if findings else "good", headline, findings)


def write_verdict(folder: Path, verdict: Verdict) -> None:
    """Write `verdict.json` into `folder`, as strict JSON: a figure that is not finite becomes null."""
    findings = [
        {
            "message": each.sentence,
            "subject": each.subject.rstrip(":"),
            "level": LEVEL_WORDS[each.level].lower(),
        }
        for each in verdict.findings
    ]
    # Through JSON and back, which turns NumPy values into plain ones, and NaN into None.
    lax_checks = json.dumps(dict(verdict.checks), default=lambda numpy_value: numpy_value.tolist())
    record = {
        "verdict": LEVEL_WORDS[verdict.level].lower(),
        "headline": verdict.headline,
        "findings": findings,
        "notes": list(verdict.notes),
        "checks": json.loads(lax_checks, parse_constant=lambda _: None),
    }
    with atomic_path(folder / VERDICT) as partial:
        partial.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def settings_and_files(settings: Mapping[str, Any], files: Mapping[str, str]) -> Section:
    """`files` says what each holds, by its path relative to the page."""
    return Section("Settings and files", [parts.downloads(files), parts.settings(settings)])


# The index page of a batch


def write_index(
    path: Path, reports: Mapping[str, Path], *, problems: Mapping[str, str] | None = None
) -> Verdict:
    """List the report of each named experiment, and return their joint verdict.

    `problems` says why an experiment has no up-to-date report.
    """
    problems = problems or {}
    verdicts = {name: _verdict_of(report, problems.get(name, "")) for name, report in reports.items()}
    links = [os.path.relpath(report, path.parent) if report.is_file() else "" for report in reports.values()]
    table = parts.table(list_verdicts("Experiment", verdicts), links=links)
    section = Section("Experiments", [table])
    overall = join_verdicts(verdicts, "experiment" if len(reports) == 1 else "experiments")
    write_page(path, "Batch of experiments", overall, [section], plots=False)
    return overall


def join_verdicts(verdicts: Mapping[str, Verdict], noun: str) -> Verdict:
    """One verdict over named pages. `noun` follows their number."""
    findings = [finding for name, verdict in verdicts.items() for finding in _findings_of(name, verdict)]
    n_good = sum(verdict.level == "good" for verdict in verdicts.values())
    headline = f"{n_good:,} of {len(verdicts):,} {noun} passed every check."
    has_results = any(verdict.level != "failed" for verdict in verdicts.values())
    distinct_notes = dict.fromkeys(note for verdict in verdicts.values() for note in verdict.notes)
    return replace(judge(headline, findings, has_results=has_results), notes=list(distinct_notes))


def list_verdicts(heading: str, verdicts: Mapping[str, Verdict]) -> dict[str, list[str]]:
    """The columns of a table with a row for each named page."""
    return {
        heading: list(verdicts),
        "Verdict": [LEVEL_WORDS[verdict.level] for verdict in verdicts.values()],
        "Summary": [verdict.headline for verdict in verdicts.values()],
        "First finding": [_first_finding(verdict) for verdict in verdicts.values()],
    }


def read_verdict(report: Path) -> Verdict | None:
    """Return the verdict that a page opens with, or None if there is no such page."""
    if not report.is_file():
        return None
    with report.open(encoding="utf-8", errors="replace") as file:
        head = "".join(file.readline() for _ in range(_HEAD_LINES))
    match = _VERDICT.search(head)
    if not match:
        return None
    stored = json.loads(match[1])
    stored["findings"] = [Finding(**finding) for finding in stored["findings"]]
    return Verdict(**stored)


def _findings_of(name: str, verdict: Verdict) -> list[Finding]:
    """A page's findings under its name. Its headline comes first if it failed, for that may be all it has."""
    failure = [Finding(f"{name}:", verdict.headline, "failed")] if verdict.level == "failed" else []
    return failure + [Finding(f"{name}:", each.sentence, each.level) for each in verdict.findings]


def _verdict_of(report: Path, problem: str) -> Verdict:
    if problem:
        return Verdict("failed", problem)
    return read_verdict(report) or Verdict("failed", "There is no report. `gluflow status` says why.")


def _first_finding(verdict: Verdict) -> str:
    return verdict.findings[0].sentence if verdict.findings else ""
