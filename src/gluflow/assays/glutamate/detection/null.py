"""How strongly a filter's trace speaks for release, in standard deviations of what noise would give.

Release makes rare upward excursions. Their tally splits into an odd part (up minus down), to which no
symmetric disturbance adds, and an even part (excess variance), which says more about faint sources but
which motion can fake. The even part therefore counts only as far as motion could not explain it.
"""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gluflow.assays.glutamate.detection.kernels import KNEE, Noise, tally_filters
from gluflow.assays.glutamate.detection.region import Region, as_rows, some_rows

LEFTOVER_DFF = 0.02  # RMS change of resting light that imperfect motion correction is allowed to leave
WORST_DFF = 0.2  # and the most that it leaves at any one place
EVEN_LIMIT = 2.5  # standard deviations of the even part that count without an odd part to back them
TALLY_SKEW = 14.0  # of one bin's tally
FITTING_GAIN = 2.0  # fitting a peak's shape, and searching again, finds noise more often than one look
ORDERS = np.arange(2, 10)  # of the Hermite polynomials in which the tally is expanded
NOISE_QUANTILE = 0.3  # low enough that synapses do not reach it
NOISE_Z = -0.524  # that quantile of a unit normal distribution
FEWEST_FILTERS = 30  # to calibrate on


class Scores(NamedTuple):
    """For each filter."""

    up: np.ndarray  # the evidence for release
    flipped: np.ndarray  # the same on the sign-flipped trace, where there can be none
    variance: np.ndarray  # over that of the pixels' noise
    third: np.ndarray  # the trace's third moment, in the same units
    noise_skew: np.ndarray  # what the pixels' noise would give for it


class Explained(NamedTuple):
    """What known sources account for."""

    shares: sparse.csr_array  # (filters, sources)
    filters: sparse.csr_array  # (sources, pixels)
    traces: np.ndarray  # (sources, bins)


