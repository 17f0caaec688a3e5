"""One movie's sections of the astrocyte report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gluflow.assays.astrocyte.analysis import Profiles
from gluflow.assays.astrocyte.detection import Field, choose_threshold
from gluflow.report import parts
from gluflow.report.packing import finite_range, shrink
from gluflow.report.page import Section
from gluflow.report.parts import Outline, curve_points, outlines_of, time_axis, trace_map
from gluflow.rois.roi import Roi

COLOURS = {"soma": "#ff5c5c", "microdomain": "#ffd60a", "territory": "#4cc9f0", "expanding": "#ff9f1c"}
LEGEND = (
    "Somata are red, microdomains yellow, waves orange, territories blue and the background purple. "
    "Click an outline or a row."
)
PREVIEW_INTRO = (
    "Move the slider to see what a threshold cuts from the smoothed maximum. Particles of the wrong size are "
    "blue. To use it, copy the line below the image into the config and run again."
)
PREVIEW_PIXELS = 1024**2  # a larger image is averaged in squares
KYMOGRAPHS = {
    "distance": "By distance from the reference",
    "xy": "By y, then x",
    "segments": "Rectangular segments",
    "sub_rois": "Sub-ROIs",
}


def summary(field: Field, rois: Sequence[Roi], reference: Roi | None) -> dict[str, Any]:
    """The movie's row in the overview."""
    kinds = [roi.kind for roi in rois]
    return {
        "Frames": field.raw.shape[0],
        "ROIs": sum(kind not in ("territory", "reference") for kind in kinds),
        "Somata": kinds.count("soma"),
        "Microdomains": kinds.count("microdomain"),
        "Reference": reference.label if reference else "none",
        "Pixel size (µm)": field.pixel_size_um,
        "Rate (Hz)": field.raw.frame_rate_hz,
    }


def sections(
    field: Field,
    rois: Sequence[Roi],
    traces: Profiles,
    orders: dict[str, list[int]],
    waves: dict[str, dict[str, np.ndarray]],
    tables: dict[str, dict[str, list]],
) -> list[Section]:
    """`rois` ends with the segments. The columns of `traces` and the rows in `orders` follow it."""
    whole = tables["rois.csv"]
    segments = tables["segments.csv"]
    rises = tables["expanding.csv"]
    rate_hz = field.raw.frame_rate_hz
    images = _images(field, rois, len(whole["label"]))
    found = [images, _profiles(rois, traces, rate_hz), parts.table(whole, topic="roi")]
    expanding = [_waves(waves, rises, rate_hz), parts.table(rises, topic="wave")]
    rest = [
        parts.table(segments, "Segments", topic="roi", keys=segments["label"]),
        parts.table(tables["thresholds.csv"], "Thresholds"),
    ]
    return [
        Section("ROIs and their time profiles", found, LEGEND),
        Section(
            "Kymographs", [_kymographs(rois, traces, orders, rate_hz)], "One row an ROI, less the background."
        ),
        Section(
            "Expanding signals", expanding, "The area above the threshold. Growth is fitted where shaded."
        ),
        Section("Segments and thresholds", rest),
        Section("Try a threshold", [_threshold_preview(field)], PREVIEW_INTRO),
    ]


def _threshold_preview(field: Field) -> parts.Part:
    settings = field.settings
    image, side = shrink(field.image, PREVIEW_PIXELS)
    kinds = {}
    for kind in ("soma", "microdomain"):
        chosen = field.thresholds.get(kind) or choose_threshold(field.maximum, field.stack.dtype)
        kinds[kind] = {
            "level": chosen.default if chosen.source == "rise" else chosen.used,  # that is of another image
            "areasUm2": [getattr(settings, f"{kind}_{end}_area_um2") for end in ("min", "max")],
        }
    data = {
        "image": image.astype(np.float32),
        "limits": parts.display_limits(image),
        "range": finite_range(image),
        "pixelUm2": (side * field.pixel_size_um) ** 2,
        "upper": settings.upper_threshold,
        "kinds": kinds,
        "movie": field.name,
    }
    return parts.Part("threshold", data)


def _images(field: Field, rois: Sequence[Roi], n_whole: int) -> parts.Part:
    outlines = [outlines_of([roi], COLOURS.get(roi.kind, ""))[0] for roi in rois]
    outlines.append(Outline.of_mask("background", field.background_mask, colour="#9d4edd"))
    return parts.row(
        parts.image(field.image, "Smoothed maximum", outlines=outlines[:n_whole], topic="roi"),
        parts.image(
            field.mean_image, "Mean, with segments and background", outlines=outlines[n_whole:], topic="roi"
        ),
    )


def _kymographs(
    rois: Sequence[Roi], traces: Profiles, orders: dict[str, list[int]], rate_hz: float | None
) -> parts.Part:
    maps = [
        trace_map(
            traces.shown[:, rows], [rois[n].label for n in rows], rate_hz, KYMOGRAPHS[name], "Intensity"
        )
        for name, rows in orders.items()
    ]
    return parts.row(*maps, min_width_px=480) if maps else parts.text("No ROIs.")


def _profiles(rois: Sequence[Roi], traces: Profiles, rate_hz: float | None) -> parts.Part:
    step, x_label = time_axis(rate_hz)
    points = curve_points(2 * len(rois))
    choices = {}
    for n, roi in enumerate(rois):
        lines = [
            parts.line(traces.intensity[:, n], name="Intensity", step=step, max_points=points),
            parts.line(traces.f0[:, n], name="F0", step=step, style="dashed", max_points=60),
            parts.line(traces.dff[:, n], name="dF/F", step=step, panel=1, max_points=points),
        ]
        choices[roi.label] = [parts.plot(lines, roi.label, x_label=x_label, y_label=["Intensity", "dF/F"])]
    return parts.picker("roi", choices, label="ROI")


def _waves(
    waves: dict[str, dict[str, np.ndarray]], rises: dict[str, list], rate_hz: float | None
) -> parts.Part:
    step, x_label = time_axis(rate_hz)
    points = curve_points(6 * len(waves))
    choices = {}
    names = {"area_um2": "Area (µm²)", "mean_intensity": "Mean", "integrated_density": "Int. density"}
    windows = (np.column_stack([rises["first_frame"], rises["last_frame"]]) - 1) * step
    for label, frames in waves.items():
        x = (frames["frame"] - 1) * step
        lines = [
            parts.line(frames[name], x, name=names[name], panel=n, max_points=points)
            for n, name in enumerate(names)
        ]
        spans = [
            (first, last) for (first, last), own in zip(windows, rises["signal"], strict=True) if own == label
        ]
        choices[label] = [
            parts.plot(lines, label, x_label=x_label, y_label=list(names.values()), spans=spans)
        ]
    return parts.picker("wave", choices, label="Signal")
