"""Frames spoilt by a flash or by empty scan lines, and their substitutes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError
from gluflow.values.movie import Movie

MAX_BAD_SHARE = 0.1
BRIGHT_FACTORS = (1.5, 2.0, 3.0)
EMPTY_SHARES = (0.1, 0.15, 0.25)
_LEFT_AFTER_FLASH = 0.4  # of its excess, one frame later; calcium leaves more unless it decays within a frame
_BLOCK_FRAMES = 100


class Inspection(NamedTuple):
    """By frame. `intensity` is the mean of the column maxima, in percent of its median.

    `active` frames are as bright as a flash, but fade as calcium does. `overrun` says that too many frames
    looked bad for any of that kind to be marked.
    """

    intensity: np.ndarray
    bright: np.ndarray
    empty: np.ndarray
    active: np.ndarray
    overrun: bool


def inspect_frames(movie: Movie) -> Inspection:
    """Look for bad frames in a one-channel movie."""
    score = np.empty(movie.shape[0])
    least, mean = np.empty((2, movie.shape[0], movie.shape[2]), np.float32)
    for start, chunk in movie.chunks():
        frames, span = chunk[:, 0], slice(start, start + len(chunk))
        score[span] = np.nan_to_num(np.fmax.reduce(frames, axis=1)).mean(axis=1, dtype=float)
        least[span], mean[span] = frames.min(axis=2), frames.mean(axis=2, dtype=np.float32)
    share = _empty_rows(least, mean).mean(axis=1)
    empty, many_empty = _escalate(lambda limit: share > limit, EMPTY_SHARES)
    empty = empty | (np.isnan(mean).all(axis=1) & (score == 0))
    if empty.all():
        raise TrialError("none of its frames holds a number")
    # Against a running median, or bleaching would make flashes of the first frames.
    usual = ndimage.median_filter(score[~empty], max(51, len(score) // 5), mode="reflect")
    ratio = np.divide(score[~empty], usual, out=np.ones(len(usual)), where=usual > 0)
    bright, active = np.zeros((2, len(score)), bool)
    bright[~empty], many_bright = _escalate(lambda factor: _flashes(ratio - 1, factor - 1), BRIGHT_FACTORS)
    active[~empty] = ratio > BRIGHT_FACTORS[0]
    intensity = 100 * score / (np.median(score) or np.nan)
    return Inspection(intensity, bright, empty, active & ~bright, many_empty or many_bright)


def _escalate(flag: Callable[[float], np.ndarray], limits: tuple[float, ...]) -> tuple[np.ndarray, bool]:
    """The flags under the first limit that marks few enough frames, and whether that took a higher one."""
    for limit in limits:
        if (flagged := flag(limit)).mean() <= MAX_BAD_SHARE:
            return flagged, limit != limits[0]
    return np.zeros_like(flagged), True


def _empty_rows(least: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Rows whose mean is within 5% of their minimum, unless they always are, as on a large dark offset."""
    spread = mean - least
    darker = (mean < _usual(least)) & (spread < 0.5 * _usual(spread))
    return (spread <= 0.05 * np.abs(least)) & (darker | (spread < 0.2 * np.median(spread, axis=0)))


def _usual(values: np.ndarray) -> np.ndarray:
    blocks = np.array_split(values, max(1, len(values) // _BLOCK_FRAMES))
    return np.vstack([np.broadcast_to(np.median(block, axis=0), block.shape) for block in blocks])


def _flashes(excess: np.ndarray, limit: float) -> np.ndarray:
    """The frames above the limit that end abruptly, or lead up to such a frame."""
    high, flash = excess > limit, np.zeros(len(excess), bool)
    for t in np.flatnonzero(high)[::-1]:
        if t == len(excess) - 1:
            flash[t] = not high[-4:].all()
        else:
            leads = excess[t] > _LEFT_AFTER_FLASH * excess[t + 1] or t == 0 or not high[t - 1]
            flash[t] = excess[t + 1] < _LEFT_AFTER_FLASH * excess[t] or (flash[t + 1] and leads)
    return flash


def substitute(movie: Movie, bad: np.ndarray) -> Movie:
    """Interpolate each bad frame between the good ones around it; at the ends, copy the nearest."""
    good = np.flatnonzero(~bad)

    def read(start: int, stop: int) -> np.ndarray:
        frames = movie.read(start, stop)
        ends: dict[int, np.ndarray] = {}
        if bad[start:stop].any():
            frames = frames.copy()
        for t in start + np.flatnonzero(bad[start:stop]):
            place = int(np.searchsorted(good, t))
            before, after = int(good[max(place - 1, 0)]), int(good[min(place, len(good) - 1)])
            ends |= {n: movie.read(n, n + 1)[0].astype(np.float64) for n in {before, after} - ends.keys()}
            frame = ends[before] + (ends[after] - ends[before]) * (t - before) / max(after - before, 1)
            frames[t - start] = frame if movie.dtype.kind == "f" else np.rint(frame)
        return frames

    return replace(movie, read=read)
