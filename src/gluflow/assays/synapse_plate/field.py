"""A well's frames, and what several analyses of them share, such as their leading singular vectors.

Time courses are found on a spatially binned copy (Halko, Martinsson and Tropp, 2011). The full movie is then
projected onto them, which gives the images and the order of the vectors at full resolution.

Constants marked "empirical" are checked on simulated wells by tests/synapse_plate/test_science.py.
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
from gluflow.rois.survey import Survey, steadied, survey_movie

RANK = 16  # S3T keeps this many singular vectors
_OVERSAMPLING = 4  # further vectors, which make a randomised SVD's leading ones accurate
_POWER_ITERATIONS = 4  # empirical: the leading vectors then match the exact SVD's
_BINNED_SAMPLES = 2**24  # bounds the binned movie to 64 MiB
_MIN_BIN_PX = 3  # empirical: about a synapse, which lifts a dim response out of the noise
_CANDIDATES = 4  # empirical: the leading vectors among which the response is sought
_MIN_RESPONSE_CORRELATION = 0.3  # empirical: a vector that follows the response this well takes its sign
_LEAST_SKEWNESS = 0.2  # empirical: what a slow response, which has none, is credited with
_FEW_FRAMES = 50  # empirical: fewer do not lift a dim response out of one bin's noise
_TILE_PX = 2048  # a tile stays in the processor's cache
_HOT_PIXEL_RATIO = 5  # empirical: a peak over its neighbours'; the smallest real spot reaches about 3
_MOST_MOTION_PX = 0.5  # empirical: less changes a synapse's amplitude by under 5%
_NOISE_PAIRS = 48  # of frames: gives each pixel's noise to about 11%, before it is smoothed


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
    """Find the first channel's `RANK` leading singular vectors and its response, in two passes."""
    n_frames, _, height, width = movie.shape
    bin_px = math.ceil(math.sqrt(n_frames * height * width / _BINNED_SAMPLES))
    largest_bin_px = max(1, min(height, width) // 8)
    bin_px = min(max(bin_px, _MIN_BIN_PX), largest_bin_px)
    binned = _bin(movie, bin_px)
    basis = _randomised_svd(binned.reshape(n_frames, -1), RANK + _OVERSAMPLING)[0].astype(float)
    response = _find_response(binned)

    weighted = weigh_frames(movie, np.column_stack([basis, response]))
    response_image = weighted[-1]
    projected = weighted[:-1].reshape(basis.shape[1], -1).astype(float)

    # The SVD of the projected movie rotates the basis into the singular vectors.
    _, ascending = np.linalg.eigh(projected @ projected.T)
    rotation = ascending[:, ::-1][:, :RANK]
    rotation = rotation * _signs(basis @ rotation, response)
    images = rotation.T @ projected
    values = np.linalg.norm(images, axis=1)
    images /= np.where(values, values, 1)[:, None]
    return LowRank(images.reshape(-1, height, width), values, basis @ rotation, response, response_image)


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
    """An orthonormal basis of bleaching curves, with one curve beyond the constant per ten frames."""
    t = np.linspace(0, 1, n_frames)
    curves = [np.ones(n_frames), t, np.exp(-3 * t), np.exp(-9 * t), np.exp(-27 * t)]
    basis, _ = np.linalg.qr(np.column_stack(curves[: 1 + n_frames // 10]))
    return basis


def _finite(frames: np.ndarray) -> np.ndarray:
    return np.nan_to_num(frames, posinf=0, neginf=0) if frames.dtype.kind == "f" else frames


def _bin(movie: Movie, side: int) -> np.ndarray:
    n_frames, _, height, width = movie.shape
    rows, columns = height // side, width // side
    binned = np.zeros((n_frames, rows, columns), np.float32)
    for start, frames in movie.chunks():
        cropped = _finite(frames[:, 0, : rows * side, : columns * side])
        for frame, sums in zip(cropped, binned[start:], strict=False):
            bands = frame.astype(np.float32).reshape(rows, side, -1).sum(axis=1)
            sums[:] = bands.reshape(rows, columns, side) @ np.ones(side, np.float32)
    return binned


def _randomised_svd(matrix: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading left singular vectors of (frames, pixels), and their images times their values."""
    rank = min(rank, *matrix.shape)
    images = np.random.default_rng(0).standard_normal((matrix.shape[1], rank), np.float32)
    for _ in range(_POWER_ITERATIONS):
        courses = np.linalg.qr(matrix @ images)[0]
        images, triangle = np.linalg.qr(matrix.T @ courses)
    left, values, right = np.linalg.svd(triangle.T)
    return courses @ left, values[:, None] * (right @ images.T)


def _find_response(frames: np.ndarray) -> np.ndarray:
    """Return the time course that most pixels share, of unit length. Overwrites the binned `frames`."""
    binned = frames.reshape(len(frames), -1)
    drift = _drift(len(binned)).astype(np.float32)
    binned -= binned.mean(axis=0)
    binned -= drift @ (drift.T @ binned)
    # With every pixel scaled to the same variance, a hot one counts no more than any other.
    norms = np.sqrt(np.einsum("tp,tp->p", binned, binned))
    binned /= np.where(norms, norms, 1)
    if len(frames) < _FEW_FRAMES:  # what is lacking in time is made up for by neighbours
        binned = ndimage.gaussian_filter(frames, (0, 0.7, 0.7), mode="constant").reshape(binned.shape)

    courses, images = _randomised_svd(binned, _CANDIDATES + _OVERSAMPLING)
    explained = (images**2).sum(axis=1)
    # Only what exceeds the noise's share counts, or in a short movie a vector of noise could win.
    explained = np.maximum(explained[:_CANDIDATES] - explained[:_CANDIDATES][-1], 0)
    images = images[:_CANDIDATES]
    signs = np.where((images**3).sum(axis=1) < 0, -1.0, 1.0)  # so that the strongest pixels are positive
    courses = courses[:, :_CANDIDATES] * signs

    # Responses are brief rises. Flicker and shaking go both ways, and a dark frame goes down.
    skewness = np.sqrt(len(binned)) * (courses**3).sum(axis=0)
    skewness -= 2 * np.sqrt(6 / len(binned))  # two standard errors, which noise reaches in a short movie
    best = np.argmax(explained * skewness.clip(_LEAST_SKEWNESS, 1) ** 2)
    response = without_drift(courses[:, best])
    return response / (np.linalg.norm(response) or 1)


def _signs(courses: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A vector that follows the response rises with it. For the rest, the longer tail points up."""
    low, high = np.abs(np.percentile(courses, [1, 99], axis=0))
    by_tail = np.where(high >= low, 1.0, -1.0)  # S3T's rule
    correlation = response @ courses
    signs = np.where(np.abs(correlation) > _MIN_RESPONSE_CORRELATION, np.sign(correlation), by_tail)
    signs[0] = np.sign(courses[:, 0].sum()) or 1  # the first vector is the mean image, which is positive
    return signs


@dataclass
class Field:
    """The selected frames of one channel, after any correction of the motion that `survey` found."""

    movie: Movie
    survey: Survey

    @classmethod
    def of(cls, movie: Movie, *, correct: bool = True) -> "Field":
        """Survey a movie and, if it moves and `correct` allows, steady it."""
        survey = survey_movie(movie, correct=correct, most_motion_px=_MOST_MOTION_PX)
        return cls(steadied(movie, survey.shifts_px), survey)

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
        dead = missing | stuck
        if dead.mean() >= 0.5:  # the movie is free of noise, so a constant pixel is no fault
            dead = missing
        black = np.percentile(self.projections.mean[~dead], 1)
        peak = np.where(dead, 0, self.projections.maximum - black)
        fourth_highest_around = ndimage.rank_filter(peak, -4, 3, mode="mirror")
        usual = np.maximum(fourth_highest_around, np.median(peak))
        hot = (peak > _HOT_PIXEL_RATIO * usual) & (usual > 0)
        return dead | hot

    @cached_property
    def noise(self) -> np.ndarray:
        """Each pixel's noise SD, from the differences of some neighbouring frames."""
        starts = np.unique(np.linspace(0, self.movie.shape[0] - 2, _NOISE_PAIRS).astype(int))
        pairs = (self.movie.read(start, start + 2)[:, 0].astype(np.float32) for start in starts.tolist())
        mean_step = sum(np.abs(second - first) for first, second in pairs) / len(starts)
        mean_step = ndimage.uniform_filter(self.repaired(np.asarray(mean_step)), 3)
        # Two normal samples differ by 2 SD / sqrt(pi) on average.
        noise = mean_step * np.sqrt(np.pi) / 2
        floor = np.median(noise) / 2 or noise.max() / 2 or 1  # positive, because images are divided by it
        return np.maximum(noise, floor)

    @cached_property
    def detrended_sd(self) -> np.ndarray:
        """Each pixel's SD once drift is removed, which unlike `noise` includes its activity."""
        images, values, courses = self.low_rank[:3]
        slow = courses - without_drift(courses) - courses.mean(axis=0)
        # The triangle of a QR has the same sums of squares as the frames, and far fewer rows.
        drift = np.tensordot(np.linalg.qr(slow * values, mode="r"), images, 1)
        variance = self.projections.sd**2 - np.sum(drift**2, axis=0) / (len(courses) - 1)
        return self.repaired(np.sqrt(variance.clip(0)))

    def repaired(self, image: np.ndarray) -> np.ndarray:
        """An image with the median of their neighbourhood in place of faulty pixels."""
        image = np.nan_to_num(image.astype(float), posinf=0, neginf=0)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, mode="reflect"), (3, 3))
        image[self.faulty] = np.median(around[self.faulty].reshape(-1, 9), axis=1)
        return image
