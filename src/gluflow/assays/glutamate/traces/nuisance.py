"""Changes of light that are not release, and how they are kept out of the traces."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from gluflow.assays.glutamate.traces import drift
from gluflow.assays.glutamate.traces.background import contrast, fit_background, supported_widths
from gluflow.frames import Layout
from gluflow.registration.filters import bridge_gaps, smooth_adaptively

TILE_PX = 5
JUDGING_S = 0.035  # about the fastest that tissue moves along z
JUDGED_BINS = 60  # on which the background's widths are chosen
# A tile is trusted while it fluctuates no more than this many times as much as the calmer tiles around it.
RESTLESS_RATIO, CALM_PERCENTILE, AROUND_TILES = 6.0, 40, 7
STRUCTURE_DFF = 0.15  # RMS, that release and focus may cause in a tile
MOST_EXCESS_NOISE = 3.0
PART_TILES, MOST_PARTS = 3, 64  # the least side of the parts that are compared, and about their number
LEAST_POWER = 3.0  # over that of the disagreement, for a frequency of the brightness to count
STRUCTURE_SHARE = 0.08  # of the range of the light, above which a tile may show movement in depth

MOST_COURSES = 5
LEAST_TILES = 12  # over which a pattern must spread; a synapse reaches into fewer
# The limits below are empirical; the `evoked`, `trains`, `blocks` and `motion` benchmarks guard them.
RELEASING_SD = 3.5  # of the skew of a tile's steps
MIRRORED_CORRELATION = -0.45  # between a pattern's brightening and its dimming side
LEAST_MINOR_SHARE = 0.2  # of a pattern's energy that must lie on its weaker side
LEAST_TAUGHT_SHARE = 0.05  # of a pattern's energy that must lie where it was learnt
GENTLE_DFF = 0.15
BURST_SKEW, BURST_STEP_SKEW = 0.6, 0.2


# Changes of light that are not release: the field's brightness, the background, and shared patterns.
#
# All three are measured on square tiles. Brightness and background have a known image, so they are subtracted
# as they are, and whatever release leaks into them stays small. Only shared patterns are fitted pixel by
# pixel.


@dataclass(frozen=True)
class Tiles:
    """What one sample of each tile shows on average. The arrays are (tiles,)."""

    cells: Layout
    resting: np.ndarray  # counts
    light: np.ndarray  # counts added by a change in brightness of one
    flat: np.ndarray  # counts added by a background of one count
    variance: np.ndarray  # of the noise
    independent: bool = True  # not where superpixels straddle the tiles; no background can be told there


class Nuisance(NamedTuple):
    """What is to be removed from a stretch of bins."""

    brightness: np.ndarray  # (bins,) change, as a share of the resting image
    background: np.ndarray  # (bins, tiles of the whole canvas) in counts; without tiles where it is steady
    # (bins, courses) of shared patterns. The last is the quick part of the brightness: a change of focus
    # dims most tissue, but not all alike. Its fit must stay within the resting light; see `solve_bounded`.
    courses: np.ndarray


def fit_nuisance(
    sums: np.ndarray,
    samples: np.ndarray,
    tiles: Tiles,
    bin_hz: float,
    window_s: float,
    of_sources: np.ndarray | None = None,
) -> Nuisance:
    """Measure what changes in a stretch of bins without being release.

    Parameters
    ----------
    sums, samples : (bins, tiles) ndarray
        What the resting image leaves of each tile's samples, summed, and their number.
    tiles : Tiles
        The tiles' resting light and noise.
    bin_hz : float
        Bins per second.
    window_s : float
        Changes slower than this are left to each pixel's or source's own baseline.
    of_sources : (bins, tiles) ndarray, optional
        The light of known sources, which has been taken out of `sums`.
    """
    judge = _Judge(samples, tiles, bin_hz, window_s)
    trust = np.ones(len(tiles.light), np.float32)
    judged = judge.pooled(sums)
    for _ in range(2):
        trust = 1 / judge.variances(judged - _outer(judge.brightness(judged, trust), judge.light)) ** 2
    brightness = _measure_brightness(sums, samples, tiles, trust)
    left = sums - samples * _outer(brightness, tiles.light)
    judged = judge.pooled(left)
    background = np.zeros((len(sums), 0), np.float32)

    structure = contrast(tiles.resting, trust / tiles.variance, np.ones_like(trust), tiles.cells)
    calm = _calm_weights(judge.variances(judged), structure * judge.per_count, tiles.cells) / tiles.variance
    probed = slice(None, None, 1 + len(judged) // JUDGED_BINS)
    counts = judge.pool(samples)[probed]
    means = judged[probed] * judge.sd / np.maximum(counts, 1e-9)
    if tiles.independent and (
        widths_tiles := supported_widths(means, counts * calm, tiles.flat, tiles.cells)
    ):
        means = left / np.maximum(samples, np.float32(1e-9))
        images = fit_background(means, samples * calm, tiles.flat, tiles.cells, widths_tiles)
        left -= samples * tiles.flat * images[:, tiles.cells.mask]
        background = images.reshape(len(sums), -1)
        judged = judge.pooled(left)

    dim, bright = np.percentile(tiles.resting, [20, 98])
    lit = tiles.resting > dim + STRUCTURE_SHARE * (bright - dim)
    whole = judged if of_sources is None else judged + judge.pooled(of_sources)
    patterns = shared_patterns(judged[:, lit], whole[:, lit], (judge.per_count * tiles.resting)[lit])
    slow = drift.hat_basis(len(left), window_s * bin_hz)
    steady = drift.remove_fit(left[:, lit], slow, judge.exposure)
    courses = as_regressors(steady, patterns / judge.sd[lit, None], judge.exposure)
    quick = drift.remove_fit(brightness[:, None], slow, np.ones(len(slow)))
    return Nuisance(brightness, background, np.hstack([courses, quick * (not comes_in_bursts(quick[:, 0]))]))


def among_tiles(pixels_px: np.ndarray, n_tiles: np.ndarray | int) -> np.ndarray:
    """Return where pixels lie among the centres of the tiles, counted in tiles."""
    return np.clip((pixels_px - (TILE_PX - 1) / 2) / TILE_PX, 0, n_tiles - 1)


def from_tiles(pixels_px: np.ndarray, tiles_shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the (pixels, tiles of the whole canvas) weights that interpolate bilinearly between tiles."""
    last = np.array(tiles_shape) - 1
    places = among_tiles(pixels_px, last + 1)
    corners = np.minimum(places.astype(int)[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]], last)
    down, right = (places % 1).T
    weights = np.column_stack(
        [(1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right]
    )
    columns = np.ravel_multi_index((corners[..., 0], corners[..., 1]), tiles_shape)
    parts = (weights.ravel().astype(np.float32), columns.ravel(), 4 * np.arange(len(places) + 1))
    return sparse.csr_array(parts, shape=(len(places), int(np.prod(tiles_shape))))


class _Judge:
    """Tiles pooled over `JUDGING_S`, without slow drift and in units of their noise."""

    def __init__(self, samples: np.ndarray, tiles: Tiles, bin_hz: float, window_s: float) -> None:
        self.step = int(np.clip(round(JUDGING_S * bin_hz), 1, len(samples)))
        totals = samples.sum(axis=1)
        self.exposure = totals / max(totals.mean(), 1e-9)
        usual = np.maximum(self.step * samples.mean(axis=0), 1e-9)
        self.sd = np.sqrt(usual * tiles.variance).astype(np.float32)
        self.per_count = usual / self.sd  # what one count in every sample adds
        self.light = self.per_count * tiles.light
        self.basis = drift.hat_basis(len(samples) // self.step, window_s * bin_hz / self.step)

    def pool(self, values: np.ndarray) -> np.ndarray:
        whole = values[: len(self.basis) * self.step]
        return whole.reshape(len(self.basis), self.step, *values.shape[1:]).sum(axis=1)

    def pooled(self, sums: np.ndarray) -> np.ndarray:
        return drift.remove_fit(self.pool(sums), self.basis, self.pool(self.exposure) / self.step) / self.sd

    def variances(self, judged: np.ndarray) -> np.ndarray:
        """Return each tile's variance, but no less than the noise, which the calmest tiles show."""
        variances = np.mean(judged**2, axis=0)
        # Noise may exceed the detector's model, as where pixels share it, but not by as much as a background.
        return np.maximum(variances / np.clip(np.percentile(variances, 25), 1e-6, MOST_EXCESS_NOISE), 1)

    def brightness(self, judged: np.ndarray, trust: np.ndarray) -> np.ndarray:
        return judged @ (trust * self.light) / max(np.sum(trust * self.light**2), 1e-20)


def _outer(course: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    return np.outer(course.astype(np.float32), pattern.astype(np.float32))


def _measure_brightness(sums: np.ndarray, samples: np.ndarray, tiles: Tiles, trust: np.ndarray) -> np.ndarray:
    """Fit the resting image's contrast, and keep of each frequency what distant parts of the field agree on.

    Release that is local counts as disagreement, along with shot noise.
    """
    weights = trust / tiles.variance
    detail = weights * contrast(tiles.light, weights * samples.mean(axis=0), tiles.flat, tiles.cells)
    side_tiles = max(PART_TILES, int(np.sqrt(tiles.cells.mask.size / MOST_PARTS)))
    rows, columns = np.argwhere(tiles.cells.mask).T // side_tiles
    _, part_of = np.unique(rows * tiles.cells.mask.shape[1] + columns, return_inverse=True)
    by_part = sparse.csr_array((detail.astype(np.float32), (part_of, np.arange(len(detail)))))
    pulls = by_part @ sums.T
    information = by_part @ (samples * tiles.light.astype(np.float32)).T
    total = information.sum(axis=0, dtype=float)
    seen = total > 0.2 * np.median(total)
    if not seen.any() or np.median(total) <= 0:
        return np.zeros(len(sums))
    total = np.where(seen, total, np.inf)
    measured = bridge_gaps(pulls.sum(axis=0) / total, seen)
    shares = information.mean(axis=1) / total[seen].mean()
    spectrum = fft.dct(measured, norm="ortho")
    noise = np.sum(fft.dct((pulls - information * measured) / total, norm="ortho") ** 2, axis=0)
    noise /= max(1 - 2 * np.sum(shares**2), 0.2)  # each part pulls the fit towards itself
    band = int(np.clip(np.sqrt(len(spectrum)), 3, 61))
    power, noise = (ndimage.uniform_filter1d(each, band) for each in (spectrum**2, noise))
    return fft.idct(
        spectrum * np.clip(1 - LEAST_POWER * noise / np.maximum(power, 1e-30), 0, 1), norm="ortho"
    )


def _calm_weights(variances: np.ndarray, structure: np.ndarray, cells: Layout) -> np.ndarray:
    """Return how far each tile may stand for the background.

    Not far, if it is much more restless than its surroundings, or if its own `structure` could be the cause.
    Both arguments are in units of the noise.
    """
    image = cells.image(variances, float(np.median(variances)))
    around = ndimage.percentile_filter(image, CALM_PERCENTILE, AROUND_TILES)[cells.mask]
    alone = variances - 1 - RESTLESS_RATIO * (around - 1)
    by_structure = np.minimum(variances - 1, (STRUCTURE_DFF * np.maximum(structure, 0)) ** 2)
    return (1 / (1 + np.maximum(alone, by_structure)) ** 2).astype(np.float32)


# Fluctuations that much of the tissue shares but that are no release, such as movement in depth.


def shared_patterns(beside: np.ndarray, whole: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Find the patterns that many tiles share, and leave out any that release could have made.

    Parameters
    ----------
    beside : (bins, tiles) ndarray
        The tiles' light without slow drift and without the known sources, in units of its noise.
    whole : (bins, tiles) ndarray
        The same with the sources left in.
    light : (tiles,) ndarray
        The resting light, in the same units.

    Returns
    -------
    (tiles, patterns) ndarray
        Weights that read each pattern's time course from `beside`.
    """
    if min(beside.shape) < 4 * MOST_COURSES:
        return np.zeros((beside.shape[1], 0), np.float32)
    sd = np.sqrt(np.mean(beside**2, axis=0))
    releasing = skew(np.diff(beside, axis=0)) > RELEASING_SD * np.sqrt(6 / len(beside))
    always_seen = np.mean(np.abs(beside), axis=0) > 0.5 * sd  # tiles at the rim are mostly zero
    scale = np.where(always_seen & ~releasing, 1 / np.maximum(sd, 1e-20), 0).astype(np.float32)
    teachers = beside * scale
    variances, patterns = _leading_components(teachers)
    noise_edge = (1 + np.sqrt(teachers.shape[1] / len(teachers))) ** 2  # Marchenko and Pastur
    clear = variances > 1.25 * max(noise_edge, variances[-1])
    patterns = patterns[:, clear & (1 / np.sum(patterns**4, axis=0) > LEAST_TILES)]
    harmless = [_is_no_release(pattern, teachers, beside, whole, light) for pattern in patterns.T]
    return (patterns[:, harmless] * scale[:, None]).astype(np.float32)


def as_regressors(tiles: np.ndarray, patterns: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return the patterns' smoothed courses, and products of the first two: focus is lost both ways."""
    even, odd = (
        tiles[:, half::2] @ patterns[half::2] / np.maximum(exposure, 0.2)[:, None] for half in (0, 1)
    )
    courses = (even + odd).astype(float)
    for course, disagreement in zip(courses.T, (even - odd).T, strict=True):
        course[:] = smooth_adaptively(course, exposure, float(np.var(np.diff(disagreement)) / 2))[0]
    courses /= np.maximum(courses.std(axis=0), 1e-20)
    # Bounded, or the few most extreme bins would each get a regressor of their own.
    leading = 4 * np.tanh(courses[:, :2] / 4)
    return np.column_stack([courses, leading[:, :1] * leading, leading[:, 1:] ** 2])


def comes_in_bursts(course: np.ndarray) -> bool:
    """Whether a course without its mean lies mostly low, or rises faster than it falls, as release does."""
    return len(course) < 3 or bool(skew(course) > BURST_SKEW or skew(np.diff(course)) > BURST_STEP_SKEW)


def skew(values: np.ndarray) -> np.ndarray:
    """Return the skewness along the first axis of values whose mean is zero."""
    squares = values * values
    return np.mean(squares * values, axis=0) / np.maximum(squares.mean(axis=0) ** 1.5, 1e-20)


def _is_no_release(
    pattern: np.ndarray, teachers: np.ndarray, beside: np.ndarray, whole: np.ndarray, light: np.ndarray
) -> bool:
    """Whether a pattern moves light from some tiles to others, or else is too gentle to be release."""
    course = teachers @ pattern
    course /= np.linalg.norm(course)
    loadings = course @ whole
    taught = (course @ beside)[teachers.any(axis=0)]
    if np.sum(taught**2) < LEAST_TAUGHT_SHARE * np.sum(loadings**2):
        return False  # it is the faint edge of a source, whose own light it would explain away
    rising, falling = _energy(loadings), _energy(-loadings)
    square = course**2 - np.mean(course**2)
    if _energy(square / np.linalg.norm(square) @ whole) > rising + falling:
        return False  # it is the difference between sources, and its square their synchronous release
    added = course * np.sign(rising - falling)
    minor_share = min(rising, falling) / max(rising + falling, 1e-9)
    sides = np.corrcoef(whole @ np.maximum(loadings, 1e-9), whole @ np.maximum(-loadings, 1e-9))[0, 1]
    if minor_share > LEAST_MINOR_SHARE:
        return bool(sides < MIRRORED_CORRELATION)
    if minor_share > LEAST_MINOR_SHARE / 2 and sides < 2 * MIRRORED_CORRELATION:
        return bool(skew(np.diff(added)) < 2 * BURST_STEP_SKEW)
    strongest = np.argsort(np.abs(loadings))[-LEAST_TILES:]
    dff = np.abs(loadings[strongest]).sum() / np.sqrt(len(course)) / max(light[strongest].sum(), 1e-20)
    return bool(dff < GENTLE_DFF and not comes_in_bursts(added))


def _energy(loadings: np.ndarray) -> float:
    """Return the summed squares of the positive loadings, less what unit noise gives."""
    return float(np.sum(np.maximum(loadings, 0) ** 2) - len(loadings) / 2)


def _leading_components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find them by subspace iteration from a fixed start (Halko, Martinsson and Tropp 2011)."""
    space = np.random.default_rng(0).standard_normal((values.shape[1], 2 * MOST_COURSES), np.float32)
    for _ in range(4):
        space = linalg.qr(values.T @ (values @ space), mode="economic", check_finite=False)[0]
    _, singular, rotation = np.linalg.svd(values @ space, full_matrices=False)
    return singular[: MOST_COURSES + 1] ** 2 / len(values), space @ rotation[: MOST_COURSES + 1].T
