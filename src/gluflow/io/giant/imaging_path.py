"""One imaging path of the results, in natural orientation: images are (y, x), with y the scan line."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.giant.alignment import TrialMotion, read_alignment
from gluflow.io.giant.axes import Axes
from gluflow.io.giant.hdf5 import View, file_axes, get_struct, get_vector, require_open

SOURCE_TESTS = ("misfit", "reliability", "agreement", "drift_widths")
PLANTED = ("dff", "found", "recovered")


LEAST_SHARE_OF_RMS = 0.2  # a baseline below this share of dF's RMS would give dF/F an RMS above five
LEAST_SHARE_OF_MEDIAN = 0.05
RUNS, RUN_FRAMES, BLOCK_TRACES = 16, 256, 256


Array = View | np.ndarray
EVERY = slice(None)
BLOCK_SAMPLES = 2**20
_VECTORS = ("scores", "discard_reasons", "roi_roles", "trial_rates_hz", "warnings", *SOURCE_TESTS)
_PLANTED = tuple(f"planted_{name}" for name in PLANTED)


# The scale of each stored trace: its noise, and the least baseline that dF can be divided by.


class Levels(NamedTuple):
    """Each is (sources, channels), in counts."""

    least_baseline: np.ndarray
    noise: np.ndarray


def measure_levels(measured: Any, fitted: Any, baselines: Any, kept_frames: np.ndarray) -> Levels:
    """Sample (sources, channels, frames) arrays in evenly spread runs, so that the cost is bounded."""
    starts = kept_frames[:: max(RUN_FRAMES, -(-len(kept_frames) // RUNS))] if len(kept_frames) else [0]
    runs = [slice(start, start + RUN_FRAMES) for start in starts]
    levels = Levels(*np.zeros((2, *baselines.shape[:2])))
    for first in range(0, len(baselines), BLOCK_TRACES):
        block = slice(first, first + BLOCK_TRACES)
        change, fit, f0 = (
            np.concatenate([traces[block, :, run] for run in runs], axis=-1)
            for traces in (measured, fitted, baselines)
        )
        typical = np.ma.median(np.ma.masked_invalid(f0[..., ::16]), axis=-1).filled(0).clip(0)
        levels.least_baseline[block] = np.fmax(
            LEAST_SHARE_OF_RMS * _rms(change), LEAST_SHARE_OF_MEDIAN * typical
        )
        levels.noise[block] = _rms(change - fit)
    return levels


def _rms(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(values**2, axis=-1) / np.isfinite(values).sum(axis=-1))


@dataclass(frozen=True)
class TrialRecord:
    """A trial's place in the stitched frames. A failed trial has a `failure` and no frames."""

    name: str
    frames: slice
    failure: str
    alignment_file: Path | None


