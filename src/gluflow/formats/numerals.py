"""Numbers as people and spreadsheets spell them."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "null", "none", "-"})

_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?", re.IGNORECASE)
_SPACED = re.compile(r"[+-]?[0-9]{1,3}([ '’\u00a0\u202f\u2009][0-9]{3})+([.,][0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]*)?"),
}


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
    """The mark shown by the numbers that have one reading only; None if they disagree."""
    shown: set[str] = set()
    doubtful: set[str] = set()
    for text in texts:
        mark = "," if "," in text else "." if "." in text else None
        if mark and not (mark in shown and text.count(",") + text.count(".") == 1):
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
    for mark, other in (".,", ",."):
        plain = text.replace(other, "") if _GROUPED[mark].fullmatch(text) else text
        if other not in plain and _PLAIN.fullmatch(plain := plain.replace(mark, ".")):
            readings[mark] = float(plain)
    return {mark: value for mark, value in readings.items() if math.isfinite(value)}
