"""The calibration and `T0` tables that lie beside CalTrack's data."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.sample_sheet import SUFFIXES
from gluflow.formats.tables import Grid, column_key, read_grid

CURVE, POINTS, STIMULI = "calibrationcurve", "calibrationpoints", "t0"


def kind_of(path: Path) -> str:
    """A file's stem in lower-case letters and digits."""
    return re.sub(r"[\W_]", "", path.stem.lower())


def find_side_file(folder: Path, *kinds: str) -> Path | None:
    """The table of the first of `kinds` that the folder has."""
    tables = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0].isalnum()]
    for kind in kinds:
        found = sorted(path for path in tables if kind_of(path) == kind)
        if len(found) > 1:
            raise GluflowError(f"Both {found[0]} and {found[1].name} lie beside the data. Keep one.")
        if found:
            return found[0]
    return None


def read_calibration(path: Path) -> np.ndarray:
    """Return a curve's a, b and c, or (n, 2) points of concentration in µM and ratio."""
    grid = read_grid(path)
    rows, columns = _numeric(grid)
    values = np.array([[grid.number(row, column) for column in columns] for row in rows])
    keys = [column_key(grid.text(_header(grid, rows[0]), column)) for column in columns]
    if sorted(keys) == ["a", "b", "c"]:
        values = values[:, np.argsort(keys)]
    if values.shape in ((1, 3), (3, 1)) and np.all(values.ravel()[1:] > 0) and values.ravel()[0] >= 0:
        return values.ravel()
    if values.shape[1] == 2 and len(values) >= 3 and np.isfinite(values).all():
        if re.match(r"ratio|fr?(_|$)|r$", keys[0]) or re.match(r"ca|conc", keys[1]):
            values, keys = values[:, ::-1], keys[::-1]
        return values * [1e-3 if keys[0].endswith("_nm") else 1, 1]
    raise GluflowError(
        f"{path} is no calibration. Give one row of positive a, b and c in [Ca] = -a + b·ratio^c, "
        "or three or more full rows of [Ca] in µM and ratio."
    )


def read_stimuli(path: Path) -> list[tuple[str, float]]:
    """Each row's name, or "", and first stimulus frame: the second column of numbers, or the only."""
    grid = read_grid(path)
    rows, columns = _numeric(grid)
    column, stimuli = columns[:2][-1], []
    for row in rows:
        frame = grid.number(row, column)
        if not frame >= 1:
            raise GluflowError(f"{grid.where(row, column)} is no frame number. Frames count from 1.")
        names = [grid.text(row, place) for place in range(column) if grid.is_text[row, place]]
        stimuli.append((names[0] if names else "", frame))
    return stimuli


def match_stimuli(
    stimuli: Sequence[tuple[str, float]], names: Sequence[str], path: str, kind: str
) -> list[float]:
    """The frame for each of `names`: by name if the table names them all, or else row by row."""
    by_name = {_plain(name): frame for name, frame in stimuli}
    known = [_plain(name) in by_name for name in names]
    if all(known) and len(by_name) == len(stimuli):
        return [by_name[_plain(name)] for name in names]
    rows = zip(known, names, stimuli, strict=True)
    if len(stimuli) != len(names) or any(named and _plain(a) != _plain(b) for named, a, (b, _) in rows):
        raise GluflowError(
            f"{path} has {len(stimuli)} stimulus frames that do not match the {len(names)} {kind}. "
            f"Give each a row, in their order or with its name, such as {names[0]!r}, in the first column."
        )
    return [frame for _, frame in stimuli]


def _plain(name: str) -> str:
    return re.sub(r"\s|\.[a-z][a-z0-9]{1,3}$", "", name.casefold())


def _numeric(grid: Grid) -> tuple[list[int], list[int]]:
    """The columns that hold numbers, and the rows from the first full one on that hold anything in them."""
    is_number = np.isfinite(grid.numbers)
    counts = is_number.sum(axis=1)
    if not counts.any():
        raise GluflowError(f"{grid.source} holds no numbers. Is it the right file?")
    first, columns = int(counts.astype(bool).argmax()), np.flatnonzero(is_number.any(axis=0))
    filled = (is_number | grid.is_text)[:, columns]
    rows = (counts > 0) | (filled.all(axis=1) & (np.arange(len(counts)) < np.flatnonzero(counts)[-1]))
    return (first + np.flatnonzero(rows[first:])).tolist(), columns.tolist()


def _header(grid: Grid, first: int) -> int:
    return max((row for row in range(first) if grid.is_text[row].any()), default=first)
