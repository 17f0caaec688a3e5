"""Write `report.html` for the glutamate assay."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gluflow.assays.glutamate.exports.curated import Curated, curate
from gluflow.assays.glutamate.exports.source_tables import (
    MAX_DEFAULT_DFF_ROWS,
    Tally,
    wants_dff_table,
)
from gluflow.assays.glutamate.report import curation, facts, fit, preview, sources, trials, verdict
from gluflow.assays.glutamate.report.methods_paragraph import methods_section
from gluflow.assays.glutamate.report.paths import joined_findings, places_sections
from gluflow.assays.glutamate.sources import Clips, RawMoments, Sources
from gluflow.assays.glutamate.steps import BAND_SUMMARY, RESPONSE_TABLES, is_band_scan, path_file, shape_files
from gluflow.config.sections import ExportSettings
from gluflow.io.annotations.giant import read_warnings
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import PER_TRIAL_SUMMARY, SUMMARY, TRIAL_TABLE, Results
from gluflow.io.store import load_named, load_value
from gluflow.movie import Movie
from gluflow.pipeline.job import Job
from gluflow.pipeline.trial import Trial
from gluflow.registration.motion import Alignment, Registration
from gluflow.report import parts
from gluflow.report.page import VERDICT_DOWNLOAD, Finding, Section, write_page, write_verdict
from gluflow.steps import outcomes
from gluflow.steps.movie_trials import gather_notes
from gluflow.steps.outcomes import open_binned_movie

if TYPE_CHECKING:
    from gluflow.assays.glutamate.responses.measure import Method

_FILES = {
    TRIAL_TABLE: "Where each trial's files are",
    "annotate.html": "A page for drawing ROIs",
    SUMMARY: "Sources, traces and images, in GIAnT's layout",
    PER_TRIAL_SUMMARY: "Each trial's images, profiles and SNR",
    **VERDICT_DOWNLOAD,
    "config.yaml": "The settings that reproduce this run",
    "exports/sources.csv": "A row for each kept source",
    "exports/events.csv": "A row for each event",
    "exports/trials.csv": "A row for each trial",
}
_SCRIPTS = ("sources.js", "curation.js", "workbench.js")
_SHOWN = {
    "assay",
    "annotations",
    "acquisition",
    "registration",
    "rois",
    "extraction",
    "stimuli",
    "slap2",
    "export",
}


@dataclass(frozen=True)
class _PathReport:
    findings: list[Finding]
    sections: list[Section]
    estimates: list[Section]  # which follow all paths' other sections
    checks: dict[str, Any]  # of the responses


@dataclass(frozen=True)
class _ResponseReport:
    findings: list[Finding] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    bands: sources.Bands = field(default_factory=list)
    checks: dict[str, Any] = field(default_factory=dict)
    method: "Method | None" = None


def report(job: Job) -> None:
    """Write the report, whatever has failed."""
    with Results(job.input("summary")) as results:
        many = len(results.paths) > 1
        curated = curate(results, job.settings)
        reports = [
            _report_path(job, results.paths[number], path_trials, curated[number], 1 / len(results.paths))
            for number, path_trials in outcomes.trials_by_path(job).items()
        ]
        reports = list(map(_named, reports, results.paths)) if many else reports
        kept = {number: each.kept for number, each in curated.items()}
        editing = curation.curation_part(results, curated, job.settings)
        notes = list(curation.curation_notes(results, curated)) if job.settings.export.curation else []
        further = {BAND_SUMMARY: "The summary by DMD, as newer GIAnT's"} if is_band_scan(job.trials) else {}
        files = _files_section(results, kept, job.settings.export, further | _response_files(job))
        findings = joined_findings({n: part.findings for n, part in zip(results.paths, reports, strict=True)})
        places = places_sections(list(results.paths.values()))
        findings += [Finding("Annotations", warning) for warning in read_warnings(job.input("annotations"))]
        overall = verdict.judge(list(results.paths.values()), findings)
        extra = {f"path{number}": part.checks for number, part in zip(results.paths, reports, strict=True)}
    checks = {name: figures | extra[name] for name, figures in overall.checks.items()}
    overall = replace(overall, notes=[*gather_notes(job.trials), *notes], checks=checks)
    sections = [
        *places,
        *(section for part in reports for section in part.sections),
        *(section for part in reports for section in part.estimates),
        files,
        Section("Settings", [parts.settings(job.settings.model_dump(mode="json", include=_SHOWN))]),
    ]
    sections[0] = replace(sections[0], parts=[editing, *sections[0].parts])  # it is the first to be drawn
    file, subtitle = job.outputs["page"], "Glutamate imaging"
    write_page(file, _title(job), overall, sections, subtitle=subtitle, scripts=_SCRIPTS)
    write_verdict(job.outputs["verdict"].parent, overall)


def _title(job: Job) -> str:
    folder = job.results.resolve()
    return folder.parent.name if folder.name.casefold() == "results" and folder.parent.name else folder.name


def _report_path(
    job: Job, path: ImagingPath, path_trials: list[Trial], curated: Curated, share: float
) -> _PathReport:
    correlations, bends_px, common_origins_px = _placement(job, path_trials)
    digests, origins_px = zip(*_digests(job, path_trials, share / len(path_trials)), strict=True)
    digests = tuple(replace(digest, bend_px=size) for digest, size in zip(digests, bends_px, strict=True))
    tally = Tally(path)
    events = tally.events(job.settings.export.event_threshold_sd)
    traces = sources.SourceTraces(path, events, share) if path.n_sources else None
    columns, keys = tally.columns(), sources.source_keys(path, many_paths=share < 1)
    responses = _report_responses(job, path, keys, share)
    # What is wrong with a source that has been left out needs no checking.
    judged = columns | {
        name: np.where(curated.kept, columns[name], 0) for name in ("motion_share", "low_baseline_share")
    }
    findings = [
        *(Finding("Curation:", problem, section=sources.TITLE) for problem in curated.problems),
        *verdict.trial_findings(path, digests, correlations),
        *(
            Finding(trial.name, warning)
            for trial in path_trials
            for warning in trial.details.get("warnings", ())
        ),
        *verdict.path_findings(path, judged, job.settings),
        *verdict.shown_in("Responses", responses.findings),
    ]
    sections, estimates, movie = [trials.motion_section(path, digests, correlations)], [], []
    if path.n_frames:
        corners_px = common_origins_px - np.array(origins_px)
        movie = [
            preview.preview_movie(path, lambda index: _movies(job, path_trials[index]), corners_px, share)
        ]
        found = load_value(job.input("sources", path_trials[0]), Sources)
        clips = found.clips if isinstance(found, Sources) else Clips()
        clips = clips.take(path.details.get("rows_in_search", slice(None)))
        sections[:0] = [
            Section("Overview", [facts.headline_facts(path, digests, job.settings)]),
            sources.sources_section(path, traces, columns, clips, responses.bands, share),
            *responses.sections,
            *([sources.roi_section(path, responses.bands, share)] if path.roi_labels else []),
        ]
        estimates = [fit.fit_section(path), facts.estimates_section(path, digests, job.settings)]
        estimates.append(methods_section(path, digests, job.settings, curated.rejected, responses.method))
    if any(digest.pictures for digest in digests):
        sections.append(trials.registration_section(path, digests, movie))
    return _PathReport(findings, sections, estimates, responses.checks)


def _movies(job: Job, trial: Trial) -> tuple[RawMoments, Movie]:
    return load_named(job.input("traces", trial), "raw_moments", RawMoments), open_binned_movie(job, trial)


def _report_responses(job: Job, path: ImagingPath, keys: list[str], share: float) -> _ResponseReport:
    if not job.settings.stimuli.given or not path.n_frames:
        return _ResponseReport()
    from gluflow.assays.glutamate.exports.site_traces import SiteTraces
    from gluflow.assays.glutamate.report.response_checks import response_figures, response_findings
    from gluflow.assays.glutamate.report.responses import responses_sections, stimulus_bands
    from gluflow.assays.glutamate.steps.responses import load_responses

    measured, traces = load_responses(job, path.number), SiteTraces(path)
    method = traces.method(
        measured.stimuli, measured.template, measured.baseline_s, job.settings.stimuli.success_sd
    )
    return _ResponseReport(
        findings=list(response_findings(path, measured, method, job.settings)),
        sections=responses_sections(traces, measured, method, keys, share),
        bands=stimulus_bands(traces, method),
        checks={"responses": response_figures(path, measured, method)},
        method=method,
    )


def _placement(job: Job, path_trials: list[Trial]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each trial's match with the others, its bend, and where its field lies on the common canvas."""
    alignment = outcomes.load_alignment(job, path_trials[0])
    unknown = np.full(len(path_trials), np.nan)
    if not isinstance(alignment, Alignment):
        return unknown, unknown, np.full((len(path_trials), 2), np.nan)
    rows = [alignment.trial_ids.index(trial.id) for trial in path_trials]
    bends_px = alignment.bend_sizes_px[rows] if len(alignment.bend_sizes_px) else unknown
    return alignment.correlations[rows], bends_px, alignment.origin_px - alignment.offsets_px[rows]