class ImagingPath:
    """Sources, traces and images. Long arrays are read when indexed; what the files lack is empty.

    Positions are (y, x) in pixels from 0 on the registered canvas, and traces are in counts.
    """

    def __init__(
        self,
        number: int,
        trials: list[TrialRecord],
        params: dict[str, Any],
        axes: Axes,
        group: h5py.Group,
        per_trial: h5py.Group | None,
    ) -> None:
        self.number, self.trials = number, trials
        self._params, self._axes, self._stored, self._per_trial = params, axes, group, per_trial
        self.activity_channel = int(params.get("activityChannel", 1))
        """The glutamate channel, from 1."""
        self.coords_px = self._points("sources/spatial/coords")
        """(sources, 2) centroids."""
        self.n_sources = len(self.coords_px)
        self.n_frames = trials[-1].frames.stop if trials else 0

    def __repr__(self) -> str:
        return f"<path {self.number}: {self.n_sources} sources, {self.n_frames} frames>"

    def dff(
        self,
        sources: Any = EVERY,
        frames: slice = EVERY,
        *,
        channel: int | None = None,
        denoised: bool = False,
    ) -> np.ndarray:
        """Return `dF_ls / F0`, or `dF_denoised / F0`, as (sources, frames).

        `sources` is any index, from 0. `channel` counts from 1, and defaults to the glutamate channel.
        Discarded frames are NaN, and so are those with a `low_baseline`.
        """
        change = self.df_denoised if denoised else self.df_ls
        if len(change) != self.n_sources:
            raise GluflowError(f"These results hold no {'dF_denoised' if denoised else 'dF_ls'}.")
        return change[sources, self._channel_index(channel), frames] / self.baseline(sources, frames, channel)

    def baseline(self, sources: Any = EVERY, frames: slice = EVERY, channel: int | None = None) -> np.ndarray:
        """Return F0 as (sources, frames), NaN where it is too near zero to divide by."""
        index = self._channel_index(channel)
        f0 = self.f0[sources, index, frames]
        floor = self._levels.least_baseline[sources, index]
        return np.where(f0 > (floor[..., None] if f0.ndim > floor.ndim else floor), f0, np.nan)

    def low_baseline(
        self, sources: Any = EVERY, frames: slice = EVERY, channel: int | None = None
    ) -> np.ndarray:
        """Flag where F0 is at most zero, a fifth of the source's RMS dF, or a twentieth of its median F0."""
        known = np.isfinite(self.f0[sources, self._channel_index(channel), frames])
        return known & np.isnan(self.baseline(sources, frames, channel))

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """Yield stretches of frames that fit in memory for all sources, each with its trial's index."""
        step = max(256, BLOCK_SAMPLES // max(1, self.n_sources))
        for index, trial in enumerate(self.trials):
            for start in range(trial.frames.start, trial.frames.stop, step):
                yield index, slice(start, min(start + step, trial.frames.stop))

    def motion(self, trial: int) -> TrialMotion:
        """Read the alignment data of a trial, counted from 0."""
        record = self.trials[trial]
        if record.alignment_file is None:
            raise GluflowError(f"{record.name} has no alignment data. Copy the whole results folder.")
        return read_alignment(record.alignment_file, swapped=self._axes.swapped)

    @cached_property
    def frame_rate_hz(self) -> float | None:
        """The rate of the traces; None if the files do not record it."""
        if "frame_rate_hz" in self.details or not self._axes.swapped:
            return self.details.get("frame_rate_hz", self._params.get("analyzeHz"))
        # GIAnT ignores `analyzeHz` for raster data.
        usable = [
            index for index, trial in enumerate(self.trials) if trial.alignment_file and not trial.failure
        ]
        period_s = self.motion(usable[0]).frame_period_s if usable else None
        return 1 / period_s if period_s else None

    @cached_property
    def details(self) -> dict[str, Any]:
        """What only gluflow records, such as the measured indicator and detector; see docs/outputs.md."""
        group = self._group.get("gluflow", {})
        details = get_struct(group["measured"], self._axes) if "measured" in group else {}
        details |= {name: get_vector(group, name) for name in (*_VECTORS, *_PLANTED) if name in group}
        if "footprints" in group:
            details["footprints"] = self._axes.load(group["footprints"], 3, image=True)
            details["footprint_corners_px"] = self._axes.load(group["footprint_corners_px"])
        return details

    @cached_property
    def df_ls(self) -> Array:
        """(sources, channels, frames) least-squares dF."""
        return self._traces("sources/temporal/dF_ls")

    @cached_property
    def df_denoised(self) -> Array:
        """(sources, channels, frames) dF of the fitted events."""
        return self._traces("sources/temporal/dF_denoised")

    @cached_property
    def events(self) -> Array:
        """(sources, channels, frames) area of the transient that starts in each frame."""
        return self._traces("sources/temporal/events")

    @cached_property
    def f0(self) -> Array:
        """(sources, channels, frames) baseline."""
        return self._traces("sources/temporal/F0")

    @cached_property
    def snr(self) -> np.ndarray:
        """(sources,) signal-to-noise ratio."""
        snr = get_vector(self._group, "sources/temporal/SNR")
        return snr if snr.size else np.full(self.n_sources, np.nan)

    @cached_property
    def noise(self) -> np.ndarray:
        """(sources, channels) RMS of what `df_denoised` leaves of `df_ls`."""
        return self._levels.noise

    @cached_property
    def profiles(self) -> Array:
        """(sources, y, x) footprints."""
        return self._images("sources/spatial/profiles")

    @cached_property
    def mean_image(self) -> np.ndarray:
        """(channels, y, x), NaN where never seen."""
        name = "visualizations/mean_im"
        return self._images(name)[:] if name in self._group else np.zeros((0, 0, 0))

    @cached_property
    def activity_image(self) -> np.ndarray:
        """(y, x) evidence of release."""
        name = "visualizations/act_im"
        return self._images(name)[:] if name in self._group else np.full(self.mean_image.shape[1:], np.nan)

    @cached_property
    def shifts_px(self) -> np.ndarray:
        """(frames, 2) displacement of the tissue."""
        return np.column_stack([get_vector(self._group, f"frame_info/offline{axis}shifts") for axis in "YX"])

    @cached_property
    def discarded(self) -> np.ndarray:
        """(frames,) True for a frame left out of the analysis."""
        return get_vector(self._group, "frame_info/discard_frames") != 0

    @cached_property
    def z_depths(self) -> np.ndarray:
        """The depth of each plane; SLAP2 only."""
        return get_vector(self._group, "Z_depths" if "Z_depths" in self._group else "slap2/Z")

    @cached_property
    def global_f(self) -> np.ndarray:
        """(channels, frames) fluorescence of the whole field."""
        if "global/F" not in self._group:
            return np.full((len(self.mean_image), self.n_frames), np.nan)
        return self._axes.load(self._group["global/F"])

    @cached_property
    def roi_labels(self) -> list[str]:
        """The names of the users' ROIs."""
        return get_vector(self._group, "user_rois/labels").tolist()

    @cached_property
    def roi_masks(self) -> Array:
        """(ROIs, y, x), 1 inside."""
        return self._images("user_rois/mask")

    @cached_property
    def roi_f(self) -> Array:
        """(ROIs, channels, frames) summed fluorescence."""
        return self._traces("user_rois/F")

    @cached_property
    def roi_f_svd(self) -> Array:
        """(ROIs, channels, frames) mean fluorescence of the leading component."""
        return self._traces("user_rois/Fsvd")

    @cached_property
    def per_trial(self) -> dict[str, Array]:
        """Whichever exist of `snr`, `coords_px`, `peaks_px`, `profiles`, `mean_image` and `activity_image`.

        Each has a first axis of trials, and is NaN for a failed one.
        """
        if self._per_trial is None:
            return {}
        require_open(self._per_trial)
        axes = file_axes(self._per_trial.file, swapped=self._axes.swapped)
        return {
            name: read(self._per_trial[stored], axes)
            for name, (stored, read) in _PER_TRIAL.items()
            if stored in self._per_trial
        }

    @property
    def _group(self) -> h5py.Group:
        require_open(self._stored)
        return self._stored

    def _channel_index(self, channel: int | None) -> int:
        channel = self.activity_channel if channel is None else channel
        if not 1 <= channel <= self.f0.shape[1]:
            raise GluflowError(f"There is no channel {channel}: they count from 1 to {self.f0.shape[1]}.")
        return channel - 1

    @cached_property
    def _levels(self) -> Levels:
        kept = np.flatnonzero(~self.discarded) if self.discarded.size else np.arange(self.n_frames)
        measured = self.df_ls if len(self.df_ls) else self.df_denoised
        return measure_levels(
            measured, self.df_denoised if len(self.df_denoised) else measured, self.f0, kept
        )

    def _traces(self, name: str) -> Array:
        if name in self._group:
            return View(self._group[name], self._axes)
        return np.zeros((0, max(len(self.mean_image), self.activity_channel), self.n_frames))

    def _images(self, name: str) -> Array:
        if name in self._group:
            return _images(self._group[name], self._axes)
        return np.zeros((0, *self.mean_image.shape[1:]))

    def _points(self, name: str) -> np.ndarray:
        return _points(self._group[name], self._axes) if name in self._group else np.zeros((0, 2))


def _images(dataset: h5py.Dataset, axes: Axes) -> View:
    return View(dataset, axes, image=True, planar=True)


def _points(dataset: h5py.Dataset, axes: Axes) -> np.ndarray:
    return axes.to_points(axes.load(dataset))


_PER_TRIAL: dict[str, tuple[str, Any]] = {
    "snr": ("sources/temporal/per_trial_SNR", lambda dataset, axes: axes.load(dataset)),
    "coords_px": ("sources/spatial/per_trial_coords", _points),
    "profiles": ("sources/spatial/per_trial_profiles", _images),
    "peaks_px": ("visualizations/per_trial_act_im_peaks", _points),
    "mean_image": ("visualizations/per_trial_mean_im", _images),
    "activity_image": ("visualizations/per_trial_act_im", _images),
}
