"""What labs report of (sites, presentations) amplitudes: tuning and release, each with a 95% interval."""

import warnings

import numpy as np
from scipy import stats

from gluflow.assays.glutamate.responses.amplitudes import known_mean

Columns = dict[str, np.ndarray]
"""A value for each site, by the name of its column."""

CONFIDENCE = 0.95
N_RESAMPLES, N_SHUFFLES, SEED = 400, 999, 0
# Without a stimulus in every third of the circle, the sum of the responses' vectors says little.
WIDEST_GAP_DEG = 120.0
MIN_FIRST_ERRORS = 3.0  # a mean that is nearer to zero, in errors due to noise, is nothing to divide by
_ENDS = 100 * (1 - CONFIDENCE) / 2, 100 * (1 + CONFIDENCE) / 2


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's mean, its standard error and how many values it has."""
    counts, means = np.isfinite(values).sum(axis=1), known_mean(values)
    variances = known_mean((values - means[:, None]) ** 2, least=2)
    return means, np.sqrt(variances / np.maximum(counts - 1, 1)), counts


def mean_response(dff: np.ndarray) -> Columns:
    """Return the mean amplitude, failures included, with Student's interval."""
    means, errors, counts = mean_and_error(dff)
    margins = errors * stats.t.ppf(_ENDS[1] / 100, np.maximum(counts - 1, 1))
    return {"presentations": counts} | _with_interval("mean_dff", means, means - margins, means + margins)


