"""Where each movie lies on its 96-well plate, and what is in each well, from files or by barcode."""

import json
import logging
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from gluflow.errors import GluflowError
from gluflow.io.files import files_like
from gluflow.io.tables.read import Grid, Row, Table, read_grid, read_table
from gluflow.io.text import decode_text, parse_number, read_text

ROWS = "ABCDEFGH"
COLUMNS = 12
N_WELLS = len(ROWS) * COLUMNS
MAX_BYTES = 2**24  # far above any real side file or server reply
LAYOUT = r"platelayout_(.+)\.(csv|xlsx)"

# How S3T spells the signs that a MATLAB name cannot hold.
_ESCAPES = {
    ":": "_DPNT_",
    ",": "_COMMA_",
    "-": "_MIN_",
    "+": "_PLUS_",
    "%": "_PCT_",
    ".": "_PNT_",
    "(": "_OB_",
    ")": "_CB_",
    "{": "_OCB_",
    "}": "_CCB_",
    "/": "_FSLSH_",
    "\\": "_BSLSH_",
    " ": "___",
}

_REMEDY = "Run again later, or save its reply as BARCODE.json beside the movies, or name no server."

log = logging.getLogger(__name__)


def escape(name: str) -> str:
    """A name as S3T spells it in file and column names."""
    name = re.sub(r"\W", lambda sign: _ESCAPES.get(sign[0], "_"), name)
    return f"ID_{name}" if name[:1].isdigit() else name


def unescape(name: str) -> str:
    """The name as people spell it."""
    signs = {code: sign for sign, code in _ESCAPES.items()}
    return re.sub("|".join(signs), lambda code: signs[code[0]], re.sub(r"^ID_(?=[0-9])", "", name))


def well_name(index: int) -> str:
    """The name of a well that is counted by rows from A1 = 1."""
    row, column = divmod(index - 1, COLUMNS)
    return f"{ROWS[row]}{column + 1}"


def flip_rows(index: int) -> int:
    """Andor counts from the bottom left, and we from the top left. This turns either into the other."""
    row, column = divmod(index - 1, COLUMNS)
    return (len(ROWS) - 1 - row) * COLUMNS + column + 1


def file_number(name: str) -> int | None:
    """The number in `…_e0007.tif`, or else the one that ends the name."""
    found = re.findall(r"(?i)_e([0-9]{1,9})", name) or re.findall(r"([0-9]{1,9})\.[^0-9]+$", name)
    return int(found[-1]) if found else None


def andor_wells(folder: Path, movies: Sequence[str]) -> dict[str, int]:
    """Each movie's well, counted from A1, by the order in which the Andor file says they were visited."""
    files = files_like(folder, r"(NS|Protocol|iGlu|PSD|SyG).*\.txt")
    orders = {path: order for path in files if (order := _read_andor(path, len(movies)))}
    if not orders:
        return {}
    wells = {}
    for movie in movies:
        path = _andor_file_of(movie, orders)
        order = orders[path]
        # Other names may count from 0 or from 1, so only a complete set is sure of its places.
        in_turn = movies.index(movie) if len(movies) == len(order) else None
        visit = file_number(movie) if re.search(r"(?i)_e[0-9]", movie) else in_turn
        if visit is None or visit >= len(order):
            log.warning("%s lists %d wells, and %s is none of them.", path, len(order), movie)
        else:
            wells[movie] = flip_rows(order[visit])
    return wells


def _andor_file_of(movie: str, orders: dict[Path, list[int]]) -> Path:
    """Andor stamps its file and its movies with different times, so a similar name proves nothing."""
    own = [path for path in orders if movie.casefold().startswith(f"{path.stem.casefold()}_")]
    first, *others = [max(own, key=lambda path: len(path.stem))] if own else orders
    for other in others:
        if orders[other] != orders[first]:
            raise GluflowError(
                f"{first} and {other} list different wells. Move the wrong one away, or name each as its "
                f"movies begin, such as those of {movie}."
            )
    return first


