"""The parts that pages are built from. Every text given to them is shown as text.

Parts that share a `topic` are linked: a click on an outline, a cell or a table row selects its key in all.
"""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import quote

import numpy as np

from gluflow.report.packing import Coarse, envelope, finite_range, shrink
from gluflow.rois.roi import Pixels, Roi

Colours = Literal["grey", "heat", "viridis", "diverging"]

# Limits on what a page holds, which keep it small and quick to draw.
MAX_CURVE_POINTS = 1_500_000  # in all the curves of one movie
POINTS_PER_CURVE = (100, 4000)  # the fewest and the most
MAX_TRACE_MAP_VALUES = 300_000
TRACE_MAP_COLUMNS = (50, 1500)  # the fewest and the most
MAX_EXACT_CURVE_POINTS = 500  # longer curves are kept to 16 bits
MAX_EXACT_MAP_VALUES = 10_000  # and so are larger heat maps

DISPLAY_PERCENTILES = (0.2, 99.8)  # shown as black and white


@dataclass(frozen=True)
class Outline:
    """A line through (n, 2) points (y, x), lifted at NaN. Whole numbers are pixel centres.

    `key` labels it and is what a click selects. `colour` is any CSS colour.
    """

    key: str
    points_px: np.ndarray
    colour: str = ""

    @classmethod
    def of_mask(
        cls, key: str, mask: np.ndarray, *, corner_px: tuple[int, int] = (0, 0), colour: str = ""
    ) -> "Outline":
        """Follow the pixel edges of a mask whose first pixel lies at `corner_px`."""
        inside = Pixels.from_mask(mask, corner_px)
        if not inside.patch.size:
            return cls(key, np.zeros((0, 2)), colour)
        horizontal = _horizontal_edges(inside.patch)
        vertical = _horizontal_edges(inside.patch.T)[:, ::-1]
        points = np.vstack([horizontal, vertical])
        return cls(key, points + inside.corner_px - 0.5, colour)

    @classmethod
    def circle(cls, key: str, centre_px: np.ndarray, radius_px: float, *, colour: str = "") -> "Outline":
        """Ring a point."""
        angles = np.linspace(0, 2 * np.pi, 17)
        return cls(key, centre_px + radius_px * np.column_stack([np.sin(angles), np.cos(angles)]), colour)


def _horizontal_edges(mask: np.ndarray) -> np.ndarray:
    """Return the start, the end and a NaN for each unbroken horizontal edge."""
    edges = np.diff(mask, axis=0, prepend=False, append=False)
    is_end = np.diff(edges, axis=1, prepend=False, append=False)
    ends = np.argwhere(is_end).reshape(-1, 2, 2)  # (edges, start and end, y and x)
    gaps = np.full((len(ends), 1, 2), np.nan)
    return np.concatenate([ends, gaps], axis=1).reshape(-1, 2)


@dataclass(frozen=True)
class Part:
    """Drawn in the browser by `gluflow.parts[part](element, data)`."""

    part: str
    data: Mapping[str, Any]


@dataclass(frozen=True)
class Ticks:
    """A column of tick boxes. With a `setting`, the ticked rows are shown as its list of keys."""

    label: str
    ticked: Sequence[str] = ()
    setting: str = ""


def text(words: str) -> Part:
    """A paragraph."""
    return Part("text", {"text": words})


def facts(values: Mapping[str, Any]) -> Part:
    """Labelled figures, side by side."""
    return Part("facts", {"items": list(values.items())})


def row(*parts: Part, min_width_px: int = 380) -> Part:
    """Parts side by side, wrapping where each would get less than `min_width_px`."""
    return Part("row", {"parts": parts, "minWidth": min_width_px})


def picker(
    topic: str, choices: Mapping[str, Sequence[Part]], *, label: str = "", deferred: bool = False
) -> Part:
    """One choice's parts at a time, by menu or by a selection in `topic`. The rest cost no drawing.

    If `deferred`, a selection is drawn only once the picker is on the screen.
    """
    return Part(
        "picker", {"topic": topic, "label": label, "choices": list(choices.items()), "deferred": deferred}
    )