def _with_interval(name: str, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> Columns:
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def q_values(p_values: np.ndarray) -> np.ndarray:
    """Adjust for the number of sites, as Benjamini and Hochberg (1995) do. NaN is no test."""
    adjusted, tested = np.full(len(p_values), np.nan), np.isfinite(p_values)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(p_values[tested])
    return adjusted


def _resampled_means(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (sites, N_RESAMPLES) means of presentations drawn with replacement."""
    n = values.shape[1]
    # Drawing one fewer than there are makes up for the bootstrap's narrowness with few repeats.
    draws = rng.multinomial(max(n - 1, 1), np.full(n, 1 / n), N_RESAMPLES).T.astype(float)
    counts = np.isfinite(values) @ draws
    return np.nan_to_num(values) @ draws / np.where(counts > 0, counts, np.nan)


def _percentiles(resampled: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of a site without any value
        return np.nanpercentile(resampled, _ENDS, axis=1).reshape(2, len(resampled))


# Tuning


def spans_circle(angles_deg: np.ndarray, period_deg: float = 360.0) -> bool:
    """Say whether the angles go all round the circle: of directions, or with 180, of orientations."""
    distinct = np.unique(angles_deg[np.isfinite(angles_deg)] % period_deg)
    if not len(distinct):
        return False
    gaps = np.diff(distinct, append=distinct[0] + period_deg)
    return bool(gaps.max() <= WIDEST_GAP_DEG * period_deg / 360 + 1e-3)


def _vector_sum(curves: np.ndarray, angles_deg: np.ndarray, period_deg: float) -> np.ndarray:
    """Return the sum of the vectors of (angles, ...) responses over the sum of their lengths."""
    around = np.r_[angles_deg[-1] - period_deg, angles_deg, angles_deg[0] + period_deg]
    arcs = around[2:] - around[:-2]  # each angle stands for its share of the circle
    lengths = np.maximum(curves, 0)
    totals = np.tensordot(arcs, lengths, 1)
    totals = np.where(totals > 0, totals, np.nan)
    harmonics = np.exp(1j * np.outer([1, 2], np.radians(angles_deg))) * arcs
    with np.errstate(invalid="ignore"):
        return np.tensordot(harmonics, lengths, 1) / totals


def tuning(dff: np.ndarray, directions_deg: np.ndarray) -> Columns:
    """Measure each site's preference and selectivity by vector sums (Mazurek, Kager and Van Hooser 2014).

    Parameters
    ----------
    dff : (sites, presentations) ndarray
    directions_deg : (presentations,) ndarray
        From 0 to 360; NaN for a blank.

    Returns
    -------
    dict
        `preferred_direction_deg` and `gdsi`, `preferred_orientation_deg` and `gosi`, each with its interval,
        and `tuned_p_value`. What the angles do not allow is NaN.

    Notes
    -----
    The mean response to each direction counts as zero if it is negative, which keeps the indices within 0
    and 1. Noise alone gives a positive index, so `tuned_p_value` compares with shuffled directions.
    """
    has_direction = np.isfinite(directions_deg)
    if not has_direction.any():  # a condition of blanks alone, for which every figure comes out as NaN
        return tuning(np.full((len(dff), 1), np.nan), np.zeros(1))
    dff, directions_deg = dff[:, has_direction], directions_deg[has_direction]
    angles_deg, rng = np.unique(directions_deg), np.random.default_rng(SEED)
    groups = [dff[:, directions_deg == angle_deg] for angle_deg in angles_deg]
    period_deg = 180.0 if np.ptp(angles_deg) < 180 else 360.0
    vectors = _vector_sum(np.array([known_mean(group) for group in groups]), angles_deg, period_deg)
    resampled = _vector_sum(
        np.array([_resampled_means(group, rng) for group in groups]), angles_deg, period_deg
    )

    columns: Columns = {}
    harmonics = []
    for harmonic, preference, index in ((1, "direction", "gdsi"), (2, "orientation", "gosi")):
        is_possible = spans_circle(angles_deg, 360 / harmonic)
        harmonics += [harmonic] * is_possible
        vector = vectors[harmonic - 1] * (1 if is_possible else np.nan)
        others = resampled[harmonic - 1] * (1 if is_possible else np.nan)
        preferred_deg = np.angle(vector, deg=True) % 360 / harmonic
        turns_deg = _percentiles(np.angle(others * np.conj(vector)[:, None], deg=True)) / harmonic
        columns |= _with_interval(f"preferred_{preference}_deg", preferred_deg, *(preferred_deg + turns_deg))
        columns |= _with_interval(index, np.abs(vector), *_percentiles(np.abs(others)))
    return columns | {"tuned_p_value": _tuned_p_values(dff, directions_deg, harmonics, rng)}


def _tuned_p_values(
    dff: np.ndarray, directions_deg: np.ndarray, harmonics: list[int], rng: np.random.Generator
) -> np.ndarray:
    """Return how often shuffled directions explain the amplitudes as well as the true ones do."""
    means = known_mean(dff)
    centred = np.nan_to_num(dff - means[:, None])
    shuffled = [rng.permutation(directions_deg) for _ in range(N_SHUFFLES)]
    angles = np.radians([directions_deg, *shuffled]).T
    power = np.zeros((len(dff), 1 + N_SHUFFLES))
    for harmonic in harmonics:
        power += np.abs(centred @ np.exp(1j * harmonic * angles)) ** 2
    shares = np.mean(power >= power[:, :1] * (1 - 1e-9), axis=1)
    return np.where(np.isfinite(means) & bool(harmonics), shares, np.nan)


# Release


def release(dff: np.ndarray, success: np.ndarray) -> Columns:
    """Return the share of successes with Wilson's (1927) interval, and the successes' mean amplitude."""
    counts, successes = np.isfinite(dff).sum(axis=1), success.sum(axis=1)
    n = np.where(counts > 0, counts, np.nan)
    z, share = stats.norm.ppf(_ENDS[1] / 100), successes / n
    middle = (successes + z**2 / 2) / (n + z**2)
    margin = z * np.sqrt(n * share * (1 - share) + z**2 / 4) / (n + z**2)
    return {
        "successes": successes,
        **_with_interval(
            "release_probability", share, (middle - margin).clip(0), (middle + margin).clip(0, 1)
        ),
        "potency_dff": known_mean(np.where(success, dff, np.nan)),
    }


def ratio_to_first(dff: np.ndarray, first_dff: np.ndarray, noise_dff: np.ndarray) -> Columns:
    """Return the ratio of the mean amplitudes, failures included (Kim and Alger 2001).

    It is NaN where the first mean is lost in `noise_dff`, each site's noise of one amplitude.
    The interval is Fieller's (1954). It is NaN where it has no bound, since the first mean could be zero.
    """
    later, later_error, n_later = mean_and_error(dff)
    first, first_error, n_first = mean_and_error(first_dff)
    first = np.where(first * np.sqrt(n_first) > MIN_FIRST_ERRORS * noise_dff, first, np.nan)
    t = stats.t.ppf(_ENDS[1] / 100, np.maximum(n_later + n_first - 2, 1))
    room = first**2 - (t * first_error) ** 2
    room = np.where(room > 0, room, np.nan)
    margin = t * np.sqrt(later**2 * first_error**2 + room * later_error**2)
    ends = (later * first - margin) / room, (later * first + margin) / room
    return _with_interval(
        "ratio_to_first", later / first, *((later / first,) * 2 if dff is first_dff else ends)
    )


def change(values: np.ndarray, reference: np.ndarray, name: str) -> Columns:
    """Return how far the mean of `values` lies above that of `reference`, with Welch's interval."""
    (mean, error, n), (other, other_error, n_other) = mean_and_error(values), mean_and_error(reference)
    variance = error**2 + other_error**2
    shares = error**4 / np.maximum(n - 1, 1) + other_error**4 / np.maximum(n_other - 1, 1)
    margin = np.sqrt(variance) * stats.t.ppf(_ENDS[1] / 100, np.fmax(variance**2 / (shares + 1e-300), 1))
    return _with_interval(name, mean - other, mean - other - margin, mean - other + margin)


def probability_change(now: Columns, reference: Columns) -> Columns:
    """Return the difference of two results of `release`, with Newcombe's (1998) interval."""
    name = "release_probability"
    below, above = (
        [np.abs(each[name + end] - each[name]) for each in (now, reference)] for end in ("_low", "_high")
    )
    difference = now[name] - reference[name]
    low, high = difference - np.hypot(below[0], above[1]), difference + np.hypot(above[0], below[1])
    return _with_interval("probability_change", difference, low, high)
