"""Ready traces: `Calcium_Traces.mat`, Fura workbooks, `CalciumData_MultiCell.xlsx` and plain tables."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.io.files import write_mat
from gluflow.io.tables.grids import NOTES
from gluflow.io.tables.long_sheets import read_long_sheets
from gluflow.io.tables.read import MAX_TITLE_ROWS, Grid, column_key
from gluflow.io.text import require_file

MAX_MAT_BYTES = 2**31  # MATLAB's limit for a variable in a v7 file

# Headings of a table of traces, as `column_key` spells them.
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "minutes"), 60.0),
    "us": 1e-6,
}
_TIME_WORDS = r"(?:(?:elapsed|relative)_?)?time(?:stamp)?|time_relative_time_r|t"  # the second is Zeiss ZEN's
_TIME = re.compile(rf"(?:{_TIME_WORDS}|(?=sec|ms|milli))_?(?:in_)?({'|'.join(_SECONDS)})")
_COUNT = re.compile(r"(frame|slice|index|sample)s?(_?(no|nr|number))?")
_MARKER = re.compile(r"(?<![a-z])(marker|event|label|comment|flag|ttl|trigger)s?(?![a-z])|^ch$")
# What ImageJ and ZEN measure in a region. Of each region, the first of these that the table has is its trace.
_MEASURES = [
    re.compile(rf"(?:^|_)(?:intensity_?)?(?:{names})[0-9]*(?:_|$)")
    for names in ("mean|average|avg", "meanthrs", "median", "rawintden|sum", "intden", "intensity")
]
_OTHER_MEASURE = re.compile(
    r"(?:^|_)(?:intensity_?)?(?:area|min|minimum|max|maximum|std_?dev|std|sd|mode|perim|perimeter|x|y|xm|ym|bx|by"
    r"|width|height|major|minor|angle|circ|feret[a-z]*|minferet|ar|round|solidity|skew|kurt)(?:thrs)?[0-9]*(?:_|$)"
)
MAX_NOTE_ROWS = 20  # a sheet that is named as notes may hold this many rows of numbers


@dataclass
class TraceSet:
    """One sheet's or file's traces, by name. `problems` says why a trace cannot be used.

    `passed_over` holds the headings of columns that are no traces, such as areas.
    """

    sheet: str = ""
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    rate_hz: float | None = None
    warnings: list[str] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    def add(self, name: str, trace: np.ndarray, problem: str = "") -> None:
        """Keep a trace without the blanks that end it, under a name of its own."""
        stem = name or f"cell{len(self.traces) + 1}"
        name, copy = stem, 1
        while name in self.traces:
            copy += 1
            name = f"{stem} ({copy})"
        last_known = np.flatnonzero(np.isfinite(trace)).max(initial=-1)
        self.traces[name] = trace[: last_known + 1]
        if problem:
            self.problems[name] = problem


def read_traces(path: Path) -> list[TraceSet]:
    """Read ready traces.

    Parameters
    ----------
    path : Path
        CalTrack's `Calcium_Traces.mat`, or a table with one row per frame and one column per cell. Columns
        of times or frame numbers are no traces, and of a Fura workbook only the ratios are.

    Returns
    -------
    list of TraceSet
        One per sheet, with `rate_hz` if a time column gives it. An unusable sheet has only a warning.

    Raises
    ------
    TrialError
        If a MATLAB file is damaged or holds no traces.
    """
    if path.suffix.lower() == ".mat":
        return [_read_mat(path)]
    sheets = []
    grids = read_long_sheets(path)
    for grid in [grid for grid in grids if not _is_notes(grid)] or grids:
        try:
            sheets.append(_read_sheet(grid))
        except TrialError as error:
            sheets.append(TraceSet(grid.sheet, warnings=[str(error)]))
    return sheets


def _is_notes(grid: Grid) -> bool:
    """Whether a sheet has hardly a column of numbers, or only a short one and is named as notes."""
    n_rows = np.isfinite(grid.numbers).sum(axis=0).max()
    return n_rows < 2 or (n_rows <= MAX_NOTE_ROWS and bool(NOTES.search(grid.sheet)))


def write_traces(path: Path, traces: dict[str, np.ndarray]) -> None:
    """Write CalTrack's 1×n struct array."""
    cells = np.empty((1, len(traces)), [("data", object), ("name", object)])
    for place, (name, trace) in enumerate(traces.items()):
        cells[0, place] = (trace[:, None], name.encode(errors="replace").decode())
    write_mat(path, {"Calcium_Traces": cells})


