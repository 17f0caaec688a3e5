"""A well's frames, and what several analyses of them share, such as their leading singular vectors.

Time courses are found on a spatially binned copy (Halko, Martinsson and Tropp, 2011). The full movie is then
projected onto them, which gives the images and the order of the vectors at full resolution.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError
from gluflow.movie import Movie
from gluflow.rois.means import Projections, project

RANK = 16
_SPARE = 4
_BINNED_SAMPLES = 2**24
_LEAST_BIN_PX = 3  # about a synapse, which lifts a dim response out of the noise
_CANDIDATES = 4
_TILE_PX = 2048  # stays in the processor's cache


_HOT = 5  # times its neighbours; the peak of the smallest real spot reaches about 3
_NOISE_PAIRS = 48


# A movie's leading singular vectors, and its response, without holding the movie in memory.


class LowRank(NamedTuple):
    """The uncentred movie is about the sum over k of `values[k] * courses[:, k]` times `images[k]`.

    `response` is the time course that most pixels share once drift is removed, of unit length, and
    `response_image` how much of it each pixel has.
    """

    images: np.ndarray
    values: np.ndarray
    courses: np.ndarray
    response: np.ndarray
    response_image: np.ndarray


def decompose(movie: Movie) -> LowRank:
    """Decompose the first channel in two passes."""
    side = math.ceil(math.sqrt(movie.shape[0] * movie.shape[2] * movie.shape[3] / _BINNED_SAMPLES))
    side = min(max(side, _LEAST_BIN_PX), max(1, min(movie.shape[2:]) // 8))
    binned = _bin(movie, side).reshape(movie.shape[0], -1)
    basis = _leading(binned, RANK + _SPARE)[0].astype(float)
    response = _find_response(binned)
    weighted = weigh_frames(movie, np.column_stack([basis, response]))
    projected = weighted[:-1].reshape(basis.shape[1], -1).astype(float)
    turn = np.linalg.eigh(projected @ projected.T)[1][:, ::-1][:, :RANK]
    turn = turn * _signs(basis @ turn, response)
    images = turn.T @ projected
    values = np.linalg.norm(images, axis=1)
    images /= np.where(values, values, 1)[:, None]
    return LowRank(images.reshape(-1, *movie.shape[2:]), values, basis @ turn, response, weighted[-1])


def weigh_frames(movie: Movie, weights: np.ndarray) -> np.ndarray:
    """Return an image for each column of (frames, k) weights: the weighted sum of the frames."""
    total = np.zeros((weights.shape[1], movie.shape[2] * movie.shape[3]), np.float32)
    for start, frames in movie.chunks():
        pixels = _finite(frames[:, 0]).reshape(len(frames), -1)
        own = np.ascontiguousarray(weights[start : start + len(frames)].T, np.float32)
        for first in range(0, pixels.shape[1], _TILE_PX):
            tile = slice(first, first + _TILE_PX)
            total[:, tile] += own @ pixels[:, tile].astype(np.float32)
    return total.reshape(-1, *movie.shape[2:])


def without_drift(courses: np.ndarray) -> np.ndarray:
    """Time courses, with frames on the first axis, less what bleaching could explain."""
    drift = _drift(len(courses))
    return courses - drift @ (drift.T @ courses)


def _drift(n_frames: int) -> np.ndarray:
    t = np.linspace(0, 1, n_frames)
    slow = [t**0, t, np.exp(-3 * t), np.exp(-9 * t), np.exp(-27 * t)][: 1 + n_frames // 10]
    return np.linalg.qr(np.column_stack(slow))[0]


def _finite(frames: np.ndarray) -> np.ndarray:
    return np.nan_to_num(frames, posinf=0, neginf=0) if frames.dtype.kind == "f" else frames


def _bin(movie: Movie, side: int) -> np.ndarray:
    n_frames, _, height, width = movie.shape
    rows, columns = height // side, width // side
    binned = np.zeros((n_frames, rows, columns), np.float32)
    for start, frames in movie.chunks():
        for frame, sums in zip(
            _finite(frames[:, 0, : rows * side, : columns * side]), binned[start:], strict=False
        ):
            bands = frame.astype(np.float32).reshape(rows, side, -1).sum(axis=1)
            sums[:] = bands.reshape(rows, columns, side) @ np.ones(side, np.float32)
    return binned


def _leading(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading left singular vectors of (frames, pixels), and their images times their values."""
    images = np.random.default_rng(0).standard_normal((matrix.shape[1], min(rank, *matrix.shape)), np.float32)
    for _ in range(4):
        courses = np.linalg.qr(matrix @ images)[0]
        images, triangle = np.linalg.qr(matrix.T @ courses)
    left, values, right = np.linalg.svd(triangle.T)
    return courses @ left, values[:, None] * (right @ images.T)


