"""The indicator's kinetics, from the autocovariance of the sources' traces."""

import numpy as np

from gluflow.settings.extraction import ExtractionSettings

DECAY_RANGE_S = (0.004, 2.0)
RISE_SHARES = (0.0, 0.04, 0.08, 0.12, 0.17, 0.23, 0.3, 0.4)
RISE_EVIDENCE = 0.5  # a rise must leave no more than this share of the misfit
MOST_LAGS = 64
MODEL_LAGS = 200  # over which a baseline is taken to have absorbed release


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


def autocovariance(traces: np.ndarray) -> np.ndarray:
    """Return (traces, 1 + MOST_LAGS) values. Shot noise has a part only in the first, at lag zero."""
    n = traces.shape[1]
    lags = [
        np.einsum("kt,kt->k", traces[:, lag:], traces[:, : max(0, n - lag)]) for lag in range(MOST_LAGS + 1)
    ]
    return np.transpose(lags) / n


def fit_kinetics(
    covariances: np.ndarray, absorbed: np.ndarray, bin_hz: float, settings: ExtractionSettings
) -> tuple[float, float] | None:
    """Return the decay and the rise, keeping any that is given; None if the traces do not outlast a bin.

    The traces have lost their baselines, which `absorbed` this much of unit noise's autocovariance, and of
    release likewise. A small constant is fitted too, which changing release rates add.
    """
    decay_s, rise_s = settings.decay_s, settings.rise_s
    absorbed = np.r_[absorbed, np.zeros(MODEL_LAGS + MOST_LAGS + 1)]
    covariance = _pool_sources(covariances, absorbed)
    if covariance[0] <= 0:
        return None
    fallen = np.flatnonzero(covariance < covariance[0] / np.e)
    lags = int(np.clip(2.5 * (fallen[0] if len(fallen) else MOST_LAGS), 5, MOST_LAGS))
    decays_s = np.geomspace(*DECAY_RANGE_S, 312) if decay_s is None else np.array([decay_s])
    best, kept = [], _after_baseline(absorbed, lags)
    for share in RISE_SHARES if rise_s is None else (0.0,):
        rises_s = share * decays_s if rise_s is None else np.full(len(decays_s), rise_s)
        misfits = _misfits(covariance[:lags], _model(decays_s, rises_s, bin_hz) @ kept)
        best.append((misfits.min(), decays_s[misfits.argmin()], rises_s[misfits.argmin()]))
    _, decay, rise = min(best) if min(best)[0] < RISE_EVIDENCE * best[0][0] and lags > 6 else best[0]
    return (float(decay), float(rise)) if decay * bin_hz > 0.4 or decay_s else None


def _pool_sources(covariances: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """Return one autocovariance from lag one, free of what the baselines made of the noise."""
    signals = covariances[:, 1:] + np.outer(
        covariances[:, 0] - covariances[:, 1], absorbed[1 : MOST_LAGS + 1]
    )
    # Judged by several lags, or the noise of the first would win the weight and shorten the decay.
    early = signals[:, :4].sum(axis=1)
    strength = np.maximum(early, 0) * np.clip(signals[:, 0].sum() / max(early.sum(), 1e-20), 0.25, 1)
    # Faint sources weigh by their signal, and no bright one more than the noise allows.
    return strength / (strength + 0.3) ** 2 @ signals


def _model(decays_s: np.ndarray, rises_s: np.ndarray, bin_hz: float) -> np.ndarray:
    """Return (decays, 1 + MODEL_LAGS) autocovariances of a binned difference of exponentials."""
    slow = decays_s[:, None] * bin_hz
    fast = 1 / (1 / slow + 1 / np.maximum(rises_s[:, None] * bin_hz, 1e-9))

    def binned(time: np.ndarray) -> np.ndarray:
        share = time * np.expm1(-1 / time)
        return np.hstack([2 * time * (1 + share), share**2 * np.exp(-np.arange(MODEL_LAGS) / time)])

    return binned(slow) - fast / slow * binned(fast)


def _after_baseline(absorbed: np.ndarray, n_lags: int) -> np.ndarray:
    """Return the matrix that turns a model into what the baselines leave of it, from lag one."""
    before, after = np.ogrid[: MODEL_LAGS + 1, 1 : n_lags + 1]
    return (before == after) - absorbed[np.abs(after - before)] - (before > 0) * absorbed[after + before]


def _misfits(measured: np.ndarray, models: np.ndarray) -> np.ndarray:
    models = models / np.abs(models).max(axis=1, keepdims=True)
    design = np.stack([models, np.ones_like(models)], axis=1)
    # The constant is small beside the peak; saying so keeps it from trading against the decay.
    normal = design @ design.swapaxes(1, 2) + np.diag([1e-9, 0.3])
    pull = design @ measured
    fitted = np.linalg.solve(normal, pull[..., None])[..., 0]
    return measured @ measured - np.einsum("dj,dj->d", pull, fitted) * (fitted[:, 0] * models[:, 0] > 0)
