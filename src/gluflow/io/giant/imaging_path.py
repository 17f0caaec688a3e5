"""One imaging path of the results: its trials, and what is derived from its stored arrays, such as dF/F."""

import math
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
from gluflow.io.giant.hdf5 import get_struct, get_vector
from gluflow.io.giant.path_arrays import PathArrays

# Names in a path's `gluflow` group: the tests of each source's fit, and of the synapses added as a check.
SOURCE_TESTS = ("misfit", "reliability", "agreement", "drift_widths")
PLANTED = ("dff", "found", "recovered")
_DETAIL_VECTORS = (
    "scores",
    "discard_reasons",
    "roi_roles",
    "trial_rates_hz",
    "warnings",
    "refused_edits",
    "twin_path",
    "twin_source",
    "rows_in_search",
    *SOURCE_TESTS,
    *(f"planted_{name}" for name in PLANTED),
)

# F0 must exceed both of these floors for dF to be divided by it.
MIN_F0_OVER_RMS_DF = 0.2  # a lower F0 would give dF/F an RMS above five
MIN_F0_OVER_MEDIAN_F0 = 0.05  # a dip this deep would inflate dF/F twentyfold

# The floors and the noise are measured on a sample, so that their cost does not grow with the recording.
SAMPLE_RUNS = 16
SAMPLE_RUN_FRAMES = 256
F0_SAMPLE_STEP = 16  # frames; F0 is smooth, so its median needs few of them
SOURCES_AT_ONCE = 256

BLOCK_SAMPLES = 2**20  # sources × frames in each of `ImagingPath.blocks`
MIN_BLOCK_FRAMES = 256

EVERY = slice(None)


class Levels(NamedTuple):
    """Each trace's lowest usable F0, and its noise. Both are (sources, channels), in counts."""

    least_baseline: np.ndarray
    noise: np.ndarray


def measure_levels(measured: Any, fitted: Any, baselines: Any, kept_frames: np.ndarray) -> Levels:
    """Measure `Levels` on evenly spaced runs of frames.

    `measured` (dF_ls), `fitted` (dF_denoised) and `baselines` (F0) are (sources, channels, frames).
    """
    runs = _sample_runs(kept_frames)
    least_baseline = np.zeros(baselines.shape[:2])
    noise = np.zeros(baselines.shape[:2])
    for first in range(0, len(baselines), SOURCES_AT_ONCE):
        sources = slice(first, first + SOURCES_AT_ONCE)
        df = _read_runs(measured, sources, runs)
        df_fitted = _read_runs(fitted, sources, runs)
        least_baseline[sources] = _least_baseline(df, _read_runs(baselines, sources, runs))
        noise[sources] = _rms(df - df_fitted)
    return Levels(least_baseline, noise)


def _sample_runs(kept_frames: np.ndarray) -> list[slice]:
    spacing = max(SAMPLE_RUN_FRAMES, math.ceil(len(kept_frames) / SAMPLE_RUNS))
    starts = kept_frames[::spacing] if len(kept_frames) else [0]
    return [slice(start, start + SAMPLE_RUN_FRAMES) for start in starts]


def _least_baseline(df: np.ndarray, f0: np.ndarray) -> np.ndarray:
    known_f0 = np.ma.masked_invalid(f0[..., ::F0_SAMPLE_STEP])
    median_f0 = np.ma.median(known_f0, axis=-1).filled(0).clip(0)
    return np.fmax(MIN_F0_OVER_RMS_DF * _rms(df), MIN_F0_OVER_MEDIAN_F0 * median_f0)


def _read_runs(traces: Any, sources: slice, runs: list[slice]) -> np.ndarray:
    return np.concatenate([traces[sources, :, run] for run in runs], axis=-1)


def _rms(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.nansum(values**2, axis=-1) / np.isfinite(values).sum(axis=-1))


@dataclass(frozen=True)
class TrialRecord:
    """One trial, and where its frames lie in the traces, which join all trials end to end.

    Attributes
    ----------
    name : str
        The trial's name, usually that of its movie.
    frames : slice
        Its frames in the traces, from 0. Empty for a failed trial.
    failure : str
        Why the trial could not be used, or "".
    alignment_file : pathlib.Path or None
        Its `_ALIGNMENTDATA.h5`, if that is in the results folder.

    Examples
    --------
    >>> by_trial = {trial.name: path.dff(frames=trial.frames) for trial in path.trials if not trial.failure}
    """

    name: str
    frames: slice
    failure: str
    alignment_file: Path | None


