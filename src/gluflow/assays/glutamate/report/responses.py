"""The responses to stimuli: maps of the field, and each site's trials, tuning curve or amplitudes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gluflow.assays.glutamate.exports.site_traces import SiteTraces
from gluflow.assays.glutamate.report.sources import TOPIC
from gluflow.assays.glutamate.responses import statistics
from gluflow.assays.glutamate.responses.amplitudes import DECAYS_AFTER, Traces, known_mean
from gluflow.assays.glutamate.responses.locking import window_means
from gluflow.assays.glutamate.responses.measure import Method, PathResponses, SiteResponses
from gluflow.assays.glutamate.responses.tables import Table, is_responsive, summary_tables
from gluflow.errors import plain
from gluflow.report import parts
from gluflow.report.page import Section, counted
from gluflow.report.parts import Outline, Part

# Limits that keep the page small.
MAX_SITES = 300  # that can be viewed one by one
POINT_BUDGET, MAX_POINTS = 600_000, 5000  # of single trials: for all sites, and for one
MAX_PANELS, MAX_BINS, MAX_BANDS, MAX_TABLE_ROWS = 17, 400, 2000, 5000
MIN_PANEL_BINS = 24
HISTOGRAM_BINS = 36

COLOURS = ("#1665c1", "#e07b00", "#17794a", "#bd2b2b", "#7a4fc2", "#0e93a3", "#c23c8c")
FAINT = "#b4bcc8"
_SHOWN = (
    *("pulse", "responsive", "q_value", "mean_dff", "preferred_direction_deg", "preferred_orientation_deg"),
    *("gosi", "gdsi", "release_probability", "release_probability_low", "release_probability_high"),
    *("potency_dff", "ratio_to_first"),
)


def stimulus_bands(traces: SiteTraces, method: Method) -> list[tuple[float, float]]:
    """Return where the stimuli lie on the axis of the joined trials."""
    frames_s = np.arange(len(traces.times_s)) / traces.path.details["frame_rate_hz"]
    onsets_s = np.sort(method.onsets_s)
    stops_s = onsets_s + method.stimuli.duration_s[np.argsort(method.onsets_s)]
    next_frames = np.searchsorted(traces.times_s, onsets_s).clip(max=len(frames_s) - 1)
    is_recorded = np.abs(traces.times_s[next_frames] - onsets_s) <= np.maximum(
        stops_s - onsets_s, traces.period_s
    )
    ends_s = [np.interp(each[is_recorded], traces.times_s, frames_s) for each in (onsets_s, stops_s)]
    return np.transpose(ends_s)[:MAX_BANDS].round(4).tolist()


def responses_sections(
    traces: SiteTraces, responses: PathResponses, method: Method, keys: list[str], share: float
) -> list[Section]:
    """Show the responses of the sources and, if there are any, of the drawn ROIs."""
    path, sources, rois = traces.path, responses.sources, responses.rois
    names = [keys[source] for source in sources.sites]
    summary = _summary(sources, method)
    shown = [
        _facts(responses, method),
        _maps(traces, responses, names, first_condition(sources, method), share),
    ]
    if len(names):
        batches = (traces.of_sources(some) for some in traces.batches(sources.sites[_viewable(sources)]))
        shown += [
            _viewer(batches, sources, method, names, TOPIC, share),
            _table(summary, "Source", names, method, TOPIC),
        ]
    intro = " ".join([*method.stimuli.notes, *_pooled_labels(method), "Click a source to see its responses."])
    sections = [Section("Responses", shown, intro)]
    if len(rois.sites):
        topic, quiet = f"responding roi {path.number}", method.quiet(traces.times_s)
        labels = [f"{roi + 1}: {path.roi_labels[roi]}" for roi in rois.sites]
        batches = (traces.of_rois(some, quiet) for some in traces.batches(rois.sites[_viewable(rois)]))
        viewer = _viewer(batches, rois, method, labels, topic, share / 2)
        table = _table(_summary(rois, method), "ROI", labels, method, topic)
        intro = "These sites were chosen by you, so they include silent ones. Their light is not demixed."
        sections.append(Section("Responses of the ROIs", [viewer, table], intro))
    return sections


def _summary(sites: SiteResponses, method: Method) -> Table:
    """Return the table that the page shows. Its column `site` indexes the sites."""
    tables = summary_tables({"site": np.arange(len(sites.sites))}, sites, method.stimuli)
    return tables["release" if method.stimuli.are_pulses else "tuning"]


def first_condition(sites: SiteResponses, method: Method) -> Table:
    """Return each site's row for the first condition, and for the first pulse of a train."""
    n_sites = len(sites.sites)
    return {
        name: values.reshape(n_sites, -1)[:, 0] for name, values in _summary(sites, method).items() if n_sites
    }


