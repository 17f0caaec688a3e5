"""The step that measures the responses to the stimuli, and writes `responses/`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gluflow.assays.glutamate.exports.curated import kept_sources
from gluflow.assays.glutamate.exports.site_traces import SiteTraces
from gluflow.assays.glutamate.responses import amplitudes, tables
from gluflow.assays.glutamate.responses.amplitudes import Template
from gluflow.assays.glutamate.responses.images import Presentation, response_image
from gluflow.assays.glutamate.responses.measure import (
    Method,
    PathResponses,
    SiteResponses,
    locked_movement_px,
    measure_sites,
)
from gluflow.assays.glutamate.responses.stimuli import Stimuli
from gluflow.assays.glutamate.responses.tables import Table
from gluflow.assays.glutamate.steps.placed import open_placed
from gluflow.assays.glutamate.steps.stimuli import read_stimuli, stimulus_clock
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results
from gluflow.io.movies.write import save_image
from gluflow.io.store import create_store, load_named, put_value
from gluflow.io.tables.write import rows_of, write_csv
from gluflow.pipeline.job import Job, pixels
from gluflow.steps.clock import read_clocks
from gluflow.steps.outcomes import trials_by_path

ASSUMED_DECAY_S = 0.05  # for a path without a usable trial, in which nothing is measured
MAX_IMAGE_SAMPLES = 5e8  # read for the response image; beyond them it shows a random sample of the stimuli
MIN_IMAGE_PRESENTATIONS = 16
DECIMALS = 5


def responses(job: Job) -> None:
    """Measure every kept source and every drawn ROI, and write the tables and the response images."""
    clocks = read_clocks(job.trials, job.settings.acquisition)
    with Results(job.input("summary")) as results, create_store(job.outputs["responses"]) as store:
        kept, measured = kept_sources(results, job.settings), {}
        for number, path in results.paths.items():
            stimuli = read_stimuli(job.trials, stimulus_clock(job.trials, clocks, number), job.settings)
            measured[number] = _measure_path(job, path, stimuli, np.flatnonzero(kept[number]))
            put_value(store, measured[number], f"path{number}")
            if measured[number].image.size:
                file = job.extras / image_file(number, len(results.paths))
                save_image(file, measured[number].image.astype(np.float32), path.details.get("pixel_size_um"))
        stimulus_table, by_name = build_tables(results, measured)
    for name, table in (by_name | {"stimuli": stimulus_table}).items():
        file = job.outputs.get(name, job.extras / f"responses/{name}.csv")
        write_csv(file, rows_of({heading: _rounded(heading, values) for heading, values in table.items()}))


def image_file(path: int, n_paths: int) -> str:
    """Return where an imaging path's response image goes."""
    return f"responses/path{path}_response_image.tif" if n_paths > 1 else "responses/response_image.tif"


def load_responses(job: Job, path: int) -> PathResponses:
    """Read what the step measured in an imaging path."""
    return load_named(job.input("responses"), f"path{path}", PathResponses)


def build_tables(results: Results, measured: dict[int, PathResponses]) -> tuple[Table, dict[str, Table]]:
    """Return the table of the stimuli, and those of the responses by name. The ROIs' begin `roi_`."""
    parts: dict[str, list[Table]] = {}
    presentations = {}
    for number, path in results.paths.items():
        own = measured[number]
        presentations[number] = tables.stimulus_table(own.stimuli, path.trial_starts_s)
        named = {"": ("source", own.sources.sites + 1, own.sources)}
        if len(own.rois.sites):
            named["roi_"] = ("roi", np.array(path.roi_labels)[own.rois.sites], own.rois)
        for prefix, (heading, names, sites) in named.items():
            who = {"path": np.full(len(names), number), heading: names}
            made = {"presentations": tables.presentation_table(who, sites, presentations[number])}
            for name, table in (made | tables.summary_tables(who, sites, own.stimuli)).items():
                parts.setdefault(prefix + name, []).append(table)
    return presentations[min(presentations)], {name: tables.join_tables(each) for name, each in parts.items()}


