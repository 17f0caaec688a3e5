"""The sources and their events, as both the exports and the report list them, and the curation file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gluflow.assays.glutamate.sources import Events
from gluflow.assays.glutamate.traces.position import PositionShares
from gluflow.config.sections import ExportSettings
from gluflow.errors import GluflowError
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.io.giant.results import Results
from gluflow.io.tables.read import Row, read_table
from gluflow.rois.roi import Pixels
from gluflow.timecourses.events import group_releases, transient_scales

TOLERANCE_PX = 0.5
_REMEDY = "If the sources have changed, run once without export.curation and choose again in the report."


MASK_SHARE_OF_PEAK = 0.25
MAX_DEFAULT_DFF_ROWS = 2_000_000


# The curation file: a table of rejected sources, saved from the report or typed.


def read_curation(file: Path, coords_px: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Return which sources of each imaging path are kept, given their (y, x) positions.

    The file's positions, where it has them, guard against numbers that now mean other sources.
    """
    kept = {number: np.ones(len(coords), bool) for number, coords in coords_px.items()}
    table = read_table(file, required=["source"], optional=["path", "y_px", "x_px"])
    for row in table.rows:
        path = _whole(row, "path") if row.text("path") or len(kept) > 1 else min(kept)
        source = _whole(row, "source")
        if path not in kept or source > len(kept[path]):
            raise GluflowError(f"{row.where}: path {path} has no source {source}. {_REMEDY}")
        y, x = coords_px[path][source - 1]
        if np.any(np.abs([row.number("y_px") - y, row.number("x_px") - x]) > TOLERANCE_PX):
            raise GluflowError(f"{row.where}: source {source} now lies at y {y:.1f}, x {x:.1f}. {_REMEDY}")
        kept[path][source - 1] = False
    return kept


def _whole(row: Row, column: str) -> int:
    value = row.number(column)
    if not (value >= 1 and float(value).is_integer()):
        raise GluflowError(f"{row.where}: {column} is {row.text(column)!r}. Give its number, from 1.")
    return int(value)


# The sources and their events, as both the exports and the report list them.


class Tally:
    """Each source's figures, gathered as its events pass."""

    def __init__(self, path: ImagingPath) -> None:
        self._path = path
        self._count, self._measured, self._summed_dff = np.zeros((3, path.n_sources))
        self._seen_s, self._low_s = np.zeros((2, path.n_sources))
        self._position = PositionShares(path.shifts_px, path.frame_rate_hz or 1, path.n_sources)

    def events(self, threshold_sd: float) -> Iterator[Events]:
        """Yield the glutamate channel's events that reach `threshold_sd`, a block of frames at a time."""
        path = self._path
        for trial, frames in path.blocks() if path.n_sources else ():
            baseline = path.baseline(frames=frames)
            events, seen = _find_events(path, trial, frames, baseline, threshold_sd)
            self._seen_s += seen.sum(axis=1) / path.details["trial_rates_hz"][trial]
            self._low_s += (seen & np.isnan(baseline)).sum(axis=1) / path.details["trial_rates_hz"][trial]
            self._count += np.bincount(events.source, minlength=path.n_sources)
            self._measured += np.bincount(events.source, np.isfinite(events.peak_dff), path.n_sources)
            self._summed_dff += np.bincount(events.source, np.nan_to_num(events.peak_dff), path.n_sources)
            self._position.add(frames, path.df_denoised[:, path.activity_channel - 1, frames])
            yield events

    def columns(self) -> dict[str, np.ndarray]:
        """Return the table of sources, once every event has passed."""
        path, reliability = self._path, self._path.details.get("reliability", ())
        with np.errstate(invalid="ignore"):
            return {
                "path": np.full(path.n_sources, path.number),
                "source": np.arange(1, path.n_sources + 1),
                "y_px": path.coords_px[:, 0],
                "x_px": path.coords_px[:, 1],
                "score": path.details.get("scores", np.zeros(0)),
                "snr": path.snr,
                "seen_s": self._seen_s.round(6),
                "events": self._count.astype(int),
                "event_rate_hz": self._count / self._seen_s,
                "mean_peak_dff": self._summed_dff / self._measured,
                "low_baseline_share": self._low_s / self._seen_s,
                "motion_share": self._position.result(),
                "reliability": reliability if len(reliability) else np.full(path.n_sources, np.nan),
            }


def _find_events(
    path: ImagingPath, trial: int, frames: slice, baseline: np.ndarray, least_sd: float
) -> tuple[Events, np.ndarray]:
    """Return a block's events, and in which of its frames each source was measured."""
    rate_hz, channel = path.details["trial_rates_hz"][trial], path.activity_channel - 1
    decay_s, rise_s = path.details["decay_s"], path.details["rise_s"]
    reach = round(rate_hz * (decay_s / 3 + rise_s))
    whole = path.trials[trial].frames
    first = max(whole.start, frames.start - 3 * reach)  # so that a block's edge splits no event
    areas = path.events[:, channel, first : min(whole.stop, frames.stop + 3 * reach)]
    found = group_releases(areas, reach)
    peak, norm = transient_scales(rate_hz, decay_s, rise_s)
    with np.errstate(divide="ignore"):
        size_sd = found.area * norm / path.noise[found.trace, channel]
    frame = found.frame + first
    chosen = np.flatnonzero((size_sd >= least_sd) & (frame >= frames.start) & (frame < frames.stop))
    chosen = chosen[np.argsort(frame[chosen], kind="stable")]
    source, frame, area = found.trace[chosen], frame[chosen], found.area[chosen]
    peak_dff = area * peak / baseline[source, frame - frames.start]
    seen = ~np.isnan(areas[:, frames.start - first : frames.stop - first])
    return Events(trial, source, frame, area, peak_dff, size_sd[chosen]), seen


def kept_sources(results: Results, settings: ExportSettings) -> dict[int, np.ndarray]:
    """Return which sources of each imaging path survive the curation file."""
    if settings.curation is None:
        return {number: np.ones(path.n_sources, bool) for number, path in results.paths.items()}

    return read_curation(Path(settings.curation), {n: path.coords_px for n, path in results.paths.items()})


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
