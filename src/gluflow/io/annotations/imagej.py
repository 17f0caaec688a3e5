"""ImageJ's `.roi` files and RoiSet.zip. Their coordinates are (x, y), with pixel corners at whole numbers."""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
from roifile import ROI_OPTIONS, ROI_SUBTYPE, ROI_TYPE, ImagejRoi

from gluflow.errors import GluflowError
from gluflow.io.annotations.names import role_of_label
from gluflow.io.files import atomic_path
from gluflow.rois.roi import ROLES, Drawing, Ellipse, Geometry, Marks, Outline, Pixels, Roi, Sheet

MAX_UNPACKED_BYTES = 2**28

_AREAS = {ROI_TYPE.POLYGON: "polygon", ROI_TYPE.FREEHAND: "freehand", ROI_TYPE.TRACED: "traced"}
_LINES = {ROI_TYPE.FREELINE: "freeline", ROI_TYPE.POLYLINE: "polyline", ROI_TYPE.ANGLE: "angle"}
_SUBTYPES = {ROI_SUBTYPE.ELLIPSE: "ellipse", ROI_SUBTYPE.ROTATED_RECT: "rotated rectangle"}

# The segment types of Java's PathIterator. Types 2 and 3 are Bézier curves with that many points.
_MOVE = 0
_LINE = 1
_CLOSE = 4

_CURVE_STEPS = 32  # points that stand for a curve or a rounded corner
_MAX_POLYGON_VERTICES = 2**15 - 1  # the format counts them in 16 bits


def read_imagej(path: Path) -> Sheet:
    """Read ImageJ's ROIs.

    Parameters
    ----------
    path
        A `.roi` file, or a zip of them from the ROI Manager.

    Returns
    -------
    Sheet
        The drawings in the file's order, in (y, x) pixels. It has a `shape` only if gluflow wrote the file.

    Examples
    --------
    >>> [(each.label, each.kind) for each in read_imagej(Path("RoiSet.zip")).drawings]
    [('soma', 'oval'), ('dendrite', 'polygon')]
    """
    drawings = []
    shape = None
    for name, data in _read_entries(path):
        try:
            roi = ImagejRoi.frombytes(data)
            drawings.append(_to_drawing(roi, PurePosixPath(name).stem))
        except (ValueError, TypeError, IndexError, struct.error) as error:
            where = path if name == path.name else f"{name} in {path}"
            raise GluflowError(f"{where} is not a whole ImageJ ROI ({error}). Save it again.") from error
        if size := re.search(r"gluflow_image: (\d+) (\d+)", roi.props):
            shape = (int(size[1]), int(size[2]))
    return Sheet(str(path), tuple(drawings), shape=shape)


def write_roi_set(path: Path, rois: Iterable[Roi]) -> None:
    """Write a RoiSet.zip in which each ROI has exactly its pixels. One without pixels is left out."""
    taken: set[str] = set()
    with atomic_path(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for roi in rois:
            if roi.pixels.count:
                # The entry keeps ZipInfo's fixed date, so that equal ROIs give equal files.
                entry = zipfile.ZipInfo(_entry_name(roi.label, taken))
                archive.writestr(entry, _from_roi(roi).tobytes(), zipfile.ZIP_DEFLATED)


def _read_entries(path: Path) -> Iterator[tuple[str, bytes]]:
    if path.suffix.lower() == ".roi":
        yield path.name, path.read_bytes()
        return
    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            entries = [entry for entry in archive.infolist() if _is_roi(entry.filename)]
            if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
                raise GluflowError(f"{path} unpacks to more than 256 MiB. Is it the right file?")
            if archive.namelist() and not entries:
                raise GluflowError(f"{path} holds no .roi file. Save it from ImageJ's ROI Manager.")
            yield from ((entry.filename, archive.read(entry)) for entry in entries)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ValueError) as error:
        raise GluflowError(f"{path} is not a readable zip file ({error}). Save it again.") from error


def _is_roi(name: str) -> bool:
    return name.lower().endswith(".roi") and not PurePosixPath(name).name.startswith("._")


def _to_drawing(roi: ImagejRoi, stem: str) -> Drawing:
    # ImageJ makes up names from positions; a file that was renamed since knows better.
    label = stem if not roi.name or re.fullmatch(r"\d+(-\d+)+", roi.name) else roi.name
    role = next((role for role in ROLES if f"gluflow_role: {role}\n" in roi.props), role_of_label(label))
    return Drawing(label, role, *_read_shape(roi))


def _read_shape(roi: ImagejRoi) -> tuple[str, Geometry]:
    if roi.multi_coordinates is not None:
        return "composite", _to_outline(_follow_path(roi.multi_coordinates.astype(float)))
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        return _read_boxed(roi)
    if roi.roitype == ROI_TYPE.LINE:
        return "line", Marks(np.array([[roi.y1, roi.x1], [roi.y2, roi.x2]]), joined=True)
    if roi.roitype not in (*_AREAS, *_LINES, ROI_TYPE.POINT) or not roi.n_coordinates:
        raise ValueError("it has no shape")
    vertices = np.asarray(roi.coordinates(), float)
    if roi.roitype not in _AREAS:
        return _LINES.get(roi.roitype, "point"), Marks(vertices[:, ::-1], joined=roi.roitype in _LINES)
    if roi.options & ROI_OPTIONS.SPLINE_FIT:
        vertices = _fit_spline(vertices)
    return _SUBTYPES.get(roi.subtype, _AREAS[roi.roitype]), _to_outline([vertices])


