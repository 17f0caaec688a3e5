"""Synapses and their activity, on the common canvas and in (y, x) order."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Indicator:
    """The shape of one release in time and space."""

    decay_s: float
    rise_s: float
    width_px: float  # standard deviation of a typical footprint


def _nothing() -> np.ndarray:
    return np.zeros(0)


SOURCE_TESTS = ("misfit", "reliability", "agreement", "drift_widths")


@dataclass(frozen=True)
class FitTests:
    """How well the model fits the evidence. The arrays are the fields of `SourceTests`, for each source."""

    misfit: np.ndarray = field(default_factory=_nothing)
    reliability: np.ndarray = field(default_factory=_nothing)
    agreement: np.ndarray = field(default_factory=_nothing)
    drift_widths: np.ndarray = field(default_factory=_nothing)
    noise_ratio: float = 1.0  # the residual's variance over that of shot noise, in the calmer tissue
    decay_s: float = 0.0  # with which the traces fall, even if another was given; 0 if it is unknown
    sudden_drops: float = 0.0  # of the traces, for each sudden rise


@dataclass(frozen=True)
class Planted:
    """Synapses that were added to a sample of the frames. There are none if the field has no room."""

    dff: np.ndarray = field(default_factory=_nothing)  # (synapses,) of each one's releases
    found: np.ndarray = field(default_factory=_nothing)  # (synapses,) bool
    recovered: np.ndarray = field(default_factory=_nothing)  # (synapses,) measured over true dF, or NaN
    sample_s: float = 0.0


@dataclass(frozen=True)
class Edited:
    """What the user's merges and additions have done. The arrays are empty where there were none."""

    merged_into: np.ndarray = field(default_factory=_nothing)  # (sources,) a number from 1, or 0
    added_px: np.ndarray = field(default_factory=_nothing)  # (sources, 2) the user's click, or NaN
    refused: list[str] = field(default_factory=list)  # a sentence for each edit that could not be made

    @classmethod
    def none(cls, n_sources: int) -> "Edited":
        """Return the state before the first edit."""
        return cls(np.zeros(n_sources, int), np.full((n_sources, 2), np.nan))

    def touched(self) -> np.ndarray:
        """Return the rows of the sources that were added, or are a merge or a part of one."""
        if not len(self.merged_into):
            return np.zeros(0, int)
        own = np.flatnonzero((self.merged_into > 0) | np.isfinite(self.added_px[:, 0]))
        return np.union1d(own, self.merged_into[self.merged_into > 0] - 1)

    def take(self, kept: np.ndarray) -> "Edited":
        """Return the edits of the sources in a mask, which must hold all that were `touched`."""
        if not len(self.merged_into):
            return self
        new_numbers = np.r_[0, np.cumsum(kept)]
        return replace(self, merged_into=new_numbers[self.merged_into[kept]], added_px=self.added_px[kept])


@dataclass(frozen=True)
class Clips:
    """Each source's mean event as a short movie, centred on the pixel nearest to its peak."""

    frames: np.ndarray = field(default_factory=_nothing)  # (sources, lags, side, side) in SDs of the noise
    lags_s: np.ndarray = field(default_factory=_nothing)

    def take(self, rows: np.ndarray | slice) -> "Clips":
        """Return the clips of some sources."""
        return replace(self, frames=self.frames[rows]) if len(self.frames) else self


