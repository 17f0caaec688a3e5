"""Ready traces: `Calcium_Traces.mat`, Fura workbooks, `CalciumData_MultiCell.xlsx` and plain tables."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gluflow.errors import TrialError
from gluflow.formats.long_sheets import read_long_sheets
from gluflow.formats.matlab import write_mat
from gluflow.formats.tables import MAX_TITLE_ROWS, Grid, column_key
from gluflow.formats.text import require_file

MAX_MAT_BYTES = 2**31
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3}
_TIME = re.compile(rf"(?:(?:elapsed_?)?time(?:stamp)?|t|(?=sec|ms|milli))_?(?:in_)?({'|'.join(_SECONDS)})")
_COUNT = re.compile(r"(frame|slice|index|sample)s?(_?(no|nr|number))?")


@dataclass
class TraceSet:
    """One sheet's or file's traces, by name. `problems` says why a trace cannot be used."""

    sheet: str = ""
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)
    rate_hz: float | None = None
    warnings: list[str] = field(default_factory=list)

    def add(self, name: str, trace: np.ndarray, problem: str = "") -> None:
        """Keep a trace without the blanks that end it, under a name of its own."""
        stem = name or f"cell{len(self.traces) + 1}"
        name, copy = stem, 1
        while name in self.traces:
            copy += 1
            name = f"{stem} ({copy})"
        self.traces[name] = trace[: np.flatnonzero(np.isfinite(trace)).max(initial=-1) + 1]
        if problem:
            self.problems[name] = problem


def read_traces(path: Path) -> list[TraceSet]:
    """Read a MATLAB file, or every sheet of a table. A sheet that is unusable has warnings and no traces."""
    if path.suffix.lower() == ".mat":
        return [_read_mat(path)]
    sheets = []
    for grid in read_long_sheets(path):
        try:
            sheets.append(_read_sheet(grid))
        except TrialError as error:
            sheets.append(TraceSet(grid.sheet, warnings=[str(error)]))
    return sheets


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
        name, data = cell.get("name"), np.asarray(cell["data"])
        is_trace = data.dtype.kind in "iuf" and data.ndim == 1
        trace, problem = (data.astype(float), "") if is_trace else (np.zeros(0), "is not a vector of numbers")
        found.add(str(name).strip() if isinstance(name, str | int) else "", trace, problem)
    return found


def _read_sheet(grid: Grid) -> TraceSet:
    found = TraceSet(grid.sheet)
    is_number = np.isfinite(grid.numbers)
    columns = np.flatnonzero(is_number.any(axis=0)).tolist()
    start = _first_data_row(grid, is_number, columns) if columns else None
    if start is None:
        raise TrialError(f"{grid.source} holds no traces: columns of numbers, one row a frame.")
    rows = start + np.flatnonzero(is_number[start:].any(axis=1))
    names, numeric = _names(grid, start, columns), set(columns)
    rows = _without_axes(grid, rows, columns, found)
    ratios = [column for column in range(max(numeric) + 1) if _is_headed(grid, start, column, "ratio")]
    if ratios and any(_is_headed(grid, start, column, "numerator") for column in columns):
        columns, names = ratios, {}
    else:  # a heading without numbers is a cell that failed, and must not just vanish
        columns = sorted([*columns, *(c for c in names.keys() - numeric if names[c] and c > min(numeric))])
    for column in columns:
        texts = rows[grid.is_text[rows, column]][:1]
        problems = [f"has the text {grid.text(row, column)!r} in {grid.where(row, column)}" for row in texts]
        found.add(names.get(column, ""), grid.numbers[rows, column], *problems)
    return found


def _first_data_row(grid: Grid, is_number: np.ndarray, columns: list[int]) -> int | None:
    """The first row that is mostly numbers and is followed by more. Headings may be numbers too."""
    numbers = is_number[: MAX_TITLE_ROWS + 1].sum(axis=1)
    for row in range(len(numbers) - 1):
        steps, texts = np.diff(grid.numbers[row : row + 2, columns]), grid.is_text[row, columns].sum()
        counts = len(columns) > 2 and np.all(steps[0] == 1) and not np.allclose(steps[1], 1, atol=0.01)
        is_header = counts or any(map(_is_axis, (column_key(grid.text(row, c)) for c in columns[:2])))
        if numbers[row] > max(texts, numbers.max() / 2) and not is_header:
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
    is_timed, first = False, columns[0]
    for column in list(columns):
        keys, values = _keys(grid, rows[0], column), grid.numbers[rows, column]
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
        unit = _TIME.fullmatch(heading)
        if step > 0 and ((unit and unit[1]) or (step < 0.5 and (unit or not keys))):
            found.rate_hz = float(f"{1 / (step * _SECONDS[unit[1] if unit else '']):.9g}")
        rows, is_timed = rows[: timed[-1] + 1], True  # what follows is a summary, not a frame
    if not is_timed and (blank := np.flatnonzero(np.diff(rows) > 1)).size:
        if (texts := np.flatnonzero(grid.is_text[rows[0] : rows[-1]][:, columns].any(axis=1))).size:
            return np.union1d(rows, rows[0] + texts)
        found.warnings.append(f"{grid.source}: empty rows are passed over, first row {rows[blank[0]] + 2}.")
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
