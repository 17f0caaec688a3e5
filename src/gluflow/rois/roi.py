"""Regions of interest, as drawn and as placed on an image, and their labels.

Coordinates are (y, x), and a pixel's centre lies at whole numbers.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

Role = Literal[
    "roi",  # measured
    "soma",  # measured, and barred from the search for sources
    "exclusion",  # barred from the search
    "background",
    "search",  # when there are any, sources are sought only inside them
    "territory",
    "reference",
    "stimulus",
    "add",  # this and the next two edit an automatic segmentation
    "erase",
    "split",
]
ROLES: tuple[Role, ...] = get_args(Role)

_MAX_NAMED = 8  # in one message


@dataclass(frozen=True, eq=False)
class Outline:
    """Closed rings of (vertices, 2). Whatever an odd number of rings encloses is inside."""

    rings: tuple[np.ndarray, ...]

    def moved(self, by_px: np.ndarray) -> "Outline":
        """The same shape, further down and right."""
        return Outline(tuple(ring + by_px for ring in self.rings))


@dataclass(frozen=True, eq=False)
class Ellipse:
    """An ellipse or circle. Its first semi-axis points along x, turned by `angle_deg` towards y."""

    center_px: np.ndarray
    semi_axes_px: tuple[float, float]
    angle_deg: float = 0.0

    def moved(self, by_px: np.ndarray) -> "Ellipse":
        """The same shape, further down and right."""
        return replace(self, center_px=self.center_px + by_px)


@dataclass(frozen=True, eq=False)
class Marks:
    """Points, or a line through them. They enclose no area."""

    vertices_px: np.ndarray
    joined: bool = False

    def moved(self, by_px: np.ndarray) -> "Marks":
        """The same shape, further down and right."""
        return replace(self, vertices_px=self.vertices_px + by_px)


@dataclass(frozen=True, eq=False)
class Pixels:
    """A boolean patch whose first pixel lies at `corner_px`."""

    patch: np.ndarray
    corner_px: tuple[int, int] = (0, 0)

    @classmethod
    def from_mask(cls, mask: np.ndarray, corner_px: tuple[int, int] = (0, 0)) -> "Pixels":
        """Keep the smallest patch that holds a mask's pixels."""
        rows = np.flatnonzero(mask.any(axis=1))
        columns = np.flatnonzero(mask.any(axis=0))
        if not rows.size:
            return cls(np.zeros((0, 0), bool))
        patch = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(bool)
        return cls(patch, (corner_px[0] + int(rows[0]), corner_px[1] + int(columns[0])))

    @property
    def count(self) -> int:
        """How many pixels are inside."""
        return int(self.patch.sum())

    @property
    def indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The y and the x of every pixel inside."""
        y, x = np.nonzero(self.patch)
        return y + self.corner_px[0], x + self.corner_px[1]

    def outline(self) -> Outline:
        """The rings that follow the pixels' edges, and so enclose exactly these pixels."""
        return Outline(tuple(ring + self.corner_px - 0.5 for ring in _trace(self.patch)))

    def moved(self, by_px: np.ndarray) -> "Pixels":
        """The same pixels, further down and right by a whole number."""
        top, left = self.corner_px
        return Pixels(self.patch, (top + round(by_px[0]), left + round(by_px[1])))


def _trace(patch: np.ndarray) -> list[np.ndarray]:
    """Walk the pixel edges with the inside on the right, and keep the corners where the walk turns."""
    padded = np.pad(patch, 1)
    # Each side of a pixel: the neighbour beyond it, the corner where it starts, and its direction.
    sides = (
        (padded[:-2, 1:-1], (0, 0), (0, 1)),
        (padded[1:-1, 2:], (0, 1), (1, 0)),
        (padded[2:, 1:-1], (1, 1), (0, -1)),
        (padded[1:-1, :-2], (1, 0), (-1, 0)),
    )
    exits: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for beyond, start, direction in sides:
        for y, x in (np.argwhere(patch & ~beyond) + start).tolist():
            exits.setdefault((y, x), []).append(direction)
    rings = []
    for corner in sorted(exits):
        ring, heading = [], None
        while exits[corner]:
            step = exits[corner].pop()
            if step != heading:
                ring.append(corner)
            corner = (corner[0] + step[0], corner[1] + step[1])
            heading = step
        if ring:
            rings.append(np.array(ring, float))
    return rings


