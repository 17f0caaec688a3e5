"""From shapes to pixels, and onto the canvas, whichever image they were drawn on.

They move by whole pixels, so that each keeps the pixels it was drawn with.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gluflow.errors import GluflowError
from gluflow.rois.roi import Drawing, Ellipse, Geometry, Marks, Outline, Pixels, Roi, Role, Sheet

Box = tuple[int, int, int, int]  # top, left, bottom, right; the last two are beyond it

MASKING_ROLES = ("search", "soma", "exclusion")
MAX_COORDINATE_PX = 2**14  # bounds the memory that a stray vertex can claim
_EVERYWHERE: Box = (-MAX_COORDINATE_PX, -MAX_COORDINATE_PX, MAX_COORDINATE_PX, MAX_COORDINATE_PX)
_TIE_PX = 1e-8  # a centre on an edge belongs to the shape on its left, whatever the rounding
_BAND_ROWS = 256  # of an ellipse that are filled at a time, to bound the memory

# Empirical: when the image in an ROI file is taken to show this experiment's field.
MIN_OVERLAP = 0.6
MIN_CORRELATION = 0.5

# From shapes to pixels.


def rasterize(geometry: Geometry, shape: tuple[int, int] | None = None) -> Pixels:
    """Find the pixels of a shape.

    A pixel is inside when its centre is, as in ImageJ. A line or points give the pixels under them.

    Parameters
    ----------
    geometry : Outline, Ellipse, Marks or Pixels
        In (y, x) pixel coordinates.
    shape : (height, width), optional
        Keep only the pixels on an image of this shape.

    Returns
    -------
    Pixels
        Empty if the shape holds no pixel's centre.
    """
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
    """Fill by the even-odd rule: flip every pixel to the right of each place where an edge crosses a row."""
    if not outline.rings:
        return Pixels(np.zeros((0, 0), bool))
    starts = np.vstack(outline.rings).astype(float)
    ends = np.vstack([np.roll(ring, -1, axis=0) for ring in outline.rings])
    top, left, bottom, right = _clip(starts.min(axis=0), starts.max(axis=0), box)

    # An edge crosses the rows below its upper end, down to and including its lower end.
    y_ranges = np.sort([starts[:, 0], ends[:, 0]], axis=0)
    first_row, end_row = np.clip(np.floor(y_ranges) + 1, top, bottom).astype(int)
    n_rows = end_row - first_row

    # From here on, arrays have one entry per crossing.
    edge = np.repeat(np.arange(len(starts)), n_rows)
    first_crossing = np.cumsum(n_rows) - n_rows
    y = first_row[edge] + np.arange(len(edge)) - first_crossing[edge]
    step = ends[edge] - starts[edge]
    x = starts[edge, 1] + (y - starts[edge, 0]) * step[:, 1] / step[:, 0]
    next_column = np.clip(np.floor(x + _TIE_PX) + 1, left, right).astype(int)

    flips = np.zeros((bottom - top, right - left + 1), bool)
    np.logical_xor.at(flips, (y - top, next_column - left), True)
    inside = np.logical_xor.accumulate(flips, axis=1)[:, :-1]
    return Pixels.from_mask(inside, (top, left))


def _fill_ellipse(ellipse: Ellipse, box: Box) -> Pixels:
    along, across = ellipse.semi_axes_px
    angle = np.radians(ellipse.angle_deg)
    if min(along, across) <= 0:
        return Pixels(np.zeros((0, 0), bool))
    reach = max(along, across)
    top, left, bottom, right = _clip(ellipse.center_px - reach, ellipse.center_px + reach, box)
    x = np.arange(left, right) - ellipse.center_px[1]
    patch = np.empty((bottom - top, right - left), bool)
    for start in range(0, len(patch), _BAND_ROWS):
        band = slice(start, start + _BAND_ROWS)
        y = np.arange(top, bottom)[band, None] - ellipse.center_px[0]
        on_first_axis = x * np.cos(angle) + y * np.sin(angle)
        on_second_axis = y * np.cos(angle) - x * np.sin(angle)
        patch[band] = (on_first_axis / along) ** 2 + (on_second_axis / across) ** 2 <= 1 + _TIE_PX
    return Pixels.from_mask(patch, (top, left))


def _mark(marks: Marks, box: Box) -> Pixels:
    """A line's pixels share edges, so that it parts even an 8-connected region."""
    points = np.floor(marks.vertices_px + 0.5)
    for start, end in pairwise(marks.vertices_px if marks.joined else ()):
        n_steps = 2 + int(2 * np.abs(end - start).max())  # at most half a pixel each
        steps = np.floor(np.linspace(start, end, n_steps) + 0.5)
        corners = np.column_stack([steps[1:, 0], steps[:-1, 1]])  # of the diagonal steps
        points = np.vstack([points, steps, corners])
    top, left, bottom, right = _clip(points.min(axis=0), points.max(axis=0), box)
    in_box = ((points >= (top, left)) & (points < (bottom, right))).all(axis=1)
    inside = points[in_box].astype(int)
    patch = np.zeros((bottom - top, right - left), bool)
    patch[inside[:, 0] - top, inside[:, 1] - left] = True
    return Pixels.from_mask(patch, (top, left))


