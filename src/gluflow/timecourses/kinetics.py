"""Level crossings and exponential fits. Positions are fractional sample indices, from 0."""

from dataclasses import dataclass

import numpy as np

_RATES = np.geomspace(0.01, 1000, 21)  # per fitted span
_GRID_SAMPLES = 200


def crossings(y: np.ndarray, level: float, *, rising: bool) -> np.ndarray:
    """Every place where `y` rises, or falls, through `level`, linearly interpolated. NaN crosses nothing."""
    gap = y - level if rising else level - y
    before = np.flatnonzero((gap[:-1] <= 0) & (gap[1:] > 0) if rising else (gap[:-1] < 0) & (gap[1:] >= 0))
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
    """Least squares for a·exp(b·x) + c, with b of either sign; c = 0 without `offset`.

    `x` rises, and defaults to the sample index. Samples that are NaN are left out. No starting guess is
    needed: a and c are solved linearly (Golub and Pereyra, 1973) on a grid of b, which is then refined.
    """
    x, y = _finite(x, y)
    if len(y) < 2 + offset or x[-1] <= x[0] or (offset and np.ptp(y) == 0):
        return Exponential()
    u, step = (x - x[0]) / (x[-1] - x[0]), 1 + len(y) // _GRID_SAMPLES
    rates = np.concatenate([-_RATES, _RATES[_RATES < 40]])
    basis, target = np.exp(np.outer(rates, u[::step])), y[::step]
    if offset:
        basis, target = basis - basis.mean(axis=1, keepdims=True), target - target.mean()
    best = np.argmax((basis @ target) ** 2 / np.einsum("ij,ij->i", basis, basis))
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
    u, step = (x - x[0]) / (x[-1] - x[0]), 1 + len(y) // _GRID_SAMPLES
    rates = -_RATES[(_RATES > 0.03) & (_RATES < 200)]
    pairs = [np.array([fast, slow]) for index, slow in enumerate(rates) for fast in rates[index + 1 :]]
    tried = [(_solve(pair, u[::step], y[::step], offset), pair) for pair in pairs]
    costs = [(rest @ rest, tuple(pair)) for (_, weights, rest), pair in tried if _is_monotonic(pair, weights)]
    double = _refine(np.array(min(costs)[1]), x, y, offset) if costs else single
    usable = _is_monotonic(np.array(double.rates), np.array(double.amplitudes))
    return double if usable and double.r_squared > single.r_squared else single


def _finite(x: np.ndarray | None, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(y)
    return np.asarray(np.arange(len(y)) if x is None else x, float)[known], np.asarray(y, float)[known]


def _is_monotonic(rates: np.ndarray, weights: np.ndarray) -> bool:
    return len(rates) == 1 or bool(rates.max() < 0 and weights[0] * weights[1] > 0)


def _least_squares(basis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By the normal equations, which are several times quicker, unless the columns are nearly alike."""
    products = basis.T @ basis
    if np.linalg.det(products) > 1e-7 * products.diagonal().prod():
        return np.linalg.solve(products, y @ basis)
    return np.linalg.lstsq(basis, y)[0]


def _solve(rates: np.ndarray, u: np.ndarray, y: np.ndarray, offset: bool) -> tuple[np.ndarray, ...]:
    """The terms as columns, their best weights, and the residual."""
    basis = np.exp(np.outer([*rates, 0.0] if offset else rates, u)).T
    weights = _least_squares(basis, y)
    return basis, weights, y - basis @ weights


def _refine(rates: np.ndarray, x: np.ndarray, y: np.ndarray, offset: bool) -> Exponential:
    """Gauss-Newton steps on the rates, each halved until it helps."""
    span, count = x[-1] - x[0], len(rates)
    u = (x - x[0]) / span
    basis, weights, rest = _solve(rates, u, y, offset)
    for _ in range(50):
        cost = rest @ rest
        slopes = np.concatenate([basis.T[:count] * u, basis.T]).T
        change = _least_squares(slopes, rest)
        if rest @ slopes @ change <= 1e-7 * cost:  # far below what the noise leaves uncertain
            break
        step = change[:count] / np.where(weights[:count], weights[:count], np.inf)
        while (np.abs(step) > 1e-6 * np.abs(rates) + 1e-12).any():
            moved = (rates + step).clip(-1e6, 25)
            tried = _solve(moved, u, y, offset)
            if tried[2] @ tried[2] < cost and _is_monotonic(moved, tried[1]):
                rates, (basis, weights, rest) = moved, tried
                break
            step /= 2
        else:
            break
    order, spread = np.argsort(rates), len(y) * y.var()
    return Exponential(
        tuple(weights[order].tolist()),
        tuple((rates[order] / span).tolist()),
        float(weights[-1]) if offset else 0.0,
        float(x[0]),
        float(1 - rest @ rest / spread) if spread else np.nan,
    )
