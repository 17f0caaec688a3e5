"""The figures of a results folder, by the names of their files."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gluflow.api.results import ImagingPath
from gluflow.assays.glutamate.exports import figures
from gluflow.assays.glutamate.exports.site_traces import SiteTraces
from gluflow.assays.glutamate.report import responses as plots
from gluflow.assays.glutamate.responses.measure import PathResponses
from gluflow.config.loading import load_request
from gluflow.errors import GluflowError
from gluflow.io.store import load_named

DEFAULT_SOURCES = 6
MAX_SOURCES = 40
RESPONSES = "work/responses.zarr.zip"


def path_figures(
    folder: Path, path: ImagingPath, numbers: Sequence[int], span_s: tuple[float, float]
) -> Iterator[tuple[str, Figure]]:
    """Yield an imaging path's figures.

    Parameters
    ----------
    folder
        The results.
    path
        One with frames.
    numbers
        The sources to draw, from 1. Without any, the kept ones of the highest SNR.
    span_s
        The part of the experiment's clock that the traces show.
    """
    chosen, frames = _choose(path, numbers), _frames_within(path, span_s)
    responses = _load_responses(folder, path.number)
    yield "map", figures.map_figure(path, np.flatnonzero(path.kept), chosen)
    if not len(chosen):
        return
    stimuli_s = np.zeros((0, 2))
    if responses:
        onsets_s = path.trial_starts_s[responses.stimuli.trial] + responses.stimuli.onset_s
        stimuli_s = np.column_stack([onsets_s, onsets_s + responses.stimuli.duration_s])
    yield "traces", figures.traces_figure(path, chosen, frames, stimuli_s)
    if responses:
        yield from _response_figures(folder, path, responses, chosen)


def _choose(path: ImagingPath, numbers: Sequence[int]) -> np.ndarray:
    kept = np.flatnonzero(path.kept)
    if len(numbers) > MAX_SOURCES:
        raise GluflowError(f"A figure holds up to {MAX_SOURCES} sources. Name fewer.")
    for number in numbers:
        if number - 1 not in kept:
            why = "you rejected or merged it" if 1 <= number <= path.n_sources else "there is none"
            raise GluflowError(f"Source {number} of path {path.number} cannot be drawn: {why}.")
    if numbers:
        return np.array(list(dict.fromkeys(numbers))) - 1
    return np.sort(kept[np.argsort(-path.snr[kept], kind="stable")[:DEFAULT_SOURCES]])


def _frames_within(path: ImagingPath, span_s: tuple[float, float]) -> slice:
    times_s = path.experiment_times_s
    if np.isnan(times_s).any():
        raise GluflowError("These results do not record the frame rate, so traces have no time axis.")
    frames = np.flatnonzero((times_s >= span_s[0]) & (times_s <= span_s[1]))
    if len(frames) < 2:
        raise GluflowError(f"No frames lie in that span. They run from {times_s[0]:g} to {times_s[-1]:g} s.")
    return slice(int(frames[0]), int(frames[-1]) + 1)


def _load_responses(folder: Path, path: int) -> PathResponses | None:
    if (folder / RESPONSES).is_file():
        return load_named(folder / RESPONSES, f"path{path}", PathResponses)
    if (folder / "responses/stimuli.csv").is_file():
        raise GluflowError(f"The figures of the responses need {folder / RESPONSES}. Copy the whole folder.")
    return None


def _response_figures(
    folder: Path, path: ImagingPath, responses: PathResponses, chosen: np.ndarray
) -> Iterator[tuple[str, Figure]]:
    traces, sites = SiteTraces(path), responses.sources
    success_sd = load_request([folder / "config.yaml"]).config.settings.stimuli.success_sd
    method = traces.method(responses.stimuli, responses.template, responses.baseline_s, success_sd)
    first = plots.first_condition(sites, method)
    yield "response_map", figures.response_map_figure(path, responses.image, sites.sites, first)
    places = np.searchsorted(sites.sites, chosen)
    by_site = plots.site_plots(iter([traces.of_sources(chosen)]), sites, places, method, plots.MAX_POINTS)
    for source, own in zip(chosen, by_site, strict=True):
        yield f"responses_source_{source + 1}", figures.plots_figure(f"Source {source + 1}", own)