# Putting drawings on the canvas, whichever image they were drawn on.


@dataclass(frozen=True)
class Surface:
    """An image that can be drawn on, and where on the canvas its first pixel lies."""

    name: str
    shape: tuple[int, int]
    corner_px: np.ndarray
    transposed: bool = False
    # (2, y, x) further steps from where its pixels then lie, if it shows a trial that is turned or deformed.
    straightening_px: np.ndarray | None = None

    @property
    def shown_shape(self) -> tuple[int, int]:
        """The shape that a viewer shows."""
        return self.shape[::-1] if self.transposed else self.shape


@dataclass(frozen=True)
class Canvas:
    """The image that ROIs are placed on, as one trial sees it.

    `field_origin_px` is where that trial's first raw pixel usually lies. `surfaces` are named as
    `rois.drawn_on` names them, and the first is assumed when nothing says which was drawn on.
    """

    shape: tuple[int, int]
    field_origin_px: np.ndarray
    surfaces: tuple[Surface, ...]
    mean_image: np.ndarray | None = None


@dataclass(frozen=True)
class Placed:
    """ROIs on a canvas, and what the user should know about them."""

    rois: tuple[Roi, ...] = ()
    warnings: tuple[str, ...] = ()

    def with_role(self, *roles: Role) -> list[Roi]:
        """The ROIs of some roles, in their files' order."""
        return [roi for roi in self.rois if roi.role in roles]


def find_surface(sheet: Sheet, canvas: Canvas, drawn_on: str | None) -> Surface:
    """Which image a sheet was drawn on: by what its file records, then its size, then `drawn_on`."""
    if sheet.field_origin_px is not None:
        return Surface("recorded", canvas.shape, canvas.field_origin_px - sheet.field_origin_px)
    if sheet.backdrop is not None and canvas.mean_image is not None:
        return Surface("matched", canvas.shape, _match_images(sheet, sheet.backdrop, canvas.mean_image))
    # The reader of annotations.h5 has already turned its masks upright.
    surfaces = [replace(each, transposed=False) if sheet.registered else each for each in canvas.surfaces]
    fitting = [surface for surface in surfaces if sheet.shape in (None, surface.shown_shape)]
    if not fitting:
        raise GluflowError(_describe_misfit(sheet, surfaces))
    preferred = drawn_on or ("registered" if sheet.registered else None)
    fitting = [surface for surface in fitting if surface.name == preferred] or fitting
    placements = {(*np.rint(surface.corner_px), surface.transposed) for surface in fitting}
    if sheet.shape is not None and len(placements) > 1:
        names = " or ".join(dict.fromkeys(surface.name for surface in fitting))
        raise GluflowError(f"{sheet.source} has the size of several images. Set rois.drawn_on to {names}.")
    return fitting[0]


def place(sheet: Sheet, surface: Surface, shape: tuple[int, int], marks: Collection[Role] = ()) -> Placed:
    """Move a file's drawings onto the canvas, and find their pixels.

    Parameters
    ----------
    sheet : Sheet
    surface : Surface
        The image that they were drawn on; see `find_surface`.
    shape : (height, width)
        Of the canvas.
    marks : collection of roles
        The roles in which lines and points are kept. In any other they are left out, having no area.

    Returns
    -------
    Placed
        With a warning for each drawing that is left out or lies partly outside the canvas.

    Notes
    -----
    Each drawing moves as a whole, by whole pixels. On a trial that is turned or deformed, a large one
    therefore follows the tissue only on average.
    """

    def to_canvas(geometry: Geometry, by_px: np.ndarray) -> Geometry:
        upright = _transpose(geometry) if surface.transposed else geometry
        return upright.moved(np.rint(by_px))

    rois = []
    warnings = []
    for drawing in sheet.drawings:
        # Filled before any transposing, which would change the side that wins a tie.
        inside = drawing.pixels or (rasterize(drawing.geometry) if surface.transposed else drawing.geometry)
        by_px = surface.corner_px
        pixels = rasterize(to_canvas(inside, by_px), shape)
        if surface.straightening_px is not None and pixels.count:
            by_px = by_px + surface.straightening_px[:, *pixels.indices].mean(axis=1)
            pixels = rasterize(to_canvas(inside, by_px), shape)
        usable = drawing.role in marks or not isinstance(drawing.geometry, Marks)
        if usable and pixels.count:
            geometry = to_canvas(drawing.geometry, by_px)
            rois.append(Roi(drawing.label, drawing.role, drawing.kind, geometry, pixels, shape))
        if problem := _find_problem(drawing, pixels.count, usable):
            warnings.append(f"ROI {drawing.label!r} in {sheet.source} {problem}.")
    return Placed(tuple(rois), tuple(warnings))


