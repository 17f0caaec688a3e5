"""The JSON that annotate.html loads and saves. Coordinates are (y, x), as everywhere."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gluflow.errors import GluflowError
from gluflow.io.text import read_json
from gluflow.rois.roi import Drawing, Ellipse, Geometry, Marks, Outline, Pixels, Role, Sheet

FORMAT = "gluflow-annotations"
VERSION = 1
MAX_BYTES = 2**26

_Pair = tuple[float, float]
_Points = Annotated[list[_Pair], Field(min_length=1)]


class _Model(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")


class _Labelled(_Model):
    label: str
    role: Role = "roi"


class _Polygon(_Labelled):
    kind: Literal["polygon"]
    rings: list[_Points]

    def geometry(self) -> Geometry:
        return Outline(tuple(map(np.array, self.rings)))


class _Ellipse(_Labelled):
    kind: Literal["circle", "ellipse"]
    center_px: _Pair
    semi_axes_px: _Pair
    angle_deg: float = 0

    def geometry(self) -> Geometry:
        return Ellipse(np.array(self.center_px), self.semi_axes_px, self.angle_deg)


class _Marks(_Labelled):
    kind: Literal["point", "line"]
    vertices_px: _Points

    def geometry(self) -> Geometry:
        return Marks(np.array(self.vertices_px), joined=self.kind == "line")


class _Sheet(_Model):
    rois: list[Annotated[_Polygon | _Ellipse | _Marks, Field(discriminator="kind")]]
    path: int = 1
    trial: str = ""
    own: bool = False
    shape: tuple[int, int] | None = None
    field_origin_px: _Pair | None = None


class _File(_Model):
    format: str
    version: int
    sheets: list[_Sheet]


def read_drawn(path: Path) -> list[Sheet]:
    """Read the JSON that annotate.html saved.

    Parameters
    ----------
    path
        The saved file, usually `annotations.json`.

    Returns
    -------
    list of Sheet
        One per field that was drawn on, in (y, x) pixels.

    Examples
    --------
    >>> [len(sheet.drawings) for sheet in read_drawn(Path("annotations.json"))]
    [3]
    """
    fields = read_json(path, max_bytes=MAX_BYTES, remedy="Save it again from annotate.html.")
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise GluflowError(f"{path} was not saved by annotate.html. Leave it out of the annotations.")
    if fields.get("version") not in (VERSION, str(VERSION)):
        raise GluflowError(
            f"{path} has the format version {fields.get('version')}. Upgrade gluflow to read it."
        )
    try:
        sheets = _File.model_validate(fields).sheets
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise GluflowError(f"{path}, at {where}: {first['msg']}. Correct it.") from error
    return [_to_sheet(sheet, str(path)) for sheet in sheets]


def _to_sheet(stored: _Sheet, source: str) -> Sheet:
    drawings = tuple(Drawing(roi.label, roi.role, roi.kind, roi.geometry()) for roi in stored.rois)
    return Sheet(source, drawings, **stored.model_dump(exclude={"rois"}))


def sheet_fields(sheet: Sheet) -> dict[str, Any]:
    """A sheet as the file holds it."""
    rois = [
        {"label": each.label, "role": each.role, **_shape_fields(each.geometry)} for each in sheet.drawings
    ]
    where = {"path": sheet.path or 1, "trial": sheet.trial, "own": sheet.own, "shape": sheet.shape}
    return where | {"field_origin_px": sheet.field_origin_px, "rois": rois}


def _shape_fields(geometry: Geometry) -> dict[str, Any]:
    if isinstance(geometry, Marks):
        return {"kind": "line" if geometry.joined else "point", "vertices_px": geometry.vertices_px.tolist()}
    if isinstance(geometry, Ellipse):
        return {
            "kind": "circle" if geometry.semi_axes_px[0] == geometry.semi_axes_px[1] else "ellipse",
            "center_px": geometry.center_px.tolist(),
            "semi_axes_px": list(map(float, geometry.semi_axes_px)),
            "angle_deg": float(geometry.angle_deg),
        }
    outline = geometry.outline() if isinstance(geometry, Pixels) else geometry
    return {"kind": "polygon", "rings": [ring.tolist() for ring in outline.rings]}
