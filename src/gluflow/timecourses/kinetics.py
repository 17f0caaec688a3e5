"""Level crossings and exponential fits. Positions are fractional sample indices, from 0."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

# Fits scale x to run from 0 to 1, so these rates are per fitted span. tests/unit/test_kinetics.py checks
# that the search ends at the least-squares fit.
_RATES = np.geomspace(0.01, 1000, 21)  # starting values, four per decade: from a straight line to a spike
_GRID_SAMPLES = 200  # empirical: enough samples to choose among them
_MAX_GROWTH_RATE = 25  # keeps a growing exponential's square far from overflow
_MAX_DECAY_RATE = 1e6  # a faster decay is over within one sample of any trace
_MAX_STEPS = 50  # a safeguard; the refinement stops as soon as it gains nothing


def crossings(y: np.ndarray, level: float, *, rising: bool) -> np.ndarray:
    """Every place where `y` rises, or falls, through `level`, linearly interpolated. NaN crosses nothing."""
    # A sample exactly on the level counts as below it, in either direction.
    if rising:
        gap = y - level
        crosses = (gap[:-1] <= 0) & (gap[1:] > 0)
    else:
        gap = level - y
        crosses = (gap[:-1] < 0) & (gap[1:] >= 0)
    before = np.flatnonzero(crosses)
    return before + gap[before] / (gap[before] - gap[before + 1])


def rise_before(y: np.ndarray, level: float, peak: int, *, farthest: bool = False) -> float:
    """The rise through `level` that is nearest to sample `peak`, before it; NaN if there is none."""
    found = crossings(y[: peak + 1], level, rising=True)
    return float(found[0 if farthest else -1]) if found.size else np.nan


def fall_after(y: np.ndarray, level: float, peak: int, *, farthest: bool = False) -> float:
    """The fall through `level` that is nearest to sample `peak`, after it; NaN if there is none."""
    found = crossings(y[peak:], level, rising=False)
    return peak + float(found[-1 if farthest else 0]) if found.size else np.nan


@dataclass(frozen=True)
class Exponential:
    """The curve offset + Σ amplitude·exp(rate·(x − origin)), fastest decay first. A failed fit is all NaN."""

    amplitudes: tuple[float, ...] = (np.nan,)
    rates: tuple[float, ...] = (np.nan,)
    offset: float = np.nan
    origin: float = 0.0
    r_squared: float = np.nan

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The curve at `x`."""
        terms = np.exp(np.multiply.outer(np.asarray(x, float) - self.origin, self.rates))
        return self.offset + terms @ np.array(self.amplitudes)

    @property
    def tau(self) -> float:
        """The first term's time constant, in units of x; NaN unless it decays."""
        return -1 / self.rates[0] if self.rates[0] < 0 else np.nan


def fit_exponential(y: np.ndarray, x: np.ndarray | None = None, *, offset: bool = True) -> Exponential:
    """Fit a·exp(b·x) + c by least squares, with b of either sign.

    No starting guess is needed: a and c are solved linearly (Golub and Pereyra, 1973) on a grid of b,
    and the best b is then refined.

    Parameters
    ----------
    y : (n_samples,) ndarray
        Samples that are NaN are left out.
    x : (n_samples,) ndarray, optional
        Rising positions; by default the sample index. Rates are per unit of `x`.
    offset : bool
        Whether to fit c, or to hold it at 0.

    Returns
    -------
    Exponential
        All NaN if there are fewer samples than parameters or, with `offset`, if they are all alike.

    Notes
    -----
    A nearly straight trace fits well with any slow rate, so its `tau` means little.
    """
    x, y = _finite(x, y)
    n_parameters = 3 if offset else 2
    if len(y) < n_parameters or x[-1] <= x[0] or (offset and np.ptp(y) == 0):
        return Exponential()
    grid_x, grid_y = _thinned(x, y)
    rates = np.concatenate([-_RATES, _RATES[_RATES < 40]])
    curves = np.exp(np.outer(rates, grid_x))
    if offset:
        curves = curves - curves.mean(axis=1, keepdims=True)
        grid_y = grid_y - grid_y.mean()
    explained = (curves @ grid_y) ** 2 / np.einsum("ij,ij->i", curves, curves)
    best = np.argmax(explained)
    return _refine(rates[best : best + 1], x, y, offset)


