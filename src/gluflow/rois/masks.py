"""From shapes to pixels. A pixel is inside a shape when its centre is, as in ImageJ."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from gluflow.values.roi import Drawing, Ellipse, Geometry, Marks, Outline, Pixels, Roi

Box = tuple[int, int, int, int]  # top, left, bottom, right; the last two are beyond it

MASKING_ROLES = ("search", "soma", "exclusion")
MAX_COORDINATE_PX = 2**14
_EVERYWHERE: Box = (-MAX_COORDINATE_PX, -MAX_COORDINATE_PX, MAX_COORDINATE_PX, MAX_COORDINATE_PX)
_TIE_PX = 1e-8  # a centre on an edge belongs to the shape on its left, whatever the rounding


def rasterize(geometry: Geometry, shape: tuple[int, int] | None = None) -> Pixels:
    """The pixels inside a shape, or under a line or points; with `shape`, those on such an image."""
    box = _EVERYWHERE if shape is None else (0, 0, *shape)
    if isinstance(geometry, Outline):
        return _fill_outline(geometry, box)
    if isinstance(geometry, Ellipse):
        return _fill_ellipse(geometry, box)
    if isinstance(geometry, Marks):
        return _mark(geometry, box)
    corner = np.array(geometry.corner_px)
    top, left, bottom, right = _clip(corner, corner + geometry.patch.shape - 1, box)
    patch = geometry.patch[top - corner[0] :, left - corner[1] :][: bottom - top, : right - left]
    return Pixels.from_mask(patch, (top, left))


def count_pixels(drawing: Drawing) -> int:
    """The area of a drawing, on the image or not. Lines and points have none."""
    return 0 if isinstance(drawing.geometry, Marks) else rasterize(drawing.pixels or drawing.geometry).count


def union(rois: Iterable[Roi], shape: tuple[int, int]) -> np.ndarray:
    """The pixels that are in any of the ROIs."""
    mask = np.zeros(shape, bool)
    for roi in rois:
        mask[roi.pixels.indices] = True
    return mask


def searchable(rois: Sequence[Roi], shape: tuple[int, int]) -> np.ndarray:
    """Where sources may lie: in the search ROIs, if there are any, and in no soma or exclusion."""
    wanted = [roi for roi in rois if roi.role == "search"]
    barred = union((roi for roi in rois if roi.role in ("soma", "exclusion")), shape)
    return union(wanted, shape) & ~barred if wanted else ~barred


def _clip(least: np.ndarray, greatest: np.ndarray, box: Box) -> Box:
    """The part of `box` that holds the pixels from `least` to `greatest`."""
    first = np.maximum(np.floor(least), box[:2])
    end = np.maximum(first, np.minimum(np.ceil(greatest) + 1, box[2:]))
    return int(first[0]), int(first[1]), int(end[0]), int(end[1])


def _fill_outline(outline: Outline, box: Box) -> Pixels:
    """Flip every pixel to the right of each place where an edge crosses a row."""
    if not outline.rings:
        return Pixels(np.zeros((0, 0), bool))
    starts = np.vstack(outline.rings).astype(float)
    ends = np.vstack([np.roll(ring, -1, axis=0) for ring in outline.rings])
    top, left, bottom, right = _clip(starts.min(axis=0), starts.max(axis=0), box)
    rows = np.clip(np.floor(np.sort([starts[:, 0], ends[:, 0]], axis=0)) + 1, top, bottom).astype(int)
    counts = rows[1] - rows[0]
    edge = np.repeat(np.arange(len(starts)), counts)
    y = rows[0, edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    step = ends[edge] - starts[edge]
    x = starts[edge, 1] + (y - starts[edge, 0]) * step[:, 1] / step[:, 0]
    flips = np.zeros((bottom - top, right - left + 1), bool)
    np.logical_xor.at(
        flips, (y - top, np.clip(np.floor(x + _TIE_PX) + 1, left, right).astype(int) - left), True
    )
    return Pixels.from_mask(np.logical_xor.accumulate(flips, axis=1)[:, :-1], (top, left))


def _fill_ellipse(ellipse: Ellipse, box: Box) -> Pixels:
    (along, across), angle = ellipse.semi_axes_px, np.radians(ellipse.angle_deg)
    if min(along, across) <= 0:
        return Pixels(np.zeros((0, 0), bool))
    reach = max(along, across)
    top, left, bottom, right = _clip(ellipse.center_px - reach, ellipse.center_px + reach, box)
    x, patch = np.arange(left, right) - ellipse.center_px[1], np.empty((bottom - top, right - left), bool)
    for start in range(0, len(patch), 256):  # in bands, to bound the memory
        y = np.arange(top, bottom)[start : start + 256, None] - ellipse.center_px[0]
        u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        patch[start : start + 256] = (u / along) ** 2 + (v / across) ** 2 <= 1 + _TIE_PX
    return Pixels.from_mask(patch, (top, left))


def _mark(marks: Marks, box: Box) -> Pixels:
    """A line's pixels share edges, so that it parts even an 8-connected region."""
    points = np.floor(marks.vertices_px + 0.5)
    for start, end in pairwise(marks.vertices_px if marks.joined else ()):
        steps = np.floor(np.linspace(start, end, 2 + int(2 * np.abs(end - start).max())) + 0.5)
        points = np.vstack([points, steps, np.column_stack([steps[1:, 0], steps[:-1, 1]])])
    top, left, bottom, right = _clip(points.min(axis=0), points.max(axis=0), box)
    inside = points[((points >= (top, left)) & (points < (bottom, right))).all(axis=1)].astype(int)
    patch = np.zeros((bottom - top, right - left), bool)
    patch[inside[:, 0] - top, inside[:, 1] - left] = True
    return Pixels.from_mask(patch, (top, left))