def _read_mat(path: Path) -> TraceSet:
    import zlib

    from scipy.io.matlab import MatReadError, loadmat

    require_file(path, MAX_MAT_BYTES)
    remedy = "Save a struct array Calcium_Traces, with the fields data and name, by save(..., '-v7')."
    damage = (MatReadError, ValueError, TypeError, IndexError, NotImplementedError, zlib.error, OSError)
    try:
        with path.open("rb") as file:
            variables = loadmat(file, simplify_cells=True, variable_names=["Calcium_Traces"])
    except damage as error:
        if getattr(error, "errno", None):  # the disk's fault, not the file's
            raise
        raise TrialError(f"{path} is not a readable MATLAB file ({error}). {remedy}") from error
    cells = np.ravel(variables.get("Calcium_Traces", []))
    if not len(cells) or not all(isinstance(cell, dict) and "data" in cell for cell in cells):
        raise TrialError(f"{path} holds no traces. {remedy}")
    found = TraceSet()
    for cell in cells:
        stored_name = cell.get("name")
        name = str(stored_name).strip() if isinstance(stored_name, str | int) else ""
        data = np.asarray(cell["data"])
        if data.dtype.kind in "iuf" and data.ndim == 1:
            found.add(name, data.astype(float))
        else:
            found.add(name, np.zeros(0), "is not a vector of numbers")
    return found


def _read_sheet(grid: Grid) -> TraceSet:
    found = TraceSet(grid.sheet)
    is_number = np.isfinite(grid.numbers)
    columns = np.flatnonzero(is_number.any(axis=0)).tolist()
    start = _first_data_row(grid, is_number, columns) if columns else None
    if start is None:
        raise TrialError(f"{grid.source} holds no traces: columns of numbers, one row a frame.")
    rows = start + np.flatnonzero(is_number[start:].any(axis=1))
    names = _names(grid, start, columns)
    numeric = set(columns)
    rows = _without_axes(grid, rows, columns, found)
    ratios = [column for column in range(max(numeric) + 1) if _is_headed(grid, start, column, "ratio")]
    is_fura_workbook = ratios and any(_is_headed(grid, start, column, "numerator") for column in columns)
    if is_fura_workbook:
        columns = ratios
        names = {}
    else:
        # A heading without numbers is a cell that failed, and must not just vanish.
        failed = [column for column in names.keys() - numeric if names[column] and column > min(numeric)]
        columns = sorted(columns + failed)
        others = _no_traces({column: "_".join(_keys(grid, start, column)) for column in columns})
        found.passed_over = [names[column] for column in others]
        columns = [column for column in columns if column not in others]
    for column in columns:
        texts = rows[grid.is_text[rows, column]][:1]
        problems = [f"has the text {grid.text(row, column)!r} in {grid.where(row, column)}" for row in texts]
        found.add(names.get(column, ""), grid.numbers[rows, column], *problems)
    return found


def _no_traces(keys: dict[int, str]) -> list[int]:
    """The columns of markers, and of a region's other measures, such as its area."""
    markers = [column for column, key in keys.items() if _MARKER.search(key)]
    measures = [[column for column, key in keys.items() if each.search(key)] for each in _MEASURES]
    shapes = [column for column, key in keys.items() if _OTHER_MEASURE.search(key)]
    # Regions may be named "Area 1", and then `Mean(Area 1)` is a trace, but `Intensity Max 1` is none.
    measures[-1] = [column for column in measures[-1] if column not in shapes]
    traces = next(filter(None, measures), [])
    if not traces:  # plain names, of which not all can be areas or extremes
        shapes = [column for column in shapes if re.search("area|min|max", keys[column])]
    others = set(markers).union(shapes, *measures) - set(traces)
    if traces and len(traces) + len(others) < len(keys):  # beside plain names, a mean is only their summary
        others -= set().union(*measures)
    return sorted(others if len(others) < len(keys) else markers)


def _first_data_row(grid: Grid, is_number: np.ndarray, columns: list[int]) -> int | None:
    """The first row that is mostly numbers and is followed by more. Headings may be numbers too."""
    n_numbers = is_number[: MAX_TITLE_ROWS + 1].sum(axis=1)
    for row in range(len(n_numbers) - 1):
        n_texts = grid.is_text[row, columns].sum()
        is_mostly_numbers = n_numbers[row] > max(n_texts, n_numbers.max() / 2)
        # A row that reads 1, 2, 3 numbers the cells, unless the next row counts up as well.
        steps, next_steps = np.diff(grid.numbers[row : row + 2, columns])
        numbers_cells = len(columns) > 2 and np.all(steps == 1) and not np.allclose(next_steps, 1, atol=0.01)
        names_axis = any(_is_axis(column_key(grid.text(row, column))) for column in columns[:2])
        if is_mostly_numbers and not (numbers_cells or names_axis):
            return row
    return None