def fit_double_exponential(y: np.ndarray, x: np.ndarray | None = None, *, offset: bool = True) -> Exponential:
    """Least squares for a·exp(b·x) + c·exp(d·x) + e, as `fit_exponential` does.

    Both terms decay and have one sign, so the curve stays monotonic across gaps in `x`.
    Where no such pair improves on one term, the result has one term.
    """
    single = fit_exponential(y, x, offset=offset)
    x, y = _finite(x, y)
    if len(y) < 6 or not single.r_squared < 1:
        return single
    grid_x, grid_y = _thinned(x, y)
    rates = -_RATES[(_RATES > 0.03) & (_RATES < 200)]
    candidates = []
    for slow, fast in combinations(rates, 2):
        pair = np.array([fast, slow])
        _, weights, residual = _solve(pair, grid_x, grid_y, offset)
        if _is_monotonic(pair, weights):
            candidates.append((residual @ residual, (fast, slow)))
    if not candidates:
        return single
    _, best_pair = min(candidates)
    double = _refine(np.array(best_pair), x, y, offset)
    usable = _is_monotonic(np.array(double.rates), np.array(double.amplitudes))
    return double if usable and double.r_squared > single.r_squared else single


def _finite(x: np.ndarray | None, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if x is None:
        x = np.arange(len(y))
    known = np.isfinite(y)
    return np.asarray(x, float)[known], np.asarray(y, float)[known]


def _thinned(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples on which starting rates are tried, with x scaled to run from 0 to 1."""
    scaled_x = (x - x[0]) / (x[-1] - x[0])
    step = 1 + len(y) // _GRID_SAMPLES
    return scaled_x[::step], y[::step]


def _is_monotonic(rates: np.ndarray, weights: np.ndarray) -> bool:
    return len(rates) == 1 or bool(rates.max() < 0 and weights[0] * weights[1] > 0)


def _least_squares(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By the normal equations, which are several times quicker, unless the columns are nearly alike."""
    products = basis.T @ basis
    if np.linalg.det(products) > 1e-7 * products.diagonal().prod():
        return np.linalg.solve(products, y @ basis)
    return np.linalg.lstsq(basis, y)[0]


def _solve(rates: np.ndarray, scaled_x: np.ndarray, y: np.ndarray, offset: bool) -> tuple[np.ndarray, ...]:
    """The terms as columns, their best weights, and the residual."""
    basis = np.exp(np.outer([*rates, 0.0] if offset else rates, scaled_x)).T
    weights = _least_squares(basis, y)
    return basis, weights, y - basis @ weights


def _refine(rates: np.ndarray, x: np.ndarray, y: np.ndarray, offset: bool) -> Exponential:
    """Improve the rates by Gauss-Newton steps, each halved until it lowers the squared error."""
    n_terms = len(rates)
    span = x[-1] - x[0]
    scaled_x = (x - x[0]) / span
    basis, weights, residual = _solve(rates, scaled_x, y, offset)
    for _ in range(_MAX_STEPS):
        cost = residual @ residual
        # The first columns leave out their term's amplitude, so the step is divided by it below.
        jacobian = np.concatenate([basis.T[:n_terms] * scaled_x, basis.T]).T
        change = _least_squares(jacobian, residual)
        expected_gain = residual @ jacobian @ change
        if expected_gain <= 1e-7 * cost:  # far below what the noise leaves uncertain
            break
        amplitudes = weights[:n_terms]
        step = change[:n_terms] / np.where(amplitudes, amplitudes, np.inf)
        while (np.abs(step) > 1e-6 * np.abs(rates) + 1e-12).any():
            new_rates = (rates + step).clip(-_MAX_DECAY_RATE, _MAX_GROWTH_RATE)
            new_basis, new_weights, new_residual = _solve(new_rates, scaled_x, y, offset)
            if new_residual @ new_residual < cost and _is_monotonic(new_rates, new_weights):
                rates, basis, weights, residual = new_rates, new_basis, new_weights, new_residual
                break
            step /= 2
        else:  # no step helps
            break
    fastest_first = np.argsort(rates)
    total_ss = len(y) * y.var()
    return Exponential(
        amplitudes=tuple(weights[fastest_first].tolist()),
        rates=tuple((rates[fastest_first] / span).tolist()),
        offset=float(weights[-1]) if offset else 0.0,
        origin=float(x[0]),
        r_squared=float(1 - residual @ residual / total_ss) if total_ss else np.nan,
    )
