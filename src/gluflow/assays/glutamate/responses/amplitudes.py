"""The size of each site's response to each stimulus, and of the noise in that measurement.

A site is a source or a drawn ROI. All times are in seconds on one rising clock, which may have gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

LEAST_COVERAGE = 0.5  # a window with fewer of its frames gives no value
MIN_BASELINE_FRAMES = 2
ROUNDING_FRAMES = 0.02  # a frame that begins this little before a window counts as within it
GAP_QUANTILE = 0.25  # windows are sized for the shorter pauses, but not for the odd shortest one

# A pulse is fitted from this many decays before it to this many after, when 2% of its transient is left.
DECAYS_BEFORE, DECAYS_AFTER = 3.0, 4.0
MIN_FIT_FRAMES = 4  # on each side
PULSES_AT_ONCE = 12
MAX_NOISE_GAIN = 3.0  # a pulse whose amplitude missing frames leave this much noisier gives no value
RIDGE = 1e-6  # keeps a fit solvable when a pulse has no frames; the templates peak at one

# The search for the template.
MAX_LATENCY_S = 0.1
LATENCY_STEPS = 25
DECAY_FACTORS = 2 ** np.linspace(-1, 1, 13)
SEARCH_SCALES = (1.0, 0.6, 0.3)  # of the range that is tried in each round
RISE_SHARES = (0.0, 0.03, 0.06, 0.12, 0.25, 0.5)  # of the decay
TEMPLATE_SITES, TEMPLATE_PULSES = 24, 150  # enough to settle its four figures
EXPOSURE_SAMPLES = 4

N_SHAMS, MIN_SHAMS = 300, 20  # measurements where there was no stimulus
MAD_TO_SD = 1.4826
CLIP_SD = 3.5  # spontaneous release among the shams is left out beyond this


class Traces(NamedTuple):
    """The (sites, frames) fluorescence of some sites, NaN where missing."""

    df: np.ndarray
    f0: np.ndarray
    times_s: np.ndarray  # (frames,) when each frame began
    period_s: float
    rows: np.ndarray  # (sites,) how far down the frame each lies, from 0 to 1

    def between(self, start_s: float, stop_s: float) -> slice:
        """Return the frames that begin from `start_s`, and before `stop_s`."""
        rounding_s = ROUNDING_FRAMES * self.period_s
        return slice(*np.searchsorted(self.times_s, [start_s - rounding_s, stop_s - rounding_s]).tolist())


class Amplitudes(NamedTuple):
    """All (sites, presentations), NaN where too few frames were usable."""

    dff: np.ndarray
    noise_dff: np.ndarray  # the standard deviation of `dff` where nothing is released
    f0: np.ndarray


@dataclass(frozen=True)
class Template:
    """The transient that follows a pulse."""

    decay_s: float
    rise_s: float = 0.0
    latency_s: float = 0.0
    scanned: bool = False  # whether lower rows are taken later within a frame

    def __call__(self, since_s: np.ndarray, period_s: float) -> np.ndarray:
        """Return the transient in frames that begin this long after the pulse. Its peak is about one."""
        # A frame's moment is uncertain, and a camera gathers light throughout, so each is a mean of several.
        within_s = (np.arange(EXPOSURE_SAMPLES) + 0.5) / EXPOSURE_SAMPLES * period_s - period_s / 2
        peak = self._shape(np.linspace(0, self.decay_s + period_s, 64)[:, None] + within_s).mean(axis=1).max()
        return self._shape(since_s[..., None] - self.latency_s + within_s).mean(axis=-1) / peak

    def _shape(self, time_s: np.ndarray) -> np.ndarray:
        after_s = np.maximum(time_s, 0)
        rising = -np.expm1(-after_s / self.rise_s) if self.rise_s else time_s >= 0
        return rising * np.exp(-after_s / self.decay_s)


def known_mean(values: np.ndarray, least: float = 1) -> np.ndarray:
    """Average what is not NaN along the last axis; NaN where fewer than `least` values are left."""
    counts = np.isfinite(values).sum(axis=-1)
    return np.nansum(values, axis=-1, dtype=float) / np.where(counts >= max(least, 1), counts, np.nan)


def shorter_gap_s(onsets_s: np.ndarray, durations_s: np.ndarray) -> float:
    """Return the length of the shorter pauses between stimuli; infinite for a lone stimulus."""
    order = np.argsort(onsets_s)
    gaps_s = onsets_s[order][1:] - (onsets_s + durations_s)[order][:-1]
    return float(np.quantile(np.abs(gaps_s), GAP_QUANTILE)) if len(gaps_s) else np.inf


def is_quiet(times_s: np.ndarray, starts_s: np.ndarray, stops_s: np.ndarray) -> np.ndarray:
    """Say which times lie in none of the spans."""
    n_begun = np.searchsorted(np.sort(starts_s), times_s, "right")
    return n_begun == np.searchsorted(np.sort(stops_s), times_s, "right")


# Stimuli that last


def choose_baseline_s(onsets_s: np.ndarray, durations_s: np.ndarray, period_s: float) -> float:
    """Return the later half of the pause, by which the last response has faded; 0 if that is too short."""
    baseline_s = min(shorter_gap_s(onsets_s, durations_s) / 2, max(np.median(durations_s), 8 * period_s))
    return float(baseline_s) if baseline_s >= MIN_BASELINE_FRAMES * period_s else 0.0


def measure_lasting(
    traces: Traces, onsets_s: np.ndarray, durations_s: np.ndarray, baseline_s: float
) -> Amplitudes:
    """Measure the mean dF during each stimulus, less the mean just before it, over the F0 there.

    Parameters
    ----------
    traces : Traces
    onsets_s, durations_s : (presentations,) ndarray
    baseline_s : float
        How long before each onset is its baseline. With 0, responses are measured from F0 alone.
    """
    shape = (len(traces.df), len(onsets_s))
    change, f0, halves = np.full((3, *shape), np.nan)
    period_s = traces.period_s
    windows_s = np.maximum(durations_s, period_s)
    for index, (onset_s, window_s) in enumerate(zip(onsets_s, windows_s, strict=True)):
        during = traces.between(onset_s, onset_s + window_s)
        change[:, index] = known_mean(traces.df[:, during], LEAST_COVERAGE * window_s / period_s)
        # The frame in which the stimulus begins belongs to neither window.
        before = traces.between(onset_s - baseline_s - period_s, onset_s - period_s) if baseline_s else during
        resting = traces.df[:, before]
        if baseline_s:
            change[:, index] -= known_mean(resting, LEAST_COVERAGE * baseline_s / period_s)
        f0[:, index] = known_mean(traces.f0[:, before])
        middle = resting.shape[1] // 2
        halves[:, index] = known_mean(resting[:, :middle]) - known_mean(resting[:, middle:])

    # The two halves of the baseline differ by noise alone, whose variance falls with the window's length.
    unit_sd = _robust_sd(halves / f0) * np.sqrt((baseline_s or np.median(windows_s)) / 4)
    noise = np.outer(unit_sd, np.sqrt(1 / windows_s + (1 / baseline_s if baseline_s else 0)))
    return Amplitudes(change / f0, noise, f0)


def _robust_sd(values: np.ndarray) -> np.ndarray:
    """Return the spread about zero of each row of (sites, samples), without its outliers."""
    sizes = np.ma.masked_invalid(np.abs(values))
    rough = MAD_TO_SD * np.ma.median(sizes, axis=1).filled(np.nan)
    return np.sqrt(known_mean(np.where(np.abs(values) <= CLIP_SD * rough[:, None], values**2, np.nan)))


# Pulses


class _Fit(NamedTuple):
    """The fit around a few pulses."""

    pulses: np.ndarray
    amplitudes: np.ndarray  # (sites, pulses) in counts
    gains: np.ndarray  # (sites, pulses) their noise over a frame's
    f0: np.ndarray  # (sites,)
    misfit: np.ndarray  # (sites,) the mean squared residual, in counts


def measure_pulses(traces: Traces, onsets_s: np.ndarray, template: Template) -> Amplitudes:
    """Fit one transient for each pulse, all together, so that the tails of earlier ones are subtracted.

    The amplitudes are signed, so that failures scatter about zero. The same fit where there was no stimulus
    gives the noise.

    Parameters
    ----------
    traces : Traces
    onsets_s : (presentations,) ndarray
        In any order.
    template : Template
    """
    dff, gains, f0, misfit = np.full((4, len(traces.df), len(onsets_s)), np.nan)
    reach_s = _reach_s(template, traces.period_s)
    for fit in _fit_pulses(traces, onsets_s, template, reach_s):
        dff[:, fit.pulses] = fit.amplitudes / fit.f0[:, None]
        gains[:, fit.pulses], f0[:, fit.pulses] = fit.gains, fit.f0[:, None]
        misfit[:, fit.pulses] = fit.misfit[:, None]
    frame_sd = _sham_sd(traces, onsets_s, template)
    frame_sd = np.where(np.isnan(frame_sd), np.sqrt(known_mean(misfit / f0**2)), frame_sd)
    # Shot noise grows with the root of the fluorescence, so dF/F is noisier where F0 has faded.
    return Amplitudes(dff, frame_sd[:, None] * gains * np.sqrt(known_mean(f0)[:, None] / f0), f0)


def _reach_s(template: Template, period_s: float) -> tuple[float, float]:
    """Return how far a fit reaches before a pulse, and after it."""
    least_s = MIN_FIT_FRAMES * period_s
    after_s = max(DECAYS_AFTER * template.decay_s, least_s) + max(template.latency_s, 0)
    return max(DECAYS_BEFORE * template.decay_s, least_s), after_s


def _fit_pulses(
    traces: Traces, onsets_s: np.ndarray, template: Template, reach_s: tuple[float, float]
) -> Iterator[_Fit]:
    before_s, after_s = reach_s
    order = np.argsort(onsets_s, kind="stable")
    for train in np.split(order, 1 + np.flatnonzero(np.diff(onsets_s[order]) > before_s + after_s)):
        for pulses in np.array_split(train, -(-len(train) // PULSES_AT_ONCE)):
            start_s, stop_s = onsets_s[pulses[0]] - before_s, onsets_s[pulses[-1]] + after_s
            rising_s = template.latency_s + 3 * template.rise_s + traces.period_s
            near = np.flatnonzero((onsets_s > start_s - rising_s) & (onsets_s < stop_s))
            fitted = np.r_[pulses, np.setdiff1d(near, pulses)]
            frames = traces.between(start_s, stop_s)
            if frames.stop > frames.start:
                yield _fit_window(traces, frames, onsets_s[fitted], template, pulses)


def _fit_window(
    traces: Traces, frames: slice, onsets_s: np.ndarray, template: Template, pulses: np.ndarray
) -> _Fit:
    """Fit the transients of `onsets_s`, a baseline, and the tail of whatever came before the window.

    The first onsets are those of `pulses`. The others are their neighbours.
    """
    times_s, period_s = traces.times_s[frames], traces.period_s
    delays_s = traces.rows * period_s if template.scanned else np.zeros(1)
    transients = template(times_s[:, None] + delays_s[:, None, None] - onsets_s, period_s)
    tail = np.exp(-(times_s - times_s[0]) / template.decay_s)
    resting = np.broadcast_to(np.column_stack([np.ones_like(tail), tail]), (len(delays_s), len(tail), 2))
    design = np.concatenate([transients, resting], axis=2)

    values = traces.df[:, frames]
    seen = np.isfinite(values)
    values = np.where(seen, values, 0.0)
    weighted = (design * seen[:, :, None]).transpose(0, 2, 1)
    covariances = np.linalg.inv(weighted @ design + RIDGE * np.eye(design.shape[2]))
    coefficients = covariances @ (weighted @ values[:, :, None])
    residuals = seen * (values - (design @ coefficients)[:, :, 0])
    misfit = np.sum(residuals**2, axis=1) / np.maximum(seen.sum(axis=1) - design.shape[2], 1)

    own = slice(len(pulses))
    gains = np.sqrt(np.abs(np.diagonal(covariances, axis1=1, axis2=2)[:, own]))
    # A pulse needs the frames of its peak. Its tail alone would give a number, but hardly a measurement.
    has_peak = np.max(weighted[:, own], axis=2) >= LEAST_COVERAGE
    is_known = has_peak & (gains < MAX_NOISE_GAIN)
    amplitudes = np.where(is_known, coefficients[:, own, 0], np.nan)
    f0 = known_mean(traces.f0[:, frames][:, :MIN_FIT_FRAMES])
    return _Fit(pulses, amplitudes, np.where(is_known, gains, np.nan), f0, misfit)


def _sham_sd(traces: Traces, onsets_s: np.ndarray, template: Template) -> np.ndarray:
    """Return the noise of a frame's dF/F, as fits between the stimuli show it; NaN if there is no room."""
    before_s, after_s = reach_s = _reach_s(template, traces.period_s)
    quiet_s = traces.times_s[is_quiet(traces.times_s, onsets_s - after_s, onsets_s + after_s + before_s)]
    spacing = max(1, round(template.decay_s / traces.period_s), len(quiet_s) // N_SHAMS)
    if len(quiet_s) < MIN_SHAMS * spacing:
        return np.full(len(traces.df), np.nan)
    shams = [
        next(_fit_pulses(traces, np.array([time_s]), template, reach_s)) for time_s in quiet_s[::spacing]
    ]
    return _robust_sd(np.hstack([fit.amplitudes / fit.gains / fit.f0[:, None] for fit in shams]))


def latency_range_s(onsets_s: np.ndarray, period_s: float) -> tuple[float, float]:
    """Return the latencies that are tried. One of a whole interval would take each pulse for the last."""
    longest_s = min(max(MAX_LATENCY_S, period_s), shorter_gap_s(onsets_s, 0 * onsets_s) / 2)
    return -period_s, longest_s


def fit_template(traces: Traces, onsets_s: np.ndarray, guess: Template, *, free: tuple[str, ...]) -> Template:
    """Find the transient that best explains the traces after the pulses.

    Parameters
    ----------
    traces : Traces
        A few clear sites are enough; see `TEMPLATE_SITES`.
    onsets_s : (presentations,) ndarray
    guess : Template
        The indicator's kinetics, as given or as measured without the stimuli.
    free : tuple of str
        Which of `decay_s` and `rise_s` may change. The latency and the delay of the rows always may.
    """
    is_recorded = (onsets_s >= traces.times_s[0]) & (onsets_s <= traces.times_s[-1])
    onsets_s = np.sort(onsets_s[is_recorded])[:TEMPLATE_PULSES]
    if not len(onsets_s) or not len(traces.df):
        return guess
    earliest_s, latest_s = latency_range_s(onsets_s, traces.period_s)
    reach_s = _reach_s(replace(guess, latency_s=latest_s), traces.period_s)  # the same frames for every try

    def best(tries: list[Template]) -> Template:
        misfits = [sum(fit.misfit for fit in _fit_pulses(traces, onsets_s, each, reach_s)) for each in tries]
        return tries[np.argmin(np.log(np.array(misfits, ndmin=2) + 1e-30).sum(axis=1))]

    latencies_s, spacing_s = np.linspace(earliest_s, latest_s, LATENCY_STEPS, retstep=True)
    template = best([replace(guess, latency_s=float(latency_s)) for latency_s in latencies_s])
    step_s = max(float(spacing_s), traces.period_s)
    # A late, short transient looks much like an early, long one, so the search goes round, ever finer.
    for scale in SEARCH_SCALES:
        if "decay_s" in free:
            decays_s = (template.decay_s * DECAY_FACTORS**scale).tolist()
            template = best([replace(template, decay_s=decay_s) for decay_s in decays_s])
        nearby_s = (template.latency_s + scale * step_s * np.linspace(-1, 1, 7)).tolist()
        rises_s = [share * template.decay_s for share in RISE_SHARES] if "rise_s" in free else [guess.rise_s]
        template = best(
            [replace(template, latency_s=at_s, rise_s=rise_s) for at_s in nearby_s for rise_s in rises_s]
        )
        if not template.scanned:
            # Scanned rows are half a frame late on average, which the latency has made up for so far.
            later_s = (template.latency_s + traces.period_s * np.linspace(0, 1, 5)).tolist()
            template = best([template, *(replace(template, latency_s=s, scanned=True) for s in later_s)])
    return template


# Drawn ROIs


def resting_fluorescence(fluorescence: np.ndarray, times_s: np.ndarray, quiet: np.ndarray) -> np.ndarray:
    """Return the F0 of (sites, frames) traces: straight lines between their medians in `quiet` frames.

    Without quiet frames, as when stimuli follow each other without a pause, F0 is the trace's median.
    """
    frames = np.flatnonzero(quiet)
    seconds = np.floor(times_s[frames] - times_s[0])  # fading is about this slow, and release is faster
    pieces = np.split(frames, 1 + np.flatnonzero((np.diff(frames) > 1) | (np.diff(seconds) > 0)))
    pieces = [piece for piece in pieces if len(piece) >= MIN_FIT_FRAMES] or [np.arange(len(times_s))]
    known = np.ma.masked_invalid(fluorescence)
    levels = np.transpose([np.ma.median(known[:, piece], axis=1).filled(np.nan) for piece in pieces])
    middles_s = np.array([times_s[piece].mean() for piece in pieces])
    f0 = np.full(fluorescence.shape, np.nan)
    for site, usable in enumerate(levels > 0):
        if usable.any():
            f0[site] = np.interp(times_s, middles_s[usable], levels[site, usable])
    return f0