def image(
    values: np.ndarray,
    title: str = "",
    *,
    outlines: Sequence[Outline] = (),
    topic: str = "",
    limits: tuple[float, float] | None = None,
    colours: Colours = "grey",
    max_pixels: int = 600_000,
) -> Part:
    """A zoomable image.

    Parameters
    ----------
    values
        (height, width). NaN is shown as missing.
    title
        Shown above it.
    outlines
        Drawn over it, in its own pixels.
    topic
        Links the outlines with other parts of that topic.
    limits
        The values at the two ends of the colour scale. By default 0.2% of the pixels are clipped at each.
    colours
        The colour scale.
    max_pixels
        A larger image is averaged in squares.

    Returns
    -------
    Part

    Examples
    --------
    >>> image(mean_image, "Mean", outlines=outlines_of(rois), topic="roi")
    """
    values, side = shrink(values, max_pixels)
    limits = limits or display_limits(values)
    points = [np.vstack([outline.points_px, [np.nan, np.nan]]) for outline in outlines]
    shapes = {
        "keys": [outline.key for outline in outlines],
        "colours": [outline.colour for outline in outlines],
        "ends": np.cumsum([len(each) for each in points]),
        "points": np.vstack([np.zeros((0, 2)), *points]).astype(np.float32),
    }
    data = {"title": title, "topic": topic, "limits": limits, "colours": colours, "outlines": shapes}
    return Part("image", data | {"values": Coarse(values, 8, limits), "side": side})


def display_limits(values: np.ndarray) -> tuple[float, float]:
    """Return limits that a few extreme pixels do not stretch."""
    finite = values[np.isfinite(values)].astype(np.float32)
    low, high = np.percentile(finite, DISPLAY_PERCENTILES) if finite.size else (0, 0)
    return (float(low), float(high)) if high > low else finite_range(finite)