def _digests(
    job: Job, path_trials: list[Trial], share: float
) -> Iterator[tuple[trials.TrialDigest, np.ndarray]]:
    """Yield each trial's digest, and the origin of its own canvas."""
    for trial in path_trials:
        registration = outcomes.load_registration(job, trial)
        if isinstance(registration, Registration):
            channel = min(job.settings.extraction.activity_channel, len(registration.mean_image)) - 1
            yield trials.digest_trial(registration, channel, share), registration.origin_px
        else:
            yield trials.TrialDigest(), np.full(2, np.nan)


def _named(report: _PathReport, number: int) -> _PathReport:
    def titled(sections: list[Section]) -> list[Section]:
        return [replace(each, title=f"{each.title}, path {number}", path=str(number)) for each in sections]

    def named(finding: Finding) -> Finding:
        keys = [f"{number}.{key}" for key in finding.keys] if finding.topic == sources.TOPIC else finding.keys
        return replace(finding, section=f"{finding.section}, path {number}", keys=keys)

    findings = list(map(named, report.findings))
    return replace(
        report, findings=findings, sections=titled(report.sections), estimates=titled(report.estimates)
    )


def _response_files(job: Job) -> dict[str, str]:
    files = {"responses/stimuli.csv": "The stimuli, as they were read"}
    for name, content in RESPONSE_TABLES.items():
        files |= {
            f"responses/{name}.csv": f"Sources: {content}",
            f"responses/roi_{name}.csv": f"ROIs: {content}",
        }
    return {
        file: content
        for file, content in files.items()
        if job.settings.stimuli.given and (job.results / file).exists()
    }


