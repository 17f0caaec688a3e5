"""The calibration and `T0` tables that lie beside the data."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.files import files_like
from gluflow.io.tables.grids import SUFFIXES, read_beside_notes
from gluflow.io.tables.read import Grid, column_key

# CalTrack's side files, as `kind_of` spells them.
CURVE = "calibrationcurve"
POINTS = "calibrationpoints"
STIMULI = "t0"

# Units of concentration, and the headings of a calibration.
_MICROMOLAR = {"p": 1e-6, "n": 1e-3, "u": 1.0, "m": 1e3, "": 1e6}  # by prefix
_MOLAR = re.compile(
    r"(?<![a-z0-9])(?<![0-9]_)(p|n|u|m|pico|nano|micro|milli|)_?(?:m|molar|mol(?:_l)?)(?![a-z])"
)
_PLAUSIBLE_UM = (1e-3, 20)  # empirical: a Kd or a median point outside these is in another unit
_GRYNKIEWICZ = {"kd": "k_?d|k_?eff", "rmin": "r_?min", "rmax": "r_?max", "beta": "beta|β|sf2?_?sb2?|sf|q"}

# Headings of a T0 table, as `column_key` spells them.
_FRAME = re.compile(
    r"(first_?)?(t0|stim(ulus|ulation)?|(t0_?|stim[a-z]*_?)?frames?)(_(no|nr|number|frames?))?"
)
_NO_FRAME = re.compile(
    r"(cell|trace|video|movie|name|index|id)(_(n|no|nr|number|id))?|(.*_)?(s|sec|secs|seconds|ms|msec|time)"
)
_UNIT = re.compile(rf"{_MOLAR.pattern}|s|sec|seconds|ms|frames?|a_?u")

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
    """Read a calibration, in µM.

    Parameters
    ----------
    path : Path
        A table of a, b and c; of Kd, Rmin, Rmax and perhaps beta; or of [Ca] and ratio.

    Returns
    -------
    ndarray
        (a, b, c); (Kd, Rmin, Rmax, beta), where a missing beta is 1; or (n, 2) points of [Ca] and ratio.
    """
    return read_beside_notes(path, _calibration_of)


def _calibration_of(grid: Grid) -> np.ndarray:
    rows, columns = _numeric(grid)
    values = np.array([[grid.number(row, column) for column in columns] for row in rows])
    keys = _headings(grid, rows[0], columns)
    if len(columns) == 1:  # the names, and any units, stand beside the values
        keys = [column_key(" ".join(map(str, np.array(grid.rows[row])[grid.is_text[row]]))) for row in rows]
    if 1 in values.shape:
        is_grynkiewicz = any(re.match("k_?d|r_?m(in|ax)", key) for key in keys)
        curve = (_grynkiewicz if is_grynkiewicz else _power_curve)(grid, keys, values.ravel())
        if curve is not None:
            return curve
    elif values.shape[1] == 2 and len(values) >= 3 and np.isfinite(values).all():
        ratio_comes_first = re.match(r"ratio|fr?(_|$)|r$", keys[0]) or re.search(r"(^|_)(p?ca|conc)", keys[1])
        key, (calcium, ratio) = (keys[1], values.T[::-1]) if ratio_comes_first else (keys[0], values.T)
        is_logarithm = key.startswith("pca")
        return np.column_stack(
            [10 ** (6 - calcium) if is_logarithm else _micromolar(grid, key, calcium), ratio]
        )
    raise GluflowError(
        f"{grid.source} is no calibration. Give one row of positive a, b and c in [Ca] = -a + b·ratio^c; "
        "or of Kd, Rmin and a greater Rmax; or three or more full rows of [Ca] in µM and ratio."
    )


def _power_curve(grid: Grid, keys: list[str], values: np.ndarray) -> np.ndarray | None:
    if len(values) != 3:
        return None
    names = [key.partition("_")[0] for key in keys]
    a, b, c = values
    if sorted(names) == ["a", "b", "c"]:
        a, b, c = values[np.argsort(names)]
        a, b = _micromolar(grid, keys[names.index("b")], np.array([a, b]))
    return np.array([a, b, c]) if a >= 0 and b > 0 and c > 0 else None


def _grynkiewicz(grid: Grid, keys: list[str], values: np.ndarray) -> np.ndarray | None:
    found = {"beta": 1.0}
    for key, value in zip(keys, values, strict=True):
        name = next((name for name, how in _GRYNKIEWICZ.items() if re.match(f"({how})(_|$)", key)), "unknown")
        found[name] = float(_micromolar(grid, key, value)) if name == "kd" else value
    if found.keys() != _GRYNKIEWICZ.keys():
        return None
    kd, least, most, beta = (found[name] for name in _GRYNKIEWICZ)
    return np.array([kd, least, most, beta]) if kd > 0 and beta > 0 and most > least >= 0 else None


def _micromolar(grid: Grid, key: str, values: np.ndarray) -> np.ndarray:
    """Convert from the heading's unit. Without one they are in µM, as in CalTrack, if that is plausible."""
    if unit := _MOLAR.search(key):
        return values * _MICROMOLAR["u" if unit[1] == "micro" else unit[1][:1]]
    if not _PLAUSIBLE_UM[0] <= np.median(np.abs(values)) <= _PLAUSIBLE_UM[1]:
        raise GluflowError(
            f"{grid.source} gives no unit for concentrations of about {np.median(values):g}, which are "
            "hardly in µM. Add the unit to their heading, as in (nM)."
        )
    return values


