"""`*_Analysis.xml`, which is no XML but `<Name>key</Name>` pairs, and the MATLAB index expressions in it."""

import difflib
import html
import logging
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from gluflow.assays.synapse_plate.settings import Analysis, Bleaching, Projection
from gluflow.errors import GluflowError
from gluflow.io.text import parse_number, read_text

# Limits far above any real file's, so that a wrong file gives a message instead of exhausting the memory.
MAX_BYTES = 2**20
MAX_LENGTH = 2000  # characters of a frame selection
MAX_DEPTH = 30  # of its brackets
MAX_FRAMES = 5_000_000  # that it selects

# Of two keys with one meaning, the later wins.
_FIELDS = {
    "Frequency (Hz)": "stimulus_hz",
    "Stimulation Frequency (Hz)": "stimulus_hz",
    "Partial Frequency (Hz)": "partial_hz",
    "Partial Stimulation Frequency (Hz)": "partial_hz",
    "Delay Time (ms)": "delay_ms",
    "Partial Delay Time (ms)": "partial_delay_ms",
    "Pulse count": "pulses",
    "Partial Pulse count": "partial_pulses",
    "duty Cycle (frames)": "window_frames",
    "Partial Duty Cycle (frames)": "partial_window_frames",
    "Frame Selection": "frames",
    "Mask Creation Time Projection": "projection",
    "Eigenvalue Number": "singular_vector",
    "Photo Bleaching": "bleaching",
    "Number Average Samples": "baseline_frames",
    "Reuse Mask": "reuse_mask",
    "Cell Body Type": "cell_bodies",
    "Write SVD": "store_low_rank",
    "Skip Movie": "skip",
    "Reload Movie": "reload",
    "Fast Load": "fast_load",
    "Analysis Type": "kind",
    "Matlab Pre-Commands": "command",
    "Matlab Post-Commands": "command",
    "Camera Exposure Time (s)": "exposure_s",
}
_SWITCH = {"0": False, "1": True, "false": False, "true": True, "no": False, "yes": True}
_CHOICES: dict[str, dict[str, Any]] = {
    "bleaching": {name: name for name in get_args(Bleaching)},
    "projection": {name: name for name in get_args(Projection)},
    # S3T's tool offers the last two, so spelled, and then treats them as the default.
    "kind": {
        "Minis": "minis",
        **dict.fromkeys(("0", "Default", "Default 0", "Stimulated", "Spontanious"), ""),
    },
    "cell_bodies": _SWITCH | {"Synapse": False, "cell Body": True},
    **dict.fromkeys(("reuse_mask", "store_low_rank", "skip", "reload", "fast_load"), _SWITCH),
}
_STIMULATOR_KEYS = ("Frequency (Hz)", "Delay Time (ms)", "Pulse count", "Camera Exposure Time (s)")
_LEAD_PERIODS = 0.2  # empirical: how long before a stimulus its window begins, so that it begins at rest
_TIMING = [name for name in Analysis.model_fields if re.search("_hz|_ms|pulses|window", name)]
# Minis have no stimulus, so the whole selection is one window.
_MINIS = {
    "projection": "minis",
    "bleaching": "auto2expInt",
    "reuse_mask": False,
    "cell_bodies": False,
} | dict.fromkeys(_TIMING, 0)

# What a frame selection may hold.
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|[a-z_]\w*|\S")
_FUNCTIONS: dict[tuple[str, int], Callable] = {
    ("floor", 1): np.floor,
    ("ceil", 1): np.ceil,
    ("fix", 1): np.trunc,
    ("round", 1): lambda x: np.trunc(x + np.copysign(0.5, x)),
    ("min", 2): np.minimum,
    ("max", 2): np.maximum,
}
# By rising precedence.
_OPERATORS = ({"+": operator.add, "-": operator.sub}, {"*": operator.mul, "/": operator.truediv})

log = logging.getLogger(__name__)


def read_analysis_file(path: Path) -> dict[str, Any]:
    """Return the fields of a `Recipe` that the file gives."""
    typed = _read_pairs(path)
    if not typed.keys() - {"Camera Exposure Time (s)"}:
        raise GluflowError(
            f"{path} holds no setting, such as <Name>Pulse count</Name><Val>1</Val>. Copy a working one."
        )
    values: dict[str, Any] = {}
    for key, field in _FIELDS.items():
        if typed.get(key) and field == "command":
            log.warning("%s: the MATLAB code in %r is never run.", path, key)
        elif typed.get(key):
            values[field] = _convert(path, key, field, typed[key])
    if exposure_s := values.pop("exposure_s", None):
        values["frame_rate_hz"] = 1 / exposure_s
    return values | (_MINIS if values.pop("kind", "") else {})


