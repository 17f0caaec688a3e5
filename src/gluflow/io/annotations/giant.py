"""`annotations.h5`: users' ROIs, in either of GIAnT's coordinate conventions.

What only gluflow records (roles, the canvas's origin, warnings) is kept in attributes, where programs that
walk GIAnT's groups do not meet it.
"""

import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.annotations.names import role_of_label
from gluflow.io.giant.alignment import read_alignment
from gluflow.io.giant.axes import RASTER, SLAP2, Axes
from gluflow.io.giant.hdf5 import (
    Image,
    create_file,
    file_axes,
    get_scalar,
    get_vector,
    open_file,
    path_groups,
    put_fields,
)
from gluflow.rois.roi import ROLES, Drawing, Ellipse, Geometry, Outline, Pixels, Roi, Sheet

FORMAT_VERSION = 1


@dataclass(frozen=True)
class PathRois:
    """One imaging path's ROIs on its common canvas, and where a trial's first raw pixel lies on that."""

    rois: Sequence[Roi] = ()
    trial: str = ""
    field_origin_px: np.ndarray | None = None


def write_annotations(
    path: Path, paths: Mapping[int, PathRois], *, slap2: bool, folder: Path, warnings: Sequence[str] = ()
) -> None:
    """Write the ROIs, zero-indexed. `folder` holds the registered movies."""
    axes = SLAP2 if slap2 else RASTER
    with create_file(path) as file:
        put_fields(file, {"coords_zero_indexed": np.uint8(1)})
        file.attrs.update(
            gluflow_format_version=FORMAT_VERSION, slap2=slap2, warnings=json.dumps(list(warnings))
        )
        for number, entry in paths.items():
            group = file.create_group(f"Path{number}")
            texts = {"dr": _code_units(str(folder)), "fn": _code_units(entry.trial)}
            put_fields(group, {**texts, "n_rois": np.uint32(len(entry.rois))})
            if entry.field_origin_px is not None:
                group.attrs["field_origin_px"] = entry.field_origin_px
            for index, roi in enumerate(entry.rois, 1):
                child = group.create_group(f"roi_{index:03d}")
                child.attrs.update(role=roi.role, kind=roi.kind)
                mask = Image(roi.mask.astype(np.uint8))
                fields = {"label": _code_units(roi.label), "mask": mask, **_shape_fields(roi, axes)}
                put_fields(child, fields, axes)