def movie(movies: Mapping[str, np.ndarray], captions: Sequence[str], title: str = "") -> Part:
    """Named (frames, y, x) movies side by side on one grey scale, with a slider and each frame's caption."""
    last = list(movies.values())[-1]
    limits = display_limits(last[:: max(1, len(last) // 16)])
    packed = [(name, Coarse(frames, 8, limits)) for name, frames in movies.items()]
    return Part("movie", {"movies": packed, "limits": limits, "captions": captions, "title": title})


def line(
    y: Any,
    x: Any = None,
    *,
    name: str = "",
    step: float = 1.0,
    panel: int = 0,
    style: Literal["line", "thin", "dashed", "dots", "landmarks"] = "line",
    colour: str = "",
    labels: Sequence[str] = (),
    max_points: int = 4000,
) -> dict[str, Any]:
    """One curve of a `plot`.

    Parameters
    ----------
    y
        (n_points,) values. NaN leaves a gap.
    x
        (n_points,) positions. Default: multiples of `step`, from 0.
    name
        For the legend.
    step
        The distance between points where `x` is not given, such as the frame period in seconds.
    panel
        An index into the plot's `y_label`.
    style, colour
        How it is drawn. `colour` is any CSS colour.
    labels
        A name for each point. Labelled points and dots are never thinned.
    max_points
        A longer curve keeps only the lowest and highest point of each run, so that no peak is lost.

    Returns
    -------
    dict
        An item of the `lines` of `plot`.

    Examples
    --------
    >>> line(dff, step=1 / rate_hz, name="Source 1")
    """
    y = np.asarray(y, float)
    curve = {"name": name, "panel": panel, "style": style, "colour": colour, "labels": labels, "step": step}
    if len(y) > max_points and not labels and style != "dots":
        kept = envelope(y, max_points)
        x = kept * step if x is None else np.asarray(x, float)[kept]
        y = y[kept]
    if x is not None:
        curve["x"] = _compact(np.asarray(x, float))
    return curve | {"y": Coarse(y, 16) if len(y) > MAX_EXACT_CURVE_POINTS else y}


def _compact(x: np.ndarray) -> np.ndarray:
    """Use float32, unless the values lie so far from zero that it would blur their differences."""
    low, high = finite_range(x)
    return x.astype(np.float32) if max(abs(low), abs(high)) < 10 * (high - low) else x


def plot(
    lines: Sequence[Mapping[str, Any]],
    title: str = "",
    *,
    x_label: str = "",
    y_label: str | Sequence[str] = "",
    spans: Sequence[tuple[float, float]] = (),
    bands: Sequence[tuple[float, float]] = (),
    marks: Sequence[tuple[float, str]] = (),
    log_x: bool = False,
    height_px: int = 0,
) -> Part:
    """Zoomable curves.

    Parameters
    ----------
    lines
        Made by `line`.
    title, x_label
        Shown above and below.
    y_label
        Several make stacked panels that share x.
    spans
        (start, stop) ranges of x to shade.
    bands
        Likewise in another colour, for stimuli.
    marks
        (x, label) of vertical lines.
    log_x
        Whether x is logarithmic.
    height_px
        0 leaves it to the page.

    Returns
    -------
    Part

    Examples
    --------
    >>> plot([line(dff, step=1 / rate_hz)], x_label="Time (s)", y_label="dF/F")
    """
    axes = {"xLabel": x_label, "yLabels": [y_label] if isinstance(y_label, str) else y_label, "logX": log_x}
    data = {
        "lines": lines,
        "title": title,
        "spans": spans,
        "bands": bands,
        "marks": marks,
        "height": height_px,
    }
    return Part("plot", axes | data)


def heat_map(
    values: np.ndarray,
    title: str = "",
    *,
    x: Sequence | np.ndarray | None = None,
    y: Sequence | np.ndarray | None = None,
    x_label: str = "",
    y_label: str = "",
    value_label: str = "",
    limits: tuple[float, float] | None = None,
    colours: Colours = "viridis",
    square: bool = False,
) -> Part:
    """A (y, x) matrix, first row on top. `x` and `y` are numbers or names."""
    axes = {"x": x, "y": y, "xLabel": x_label, "yLabel": y_label, "valueLabel": value_label, "square": square}
    look = {"title": title, "limits": limits or finite_range(values), "colours": colours}
    packed = Coarse(values, 16) if values.size > MAX_EXACT_MAP_VALUES else values
    return Part("heatMap", axes | look | {"values": packed})


def table(
    columns: Mapping[str, Any],
    title: str = "",
    *,
    topic: str = "",
    keys: Sequence[str] = (),
    links: Sequence[str] = (),
    ticks: Ticks | None = None,
) -> Part:
    """A table to sort, filter and save.

    Parameters
    ----------
    columns
        Equally long columns by heading, such as a dictionary or a DataFrame.
    title
        Shown above it.
    topic
        Links the rows with other parts of that topic.
    keys
        What a click on each row selects. Default: the first column.
    links
        For each row, a path from the page to which its first cell links, or "".
    ticks
        Adds a column of tick boxes.

    Returns
    -------
    Part

    Examples
    --------
    >>> table({"ROI": ["a", "b"], "Area (px)": [40, 52]}, topic="roi")
    """
    values = [each.tolist() if hasattr(each, "tolist") else list(each) for _, each in columns.items()]
    keys = keys or [str(cell) for cell in (values[0] if values else ())]
    data = {"title": title, "topic": topic, "keys": keys, "links": list(map(_link, links)), "ticks": ticks}
    return Part("table", data | {"names": list(columns), "columns": values})


def settings(values: Mapping[str, Any]) -> Part:
    """Nested settings, from `model_dump(mode="json")`, under the names that `--set` takes."""
    pairs = dict(_flattened(values))
    return table({"Setting": list(pairs), "Value": list(pairs.values())})


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in values.items():
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is None or isinstance(value, str):
            yield prefix + name, value or "not set"
        else:
            yield prefix + name, json.dumps(value, ensure_ascii=False)


def downloads(files: Mapping[str, str]) -> Part:
    """Links to files, by their path relative to the page, each with what it holds."""
    return table({"File": list(files), "Holds": list(files.values())}, links=list(files))


def _link(relative: str) -> str:
    return "./" + quote(relative, errors="surrogateescape") if relative else ""


# Parts that show ROIs and their traces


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
    return int(np.clip(MAX_CURVE_POINTS // max(n_curves, 1), *POINTS_PER_CURVE))


def trace_map(
    traces: np.ndarray, labels: list[str], rate_hz: float | None, title: str, value_label: str
) -> Part:
    """(frames, ROIs) traces as rows of colour. Long ones keep the highest value of each run of frames."""
    step, x_label = time_axis(rate_hz)
    n_columns = int(np.clip(MAX_TRACE_MAP_VALUES // len(labels), *TRACE_MAP_COLUMNS))
    frames_per_column = math.ceil(len(traces) / n_columns)
    starts = np.arange(0, len(traces), frames_per_column)
    values = np.fmax.reduceat(traces, starts, axis=0).T
    return heat_map(values, title, x=starts * step, y=labels, x_label=x_label, value_label=value_label)