def read_stimulator_file(path: Path) -> dict[str, Any]:
    """Return a `Recipe`'s timing from the first channel of the stimulator's `STIM_CONFIG` file."""
    typed = _read_pairs(path, quiet=True)
    values = {
        _FIELDS[key]: _convert(path, key, _FIELDS[key], typed[key])
        for key in _STIMULATOR_KEYS
        if typed.get(key)
    }
    if not {"stimulus_hz", "delay_ms", "pulses"} <= values.keys():
        raise GluflowError(
            f"{path} lacks one of {', '.join(_STIMULATOR_KEYS[:3])}. Add an *_Analysis.xml, or describe the "
            "stimulus in the config, starting with synapse_plate.stimulus_hz."
        )
    if exposure_s := values.pop("exposure_s", None):
        values["frame_rate_hz"] = 1 / exposure_s
    if values["pulses"] < 2 or not values["stimulus_hz"]:
        return values | {"stimulus_hz": 0, "delay_ms": 0}
    return values | {"delay_ms": max(0, values["delay_ms"] - _LEAD_PERIODS * 1000 / values["stimulus_hz"])}


def _squeezed(key: str) -> str:
    return re.sub(r"\s", "", key).casefold()


def _read_pairs(path: Path, *, quiet: bool = False) -> dict[str, str]:
    text = re.sub(r"(?s)<!--.*?(-->|$)", "", read_text(path, max_bytes=MAX_BYTES))
    keys = {_squeezed(key): key for key in _FIELDS}
    unknown: list[str] = []
    typed: dict[str, str] = {}
    for entry in re.split(r"(?i)<\s*name\s*>", text)[1:]:
        name = entry.partition("<")[0].strip()
        value = re.match(r"(?is)[^<]*<\s*/\s*name\s*>.*?<\s*val\s*>(.*?)<\s*/\s*val\s*>", entry[:10_000])
        if key := keys.get(_squeezed(name)):
            if not value and not re.search(r"(?i)<val\s*/>", entry):
                raise GluflowError(f"{path}: {key!r} lacks its </Name> or its <Val>…</Val>. Complete it.")
            typed.setdefault(key, html.unescape(value[1]).strip() if value else "")
        elif len(unknown) < 10 and not quiet:
            close = difflib.get_close_matches(_squeezed(name[:100]), keys, n=1)
            unknown.append(f"{name[:100]!r}" + (f" (is {keys[close[0]]!r} meant?)" if close else ""))
    if unknown:
        log.warning("%s: these are no settings, and are ignored: %s.", path, ", ".join(unknown))
    if line := re.search(r"(?i)camera\s*exposure\s*time\s*\(s\)[ \t]*[-–:=][ \t]*([^<\n]*)", text):
        typed.setdefault("Camera Exposure Time (s)", line[1].strip())
    return typed


def _convert(path: Path, key: str, field: str, text: str) -> Any:
    try:
        if field in _CHOICES:
            choices = {name.casefold(): value for name, value in _CHOICES[field].items()}
            if (word := re.sub(r"(?<=^[01])[.,]0*$", "", text.casefold())) not in choices:
                raise ValueError(f"is none of {', '.join(_CHOICES[field])}")
            return choices[word]
        value = text if field == "frames" else parse_number(text, None if "," in text else ".")
        if field != "exposure_s":
            return getattr(Analysis.model_validate({field: value}), field)
        if not 1e-5 <= float(value) < 1e5:
            raise ValueError("is no time in seconds")
        return value
    except ValueError as error:
        why = error.errors()[0]["msg"].removeprefix("Input ") if isinstance(error, ValidationError) else error
        raise GluflowError(f"{path}: {key!r} is {text[:60]!r}, which {why}. Correct it.") from None


# MATLAB's index expressions, such as `(1:floor(0.75*33))` or `[1:98, 330:end]`. Parsed, never run.


