"""Which frames, and which trials, cannot be trusted."""

import numpy as np
from scipy import ndimage

from gluflow.errors import TrialError
from gluflow.registration.motion import Excluded
from gluflow.registration.refine import Measurement

TILE_PX = 4
BLANK_SHARE = 0.25
TREND_S = 4.0
NEIGHBOUR_S = 0.025
HARMLESS_LOSS = 0.25  # the baseline follows smaller losses of light, so they cost no frames
WORST_PRECISION_PX = 1.0
LEAST_LEAP = 0.08  # of the stray light from one frame to the next, over the template's light


def flag_frames(found: Measurement, allowed: np.ndarray, *, flashes: bool) -> np.ndarray:
    """Return each frame's `Excluded` flags: shuttered, lit by a flash, or unlike the template."""
    ordinary = allowed & found.plausible()
    # Stray light reaches the places where no indicator is; release does not.
    stray = found.brightness - found.structure
    spread = _robust_spread(stray[ordinary]) if ordinary.any() else 0.0
    sampled = found.samples > 0
    blank = sampled & (np.maximum(found.brightness, found.structure) < BLANK_SHARE)
    flash = sampled & (found.brightness > 1.15) & (stray > max(0.2, 8 * spread))
    flash &= _begins_or_ends_abruptly(flash, stray)
    if ordinary.any():  # a pulse shorter than a frame lights a few lines from end to end
        flash |= ~blank & (found.glare > max(0.6, np.percentile(found.glare[ordinary], 75) + 0.35))
    lost = (
        sampled & ~blank & ~(flash & flashes) & (found.structure < 0.5) & (found.haze > max(0.6, 6 * spread))
    )
    # Shutters and flashes are seldom in step with the frames, so they also cut into their neighbours.
    flash = ndimage.binary_dilation(flash)
    blank = ndimage.binary_dilation(blank) | ~sampled
    flags = (
        Excluded.USER * ~allowed
        + Excluded.BLANK * blank
        + Excluded.FLASH * (flash & flashes)
        + Excluded.LOST * lost
    )
    return flags.astype(np.uint8)


def _begins_or_ends_abruptly(bright: np.ndarray, stray: np.ndarray) -> np.ndarray:
    """Mark the bright stretches with a leap of stray light in or beside them. A fading field has none."""
    steps = np.abs(np.diff(stray, prepend=stray[:1])) > LEAST_LEAP
    stretches = ndimage.label(bright)[0]
    return np.isin(stretches, stretches[ndimage.binary_dilation(steps, iterations=2)])


def require_frames(allowed: np.ndarray) -> None:
    """Raise a `TrialError` unless the user's exclusions leave a frame."""
    if not allowed.any():
        raise TrialError("it has no frames" if not len(allowed) else "all of its frames are excluded")


def require_matched(excluded: np.ndarray, good: np.ndarray) -> None:
    """Raise a `TrialError` unless more frames match the template than are lost."""
    if np.count_nonzero(excluded == Excluded.LOST) >= good.sum():
        raise TrialError(f"only {good.sum()} of its {len(good)} frames match its template")


def require_precise(precision_px: float) -> None:
    """Raise a `TrialError` unless the shifts are well defined."""
    if not precision_px <= WORST_PRECISION_PX:
        raise TrialError(f"it is too dim to register: shifts are uncertain by {precision_px:.1f} px")


def negative_error(tiles: np.ndarray, expected: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return GIAnT's `recNegErr`, the relative RMS of missing light, for (bins, tiles) of light."""
    spread = np.maximum(expected, 0)
    lights = spread[seen]
    spread += np.percentile(lights[:: 1 + len(lights) // 5000], 25) + 1e-20 if len(lights) else 1
    missing = np.sum(seen * np.maximum(expected - tiles, 0) ** 2 / spread, axis=1)
    total = np.sum(seen * expected**2 / spread, axis=1)
    return np.sqrt(missing / np.where(total > 0, total, np.nan))


def censor_bins(errors: np.ndarray, bin_hz: float, threshold: float) -> np.ndarray:
    """Mark the bins whose error stands out from its running median, and their raised neighbours."""
    known = np.isfinite(errors)
    if known.sum() < 5:
        return np.zeros(len(errors), bool)
    filled = np.where(known, errors, np.median(errors[known]))
    trend = ndimage.median_filter(filled, min(len(errors), max(5, round(TREND_S * bin_hz))), mode="reflect")
    excess = (filled - trend) / max(0.005, -np.percentile((filled - trend)[known], 5))
    harmful = (excess > threshold) & (filled**2 - trend**2 > HARMLESS_LOSS**2)
    near = ndimage.binary_dilation(harmful, iterations=max(1, round(NEIGHBOUR_S * bin_hz)))
    return near & (excess > threshold / 2)


def _robust_spread(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))) / 0.6745)