def _pooled_labels(method: Method) -> Iterator[str]:
    stimuli = method.stimuli
    for name in stimuli.from_sheet:
        if any(len({stimuli.labels[name][row] for row in rows}) > 1 for rows in stimuli.conditions.values()):
            yield f"Trials that differ in {name!r} are pooled. To compare them, name it in stimuli.compare."


def _facts(responses: PathResponses, method: Method) -> Part:
    stimuli, template = method.stimuli, method.template
    n_responsive = is_responsive(responses.sources.p_values).any(axis=1).sum()
    facts: dict[str, Any] = {
        "Stimuli": f"{len(stimuli):,} in {counted(len(np.unique(stimuli.trial)), 'trial')}",
        "Responsive sources": f"{n_responsive} of {len(responses.sources.sites)}",
    }
    if stimuli.compared:
        facts["Conditions"] = "; ".join(stimuli.conditions)
    if stimuli.are_pulses:
        facts["Pulses per train"] = int(stimuli.pulse.max())
        facts["Fitted latency"] = f"{1000 * method.latency_s:z.1f} ms"
        facts["Fitted decay"] = f"{plain(1000 * template.decay_s)} ms"
    else:
        facts["Response window"] = f"{plain(np.median(stimuli.duration_s))} s"
        facts["Baseline window"] = f"{plain(method.baseline_s)} s"
    return parts.facts(facts)


def _maps(traces: SiteTraces, responses: PathResponses, names: list[str], first: Table, share: float) -> Part:
    path = traces.path
    look: dict[str, Any] = {"topic": TOPIC, "max_pixels": int(share * 400_000)}
    radius_px = max(1.5, 1.6 * path.details["width_px"])
    centres_px = path.coords_px[responses.sources.sites]
    maps = []
    if np.isfinite(responses.image).any():
        top = max(np.abs(parts.display_limits(responses.image)))
        title = "Response image: after the stimuli, less before (counts)"
        maps.append(parts.image(responses.image, title, limits=(-top, top), colours="diverging", **look))
    title, colours = _colour_code(first, len(names))
    if colours:
        discs = [_disc(*each, radius_px) for each in zip(names, centres_px, colours, strict=True)]
        maps.append(parts.image(path.mean_image[path.activity_channel - 1], title, outlines=discs, **look))
    return parts.row(*maps)