def parse_selection(text: str, n_frames: int) -> np.ndarray:
    """Return the selected frames, from 0.

    Raises
    ------
    SyntaxError
        The text is no selection, whatever the movie.
    ValueError
        It does not fit this movie. Both messages complete a sentence that begins with the text.
    """
    if len(text) > MAX_LENGTH:
        raise SyntaxError(f"is longer than {MAX_LENGTH} characters")
    text = text.lower().rstrip("; ")
    text = re.sub(r"^\s*(\(\s*:\s*\)|:)?\s*$", "1:end", text)  # nothing, `:` and `(:)` mean every frame
    parser = _Parser(text, n_frames)
    with np.errstate(all="ignore"):
        frames = parser.span()
    parser.expect("")
    if not frames.size:
        raise ValueError("selects no frame")
    if not (np.abs(frames - np.rint(frames)) < 1e-6).all():
        raise ValueError("gives frames that are not whole numbers")
    if np.rint(frames.min()) < 1 or np.rint(frames.max()) > n_frames:
        raise ValueError(
            f"asks for frames {frames.min():g} to {frames.max():g}, but there are 1 to {n_frames}"
        )
    return np.rint(frames).astype(int) - 1


class _Parser:
    """A recursive-descent parser that evaluates as it goes. Every value is a vector, as in MATLAB."""

    def __init__(self, text: str, end: int) -> None:
        self.tokens = ["", "", *reversed(_TOKEN.findall(text))]  # a stack; "" marks the end of the text
        self.end = end
        self.depth = 0

    def accept(self, *tokens: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in tokens else None

    def expect(self, token: str) -> None:
        if self.accept(token) is None:
            raise SyntaxError(
                f"has an unexpected {self.tokens[-1]!r}" if self.tokens[-1] else "is unfinished"
            )

    def span(self) -> np.ndarray:
        terms = [self.arithmetic()]
        while len(terms) < 3 and self.accept(":"):
            terms.append(self.arithmetic())
        if len(terms) == 1:
            return terms[0]
        if any(term.size != 1 for term in terms):
            raise SyntaxError("has a list at the end of a range")
        start = terms[0][0]
        step = terms[1][0] if len(terms) == 3 else 1
        stop = terms[-1][0]
        count = np.floor((stop - start) / step + 1e-9) + 1
        return start + step * np.arange(_limited(count))

    def arithmetic(self, level: int = 0) -> np.ndarray:
        if level == len(_OPERATORS):
            return self.term()
        value = self.arithmetic(level + 1)
        while sign := self.accept(*_OPERATORS[level]):
            value = _apply(_OPERATORS[level][sign], value, self.arithmetic(level + 1))
        return value

    def term(self) -> np.ndarray:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise SyntaxError(f"is nested more than {MAX_DEPTH} deep")
        if sign := self.accept("+", "-"):
            value = float(f"{sign}1") * self.term()
        else:
            value = self.atom()
            while self.accept("^"):
                value = _apply(np.power, value, self.atom())
        self.depth -= 1
        return value

    def atom(self) -> np.ndarray:
        if self.accept("["):
            return np.concatenate([[], *self.listed("]")])
        if self.accept("("):
            value = self.span()
            self.expect(")")
            return value
        if name := self.accept(*(name for name, _ in _FUNCTIONS)):
            self.expect("(")
            arguments = self.listed(")")
            if (name, len(arguments)) not in _FUNCTIONS:
                raise SyntaxError(f"gives {name} {len(arguments)} arguments")
            return _apply(_FUNCTIONS[name, len(arguments)], *arguments)
        if not re.match(r"end$|\.?[0-9]", self.tokens[-1]):
            self.expect("a number")
        token = self.tokens.pop()
        return np.array([float(self.end if token == "end" else token)])

    def listed(self, closing: str) -> list[np.ndarray]:
        items = []
        while not self.accept(closing):
            items.append(self.span())
            _limited(sum(map(len, items)))
            self.accept(",", ";")
        return items


def _limited(count: Any) -> int:
    if not count <= MAX_FRAMES:
        raise ValueError(f"selects more than {MAX_FRAMES:,} frames")
    return int(max(count, 0))


def _apply(function: Callable, *values: np.ndarray) -> np.ndarray:
    if len({value.size for value in values} - {1}) > 1:
        raise ValueError("combines lists of different lengths")
    return function(*values)