@dataclass(frozen=True)
class Sources:
    """The accepted sources of one imaging path; there may be none.

    A footprint is a square patch that sums to one. Its first pixel lies at `corners_px`; any part of it
    beyond the canvas is zero.
    """

    peaks_px: np.ndarray  # (sources, 2) fitted centres
    corners_px: np.ndarray  # (sources, 2) integers
    footprints: np.ndarray  # (sources, side, side) float32
    scores: np.ndarray  # (sources,) evidence, in standard deviations of the null
    threshold: float  # the least score accepted
    activity_image: np.ndarray  # (y, x) scores, NaN where nothing was searched
    indicator: Indicator
    estimated: list[str]  # the fields of `indicator` measured from the data, not given or assumed
    crowding: float = 0.0  # for which the filter in time was made
    null_spread: float = 1.0  # by which the scores were divided, for noise beyond the model
    tests: FitTests = field(default_factory=FitTests)
    planted: Planted = field(default_factory=Planted)
    edited: Edited = field(default_factory=Edited)
    clips: Clips = field(default_factory=Clips)

    @property
    def in_fit(self) -> np.ndarray:
        """Which sources get traces: all but those that were merged into another."""
        merged_into = self.edited.merged_into
        return merged_into == 0 if len(merged_into) else np.ones(len(self.scores), bool)

    def fitted(self) -> "Sources":
        """Return the footprints of those that are `in_fit`, for extraction."""
        names = ("peaks_px", "corners_px", "footprints", "scores")
        return replace(self, **{name: getattr(self, name)[self.in_fit] for name in names}, edited=Edited())

    def for_all(self, of_fitted: np.ndarray) -> np.ndarray:
        """Spread a row for each `fitted` source over all of them. The others get NaN."""
        if self.in_fit.all():
            return of_fitted
        spread = np.full((len(self.scores), *of_fitted.shape[1:]), np.nan, of_fitted.dtype)
        spread[self.in_fit] = of_fitted
        return spread


def centroids(patches: np.ndarray, corners_px: np.ndarray) -> np.ndarray:
    """Return the (y, x) centre of mass of each patch's positive part; NaN where there is none."""
    weights = np.fmax(patches, 0).astype(float)
    _, height, width = weights.shape
    y_moment = weights.sum(axis=2) @ np.arange(height)
    x_moment = weights.sum(axis=1) @ np.arange(width)
    totals = weights.sum(axis=(1, 2))
    with np.errstate(invalid="ignore"):
        return corners_px + np.column_stack([y_moment, x_moment]) / totals[:, None]


@dataclass(frozen=True)
class TrialActivity:
    """What one trial adds to the summaries, besides the long arrays named in `TRACE_NAMES`.

    Those are stored beside it as (sources, channels, frames) float32, in counts summed over the footprint,
    and are read by slice. They are NaN in discarded frames, except `F0`.
    """

    shifts_px: np.ndarray  # (frames, 2) on the common canvas
    excluded: np.ndarray  # (frames,) uint8 of `Excluded`
    global_f: np.ndarray  # (channels, frames) above the detector's offset
    snr: np.ndarray  # (sources,)
    profiles: np.ndarray  # (sources, side, side) measured in this trial, placed as the footprints are
    mean_image: np.ndarray  # (channels, y, x) on the common canvas
    activity_image: np.ndarray  # (y, x) from this trial alone
    peaks_px: np.ndarray  # (peaks, 2) of that image


@dataclass(frozen=True)
class RawMoments:
    """A few moments of a trial before registration, kept so that the report needs no raw file."""

    spans: np.ndarray  # (moments, 2) the first frame of each, and the one after its last
    images: np.ndarray  # (moments, y, x) their means on the common canvas, perhaps averaged in squares


TRACE_NAMES = ("dF_ls", "dF_denoised", "events", "F0")


@dataclass(frozen=True)
class Evidence:
    """What is stored beside a trial's segments of evidence."""

    lengths: list[int]  # of each segment, in bins
    rate_hz: float  # of the frames
    absorbed: np.ndarray  # (segments, lags); see `Flattened`
    with_background: list[int] = field(default_factory=list)  # the segments from which one was removed


# Releases of the sources, as tables and pages list them.


class Events(NamedTuple):
    """Events of one trial, ordered by frame. Indices count from 0, and frames through all trials."""

    trial: int
    source: np.ndarray
    frame: np.ndarray
    area: np.ndarray  # counts x frames
    peak_dff: np.ndarray  # NaN where the baseline is too low
    size_sd: np.ndarray  # the matched filter's response, in standard deviations of its noise