def _files_section(
    results: Results, kept: dict[int, np.ndarray], settings: ExportSettings, further: dict[str, str]
) -> Section:
    """List what the run writes. The tables may not be there yet, for they are made alongside the report."""
    files, intro = (
        _FILES | further,
        "Links work while this page is in its results folder. For a paper, run: gluflow figures RESULTS.",
    )
    if wants_dff_table(results, kept, settings):
        files["exports/dff.csv"] = "dF/F, a row for each source, channel and frame"
    elif settings.dff_table is None:
        intro += (
            f" Above {MAX_DEFAULT_DFF_ROWS:,} rows dff.csv is written only with export.dff_table=true; "
            "gluflow.open_results reads the same values."
        )
    for path in results.paths.values():
        if path.mean_image.size:
            rois, labels = shape_files(path.number, len(results.paths))
            files |= {rois: "The sources as ImageJ ROIs", labels: "The sources as a label image"}
            own = {"mean_image.tif": "The mean image", "activity_image.tif": "The activity image"}
            if kept[path.number].any() and wants_dff_table(results, kept, settings):
                own["dff_wide.csv"] = "dF/F, a column for each source"
            if path.roi_labels:
                own["roi_dff_wide.csv"] = "dF/F, a column for each ROI that you drew"
            files |= {path_file(name, path.number, len(results.paths)): holds for name, holds in own.items()}
            files["exports/movies/"] = "Registered movies that the ROIs fit"
    if settings.nwb:
        files["exports/experiment.nwb"] = "Sources and traces as NWB"
    return Section("Files", [parts.downloads(files)], intro)