def read_stimuli(path: Path) -> list[tuple[str, float]]:
    """Each row's name, or "", and first stimulus frame."""
    return read_beside_notes(path, _stimuli_of)


def _stimuli_of(grid: Grid) -> list[tuple[str, float]]:
    rows, columns = _numeric(grid)
    column = _frame_column(grid, rows[0], columns)
    frames = [grid.number(row, column) for row in rows]
    (key,) = _headings(grid, rows[0], [column])
    have_decimals = all(re.search("[.,]", grid.text(row, column)) for row in rows)
    for row, frame in zip(rows, frames, strict=True):
        where, text = grid.where(row, column), grid.text(row, column)
        if not frame >= 1:
            raise GluflowError(f"{where} is no frame number. Frames count from 1.")
        if re.fullmatch("[0-9]{1,3}[.,][0-9]{3}", text) and not (
            have_decimals and frame % 1 == 0 and frame < 1000
        ):
            whole = re.sub("[.,]", "", text)
            raise GluflowError(
                f"{where}: {text!r} could be frame {whole} or {int(whole) / 1000:g}. "
                "Write a whole number without separators."
            )
        if frame % 1 and "frame" not in key:
            raise GluflowError(
                f"{where}: {text!r} may be a time. Give the frame, from 1, under the heading 'frame'."
            )
    return list(zip(_row_names(grid, rows, column), frames, strict=True))


def _frame_column(grid: Grid, first: int, columns: list[int]) -> int:
    """CalTrack's second column of numbers, or the only one, unless just another is headed as the frame."""
    keys = dict(zip(columns, _headings(grid, first, columns), strict=True))
    usual = columns[1] if len(columns) > 1 else columns[0]
    headed = [column for column in columns if _FRAME.fullmatch(keys[column])]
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
    listed = [_plain(name) for name, _ in stimuli]
    frames = [frame for _, frame in stimuli]
    wanted = [_plain(name) for name in names]
    if set(wanted) <= set(listed) and len(set(listed)) == len(listed):
        return [frames[listed.index(name)] for name in wanted]
    # Rows cannot be taken in turn if their numbers or names suggest another order.
    is_numbered = sorted(listed) == sorted(_counting(len(listed)))
    is_shuffled = any(name in listed and name != own for name, own in zip(wanted, listed, strict=False))
    if is_numbered or is_shuffled or len(listed) != len(wanted):
        lacking = next((name for name in names if _plain(name) not in listed), names[0])
        raise GluflowError(
            f"{path} has {len(stimuli)} stimulus frames that do not match the {len(names)} {kind}. Give each "
            f"a row with its frame, in their order or beside its name, such as {lacking!r}."
        )
    if listed != wanted and (any(listed) or list(names) != sorted(names)):
        log.warning("%s does not name the %s, so its rows go in this order: %s", path, kind, ", ".join(names))
    return frames


def _plain(name: str) -> str:
    """A name without spaces, letter case or a file's extension."""
    return re.sub(r"\s|\.[a-z][a-z0-9]{1,3}$", "", unicodedata.normalize("NFKC", name).casefold())


def _numeric(grid: Grid) -> tuple[list[int], list[int]]:
    """The columns that hold numbers, and the rows from the first full one on that hold anything in them."""
    is_number = np.isfinite(grid.numbers)
    counts = is_number.sum(axis=1)
    if not counts.any():
        raise GluflowError(f"{grid.source} holds no numbers. Is it the right file?")
    columns = np.flatnonzero(is_number.any(axis=0))
    first, last = np.flatnonzero(counts)[[0, -1]]
    is_full = (is_number | grid.is_text)[:, columns].all(axis=1)
    rows = (counts > 0) | (is_full & (np.arange(len(counts)) < last))
    return (first + np.flatnonzero(rows[first:])).tolist(), columns.tolist()


def _headings(grid: Grid, first: int, columns: list[int]) -> list[str]:
    """Those in the last row of text above the row `first`; if that holds units, with the row above it."""
    rows = [row for row in range(first) if grid.is_text[row].any()][-2:] or [first]
    keys = [[column_key(grid.text(row, column)) for column in columns] for row in rows]
    are_units = any(_UNIT.fullmatch(key) for key in keys[-1] if key)
    has_names_above = all(keys[0])
    if len(rows) == 2 and are_units and has_names_above:
        return [column_key(f"{name} {unit}") for name, unit in zip(*keys, strict=True)]
    return keys[-1]