class ImagingPath(PathArrays):
    """The sources (synapses), traces and images of one field. Get it from `Results.path`.

    Positions are (y, x) in pixels from 0 on the registered canvas, with y the scan line. Traces are in
    counts above the detector's offset, and join all trials end to end. What the files lack is empty.

    Long arrays are a `View`, which reads only what is indexed: `path.df_ls[3, 0]` is one trace, and
    `path.df_ls[:]` all of them. The others are read when first asked for. Both need the results to be open.

    Attributes
    ----------
    number : int
        The path's number, from 1.
    trials : list of TrialRecord
        Every trial in order, failed ones included.
    n_sources : int
        How many sources there are, including any that you rejected or merged in the report.
    n_frames : int
        The frames of all trials together.
    activity_channel : int
        The glutamate channel, from 1.
    coords_px : (n_sources, 2) ndarray
        Each source's (y, x) centroid.

    Examples
    --------
    >>> path = results.path()
    >>> y, x = path.coords_px[0]
    >>> clear_traces = path.dff(path.snr > 3)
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
        n_frames = trials[-1].frames.stop if trials else 0
        activity_channel = int(params.get("activityChannel", 1))
        super().__init__(group, per_trial, axes, n_frames=n_frames, activity_channel=activity_channel)
        self._params = params
        self.number = number
        self.trials = trials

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
        """Return dF/F: `df_ls / f0`, or `df_denoised / f0`.

        Parameters
        ----------
        sources : int, slice, list of int or boolean vector
            Which sources, from 0. Default: all.
        frames
            Which frames, from 0, such as `path.trials[0].frames`. Default: all.
        channel
            From 1. Default: the glutamate channel.
        denoised
            Use the fitted transients instead of the least-squares trace.

        Returns
        -------
        (n_sources, n_frames) ndarray
            A fraction, so 1 is a doubling; (n_frames,) if `sources` is one number. NaN in `discarded`
            frames, and where there is a `low_baseline`.

        Raises
        ------
        GluflowError
            There is no such channel, or the results lack that kind of trace.

        Notes
        -----
        F0 includes any background under the footprint, which makes dF/F smaller than the synapse's own.

        Examples
        --------
        >>> everything = path.dff()
        >>> first_trial = path.dff(0, path.trials[0].frames, denoised=True)
        """
        df = self.df_denoised if denoised else self.df_ls
        if len(df) != self.n_sources:
            raise GluflowError(f"These results hold no {'dF_denoised' if denoised else 'dF_ls'}.")
        return df[sources, self._channel_index(channel), frames] / self.baseline(sources, frames, channel)

    def baseline(self, sources: Any = EVERY, frames: slice = EVERY, channel: int | None = None) -> np.ndarray:
        """Return the F0 that `dff` divides by.

        Parameters
        ----------
        sources, frames, channel
            As for `dff`.

        Returns
        -------
        (n_sources, n_frames) ndarray
            In counts. It is `f0`, but NaN where there is a `low_baseline`.

        Examples
        --------
        >>> resting_counts = np.nanmedian(path.baseline(), axis=1)
        """
        index = self._channel_index(channel)
        f0 = self.f0[sources, index, frames]
        floor = self._levels.least_baseline[sources, index]
        if f0.ndim > floor.ndim:  # unless a single frame was asked for
            floor = floor[..., None]
        return np.where(f0 > floor, f0, np.nan)

    def low_baseline(
        self, sources: Any = EVERY, frames: slice = EVERY, channel: int | None = None
    ) -> np.ndarray:
        """Flag where F0 is too near zero to divide by.

        That is at most zero, a fifth of the source's RMS dF, or a twentieth of its median F0. The usual
        cause is a wrong `extraction.detector_offset`.

        Parameters
        ----------
        sources, frames, channel
            As for `dff`.

        Returns
        -------
        (n_sources, n_frames) ndarray of bool
            False where F0 is itself missing.

        Examples
        --------
        >>> affected_sources = np.flatnonzero(path.low_baseline().any(axis=1))
        """
        known = np.isfinite(self.f0[sources, self._channel_index(channel), frames])
        return known & np.isnan(self.baseline(sources, frames, channel))

    def roi_dff(self, rois: Any = EVERY, frames: slice = EVERY, *, channel: int | None = None) -> np.ndarray:
        """Return the dF/F of the ROIs that you drew: `roi_f` against `roi_f0`.

        Parameters
        ----------
        rois : int, slice, list of int or boolean vector
            Which ROIs, from 0 in the order of `roi_labels`. Default: all.
        frames, channel
            As for `dff`.

        Returns
        -------
        (n_rois, n_frames) ndarray
            NaN in `discarded` frames, and for an ROI whose F0 is near zero, by the rule of `low_baseline`.

        Raises
        ------
        GluflowError
            The results hold no baselines of the ROIs.

        Examples
        --------
        >>> soma_dff = path.roi_dff(path.roi_labels.index("soma"))
        """
        if len(self.roi_f0) != len(self.roi_f):
            raise GluflowError("These results hold no baselines of the ROIs. Run gluflow on them again.")
        index = self._channel_index(channel)
        f0, floor = self.roi_f0[rois, index, frames], self._least_roi_baseline[rois, index]
        f0 = np.where(f0 > (floor[..., None] if f0.ndim > floor.ndim else floor), f0, np.nan)
        return self.roi_f[rois, index, frames] / f0 - 1

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """Split the frames into blocks that fit in memory for all sources. No block spans two trials.

        Yields
        ------
        trial : int
            An index into `trials`.
        frames : slice
            The block's frames in the traces.

        Examples
        --------
        >>> peak = np.full(path.n_sources, np.nan)
        >>> for trial, frames in path.blocks():
        ...     peak = np.fmax(peak, np.fmax.reduce(path.dff(frames=frames), axis=1))
        """
        block_frames = max(MIN_BLOCK_FRAMES, BLOCK_SAMPLES // max(1, self.n_sources))
        for index, trial in enumerate(self.trials):
            for start in range(trial.frames.start, trial.frames.stop, block_frames):
                yield index, slice(start, min(start + block_frames, trial.frames.stop))

    def motion(self, trial: int) -> TrialMotion:
        """Read one trial's alignment data.

        Parameters
        ----------
        trial
            An index into `trials`, from 0.

        Returns
        -------
        TrialMotion
            The displacements in pixels against the trial's own template, and its mean image.

        Raises
        ------
        GluflowError
            The trial's `_ALIGNMENTDATA.h5` is not in the results folder.

        Examples
        --------
        >>> dy_px, dx_px = path.motion(0).binned_shifts_px.T
        """
        record = self.trials[trial]
        if record.alignment_file is None:
            raise GluflowError(f"{record.name} has no alignment data. Copy the whole results folder.")
        return read_alignment(record.alignment_file, swapped=self._axes.swapped)

    @cached_property
    def frame_rate_hz(self) -> float | None:
        """Frames per second of the traces.

        Returns
        -------
        float or None
            None if the files do not record it. Each trial's own rate is in `details["trial_rates_hz"]`.

        Examples
        --------
        >>> recorded_s = path.n_frames / path.frame_rate_hz
        """
        if "frame_rate_hz" in self.details:
            return self.details["frame_rate_hz"]
        is_slap2 = not self._axes.swapped
        if is_slap2:
            return self._params.get("analyzeHz")
        # GIAnT ignores `analyzeHz` for raster data, and keeps the raw frames.
        for index, trial in enumerate(self.trials):
            if trial.alignment_file and not trial.failure:
                period_s = self.motion(index).frame_period_s
                return 1 / period_s if period_s else None
        return None

    @cached_property
    def trial_times_s(self) -> np.ndarray:
        """When each frame began, from the start of its own trial.

        Returns
        -------
        (n_frames,) ndarray
            In seconds, from the file's own time stamps where it has them, so that dropped frames leave a
            gap. Otherwise frames are spaced by the frame rate, or NaN if that is unknown too.

        Examples
        --------
        >>> frames = path.trials[0].frames
        >>> plt.plot(path.trial_times_s[frames], path.dff(0, frames))
        """
        if "gluflow/frame_times_s" in self._group:
            return get_vector(self._group, "gluflow/frame_times_s")
        pairs = zip(self._frame_counts, self._trial_rates_hz, strict=True)
        return np.concatenate([np.zeros(0), *(np.arange(count) / rate_hz for count, rate_hz in pairs)])

    @cached_property
    def trial_starts_s(self) -> np.ndarray:
        """When each trial began, from the start of the experiment's first recording.

        Returns
        -------
        (n_trials,) ndarray
            In seconds. Pauses and failed trials leave gaps. Where the files do not date their trials,
            each starts where the one before ends, and `details["pauses_known"]` is false or absent.

        Examples
        --------
        >>> intervals_s = np.diff(path.trial_starts_s)
        """
        if "gluflow/trial_starts_s" in self._group:
            return get_vector(self._group, "gluflow/trial_starts_s")
        durations_s = np.where(self._frame_counts, self._frame_counts / self._trial_rates_hz, 0)
        return np.cumsum(durations_s) - durations_s

    @cached_property
    def experiment_times_s(self) -> np.ndarray:
        """When each frame began, on the clock that all trials and imaging paths share.

        Returns
        -------
        (n_frames,) ndarray
            In seconds: `trial_times_s` plus the `trial_starts_s` of the frame's trial.

        Examples
        --------
        >>> plt.plot(path.experiment_times_s, path.dff(0))
        """
        return self.trial_times_s + np.repeat(self.trial_starts_s, self._frame_counts)

    @cached_property
    def details(self) -> dict[str, Any]:
        """What only gluflow records, such as the measured indicator and detector.

        Returns
        -------
        dict
            Numbers and arrays by name, such as `decay_s`, `width_px`, and each source's `scores` and
            `reliability`. docs/outputs.md lists them all. Empty for GIAnT's results.

        Examples
        --------
        >>> decay_ms = 1000 * path.details["decay_s"]
        """
        group = self._group.get("gluflow", {})
        details = get_struct(group["measured"], self._axes) if "measured" in group else {}
        details |= {name: get_vector(group, name) for name in _DETAIL_VECTORS if name in group}
        if "footprints" in group:
            details["footprints"] = self._axes.load(group["footprints"], 3, image=True)
            details["footprint_corners_px"] = self._axes.load(group["footprint_corners_px"])
        if "added_px" in group:
            details["added_px"] = self._axes.load(group["added_px"])
        return details

    @cached_property
    def merged_into(self) -> np.ndarray:
        """The source into which you merged each source. One that was merged has no traces of its own.

        Returns
        -------
        (n_sources,) ndarray of int
            Its number, from 1, or 0 for a source that was not merged.

        Examples
        --------
        >>> parts_of_source_20 = np.flatnonzero(path.merged_into == 20)
        """
        numbers = get_vector(self._group, "gluflow/merged_into").astype(int)
        return numbers if numbers.size else np.zeros(self.n_sources, int)

    @cached_property
    def noise(self) -> np.ndarray:
        """The noise of each trace: the RMS of `df_ls - df_denoised`, over a sample of the frames.

        Returns
        -------
        (n_sources, n_channels) ndarray
            In counts.

        Examples
        --------
        >>> trace_in_sd = path.df_ls[3, 0] / path.noise[3, 0]
        """
        return self._levels.noise

    @property
    def _frame_counts(self) -> np.ndarray:
        return np.array([trial.frames.stop - trial.frames.start for trial in self.trials], int)

    @property
    def _trial_rates_hz(self) -> np.ndarray:
        return self.details.get("trial_rates_hz", np.full(len(self.trials), self.frame_rate_hz or np.nan))

    def _channel_index(self, channel: int | None) -> int:
        channel = self.activity_channel if channel is None else channel
        if not 1 <= channel <= self.f0.shape[1]:
            raise GluflowError(f"There is no channel {channel}: they count from 1 to {self.f0.shape[1]}.")
        return channel - 1

    @property
    def _kept_frames(self) -> np.ndarray:
        return np.flatnonzero(~self.discarded) if self.discarded.size else np.arange(self.n_frames)

    @cached_property
    def _least_roi_baseline(self) -> np.ndarray:
        runs = _sample_runs(self._kept_frames)
        f0 = _read_runs(self.roi_f0, EVERY, runs)
        return _least_baseline(_read_runs(self.roi_f, EVERY, runs) - f0, f0)

    @cached_property
    def _levels(self) -> Levels:
        # Where the files hold only one kind of dF, it stands in for the other.
        measured = self.df_ls if len(self.df_ls) else self.df_denoised
        fitted = self.df_denoised if len(self.df_denoised) else measured
        return measure_levels(measured, fitted, self.f0, self._kept_frames)
