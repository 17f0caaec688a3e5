"""ScanImage's mROI fields, which are stacked in each page with the fly-to lines between them."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gluflow.io.movies.stack import Field, positive

_IMAGING_GROUP = re.compile(r'"imagingRoiGroup"\s*:\s*')
_SAME_DEPTH_UM = 0.01


class Scan(NamedTuple):
    """What the settings say of a scan. A number that they lack is 0."""

    page_shape: tuple[int, ...]
    depths_um: Sequence[float]  # of each plane, as the ROIs count them
    line_period_s: float
    fly_to_s: float
    is_bidirectional: bool
    um_per_degree: float


class _Rectangle(NamedTuple):
    """An ROI at one depth, in degrees of scan angle."""

    width_px: float
    height_px: float
    centre_x: float
    centre_y: float
    size_x: float
    size_y: float
    rotation_deg: float


def read_fields(roi_text: str, scan: Scan) -> list[Field]:
    """Each plane's fields in the order scanned; none if the ROIs are absent or do not fit the page."""
    try:
        rois = _parse_rois(roi_text)
        planes = [list(filter(None, (_cut(roi, depth) for roi in rois))) for depth in scan.depths_um]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return []
    fly_to_lines = _count_fly_to_lines([[round(each.height_px) for each in plane] for plane in planes], scan)
    if fly_to_lines is None:
        return []
    fields = []
    for plane, rectangles in enumerate(planes, 1):
        top = 0
        for rectangle in rectangles:
            fields.append(_place(rectangle, plane, top, scan))
            top += round(rectangle.height_px) + fly_to_lines
    return fields


def guess_fields(field_lines: int, scan: Scan) -> list[Field]:
    """Without the ROIs: fields of the frame's set height, if they fill the page with equal gaps."""
    height, width = scan.page_shape[-2:]
    n_fields = height // field_lines if field_lines > 0 else 0
    if n_fields < 2 or (height - field_lines) % (n_fields - 1):
        return []
    tops = range(0, height - field_lines + 1, (height - field_lines) // (n_fields - 1))
    return [
        Field(plane, top, field_lines, width, offset_s=top * scan.line_period_s)
        for plane in range(1, len(scan.depths_um) + 1)
        for top in tops
    ]


def _parse_rois(text: str) -> list[dict[str, Any]]:
    """Parse only the imaging ROIs. Those of photostimulation can run to megabytes."""
    group = _IMAGING_GROUP.search(text)
    rois = json.JSONDecoder().raw_decode(text, group.end())[0]["rois"] if group else []
    return [roi for roi in _listed(rois) if roi.get("enable", 1) and roi["scanfields"]]


def _listed(value: Any) -> list:
    """MATLAB writes a list of one as its only item."""
    return value if isinstance(value, list) else [value]


def _cut(roi: dict[str, Any], depth_um: float) -> _Rectangle | None:
    """An ROI's rectangle in one plane. It is interpolated between those drawn; a lone one has no end."""
    depths_um = np.ravel(roi["zs"]).astype(float)
    drawn = np.array(
        [
            [*each["pixelResolutionXY"], *each["centerXY"], *each["sizeXY"], each.get("rotationDegrees", 0)]
            for each in _listed(roi["scanfields"])
        ],
        float,
    )
    if not np.isfinite(drawn).all() or drawn[:, :2].min() < 1:
        raise ValueError("not a rectangle")
    is_drawn_here = np.abs(depths_um - depth_um).min() < _SAME_DEPTH_UM
    is_within = len(drawn) == 1 or depths_um.min() < depth_um < depths_um.max()
    if not is_drawn_here and (roi.get("discretePlaneMode") or not is_within):
        return None
    order = np.argsort(depths_um)
    return _Rectangle(*(float(np.interp(depth_um, depths_um[order], values[order])) for values in drawn.T))


def _count_fly_to_lines(heights: list[list[int]], scan: Scan) -> int | None:
    """The gap with which the fullest plane just fills the page. Scanners round the set time differently."""
    page_lines = scan.page_shape[-2]
    gaps = [(page_lines - sum(plane)) // (len(plane) - 1) for plane in heights if len(plane) > 1]
    candidates = [min(gaps, default=0)]
    if scan.line_period_s and scan.fly_to_s:
        lines = math.ceil(scan.fly_to_s / scan.line_period_s)
        candidates.insert(0, lines + lines % 2 if scan.is_bidirectional else lines)
    for gap in candidates:
        if gap >= 0 and max(sum(plane) + gap * (len(plane) - 1) for plane in heights) == page_lines:
            return gap
    return None


def _place(rectangle: _Rectangle, plane: int, top: int, scan: Scan) -> Field:
    scale = scan.um_per_degree
    return Field(
        plane,
        top,
        round(rectangle.height_px),
        min(round(rectangle.width_px), scan.page_shape[-1]),
        offset_s=top * scan.line_period_s,
        centre_um=(rectangle.centre_y * scale, rectangle.centre_x * scale) if scale else None,
        rotation_deg=rectangle.rotation_deg,
        pixel_size_um=positive(rectangle.size_x * scale / rectangle.width_px),
    )