Geometry = Outline | Ellipse | Marks | Pixels


@dataclass(frozen=True, eq=False)
class Drawing:
    """An ROI as its file describes it.

    `kind` is the shape's name in that file: polygon, circle, oval, composite, mask, line and so on.
    Where a file has `pixels` beside the geometry, they decide what is inside.
    """

    label: str
    role: Role
    kind: str
    geometry: Geometry
    pixels: Pixels | None = None


@dataclass(frozen=True, eq=False)
class Sheet:
    """Drawings made on one image, and whatever their file says about that image.

    Attributes
    ----------
    source
        The file, for messages.
    trial
        The name of the movie drawn on, or of its registered movie; "" if unknown.
    field_origin_px
        Where on the image that trial's first raw pixel usually lies. Only our own files record it.
    backdrop
        The image itself.
    registered
        The format is only ever drawn on a trial's registered movie.
    own
        The drawings are meant for that trial alone, in an assay whose movies show different fields.
    """

    source: str
    drawings: tuple[Drawing, ...]
    path: int | None = None
    trial: str = ""
    shape: tuple[int, int] | None = None
    field_origin_px: tuple[float, float] | None = None
    backdrop: np.ndarray | None = None
    registered: bool = False
    own: bool = False


@dataclass(frozen=True, eq=False)
class Roi:
    """An ROI on an image of `shape`. Its `pixels` all lie on the image."""

    label: str
    role: Role
    kind: str
    geometry: Geometry
    pixels: Pixels
    shape: tuple[int, int]

    @classmethod
    def from_mask(cls, label: str, mask: np.ndarray, role: Role = "roi") -> "Roi":
        """Wrap a boolean image."""
        pixels = Pixels.from_mask(mask)
        return cls(label, role, "mask", pixels, pixels, (mask.shape[0], mask.shape[1]))

    @property
    def mask(self) -> np.ndarray:
        """A new boolean image. For many ROIs, `image[..., *roi.pixels.indices]` is lighter."""
        mask = np.zeros(self.shape, bool)
        mask[self.pixels.indices] = True
        return mask

    @property
    def centroid_px(self) -> np.ndarray:
        """The mean (y, x) of the pixels."""
        return np.mean(self.pixels.indices, axis=1)


@dataclass(frozen=True)
class RoiTraces:
    """One trial's traces of the users' ROIs, each (rois, channels, frames), above the detector's offset."""

    f: np.ndarray
    f_svd: np.ndarray
    f0: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the baseline of `f`, where one was fitted


def with_distinct_labels(rois: Iterable[Roi]) -> list[Roi]:
    """Add -2, -3 and so on to a label that came before, so that each names one column."""
    named: dict[str, Roi] = {}
    for roi in rois:
        label, copy = roi.label, 1
        while label in named:
            copy += 1
            label = f"{roi.label}-{copy}"
        named[label] = replace(roi, label=label)
    return list(named.values())


def name_some(names: Sequence[str]) -> str:
    """Names for a message: all of a few, or the first of many."""
    listed = ", ".join(names[:_MAX_NAMED])
    n_more = len(names) - _MAX_NAMED
    return f"{listed} and {n_more} more" if n_more > 0 else listed


def name_chosen(rois: Sequence[Roi], chosen: np.ndarray) -> str:
    """The labels of the ROIs that `chosen` marks, for a message."""
    return name_some([roi.label for roi, wanted in zip(rois, chosen, strict=True) if wanted])
