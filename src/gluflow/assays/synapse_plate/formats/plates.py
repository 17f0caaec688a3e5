"""Where each movie lies on its plate, S3T's spelling of names, and layouts by barcode."""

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
from gluflow.io.text import decode_text, parse_number, read_text

ROWS = "ABCDEFGHIJKLMNOP"
SHAPES = {96: (8, 12), 384: (16, 24)}  # rows and columns, by the number of wells
MAX_BYTES = 2**24  # far above any real side file or server reply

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


def well_name(index: int, n_wells: int = 96) -> str:
    """The name of a well that is counted by rows from A1 = 1."""
    row, column = divmod(index - 1, SHAPES[n_wells][1])
    return f"{ROWS[row]}{column + 1}"


def flip_rows(index: int, n_wells: int = 96) -> int:
    """Andor counts from the bottom left, and we from the top left. This turns either into the other."""
    n_rows, n_columns = SHAPES[n_wells]
    row, column = divmod(index - 1, n_columns)
    return (n_rows - 1 - row) * n_columns + column + 1


def file_number(name: str) -> int | None:
    """The number in `…_e0007.tif`, or else the one that ends the name."""
    found = re.findall(r"(?i)_e([0-9]{1,9})", name) or re.findall(r"([0-9]{1,9})\.[^0-9]+$", name)
    return int(found[-1]) if found else None


def andor_wells(folder: Path, movies: Sequence[str], n_wells: int = 96) -> dict[str, int]:
    """Each movie's well, counted from A1, by the order in which the Andor file says they were visited."""
    files = files_like(folder, r"(NS|Protocol|iGlu|PSD|SyG).*\.txt")
    orders = {path: order for path in files if (order := _read_andor(path, len(movies), n_wells))}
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
            wells[movie] = flip_rows(order[visit], n_wells)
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


def _read_andor(path: Path, n_movies: int, n_wells: int) -> list[int]:
    """The first mention of a well is a header, which may give their number."""
    mentions = re.findall(r"\bWell[^\S\n]+([0-9]{0,20})", read_text(path, max_bytes=MAX_BYTES))
    order = [int(number) for number in mentions[1:] if number]
    if wrong := [number for number in order if not 1 <= number <= n_wells]:
        raise GluflowError(
            f"{path} names well {wrong[0]}, but the plate has 1 to {n_wells}. Correct the file, or set "
            "synapse_plate.plate_wells."
        )
    if order and mentions[0] and int(mentions[0]) != len(order):
        doubt = f"{path}: its header 'Well {mentions[0]}' is followed by {len(order)} wells"
        if n_movies == len(order) + 1:
            raise GluflowError(
                f"{doubt}, for {n_movies} movies. If that is the first well, put 'Well {n_movies}' above it."
            )
        log.warning("%s. Check their places.", doubt)
    return order


def movie_key(name: str) -> str:
    """A movie's name without folder, TIFF extension or letter case."""
    return re.sub(r".*[/\\]|\.tiff?$", "", name.casefold())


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
    if not isinstance(wells, list) or len(wells) not in SHAPES or not all(isinstance(w, dict) for w in wells):
        found = f"lists {len(wells)} entries" if isinstance(wells, list) else f"begins {text[:40]!r}"
        raise GluflowError(f"{source} is not a JSON list of 96 or 384 wells: it {found}. Check the barcode.")
    if not any("sampleCode" in well for well in wells):
        raise GluflowError(f"{source} gives no well a sampleCode. Check the server's address.")
    layouts: dict[str, np.ndarray] = {}
    for index, well in enumerate(wells):
        code, dose = (str(well.get(key) or "").strip() for key in ("sampleCode", "concentration"))
        try:
            value = parse_number(dose, None if "," in dose else ".")
        except ValueError as error:
            raise GluflowError(
                f"{source}: the concentration {dose!r} of {well_name(index + 1, len(wells))} {error}."
            ) from None
        name = escape(code[:100]) or "Empty"
        layout = layouts.setdefault(name, np.full(SHAPES[len(wells)], np.nan))
        layout.flat[index] = value
    return layouts
