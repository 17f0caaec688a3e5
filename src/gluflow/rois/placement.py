"""Putting drawings on the canvas, whichever image they were drawn on.

They move by whole pixels, so that each keeps the pixels it was drawn with.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from gluflow.errors import GluflowError
from gluflow.rois.masks import count_pixels, rasterize
from gluflow.values.roi import Drawing, Ellipse, Geometry, Marks, Outline, Pixels, Roi, Role, Sheet

MIN_CORRELATION = 0.5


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
    if sheet.shape is not None and len({(*np.rint(each.corner_px), each.transposed) for each in fitting}) > 1:
        names = " or ".join(dict.fromkeys(surface.name for surface in fitting))
        raise GluflowError(f"{sheet.source} has the size of several images. Set rois.drawn_on to {names}.")
    return fitting[0]


def place(sheet: Sheet, surface: Surface, shape: tuple[int, int], marks: Collection[Role] = ()) -> Placed:
    """Move drawings from a surface and find their pixels. Lines and points stay only in the roles `marks`."""

    def carry(geometry: Geometry, by_px: np.ndarray) -> Geometry:
        return (_transpose(geometry) if surface.transposed else geometry).moved(np.rint(by_px))

    rois, warnings = [], []
    for drawing in sheet.drawings:
        # Filled before any transposing, which would change the side that wins a tie.
        inside = drawing.pixels or (rasterize(drawing.geometry) if surface.transposed else drawing.geometry)
        by_px = surface.corner_px
        pixels = rasterize(carry(inside, by_px), shape)
        if surface.straightening_px is not None and pixels.count:
            by_px = by_px + surface.straightening_px[:, *pixels.indices].mean(axis=1)
            pixels = rasterize(carry(inside, by_px), shape)
        usable = drawing.role in marks or not isinstance(drawing.geometry, Marks)
        if usable and pixels.count:
            rois.append(
                Roi(drawing.label, drawing.role, drawing.kind, carry(drawing.geometry, by_px), pixels, shape)
            )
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
            rois.setdefault(
                (roi.label, roi.role, pixels.corner_px, pixels.patch.shape, pixels.patch.tobytes()), roi
            )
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
    return (
        f"lies partly outside the image: {on_image} of its {area} pixels are used" if on_image < area else ""
    )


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
    from skimage.registration import phase_cross_correlation

    size = np.maximum(drawn_on.shape, canvas.shape)
    fixed, moving = (
        np.pad(image.astype(float), [(0, gap) for gap in size - image.shape], constant_values=np.nan)
        for image in (canvas, drawn_on)
    )
    offset, *_ = phase_cross_correlation(
        np.nan_to_num(fixed),
        np.nan_to_num(moving),
        reference_mask=np.isfinite(fixed),
        moving_mask=np.isfinite(moving),
        overlap_ratio=0.6,
    )
    offset = np.rint(offset).astype(int)
    under = fixed[max(offset[0], 0) :, max(offset[1], 0) :][
        : size[0] - abs(offset[0]), : size[1] - abs(offset[1])
    ]
    over = moving[max(-offset[0], 0) :, max(-offset[1], 0) :][: under.shape[0], : under.shape[1]]
    both = np.isfinite(under + over)
    if both.sum() < 3 or not np.corrcoef(under[both], over[both])[0, 1] >= MIN_CORRELATION:
        raise GluflowError(
            f"{sheet.source} was drawn on an image unlike this experiment's. Is it the right file?"
        )
    return offset
