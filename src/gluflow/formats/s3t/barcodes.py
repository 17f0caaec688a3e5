"""Plate layouts by barcode, from a PLTS server or its saved reply."""

import json
import re
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from gluflow.errors import GluflowError
from gluflow.formats.folders import files_like
from gluflow.formats.numerals import parse_number
from gluflow.formats.s3t.plates import MAX_BYTES, N_WELLS, escape, well_name
from gluflow.formats.text import decode_text, read_text

_REMEDY = "Run again later, or save its reply as BARCODE.json beside the movies, or name no server."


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

    class Stay(urllib.request.HTTPRedirectHandler):
        def redirect_request(self, *_: Any) -> None:
            return None

    url, deadline, body = server + quote(barcode), time.monotonic() + timeout_s, b""
    try:
        with urllib.request.build_opener(Stay).open(url, timeout=timeout_s) as reply:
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
        layouts.setdefault(escape(code[:100]) or "Empty", np.full(N_WELLS, np.nan))[index] = value
    return layouts