def _read_andor(path: Path, n_movies: int) -> list[int]:
    """The first mention of a well is a header, which may give their number."""
    mentions = re.findall(r"\bWell[^\S\n]+([0-9]{0,20})", read_text(path, max_bytes=MAX_BYTES))
    order = [int(number) for number in mentions[1:] if number]
    if wrong := [number for number in order if not 1 <= number <= N_WELLS]:
        raise GluflowError(f"{path} names well {wrong[0]}, but a plate has 1 to {N_WELLS}. Correct the file.")
    if order and mentions[0] and int(mentions[0]) != len(order):
        doubt = f"{path}: its header 'Well {mentions[0]}' is followed by {len(order)} wells"
        if n_movies == len(order) + 1:
            raise GluflowError(
                f"{doubt}, for {n_movies} movies. If that is the first well, put 'Well {n_movies}' above it."
            )
        log.warning("%s. Check their places.", doubt)
    return order


def read_layouts(folder: Path) -> dict[str, np.ndarray]:
    """The 96 values of each `plateLayout_<name>.csv`, by rows from A1."""
    layouts: dict[str, np.ndarray] = {}
    for path in files_like(folder, LAYOUT):
        if (name := escape(path.stem[len("plateLayout_") :])) in layouts:
            raise GluflowError(f"{path} is a second layout of {name}. Keep one.")
        layouts[name] = read_layout(path).ravel()
    return layouts


def read_layout(path: Path) -> np.ndarray:
    """Read 8 by 12 numbers, with or without a title, row letters and column numbers."""
    grid = read_grid(path)
    values = np.full((len(ROWS), COLUMNS), np.nan)
    if _is_bare(grid):
        rows = list(range(len(grid.rows)))
        columns = list(range(len(grid.rows[0])))
    else:
        rows, columns = _layout_cells(grid)
        if (len(rows), len(columns)) != values.shape:
            raise GluflowError(
                f"{path} has {len(rows)} rows and {len(columns)} columns of numbers, but a layout has "
                f"{len(ROWS)} and {COLUMNS}, row A first. Write NaN for a well without a value."
            )
    values[: len(rows), : len(columns)] = [[grid.number(row, column) for column in columns] for row in rows]
    return values


def _is_bare(grid: Grid) -> bool:
    """Whether separators alone mark out 8 by 12 cells, so that empty edge wells keep their places."""
    lines = read_text(grid.path).strip("\n").split("\n") if grid.delimiter else []
    fits = [line.count(grid.delimiter) for line in lines] == [COLUMNS - 1] * len(ROWS)
    return fits and not grid.is_text[0].any() and len(grid.rows) <= len(ROWS)


def _layout_cells(grid: Grid) -> tuple[list[int], list[int]]:
    """The rows and columns that hold the wells: by row letters if there are any, or else by the numbers."""
    numeric = (np.array(grid.rows, object) != "") & ~grid.is_text
    rows = np.flatnonzero(numeric.any(axis=1)).tolist()
    used = np.flatnonzero(numeric.any(axis=0)).tolist()
    columns = list(range(used[0], used[-1] + 1)) if used else []
    for column in range(used[0] if used else 0):
        letters = sorted((grid.text(row, column).upper(), row) for row in range(len(grid.rows)))
        lettered = [(letter, row) for letter, row in letters if re.fullmatch("[A-Z]", letter)]
        if lettered:
            in_order = all(letter == chr(ord("A") + n) for n, (letter, _) in enumerate(lettered))
            return [row for _, row in lettered if in_order], columns
    headed = len(rows) > len(ROWS) and grid.numbers[rows[0], columns].tolist() == list(range(1, COLUMNS + 1))
    return (rows[1:] if headed else rows), columns


def read_metadata(folder: Path) -> dict[str, dict[str, Any]]:
    """The rows of `MetaData.csv` by `movie_key`. A column `Well`, as in B02, becomes `logicalWellIndex`."""
    records: dict[str, dict[str, Any]] = {}
    for path in files_like(folder, r"metadata\.(csv|xlsx)")[:1]:
        table = read_table(path, required=["MovieFilename"], optional=["Well", "logicalWellIndex"])
        columns = {
            escape(heading): _column_values(table, name)
            for name, heading in table.headers.items()
            if name not in ("MovieFilename", "Well", "logicalWellIndex")
        }
        for index, row in enumerate(table.rows):
            record = {name: values[index] for name, values in columns.items()}
            record["logicalWellIndex"] = _well_index(row)
            if (key := movie_key(row.text("MovieFilename"))) in records:
                raise GluflowError(f"{row.where} names {row.text('MovieFilename')!r} again. Keep one row.")
            records[key] = record
    return records


