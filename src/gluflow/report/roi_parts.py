"""Parts that show ROIs and their traces."""

from collections.abc import Iterable

import numpy as np

from gluflow.report.outlines import Outline
from gluflow.report.parts import Part, heat_map
from gluflow.values.roi import Roi

MAX_CURVE_POINTS = 1_500_000  # of one movie


def outlines_of(rois: Iterable[Roi], colour: str = "") -> list[Outline]:
    """Outlines that a click selects by label."""
    return [
        Outline.of_mask(roi.label, roi.pixels.patch, corner_px=roi.pixels.corner_px, colour=colour)
        for roi in rois
    ]


def time_axis(rate_hz: float | None) -> tuple[float, str]:
    """The step between frames, and its label."""
    return (1 / rate_hz, "Time (s)") if rate_hz else (1.0, "Frames from the first")


def curve_points(n_curves: int) -> int:
    """How many points each curve may keep."""
    return int(np.clip(MAX_CURVE_POINTS // max(n_curves, 1), 100, 4000))


def trace_map(
    traces: np.ndarray, labels: list[str], rate_hz: float | None, title: str, value_label: str
) -> Part:
    """(frames, ROIs) traces as rows of colour. Long ones keep the highest value of each stretch."""
    step, x_label = time_axis(rate_hz)
    starts = np.arange(0, len(traces), -(-len(traces) // int(np.clip(300_000 // len(labels), 50, 1500))))
    values = np.fmax.reduceat(traces, starts, axis=0).T
    return heat_map(values, title, x=starts * step, y=labels, x_label=x_label, value_label=value_label)
