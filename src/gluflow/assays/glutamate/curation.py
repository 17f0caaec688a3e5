"""A user's corrections to the sources. They refer to places, so that they outlast a renumbering."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

ACTIONS = ("reject", "merge", "add")
# A place names the nearest source within this distance. The search keeps sources further apart than that.
MATCH_WIDTHS = 0.75
LEAST_MATCH_PX = 0.75  # a place may have been rounded to whole pixels
PLACE_DECIMALS = 2


class Edit(NamedTuple):
    """One row of a curation file.

    The canvas changes with the trials and their registration. So a place comes with a landmark: where the
    corner of a named trial's raw frames lay on the canvas of that time.
    """

    action: str
    path: int
    source: int  # from 1; 0 where the file does not say
    place_px: np.ndarray  # (y, x), NaN where the file does not say
    group: str = ""  # the rows of one merge share it
    trial: str = ""
    corner_px: np.ndarray = np.full(2, np.nan)

    @property
    def has_place(self) -> bool:
        """Whether the row says where. If it does, its number is not used."""
        return bool(np.isfinite(self.place_px).all())

    @property
    def subject(self) -> str:
        """What the row refers to, for messages."""
        return describe_place(self.place_px) if self.has_place else f"number {self.source}"


def describe_place(place_px: np.ndarray) -> str:
    """Return "y 1.0, x 2.0"."""
    return f"y {place_px[0]:.1f}, x {place_px[1]:.1f}"


def raw_corner_px(origin_px: np.ndarray, shifts_px: np.ndarray, cropped_px: tuple[int, int]) -> np.ndarray:
    """Return where a trial's raw frames usually begin on the canvas, given their shifts on it."""
    usual_px = np.median(shifts_px.astype(float), axis=0)
    return (np.ravel(origin_px) - usual_px - cropped_px).round(PLACE_DECIMALS)


def on_canvas(edit: Edit, corners_px: Mapping[str, np.ndarray]) -> Edit:
    """Move a place to today's canvas, given each usable trial's `raw_corner_px` by its name."""
    if edit.trial not in corners_px or np.isnan(edit.corner_px).any():
        return edit
    corner_px = corners_px[edit.trial]
    return edit._replace(place_px=edit.place_px + (corner_px - edit.corner_px), corner_px=corner_px)


def source_at(place_px: np.ndarray, coords_px: np.ndarray, width_px: float) -> int | None:
    """Return the index of the source that lies at a place, if one does."""
    distances_px = np.linalg.norm(coords_px - place_px, axis=1)
    is_near = distances_px <= max(MATCH_WIDTHS * width_px, LEAST_MATCH_PX)
    return int(np.nanargmin(distances_px)) if is_near.any() else None


def source_of(edit: Edit, coords_px: np.ndarray, width_px: float) -> int | None:
    """Return the index of the source that a row names, if there is one."""
    if edit.has_place:
        return source_at(edit.place_px, coords_px, width_px)
    return edit.source - 1 if edit.source <= len(coords_px) else None


def merge_groups(edits: Sequence[Edit]) -> list[list[Edit]]:
    """Return the rows of each merge."""
    groups: dict[tuple[int, str], list[Edit]] = {}
    for edit in edits:
        if edit.action == "merge":
            groups.setdefault((edit.path, edit.group), []).append(edit)
    return list(groups.values())


def refit_key(edits: Sequence[Edit]) -> list[str]:
    """Describe the merges and additions in words that do not depend on the rows' order, nor on numbering."""

    def words(edit: Edit) -> str:
        place_px = edit.place_px - np.nan_to_num(edit.corner_px)
        return f"{edit.trial} {place_px[0]:z.2f} {place_px[1]:z.2f}" if edit.has_place else edit.subject

    merges = [f"merge {sorted(map(words, rows))}" for rows in merge_groups(edits)]
    return sorted(merges + [f"add {words(edit)}" for edit in edits if edit.action == "add"])