def movie_key(name: str) -> str:
    """A movie's name without folder, TIFF extension or letter case."""
    return re.sub(r".*[/\\]|\.tiff?$", "", name.casefold())


def _column_values(table: Table, name: str) -> list[Any]:
    """A column as numbers if it can be, but as text if a leading zero shows that it holds identifiers."""
    texts = [row.text(name) for row in table.rows]
    if any(re.match("0[0-9]", text) for text in texts):
        return texts
    try:
        return [row.number(name) for row in table.rows]
    except GluflowError:
        if name in ("dose", "concentration"):
            raise
        return texts


def _well_index(row: Row) -> int | None:
    text = row.text("Well") or row.text("logicalWellIndex")
    if match := re.fullmatch(r"([A-H])[ _-]?0?([1-9]|1[0-2])", text.upper()):
        return ROWS.index(match[1]) * COLUMNS + int(match[2])
    if not row.text("Well") and row.number("logicalWellIndex") in range(1, N_WELLS + 1):
        return int(row.number("logicalWellIndex"))
    if text:
        raise GluflowError(f"{row.where}: {text!r} is no well from A1 to H12. Correct it.")
    return None


# Plate layouts by barcode, from a PLTS server or its saved reply.


def read_barcode(folder: Path) -> str:
    """The first item of `barcode.txt`, as text; "" without such a file."""
    for path in files_like(folder, r"barcode\.txt"):
        text = read_text(path, max_bytes=MAX_BYTES)
        if not (item := re.match(r"\s*\"?([\w.-]{1,100})(?![^\s,;\"])", text)):
            raise GluflowError(f"{path} does not begin with a barcode. Put it first, or remove the file.")
        return item[1]
    return ""


def read_server(path: Path) -> str:
    """The WellDataURL of S3T's `urls.json`, which as S3T's manual prints it is not quite JSON."""
    text = read_text(path, max_bytes=MAX_BYTES).replace("\\/", "/")
    if not (entry := re.search(r'(?i)"WellDataURL"\s*:\s*"?(https?://[^\s",}]+)', text)):
        raise GluflowError(f'{path} has no entry such as "WellDataURL": "http://…/". Add it.')
    return entry[1]


def fetch_reply(server: str, barcode: str, timeout_s: float) -> str:
    """Ask the server, and no other: a redirection counts as an error."""
    import http.client
    import urllib.request

    class NoRedirects(urllib.request.HTTPRedirectHandler):
        def redirect_request(self, *_: Any) -> None:
            return None

    url = server + quote(barcode)
    deadline = time.monotonic() + timeout_s
    body = b""
    try:
        with urllib.request.build_opener(NoRedirects).open(url, timeout=timeout_s) as reply:
            while piece := reply.read1(2**16):
                body += piece
                if len(body) > MAX_BYTES:
                    raise ValueError(f"the reply exceeds {MAX_BYTES >> 20} MiB")
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise GluflowError(f"The barcode server failed for {url}: {error}. {_REMEDY}") from None
    return decode_text(body, url)


def parse_reply(text: str, source: str) -> dict[str, np.ndarray]:
    """One layout for each sample code: its concentration in its own wells, and NaN in the others."""
    try:
        wells = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError):
        wells = None
    if not isinstance(wells, list) or len(wells) != N_WELLS or not all(isinstance(w, dict) for w in wells):
        found = f"lists {len(wells)} entries" if isinstance(wells, list) else f"begins {text[:40]!r}"
        raise GluflowError(f"{source} is not a JSON list of {N_WELLS} wells: it {found}. Check the barcode.")
    if not any("sampleCode" in well for well in wells):
        raise GluflowError(f"{source} gives no well a sampleCode. Check the server's address.")
    layouts: dict[str, np.ndarray] = {}
    for index, well in enumerate(wells):
        code, dose = (str(well.get(key) or "").strip() for key in ("sampleCode", "concentration"))
        try:
            value = parse_number(dose, None if "," in dose else ".")
        except ValueError as error:
            raise GluflowError(
                f"{source}: the concentration {dose!r} of {well_name(index + 1)} {error}."
            ) from None
        name = escape(code[:100]) or "Empty"
        layout = layouts.setdefault(name, np.full(N_WELLS, np.nan))
        layout[index] = value
    return layouts
