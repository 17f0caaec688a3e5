"""The verdict that opens an assay's page, its copy for programs, and the section that closes the page."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gluflow.formats.atomic import atomic_path
from gluflow.formats.ledger import VERDICT
from gluflow.report import parts
from gluflow.report.page import LEVEL_WORDS, Finding, Section, Verdict

VERDICT_DOWNLOAD = {VERDICT: "The verdict and its findings, for programs"}


def judge(headline: str, findings: Sequence[Finding], *, has_results: bool) -> Verdict:
    """Failed without results, and good only without findings."""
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
    lax_checks = json.dumps(dict(verdict.checks), default=lambda numpy_value: numpy_value.tolist())
    record = {
        "verdict": LEVEL_WORDS[verdict.level].lower(),
        "headline": verdict.headline,
        "findings": findings,
        "notes": list(verdict.notes),
        "checks": json.loads(lax_checks, parse_constant=lambda _: None),
    }
    # Written even if unchanged, or it would be missing from the job's receipt.
    with atomic_path(folder / VERDICT) as partial:
        partial.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def settings_and_files(settings: Mapping[str, Any], files: Mapping[str, str]) -> Section:
    """`files` says what each holds, by its path relative to the page."""
    return Section("Settings and files", [parts.downloads(files), parts.settings(settings)])
