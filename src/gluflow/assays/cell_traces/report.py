"""One movie's sections of the cell_traces report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gluflow.assays.cell_traces.analysis import Cells, average_trace
from gluflow.assays.cell_traces.settings import CellTracesSettings
from gluflow.errors import plain
from gluflow.movie import Movie
from gluflow.report import parts
from gluflow.report.packing import Coarse, shrink
from gluflow.report.page import Section
from gluflow.report.parts import curve_points, outlines_of, time_axis, trace_map
from gluflow.rois.roi import Roi

IMAGE_TITLES = {"mean": "Mean", "median": "Median", "sd": "SD", "frame": "Segmented frame"}

# These keep the page small enough for a browser.
BROWSER_PIXELS = 256**2  # in one frame
BROWSER_SAMPLES = 4_000_000  # in all; a longer movie shows evenly spaced frames
BROWSER_BAD_FRAMES = 20  # shown besides those
MAX_MATRIX_ROIS = 300


def summary(figures: dict[str, Any], n_bad: int) -> dict[str, Any]:
    """The movie's row in the overview."""
    return {
        "Frames": figures["frames"],
        "Substituted": n_bad,
        "ROIs": figures["n_rois"],
        "Background": figures["background"],
        "Bleaching (1/s)": figures["bleaching_per_s"],
        "At rest (1/s)": figures["resting_bleaching_per_s"],
        "Rate (Hz)": figures["frame_rate_hz"],
        "Pixel size (µm)": figures["pixel_size_um"],
        "Edits from": figures["edits_from"],
    }


