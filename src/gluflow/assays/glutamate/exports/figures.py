"""Figures for a paper, as SVG or PDF with text that stays editable: the map, traces and responses."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from gluflow.io.files import atomic_path
from gluflow.io.giant.imaging_path import ImagingPath
from gluflow.report.packing import Coarse, envelope
from gluflow.report.parts import Part, display_limits

PAGE_IN = 7.2  # the width of a journal's page
MAX_LABELLED = 60  # sources on a map; of more, only the chosen ones are numbered
MAX_TRACE_POINTS = 20_000
STIMULUS_COLOUR, RING_COLOUR, CHOSEN_COLOUR = "#f0b40055", "#35d0e8", "#ffe14d"
STYLE = {
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # TrueType, which drawing programs can edit
    "svg.hashsalt": "gluflow",
    "text.parse_math": False,  # a label such as "$5" is the user's text
    "font.size": 7,
    "axes.titlesize": 7,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "line": {"linewidth": 1},
    "thin": {"linewidth": 0.4},
    "dashed": {"linewidth": 0.8, "linestyle": "--"},
}


def styled() -> Any:
    """Return the context within which figures are to be made and saved."""
    return mpl.rc_context(STYLE)  # type: ignore[arg-type]


def save_figure(file: Path, figure: Figure) -> None:
    """Write a figure in the format of the file's extension."""
    with atomic_path(file) as partial:
        figure.savefig(partial, dpi=300, bbox_inches="tight")


def map_figure(path: ImagingPath, kept: np.ndarray, chosen: np.ndarray) -> Figure:
    """Ring the `kept` sources on the mean and the activity image. Both are indices."""
    mean = path.mean_image[path.activity_channel - 1]
    top = max(2 * path.details.get("threshold", 0), display_limits(path.activity_image)[1])
    figure, both = _image_axes(mean.shape)
    _show(both[0], path, mean, "Mean fluorescence (counts)", "gray", display_limits(mean))
    _show(both[1], path, path.activity_image, "Activity (score)", "magma", (0, top))
    radius_px = _radius_px(path)
    for source in kept:
        (y, x), colour = path.coords_px[source], CHOSEN_COLOUR if source in chosen else RING_COLOUR
        for axes in both:
            axes.add_patch(Circle((x, y), radius_px, fill=False, edgecolor=colour, linewidth=0.5))
        if source in chosen or len(kept) <= MAX_LABELLED:
            both[0].text(x, y - radius_px, str(source + 1), color=colour, size=5, ha="center", va="bottom")
    return figure


def response_map_figure(
    path: ImagingPath, image: np.ndarray, sources: np.ndarray, first: Mapping[str, np.ndarray]
) -> Figure:
    """Show the response image, and the sources coloured by their row of the `first` condition's table."""
    mean = path.mean_image[path.activity_channel - 1]
    figure, (left, right) = _image_axes(mean.shape)
    if np.isfinite(image).any():
        top = max(np.abs(display_limits(image)))
        _show(left, path, image, "Response (counts)", "RdBu_r", (-top, top))
    else:
        left.set_axis_off()
    _show(right, path, mean, "", "gray", display_limits(mean))
    label, values, colours, limits = _colour_code(first)
    y, x = path.coords_px[sources].T
    look: dict[str, Any] = {"s": 16, "linewidths": 0.3, "edgecolors": "white"}
    right.scatter(x[np.isnan(values)], y[np.isnan(values)], facecolors="none", **look)
    dots = right.scatter(x, y, c=values, cmap=colours, vmin=limits[0], vmax=limits[1], **look)
    _colour_bar(right, dots, label)
    return figure


def _colour_code(first: Mapping[str, np.ndarray]) -> tuple[str, np.ndarray, str, tuple]:
    if "release_probability" in first:
        return "Release probability", first["release_probability"], "viridis", (0, 1)
    for angle, period_deg in (("direction", 360), ("orientation", 180)):
        if np.isfinite(angles_deg := first.get(f"preferred_{angle}_deg", np.nan)).any():
            values = np.where(first["responsive"], angles_deg, np.nan)
            return f"Preferred {angle} (°)", values, "hsv", (0, period_deg)
    return "Mean response (ΔF/F)", first["mean_dff"], "viridis", (None, None)


def _radius_px(path: ImagingPath) -> float:
    return max(1.5, 1.6 * path.details.get("width_px", 1))


def _image_axes(shape: tuple[int, ...]) -> tuple[Figure, np.ndarray]:
    figure = Figure((PAGE_IN, np.clip(0.4 * PAGE_IN * shape[0] / shape[1], 1.3, 6)))
    return figure, figure.subplots(1, 2)


