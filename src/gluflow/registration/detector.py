"""The detector's offset and gain, from how noise grows with light."""

import numpy as np

from gluflow.frames import Block, Layout

LEVELS = 12
MOST_SAMPLES = 700_000


def estimate_detector(residual: Block, expected: np.ndarray, field: Layout) -> tuple[float, ...]:
    """Return the fields of a `Detector`, from frames less what was `expected` of them.

    Shot noise's variance and third moment both grow in proportion to the light. Read noise adds to the
    variance alone, so the third moment tells how much light the darkest pixels still hold.
    """
    level, variance, third = _noise_by_level(residual, expected, field)
    if len(level) < 3:
        return 0.0, 0.0, float(np.mean(variance)) if len(level) else 0.0, float(np.abs(level).max(initial=0))
    # From the dimmer groups, which neither saturation nor activity reaches.
    darkest = level[0]
    dark_variance = variance[0]
    dimmer = slice(1, max(3, 2 * len(level) // 3))
    slopes = (variance[dimmer] - dark_variance) / np.maximum(level[dimmer] - darkest, 1e-20)
    gain = np.median(slopes)
    if gain <= 0 or gain * np.ptp(level) < 0.1 * dark_variance:
        return float(min(0.0, darkest)), 0.0, float(np.median(variance)), float(abs(darkest))
    dark_light = np.clip(third / gain**2, 0, dark_variance / gain)
    # Without dark pixels the offset is a long extrapolation, and zero is kept unless the data rule it out.
    doubt = dark_light * min(0.25 + 3 * np.std(slopes) / gain, 2)
    if darkest > 0 and (abs(darkest - dark_light) < doubt or doubt > np.ptp(level) / 2):
        doubt = max(doubt, abs(darkest - dark_light))
        dark_light = darkest
        gain = min(gain, dark_variance / darkest)
    return (
        float(darkest - dark_light),
        float(gain),
        float(max(0, dark_variance - gain * dark_light)),
        float(doubt),
    )


def _noise_by_level(
    residual: Block, expected: np.ndarray, field: Layout
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the mean level and variance of groups of samples, and a bound on the darkest's third moment."""
    above = field.neighbours(-1, 0)
    below = field.neighbours(1, 0)
    inner = np.flatnonzero((above >= 0) & (below >= 0))
    if field.owners is not None:  # the members of a superpixel share their noise
        alone = inner[np.bincount(field.owners)[field.owners[inner]] == 1]
        inner = alone if len(alone) else inner
    inner = inner if len(inner) else np.arange(field.n_pixels)
    values = residual.values
    # Release and motion are smooth across lines, and shot noise is not.
    own, up, down = (values.take(each, axis=1) for each in (inner, above[inner], below[inner]))
    rough = own - (up + down) / 2
    is_sampled = residual.weights > 0
    usable = is_sampled.take(inner, 1) & is_sampled.take(above[inner], 1) & is_sampled.take(below[inner], 1)
    usable = np.broadcast_to(usable, own.shape)
    weight, level = np.broadcast_to(residual.weights.take(inner, 1), own.shape), expected.take(inner, 1)
    own = own[usable]
    rough = rough[usable]
    weight = weight[usable]
    level = level[usable]
    if len(level) < 50:
        return np.zeros(0), np.zeros(0), 0.0
    probe = level[:: 1 + len(level) // 20_000]
    dim, bright = np.percentile(probe, [15, 99])
    groups = np.clip(np.ceil((level - dim) * ((LEVELS - 1) / max(bright - dim, 1e-20))), 0, LEVELS).astype(
        int
    )
    counts = np.bincount(groups, minlength=LEVELS + 1)
    full = np.flatnonzero(counts[:LEVELS] >= 10)
    # Grouping by a noisy template spreads the groups; the samples' own mean does not share that error.
    means = [
        np.bincount(groups, part, LEVELS + 1)[full] / counts[full]
        for part in (level + own, weight * own * rough)
    ]
    dark = groups == 0
    cubes = (weight[dark] * own[dark]) ** 2 * rough[dark].astype(float)
    return means[0], means[1], float(cubes.mean() + 2 * cubes.std() / np.sqrt(len(cubes)))