def _disc(key: str, centre_px: np.ndarray, colour: str, radius_px: float) -> Outline:
    """Return a spiral that is tight enough to look filled."""
    turns = np.linspace(0, 5, 61)
    steps_px = (
        radius_px
        * np.minimum(turns / 4, 1)
        * np.array([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
    )
    return Outline(key, centre_px + steps_px.T, colour)


def _colour_code(first: Table, n_sites: int) -> tuple[str, list[str]]:
    """Return the title of the map of the sites, and each one's colour in the first condition."""
    if "release_probability" in first:
        hues = 240 * (1 - first["release_probability"])
        return "Release probability at the first pulse: blue 0, green 0.5, red 1", _colours(
            hues, np.ones(n_sites)
        )
    for angle, index, hues_per_deg in (("direction", "gdsi", 1), ("orientation", "gosi", 2)):
        if np.isfinite(first.get(f"preferred_{angle}_deg", np.nan)).any():
            hues = np.where(first["responsive"], hues_per_deg * first[f"preferred_{angle}_deg"], np.nan)
            legend = f"red 0°, green {120 // hues_per_deg}°, blue {240 // hues_per_deg}°"
            return f"Preferred {angle}: {legend}; paler if less selective", _colours(hues, first[index])
    return "", []


def _colours(hues_deg: np.ndarray, strengths: np.ndarray) -> list[str]:
    """Return few distinct colours, because each costs the page a layer. A site without a hue is grey."""
    return [
        f"hsl({15 * round(hue / 15) % 360},100%,{80 - 15 * min(int(4 * strength), 2)}%)"
        if hue == hue
        else "#6b7480"
        for hue, strength in zip(hues_deg, np.nan_to_num(strengths), strict=True)
    ]


def _table(summary: Table, heading: str, names: list[str], method: Method, topic: str) -> Part:
    keys = [names[site] for site in summary["site"][:MAX_TABLE_ROWS]]
    columns: dict[str, Any] = {heading: keys}
    for name in (*method.stimuli.compared, *_SHOWN):
        if name in summary:
            values = summary[name][:MAX_TABLE_ROWS]
            columns[name] = (
                values.round(0 if name.endswith("_deg") else 3) if values.dtype.kind == "f" else values
            )
    is_cut = len(summary["site"]) > MAX_TABLE_ROWS
    return parts.table(
        columns, f"The first {MAX_TABLE_ROWS:,} rows" if is_cut else "", topic=topic, keys=keys
    )


# One site at a time


def _viewable(sites: SiteResponses) -> np.ndarray:
    """Return the places of the sites that respond most clearly."""
    return np.sort(np.argsort(np.fmin.reduce(sites.p_values, axis=1), kind="stable")[:MAX_SITES])


def _viewer(
    batches: Iterator[Traces],
    sites: SiteResponses,
    method: Method,
    names: list[str],
    topic: str,
    share: float,
) -> Part:
    places = _viewable(sites)
    n_points = int(min(MAX_POINTS, share * POINT_BUDGET / len(places)))
    by_site = site_plots(batches, sites, places, method, n_points)
    choices = {names[place]: plots for place, plots in zip(places, by_site, strict=True)}
    return parts.picker(topic, choices, label="Responses of", deferred=True)


def site_plots(
    batches: Iterator[Traces], sites: SiteResponses, places: np.ndarray, method: Method, n_points: int
) -> Iterator[list[Part]]:
    """Yield the plots of the sites at these `places`, whose traces come in `batches`."""
    trial_plots = (plot for traces in batches for plot in _trial_plots(traces, method, n_points))
    for place, trials in zip(places, trial_plots, strict=True):
        dff, noise_dff = sites.dff[place], sites.noise_dff[place]
        yield [trials, parts.row(_histogram(dff, noise_dff, method), *_curves(dff, method))]


def _panels(method: Method) -> tuple[str, dict[str, np.ndarray]]:
    """Return the label by which the stimuli are laid side by side, and each level's first pulses."""
    stimuli = method.stimuli
    firsts = np.flatnonzero(stimuli.pulse <= 1)
    for name, levels in stimuli.levels(firsts).items():
        if len(levels) <= MAX_PANELS and name not in (*stimuli.compared, *stimuli.from_sheet):
            return name, levels
    return "", {"": firsts}


def _trial_plots(traces: Traces, method: Method, n_points: int) -> Iterator[Part]:
    """Yield each site's single trials and means, with a panel for each kind of stimulus."""
    stimuli, (label, panels) = method.stimuli, _panels(method)
    after_first_s = _train_offsets_s(method)
    length_s = float(np.median(stimuli.duration_s)) + after_first_s[-1]
    margin_s = max(DECAYS_AFTER * method.template.decay_s, method.baseline_s, 4 * traces.period_s)
    n_frames = round((length_s + 2 * margin_s) / traces.period_s)
    step = -(-n_frames // max(MIN_PANEL_BINS, min(MAX_BINS, n_points // 4) // len(panels)))
    edges_s = traces.period_s * (np.arange(0, n_frames + step, step) - round(margin_s / traces.period_s))
    starts_s = 1.1 * np.ptp(edges_s) * np.arange(len(panels))
    x_s = np.r_[(edges_s[1:] + edges_s[:-1]) / 2, np.nan] + starts_s[:, None]  # NaN lifts the pen
    n_shown = max(1, n_points // x_s.size)

    dff = traces.df / traces.f0
    singles, means = [], {name: [] for name in stimuli.conditions}  # type: ignore[var-annotated]
    for rows in panels.values():
        spans_s = method.onsets_s[rows, None] + edges_s
        epochs = window_means(dff, traces.times_s, traces.period_s, spans_s[:, :-1], spans_s[:, 1:])
        epochs = np.pad(epochs.astype(np.float32), ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        singles.append(epochs[:, :: -(-len(rows) // n_shown)])
        for name, own in stimuli.conditions.items():
            means[name].append(known_mean(epochs[:, np.isin(rows, own)].swapaxes(1, 2)))

    singles_x_s = np.concatenate([np.tile(x, each.shape[1]) for x, each in zip(x_s, singles, strict=True)])
    bands = [
        (start + at, start + at + length_s - after_first_s[-1]) for start in starts_s for at in after_first_s
    ]
    marks = [(start, f" {level or 'blank'}") for start, level in zip(starts_s, panels, strict=True) if label]
    title = f"Some single trials, and the mean of all{f', by {label}' if label else ''}"
    for site in range(len(dff)):
        y = np.concatenate([each[site].ravel() for each in singles])
        lines = [parts.line(y, singles_x_s, style="thin", colour=FAINT, max_points=len(y))]
        for index, (name, by_panel) in enumerate(means.items()):
            mean = np.concatenate([each[site] for each in by_panel])
            lines.append(parts.line(mean, x_s.ravel(), name=name, colour=COLOURS[index % len(COLOURS)]))
        yield parts.plot(lines, title, x_label="Time (s)", y_label="dF/F", marks=marks, bands=bands)


def _train_offsets_s(method: Method) -> np.ndarray:
    """Return when each pulse of the longest train comes after its first; only 0 for stimuli that last."""
    order = np.argsort(method.onsets_s)
    pulses, onsets_s = method.stimuli.pulse[order], method.onsets_s[order]
    firsts = np.r_[np.flatnonzero(pulses <= 1), len(pulses)]
    if len(firsts) < 2:
        return np.zeros(1)
    longest = np.diff(firsts).argmax()
    return onsets_s[firsts[longest] : firsts[longest + 1]] - onsets_s[firsts[longest]]


def _histogram(dff: np.ndarray, noise_dff: np.ndarray, method: Method) -> Part:
    """Draw the amplitudes against the noise, which is scaled to those that are not successes."""
    known = np.isfinite(dff) & np.isfinite(noise_dff) & (noise_dff > 0)
    if not known.any():
        return parts.text("No amplitude could be measured.")
    dff, noise = dff[known], float(np.median(noise_dff[known]))
    counts, edges = np.histogram(dff, HISTOGRAM_BINS, (min(dff.min(), -4 * noise), max(dff.max(), 5 * noise)))
    threshold, x = method.success_sd * noise, noise * np.linspace(-4, 4, 33)
    expected = (
        np.sum(dff <= threshold)
        * (edges[1] - edges[0])
        / noise
        * np.exp(-((x / noise) ** 2) / 2)
        / np.sqrt(2 * np.pi)
    )
    lines = [
        parts.line(
            np.r_[0, np.repeat(counts, 2), 0], np.repeat(edges, 2), name="amplitudes", colour=COLOURS[0]
        ),
        parts.line(expected, x, name="noise", style="dashed", colour="#6b7480"),
    ]
    return parts.plot(lines, "Amplitudes", x_label="dF/F", y_label="Stimuli", marks=[(threshold, " success")])


def _curves(dff: np.ndarray, method: Method) -> Iterator[Part]:
    """Yield the mean amplitude, with its interval, by pulse and by the label of the panels."""
    stimuli, (label, panels) = method.stimuli, _panels(method)
    if stimuli.pulse.max() > 1:
        yield _curve(
            dff,
            method,
            "pulse",
            {str(n): np.flatnonzero(stimuli.pulse == n) for n in np.unique(stimuli.pulse)},
        )
    if label:
        yield _curve(dff, method, label, {level: rows for level, rows in panels.items() if level})


def _curve(dff: np.ndarray, method: Method, label: str, levels: dict[str, np.ndarray]) -> Part:
    try:
        x, marks = np.array(list(levels), float), []
    except ValueError:
        x, marks = (
            np.arange(len(levels), dtype=float),
            [(float(at), f" {level}") for at, level in enumerate(levels)],
        )
    # An interval is drawn as a bar with two caps, after which NaN lifts the pen.
    bars_x = x[:, None] + 0.01 * np.ptp(x) * np.array([-1, 1, 0, 0, -1, 1, 0])
    lines = []
    for index, (name, own) in enumerate(method.stimuli.conditions.items()):
        by_level = np.full((len(levels), max(map(len, levels.values()))), np.nan)
        for values, rows in zip(by_level, levels.values(), strict=True):
            values[: len(rows)] = np.where(np.isin(rows, own), dff[rows], np.nan)
        means, colour = statistics.mean_response(by_level), COLOURS[index % len(COLOURS)]
        bars = np.column_stack([means["mean_dff_low"]] * 3 + [means["mean_dff_high"]] * 3 + [np.nan * x])
        lines.append(parts.line(means["mean_dff"], x, name=name, colour=colour))
        lines.append(parts.line(bars.ravel(), bars_x.ravel(), style="thin", colour=colour))
    return parts.plot(
        lines, f"Mean amplitude by {label}, with 95% intervals", x_label=label, y_label="dF/F", marks=marks
    )
