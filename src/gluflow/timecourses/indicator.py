"""The indicator's kinetics, and the discrete releases that a trace holds."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

DECAY_RANGE_BINS = (0.35, 60.0)  # an estimate beyond it says only that the bins did not suit
# A step counts as a fall while it lies within `FALL_SD` standard deviations of the usual one.
# For bright sources the window leans downwards, away from the releases. For faint ones that would only
# select noise, which grows with the level. Empirical; the `dim`, `trains` and `blocks` benchmarks guard them.
FALL_SD, LEAN_SD, BRIGHT_VARIANCE = 2.5, 0.6, 5.0
NOISELESS_VARIANCE = 100.0
LEAST_ABSORBED = 0.015  # share of a transient that the baseline may take without being allowed for
CLUSTERED_CORRELATION = 0.05
HIDDEN_VARIANCE = 2.0  # about the most that such releases add to a trace
ROUNDS = 20
RISE_SHARES = (0.04, 0.08, 0.12, 0.17, 0.23, 0.3, 0.4)  # of the decay
RISE_EVIDENCE = 0.3  # a rise must leave no more than this share of the misfit
RISE_LAGS, RISE_LENGTHS = 8, 2.0
LARGE_STEP_SD, FEWEST_DROPS = 5.0, 10
FAINT_VARIANCE = 0.3  # fainter sources weigh by their signal, and brighter ones all alike


# The indicator's kinetics, from how the sources' traces fall.


def response(decay_s: float, rise_s: float, rate_hz: float, n_frames: int) -> np.ndarray:
    """Return the response to a release, from the frame in which it happens."""
    time_s = np.arange(n_frames) / rate_hz
    return np.exp(-time_s / decay_s) * (-np.expm1(-(time_s + 0.5 / rate_hz) / rise_s) if rise_s > 0 else 1)


def matched_taps(decay_s: float, rise_s: float, bin_hz: float, crowding: float = 0.0) -> np.ndarray:
    """Return the unit-length filter for a release that falls anywhere within a bin.

    `crowding` is the variance that a synapse's other releases add, over the noise of a mean across one decay.
    They hide a release as noise does, so the filter then looks less at the level and more at the rise.
    """
    count = int(np.ceil((8 * decay_s + rise_s) * bin_hz)) + 1
    shape = (
        np.r_[np.zeros(2), response(decay_s, rise_s, 8 * bin_hz, 8 * count - 2)].reshape(count, 8).sum(axis=1)
    )
    spectrum = np.fft.rfft(np.r_[np.zeros(count), shape] / np.linalg.norm(shape))
    taps = np.fft.irfft(spectrum / (1 + crowding / max(decay_s * bin_hz, 1) * np.abs(spectrum) ** 2))
    first, *_, last = np.repeat(np.flatnonzero(np.abs(taps) > 0.1 * taps.max()), 2)
    return (taps[first : last + 1] / np.linalg.norm(taps[first : last + 1])).astype(np.float32)


def fit_decay(traces: np.ndarray, absorbed: np.ndarray, rise_bins: float = 0.0) -> float | None:
    """Estimate the decay time constant from how traces fall between releases.

    Each bin is regressed on the one before, leaving out the steps that a new release explains. So neither
    trains nor blocks of release lengthen the estimate, as they do the autocovariance's. The bin before that
    is the instrument (Reiersøl 1941), because a bin's own noise would shorten it.

    Parameters
    ----------
    traces : (sources, bins) ndarray
        Without their baselines, and in units of their noise.
    absorbed : (lags,) ndarray
        What removing the baselines took from the autocovariance of unit noise.
    rise_bins : float
        The rise time constant. The instrument is taken so much earlier that a rise has ended.

    Returns
    -------
    float or None
        In bins; None if the estimate ends outside `DECAY_RANGE_BINS`.
    """
    # Far above the noise a bin can vouch for itself, which matters where a transient lasts a bin or two.
    noiseless = (traces.var(axis=1, keepdims=True) > NOISELESS_VARIANCE) & (rise_bins == 0)
    gap = round(RISE_LENGTHS * rise_bins)
    instruments = np.roll(traces, gap, axis=1) + noiseless * np.roll(traces, -1, axis=1)
    absorbed_next, absorbed = absorbed[1], absorbed[gap:]
    decay_bins = _regress_falls(traces, instruments, absorbed, 0.0, 0.0)
    if decay_bins is None or decay_bins * absorbed[1] < LEAST_ABSORBED or _is_clustered(traces, decay_bins):
        return decay_bins
    # In short trials the baseline sinks around a release, which looks like a faster fall. It is as low a few
    # decays earlier, so the instrument is taken relative to its own past. Trains would spoil that.
    reach = max(2, round(1.5 * decay_bins))
    taps = np.r_[1, np.zeros(reach - 1), np.full(reach, -1 / reach)]
    instruments = ndimage.convolve1d(instruments, taps, mode="constant", origin=-reach)
    absorbed = np.correlate(np.r_[absorbed, np.zeros(len(taps))], taps, "valid")
    return _regress_falls(traces, instruments, absorbed, HIDDEN_VARIANCE, absorbed_next) or decay_bins


def _is_clustered(traces: np.ndarray, decay_bins: float) -> bool:
    """Whether release within a decay or two foretells release within the next."""
    step = max(2, round(1.5 * decay_bins))
    steps = traces[:, 1:] - np.float32(np.exp(-1 / decay_bins)) * traces[:, :-1]
    releases = np.add.reduceat(steps, np.arange(0, steps.shape[1], step), axis=1)
    releases -= releases.mean(axis=1, keepdims=True)
    return bool(np.sum(releases[:, 1:] * releases[:, :-1]) > CLUSTERED_CORRELATION * np.sum(releases**2))


def _regress_falls(
    traces: np.ndarray,
    instruments: np.ndarray,
    absorbed: np.ndarray,
    most_hidden: float,
    absorbed_next: float,
) -> float | None:
    earlier = instruments[:, :-2]
    now = traces[:, 1:-1]
    following = traces[:, 2:]
    signal = np.maximum(np.mean(traces[:, :-2] * now, axis=1, keepdims=True), 0)
    worth = signal / (signal + FAINT_VARIANCE) / earlier.var(axis=1, keepdims=True)
    lean = LEAN_SD * signal / (signal + BRIGHT_VARIANCE)
    weights = np.ones_like(now)
    gamma = 0.0
    usual = np.zeros_like(signal)
    power = np.ones_like(signal)
    for number in range(ROUNDS):
        counts = weights.sum(axis=1, keepdims=True) + 1e-9
        instrument = weights * (earlier - np.sum(weights * earlier, axis=1, keepdims=True) / counts)
        # The baselines took as much from releases that hide among the falls as from noise of their power.
        hidden = np.minimum(signal + power * absorbed_next, most_hidden)
        power = 1 + hidden * (1 + gamma) / (1 - gamma)
        before, after = (
            np.sum(
                worth * (np.sum(instrument * level, axis=1, keepdims=True) + counts * power * absorbed[lag])
            )
            for lag, level in ((1, now), (2, following))
        )
        if not 0 < after < before:
            return None
        gamma = after / before
        steps = (following - np.float32(gamma) * now) / np.float32(np.hypot(1, gamma))
        usual = (
            np.sum(weights * steps, axis=1, keepdims=True) / counts
            if number
            else np.quantile(steps, 0.3, 1, keepdims=True)
        )
        # The window narrows gradually, so that it settles on the bulk of the steps.
        spread = (steps - usual) / np.float32(max(1, 4 * 0.7**number))
        weights = special.expit(3 * np.minimum(FALL_SD - lean - spread, FALL_SD + lean + spread))
    decay_bins = -1 / np.log(gamma)
    return float(decay_bins) if DECAY_RANGE_BINS[0] < decay_bins < DECAY_RANGE_BINS[1] else None


def fit_rise(traces: np.ndarray, decay_bins: float) -> float:
    """Estimate the rise time constant in bins, or 0 where there is no clear one.

    With the decay taken out, what is left of a release lasts as long as its rise. Slow changes in the rate of
    release add only a constant to the autocovariance of that.
    """
    gamma = np.float32(np.exp(-1 / decay_bins))
    steps, lags = traces[:, 1:] - gamma * traces[:, :-1], np.arange(2, RISE_LAGS + 1)  # noise reaches lag 1
    if steps.shape[1] < 10 * RISE_LAGS:
        return 0.0
    signal = np.maximum(np.mean(traces[:, 1:] * traces[:, :-1], axis=1), 0)
    worth = signal / (signal + FAINT_VARIANCE) ** 2
    measured = np.array([worth @ np.mean(steps[:, lag:] * steps[:, :-lag], axis=1) for lag in lags])
    misfits = []
    for share in RISE_SHARES:
        shape = _binned(response(decay_bins, share * decay_bins, 8, 8 * int(8 * decay_bins + 2 * RISE_LAGS)))
        own = np.diff(np.r_[0, shape]) + (1 - gamma) * np.r_[0, shape[:-1]]
        model = np.array([own[lag:] @ own[:-lag] for lag in lags]) / (shape[1:] @ shape[:-1])
        misfits.append(np.var(measured - worth @ signal * model))
    best = int(np.argmin(misfits))
    return RISE_SHARES[best] * decay_bins if misfits[best] < RISE_EVIDENCE * np.var(measured) else 0.0


def sudden_drops(traces: np.ndarray, decay_bins: float) -> float:
    """Return how many large steps down the traces have for each large step up; 0 if there are few of either.

    An indicator can only leap upwards, so frames that are out of order raise this from 0 to about 1.
    """
    gamma = np.exp(-1 / decay_bins)
    steps = (traces[:, 1:] - np.float32(gamma) * traces[:, :-1]) / np.float32(np.hypot(1, gamma))
    steps -= np.median(steps, axis=1, keepdims=True)
    large = np.maximum(LARGE_STEP_SD, np.quantile(np.abs(steps), 0.998, axis=1, keepdims=True) / 2)
    up, down = np.sum(steps > large), np.sum(steps < -large)
    return float(down / max(up, 1)) if down >= FEWEST_DROPS else 0.0


def _binned(fine: np.ndarray) -> np.ndarray:
    """Sum eight samples to a bin, for a release that comes in the middle of the first."""
    return np.r_[np.zeros(4), fine[:-4]].reshape(-1, 8).sum(axis=1)


# Discrete releases, from the frame-by-frame areas that deconvolution gives.


class Releases(NamedTuple):
    """Releases ordered by trace, then frame."""

    trace: np.ndarray
    frame: np.ndarray
    area: np.ndarray


def group_releases(areas: np.ndarray, reach_frames: int) -> Releases:
    """Join what noise has split over neighbouring frames of (traces, frames) `areas`.

    A release lies at the largest area within `reach_frames`, and takes in those within that reach that are
    nearer to it than to any other.
    """
    stride = areas.shape[1] + 2 * reach_frames + 1  # on one axis, traces are then out of each other's reach
    trace, frame = np.nonzero(areas > 0)
    sizes, places = areas[trace, frame], trace * stride + frame
    largest = np.ones(len(places), bool)
    for apart in range(1, reach_frames + 1):
        near = places[apart:] - places[:-apart] <= reach_frames
        if not near.any():
            break
        rising = sizes[apart:] > sizes[:-apart]
        largest[:-apart] &= ~(near & rising)
        largest[apart:] &= ~(near & ~rising)
    centres = places[largest]
    nearest = np.searchsorted((centres[:-1] + centres[1:]) / 2, places)
    within = np.abs(places - centres[nearest]) <= reach_frames
    return Releases(trace[largest], frame[largest], np.bincount(nearest, sizes * within, len(centres)))


def transient_scales(rate_hz: float, decay_s: float, rise_s: float) -> tuple[float, float]:
    """Return the peak and the Euclidean norm of a transient of unit area."""
    shape = response(decay_s, rise_s, rate_hz, int(10 * (decay_s + rise_s) * rate_hz) + 2)
    shape /= shape.sum()
    return float(shape.max()), float(np.linalg.norm(shape))