def _find_response(binned: np.ndarray) -> np.ndarray:
    """Overwrites `binned`. Every pixel is scaled to one variance, so a hot one has only a single vote."""
    drift = _drift(len(binned)).astype(np.float32)
    binned -= binned.mean(axis=0)
    binned -= drift @ (drift.T @ binned)
    spread = np.sqrt(np.einsum("tp,tp->p", binned, binned))
    binned /= np.where(spread, spread, 1)
    courses, images = _leading(binned, _CANDIDATES + _SPARE)
    courses = courses[:, :_CANDIDATES] * np.where((images[:_CANDIDATES] ** 3).sum(axis=1) < 0, -1.0, 1.0)
    # Responses are brief rises. Flicker and shaking go both ways, and a dark frame goes down.
    skew = np.sqrt(len(binned)) * (courses**3).sum(axis=0)
    best = courses[:, np.argmax((images[:_CANDIDATES] ** 2).sum(axis=1) * skew.clip(0.1, 1) ** 2)]
    best = without_drift(best)
    return best / (np.linalg.norm(best) or 1)


def _signs(courses: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A vector that follows the response rises with it. For the rest, the longer tail points up."""
    low, high = np.abs(np.percentile(courses, [1, 99], axis=0))
    likeness = response @ courses
    signs = np.where(np.abs(likeness) > 0.3, np.sign(likeness), np.where(high >= low, 1.0, -1.0))
    signs[0] = np.sign(courses[:, 0].sum()) or 1
    return signs


# A well's frames, and what several analyses of them share.


@dataclass
class Field:
    """The selected frames of one channel."""

    movie: Movie

    @cached_property
    def projections(self) -> Projections:
        """Mean, SD and extremes."""
        return project(self.movie)

    @cached_property
    def low_rank(self) -> LowRank:
        """The singular vectors."""
        return decompose(self.movie)

    @cached_property
    def faulty(self) -> np.ndarray:
        """Pixels that are ever missing, that never change, or that flash as optics could not make them."""
        missing = self.projections.n_frames < self.movie.shape[0]
        if missing.all():
            raise TrialError("Every pixel is missing (NaN) in some frame. Select the complete frames.")
        # A dead column or a padded border would pass for the black level.
        stuck = self.projections.minimum == self.projections.maximum
        unlit = missing | stuck if (missing | stuck).mean() < 0.5 else missing
        floor = np.percentile(self.projections.mean[~unlit], 1)
        peak = np.where(unlit, 0, self.projections.maximum - floor)
        usual = np.maximum(ndimage.rank_filter(peak, -4, 3, mode="mirror"), np.median(peak))
        return unlit | ((peak > _HOT * usual) & (usual > 0))

    @cached_property
    def noise(self) -> np.ndarray:
        """Each pixel's noise SD, from the differences of some neighbouring frames."""
        starts = np.unique(np.linspace(0, self.movie.shape[0] - 2, _NOISE_PAIRS).astype(int))
        pairs = (self.movie.read(start, start + 2)[:, 0].astype(np.float32) for start in starts.tolist())
        steps = sum(np.abs(pair[1] - pair[0]) for pair in pairs) / len(starts)
        noise = ndimage.uniform_filter(self.repaired(np.asarray(steps)), 3) * np.sqrt(np.pi) / 2
        return np.maximum(noise, np.median(noise) / 2 or noise.max() / 2 or 1)

    @cached_property
    def unrest(self) -> np.ndarray:
        """Each pixel's SD once drift is removed, which unlike `noise` includes its activity."""
        images, values, courses = self.low_rank[:3]
        slow = courses - without_drift(courses) - courses.mean(axis=0)
        drift = np.tensordot(np.linalg.qr(slow * values, mode="r"), images, 1)
        variance = self.projections.sd**2 - np.sum(drift**2, axis=0) / (len(courses) - 1)
        return self.repaired(np.sqrt(variance.clip(0)))

    def repaired(self, image: np.ndarray) -> np.ndarray:
        """An image with the median of their neighbourhood in place of faulty pixels."""
        image = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
        image[self.faulty] = np.median(around[self.faulty].reshape(-1, 9), axis=1)
        return image
