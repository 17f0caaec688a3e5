"""The curation file: a table of rejected sources, saved from the report or typed."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.tables import Row, read_table

TOLERANCE_PX = 0.5
_REMEDY = "If the sources have changed, run once without export.curation and choose again in the report."


def read_curation(file: Path, coords_px: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Return which sources of each imaging path are kept, given their (y, x) positions.

    The file's positions, where it has them, guard against numbers that now mean other sources.
    """
    kept = {number: np.ones(len(coords), bool) for number, coords in coords_px.items()}
    table = read_table(file, required=["source"], optional=["path", "y_px", "x_px"])
    for row in table.rows:
        path = _whole(row, "path") if row.text("path") or len(kept) > 1 else min(kept)
        source = _whole(row, "source")
        if path not in kept or source > len(kept[path]):
            raise GluflowError(f"{row.where}: path {path} has no source {source}. {_REMEDY}")
        y, x = coords_px[path][source - 1]
        if np.any(np.abs([row.number("y_px") - y, row.number("x_px") - x]) > TOLERANCE_PX):
            raise GluflowError(f"{row.where}: source {source} now lies at y {y:.1f}, x {x:.1f}. {_REMEDY}")
        kept[path][source - 1] = False
    return kept


def _whole(row: Row, column: str) -> int:
    value = row.number(column)
    if not (value >= 1 and float(value).is_integer()):
        raise GluflowError(f"{row.where}: {column} is {row.text(column)!r}. Give its number, from 1.")
    return int(value)