def _to_outline(rings: list[np.ndarray]) -> Outline:
    """Turn ImageJ's (x, y) from a pixel's corner into (y, x) from its centre."""
    return Outline(tuple(ring[:, ::-1] - 0.5 for ring in rings))


def _read_boxed(roi: ImagejRoi) -> tuple[str, Geometry]:
    """Read a shape that is given by its bounding box."""
    top_left = np.array([roi.left, roi.top], float)
    bottom_right = np.array([roi.right, roi.bottom], float)
    center = (top_left + bottom_right) / 2
    half = (bottom_right - top_left) / 2
    if roi.subtype in (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.IMAGE):
        return "overlay", Marks(center[None, ::-1])
    if roi.roitype == ROI_TYPE.OVAL:
        return "oval", Ellipse(center[::-1] - 0.5, (half[0], half[1]))
    radii = np.clip(roi.rounded_rect_arc_size / 2, 0, half)
    is_rounded = radii.any()
    corners = []
    for quarter, signs in enumerate(((1, 1), (-1, 1), (-1, -1), (1, -1))):
        angles = (quarter + np.linspace(0, 1, _CURVE_STEPS if is_rounded else 1)) * np.pi / 2
        arc_center = center + signs * (half - radii)
        corners.append(arc_center + radii * np.column_stack([np.cos(angles), np.sin(angles)]))
    kind = "rounded rectangle" if is_rounded else "rectangle"
    return kind, _to_outline([np.vstack(corners)])


def _follow_path(numbers: np.ndarray) -> list[np.ndarray]:
    """Split a composite shape, in which each segment's type precedes its points, into (n, 2) rings."""
    rings: list[list[np.ndarray]] = []
    at = 0
    while at < len(numbers):
        if numbers[at] not in range(_CLOSE + 1):
            raise ValueError("its outline is damaged")
        segment = int(numbers[at])
        n_points = {_MOVE: 1, _CLOSE: 0}.get(segment, segment)
        points = numbers[at + 1 : at + 1 + 2 * n_points].reshape(n_points, 2)
        if segment == _MOVE:
            rings.append([points])
        elif segment == _LINE:
            rings[-1].append(points)
        elif segment != _CLOSE:
            ring = rings[-1]
            last_point = ring[-1][-1]
            ring.append(_bezier(np.vstack([last_point, points])))
        at += 1 + 2 * n_points
    return [np.vstack(ring) for ring in rings]


def _bezier(controls: np.ndarray) -> np.ndarray:
    """Sample a Bézier curve by de Casteljau's repeated interpolation."""
    share = np.linspace(0, 1, _CURVE_STEPS)[:, None]
    points = controls[:, None]
    while len(points) > 1:
        points = points[:-1] * (1 - share) + points[1:] * share
    return points[0]


def _fit_spline(nodes: np.ndarray) -> np.ndarray:
    """A closed cubic spline whose parameter grows by the root of the distance between nodes."""
    from scipy.interpolate import CubicSpline

    closed = np.vstack([nodes, nodes[0]])
    lengths = np.hypot(*np.diff(closed, axis=0).T)
    knots = np.append(0, np.cumsum(np.maximum(np.sqrt(lengths), 0.001)))
    count = int(np.clip(lengths.sum() / 2, 100, _MAX_POLYGON_VERTICES))
    return CubicSpline(knots, closed, bc_type="periodic")(np.linspace(0, knots[-1], count))


def _entry_name(label: str, taken: set[str]) -> str:
    """ImageJ shows the entry's name, which must also be safe to unpack."""
    stem = re.sub(r'[\\/:*?"<>|\x00-\x1f\ud800-\udfff]', "_", label).strip(". ")[:100] or "roi"
    name, number = stem, 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}-{number}"
    taken.add(name.casefold())
    return f"{name}.roi"


def _from_roi(roi: Roi) -> ImagejRoi:
    pixels = Pixels.from_mask(roi.pixels.patch, roi.pixels.corner_px)
    rings = [ring[:, ::-1] + 0.5 for ring in pixels.outline().rings]
    top, left = pixels.corner_px
    height, width = pixels.patch.shape
    made = ImagejRoi(name=roi.label, top=top, left=left, bottom=top + height, right=left + width)
    made.props = f"gluflow_image: {roi.shape[0]} {roi.shape[1]}\ngluflow_role: {roi.role}\n"
    if len(rings) == 1 and len(rings[0]) <= _MAX_POLYGON_VERTICES:
        made.roitype = ROI_TYPE.TRACED
        made.n_coordinates = len(rings[0])
        made.integer_coordinates = (rings[0] - (left, top)).astype(np.int32)
        return made
    made.multi_coordinates = np.concatenate([_to_path(ring) for ring in rings]).astype(np.float32)
    made.roitype = ROI_TYPE.RECT  # as ImageJ marks a composite shape
    made.shape_roi_size = len(made.multi_coordinates)
    return made


def _to_path(ring: np.ndarray) -> np.ndarray:
    """Move to a ring's first point, draw lines to the others, and close it."""
    segments = np.full(len(ring), _LINE)
    segments[0] = _MOVE
    return np.append(np.column_stack([segments, ring]), _CLOSE)
