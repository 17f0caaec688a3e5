"""Join what was measured in each movie into the experiment's tables and report."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gluflow.errors import TrialError
from gluflow.io.ledger import write_text
from gluflow.io.tables.write import rows_of, write_csv
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.report import parts
from gluflow.report.packing import to_json
from gluflow.report.page import (
    VERDICT_DOWNLOAD,
    Finding,
    Section,
    Verdict,
    counted,
    judge,
    settings_and_files,
    write_page,
    write_verdict,
)
from gluflow.rois.roi import name_some
from gluflow.steps.movie_trials import gather_notes

MAX_PAGE_BYTES = 18e6
_SCRIPTS = ("threshold.js", "frames.js")
TITLES = {"astrocyte": "Astrocyte calcium signals", "cell_traces": "Cell traces"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """One movie's share of the report. `tables` holds columns by file name, to be joined over movies."""

    summary: dict[str, Any] = field(default_factory=dict)
    findings: Sequence[str] = ()
    tables: dict[str, dict[str, list]] = field(default_factory=dict)
    sections: Sequence[Any] = ()
    failure: str = ""
    notes: Sequence[str] = ()  # worth knowing, but no reason to doubt a number


def store_outcome(job: Job, measure: Callable[[Job], Outcome]) -> None:
    """Measure the job's movie, and leave its outcome or the reason why it is unusable."""
    try:
        outcome = measure(job)
    except TrialError as error:
        outcome = Outcome(failure=str(error))
        job.failures[job.trial.id] = str(error)
    for finding in outcome.findings:
        log.warning("%s: %s", job.trial.name, finding)
    write_text(job.outputs["outcome"], to_json(outcome))


def report(job: Job) -> None:
    """Write the joined tables, report.html and verdict.json."""
    assay = job.settings.assay
    outcomes, links = _load_outcomes(job)
    files = {"annotate.html": "the page to draw ROIs on", f"{assay}/": "each movie's traces and ROIs"}
    files |= _join_tables(job, outcomes) | VERDICT_DOWNLOAD
    # The job's settings hold only the sections that the step declares.
    settings = job.settings.model_dump(mode="json", include=set(vars(job.settings)) - {"slap2"})
    sections = [_overview(outcomes, links), *_sections(outcomes), settings_and_files(settings, files)]
    verdict = _verdict(outcomes, job.trials)
    verdict = replace(verdict, notes=[*gather_notes(job.trials), *verdict.notes])
    write_page(job.outputs["page"], TITLES[assay], verdict, sections, scripts=_SCRIPTS)
    write_verdict(job.outputs["verdict"].parent, verdict)


def _load_outcomes(job: Job) -> tuple[dict[str, Outcome], list[str]]:
    """Each movie's outcome, and "" or the link to its own page, which it gets once the report is full."""
    assay, links, size = job.settings.assay, [], 0
    outcomes: dict[str, Outcome] = {}
    for trial in job.trials:
        text = job.input("outcome", trial).read_text(encoding="utf-8")
        outcome, link = Outcome(**json.loads(text)), ""
        size += len(text)
        if size > MAX_PAGE_BYTES and outcomes:
            own, link = {trial.name: outcome}, f"{assay}/pages/{trial.id}.html"
            write_page(
                job.extras / link,
                trial.name,
                _verdict(own),
                _sections(own),
                subtitle=TITLES[assay],
                scripts=_SCRIPTS,
            )
            outcome = replace(outcome, sections=())
        outcomes[trial.name] = outcome
        links.append(link)
    return outcomes, links


def _overview(outcomes: dict[str, Outcome], links: list[str]) -> Section:
    summaries = [{"Movie": name} | outcome.summary for name, outcome in outcomes.items()]
    names = dict.fromkeys(name for summary in summaries for name in summary)
    columns = {name: [each.get(name) for each in summaries] for name in names}
    return Section("Movies", [parts.table(columns, topic="movie", links=links if any(links) else ())])


def _join_tables(job: Job, outcomes: dict[str, Outcome]) -> dict[str, str]:
    written = {}
    for name in dict.fromkeys(name for outcome in outcomes.values() for name in outcome.tables):
        joined: dict[str, list] = {"movie": []}
        for movie, outcome in outcomes.items():
            for column, values in outcome.tables.get(name, {}).items():
                joined.setdefault(column, []).extend(values)
                joined["movie"] += [movie] * (len(joined[column]) - len(joined["movie"]))
        write_csv(job.extras / job.settings.assay / name, rows_of(joined))
        written[f"{job.settings.assay}/{name}"] = ", ".join(joined)
    return written


def _sections(outcomes: dict[str, Outcome]) -> list[Section]:
    """Every movie has the same sections. With several, each section shows the chosen movie's."""
    shown = {name: outcome.sections for name, outcome in outcomes.items() if outcome.sections}
    sections = []
    for index, first in enumerate(next(iter(shown.values()), ())):
        choices = {name: own[index]["parts"] for name, own in shown.items()}
        content = [parts.picker("movie", choices, label="Movie")] if len(outcomes) > 1 else first["parts"]
        sections.append(Section(first["title"], content, first["intro"]))
    return sections


def _verdict(outcomes: dict[str, Outcome], trials: Sequence[Trial] = ()) -> Verdict:
    findings = [Finding(name, each.failure, "failed") for name, each in outcomes.items() if each.failure]
    usable = len(outcomes) - len(findings)
    findings += [Finding(name, finding) for name, each in outcomes.items() for finding in each.findings]
    findings += [Finding(each.name, text) for each in trials for text in each.details.get("warnings", ())]
    rois = sum(each.summary.get("ROIs", 0) for each in outcomes.values())
    headline = f"{counted(rois, 'ROI')} in {usable} of {counted(len(outcomes), 'movie')}."
    noted: dict[str, list[str]] = {}
    for name, each in outcomes.items():
        for note in each.notes:
            noted.setdefault(note, []).append(name)
    notes = [f"{name_some(names)}: {note}" for note, names in noted.items()]
    return replace(judge(headline, findings, has_results=bool(rois)), notes=notes)
