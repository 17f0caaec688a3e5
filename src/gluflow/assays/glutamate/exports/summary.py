"""Writing `experiment_summary.h5` and `per_trial_summary.h5`, with our settings under GIAnT's names."""

import math
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from gluflow import __version__
from gluflow.assays.glutamate.sources import SOURCE_TESTS, TRACE_NAMES, Sources, TrialActivity, centroids
from gluflow.config.root import Settings
from gluflow.io.giant.axes import Axes
from gluflow.io.giant.hdf5 import (
    FORMAT_VERSION,
    Image,
    PatchWriter,
    View,
    as_struct,
    column,
    create_array,
    put_fields,
)
from gluflow.io.giant.imaging_path import PLANTED
from gluflow.registration.motion import Alignment
from gluflow.rois.roi import Roi, RoiTraces

BLOCK_SAMPLES = 2**21  # of traces that are copied at a time, to bound the memory

# HDF5 chunks of this size keep both one source's whole trace and all sources' short stretch quick to read.
CHUNK_TRACES = 32
MAX_CHUNK_FRAMES = 8192

_RECORDED = ("acquisition", "registration", "extraction", "rois", "slap2")  # the settings that decide numbers

# Writing one imaging path, a trial at a time.


@dataclass(frozen=True)
class PathContents:
    """What is known of a usable imaging path before its trials are read."""

    n_frames: Sequence[int]  # of each trial; 0 for a failed one
    alignment: Alignment
    sources: Sources
    rois: Sequence[Roi]


def frame_fields(n_frames: Sequence[int]) -> dict[str, Any]:
    """Return the bookkeeping that even a path without a usable trial has."""
    within_trials = np.concatenate([np.arange(1, count + 1, dtype=np.int32) for count in n_frames])
    return {
        "frame_info/trial_num_frames": column(np.array(n_frames, np.int32)),
        "frame_info/frame_line_idxs": column(within_trials),
    }


def put_trial_maps(
    group: h5py.Group,
    axes: Axes,
    alignment: Alignment,
    map_of: Callable[[int], tuple[np.ndarray, np.ndarray]],
) -> None:
    """Write how the common canvas lies in each trial; the displacements only if some trial is bent."""
    n_trials = len(alignment.trial_ids)
    affines = []
    displacements = None
    if alignment.bends.any():
        name = "frame_info/trial_alignment_displacement"
        shape = (n_trials, 2, *alignment.coverage.shape)
        displacements = create_array(
            group, name, axes, shape, np.float32, image=True, chunks=(1, *shape[1:]), compression=1
        )
    for index in range(n_trials):
        affine, displacement_px = axes.swap_map(*map_of(index))
        affines.append(affine)
        if displacements is not None:
            displacements[index] = displacement_px
    put_fields(group, {"frame_info/trial_alignment_affine": np.array(affines)}, axes)


