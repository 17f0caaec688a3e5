"""MATLAB's index expressions, such as `(1:floor(0.75*33))` or `[1:98, 330:end]`. Parsed, never run."""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

MAX_LENGTH = 2000
MAX_DEPTH = 30
MAX_FRAMES = 5_000_000

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|[a-z_]\w*|\S")
_FUNCTIONS: dict[tuple[str, int], Callable] = {
    ("floor", 1): np.floor,
    ("ceil", 1): np.ceil,
    ("fix", 1): np.trunc,
    ("round", 1): lambda x: np.trunc(x + np.copysign(0.5, x)),
    ("min", 2): np.minimum,
    ("max", 2): np.maximum,
}
_OPERATORS = ({"+": operator.add, "-": operator.sub}, {"*": operator.mul, "/": operator.truediv})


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
    parser = _Parser(re.sub(r"^\s*(\(\s*:\s*\)|:)?\s*$", "1:end", text.lower().rstrip("; ")), n_frames)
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
    def __init__(self, text: str, end: int) -> None:
        self.tokens = ["", "", *reversed(_TOKEN.findall(text))]
        self.end, self.depth = end, 0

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
        start, step, stop = terms[0][0], terms[1][0] if len(terms) == 3 else 1, terms[-1][0]
        return start + step * np.arange(_limited(np.floor((stop - start) / step + 1e-9) + 1))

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
        return np.array([float(self.end if (token := self.tokens.pop()) == "end" else token)])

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