def combine(parts: Iterable[Placed]) -> Placed:
    """Join several files' ROIs. One that is in two files, say as drawn and as saved again, counts once."""
    rois: dict[tuple, Roi] = {}
    warnings: list[str] = []
    for part in parts:
        warnings += part.warnings
        for roi in part.rois:
            pixels = roi.pixels
            identity = (roi.label, roi.role, pixels.corner_px, pixels.patch.shape, pixels.patch.tobytes())
            rois.setdefault(identity, roi)
    return Placed(tuple(rois.values()), tuple(warnings))


def _transpose(geometry: Geometry) -> Geometry:
    if isinstance(geometry, Outline):
        return Outline(tuple(ring[:, ::-1] for ring in geometry.rings))
    if isinstance(geometry, Ellipse):
        return Ellipse(geometry.center_px[::-1], geometry.semi_axes_px, 90 - geometry.angle_deg)
    if isinstance(geometry, Marks):
        return Marks(geometry.vertices_px[:, ::-1], geometry.joined)
    return Pixels(geometry.patch.T, geometry.corner_px[::-1])


def _find_problem(drawing: Drawing, on_image: int, usable: bool) -> str:
    if not usable:
        return f"is left out: lines and points have no area (it is of the kind {drawing.kind})"
    area = count_pixels(drawing)
    if not on_image:
        is_tiny = not area and not isinstance(drawing.geometry, Marks)
        return f"is left out: it {'is too small to hold a pixel' if is_tiny else 'lies outside the image'}"
    if on_image < area:
        return f"lies partly outside the image: {on_image} of its {area} pixels are used"
    return ""


def _describe_misfit(sheet: Sheet, surfaces: list[Surface]) -> str:
    sizes = ", ".join(dict.fromkeys(f"{surface.name} {surface.shown_shape}" for surface in surfaces))
    remedy = (
        "GIAnT does not record where its canvas lies: put the trial's _ALIGNMENTDATA.h5 beside this file, "
        "or draw the ROIs again in annotate.html."
        if sheet.registered
        else "Draw on one of those; if on another trial's registered movie, name it in rois.trial."
    )
    return (
        f"{sheet.source} was drawn on an image of {sheet.shape} pixels, which fits none of: {sizes}. {remedy}"
    )


def _match_images(sheet: Sheet, drawn_on: np.ndarray, canvas: np.ndarray) -> np.ndarray:
    """Return the whole (y, x) shift that lays the image that was drawn on over the canvas."""
    from skimage.registration import phase_cross_correlation

    size = np.maximum(drawn_on.shape, canvas.shape)

    def padded(image: np.ndarray) -> np.ndarray:
        widths = [(0, gap) for gap in size - image.shape]
        return np.pad(image.astype(float), widths, constant_values=np.nan)

    fixed = padded(canvas)
    moving = padded(drawn_on)
    offset, *_ = phase_cross_correlation(
        np.nan_to_num(fixed),
        np.nan_to_num(moving),
        reference_mask=np.isfinite(fixed),
        moving_mask=np.isfinite(moving),
        overlap_ratio=MIN_OVERLAP,
    )
    offset = np.rint(offset).astype(int)

    # Some shift is always the best, so the images must also agree where they then overlap.
    dy, dx = offset
    height, width = size - np.abs(offset)
    under = fixed[max(dy, 0) :, max(dx, 0) :][:height, :width]
    over = moving[max(-dy, 0) :, max(-dx, 0) :][:height, :width]
    both = np.isfinite(under + over)
    if both.sum() < 3 or not np.corrcoef(under[both], over[both])[0, 1] >= MIN_CORRELATION:
        raise GluflowError(
            f"{sheet.source} was drawn on an image unlike this experiment's. Is it the right file?"
        )
    return offset
