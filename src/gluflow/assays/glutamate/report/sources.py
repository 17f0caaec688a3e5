"""The source map, each source's traces, the table of sources, and the users' ROIs."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gluflow.assays.glutamate.exports.source_tables import without_unknown_sizes
from gluflow.assays.glutamate.report.trials import spans_s, trial_marks
from gluflow.assays.glutamate.sources import Clips, Events
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.report import parts
from gluflow.report.packing import Bins, Coarse, binned_mean, shrink
from gluflow.report.page import Section
from gluflow.report.parts import Outline

BIN_BUDGET, MAX_BINS = 1_500_000, 40_000  # for all sources, and for one
EXCERPT_BUDGET, RASTER_BUDGET, ROI_BUDGET = 400_000, 400_000, 200_000
CLIP_BUDGET = 3_400_000
LEAST_CLIP_TOP_SD = 6.0  # on a colour scale that reaches this far, noise looks like noise
TOPIC, TITLE = "source", "Sources"
Bands = list[tuple[float, float]]  # when the stimuli begin and end
_HEADINGS = {
    "source": "Source",
    "y_px": "y (px)",
    "x_px": "x (px)",
    "score": "Score",
    "snr": "SNR",
    "seen_s": "Seen (s)",
    "events": "Events",
    "event_rate_hz": "Rate (Hz)",
    "mean_peak_dff": "Mean peak dF/F",
    "low_baseline_share": "Low baseline (share)",
    "reliability": "Reliability",
    "motion_share": "Follows motion (share)",
    "origin": "Origin",
    "y_um": "y (µm)",
    "x_um": "x (µm)",
    "area_um2": "Area (µm²)",
    "depth_um": "Depth (µm)",
    "twin_path": "Twin's path",
    "twin_source": "Twin's source",
}


class SourceTraces:
    """Every source's traces, binned to fit their `share` of the page, and its largest event in full."""

    def __init__(self, path: ImagingPath, events: Iterable[Events], share: float) -> None:
        self._path, n_sources, n_frames = path, path.n_sources, path.n_frames
        n_bins = max(8, min(MAX_BINS, int(share * BIN_BUDGET / n_sources)))
        self.width = math.ceil(n_frames / n_bins)
        self._excerpt_frames = int(share * EXCERPT_BUDGET / n_sources)
        self._clip_values = int(share * CLIP_BUDGET / n_sources)
        self._raster_bins = max(8, int(share * RASTER_BUDGET / n_sources))
        self._peaks = np.full((n_sources, math.ceil(n_frames / self.width)), np.nan, np.float32)
        self._largest = np.zeros((3, n_sources))  # its size, frame and trial
        for block in events:
            self._add_events(block)
        others = [channel for channel in range(1, path.f0.shape[1] + 1) if channel != path.activity_channel]
        slow_width = max(4 * self.width * len(others), math.ceil(n_frames / 1500))
        self._measured = Bins(n_sources, n_frames, self.width)
        self._fitted = Bins(n_sources, n_frames, self.width, greatest=True)
        self._baseline = Bins(n_sources, n_frames, max(8 * self.width, math.ceil(n_frames / 300)))
        self._others = {channel: Bins(n_sources, n_frames, slow_width) for channel in others}
        for _, frames in path.blocks():
            self._add_traces(frames)

    def _add_events(self, events: Events) -> None:
        np.fmax.at(self._peaks, (events.source, events.frame // self.width), events.peak_dff)
        np.maximum.at(self._largest[0], events.source, events.area)
        record = events.area == self._largest[0, events.source]
        self._largest[1, events.source[record]] = events.frame[record]
        self._largest[2, events.source[record]] = events.trial

    def _add_traces(self, frames: slice) -> None:
        path, channel = self._path, self._path.activity_channel - 1
        baseline = path.baseline(frames=frames)
        self._measured.add(frames.start, path.df_ls[:, channel, frames] / baseline)
        self._fitted.add(frames.start, path.df_denoised[:, channel, frames] / baseline)
        self._baseline.add(frames.start, baseline)
        for other, bins in self._others.items():
            bins.add(frames.start, path.dff(frames=frames, channel=other))

    def viewer_data(self, shown: np.ndarray, clips: Clips, bands: Bands) -> dict[str, Any]:
        """Return what the viewer needs of the sources with these indices. The stimuli are `bands`."""
        path = self._path
        binned = {"measured": self._measured, "fitted": self._fitted, "baseline": self._baseline}
        binned |= {f"channel {channel}": bins for channel, bins in self._others.items()}
        curves = {name: bins.result() for name, bins in binned.items()} | {"peaks": self._peaks}
        sources = [
            {name: Coarse(values[source]) for name, values in curves.items()}
            | self._close_up(source)
            | self._clip(clips, source)
            for source in shown
        ]
        return {
            "lazy": sources,
            "lags": clips.lags_s.tolist(),
            "rate": path.frame_rate_hz,
            "widths": {name: bins.width for name, bins in binned.items()},
            "marks": trial_marks(path),
            "bands": bands,
            "spans": spans_s(path.discarded, path.details["frame_rate_hz"]),
        }

    def _clip(self, clips: Clips, source: int) -> dict[str, Any]:
        if not len(clips.frames) or np.isnan(clips.frames[source]).all():
            return {}
        most_pixels = max(25, self._clip_values // len(clips.lags_s))
        shrunk = [shrink(frame, most_pixels) for frame in clips.frames[source].astype(np.float32)]
        frames = np.array([frame * side for frame, side in shrunk])  # still in SDs of the noise
        top = max(LEAST_CLIP_TOP_SD, float(np.nanmax(frames)))
        return {"clip": {"frames": Coarse(frames, 8, (-top, top)), "top": top}}

    def raster(self, keys: list[str], topic: str) -> parts.Part:
        """Return every source's activity side by side, where an artefact shows as a vertical stripe."""
        fitted = self._fitted.result()
        bins = Bins(
            len(fitted),
            fitted.shape[1],
            math.ceil(fitted.shape[1] / min(1000, self._raster_bins)),
            greatest=True,
        )
        bins.add(0, fitted)
        peaks = bins.result()
        step_s = bins.width * self.width / self._path.details["frame_rate_hz"]
        limits = (0, max(parts.display_limits(peaks)[1], 1e-3))
        data = {
            "title": "All sources: peak of the denoised dF/F",
            "topic": topic,
            "keys": keys,
            "step": step_s,
        }
        return parts.Part("raster", data | {"values": Coarse(peaks, 8, limits), "limits": limits})

    def _close_up(self, source: int) -> dict[str, Any]:
        path, details = self._path, self._path.details
        footprint = details["footprints"][source]
        close_up: dict[str, Any] = {"footprint": Coarse(footprint / footprint.max(), 8, (0, 1))}
        if not self._largest[0, source]:
            return close_up
        frame, trial = int(self._largest[1, source]), path.trials[int(self._largest[2, source])].frames
        n_frames = max(
            16, min(self._excerpt_frames, max(60, round(30 * details["decay_s"] * path.frame_rate_hz)))
        )
        first = max(trial.start, frame - n_frames // 3)
        frames = slice(first, min(trial.stop, first + n_frames))
        baseline = path.baseline(source, frames)
        excerpt = [
            each[source, path.activity_channel - 1, frames] / baseline
            for each in (path.df_ls, path.df_denoised)
        ]
        return close_up | {"excerpt": [Coarse(each) for each in excerpt], "excerptStart": first}


def source_keys(path: ImagingPath, *, many_paths: bool) -> list[str]:
    """Name the sources as the exports number them."""
    return [f"{path.number}.{n}" if many_paths else str(n) for n in range(1, path.n_sources + 1)]


def sources_section(
    path: ImagingPath,
    traces: SourceTraces | None,
    columns: Mapping[str, np.ndarray],
    clips: Clips,
    bands: Bands,
    share: float,
) -> Section:
    """Show where the sources are, the chosen one's activity, and their table. Merged parts are left out."""
    all_keys = source_keys(path, many_paths=share < 1)
    shown = np.flatnonzero(path.merged_into == 0)
    keys = [all_keys[source] for source in shown]
    radius_px = max(1.5, 1.6 * path.details.get("width_px", 1))
    rings = [Outline.circle(all_keys[source], path.coords_px[source], radius_px) for source in shown]
    data = {"topic": TOPIC, "path": path.number, "keys": keys, "radius": radius_px}
    data["maps"] = _maps(path, rings, share)
    if traces is None:
        return Section(TITLE, [parts.Part("workbench", data)], "No source was accepted.")
    data["strongest"] = keys[np.nan_to_num(path.details["scores"][shown]).argmax()]
    data["traces"] = traces.viewer_data(shown, clips, bands)
    data["listing"] = _table({name: values[shown] for name, values in columns.items()}, keys).data
    steps = parts.text(
        "Arrow keys step through the sources in the table's order. Drag over an image or a plot to zoom, and "
        "double-click to zoom out. To apply your changes, save them and run: "
        "gluflow curate RESULTS curation.csv"
    )
    return Section(TITLE, [parts.Part("workbench", data), steps, traces.raster(all_keys, TOPIC)])


def _maps(path: ImagingPath, rings: list[Outline], share: float) -> list[parts.Part]:
    look: dict[str, Any] = {"outlines": rings, "topic": TOPIC, "max_pixels": int(share * 800_000)}
    scores = path.activity_image[np.isfinite(path.activity_image)]
    # On a scale that reaches past the threshold, noise looks like noise.
    top = max(2 * path.details.get("threshold", 0), parts.display_limits(scores)[1])
    return [
        parts.image(path.activity_image, "Activity image (score)", limits=(0, top), colours="heat", **look),
        parts.image(path.mean_image[path.activity_channel - 1], "Mean image (counts)", **look),
    ]


def _table(columns: Mapping[str, np.ndarray], keys: list[str]) -> parts.Part:
    decimals = {"y_px": 2, "x_px": 2, "score": 1, "snr": 2, "seen_s": 1, "reliability": 2}
    shown = {
        _HEADINGS[name]: values.round(decimals.get(name, 3)) if values.dtype.kind == "f" else values
        for name, values in without_unknown_sizes(columns).items()
        if name in _HEADINGS
    }
    return parts.table(shown, topic=TOPIC, keys=keys, ticks=parts.Ticks("Reject"))


def roi_section(path: ImagingPath, bands: Bands, share: float) -> Section:
    """Show the users' ROIs and their fluorescence."""
    topic, roles = f"roi {path.number}", path.details["roi_roles"]
    keys = [f"{number}: {label}" for number, label in enumerate(path.roi_labels, 1)]
    outlines = [Outline.of_mask(key, path.roi_masks[row], colour="#7be08a") for row, key in enumerate(keys)]
    max_points = int(np.clip(share * ROI_BUDGET / (len(keys) * path.roi_f.shape[1]), 50, 4000))
    plots = {key: [_roi_plot(path, row, roles[row], bands, max_points)] for row, key in enumerate(keys)}
    mean = path.mean_image[path.activity_channel - 1]
    image = parts.image(mean, "Mean image", outlines=outlines, topic=topic, max_pixels=int(share * 300_000))
    return Section("ROIs", [parts.row(image, parts.picker(topic, plots, label="ROI"))])


def _roi_plot(path: ImagingPath, row: int, role: str, bands: Bands, max_points: int) -> parts.Part:
    binned = [binned_mean(trace, max_points) for trace in path.roi_f[row]]
    lines = [
        parts.line(means, frames / path.details["frame_rate_hz"], name=f"channel {channel}", style="thin")
        for channel, (frames, means) in enumerate(binned, 1)
    ]
    rate_hz, channel = path.details["frame_rate_hz"], path.activity_channel
    frames, f0 = binned_mean(path.roi_f0[row, channel - 1], max_points // 4)
    lines.append(
        parts.line(f0, frames / rate_hz, name=f"F0 of channel {channel}", style="dashed", colour="#1b2430")
    )
    frames, dff = binned_mean(path.roi_dff(row), max_points)
    lines.append(parts.line(dff, frames / rate_hz, panel=1, style="thin", colour="#1665c1"))
    labels = ["F (counts)", "dF/F"]
    return parts.plot(lines, f"Role: {role}", x_label="Time, trials joined (s)", y_label=labels, bands=bands)
