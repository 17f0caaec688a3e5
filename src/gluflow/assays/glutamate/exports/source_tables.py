"""The sources and their events, as both the exports and the report list them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gluflow.assays.glutamate.sources import Events
from gluflow.assays.glutamate.traces.position import PositionShares
from gluflow.config.sections import ExportSettings
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results
from gluflow.rois.roi import Pixels
from gluflow.timecourses.indicator import group_releases, transient_scales

MASK_SHARE_OF_PEAK = 0.25  # a source's outline: for a Gaussian, it holds three quarters of the footprint
MAX_DEFAULT_DFF_ROWS = 2_000_000  # a longer dff.csv is slow to write and to open, so it must be asked for


class Tally:
    """Each source's figures, gathered as its events pass."""

    def __init__(self, path: ImagingPath) -> None:
        self._path = path
        self._n_events = np.zeros(path.n_sources)
        self._n_events_with_dff = np.zeros(path.n_sources)
        self._summed_dff = np.zeros(path.n_sources)
        self._seen_s = np.zeros(path.n_sources)
        self._low_baseline_s = np.zeros(path.n_sources)
        self._position = PositionShares(path.shifts_px, path.frame_rate_hz or 1, path.n_sources)

    def events(self, threshold_sd: float) -> Iterator[Events]:
        """Yield the glutamate channel's events that reach `threshold_sd`, a block of frames at a time."""
        path = self._path
        if not path.n_sources:
            return
        for trial, frames in path.blocks():
            rate_hz = path.details["trial_rates_hz"][trial]
            baseline = path.baseline(frames=frames)
            events, seen = _find_events(path, trial, frames, baseline, threshold_sd)
            self._seen_s += seen.sum(axis=1) / rate_hz
            self._low_baseline_s += (seen & np.isnan(baseline)).sum(axis=1) / rate_hz
            self._n_events += np.bincount(events.source, minlength=path.n_sources)
            self._n_events_with_dff += np.bincount(
                events.source, np.isfinite(events.peak_dff), path.n_sources
            )
            self._summed_dff += np.bincount(events.source, np.nan_to_num(events.peak_dff), path.n_sources)
            self._position.add(frames, path.df_denoised[:, path.activity_channel - 1, frames])
            yield events

    def columns(self) -> dict[str, np.ndarray]:
        """Return the table of sources, once every event has passed."""
        path = self._path
        reliability = path.details.get("reliability", ())
        size_um = path.details.get("pixel_size_um", np.nan)
        with np.errstate(invalid="ignore"):
            return {
                "path": np.full(path.n_sources, path.number),
                "source": np.arange(1, path.n_sources + 1),
                "y_px": path.coords_px[:, 0],
                "x_px": path.coords_px[:, 1],
                "score": path.details.get("scores", np.zeros(0)),
                "snr": path.snr,
                "seen_s": self._seen_s.round(6),
                "events": self._n_events.astype(int),
                "event_rate_hz": self._n_events / self._seen_s,
                "mean_peak_dff": self._summed_dff / self._n_events_with_dff,
                "low_baseline_share": self._low_baseline_s / self._seen_s,
                "motion_share": self._position.result(),
                "reliability": reliability if len(reliability) else np.full(path.n_sources, np.nan),
                "origin": origins(path),
                "y_um": path.coords_px[:, 0] * size_um,
                "x_um": path.coords_px[:, 1] * size_um,
                "area_um2": _areas_px(path) * size_um**2,
            } | _place_columns(path)


def _place_columns(path: ImagingPath) -> dict[str, np.ndarray]:
    """Only planes and mROI fields have these."""
    if "plane" not in path.details:
        return {}
    twins = {name: path.details.get(name, np.zeros(0, int)) for name in ("twin_path", "twin_source")}
    return {"depth_um": np.full(path.n_sources, path.details.get("depth_um", np.nan))} | twins


def origins(path: ImagingPath) -> np.ndarray:
    """Say of each source whether it was `found`, or `added` or `merged` by the user."""
    words = np.full(path.n_sources, "found", "U6")
    words[path.merged_into[path.merged_into > 0] - 1] = "merged"
    if "added_px" in path.details:
        words[np.isfinite(path.details["added_px"][:, 0])] = "added"
    return words


def _areas_px(path: ImagingPath) -> np.ndarray:
    footprints = path.details.get("footprints", np.ones((0, 1, 1)))
    return np.sum(footprints > MASK_SHARE_OF_PEAK * footprints.max(axis=(1, 2), keepdims=True), axis=(1, 2))


def without_unknown_sizes(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Drop a table's columns in µm if no pixel size is known."""
    has_size = np.isfinite(columns["y_um"]).any()
    return {
        name: values
        for name, values in columns.items()
        if has_size or name not in ("y_um", "x_um", "area_um2")
    }


def _find_events(
    path: ImagingPath, trial: int, frames: slice, baseline: np.ndarray, least_sd: float
) -> tuple[Events, np.ndarray]:
    """Return a block's events, and in which of its frames each source was measured."""
    rate_hz = path.details["trial_rates_hz"][trial]
    channel = path.activity_channel - 1
    decay_s = path.details["decay_s"]
    rise_s = path.details["rise_s"]
    reach = round(rate_hz * (decay_s / 3 + rise_s))

    # The block is read with a margin, so that its edge splits no event.
    trial_frames = path.trials[trial].frames
    first = max(trial_frames.start, frames.start - 3 * reach)
    stop = min(trial_frames.stop, frames.stop + 3 * reach)
    areas = path.events[:, channel, first:stop]
    found = group_releases(areas, reach)
    peak, norm = transient_scales(rate_hz, decay_s, rise_s)
    with np.errstate(divide="ignore"):
        size_sd = found.area * norm / path.noise[found.trace, channel]
    frame = found.frame + first
    in_block = (frame >= frames.start) & (frame < frames.stop)
    chosen = np.flatnonzero((size_sd >= least_sd) & in_block)
    chosen = chosen[np.argsort(frame[chosen], kind="stable")]
    source = found.trace[chosen]
    frame = frame[chosen]
    area = found.area[chosen]
    peak_dff = area * peak / baseline[source, frame - frames.start]
    seen = ~np.isnan(areas[:, frames.start - first : frames.stop - first])
    return Events(trial, source, frame, area, peak_dff, size_sd[chosen]), seen


def wants_dff_table(results: Results, kept: dict[int, np.ndarray], settings: ExportSettings) -> bool:
    """Whether dff.csv is written."""
    n_rows = sum(kept[n].sum() * path.f0.shape[1] * path.n_frames for n, path in results.paths.items())
    return bool(n_rows <= MAX_DEFAULT_DFF_ROWS) if settings.dff_table is None else settings.dff_table


def source_pixels(
    path: ImagingPath, source: int, share_of_peak: float = MASK_SHARE_OF_PEAK
) -> tuple[Pixels, Any]:
    """Return the pixels where a footprint is above a share of its peak, and its weight in each."""
    footprint = path.details["footprints"][source]
    inside = footprint > share_of_peak * footprint.max()
    top, left = path.details["footprint_corners_px"][source].tolist()
    return Pixels.from_mask(inside, (top, left)), footprint[inside]