def _rounded(heading: str, values: np.ndarray) -> list:
    if values.dtype.kind != "f":
        return values.tolist()
    if heading.endswith("_value"):
        return [float(f"{value:.3g}") for value in values]
    return (values.round(DECIMALS) + 0.0).tolist()


def _measure_path(job: Job, path: ImagingPath, stimuli: Stimuli, sources: np.ndarray) -> PathResponses:
    if not path.n_frames:
        nothing = SiteResponses.join([], stimuli)
        return PathResponses(
            stimuli, Template(ASSUMED_DECAY_S), 0.0, nothing, nothing, np.zeros((0, 0)), np.zeros(0), 0.0
        )
    traces = SiteTraces(path)
    rois = np.flatnonzero(np.asarray(path.details.get("roi_roles", ()), object) == "roi")
    method = _choose_method(job, traces, stimuli, sources, rois)
    quiet = method.quiet(traces.times_s)
    of_sources = [measure_sites(traces.of_sources(some), some, method) for some in traces.batches(sources)]
    of_rois = [measure_sites(traces.of_rois(some, quiet), some, method) for some in traces.batches(rois)]
    image, dark_changes = response_image(_presentations(job, traces, method), path.activity_channel - 1)
    shifts_px = np.where(path.discarded[:, None], np.nan, path.shifts_px)
    return PathResponses(
        stimuli=stimuli,
        template=method.template,
        baseline_s=method.baseline_s,
        sources=SiteResponses.join(of_sources, stimuli),
        rois=SiteResponses.join(of_rois, stimuli),
        image=image,
        dark_changes=dark_changes,
        movement_px=locked_movement_px(shifts_px, traces.times_s, method),
    )


def _choose_method(
    job: Job, traces: SiteTraces, stimuli: Stimuli, sources: np.ndarray, rois: np.ndarray
) -> Method:
    path, given = traces.path, job.settings.stimuli
    guess = Template(path.details["decay_s"], path.details["rise_s"])
    method = traces.method(stimuli, guess, 0.0, given.success_sd)
    if not stimuli.are_pulses:
        usual_s = amplitudes.choose_baseline_s(method.onsets_s, stimuli.duration_s, traces.period_s)
        return method._replace(baseline_s=given.baseline_s or usual_s)
    if len(sources):
        clearest = sources[np.argsort(-path.details["scores"][sources])][: amplitudes.TEMPLATE_SITES]
        sample = traces.of_sources(np.sort(clearest))
    else:
        sample = traces.of_rois(rois[: amplitudes.TEMPLATE_SITES], method.quiet(traces.times_s))
    free = tuple(name for name in ("decay_s", "rise_s") if getattr(job.settings.extraction, name) is None)
    return method._replace(template=amplitudes.fit_template(sample, method.onsets_s, guess, free=free))


def _presentations(job: Job, traces: SiteTraces, method: Method) -> Iterator[Presentation]:
    """Yield the frames for the response image, trial by trial."""
    path, windows = traces.path, method.windows
    trials = trials_by_path(job)[path.number]
    samples_each = pixels(trials[0]) * 2 * (windows.stop_s - windows.start_s) / traces.period_s
    count = max(MIN_IMAGE_PRESENTATIONS, int(MAX_IMAGE_SAMPLES / max(samples_each, 1)))
    chosen = np.random.default_rng(0).permutation(len(method.onsets_s))[:count]
    for index, record in enumerate(path.trials):
        onsets_s = np.sort(method.onsets_s[chosen[method.stimuli.trial[chosen] == index]])
        if record.failure or not len(onsets_s):
            continue
        placed = open_placed(replace(job, trials=(trials[index],)))
        edges = np.searchsorted(traces.times_s[record.frames], onsets_s[:, None] + windows - 1e-6).tolist()
        for start, stop, baseline_start, baseline_stop in edges:
            yield Presentation(placed, slice(start, stop), slice(baseline_start, baseline_stop))
