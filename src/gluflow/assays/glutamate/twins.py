"""Twins: one synapse that two imaging paths both show, as neighbouring planes and touching fields do."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import spatial

# A field's edge cuts a synapse off, so that its two parts seem to lie further apart than they do.
REACH_WIDTHS = 3.0
LEAST_CORRELATION = 0.5  # of the denoised traces; independent synapses stay far below it


class PathSources(NamedTuple):
    """One imaging path's sources. Places and widths share a unit with those of its neighbours."""

    places: np.ndarray  # (sources, 2)
    width: float
    times_s: np.ndarray  # (frames,) rising
    read_trace: Callable[[int], np.ndarray]  # a source's denoised trace at those times


def find_twins(
    paths: Mapping[int, PathSources], neighbours: Iterable[tuple[int, int]]
) -> dict[int, np.ndarray]:
    """Pair sources of neighbouring paths that lie in one place and release together.

    Parameters
    ----------
    paths
        By their number.
    neighbours
        The pairs of paths to compare.

    Returns
    -------
    dict
        For each path, (sources, 2) integers: the path and the source, from 1, that each source is most like.
        Both are 0 for a source without a twin.
    """
    twins = {number: np.zeros((len(path.places), 2), int) for number, path in paths.items()}
    best = {number: np.full(len(path.places), LEAST_CORRELATION) for number, path in paths.items()}
    for first, second in neighbours:
        one, other = paths[first], paths[second]
        reach = REACH_WIDTHS * max(one.width, other.width)
        for i, j in np.argwhere(spatial.distance.cdist(one.places, other.places) < reach).tolist():
            correlation = _correlate(one, i, other, j)
            for (path, source), twin in (((first, i), (second, j + 1)), ((second, j), (first, i + 1))):
                if correlation > best[path][source]:
                    best[path][source] = correlation
                    twins[path][source] = twin
    return twins


def _correlate(one: PathSources, i: int, other: PathSources, j: int) -> float:
    """Compare two traces at the first one's times. Paths that were imaged at different times give 0."""
    first = one.read_trace(i)
    second = np.interp(one.times_s, other.times_s, other.read_trace(j), left=np.nan, right=np.nan)
    following = np.searchsorted(other.times_s, one.times_s).clip(max=len(other.times_s) - 1)
    period_s = np.median(np.diff(other.times_s))
    both = np.isfinite(first + second) & (other.times_s[following] - one.times_s < 2 * period_s)
    if both.sum() < 3 or not first[both].std() * second[both].std() > 0:
        return 0.0
    return float(np.corrcoef(first[both], second[both])[0, 1])
