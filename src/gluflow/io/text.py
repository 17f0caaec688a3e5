"""The one decoder of text that people type and save, and of the numbers in it."""

import codecs
import json
import logging
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gluflow.errors import GluflowError

MAX_TEXT_BYTES = 2**29
MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})  # spellings of "no number"

# Byte-order marks. UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Python's "surrogateescape" turns an undecodable byte b into U+DC00 + b. This gives its letter on Windows.
_WINDOWS_LETTERS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}

_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)  # -1.5e3
_SPACED = re.compile(r"[+-]?[0-9]{1,3}([ '’\u00a0\u202f\u2009][0-9]{3})+([.,][0-9]+)?")  # 1 234,5
_GROUPED = {  # by decimal mark
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),  # 1,234.5
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),  # 1.234,5
}

log = logging.getLogger(__name__)


def read_text(path: Path | str, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows text, with plain line ends and no byte-order mark."""
    path = Path(path)
    require_file(path, max_bytes)
    return decode_text(path.read_bytes(), str(path))


def read_json(path: Path, *, max_bytes: int, remedy: str) -> Any:
    """Read JSON in any of those encodings. `remedy` ends the message for a file that is none."""
    try:
        return json.loads(read_text(path, max_bytes=max_bytes))
    except (ValueError, RecursionError) as error:
        raise GluflowError(f"{path} is not valid JSON ({error}). {remedy}") from error


def require_file(path: Path, max_bytes: int) -> None:
    """Refuse a file that is missing, unreadable or too large."""
    if not path.is_file():
        found = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise GluflowError(f"{path} {found}. Check the path.")
    if path.stat().st_size > max_bytes:
        raise GluflowError(
            f"{path} is larger than {max_bytes / 2**20:g} MiB, the limit for its kind. Is it the right file?"
        )
    try:
        path.open("rb").close()
    except PermissionError as error:
        raise GluflowError(f"{path} may not be read. Check its permissions.") from error


def decode_text(data: bytes, source: str) -> str:
    """Decode the bytes of `source`, which is named in messages."""
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise GluflowError(f"{source} is damaged {encoding} text. Save it again as UTF-8.") from error
        text = _decode_code_page(data, source, error.start)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # a byte-order mark; DOS's end of file, and padding
    if "\0" in text:
        raise GluflowError(f"{source} is not a text file. Save it as plain text (UTF-8).")
    return re.sub("\r+\n?", _line_ends, text) if "\r" in text else text


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sort `2.tif` before `10.tif`, whatever the letter case."""
    parts = re.split("([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _line_ends(match: re.Match[str]) -> str:
    return "\n" if match[0].endswith("\n") else "\n" * len(match[0])


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero byte beside each digit and Latin letter.
    even = data[0:4096:2]
    odd = data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > 4 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 4 * odd.count(0):
        return "utf-16-be"
    return None


def _decode_code_page(data: bytes, source: str, first_odd_byte: int) -> str:
    """No file says which code page it uses, so show the user what the guess made of it."""
    escaped = data.decode("utf-8", "surrogateescape")
    n_odd = len(re.findall("[\udc80-\udcff]", escaped))
    # UTF-8 with a stray byte or two keeps its other letters.
    is_mostly_utf8 = len(re.findall("[^\0-\x7f]", escaped)) > 2 * n_odd
    if not is_mostly_utf8:
        escaped = data.decode("ascii", "surrogateescape")
    text = escaped.translate(_WINDOWS_LETTERS)
    if "\0" not in text:
        sample = text[max(0, first_odd_byte - 15) : first_odd_byte + 15]
        log.warning(
            "%s is not UTF-8, and was read as Western Windows text: %r. If that is wrong, save it as UTF-8.",
            source,
            sample,
        )
    return text


# Numbers as people and spreadsheets spell them


def parse_number(text: str, decimal_mark: str | None) -> float:
    """Read a number, or NaN for a missing one. `decimal_mark` settles `1,234`; None means unknown.

    Raises
    ------
    ValueError
        Whose message completes a sentence that begins with the text.
    """
    if text.casefold() in MISSING:
        return math.nan
    readings = _readings(text)
    if not readings:
        raise ValueError("is not a number")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if decimal_mark is None:
        raise ValueError(f"could mean {readings['.']:g} or {readings[',']:g}")
    return readings[decimal_mark]


def find_decimal_mark(texts: Iterable[str], usual: str | None) -> str | None:
    """Return the decimal mark that the unambiguous numbers use; None if they disagree.

    If all that there is to go by is like `1,234`, the answer is `usual`.
    """
    shown: set[str] = set()
    doubtful: set[str] = set()
    for text in texts:
        n_marks = text.count(",") + text.count(".")
        mark = "," if "," in text else "."
        if n_marks == 0 or (n_marks == 1 and mark in shown):  # it can tell nothing new
            continue
        readings = _readings(text)
        if len(readings) == 1:
            shown.update(readings)
        elif readings:
            doubtful.add(mark)
    if shown:
        return shown.pop() if len(shown) == 1 else None
    if doubtful == {","}:
        return usual
    return "." if len(doubtful) < 2 else None


def _readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that makes a number of the text."""
    text = text.replace("\u2212", "-")
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^0-9.,+-]", "", text)
    readings = {}
    for mark, thousands in ((".", ","), (",", ".")):
        ungrouped = text.replace(thousands, "") if _GROUPED[mark].fullmatch(text) else text
        plain = ungrouped.replace(mark, ".")
        if thousands not in ungrouped and _PLAIN.fullmatch(plain):
            readings[mark] = float(plain)
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}