@dataclass(frozen=True)
class Null:
    """The noise of traces that are matched in time with `taps`, of unit length."""

    taps: np.ndarray
    variance: float = 1.0  # beyond what the pixels' noise gives in independent bins
    skew: float = 1.0  # likewise, for the third moment

    def score(self, region: Region, filters: sparse.csr_array, less: Explained | None = None) -> Scores:
        """Score what the filters read, less their shares of what other filters have read."""
        if less is None:
            nothing = sparse.csr_array((filters.shape[0], filters.shape[1]))
            less = Explained(nothing, nothing, np.zeros((0, region.n_bins), np.float32))
        noise = Noise(self.taps, float(np.sum(self.taps**3)), self.variance, self.skew)
        own = as_rows(filters)
        shares = as_rows(less.shares)
        others = as_rows(less.filters)
        coupling = as_rows(region.coupling)

        def tally(span: slice) -> np.ndarray:
            rows = (some_rows(own, span), some_rows(shares, span), others)
            return tally_filters(region.values, region.pixel_table, coupling, *rows, less.traces, noise)

        up, down, variance, third, noise_skew, light = np.hstack(region.in_parts(tally, filters.shape[0]))
        leftover = (LEFTOVER_DFF * np.maximum(self.taps, 0).sum() * light) ** 2 / self.variance
        return Scores(
            self._combine(up, down, variance, leftover, region.n_bins),
            self._combine(down, up, variance, leftover, region.n_bins),
            variance * self.variance,
            third * self.variance**1.5,
            noise_skew,
        )

    def calibrated(self, scores: Scores, n_bins: int) -> "Null":
        """Fit both factors to filters that mostly see noise, on the low side, which sources do not reach."""
        if len(scores.variance) < FEWEST_FILTERS:
            return self
        variance_sd = np.sqrt(2 * self.dependence[0] / n_bins)
        variance = np.quantile(scores.variance, NOISE_QUANTILE) / max(1 + NOISE_Z * variance_sd, 0.5)

        # The skew is the factor that leaves as much of the third moments as sampling error would.
        factors = np.r_[np.linspace(0.95, 5, 82), np.geomspace(5.1, 100, 100)]
        excess = np.quantile(scores.third - factors[:, None] * scores.noise_skew, NOISE_QUANTILE, axis=1)
        expected = NOISE_Z * np.sqrt(6 * self.dependence[1] / n_bins) * variance**1.5
        skew = factors[np.abs(excess - expected).argmin()]
        return Null(self.taps, max(float(variance), 0.3), float(skew))

    def _combine(
        self, up: np.ndarray, down: np.ndarray, variance: np.ndarray, leftover: np.ndarray, n_bins: int
    ) -> np.ndarray:
        mean, coefficients = _HERMITE
        parts = 4 * coefficients**2 * self.dependence / n_bins
        even_variance = parts[ORDERS % 2 == 0].sum()
        odd_variance = parts[ORDERS % 2 == 1].sum()
        # A wide lower side means disturbances, which also unsettle the odd part.
        # A narrow one, under much variance, means that nearly all of that variance is one-sided.
        narrowest = 1 / np.clip(variance - 1, 1, 30)
        odd_variance = odd_variance * np.maximum(down / mean, 1) * np.maximum(down / mean, narrowest)
        trust = even_variance / (even_variance + (4 * mean * leftover) ** 2)
        limit = EVEN_LIMIT * np.sqrt(even_variance / trust) + np.maximum(up - down, 0)
        even = np.minimum(variance**2 * (up + down) - 2 * mean, limit)
        score = (up - down + trust * even) / np.sqrt(odd_variance + trust * even_variance)
        # Releases that overlap lose their skew, but then fluctuate more than any motion could make them.
        by_motion = leftover * (WORST_DFF / LEFTOVER_DFF) ** 2 + np.sqrt(even_variance) / mean
        backing = 2 * np.maximum(up - down, 0) / np.sqrt(odd_variance)
        score += np.minimum(3 * np.log(np.maximum((variance - 1) / by_motion, 1)), backing)
        # The tally of few bins has a long upper tail; Wilson and Hilferty's cube root shortens it.
        skew = TALLY_SKEW * np.sqrt(self.dependence[1] / n_bins)
        return np.where(score < 6, _cube_root(score, skew), _cube_root(6.0, skew) * score / 6)

    @cached_property
    def dependence(self) -> np.ndarray:
        """How much correlation between bins inflates the variance of each Hermite order's mean."""
        correlation = np.correlate(self.taps, self.taps, "full")
        return np.sum(correlation[:, None] ** ORDERS, axis=0)


def expected_false_peaks(scores: np.ndarray, area_px: float, width_px: float) -> np.ndarray:
    """Return how many peaks of noise alone would pass each score, in a smooth Gaussian field (Adler 1981)."""
    # The tally, of about the third order, is that much rougher than the filtered noise itself.
    roughness = 3 / (2 * width_px**2)
    scores = np.maximum(scores, 1)
    return FITTING_GAIN * area_px * roughness * (2 * np.pi) ** -1.5 * scores * np.exp(-(scores**2) / 2)


def _cube_root(score: np.ndarray | float, skew: float) -> np.ndarray:
    return 6 / skew * (np.cbrt(1 + skew * score / 2) - 1) + skew / 6


def _expand_tally() -> tuple[float, np.ndarray]:
    """Return the upward tally's mean under unit normal noise, and its orthonormal Hermite coefficients."""
    x = np.linspace(0, 9, 1801)
    capped = np.minimum(x, KNEE)
    weighted = capped**3 * (4 * x - 3 * capped) * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * (x[1] - x[0])
    polynomials = np.polynomial.hermite_e.hermevander(x, ORDERS[-1])[:, ORDERS]
    return float(weighted.sum()), weighted @ polynomials / np.sqrt([factorial(order) for order in ORDERS])


_HERMITE = _expand_tally()