def frames_section(
    movie: Movie,
    rois: Sequence[Roi],
    intensity: np.ndarray,
    bad: np.ndarray,
    first: int,
    table: dict[str, list],
) -> Section:
    """The frames before substitution under the ROIs' outlines, and every frame's intensity."""
    numbers = np.arange(len(bad)) + first + 1
    image, side = shrink(movie.read(0, 1)[0, 0], BROWSER_PIXELS)
    n_shown = min(len(bad), BROWSER_SAMPLES // image.size)
    evenly_spaced = np.rint(np.linspace(0, len(bad) - 1, n_shown)).astype(int)
    shown = np.union1d(evenly_spaced, np.flatnonzero(bad)[:BROWSER_BAD_FRAMES]).tolist()
    frames = np.array([shrink(movie.read(n, n + 1)[0, 0], BROWSER_PIXELS)[0] for n in shown], np.float32)
    browser = {
        "frames": Coarse(
            frames, 8, parts.display_limits(frames[~bad[shown]] if not bad[shown].all() else frames)
        ),
        "side": side,
        "numbers": numbers[shown].tolist(),
        "substituted": bad[shown].tolist(),
        "rateHz": movie.frame_rate_hz,
        "outlines": [(each.key, each.points_px.astype(np.float32)) for each in outlines_of(rois)],
    }
    lines = [
        parts.line(intensity, numbers, name="Intensity"),
        parts.line(intensity[bad], numbers[bad], name="Substituted", style="dots"),
    ]
    return Section(
        "Frames",
        [
            parts.row(
                parts.Part("frames", browser), parts.plot(lines, x_label="Frame", y_label="Intensity (%)")
            ),
            parts.table(table, "Substituted frames"),
        ],
        "Frames count as in the raw file. Intensity is the mean of the column maxima, against its median.",
    )


def cell_sections(
    cells: Cells,
    matrices: dict[str, np.ndarray],
    settings: CellTracesSettings,
    rate_hz: float | None,
    table: dict[str, list],
) -> list[Section]:
    """The images, the traces with their fits, and the correlations."""
    traces = correlation = [parts.text("No ROIs.")]
    if cells.rois:
        dff, title = cells.normalised.dff[settings.baseline], f"All ROIs, {settings.baseline} baseline"
        all_rois = trace_map(dff, table["label"], rate_hz, title, "dF/F0")
        traces = [_traces(cells, settings.baseline, rate_hz), all_rois]
        correlation = _correlation(matrices, table["label"], settings.lag_frames, rate_hz)
    found = [parts.row(_images(cells), _averages(cells, rate_hz)), parts.table(table, topic="roi")]
    lags = "Rows are sources and columns targets. A positive lag means that the source follows."
    return [
        Section("Cells", found, "Click an outline or a row to see its trace. A stimulus site is red."),
        Section("Traces", traces, "Fits are drawn with the background added back."),
        Section("Cross-correlation", correlation, lags),
    ]


def _images(cells: Cells) -> parts.Part:
    outlines = outlines_of(cells.rois) + outlines_of(cells.stimulus, "#ff5c5c")
    images = {
        IMAGE_TITLES[name]: [parts.image(image, outlines=outlines, topic="roi")]
        for name, image in cells.images.items()
    }
    return parts.picker("image", images, label="Image")


def _averages(cells: Cells, rate_hz: float | None) -> parts.Part:
    step, x_label = time_axis(rate_hz)
    lines = [
        parts.line(average_trace(cells.traces), name="ROIs", step=step),
        parts.line(
            cells.normalised.average_fit + cells.background, name="Bleaching fit", step=step, style="dashed"
        ),
        parts.line(cells.field_trace, name="Whole image", step=step),
        parts.line(
            np.full(len(cells.traces), cells.background), name="Background", step=step, style="dashed"
        ),
    ]
    return parts.plot(lines, "Averages", x_label=x_label, y_label="F")


def _traces(cells: Cells, chosen: str, rate_hz: float | None) -> parts.Part:
    step, x_label = time_axis(rate_hz)
    normalised = cells.normalised
    choices = {}
    points = curve_points(10 * len(cells.rois))
    for n, roi in enumerate(cells.rois):
        raw = parts.line(cells.traces[:, n], name="F", step=step, max_points=points)
        by_kind = {}
        for kind in dict.fromkeys([chosen, *normalised.dff]):
            fit = normalised.fits[kind][:, n] if kind in normalised.fits else np.zeros(len(cells.traces))
            lines = [
                raw,
                parts.line(fit + cells.background, name="Baseline", step=step, style="dashed", max_points=60),
                parts.line(normalised.dff[kind][:, n], name="dF/F0", step=step, panel=1, max_points=points),
            ]
            by_kind[kind] = [parts.plot(lines, f"ROI {roi.label}", x_label=x_label, y_label=["F", "dF/F0"])]
        choices[roi.label] = [parts.picker("baseline", by_kind, label="Baseline")]
    return parts.picker("roi", choices, label="ROI")


def _correlation(
    matrices: dict[str, np.ndarray], labels: list[str], lag: int, rate_hz: float | None
) -> list[parts.Part]:
    too_many = parts.text(f"The first {MAX_MATRIX_ROIS} ROIs. The CSV has all.")
    note = [too_many] if len(labels) > MAX_MATRIX_ROIS else []
    labels = labels[:MAX_MATRIX_ROIS]

    def draw(name: str, title: str) -> parts.Part:
        lower = np.where(np.tri(len(labels)), matrices[name][: len(labels), : len(labels)], np.nan)
        is_r = "r" in name.split("_")
        reach = 1 if is_r else float(np.nan_to_num(np.abs(lower)).max()) or 1
        return parts.heat_map(
            lower, title, x=labels, y=labels, limits=(-reach, reach), colours="diverging", square=True
        )

    length = f"{lag} frames" + (f" ({plain(lag / rate_hz)} s)" if rate_hz else "")
    titles = {"minus_lag": f"Lag −{length}", "no_lag": "No lag", "plus_lag": f"Lag +{length}"}
    forms = {"Pearson's r": "r", "Sum of products": "sum"}
    choices = {}
    for form, key in forms.items():
        maps = [draw(f"{key}_{name}", title) for name, title in titles.items()]
        choices[form] = [parts.row(*maps, min_width_px=320)]
    choices["Best lag"] = [
        parts.row(draw("best_lag_frames", "Lag (frames)"), draw("best_r", "r at that lag"))
    ]
    return [*note, parts.picker("correlation", choices, label="Show")]