def _show(axes: Axes, path: ImagingPath, image: np.ndarray, label: str, colours: str, limits: tuple) -> None:
    """Draw an image pixel for pixel, with a scale bar below it."""
    colour_map = mpl.colormaps[colours].with_extremes(bad="#39414d")
    shown = axes.imshow(image, colour_map, vmin=limits[0], vmax=limits[1], interpolation="none")
    axes.set_axis_off()
    if label:
        _colour_bar(axes, shown, label)
    size_um = path.details.get("pixel_size_um")
    length = round_length(image.shape[1] * (size_um or 1) / 4)
    bar = AnchoredSizeBar(
        axes.transData,
        length / (size_um or 1),
        f"{length:g} {'µm' if size_um else 'px'}",
        "upper right",
        frameon=False,
        pad=0,
        borderpad=0,
        size_vertical=image.shape[1] / 200,
        bbox_to_anchor=(1, -0.03),
        bbox_transform=axes.transAxes,
    )
    bar.size_bar.get_children()[0].set(gid="scale_bar", linewidth=0, fill=True)
    axes.add_artist(bar)


def _colour_bar(axes: Axes, shown: Any, label: str) -> None:
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.03, 1)), label=label)


def round_length(most: float) -> float:
    """Return the largest of 1, 2 or 5 times a power of ten that is no more than `most`."""
    decade = 10.0 ** np.floor(np.log10(most))
    return float(max(step * decade for step in (1, 2, 5) if step * decade <= most * (1 + 1e-9)))


def traces_figure(path: ImagingPath, sources: np.ndarray, frames: slice, stimuli_s: np.ndarray) -> Figure:
    """Draw each source's dF/F on one scale. `stimuli_s` are (n, 2) spans on the experiment's clock."""
    times_s = path.experiment_times_s[frames]
    figure = Figure((PAGE_IN, 0.6 + 0.55 * len(sources)))
    panels = figure.subplots(len(sources), sharex=True, sharey=True, squeeze=False)[:, 0]
    trial_starts = [trial.frames.start - frames.start for trial in path.trials]
    for axes, source in zip(panels, sources, strict=True):
        for label, colour, denoised in (("Least squares", "#9aa3b0", False), ("Denoised", "#1665c1", True)):
            dff = path.dff(int(source), frames, denoised=denoised)
            drawn = np.minimum(envelope(dff, MAX_TRACE_POINTS), len(dff) - 1)
            gaps = np.searchsorted(drawn, trial_starts)  # no line joins two trials
            x, y = (np.insert(values[drawn], gaps, np.nan) for values in (times_s, dff))
            axes.plot(x, y, color=colour, linewidth=0.4, label=label)
        _shade(axes, stimuli_s[(stimuli_s[:, 1] >= times_s[0]) & (stimuli_s[:, 0] <= times_s[-1])])
        axes.set_ylabel("ΔF/F")
        axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.text(1.01, 0.5, f"Source {source + 1}", transform=axes.transAxes, va="center")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    panels[-1].set(xlabel="Time (s)", xlim=(times_s[0], times_s[-1]))
    return figure


def _shade(axes: Axes, spans: Any) -> None:
    bars = [(start, stop - start) for start, stop in spans]
    axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=STIMULUS_COLOUR, linewidth=0.5)


def plots_figure(title: str, plots: Sequence[Part]) -> Figure:
    """Draw plots of the report: the first across the top, and the others side by side below it."""
    first, *others = _plots_within(plots)
    figure = Figure((PAGE_IN, 4 if others else 2))
    grid = figure.add_gridspec(2 if others else 1, max(len(others), 1))
    _draw_plot(figure.add_subplot(grid[0, :]), first | {"title": f"{title}. {first['title']}"})
    for place, plot in enumerate(others):
        _draw_plot(figure.add_subplot(grid[1, place]), plot)
    return figure


def _plots_within(parts: Sequence[Part]) -> Iterator[dict[str, Any]]:
    for part in parts:
        if part.part == "plot":
            yield dict(part.data)
        elif part.part == "row":
            yield from _plots_within(part.data["parts"])


def _draw_plot(axes: Axes, plot: Mapping[str, Any]) -> None:
    for line in plot["lines"]:
        y = line["y"].values if isinstance(line["y"], Coarse) else line["y"]
        axes.plot(line["x"], y, color=line["colour"], label=line["name"], **_LINE_STYLES[line["style"]])
    _shade(axes, plot["bands"])
    for x, label in plot["marks"]:
        axes.axvline(x, color="#939ba7", linewidth=0.5, linestyle=":")
        axes.text(x, 1, label, transform=axes.get_xaxis_transform(), va="top", size=6)
    x_label, y_label = (label.replace("dF/F", "ΔF/F") for label in (plot["xLabel"], plot["yLabels"][0]))
    axes.set(title=plot["title"], xlabel=x_label, ylabel=y_label)
    if x_label == "pulse":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(line["name"] for line in plot["lines"]):
        axes.legend(loc="best")
