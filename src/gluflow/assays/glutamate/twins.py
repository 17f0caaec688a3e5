"""Twins: one synapse that two imaging paths both show, as neighbouring planes and touching fields do."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import spatial

REACH_WIDTHS = 2.5
LEAST_CORRELATION = 0.5  # of the denoised traces; independent synapses stay far below it
MOST_MOTION_APART_PX = 0.5  # RMS, between fields that move alike


class PathSources(NamedTuple):
    """One imaging path's sources. Places and widths share a unit with those of its neighbours."""

    places: np.ndarray  # (sources, 2)
    width: float
    times_s: np.ndarray  # (frames,) rising
    shifts_px: np.ndarray  # (frames, 2)
    read_traces: Callable[[], np.ndarray]  # (sources, frames) denoised


def pair_sources(
    one: PathSources, other: PathSources, offsets: Iterable[tuple[float, float]] = ((0, 0),)
) -> list[tuple[float, int, int]]:
    """Find the sources of two paths that lie in one place and release together.

    Parameters
    ----------
    one, other : PathSources
    offsets : iterable of (y, x)
        Each way in which the second path's places may lie from the first's.

    Returns
    -------
    list of (correlation, source of `one`, source of `other`)
        Sources count from 0.
    """
    apart = np.min([spatial.distance.cdist(one.places, other.places + each) for each in offsets], axis=0)
    near = np.argwhere(apart < REACH_WIDTHS * max(one.width, other.width)).tolist()
    pairs = []
    for i, j in near:
        first, second = one.read_traces()[i], _at_times(one.times_s, other.times_s, other.read_traces()[j])
        both = np.isfinite(first + second)
        if both.sum() > 2 and first[both].std() * second[both].std() > 0:
            pairs.append((float(np.corrcoef(first[both], second[both])[0, 1]), i, j))
    return [pair for pair in pairs if pair[0] > LEAST_CORRELATION]


def move_alike(one: PathSources, other: PathSources) -> bool:
    """Whether the tissue moves the same way in two paths."""
    shifts_px = np.column_stack([_at_times(one.times_s, other.times_s, axis) for axis in other.shifts_px.T])
    apart_px = (one.shifts_px - shifts_px)[np.isfinite(shifts_px[:, 0])]
    return bool(len(apart_px) and np.sqrt(apart_px.var(axis=0).sum()) < MOST_MOTION_APART_PX)


def _at_times(wanted_s: np.ndarray, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate a trace; NaN before and after it, and in its pauses."""
    following = np.searchsorted(times_s, wanted_s).clip(1, len(times_s) - 1)
    steps_s = np.diff(times_s)
    is_within = steps_s[following - 1] < 4 * np.median(steps_s)
    return np.where(is_within, np.interp(wanted_s, times_s, values, left=np.nan, right=np.nan), np.nan)
