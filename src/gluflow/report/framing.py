"""The verdict that opens an assay's page, and the section that closes it."""

from collections.abc import Mapping, Sequence
from typing import Any

from gluflow.report import parts
from gluflow.report.page import Finding, Section, Verdict


def judge(headline: str, findings: Sequence[Finding], *, has_results: bool) -> Verdict:
    """Failed without results, and good only without findings."""
    if not has_results:
        return Verdict("failed", headline, findings)
    return Verdict("warning" if findings else "good", headline, findings)


def settings_and_files(settings: Mapping[str, Any], files: Mapping[str, str]) -> Section:
    """`files` says what each holds, by its path relative to the page."""
    return Section("Settings and files", [parts.downloads(files), parts.settings(settings)])
