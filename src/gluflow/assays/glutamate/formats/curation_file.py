"""The curation file: a table of the sources to reject, merge and add, saved from the report or typed."""

from pathlib import Path

import numpy as np

from gluflow.assays.glutamate.curation import ACTIONS, Edit, merge_groups
from gluflow.errors import GluflowError
from gluflow.io.tables.read import Row, read_table

COLUMNS = ("path", "source", "y_px", "x_px", "action", "group", "trial", "corner_y_px", "corner_x_px")
MAX_ROWS = 100_000
MAX_PLACE_PX = 1e6


def read_curation(file: Path | str, paths: set[int]) -> list[Edit]:
    """Read a curation file.

    Parameters
    ----------
    file
        A table with the column `source`, or `y_px` and `x_px`, or all of `COLUMNS`.
    paths
        The numbers of the experiment's imaging paths. With only one, the rows need not name it.

    Returns
    -------
    list of Edit

    Raises
    ------
    GluflowError
        If a row cannot be understood. Whether it matches a source is not looked at.
    """
    table = read_table(file, optional=COLUMNS, aliases={"y": "y_px", "x": "x_px"})
    columns = set(table.columns)
    if "source" not in columns and not {"y_px", "x_px"} <= columns:
        raise GluflowError(
            f"{table.source} has no column 'source', nor 'y_px' and 'x_px'. Give the file that the report's "
            "button Save curation.csv writes."
        )
    if "group" in columns and "action" not in columns:
        raise GluflowError(f"{table.source} has no column 'action'. Add it, with reject, merge or add.")
    if len(table.rows) > MAX_ROWS:
        raise GluflowError(f"{table.source} has over {MAX_ROWS:,} rows. Is it the right file?")
    edits = [_read_edit(row, paths) for row in table.rows]
    for first, *others in merge_groups(edits):
        if not others:
            raise GluflowError(
                f"{table.source}: the merge {first.group!r} has only one source. Give each source to be "
                "merged a row, with the same `group`."
            )
    return edits


def _read_edit(row: Row, paths: set[int]) -> Edit:
    action = row.text("action").casefold() if "action" in row.places else "reject"
    if action not in ACTIONS:
        raise GluflowError(f"{row.where}: action is {row.text('action')!r}. Write reject, merge or add.")
    edit = Edit(
        action=action,
        path=_count(row, "path") if row.text("path") or len(paths) > 1 else min(paths),
        source=_count(row, "source") if row.text("source") else 0,
        place_px=_point(row, "y_px", "x_px"),
        group=row.text("group").casefold(),
        trial=row.text("trial"),
        corner_px=_point(row, "corner_y_px", "corner_x_px"),
    )
    if not edit.has_place and (action == "add" or not edit.source):
        wanted = "y_px and x_px" if action == "add" else "source, or y_px and x_px"
        raise GluflowError(f"{row.where} does not say what to {action}. Fill in {wanted}.")
    if action == "merge" and not edit.group:
        raise GluflowError(
            f"{row.where} has no group. Give the sources of each merge the same one, such as 1."
        )
    return edit


def _count(row: Row, column: str) -> int:
    value = row.number(column)
    if not (value >= 1 and float(value).is_integer()):
        raise GluflowError(f"{row.where}: {column} is {row.text(column)!r}. Give its number, from 1.")
    return int(value)


def _point(row: Row, y_column: str, x_column: str) -> np.ndarray:
    point_px = np.array([row.number(y_column), row.number(x_column)])
    if not (np.isnan(point_px).all() or np.all(np.abs(point_px) < MAX_PLACE_PX)):
        raise GluflowError(f"{row.where}: give both {y_column} and {x_column} in pixels, or neither.")
    return point_px
