"""The index page of a batch: each experiment's verdict, with a link to its report."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from gluflow.report import parts
from gluflow.report.framing import judge
from gluflow.report.page import LEVEL_WORDS, Finding, Section, Verdict, write_page

_VERDICT = re.compile(r'<script type="application/json" id="verdict-data">(.*)</script>')


def write_index(
    path: Path, reports: Mapping[str, Path], *, problems: Mapping[str, str] | None = None
) -> Verdict:
    """List the report of each named experiment, and return their joint verdict.

    `problems` says why an experiment has no up-to-date report.
    """
    verdicts = {name: _verdict_of(report, (problems or {}).get(name, "")) for name, report in reports.items()}
    links = [os.path.relpath(report, path.parent) if report.is_file() else "" for report in reports.values()]
    section = Section("Experiments", [parts.table(list_verdicts("Experiment", verdicts), links=links)])
    overall = join_verdicts(verdicts, "experiment" if len(reports) == 1 else "experiments")
    write_page(path, "Batch of experiments", overall, [section], plots=False)
    return overall


def join_verdicts(verdicts: Mapping[str, Verdict], noun: str) -> Verdict:
    """One verdict over named pages. `noun` follows their number."""
    findings = [finding for name, verdict in verdicts.items() for finding in _findings_of(name, verdict)]
    n_good = sum(verdict.level == "good" for verdict in verdicts.values())
    headline = f"{n_good:,} of {len(verdicts):,} {noun} passed every check."
    joined = judge(headline, findings, has_results=any(v.level != "failed" for v in verdicts.values()))
    return replace(joined, notes=list(dict.fromkeys(note for v in verdicts.values() for note in v.notes)))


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
        match = _VERDICT.search("".join(file.readline() for _ in range(8)))
    if not match:
        return None
    stored = json.loads(match[1])
    return Verdict(**stored | {"findings": [Finding(**each) for each in stored["findings"]]})


def _findings_of(name: str, verdict: Verdict) -> list[Finding]:
    """A page's findings under its name. Its headline comes first if it failed, for that may be all it has."""
    failure = [Finding(f"{name}:", verdict.headline, "failed")] if verdict.level == "failed" else []
    return failure + [Finding(f"{name}:", each.sentence, each.level) for each in verdict.findings]


def _verdict_of(report: Path, problem: str) -> Verdict:
    missing = Verdict("failed", problem or "There is no report. `gluflow status` says why.")
    return missing if problem else read_verdict(report) or missing


def _first_finding(verdict: Verdict) -> str:
    return verdict.findings[0].sentence if verdict.findings else ""
