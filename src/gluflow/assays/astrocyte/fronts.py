"""How fast a wave's front travels, along whatever shape it fills.

The constants are empirical, and checked by tests/cells/test_imperfect.py.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gluflow.movie import Movie
from gluflow.rois.roi import Pixels

MIN_RISE_SHARE = 0.3  # of the strongest pixels' rise: a pixel with less takes no part
ARRIVAL_LEVELS = (0.35, 0.65)  # of its own rise, between which the front passes a pixel
ORIGIN_SHARE = 0.05  # of the pixels: the earliest, from which distances start
MIN_TRAVEL_UM = 2
MIN_TRAVEL_PX = 4  # noise moves an edge by less
MIN_TRAVEL_FRAMES = 2
MIN_CORRELATION = 0.7  # between distance and arrival

# With knight's moves, a path on the grid is at most 3% longer than a straight line.
_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1), (1, 2), (1, -2), (2, 1), (2, -1))


class Front(NamedTuple):
    """Its mean speed, and the farthest that it gets from its origin."""

    speed_um_per_frame: float
    travel_um: float


def follow_front(movie: Movie, region: Pixels, threshold: float, pixel_size_um: float) -> Front | None:
    """Fit a line to when each pixel lights up, against its distance from the origin within the wave.

    Parameters
    ----------
    movie : Movie
        Of one channel, from just before the wave until its end.
    region : Pixels
        Where the wave may lie.
    threshold : float
        The lowest value inside the wave.
    pixel_size_um : float

    Returns
    -------
    Front or None
        None if nothing travels. Each pixel is timed at half its own rise, so a cell that brightens as a
        whole has no front, although its area above a threshold grows.

    Notes
    -----
    A front that crosses the region within two frames is not resolved.
    """
    arrival = _arrivals(movie, region, threshold)
    reached = np.isfinite(arrival)
    if reached.sum() < MIN_TRAVEL_PX**2:
        return None
    origin = arrival <= np.quantile(arrival[reached], ORIGIN_SHARE)
    distance_px = _distances(reached | ndimage.binary_closing(reached), origin)
    ahead = reached & ~origin & np.isfinite(distance_px)
    distance_px, arrival = distance_px[ahead], arrival[ahead]
    if not ahead.any() or distance_px.max() < max(MIN_TRAVEL_PX, MIN_TRAVEL_UM / pixel_size_um):
        return None
    (distance_variance, covariance), (_, arrival_variance) = np.cov(distance_px, arrival)
    frames_per_px = covariance / distance_variance
    is_orderly = covariance > MIN_CORRELATION * np.sqrt(distance_variance * arrival_variance)
    if not is_orderly or frames_per_px * distance_px.max() < MIN_TRAVEL_FRAMES:
        return None
    return Front(float(pixel_size_um / frames_per_px), float(distance_px.max() * pixel_size_um))


def _frames(movie: Movie, region: Pixels) -> Iterator[np.ndarray]:
    """The region's box in each frame that shows it, smoothed against noise."""
    (top, left), (height, width) = region.corner_px, region.patch.shape
    for _, chunk in movie.chunks():
        for frame in chunk[:, 0, top : top + height, left : left + width]:
            yield ndimage.correlate(frame.astype(np.float32), np.full((3, 3), 1 / 9), mode="nearest")


def _arrivals(movie: Movie, region: Pixels, threshold: float) -> np.ndarray:
    """The frame, with its fraction, in which each pixel passes half its rise; NaN if it has none."""
    rest = peak = np.full(region.patch.shape, np.nan)
    for frame in _frames(movie, region):
        rest = np.where(np.isnan(rest), frame, rest)
        peak = np.fmax(peak, frame)
    rise = np.where(region.patch & (peak >= threshold), peak - rest, 0)
    takes_part = rise > MIN_RISE_SHARE * np.quantile(rise[rise > 0], 0.95) if rise.any() else rise > 0
    rise = np.where(takes_part, rise, np.nan)
    # Each frame that the front has not yet passed adds one to the arrival.
    arrival, highest = np.zeros(rise.shape), rest
    for frame in _frames(movie, region):
        highest = np.fmax(highest, frame)
        arrival += np.interp((highest - rest) / rise, ARRIVAL_LEVELS, (1, 0))
    return arrival


def _distances(inside: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The length of the shortest path from the origin that stays inside; infinite if there is none."""
    y, x = np.nonzero(inside)
    numbers = np.full(np.add(inside.shape, 2), -1)  # negative indices wrap round into this margin too
    numbers[y, x] = np.arange(len(y))
    ends = np.array([numbers[y + down, x + right] for down, right in _STEPS])
    kind, start = np.nonzero(ends >= 0)
    lengths = np.linalg.norm(_STEPS, axis=1)[kind]
    graph = sparse.csr_array((lengths, (start, ends[kind, start])), shape=(len(y), len(y)))
    distances = np.full(inside.shape, np.inf)
    sources = np.flatnonzero(origin[inside])
    distances[inside] = sparse.csgraph.dijkstra(graph, directed=False, indices=sources, min_only=True)
    return distances
