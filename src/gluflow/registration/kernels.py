"""The loops over every sample.

Frames are (frames, pixels) lists with the `runs` of their `Layout`. Weights have one row a frame, or one
row for all. A `table` holds a template at four half-pixel phases: (2, 2, planes, y, x). Inner loops index
slices from zero, which lets the compiler vectorise them.
"""

import numpy as np

from gluflow.compiled import kernel

LIGHT, SLOPE_Y, SLOPE_X, FILTER_Y, FILTER_X, KNOWN, DARK = range(7)
N_SUMS = 14


@kernel
def measure_frames(
    values: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    table: np.ndarray,
    halves: np.ndarray,
    zero: float,
    glare: float,
) -> np.ndarray:
    """Return each frame's sums against the template, for even and odd rows: (frames, 2, N_SUMS).

    `halves` is the canvas position of each frame's first pixel, in half pixels. The last is no sum, but the
    largest share of a line's dark pixels that are brighter by `glare`.
    """
    sums, level = np.zeros((len(values), 2, N_SUMS)), np.float32(zero)
    for t in range(len(values)):
        planes = table[halves[t, 0] & 1, halves[t, 1] & 1]
        top, left = halves[t, 0] >> 1, halves[t, 1] >> 1
        frame, frame_weights = values[t], weights[t % len(weights)]
        for run in range(len(runs)):
            y, x, length, first = top + runs[run, 0], left + runs[run, 1], runs[run, 2], runs[run, 3]
            value, weight = frame[first:], frame_weights[first:]
            light, known, dark = planes[LIGHT, y, x:], planes[KNOWN, y, x:], planes[DARK, y, x:]
            slope_y, slope_x = planes[SLOPE_Y, y, x:], planes[SLOPE_X, y, x:]
            filter_y, filter_x = planes[FILTER_Y, y, x:], planes[FILTER_X, y, x:]
            a = b = c = d = e = f = g = h = k = m = n = p = q = lit = np.float32(0)
            for i in range(length):
                seen, model = value[i] - level, light[i]
                down, right = weight[i] * filter_y[i], weight[i] * filter_x[i]
                anywhere, in_dark = weight[i] * known[i], weight[i] * dark[i]
                a, b, c = a + anywhere, b + anywhere * seen, c + anywhere * model
                d, e, f = d + in_dark, e + in_dark * seen, f + in_dark * model
                g, h, k, m = g + down * seen, h + right * seen, k + down * model, m + right * model
                n, p, q = n + down * slope_y[i], p + down * slope_x[i], q + right * slope_x[i]
                lit += in_dark if seen > model + np.float32(glare) else np.float32(0)
            total = sums[t, runs[run, 0] & 1]
            for index, part in enumerate((a, b, c, d, e, f, g, h, k, m, n, p, q)):
                total[index] += part
            if d > 0.15 * a and d * length > 12 * a:
                total[-1] = max(total[-1], lit / d)
    return sums


@kernel
def subtract_model(
    values: np.ndarray,
    runs: np.ndarray,
    table: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    zero: float,
) -> None:
    """Subtract in place `zero` and the scaled template, on which each frame lies at its `places`."""
    level = np.float32(zero)
    for t in range(len(values)):
        half_y, half_x = round(2 * places[t, 0]), round(2 * places[t, 1])
        planes = table[half_y & 1, half_x & 1]
        scale = np.float32(scales[t])
        step_y = np.float32(scale * (places[t, 0] - half_y / 2))
        step_x = np.float32(scale * (places[t, 1] - half_x / 2))
        for run in range(len(runs)):
            y, x = (half_y >> 1) + runs[run, 0], (half_x >> 1) + runs[run, 1]
            value, light = values[t, runs[run, 3] :], planes[LIGHT, y, x:]
            slope_y, slope_x = planes[SLOPE_Y, y, x:], planes[SLOPE_X, y, x:]
            for i in range(runs[run, 2]):
                value[i] -= level + scale * light[i] + step_y * slope_y[i] + step_x * slope_x[i]


@kernel
def add_to_bins(
    values: np.ndarray,
    weights: np.ndarray,
    runs: np.ndarray,
    index: np.ndarray,
    corners: np.ndarray,
    bins: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add weighted frames, moved by whole pixels, to their bins; a negative bin skips the frame.

    `sums` and `counts` are (bins, canvas pixels), and `index` gives each canvas pixel's place in them.
    """
    for t in range(len(values)):
        if bins[t] < 0:
            continue
        for run in range(len(runs)):
            first, place = runs[run, 3], index[corners[t, 0] + runs[run, 0], corners[t, 1] + runs[run, 1]]
            value, weight = values[t, first:], weights[t % len(weights), first:]
            total, count = sums[bins[t], place:], counts[bins[t], place:]
            for i in range(runs[run, 2]):
                total[i] += weight[i] * value[i]
                count[i] += weight[i]


@kernel
def copy_runs(source: np.ndarray, runs: np.ndarray, target: np.ndarray) -> None:
    """Copy runs of every row, each given by its places in the source and the target, and its length."""
    for t in range(len(source)):
        for run in range(len(runs)):
            old, new = source[t, runs[run, 0] :], target[t, runs[run, 1] :]
            for i in range(runs[run, 2]):
                new[i] = old[i]


@kernel
def paint_means(
    sums: np.ndarray, counts: np.ndarray, resting: np.ndarray, runs: np.ndarray, images: np.ndarray
) -> None:
    """Fill (bins, channels, y, x) with `resting` plus the means of (channels, bins, pixels), or NaN."""
    missing = np.full(1, np.nan, np.float32)[0]
    for channel in range(len(sums)):
        for t in range(sums.shape[1]):
            images[t, channel] = missing
            for run in range(len(runs)):
                first, line = runs[run, 3], images[t, channel, runs[run, 0], runs[run, 1] :]
                total, count, rest = (
                    sums[channel, t, first:],
                    counts[channel, t, first:],
                    resting[channel, first:],
                )
                for i in range(runs[run, 2]):
                    if count[i] > 0:
                        line[i] = rest[i] + total[i] / count[i]


@kernel
def mark_runs(runs: np.ndarray, corners: np.ndarray, mask: np.ndarray) -> None:
    """Set every canvas pixel that the runs cover from any of the corners."""
    for t in range(len(corners)):
        for run in range(len(runs)):
            x = corners[t, 1] + runs[run, 1]
            mask[corners[t, 0] + runs[run, 0], x : x + runs[run, 2]] = True
