"""Discrete releases, from the frame-by-frame areas that deconvolution gives."""

from typing import NamedTuple

import numpy as np

from gluflow.timecourses.indicator import response


class Releases(NamedTuple):
    """Releases ordered by trace, then frame."""

    trace: np.ndarray
    frame: np.ndarray
    area: np.ndarray


def group_releases(areas: np.ndarray, reach_frames: int) -> Releases:
    """Join what noise has split over neighbouring frames of (traces, frames) `areas`.

    A release lies at the largest area within `reach_frames`, and takes in those within that reach that are
    nearer to it than to any other.
    """
    stride = areas.shape[1] + 2 * reach_frames + 1  # on one axis, traces are then out of each other's reach
    trace, frame = np.nonzero(areas > 0)
    sizes, places = areas[trace, frame], trace * stride + frame
    largest = np.ones(len(places), bool)
    for apart in range(1, reach_frames + 1):
        near = places[apart:] - places[:-apart] <= reach_frames
        if not near.any():
            break
        rising = sizes[apart:] > sizes[:-apart]
        largest[:-apart] &= ~(near & rising)
        largest[apart:] &= ~(near & ~rising)
    centres = places[largest]
    nearest = np.searchsorted((centres[:-1] + centres[1:]) / 2, places)
    within = np.abs(places - centres[nearest]) <= reach_frames
    return Releases(trace[largest], frame[largest], np.bincount(nearest, sizes * within, len(centres)))


def transient_scales(rate_hz: float, decay_s: float, rise_s: float) -> tuple[float, float]:
    """Return the peak and the Euclidean norm of a transient of unit area."""
    shape = response(decay_s, rise_s, rate_hz, int(10 * (decay_s + rise_s) * rate_hz) + 2)
    shape /= shape.sum()
    return float(shape.max()), float(np.linalg.norm(shape))