def read_sheets(path: Path, *, slap2: bool = False, only: int | None = None) -> list[Sheet]:
    """Read an `annotations.h5`.

    Parameters
    ----------
    path
        A file written by gluflow or by GIAnT.
    slap2
        Whether it has SLAP2's axes. GIAnT's files do not say; gluflow's do, and then this is ignored.
    only
        The one imaging path to read. Default: all.

    Returns
    -------
    list of Sheet
        One per imaging path, in (y, x) pixels from 0 on the registered canvas.

    Examples
    --------
    >>> {sheet.path: len(sheet.drawings) for sheet in read_sheets(Path("annotations.h5"), slap2=True)}
    {1: 2, 2: 0}
    """
    with open_file(path) as file:
        groups = path_groups(file)
        has_rois = any("n_rois" in group or _list_rois(group) for group in groups.values())
        if not has_rois and "coords_zero_indexed" not in file:
            raise GluflowError(
                f"{path} is not an annotations.h5: it has no Path1/n_rois. Is it the right file?"
            )
        if file.attrs.get("gluflow_format_version", 0) > FORMAT_VERSION:
            raise GluflowError(f"{path} was written by a newer gluflow. Upgrade to read it.")
        axes = file_axes(file, swapped=not file.attrs.get("slap2", slap2))
        try:
            return [_read_path(path, n, group, axes) for n, group in groups.items() if only in (None, n)]
        except (KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
            raise GluflowError(f"{path} has a damaged ROI ({error}). Save the annotations again.") from error


def read_warnings(path: Path) -> list[str]:
    """What the import of our own file warned of."""
    with open_file(path) as file:
        return json.loads(file.attrs.get("warnings", "[]"))


def _code_units(text: str) -> np.ndarray:
    """Text as MATLAB stores it: UTF-16 numbers."""
    return np.frombuffer(text.encode("utf-16-le", "replace"), "<u2")


def _read_text(group: h5py.Group, name: str) -> str:
    values = get_vector(group, name)
    if values.dtype == object:
        return "".join(values)
    return values.astype("<u2").tobytes().decode("utf-16-le", "replace").rstrip("\0")


def _shape_fields(roi: Roi, axes: Axes) -> dict[str, Any]:
    """GIAnT knows three shapes. Any other is given as its longest outline; the mask stays exact."""
    geometry = roi.geometry
    if not isinstance(geometry, Ellipse):
        outline = geometry if isinstance(geometry, Outline) else roi.pixels.outline()
        return {"type": _code_units("polygon"), "position": axes.swap_pairs(max(outline.rings, key=len))}
    center = axes.swap_pairs(geometry.center_px)
    first, second = geometry.semi_axes_px
    if first == second:
        return {"type": _code_units("circle"), "center": center, "radius": float(first)}
    return {
        "type": _code_units("ellipse"),
        "center": center,
        "semi_axes": [first, second],
        "rotation_angle": -_convert_angle(geometry.angle_deg, axes) % 360,
    }


def _convert_angle(angle_deg: float, axes: Axes) -> float:
    """Turn an angle from x towards y into one from x_loc towards y_loc, or back. MATLAB's is its negative."""
    y, x = axes.swap_pairs([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
    return float(np.degrees(np.arctan2(y, x)))


def _list_rois(group: h5py.Group) -> list[h5py.Group]:
    numbered = {int(name[4:]): name for name in group if re.fullmatch("roi_[0-9]+", name)}
    return [group[numbered[number]] for number in sorted(numbered)]


def _read_path(path: Path, number: int, group: h5py.Group, axes: Axes) -> Sheet:
    children = _list_rois(group)
    if len(children) != get_scalar(group, "n_rois", len(children)):
        raise ValueError(f"{group.name} holds {len(children)} ROIs, unlike its n_rois")
    drawings = []
    shapes = set()
    for child in children:
        pixels = None
        if "mask" in child:
            mask = _read_mask(child["mask"], axes)
            shapes.add(mask.shape)
            pixels = Pixels.from_mask(mask)
        drawings.append(_read_roi(child, axes, pixels))
    if len(shapes) > 1:
        raise ValueError(f"the masks of {group.name} differ in size")
    trial = re.sub(r"_REGISTERED.*", "", PureWindowsPath(_read_text(group, "fn")).name)
    sheet = Sheet(str(path), tuple(drawings), number, trial, next(iter(shapes), None), registered=True)
    if (origin := group.attrs.get("field_origin_px")) is not None:
        return replace(sheet, field_origin_px=(float(origin[0]), float(origin[1])))
    return replace(sheet, backdrop=_find_backdrop(path, trial, _read_text(group, "dr"), axes, shapes))


def _read_mask(dataset: h5py.Dataset, axes: Axes) -> np.ndarray:
    mask = axes.load(dataset, image=True) > 0
    return np.asarray(mask.reshape(-1, *mask.shape[-2:]).any(axis=0))


def _read_roi(group: h5py.Group, axes: Axes, pixels: Pixels | None) -> Drawing:
    label = _read_text(group, "label") or str(group.name).rpartition("/")[2]
    role = next((role for role in ROLES if role == group.attrs.get("role")), role_of_label(label))
    geometry = _read_geometry(group, axes) or pixels
    if geometry is None:
        raise ValueError(f"{group.name} has neither a mask nor a shape")
    kind = group.attrs.get("kind") or _read_text(group, "type") or "mask"
    return Drawing(label, role, kind, geometry, pixels)


def _read_geometry(group: h5py.Group, axes: Axes) -> Geometry | None:
    def natural(pairs: np.ndarray) -> np.ndarray:
        is_legacy = not get_scalar(group.file, "coords_zero_indexed", 0)  # one-based [x_loc, y_loc]
        return axes.swap_pairs(pairs[..., ::-1] - 1.0 if is_legacy else pairs)

    if get_vector(group, "position").size:
        vertices = axes.load(group["position"])
        return Outline((natural(vertices),)) if vertices.shape[1:] == (2,) else None
    radii = get_vector(group, "semi_axes").tolist() or get_vector(group, "radius").tolist() * 2
    if not radii:
        return None
    angle_deg = _convert_angle(-get_scalar(group, "rotation_angle", 0), axes) if radii[0] != radii[1] else 0
    return Ellipse(natural(get_vector(group, "center").reshape(2)), (radii[0], radii[1]), angle_deg)


def _find_backdrop(path: Path, trial: str, folder: str, axes: Axes, shapes: set) -> np.ndarray | None:
    """The mean image of the trial drawn on, from alignment data near the file or where it says."""
    for place in (path.parent, path.parent.parent / "motion_correction", Path(folder)):
        candidate = place / f"{trial}_ALIGNMENTDATA.h5"
        if os.path.isfile(candidate):  # noqa: PTH113 - also False for another machine's forbidden folder
            image = read_alignment(candidate, swapped=axes.swapped).mean_image.sum(axis=0)
            if image.size and shapes <= {image.shape}:
                return image
    return None