class SummaryWriter:
    """Fills one imaging path's group of `experiment_summary.h5`, holding a block of frames at a time.

    Call `add_trial` for every usable trial, and then `finish`.

    Parameters
    ----------
    group : h5py.Group
        The path's group, open for writing.
    axes : Axes
        Turns our (y, x) order into the file's.
    contents : PathContents
    """

    def __init__(self, group: h5py.Group, axes: Axes, contents: PathContents) -> None:
        self._group = group
        self._axes = axes
        self._contents = contents
        self._starts = np.cumsum([0, *contents.n_frames])
        self._series: dict[str, View] = {}
        self._snr: list[np.ndarray] = []
        self._put_sources(contents.sources)
        self._put_rois(contents.rois)

    def add_trial(
        self, index: int, activity: TrialActivity, traces: Any, roi_traces: RoiTraces | None
    ) -> None:
        """Add a usable trial. `traces` are read by slice; missing `roi_traces` become NaN."""
        frames = slice(self._starts[index], self._starts[index + 1])
        self._snr.append(activity.snr)
        per_frame = {
            "frame_info/offlineYshifts": activity.shifts_px[:, 0].astype(float),
            "frame_info/offlineXshifts": activity.shifts_px[:, 1].astype(float),
            "frame_info/discard_frames": (activity.excluded != 0).astype(np.int8),
            "gluflow/discard_reasons": activity.excluded,
        }
        for name, values in per_frame.items():
            self._array(name, (self._starts[-1], 1), values.dtype)[frames] = values
        self._array("global/F", (len(activity.global_f), self._starts[-1]))[:, frames] = activity.global_f
        has_sources = len(activity.snr) > 0
        if has_sources:
            for name in TRACE_NAMES:
                self._copy_traces(f"sources/temporal/{name}", traces[name], frames)
        if self._contents.rois:
            missing = np.broadcast_to(np.nan, (len(self._contents.rois), *activity.global_f.shape))
            self._copy_traces("user_rois/F", roi_traces.f if roi_traces else missing, frames)
            self._copy_traces("user_rois/Fsvd", roi_traces.f_svd if roi_traces else missing, frames)
            self._copy_traces("gluflow/roi_f0", roi_traces.f0 if roi_traces else missing, frames)

    def finish(self) -> None:
        """Write what needs every trial."""
        with np.errstate(invalid="ignore"):
            snr = np.nansum(self._snr, axis=0, dtype=float) / np.isfinite(self._snr).sum(axis=0)
        put_fields(self._group, {"sources/temporal/SNR": column(snr)}, self._axes)

    def _array(self, name: str, shape: tuple[int, ...], dtype: Any = float, **options: Any) -> View:
        if name not in self._series:
            self._series[name] = create_array(self._group, name, self._axes, shape, dtype, **options)
        return self._series[name]

    def _copy_traces(self, name: str, traces: Any, frames: slice) -> None:
        n_traces, n_channels, n_frames = traces.shape
        step = max(256, BLOCK_SAMPLES // (n_traces * n_channels))
        chunks = (CHUNK_TRACES, n_channels, min(step, MAX_CHUNK_FRAMES))
        target = self._array(name, (n_traces, n_channels, self._starts[-1]), chunks=chunks)
        # Read whole chunks of the source, so that none is read twice.
        stored_frames = getattr(traces, "chunks", (1,))[-1]
        step = max(1, step // stored_frames) * stored_frames
        for start in range(0, n_frames, step):
            stop = min(start + step, n_frames)
            target[:, :, frames.start + start : frames.start + stop] = traces[:, :, start:stop]

    def _put_sources(self, sources: Sources) -> None:
        centres_px = centroids(sources.footprints, sources.corners_px)
        fields = {
            "visualizations/act_im": Image(sources.activity_image[None].astype(float)),
            "visualizations/act_im_peaks": self._axes.to_locations(sources.peaks_px),
            "sources/spatial/coords": self._axes.to_locations(centres_px),
            "gluflow/scores": column(sources.scores),
            **{f"gluflow/{name}": column(getattr(sources.tests, name)) for name in SOURCE_TESTS},
            **{
                f"gluflow/planted_{name}": column(getattr(sources.planted, name).astype(float))
                for name in PLANTED
            },
            "gluflow/footprints": Image(sources.footprints),
            "gluflow/footprint_corners_px": sources.corners_px,
            "gluflow/merged_into": column(sources.edited.merged_into),
            "gluflow/added_px": sources.edited.added_px,
            "gluflow/refused_edits": column(sources.edited.refused),
        }
        put_fields(self._group, fields, self._axes)
        patches = list(zip(sources.footprints, sources.corners_px, strict=True))
        self._put_patches("sources/spatial/profiles", patches, np.float32)

    def _put_rois(self, rois: Sequence[Roi]) -> None:
        labels = column([roi.label for roi in rois])
        roles = column([roi.role for roi in rois])
        put_fields(self._group, {"user_rois/labels": labels, "gluflow/roi_roles": roles}, self._axes)
        patches = [(roi.pixels.patch, roi.pixels.corner_px) for roi in rois]
        self._put_patches("user_rois/mask", patches, np.uint8)

    def _put_patches(self, name: str, patches: list[tuple[np.ndarray, Any]], dtype: Any) -> None:
        if patches:
            shape = (len(patches), *self._contents.alignment.coverage.shape)
            writer = PatchWriter(self._group, name, self._axes, shape, dtype)
            for index, (patch, corner_px) in enumerate(patches):
                writer.put((index,), patch, corner_px)


class PerTrialWriter:
    """Fills a path's group of `per_trial_summary.h5`. Trials that are never added stay NaN."""

    def __init__(self, group: h5py.Group, axes: Axes, contents: PathContents) -> None:
        self._group = group
        self._axes = axes
        self._corners_px = contents.sources.corners_px
        self._failed = [index for index, count in enumerate(contents.n_frames) if not count]
        n_trials = len(contents.n_frames)
        n_sources = len(self._corners_px)
        n_channels, *canvas = contents.alignment.mean_image.shape
        self._means = self._images("per_trial_mean_im", (n_trials, n_channels, *canvas))
        self._activities = self._images("per_trial_act_im", (n_trials, *canvas))
        self._snr = np.full((n_trials, n_sources), np.nan)
        self._centres_px = np.full((n_trials, n_sources, 2), np.nan)
        self._peaks_px = [np.zeros((0, 2))] * n_trials
        if n_sources:
            name = "sources/spatial/per_trial_profiles"
            shape = (n_trials, n_sources, *canvas)
            self._profiles = PatchWriter(group, name, axes, shape, np.float32)

    def add_trial(self, index: int, activity: TrialActivity) -> None:
        """Add a usable trial."""
        self._means[index] = activity.mean_image
        self._activities[index] = activity.activity_image
        self._snr[index] = activity.snr
        self._peaks_px[index] = activity.peaks_px
        self._centres_px[index] = centroids(activity.profiles, self._corners_px)
        for source, (patch, corner_px) in enumerate(zip(activity.profiles, self._corners_px, strict=True)):
            if np.isnan(patch).all():  # out of view in this trial
                self._profiles.put_missing([(index, source)])
            else:
                self._profiles.put((index, source), patch, corner_px)

    def finish(self) -> None:
        """Write what needs every trial."""
        counts = np.array([len(peaks) for peaks in self._peaks_px], np.int32)
        peaks_px = np.full((len(counts), counts.max(), 2), np.nan)
        is_filled = np.arange(counts.max()) < counts[:, None]
        peaks_px[is_filled] = np.concatenate(self._peaks_px)
        fields = {
            "visualizations/per_trial_act_im_peaks": self._axes.to_locations(peaks_px),
            "visualizations/per_trial_num_peaks": column(counts),
            "sources/spatial/per_trial_coords": self._axes.to_locations(self._centres_px),
            "sources/temporal/per_trial_SNR": self._snr,
        }
        put_fields(self._group, fields, self._axes)
        n_sources = len(self._corners_px)
        if n_sources:
            for index in self._failed:
                self._profiles.put_missing([(index, source) for source in range(n_sources)])

    def _images(self, name: str, shape: tuple[int, ...]) -> View:
        chunks = (*[1] * (len(shape) - 2), *shape[-2:])
        options: dict[str, Any] = {"image": True, "planar": True, "fillvalue": np.nan, "compression": 1}
        name = f"visualizations/{name}"
        return create_array(self._group, name, self._axes, shape, np.float32, chunks=chunks, **options)


# Our settings under GIAnT's names, and the record of what made a file.


def versions() -> dict[str, Any]:
    """Return the fields that every file's `gluflow` group holds."""
    libraries = {"python": platform.python_version(), "numpy": np.__version__, "h5py": h5py.__version__}
    return {"format_version": FORMAT_VERSION, "version": __version__, "libraries": libraries}


def recorded_settings(settings: Settings, sections: tuple[str, ...] = _RECORDED) -> dict[str, Any]:
    """Return the versions, and the settings that decide the numbers."""
    return versions() | {"settings": as_struct(settings.model_dump(mode="json", include=set(sections)))}


def align_params(settings: Settings) -> dict[str, Any]:
    """Return StripRegistration's parameters, where ours have a counterpart."""
    halvings = math.log2(settings.registration.bin_frames)
    return {
        "maxshift": settings.registration.max_shift_px,
        "removeLines": settings.acquisition.flyback_lines,
        "ds_time": halvings if halvings.is_integer() else None,
        "frameRate": settings.acquisition.frame_rate_hz or 0,
        "saveTif": settings.export.own_canvas_movie in (None, "tif"),
    }


def analysis_params(settings: Settings, *, is_slap2: bool) -> dict[str, Any]:
    """Return SILo's parameters, where ours have a counterpart. What is left to be estimated is None."""
    extraction = settings.extraction
    return {
        "isSLAP2": is_slap2,
        "activityChannel": extraction.activity_channel,
        "analyzeHz": settings.slap2.analysis_rate_hz if is_slap2 else None,
        "sigma_px": extraction.width_px,
        "tau_s": extraction.decay_s,
        "tau2_s": extraction.second_decay_s,
        "baselineWindow_Glu_s": extraction.baseline_window_s,
        "photonScale": extraction.detector_gain,
        "drawUserRois": settings.annotations is not None,
    }