def _is_axis(key: str) -> bool:
    return bool(_TIME.fullmatch(key) or _COUNT.fullmatch(key))


def _keys(grid: Grid, start: int, column: int) -> list[str]:
    """A column's headings in the last two filled rows above the data; higher ones are titles."""
    rows = [row for row in range(start) if any(cell != "" for cell in grid.rows[row])][-2:]
    return [column_key(grid.text(row, column)) for row in rows if grid.rows[row][column] != ""]


def _is_headed(grid: Grid, start: int, column: int, word: str) -> bool:
    """Also as `Ratio 2`, `Ratio.1` or `Ratio (340/380)`."""
    return any(re.match(rf"{word}(?![a-z])", key) for key in _keys(grid, start, column))


def _names(grid: Grid, start: int, columns: list[int]) -> dict[int, str]:
    """The headings in the row that best tells the columns apart; the lowest such row."""

    def distinct(row: int) -> int:
        texts = {grid.text(row, column) for column in columns}
        return sum(not re.fullmatch(r"|[\[(].*[\])]", text) for text in texts)  # units name nothing

    row = max(reversed(range(start)), key=distinct, default=None)
    return {} if row is None else {column: grid.text(row, column) for column in range(len(grid.rows[0]))}


def _without_axes(grid: Grid, rows: np.ndarray, columns: list[int], found: TraceSet) -> np.ndarray:
    """Take time and frame columns out of `columns`, note the frame rate, and return the rows of frames."""
    is_timed = False
    first = columns[0]
    for column in list(columns):
        keys = _keys(grid, rows[0], column)
        values = grid.numbers[rows, column]
        timed = np.flatnonzero(np.isfinite(values))
        heading = next((key for key in ("_".join(keys[-2:]), *reversed(keys)) if _is_axis(key)), "")
        counts_up = column == first and len(timed) > 1 and bool(np.all(np.diff(values[timed]) > 0))
        if not (heading or counts_up) or len(timed) < 2:
            continue
        columns.remove(column)
        if is_timed and found.rate_hz:
            continue
        step = _even_step(grid, rows[timed], timed, column, found)
        if keys and not heading:
            found.warnings.append(f"{grid.where(rows[0], column)} begins a column of times, not a trace.")
        rate_hz = _frame_rate_hz(step, heading, is_headed=bool(keys))
        if rate_hz is not None:
            found.rate_hz = rate_hz
        rows = rows[: timed[-1] + 1]  # what follows is a summary, not a frame
        is_timed = True
    return rows if is_timed else _with_text_rows(grid, rows, columns, found)


def _frame_rate_hz(step: float, heading: str, *, is_headed: bool) -> float | None:
    """The rate that a column's step gives, if the column surely holds times in a known unit."""
    time = _TIME.fullmatch(heading)
    unit = time[1] if time else ""
    # Without a unit, only a small step is surely in seconds: a larger one may be in ms, or count frames.
    is_in_seconds = step < 0.5 and (time or not is_headed)
    if step > 0 and (unit or is_in_seconds):
        rate_hz = 1 / (step * _SECONDS[unit])
        return float(f"{rate_hz:.9g}")  # without the fit's rounding error
    return None


def _with_text_rows(grid: Grid, rows: np.ndarray, columns: list[int], found: TraceSet) -> np.ndarray:
    """Add the rows of text amid the frames, so that they are reported; empty rows get a warning."""
    before_gaps = np.flatnonzero(np.diff(rows) > 1)
    if not before_gaps.size:
        return rows
    has_text = grid.is_text[rows[0] : rows[-1]][:, columns].any(axis=1)
    if has_text.any():
        return np.union1d(rows, rows[0] + np.flatnonzero(has_text))
    found.warnings.append(f"{grid.source}: empty rows are passed over, first row {rows[before_gaps[0]] + 2}.")
    return rows


def _even_step(grid: Grid, rows: np.ndarray, frames: np.ndarray, column: int, found: TraceSet) -> float:
    """The step of a time column. Rounding is tolerated; missing frames would distort every time."""
    times = grid.numbers[rows, column]
    step, first = np.polyfit(frames, times, 1)
    strays = np.abs(np.diff(times) - step * np.diff(frames))
    where = grid.where(rows[strays.argmax() + 1], column)
    if np.abs(times - first - step * frames).max() > step:
        raise TrialError(f"{where}: the times jump. Mend them or, if the frames are even, delete the column.")
    if np.isclose(strays, step, rtol=0.2, atol=0).sum() == 1:
        found.warnings.append(f"{where}: a frame seems to be missing, which shortens its beat.")
    return float(step)
