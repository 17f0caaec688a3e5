"""Smooth displacement fields, as sums of products of Legendre polynomials across the field of view."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from gluflow.frames import Layout
from gluflow.registration.motion import MotionField

PIECE_PX = 32  # of a scan line, along which a displacement is taken to be linear
PX_PER_DEGREE = 32  # tissue deforms over tens of micrometres
HIGHEST_DEGREE, HIGHEST_BEND_DEGREE = 16, 8  # within a trial, and between trials
LINE_DEGREE = 8  # across the scan lines, which is also across the time of a frame


class Warp(NamedTuple):
    """What some frames' pieces of lines are displaced by, beyond the frames' shifts."""

    runs: np.ndarray  # (pieces, 4) as in `Layout.runs`
    middle_px: np.ndarray  # (frames, 2, pieces)
    per_px: np.ndarray  # (frames, 2, pieces) change from one pixel of a piece to the next


def choose_degrees(shape: tuple[int, ...], *, scanned: bool) -> np.ndarray:
    """Return the (terms, 2) degrees in y and x that suit a field of this size. The constant comes first."""
    highest = HIGHEST_DEGREE if scanned else HIGHEST_BEND_DEGREE
    most_y, most_x = (int(np.clip(side / PX_PER_DEGREE, 1, highest)) for side in shape)
    degrees = {(y, x) for y in range(most_y + 1) for x in range(most_x + 1) if y + x <= max(most_y, most_x)}
    degrees |= {(y, 0) for y in range(1 + min(LINE_DEGREE, shape[0] // 8) if scanned else 0)}
    return np.array(sorted(degrees, key=lambda term: (sum(term), term)))


def terms_at(points_px: np.ndarray, degrees: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return (..., terms) values at (..., 2) points of a field. Beyond its edges only linear terms go on."""
    places = (2 * points_px + 1) / np.array(shape) - 1
    factors = []
    for place, orders in zip(np.moveaxis(places, -1, 0), degrees.T, strict=True):
        values = legendre.legvander(np.clip(place, -1, 1), max(orders.max(), 1))
        values[..., 1] = place
        factors.append(values[..., orders])
    return (factors[0] * factors[1]).astype(np.float32)


def displace(terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the (frames, 2, points) field of (points, terms) values and (frames, terms, 2) coefficients."""
    # One large product is many times faster than a narrow one for each frame.
    return np.tensordot(coefficients.astype(np.float32), terms.T, axes=(1, 0))


class Warper:
    """Gives the warps of a trial's frames; None where its motion is rigid."""

    def __init__(self, field: Layout, motion: MotionField) -> None:
        self.field, self.motion = field, motion
        self.pieces = Pieces(field, motion.degrees) if len(motion.modes) else None

    def __call__(self, frames: slice) -> Warp | None:
        """Return the warp of some frames."""
        return self.pieces.warp(self.motion.coefficients(frames)) if self.pieces else None

    def at(self, points_px: np.ndarray, frames: slice | np.ndarray) -> np.ndarray:
        """Return the displacements of tissue that the shifts alone would put at (frames, n, 2) points."""
        if not self.pieces:
            return np.zeros((len(points_px), 1, 2))
        coefficients = self.motion.coefficients(frames)
        moved_px = np.zeros(points_px.shape)
        for _ in range(2):  # the field is given where the tissue is seen, which depends on the field
            moved_px = (
                terms_at(points_px + moved_px, self.motion.degrees, self.field.mask.shape) @ coefficients
            )
        return moved_px


class Pieces:
    """The scan lines of a field, cut into pieces, and the terms of a displacement along them."""

    def __init__(self, field: Layout, degrees: np.ndarray) -> None:
        self.field, self.degrees = field, degrees
        y, x, length, first = np.repeat(field.runs, -(-field.runs[:, 2] // PIECE_PX), axis=0).T
        along = PIECE_PX * (np.arange(len(first)) - np.searchsorted(first, first))
        self.runs = np.column_stack([y, x + along, np.minimum(length - along, PIECE_PX), first + along])
        self.middles_px = np.column_stack([y, self.runs[:, 1] + (self.runs[:, 2] - 1) / 2])
        self.terms = terms_at(self.middles_px, degrees, field.mask.shape)
        self.some_terms = self.terms[:: 1 + 2 * (len(self.runs) // 800)]  # enough to find the extremes

    @cached_property
    def _terms_per_px(self) -> np.ndarray:
        ahead, behind = (self.middles_px + np.array([0, step]) for step in (0.5, -0.5))
        return np.subtract(*(terms_at(each, self.degrees, self.field.mask.shape) for each in (ahead, behind)))

    def warp(self, coefficients: np.ndarray) -> Warp:
        """Return the warp of frames with these (frames, terms, 2) coefficients, in pixels."""
        return Warp(self.runs, displace(self.terms, coefficients), displace(self._terms_per_px, coefficients))

    def extremes(self, shifts_px: np.ndarray, modes: np.ndarray, courses: np.ndarray) -> np.ndarray:
        """Return shifts at which a rigid field would cover all that the warped frames do."""
        patterns = (self.some_terms @ modes).reshape(len(modes), -1)
        corners = []
        for start in range(0, len(courses), 4096):
            moved_px = (courses[start : start + 4096] @ patterns).reshape(-1, patterns.shape[1] // 2, 2)
            low, high = (
                shifts_px[start : start + 4096] + each for each in (moved_px.min(1), moved_px.max(1))
            )
            corners += [np.column_stack([y[:, 0], x[:, 1]]) for y in (low, high) for x in (low, high)]
        return np.vstack([shifts_px, *corners])
