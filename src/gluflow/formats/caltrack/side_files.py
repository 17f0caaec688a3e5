"""The calibration and `T0` tables that lie beside CalTrack's data."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.folders import files_like
from gluflow.formats.grids import SUFFIXES
from gluflow.formats.tables import Grid, column_key, read_grid

CURVE, POINTS, STIMULI = "calibrationcurve", "calibrationpoints", "t0"
_MICROMOLAR = {"nm": 1e-3, "mm": 1e3}
# Headings of a T0 table, as `column_key` spells them.
_FRAME = re.compile(r"(first_?)?(t0|stim(ulus|ulation)?|(t0_?|stim[a-z]*_?)?frames?)(_(no|nr|number))?")
_NO_FRAME = re.compile(r"(cell|trace|video|movie|name|index|id)(_(n|no|nr|number|id))?|.*_(s|sec|ms)")

log = logging.getLogger(__name__)


def kind_of(path: Path) -> str:
    """A file's stem in lower-case letters and digits."""
    return re.sub(r"[\W_]", "", path.stem.lower())


def find_side_file(folder: Path, *kinds: str) -> Path | None:
    """The table of the first of `kinds` that the folder has."""
    tables = [path for path in files_like(folder, r"[^\W_].*") if path.suffix.lower() in SUFFIXES]
    for kind in kinds:
        found = [path for path in tables if kind_of(path) == kind]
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
    keys = _headings(grid, rows[0], columns)
    if sorted(keys) == ["a", "b", "c"]:
        values = values[:, np.argsort(keys)]
    if values.shape in ((1, 3), (3, 1)) and np.all(values.ravel()[1:] > 0) and values.ravel()[0] >= 0:
        return values.ravel()
    if values.shape[1] == 2 and len(values) >= 3 and np.isfinite(values).all():
        if re.match(r"ratio|fr?(_|$)|r$", keys[0]) or re.match(r"ca|conc", keys[1]):
            values, keys = values[:, ::-1], keys[::-1]
        return values * [_MICROMOLAR.get(keys[0].rpartition("_")[2], 1), 1]
    raise GluflowError(
        f"{path} is no calibration. Give one row of positive a, b and c in [Ca] = -a + b·ratio^c, "
        "or three or more full rows of [Ca] in µM and ratio."
    )


def read_stimuli(path: Path) -> list[tuple[str, float]]:
    """Each row's name, or "", and first stimulus frame."""
    grid = read_grid(path)
    rows, columns = _numeric(grid)
    column = _frame_column(grid, rows[0], columns)
    frames = [grid.number(row, column) for row in rows]
    for row, frame in zip(rows, frames, strict=True):
        if not frame >= 1:
            raise GluflowError(f"{grid.where(row, column)} is no frame number. Frames count from 1.")
    return list(zip(_row_names(grid, rows, column), frames, strict=True))


def _frame_column(grid: Grid, first: int, columns: list[int]) -> int:
    """CalTrack's second column of numbers, or the only one, unless just another is headed as the frame."""
    keys = dict(zip(columns, _headings(grid, first, columns), strict=True))
    usual, headed = columns[:2][-1], [column for column in columns if _FRAME.fullmatch(keys[column])]
    column = headed[0] if len(headed) == 1 else usual
    if _NO_FRAME.fullmatch(keys[column]):
        raise GluflowError(
            f"{grid.where(first, column)} is headed {keys[column]!r}, and so is no frame number. "
            "Give the first stimulus as a frame, from 1, under the heading 'frame'."
        )
    return column


def _row_names(grid: Grid, rows: list[int], frames: int) -> list[str]:
    """The first other column that tells the rows apart and does not merely count them."""
    for column in range(len(grid.rows[0])):
        names = [grid.text(row, column) for row in rows]
        are_numbers = not grid.is_text[rows, column].any()
        if column == frames or (are_numbers and column > max(frames, 1)):
            continue
        if all(names) and len(set(names)) == len(names) and names != _counting(len(rows)):
            return names
    return [next((grid.text(row, c) for c in range(frames) if grid.is_text[row, c]), "") for row in rows]


def _counting(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]


def match_stimuli(
    stimuli: Sequence[tuple[str, float]], names: Sequence[str], path: str, kind: str
) -> list[float]:
    """The frame for each of `names`: by name if the table names them all, or else row by row."""
    listed, frames = [_plain(name) for name, _ in stimuli], [frame for _, frame in stimuli]
    wanted = [_plain(name) for name in names]
    if set(wanted) <= set(listed) and len(set(listed)) == len(listed):
        return [frames[listed.index(name)] for name in wanted]
    is_shuffled = sorted(listed) == sorted(_counting(len(listed))) or any(
        name in listed and name != own for name, own in zip(wanted, listed, strict=False)
    )
    if is_shuffled or len(listed) != len(wanted):
        lacking = next((name for name in names if _plain(name) not in listed), names[0])
        raise GluflowError(
            f"{path} has {len(stimuli)} stimulus frames that do not match the {len(names)} {kind}. Give each "
            f"a row with its frame, in their order or beside its name, such as {lacking!r}."
        )
    if listed != wanted and (any(listed) or list(names) != sorted(names)):
        log.warning("%s does not name the %s, so its rows go in this order: %s", path, kind, ", ".join(names))
    return frames


def _plain(name: str) -> str:
    """A name without spaces, letter case or a file's ending."""
    return re.sub(r"\s|\.[a-z][a-z0-9]{1,3}$", "", unicodedata.normalize("NFKC", name).casefold())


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


def _headings(grid: Grid, first: int, columns: list[int]) -> list[str]:
    """Those in the last row of text above the row `first`."""
    header = max((row for row in range(first) if grid.is_text[row].any()), default=first)
    return [column_key(grid.text(header, column)) for column in columns]
